"""Refuse, from sizes and positions alone, an analysis that cannot fit in memory.

Each estimate is a floor on what one task holds, so a job close to a limit may still run out of memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, isqrt, prod
from typing import Any

import numpy as np
import xarray as xr

from geoda._compat.dask import machine_memory
from geoda.engine.tiles import (
    Tiling,
    active_client,
    chord,
    column_bytes,
    tile_budget,
    tile_places,
    within_reach,
)
from geoda.errors import InputError
from geoda.kernels.sphere import unit_vectors
from geoda.state.model import HorizontalGrid

# Less than Python and its libraries take, so no need to ask how much memory there is.
_ALWAYS_FITS = 2**27
_MATRICES = 4  # N x N: the precision, the transform and two panels
_STATE_COPIES = 2  # the prior and the analysis
_OBSERVATION_COPIES = 2  # H(x) as a task receives it, and sorted for the solver
_SAMPLE_SIZE = 4096
_PROBES = 256


@dataclass(frozen=True)
class Memory:
    """The most that one task could have. A cluster is asked only if the answer is needed."""

    lazy: bool

    @cached_property
    def size(self) -> float:
        if self._client is None:
            return machine_memory()
        workers = self._client.scheduler_info(n_workers=-1).get("workers", {}).values()
        return float(max((each["memory_limit"] or inf for each in workers), default=inf))

    @property
    def _client(self) -> Any:
        return active_client() if self.lazy else None

    def __str__(self) -> str:
        return f"{'the largest worker' if self._client else 'this machine'} has {readable_size(self.size)}"


def readable_size(size: float) -> str:
    """A number of bytes as text for a message, such as "1.5 GB"."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def require_fit(
    grid: HorizontalGrid,
    variables: list[xr.Variable],
    tiling: Tiling,
    members: int,
    places: np.ndarray,
    reach_km: float | None,
) -> None:
    """Refuse tiles of these variables that a task could not hold.

    `places` has the latitude and longitude (p, 2) of the usable observations. `reach_km` is how far a tile
    takes them from, or None if the variables are only observed.
    """
    workspace, column = _MATRICES * 8 * members**2, column_bytes(grid, variables)
    columns = prod(max(sizes) for sizes in tiling.chunks().values())
    state, observations = (
        column * (1 if reach_km is None else _STATE_COPIES),
        _observation_bytes(len(places), members),
    )
    if workspace + state * columns + observations > _ALWAYS_FITS:
        memory = Memory(lazy=any(each.chunks is not None for each in variables))
        _require_workspace(members, workspace, memory)
        _require_state(members, state, columns, memory)
        if reach_km is not None and observations > memory.size:
            _require_observations(grid, tiling, members, places, reach_km, memory)
    if column > tile_budget():
        raise InputError(
            f"One column of all {members:,} members and variables takes {readable_size(column)}, over "
            f"the chunk budget of {readable_size(tile_budget())}, and a column cannot be split. Raise "
            "the dask setting geoda.chunk-size, update fewer with variables=, or select fewer times."
        )


def neighbour_counts(places: np.ndarray, km: float) -> np.ndarray:
    """For a sample of the places (p, 2), how many of them all lie within the distance."""
    from scipy.spatial import KDTree

    if not len(places):
        return np.zeros(1, int)
    points = unit_vectors(*places.T)
    probes = points[np.random.default_rng(0).choice(len(points), 2 * _PROBES)]
    return np.asarray(KDTree(points).query_ball_point(probes, chord(km), return_length=True))


def _observation_bytes(count: float, members: int) -> float:
    return _OBSERVATION_COPIES * 8.0 * count * members


def _require_workspace(members: int, workspace: int, memory: Memory) -> None:
    if workspace > memory.size:
        raise InputError(
            f"{members:,} members are too many: a solve needs {readable_size(workspace)} for its N x N "
            f"matrices and up to N³ = {float(members) ** 3:.1e} operations, and {memory}, enough for at most "
            f"{isqrt(int(memory.size) // (8 * _MATRICES)):,}. Select fewer members, and check that "
            "member_dim= names the right dimension."
        )


def _require_state(members: int, per_column: int, columns: int, memory: Memory) -> None:
    if per_column > memory.size:
        raise InputError(
            f"One column of all {members:,} members and variables needs {readable_size(per_column)}, and "
            f"{memory}. Update fewer with variables=, select fewer times, or provide more memory."
        )
    if per_column * columns > memory.size:
        raise InputError(
            f"A chunk of {columns:,} columns needs {readable_size(per_column * columns)}, and {memory}. "
            f"Lower the dask setting geoda.chunk-size from {readable_size(tile_budget())} to about "
            f"{readable_size(max(memory.size / 16, per_column))}, or provide more memory."
        )


def _require_observations(
    grid: HorizontalGrid, tiling: Tiling, members: int, places: np.ndarray, km: float, memory: Memory
) -> None:
    most = int(memory.size / _observation_bytes(1, members))

    def refusal(subject: str, count: int, remedy: str) -> InputError:
        return InputError(
            f"{subject} {count:,} observations, which need "
            f"{readable_size(_observation_bytes(count, members))} with {members:,} members, "
            f"and {memory}, enough for at most {most:,}. {remedy}, thin or average the observations, or "
            "provide more memory."
        )

    if km == np.inf:
        raise refusal("A global analysis holds at once all", len(places), "Localize with cutoff=")
    sample = np.random.default_rng(0).choice(len(places), min(len(places), _SAMPLE_SIZE), replace=False)
    points = unit_vectors(*places[sample].T)

    def most_near(boxes: Sequence[np.ndarray]) -> int:
        hits = max(np.count_nonzero(within_reach(box, points, points, km)) for box in boxes)
        share = hits / len(points)
        doubt = 3 * np.sqrt(share * (1 - share) / len(points)) if len(sample) < len(places) else 0
        return round((share - doubt) * len(places))

    per_task = most_near([each.box for each in tile_places(grid, tiling)])
    if per_task <= most:
        return
    per_solve = most_near([np.array([point, point]) for point in points[:_PROBES]])
    if per_solve > most:
        raise refusal(f"A local solve within {km:g} km would take about", per_solve, "Shorten cutoff=")
    remedy = f"Lower the dask setting geoda.chunk-size from {readable_size(tile_budget())}, shorten cutoff="
    raise refusal("One chunk is within reach of about", per_task, remedy)

"""A domain, which is a piece of the state as plain arrays, and its update.

Its columns are packed in batches, handed to a solver, and unpacked.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from geoda.kernels.batch import Batch, copiers, to_anomalies, to_members
from geoda.kernels.ensemble_checks import Survey
from geoda.kernels.sphere import search_points
from geoda.kernels.table import Cutoffs

_BATCH_NUMBERS = 2**18  # Stays in cache, yet takes long enough to hide the Python between batches.

Solver = Callable[[Batch, slice], None]
"""Updates the anomalies and the shifts of a range of a domain's columns, and marks the values it changed."""


@dataclass(frozen=True, eq=False)
class Block:
    """One variable on a domain, as float32 or float64 (member, time, level, y, x) with any strides."""

    prior: np.ndarray
    analysis: np.ndarray
    """Filled entirely by an update."""
    height: np.ndarray | None = None
    """Broadcastable to (time, level, y, x); None or NaN for no vertical taper."""
    time: np.ndarray | None = None
    """(time,) seconds; None or NaN for no taper in time."""

    def __post_init__(self) -> None:
        prior, analysis = self.prior, self.analysis
        if prior.ndim != 5 or prior.dtype not in (np.float32, np.float64):
            raise ValueError(f"Expected a native float prior with 5 axes, found {prior.dtype} {prior.shape}.")
        if (analysis.shape, analysis.dtype) != (prior.shape, prior.dtype) or not analysis.flags.writeable:
            raise ValueError(
                f"Expected a writable analysis like the prior, {prior.dtype} {prior.shape}; "
                f"found {analysis.dtype} {analysis.shape}."
            )

    @property
    def values_per_column(self) -> int:
        return self.prior.shape[1] * self.prior.shape[2]


@dataclass(frozen=True, eq=False)
class Moments:
    """(time, level, y, x) statistics of the members in use; NaN where any of them is not finite."""

    prior_mean: np.ndarray
    prior_spread: np.ndarray
    """With N - 1, and inflated."""
    analysis_mean: np.ndarray
    analysis_spread: np.ndarray
    partly_missing: int
    """The number of points that are not finite in some, but not all, members in use."""
    survey: Survey
    """The inflated prior's, by member in use."""


class Places(NamedTuple):
    """The times and heights of the values in a batch; one row of heights serves every column."""

    time: np.ndarray
    height: np.ndarray
    order: np.ndarray
    """Per row of heights, the values sorted by time and then height."""


@dataclass(frozen=True, eq=False)
class Domain:
    """Variables that share their (y, x) positions.

    A *column* is one position, and its *values* are those of every block, time and level there, in that
    order.
    """

    blocks: Sequence[Block]
    latitude: np.ndarray
    longitude: np.ndarray
    in_use: np.ndarray
    """The members, in the order of the observations' anomalies. The others are copied."""
    static: np.ndarray | None = None
    """(column, value, variable): σ, which is zero except for each value's own variable."""
    fixed: np.ndarray | None = None
    """(column, value, member): the anomalies of a fixed ensemble, beside a single state."""
    covariates: np.ndarray | None = None
    """(column, field): the fields that the static correlation depends on."""
    parameters: Sequence[str] = ()
    """If the domain is that of the parameters, whose one column has no position: each block's variable."""
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    """What solvers find besides the members: arrays (column, value), by their names in the diagnostics."""

    def __post_init__(self) -> None:
        shapes = {(len(block.prior), *block.prior.shape[3:]) for block in self.blocks}
        if len(shapes) != 1 or not self.latitude.shape == self.longitude.shape == min(shapes)[1:]:
            raise ValueError(f"Expected the same members on a {self.latitude.shape} domain, found {shapes}.")
        if len(set(self.in_use) & set(range(min(shapes)[0]))) != len(self.in_use):
            raise ValueError(f"Expected distinct members below {min(shapes)[0]}, found {self.in_use}.")

    @cached_property
    def values(self) -> int:
        """The number of values in a column."""
        return sum(block.values_per_column for block in self.blocks)

    @cached_property
    def points(self) -> np.ndarray:
        return search_points(self.latitude, self.longitude)

    @cached_property
    def counts(self) -> np.ndarray:
        """For each column, the observations within its horizontal cutoff. Solvers fill it in."""
        return np.zeros(self.latitude.size, np.int32)

    def indices(self, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(np.arange(columns.start, columns.stop), self.latitude.shape[1])

    def rows(self, columns: slice) -> int:
        """How many rows of a batch these columns fill."""
        return (columns.stop - columns.start) * self.values

    def places(self, cutoffs: Cutoffs) -> Callable[[slice], Places]:
        """A function that gives the times and heights of the values in a range of columns."""
        return _places(self.blocks, cutoffs)


def update(domain: Domain, solver: Solver, inflation: float = 1.0) -> list[Moments]:
    """Fill each block's analysis. `inflation` multiplies the covariance of the state everywhere."""
    if not 0 < inflation < np.inf:
        raise ValueError(f"Expected a positive inflation, found {inflation}.")
    blocks, in_use = domain.blocks, domain.in_use
    *firsts, values = itertools.accumulate((block.values_per_column for block in blocks), initial=0)
    total, members = domain.latitude.size, len(in_use)
    step = max(1, min(total, max(16, _BATCH_NUMBERS // max(1, values * members))))
    batch = Batch.allocate(step * values, members)
    moments = [np.empty((4, block.values_per_column, total), block.prior.dtype) for block in blocks]
    partly_missing, surveys = np.zeros(len(blocks), int), [Survey.empty(members) for _ in blocks]

    for start in range(0, total, step):
        columns = slice(start, min(start + step, total))
        ys, xs = domain.indices(columns)
        rows = len(ys) * values
        for block, first in zip(blocks, firsts, strict=True):
            pack, _ = copiers(block.prior.dtype)
            pack(block.prior, batch.x, first, values, in_use, ys, xs)
        to_anomalies(batch, rows, members, float(inflation))
        for block, first, survey in zip(blocks, firsts, surveys, strict=True):
            survey.include(
                batch.moments[0, :rows], batch.x, range(first, first + block.values_per_column), values
            )
        solver(batch, columns)
        to_members(batch, rows, members)
        for i, (block, first) in enumerate(zip(blocks, firsts, strict=True)):
            _, unpack = copiers(block.prior.dtype)
            unpack(block.prior, batch.x, first, values, in_use, ys, xs, block.analysis, batch.changed)
            own = np.s_[..., first : first + block.values_per_column]
            moments[i][..., columns] = batch.moments[:, :rows].reshape(4, len(ys), values)[own].swapaxes(1, 2)
            partly_missing[i] += np.count_nonzero(batch.partly_missing[:rows].reshape(len(ys), values)[own])

    for member in set(range(len(blocks[0].prior))).difference(in_use):
        for block in blocks:
            block.analysis[member] = block.prior[member]
    return [
        Moments(*fields.reshape(4, *block.prior.shape[1:]), int(missing), survey)  # type: ignore[call-arg, arg-type]
        for block, fields, missing, survey in zip(blocks, moments, partly_missing, surveys, strict=True)
    ]


def _places(blocks: Sequence[Block], cutoffs: Cutoffs) -> Callable[[slice], Places]:
    times, heights = [np.empty(0)], []
    for block in blocks:
        time = np.broadcast_to(_if_tapered(block.time, cutoffs.time), block.prior.shape[1])
        times.append(np.repeat(time, block.prior.shape[2]))
        heights.append(np.broadcast_to(_if_tapered(block.height, cutoffs.vertical), block.prior.shape[1:]))
    time = np.concatenate(times)

    def at(columns: slice) -> Places:
        ys, xs = np.divmod(np.arange(columns.start, columns.stop), heights[0].shape[3])
        parts = [height[:, :, ys, xs].reshape(-1, len(ys)) for height in heights]
        height = np.ascontiguousarray(np.concatenate(parts).T, dtype=np.float64)
        order = np.lexsort((height, np.broadcast_to(time, height.shape)))
        return Places(time, height, np.ascontiguousarray(order))

    if any(height.strides[axis] and height.shape[axis] > 1 for height in heights for axis in (2, 3)):
        return at
    first_column = cache(lambda: at(slice(0, 1)))
    return lambda columns: first_column()


def _if_tapered(position: np.ndarray | None, cutoff: float) -> np.ndarray | float:
    """A position that no taper uses must not keep values from sharing a solve."""
    return np.nan if position is None or cutoff == np.inf else position

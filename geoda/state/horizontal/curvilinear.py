"""Grids of rows and columns with a latitude and a longitude for every point, and how their rims join.

Rims may close a ring, overlap, or meet at the fold of a tripolar grid. Throughout, `nodes` are unit vectors
of shape (ny, nx, 3), NaN where unknown.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from geoda.errors import InputError
from geoda.kernels.sphere import unit_vectors
from geoda.state.horizontal.cell_search import TOLERANCE, Pyramid, build_pyramid, find_cells
from geoda.state.horizontal.stencils import WIDEST_CELL, bilinear, extent, on_globe, snap
from geoda.state.model import HorizontalGrid, Stencil

_MOST = 0.8  # of a rim must fit; cells are contorted near a grid's own poles, and over land
_OVERLAP = 4  # lines along each rim that may repeat others
_JUMP = 8  # times the usual step


class CurvilinearGrid(HorizontalGrid):
    """Cells bounded by great circles, with bilinear weights on the corners' unit vectors.

    Corners come (y, x), (y, x + 1), (y + 1, x), (y + 1, x + 1). A cell with a corner whose position is
    missing is a hole.
    """

    def __init__(self, latitude: np.ndarray, longitude: np.ndarray, dims: tuple[str, ...]) -> None:
        if not (np.isfinite(latitude) & np.isfinite(longitude)).any():
            raise InputError("every position is missing")
        self.latitude, self.longitude, self.dims = latitude, longitude, dims
        self.shape = (latitude.shape[0], latitude.shape[1])

    @cached_property
    def _search(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Pyramid]:
        points = unit_vectors(self.latitude, self.longitude)
        index = _joined(points)
        nodes = np.ascontiguousarray(points.reshape(-1, 3)[index])
        return index, nodes, _sound_cells(nodes), build_pyramid(nodes)

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        return np.broadcast_to(self.latitude, self.shape), np.broadcast_to(self.longitude, self.shape)

    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
        latitude, longitude, known = on_globe(latitude, longitude)
        points = unit_vectors(latitude, longitude)
        index, nodes, sound, pyramid = self._search
        cells, fractions = find_cells(nodes, sound, *pyramid, np.ascontiguousarray(points))
        inside = known & (cells[:, 0] >= 0)
        columns = index[cells[:, :1] + [0, 0, 1, 1], cells[:, 1:] + [0, 1, 0, 1]].astype(np.int64, copy=False)
        across, along = fractions.T
        weights = bilinear(across, along, along)
        weights[~inside] = 0.0
        return snap(self, Stencil(columns, weights, inside), latitude, longitude)

    def summary(self) -> str:
        return (
            f"curvilinear, {self.shape[0]} x {self.shape[1]} points, {extent(self.latitude, self.longitude)}"
        )


def _joined(nodes: np.ndarray) -> np.ndarray:
    """The flat index to read at each node of the grid, extended by the lines that close its gaps."""
    index, flat = _originals(nodes), nodes.reshape(-1, 3)
    for axis in (0, 1):
        lines = np.moveaxis(index, axis, 0)
        # Repeating the first line closes a ring, and gives a single row cells of no width.
        if len(lines) == 1 or (len(lines) > 3 and closes(flat[lines[[0, 1, -2, -1]]])):
            index = np.moveaxis(np.concatenate([lines, lines[:1]]), 0, axis)
    for axis in (0, 1):
        lines = np.moveaxis(index, axis, 0)
        if min(lines.shape) > 3:
            for _ in ("last", "first"):
                if (across := _fold(flat[lines[-1]], flat[lines[-2]])) is not None:
                    lines = np.concatenate([lines, lines[-1:, across]])
                lines = lines[::-1]
            index = np.moveaxis(lines, 0, axis)
    return index


def closes(lines: np.ndarray) -> bool:
    """Whether one more step from the last line of nodes, like the steps beside it, reaches the first.

    `lines` holds unit vectors as (line, node, 3); only the first two and the last two lines are read.
    """
    return _mostly_one_step(lines[0] - lines[-1], lines[-1] - lines[-2], lines[1] - lines[0])


def _sound_cells(nodes: np.ndarray) -> np.ndarray:
    """False for cells with a side that leaps away, as to a made-up position over land."""
    sound = np.ones((nodes.shape[0] - 1, nodes.shape[1] - 1), dtype=bool)
    sides = [np.diff(nodes, axis=axis) for axis in (0, 1)]
    for axis, side in enumerate(sides):
        steps = np.moveaxis(np.sqrt(np.einsum("jik,jik->ji", side, side)), axis, 0)
        if (steps > 0).any():
            padded = np.pad(steps, ((1, 1), (0, 0)), constant_values=np.nan)
            usual = np.maximum(np.fmin(padded[:-2], padded[2:]), np.quantile(steps[steps > 0], 0.75))
            leaps = steps > _JUMP * usual
            sound &= ~np.moveaxis(leaps[:, :-1] | leaps[:, 1:], 0, axis)
    return sound


def _mostly_one_step(gap: np.ndarray, before: np.ndarray, after: np.ndarray) -> bool:
    width, step_before, step_after = (np.linalg.norm(step, axis=1) for step in (gap, before, after))
    known = np.isfinite(width + step_before + step_after) & (step_before + step_after > 1e-12)
    onward = ((gap * (before + after)).sum(axis=1) > 0) & (width > 0.1 * np.minimum(step_before, step_after))
    fits = onward & (width < WIDEST_CELL * np.maximum(step_before, step_after))
    return bool(known.any() and fits[known].mean() >= _MOST)


def _originals(nodes: np.ndarray) -> np.ndarray:
    """For each node, the copy of it furthest from the rim: models mask or neglect the outer ones."""
    ny, nx = nodes.shape[:2]
    index = np.arange(ny * nx)
    rows, columns = (np.minimum(np.arange(size), np.arange(size)[::-1]) for size in (ny, nx))
    rim = np.flatnonzero((np.minimum.outer(rows, columns) < _OVERLAP) & np.isfinite(nodes).all(axis=2))
    if rim.size > 1:
        depth = np.minimum(rows[rim // nx], 2) + np.minimum(columns[rim % nx], 2)
        rim = rim[np.argsort(-depth, kind="stable")]
        points = nodes.reshape(-1, 3)[rim]
        distance, near = KDTree(points).query(points, k=min(8, rim.size))
        # On a grid of metres, neighbours are within the tolerance without being copies.
        twin = distance <= np.minimum(TOLERANCE, 0.01 * distance[:, -1:])
        index[rim] = rim[np.where(twin, near, rim.size).min(axis=1)]
    return index.reshape(ny, nx)


def _fold(last: np.ndarray, previous: np.ndarray) -> np.ndarray | None:
    """If the last line faces itself in reverse, one step away: the node that each of its nodes faces."""
    size = len(last)
    ahead = 2 * last - previous
    known = np.flatnonzero(np.isfinite(ahead).all(axis=1))
    if known.size < 4:
        return None
    nearest = known[KDTree(last[known]).query(ahead[known])[1]]
    for period in range(size - 1, size - _OVERLAP - 1, -1):
        repeats = np.linalg.norm(last[period:] - last[: size - period], axis=1)
        if not (repeats > TOLERANCE).any() and period > 2:
            mirror = np.bincount((known + nearest) % period).argmax()
            across = (mirror - np.arange(size)) % period
            step = last - previous
            if _mostly_one_step(last[across] - last, step, -step[across]):
                return across
    return None

"""Reading the terms of a vertical formula at the points of a staggered grid."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from geoda.kernels.sphere import unit_vectors
from geoda.state.model import Formula, HorizontalGrid, Term

Move = tuple[str, str, int, float]  # the source's dimension, the target's, its size, and its offset in cells
Positions = tuple[np.ndarray, np.ndarray]
_TOLERANCE = 0.2  # of a cell


@dataclass(frozen=True, kw_only=True)
class Thickness(Term):
    """Layers of water, which have vanished where they are no thicker than `thinnest`."""

    thinnest: float


@dataclass(frozen=True, kw_only=True)
class Staggered(Term):
    """A term averaged over the neighbours of each point. At a boundary or a coast, one neighbour serves.

    A layer that has vanished on either side of a point has vanished at the point.
    """

    source: Term
    moves: tuple[Move, ...]

    def read(self, state: xr.Dataset) -> xr.Variable:
        variable = self.source.read(state).to_base_variable()
        for old, new, size, offset in self.moves:
            if old not in variable.dims:
                continue
            position, last = np.arange(size) + offset, variable.sizes[old] - 1
            before, after = (
                variable.isel({old: np.clip(side(position), 0, last).astype(np.int64)})
                for side in (np.floor, np.ceil)
            )
            if offset:
                before, after = before.astype(np.float64), after.astype(np.float64)
                mean = (before.fillna(after) + after.fillna(before)) / 2
                if isinstance(self.source, Thickness):
                    thinnest = self.source.thinnest
                    mean = mean.where(~((abs(before) <= thinnest) | (abs(after) <= thinnest)), 0.0)
                before = mean
            variable = xr.Variable([new if dim == old else dim for dim in before.dims], before.data)
        return variable


def moves_between(source: HorizontalGrid, target: HorizontalGrid) -> tuple[Move, ...] | None:
    """How the target's points lie among the source's; None unless on them or halfway between."""
    if len(source.dims) != 2 or len(target.dims) != 2 or min(source.shape) < 2:
        return None
    # The two need not store their dimensions in the same order.
    for order in ((0, 1), (1, 0)):
        latitude, longitude = (degrees.transpose(order) for degrees in target.centres())
        if (halves := _half_cells(source.centres(), (latitude, longitude))) is not None:
            dims = [target.dims[axis] for axis in order]
            return tuple(zip(source.dims, dims, latitude.shape, halves, strict=True))
    return None


def _half_cells(source: Positions, target: Positions) -> list[float] | None:
    if np.abs(np.subtract(target[0].shape, source[0].shape)).max() > 1:
        return None
    rows, columns = np.minimum(source[0].shape, target[0].shape) - 1
    # Not only on the diagonal, where a transposed grid would look the same.
    quarters = (1, 1), (2, 2), (3, 3), (0, 3), (3, 0)
    offsets = np.array([_offset(source, target, rows * j // 4, columns * i // 4) for j, i in quarters])
    offsets = offsets[np.isfinite(offsets).all(axis=1)]
    if not len(offsets):
        return None
    halves = np.round(2 * offsets[0]) / 2
    if np.abs(halves).max() > 0.5 or np.abs(offsets - halves).max() > _TOLERANCE:
        return None
    return list(halves.tolist())


def _offset(source: Positions, target: Positions, row: int, column: int) -> np.ndarray:
    """From a point of the source to the target's point of the same index, in cells along y and x."""
    rows, columns = [row, row + 1, row], [column, column, column + 1]
    here, north, east = unit_vectors(*(degrees[rows, columns] for degrees in source))
    (there,) = unit_vectors(*(degrees[[row], [column]] for degrees in target))
    steps = np.stack([north - here, east - here], axis=1)
    if not (np.isfinite(steps).all() and np.isfinite(there).all()):
        return np.full(2, np.nan)
    offset, _, rank, _ = np.linalg.lstsq(steps, there - here)
    return offset if rank == 2 else np.full(2, np.nan)


def moved(formula: Formula, moves: dict[Term, tuple[Move, ...]]) -> Formula:
    """The formula, with those of its terms that have moves read at the staggered points."""
    terms = (
        Staggered(term.name, term.level_dim, source=term, moves=moves[term]) if term in moves else term
        for term in formula.terms
    )
    return replace(formula, terms=tuple(terms))

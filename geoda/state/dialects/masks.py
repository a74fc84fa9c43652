"""Where the water is, from whatever a model offers, on the levels and points of the variable it serves.

Grid files name their dimensions otherwise than the output does, and may give only the cell centres.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoda.state.catalogue import Catalogue
from geoda.state.model import Term
from geoda.state.vertical.staggering import Move, Staggered


@dataclass(frozen=True, kw_only=True)
class OnLevels(Term):
    """A variable whose `levels` along `own_dim` are those of the field; for a flat field, their maximum."""

    first_of: tuple[str, ...] = ()  # dimensions that the field lacks, such as a grid file's one record
    own_dim: str | None = None
    levels: tuple[int, ...] | None = None
    wet_above: float | None = None  # makes a mask: zero where the size is no more than this, else one
    or_else: str | None = None  # a variable on the same dimensions, which may show water too

    def read(self, state: xr.Dataset) -> xr.Variable:
        chosen: dict[str, int | list[int]] = dict.fromkeys(self.first_of, 0)
        if self.own_dim and self.levels:
            chosen[self.own_dim] = list(self.levels)
        variable = state.variables[self.name].to_base_variable().isel(chosen)
        if self.wet_above is not None:
            wet = abs(variable) > self.wet_above
            if self.or_else:
                wet = wet | (abs(state.variables[self.or_else].isel(chosen)) > self.wet_above)
            variable = wet.astype(np.int8)
        if self.own_dim is None:
            return variable
        if self.level_dim is None:
            return variable.max(self.own_dim)
        return xr.Variable([self.level_dim if d == self.own_dim else d for d in variable.dims], variable.data)


@dataclass(frozen=True, kw_only=True)
class AboveFloor(Term):
    """A mask from the number of the last wet level in each column, and perhaps of the first, from 1."""

    numbers: tuple[int, ...]  # of the field's levels
    first_of: tuple[str, ...] = ()
    top: str | None = None
    surplus: int = 0  # of the stored number over that of the last wet level

    def read(self, state: xr.Dataset) -> xr.Variable:
        def column(name: str) -> xr.Variable:
            return state.variables[name].to_base_variable().isel(dict.fromkeys(self.first_of, 0))

        dims = () if self.level_dim is None else (self.level_dim,)
        numbers = xr.Variable(dims, np.array(self.numbers if dims else self.numbers[0]))
        wet = numbers + self.surplus <= column(self.name)
        return (wet & (numbers >= column(self.top)) if self.top else wet).astype(np.int8)


def fitting_mask(catalogue: Catalogue, masks: Iterable[str], name: str, level_dim: str | None) -> Term | None:
    """The first of the masks that lies on the variable's points."""
    for mask in masks:
        if mask not in catalogue.dims:
            continue
        dims = catalogue.dims[mask]
        extra = [dim for dim in dims if dim not in catalogue.dims[name]]
        if not extra:
            return Term(mask, level_dim if level_dim in dims else None)
        if level_dim is None and len(extra) == 1 and _is_depth(catalogue, extra[0]):
            return OnLevels(mask, own_dim=extra[0])
    return None


def _is_depth(catalogue: Catalogue, dim: str) -> bool:
    return bool(catalogue.text(dim, "positive")) or catalogue.text(dim, "standard_name") == "depth"


def to_faces(
    catalogue: Catalogue, mask: str, name: str, faces: Mapping[str, Sequence[str]], apart: str | None = None
) -> tuple[Move, ...] | None:
    """The moves from the dimensions of `mask`, but for `apart`, to those of `name`; None if one has no match.

    `faces` gives, for each dimension of the cell centres, the dimensions that lie between them.
    Averaged by these moves, a mask of zeros and ones stays above a half only between two wet cells.
    """
    own, moves = catalogue.dims[name], []
    for centres in catalogue.dims[mask]:
        if centres in own or centres == apart:
            continue
        between = next((dim for dim in faces.get(centres, ()) if dim in own), None)
        if between is None or abs(surplus := catalogue.sizes[between] - catalogue.sizes[centres]) > 1:
            return None
        offset = -0.5 if surplus == 1 else 0.5
        if catalogue.has_labels(centres, between):
            outer, inner = (catalogue.values(d, (d,)) for d in (centres, between))
            if outer.size > 1 and inner[0] != outer[0]:  # a cut may begin with either kind of point
                offset = 0.5 * np.sign((inner[0] - outer[0]) * (outer[1] - outer[0]))
        moves.append((centres, between, catalogue.sizes[between], float(offset)))
    return tuple(moves)


def on_points(term: Term, moves: Iterable[Move]) -> Term:
    """The term read at the points that the moves lead to, or the term itself if there are no moves."""
    moves = tuple(moves)
    return Staggered(term.name, term.level_dim, source=term, moves=moves) if moves else term


def depths_of(catalogue: Catalogue, name: str) -> np.ndarray | None:
    """The sizes of a scalar or of a profile that may be repeated; None if it is absent or neither."""
    if name not in catalogue.variables or not catalogue.is_numeric(name):
        return None
    values = np.abs(np.squeeze(catalogue.variables[name].values).astype(np.float64))
    return np.atleast_1d(values) if values.ndim < 2 else None


def matching_levels(wanted: np.ndarray | None, given: np.ndarray | None) -> tuple[int, ...] | None:
    """The index among the depths `given` of each depth `wanted`; None unless all are there."""
    if wanted is None or given is None:
        return None
    nearest = np.abs(wanted[:, None] - given).argmin(axis=1)
    return tuple(nearest.tolist()) if np.allclose(given[nearest], wanted, rtol=1e-3, atol=1e-3) else None

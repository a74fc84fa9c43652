"""Find where each value of a prior belongs in a template, whatever was done to it since it was read."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.array.core import normalize_chunks

from geoda.engine.streaming import Region
from geoda.engine.tile_reads import chunk_slices
from geoda.errors import InputError
from geoda.io.restarts.faces import FACE_DIM
from geoda.io.writers.spool import Values
from geoda.units import conversion, convertible

_SLAB_BYTES = 2**24  # as float64
_COMPARED_BYTES = 2**26


@dataclass(frozen=True)
class Slab:
    """A box of a stored variable, and the part of it that the prior covers."""

    region: Region
    covered: tuple[Any, ...]  # indexes the box
    source: tuple[Any, ...]  # indexes the prior's array
    order: tuple[int, ...]  # the prior's axes in the file's order
    shape: tuple[int, ...]  # of the covered part

    def take(self, values: Values) -> np.ndarray:
        if 0 in self.shape:  # such as a box of other times than the one selected
            return np.empty(self.shape, values.dtype)
        return values[self.source].transpose(self.order).reshape(self.shape)


@dataclass(frozen=True)
class Placement:
    """For each axis of a stored variable: the prior's axis, and the prior's index at each place or -1."""

    axes: tuple[int | None, ...]
    indices: tuple[np.ndarray, ...]
    fixed: Mapping[int, int]  # the index on each axis that only the prior has

    def slabs(self, stored_chunks: Sequence[int] | None = None) -> Iterator[Slab]:
        """Boxes that fill the variable, made of whole stored chunks so that each is compressed once."""
        shape = tuple(map(len, self.indices))
        unit = stored_chunks or (*(1 for _ in shape[:-1]), *shape[-1:])
        chunks = normalize_chunks("auto", shape, _SLAB_BYTES, np.dtype("f8"), tuple(map(min, unit, shape)))
        order = (*(axis for axis in self.axes if axis is not None), *self.fixed)
        for region in chunk_slices(chunks):
            parts = [indices[part] for indices, part in zip(self.indices, region, strict=True)]
            covered = [np.flatnonzero(part >= 0) for part in parts]
            source: dict[Any, np.ndarray] = {axis: np.array([index]) for axis, index in self.fixed.items()}
            source |= {axis: part[part >= 0] for axis, part in zip(self.axes, parts, strict=True)}
            key = _outer([source[axis] for axis in range(len(order))])
            yield Slab(region, _outer(covered), key, order, tuple(map(len, covered)))


@dataclass(frozen=True)
class HeldTimes:
    """The part of a member's times that one of its files holds. A single time may have no dimension."""

    own_dim: Hashable | None
    stored_dim: Hashable | None
    indices: np.ndarray  # of the prior's time at each of the file's, or -1


def _outer(indices: Sequence[np.ndarray]) -> tuple[Any, ...]:
    if all(len(each) and (np.diff(each) == 1).all() for each in indices):
        return tuple(slice(each[0], each[-1] + 1) for each in indices)
    return np.ix_(*indices)


def look_up(wanted: xr.Variable, among: xr.Variable) -> np.ndarray | None:
    """The position of each wanted label, if each has exactly one of its own."""
    ours, theirs = np.ravel(wanted.values), np.ravel(among.values)
    attempts = [(ours, theirs)]
    if ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf":
        attempts.append((ours.astype(np.float32), theirs.astype(np.float32)))
        if "east" in str(among.attrs.get("units", "")).lower():
            attempts.append((_turned(ours), _turned(theirs)))
    for labels, known in attempts:
        try:
            if pd.Index(labels).equals(index := pd.Index(known)):
                return _count(len(labels))
            found = index.get_indexer(pd.Index(labels)) if index.is_unique else np.array([-1])
        except TypeError:  # dates in different calendars
            return None
        if (found >= 0).all() and len(np.unique(found)) == len(found):
            return found
    return None


def _turned(longitudes: np.ndarray) -> np.ndarray:
    return np.round(longitudes.astype(np.float64) % 360, 3) % 360


@lru_cache(maxsize=32)
def _count(size: int) -> np.ndarray:
    """Shared, since every variable of every member holds one for each axis."""
    return np.arange(size)


def _inverse(positions: np.ndarray, size: int) -> np.ndarray:
    if np.array_equal(positions, _count(size)):
        return _count(size)
    indices = np.full(size, -1)
    indices[positions] = np.arange(len(positions))
    return indices


def place(
    name: str,
    prior: xr.Dataset,
    template: xr.Dataset,
    member_dim: str | None,
    members: Mapping[int, int],
    period: HeldTimes | None = None,
) -> Placement:
    """`members` gives, for each place along the template's member dimension, the prior's member."""
    ours, theirs = prior.variables[name], template.variables[name]
    spare = [dim for dim in ours.dims if dim not in theirs.dims and dim != member_dim]
    axes, indices = list[int | None](), []
    for dim, size in theirs.sizes.items():
        own: Hashable | None = dim
        if dim == member_dim:
            found = np.array([members.get(index, -1) for index in range(size)])
        elif period and dim == period.stored_dim:
            own, found = period.own_dim, period.indices
        else:
            if dim not in ours.dims:
                own = next((each for each in spare if _is_renamed(prior, each, template, dim)), None)
                spare = [each for each in spare if each != own]
            found = _inverse(_positions(prior, own, template, dim), size)
        axes.append(ours.dims.index(own) if own in ours.dims else None)
        indices.append(found)
    fixed = {axis: 0 for axis in range(ours.ndim) if axis not in axes}
    for axis in fixed:
        if ours.dims[axis] == member_dim and len(members) == 1:
            (fixed[axis],) = members.values()
        elif period and ours.dims[axis] == period.own_dim and len(period.indices) == 1:
            (fixed[axis],) = period.indices
        elif (face := _face_of(prior, template, ours.dims[axis])) is not None:
            fixed[axis] = face
        elif ours.shape[axis] > 1:
            raise InputError(
                f"{name} has the dimensions {dict(theirs.sizes)} there but {dict(ours.sizes)} in the prior. "
                "Keep the file's dimensions and their names, or give other templates=."
            )
    return Placement(tuple(axes), tuple(indices), fixed)


def _face_of(prior: xr.Dataset, template: xr.Dataset, dim: Hashable) -> int | None:
    """For the dimension of a cube's faces, the prior's index of the one that the template holds."""
    if dim != FACE_DIM or dim not in prior.variables or dim not in template.variables:
        return None
    if (found := look_up(template.variables[dim], prior.variables[dim])) is None:
        raise InputError(f"the prior lacks its face, {template[dim].item()}. Keep all six along {dim!r}.")
    return int(found[0])


def _is_renamed(prior: xr.Dataset, own: Hashable, template: xr.Dataset, dim: Hashable) -> bool:
    if own not in prior.variables or dim not in template.variables:
        return False
    ours, theirs = prior.variables[own], template.variables[dim]
    return ours.attrs.get("units") == theirs.attrs.get("units") and look_up(ours, theirs) is not None


def _positions(prior: xr.Dataset, own: Hashable | None, template: xr.Dataset, dim: Hashable) -> np.ndarray:
    """Where the prior's places along `own` lie along the template's `dim`. None: it was selected away."""
    ours, theirs = prior.variables.get(dim if own is None else own), template.variables.get(dim)
    size = 1 if own is None else prior.sizes[own]
    if ours is not None and theirs is not None and ours.size == size and theirs.dims == (dim,):
        if (found := look_up(ours, theirs)) is None:
            raise InputError(
                f"its {dim} ({_span(theirs)}) does not hold each of the prior's ({_span(ours)}) once. "
                "Keep the file's coordinates, or give other templates=."
            )
        return found
    if size != template.sizes[dim]:
        raise InputError(
            f"it has {template.sizes[dim]} places along {dim!r} and the prior has "
            f"{'no such dimension' if own is None else size}, with no coordinate to match them by. "
            "Keep that dimension whole and under its name, or give other templates=."
        )
    return _count(size)


def _span(labels: xr.Variable) -> str:
    values = np.ravel(labels.values)
    return f"{values[0]} to {values[-1]}" if len(values) > 1 else "".join(map(str, values))


def require_like(
    names: Sequence[str], prior: xr.Dataset, template: xr.Dataset, member_dim: str | None
) -> None:
    """For a template whose values are not the member's: it must agree in units and in all that is shared."""
    for name in names:
        ours, theirs = (str(each.variables[name].attrs.get("units", "")) for each in (prior, template))
        same = (
            ours == theirs or not theirs or (convertible(ours, theirs) and conversion(ours, theirs) == (1, 0))
        )
        if not same:
            raise InputError(f"{name} is in {theirs!r} there but {ours!r} in the prior. Convert the prior.")
    dims = {dim for name in names for dim, size in prior.variables[name].sizes.items() if size > 1}
    unlabelled = {dim for dim in dims if dim not in prior.variables or dim not in template.variables}
    for key, variable in prior.variables.items():
        tells = (
            unlabelled & set(variable.dims) and member_dim not in variable.dims and key in template.variables
        )
        if tells and variable.dtype.kind in "iuf" and variable.nbytes <= _COMPARED_BYTES:
            values = variable.values
            for slab in place(str(key), prior, template, member_dim, {0: 0}).slabs():
                stored = template.variables[key][slab.region].values[slab.covered]
                if not np.allclose(slab.take(values), stored, rtol=1e-6, atol=0, equal_nan=True):
                    raise InputError(
                        f"its {key} differs from the prior's, so their grids differ or one is flipped. "
                        "Keep the file's grid and order, or give other templates=."
                    )

"""The linear operator H x = offset + Σ sensitivity × variable, for footprints, Jacobians and totals.

A sensitivity becomes a sparse matrix, a block of observations at a time, so memory follows its entries that
are not zero. Its columns number a variable's values as a `Domain` does: grid column by grid column.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing, warn
from geoda.observations.linear import require_finite
from geoda.observations.status import Status, flag
from geoda.observations.table import ObservationSet
from geoda.observations.times import as_times
from geoda.operators.periods import instants_of, time_stencil
from geoda.state.blocks import value_dims
from geoda.state.intervals import SAME_TIME_SECONDS, runs
from geoda.state.labels import find_labels, nearest
from geoda.state.layout import Layout
from geoda.state.model import Field
from geoda.units import cf_spelling, conversion, convertible

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_JOIN = (
    "xarray's arithmetic drops labels that differ in their last digits, so give two arrays the same ones "
    "before multiplying them, as in a.assign_coords({dim}=b.{dim})."
)


@dataclass(frozen=True)
class Indexer:
    """Turns dense rows of a sensitivity into a sparse matrix on one variable's values."""

    variable: str
    offsets: tuple[np.ndarray, ...]
    """For each axis after the first, what each index adds to a value's number; -1 for a lacking time."""
    values: int
    """How many the variable has in one member."""
    time_stride: int
    skips_nan: bool = False

    def sparse(self, dense: Any, times: "csr_array | None") -> tuple["csr_array", np.ndarray]:
        """The matrix, and which of its rows would need a time that the state lacks.

        `times` (row, time) spreads a sensitivity that has no time of its own over the variable's.
        """
        from scipy.sparse import csr_array

        if hasattr(dense, "todense"):  # an array of the package `sparse`
            (row, *others), weights = dense.asformat("coo").coords, dense.asformat("coo").data
        else:
            found = np.flatnonzero((dense := np.ascontiguousarray(dense)) != 0)
            (row, *others), weights = np.unravel_index(found, dense.shape), dense.ravel()[found]
        weights = weights.astype(np.float64)
        require_finite(
            self.variable, np.nan_to_num(weights, posinf=np.inf, neginf=np.inf) if self.skips_nan else weights
        )
        number, kept = np.zeros(len(row), np.int64), ~np.isnan(weights)
        lacking = np.zeros(len(dense), bool)
        for offsets, index in zip(self.offsets, others, strict=True):
            number += offsets[index]
            if (offsets < 0).any():
                lacking[row[offsets[index] < 0]] = True
        if not (kept := kept & ~lacking[row]).all():
            row, number, weights = row[kept], number[kept], weights[kept]
        if times is not None:
            entry, step = runs(np.diff(times.indptr)[row])
            step += times.indptr[row[entry]]
            row, number = row[entry], number[entry] + self.time_stride * times.indices[step].astype(np.int64)
            weights = weights[entry] * times.data[step]
        index = np.int32 if self.values < 2**31 else np.int64
        matrix = csr_array((weights, (row.astype(index), number.astype(index))), (len(dense), self.values))
        matrix.sort_indices()
        return matrix, lacking


@dataclass(frozen=True)
class Sensitivity:
    """The sensitivity of some rows of a linear operator to one variable, matched to that variable."""

    field: Field
    first_row: int
    array: Any
    """(row, ...) as it was given: in memory, lazy or sparse."""
    indexer: Indexer
    times: "csr_array | None"


@dataclass(frozen=True)
class LinearOperator:
    """H for a set of linear observations, or for totals."""

    offset: np.ndarray
    """One for each row."""
    sensitivities: tuple[Sensitivity, ...]

    @property
    def fields(self) -> list[Field]:
        return list({each.field.name: each.field for each in self.sensitivities}.values())


@dataclass(frozen=True)
class LinearSet:
    """A set of linear observations, matched to a state."""

    observations: ObservationSet
    operator: LinearOperator
    status: np.ndarray
    """Why the state gives no value, as far as coordinates tell; or zero."""


def place_linear(observations: ObservationSet, state: xr.Dataset, layout: Layout) -> LinearSet:
    """Match each of a set's sensitivities to its variable. This reads coordinates only."""
    status, matched = np.zeros(observations.size, np.int8), []
    flag(status, np.isnan(observations.offset), Status.INCOMPLETE)
    for name, array in observations.sensitivities.items():
        what = f"The sensitivity of {observations.name!r} to {name!r}"
        field, times = _field(what, name, layout), None
        _require_units(what, array.attrs.get("units"), observations.units, field)
        array, indexer = _matched(what, array, field, state)
        if field.time and field.time.size > 1 and field.time.dim not in array.dims:
            times, covered = _time_weights(observations, field, layout)
            flag(status, ~covered, Status.OUTSIDE_TIMES)
        matched.append(Sensitivity(field, 0, array.data, indexer, times))
    offset = np.where(status == 0, observations.offset, np.nan)
    return LinearSet(observations, LinearOperator(offset, tuple(matched)), status)


def totals_operator(
    totals: Mapping[str, Mapping[str, Any]], state: xr.Dataset, layout: Layout
) -> LinearOperator:
    """A row for each total.

    Its weights are broadcast over the dimensions that they lack, and NaN counts as zero.
    """
    matched = []
    for row, (total, by_variable) in enumerate(totals.items()):
        for name, weights in by_variable.items():
            what = f"The weight of {name!r} in the total {total!r}"
            field = _field(what, name, layout)
            array, sizes = xr.DataArray(weights), state.variables[name].sizes
            array = array.expand_dims(
                {dim: sizes[dim] for dim in value_dims(field, state) if dim not in array.dims}
            )
            array, indexer = _matched(what, array.expand_dims("obs"), field, state, skips_nan=True)
            matched.append(Sensitivity(field, row, array.data, indexer, None))
    return LinearOperator(np.zeros(len(totals)), tuple(matched))


def _field(what: str, name: str, layout: Layout) -> Field:
    if name not in layout.fields:
        known = listing([*layout.fields, *layout.unplaced])
        raise InputError(
            f"{what} needs a floating-point variable of that name, but {layout.origin} has {known}."
        )
    if layout.fields[name].turn or layout.fields[name].holds_classes:
        raise InputError(f"{what} cannot be summed, since that variable holds directions or classes.")
    return layout.fields[name]


def _require_units(what: str, stated: Any, observed: str | None, field: Field) -> None:
    """Arithmetic on DataArrays keeps attributes that no longer hold, so stated units are never converted."""
    if not stated or not observed:
        return
    expected = f"({cf_spelling(observed) or observed})/({cf_spelling(field.units) or field.units or 1})"
    own = cf_spelling(str(stated)) or str(stated)
    is_convertible = convertible(own, expected)
    if (
        own == expected
        or (field.units in (None, "1") and own == observed)
        or (is_convertible and np.isclose(conversion(own, expected)[0], 1))
    ):
        return
    remedy = f"Multiply it by {conversion(own, expected)[0]:g}" if is_convertible else "Bring it to those"
    raise InputError(
        f"{what} must be in {observed!r} for each {field.units or '1'!r} of that variable, but its "
        f"attribute says {stated!r}. {remedy} if that is true, and in either case drop the attribute: "
        ".drop_attrs(). For a footprint times a flux, open_footprints(paths, flux=flux) converts them."
    )


def _matched(
    what: str, array: xr.DataArray, field: Field, state: xr.Dataset, *, skips_nan: bool = False
) -> tuple[xr.DataArray, Indexer]:
    """The array without spare dimensions of length one, and its indexer."""
    dims, sizes = value_dims(field, state), state.variables[field.name].sizes
    time_dim = field.time.dim if field.time else None
    array = array.squeeze(
        [dim for dim in array.dims[1:] if dim not in dims and array.sizes[dim] == 1], drop=True
    )
    lacking = [dim for dim in dims if dim not in array.dims and sizes[dim] > 1 and dim != time_dim]
    if lacking or any(dim not in dims for dim in array.dims[1:]):
        raise InputError(
            f"{what} is on {array.dims[1:]}, but that variable is on {dims}. Rename its dimensions, or "
            "bring it to that grid."
        )
    strides: dict[Hashable, int] = {
        dim: prod(sizes[later] for later in dims[n + 1 :]) for n, dim in enumerate(dims)
    }
    indices = {dim: _indices(what, dim, array, field, state) for dim in array.dims[1:]}
    for name in (array.coords.keys() & state.coords.keys()) - {*array.dims, field.member_dim}:
        own, wanted = array[name].variable, state.variables[name]
        if (
            own.dims
            and set(own.dims) == set(wanted.dims)
            and own.dtype.kind == wanted.dtype.kind == "f"
            and time_dim not in own.dims
        ):
            wanted = wanted.isel({dim: indices[dim] for dim in own.dims}).transpose(*own.dims)
            if not np.allclose(own.values, wanted.values, rtol=1e-5, atol=1e-5, equal_nan=True):
                raise InputError(f"{what} is on another grid: its {name!r} differs. Bring it to the state's.")
    offsets = tuple(np.where(index < 0, -1, index * strides[dim]) for dim, index in indices.items())
    return array, Indexer(
        field.name, offsets, prod(sizes[dim] for dim in dims), strides.get(time_dim, 0), skips_nan
    )


def _indices(what: str, dim: Hashable, array: xr.DataArray, field: Field, state: xr.Dataset) -> np.ndarray:
    """Where each of the array's labels lies along the variable's dimension.

    Only a time may be lacking: -1.
    """
    size, axis = state.sizes[dim], field.time
    if not array.sizes[dim]:
        raise InputError(f"{what} is empty along {dim!r}. {_JOIN.format(dim=dim)}")
    if axis and dim == axis.dim and dim in array.coords and array[dim].dtype.kind in "MO":
        return nearest(axis.seconds(), axis.place(as_times(array[dim].values)), SAME_TIME_SECONDS)
    if dim not in array.coords or dim not in state.coords:
        if array.sizes[dim] != size:
            raise InputError(
                f"{what} has {array.sizes[dim]} values along {dim!r}, and the state {size}. Bring it to the "
                "state's grid, or give both coordinates."
            )
        return np.arange(size)
    own, wanted = array[dim].values, state[dim].values
    found = find_labels(wanted, own, may_turn=dim in field.horizontal.dims)
    if (found < 0).any():
        raise InputError(
            f"{what} is on another grid: the state has no {dim} of {own[found < 0][0]}, and runs from "
            f"{wanted[0]} to {wanted[-1]} in {size} steps. Bring it to the state's grid, conserving its "
            "sum; or, if it only reaches further, select that part and add the rest to the offset."
        )
    taken = np.zeros(size, bool)
    taken[found] = True
    if dim in field.horizontal.dims and len(field.horizontal.dims) > 1:
        stretches = np.count_nonzero(taken & ~np.roll(taken, 1))
        if stretches > 1 or (len(found) == 1 and size > 2):
            warn(
                f"{what} has only {len(found)} of the state's {size} values of {dim!r}, and they form no "
                f"block. {_JOIN.format(dim=dim)} If the rest is meant to be zero, fill it with zeros."
            )
    return found


def _time_weights(
    observations: ObservationSet, field: Field, layout: Layout
) -> tuple["csr_array", np.ndarray]:
    """(observation, time): the variable at each one's time, or its mean over their period.

    And who is covered.
    """
    from scipy.sparse import csr_array

    assert field.time is not None
    if observations.periods and observations.periods.statistic != "mean":
        raise InputError(
            f"The observations {observations.name!r} are each a {observations.periods.statistic} over a "
            f"period, so their sensitivity to {field.name!r} needs its dimension {field.time.dim!r}. Only a "
            "mean can do without."
        )
    instants, size = instants_of(observations, field, layout, as_rate=False), observations.size
    stencil = time_stencil(observations, field, layout, instants.seconds if instants else None)
    rows, weights = (instants.observation, instants.weight) if instants else (np.arange(size), np.ones(size))
    covered = (np.bincount(rows, ~stencil.inside, size) == 0) & (instants.covered if instants else True)
    entries = np.nan_to_num(stencil.weights * weights[:, None]) * covered[rows, None]
    matrix = csr_array(
        (entries.ravel(), (rows.repeat(entries.shape[1]), stencil.times.ravel())), (size, field.time.size)
    )
    matrix.eliminate_zeros()
    return matrix, covered

"""Brings a verifying state or a forecast to the columns, levels, times and units of a prior's field."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from geoda.errors import InputError
from geoda.kernels.sphere import unit_vectors
from geoda.methods.amounts import on_grid_of
from geoda.state.blocks import OWN_MEMBERS
from geoda.state.layout import describe
from geoda.state.model import Field, TimeAxis
from geoda.state.parameters import is_parameter, with_parameters
from geoda.units import conversion

TIMES = "geoda_time"
_SAME_PLACE = 2e-6  # radians, or 13 m: coordinates are often stored as float32


@dataclass(frozen=True)
class Aligned:
    """A variable on the prior's grid, in float64, with the dimensions `OWN_MEMBERS` and `TIMES`."""

    label: str
    values: xr.Variable
    time: TimeAxis | None

    @classmethod
    def of(cls, keyword: str, state: xr.Dataset, field: Field, prior: xr.Dataset) -> "Aligned":
        """Columns and levels are matched by where they are, whatever their names and order."""
        if field.name not in state.data_vars:
            raise InputError(f"{keyword}= has no variable {field.name!r}, which is verified. Add it.")
        own = with_parameters(describe(state), [field.name] * is_parameter(field)).field(field.name)
        values = without_land(state.variables[own.name], own, state)
        values = _on_columns(keyword, with_own_dims(values, own), own, field)
        values, matched = _on_levels(keyword, values, own, field)
        unmatched = set(values.dims) - {OWN_MEMBERS, TIMES, *field.horizontal.dims, *matched}
        values = _on_other_dims(keyword, values, unmatched, state, field, prior)
        if own.units and field.units:
            try:
                scale, offset = conversion(own.units, field.units)
            except InputError as error:
                raise InputError(f"{keyword}= does not fit {field.name!r}: {error}") from None
            values = values * scale + offset
        return cls(f"{keyword}=", values, own.time)

    @property
    def seconds(self) -> np.ndarray | None:
        """None for one time that has no readable date."""
        if self.time and self.time.size > 1:
            return self.time.seconds()
        with suppress(InputError):
            return self.time.seconds() if self.time else None
        return None

    def at(self, seconds: np.ndarray) -> xr.Variable:
        """The values at times that they share with others."""
        own = self.seconds
        if own is None:
            return self.values
        return self.values.isel({TIMES: (own == seconds[:, None]).argmax(axis=1)})


def shared_times(states: Sequence[Aligned]) -> np.ndarray:
    """Those that all the states have. One without a date is taken to be at the only such time."""
    dated = [seconds for each in states if (seconds := each.seconds) is not None]
    shared = reduce(np.intersect1d, dated) if dated else np.zeros(1)
    found = "; ".join(
        f"{each.label} has {each.time.summary() if each.time else 'no date'}" for each in states
    )
    if not len(shared):
        raise InputError(
            f"The states to compare share no time: {found}. To verify after the analysis, give forecast= and "
            "prior_forecast= for that time. If only a label is wrong, drop that coordinate."
        )
    if len(shared) > 1 and len(dated) < len(states):
        raise InputError(f"It is unclear which time to verify: {found}. Give each one with its date.")
    return shared


def with_own_dims(variable: xr.Variable, field: Field) -> xr.Variable:
    """The variable with its members and times first, as OWN_MEMBERS and TIMES; of size 1 if it has none."""
    time = field.time.dim if field.time else None
    names: dict[Hashable, str] = {field.member_dim: OWN_MEMBERS, time: TIMES}
    renamed = xr.Variable([names.get(dim, dim) for dim in variable.dims], variable.data)
    return renamed.set_dims(list(dict.fromkeys([OWN_MEMBERS, TIMES, *renamed.dims])))


def without_land(variable: xr.Variable, field: Field, state: xr.Dataset) -> xr.Variable:
    """The variable as float64, with NaN where a mask or a fill value says that there is nothing."""
    attrs, values = state.variables[field.name].attrs, variable.to_base_variable()
    for key in attrs.keys() & {"_FillValue", "missing_value"}:
        for fill in np.ravel(attrs[key]):
            values = (
                values if isinstance(fill, str) else values.where(variable != fill.astype(variable.dtype))
            )
    if field.wet:
        values = values.where(field.wet.read(state).to_base_variable() > 0.5)
    return values.astype(np.float64)


def _on_columns(keyword: str, values: xr.Variable, own: Field, field: Field) -> xr.Variable:
    source, target = own.horizontal, field.horizontal
    found, wanted = (unit_vectors(*grid.centres()).reshape(-1, 3) for grid in (source, target))
    alike = source.shape == target.shape and len(source.dims) == len(target.dims)
    if alike and np.allclose(found, wanted, rtol=0, atol=_SAME_PLACE, equal_nan=True):
        names = dict(zip(source.dims, target.dims, strict=True))
        return xr.Variable([names.get(str(dim), dim) for dim in values.dims], values.data)

    known, placed = np.flatnonzero(np.isfinite(found).all(axis=1)), np.isfinite(wanted).all(axis=1)
    distance, nearest = cKDTree(found[known]).query(np.nan_to_num(wanted), distance_upper_bound=_SAME_PLACE)
    if lacking := np.count_nonzero(np.isinf(distance) & placed):
        raise InputError(
            f"{keyword}= lacks {lacking:,} of the {len(wanted):,} columns of {field.name!r}. Its grid is "
            f"{source.summary()}; expected {target.summary()}. Bring it to that grid, with interp_like for "
            "example."
        )
    values = values.transpose(..., *source.dims)
    outer = values.ndim - len(source.dims)
    data = values.data.reshape(*values.shape[:outer], -1)[..., known[nearest % len(known)]]
    shape = target.stored_shape
    moved = xr.Variable([*values.dims[:outer], *target.dims], data.reshape(*values.shape[:outer], *shape))
    return moved.where(xr.Variable(target.dims, placed.reshape(shape)))


def _on_levels(keyword: str, values: xr.Variable, own: Field, field: Field) -> tuple[xr.Variable, list[str]]:
    """Where both have fixed levels of one kind; and then the dimension that is settled."""
    source, target = own.vertical, field.vertical
    if source is None or target is None:
        return values, []
    for kind in (kind for kind in target.levels if kind in source.levels):
        if source.levels[kind].terms or target.levels[kind].terms:
            continue
        found, wanted = (axis.levels[kind].evaluate().ravel() for axis in (source, target))
        same = np.isclose(wanted[:, None], found, rtol=1e-6, atol=0)
        if not same.any(axis=1).all():
            raise InputError(
                f"{keyword}= lacks levels of {field.name!r}: it has {source.summary}; expected "
                f"{target.summary}. Bring it to those levels."
            )
        if source.dim is None:
            return values, []
        index = same.argmax(axis=1)
        picked = xr.Variable(target.dim, index) if target.dim else index[0]
        return values.isel({source.dim: picked}), [target.dim] if target.dim else []
    return values, []


def _on_other_dims(
    keyword: str, values: xr.Variable, dims: set[Hashable], state: xr.Dataset, field: Field, prior: xr.Dataset
) -> xr.Variable:
    """These are matched by their names and labels."""
    values = values.squeeze([dim for dim in dims if values.sizes[dim] == 1])
    for dim in (dim for dim in values.dims if dim in dims):
        labels = {dim: state[dim].values} if dim in state.indexes else None
        index = xr.DataArray(np.arange(values.sizes[dim]), labels, [dim])
        values = values.isel({dim: on_grid_of(keyword, index, field, prior, convert=False).values})
    for dim in (field.vertical and field.vertical.dim, *field.other_dims):
        if dim and prior.sizes[dim] > 1 and dim not in values.dims:
            raise InputError(
                f"{keyword}= lacks the dimension {dim!r} of {field.name!r}. Bring it to that grid."
            )
    return values

"""A state at one instant, and several such states as one with a time dimension."""

from collections.abc import Collection, Hashable, Sequence
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import xarray as xr

from geoda._version import FORMAT_VERSION
from geoda.errors import GeodaError, InputError
from geoda.io.netcdf_files import load_netcdf, require_known_version
from geoda.observations.times import as_times, as_xarray_would
from geoda.state.annotations import annotate
from geoda.state.catalogue import PREFIX
from geoda.state.layout import Layout, describe
from geoda.state.model import TimeAxis
from geoda.state.parameters import with_parameters
from geoda.state.time_units import UNIX_SECONDS
from geoda.units import convertible

TIME = "time"
Snapshot = tuple[np.datetime64, xr.Dataset]  # the Dataset itself says nothing of time
TIME_ATTRIBUTES = {"standard_name": "time", "axis": "T"}
_VERSION = "geoda_format_version"


def layout_of(state: xr.Dataset) -> Layout:
    """Its layout. In a state of parameters alone, those stand for the fields."""
    layout = describe(state)
    return layout if layout.fields else with_parameters(layout, state.data_vars)


def time_axis(state: xr.Dataset) -> TimeAxis | None:
    """The longest time axis among the state's fields, or None if none has one."""
    axes = [field.time for field in layout_of(state).fields.values() if field.time]
    return max(axes, key=lambda axis: (axis.size, axis.dim is not None), default=None)


def other_date(state: xr.Dataset, expected: np.datetime64, step: np.timedelta64) -> str | None:
    """Its date in words, if it has a readable one that is off by more than a coarse clock explains."""
    try:
        if (axis := time_axis(state)) is None:
            return None
        apart = np.abs(axis.seconds() - axis.place(np.array([expected]))).min()
    except InputError:
        return None
    return axis.summary() if apart > max(step / np.timedelta64(100, "s"), 1) else None


def timeless(state: xr.Dataset, index: int = 0) -> xr.Dataset:
    """The state at one of its times, without anything that says when."""
    layout = layout_of(state)
    if layout.member_dim == TIME or _tells_time(state.variables.get(layout.member_dim or "")):
        dim = str(layout.member_dim)  # a record that serves as an ensemble
        state = annotate(
            state.drop_vars(dim, errors="ignore").rename_dims({dim: "member"}), member_dim="member"
        )
    dims = {field.time.dim for field in layout.fields.values() if field.time and field.time.dim}
    told = [
        name
        for name, variable in state.variables.items()
        if name not in layout.fields
        and (
            name == TIME
            or _tells_time(variable)
            or (
                variable.ndim
                and not _may_be_parameter(state, name)
                and set(variable.dims) <= {*dims, layout.member_dim}
                and dims & set(variable.dims)
            )
        )
    ]
    told += [state.variables[name].attrs.get("bounds") for name in told]
    state = (
        state.drop_vars(told, errors="ignore").isel(dict.fromkeys(dims, index), missing_dims="ignore").copy()
    )
    drop_time_annotations(state)
    state.encoding.pop("unlimited_dims", None)
    return state


def telling_time(state: xr.Dataset) -> set[Hashable]:
    """The names of the variables that say when the state is valid."""
    return state.variables.keys() - timeless(state).variables.keys()


def drop_time_annotations(state: xr.Dataset) -> None:
    """Remove, in place, what `annotate` has noted about the state's time."""
    for attrs in (state.attrs, *(variable.attrs for variable in state.variables.values())):
        attrs.pop(f"{PREFIX}time", None)


def _tells_time(variable: xr.Variable | None) -> bool:
    if variable is None:
        return False
    if variable.dtype == object:
        return (
            variable.chunks is None
            and variable.size > 0
            and isinstance(variable.values.flat[0], cftime.datetime)
        )
    return variable.dtype.kind in "Mm" or " since " in str(variable.attrs.get("units", ""))


def _may_be_parameter(state: xr.Dataset, name: Hashable) -> bool:
    """Restart files give a bias the dimension of time just as they do a clock."""
    variable = state.variables[name]
    units = str(variable.attrs.get("units", ""))
    is_clock = "time" in str(name).lower() or bool(units and convertible(units, "s"))
    return name in state.data_vars and variable.dtype.kind == "f" and not is_clock


def dated(state: xr.Dataset, time: np.datetime64) -> xr.Dataset:
    """A timeless state with `time` as its scalar coordinate."""
    return state.assign_coords({TIME: ((), time, TIME_ATTRIBUTES)})


def along_time(snapshots: Sequence[Snapshot], varying: Collection[Hashable] = ()) -> xr.Dataset:
    """Snapshots as one trajectory.

    Fields and parameters get the dimension `time` if they have members, are among `varying`, or differ.
    """
    times, states = zip(*snapshots, strict=True)
    last, stacked = states[-1], {}
    for name, field in with_parameters(describe(last), last.data_vars).fields.items():
        final = last.variables[name]
        variables = [state.variables.get(name, final) for state in states]
        if field.member_dim or name in varying or not all(_same(each, final) for each in variables):
            parts = [each.to_base_variable().set_dims({TIME: 1, **final.sizes}) for each in variables]
            stacked[name] = xr.Variable.concat(parts, TIME, combine_attrs="drop").astype(
                final.dtype, copy=False
            )
            stacked[name].attrs = dict(final.attrs)
    return last.assign(stacked).assign_coords(
        {TIME: (TIME, np.array(times, "datetime64[us]"), TIME_ATTRIBUTES)}
    )


def _same(first: xr.Variable, second: xr.Variable) -> bool:
    return first is second or (first.chunks is None and second.chunks is None and first.equals(second))


def snapshot(trajectory: xr.Dataset, index: int) -> Snapshot:
    """One time of a trajectory, and the state then."""
    return as_times(trajectory[TIME].values[[index]])[0], trajectory.isel({TIME: index}, drop=True)


def store(state: xr.Dataset, path: Path) -> None:
    """Write a state to a checkpoint with every bit as it is, which the CF output does not promise."""
    plain = state.compute().drop_encoding()
    holders: list[Any] = [plain, *plain.variables.values()]
    for holder in holders:
        holder.attrs = {key: value for key, value in holder.attrs.items() if _storable(key, value)}
    plain.attrs[_VERSION] = FORMAT_VERSION
    encoding: dict[Any, dict[str, Any]] = {
        name: {"_FillValue": None} for name, each in plain.variables.items() if "_FillValue" not in each.attrs
    }
    for name, each in plain.variables.items():
        if each.dtype.kind == "M" and as_xarray_would(as_times(each.values)).dtype != "datetime64[ns]":
            encoding.setdefault(name, {}).update(units=UNIX_SECONDS, dtype=float)
    try:
        plain.to_netcdf(path, engine="netcdf4", encoding=encoding)
    except (OSError, RuntimeError) as error:
        raise GeodaError(
            f"Could not write {path} ({error}). Check the free space and quota there."
        ) from error
    except (TypeError, ValueError) as error:
        raise InputError(f"The model's state cannot be stored as NetCDF: {error}") from None


def _storable(key: Any, value: Any) -> bool:
    return key != "coordinates" and (isinstance(value, str) or np.asarray(value).dtype.kind in "fiu")


def restore(path: Path) -> xr.Dataset:
    """The state that `store` wrote, in memory."""
    try:
        state = load_netcdf(path, mask_and_scale=False, decode_timedelta=False).drop_encoding()
    except (OSError, RuntimeError, ValueError) as error:
        raise GeodaError(
            f"The checkpoint {path} cannot be read ({error}). Restore it from a copy."
        ) from error
    require_known_version({_VERSION: state.attrs.pop(_VERSION, FORMAT_VERSION)}, path)
    return state

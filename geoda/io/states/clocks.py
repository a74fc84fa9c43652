"""Which times a file holds, and files cut or joined so that their times agree."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from geoda.errors import InputError, note, warn
from geoda.io.states.joining import MemberFile, is_lag, is_time, join_variables, spells_dates, united_file
from geoda.state.time_units import as_meant


def clock(state: xr.Dataset) -> Hashable | None:
    """The variable that holds the valid times."""
    dated = [
        name
        for name, variable in state.variables.items()
        if spells_dates(name, variable)
        or (is_time(variable) and (name in state.coords or "time" in str(name).lower()))
    ]
    bounds = {variable.attrs.get("bounds") for variable in state.variables.values()}

    def rank(name: Hashable) -> tuple[bool, ...]:
        variable = state.variables[name]
        is_marked = variable.attrs.get("standard_name") == "time"
        return is_lag(name, variable), name != "valid_time", not is_marked, name not in state.dims

    return min((name for name in dated if name not in bounds), key=rank, default=None)


def times_of(state: xr.Dataset) -> tuple[Hashable, ...]:
    """The valid times, in a form that can be compared between files."""
    if (name := clock(state)) is None:
        return ()
    variable = state.variables[name]
    if name == "TFLAG":  # the I/O API marks a file that holds at all times by a step or a date of zero
        flags = variable.values.reshape(-1, *variable.shape[-2:])[:, 0].astype(np.int64).tolist()
        is_dated = state.attrs.get("TSTEP") != 0 and all(day > 0 for day, _ in flags)
        return tuple(f"{day}:{time:06}" for day, time in flags) if is_dated else ()
    values = variable.values.ravel()
    if values.dtype.kind in "iuf":  # undecodable
        return tuple((str(variable.attrs.get("units")), value) for value in values.tolist())
    if values.dtype.kind == "S":
        return tuple(text for text in np.char.strip(values.astype(str)).tolist() if text[:7] != "0000-00")
    values = as_meant(values, variable.encoding)
    return tuple(map(str, values.astype("M8[ms]") if values.dtype.kind == "M" else values))


def time_dim(state: xr.Dataset) -> Hashable | None:
    """The dimension of the valid times, or the name of a single one."""
    name = clock(state)
    return name and (*state.variables[name].dims, name)[0]


def is_series(state: xr.Dataset) -> bool:
    """Whether the valid times lie along one dimension."""
    name = clock(state)
    return name is not None and state.variables[name].ndim == (3 if name == "TFLAG" else 1)


def is_timeless(state: xr.Dataset) -> bool:
    """Whether no field has a date. Grid files often keep a time axis with nothing on it."""
    if not times_of(state):
        return True
    dim, bounds = time_dim(state), {each.attrs.get("bounds") for each in state.variables.values()}
    return dim in state.dims and not any(
        dim in each.dims and each.ndim > 1 and name not in (clock(state), *bounds)
        for name, each in state.variables.items()
    )


def join_times(files: Sequence[MemberFile]) -> MemberFile:
    """Files with the same variables, laid end to end in time."""
    if len(files) == 1:
        return files[0]
    files = sorted(files, key=lambda file: times_of(file.state))
    owners: dict[Hashable, MemberFile] = {}
    for file in files:
        for time in times_of(file.state) or ["every time"]:
            if owners.setdefault(time, file) is not file:
                raise InputError(
                    f"{owners[time].path} and {file.path} both hold {time} of the same variables of one "
                    "member, expected each time once. Leave one of them out."
                )
    first = files[0].state
    fields = {name for name, variable in first.data_vars.items() if variable.ndim >= 2}
    joined = join_variables(files, str(time_dim(first)), fields=fields, positions=())
    variables = {name: v if isinstance(v, xr.Variable) else v.as_variable() for name, v in joined.items()}
    return united_file(xr.Dataset(variables, attrs=first.attrs).set_coords(list(first.coords)), files)


def at_common_times(files: Sequence[MemberFile], *, known_members: bool) -> Sequence[MemberFile]:
    """Lagged runs, cut to the times that all of them hold. Any other files are returned as they are.

    Runs that start together are not cut, since the shorter has then most likely failed. Nor are files that
    meet at one time only, as a run's daily files do, unless they are `known_members` or state their starts.
    """
    held = [times_of(file.state) for file in files]
    if len(set(held)) == 1 or not all(is_series(file.state) for file in files):
        return files
    shared = set(held[0]).intersection(*held)
    common = [time for time in held[0] if time in shared]
    if not common or len({times[0] for times in held}) == 1:
        return files
    is_certain = known_members or len({_start(file.state) for file in files} - {None}) == len(files)
    if not is_certain and len(common) == 1:
        return files
    found = (
        f"The {len(files)} files like {files[0].path} begin at different times. They are taken as lagged "
        f"runs, and cut to the {len(common)} that all hold, from {common[0]} to {common[-1]}."
    )
    if is_certain:
        note(found)
    else:
        warn(f"{found} Confirm that with one list of files per member, as in [[run1], [run2]].")
    return [
        replace(file, state=_at(file.state, [times.index(time) for time in common]))
        for file, times in zip(files, held, strict=True)
    ]


def _start(state: xr.Dataset) -> str | None:
    starts = (each for name, each in state.variables.items() if is_lag(name, each) and is_time(each))
    return next((str(each.values.flat[0]) for each in starts if each.size), None)


def _at(state: xr.Dataset, places: Sequence[int]) -> xr.Dataset:
    dim = time_dim(state)
    cut = state.isel({dim: list(places)})
    if dim in cut.variables and is_lag(dim, cut.variables[dim]):  # lead times differ between the runs
        cut = cut.swap_dims({dim: clock(state)})
    cut.encoding = dict(state.encoding)
    return cut

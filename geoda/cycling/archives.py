"""A prior with several times: those that a window needs, and those that it writes."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from geoda.cycling import calendars, states
from geoda.cycling.states import TIME
from geoda.cycling.windows import Window, iso
from geoda.errors import InputError
from geoda.io.sources import source_files
from geoda.state.layout import describe
from geoda.state.model import TimeAxis
from geoda.state.times import DateAxis


def spans(archive: xr.Dataset, window: Window) -> bool:
    axis = _axis(archive)
    own, (start, end) = axis.seconds(), calendars.reach(axis, window)
    return bool(own.min() <= start and end <= own.max())


def around(archive: xr.Dataset, window: Window) -> xr.Dataset:
    """The times in the window, and the nearest on either side, between which observations may lie."""
    axis = _axis(archive)
    own, (start, end) = axis.seconds(), calendars.reach(axis, window)
    if not len(inside := _within(axis, window)[0]):
        raise InputError(
            f"has no time after {iso(window.start)} and up to {iso(window.end)}: it has {axis.summary()}. "
            "Change the period, lengthen the window, or make its times an ensemble with member_dim."
        )
    first, last = own[own <= start].max(initial=-np.inf), own[own >= end].min(initial=np.inf)
    needed = (first <= own) & (own <= last)
    needed[inside] = True
    return archive if needed.all() else archive.isel({str(axis.dim): np.flatnonzero(needed)})


def joined(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Along time. A time that two parts have is taken from the earlier."""
    plain = [_on_time(part, _axis(part)) for part in parts]
    sources = [source for part in parts for source in source_files(part)]
    try:
        whole = xr.concat(plain, TIME, data_vars="minimal", coords="minimal", compat="override", join="exact")
    except ValueError as error:
        raise InputError(f"{', '.join(sources)} cannot be joined along time: {error}") from None
    whole = whole.drop_duplicates(TIME)
    whole.encoding = {"sources": sources}
    return whole


def view_of(prior: xr.Dataset, window: Window) -> Callable[[xr.Dataset], xr.Dataset]:
    """What a window writes of its results: its own times in order, as real dates on the dimension `time`."""
    axis, fields = _axis(prior), describe(prior).fields
    inside, dates = _within(axis, window)
    # An archive's other fields without time, such as its orography, stay without.
    varying = {name for name, field in fields.items() if axis.dim is None or field.member_dim}

    def view(written: xr.Dataset) -> xr.Dataset:
        if axis.dim is None:
            chosen = written.assign_coords({TIME: written.variables[TIME].set_dims(TIME)})
        else:
            chosen = _on_time(written, axis).isel({TIME: inside})
            if not np.array_equal(chosen[TIME].values, dates):
                chosen = _with_dates(chosen, TIME, dates)
        return chosen.assign(
            {
                name: _with_time(each, chosen.sizes[TIME])
                for name, each in chosen.data_vars.variables.items()
                if TIME not in each.dims and (name in varying or name not in prior.variables)
            }
        )

    return view


def _within(axis: TimeAxis, window: Window) -> tuple[np.ndarray, np.ndarray]:
    indices, dates = calendars.real_times(axis)
    start, end = np.array([window.start, window.end], dates.dtype)
    inside = (start < dates) & (dates <= end)
    return indices[inside], dates[inside].astype("datetime64[ns]")


def _with_time(variable: xr.Variable, count: int) -> xr.Variable:
    expanded = variable.to_base_variable().set_dims({TIME: count, **variable.sizes})
    expanded.encoding = {key: variable.encoding[key] for key in ("grid_mapping",) if key in variable.encoding}
    return expanded


def _axis(state: xr.Dataset) -> TimeAxis:
    axis = states.time_axis(state)
    assert axis is not None
    return axis


def _on_time(state: xr.Dataset, axis: TimeAxis) -> xr.Dataset:
    """With the valid times as the dimension `time`, in place of lead times or a dimension of any name."""
    assert isinstance(axis, DateAxis)
    if axis.dim == TIME and TIME in state.coords and np.array_equal(state[TIME].values, axis.dates):
        return state
    return _with_dates(state, axis.dim, axis.dates)


def _with_dates(state: xr.Dataset, dim: str | None, dates: np.ndarray) -> xr.Dataset:
    state = state.drop_vars([*states.telling_time(state), dim], errors="ignore").copy()
    states.drop_time_annotations(state)
    if dim in state.dims and dim != TIME:
        state = state.rename_dims({dim: TIME})
    return state.assign_coords({TIME: (TIME, dates, states.TIME_ATTRIBUTES)})

"""Observations that reach beyond an instant, by a period or by a sensitivity with times of its own."""

import math

import numpy as np
import xarray as xr

from geoda.cycling.windows import Window
from geoda.observations.linear import sensitivities_of
from geoda.observations.table import ObservationSet, read_set
from geoda.observations.times import as_times


def counted_at(observations: ObservationSet, *, cycled: bool) -> np.ndarray | None:
    """The one instant that decides which window takes each observation.

    Of a period it is the end when cycling, since no later state is known then, and otherwise the middle.
    """
    time, periods = observations.time, observations.periods
    if periods is None:
        return time
    own = periods.end if cycled else periods.start + (periods.end - periods.start) / 2
    return own if time is None else np.where(np.isnat(own), time, own)


def reaches_back(observations: xr.Dataset) -> bool:
    """Whether the set may need states from before its observations' times."""
    return read_set(observations).periods is not None or any(
        _time_dims(each) for each in sensitivities_of(observations).values()
    )


def advice(observations: xr.Dataset, rows: np.ndarray, window: Window, lag: int | None) -> str:
    """How to cover the `rows`, which lie outside the prior's times. Offline, `lag` is None."""
    starts = [] if (periods := read_set(observations).periods) is None else [periods.start[rows]]
    for array in sensitivities_of(observations.isel(obs=rows)).values():
        for dim in _time_dims(array):
            counts = (array != 0).any([each for each in array.dims if each != dim]).values
            starts.append(as_times(array[dim].values)[counts])
    earliest = min((time for each in starts for time in each if not np.isnat(time)), default=window.end)
    needed = math.ceil((window.end - earliest) / (window.end - window.start))
    if lag is None:
        remedy = "Choose a period.window that holds them, and a prior that has their times."
    elif needed > window.number:
        remedy = "They begin before period.start. To use them, start earlier."
    elif needed > max(lag, 1):
        remedy = f"To keep the states that they reach back to, set analysis.lag = {needed}."
    else:
        remedy = "A sensitivity's times must be among the states'. Set model.steps so that they are."
    return (
        f"Some observations {observations.attrs['name']!r} need states at times that their window lacks, and "
        f"have the status outside_times. {remedy}"
    )


def _time_dims(sensitivity: xr.DataArray) -> list[str]:
    return [
        str(dim)
        for dim, labels in sensitivity.indexes.items()
        if labels.dtype.kind == "M" or isinstance(labels, xr.CFTimeIndex)
    ]

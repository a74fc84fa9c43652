"""A model's calendar in a run of real dates.

As in any analysis, a day that the calendar lacks counts as the last day of its month.
"""

from calendar import monthrange

import cftime
import numpy as np
import pandas as pd

from geoda.cycling.windows import Window
from geoda.errors import InputError
from geoda.state.model import TimeAxis
from geoda.state.times import DateAxis

_DAY_SECONDS = 86400


def of(axis: TimeAxis | None) -> str | None:
    """The name of its calendar. None for real dates, and for none that can be read."""
    try:
        return getattr(axis.dates[0], "calendar", None) if isinstance(axis, DateAxis) else None
    except InputError:
        return None


def existing(date: np.datetime64, calendar: str) -> np.datetime64:
    stamp = pd.Timestamp(date)
    last = cftime.datetime(stamp.year, stamp.month, 1, calendar=calendar).daysinmonth
    return date - np.timedelta64(max(stamp.day - last, 0), "D")


def reach(axis: TimeAxis, window: Window) -> tuple[float, float]:
    """The least and the greatest of `axis.seconds` at which an instant of the window is placed."""
    start, end = np.array([window.start, window.end], "datetime64[us]")
    midnights = np.arange(start.astype("datetime64[D]"), end.astype("datetime64[D]")) + np.timedelta64(1, "D")
    placed = axis.place(np.concatenate([[start, end], midnights, midnights - np.timedelta64(1, "ms")]))
    return placed.min(), placed.max()


def real_times(axis: TimeAxis) -> tuple[np.ndarray, np.ndarray]:
    """The real dates that the times stand for, in order, after the index of the time that each takes.

    In a record of every day, a month's last day also fills those that the calendar lacks, and 30 February
    stands for none. In a sparser one it is the last real day.
    """
    assert isinstance(axis, DateAxis)
    if axis.dates.dtype.kind == "M":
        return (order := np.argsort(axis.dates)), axis.dates[order]
    daily = axis.size > 1 and np.diff(np.sort(axis.seconds())).min() <= _DAY_SECONDS
    indices, dates = [], []
    for index, date in enumerate(axis.dates):
        length = monthrange(date.year, date.month)[1]
        first = date.day if daily else min(date.day, length)
        fills = date.day == date.daysinmonth and (daily or axis.size == 1)
        for day in range(first, 1 + (length if fills else min(first, length))):
            clock = f"{date.hour:02}:{date.minute:02}:{date.second:02}.{date.microsecond:06}"
            indices.append(index)
            dates.append(f"{date.year:04}-{date.month:02}-{day:02}T{clock}")
    distinct, places = np.unique(np.array(dates, "datetime64[us]"), return_index=True)
    return np.array(indices, int)[places], distinct

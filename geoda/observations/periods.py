"""Observations that stand for a period, such as daily means and rain sums.

A set gives each period as the columns `period_start` and `period_end`, or as the CF bounds of its `time`. The
`cell_methods` of its `value` name the statistic.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.observations.columns import Columns
from geoda.observations.metadata import labelled
from geoda.observations.times import as_times
from geoda.state.distances import number_and_unit, seconds_per
from geoda.state.intervals import STATISTICS, statistic_in

_MONTHS = {"month": 1, "months": 1, "year": 12, "years": 12, "yr": 12}
_FROM_FILE = "as its file states"


@dataclass(frozen=True)
class Periods:
    """The period of each observation of a set. NaT stands for an instant, at the observation's time."""

    start: np.ndarray
    end: np.ndarray
    statistic: str
    month_weights: np.ndarray | None
    """(observation, 12): how much each calendar month within the period counts."""
    from_file: bool
    """Whether a reader found the periods, so that the user may not know of them."""


def read_periods(table: Columns) -> Periods | None:
    """The periods of a set, or None if its observations are instants."""
    columns = table.columns
    statistic = statistic_in(columns["value"].attrs.get("cell_methods"), ("time",))
    bounds = (columns["time"].encoding | columns["time"].attrs).get("bounds") if "time" in columns else None
    if "period_start" in columns and "period_end" in columns:
        start, end = (as_times(table.values(name)) for name in ("period_start", "period_end"))
        if statistic is None:
            table.fail(
                "it has periods, but no statistic; set the cell_methods of value, such as 'time: mean'"
            )
    elif statistic and bounds in columns and columns[bounds].ndim == columns["time"].ndim + 1:
        ends = as_times(columns[bounds].transpose(*columns["time"].dims, ...).values)
        start, end = np.sort(np.broadcast_to(ends, (table.size, 2)), axis=1).T
    else:
        return None
    if (end < start).any():
        table.fail(
            f"a period must start before it ends, found {start[end < start][0]} to {end[end < start][0]}"
        )
    if not (end > start).any() and table.size:
        return None
    weights = table.profiles("month_weights") if "month_weights" in columns else None
    if weights is not None and not (
        weights.shape[1] == 12
        and (weights >= 0).all()
        and np.isfinite(weights).all()
        and weights.any(axis=1).all()
    ):
        table.fail("month_weights must be twelve numbers from January on, none negative and not all zero")
    from_file = "period_start" in columns and columns["period_start"].attrs.get("comment") == _FROM_FILE
    start, end = (np.where(end > start, each, np.datetime64("NaT")) for each in (start, end))
    return Periods(start, end, statistic, weights, from_file)


def with_period(
    observations: xr.Dataset, period: Any, statistic: str | None, month_weights: Any = None
) -> xr.Dataset:
    """The set with the keywords `period=`, `statistic=` and `month_weights=` applied; None changes nothing.

    `period="none"` makes instants of observations whose file gave them periods.
    """
    if period is None and statistic is None and month_weights is None:
        return observations
    if isinstance(period, str) and period.lower() == "none":
        if statistic is not None:
            raise InputError("period='none' makes instants, which have no statistic=. Leave out one of them.")
        bare = observations.drop_vars(["period_start", "period_end", "month_weights"], errors="ignore").copy()
        bare.variables["value"].attrs.pop("cell_methods", None)
        return bare
    table = Columns(observations)
    earlier = read_periods(table)
    if period is not None:
        if (time := table.times()) is None:
            raise InputError(
                "period= counts from each observation's time, but they have none. Give them a time."
            )
        before, after = _two_offsets(period)
        start, end = _shifted(time, before), _shifted(time, after)
        if (end <= start).any():
            raise InputError(f"period= must start before it ends, as in ('-24 h', '0 h'); found {period!r}.")
    elif earlier is None:
        raise InputError(
            "statistic= and month_weights= describe a period. Give that too, as in period=('0 h', '24 h')."
        )
    else:
        start, end = earlier.start, earlier.end
    statistic = (
        statistic or statistic_in(table.columns["value"].attrs.get("cell_methods"), ("time",)) or "mean"
    )
    if not isinstance(statistic, str) or statistic not in STATISTICS:
        raise InputError(
            f"statistic= must be one of {', '.join(map(repr, STATISTICS))}; found {statistic!r}."
        )
    observations = assign_periods(observations, start, end, statistic, from_file=False)
    if month_weights is not None:
        observations = with_month_weights(observations, month_weights)
    read_periods(Columns(observations))
    return observations


def with_month_weights(observations: xr.Dataset, given: Any) -> xr.Dataset:
    """The set with the column `month_weights`."""
    shape, expected = (observations.sizes.get("obs", 1), 12), "twelve numbers from January on"
    try:
        weights = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"month_weights= takes {expected}; found {given!r:.60}.") from None
    if weights.shape not in ((12,), shape):
        raise InputError(
            f"month_weights= takes {expected}, or twelve for each observation; "
            f"found the shape {weights.shape}."
        )
    attrs = {"long_name": "weight of each calendar month within the period", "units": "1"}
    return observations.assign(month_weights=(("obs", "calendar_month"), np.full(shape, weights), attrs))


def assign_periods(
    observations: xr.Dataset, start: np.ndarray, end: np.ndarray, statistic: str, *, from_file: bool = True
) -> xr.Dataset:
    """The set with these periods, each (obs,). Readers call this with what a file states."""
    ends = {
        name: labelled(name, as_times(each), None)
        for name, each in (("period_start", start), ("period_end", end))
    }
    if from_file:
        ends["period_start"].attrs["comment"] = _FROM_FILE
    value = observations.variables["value"].copy(deep=False)
    value.attrs["cell_methods"] = f"time: {statistic}"
    return observations.assign({"value": value, **ends})


def longest_reach(period: Any) -> np.timedelta64:
    """At most how far the ends of `period=` lie from an observation's time."""
    if period is None or isinstance(period, str):
        return np.timedelta64(0, "us")
    day = np.timedelta64(1, "D")
    return max(
        abs(each.astype(int) * 31 * day if each.dtype == "m8[M]" else each) for each in _two_offsets(period)
    )


def _two_offsets(period: Any) -> list[np.timedelta64]:
    """In months if they are given in months or years, since those differ in length."""
    offsets: list[np.timedelta64] = []
    for given in period if isinstance(period, tuple | list) and len(period) == 2 else [None]:
        number, unit = number_and_unit(given) or (np.nan, "")
        if unit.lower() in _MONTHS and (number * _MONTHS[unit.lower()]).is_integer():
            offsets.append(np.timedelta64(int(number * _MONTHS[unit.lower()]), "M"))
        elif number == 0 or (unit and seconds_per(unit) and not re.match("month|y", unit.lower())):
            offsets.append(np.timedelta64(round(number and number * (seconds_per(unit) or 0) * 1e6), "us"))
        else:
            raise InputError(
                "period= takes how long after its time each observation starts and ends, such as ('0 h', "
                f"'24 h'), ('-6 h', '0 h') or ('0 months', '12 months'); found {period!r}."
            )
    return offsets


def _shifted(times: np.ndarray, offset: np.timedelta64) -> np.ndarray:
    if np.datetime_data(offset.dtype)[0] != "M":
        return np.asarray(times + offset)
    month, day = times.astype("datetime64[M]"), times.astype("datetime64[D]")
    first, last = (month + offset).astype(day.dtype), (month + offset + 1).astype(day.dtype) - 1
    return np.asarray(np.minimum(first + (day - month.astype(day.dtype)), last) + (times - day))

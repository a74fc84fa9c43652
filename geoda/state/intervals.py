"""What stretch of time each of a variable's values stands for, and how to weigh them for any other.

A state of instants is linear between them. A state of means, sums or extremes is constant over each interval.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from geoda.errors import InputError, warn
from geoda.state.layout import Layout
from geoda.state.model import Field
from geoda.state.times import DateAxis

STATISTICS = ("mean", "sum", "minimum", "maximum")
# Times that went through float days or hours are this far from the round time that was meant.
SAME_TIME_SECONDS = 1e-3
# The coordinate that gives, in hours, how long before its time each value of a GRIB variable began.
STEP_RANGE = "{}_step_range"
GRIB_STATISTICS = {"avg": "mean", "accum": "sum", "min": "minimum", "max": "maximum"}
_UNCOVERED = 1e-3  # The share of a period that may be missing, as where days end at 23:59:59.
_CELL_METHOD = re.compile(r"((?:\w+: *)+)(\w+)( +(?:within|over) +(?:years|days))?")


def statistic_in(cell_methods: object, time_names: Collection[str | None]) -> str | None:
    """The statistic over time that CF cell methods state, if it is one of STATISTICS.

    Of several, such as a monthly mean of daily maxima, it is the last.
    """
    text = re.sub(r"\([^)]*\)", "", str(cell_methods or ""))
    methods = [
        each[2] for each in _CELL_METHOD.finditer(text) if set(re.findall(r"\w+", each[1])) & set(time_names)
    ]
    method = (
        {"average": "mean", "max": "maximum", "min": "minimum"}.get(methods[-1], methods[-1])
        if methods
        else None
    )
    return method if method in STATISTICS else None


class TimeStencil(NamedTuple):
    """The stored times that give a variable at each of n instants."""

    times: np.ndarray  # (n, 1 or 2) indices; one without weight repeats one with weight
    weights: np.ndarray
    inside: np.ndarray  # (n,)


class Steps(NamedTuple):
    """Instants that together stand for some periods, those of each period in a run."""

    period: np.ndarray  # which period each belongs to, in rising order
    seconds: np.ndarray
    duration: np.ndarray  # the seconds that each stands for
    covered: np.ndarray  # for each period, whether the state's times span it


@dataclass(frozen=True)
class Timeline:
    """A variable's times in rising order, as seconds on the scale of its `TimeAxis`."""

    order: np.ndarray
    """The stored index of each."""
    stamps: np.ndarray
    start: np.ndarray
    end: np.ndarray
    """Those of each value's interval. For instants both are the stamps."""
    statistic: str | None = None
    """What the values are over their intervals; None for instants."""
    accumulated: np.ndarray | None = None
    """Which sums also hold the one before, as forecasts that count rain from their start do."""

    def at(self, seconds: np.ndarray) -> TimeStencil:
        """The stencil at instants. NaN lies outside."""
        if self.statistic:
            return self._in_intervals(seconds)
        stamps = self.stamps
        inside = (seconds >= stamps[0] - SAME_TIME_SECONDS) & (seconds <= stamps[-1] + SAME_TIME_SECONDS)
        earlier = np.clip(np.searchsorted(stamps, seconds, side="right") - 1, 0, len(stamps) - 2)
        later_weight = np.clip((seconds - stamps[earlier]) / (stamps[earlier + 1] - stamps[earlier]), 0, 1)
        pair = np.column_stack([earlier + (later_weight == 1), earlier + (later_weight > 0)])
        return TimeStencil(self.order[pair], np.column_stack([1 - later_weight, later_weight]), inside)

    def length_at(self, seconds: np.ndarray) -> np.ndarray:
        """The length of the interval that holds each instant."""
        return np.asarray((self.end - self.start)[self._interval(seconds)])

    def steps(self, start: np.ndarray, end: np.ndarray) -> Steps:
        """The instants that integrate the variable exactly over each period: at least one for each."""
        last = len(self.stamps) - 1
        if self.statistic:
            first = np.clip(np.searchsorted(self.end, start + SAME_TIME_SECONDS, side="right"), 0, last)
            final = np.clip(np.searchsorted(self.start, end - SAME_TIME_SECONDS) - 1, first, last)
        else:
            first = np.clip(np.searchsorted(self.stamps, start, side="right") - 1, 0, last)
            final = np.clip(np.searchsorted(self.stamps, end), first, last)
        period, index = runs(final - first + 1)
        index, low, high = index + first[period], start[period], end[period]
        if self.statistic:
            since, until = np.clip(self.start[index], low, high), np.clip(self.end[index], low, high)
            seconds, duration = (since + until) / 2, until - since
        else:  # the trapezoidal rule
            since, seconds, until = (
                np.clip(self.stamps[np.clip(index + n, 0, last)], low, high) for n in (-1, 0, 1)
            )
            duration = (until - since) / 2
        spanned = np.bincount(period, np.nan_to_num(duration), len(start))
        return Steps(period, seconds, duration, spanned >= (end - start) * (1 - _UNCOVERED))

    def _interval(self, seconds: np.ndarray) -> np.ndarray:
        """An instant between two intervals belongs to the one stamped with it, or else to the later."""
        index = np.maximum(np.searchsorted(self.start, seconds + SAME_TIME_SECONDS, side="right") - 1, 0)
        earlier = np.maximum(index - 1, 0)
        is_stamp = np.abs(self.stamps[earlier] - seconds) <= SAME_TIME_SECONDS
        return np.where(is_stamp & (self.end[earlier] >= seconds - SAME_TIME_SECONDS), earlier, index)

    def _in_intervals(self, seconds: np.ndarray) -> TimeStencil:
        index = self._interval(seconds)
        inside = (seconds >= self.start[index] - SAME_TIME_SECONDS) & (
            seconds <= self.end[index] + SAME_TIME_SECONDS
        )
        if self.accumulated is None:
            return TimeStencil(self.order[index, None], np.ones((len(index), 1)), inside)
        earlier = self.accumulated[index]
        weights = np.column_stack([np.ones(len(index)), -1.0 * earlier])
        return TimeStencil(self.order[np.column_stack([index, index - earlier])], weights, inside)


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end: each item's run, and its place within it."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]


def timeline_of(field: Field, layout: Layout) -> Timeline:
    """The timeline of a field that has a time axis."""
    assert field.time is not None
    stamps = field.time.seconds()
    order = np.argsort(stamps).astype(np.int32)
    stamps = stamps[order]
    if (found := stated_intervals(field, layout)) is None:
        return Timeline(order, stamps, stamps, stamps)
    statistic, (start, end) = found[0], np.sort(found[1][order], axis=1).T
    accumulated = np.append(False, (start[1:] == start[:-1]) & (statistic == "sum"))
    start = np.where(accumulated, np.roll(end, 1), start)
    if not (kept := end > start).any():
        return Timeline(order, stamps, stamps, stamps)
    # A forecast's first sum is over no time at all: it is zero, and there is nothing to take from the next.
    accumulated &= np.roll(kept, 1)
    order, stamps, start, end, accumulated = (each[kept] for each in (order, stamps, start, end, accumulated))
    if (start[1:] < end[:-1] - SAME_TIME_SECONDS).any():
        warn(
            f"The values of {field.name!r} are each a {statistic} over intervals that overlap, and are "
            "taken for instants at their times. Select times whose intervals follow each other."
        )
        return Timeline(order, stamps, stamps, stamps)
    return Timeline(order, stamps, start, end, statistic, accumulated if accumulated.any() else None)


def stated_statistic(field: Field, layout: Layout) -> str | None:
    """What the field's attributes say that its values are over time, whether or not they give intervals."""
    axis, text = field.time, partial(layout.catalogue.text, field.name)
    names = ("time", "t", axis.dim, axis.name) if isinstance(axis, DateAxis) else ("time", "t")
    return statistic_in(text("cell_methods"), names) or GRIB_STATISTICS.get(text("GRIB_stepType"))


def stated_intervals(field: Field, layout: Layout) -> tuple[str, np.ndarray] | None:
    """The statistic, and the ends (time, 2) of its intervals in stored order."""
    catalogue, axis = layout.catalogue, field.time
    assert isinstance(axis, DateAxis)
    if catalogue.text(field.name, "averaging_method") == "time-averaged" and axis.size > 1:
        stamps = axis.seconds()  # GEOS-Chem stamps an average with its start.
        ordered = np.sort(stamps)
        ends = np.append(ordered[1:], _next_stamp(axis, ordered))
        return "mean", np.column_stack([stamps, ends[np.searchsorted(ordered, stamps)]])
    statistic = stated_statistic(field, layout)
    if statistic and (ranges := catalogue.variables.get(STEP_RANGE.format(field.name))) is not None:
        hours = ranges.isel({dim: 0 for dim in ranges.dims if dim != axis.dim})
        if (ranges == hours).all():
            return statistic, np.column_stack([axis.seconds() - 3600 * hours.values, axis.seconds()])
        if ranges.notnull().all():
            warn(
                f"The members of {field.name!r} are each a {statistic} over a different step range, and are "
                "taken for instants. Bring them to the same ranges."
            )
    try:
        return (statistic, bounds) if statistic and (bounds := axis.bounds()) is not None else None
    except InputError as fault:
        warn(f"{field.name!r} is a {statistic} over time, but is taken for instants: {fault}")
        return None


def _next_stamp(axis: DateAxis, ordered: np.ndarray) -> float:
    """Where the last interval ends: a step on, or a calendar month on if the steps are months."""
    step, last = ordered[-1] - ordered[-2], axis.dates.max()
    if 28 <= step / 86400 <= 31 and (text := str(last))[8:10] == "01":
        return float(axis.place(np.array([np.datetime64(text[:7]) + 1], "datetime64[s]"))[0])
    return float(ordered[-1] + step)

"""Observations of a period as weighted sums of instants, and the stencil in time of any observation.

H is applied at each instant, and only then summed. So the daily mean of a wind speed is that of the speeds,
whatever the operator.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geoda import directions
from geoda.errors import InputError, warn
from geoda.observations.table import ObservationSet
from geoda.state.intervals import Timeline, TimeStencil, runs, stated_statistic, timeline_of
from geoda.state.layout import Layout
from geoda.state.model import Field

_EXTREMES = ("minimum", "maximum")
_HOUR, _NEARLY_A_DAY = np.timedelta64(1, "h"), 23 * 3600


@dataclass(frozen=True)
class Instants:
    """The instants at which a set meets a variable: one or more for each observation, in a run."""

    observation: np.ndarray
    """Which observation each belongs to, in rising order."""
    seconds: np.ndarray
    """On the scale of the variable's time axis; NaN where any time will do."""
    weight: np.ndarray
    statistic: str
    """Weighted instants are added up, except for a "minimum" or a "maximum"."""
    covered: np.ndarray
    """For each observation, whether the variable's times span it."""


class Reduction(NamedTuple):
    """How the instants that one region sampled become its observations."""

    order: np.ndarray  # brings the sampled rows into the order of the instants
    starts: np.ndarray  # of each observation's run
    weight: np.ndarray
    statistic: str
    turn: float | None

    def of_values(self, values: np.ndarray) -> np.ndarray:
        """(observation, member) from (instant, member)."""
        values = values[self.order]
        if self.statistic in _EXTREMES:
            return np.asarray(
                getattr(np, self.statistic).reduceat(values * self.weight[:, None], self.starts)
            )
        if not self.turn:
            return np.add.reduceat(values * self.weight[:, None], self.starts)
        mean = np.add.reduceat(np.exp(2j * np.pi * values / self.turn) * self.weight[:, None], self.starts)
        return directions.nearest(np.angle(mean) * self.turn / (2 * np.pi), self.turn / 2, self.turn)


def time_stencil(
    observations: ObservationSet, field: Field, layout: Layout, seconds: np.ndarray | None = None
) -> TimeStencil:
    """The field's stencil at the observations' times, or at these instants. A single time serves any."""
    axis, size = field.time, observations.size if seconds is None else len(seconds)
    if axis is None or axis.size == 1:
        return TimeStencil(np.zeros((size, 1), np.int32), np.ones((size, 1)), np.ones(size, bool))
    return timeline_of(field, layout).at(_seconds(observations, field) if seconds is None else seconds)


def _seconds(observations: ObservationSet, field: Field) -> np.ndarray:
    axis = field.time
    assert axis is not None
    if observations.time is None:
        raise InputError(
            f"{field.name!r} has {axis.size} times along {axis.dim!r}, but the observations "
            f"{observations.name!r} have no time. Give them one, select one time of the state, or make the "
            f"times an ensemble with member_dim={axis.dim!r}."
        )
    return axis.place(observations.time)


def holds_sums(field: Field, layout: Layout) -> bool:
    """Whether each of the field's values is an amount that gathered over a known interval."""
    is_stated = stated_statistic(field, layout) == "sum"
    return bool(field.time and is_stated and timeline_of(field, layout).statistic == "sum")


def instants_of(
    observations: ObservationSet, field: Field, layout: Layout, *, as_rate: bool
) -> Instants | None:
    """The instants for a set's periods; None if each observation is one instant, with a weight of one.

    `as_rate` says that H gives a rate per second. From a field of sums that is the sum over the length of its
    interval, and for observed sums it is integrated.
    """
    periods, axis, size = observations.periods, field.time, observations.size
    if periods is None and not as_rate:
        return None
    statistic = periods.statistic if periods else "mean"
    timeline = timeline_of(field, layout) if axis else None
    if timeline is None or periods is None:
        if periods and periods.month_weights is not None and np.ptp(periods.month_weights, axis=1).any():
            warn(
                f"{field.name!r} has no times, so the month_weights of {observations.name!r} have no effect. "
                "Give a state of twelve monthly means, or leave them out if it holds that season's mean."
            )
        seconds = _seconds(observations, field) if axis and axis.size > 1 else np.full(size, np.nan)
        found = Instants(np.arange(size), seconds, np.ones(size), statistic, np.ones(size, bool))
    else:
        found = _over_periods(observations, field, timeline)
        if axis and axis.size > 1 and (doubt := _doubt(observations, field, layout, timeline, found)):
            warn(f"The observations {observations.name!r} are each a {statistic} over a period, but {doubt}.")
    weight = found.weight
    if as_rate and timeline and timeline.statistic == "sum":
        weight = weight / timeline.length_at(found.seconds)
    if as_rate and periods and statistic == "sum":
        owner, _, _, share, duration = _pieces(observations)
        weight = weight * np.bincount(owner, share * duration, size)[found.observation]
    return replace(found, weight=weight)


def _doubt(
    observations: ObservationSet, field: Field, layout: Layout, timeline: Timeline, found: Instants
) -> str | None:
    """Why a field of several times may not give what was observed."""
    periods, name, own = observations.periods, repr(field.name), timeline.statistic
    assert periods is not None
    lengths = ((periods.end - periods.start) / np.timedelta64(1, "s"))[found.covered]
    if periods.from_file and observations.size and not found.covered.any():
        return (
            f"the times of {name} span none of those. Give a state that does, or open them with "
            "period='none' to take them for instants"
        )
    if not (lengths := lengths[lengths > 0]).size:
        return None
    step = np.median(timeline.end - timeline.start if own else np.diff(timeline.stamps))
    if own is None:
        # Daily and monthly output seldom holds instants, unless it says so.
        said = [layout.catalogue.text(field.name, key) for key in ("cell_methods", "GRIB_stepType")]
        if "time: point" in said[0] or said[1] == "instant":
            return None
        is_coarse = min(step, lengths.min()) > _NEARLY_A_DAY and lengths.min() < 1.2 * step
        return (
            f"{name} has only about one time in each, and is interpolated between instants. If its values "
            "stand for intervals, give its time CF bounds and the variable cell_methods; if they are those "
            "of the same periods, open the observations with period='none'"
            if is_coarse
            else None
        )
    if own in _EXTREMES and periods.statistic == own:
        spanned = np.bincount(found.observation, timeline.length_at(found.seconds), observations.size)
        beyond = found.covered & (spanned > 1.01 * ((periods.end - periods.start) / np.timedelta64(1, "s")))
        return (
            f"the intervals of {name} reach beyond {beyond.sum():,} of those, so its {own} may have come "
            "outside them. Give periods that start and end with its intervals"
            if beyond.any()
            else None
        )
    if periods.statistic in _EXTREMES and (own in _EXTREMES or step > lengths.min() / 4):
        return f"{name} holds the {own} of each {step / 3600:g} h, which does not tell that"
    return None


def _pieces(observations: ObservationSet) -> tuple[np.ndarray, ...]:
    """The periods, cut into months if those have weights: observation, start, end, weight and seconds."""
    periods, time = observations.periods, observations.time
    assert periods is not None
    owner, share = np.arange(observations.size), np.ones(observations.size)
    start, end = (
        each if time is None else np.where(np.isnat(each), time, each)
        for each in (periods.start, periods.end)
    )
    if periods.month_weights is not None:
        first, last = start.astype("datetime64[M]"), (end - np.timedelta64(1, "us")).astype("datetime64[M]")
        owner, index = runs(np.where(last > first, (last - first).astype(int), 0) + 1)
        month = first[owner] + index
        share = periods.month_weights[owner, month.astype(int) % 12]
        start, end = np.maximum(start[owner], month), np.minimum(end[owner], month + 1)
        # Months that do not count need no state. An observation with no others keeps them, and gets NaN.
        kept = (share > 0) | (np.bincount(owner, share)[owner] == 0)
        owner, start, end, share = owner[kept], start[kept], end[kept], share[kept]
    return owner, start, end, share, (end - start) / np.timedelta64(1, "s")


def _over_periods(observations: ObservationSet, field: Field, timeline: Timeline) -> Instants:
    """Instants whose weights add up to one for each observation, or are all one for an extreme."""
    periods, axis, size = observations.periods, field.time, observations.size
    assert periods is not None
    assert axis is not None
    owner, start, end, share, seconds = _pieces(observations)
    since, until = axis.place(start), axis.place(end)
    # A model calendar puts a day that it lacks on the one before, which may leave a period no length.
    steps = timeline.steps(since, np.where(until > since, until, since + seconds))
    observation, covered = owner[steps.period], np.bincount(owner, ~steps.covered, size) == 0
    is_instant = (start == end)[steps.period]
    weight = share[steps.period] * np.where(is_instant, 1.0, steps.duration)
    with np.errstate(invalid="ignore"):
        weight = weight / np.bincount(observation, weight, size)[observation]
    if periods.statistic in _EXTREMES:
        weight = np.where(share[steps.period] > 0, 1.0, np.nan)
    if periods.statistic == "sum":
        covered &= ~np.isnat(periods.start)  # An amount without its period could be any.
    if axis.size > 1 or covered.all() or (timeline.statistic and covered.any()):
        return Instants(observation, steps.seconds, weight, periods.statistic, covered)

    lack = f"{field.name!r} has one time, which does not span the periods of the set {observations.name!r}"
    if not periods.from_file:
        if not covered.any():
            warn(
                f"{lack}. Give a state that does, or open them with period='none' to take them for instants."
            )
        return Instants(observation, steps.seconds, weight, periods.statistic, covered)
    if periods.statistic != "mean" or (periods.end - periods.start > _HOUR).any():
        warn(
            f"{lack}, each a {periods.statistic} over time. They meet that one time all the same. Give a "
            "state that spans them, or open them with period='none' to take them for instants."
        )
    return Instants(
        np.arange(size), np.full(size, np.nan), np.ones(size), periods.statistic, np.ones(size, bool)
    )

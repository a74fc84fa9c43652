"""The warnings of an analysis: everything that could make its answer other than the user expects."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from geoda.errors import InputError, listing, warn
from geoda.kernels.ensemble_checks import Survey
from geoda.kernels.sphere import great_circle_km
from geoda.observations.status import REASONS, Status
from geoda.operators.placement import PlacedSet
from geoda.stages.problem import Problem
from geoda.state.layout import A_COORDINATE
from geoda.state.moments import Members
from geoda.state.parameters import is_parameter
from geoda.units import as_fraction

_DAY = 86400.0
_MOST_NAMED = 10


def warn_of(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message)


def from_coordinates(problem: Problem) -> Iterator[str]:
    """The warnings that need no value of a lazy prior."""
    method, settings = problem.method, problem.settings
    for placed in problem.sets:
        name = placed.observations.name
        candidates = np.flatnonzero((problem.statuses[name] == Status.ASSIMILATED) & placed.observations.use)
        if settings.window is None and problem.clock is None:
            yield from _far_in_time(placed, candidates)
        yield from _error_in_other_units(placed, candidates)
        if is_parameter(placed.field):
            continue
        own = method.localization[problem.source(name)].horizontal_km
        if (km := method.reach_km if method.localizes_covariance else own) < np.inf:
            yield from _between_columns(placed, candidates, km)
    for name in (each.observations.name for each in problem.linear_sets if not method.localizes_covariance):
        cutoffs = method.localization[problem.source(name)]
        if min(cutoffs.vertical, cutoffs.time) < np.inf:
            yield (
                f"A local filter tapers the linear observations {name!r} horizontally only, and not in "
                "height or time."
            )
    lent = [problem.layout.field(name) for name in problem.background.anomalies]
    if len({is_parameter(each) for each in lent}) == 2:
        read = {name for each in problem.observations for name in each.sensitivities}
        for name in (each.name for each in lent if is_parameter(each)):
            if name not in read or settings.localization is None:
                yield (
                    f"The parameter {name!r} is taken to be independent of the fields, whatever ensemble= "
                    "says. To use their covariance, give the ensemble to assimilate."
                )
    if settings.maps and method.localizes_covariance and not settings.single_state:
        yield "A solve in observation space has no local information, so it maps only the spread reduction."
    if problem.heights and problem.heights.is_flat(problem.fields):
        yield (
            "vertical= has no effect: the variables lie at one height, and the prior does not give the "
            "altitude of its ground. Add that as a variable with the standard name surface_altitude, or "
            "leave vertical= out."
        )
    yield from (message for message, differs in off_the_grid(problem, lazy=False).items() if differs)


def off_the_grid(problem: Problem, *, lazy: bool) -> dict[str, Any]:
    """Warnings on variables that have members but no place, each with whether its members differ.

    They are those of the lazy variables, for which that is lazy too, or else those of the others.
    """
    found, dim = {}, problem.member_dim
    for name, reason in problem.layout.unplaced.items() if problem.settings.variables is None else ():
        variable = problem.prior.variables[name]
        if variable.dtype.kind != "f" or dim not in variable.dims or reason == A_COORDINATE:
            continue
        if (variable.chunks is not None) == lazy:
            members = variable.transpose(dim, ...).data
            a, b = members[1:], members[:-1]
            message = (
                f"{name!r} is not updated, since it is not on a grid: {reason}. To estimate it as a "
                "parameter, name it in variables=; to leave it, name only the others there."
            )
            found[message] = ((a != b) & ~(np.isnan(a) & np.isnan(b))).any()
    return found


@dataclass
class Tally:
    """What the values of some tiles or regions give cause to warn of. Tallies add up."""

    counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    """Numbers of points, by variable and "partly_missing" or "clipped"."""
    surveys: dict[str, Survey] = field(default_factory=dict)
    """By the name of a variable, or of a set's H(x)."""
    screened: dict[str, np.ndarray] = field(default_factory=dict)
    """By set, how the number of observations of each status changed in screening."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.counts + other.counts,
            _sums(self.surveys, other.surveys),
            _sums(self.screened, other.screened),
        )

    def add_survey(self, name: str, survey: Survey) -> None:
        self.surveys[name] = self.surveys[name] + survey if name in self.surveys else survey

    def count_statuses(self, name: str, before: np.ndarray, after: np.ndarray) -> None:
        self.screened[name] = _by_status(after) - _by_status(before)


def _sums(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    return first | second | {name: each + second[name] for name, each in first.items() if name in second}


def _by_status(status: np.ndarray) -> np.ndarray:
    return np.bincount(status, minlength=len(Status))


@dataclass(frozen=True)
class Notices:
    """What a task needs to put a tally into words."""

    member_labels: tuple[str, ...]
    is_fixed: bool
    """Whether those are the members of a fixed ensemble."""
    is_inflated: bool
    unscreened: dict[str, np.ndarray]
    """By set, the number of observations of each status before screening."""
    off_the_grid: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem) -> "Notices":
        settings, counts = (
            problem.settings,
            {name: _by_status(each) for name, each in problem.statuses.items()},
        )
        unplaced = tuple(off_the_grid(problem, lazy=True))
        return cls(
            problem.member_labels, settings.single_state, settings.uniform_inflation != 1, counts, unplaced
        )

    def of_analysis(self, members: Members, tally: Tally, differing: Sequence[bool]) -> tuple[str, ...]:
        """All the warnings that depend on values."""
        return *self.of_members(members), *self.of_tally(members, tally, differing)

    def of_tally(self, members: Members, tally: Tally, differing: Sequence[bool]) -> tuple[str, ...]:
        """The warnings on a tally of every region. `differing` has an entry for each of `off_the_grid`."""
        counts = {name: each + tally.screened.get(name, 0) for name, each in self.unscreened.items()}
        return (
            *compress(self.off_the_grid, differing),
            *self._on_far_members(members, tally.surveys),
            *self._on_statuses(counts),
            *_on_points(tally.counts),
        )

    def of_tile(self, name: str, members: Members, tally: Tally) -> Iterator[str]:
        """The warnings on one variable in one tile, worded alike for all tiles."""
        yield from self._on_far_members(members, {name: tally.surveys[name]} if name in tally.surveys else {})
        yield from _on_points(
            {key: "some" for key, count in tally.counts.items() if count and key[0] == name}
        )

    def _on_far_members(self, members: Members, surveys: Mapping[str, Survey]) -> Iterator[str]:
        far = {name: own.tolist() for name, each in surveys.items() if len(own := each.far_members())}
        if far:
            named = self._some_of(members.in_use[sorted(set().union(*far.values()))])
            yield (
                f"These members lie orders of magnitude from the rest in {listing(far, limit=_MOST_NAMED)}: "
                f"{named}. The analysis spreads their values into the others. If a forecast failed or a file "
                "is damaged, leave those members out and run it again."
            )

    def of_members(self, members: Members) -> Iterator[str]:
        """The warning on members that are left out."""
        if len(members.missing):
            lack = f"have no value of an observed variable: {self._some_of(members.missing)}"
            yield (
                f"These members of the fixed ensemble {lack}. Its covariance is that of the others."
                if self.is_fixed
                else f"These members {lack}. They are left as they were, and the analysis uses the others."
            )

    def _some_of(self, members: np.ndarray) -> str:
        more = f" and {len(members) - _MOST_NAMED} more" if len(members) > _MOST_NAMED else ""
        return ", ".join(self.member_labels[member] for member in members[:_MOST_NAMED]) + more

    def _on_statuses(self, counts: Mapping[str, np.ndarray]) -> Iterator[str]:
        unused = {name: count for name, count in counts.items() if not count[Status.ASSIMILATED]}
        explanations = {name: _explained(name, count) for name, count in unused.items()}
        if len(unused) == len(counts):
            prior = "the inflated prior" if self.is_inflated else "the prior"
            why = " ".join(explanations.values()) or "None were given."
            yield f"No observation could be assimilated, so the analysis is {prior}. {why}"
            return
        for name, count in unused.items():
            if count.sum() and not count[Status.WITHHELD]:
                yield f"One set has no impact. {explanations[name]}"


def _on_points(counts: Mapping[tuple[str, str], int | str]) -> Iterator[str]:
    for (name, kind), count in counts.items():
        if kind == "clipped":
            yield f"{count} values of {name!r} were clipped to its bounds; see the diagnostic {name}_clipped."
        else:
            yield f"{name!r} is missing in some members only at {count} points, which are left as they were."


def _explained(name: str, counts: np.ndarray) -> str:
    if not counts.sum():
        return f"The set {name!r} is empty."
    reasons = [f"{counts[status]} {reason}" for status, reason in REASONS.items() if counts[status]]
    return f"Of the {counts.sum()} observations in {name!r}, {'; '.join(reasons)}."


def _far_in_time(placed: PlacedSet, candidates: np.ndarray) -> Iterator[str]:
    axis, times = placed.field.time, placed.observations.time
    periods = placed.observations.periods
    if axis is None or axis.size > 1 or times is None or (periods and not periods.from_file):
        return
    try:
        apart = np.abs(axis.place(times[candidates]) - axis.seconds()[0])
    except InputError:
        return  # The prior's time is unreadable, and this analysis does not need it.
    if far := np.count_nonzero(apart > _DAY):
        yield (
            f"{far} of the observations {placed.observations.name!r} are over a day from the prior's time "
            f"(up to {np.nanmax(apart) / _DAY:.1f} days), and are used as if they were simultaneous. "
            "Choose among them with window=."
        )


def _error_in_other_units(placed: PlacedSet, candidates: np.ndarray) -> Iterator[str]:
    """Files give one gas in mol/mol, ppm or ppb, so an error is easily a thousand times off."""
    observations = placed.observations
    fraction = as_fraction(observations.units or "")
    if fraction is None or fraction.of != "moles" or not len(candidates):
        return
    values, error = observations.value[candidates], np.median(observations.error[candidates])
    # In ppb and below, values near zero can be smaller than their error.
    too_large = fraction.size > 1e-9 and error > 2 * values.max() and values.min() > 0
    too_small = fraction.size < 1 and error < 1e-7 * values.min()
    if too_large or too_small:
        effect = "hardly count" if too_large else "are taken as exact"
        yield (
            f"The error of the observations {observations.name!r} is {error:g} {observations.units}, beside "
            f"values of about {np.median(values):.3g}, so they {effect}. error= is in the values' units."
        )


def _between_columns(placed: PlacedSet, candidates: np.ndarray, cutoff_km: float) -> Iterator[str]:
    observations, (latitude, longitude) = placed.observations, placed.field.horizontal.centres()
    nearest = np.full(len(candidates), np.inf)
    for corner in placed.stencil["columns"].T:
        if not len(candidates):
            return
        column = np.divmod(corner[candidates], latitude.shape[1])
        place = observations.latitude[candidates], observations.longitude[candidates]
        nearest = np.fmin(nearest, great_circle_km(*place, latitude[column], longitude[column]))
        candidates, nearest = candidates[nearest >= cutoff_km], nearest[nearest >= cutoff_km]
    if len(candidates):
        yield (
            f"The cutoff of {cutoff_km:g} km is below the grid spacing: {len(candidates)} of the "
            f"observations {observations.name!r} lie up to {nearest.max():.4g} km from the nearest grid "
            "point, and have no impact. Choose a cutoff= of several grid lengths."
        )

"""The warnings of an analysis: everything that could make its answer other than the user expects."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing, warn
from geoda.filters.problem import Problem
from geoda.grid.layout import A_COORDINATE
from geoda.kernels.sphere import great_circle_km
from geoda.kernels.survey import Survey
from geoda.observations.status import REASONS, Status
from geoda.operators.placement import PlacedSet
from geoda.units import as_fraction

_DAY = 86400.0
_MOST_NAMED = 10


@dataclass
class Tally:
    """What the values of some tiles give cause to warn of. Tallies add up."""

    counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    """Numbers of points, by variable and "partly_missing" or "clipped"."""
    surveys: dict[str, Survey] = field(default_factory=dict)
    """By the name of a variable or of an observation set."""

    def __add__(self, other: "Tally") -> "Tally":
        both = {
            name: self.surveys[name] + other.surveys[name] for name in self.surveys.keys() & other.surveys
        }
        return Tally(self.counts + other.counts, self.surveys | other.surveys | both)


def warn_of(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message)


def from_coordinates(problem: Problem, statuses: Sequence[np.ndarray]) -> Iterator[str]:
    for placed, status in zip(problem.sets, statuses, strict=True):
        candidates = np.flatnonzero((status == Status.ASSIMILATED) & placed.observations.use)
        if problem.settings.window is None and problem.clock is None:
            yield from _far_in_time(placed, candidates)
        yield from _error_in_other_units(placed, candidates)
        recipe = problem.recipe
        own = recipe.cutoffs[recipe.sets.index(placed.observations.name)].horizontal_km
        if (km := recipe.km if recipe.in_observation_space else own) < np.inf:
            yield from _between_columns(placed, candidates, km)
    if problem.recipe.maps and not problem.recipe.maps_solves and not problem.recipe.single_state:
        yield "A solve in observation space has no local information, so it maps only the spread reduction."
    if problem.heights and problem.heights.is_flat(problem.fields):
        yield (
            "vertical= has no effect: the variables lie at one height, and the prior does not give the "
            "altitude of its ground. Add that as a variable with the standard name surface_altitude, or "
            "leave vertical= out."
        )
    for name, members in off_the_grid(problem).items():
        if members.chunks is None and differ(members.values):
            yield not_updated(name, problem.layout.unplaced[name])


def from_statuses(statuses: Mapping[str, np.ndarray], inflation: float) -> Iterator[str]:
    counts = {name: np.bincount(status, minlength=len(Status)) for name, status in statuses.items()}
    unused = {name: count for name, count in counts.items() if not count[Status.ASSIMILATED]}
    explanations = {name: _explained(name, count) for name, count in unused.items()}
    if len(unused) == len(counts):
        prior = "the prior" if inflation == 1 else "the inflated prior"
        why = " ".join(explanations.values()) or "None were given."
        yield f"No observation could be assimilated, so the analysis is {prior}. {why}"
        return
    for name, count in unused.items():
        if count.sum() and not count[Status.WITHHELD]:
            yield f"One set has no impact. {explanations[name]}"


def missing_members(labels: Sequence[str], *, fixed: bool) -> Iterator[str]:
    if labels:
        lack = f"have no value of an observed variable: {_some_of(labels)}"
        yield (
            f"These members of the fixed ensemble {lack}. Its covariance is that of the others."
            if fixed
            else f"These members {lack}. They are left as they were, and the analysis uses the others."
        )


def far_members(surveys: Mapping[str, Survey], labels: Sequence[str]) -> Iterator[str]:
    """`labels` are those of the members in use."""
    far = {name: members.tolist() for name, each in surveys.items() if len(members := each.far_members())}
    if far:
        named = _some_of([labels[member] for member in sorted(set().union(*far.values()))])
        yield (
            f"These members lie orders of magnitude from the rest in {listing(far, limit=_MOST_NAMED)}: "
            f"{named}. The analysis spreads their values into the others. If a forecast failed or a file is "
            "damaged, leave those members out and run it again."
        )


def _some_of(labels: Sequence[str]) -> str:
    return ", ".join(labels[:_MOST_NAMED]) + f" and {len(labels) - _MOST_NAMED} more" * (
        len(labels) > _MOST_NAMED
    )


def from_counts(counts: Mapping[tuple[str, str], int | str]) -> Iterator[str]:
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
    if axis is None or axis.size > 1 or times is None:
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


def off_the_grid(problem: Problem) -> dict[str, xr.Variable]:
    """Variables that look like part of the ensemble but have no place, with their members first."""
    dim, variables = problem.member_dim, problem.prior.variables
    return {
        name: variables[name].transpose(dim, ...)
        for name, reason in problem.layout.unplaced.items()
        if problem.settings.variables is None
        and variables[name].dtype.kind == "f"
        and dim in variables[name].dims
        and reason != A_COORDINATE
    }


def differ(members: Any) -> Any:
    """Whether the members (first axis) are not all the same; lazily, if they are lazy."""
    a, b = members[1:], members[:-1]
    return ((a != b) & ~(np.isnan(a) & np.isnan(b))).any()


def not_updated(name: str, reason: str) -> str:
    return (
        f"{name!r} is not updated, since it is not on a grid: {reason}. To estimate a parameter, "
        "broadcast it over the grid; to leave it, name the others with variables=."
    )

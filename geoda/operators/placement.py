"""Where and when each observation of a set meets the state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from geoda.errors import InputError, warn
from geoda.observations.status import Status, flag
from geoda.observations.table import ObservationSet
from geoda.operators.base import Combination, Quantity, Records, Setup, values_of
from geoda.operators.column import column_setup
from geoda.operators.functions import Functions, bind_function, stand_in, supplied_setup
from geoda.operators.periods import Instants, holds_sums, instants_of, time_stencil
from geoda.operators.point import point_setup
from geoda.operators.quantities import (
    computed_turn,
    observed_quantity,
    observed_turn,
    stored_quantity,
)
from geoda.operators.rotation import rotation_for, with_rotated_arguments
from geoda.state.horizontal.vectors import across_a_fold
from geoda.state.layout import Layout
from geoda.state.model import Field, Stencil
from geoda.units import cf_spelling


@dataclass(frozen=True)
class PlacedSet:
    """A set with its operator, and the place of each observation on the field that it reads first."""

    observations: ObservationSet
    field: Field
    setup: Setup
    stencil: Records  # columns and weights (obs, corner); times and time_weights (obs, 1 or 2)
    status: np.ndarray  # why the state gives no value, or zero
    further: tuple["PlacedSet", ...] = ()  # the other variables that `combination` takes
    combination: Combination | None = None
    turn: float | None = None  # a full turn in the observations' units, such as 360, if they are directions
    instants: Instants | None = None  # if the observations are not each one instant
    at_instants: "PlacedSet | None" = None  # the same with a row for each of those, which is what is sampled


class _UnknownIntervalsError(InputError):
    """Observed sums meet amounts that gathered over times which the state does not tell."""


def place(observations: ObservationSet, state: xr.Dataset, layout: Layout, functions: Functions) -> PlacedSet:
    """Choose a set's operator, and find its stencils. This reads coordinates only."""
    is_computed = observations.variable in functions or "simulated" in observations.dataset.variables
    try:
        placed, as_rate = _placed_for_periods(observations, state, layout, functions, is_computed=is_computed)
    except _UnknownIntervalsError as fault:
        if not (observations.periods and observations.periods.from_file):
            raise InputError(str(fault)) from None
        warn(
            f"{fault} Until then each is compared with the state at its time, as period='none' would confirm."
        )
        return place(replace(observations, periods=None), state, layout, functions)
    turn = computed_turn(observations) if is_computed else observed_turn(observations, placed.field)
    placed = replace(placed, turn=turn)
    if "simulated" in observations.dataset.variables:
        return placed
    instants = instants_of(placed.observations, placed.field, layout, as_rate=as_rate)
    return placed if instants is None else _over_instants(placed, instants, layout)


def _placed_for_periods(
    observations: ObservationSet,
    state: xr.Dataset,
    layout: Layout,
    functions: Functions,
    *,
    is_computed: bool,
) -> tuple[PlacedSet, bool]:
    """The placed set, and whether it is compared by way of a rate per second, as `instants_of` says."""
    in_own_units = partial(_placed, observations, state, layout, functions)
    is_sum = observations.periods is not None and observations.periods.statistic == "sum"
    if is_computed or not observations.units or observations.variable not in layout.fields:
        placed = in_own_units()
        return placed, is_sum and "simulated" not in observations.dataset.variables and _by_sums(
            placed, layout
        )
    of_sums = holds_sums(layout.fields[observations.variable], layout)
    if is_sum == of_sums:
        return in_own_units(), is_sum
    units = f"({cf_spelling(observations.units) or observations.units}) {'s-1' if is_sum else 's'}"
    try:
        return _placed(observations, state, layout, functions, units), True
    except InputError:
        placed = in_own_units()  # Its refusal is the one that speaks of the set's real units.
    return placed, is_sum and _by_sums(placed, layout)


def _by_sums(placed: PlacedSet, layout: Layout) -> bool:
    """Whether H gives the amounts of known intervals. That of a single time is taken for the period's."""
    field = placed.field
    if holds_sums(field, layout) or field.time is None or field.time.size == 1:
        return holds_sums(field, layout)
    raise _UnknownIntervalsError(
        f"The observations {placed.observations.name!r} are sums over a period, but {field.name!r} is no "
        "rate, and the state does not say over which intervals it gathered. Give its time CF bounds and "
        "the variable cell_methods='time: sum', or convert it to a rate."
    )


def _over_instants(placed: PlacedSet, instants: Instants, layout: Layout) -> PlacedSet:
    rows, status = instants.observation, placed.status.copy()
    flag(status, ~instants.covered, Status.OUTSIDE_TIMES)
    stencils = [
        time_stencil(placed.observations, part.field, layout, instants.seconds)
        for part in (placed, *placed.further)
    ]
    for stencil in stencils:
        flag(status, np.bincount(rows, ~stencil.inside, len(status)) > 0, Status.OUTSIDE_TIMES)

    def taken(records: Records) -> Records:
        return {name: column[rows] for name, column in records.items()}

    first, *further = (
        replace(
            part,
            setup=replace(part.setup, records=taken(part.setup.records)),
            stencil=taken(part.stencil) | {"times": stencil.times, "time_weights": stencil.weights},
            status=status[rows],
        )
        for part, stencil in zip((placed, *placed.further), stencils, strict=True)
    )
    combination = placed.combination and placed.combination._replace(
        records=taken(placed.combination.records)
    )
    sampled = replace(first, further=tuple(further), combination=combination)
    return replace(placed, status=status, instants=instants, at_instants=sampled)


def _placed(
    observations: ObservationSet,
    state: xr.Dataset,
    layout: Layout,
    functions: Functions,
    units: str | None = None,
) -> PlacedSet:
    """`units` are those that H should give, if they are not the set's."""
    if not observations.variable and layout.fields:
        observations = _of_any_field(observations, layout)

    def placed_on(field: Field, quantity: Quantity | None = None) -> PlacedSet:
        retrieval = observations.retrieval
        wanted = retrieval.profile_units if retrieval else units or observations.units
        quantity = quantity or observed_quantity(field, observations, wanted, state, layout)
        if retrieval is None:
            return _located(observations, field, layout, point_setup(observations, field, quantity))
        return _located(observations, field, layout, column_setup(observations, retrieval, field, quantity))

    if observations.variable in functions:
        if observations.retrieval or "simulated" in observations.dataset.variables:
            raise InputError(
                f"operators= applies to plain points, but the observations {observations.name!r} have a "
                "kernel or their own H(x). Add what they observe to the state as a variable."
            )
        fields, combination = bind_function(functions[observations.variable], observations, layout)
        fields, combination = with_rotated_arguments(observations, fields, combination, layout)
        first, *further = (placed_on(each, stored_quantity(each, state)) for each in fields)
        return _combined(first, further, combination)
    if "simulated" in observations.dataset.variables:
        field, points = stand_in(observations, layout)
        placing = point_setup(points, field, Quantity(values_of(field, state)))
        return _located(points, field, layout, supplied_setup(placing, points, state, str(layout.member_dim)))
    placed = placed_on(layout.field(observations.variable))
    stencil = Stencil(placed.stencil["columns"], placed.stencil["weights"], placed.status == 0)
    if rotation := rotation_for(observations, placed.field, layout, stencil):
        return _combined(placed, [placed_on(rotation.partner)], rotation.combination)
    return placed


def _combined(first: PlacedSet, further: Sequence[PlacedSet], combination: Combination) -> PlacedSet:
    """An observation has a value only where each of its variables gives one."""
    status = first.status
    for part in further:
        status = np.where(status == 0, part.status, status)
    parts = tuple(replace(part, status=status) for part in further)
    return replace(first, status=status, further=parts, combination=combination)


def _located(observations: ObservationSet, field: Field, layout: Layout, setup: Setup) -> PlacedSet:
    latitude = np.where(np.abs(observations.latitude) <= 90, observations.latitude, np.nan)
    columns, weights, inside = field.horizontal.locate(latitude, observations.longitude)
    times, time_weights, in_time = time_stencil(observations, field, layout)
    is_timeless = field.time is None or field.time.size == 1
    timed = is_timeless or observations.time is None or ~np.isnat(observations.time)
    if observations.periods and "simulated" not in observations.dataset.variables:
        in_time = np.ones(observations.size, bool)  # It is the period that must lie within, not its label.

    status = np.zeros(observations.size, np.int8)
    located = np.isfinite(latitude) & np.isfinite(observations.longitude)
    flag(status, ~(located & timed & setup.complete), Status.INCOMPLETE)
    flag(status, ~in_time, Status.OUTSIDE_TIMES)
    flag(status, ~inside, Status.OUTSIDE_GRID)
    flag(status, across_a_fold(layout, field, Stencil(columns, weights, inside)), Status.MASKED)

    if field.holds_classes:  # which have no average, so the nearest stands
        weights, time_weights = _all_on_the_heaviest(weights), _all_on_the_heaviest(time_weights)
        times = np.where(time_weights > 0, times, times[:, ::-1])
    # A corner without weight must not make an observation wait for another tile.
    if not (weights > 0).all():
        heaviest = np.take_along_axis(columns, weights.argmax(axis=1)[:, None], axis=1)
        columns = np.where(weights > 0, columns, heaviest)
    stencil = {"columns": columns, "weights": weights, "times": times, "time_weights": time_weights}
    return PlacedSet(observations, field, setup, stencil, status)


def _all_on_the_heaviest(weights: np.ndarray) -> np.ndarray:
    return 1.0 * ((np.arange(weights.shape[1]) == weights.argmax(axis=1)[:, None]) & (weights > 0))


def _of_any_field(emptied: ObservationSet, layout: Layout) -> ObservationSet:
    """A set without values fits whatever it is said to observe."""
    field = max(
        layout.fields.values(), key=lambda field: (field.member_dim is not None, not field.other_dims)
    )
    return replace(
        emptied,
        variable=field.name,
        units=field.units,
        time=np.full(emptied.size, np.datetime64("NaT", "us")),
        vertical_kind="level_index",
        vertical=np.full(emptied.size, np.nan),
        retrieval=None,
    )

"""Where and when each observation of a set meets the state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.observations.status import Status, flag
from geoda.observations.table import ObservationSet
from geoda.operators.base import Combination, Quantity, Records, Setup, values_of
from geoda.operators.column import column_setup
from geoda.operators.functions import Functions, bind_function, stand_in, supplied_setup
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

# Times that went through float days or hours are this far from the round time that was meant.
_SAME_TIME_SECONDS = 1e-3


@dataclass(frozen=True)
class PlacedSet:
    observations: ObservationSet
    field: Field
    setup: Setup
    stencil: Records  # columns and weights (obs, corner); times and time_weights (obs, 1 or 2)
    status: np.ndarray  # why the state gives no value, or zero
    further: tuple["PlacedSet", ...] = ()  # the other variables that `combination` takes
    combination: Combination | None = None
    turn: float | None = None  # a full turn in the observations' units, such as 360, if they are directions


def place(observations: ObservationSet, state: xr.Dataset, layout: Layout, functions: Functions) -> PlacedSet:
    placed = _placed(observations, state, layout, functions)
    if observations.variable not in functions and "simulated" not in observations.dataset.variables:
        return replace(placed, turn=observed_turn(observations, placed.field))
    return replace(placed, turn=computed_turn(observations))


def _placed(
    observations: ObservationSet, state: xr.Dataset, layout: Layout, functions: Functions
) -> PlacedSet:
    if not observations.variable and layout.fields:
        observations = _of_any_field(observations, layout)

    def placed_on(field: Field, quantity: Quantity | None = None) -> PlacedSet:
        retrieval = observations.retrieval
        units = retrieval.profile_units if retrieval else observations.units
        quantity = quantity or observed_quantity(field, observations, units, state, layout)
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
    times, time_weights, timed, in_time = _time_stencil(observations, field)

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
        time=np.full(emptied.size, np.datetime64("NaT", "ns")),
        vertical_kind="level_index",
        vertical=np.full(emptied.size, np.nan),
        retrieval=None,
    )


def _time_stencil(observations: ObservationSet, field: Field) -> tuple[np.ndarray, ...]:
    """Time indices and weights; who has a time if one is needed; who lies within the state's times."""
    size, axis = observations.size, field.time
    if axis is None or axis.size == 1:
        everyone = np.ones(size, bool)
        return np.zeros((size, 1), np.int32), np.ones((size, 1)), everyone, everyone
    if observations.time is None:
        raise InputError(
            f"{field.name!r} has {axis.size} times along {axis.dim!r}, but the observations "
            f"{observations.name!r} have no time. Give them one, select one time of the state, or make the "
            f"times an ensemble with member_dim={axis.dim!r}."
        )
    order = np.argsort(axis.seconds()).astype(np.int32)
    seconds = axis.seconds()[order]
    when = axis.place(observations.time)
    inside = (when >= seconds[0] - _SAME_TIME_SECONDS) & (when <= seconds[-1] + _SAME_TIME_SECONDS)
    earlier = np.clip(np.searchsorted(seconds, when, side="right") - 1, 0, len(seconds) - 2)
    later_weight = np.clip((when - seconds[earlier]) / (seconds[earlier + 1] - seconds[earlier]), 0, 1)
    pair = np.column_stack([earlier + (later_weight == 1), earlier + (later_weight > 0)])
    return order[pair], np.column_stack([1 - later_weight, later_weight]), ~np.isnan(when), inside

"""What an analysis is asked to do, checked against the prior's coordinates before any field is read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count
from typing import Any

import numpy as np
import xarray as xr

from geoda import checks
from geoda.errors import InputError, warn
from geoda.kernels.correlated import ErrorModel
from geoda.kernels.table import Cutoffs
from geoda.methods.background import Background
from geoda.methods.base import Method
from geoda.methods.choice import ensemble_method
from geoda.methods.inflation import inflated
from geoda.methods.localization import cutoffs_of
from geoda.methods.observation_errors import error_model
from geoda.methods.optimal_interpolation import OptimalInterpolation
from geoda.methods.variables import require_members, updated_fields, without_only_member
from geoda.observations.columns import Columns
from geoda.observations.status import Status, flag, is_feedback
from geoda.observations.table import ObservationSet, read_set
from geoda.operators.functions import checked_functions
from geoda.operators.ground import ELEVATION_OFFSET, station_elevation
from geoda.operators.heights import HeightScale, above_ground
from geoda.operators.placement import PlacedSet, place
from geoda.stages.settings import Settings
from geoda.state.annotations import as_dataset
from geoda.state.default_fill import mask_default_fill
from geoda.state.layout import Layout, describe
from geoda.state.model import Field, TimeAxis

Observations = xr.Dataset | Iterable[xr.Dataset]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """One analysis: its prior, its observations placed on that prior, and its method."""

    settings: Settings
    method: Method
    given: xr.Dataset
    """The prior with all its dimensions. `prior` lacks the member dimension of an ensemble of one."""
    prior: xr.Dataset
    state: xr.Dataset
    """What is observed and updated: the prior, with any inflation that is more than one number."""
    layout: Layout
    member_dim: str | None
    """None for a single state."""
    background: Background
    factors: dict[str, xr.Variable]
    """The inflation factors in `state`, by variable."""
    updated: list[Field]
    sources_of: dict[str, tuple[int, ...]]
    """For each updated variable, the sets that may change it, as numbered by `source`."""
    sets: list[PlacedSet]
    statuses: dict[str, np.ndarray]
    """By set, what is known without H(x)."""
    heights: HeightScale | None
    """The coordinate of the vertical taper, if there is one."""
    clock: TimeAxis | None
    """Puts the observations' times on the prior's scale, if there is a taper in time."""

    @classmethod
    def pose(
        cls, prior: xr.Dataset | xr.DataArray, observations: Observations, settings: Settings
    ) -> "Problem":
        given = mask_default_fill(as_dataset(prior))
        prior = without_only_member(given) if settings.single_state else given
        named = named_sets(_with_errors_times(settings.error_factor, observations))
        layout = describe(prior)
        member_dim = _member_dim(prior, layout, single=settings.single_state)
        functions = checked_functions(settings.operators, {each.variable for each in named})
        sets = [place(each, prior, layout, functions) for each in named]
        for placed in sets:
            if not any(part.field.member_dim for part in placed.further):
                require_members(placed.field, member_dim, "observed")

        updated = updated_fields(prior, layout, settings.variables)
        _require_updated(settings, updated)
        names = sorted(each.name for each in named)
        sources_of = _sources_of(updated, names, settings.affects)
        spared = {name for name, sources in sources_of.items() if not sources}
        state, factors = inflated(
            prior, settings.inflation, updated, spared, settings.log_space, settings.seed
        )
        background = Background.of(
            prior,
            member_dim,
            sets,
            updated,
            background_error=settings.background_error,
            ensemble=settings.ensemble,
            static_weight=settings.static_weight,
            log_space=settings.log_space,
        )
        if settings.single_state:
            updated = background.among(updated, named=settings.variables is not None)
            _require_updated(settings, updated)

        localization, fields = _localization(settings, names), updated + [each.field for each in sets]
        tapers = (*localization, settings.static_cutoffs)
        heights = _heights(fields, tapers, layout)
        clock = _clock(fields, sets) if any(each.time < np.inf for each in tapers) else None
        method = _method(
            settings, localization, sorted(named, key=lambda each: each.name), layered=heights is not None
        )
        models = dict(zip(names, method.error_models, strict=False))
        return cls(
            settings=settings,
            method=method,
            given=given,
            prior=prior,
            state=state,
            layout=layout,
            member_dim=member_dim,
            background=background,
            factors=factors,
            updated=updated,
            sources_of={field.name: sources_of[field.name] for field in updated},
            sets=[_at_stations(each) for each in sets] if heights and heights.terrain else sets,
            statuses={
                each.observations.name: _status(each, settings, models[each.observations.name])
                for each in sets
            },
            heights=heights,
            clock=clock,
        )

    @property
    def members(self) -> int:
        """The size of the prior, or of the fixed ensemble."""
        return self.prior.sizes[self.member_dim] if self.member_dim else self.background.members

    @property
    def member_labels(self) -> tuple[str, ...]:
        """What messages call those members."""
        if self.member_dim is None and not self.background.anomalies:
            return ("the background",)
        ensemble = self.prior if self.member_dim else as_dataset(self.settings.ensemble)
        dim = self.member_dim or describe(ensemble).member_dim
        return tuple(f"{dim}={label}" for label in ensemble[dim].values)

    @property
    def fields(self) -> list[Field]:
        """Those that are updated or observed."""
        return self.updated + [placed.field for placed in self.sets]

    @property
    def groups(self) -> list[tuple[int, ...]]:
        """The distinct entries of `sources_of`. Variables of one group share their solves."""
        return list(dict.fromkeys(self.sources_of.values()))

    def source(self, name: str) -> int:
        """A set's number. It goes by the name, so that the order of the sets in the call cannot matter."""
        return sorted(self.statuses).index(name)

    def usable_places(self) -> list[np.ndarray]:
        """By source, the latitude and longitude (p, 2) of the observations that may yet be assimilated."""
        places = {}
        for each in (placed.observations for placed in self.sets):
            usable = (self.statuses[each.name] == Status.ASSIMILATED) & each.use
            places[each.name] = np.array([each.latitude[usable], each.longitude[usable]]).T
        return [places[name] for name in sorted(places)] or [np.empty((0, 2))]


def _require_updated(settings: Settings, updated: Sequence[Field]) -> None:
    names = [field.name for field in updated]
    checks.require_known("bounds", settings.bounds, names, "the updated variables")
    checks.require_known("log_space", settings.log_space, names, "the updated variables")


def _sources_of(
    updated: Sequence[Field], sets: Sequence[str], given: Mapping[str, Any]
) -> dict[str, tuple[int, ...]]:
    affects = {
        name: checks.names("affects", own) for name, own in checks.by_set("affects", given, sets).items()
    }
    checks.require_known(
        "affects", chain(*affects.values()), (each.name for each in updated), "the updated variables"
    )
    return {
        field.name: tuple(
            n for n, name in enumerate(sets or [""]) if field.name in affects.get(name, [field.name])
        )
        for field in updated
    }


def _localization(settings: Settings, sets: Sequence[str]) -> tuple[Cutoffs, ...]:
    """By source. Without any set there is still one entry, for the empty table."""
    given = checks.by_set("localization", settings.localization, sets or [""])
    if missing := [name for name in sets if name not in given]:
        raise InputError(f"localization= is given by set, but lacks {', '.join(map(repr, missing))}. Add it.")
    return tuple(cutoffs_of(given[name], "localization") for name in sorted(given)) or (
        settings.static_cutoffs,
    )


def _method(
    settings: Settings, localization: tuple[Cutoffs, ...], sets: Sequence[ObservationSet], *, layered: bool
) -> Method:
    given = checks.by_set("error_correlation", settings.error_correlation, [each.name for each in sets])
    models = tuple(error_model(given.get(each.name), each) for each in sets) or (ErrorModel(),)
    # The levels of a sounding are whitened beforehand, unless a vertical taper weighs them differently.
    correlated = any(model.independent < 1 for model in models) or (
        layered and any(each.soundings and not each.retrieval for each in sets)
    )
    weight, static = settings.static_weight, settings.static_cutoffs
    if settings.single_state:
        return OptimalInterpolation(
            localization,
            models,
            correlated,
            weight,
            static,
            settings.uniform_inflation,
            settings.analysis_error,
        )
    return ensemble_method(
        settings.method, localization, models, correlated=correlated, static_weight=weight, correlation=static
    )


def _heights(fields: Sequence[Field], tapers: Sequence[Cutoffs], layout: Layout) -> HeightScale | None:
    vertical = {each.vertical_unit: each.vertical for each in tapers if each.vertical_unit}
    if len(vertical) > 1:
        raise InputError(
            f"The vertical tapers of one analysis must be of one kind, found {' and '.join(vertical)}. "
            "Give each vertical= in the same unit."
        )
    return HeightScale.shared_by(fields, *vertical.popitem(), layout) if vertical else None


def _at_stations(placed: PlacedSet) -> PlacedSet:
    """The set with its stations' own altitudes, unless its values were brought to the model's ground."""
    elevation = station_elevation(placed.observations)
    if elevation is None or ELEVATION_OFFSET in placed.observations.dataset.variables:
        return placed
    records = placed.setup.records | {"station_altitude": elevation + (above_ground(placed.field) or 0.0)}
    return replace(placed, setup=replace(placed.setup, records=records))


def _member_dim(prior: xr.Dataset, layout: Layout, *, single: bool) -> str | None:
    if single and layout.member_dim is not None:
        raise InputError(
            f"Expected one state as the background, but {layout.origin} has "
            f"{prior.sizes[layout.member_dim]} along {layout.member_dim!r}. Select one or take their "
            "mean, or use assimilate, which takes background_error= too."
        )
    if single:
        return None
    if layout.member_dim is None:
        raise InputError(
            f"Expected an ensemble, but {layout.origin} has no member dimension among {dict(prior.sizes)}. "
            "Give one file per member, or name the dimension with member_dim= (member_dim='time' makes a "
            "record into an ensemble). For one field, there are optimal_interpolation and perturb."
        )
    if prior.sizes[layout.member_dim] < 2:
        raise InputError(
            f"An ensemble needs two members or more, but {layout.origin} has "
            f"{prior.sizes[layout.member_dim]} along {layout.member_dim!r}. Give more members, or name "
            "another dimension with member_dim=."
        )
    return layout.member_dim


def _clock(fields: Sequence[Field], sets: Sequence[PlacedSet]) -> TimeAxis:
    axis = next((field.time for field in fields if field.time), None)
    if axis is None:
        raise InputError(
            "A taper in time needs the prior's time, but it has no time coordinate. Give it one, or leave "
            "the taper in time out."
        )
    if sets and all(placed.observations.time is None for placed in sets):
        raise InputError(
            "A taper in time needs the observations' times, but they have none. Give them a time, or leave "
            "the taper in time out."
        )
    return axis


def _status(placed: PlacedSet, settings: Settings, model: ErrorModel) -> np.ndarray:
    """The reasons that follow from the observations and the coordinates alone."""
    observations = placed.observations
    status = np.zeros(observations.size, np.int8)
    flag(status, ~observations.good, Status.FAILED_SCREEN)
    whole = np.isfinite(observations.value) & np.isfinite(observations.error)
    flag(status, ~whole | (placed.status == Status.INCOMPLETE), Status.INCOMPLETE)
    if observations.time is not None and model.seconds < np.inf:
        flag(status, np.isnat(observations.time), Status.INCOMPLETE)
    if settings.window is not None:
        if observations.time is None:
            raise InputError(
                f"window= selects by time, but the observations {observations.name!r} have none. "
                "Give them a time, or leave the window out."
            )
        start, end = settings.window
        flag(status, np.isnat(observations.time), Status.INCOMPLETE)
        flag(status, ~((start < observations.time) & (observations.time <= end)), Status.OUTSIDE_WINDOW)
    return np.where(status == Status.ASSIMILATED, placed.status, status)


def named_sets(observations: Observations) -> list[ObservationSet]:
    """One set or several, each checked and under a name of its own."""
    listed = isinstance(observations, Iterable) and not isinstance(observations, xr.Dataset | str)
    listed = listed and not hasattr(observations, "keys") and not hasattr(observations, "shape")
    given_sets: Any = observations if listed else [observations]
    # Copies, so that a later edit of a set cannot change this analysis or its feedback.
    sets = [read_set(each.copy(deep=True) if isinstance(each, xr.Dataset) else each) for each in given_sets]
    given, taken = {each.name for each in sets}, set[str]()
    for number, each in enumerate(sets):
        suffixed = (name for n in count(2) if (name := f"{each.name}_{n}") not in given)
        name = next(name for name in chain([each.name], suffixed) if name not in taken)
        taken.add(name)
        sets[number] = replace(each, name=name)
    return sets


def _with_errors_times(factor: float | Mapping[str, float], observations: Observations) -> Observations:
    if factor == 1:
        return observations
    sets = {each.name: each.dataset for each in named_sets(observations)}
    for name, own in checks.by_set("error_factor", factor, sets).items():
        if own == 1:
            continue
        dataset = sets[name]
        if is_feedback(dataset) and dataset.attrs.get("geoda_error_factor") != "none":
            warn(
                f"The observations {name!r} are the feedback of an analysis, so their errors already include "
                f"any error_factor= that it had. They are multiplied by {own:g} on top of that."
            )
        errors = own * Columns(dataset).numbers("error")  # with NaN for a declared fill value
        dataset["error"] = "obs", errors, dataset.variables["error"].attrs
    return list(sets.values())

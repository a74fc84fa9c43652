"""What an analysis is asked to do, checked against the prior's coordinates before any field is read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoda import checks
from geoda.errors import InputError, warn
from geoda.kernels.correlated import ErrorModel
from geoda.kernels.scope import shortest
from geoda.kernels.table import Cutoffs
from geoda.methods.background import Background
from geoda.methods.base import Method
from geoda.methods.choice import ensemble_method
from geoda.methods.correlations import Correlation, GridCorrelation, fields_of
from geoda.methods.covariates import BACKGROUND, on_grid, placed_on
from geoda.methods.footprints import Parameters
from geoda.methods.inflation import inflated
from geoda.methods.kriging import MOST_EXACT, USUAL_NEIGHBOURS, Kriging
from geoda.methods.localization import cutoffs_of
from geoda.methods.observation_errors import error_model
from geoda.methods.observation_space import ObservationSpace
from geoda.methods.optimal_interpolation import OptimalInterpolation
from geoda.methods.variables import require_members, updated_fields, without_only_member
from geoda.observations.columns import Columns
from geoda.observations.linear import without_sensitivities
from geoda.observations.status import Status, flag, is_feedback
from geoda.observations.table import ObservationSet, read_set
from geoda.operators.functions import checked_functions, parameters_read
from geoda.operators.ground import ELEVATION_OFFSET, station_elevation
from geoda.operators.heights import HeightScale, above_ground
from geoda.operators.linear import LinearOperator, LinearSet, place_linear, totals_operator
from geoda.operators.placement import PlacedSet, place
from geoda.stages.settings import NEEDS_BOTH, Settings
from geoda.state.annotations import as_dataset
from geoda.state.default_fill import mask_default_fill
from geoda.state.layout import Layout, describe
from geoda.state.model import Field, HorizontalGrid, TimeAxis
from geoda.state.parameters import is_parameter, with_parameters

Observations = xr.Dataset | Iterable[xr.Dataset]


class Group(NamedTuple):
    """What some variables have in common, so that they share their solves."""

    method: Method
    sources: tuple[int, ...]
    """The sets that may change them, as numbered by `Problem.source`."""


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
    groups: list[Group]
    group_of: dict[str, int]
    """For each updated variable, its place in `groups`."""
    observations: list[ObservationSet]
    """In the order given. Each is also among `sets` or `linear_sets`."""
    sets: list[PlacedSet]
    linear_sets: list[LinearSet]
    totals: LinearOperator | None
    statuses: dict[str, np.ndarray]
    """By set, what is known without H(x)."""
    covariance: Kriging
    """B between any two places, for the buddy check and for a method that solves by `kriging`."""
    covariates: dict[HorizontalGrid, np.ndarray]
    """(y, x, field): those that the static correlation depends on."""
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
        functions = checked_functions(settings.operators, {each.variable for each in named})
        read_names = [
            *(name for each in named for name in each.sensitivities),
            *parameters_read(functions, named),
        ]
        layout = with_parameters(describe(prior), [*read_names, *_named_in(settings)])
        member_dim = _member_dim(prior, layout, single=settings.single_state)
        sets = [place(each, prior, layout, functions) for each in named if not each.sensitivities]
        linear_sets = [place_linear(each, prior, layout) for each in named if each.sensitivities]
        by_set = [[part.field for part in (placed, *placed.further)] for placed in sets]
        by_set += [each.operator.fields for each in linear_sets]
        for first, *others in by_set:
            if not any(field.member_dim for field in others):
                require_members(first, member_dim, "observed")
        read = [field for fields in by_set for field in fields]
        totals = totals_operator(settings.totals, prior, layout) if settings.totals else None

        updated = updated_fields(prior, layout, settings.variables)
        if settings.variables is None and not settings.single_state:
            updated = [field for field in updated if not is_parameter(field) or field.name in read_names]
        _require_updated(settings, updated)
        names = sorted(each.name for each in named)
        sources_of = _sources_of(updated, names, settings.affects)
        spared = {name for name, sources in sources_of.items() if not sources}
        state, factors = inflated(
            prior, settings.inflation, updated, spared, settings.log_space, settings.seed
        )
        _require_own_operators(settings, named)
        background = Background.of(
            prior,
            member_dim,
            read,
            updated,
            background_error=settings.background_error,
            covariance=settings.covariance,
            ensemble=settings.ensemble,
            static_weight=settings.static_weight,
            log_space=settings.log_space,
        )
        if settings.single_state:
            updated = background.among(updated, named=settings.variables is not None)
            _require_updated(settings, updated)

        if settings.correlation is None and background.errors.keys() - background.parameters.static_column:
            raise InputError(NEEDS_BOTH)

        localization = _localization(settings, names)
        fields = _placed([*updated, *(each.field for each in sets)], linear_sets, totals)
        tapers = (*localization, settings.static_cutoffs)
        heights = _heights(fields, tapers, layout) if fields else None
        clock = (
            _clock(fields, sets, linear_sets)
            if fields and any(each.time < np.inf for each in tapers)
            else None
        )
        method = _method(
            settings,
            localization,
            sorted(named, key=lambda each: each.name),
            background.parameters,
            layered=heights is not None,
        )
        covariance = _covariance(settings, method, named, sets, fields)
        if isinstance(covariance.correlation, GridCorrelation) or settings.neighbours:
            _require_points(settings, method, named, [*read, *updated], background)
            method = replace(method, kriging=covariance)  # type: ignore[call-arg]
        covariates = {
            field.horizontal: on_grid(covariance.fields, prior, layout, field)
            for field in fields
            if covariance.fields and field.name in background.errors
        }
        models = dict(zip(names, method.error_models, strict=False))
        in_covariance = {*background.errors, *(name for each in named for name in each.sensitivities)}
        own_groups = {
            field.name: Group(
                method.for_parameters(in_covariance=field.name in in_covariance)
                if is_parameter(field)
                else method,
                sources_of[field.name],
            )
            for field in updated
        }
        groups = reduce(
            lambda seen, each: seen if each in seen else [*seen, each], own_groups.values(), list[Group]()
        )
        statuses = {
            each.observations.name: _status(
                each.observations, each.status, settings, models[each.observations.name]
            )
            for each in chain[PlacedSet | LinearSet](sets, linear_sets)
        }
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
            groups=groups,
            group_of={name: groups.index(each) for name, each in own_groups.items()},
            observations=named,
            linear_sets=linear_sets,
            totals=totals,
            sets=[_at_stations(each) for each in sets] if heights and heights.terrain else sets,
            statuses={each.name: statuses[each.name] for each in named},
            covariance=covariance,
            covariates=covariates,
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
        """Those that are updated or observed, and lie on a grid."""
        return _placed([*self.updated, *(each.field for each in self.sets)], self.linear_sets, self.totals)

    def source(self, name: str) -> int:
        """A set's number. It goes by the name, so that the order of the sets in the call cannot matter."""
        return sorted(self.statuses).index(name)

    def usable_places(self) -> list[np.ndarray]:
        """By source, the latitude and longitude (p, 2) of the observations that may yet be assimilated."""
        places = {}
        for each in self.observations:
            usable = (self.statuses[each.name] == Status.ASSIMILATED) & each.use
            places[each.name] = np.array([each.latitude[usable], each.longitude[usable]]).T
        return [places[name] for name in sorted(places)] or [np.empty((0, 2))]


def _named_in(settings: Settings) -> list[str]:
    """The variables that the settings name, of which any may be a parameter."""
    named = [] if settings.variables is None else checks.names("variables", settings.variables)
    named += settings.background_error if isinstance(settings.background_error, Mapping) else []
    return [*named, *settings.covariance, *(name for each in settings.totals.values() for name in each)]


def _placed(
    fields: Sequence[Field], linear_sets: Sequence[LinearSet], totals: LinearOperator | None
) -> list[Field]:
    operators = [each.operator for each in linear_sets] + ([totals] if totals else [])
    return [
        each for each in chain(fields, *(operator.fields for operator in operators)) if not is_parameter(each)
    ]


def _require_own_operators(settings: Settings, sets: Sequence[ObservationSet]) -> None:
    for each in sets if settings.static_weight else ():
        if "simulated" in each.dataset.variables:
            raise InputError(
                f"A static covariance needs H itself, but {each.name!r} "
                "comes with its H(x). Drop `simulated`, or leave background_error= out."
            )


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
    settings: Settings,
    localization: tuple[Cutoffs, ...],
    sets: Sequence[ObservationSet],
    parameters: Parameters,
    *,
    layered: bool,
) -> Method:
    given = checks.by_set("error_correlation", settings.error_correlation, [each.name for each in sets])
    models = tuple(error_model(given.get(each.name), each) for each in sets) or (ErrorModel(),)
    # The levels of a sounding are whitened beforehand, unless a vertical taper weighs them differently.
    correlated = any(model.independent < 1 for model in models) or (
        layered and any(each.soundings and not each.retrieval for each in sets)
    )
    linear = tuple(source for source, each in enumerate(sets) if each.sensitivities)
    weight, static = settings.static_weight, settings.static_cutoffs
    if settings.single_state:
        return OptimalInterpolation(
            localization,
            models,
            correlated,
            weight,
            static,
            parameters,
            settings.uniform_inflation,
            settings.analysis_error,
            linear_sources=linear,
        )
    return ensemble_method(
        settings.method,
        localization,
        models,
        correlated=correlated,
        static_weight=weight,
        correlation=static,
        linear_sources=linear,
        parameters=parameters,
    )


def _covariance(
    settings: Settings,
    method: Method,
    named: Sequence[ObservationSet],
    sets: Sequence[PlacedSet],
    fields: Sequence[Field],
) -> Kriging:
    correlation: GridCorrelation | Cutoffs = settings.static_cutoffs
    neighbours, taper = settings.neighbours, shortest(method.localization)
    if settings.static_weight and isinstance(settings.correlation, Correlation) and fields:
        correlation = placed_on(settings.correlation, (sets[0].field if sets else fields[0]).horizontal)
        count = sum(np.count_nonzero((each.status == 0) & each.observations.good) for each in sets)
        if neighbours is None and count > MOST_EXACT:
            neighbours = USUAL_NEIGHBOURS
            warn(
                f"With {count:,} observations each value is estimated from about {neighbours} near it, "
                f"which is not exact. Give neighbours={neighbours} to accept that, or a larger number to "
                "come closer."
            )
    is_layered = min(taper.vertical, settings.static_cutoffs.vertical) < np.inf
    if isinstance(correlation, GridCorrelation) or neighbours or settings.buddy:
        for each in (each for each in named if each.retrieval and is_layered):
            raise InputError(
                f"The retrievals {each.name!r} have no one height, which a Matern, neighbours= and buddy= "
                "need if the covariance decays in the vertical. Leave out one or the other."
            )
    return Kriging(correlation, settings.static_weight, taper, neighbours)


def _require_points(
    settings: Settings,
    method: Method,
    sets: Sequence[ObservationSet],
    fields: Sequence[Field],
    background: Background,
) -> None:
    """Refuse what only the sparse solve can do."""
    if not isinstance(method, ObservationSpace):
        raise InputError("neighbours= serves optimal interpolation, hybrids and method='enkf'. Leave it out.")
    beyond = {
        "linear observations": any(each.sensitivities for each in sets),
        "parameters": any(
            is_parameter(each) for each in fields if settings.single_state or each.name in background.errors
        ),
        "the totals of a single state": bool(settings.totals) and settings.single_state,
        "correlated observation errors": method.correlated,
    }
    if found := [what for what, is_there in beyond.items() if is_there]:
        raise InputError(
            f"A Matern and neighbours= do not go with {found[0]}. Give correlation= as a GaspariCohn, "
            "without neighbours=."
        )
    if BACKGROUND in fields_of(settings.correlation) and (settings.log_space or len(background.errors) > 1):
        raise InputError(
            "correlation= can depend on the background only if one variable has a background_error=, and "
            "without log_space=. Leave that field out."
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
    sampled, altitude = placed.at_instants or placed, elevation + (above_ground(placed.field) or 0.0)
    records = {"station_altitude": altitude[placed.instants.observation] if placed.instants else altitude}
    sampled = replace(sampled, setup=replace(sampled.setup, records=sampled.setup.records | records))
    return replace(placed, at_instants=sampled) if placed.instants else sampled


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


def _clock(fields: Sequence[Field], sets: Sequence[PlacedSet], linear_sets: Sequence[LinearSet]) -> TimeAxis:
    axis = next((field.time for field in fields if field.time), None)
    if axis is None:
        raise InputError(
            "A taper in time needs the prior's time, but it has no time coordinate. Give it one, or leave "
            "the taper in time out."
        )
    if sets and not linear_sets and all(placed.observations.time is None for placed in sets):
        raise InputError(
            "A taper in time needs the observations' times, but they have none. Give them a time, or leave "
            "the taper in time out."
        )
    return axis


def _status(
    observations: ObservationSet, of_place: np.ndarray, settings: Settings, model: ErrorModel
) -> np.ndarray:
    """The reasons that follow from the observations and the coordinates alone."""
    status = np.zeros(observations.size, np.int8)
    flag(status, ~observations.good, Status.FAILED_SCREEN)
    whole = np.isfinite(observations.value) & np.isfinite(observations.error)
    flag(status, ~whole | (of_place == Status.INCOMPLETE), Status.INCOMPLETE)
    if observations.time is not None and model.seconds < np.inf:
        flag(status, np.isnat(observations.time), Status.INCOMPLETE)
    if settings.window is not None:
        if observations.time is None:
            raise InputError(
                f"window= selects by time, but the observations {observations.name!r} have none. "
                "Give them a time, or leave the window out."
            )
        flag(status, np.isnat(observations.time), Status.INCOMPLETE)
        flag(status, ~observations.within(*settings.window), Status.OUTSIDE_WINDOW)
    return np.where(status == Status.ASSIMILATED, of_place, status)


def named_sets(observations: Observations) -> list[ObservationSet]:
    """One set or several, each checked and under a name of its own."""
    listed = isinstance(observations, Iterable) and not isinstance(observations, xr.Dataset | str)
    listed = listed and not hasattr(observations, "keys") and not hasattr(observations, "shape")
    given_sets: Any = observations if listed else [observations]
    # Copies, so that a later edit of a set cannot change this analysis or its feedback.
    sets = [read_set(_copied(each) if isinstance(each, xr.Dataset) else each) for each in given_sets]
    given, taken = {each.name for each in sets}, set[str]()
    for number, each in enumerate(sets):
        suffixed = (name for n in count(2) if (name := f"{each.name}_{n}") not in given)
        name = next(name for name in chain([each.name], suffixed) if name not in taken)
        taken.add(name)
        sets[number] = replace(each, name=name)
    return sets


def _copied(observations: xr.Dataset) -> xr.Dataset:
    """A deep copy, but for any sensitivities, which may be far larger than all else."""
    copy = without_sensitivities(observations).copy(deep=True)
    return (
        copy
        if len(copy.variables) == len(observations.variables)
        else observations.copy().assign(copy.data_vars)
    )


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

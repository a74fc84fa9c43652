"""What an analysis is asked to do, checked against the prior's coordinates before any field is read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.filters import checks
from geoda.filters.background import Background
from geoda.filters.error_correlation import error_model, require_definite
from geoda.filters.inflation import factor_varies, inflated
from geoda.filters.localization import Reach
from geoda.filters.recipe import EVERYWHERE, Recipe
from geoda.filters.sets import named_sets
from geoda.filters.settings import SINGLE_STATE, Settings
from geoda.filters.variables import require_members, updated_fields
from geoda.grid.annotations import as_dataset
from geoda.grid.layout import Layout, describe
from geoda.grid.model import Field, TimeAxis
from geoda.kernels.correlated import ErrorModel
from geoda.observations.table import ObservationSet
from geoda.operators.functions import checked_functions
from geoda.operators.ground import ELEVATION_OFFSET, station_elevation
from geoda.operators.heights import HeightScale, above_ground
from geoda.operators.placement import PlacedSet, place


@dataclass(frozen=True)
class Problem:
    prior: xr.Dataset
    state: xr.Dataset  # what both passes read: the prior, inflated by fields, with the companions
    companions: dict[str, dict[str, str]]  # by variable and role, the names of further arrays in `state`
    background: Background
    layout: Layout
    member_dim: str | None  # None for a single state
    updated: list[Field]
    group_of: dict[str, int]  # for each updated variable, its place in the recipe's groups
    sets: list[PlacedSet]
    settings: Settings
    recipe: Recipe
    heights: HeightScale | None  # None without a vertical taper
    clock: TimeAxis | None  # puts the observations' times on the prior's scale; None without a time taper

    @classmethod
    def pose(
        cls, prior: xr.Dataset, observations: xr.Dataset | Iterable[xr.Dataset], settings: Settings
    ) -> "Problem":
        layout = describe(prior)
        member_dim = _member_dim(prior, layout, single=settings.method == SINGLE_STATE)
        named = named_sets(observations)
        functions = checked_functions(settings.operators, {each.variable for each in named})
        sets = [place(each, prior, layout, functions) for each in named]
        for placed in sets:
            if not any(part.field.member_dim for part in placed.further):
                require_members(placed.field, member_dim, "observed")
        updated = updated_fields(prior, layout, settings.variables)
        names = [field.name for field in updated]
        _require_updated(settings, updated)

        affects = _affects(settings, named, updated)
        spared = {
            name
            for name in names
            if named and all(name not in affects.get(each.name, [name]) for each in named)
        }
        state, factors = inflated(
            prior, settings.inflation, updated, spared, settings.log_space, settings.seed
        )
        background = Background.of(prior, member_dim, sets, updated, settings)
        if member_dim is None:
            updated = background.among(updated, named=settings.variables is not None)
            _require_updated(settings, updated)
        roles = {"error": background.errors, "anomalies": background.anomalies}
        roles["factor"] = factors if settings.inflation.adaptive else {}
        companions = {
            name: {role: f"geoda_{role}_{name}" for role in roles if name in roles[role]} for name in names
        }
        added = {each: roles[role][name] for name, own in companions.items() for role, each in own.items()}
        state = state.assign(added) if added else state

        reaches, static = _reaches(settings, [each.name for each in named])
        fields, tapers = updated + [placed.field for placed in sets], [*reaches.values(), static]
        heights = _heights(fields, tapers, layout)
        if heights and heights.terrain:
            sets = [_at_stations(placed) for placed in sets]
        clock = _clock(fields, sets) if any(each.seconds < np.inf for each in tapers) else None
        recipe, group_of = _recipe(settings, sets, updated, affects, reaches, static)
        return cls(
            prior, state, companions, background, layout, member_dim, updated, group_of, sets, settings,
            recipe, heights, clock,
        )  # fmt: skip

    @property
    def members(self) -> int:
        """Of the prior, or of the fixed ensemble."""
        return self.prior.sizes[self.member_dim] if self.member_dim else self.background.members

    @property
    def member_labels(self) -> tuple[str, ...]:
        if self.member_dim is None and not self.background.anomalies:
            return ()
        ensemble = self.prior if self.member_dim else as_dataset(self.settings.ensemble)
        dim = self.member_dim or describe(ensemble).member_dim
        return tuple(f"{dim}={label}" for label in ensemble[dim].values)

    @property
    def fields(self) -> list[Field]:
        return self.updated + [placed.field for placed in self.sets]

    @property
    def heights_by_set(self) -> dict[str, HeightScale]:
        """A retrieval's taper is scaled to peak at one, which depends on its set's cutoff."""
        if self.heights is None:
            return {}
        own = dict(zip(self.recipe.sets, (each.vertical for each in self.recipe.cutoffs), strict=False))
        return {
            name: replace(self.heights, cutoff=cutoff) if cutoff < np.inf else self.heights
            for name, cutoff in own.items()
        }


def _require_updated(settings: Settings, updated: Sequence[Field]) -> None:
    names = [field.name for field in updated]
    for keyword in ("bounds", "log_space"):
        checks.require_known(keyword, getattr(settings, keyword), names, "the updated variables")


def _reaches(settings: Settings, names: Sequence[str]) -> tuple[dict[str, Reach], Reach]:
    """Of each set's localization, and of the static correlation."""
    given = checks.by_set("localization", settings.localization, names or [""])
    if missing := [name for name in names if name not in given]:
        raise InputError(f"localization= is given by set, but lacks {', '.join(map(repr, missing))}. Add it.")
    static = Reach.of(settings.correlation if settings.static_weight else None, "localization")
    return {name: Reach.of(given[name], "localization") for name in sorted(given)} or {"": static}, static


def _heights(fields: Sequence[Field], reaches: Sequence[Reach], layout: Layout) -> HeightScale | None:
    vertical = dict(each.vertical for each in reaches if each.vertical)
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


def _affects(
    settings: Settings, sets: Sequence[ObservationSet], updated: Sequence[Field]
) -> dict[str, list[str]]:
    affects = {
        name: checks.names("affects", variables)
        for name, variables in checks.by_set(
            "affects", settings.affects, [each.name for each in sets]
        ).items()
    }
    checks.require_known(
        "affects", chain(*affects.values()), (each.name for each in updated), "the updated variables"
    )
    return affects


def _recipe(
    settings: Settings,
    placed: Sequence[PlacedSet],
    updated: Sequence[Field],
    affects: Mapping[str, Sequence[str]],
    reaches: Mapping[str, Reach],
    static: Reach,
) -> tuple[Recipe, dict[str, int]]:
    sets, turns = (
        [each.observations for each in placed],
        {each.observations.name: each.turn for each in placed},
    )
    by_name, inflation = {each.name: each for each in sets}, settings.inflation
    correlations = checks.by_set("error_correlation", settings.error_correlation, by_name)
    models = [error_model(correlations.get(name), by_name[name]) for name in sorted(by_name)]
    sources = {
        field.name: tuple(
            n for n, name in enumerate(reaches) if field.name in affects.get(name, [field.name])
        )
        for field in updated
    }
    groups = tuple(dict.fromkeys(sources.values())) or (tuple(range(len(reaches))),)
    layered = any(each.vertical for each in (*reaches.values(), static))
    recipe = Recipe(
        method=settings.method,
        sets=tuple(reaches),
        cutoffs=tuple(each.cutoffs for each in reaches.values()),
        models=tuple(models or [ErrorModel()]),
        correlated=any(model.independent < 1 for model in models)
        or (layered and any(each.soundings and not each.retrieval for each in sets)),
        groups=groups,
        turns=tuple(turns.get(name) for name in reaches),
        surveyed=tuple(
            each.observations.name
            for each in placed
            if "simulated" in each.observations.dataset.variables
            or any(part.field.member_dim and part.field.name not in sources for part in (each, *each.further))
            or (settings.ensemble is not None and each.field.name not in sources)
        ),
        static_weight=settings.static_weight,
        static_cutoffs=static.cutoffs if settings.static_weight else EVERYWHERE,
        inflation=1.0 if factor_varies(inflation) else float(inflation.factor),  # type: ignore[arg-type]
        adaptive=inflation.adaptive,
        rtpp=inflation.rtpp,
        rtps=inflation.rtps,
        capped=inflation.capped,
        rotate=settings.rotate,
        outlier=settings.outlier,
        huber=settings.huber,
        seed=settings.seed,
        analysis_error=settings.analysis_error,
        maps=settings.maps,
    )
    if recipe.in_observation_space:
        require_definite("The cutoff= of correlation=", recipe.static_cutoffs.horizontal_km)
    if recipe.in_observation_space and recipe.static_weight < 1:
        require_definite("In a Schur product, the cutoff=", recipe.cutoffs[0].horizontal_km)
        if len(set(recipe.cutoffs)) > 1:
            raise InputError(
                "A Schur product with a localization for each set is no valid covariance. Give one "
                "localization=, or use a local method such as 'lenkf', without a static covariance."
            )
    return recipe, {name: groups.index(own) for name, own in sources.items()}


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

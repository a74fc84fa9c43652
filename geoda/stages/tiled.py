"""A problem cut into tiles: what each grid's tasks read, and which observations belong to which tile."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geoda.engine.limits import Memory, require_fit
from geoda.engine.runners import GraphRunner, Runner, runner_for
from geoda.engine.tiles import TilePlace, Tiling, bounding_box, choose_tiling, regions_near, tile_places
from geoda.methods.transforms import transform_of
from geoda.operators.base import TileVariable
from geoda.operators.heights import HeightScale
from geoda.operators.linear_sampling import LinearSampling, bind_variables
from geoda.operators.observer import Observer, Regions
from geoda.stages.problem import Problem
from geoda.stages.tile_update import UpdatedVariable
from geoda.state.blocks import BoundFormula, TileInputs
from geoda.state.model import HorizontalGrid
from geoda.state.parameters import Nowhere, is_parameter


class UpdatedGrid(NamedTuple):
    """The variables that are updated on one horizontal grid, and the arrays that its tasks read for that."""

    inputs: TileInputs
    variables: dict[str, UpdatedVariable]


@dataclass(frozen=True)
class TiledProblem:
    """A problem, with the runner and the tiles that all its stages share."""

    problem: Problem
    runner: Runner
    tilings: dict[HorizontalGrid, Tiling]
    """For each grid that is observed or updated."""
    updated: dict[HorizontalGrid, UpdatedGrid]
    regions: Regions
    linear: list[LinearSampling]
    """One for each of the problem's linear sets."""
    totals: LinearSampling | None

    @classmethod
    def of(cls, problem: Problem) -> "TiledProblem":
        """Refuses a problem that no task could hold. Nothing is read yet."""
        observer = Observer(
            problem.state, problem.member_dim, problem.sets, _heights_by_set(problem), problem.fields
        )
        updated, terms, observed = (
            _updated_grids(problem),
            dict[HorizontalGrid, dict](),
            dict[HorizontalGrid, TileInputs](),
        )
        operators = [each.operator for each in problem.linear_sets] + (
            [problem.totals] if problem.totals else []
        )
        for operator in operators:
            bind_variables(operator, observed, problem.state, problem.member_dim)
        for grid, inputs in [
            *((grid, each.inputs) for grid, each in updated.items()),
            *observer.inputs.items(),
            *observed.items(),
        ]:
            terms[grid] = terms.get(grid, {}) | inputs.terms
        reads = {grid: [term.read(problem.state) for term in own] for grid, own in terms.items()}
        runner = runner_for(variable for variables in reads.values() for variable in variables)
        tilings = {grid: choose_tiling(grid, each, threads=runner.threads) for grid, each in reads.items()}

        places = problem.usable_places()
        for grid, variables in reads.items():
            reach_km = _reach_km(problem, grid) if grid in updated else None
            require_fit(
                grid,
                variables,
                tilings[grid],
                problem.members,
                np.nan_to_num(np.concatenate(places)),
                reach_km,
            )
        problem.method.require_room(places, Memory(lazy=isinstance(runner, GraphRunner)))
        linear = [LinearSampling.of(operator, tilings, runner) for operator in operators]
        totals = linear.pop() if problem.totals else None
        return cls(problem, runner, tilings, updated, observer.assign(tilings, runner), linear, totals)

    @cached_property
    def positions(self) -> list[dict[str, np.ndarray]]:
        """By region and set, its observations.

        After the tiles' regions, each linear set is one of its own.
        """
        linear = [{each.observations.name: np.arange(len(each.status))} for each in self.problem.linear_sets]
        return self.regions.positions + linear

    def neighbourhoods(self, grid: HorizontalGrid) -> list[tuple[TilePlace, np.ndarray]]:
        """For each tile of a grid: where it is, and the numbers of the regions within reach."""
        places = tile_places(grid, self.tilings[grid])
        if (regions := len(self.positions)) < 2:
            return [(place, np.arange(regions)) for place in places]
        near = regions_near(
            np.array([each.box for each in places]), self._region_boxes, _reach_km(self.problem, grid)
        )
        linear = np.arange(len(self.regions.positions), regions)
        return [(place, np.append(own, linear)) for place, own in zip(places, near, strict=True)]

    @cached_property
    def _region_boxes(self) -> np.ndarray:
        sets, boxes = {placed.observations.name: placed.observations for placed in self.problem.sets}, []
        for positions in self.regions.positions:
            latitude = np.concatenate([sets[name].latitude[where] for name, where in positions.items()])
            longitude = np.concatenate([sets[name].longitude[where] for name, where in positions.items()])
            boxes.append(bounding_box(latitude, longitude))
        return np.reshape(boxes, (-1, 2, 3))


def _reach_km(problem: Problem, grid: HorizontalGrid) -> float:
    return np.inf if isinstance(grid, Nowhere) else problem.method.reach_km


def _heights_by_set(problem: Problem) -> dict[str, HeightScale]:
    """A retrieval's taper is scaled to peak at one, which depends on its set's cutoff."""
    if (heights := problem.heights) is None:
        return {}
    own = {name: problem.method.localization[problem.source(name)].vertical for name in problem.statuses}
    return {
        name: replace(heights, cutoff=cutoff) if cutoff < np.inf else heights for name, cutoff in own.items()
    }


def _updated_grids(problem: Problem) -> dict[HorizontalGrid, UpdatedGrid]:
    settings, background = problem.settings, problem.background
    factors = problem.factors if settings.inflation.adaptive else {}
    grids: dict[HorizontalGrid, UpdatedGrid] = {}
    heights: dict[tuple[int, ...], BoundFormula] = {}  # Variables on the same levels share one.
    for field in problem.updated:
        name, axes = field.name, (id(field.horizontal), id(field.vertical), id(field.time))
        inputs, variables = grids.setdefault(
            field.horizontal, UpdatedGrid(TileInputs(problem.state, problem.member_dim), {})
        )
        if problem.heights and axes not in heights and not is_parameter(field):
            heights[axes] = inputs.bind(problem.heights.formula(field, problem.fields), field)
        static, fixed, factor = (
            inputs.beside(field, arrays[name]) if name in arrays else None
            for arrays in (background.errors, background.anomalies, factors)
        )
        variables[name] = UpdatedVariable(
            bound=TileVariable.bind(
                inputs, field, heights.get(axes), timed=bool(problem.clock) and not is_parameter(field)
            ),
            group=problem.group_of[name],
            is_parameter=is_parameter(field),
            transform=transform_of(field, logarithmic=name in settings.log_space),
            limits=settings.bounds.get(name),
            static_error=static,
            static_number=list(background.errors).index(name) if static else 0,
            fixed_anomalies=fixed,
            factor=factor,
        )
    return grids

"""The second pass: each tile is updated from the regions within reach of it."""

from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr
from dask.core import flatten
from dask.task_spec import TaskRef

from geoda.filters import notices
from geoda.filters.first_pass import Screened
from geoda.filters.grid_work import GridWork
from geoda.filters.notices import Tally
from geoda.filters.observation_space import Solution, solve_in_observation_space
from geoda.filters.problem import Problem
from geoda.filters.regions import bounding_box, columns_by_tile, regions_near
from geoda.filters.screening import Members
from geoda.filters.solvers import solve_globally
from geoda.filters.tile_update import Part, TileUpdate, UpdatedVariable
from geoda.filters.transforms import transform_of
from geoda.filters.variables import without_packing
from geoda.grid.tiling.runners import GraphRunner, Output, Runner
from geoda.grid.tiling.tiles import Tiling
from geoda.kernels.table import ObservationTable


class SecondPass:
    """Grids are added one by one."""

    def __init__(self, problem: Problem, screened: Screened, runner: Runner) -> None:
        self._problem, self._screened, self._runner = problem, screened, runner
        self.parts: dict[Part, xr.Variable] = {}
        self.tallies: list[Any] = []
        self.costs: Any = None
        self._tiles: dict[Part, tuple[Tiling, list[Any]]] = {}
        self._boxes = region_boxes(problem, screened)

        recipe = problem.recipe
        everything = screened.tables, screened.members, recipe
        self._global, self._inverse, self._solved = None, None, list[Any]()
        if recipe.transform is not None and recipe.is_global:
            self._global = runner.call("solve", solve_globally, *everything)
        is_local = recipe.transform is not None and not recipe.is_global
        self._tables = screened.tables if is_local or recipe.adaptive or recipe.maps_solves else []
        if recipe.in_observation_space:
            solution = runner.call("solve", solve_in_observation_space, *everything)
            calls = [(solution, region) for region in range(len(screened.tables))]
            self._solved = runner.map("solved", _solved_region, calls, trivial=True)
            self._inverse = runner.call("inverse", attrgetter("inverse"), solution)
            if "cost_background" in recipe.feedback_columns:
                self.costs = runner.call("costs", attrgetter("costs"), solution)

    def add(self, work: GridWork, tiling: Tiling) -> None:
        problem, tiles = self._problem, columns_by_tile(work.grid, tiling)
        variables = {name: self._updated(name, work) for name in work.variables}
        outputs = self._outputs(work, variables)
        update = TileUpdate(variables, tuple(outputs), problem.recipe, len(problem.background.errors))
        arrays = self._runner.read_all(work.updating.variables(problem.state), tiling)
        boxes = np.array([each.box for each in tiles])
        nearby = regions_near(boxes, self._boxes, problem.recipe.km) if self._tables or self._solved else None
        calls = []
        for number, (tile, columns) in enumerate(zip(arrays, tiles, strict=True)):
            tables, solved = (
                [each[n] for n in nearby[number]] if each and nearby else []
                for each in (self._tables, self._solved)
            )
            calls.append((tile, self._screened.members, columns, tables, self._global, solved, self._inverse))
        filled, tallies = self._runner.fill("update", update.fill, calls, list(outputs.values()), tiling)
        self.tallies += tallies
        for (part, output), values in zip(outputs.items(), filled, strict=True):
            self.parts[part] = self._labelled(part, output, values)
            self._tiles[part] = tiling, tallies

    def _updated(self, name: str, work: GridWork) -> UpdatedVariable:
        problem, static = self._problem, list(self._problem.background.errors)
        return UpdatedVariable(
            work.variables[name],
            problem.group_of[name],
            static.index(name) if name in static else None,
            transform_of(problem.layout.fields[name], logarithmic=name in problem.settings.log_space),
            problem.settings.bounds.get(name),
        )

    def _outputs(self, work: GridWork, variables: dict[str, UpdatedVariable]) -> dict[Part, Output]:
        outputs = {}
        for name, updated in variables.items():
            variable = self._problem.prior.variables[name]
            outputs[name, "members"] = Output(variable.dims, variable.shape, variable.dtype)
            sizes = {dim: size for dim, size in variable.sizes.items() if dim != self._problem.member_dim}
            dtype = np.dtype(np.float32 if variable.dtype.itemsize <= 4 else np.float64)
            for kind in updated.statistics(self._problem.recipe):
                outputs[name, kind] = Output(tuple(sizes), tuple(sizes.values()), dtype)
        dims = work.grid.dims
        outputs[next(iter(work.variables)), "count"] = Output(dims, work.grid.stored_shape, np.dtype("i4"))
        return outputs

    def _labelled(self, part: Part, output: Output, values: Any) -> xr.Variable:
        if part[1] != "members":
            return xr.Variable(output.dims, values)
        prior = self._problem.prior.variables[part[0]]
        return xr.Variable(output.dims, values, dict(prior.attrs), without_packing(prior.encoding))

    def with_warnings(self, runner: GraphRunner, warned: TaskRef) -> dict[Part, xr.Variable]:
        parts, members = {}, (self._screened.members, self._problem.member_labels)
        for part, variable in self.parts.items():
            tiling, tallies = self._tiles[part]
            keys = list(flatten(variable.data.__dask_keys__()))
            by_chunk = [tallies[tile] for tile in tiling.chunk_order(variable.dims)]
            calls = [
                (TaskRef(key), part[0], tally, *members, warned)
                for key, tally in zip(keys, by_chunk, strict=True)
            ]
            chunks = runner.map("checked", _after_warnings, calls)
            data: Any = runner.array("analysis", chunks, variable.data.chunks, variable.dtype)
            parts[part] = variable.copy(data=data)
        return parts


def region_boxes(problem: Problem, screened: Screened) -> np.ndarray:
    sets, boxes = {placed.observations.name: placed.observations for placed in problem.sets}, []
    for positions in screened.positions:
        latitude = np.concatenate([sets[name].latitude[where] for name, where in positions.items()])
        longitude = np.concatenate([sets[name].longitude[where] for name, where in positions.items()])
        boxes.append(bounding_box(latitude, longitude))
    return np.reshape(boxes, (-1, 2, 3))


def _solved_region(solution: Solution, region: int) -> ObservationTable:
    return solution.tables[region]


def _after_warnings(
    chunk: np.ndarray, name: str, tally: Tally, members: Members, labels: tuple[str, ...], _: None
) -> np.ndarray:
    notices.warn_of(notices.from_counts({key: "some" for key in tally.counts if key[0] == name}))
    if name in tally.surveys:
        notices.warn_of(notices.far_members({name: tally.surveys[name]}, [labels[n] for n in members.in_use]))
    return chunk

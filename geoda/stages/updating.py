"""Stages 3 and 4: the method prepares what takes all the observations, and then updates tile after tile."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoda.engine.runners import Output
from geoda.kernels.table import ObservationTable
from geoda.methods.base import Method
from geoda.methods.footprints import Footprint
from geoda.methods.inflation import Relaxation
from geoda.methods.variables import without_packing
from geoda.stages.problem import Problem
from geoda.stages.screening import Screened
from geoda.stages.tile_update import INFORMATION, Part, TileUpdate, UpdatedVariable
from geoda.stages.tiled import TiledProblem
from geoda.state.model import HorizontalGrid
from geoda.state.moments import Members


class Prepared(NamedTuple):
    """What the tiles need of the observations, for one group of variables."""

    tables: list[Any]
    """The `ObservationTable` of each region."""
    shared: Any
    """The `Solution.shared` of a method that needs all the observations, or None."""
    totals: Any = None
    """Its `Solution.totals`."""


class Updated(NamedTuple):
    """The analysis on the grid."""

    parts: dict[Part, xr.Variable]
    tallies: dict[HorizontalGrid, list[Any]]
    """The `Tally` of each tile."""


def prepare(tiled: TiledProblem, screened: Screened) -> list[Prepared]:
    """Let the method see all the observations at once, if it needs to: once for each group of variables."""
    problem, runner = tiled.problem, tiled.runner
    prepared = []
    for method, sources in problem.groups:
        if not method.needs_all_observations:
            prepared.append(Prepared(screened.tables, None))
            continue
        footprints = screened.footprints if method.localizes_covariance else []
        solved = runner.call("solve", _solve, method, screened.tables, footprints, sources, screened.members)
        calls = [(solved, region) for region in range(len(screened.tables))]
        tables = runner.map("solved", _region_of, calls, trivial=True)
        prepared.append(
            Prepared(tables, *runner.pick("shared", [solved], 1), *runner.pick("totals", [solved], 2))
        )
    return prepared


def _solve(
    method: Method,
    regions: Sequence[ObservationTable],
    footprints: Sequence[Footprint],
    sources: tuple[int, ...],
    members: Members,
) -> tuple[Any, ...]:
    own = [table.from_sources(sources) for table in regions]
    table, *rest = method.prepare(ObservationTable.concatenate(own, len(members.in_use)), footprints)
    stops = np.cumsum([len(region) for region in own], dtype=int)
    return [
        table.take(slice(stop - len(region), stop)) for region, stop in zip(own, stops, strict=True)
    ], *rest


def _region_of(solved: tuple[Any, ...], region: int) -> ObservationTable:
    return solved[0][region]


def update(tiled: TiledProblem, screened: Screened, prepared: Sequence[Prepared]) -> Updated:
    """Update each tile of each grid from the regions within reach of it."""
    problem, runner, updated = tiled.problem, tiled.runner, Updated({}, {})
    for grid, (inputs, variables) in tiled.updated.items():
        outputs = _outputs(problem, grid, variables)
        task = _tile_update(problem, variables, tuple(outputs))
        arrays = runner.read_all(inputs.variables(problem.state), tiled.tilings[grid])
        calls = []
        gridded, windows = problem.covariates.get(grid), tiled.tilings[grid].windows()
        for own, (place, near), window in zip(arrays, tiled.neighbourhoods(grid), windows, strict=True):
            regions = [
                [each.tables[n] for n in near] if task.reads_tables(group) else []
                for group, each in enumerate(prepared)
            ]
            shared = [
                each.shared if group in task.own_groups else None for group, each in enumerate(prepared)
            ]
            calls.append(
                (own, screened.members, place, regions, shared, None if gridded is None else gridded[window])
            )
        filled, updated.tallies[grid] = runner.fill(
            "update", task.fill, calls, list(outputs.values()), tiled.tilings[grid]
        )
        for ((name, kind), output), values in zip(outputs.items(), filled, strict=True):
            if kind == "count" and variables[name].is_parameter:
                continue
            prior = problem.prior.variables[name]
            labels = (
                (dict(prior.attrs), without_packing(prior.encoding)) if kind == "members" else (None, None)
            )
            updated.parts[name, kind] = xr.Variable(output.dims, values, *labels)
    return updated


def _tile_update(
    problem: Problem, variables: dict[str, UpdatedVariable], parts: tuple[Part, ...]
) -> TileUpdate:
    settings, inflation = problem.settings, problem.settings.inflation
    return TileUpdate(
        variables=variables,
        parts=parts,
        groups=tuple(problem.groups),
        single_state=settings.single_state,
        static_variables=len(problem.background.errors),
        has_fixed_ensemble=bool(problem.background.anomalies),
        inflation=settings.uniform_inflation,
        adaptive=inflation.adaptive,
        relaxation=Relaxation(
            inflation.rtpp, inflation.rtps, inflation.capped, settings.seed if settings.rotate else None
        ),
        maps_information=settings.maps and not problem.method.localizes_covariance,
    )


def _outputs(
    problem: Problem, grid: HorizontalGrid, variables: dict[str, UpdatedVariable]
) -> dict[Part, Output]:
    """Each variable's members and statistics, and last the grid's count of observations."""
    settings, outputs = problem.settings, {}
    for name, updated in variables.items():
        variable = problem.prior.variables[name]
        outputs[name, "members"] = Output(variable.dims, variable.shape, variable.dtype)
        wanted = {
            **dict.fromkeys(("increment", "prior_spread", "analysis_mean"), True),
            "analysis_spread": not settings.single_state or settings.analysis_error,
            "clipped": updated.limits is not None,
            "inflation": settings.inflation.adaptive > 0,
            "spread_reduction": settings.maps,
            **dict.fromkeys(INFORMATION, settings.maps and not problem.method.localizes_covariance),
        }
        sizes = {dim: size for dim, size in variable.sizes.items() if dim != problem.member_dim}
        statistic = Output(
            tuple(sizes), tuple(sizes.values()), np.dtype("f4" if variable.dtype.itemsize <= 4 else "f8")
        )
        outputs |= {(name, kind): statistic for kind, is_wanted in wanted.items() if is_wanted}
    outputs[next(iter(variables)), "count"] = Output(grid.dims, grid.stored_shape, np.dtype("i4"))
    return outputs

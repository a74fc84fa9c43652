"""An analysis as steps over tiles: sample the prior, screen, update, and sample the analysis."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from geoda.filters import notices
from geoda.filters.first_pass import Screened, first_pass
from geoda.filters.grid_work import GridWork, work_by_grid
from geoda.filters.limits import require_fit
from geoda.filters.outcome import Ledger, Outcome
from geoda.filters.problem import Problem
from geoda.filters.screening import score_region
from geoda.filters.second_pass import SecondPass
from geoda.filters.solvable import require_solvable
from geoda.filters.tile_update import Part
from geoda.grid.tiling.runners import GraphRunner, Runner, runner_for
from geoda.grid.tiling.tiles import Tiling, choose_tiling
from geoda.operators.observer import Observer, Regions


class Analysed(NamedTuple):
    parts: dict[Part, xr.Variable]
    outcome: Outcome | da.Array  # if lazy, an array with the Outcome as its one element
    # Lazy parts again, for computing without the outcome: their tasks give its warnings themselves.
    warning_parts: dict[Part, xr.Variable] | None = None

    def shaped_like(self, prior: xr.Dataset) -> "Analysed":
        """With the dimensions of length one that were taken from the prior for the analysis."""

        def restored(parts: dict[Part, xr.Variable]) -> dict[Part, xr.Variable]:
            return {
                (name, kind): each.set_dims(prior.variables[name].dims) if kind == "members" else each
                for (name, kind), each in parts.items()
            }

        lazy = self.warning_parts
        return Analysed(restored(self.parts), self.outcome, restored(lazy) if lazy else lazy)


def screen(
    problem: Problem, statuses: dict[str, np.ndarray]
) -> tuple[Runner, list[tuple[GridWork, Tiling]], Regions, Screened]:
    """Cut each grid into tiles, and make the first pass."""
    observer = Observer(
        problem.state, problem.member_dim, problem.sets, problem.heights_by_set, problem.fields
    )
    works = work_by_grid(problem, observer)
    runner = runner_for(variable for work in works for variable in work.reads())
    tilings = [choose_tiling(work.grid, work.reads(), threads=runner.threads) for work in works]
    require_fit(problem, statuses, works, tilings)
    require_solvable(problem, statuses, lazy=isinstance(runner, GraphRunner))
    by_grid = {work.grid: each for work, each in zip(works, tilings, strict=True)}
    regions = observer.deal(by_grid, runner)
    screened = first_pass(problem, statuses, regions, by_grid, runner)
    return runner, list(zip(works, tilings, strict=True)), regions, screened


def analyse(problem: Problem, statuses: dict[str, np.ndarray]) -> Analysed:
    runner, tiled, regions, screened = screen(problem, statuses)
    update = SecondPass(problem, screened, runner)
    for work, tiling in tiled:
        if work.variables:
            update.add(work, tiling)

    analysis = with_members(problem.prior, update.parts)
    samples = regions.for_analysis().sample(analysis, runner).by_region
    turns = {each.observations.name: each.turn for each in problem.sets}
    scores = runner.map(
        "score",
        score_region,
        [
            (*each, screened.members, tuple(turns[name] for name in positions))
            for positions, *each in zip(screened.positions, samples, screened.feedback, strict=True)
        ],
    )
    labels = problem.member_labels
    unread = {name: each for name, each in notices.off_the_grid(problem).items() if each.chunks is not None}
    messages = {name: notices.not_updated(name, problem.layout.unplaced[name]) for name in unread}
    differing = [runner.scalar(notices.differ(each.data)) for each in unread.values()]
    (ledger,) = runner.share(
        "ledger", [Ledger(statuses, screened.positions, labels, problem.recipe, messages)]
    )
    gathered = ledger, screened.members, screened.feedback, differing
    outcome = runner.call("outcome", Ledger.close, *gathered, scores, update.tallies, update.costs)
    if not isinstance(runner, GraphRunner):
        return Analysed(update.parts, outcome)
    boxed = runner.array("outcome", [runner.call("outcome", _boxed, outcome)], [(1,)], np.dtype(object))
    return Analysed(update.parts, boxed, update.with_warnings(runner, runner.call("warn", _warn, *gathered)))


def with_members(prior: xr.Dataset, parts: dict[Part, xr.Variable]) -> xr.Dataset:
    """The prior's twin."""
    twin = prior.copy()
    for (name, kind), variable in parts.items():
        if kind == "members":  # set in place, since `assign` would align every index again
            twin.variables[name].data, twin.variables[name].encoding = variable.data, variable.encoding
    return twin


def _boxed(outcome: Outcome) -> np.ndarray:
    return np.array([outcome], dtype=object)


def _warn(ledger: Ledger, *screening: Any) -> None:
    notices.warn_of(ledger.screening_warnings(*screening))

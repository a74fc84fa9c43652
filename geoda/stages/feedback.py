"""Stage 5, observing the analysis: how every observation compares with it, and what there is to warn of.

The feedback stays in regions until it reaches the caller, so that no task holds all of it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from geoda import directions
from geoda.engine.runners import GraphRunner
from geoda.kernels.ensemble_checks import ensemble_scores
from geoda.kernels.table import ObservationTable
from geoda.observations.status import Status
from geoda.operators.tile_sampling import Simulated
from geoda.stages.notices import Notices, Tally, off_the_grid, warn_of
from geoda.stages.observing import Observed
from geoda.stages.problem import Problem
from geoda.stages.screening import PriorFeedback, Screened
from geoda.stages.tile_update import Part
from geoda.stages.tiled import TiledProblem
from geoda.stages.updating import Prepared, Updated
from geoda.state.moments import Members, spread_of

FeedbackColumns = dict[str, np.ndarray]
"""Feedback on some observations of one set, by its names in the result."""
TOTAL_COLUMNS = ("prior_mean", "prior_spread", "analysis_mean", "analysis_spread", "degrees_of_freedom")


@dataclass(frozen=True)
class FeedbackOrder:
    """What it takes to put the regions' feedback back in the order of the input."""

    names: tuple[str, ...]
    statuses: dict[str, np.ndarray]
    """By set. They stand for the observations that belong to no region."""
    positions: list[dict[str, np.ndarray]]
    """By region and set."""

    def blank(self) -> dict[str, FeedbackColumns]:
        """The feedback by set, before any region's has arrived."""
        return {
            name: {column: np.full(len(status), np.nan) for column in self.names} | {"status": status.copy()}
            for name, status in self.statuses.items()
        }

    def enter(
        self, feedback: Mapping[str, FeedbackColumns], region: int, by_set: Sequence[FeedbackColumns]
    ) -> None:
        for (name, rows), columns in zip(self.positions[region].items(), by_set, strict=True):
            for column, values in columns.items():
                feedback[name][column][rows] = values


@dataclass(frozen=True)
class Analysed:
    """All that an analysis gives."""

    parts: dict[Part, xr.Variable]
    reports: list[Any] | da.Array
    """Each region's feedback by set, and last the warnings and the `TOTAL_COLUMNS`.

    If they are lazy, each is a chunk.
    """
    order: FeedbackOrder
    warning_parts: dict[Part, xr.Variable] | None = None
    """Lazy parts again, to be computed without the reports: their own tasks give the warnings."""

    def shaped_like(self, prior: xr.Dataset) -> "Analysed":
        """With the dimensions of length one that were taken from the prior for the analysis."""

        def restored(parts: dict[Part, xr.Variable]) -> dict[Part, xr.Variable]:
            return {
                (name, kind): each.set_dims(prior.variables[name].dims) if kind == "members" else each
                for (name, kind), each in parts.items()
            }

        return replace(
            self,
            parts=restored(self.parts),
            warning_parts=self.warning_parts and restored(self.warning_parts),
        )


def observe_analysis(
    tiled: TiledProblem,
    observed: Observed,
    screened: Screened,
    prepared: Sequence[Prepared],
    updated: Updated,
) -> Analysed:
    """Apply the observation operators to the analysis, and complete the feedback."""
    problem, runner, members = tiled.problem, tiled.runner, screened.members
    analysis = with_members(problem.prior, updated.parts)
    simulated = tiled.regions.for_analysis().sample(analysis, runner).by_region
    simulated += [[each.sample(analysis, problem.member_dim)] for each in tiled.linear]
    solved = prepared[0].tables if _has_costs(problem) else [None] * len(simulated)
    calls = [(*each, members) for each in zip(simulated, screened.feedback, solved, strict=True)]
    feedback = runner.map("score", _score_region, calls)

    notices = Notices.of(problem)
    differing = [runner.scalar(each) for each in off_the_grid(problem, lazy=True).values()]
    tally = runner.total(
        "total", [screened.tally, *(each for tiles in updated.tallies.values() for each in tiles)], Tally()
    )
    warnings, totals = runner.call("warnings", notices.of_analysis, members, tally, differing), None
    if tiled.totals:
        states = observed.totals, tiled.totals.sample(analysis, problem.member_dim)
        exact = prepared[0].totals if problem.settings.single_state else None
        totals = runner.call("totals", _totals, *states, exact, problem.settings.uniform_inflation, members)
    reports = runner.collected("reports", [*feedback, [warnings, totals]])
    order = FeedbackOrder(_feedback_names(problem), problem.statuses, tiled.positions)
    analysed = Analysed(updated.parts, reports, order)
    if isinstance(runner, GraphRunner):
        of_members = runner.call("warn", _warn, notices.of_members, members)
        of_screening = runner.call("warn", _warn, notices.of_tally, members, screened.tally, differing)
        parts = _warning_parts(tiled, runner, updated, (notices, members, of_members), of_screening)
        analysed = replace(analysed, warning_parts=parts)
    return analysed if problem.given is problem.prior else analysed.shaped_like(problem.given)


def with_members(prior: xr.Dataset, parts: Mapping[Part, xr.Variable]) -> xr.Dataset:
    """The prior's twin, with the analysed members in place of its own."""
    twin = prior.copy()
    for (name, kind), variable in parts.items():
        if kind == "members":  # set in place, since `assign` would align every index again
            twin.variables[name].data, twin.variables[name].encoding = variable.data, variable.encoding
    return twin


def _has_costs(problem: Problem) -> bool:
    """Only one exact solve in observation space has a cost function to share out."""
    is_one = len({each.sources for each in problem.groups}) == 1
    return is_one and problem.groups[0].method.localizes_covariance and problem.covariance.neighbours is None


def _feedback_names(problem: Problem) -> tuple[str, ...]:
    settings, names = problem.settings, ["prior_mean", "prior_spread", "analysis_mean", "analysis_spread"]
    names += [] if settings.single_state else ["prior_crps", "prior_rank", "analysis_crps", "analysis_rank"]
    names += [] if settings.huber is None else ["huber_weight"]
    return (*names, "cost_background", "cost_observations") if _has_costs(problem) else tuple(names)


def _score_region(
    analysis: Sequence[Simulated | None],
    prior: Sequence[PriorFeedback | None],
    solved: ObservationTable | None,
    members: Members,
) -> list[FeedbackColumns]:
    feedback = list[FeedbackColumns]()
    for simulated, before in zip(analysis, prior, strict=True):
        if simulated is None or before is None:
            feedback.append({})
            continue
        mean, anomalies = members.split(simulated.values, before.turn)
        if before.turn:
            mean = directions.nearest(mean, before.value, before.turn)
        feedback.append(columns := before.columns | {"analysis_mean": mean})
        if anomalies.shape[1] > 1:
            columns["analysis_spread"] = spread_of(anomalies)
            columns["analysis_crps"], columns["analysis_rank"] = ensemble_scores(
                anomalies, before.value - mean, before.error
            )
        if solved is not None:
            used, costs = columns["status"] == Status.ASSIMILATED, np.full((len(mean), 2), np.nan)
            own = solved.costs[solved.source == before.source]
            costs[used] = own if len(own) else 0.0  # A set that may change nothing has no part in the solve.
            columns["cost_background"], columns["cost_observations"] = costs.T
    return feedback


def _totals(
    prior: Simulated, analysis: Simulated, variances: np.ndarray | None, inflation: float, members: Members
) -> np.ndarray:
    """(total, column): the `TOTAL_COLUMNS`.

    A single state has the `variances` of its solve, for want of members.
    """
    (before, prior_anomalies), (after, anomalies) = (
        members.split(each.values, None) for each in (prior, analysis)
    )
    if variances is None:
        variances = np.column_stack([inflation * spread_of(prior_anomalies) ** 2, spread_of(anomalies) ** 2])
    variances = variances + 0 * before[:, None]
    freedom = (variances[:, 0] - variances[:, 1]) / np.where(variances[:, 0] == 0, 1.0, variances[:, 0])
    return np.column_stack([before, np.sqrt(variances[:, 0]), after, np.sqrt(variances[:, 1]), freedom])


def _warning_parts(
    tiled: TiledProblem,
    runner: GraphRunner,
    updated: Updated,
    shared: tuple[Any, ...],
    of_screening: Any,
) -> dict[Part, xr.Variable]:
    """Each chunk warns of what its own tile shows. The last alone waits for the screening of all regions."""
    parts = {}
    for (name, kind), variable in updated.parts.items():
        grid, lazy = tiled.problem.layout.fields[name].horizontal, variable.data
        tallies = [updated.tallies[grid][tile] for tile in tiled.tilings[grid].chunk_order(variable.dims)]
        by_chunk = zip(runner.chunks_of(lazy), tallies, strict=True)
        calls = [[chunk, name, tally, *shared] for chunk, tally in by_chunk]
        calls[-1].append(of_screening)
        checked: Any = runner.array("analysis", _after_warnings, calls, lazy.chunks, variable.dtype)
        parts[name, kind] = variable.copy(data=checked)
    return parts


def _warn(messages: Callable[..., Iterable[str]], *arguments: Any) -> None:
    warn_of(messages(*arguments))


def _after_warnings(
    chunk: np.ndarray, name: str, tally: Tally, notices: Notices, members: Members, *_: None
) -> np.ndarray:
    warn_of(notices.of_tile(name, members, tally))
    return chunk

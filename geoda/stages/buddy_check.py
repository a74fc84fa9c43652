"""The last step of screening: reject the observations that the others contradict."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geoda.kernels.table import ObservationTable
from geoda.methods.kriging import Kriging, contradicted, shuffled
from geoda.observations.status import Status
from geoda.stages.screening import PriorFeedback, Screened
from geoda.stages.tiled import TiledProblem


def check_buddies(tiled: TiledProblem, screened: Screened) -> Screened:
    """One task sees all the observations that have a place. Linear sets, whose regions come last, pass."""
    problem, runner, placed = tiled.problem, tiled.runner, len(tiled.regions.positions)
    if problem.settings.buddy is None or not placed:
        return screened
    tables = screened.tables[:placed]
    rejected = runner.call("buddies", _rejected, problem.covariance, tables, problem.settings.buddy)
    calls = [
        (rejected, region, table, screened.feedback[region], list(tiled.positions[region].values()))
        for region, table in enumerate(tables)
    ]
    checked = runner.map("checked", _without, calls)
    return screened._replace(
        tables=runner.pick("table", checked, 0) + screened.tables[placed:],
        feedback=runner.pick("feedback", checked, 1) + screened.feedback[placed:],
    )


def _rejected(covariance: Kriging, regions: Sequence[ObservationTable], limit: float) -> list[np.ndarray]:
    table = ObservationTable.concatenate(regions)
    order = shuffled(table)
    found = contradicted(covariance.sites_of(table).take(order), table.innovation[order], limit)
    return np.split(found[np.argsort(order)], np.cumsum([len(each) for each in regions])[:-1])


def _without(
    rejected: Sequence[np.ndarray],
    region: int,
    table: ObservationTable,
    feedback: Sequence[PriorFeedback | None],
    positions: Sequence[np.ndarray],
) -> tuple[ObservationTable, list[Any]]:
    marked: list[Any] = list(feedback)
    for n, (own, numbers) in enumerate(zip(feedback, positions, strict=True)):
        if own is not None:
            is_rejected = np.isin(numbers, table.number[rejected[region] & (table.source == own.source)])
            status = np.where(is_rejected, np.int8(Status.CONTRADICTED), own.columns["status"])
            marked[n] = own._replace(columns=own.columns | {"status": status})
    return table.take(~rejected[region]), marked

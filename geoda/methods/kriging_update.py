"""`kriging` as the two steps of a method: one solve for the observations, and the update of each domain."""

from dataclasses import replace

import numpy as np

from geoda.kernels.batch import Batch
from geoda.kernels.domain import Domain, Solver
from geoda.kernels.table import Cutoffs, ObservationTable
from geoda.methods.base import Solution
from geoda.methods.correlations import Points
from geoda.methods.covariates import BACKGROUND
from geoda.methods.kriging import Estimator, Kriging, shuffled

_ALL_TAPERS = Cutoffs(1.0, 1.0, 1.0)  # For these, a domain gives whatever heights and times it has.


def kriging_solution(kriging: Kriging, table: ObservationTable, right: np.ndarray) -> Solution:
    """The solve for these right sides (observation, side). Only an exact one has the costs of (12)."""
    if not len(table):
        return Solution(replace(table, costs=np.empty((0, 2))))
    order = shuffled(table)
    solved = Estimator.of(kriging.sites_of(table).take(order), right[order], kriging.neighbours)
    if kriging.neighbours is None:
        z = solved.weights()[np.argsort(order)]
        table = replace(table, costs=np.column_stack([z * (table.innovation - z), z * z]))
    return Solution(table, solved)


def kriging_solver(
    kriging: Kriging, domain: Domain, solved: Estimator | None, fixed_inflation: float, also: Solver | None
) -> Solver:
    """Adds the first estimate to the mean and any others to the anomalies, after `also` has run.

    It fills in the spreads of a single state, if the domain's statistics have room for them.
    """
    places, values, spreads = domain.places(_ALL_TAPERS), domain.values, domain.statistics
    names = kriging.fields

    def solver(batch: Batch, columns: slice) -> None:
        rows, where = domain.rows(columns), places(columns)
        static, covariates = np.empty((rows, 0)), np.zeros((rows, len(names)))
        if domain.static is not None:
            static = domain.static[columns].reshape(rows, -1)
        if domain.covariates is not None:
            covariates = domain.covariates[columns].repeat(values, axis=0)
        if BACKGROUND in names:
            covariates[:, names.index(BACKGROUND)] = batch.moments[0, :rows]
        anomalies = batch.x[:rows, : len(domain.in_use)]
        if domain.fixed is not None:
            anomalies = domain.fixed[columns].reshape(rows, -1) * np.sqrt(fixed_inflation)
        anomalies = np.where(np.isfinite(anomalies).all(axis=1, keepdims=True), anomalies, 0.0)
        latitude, longitude = (each.ravel()[columns, None] for each in (domain.latitude, domain.longitude))
        points = Points.at(latitude, longitude, where.height, where.time, covariates)
        sites = kriging.sites(points, static, anomalies)
        before = sites.variance + np.square(sites.trends).sum(axis=1)
        after = before.copy()
        if also is not None:
            also(batch, columns)
        own = np.flatnonzero((before > 0) & np.isfinite(batch.moments[0, :rows] + points.vectors[:, 0]))
        if solved is not None:
            estimates, after[own] = solved.at(sites.take(own), with_variance="analysis_spread" in spreads)
            own, estimates = own[estimates.any(axis=1)], estimates[estimates.any(axis=1)]
            batch.shifts[own] += estimates[:, 0]
            batch.x[own, : estimates.shape[1] - 1] += estimates[:, 1:]
            batch.changed[own] = True
            reached = columns.start + own // values
            domain.counts[reached] = np.maximum(domain.counts[reached], solved.neighbours)
        for name, variance in ("prior_spread", before), ("analysis_spread", after):
            if name in spreads:
                spreads[name][columns] = np.sqrt(variance).reshape(-1, values)

    return solver

"""The analysis at some observations from others, with their H(x) as the state that is updated."""

from dataclasses import replace

import numpy as np

from geoda.kernels.domain import Block, Domain, update
from geoda.kernels.table import EVERYWHERE, ObservationTable
from geoda.methods.base import Method
from geoda.methods.letkf import Letkf
from geoda.methods.local import OwnFilter
from geoda.methods.optimal_interpolation import OptimalInterpolation
from geoda.tuning.candidates import Candidate
from geoda.tuning.sample import Sample


def method_for(sample: Sample, candidate: Candidate) -> Method:
    """The cheapest method that gives the candidate's mean, which is all that is scored.

    A hybrid's is that of optimal interpolation with the members held fixed, and the built-in local filters
    share one.
    """
    settings, posed = sample.problem.settings, sample.problem.method
    vertical = settings.static_cutoffs if sample.single_state else posed.localization[0]
    own, static = (
        replace(vertical, horizontal_km=km or np.inf) for km in (candidate.cutoff, candidate.correlation)
    )
    common = (own,) * len(posed.localization), posed.error_models
    if candidate.static_weight or settings.method == "enkf":
        weight = candidate.static_weight
        return OptimalInterpolation(
            *common, static_weight=weight, correlation=static if weight else EVERYWHERE
        )
    return OwnFilter(*common, function=settings.method) if callable(settings.method) else Letkf(*common)


class Predictor:
    """One candidate's method, and the sample with that candidate's inflation and errors."""

    def __init__(self, sample: Sample, candidate: Candidate) -> None:
        self._method, self._factor = method_for(sample, candidate), candidate.error_factor
        table, static = sample.table, candidate.static_errors(sample) if candidate.static_weight else 0.0
        self._table = replace(
            table,
            anomalies=table.anomalies * np.sqrt(candidate.inflation) / self._factor,
            innovation=table.innovation / self._factor,
            static=table.static * static / self._factor,
            error=table.error * self._factor,
        )

    def increments(self, assimilated: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The change of the mean at the rows `targets`, in units of the sample's errors."""
        method, table, at = self._method, self._table.take(assimilated), self._table.take(targets)
        if isinstance(method, OptimalInterpolation):
            static = at.static[:, None] if method.static_weight else None
            fixed = at.anomalies[:, None] if method.static_weight < 1 else None
            domain = replace(_domain(at, np.zeros((len(at), 1))), static=static, fixed=fixed)
        else:
            table, domain = table.take(np.flatnonzero(table.anomalies.any(axis=1))), _domain(at, at.anomalies)
        (moments,) = update(domain, method.solver(domain, *method.prepare(table)))
        return np.asarray((moments.analysis_mean - moments.prior_mean).ravel() * self._factor)


def _domain(at: ObservationTable, members: np.ndarray) -> Domain:
    """One row of columns, each with one value."""
    state = np.ascontiguousarray(members.T)[:, None, None, None]
    block = Block(state, np.empty_like(state), at.heights[:, 0] if at.heights.shape[1] else None)
    return Domain([block], at.latitude[None], at.longitude[None], np.arange(len(state)))

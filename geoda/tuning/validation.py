"""Cross-validation: the folds, the prediction of each from the others, and the scores of the candidates."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geoda.errors import InputError
from geoda.kernels.domain import Block, Domain, update
from geoda.kernels.table import EVERYWHERE, ObservationTable
from geoda.methods.base import Method
from geoda.methods.letkf import Letkf
from geoda.methods.local import OwnFilter
from geoda.methods.optimal_interpolation import OptimalInterpolation
from geoda.prepare.selecting import station_identities, stations_or_places
from geoda.prepare.spacing import equal_cells
from geoda.prepare.working_set import WorkingSet, fingerprints
from geoda.tuning.candidates import Candidate
from geoda.tuning.sample import Sample

MOST_SCORED = 4000
_FEWEST_GROUPS = 10  # With fewer, a standard error means little.
DISTINCT = 2.0
"""Standard errors by which a candidate must be worse, to be told from the best."""


@dataclass(frozen=True, eq=False)
class Folds:
    """Which observations are withheld together, and which of them are scored."""

    count: int
    kind: str
    """What a group is, in the plural."""
    group: np.ndarray
    """For each row of a sample, its station or block."""
    scored: np.ndarray
    """The rows that are predicted."""

    @classmethod
    def draw(cls, sample: Sample, count: int, block_km: float | None, seed: int) -> "Folds":
        """The draw depends on the seed and on the names or places, never on their order."""
        table = sample.table
        if block_km is None:
            identity, kind = _stations(sample)
        else:
            identity, kind = equal_cells(table.latitude, table.longitude, block_km), "blocks"
        seeds = np.full(len(table), seed % 2**63)
        groups, group = np.unique(fingerprints(seeds, identity), return_inverse=True)
        if len(groups) < (fewest := max(count, _FEWEST_GROUPS)):
            remedy = "Give more observations" if block_km is None else "Give a smaller block="
            raise InputError(
                f"Cross-validation in {count} folds needs {fewest} {kind} or more with usable observations, "
                f"found {len(groups)}. {remedy}{', or fewer folds=' * (len(groups) >= _FEWEST_GROUPS)}."
            )
        lots, scored = fingerprints(seeds, identity, table.latitude, table.longitude, table.innovation), []
        for number in range(len(sample.sets)):
            rows = np.flatnonzero(sample.set_of == number)
            scored.append(rows[np.argsort(lots[rows], kind="stable")[:MOST_SCORED]])
        return cls(count, kind, group, np.sort(np.concatenate(scored)))

    @property
    def fold(self) -> np.ndarray:
        return self.group % self.count


def _stations(sample: Sample) -> tuple[np.ndarray, str]:
    identity, named = np.empty(len(sample.table), np.uint64), np.zeros(len(sample.table), bool)
    for number, each in enumerate(sample.sets):
        rows = np.flatnonzero(sample.set_of == number)
        identities, are_named = station_identities(WorkingSet(each.dataset))
        identity[rows], named[rows] = identities[sample.record[rows]], are_named[sample.record[rows]]
    return identity, stations_or_places(named)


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
    return OwnFilter(*common, transform=settings.method) if callable(settings.method) else Letkf(*common)


class Predictor:
    """The analysis at some observations from others, with their H(x) as the state that is updated.

    It holds one candidate's method, and the sample with that candidate's inflation and errors.
    """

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
        (moments,) = update(domain, method.solver(domain, *method.prepare(table)[:2]))
        return np.asarray((moments.analysis_mean - moments.prior_mean).ravel() * self._factor)


def _domain(at: ObservationTable, members: np.ndarray) -> Domain:
    """One row of columns, each with one value."""
    state = np.ascontiguousarray(members.T)[:, None, None, None]
    block = Block(state, np.empty_like(state), at.heights[:, 0] if at.heights.shape[1] else None)
    return Domain([block], at.latitude[None], at.longitude[None], np.arange(len(state)))


class Score(NamedTuple):
    """How well one candidate predicts the withheld observations."""

    residuals: np.ndarray
    """Observed minus predicted at the scored rows, in their own units."""
    losses: np.ndarray
    """Each group's part of the mean square."""

    @property
    def rmse(self) -> float:
        return float(np.sqrt(self.losses.sum()))


class Validator:
    """Scores candidates on one sample and its folds, and keeps the scores.

    With several sets, each counts alike: its mean square is taken relative to the prior's.
    """

    def __init__(self, sample: Sample, folds: Folds) -> None:
        self.sample, self.folds = sample, folds
        self.scores: dict[Candidate, Score] = {}
        self._ratios: dict[Candidate, np.ndarray] = {}
        rows = folds.scored
        self._set_of, self._group = sample.set_of[rows], np.unique(folds.group[rows], return_inverse=True)[1]
        self._counts = np.bincount(self._set_of)
        innovations = (sample.table.innovation * sample.error)[rows]
        totals = self._counts.astype(float)
        if len(totals) > 1:
            totals = len(totals) * np.maximum(np.bincount(self._set_of, innovations**2), np.finfo(float).tiny)
        self._weights = 1 / totals[self._set_of]
        self._shares = np.bincount(self._group, 1 / (len(totals) * self._counts[self._set_of]))
        self.prior = self._scored(innovations)

    def score(self, candidate: Candidate) -> Score:
        if candidate not in self.scores:
            sample, rows, fold = self.sample, self.folds.scored, self.folds.fold
            predictor, residuals = Predictor(sample, candidate), sample.table.innovation[rows]
            for number in np.unique(fold[rows]):
                withheld = fold[rows] == number
                residuals[withheld] -= predictor.increments(fold != number, rows[withheld])
            self.scores[candidate] = self._scored(residuals * sample.error[rows])
        return self.scores[candidate]

    def error_ratios(self, candidate: Candidate) -> tuple[float, np.ndarray]:
        """Desroziers' estimate of the observation error over the error assumed: of all sets, and of each."""
        if candidate not in self._ratios:
            table, rows = self.sample.table, self.folds.scored
            increments = Predictor(self.sample, candidate).increments(np.arange(len(table)), rows)
            products = table.innovation[rows] * (table.innovation[rows] - increments)
            means = np.append(products.mean(), np.bincount(self._set_of, products) / self._counts)
            self._ratios[candidate] = np.sqrt(np.where(means > 0, means, np.nan)) / candidate.error_factor
        return float(self._ratios[candidate][0]), self._ratios[candidate][1:]

    def settled(self, candidate: Candidate) -> Candidate:
        """The multiple whose observation error equals Desroziers' estimate."""
        return candidate.scaled(float(np.nan_to_num(self.error_ratios(candidate)[0], nan=1.0)))

    def chi2(self, candidate: Candidate) -> float:
        """The mean of innovation² / (background variance + error²)."""
        sample, weight = self.sample, candidate.static_weight
        variance = candidate.error_factor**2 + (1 - weight) * candidate.inflation * sample.variance
        if weight:
            static = sample.table.static * candidate.static_errors(sample)
            variance += weight * np.square(static).sum(axis=1)
        return float(np.mean(sample.table.innovation**2 / variance))

    def rmse_by_set(self, score: Score) -> np.ndarray:
        return np.asarray(np.sqrt(np.bincount(self._set_of, score.residuals**2) / self._counts))

    def standard_error(self, score: Score, other: Score | None = None) -> float:
        """The standard error of an RMSE, or of its difference from another. Whole groups are the draws."""
        losses = score.losses - (other.losses if other else 0.0)
        deviations, groups = losses - self._shares * losses.sum(), len(losses)
        variance = np.square(deviations).sum() * groups / max(groups - 1, 1)
        return float(np.sqrt(variance) / (score.rmse + (other or score).rmse or 1.0))

    def indistinguishable(self, score: Score, best: Score) -> bool:
        return score.rmse - best.rmse <= DISTINCT * self.standard_error(score, best) + 1e-9 * best.rmse

    def _scored(self, residuals: np.ndarray) -> Score:
        return Score(residuals, np.bincount(self._group, self._weights * residuals**2))

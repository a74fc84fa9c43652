"""Scores of candidates at withheld observations, and how sure a difference between two is."""

from typing import NamedTuple

import numpy as np

from geoda.tuning.candidates import Candidate
from geoda.tuning.folds import Folds
from geoda.tuning.prediction import Predictor
from geoda.tuning.sample import Sample

DISTINCT = 2.0
"""Standard errors by which a candidate must be worse, to be told from the best."""


class Score(NamedTuple):
    residuals: np.ndarray
    """Observed minus predicted at the scored rows, in their own units."""
    losses: np.ndarray
    """Each group's part of the mean square."""

    @property
    def rmse(self) -> float:
        return float(np.sqrt(self.losses.sum()))


class Validator:
    """With several sets, each counts alike: its mean square is taken relative to the prior's."""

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
        """Of an RMSE, or of its difference from another at the same places. Whole groups are the draws."""
        losses = score.losses - (other.losses if other else 0.0)
        deviations, groups = losses - self._shares * losses.sum(), len(losses)
        variance = np.square(deviations).sum() * groups / max(groups - 1, 1)
        return float(np.sqrt(variance) / (score.rmse + (other or score).rmse or 1.0))

    def indistinguishable(self, score: Score, best: Score) -> bool:
        return score.rmse - best.rmse <= DISTINCT * self.standard_error(score, best) + 1e-9 * best.rmse

    def _scored(self, residuals: np.ndarray) -> Score:
        return Score(residuals, np.bincount(self._group, self._weights * residuals**2))

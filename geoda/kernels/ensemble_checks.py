"""Two checks on an ensemble: whether a member lies far from the rest, and how it fares against observations.

An analysis mixes the members, so a forecast that blew up, or a file that was half written, would spread
into all the others. A `Survey` finds it, and those of tiles add up to that of the whole field.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from geoda.kernels.compiled import kernel

_FAR = 50.0  # in what the other members differ by
_FAR_IF_INTERMITTENT = 5e5  # Rain or graupel may well be in a few members only.
_FAR_AMONG_FEW = 1e4  # Two or three members tell little of how much members differ.
_ABSURD = 1e12
_POOL = 2**16


@dataclass(frozen=True)
class Survey:
    """The extremes and sums of one variable, by member."""

    rows: np.ndarray
    """(5, member): lowest, highest, sum, sum of squared differences from another member, and count."""

    @classmethod
    def empty(cls, members: int) -> "Survey":
        return cls(np.repeat([[np.inf], [-np.inf], [0.0], [0.0], [0.0]], members, axis=1))

    @classmethod
    def of(cls, mean: np.ndarray, anomalies: np.ndarray) -> "Survey":
        """The survey of values given as their means (value,) and anomalies (value, member)."""
        survey, mean = cls.empty(anomalies.shape[1]), mean + 0 * anomalies.sum(axis=1)
        survey.include(mean, np.array(anomalies, np.float64, order="C"), range(1), 1)
        return survey

    def include(self, mean: np.ndarray, anomalies: np.ndarray, own: range, period: int) -> None:
        """Add the rows whose number, modulo `period`, is in `own`, unless their mean is missing."""
        _include(self.rows, mean, anomalies, own.start, own.stop, max(period, 1))

    def __add__(self, other: "Survey") -> "Survey":
        a, b = self.rows, other.rows
        return Survey(np.vstack([np.minimum(a[0], b[0]), np.maximum(a[1], b[1]), a[2:] + b[2:]]))

    def far_members(self) -> np.ndarray:
        """The members whose mean or extremes lie far beyond anything that the majority differs by."""
        lowest, highest, total, squares, count = self.rows
        members = len(count)
        if members < 2 or not count[0]:
            return np.empty(0, int)
        size = np.maximum(highest, -lowest)
        # Beside such a member, the anomalies of the others are only the rounding of the mean.
        if (absurd := (size > _ABSURD) & (size > _ABSURD * _middle(size))).any():
            return np.flatnonzero(absurd)
        if members < 4:
            return np.flatnonzero((size > _FAR_AMONG_FEW * size.min()) & (size.min() > 0))
        mean, low, high = total / count, _middle(lowest), _middle(highest)
        majority, ordered = members - members // 3, np.sort(mean)
        among_means = (ordered[majority - 1 :] - ordered[: members - majority + 1]).min()
        among_pairs = _middle(np.sqrt(squares / count)[: members // 2])
        if not (usual := max(among_means, among_pairs)) > 0:
            return np.empty(0, int)
        limit = _FAR_IF_INTERMITTENT if abs(low) <= 1e-6 * high else _FAR
        beyond = np.maximum(highest - high, low - lowest) > limit * max(high - low, usual)
        return np.flatnonzero(beyond | (np.abs(mean - _middle(mean)) > limit * usual))


def _middle(values: np.ndarray) -> float:
    """The median, or the lower of the two values in the middle."""
    return float(np.sort(values)[(len(values) - 1) // 2])


@kernel(allocates=False)
def _include(
    survey: np.ndarray, means: np.ndarray, anomalies: np.ndarray, start: int, stop: int, period: int
) -> None:
    lowest, highest, total, squares = survey[0], survey[1], survey[2], survey[3]
    members, count = len(lowest), 0
    for offset in range(0, len(means), period):
        for row in range(offset + start, offset + stop):
            mean, own = means[row], anomalies[row]
            if not math.isfinite(mean):
                continue
            count += 1
            for j in range(members):
                value = mean + own[j]
                lowest[j] = value if value < lowest[j] else lowest[j]
                highest[j] = value if value > highest[j] else highest[j]
                total[j] += value
            other = own[members // 2 :]  # not the next one: members that are times follow each other closely
            for j in range(members // 2):
                squares[j] += (own[j] - other[j]) ** 2
    for j in range(members):
        survey[4, j] += count


@cache
def _noise(members: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(_POOL + members)


def ensemble_scores(anomalies: np.ndarray, innovation: np.ndarray, error: np.ndarray) -> np.ndarray:
    """(2, observation): the continuous ranked probability score, and the rank scaled to (0, 1).

    For the rank each member gets observation noise, so that a reliable ensemble gives uniform ranks. The
    noise is picked by the innovation's own bits, and so does not depend on any order.
    """
    scores, innovation = np.empty((2, len(innovation))), np.ascontiguousarray(innovation)
    keys = (innovation.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)).astype(np.intp)
    given = np.ascontiguousarray(anomalies), np.sort(anomalies, axis=1), innovation, np.array(error)
    _score(scores, *given, keys, _noise(anomalies.shape[1]))
    return scores


@kernel(allocates=False)
def _score(
    scores: np.ndarray,
    anomalies: np.ndarray,
    ordered: np.ndarray,
    innovation: np.ndarray,
    error: np.ndarray,
    keys: np.ndarray,
    noise: np.ndarray,
) -> None:
    members = anomalies.shape[1]
    for i in range(len(innovation)):
        own, total, below = noise[keys[i] % _POOL :], 0.0, 0
        for j in range(members):
            total += abs(ordered[i, j] - innovation[i]) - ordered[i, j] * ((2 * j + 1) / members - 1)
        for j in range(members):
            below += anomalies[i, j] + error[i] * own[j] < innovation[i]
        rank = (below + (keys[i] // _POOL + 0.5) / _POOL) / (members + 1)
        scores[0, i], scores[1, i] = total / members, rank if np.isfinite(total + error[i]) else np.nan

"""Splits a set's innovations into their mean, what neighbours share, and what each has alone.

The prior's errors are correlated in space, and those of observations are taken not to be. So what
neighbours share is a lower bound on the first, and the rest an upper bound on the second. `fitted_noise`
tells the two apart more finely, at a higher cost.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from geoda.diagnostics.feedback import Feedback, rms
from geoda.kernels.sphere import unit_vectors
from geoda.methods.choice import SINGLE_STATE
from geoda.observations.status import Status
from geoda.prepare.working_set import fingerprints

FEWEST = 10
GROSS = 5.0  # standard deviations
COMPARED = (Status.ASSIMILATED, Status.WITHHELD, Status.OUTLIER, Status.NO_SPREAD)
_SAMPLE, _PAIRED = 20_000, 600  # the most observations for finding neighbours, and for taking all pairs
_MOST_PATTERNS = 100.0
_APART = np.timedelta64(3, "h")  # counts as much as the radius of the network
_PATCH = 200  # observations; the cost is cubic
_CORRELATIONS = (  # Matérn's of order 1/2, 3/2 and infinity
    lambda distance: np.exp(-distance),
    lambda distance: (1 + distance) * np.exp(-distance),
    lambda distance: np.exp(-(distance**2) / 2),
)
_LENGTHS = 2.0 ** np.arange(-4, 1.1, 0.5)  # of the mean distance
_SIZES = 2.0 ** np.arange(-3, 6, 1 / 3)  # of the innovations' variance
_STRETCHES = (1.0, 4.0, 16.0)  # of height and time, whose weight against distance is a guess


@dataclass(frozen=True, kw_only=True)
class Innovations:
    """Weighted means in the set's units, or their squares."""

    rows: np.ndarray  # without gross errors
    weight: np.ndarray  # of those rows; it sums to one
    count: float  # of equally weighted observations that would be as good
    mean: float
    variance: float  # about the mean
    shared: float  # covariance of nearest neighbours
    private: float  # half their mean squared difference
    pairs: int
    patterns: float  # degrees of freedom of the shared part: how many independent errors the network sees
    spread: float  # the variances that were stated
    error: float


def compared(own: Feedback) -> np.ndarray:
    """The rows that met the prior. Outliers count, since a filter that is wrong rejects what shows it."""
    known = np.isfinite(own.omb + own.spread + own.observations.error)
    return np.flatnonzero(np.isin(own.status, COMPARED) & known)


def has_members(own: Feedback, settings: Mapping[str, Any]) -> bool:
    """Whether the prior's uncertainty is an ensemble's spread, rather than a stated background error."""
    if "method" in settings:
        return bool(settings["method"] != SINGLE_STATE)
    analysis_spread = own.optional("analysis_spread")
    return analysis_spread is not None and bool(np.isfinite(analysis_spread).any())


def split(own: Feedback) -> Innovations | None:
    """Split a set's innovations into their parts, or return None if there are too few to judge."""
    rows = compared(own)
    if len(rows) >= FEWEST:
        omb = own.omb[rows]
        size = np.abs(omb - np.median(omb)) / np.hypot(own.spread[rows], own.observations.error[rows])
        rows = rows[size < GROSS * max(1.0, 1.4826 * float(np.median(size)))]
    if len(rows) < FEWEST:
        return None
    omb, spread, error = own.omb[rows], own.spread[rows] ** 2, own.observations.error[rows] ** 2
    # A small ensemble's spread is noisy, and weights that followed it would favour where it is too low.
    weight = 1 / (error + spread.mean())
    weight /= weight.sum()
    mean = float(weight @ omb)
    scaled = (omb - mean) * np.sqrt(weight * len(rows))

    sample = sample_of(omb)
    points, values = network_points([(own, rows[sample])]), scaled[sample]
    first, second = _neighbours(points)
    variance, private = rms(scaled) ** 2, rms(values[first] - values[second]) ** 2 / 2
    shared = float(np.mean(values[first] * values[second]))
    unevenness = max(1.0, float(np.mean(spread**2) / np.mean(spread) ** 2)) if spread.any() else 1.0
    return Innovations(
        rows=rows,
        weight=weight,
        count=1 / float(weight @ weight),
        mean=mean,
        variance=variance,
        shared=shared,
        private=private,
        pairs=len(first),
        patterns=float(np.clip(_patterns(points, values, shared) / unevenness**0.5, 1, _MOST_PATTERNS)),
        spread=float(weight @ spread),
        error=float(weight @ error),
    )


def sample_of(innovations: np.ndarray) -> np.ndarray:
    """Indices that are chosen by the values, so that the order of the observations does not matter."""
    keys = fingerprints(innovations)
    sample = np.argpartition(keys, min(_SAMPLE, len(keys)) - 1)[:_SAMPLE]
    return sample[np.argsort(keys[sample])]


def network_points(sets: Sequence[tuple[Feedback, np.ndarray]]) -> np.ndarray:
    """Place, height and time of like sets' rows, in units that make the network about as wide as high."""

    def joined(column: str) -> np.ndarray:
        return np.concatenate([getattr(own.observations, column)[rows] for own, rows in sets])

    like = sets[0][0].observations
    place = np.nan_to_num(unit_vectors(joined("latitude"), joined("longitude")))
    place = (place - place[0]) / (float(np.sqrt(place.var(axis=0).sum())) + 1e-9)
    height = time = np.zeros(len(place))
    if like.vertical is not None:
        height = np.nan_to_num(joined("vertical"))
        height = 0.2 * height / (height.std() + 1e-9 * abs(height[0]) or 1.0)
    if like.time is not None and not np.isnat(times := joined("time")).any():
        # The minutes between the reports of one hour should not part neighbours.
        time = np.round((times - np.sort(times)[len(times) // 2]) / _APART)
    return np.column_stack([place, height, time])


def _neighbours(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of nearest neighbours once. Another place is preferred: an instrument repeats its errors."""
    own = np.arange(len(points))
    near = cKDTree(points).query(points, k=FEWEST)[1]
    merit = (near != own[:, None]).astype(int) + (points[near, :3] != points[:, None, :3]).any(axis=2)
    other = near[own, merit.argmax(axis=1)]
    once = (own < other) | (other[other] != own)
    return own[once], other[once]


def _patterns(points: np.ndarray, values: np.ndarray, shared: float) -> float:
    """One over the mean squared correlation of all pairs, which is estimated in classes of distance."""
    size = min(len(values), _PAIRED)
    first, second = np.triu_indices(size, 1)
    order = np.argsort(np.square(points[first] - points[second]).sum(axis=1))
    products = (values[first] * values[second])[order]
    starts = np.unique(np.geomspace(size / 2, len(order), 16).astype(int))[:-1]
    counts = np.diff([0, *starts, len(order)])
    covariance = np.add.reduceat(products, [0, *starts]) / counts
    beyond_noise = max(float(counts @ covariance**2 - len(counts) * products.var()), 0.0) / len(order)
    return 1 / (1 / len(values) + (min(beyond_noise / shared**2, 1.0) if shared > 0 else 0.0))


class NoiseFit(NamedTuple):
    """The size of the observations' noise that fits their innovations best."""

    factor: float  # the likeliest, on the stated variances
    deviations: float  # how surely it exceeds the factor allowed, in standard deviations


def fitted_noise(own: Feedback, rows: np.ndarray, allowed: float) -> NoiseFit:
    """Tell the noise of these rows from the prior's error, by the likelihood of their innovations.

    These are fitted as a Gaussian field plus a multiple of the stated error variances. The field may have any
    size, length and roughness, so neither the spread nor what few members fail to fit bears on the answer.
    """
    rows, points = _densest_patch(own, rows)
    omb, error = own.omb[rows] - own.omb[rows].mean(), own.observations.error[rows]
    if len(rows) < FEWEST or (highest := 2 * float(np.mean((omb / error) ** 2))) <= allowed:
        return NoiseFit(1.0, 0.0)
    factors = np.append(allowed / 4, np.geomspace(allowed, highest, 40))
    deviance = np.full(len(factors), np.inf)  # -2 ln likelihood, with the field that suits each factor best
    for stretch in _STRETCHES if np.ptp(points[:, 3:], axis=0).any() else (1.0,):
        stretched = points * (1, 1, 1, stretch, stretch)
        distance = cdist(stretched, stretched)
        for correlation, length in product(_CORRELATIONS, _LENGTHS * distance.mean()):
            modes, vectors = np.linalg.eigh(correlation(distance / length) / np.outer(error, error))
            variances = factors[:, None, None] + np.outer(_SIZES * omb.var(), np.maximum(modes, 0))
            each = np.log(variances) + (omb / error @ vectors) ** 2 / variances
            deviance = np.minimum(deviance, each.sum(axis=2).min(axis=1))
    return NoiseFit(float(factors[deviance.argmin()]), float(np.sqrt(deviance[:2].min() - deviance.min())))


def _densest_patch(own: Feedback, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their points. Each point is taken once, since a repeated report repeats its noise."""
    rows = rows[sample_of(own.omb[rows])]
    points = network_points([(own, rows)])
    distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
    if len(distinct) > _PATCH:
        reach, near = cKDTree(points[distinct]).query(points[distinct[:_PATCH]], k=_PATCH)
        distinct = distinct[near[reach[:, -1].argmin()]]
    return rows[distinct], points[distinct]

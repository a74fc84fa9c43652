"""Covariances between any two places, and the best linear estimate at one place from others.

A *site* is a row of numbers that holds all that a covariance needs of a place:

    unit vector (3), height, time | σ by variable | ensemble anomalies | scaled coordinates by Matérn term

Loops run along many sites at once, on a transposed copy. No sum is reordered, so the result for one target
does not depend on the others.
"""

import math
from typing import NamedTuple

import numpy as np

from geoda.kernels.compiled import inner_kernel, kernel
from geoda.kernels.sphere import EARTH_RADIUS_KM
from geoda.kernels.taper import taper

PLACE = 5


class Form(NamedTuple):
    """How to read a site, and the covariance between two."""

    variables: int
    members: int
    dimensions: int
    """Of each Matérn term's coordinates. Without such terms the static correlation is a taper."""
    smoothness: np.ndarray
    shares: np.ndarray
    cutoffs: np.ndarray
    """(2, 3): in km, in height and in time; of the static taper, and of the ensemble's."""


@inner_kernel
def _with_each(
    out: np.ndarray, site: np.ndarray, others: np.ndarray, first: int, stop: int, form: Form
) -> None:
    """out[0, : stop - first] = the covariance of a site with those columns of `others`.

    The rest is scratch.
    """
    count, own = stop - first, PLACE + form.variables
    total, work, product = out[0, :count], out[1, :count], out[2, :count]
    for i in range(count):
        total[i] = 0.0 if len(form.shares) else 1.0
    for term in range(len(form.shares)):
        start = own + form.members + term * form.dimensions
        _squared_distances(work, site, others, first, start, start + form.dimensions)
        linear, square = 1.0 * (form.smoothness[term] > 1), (form.smoothness[term] > 2) / 3
        for i in range(count):
            r = math.sqrt(work[i])
            total[i] += form.shares[term] * (1 + r * (linear + r * square)) * math.exp(-r)
    if not len(form.shares):
        _taper(total, work, site, others, first, form.cutoffs[0])
    _products(product, site, others, first, PLACE, own)
    for i in range(count):
        total[i] *= product[i]
    if form.members:
        _products(product, site, others, first, own, own + form.members)
        _taper(product, work, site, others, first, form.cutoffs[1])
        for i in range(count):
            total[i] += product[i]


@inner_kernel
def _squared_distances(
    out: np.ndarray, site: np.ndarray, others: np.ndarray, first: int, start: int, stop: int
) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(start, stop):
        own, row = site[k], others[k, first:]
        for i in range(len(out)):
            gap = row[i] - own
            out[i] += gap * gap if gap == gap else 0.0  # What is unknown makes no distance.


@inner_kernel
def _products(
    out: np.ndarray, site: np.ndarray, others: np.ndarray, first: int, start: int, stop: int
) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(start, stop):
        own, row = site[k], others[k, first:]
        for i in range(len(out)):
            out[i] += own * row[i]


@inner_kernel
def _taper(
    out: np.ndarray, work: np.ndarray, site: np.ndarray, others: np.ndarray, first: int, cutoffs: np.ndarray
) -> None:
    for direction in range(3):
        if cutoffs[direction] < np.inf:
            _squared_distances(work, site, others, first, direction + 2 if direction else 0, direction + 3)
            for i in range(len(out)):
                gap = math.sqrt(work[i])
                gap = gap if direction else 2 * EARTH_RADIUS_KM * math.asin(min(gap / 2, 1.0))
                out[i] *= taper(gap / cutoffs[direction])


@kernel
def among(sites: np.ndarray, transposed: np.ndarray, form: Form) -> np.ndarray:
    """The covariance of every pair of sites, in the upper triangle."""
    size = len(sites)
    matrix, line = np.zeros((size, size)), np.empty((3, size))
    for i in range(size):
        _with_each(line, sites[i], transposed, i, size, form)
        for j in range(i, size):
            matrix[i, j] = line[0, j - i]
    return matrix


@kernel
def from_all(
    targets: np.ndarray, transposed: np.ndarray, weights: np.ndarray, root: np.ndarray, form: Form
) -> tuple[np.ndarray, np.ndarray]:
    """kᵀ S⁻¹ [right sides] (target, side) and kᵀ S⁻¹ k, with k a target's covariance with all the sites.

    `weights` (side, site) is S⁻¹ [right sides]. `root` is upper triangular with S = rootᵀ root, or empty if
    the second result is not wanted.
    """
    size = transposed.shape[1]
    estimates, explained = np.zeros((len(targets), len(weights))), np.zeros(len(targets))
    line = np.empty((3, size))
    for target in range(len(targets)):
        _with_each(line, targets[target], transposed, 0, size, form)
        k = line[0]
        for side in range(len(weights)):
            total = 0.0
            for i in range(size):
                total += k[i] * weights[side, i]
            estimates[target, side] = total
        for i in range(len(root)):
            whitened = k[i] / root[i, i]
            explained[target] += whitened * whitened
            _subtract(k[i:], whitened, root[i, i:])
    return estimates, explained


@kernel
def from_neighbours(
    targets: np.ndarray, picks: np.ndarray, sites: np.ndarray, right: np.ndarray, form: Form
) -> tuple[np.ndarray, np.ndarray]:
    """The same from each target's own `picks` (target, any) of the sites. S is their covariance plus I.

    `right` is (site, side). A pick that is negative, or repeats the one before, is passed over. Where S is
    singular the results are NaN.
    """
    most, sides = picks.shape[1] + 1, right.shape[1]
    estimates, explained = np.zeros((len(targets), sides)), np.zeros(len(targets))
    near, rows = np.empty((sites.shape[1], most)), np.empty(most, np.intp)
    line, root = np.empty((3, most)), np.empty((most, most + sides))
    for target in range(len(targets)):
        count = 0
        for row in picks[target]:
            if row >= 0 and (count == 0 or row != rows[count - 1]):
                rows[count] = row
                count += 1
        for k in range(len(near)):
            for i in range(count):
                near[k, i] = sites[rows[i], k]
            near[k, count] = targets[target, k]
        # The Cholesky factor of S, row by row. The columns k and `right` beside it come out whitened.
        for i in range(count):
            _with_each(line, sites[rows[i]], near, i, count + 1, form)
            own = root[i, i : count + 1 + sides]
            for j in range(count + 1 - i):
                own[j] = line[0, j]
            for side in range(sides):
                root[i, count + 1 + side] = right[rows[i], side]
            own[0] += 1.0
            for j in range(i):
                _subtract(own, root[j, i], root[j, i:])
            factor = 1 / math.sqrt(own[0])
            for j in range(len(own)):
                own[j] *= factor
            explained[target] += root[i, count] * root[i, count]
            _subtract(estimates[target], -root[i, count], root[i, count + 1 :])
    return estimates, explained


@inner_kernel(inline="always")
def _subtract(out: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] -= factor * values[i]


@kernel
def sum_cosines(positions: np.ndarray, frequencies: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """A random field of unit variance at `positions` (point, D), from `frequencies` (wave, D) in radians."""
    field = np.zeros(len(positions))
    for i in range(len(positions)):
        for wave in range(len(phases)):
            angle = phases[wave]
            for k in range(positions.shape[1]):
                angle += frequencies[wave, k] * positions[i, k]
            field[i] += math.cos(angle)
    return field * math.sqrt(2 / len(phases))

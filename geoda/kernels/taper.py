"""The Gaspari-Cohn taper, and the weights that it gives the observations around a column."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geoda.kernels.compiled import inner_kernel, kernel


def gaspari_cohn(distance: ArrayLike, cutoff: ArrayLike) -> np.ndarray:
    """The taper: 1 at distance zero, 5/24 at half the cutoff, 0 at the cutoff and beyond."""
    fraction = np.asarray(np.divide(distance, cutoff, dtype=np.float64))
    weights = fraction.flatten()
    _taper_in_place(weights)
    return weights.reshape(fraction.shape)[()]


@kernel(allocates=False)
def taper(fraction: float) -> float:
    """The taper at a fraction of the cutoff, for use inside kernels."""
    r = 2.0 * abs(fraction)
    r = 2.0 if r > 2.0 else r
    inner = 1.0 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # Factored, so that it stays positive and accurate all the way to the cutoff.
    gap = (2.0 - r) * (2.0 - r)
    outer = gap * gap * (r * (r + 2.0) - 0.5) / (12.0 * r)
    return inner if r < 1.0 else outer


@kernel(allocates=False)
def _taper_in_place(fractions: np.ndarray) -> None:
    for i in range(fractions.size):
        fractions[i] = taper(fractions[i])


class Positions(NamedTuple):
    """Where observations are in time and height: one observation per entry of the last axis."""

    time: np.ndarray
    heights: np.ndarray
    """(layer, observation); NaN in the first layer means no height. Finite in the others."""
    height_weights: np.ndarray


@inner_kernel
def taper_horizontally(weights: np.ndarray, distances: np.ndarray, count: int, cutoff: float) -> None:
    """Fill `weights` with the tapers of the first `count` distances, in the units of the cutoff."""
    for i in range(count):
        weights[i] = taper(distances[i] / cutoff)


@inner_kernel
def taper_in_time_and_height(
    weights: np.ndarray,
    before: np.ndarray,
    near: Positions,
    count: int,
    place: tuple[float, float],
    cutoffs: tuple[float, float],
) -> None:
    """weights = before * GC(|time - t|) * min(1, sum_l w_l GC(|height - z_l|)), at a place (time, height).

    A NaN on either side makes that direction's taper 1.
    """
    time, height = place
    if math.isnan(height):
        for i in range(count):
            weights[i] = before[i]
    else:
        for i in range(count):
            weights[i] = 0.0
        for layer in range(near.heights.shape[0]):
            heights, shares = near.heights[layer], near.height_weights[layer]
            for i in range(count):
                weights[i] += shares[i] * taper((heights[i] - height) / cutoffs[1])
        for i in range(count):
            weights[i] = before[i] * (weights[i] if weights[i] < 1.0 else 1.0)  # NaN is not less than 1.
    if not math.isnan(time):
        for i in range(count):
            fraction = (near.time[i] - time) / cutoffs[0]
            weights[i] *= taper(fraction if fraction == fraction else 0.0)

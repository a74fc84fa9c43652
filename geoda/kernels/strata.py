"""Observations that share a time and a height, such as those on standard levels, summed once per column.

All in such a stratum k get the same taper τ in time and height. So with its Γₖ and its gradient gₖ under
the horizontal taper alone, any value of the column has Γ = Σ τₖ Γₖ and the gradient Σ τₖ gₖ.
"""

from typing import NamedTuple

import numpy as np

from geoda.kernels.algebra.dense import UPPER, mirror, multiply, next_blocks, padded, scratch
from geoda.kernels.algebra.simd import combine_blocks, lanes
from geoda.kernels.compiled import inner_kernel
from geoda.kernels.local_problem import LocalProblem, fill_last_octet, find_gradient, measure, write_factors
from geoda.kernels.taper import Positions

_MOST_STRATA = 64
_MOST_NUMBERS = 2**19  # In all the Γₖ together; beyond the caches, reading them would save nothing.


class Strata(NamedTuple):
    """Scratch space for the strata of one column. `grams` (stratum, member, member) holds each Γₖ."""

    grams: np.ndarray
    sums: LocalProblem
    """Each stratum as one observation, with anomalies gₖ, an innovation of 1 and the trace as variance."""
    positions: Positions
    numbers: np.ndarray
    """0, 1, 2, ..."""
    links: np.ndarray
    """Rows: the first neighbour of each stratum, and the next of each neighbour; -1 at the end."""

    @staticmethod
    def allocate(members: int, observations: int, layers: int) -> "Strata":
        size = padded(members)
        most = min(_MOST_STRATA, _MOST_NUMBERS // size**2) if layers == 1 else 0
        return Strata(
            scratch(most, size, size, zeroed=False),
            LocalProblem.over(scratch(most, size), np.ones(most), np.empty(most)),
            Positions(np.empty(most), *np.empty((2, 1, most))),
            np.arange(most),
            np.empty((2, observations), np.intp),
        )


@inner_kernel
def find_strata(own: Positions, links: np.ndarray, near: Positions, count: int, most: int) -> int:
    """Group the neighbours by position. Returns the number of strata, or 0 if there are over `most`."""
    found = 0
    for i in range(count - 1, -1, -1):
        time, height, share = near.time[i], near.heights[0, i], near.height_weights[0, i]
        k = 0
        while k < found and not (
            same(own.heights[0, k], height) and same(own.time[k], time) and own.height_weights[0, k] == share
        ):
            k += 1
        if k == found:
            if found == most:
                return 0
            own.time[k], own.heights[0, k], own.height_weights[0, k], links[0, k] = time, height, share, -1
            found += 1
        links[1, i], links[0, k] = links[0, k], i
    return found


@inner_kernel
def same(a: float, b: float) -> bool:
    """Whether two numbers are equal, or both NaN."""
    return a == b or (a != a and b != b)


@inner_kernel
def sum_strata(
    strata: Strata,
    count: int,
    problem: LocalProblem,
    found: np.ndarray,
    tapers: np.ndarray,
    size: int,
    Y: np.ndarray,
    d: np.ndarray,
) -> float:
    """Find each Γₖ and gₖ. Returns |d̂|² of them all, which no further taper can raise."""
    total = 0.0
    for k in range(count):
        used, i = np.intp(0), strata.links[0, k]
        while i >= 0:
            problem.picks[used], problem.weights[used] = found[i], tapers[i]
            used, i = used + 1, strata.links[1, i]
        fill_last_octet(problem, used)
        strata.sums.variance[k], misfit = measure(problem, used)
        total += misfit
        find_gradient(strata.sums.anomalies[k], problem, used, size)
        write_factors(Y, d, problem, used, size)
        multiply(strata.grams[k], Y, Y, used, size, size, UPPER)
    return total


@inner_kernel
def combine_strata(
    gram: np.ndarray, grams: np.ndarray, picks: np.ndarray, tapers: np.ndarray, count: int, size: int
) -> None:
    """Γ = Σ τₖ Γₖ"""
    for i in range(0, size, lanes()):
        j = i
        while j < size:
            blocks = next_blocks(size - j)
            combine_blocks(gram, grams, picks, tapers, count, i, j, blocks)
            j += blocks * lanes()
    mirror(gram, size)

"""One local problem: the observations that reach some values, and their weights.

With Y the anomalies of H(x) and d the innovations, both over the error and over √(N - 1), and D the
tapers, the solvers need S = Yᵀ D Y and g = Yᵀ D d, or the factors B = √D Y and e = √D d.
"""

import math
from typing import NamedTuple

import numpy as np

from geoda.kernels.algebra import padded, round_up
from geoda.kernels.compiled import inner_kernel
from geoda.kernels.simd import TILE, add_picked, clear, dot_picked, never_inline, scale

_STRETCH = 4 * TILE  # Rows read twice in succession, few enough to be still in the nearest cache.


class LocalProblem(NamedTuple):
    """Rows of a table, picked without being copied. The last tile is filled up with weights of zero."""

    anomalies: np.ndarray
    innovation: np.ndarray
    variance: np.ndarray
    picks: np.ndarray
    weights: np.ndarray
    factors: np.ndarray
    """Scratch space, one number for each pick."""

    @staticmethod
    def over(anomalies: np.ndarray, innovation: np.ndarray, variance: np.ndarray) -> "LocalProblem":
        room = padded(len(innovation))
        return LocalProblem(anomalies, innovation, variance, np.empty(room, np.intp), *np.empty((2, room)))


@inner_kernel
def pose(problem: LocalProblem, found: np.ndarray, tapers: np.ndarray, count: int) -> int:
    """Pick, of `count` rows found, those with a positive taper; returns how many."""
    picks, weights = problem.picks, problem.weights
    used = np.intp(0)
    for i in range(count):  # Branches would be mispredicted; unsigned indices skip a test for wrapping.
        picks[np.uintp(used)], weights[np.uintp(used)] = found[i], tapers[i]
        used += tapers[i] > 0
    fill_last_tile(problem, used)
    return int(used)


@inner_kernel
def fill_last_tile(problem: LocalProblem, count: int) -> None:
    i = count
    while i % TILE:  # Not a range, which LLVM would take time to vectorise.
        problem.picks[i], problem.weights[i] = problem.picks[0], 0.0
        i += 1


@inner_kernel
def measure(problem: LocalProblem, count: int) -> tuple[float, float]:
    """The trace of S, and |e|²."""
    never_inline()
    trace = misfit = 0.0
    for i in range(count):
        row = np.uintp(problem.picks[i])
        trace += problem.weights[i] * problem.variance[row]
        misfit += problem.weights[i] * problem.innovation[row] ** 2
    return trace, misfit


@inner_kernel
def find_gradient(g: np.ndarray, problem: LocalProblem, count: int, size: int) -> None:
    """g = Yᵀ D d"""
    never_inline()
    for i in range(round_up(count)):
        problem.factors[i] = problem.weights[i] * problem.innovation[np.uintp(problem.picks[i])]
    clear(g, size)
    for i in range(0, count, TILE):
        add_picked(g, problem.anomalies, problem.picks, i, problem.factors, size)


@inner_kernel
def add_precision_product(
    out: np.ndarray, problem: LocalProblem, count: int, vector: np.ndarray, size: int, backwards: bool
) -> None:
    """out += S vector, without forming S. Going back and forth finds the last rows still in cache."""
    y, picks, factors = problem.anomalies, problem.picks, problem.factors
    last = (count - 1) & -_STRETCH
    for step in range(0, count, _STRETCH):
        start = last - step if backwards else step
        stop = min(start + _STRETCH, count)
        for i in range(start, stop, TILE):
            dot_picked(factors, y, picks, i, vector, problem.weights, size)
        for i in range(start, stop, TILE):
            add_picked(out, y, picks, i, factors, size)


@inner_kernel
def write_factors(b: np.ndarray, e: np.ndarray, problem: LocalProblem, count: int, size: int) -> None:
    """B = √D Y and e = √D d, with zeros to the end of the tile."""
    never_inline()
    for i in range(round_up(count)):
        root, row = math.sqrt(problem.weights[i]), np.uintp(problem.picks[i])
        scale(b[i], root, problem.anomalies[row], size)
        e[i] = root * problem.innovation[row]

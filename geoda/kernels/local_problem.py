"""One local problem: the observations that reach some values, and the weights G and w that they give.

The kernels fold W and N - 1 into the rows, so that equations 5 and 6 of the theory page become

    Ŷ = W^½ Y / √(N - 1),   d̂ = W^½ d / √(N - 1),   Γ = Ŷᵀ Ŷ,   gradient = Ŷᵀ d̂
    Ω = I + Γ,   G = Ω^-½,   w = Ω⁻¹ gradient

In the code Ŷ, d̂ and Γ are `Y`, `d` and `gram`. `size` is N, padded, and `count` the observations picked.
"""

import math
from typing import NamedTuple

import numpy as np

from geoda.kernels.algebra.dense import (
    add_combination,
    append_row,
    frobenius_norm,
    multiply_symmetric,
    orthogonalise,
    padded,
    project,
    round_up,
    scratch,
)
from geoda.kernels.algebra.roots import SPARE_MATRICES, inverse_root, root_of_gram
from geoda.kernels.algebra.simd import OCTET, add_picked, blend, clear, dot, never_inline, scale
from geoda.kernels.compiled import inner_kernel, kernel
from geoda.kernels.table import ObservationTable

_WELL_CONDITIONED = 1e4  # The largest |Γ| at which forming that product still leaves ten digits.
_STRETCH = 1024  # Rows; they stay in cache.


class LocalProblem(NamedTuple):
    """Rows of a table, picked without being copied. The last octet is filled up with weights of zero.

    `anomalies` (row, member) and `innovation` (row,) are over the error and over √(N - 1), and `variance`
    is the sum of a row's squared anomalies. `picks` are the rows in use, and `weights` their tapers D.
    """

    anomalies: np.ndarray
    innovation: np.ndarray
    variance: np.ndarray
    picks: np.ndarray
    weights: np.ndarray
    factors: np.ndarray
    """Scratch space, one number for each pick."""

    @staticmethod
    def over(anomalies: np.ndarray, innovation: np.ndarray, variance: np.ndarray) -> "LocalProblem":
        """A problem with room to pick all of these rows, and none picked yet."""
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
    fill_last_octet(problem, used)
    return int(used)


@inner_kernel
def fill_last_octet(problem: LocalProblem, count: int) -> None:
    """Follow the `count` picks with weights of zero, up to a whole octet."""
    i = count
    while i % OCTET:  # Not a range, which LLVM would take time to vectorise.
        problem.picks[i], problem.weights[i] = problem.picks[0], 0.0
        i += 1


@inner_kernel
def measure(problem: LocalProblem, count: int) -> tuple[float, float]:
    """The trace of Γ, and the misfit |d̂|²."""
    never_inline()
    trace = misfit = 0.0
    for i in range(count):
        row = np.uintp(problem.picks[i])
        trace += problem.weights[i] * problem.variance[row]
        misfit += problem.weights[i] * problem.innovation[row] ** 2
    return trace, misfit


@inner_kernel
def find_gradient(gradient: np.ndarray, problem: LocalProblem, count: int, size: int) -> None:
    """gradient = Ŷᵀ d̂"""
    never_inline()
    for i in range(round_up(count)):
        problem.factors[i] = problem.weights[i] * problem.innovation[np.uintp(problem.picks[i])]
    clear(gradient, size)
    for i in range(0, count, OCTET):
        add_picked(gradient, problem.anomalies, problem.picks, i, problem.factors, size)


@inner_kernel
def write_factors(Y: np.ndarray, d: np.ndarray, problem: LocalProblem, count: int, size: int) -> None:
    """Write Ŷ (count, size) and d̂ (count,), with zeros to the end of the octet."""
    never_inline()
    for i in range(round_up(count)):
        root, row = math.sqrt(problem.weights[i]), np.uintp(problem.picks[i])
        scale(Y[i], root, problem.anomalies[row], size)
        d[i] = root * problem.innovation[row]


class Weights(NamedTuple):
    """G (`transform`) and w (`mean`), and scratch space to find them."""

    transform: np.ndarray
    mean: np.ndarray
    gram: np.ndarray
    spare: np.ndarray
    vectors: np.ndarray
    stack: np.ndarray

    @staticmethod
    def allocate(size: int, most_rows: int) -> "Weights":
        return Weights(
            scratch(size, size),
            scratch(size),
            scratch(size, size),
            scratch(SPARE_MATRICES, size, size, zeroed=False),
            scratch(3, size),
            scratch(size + 1, size + most_rows, zeroed=False),
        )


@kernel(allocates=False)
def find_weights(Y: np.ndarray, d: np.ndarray, count: int, size: int, work: Weights) -> None:
    """Leave the LETKF's G and w in `work`, from Ŷ (count, size) and d̂ (count,)."""
    gram = work.gram
    multiply_symmetric(gram, Y, Y, count, size)
    bound = frobenius_norm(gram, size)
    if bound <= _WELL_CONDITIONED:
        _from_gram(Y, d, count, size, work)
    else:
        _from_factors(Y, d, count, size, bound, work)


@inner_kernel(inline="always")
def _from_gram(Y: np.ndarray, d: np.ndarray, count: int, size: int, work: Weights) -> None:
    G, w = work.transform, work.mean
    residual, half, step = work.vectors[0], work.vectors[1], work.vectors[2]
    inverse_root(G, work.gram, size, work.spare)
    clear(w, size)
    clear(residual, size)
    add_combination(residual, Y, count, d, size)
    for _ in range(2):  # The second round removes the error of G, which a large gradient would magnify.
        project(half, G, size, residual, size)
        project(step, G, size, half, size)
        blend(w, 1.0, w, 1.0, step, size)
        blend(residual, 1.0, residual, -1.0, step, size)
        project(half, work.gram, size, step, size)
        blend(residual, 1.0, residual, -1.0, half, size)


@inner_kernel(inline="always")
def _from_factors(Y: np.ndarray, d: np.ndarray, count: int, size: int, bound: float, work: Weights) -> None:
    """The stable way, for observations far more accurate than the ensemble: Γ is never used.

    Making the rows of [I Ŷᵀ] orthonormal gives [Ψ, Ψ Ŷᵀ] with Ψᵀ Ψ = Ω⁻¹. What is left of [0 d̂ᵀ]
    outside their span is the least-squares residual, which begins with -w.
    """
    basis, row, overlaps = work.stack, work.stack[size], work.vectors[0]
    width = size + round_up(count)
    for j in range(size):
        clear(row, width)
        row[j] = 1.0
        for i in range(count):
            row[size + i] = Y[i, j]
        append_row(basis, j, 1 / orthogonalise(row, basis, j, width, overlaps), row, width)
    clear(row, size)
    scale(row[size:], -1.0, d, width - size)
    orthogonalise(row, basis, size, width, overlaps)
    scale(work.mean, 1.0, row, size)
    root_of_gram(work.transform, basis, 1 / math.sqrt(1 + bound), size, work.spare)


def condense(table: ObservationTable, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ŷ (padded) and d̂ of N + 1 observations that give the same analysis without localization.

    They are the triangle of a QR factorisation of [Ŷ d̂], which has the same Γ and gradient. Modified
    Gram-Schmidt finds it stably, a stretch of the table's rows at a time in this `order`.
    """
    members = table.anomalies.shape[1]
    top = padded(members + 1)
    columns = scratch(members + 1, top + _STRETCH)  # Of the triangle so far, and then of the next stretch.
    triangle = np.zeros((members + 1, members + 1))
    for start in range(0, len(order), _STRETCH):
        Y, d, _ = table.normalised(order[start : start + _STRETCH])
        stop = top + len(d)
        columns[:, :top], columns[:, stop:] = 0.0, 0.0
        columns[:, : members + 1] = triangle.T
        columns[:members, top:stop], columns[members, top:stop] = Y[: len(d), :members].T, d
        _triangularise(triangle, columns, padded(stop))
    Y = scratch(top, members)
    Y[: members + 1, :members] = triangle[:, :members]
    return Y, triangle[:, members]


@kernel(allocates=False)
def _triangularise(triangle: np.ndarray, columns: np.ndarray, width: int) -> None:
    for j in range(len(columns)):
        triangle[j, j] = length = math.sqrt(dot(columns[j], columns[j], width))
        inverse = 1 / length if length > 1e-100 else 0.0  # Shorter ones add nothing to Ω.
        for k in range(j + 1, len(columns)):
            triangle[j, k] = inverse * dot(columns[j], columns[k], width)
            blend(columns[k], 1.0, columns[k], -inverse * triangle[j, k], columns[j], width)

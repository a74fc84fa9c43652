"""Solves a sparse positive definite system for several right-hand sides at once.

The preconditioner is a sparse approximate inverse Ψᵀ Ψ (Kolotilina and Yeremin): row i of Ψ whitens
unknown i against the few earlier ones that it correlates with most. No step calls BLAS, whose sums
would depend on its threads.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from geoda.kernels.compiled import kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_STEPS = 2000
_NEIGHBOURS = 32
# For S ≥ I, a residual r moves the analysis by at most |r| / 2 prior spreads.
_TOLERANCE = 1e-9


class NotSolvedError(ArithmeticError):
    """The matrix is not positive definite, or too ill-conditioned."""


def solve(matrix: "csr_array", right: np.ndarray) -> np.ndarray:
    """The solution for the right-hand sides (p, n). The matrix (p, p) must have sorted column numbers."""
    whitener = _whitener(matrix)
    transposed = whitener.T.tocsr()
    solution, residual = np.zeros_like(right), right.copy()
    direction, fit = np.zeros_like(right), np.ones(right.shape[1])
    for _ in range(MOST_STEPS):
        active = np.square(residual).sum(axis=0) > _TOLERANCE**2
        if not active.any():
            return solution
        white = whitener @ residual
        previous, fit = fit, np.square(white).sum(axis=0)
        direction *= np.divide(fit, previous, out=np.zeros_like(fit), where=active)
        direction += transposed @ white
        image = matrix @ direction
        curvature = (direction * image).sum(axis=0)
        if not (curvature[active] > 0).all():
            break
        length = np.divide(fit, curvature, out=np.zeros_like(fit), where=active)
        solution += length * direction
        residual -= length * image
    raise NotSolvedError


def _whitener(matrix: "csr_array") -> "csr_array":
    from scipy.sparse import csr_array

    size = matrix.shape[0]
    # In a scattered order, the earlier neighbours surround an unknown at every scale.
    turn = np.random.default_rng(0).permutation(size)
    entries, numbers = np.zeros((size, _NEIGHBOURS + 1)), np.zeros((size, _NEIGHBOURS + 1), np.int32)
    starts, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    if not _fill_whitener(entries, numbers, matrix.data, columns, starts, matrix.diagonal(), turn):
        raise NotSolvedError
    return csr_array(
        (entries.ravel(), numbers.ravel(), np.arange(size + 1) * (_NEIGHBOURS + 1)), (size, size)
    )


@kernel
def _fill_whitener(
    entries: np.ndarray,
    numbers: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    diagonal: np.ndarray,
    turn: np.ndarray,
) -> bool:
    strengths, factor = np.empty(_NEIGHBOURS + 1), np.empty((_NEIGHBOURS + 1, _NEIGHBOURS + 1))
    for i in range(len(diagonal)):
        chosen, count = numbers[i], 0
        for k in range(starts[i], starts[i + 1]):
            if turn[columns[k]] < turn[i]:
                place, strength = count, values[k] ** 2 / diagonal[columns[k]]
                while place and strengths[place - 1] < strength:
                    chosen[place], strengths[place] = chosen[place - 1], strengths[place - 1]
                    place -= 1
                chosen[place], strengths[place], count = columns[k], strength, min(count + 1, _NEIGHBOURS)
        chosen[count] = i
        for a in range(count + 1):
            for b in range(a + 1):
                rest = _entry(values, columns, starts[chosen[a]], starts[chosen[a] + 1], chosen[b])
                for c in range(b):
                    rest -= factor[a, c] * factor[b, c]
                if a == b and not rest > 0:
                    return False
                factor[a, b] = math.sqrt(rest) if a == b else rest / factor[b, b]
        for a in range(count, -1, -1):  # The last row of the factor's inverse.
            rest = 1.0 if a == count else 0.0
            for b in range(a + 1, count + 1):
                rest -= factor[b, a] * entries[i, b]
            entries[i, a] = rest / factor[a, a]
    return True


@kernel(allocates=False, inline="always")
def _entry(values: np.ndarray, columns: np.ndarray, low: int, stop: int, column: int) -> float:
    size = stop - low
    while size > 1:  # Without a branch to mispredict.
        half = size >> 1
        low += half * (columns[np.uintp(low + half)] <= column)
        size -= half
    return values[low] if size and columns[low] == column else 0.0

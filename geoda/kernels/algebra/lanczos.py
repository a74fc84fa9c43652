"""Ω⁻¹ x and Ω^-½ x for one vector x, where Ω = I + Γ, without any matrix root.

Lanczos builds orthonormal rows V, the first of them x / |x|, for which Λ = V Ω Vᵀ is tridiagonal. Then
f(Ω) x ≈ |x| Vᵀ f(Λ) e₁, and Λ^-½ is a short sum of shifted inverses, Σ ω (Λ + s)⁻¹.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from geoda.kernels.algebra.dense import add_combination, project, round_up, scratch
from geoda.kernels.algebra.simd import OCTET, add_picked, blend, clear, dot, dot_picked, invert, scale, times
from geoda.kernels.compiled import inner_kernel

if TYPE_CHECKING:
    from geoda.kernels.local_problem import LocalProblem

LARGEST_EIGENVALUE = 2000.0
"""Up to here the sum of shifted inverses is right to 1e-12."""
MOST_STEPS = 96
_TERMS = 16
_STRETCH = 4 * OCTET  # Rows read twice in succession, few enough to be still in the nearest cache.


def _inverse_root_rule() -> tuple[np.ndarray, np.ndarray]:
    """Shifts s and weights ω with λ^(-1/2) ≈ Σ ω / (λ + s) on [1, LARGEST_EIGENVALUE].

    It is the midpoint rule for λ^(-1/2) = 2/π ∫ dt / (λ + t²) after substituting t = tan(am u), where
    the Jacobi amplitude am comes from the arithmetic-geometric mean.
    """
    a, b, ratios = 1.0, LARGEST_EIGENVALUE**-0.5, []
    for _ in range(10):
        ratios.append((a - b) / (a + b))
        a, b = (a + b) / 2, math.sqrt(a * b)
    amplitude = 2 ** len(ratios) * (np.arange(_TERMS) + 0.5) / _TERMS * np.pi / 2
    for ratio in reversed(ratios):
        amplitude = (amplitude + np.arcsin(ratio * np.sin(amplitude))) / 2
    shifts = np.tan(amplitude) ** 2
    return shifts, np.sqrt((1 + shifts) * (1 + shifts / LARGEST_EIGENVALUE)) / (a * _TERMS)


_SHIFTS, _WEIGHTS = _inverse_root_rule()


class Krylov(NamedTuple):
    """Scratch space for the iteration: V, Λ, and the pivots of its shifted inverses."""

    basis: np.ndarray
    vectors: np.ndarray
    tridiagonal: np.ndarray
    pivots: np.ndarray

    @staticmethod
    def allocate(size: int) -> "Krylov":
        return Krylov(
            scratch(MOST_STEPS + OCTET, size),
            scratch(2, size),
            scratch(4, MOST_STEPS + OCTET),
            scratch(2, MOST_STEPS + 1, _TERMS),
        )


@inner_kernel
def apply_inverse_root(
    x: np.ndarray,
    gradient: np.ndarray,
    problem: "LocalProblem",
    count: int,
    gram: np.ndarray,
    size: int,
    tolerance: float,
    work: Krylov,
) -> float:
    """Replace x by x G and return x w = x Ω⁻¹ gradient; or leave x and return NaN, if that takes too long.

    `gram` is Γ, or empty to apply Γ through the `count` observations of the problem. The iteration stops
    when the residual of Ω⁻¹ x is below tolerance |x|, which also bounds the root's error, since Ω ≥ I.
    """
    basis, q, inverse = work.basis, work.vectors[0], work.vectors[1]
    alpha, beta = work.tridiagonal[0], work.tridiagonal[1]
    root_factors, inverse_factors = work.tridiagonal[2], work.tridiagonal[3]
    length = math.sqrt(dot(x, x, size))
    scale(basis[0], 1 / length, x, size)
    steps, residual, pivot, beta[0] = 0, 1.0, 1.0, 0.0
    while True:
        v = basis[steps]
        if len(gram):
            project(q, gram, size, v, size)
        else:
            clear(q, size)
            _add_gram_product(q, problem, count, v, size, steps % 2 == 1)
        blend(q, 1.0, q, -beta[steps], basis[max(steps - 1, 0)], size)  # q = Γ v - β v_previous
        overlap = dot(q, v, size)
        blend(q, 1.0, q, -overlap, v, size)
        alpha[steps] = 1 + overlap
        pivot = alpha[steps] - beta[steps] ** 2 / pivot
        steps += 1
        beta[steps] = math.sqrt(dot(q, q, size))
        residual *= beta[steps] / pivot
        if abs(residual) <= tolerance:
            break
        if steps == MOST_STEPS:
            return np.nan
        scale(basis[steps], 1 / beta[steps], q, size)

    _solve_shifted(root_factors, inverse_factors, alpha, beta, steps, work.pivots)
    clear(x, size)
    clear(inverse, size)
    add_combination(x, basis, steps, root_factors, size)
    add_combination(inverse, basis, steps, inverse_factors, size)
    scale(x, length, x, size)
    return length * dot(gradient, inverse, size)


@inner_kernel
def _add_gram_product(
    out: np.ndarray, problem: "LocalProblem", count: int, vector: np.ndarray, size: int, backwards: bool
) -> None:
    """out += Γ vector, without forming Γ. Going back and forth finds the last rows still in cache."""
    Y, picks, factors = problem.anomalies, problem.picks, problem.factors
    last = (count - 1) & -_STRETCH
    for step in range(0, count, _STRETCH):
        start = last - step if backwards else step
        stop = min(start + _STRETCH, count)
        for i in range(start, stop, OCTET):
            dot_picked(factors, Y, picks, i, vector, problem.weights, size)
        for i in range(start, stop, OCTET):
            add_picked(out, Y, picks, i, factors, size)


@inner_kernel
def _solve_shifted(
    root: np.ndarray, inverse: np.ndarray, alpha: np.ndarray, beta: np.ndarray, steps: int, work: np.ndarray
) -> None:
    """root = Λ^-½ e₁ and inverse = Λ⁻¹ e₁, for Λ with diagonal alpha and off-diagonal beta[1:].

    Eliminating from the last row up leaves y₀ = 1/d₀ and yₖ = -βₖ yₖ₋₁ / dₖ, for all shifts at once.
    """
    reciprocals, y = work[0], work[1, 0]
    clear(root, round_up(steps))
    clear(inverse, round_up(steps + 1))
    clear(reciprocals[steps], _TERMS)
    for k in range(steps - 1, -1, -1):
        diagonal, coupling = alpha[k], beta[k + 1] ** 2
        inverse[k] = 1 / (diagonal - coupling * inverse[k + 1])
        here, below = reciprocals[k], reciprocals[k + 1]
        blend(here, 1.0, _SHIFTS, -coupling, below, _TERMS)
        invert(here, diagonal, here, _TERMS)
    scale(y, 1.0, _WEIGHTS, _TERMS)
    for k in range(steps):
        factor, here = -beta[k] if k else 1.0, reciprocals[k]
        root[k] = factor * dot(y, here, _TERMS)
        times(y, factor, here, _TERMS)
        if k:
            inverse[k] *= factor * inverse[k - 1]

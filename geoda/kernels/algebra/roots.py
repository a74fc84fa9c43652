"""Newton-Schulz iterations: matrix roots from nothing but products.

Both iterations send each singular value σ through σ (a - b σ²), which draws it towards 1. The
bounds of the spectrum are known beforehand, and fix the best a and b and the number of steps.
"""

import math

import numpy as np

from geoda.kernels.algebra.dense import (
    WHOLE,
    affine,
    combine,
    frobenius_norm,
    multiply,
    multiply_symmetric,
    transpose,
)
from geoda.kernels.compiled import inner_kernel

SPARE_MATRICES = 6
_RADII = np.array([0.0045, 0.069, 0.2, 0.34, 0.46])
"""Within these distances of 1, polynomials of degree 3, 6, 9, ... give the inverse root to 6e-11."""


def _closing_series() -> np.ndarray:
    """For each radius, the coefficients in Δ of (1 - Δ)^-½ interpolated at Chebyshev's points."""
    series = np.zeros((len(_RADII), 3 * len(_RADII) + 1))
    for row, radius in enumerate(_RADII):
        terms = 3 * row + 4
        # Plain sums: through BLAS, the last bits could vary between the processes that compile this.
        angles = (np.arange(terms) + 0.5) * np.pi / terms
        values = (1 - radius * np.cos(angles)) ** -0.5
        chebyshev = np.array([math.fsum(values * np.cos(k * angles)) for k in range(terms)]) * 2 / terms
        chebyshev[0] /= 2
        series[row, :terms] = np.polynomial.chebyshev.cheb2poly(chebyshev) / radius ** np.arange(terms)
    return series


_SERIES = _closing_series()


@inner_kernel
def _best_step(low: float, high: float) -> tuple[float, float, float, float]:
    """a and b for σ in [low, high], and the new bounds, whose squares are centred on 1."""
    ratio = low * low + low * high + high * high
    least, most = low * high * (low + high), 2 * (ratio / 3) * math.sqrt(ratio / 3)
    b = math.sqrt(2 / (least * least + most * most))
    return b * ratio, b, b * least, b * most


@inner_kernel
def inverse_root(out: np.ndarray, gram: np.ndarray, size: int, spare: np.ndarray) -> None:
    """out = Ω^-½, for Ω = I + gram and a positive semidefinite gram. Rounding errors grow with its norm.

    Throughout, root Ω root = I - Δ, and Δ tends to zero. `spare` is (SPARE_MATRICES, size, size).
    """
    delta, square, cube, root, step, free = spare[0], spare[1], spare[2], spare[3], spare[4], spare[5]
    multiply_symmetric(square, gram, gram, size, size)
    bound = math.sqrt(frobenius_norm(square, size))  # Much nearer the largest eigenvalue than |gram|.
    centre = 1 / (1 + bound / 2)
    low, high, rest = math.sqrt(centre), math.sqrt(centre * (1 + bound)), 1 - centre
    affine(delta, rest, -centre, gram, size)
    combine(square, rest * rest, -2 * rest * centre, gram, centre * centre, square, 0.0, gram, size)
    first = True  # The root is still a multiple of I.
    while high * high - 1 > _RADII[-1]:
        a, b, low, high = _best_step(low, high)
        a -= b  # step = a I + b Δ
        if first:
            affine(root, a * math.sqrt(centre), b * math.sqrt(centre), delta, size)
        else:
            affine(step, a, b, delta, size)
            multiply_symmetric(free, root, step, size, size)
            root, free = free, root
        multiply_symmetric(cube, delta, square, size, size)
        # I - Δ is multiplied by step².
        combine(delta, 1 - a * a, a * (a - 2 * b), delta, b * (2 * a - b), square, b * b, cube, size)
        multiply_symmetric(square, delta, delta, size, size)
        first = False

    row = 0
    while high * high - 1 > _RADII[row]:
        row += 1
    c = _SERIES[row]  # step = (I - Δ)^-½ = Σ cₖ Δᵏ, by Horner's rule in Δ³.
    multiply_symmetric(cube, delta, square, size, size)
    combine(step, c[3 * row], c[3 * row + 1], delta, c[3 * row + 2], square, c[3 * row + 3], cube, size)
    for k in range(3 * row - 3, -1, -3):
        multiply_symmetric(free, cube, step, size, size)
        combine(step, c[k], c[k + 1], delta, c[k + 2], square, 1.0, free, size)
    if first:
        affine(out, 0.0, math.sqrt(centre), step, size)
    else:
        multiply_symmetric(out, root, step, size, size)


@inner_kernel
def root_of_gram(out: np.ndarray, factor: np.ndarray, least: float, size: int, spare: np.ndarray) -> None:
    """out = (Ψᵀ Ψ)^½, for a `factor` Ψ with singular values in [least, 1], without squaring them.

    The root is Uᵀ Ψ, with U the orthogonal polar factor of Ψ: the limit of U → U (a I - b Uᵀ U).
    """
    u, step, transposed = spare[0], spare[1], spare[2]
    affine(u, 0.0, 1.0, factor, size)
    low, high = max(least, 1e-14), 1.0  # Smaller singular values add nothing to the root.
    while high - low > 1e-13:
        # The very best step would send the largest σ to almost zero, where it loses its digits.
        a, b, _, next_high = _best_step(max(low, 0.1 * high), high)
        low, high = low * (a - b * low * low), next_high
        multiply_symmetric(step, u, u, size, size)
        affine(step, a, -b, step, size)
        transpose(transposed, u, size, size)
        multiply(u, transposed, step, size, size, size, WHOLE)
    multiply(out, u, factor, size, size, size, WHOLE)

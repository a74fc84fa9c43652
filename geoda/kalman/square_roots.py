"""Square roots of covariances, and the analysis on them (K6), from which every gain here follows.

    K6   [H B^½, R^½] Φ = [S^½, 0],   K = B^½ Φ₁ S^-½,   A^½ = B^½ Φ₂

A matrix is scaled to a unit diagonal before it is judged, so that nothing depends on the variables' units.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from geoda.errors import InputError

EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Update:
    """K6. With x = x_b + B^½ u, the analysis of u has the mean `toward` S^-½ d and the root `remaining`."""

    prior_root: np.ndarray
    innovation_root: np.ndarray  # S^½, lower triangular
    toward: np.ndarray
    remaining: np.ndarray

    @classmethod
    def of(cls, prior_root: np.ndarray, H: np.ndarray, R: np.ndarray) -> "Update":
        """The update for B^½ (state, state), H (obs, state) and R (obs, obs)."""
        block = np.hstack([H @ prior_root, square_root(R)])
        innovation_root, rotation = triangularise(block)
        noise = 8 * block.shape[1] * EPSILON * np.linalg.norm(block, axis=1)
        if (abs(np.diag(innovation_root)) <= noise).any():
            raise InputError(
                "H B Hᵀ + R is singular, expected it positive definite: an observation without error repeats "
                "others, or sees only what is known exactly. Leave it out, or give it a variance in "
                "`observation_covariance`."
            )
        size, count = len(prior_root), len(H)
        return cls(prior_root, innovation_root, rotation[:size, :count], rotation[:size, count:])

    def whiten(self, innovation: np.ndarray) -> np.ndarray:
        """S^-½ d, whose entries are independent with unit variance if B and R are right."""
        return solve_lower(self.innovation_root, innovation)

    @property
    def gain(self) -> np.ndarray:
        """K, as (state, obs)."""
        weighted = self.prior_root @ self.toward
        return linalg.solve_triangular(self.innovation_root.T, weighted.T).T + 0.0  # never -0.0

    @property
    def analysis_root(self) -> np.ndarray:
        """A^½, as (state, state)."""
        return self.prior_root @ self.remaining

    @property
    def log_determinant(self) -> float:
        """ln det S."""
        return 2 * float(np.log(abs(np.diag(self.innovation_root))).sum())


def triangularise(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A lower triangular L and an orthogonal Θ with block Θ = [L, 0], so that L Lᵀ = block blockᵀ."""
    rotation, upper = np.linalg.qr(block.T, mode="complete")
    return upper[: len(block)].T, rotation


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A square L with L Lᵀ = covariance, which may be singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        scale = deviations(np.diag(covariance))
        eigenvalues, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        eigenvalues[eigenvalues < len(scale) * EPSILON * eigenvalues[-1]] = 0.0
        return np.sqrt(np.diag(covariance).clip(0))[:, None] * vectors * np.sqrt(eigenvalues)


def cholesky(matrix: np.ndarray, complaint: str) -> np.ndarray:
    """The lower triangular root of a matrix that must be definite to working precision."""
    if not matrix.size:
        return matrix
    scale = deviations(np.diag(matrix))
    scaled = matrix / scale / scale[:, None]
    lower, failed = linalg.lapack.dpotrf(scaled, lower=True)
    if failed or linalg.lapack.dpocon(lower, linalg.norm(scaled, 1), uplo="L")[0] < EPSILON:
        raise InputError(complaint)
    return scale[:, None] * lower


def solve_lower(lower: np.ndarray, values: np.ndarray) -> np.ndarray:
    """L⁻¹ values."""
    return linalg.solve_triangular(lower, values, lower=True, check_finite=False)


def deviations(variances: np.ndarray) -> np.ndarray:
    """Scales to divide by: a variance of zero counts as the rounding of the largest."""
    return np.sqrt(np.where(variances > 0, variances, EPSILON * abs(variances).max() or 1.0))


def symmetric(matrix: np.ndarray) -> np.ndarray:
    """The symmetric part of a matrix, which removes the skew that rounding leaves."""
    return (matrix + matrix.T) / 2


def singular(name: str, form: str, remedy: str) -> str:
    """The message for an argument that this form cannot take when it is singular."""
    return f"`{name}` is singular, expected it positive definite for form={form!r}. {remedy}"

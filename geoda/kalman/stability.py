"""How a filter behaves in the long run: its steady state, what it cannot see, and divergence (K22 to K24).

K22  B = F (B − B Hᵀ S⁻¹ H B) Fᵀ + Q
K23  hidden subspace = {v : H Fᵏ v = 0 for all k ≥ 0}
K24  Σ dᵀ S⁻¹ d is χ² with Σ p degrees of freedom, for p observations in a step
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.special import chdtri

from geoda.errors import InputError
from geoda.kalman.arguments import Arguments, Dimension, Values
from geoda.kalman.square_roots import Update, deviations, square_root

TOLERANCE = 1e-10  # a weaker coupling, or a slower decay, is taken for rounding
FALSE_ALARMS = 1e-4  # the chance of one in a whole run of a consistent filter, at most
LEAST_RATIO = 1.5  # with many observations, a harmless excess would be significant
FEWEST_STEPS = 8


@dataclass(frozen=True)
class SteadyState:
    """The result of `steady_state`: the gain (state, obs) and covariances (state, state) of the limit."""

    gain: Values
    covariance: Values  # after the analysis
    forecast_covariance: Values  # the static B with which optimal interpolation equals the filter


def steady_state(
    *, model: Values, model_covariance: Values, operator: Values, observation_covariance: Values
) -> SteadyState:
    """K22: the solution of the algebraic Riccati equation, and its gain."""
    arguments = Arguments()
    state, obs = arguments.state, arguments.obs
    dynamics, noise = ("model", model, state), ("model_covariance", model_covariance, state)
    errors = ("observation_covariance", observation_covariance, obs)
    arguments.settle_sizes(operator, dynamics, noise, errors)
    F, Q, R = arguments.square(*dynamics), arguments.covariance(*noise), arguments.covariance(*errors)
    H = arguments.operator(operator)

    B = _solve_riccati(F, Q, H, R)
    update = Update.of(square_root(B), H, R)
    return SteadyState(
        gain=arguments.label(update.gain, state, obs),
        covariance=arguments.label(update.analysis_root @ update.analysis_root.T, state, state),
        forecast_covariance=arguments.label(B, state, state),
    )


def _solve_riccati(F: np.ndarray, Q: np.ndarray, H: np.ndarray, R: np.ndarray) -> np.ndarray:
    _, eigenvalues = _hidden_modes(F, H)
    if not _decays(eigenvalues):
        raise InputError(
            "There is no steady state: expected every mode of `model` that `operator` does not see to decay, "
            f"found one whose eigenvalue has modulus {abs(eigenvalues[0]):.6g}. `observability` shows it."
        )
    # The solver needs numbers near 1, which the variances of mole fractions, say, are not.
    x = np.sqrt(np.where(np.diag(Q) > 0, np.diag(Q), Q.max() or R.max() or 1.0))
    y = deviations(((H * x) ** 2).sum(axis=1) + np.diag(R))
    F, Q, H, R = F * x / x[:, None], Q / np.outer(x, x), H * x / y[:, None], R / np.outer(y, y)
    try:
        return linalg.solve_discrete_are(F.T, H.T, Q, R) * np.outer(x, x)
    except (linalg.LinAlgError, ValueError) as error:
        raise InputError(
            "The Riccati equation has no stabilising solution: expected `model_covariance` to reach each "
            "mode of `model` that neither grows nor _decays, and H B Hᵀ + R to be positive definite."
        ) from error


@dataclass(frozen=True)
class Observability:
    """The result of `observability`: which modes of the model the observations can see."""

    observable: bool  # the observations determine the whole state
    detectable: bool  # what they do not determine _decays
    rank: int  # the number of directions that they determine
    hidden_basis: Values  # (state, mode): orthonormal columns that span the rest
    hidden_eigenvalues: np.ndarray  # of the model on that span, the largest modulus first


def observability(*, model: Values, operator: Values) -> Observability:
    """K23: whether observations through H at every step pin down a state that evolves by F."""
    arguments = Arguments()
    state = arguments.state
    arguments.settle_sizes(operator, ("model", model, state))
    hidden, eigenvalues = _hidden_modes(arguments.square("model", model, state), arguments.operator(operator))
    count = eigenvalues.size
    return Observability(
        observable=count == 0,
        detectable=_decays(eigenvalues),
        rank=state.size - count,
        hidden_basis=arguments.label(hidden, state, Dimension("mode", count)),
        hidden_eigenvalues=eigenvalues,
    )


def _hidden_modes(F: np.ndarray, H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest subspace that H does not see and F does not leave, and the eigenvalues of F on it.

    Narrowing an orthonormal basis avoids the powers of F, whose rank is lost to rounding.
    """
    lengths = np.linalg.norm(H, axis=1, keepdims=True)
    hidden = _null_space(H / np.where(lengths > 0, lengths, 1.0), TOLERANCE)
    threshold = TOLERANCE * linalg.norm(F, 2)
    while hidden.size:
        moved = F @ hidden
        staying = _null_space(moved - hidden @ (hidden.T @ moved), threshold)
        if staying.shape[1] == hidden.shape[1]:
            break
        hidden = hidden @ staying
    eigenvalues = np.linalg.eigvals(hidden.T @ F @ hidden)
    return hidden, eigenvalues[np.argsort(-abs(eigenvalues))]


def _decays(eigenvalues: np.ndarray) -> bool:
    return bool((abs(eigenvalues) < 1 - TOLERANCE).all())


def _null_space(matrix: np.ndarray, threshold: float) -> np.ndarray:
    _, strengths, directions = np.linalg.svd(matrix)
    return directions[np.count_nonzero(strengths > threshold) :].T


class Excess(NamedTuple):
    """A stretch of steps whose innovations are larger than the filter predicts."""

    first: int  # positions in the sequence, both included
    last: int
    ratio: float  # of the squared innovations to their prediction


def innovation_excess(chi2: ArrayLike, counts: ArrayLike) -> Excess | None:
    """K24: the longest stretch of steps, of those tried, in which the filter is overconfident, or None.

    `chi2` is dᵀ S⁻¹ d of each step: a sum over its `counts` observations, not a mean.
    """
    steps = np.flatnonzero(np.asarray(counts) > 0)
    if steps.size < FEWEST_STEPS:
        return None
    found, expected = np.asarray(chi2, dtype=float)[steps], np.asarray(counts, dtype=float)[steps]
    # A few gross outliers are no divergence, so no step counts for much more than chance allows.
    capped = np.fmin(found, np.maximum(chdtri(expected, 0.01), 3 * expected))
    high = capped > chdtri(expected, 0.5)
    lengths = [steps.size >> halvings for halvings in range((steps.size // FEWEST_STEPS).bit_length())]
    for length in lengths:
        total, freedom, highs = (_running_sums(each, length) for each in (capped, expected, high))
        by_chance = chdtri(freedom, FALSE_ALARMS / (len(lengths) * total.size))
        alarms = (total > np.maximum(by_chance, LEAST_RATIO * freedom)) & (highs > length / 2)
        if alarms.any():
            start = int(np.where(alarms, total / freedom, 0).argmax())
            ratio = found[start : start + length].sum() / freedom[start]
            return Excess(int(steps[start]), int(steps[start + length - 1]), float(ratio))
    return None


def _running_sums(values: np.ndarray, length: int) -> np.ndarray:
    sums = np.concatenate([[0.0], np.cumsum(values)])
    return sums[length:] - sums[:-length]

"""One analysis of a Gaussian prior with linear observations, and what it can tell (K1 to K13).

x_b (state) is the prior mean and B its covariance. y (obs) are the observations, H (obs, state) their
operator and R their error covariance. With d = y − H x_b and S = H B Hᵀ + R:

    K1   x_a = x_b + K d,   K = B Hᵀ S⁻¹
    K2   A = (I − K H) B
    K3   A = (I − K H) B (I − K H)ᵀ + K R Kᵀ
    K4   A⁻¹ = B⁻¹ + Hᵀ R⁻¹ H,   A⁻¹ (x_a − x_b) = Hᵀ R⁻¹ d
    K5   x_a minimises J(x) = (x − x_b)ᵀ B⁻¹ (x − x_b) + (y − H x)ᵀ R⁻¹ (y − H x)
    K7   B⁻¹ = α Lᵀ L, with L a sparse differential operator
    K11  information gain = ½ ln(det S / det R)
    K12  averaging kernel = K H,   degrees of freedom = trace(K H)
    K13  sensitivity = I − K H

K6 is in `square_roots.py`. K8 to K10 are properties of K1, and need no code.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from geoda.errors import InputError
from geoda.kalman.arguments import (
    ROUNDING,
    Arguments,
    Values,
    as_array,
    asymmetry_error,
    check_form,
    check_variances,
    positive_number,
)
from geoda.kalman.square_roots import (
    EPSILON,
    Update,
    cholesky,
    deviations,
    singular,
    solve_lower,
    square_root,
    symmetric,
)
from geoda.kalman.whitening import USE_JOSEPH, exact_observations, whitened

_Solved = tuple[np.ndarray, np.ndarray, float]
_UNDETERMINED = (
    "B⁻¹ + Hᵀ R⁻¹ H is singular, expected it positive definite: the prior and the observations leave part of "
    "the state undetermined. Add observations, or add a multiple of the identity to `precision`."
)


@dataclass(frozen=True)
class Posterior:
    """The result of `analyse`: x_a (state), A (state, state), d (obs) and the cost."""

    mean: Values
    covariance: Values  # None from the variational form with a precision
    innovation: Values  # y - H x_b; NaN where the observation is missing
    cost: float  # J at its minimum, which is dᵀ S⁻¹ d


def analyse(
    *,
    mean: Values,
    covariance: Values = None,
    precision: Values = None,
    observations: Values,
    operator: Values,
    observation_covariance: Values,
    form: str | None = None,
) -> Posterior:
    """The posterior of the prior N(`mean`, `covariance`), given y = H x + N(0, R). NaN in y is missing.

    `form` is "gain", "joseph" (the default), "information" or "variational"; all give the same answer.
    `precision` is B⁻¹, in place of `covariance`. It may be singular, and takes the information form, or if
    it is sparse the variational one, which then gives no covariance.
    """
    form = _chosen_form(form, covariance, precision)
    arguments = Arguments()
    state, obs = arguments.state, arguments.obs
    x = arguments.vector("mean", mean, state)
    y = arguments.vector("observations", observations, obs, missing=True)
    seen = np.flatnonzero(~np.isnan(y))

    if precision is not None and form == "variational":
        P = _read_precision(arguments, precision)
        R = _read_errors(arguments, observation_covariance)
        H = arguments.sparse_operator(operator)
        d = y - H @ x
        increment, cost = _minimise(P, H[seen], R[np.ix_(*[seen] * R.ndim)], d[seen])
        posterior = None
    else:
        if precision is None:
            solve, prior = _FORMS[form], arguments.covariance("covariance", covariance, state)
        else:
            solve, prior = (
                _information_from_precision,
                arguments.covariance("precision", precision, state),
            )
        R = arguments.covariance("observation_covariance", observation_covariance, obs)
        H = arguments.operator(operator)
        d = y - H @ x
        increment, A, cost = solve(prior, H[seen], R[np.ix_(seen, seen)], d[seen])
        posterior = arguments.label(A, state, state)
    return Posterior(
        arguments.label(x + increment, state, like=mean), posterior, arguments.label(d, obs), cost
    )


def _chosen_form(form: str | None, covariance: Values, precision: Values) -> str:
    if (covariance is None) == (precision is None):
        found = "neither" if covariance is None else "both"
        raise InputError(f"Expected one of `covariance` and `precision`, found {found}.")
    if form is None:
        return (
            "joseph" if precision is None else "variational" if sparse.issparse(precision) else "information"
        )
    if precision is None:
        check_form(form, tuple(_FORMS))
    else:
        check_form(form, ("information", "variational"), " with `precision`")
    return form


# K1 to K5 on dense matrices. Each form returns the increment x_a − x_b, A, and J at its minimum.


def _gain(B: np.ndarray, H: np.ndarray, R: np.ndarray, d: np.ndarray) -> _Solved:
    """K1 and K2."""
    update = Update.of(square_root(B), H, R)
    K = update.gain
    return K @ d, symmetric(B - K @ H @ B), _squared(update.whiten(d))


def _joseph(B: np.ndarray, H: np.ndarray, R: np.ndarray, d: np.ndarray) -> _Solved:
    """K3, as a product of a root with itself, which rounding cannot make indefinite."""
    update = Update.of(square_root(B), H, R)
    K = update.gain
    root = np.hstack([(np.eye(len(B)) - K @ H) @ update.prior_root, K @ square_root(R)])
    return K @ d, root @ root.T, _squared(update.whiten(d))


def _information(B: np.ndarray, H: np.ndarray, R: np.ndarray, d: np.ndarray) -> _Solved:
    """K4, in the variable u of x = x_b + B^½ u, whose prior precision is I."""
    root = cholesky(B, singular("covariance", "information", USE_JOSEPH))
    u, covariance, cost = _information_from_precision(np.eye(len(B)), H @ root, R, d)
    return root @ u, symmetric(root @ covariance @ root.T), cost


def _information_from_precision(P: np.ndarray, H: np.ndarray, R: np.ndarray, d: np.ndarray) -> _Solved:
    """K4 with P = B⁻¹, which may be singular."""
    H, d = whitened(H, R, d, "information")
    factor = cholesky(P + H.T @ H, _UNDETERMINED), True
    increment = linalg.cho_solve(factor, H.T @ d)
    A = symmetric(linalg.cho_solve(factor, np.eye(len(P))))
    return increment, A, float(increment @ P @ increment) + _squared(d - H @ increment)


def _variational(B: np.ndarray, H: np.ndarray, R: np.ndarray, d: np.ndarray) -> _Solved:
    """K5 as least squares in u: J = ‖u‖² + ‖R^-½ (d - H B^½ u)‖²."""
    root = square_root(B)
    H, d = whitened(H, R, d, "variational")
    basis, upper = np.linalg.qr(np.vstack([H @ root, np.eye(len(B))]))
    u = linalg.solve_triangular(upper, basis[: len(d)].T @ d)
    spread = solve_lower(upper.T, root.T)
    return root @ u, spread.T @ spread, _squared(u) + _squared(d - H @ root @ u)


def _squared(vector: np.ndarray) -> float:
    return float(vector @ vector)


_FORMS: dict[str, Callable[..., _Solved]] = {
    "gain": _gain,
    "joseph": _joseph,
    "information": _information,
    "variational": _variational,
}


# K5 with a sparse precision, which forms no dense matrix of the state's size, and such a precision (K7).


def _minimise(P: Any, H: Any, R: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, float]:
    """K5 with P = B⁻¹: the increment, and J there. R is a matrix or its diagonal."""
    if R.ndim == 2:
        dense, d = whitened(H.toarray(), R, d, "variational")
        H = sparse.csr_array(dense)
    elif (R > 0).all():
        H, d = H.multiply(R[:, None] ** -0.5).tocsr(), d * R**-0.5
    else:
        raise InputError(exact_observations("variational"))
    scale, hessian = _scaled(P + H.T @ H)
    factor = _definite_factor(hessian)
    if factor is None or _smallest_eigenvalue(factor) < 4 * EPSILON:
        raise InputError(_UNDETERMINED)
    increment = scale @ factor.solve(scale @ (H.T @ d))
    residual = d - H @ increment
    return increment, float(increment @ (P @ increment) + residual @ residual)


def _read_precision(arguments: Arguments, value: Values) -> sparse.csr_array:
    state = arguments.state
    if not sparse.issparse(value):
        return sparse.csr_array(arguments.covariance("precision", value, state))
    P = arguments.sparse_matrix("precision", value, state, state)
    check_variances("`precision`", P.diagonal())
    _, scaled = _scaled(P)
    skew = abs(scaled - scaled.T)
    if skew.max() > ROUNDING:
        raise asymmetry_error("`precision`", P, *divmod(int(skew.argmax()), state.size))
    if _definite_factor(scaled + ROUNDING * sparse.eye_array(state.size)) is None:
        raise InputError("`precision` is not positive semidefinite: it has a negative eigenvalue.")
    return (P + P.T) / 2


def _read_errors(arguments: Arguments, value: Values) -> np.ndarray:
    """R, as its diagonal alone where that is all of it."""
    name, obs = "observation_covariance", arguments.obs
    if sparse.issparse(value):
        matrix = arguments.sparse_matrix(name, value, obs, obs)
        if matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()):
            value = matrix.diagonal()
    array = as_array(name, value)
    if array.ndim > 1:
        return arguments.covariance(name, array, obs)
    variances = np.broadcast_to(arguments.read(name, array, *[obs] * array.ndim), obs.size)
    check_variances(f"`{name}`", variances)
    return variances


def _scaled(matrix: Any) -> tuple[Any, Any]:
    scale = sparse.diags_array(1 / deviations(matrix.diagonal()))
    return scale, scale @ matrix @ scale


def _definite_factor(matrix: Any) -> Any:
    """L D Lᵀ, as an LU factorisation that pivots on the diagonal; None unless D is positive."""
    try:
        factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return factor if (factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all() else None


def _smallest_eigenvalue(factor: Any) -> float:
    """An estimate by inverse iteration; pivots do not reveal a singular matrix reliably."""
    vector = np.random.default_rng(0).standard_normal(factor.shape[0])
    for _ in range(3):
        vector = factor.solve(vector / np.linalg.norm(vector))
    return 1 / float(np.linalg.norm(vector))


def smoothness_prior(
    shape: int | Sequence[int], *, strength: float, order: int = 1, periodic: bool | Sequence[bool] = False
) -> sparse.csr_array:
    """K7: the sparse precision α LᵀL of a field of this shape, flattened in C order.

    L takes the differences of the given `order` between neighbours along each axis, and α is `strength`:
    one over their variance. `periodic` joins the ends of every axis, or of those marked True.
    """
    sizes, rings = np.atleast_1d(shape), np.atleast_1d(periodic)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise InputError(f"`shape` is {shape!r}, expected positive whole numbers.")
    if rings.dtype.kind != "b" or (np.ndim(periodic) and rings.shape != sizes.shape):
        raise InputError(f"`periodic` is {periodic!r}, expected True, False, or {sizes.size} of them.")
    if not isinstance(order, int | np.integer) or order < 1:
        raise InputError(f"`order` is {order!r}, expected a positive whole number.")
    rows = []
    for axis, (size, ring) in enumerate(np.broadcast(sizes, rings)):
        before, after = (sparse.eye_array(prod(part)) for part in (sizes[:axis], sizes[axis + 1 :]))
        rows.append(sparse.kron(sparse.kron(before, _differences(size, order, ring)), after))
    L = sparse.vstack(rows, format="csr")
    return sparse.csr_array(positive_number("strength", strength) * (L.T @ L))


def _differences(size: int, order: int, ring: bool) -> sparse.csr_array:
    L = sparse.eye_array(size, format="csr")
    for _ in range(order):
        L = L[np.roll(np.arange(size), -1)] - L if ring else L[1:] - L[:-1]
    return L


# K11 to K13: what observations can tell about a state, before their values are known.


@dataclass(frozen=True)
class InformationContent:
    """The result of `information_content`. K is (state, obs), and the other matrices (state, state)."""

    gain: Values  # K, which is ∂x_a/∂y
    averaging_kernel: Values  # K H; a row says how one analysed value follows the true state
    sensitivity: Values  # I - K H, which is ∂x_a/∂x_b
    degrees_of_freedom: float
    information_gain: float  # in nats; infinite if an observation has no error


def information_content(
    *, covariance: Values, operator: Values, observation_covariance: Values
) -> InformationContent:
    """The gain, averaging kernel, degrees of freedom for signal, information gain and sensitivity."""
    arguments = Arguments()
    state, obs = arguments.state, arguments.obs
    prior, errors = ("covariance", covariance, state), ("observation_covariance", observation_covariance, obs)
    arguments.settle_sizes(operator, prior, errors)
    B, R, H = arguments.covariance(*prior), arguments.covariance(*errors), arguments.operator(operator)

    update = Update.of(square_root(B), H, R)
    K = update.gain
    kernel = K @ H  # K12
    return InformationContent(
        gain=arguments.label(K, state, obs),
        averaging_kernel=arguments.label(kernel, state, state),
        sensitivity=arguments.label(np.eye(state.size) - kernel, state, state),  # K13
        degrees_of_freedom=float(np.trace(kernel)),
        information_gain=(update.log_determinant - _log_determinant(R)) / 2,  # K11
    )


def _log_determinant(covariance: np.ndarray) -> float:
    try:
        return 2 * float(np.log(np.diag(cholesky(covariance, "singular"))).sum())
    except InputError:
        return -np.inf

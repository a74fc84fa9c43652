"""The Kalman filter, the extended filter and the smoothers (K16 to K21).

m (state) is the mean and C its covariance, F the model and Q its error covariance, and λ the inflation. A
prime marks the next step. Each step is a forecast, then the analysis K1 with x_b = m_f and B = C_f:

    K16  m_f = F m,   C_f = λ (F C Fᵀ + Q)
    K17  √λ [F C^½, Q^½] Θ = [C_f^½, 0],   Θ orthogonal
    K18  m_f = f(m),   F = ∂f/∂x at m;   d = y − h(m_f),   H = ∂h/∂x at m_f
    K19  ln p(y) = −½ Σ (dᵀ S⁻¹ d + ln det S + p ln 2π)
    K20  G = C F′ᵀ C_f′⁻¹,   m_s = m + G (m_s′ − m_f′),   C_s = C + G (C_s′ − C_f′) Gᵀ
    K21  P x = b, for the states x of all times and their block-tridiagonal precision P
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from geoda.errors import InputError, warn
from geoda.kalman.arguments import Arguments, Dimension, Values, as_array, check_form, positive_number
from geoda.kalman.square_roots import (
    EPSILON,
    Update,
    cholesky,
    singular,
    solve_lower,
    square_root,
    triangularise,
)
from geoda.kalman.stability import innovation_excess

# From the step, a mean and a root of its covariance, to the value and the Jacobian at that mean.
Linearised = Callable[[int, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
Backward = Iterator[tuple[np.ndarray, np.ndarray]]  # means and covariances, from the last time to the prior's


# K16, K17 and K19: the filter, on square roots of the covariances.


@dataclass(frozen=True)
class Filtered:
    """The result of a filter, with one entry for each row of the observations.

    Means are (time, state), covariances (time, state, state) and innovations (time, obs).
    """

    mean: Values
    covariance: Values
    forecast_mean: Values
    forecast_covariance: Values
    innovation: Values  # NaN where the observation is missing
    chi2: Values  # dᵀ S⁻¹ d per observation: 1 on average, NaN without any
    log_likelihood: float


def kalman_filter(
    *,
    mean: Values,
    covariance: Values,
    observations: Values,
    operator: Values,
    observation_covariance: Values,
    model: Values,
    model_covariance: Values,
    inflation: float = 1.0,
) -> Filtered:
    """For each row of `observations` (time, obs), a forecast and then an analysis. NaN is missing.

    `mean` and `covariance` hold one step before the first row. A matrix that changes has time as a further,
    first dimension. `inflation` multiplies each forecast covariance. Warns if the filter diverges.
    """
    system = _System.read(mean, covariance, observations, model_covariance, observation_covariance)
    F, H = system.matrices(model, operator)
    steps = _forward(system, _linear(F), _linear(H), positive_number("inflation", inflation))
    return _collect(steps, system.arguments, like=mean)


@dataclass(frozen=True)
class _System:
    """A prior, and the observations and error covariances of each step after it."""

    arguments: Arguments
    mean: np.ndarray
    covariance: np.ndarray
    y: np.ndarray
    Q: np.ndarray
    R: np.ndarray

    @classmethod
    def read(cls, mean: Values, covariance: Values, y: Values, Q: Values, R: Values) -> "_System":
        arguments = Arguments()
        start, series = arguments.vector("mean", mean, arguments.state), arguments.series(y)
        return cls(
            arguments,
            start,
            arguments.covariance("covariance", covariance, arguments.state),
            series,
            arguments.covariance("model_covariance", Q, arguments.state, timed=True),
            arguments.covariance("observation_covariance", R, arguments.obs, timed=True),
        )

    def matrices(self, model: Values, operator: Values) -> tuple[np.ndarray, np.ndarray]:
        """F and H of each step."""
        F = self.arguments.square("model", model, self.arguments.state, timed=True)
        return F, self.arguments.operator(operator, timed=True)


class _FilterStep(NamedTuple):
    """One forecast and analysis. `mean` and `root` are the analysis's m and C^½."""

    forecast_mean: np.ndarray
    rotation: np.ndarray  # Θ of K17
    innovation: np.ndarray
    whitened: np.ndarray  # S^-½ d, of the observations that are present
    update: Update
    mean: np.ndarray
    root: np.ndarray


def _forward(
    system: _System, model: Linearised, operator: Linearised, inflation: float = 1.0
) -> Iterator[_FilterStep]:
    """K16 and K18, by way of K17 and K6."""
    mean, root = system.mean, square_root(system.covariance)
    for step, (y, Q, R) in enumerate(zip(system.y, system.Q, system.R, strict=True)):
        seen = ~np.isnan(y)
        try:
            forecast, F = model(step, mean, root)
            root, rotation = triangularise(np.sqrt(inflation) * np.hstack([F @ root, square_root(Q)]))
            _check_bounded(forecast, root)
            predicted, H = operator(step, forecast, root)
            update = Update.of(root, H[seen], R[np.ix_(seen, seen)])
        except InputError as error:
            raise InputError(f"At step {step}: {error}") from error
        innovation = y - predicted
        whitened = update.whiten(innovation[seen])
        mean, root = forecast + root @ (update.toward @ whitened), update.analysis_root
        yield _FilterStep(forecast, rotation, innovation, whitened, update, mean, root)


def _linear(matrices: np.ndarray) -> Linearised:
    return lambda step, mean, _root: (matrices[step] @ mean, matrices[step])


def _check_bounded(mean: np.ndarray, root: np.ndarray) -> None:
    if not (abs(mean).max() < 1e150 and abs(root).max() < 1e150):
        raise InputError("the forecast overflows: `model` has a growing mode that no observation holds back.")


def _collect(steps: Iterator[_FilterStep], arguments: Arguments, *, like: Values) -> Filtered:
    """Run the steps, and gather them with their labels and their likelihood (K19)."""
    time, state, obs = arguments.time, arguments.state, arguments.obs
    means, covariances = (
        np.empty((2, time.size, state.size)),
        np.empty((2, time.size, state.size, state.size)),
    )
    innovations, whitened, log_likelihood = [], [], 0.0
    for n, step in enumerate(steps):
        means[:, n] = step.forecast_mean, step.mean
        covariances[:, n] = [root @ root.T for root in (step.update.prior_root, step.root)]
        innovations.append(step.innovation)
        whitened.append(e := step.whitened)
        log_likelihood -= (e @ e + step.update.log_determinant + e.size * np.log(2 * np.pi)) / 2  # K19
    _warn_of_divergence(whitened)
    return Filtered(
        mean=arguments.label(means[1], time, state, like=like),
        covariance=arguments.label(covariances[1], time, state, state),
        forecast_mean=arguments.label(means[0], time, state, like=like),
        forecast_covariance=arguments.label(covariances[0], time, state, state),
        innovation=arguments.label(np.array(innovations), time, obs),
        chi2=arguments.label(np.array([e @ e / e.size if e.size else np.nan for e in whitened]), time),
        log_likelihood=float(log_likelihood),
    )


def _warn_of_divergence(whitened: Sequence[np.ndarray]) -> None:
    if excess := innovation_excess([each @ each for each in whitened], [each.size for each in whitened]):
        warn(
            f"The filter may be diverging: in steps {excess.first} to {excess.last} the squared innovations "
            f"are {excess.ratio:.3g} times what it predicts. Raise `model_covariance` or "
            "`observation_covariance`, or check `model` and `operator`."
        )


# K18: the same filter, on a model and an operator that are linearised at the mean.


def extended_kalman_filter(
    *,
    mean: Values,
    covariance: Values,
    observations: Values,
    operator: Any,
    observation_covariance: Values,
    model: Any,
    model_covariance: Values,
    operator_jacobian: Any = None,
    model_jacobian: Any = None,
    inflation: float = 1.0,
) -> Filtered:
    """K18: `kalman_filter` where `model` and `operator` may be functions, or lists of one for each step.

    A function takes the state as a plain array in the order of `mean`. So does its Jacobian, which is found
    by central differences if it is not given.
    """
    system = _System.read(mean, covariance, observations, model_covariance, observation_covariance)
    arguments = system.arguments
    advance = _linearised(arguments, "model", model, model_jacobian, arguments.state)
    observe = _linearised(arguments, "operator", operator, operator_jacobian, arguments.obs)
    steps = _forward(system, advance, observe, positive_number("inflation", inflation))
    return _collect(steps, arguments, like=mean)


def _central_differences(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, deviations: np.ndarray
) -> np.ndarray:
    # The deviation gives a scale to a value that is passing through zero.
    scale = np.maximum(abs(x), np.minimum(deviations, 1.0))
    shifts = np.diag(EPSILON ** (1 / 3) * np.where(scale > 0, scale, 1.0))
    return np.column_stack([(function(x + h) - function(x - h)) / (2 * h.max()) for h in shifts])


def _linearised(arguments: Arguments, name: str, given: Any, jacobian: Any, rows: Dimension) -> Linearised:
    state, jacobian_name = arguments.state, f"{name}_jacobian"
    functions = _for_each_step(name, given, arguments.time)
    jacobians = _for_each_step(jacobian_name, jacobian, arguments.time)
    if jacobian is not None and not (functions and jacobians):
        raise InputError(
            f"Expected both `{name}` and `{jacobian_name}` to be functions, found {type(given).__name__} and "
            f"{type(jacobian).__name__}. A matrix is its own Jacobian."
        )
    if not functions:
        if rows is state:
            return _linear(arguments.square(name, given, state, timed=True))
        return _linear(arguments.operator(given, timed=True))

    def call(function: Any, x: np.ndarray) -> Values:
        return function(x[0] if state.scalar else x.copy())

    def at(step: int, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def value(x: np.ndarray) -> np.ndarray:
            return arguments.vector(f"{name}(x)", call(functions[step], x), rows)

        if not jacobians:
            return value(mean), _central_differences(value, mean, np.linalg.norm(root, axis=1))
        matrix = as_array(f"{jacobian_name}(x)", call(jacobians[step], mean))
        if matrix.ndim < 2 and 1 in (rows.size, state.size):
            line = arguments.vector(f"{jacobian_name}(x)", matrix, state if rows.size == 1 else rows)
            return value(mean), line.reshape(rows.size, state.size)
        return value(mean), arguments.read(f"{jacobian_name}(x)", matrix, rows, state)

    return at


def _for_each_step(name: str, given: Any, time: Dimension) -> list[Any]:
    """One function for each step; none if `given` is not made of functions."""
    if callable(given):
        return [given] * time.size
    if not (isinstance(given, list | tuple) and all(map(callable, given))):
        return []
    if len(given) != time.size:
        raise InputError(f"`{name}`: expected {time.size} functions, one for each step, found {len(given)}.")
    return list(given)


# K20 and K21: the state at every time, given the observations of all times.


@dataclass(frozen=True)
class Smoothed:
    """The result of `kalman_smoother`: means (time, state) and covariances (time, state, state)."""

    mean: Values  # one entry for each row of the observations
    covariance: Values
    initial_mean: Values  # at the prior's time, one step before the first row
    initial_covariance: Values


def kalman_smoother(
    *,
    mean: Values,
    covariance: Values,
    observations: Values,
    operator: Values,
    observation_covariance: Values,
    model: Values,
    model_covariance: Values,
    form: str = "rts",
) -> Smoothed:
    """The smoother of the system that `kalman_filter` takes.

    `form` is "rts" (Rauch-Tung-Striebel), which takes singular covariances and warns if its filter diverges,
    or "tridiagonal", which factorises the joint precision of all times. Both give the same answer.
    """
    check_form(form, ("rts", "tridiagonal"))
    system = _System.read(mean, covariance, observations, model_covariance, observation_covariance)
    solve = _rauch_tung_striebel if form == "rts" else _block_tridiagonal
    backward = list(solve(system, *system.matrices(model, operator)))
    means, covariances = (np.array(each[::-1]) for each in zip(*backward, strict=True))
    label, time, state = system.arguments.label, system.arguments.time, system.arguments.state
    return Smoothed(
        mean=label(means[1:], time, state, like=mean),
        covariance=label(covariances[1:], time, state, state),
        initial_mean=label(means[0], state, like=mean),
        initial_covariance=label(covariances[0], state, state),
    )


def _rauch_tung_striebel(system: _System, F: np.ndarray, H: np.ndarray) -> Backward:
    """K20 in the variable z of x = m + C^½ z, where it takes rotations alone and nothing is divided by."""
    steps = list(_forward(system, _linear(F), _linear(H)))
    _warn_of_divergence([step.whitened for step in steps])
    size = system.mean.size
    z, Z = np.zeros(size), np.eye(size)  # its mean, and a root of its covariance
    for step in reversed(steps):
        yield _moments(step.mean + step.root @ z, step.root @ Z)
        carried, free = np.hsplit(step.rotation[:size], 2)
        z = carried @ (step.update.toward @ step.whitened + step.update.remaining @ z)
        Z = _compressed(carried @ step.update.remaining @ Z, free)
    root = square_root(system.covariance)
    yield _moments(system.mean + root @ z, root @ Z)


def _block_tridiagonal(system: _System, F: np.ndarray, H: np.ndarray) -> Backward:
    """K21. QR of the whitened equations gives the precision's block Cholesky factor without squaring them."""
    size = system.mean.size
    identity = np.eye(size)
    # Each row holds the coefficients of an equation, then its right-hand side.
    known = _whitened("covariance", system.covariance, identity, system.mean)
    factor = []
    for n, y in enumerate(system.y):
        seen = ~np.isnan(y)
        dynamics = _whitened("model_covariance", system.Q[n], -F[n], identity, np.zeros(size))
        R, nothing = system.R[n][np.ix_(seen, seen)], np.zeros((seen.sum(), size))
        observed = _whitened("observation_covariance", R, nothing, H[n][seen], y[seen])
        earlier = np.insert(known, [size] * size, 0.0, axis=1)
        upper = linalg.qr(np.vstack([dynamics, observed, earlier]), mode="r")[0]
        factor.append(np.hsplit(upper[:size], [size, -1]))
        known = upper[size : 2 * size, size:]
    mean, root = (linalg.solve_triangular(known[:, :-1], each) for each in (known[:, -1], identity))
    yield _moments(mean, root)
    for diagonal, beside, right in reversed(factor):
        mean = linalg.solve_triangular(diagonal, right[:, 0] - beside @ mean)
        root = linalg.solve_triangular(diagonal, _compressed(beside @ root, identity))
        yield _moments(mean, root)


def _whitened(name: str, covariance: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    lower = cholesky(covariance, singular(name, "tridiagonal", "form='rts' takes a singular one."))
    return solve_lower(lower, np.column_stack(columns))


def _compressed(*roots: np.ndarray) -> np.ndarray:
    """A square root of the sum of the covariances that have these roots."""
    return linalg.qr(np.hstack(roots).T, mode="r")[0][: len(roots[0])].T


def _moments(mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return mean, root @ root.T

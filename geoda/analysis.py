"""One analysis, of an ensemble or of a single state."""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from geoda.errors import InputError
from geoda.filters import notices
from geoda.filters.amounts import Deviations
from geoda.filters.error_correlation import ErrorCorrelation
from geoda.filters.inflation import Inflation
from geoda.filters.localization import GaspariCohn
from geoda.filters.outcome import Outcome
from geoda.filters.passes import analyse
from geoda.filters.problem import Problem
from geoda.filters.screening import status_before_sampling
from geoda.filters.sets import with_errors_times
from geoda.filters.settings import METHODS, SINGLE_STATE, Settings
from geoda.filters.variables import without_only_member
from geoda.grid.annotations import as_dataset
from geoda.grid.default_fill import mask_default_fill
from geoda.operators.functions import Functions
from geoda.result import Result
from geoda.result.computation import Computation, Provenance

Bounds = Mapping[str, tuple[float | None, float | None]]


def assimilate(
    prior: xr.Dataset | xr.DataArray,
    observations: xr.Dataset | Iterable[xr.Dataset],
    *,
    localization: GaspariCohn | Mapping[str, GaspariCohn | None] | None,
    method: str = "letkf",
    variables: str | Iterable[str] | None = None,
    inflation: float | Inflation | None = None,
    outlier: float | None = 5.0,
    window: tuple[Any, Any] | None = None,
    seed: int = 0,
    huber: float | None = None,
    operators: Functions | None = None,
    affects: Mapping[str, str | Iterable[str]] | None = None,
    error_factor: float | Mapping[str, float] = 1.0,
    error_correlation: ErrorCorrelation | Mapping[str, ErrorCorrelation] | None = None,
    bounds: Bounds | None = None,
    log_space: str | Iterable[str] | None = None,
    rotate: bool = False,
    maps: bool = False,
    background_error: Deviations | None = None,
    correlation: GaspariCohn | None = None,
    static_weight: float | None = None,
) -> Result:
    """Update an ensemble with observations.

    Parameters
    ----------
    prior
        An ensemble. If it is backed by dask, the result is lazy.
    observations
        An observation set, or a list of them.
    localization
        How far an observation reaches, or that by set name. None is a global analysis.
    method
        ``"letkf"`` (square root), ``"denkf"`` (half the gain for the anomalies) or ``"lenkf"`` (perturbed
        observations), each solved locally; or ``"enkf"``: perturbed observations with a Schur product.
    variables
        What to update. None: every floating-point field with members, except those that only define a
        coordinate, such as a pressure field.
    inflation
        A factor on the prior covariance of the updated variables, everywhere; or an `Inflation`.
    outlier
        Reject an observation whose innovation exceeds this many times sqrt(prior variance + error²).
        None keeps all.
    window
        ``(start, end)``: use only the observations with start < time <= end.
    seed
        For all that draws random numbers. Use another in each cycle.
    huber
        Give less weight to innovations beyond this many times sqrt(prior variance + error²).
    operators
        Your own H, by a set's variable: a function whose parameters are named after state variables.
    affects
        By set name, the variables that it may change. Other sets change all.
    error_factor
        Multiplies the observations' errors, of every set or by set name. The feedback has the products.
    error_correlation
        For every set, or by set name.
    bounds
        By variable, ``(lowest, highest)`` to clip the members to. Either may be None.
    log_space
        Positive variables whose logarithm is analysed. Their additive inflation and background error
        are relative: 0.1 is about 10%.
    rotate
        Mix the analysis anomalies by a random rotation, which keeps their mean and covariance.
    maps
        Add degrees of freedom for signal, information gain and spread reduction to the diagnostics.
    background_error, correlation, static_weight
        A static covariance as in `optimal_interpolation`, and its share in a hybrid (default 0.5).
    """
    if method not in METHODS:
        raise InputError(f"method= must be one of {', '.join(map(repr, METHODS))}; found {method!r}.")
    return _analyse(**locals())


def optimal_interpolation(
    background: xr.Dataset | xr.DataArray,
    observations: xr.Dataset | Iterable[xr.Dataset],
    *,
    background_error: Deviations | None = None,
    correlation: GaspariCohn | None = None,
    analysis_error: bool = False,
    maps: bool = False,
    ensemble: xr.Dataset | xr.DataArray | None = None,
    localization: GaspariCohn | None = None,
    inflation: float | None = None,
    static_weight: float | None = None,
    variables: str | Iterable[str] | None = None,
    outlier: float | None = 5.0,
    window: tuple[Any, Any] | None = None,
    huber: float | None = None,
    operators: Functions | None = None,
    error_factor: float | Mapping[str, float] = 1.0,
    error_correlation: ErrorCorrelation | Mapping[str, ErrorCorrelation] | None = None,
    bounds: Bounds | None = None,
    log_space: str | Iterable[str] | None = None,
) -> Result:
    """Update a single state, given how wrong it may be. The summary has both terms of the 3D-Var cost.

    Parameters
    ----------
    background
        One state, without members. If it is backed by dask, the result is lazy.
    observations
        An observation set, or a list of them.
    background_error
        The standard deviation of the observed variable: a number, one with a unit such as "20 ppb",
        a field, or those by variable. With `log_space` it is a share of the value, such as "1%".
    correlation
        The distances at which the correlation of that error reaches zero.
    analysis_error
        Also give the standard deviation of the analysis, as the diagnostic ``<variable>_analysis_spread``.
    maps
        That, and the spread reduction.
    ensemble, localization, inflation
        A fixed ensemble whose covariance, tapered and multiplied, serves as the background's (EnOI).
    static_weight
        With both covariances, the share of the static one. Default: 0.5.
    variables, outlier, window, huber, operators, error_factor, error_correlation, bounds, log_space
        As for `assimilate`.
    """
    given: dict[str, Any] = dict(locals())
    if ensemble is None and (localization is not None or inflation is not None):
        raise InputError(
            "localization= and inflation= apply to ensemble=. Without one, correlation= sets how far an "
            "observation reaches, and background_error= how much it counts."
        )
    if isinstance(inflation, Inflation):
        raise InputError("A fixed ensemble is not updated, so its inflation= is a plain covariance factor.")
    return _analyse(given.pop("background"), **given, method=SINGLE_STATE)


def _analyse(
    prior: xr.Dataset | xr.DataArray, observations: xr.Dataset | Iterable[xr.Dataset], **keywords: Any
) -> Result:
    settings = Settings.checked(**keywords)
    given = mask_default_fill(as_dataset(prior))
    state = without_only_member(given) if settings.method == SINGLE_STATE else given
    problem = Problem.pose(state, with_errors_times(settings.error_factor, observations), settings)
    statuses = {
        each.observations.name: status_before_sampling(each, settings, problem.recipe)
        for each in problem.sets
    }
    notices.warn_of(notices.from_coordinates(problem, list(statuses.values())))
    analysed = analyse(problem, statuses)
    if isinstance(analysed.outcome, Outcome):
        notices.warn_of(analysed.outcome.warnings)
    if state is not given:
        analysed = analysed.shaped_like(given)
    return Result(Computation(given, analysed, Provenance.of(problem, given)))

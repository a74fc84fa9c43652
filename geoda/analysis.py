"""One analysis, of an ensemble or of a single state. `analyse` has its five stages.

The equations of each method are in its file in `geoda/methods/`, such as `letkf.py`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from geoda.errors import InputError
from geoda.methods.amounts import Deviations
from geoda.methods.choice import SINGLE_STATE, checked_method
from geoda.methods.correlations import Correlation
from geoda.methods.inflation import Inflation
from geoda.methods.local import Transform
from geoda.methods.localization import GaspariCohn
from geoda.methods.observation_errors import ErrorCorrelation
from geoda.operators.functions import Functions
from geoda.result import Result
from geoda.result.computation import Computation
from geoda.stages import notices
from geoda.stages.buddy_check import check_buddies
from geoda.stages.feedback import observe_analysis
from geoda.stages.observing import observe_prior
from geoda.stages.problem import Problem
from geoda.stages.screening import screen
from geoda.stages.settings import Settings
from geoda.stages.tiled import TiledProblem
from geoda.stages.updating import prepare, update

Totals = Mapping[str, Mapping[str, xr.DataArray | float]]
Bounds = Mapping[str, tuple[float | None, float | None]]


def analyse(problem: Problem) -> Result:
    """Run the stages, or for a lazy prior build the graph that will.

    `tune` and `impact` run the first two as well, and then put the method to a use of their own.
    """
    notices.warn_of(notices.from_coordinates(problem))
    tiled = TiledProblem.of(problem)

    observed = observe_prior(tiled)  # 1. H(x) of every member
    screened = screen(tiled, observed)  # 2. a status for every observation, and Y and d of those that pass
    screened = check_buddies(tiled, screened)
    prepared = prepare(tiled, screened)  # 3. what the method needs all observations for, if anything
    updated = update(tiled, screened, prepared)  # 4. the method's solver, domain by domain
    analysed = observe_analysis(tiled, observed, screened, prepared, updated)  # 5. H(x) again

    return Result(Computation.of(problem, analysed))


def assimilate(
    prior: xr.Dataset | xr.DataArray,
    observations: xr.Dataset | Iterable[xr.Dataset],
    *,
    localization: GaspariCohn | Mapping[str, GaspariCohn | None] | None,
    method: str | Transform = "letkf",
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
    correlation: GaspariCohn | Correlation | None = None,
    static_weight: float | None = None,
    totals: Totals | None = None,
    neighbours: int | None = None,
    buddy: float | None = None,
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
        Or a local filter of your own: ``function(simulated, value, error, weight)`` gets H(x) as
        (observation, member) with the observations' values, errors and tapers, and returns the matrix T
        (member, member) for which the analysis there is ``members @ T``.
    variables
        What to update. None: every floating-point field with members, except those that only define a
        coordinate, such as a pressure field; and the parameters, which are variables without a position,
        that a sensitivity or an operator's function reads.
    inflation
        A factor on the prior covariance of the updated variables, everywhere; or an `Inflation`.
    outlier
        Reject an observation whose innovation exceeds this many times sqrt(prior variance + error²).
        None keeps all.
    buddy
        Reject an observation that lies more than this many standard deviations from what its neighbours and
        the prior say it should be.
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
    background_error, correlation, neighbours, static_weight
        A static covariance as in `optimal_interpolation`, and its share in a hybrid (default 0.5).
    totals
        By name, the weights of each variable in a sum, such as ``{"UK": {"flux": area * in_uk}}``.
        `Result.totals` has those sums before and after, with their uncertainty.
    """
    settings = Settings(
        method=checked_method(method),
        localization=localization,
        variables=variables,
        inflation=inflation,
        outlier=outlier,
        window=window,
        seed=seed,
        huber=huber,
        operators=operators,
        affects=affects,
        error_factor=error_factor,
        error_correlation=error_correlation,
        bounds=bounds,
        log_space=log_space,
        rotate=rotate,
        maps=maps,
        background_error=background_error,
        correlation=correlation,
        static_weight=static_weight,
        totals=totals,
        neighbours=neighbours,
        buddy=buddy,
    )
    return analyse(Problem.pose(prior, observations, settings))


def optimal_interpolation(
    background: xr.Dataset | xr.DataArray,
    observations: xr.Dataset | Iterable[xr.Dataset],
    *,
    background_error: Deviations | None = None,
    correlation: GaspariCohn | Correlation | None = None,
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
    covariance: Mapping[str, ArrayLike] | None = None,
    totals: Totals | None = None,
    neighbours: int | None = None,
    buddy: float | None = None,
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
        How that error is correlated: a `GaspariCohn`, or a sum of `Matern` and `Trend` terms. Parameters need
        none.
    neighbours
        Estimate each value from about so many observations near it, or from four times as many in a gap. That
        is approximate, and its time grows only in proportion to the observations. None: from all, exactly;
        but for a `Matern` with more than 5,000 observations, from 60.
    analysis_error
        Also give the standard deviation of the analysis, as the diagnostic ``<variable>_analysis_spread``.
    maps
        That, and the spread reduction.
    ensemble, localization, inflation
        A fixed ensemble whose covariance, tapered and multiplied, serves as the background's (EnOI).
    static_weight
        With both covariances, the share of the static one. Default: 0.5.
    covariance
        By parameter, the covariance matrix of its elements, in place of a `background_error` under which
        they are independent.
    variables, outlier, buddy, window, huber, operators
        As for `assimilate`.
    error_factor, error_correlation, bounds, log_space, totals
        Likewise.
    """
    if ensemble is None and (localization is not None or inflation is not None):
        raise InputError(
            "localization= and inflation= apply to ensemble=. Without one, correlation= sets how far an "
            "observation reaches, and background_error= how much it counts."
        )
    if isinstance(inflation, Inflation):
        raise InputError("A fixed ensemble is not updated, so its inflation= is a plain covariance factor.")
    settings = Settings(
        method=SINGLE_STATE,
        background_error=background_error,
        correlation=correlation,
        analysis_error=analysis_error,
        maps=maps,
        ensemble=ensemble,
        localization=localization,
        inflation=inflation,
        static_weight=static_weight,
        variables=variables,
        outlier=outlier,
        window=window,
        huber=huber,
        operators=operators,
        error_factor=error_factor,
        error_correlation=error_correlation,
        bounds=bounds,
        log_space=log_space,
        covariance=covariance,
        totals=totals,
        neighbours=neighbours,
        buddy=buddy,
    )
    return analyse(Problem.pose(background, observations, settings))

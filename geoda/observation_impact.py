"""How much each observation reduced the error: ensemble forecast sensitivity to observations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from geoda.diagnostics.comparison import at_the_analysis, error_weights, of_forecasts, sensitivity
from geoda.diagnostics.verifying import Aligned
from geoda.errors import InputError, listing, warn
from geoda.methods.amounts import Amounts, by_variable
from geoda.methods.inflation import Inflation
from geoda.methods.local import LocalFilter
from geoda.observations.status import Status
from geoda.result import Result, computation_of
from geoda.stages.attribution import attributed
from geoda.stages.problem import Problem
from geoda.state.annotations import as_dataset
from geoda.state.default_fill import mask_default_fill
from geoda.state.model import Field

State = xr.Dataset | xr.DataArray


@dataclass(frozen=True, eq=False)
class Impact:
    """Reductions of the weighted mean squared error of the ensemble mean. Positive is helpful."""

    by_set: xr.Dataset
    """On `set`: `reduction`, `n_used`, `share_helpful`. Scalars: `prior_mse` and `analysis_mse`."""
    by_observation: dict[str, xr.DataArray]
    """By set name, in the order of the feedback. NaN where an observation was not assimilated."""


def impact(
    result: Result,
    verifying: State,
    *,
    forecast: State | None = None,
    prior_forecast: State | None = None,
    weights: Amounts | None = None,
) -> Impact:
    """Share out the change of error against a verifying state among the observations.

    At the time of the analysis, the parts of a local filter add up to the whole change. Otherwise they are
    an estimate, and their sum beside ``prior_mse - analysis_mse`` shows how good.

    Parameters
    ----------
    result
        The analysis of an ensemble.
    verifying
        The truth, or a later analysis, with the prior's columns and levels in any order. Its updated
        variables count, at the times that it shares with the analysis or the forecasts; NaN does not.
    forecast, prior_forecast
        To verify at a later time: the ensemble forecast from the analysis, and the forecast (or ensemble)
        from the prior.
    weights
        A field, for a weighted mean of the squared errors; or by variable, numbers or fields that multiply
        them before each variable's mean is taken. Without a field, a latitude-longitude grid is weighted
        by the cosine of latitude, and any other equally.
    """
    if (forecast is None) != (prior_forecast is None):
        raise InputError(
            "Give both forecast=, from the analysis, and prior_forecast=, from the prior; or neither."
        )
    problem, verifying = _posed(result), mask_default_fill(as_dataset(verifying))
    scales, result = _scales(weights, _verified(problem, verifying), problem.prior), result.persist()
    is_kalman = isinstance(problem.method, LocalFilter) and problem.method.has_kalman_mean
    exact = forecast is None and is_kalman and not problem.settings.log_space
    weighted, errors = {}, np.zeros(2)
    for field in (field for field in problem.updated if field.name in scales):
        truth = Aligned.of("verifying", verifying, field, problem.prior)
        if forecast is None or prior_forecast is None:
            carrier = (problem.state if exact else result.analysis).variables[field.name]
            own = at_the_analysis(computation_of(result).analysed.parts, carrier, problem, field, truth)
            own = own._replace(
                members=own.members * np.sqrt(problem.settings.uniform_inflation if exact else 1.0)
            )
        else:
            before, after = (mask_default_fill(as_dataset(each)) for each in (prior_forecast, forecast))
            own = of_forecasts(before, after, problem, field, truth)
        weight = error_weights(weights, scales[field.name], field, own)
        errors += [float((weight * misfit**2).sum()) for misfit in (own.before, own.after)]
        weighted[field.name] = sensitivity(own, weight, field, problem.prior)

    changes = attributed(problem if exact else _of_the_analysis(problem, result), weighted, of_prior=exact)
    if exact and problem.settings.bounds:
        warn("The impacts leave out what clipping to bounds= changed.")
    return _labelled(result.feedback, changes, *errors)


def _posed(result: Result) -> Problem:
    if not isinstance(result, Result):
        raise InputError(f"Expected the result of geoda.assimilate; found a {type(result).__name__}.")
    given = computation_of(result).provenance
    if given.request.single_state or given.request.static_weight:
        raise InputError(
            "The impact is traced through the updated ensemble, so it needs an analysis by assimilate "
            "without background_error=."
        )
    sets = [each.assign_attrs(name=name) for name, each in given.observations.items()]
    return Problem.pose(
        given.prior, sets, replace(given.request, error_factor=1.0, totals=None)
    )  # The sets have the products.


def _verified(problem: Problem, verifying: xr.Dataset) -> list[Field]:
    if not (fields := [field for field in problem.updated if field.name in verifying.data_vars]):
        raise InputError(
            f"verifying= has {listing(verifying.data_vars)}, but none of the updated variables "
            f"({listing(field.name for field in problem.updated)}). Rename what is to be verified."
        )
    return fields


def _scales(given: Amounts | None, fields: list[Field], prior: xr.Dataset) -> dict[str, xr.Variable]:
    if not isinstance(given, Mapping) and len({field.units for field in fields}) > 1:
        raise InputError(
            f"The errors of {listing(field.name for field in fields)} have unlike units. Verify one, or give "
            "weights= by variable, such as the inverse of a typical squared error."
        )
    if isinstance(given, Mapping) and not given:
        raise InputError("weights= is empty. Name the variables to verify, or leave it out.")
    weights = 1.0 if given is None else given
    return by_variable("weights", weights, fields, prior, role="verified", relative=True)


def _of_the_analysis(problem: Problem, result: Result) -> Problem:
    """The same observations and innovations, but with the analysis's anomalies: K = X_a Y_aᵀ R⁻¹."""
    sets, given = [], {each.name: each.dataset for each in problem.observations}
    for name, table in result.feedback.items():
        if "simulated" in table.variables:
            raise InputError(
                f"The observations {name!r} come with their own H(x), so the analysis's is unknown."
            )
        value = table["value"].copy(
            data=(table["value"] - table["prior_mean"] + table["analysis_mean"]).values
        )
        error = table["error"]
        if "huber_weight" in table:
            error = error.copy(data=(error / np.sqrt(table["huber_weight"])).values)
        use = ("obs", table["status"].values == Status.ASSIMILATED)
        sets.append(
            given[name]
            .drop_vars("use", errors="ignore")
            .assign(value=value, error=error, use=use)
            .assign_attrs(name=name)
        )
    plain = replace(problem.settings, method="letkf", inflation=Inflation(), outlier=None, huber=None)
    return Problem.pose(result.analysis, sets, plain)


def _labelled(
    feedback: Mapping[str, xr.Dataset], changes: Mapping[str, np.ndarray], before: float, after: float
) -> Impact:
    attrs = {"long_name": "reduction of the weighted mean squared error"}
    each = {
        name: xr.DataArray(
            np.where(table["status"].values == Status.ASSIMILATED, -changes[name], np.nan),
            table["status"].coords,
            "obs",
            "reduction",
            attrs,
        )
        for name, table in feedback.items()
    }
    counts = np.array([int(own.count()) for own in each.values()], int)
    helpful = np.array([int((own > 0).sum()) for own in each.values()])
    by_set = xr.Dataset(
        {
            "reduction": ("set", [float(own.sum()) for own in each.values()], attrs),
            "n_used": ("set", counts, {"long_name": "observations assimilated"}),
            "share_helpful": (
                "set",
                helpful / np.where(counts, counts, np.nan),
                {"long_name": "share of them that reduced it"},
            ),
            "prior_mse": (
                (),
                before,
                {"long_name": "weighted mean squared error without the observations"},
            ),
            "analysis_mse": ((), after, {"long_name": "weighted mean squared error with them"}),
        },
        {"set": list(each)},
    )
    return Impact(by_set, each)

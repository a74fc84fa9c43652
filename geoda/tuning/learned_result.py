"""A learned covariance as keywords, as a table of the forms that were validated, and in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from geoda.methods.correlations import Matern
from geoda.methods.covariates import ELEVATION
from geoda.methods.localization import GaspariCohn
from geoda.tuning.candidates import rounded
from geoda.tuning.learning import BUDDY, Learned, Validated, neighbours_for, validate
from geoda.tuning.likelihood import Innovations, Likelihood, Model
from geoda.tuning.result import notes_on_sample
from geoda.tuning.sample import Sample
from geoda.tuning.validation import DISTINCT, Folds

_REACH = {0.5: 3.0, 1.5: 4.74, 2.5: 5.92}  # Lengths at which a Matérn correlation is 0.05.
_SHAPES = {0.5: "exponential", 1.5: "SOAR", 2.5: "Matérn 5/2"}
_LONGEST_CUTOFF_KM = 20_000.0


def choose(sample: Sample, learned: Learned, folds: Folds) -> tuple[dict[str, Any], xr.Dataset, list[str]]:
    """The keywords, table and notes for the richest form, unless another is better by a standard error."""
    tried, scored = validate(learned, folds)
    innovations, groups = learned.innovations, folds.group[learned.rows[scored]]
    best = min(tried, key=lambda each: _rms(each.misfit))
    excess = _rms(tried[-1].misfit) - _rms(best.misfit)
    chosen = tried[-1] if excess <= _standard_error(groups, tried[-1], best) else best
    tried.sort(key=lambda each: (each is not chosen, _rms(each.misfit)))
    table = _tabulate(sample, innovations, tried, best, groups, scored)
    notes = [*notes_on_sample(sample, folds), *_described(sample, learned, chosen)]
    return _keywords(sample, innovations, chosen.model), table, notes


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.square(values).mean())) if len(values) else np.nan


def _standard_error(groups: np.ndarray, own: Validated, other: Validated | None = None) -> float:
    """Of the RMSE, or of its excess over another's. A station or a block counts as one draw."""
    squares = np.square(own.misfit) - (np.square(other.misfit) if other else 0.0)
    sums = np.bincount(groups, squares - squares.mean())
    return float(np.sqrt(np.square(sums).sum()) / len(squares) / (2 * _rms(own.misfit) or 1.0))


def _ensemble_variance(innovations: Innovations) -> float:
    table = innovations.table
    return float(
        np.square(table.anomalies / table.static).sum(axis=1).mean() / max(table.anomalies.shape[1] - 1, 1)
    )


def _reach_km(model: Model) -> float:
    return max(_REACH[each] * model.number("length", n) for n, each in enumerate(model.smoothness))


def _keywords(sample: Sample, innovations: Innovations, model: Model) -> dict[str, Any]:
    """An ensemble is inflated to the whole variance, so that its spread is right whatever its share."""
    spread, keywords = _ensemble_variance(innovations), dict[str, Any]()
    total = model.variance + model.number("ensemble") * spread
    if not sample.single_state:
        km = min(model.number("cutoff", absent=1.5 * _reach_km(model)), _LONGEST_CUTOFF_KM)
        hours = model.number("duration", absent=4 * model.number("time"))
        taper = GaspariCohn(cutoff=f"{rounded(km):g} km", time=f"{rounded(hours):g} h" if hours else None)
        keywords |= {"localization": taper, "inflation": rounded(total / spread)}
        keywords["static_weight"] = rounded(model.variance / total)
    keywords["background_error"] = rounded(total**0.5)
    # The static weight multiplies every term, the trend too.
    keywords["correlation"] = model.correlation(model.variance, digits=3)
    factors = {each.name: rounded(model.number("error", n, 1.0)) for n, each in enumerate(sample.sets)}
    keywords["error_factor"] = factors if len(factors) > 1 else factors.popitem()[1]
    neighbours = neighbours_for(len(sample.table))
    return keywords | ({"neighbours": neighbours} if neighbours else {}) | {"buddy": BUDDY}


def _form(model: Model) -> str:
    parts = [_SHAPES[each] for each in model.smoothness]
    named = {"ensemble": "ensemble", ELEVATION: "elevation", "time": "time", "stretch": "elongated"}
    parts += [word for name, word in named.items() if (name, 0) in model.logs]
    return ", ".join(parts + (["trend"] if model.trend and model.trend.fields else []))


def _tabulate(
    sample: Sample,
    innovations: Innovations,
    tried: list[Validated],
    best: Validated,
    groups: np.ndarray,
    scored: np.ndarray,
) -> xr.Dataset:
    units = {"units": own} if (own := sample.problem.layout.field(sample.variables[0]).units) else {}
    table = xr.Dataset(coords={"set": [each.name for each in sample.sets], "variable": sample.variables})

    def add(name: str, values: object, meaning: str, *further: str, **attrs: str) -> None:
        table[name] = ("candidate", *further), np.array(values), {"long_name": meaning, **attrs}

    keywords, sets = [_keywords(sample, innovations, each.model) for each in tried], range(len(sample.sets))
    add("form", [_form(each.model) for each in tried], "what the covariance is made of")
    if not sample.single_state:
        cutoffs = [float(each["localization"].cutoff.split()[0]) for each in keywords]
        add("cutoff", cutoffs, "where the localization reaches zero", units="km")
        add("inflation", [each["inflation"] for each in keywords], "factor on the prior covariance")
        add("static_weight", [each["static_weight"] for each in keywords], "share of the static covariance")
    errors = [[each["background_error"]] for each in keywords]
    add("background_error", errors, "static error, in each variable's units", "variable")
    reaches = [rounded(_reach_km(each.model)) for each in tried]
    add("correlation", reaches, "where the longest scale's correlation is 0.05", units="km")
    factors = [[rounded(each.model.number("error", n, 1.0)) for n in sets] for each in tried]
    add("error_factor", factors, "factor on the stated observation errors", "set")
    add("rmse", [_rms(each.misfit) for each in tried], "cross-validated RMSE", **units)
    add(
        "rmse_standard_error",
        [_standard_error(groups, each) for each in tried],
        "standard error of the RMSE",
        **units,
    )
    add("excess", table.rmse - _rms(best.misfit), "RMSE above the lowest", **units)
    paired = [_standard_error(groups, each, best) for each in tried]
    add("excess_standard_error", paired, "paired standard error of the excess", **units)
    alike = table.excess <= DISTINCT * table.excess_standard_error
    add("indistinguishable", alike, "within two paired standard errors of the lowest RMSE")
    own_units, set_of = (
        (innovations.table.static[:, 0] * innovations.table.error)[scored],
        innovations.set_of[scored],
    )
    by_set = [[_rms((each.misfit * own_units)[set_of == n]) for n in sets] for each in tried]
    add("set_rmse", by_set, "cross-validated RMSE, in each set's units", "set")
    add(
        "error_ratio", [np.nan] * len(tried), "Desroziers estimate of the observation error over that assumed"
    )
    add("chi2", [_rms(each.in_deviations) ** 2 for each in tried], "mean of misfit^2 / its expected variance")
    table["prior_rmse"] = (
        (),
        _rms(innovations.values[scored]),
        {"long_name": "the same score for the prior", **units},
    )
    return table


def _described(sample: Sample, learned: Learned, chosen: Validated) -> Iterator[str]:
    model, innovations = chosen.model, learned.innovations
    units = f" {own}" if (own := sample.problem.layout.field(sample.variables[0]).units) else ""
    yield f"Learned by maximum likelihood. The error of the prior's {sample.variables[0]!r} is the sum of:"
    for n, term in enumerate(each for each in model.correlation(digits=3).terms if isinstance(each, Matern)):
        reach = _REACH[term.smoothness]
        distances = [f"{rounded(reach * float(term.length.split()[0])):,g} km"]
        if term.across:
            across = reach * float(term.across.split()[0])
            distances[0] += f" along {term.bearing:.0f}° and {rounded(across):,g} km across"
        for name, unit in (ELEVATION, "m of elevation"), ("time", "h"):
            distances += [f"{rounded(reach * size):,g} {unit}"] if (size := model.number(name, n)) else []
        yield (
            f"- {term.share**0.5:.3g}{units} ({_SHAPES[term.smoothness]}), whose correlation falls to 0.05 "
            f"over {', or '.join(distances)};"
        )
    if factor := model.number("ensemble"):
        spread = (factor * _ensemble_variance(innovations)) ** 0.5
        yield (
            f"- {spread:.3g}{units} in the ensemble's patterns, out to {rounded(model.number('cutoff')):g} "
            "km;"
        )
    b, fields = Likelihood.of(innovations, model).whitened(model)[0].trend(1)[0][:, 0], model.trend
    assert fields is not None
    per = {"latitude": "degree north", "longitude": "degree east", ELEVATION: "m of elevation"}
    slopes = [
        f", {-slope / scale:+.2g} per {per.get(name, 'unit of the background')}"
        for slope, (name, (_, scale)) in zip(b[1:], fields.fields.items(), strict=True)
    ]
    yield f"- a mean error, which here is {-b[0] * fields.share**0.5:+.3g}{units}{''.join(slopes)}."
    for n, each in enumerate(sample.sets):
        error = model.number("error", n, 1.0) * _rms(sample.error[sample.set_of == n])
        yield (
            f"The error of {each.name!r}, with all that the grid cannot resolve, is {error:.3g} "
            f"{each.units or ''}".rstrip()
            + f": {model.number('error', n, 1.0):.3g} times that stated."
        )
    if repeats := len(sample.table) - len(learned.rows) - learned.rejected:
        yield f"{repeats:,} records repeat another. They were counted once here, but an analysis uses each."
    if rejected := learned.rejected:
        yield (
            f"The others contradict {rejected:,} observations, which had no say. buddy= rejects such in the "
            "analysis."
        )
    yield (
        f"In validation, the 95% intervals held {np.mean(np.abs(chosen.in_deviations) < 1.96):.0%} of the "
        "observations."
    )
    if neighbours := neighbours_for(len(sample.table)):
        yield (
            "With so many observations the analysis is not exact: each value is estimated from about "
            f"{neighbours}."
        )
    if not sample.single_state and len(sample.problem.updated) > 1:
        yield "Variables that are not observed are updated only through the ensemble's share."

"""`tune`: from a prior and observations to the settings that predict withheld observations best."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from geoda import checks
from geoda.engine.limits import Memory
from geoda.errors import InputError
from geoda.methods.choice import checked_method
from geoda.methods.local import Transform
from geoda.methods.localization import GaspariCohn
from geoda.operators.functions import Functions
from geoda.tuning.candidates import (
    MOST_FOR_HYBRID,
    Candidate,
    Space,
    Values,
    background_errors,
    distance,
    given_values,
    space_for,
)
from geoda.tuning.learned_result import choose
from geoda.tuning.learning import Spacing, is_learnable, learn
from geoda.tuning.result import Tuning, as_flags, as_python, as_toml, notes_on, tabulate
from geoda.tuning.sample import Sample
from geoda.tuning.search import search
from geoda.tuning.validation import Folds, Validator, method_for

Numbers = float | Sequence[float] | np.ndarray | None
Quantities = str | Sequence[str] | None
_Found = tuple[dict[str, Any], xr.Dataset, list[str]]  # the keywords, the table and the notes
_OUTLIER, _BALANCING_ROUNDS = 5.0, 8


def tune(
    prior: xr.Dataset | xr.DataArray,
    observations: xr.Dataset | Iterable[xr.Dataset],
    *,
    cutoff: Quantities = None,
    inflation: Numbers = None,
    error_factor: Numbers = None,
    static_weight: Numbers = None,
    background_error: Numbers | Quantities = None,
    correlation: Quantities = None,
    vertical: str | None = None,
    folds: int = 5,
    block: str | None = None,
    seed: int = 0,
    method: str | Transform = "letkf",
    variables: str | Iterable[str] | None = None,
    outlier: float | None = _OUTLIER,
    window: tuple[Any, Any] | None = None,
    operators: Functions | None = None,
) -> Tuning:
    """Choose the settings of an analysis from the data.

    For one variable on one level, with no candidates given, the covariance is learned by maximum likelihood.
    Otherwise, or if a plain hybrid does as well, candidates are compared by cross-validation.

    Parameters
    ----------
    prior
        An ensemble, or a single field for optimal interpolation. It may be lazy.
    observations
        An observation set, or a list of them. Records whose `good` or `use` is False have no say.
    cutoff, inflation, static_weight, background_error, correlation
        Candidates, such as ``cutoff=["200 km", "400 km"]``. One value fixes a setting; None takes
        candidates from the data. ``static_weight=0`` tries no hybrid.
    error_factor
        Candidates for a factor on the observations' errors. 1 keeps them as stated.
    vertical
        A vertical taper, such as ``"1.5 lnp"``, for the localization and the static correlation. Not tuned.
    folds, seed
        Into how many parts the stations are drawn. A station is an entry of `station`, or else a place.
    block
        Withhold blocks of this width, such as ``"300 km"``, instead of stations.
    outlier
        Leave out innovations beyond this many of their set's robust standard deviations. None keeps all.
    method, variables, window, operators
        As for `assimilate`.
    """
    given = given_values(
        cutoff=cutoff,
        inflation=inflation,
        error_factor=error_factor,
        static_weight=static_weight,
        correlation=correlation,
    )
    method = checked_method(method)
    folds, seed = checks.whole("folds", folds, 2), checks.whole("seed", seed)
    block_km = None if block is None else distance("block", block)
    if outlier is not None:
        outlier = checks.positive("outlier", outlier, "a number of standard deviations")
    variables = None if variables is None else checks.names("variables", variables)

    kept: dict[str, Any] = {
        "method": method,
        "variables": variables,
        "window": window,
        "operators": operators,
    }
    static = _static(given, has_error=background_error is not None)
    sample = Sample.take(prior, observations, static=static, vertical=vertical, outlier=outlier, **kept)
    if background_error is not None:
        given = {**given, **background_errors(background_error, sample)}
    if sample.single_state and method != "letkf":
        raise InputError(f"The prior is a single field, which takes no method={method!r}. Leave it out.")
    found = None
    if not given and vertical is None and isinstance(method, str) and is_learnable(sample):
        found = _learned(sample, folds, block_km, seed, check=outlier is not None)
    keywords, table, notes = found or _searched(
        sample, Folds.draw(sample, folds, block_km, seed), given, vertical
    )
    kept = {
        key: each for key, each in kept.items() if each is not None and (key, each) != ("method", "letkf")
    }
    if bounds := sample.problem.settings.window:
        kept["window"] = tuple(str(np.datetime_as_string(end, "auto")) for end in bounds)
    keywords |= kept | ({"outlier": outlier} if outlier != _OUTLIER else {})
    if outlier is None:
        keywords.pop("buddy", None)
    return Tuning(
        table=table,
        keywords=keywords,
        notes=tuple(notes),
        python=as_python(keywords),
        flags=as_flags(keywords),
        toml=as_toml(keywords),
    )


def _learned(sample: Sample, folds: int, block_km: float | None, seed: int, *, check: bool) -> _Found | None:
    """None if the search among tapers serves as well, and can be afforded."""
    drawn, spacing = Folds.draw(sample, folds, block_km, seed), Spacing.of(sample)
    if not spacing.apart < np.inf or not (sample.single_state or sample.variance.any()):
        return None
    if block_km is None and spacing.block_km:
        with suppress(InputError):  # too few blocks
            drawn = Folds.draw(sample, folds, spacing.block_km, seed)
    learned = learn(sample, spacing, check=check)
    if learned.is_plain and len(sample.table) <= MOST_FOR_HYBRID:
        return None
    return choose(sample, learned, drawn)


def _searched(sample: Sample, drawn: Folds, given: Values, vertical: str | None) -> _Found:
    validator, space = Validator(sample, drawn), space_for(sample, given)
    _require_solvable(sample, space)
    chosen, balance = search(validator, space), np.ones(len(sample.sets))
    if space.free_scale and len(sample.sets) > 1:
        balance = _balance(validator, chosen)
        validator = Validator(sample.with_errors_times(balance), drawn)
        space = space._replace(start=space.start._replace(inflation=chosen.inflation))
        chosen = search(validator, space)

    table = tabulate(validator, chosen, balance, free_scale=space.free_scale)
    notes = list(notes_on(validator, space, given, chosen, table))
    return _keywords(table.isel(candidate=0), vertical), table, notes


def _static(given: Values, *, has_error: bool) -> bool | None:
    if "static_weight" in given:
        return max(given["static_weight"]) > 0
    return True if has_error or "correlation" in given else None


def _require_solvable(sample: Sample, space: Space) -> None:
    widest = Candidate(**{name: values[-1] for name, values in space.axes.items()})
    places = replace(sample.problem, statuses=sample.statuses).usable_places()
    for weight in space.axes["static_weight"]:
        method_for(sample, widest._replace(static_weight=weight)).require_room(places, Memory(lazy=False))


def _balance(validator: Validator, candidate: Candidate) -> np.ndarray:
    """Factors on the sets' errors that make Desroziers' estimate the same multiple of each."""
    factors = np.ones(len(validator.sample.sets))
    for _ in range(_BALANCING_ROUNDS):
        balanced = Validator(validator.sample.with_errors_times(factors), validator.folds)
        overall, by_set = balanced.error_ratios(candidate)
        factors *= np.nan_to_num(by_set / overall, nan=1.0)
    return factors


def _keywords(choice: xr.Dataset, vertical: str | None) -> dict[str, Any]:
    def taper(name: str) -> GaspariCohn:
        return GaspariCohn(cutoff=f"{choice[name].item():g} km", vertical=vertical)

    keywords: dict[str, Any] = {}
    if "cutoff" in choice:
        keywords |= {"localization": taper("cutoff"), "inflation": choice.inflation.item()}
    if "correlation" in choice and choice.correlation.notnull():
        errors = dict(
            zip(choice["variable"].values.tolist(), choice.background_error.values.tolist(), strict=True)
        )
        keywords["background_error"] = errors if len(errors) > 1 else choice.background_error.item()
        keywords["correlation"] = taper("correlation")
        keywords |= {"static_weight": choice.static_weight.item()} if "static_weight" in choice else {}
    if (choice.error_factor != 1).any():
        factors = dict(zip(choice["set"].values.tolist(), choice.error_factor.values.tolist(), strict=True))
        keywords["error_factor"] = factors if len(factors) > 1 else choice.error_factor.item()
    return keywords

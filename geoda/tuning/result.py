"""What tuning found: the table of scores, the notes on them, and the choice as text to paste."""

import json
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geoda.methods.correlations import Correlation
from geoda.methods.local import function_name
from geoda.methods.localization import GaspariCohn
from geoda.spelling import flag_name
from geoda.tuning.candidates import MOST_FOR_HYBRID, Candidate, Space, Values, rounded
from geoda.tuning.sample import Sample, left_out
from geoda.tuning.search import edges, plausible
from geoda.tuning.validation import Folds, Validator

_SHOWN = 10
SETTINGS = {
    "cutoff": "cutoff km",
    "inflation": "inflation",
    "static_weight": "static weight",
    "background_error": "background error",
    "correlation": "correlation km",
    "error_factor": "error factor",
}
_MISFIT = 1.25


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The result of `tune`. Printing it shows the scores, the notes and the settings.

    Attributes
    ----------
    table
        Every candidate tried, with its scores: the choice first, then by RMSE.
    keywords
        The choice, for `assimilate`; for `optimal_interpolation` if the prior is a single field.
    notes
        What was scored and left out, and what to be wary of.
    python, flags, toml
        The choice as text to paste.
    """

    table: xr.Dataset
    keywords: dict[str, Any]
    notes: tuple[str, ...]
    python: str
    flags: str
    toml: str

    def __repr__(self) -> str:
        pastes = f"Python:\n{self.python}", f"Flags:\n{self.flags}", f"TOML:\n{self.toml}"
        return "\n\n".join([scores_text(self.table), "\n".join(self.notes), *pastes])


def scores_text(table: xr.Dataset) -> str:
    """The leading candidates, the best of the ensemble alone, and the prior."""
    shown = list(range(min(_SHOWN, table.sizes["candidate"])))
    if "static_weight" in table:
        shown += [row for row in np.flatnonzero(table.static_weight.values == 0)[:1] if row not in shown]
    names = [name for name in SETTINGS if name in table]
    units = table.rmse.attrs.get("units", "")
    score = "RMSE / prior's" if table.sizes["set"] > 1 and "form" not in table else f"RMSE {units}".strip()
    rows = [["", *(SETTINGS[name] for name in names), score, "above the best", "error ratio", "chi2"]]
    for number in shown:
        own = table.isel(candidate=number)
        mark = "chosen" if number == 0 else "as good" if own.indistinguishable else "worse"
        rows.append([
            mark,
            *("/".join(_figure(value, "g") for value in own[name].values.ravel()) for name in names),
            f"{own.rmse.item():#.4g} +- {own.rmse_standard_error.item():#.2g}",
            f"{own.excess.item():#.2g} +- {own.excess_standard_error.item():#.2g}" if own.excess else "-",
            _figure(own.error_ratio.item(), ".2f"),
            f"{own.chi2.item():.2f}",
        ])  # fmt: skip
    rows.append(["prior", *[""] * len(names), f"{table.prior_rmse.item():#.4g}", "", "", ""])
    if "form" in table:
        for row, form in zip(rows, ["form", *table.form.values[shown], ""], strict=True):
            row.append(str(form))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def _figure(value: float, form: str) -> str:
    return "-" if np.isnan(value) else format(value, form)


def tabulate(validator: Validator, chosen: Candidate, balance: np.ndarray, *, free_scale: bool) -> xr.Dataset:
    """The candidates tried and their scores, with the choice first.

    `balance` holds the factors by which the validator's errors differ from those stated.
    """
    sample, scores = validator.sample, validator.scores
    tried = sorted(scores, key=lambda each: (each != chosen, scores[each].rmse))
    own, best = [scores[each] for each in tried], min(scores.values(), key=lambda score: score.rmse)
    ratios = np.array([validator.error_ratios(each)[0] for each in tried])
    if free_scale:
        tried, ratios = list(map(validator.settled, tried)), ratios / ratios
    units = {"units": sample.sets[0].units} if len(sample.sets) == 1 and sample.sets[0].units else {}
    table = xr.Dataset(coords={"set": [each.name for each in sample.sets]})

    def add(name: str, values: object, meaning: str, *further: str, **attrs: str) -> None:
        table[name] = ("candidate", *further), np.array(values), {"long_name": meaning, **attrs}

    three_digits = np.vectorize(rounded, otypes=[float])
    tidy = three_digits if free_scale else np.array  # What was given keeps its digits.
    weights = np.array([each.static_weight for each in tried])
    if not sample.single_state:
        add("cutoff", [each.cutoff for each in tried], "where the localization reaches zero", units="km")
        add("inflation", tidy([each.inflation for each in tried]), "factor on the prior covariance")
    if weights.any():
        table.coords["variable"] = sample.variables
        errors = np.where(weights[:, None] > 0, [each.static_errors(sample) for each in tried], np.nan)
        lengths = [each.correlation or np.nan for each in tried]
        if not sample.single_state:
            add("static_weight", weights, "share of the static covariance")
        errors = tidy(errors) if any(each.background_error for each in tried) else three_digits(errors)
        add("background_error", errors, "static error, in each variable's units", "variable")
        add("correlation", lengths, "where the static correlation reaches zero", units="km")
    factors = tidy([each.error_factor * balance for each in tried])
    add("error_factor", factors, "factor on the stated observation errors", "set")

    meaning = "cross-validated RMSE" + " relative to the prior's" * (len(sample.sets) > 1)
    add("rmse", [score.rmse for score in own], meaning, **units)
    add(
        "rmse_standard_error", list(map(validator.standard_error, own)), "standard error of the RMSE", **units
    )
    add("excess", [score.rmse - best.rmse for score in own], "RMSE above the lowest", **units)
    paired = [validator.standard_error(score, best) for score in own]
    add("excess_standard_error", paired, "paired standard error of the excess", **units)
    alike = [validator.indistinguishable(score, best) for score in own]
    add("indistinguishable", alike, "within two paired standard errors of the lowest RMSE")
    add("set_rmse", list(map(validator.rmse_by_set, own)), "cross-validated RMSE, in each set's units", "set")
    add("error_ratio", ratios, "Desroziers estimate of the observation error over that assumed")
    add("chi2", list(map(validator.chi2, tried)), "mean of innovation^2 / (background variance + error^2)")
    table["prior_rmse"] = (), validator.prior.rmse, {"long_name": "the same score for the prior", **units}
    return table


def notes_on_sample(sample: Sample, folds: Folds) -> Iterator[str]:
    """What was scored, and what was left out."""
    some = f"{len(folds.scored):,} of " * (len(folds.scored) < len(sample.table))
    yield (
        f"Scored {some}{len(sample.table):,} observations in {folds.count} folds of "
        f"{folds.group.max() + 1:,} {folds.kind}; +- is one standard error."
    )
    for name, status in sample.statuses.items():
        if status.any():
            yield f"Left out of {name!r}: {left_out(status)}."


def notes_on(
    validator: Validator, space: Space, given: Values, chosen: Candidate, table: xr.Dataset
) -> Iterator[str]:
    """What a reader of the scores should know, note by note."""
    sample = validator.sample
    yield from notes_on_sample(sample, validator.folds)
    for number, each in enumerate(sample.sets):
        innovations = (sample.table.innovation * sample.error)[sample.set_of == number]
        if abs(bias := innovations.mean()) > innovations.std() > 0:
            yield (
                f"The innovations of {each.name!r} are mostly a bias, of {bias:.3g}, which the choice treats "
                "as random error. Check the units, or remove the bias first."
            )
    if table.sizes["candidate"] > 1:
        yield _on_rivals(table)
    if validator.indistinguishable(validator.prior, validator.score(chosen)):
        yield "No candidate predicts clearly better than the prior, so do not rely on the choice."
    yield from _on_size(validator, space, chosen)
    if not plausible(chi2 := table.chi2.values[0]):
        yield (
            f"With the choice chi2 is {chi2:.2g}, where 1 is ideal: its errors are too "
            f"{'small' if chi2 > 1 else 'large'} for the innovations, so trust its mean more than its spread."
        )
    elif table.excess[0] > 0 and len(space.axes["error_factor"]) == 1:
        yield "Candidates with a slightly lower RMSE were passed over, since their chi2 is far from 1."

    for name, end in edges(chosen, space.axes):
        label = name.replace("_", " ")
        if space.free_scale and name in ("inflation", "background_error"):
            yield f"The ratio of the errors is the {end} tried, so the {label} is poorly determined."
        else:
            yield f"The {label} is the {end} of its range, and a better one may lie beyond: widen {name}=."
    if "static_weight" not in given and space.axes["static_weight"] == (0.0,) and sample.variables:
        yield (
            f"No hybrid was tried, since that is slow with over {MOST_FOR_HYBRID:,} observations. "
            "Candidates for static_weight= ask for it."
        )
    if chosen.static_weight == 1 and not sample.single_state:
        yield (
            "At a static weight of 1 the cutoff shapes only the spread, which is not scored, and variables "
            "that are not observed keep their mean."
        )


def _on_rivals(table: xr.Dataset) -> str:
    alike, others = table.isel(candidate=table.indistinguishable.values), table.sizes["candidate"] - 1
    if not (rivals := alike.sizes["candidate"] - 1):
        return "Every other candidate tried is worse by over two paired standard errors."
    spans = []
    for name in (name for name in SETTINGS if name in alike):
        # Each set has its own error factor, and each variable its own background error.
        ends = zip(
            *(end("candidate").values.ravel() for end in (alike[name].min, alike[name].max)), strict=True
        )
        if ranges := [f"{low:g} to {high:g}" for low, high in ends if low < high]:
            spans.append(f"{SETTINGS[name]} {' / '.join(ranges)}")
    return (
        f"As good as the best, within two paired standard errors: {rivals} of the {others} other candidates "
        f"tried. They span: {', '.join(spans)}."
    )


def _on_size(validator: Validator, space: Space, chosen: Candidate) -> Iterator[str]:
    reason = "RMSE depends only on the ratio of the background's error to the observations'."
    if space.free_scale:
        yield f"{reason} Their size is set so that Desroziers' estimate equals the observation error."
        return
    if len(space.axes["error_factor"]) > 1:
        yield f"{reason} Among multiples that predict alike, the error ratio nearest 1 decides."
    for each, ratio in zip(validator.sample.sets, validator.error_ratios(chosen)[1], strict=True):
        if abs(np.log(ratio)) > np.log(_MISFIT):
            yield f"The innovations of {each.name!r} suggest {ratio:.2g} times the error chosen (Desroziers)."


def as_python(keywords: Mapping[str, Any]) -> str:
    """The call that makes an analysis with these keywords."""
    function = "assimilate" if "localization" in keywords else "optimal_interpolation"
    lines = [f"result = geoda.{function}(", "    prior,", "    observations,"]
    for keyword, value in keywords.items():
        text = "operators" if keyword == "operators" else repr(value)
        if callable(value):
            text = function_name(value)
        elif isinstance(value, GaspariCohn):
            distances = ", ".join(f"{key}={each!r}" for key, each in _distances(value).items())
            text = f"geoda.GaspariCohn({distances})"
        elif isinstance(value, Correlation):
            text = "\n    + ".join(f"geoda.{term!r}" for term in value.terms)
        lines.append(f"    {keyword}={text},")
    return "\n".join([*lines, ")"])


def as_flags(keywords: Mapping[str, Any]) -> str:
    """The keywords as flags for a shell."""
    words = []
    for keyword, value in _as_text(keywords).items():
        flag = flag_name(keyword)
        if isinstance(value, GaspariCohn):
            for part, text in _distances(value).items():
                words += [flag_name(part, within=keyword), text.replace(" ", "")]
        elif keyword == "correlation":
            words += [flag, value.replace("'", '"')]  # which needs the least quoting
        elif keyword == "window":
            words += [flag, *value]
        elif keyword == "error_factor" and isinstance(value, dict):
            words += [word for each in value.values() for word in (flag, str(each))]
        elif keyword == "variables":
            words += [flag, ",".join(value)]
        else:
            entries = (
                [f"{name}={each}" for name, each in value.items()] if isinstance(value, dict) else [value]
            )
            words += [word for each in entries for word in (flag, "none" if each is None else str(each))]
    return shlex.join(words)


def as_toml(keywords: Mapping[str, Any]) -> str:
    """The keywords as the [analysis] table of a configuration."""
    lines = (f"{key} = {_toml(each)}" for key, each in _as_text(keywords).items())
    return "\n".join(["[analysis]", *lines])


def _as_text(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Without the operators, and with a filter of the user's named as flags and configurations name it."""
    given = {key: each for key, each in keywords.items() if key != "operators"}
    if isinstance(given.get("correlation"), Correlation):
        given["correlation"] = repr(given["correlation"])
    if callable(method := given.get("method")):
        # Not from sys.modules, which lacks a file that --method loaded.
        path = getattr(method, "__globals__", {}).get("__file__") or "FILE.py"
        given["method"] = f"{path}:{function_name(method)}"
    return given


def _distances(taper: GaspariCohn) -> dict[str, str]:
    return {name: str(own) for name in ("cutoff", "vertical", "time") if (own := getattr(taper, name))}


def _toml(value: Any) -> str:
    if isinstance(value, GaspariCohn):
        return f"{{ {', '.join(f'{key} = {_toml(each)}' for key, each in _distances(value).items())} }}"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_toml(key)} = {_toml(each)}' for key, each in value.items())} }}"
    return json.dumps("none" if value is None else value, ensure_ascii=False).replace("\x7f", r"\u007f")

"""The short form of the statistics: how well prior and analysis fit each set, as a Dataset and as HTML."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import xarray as xr

from geoda.diagnostics.feedback import Finding
from geoda.diagnostics.scores import statistics
from geoda.observations.status import Status

_HEADINGS = {
    "n_total": "given",
    "n_used": "used",
    "n_withheld": "withheld",
    "omb_mean": "O-B mean",
    "omb_rms": "O-B RMS",
    "oma_rms": "O-A RMS",
    "withheld_omb_rms": "withheld O-B RMS",
    "withheld_oma_rms": "withheld O-A RMS",
    "chi2": "χ²",
    "error_estimate": "error estimate",
    "units": "units",
}
_SHOWN_ELSEWHERE = ("method", "variables", "observation_sets", "totals")
TOTALS_HEADINGS = ["total", "units", "prior", "analysis", "degrees of freedom"]


def summarise(feedback: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The counts and the fit of each set, on the dimension `set`."""
    full = statistics(feedback)
    count = full.variables["count"]

    def scored(name: str, long_name: str | None = None, use: int = Status.ASSIMILATED) -> xr.Variable:
        own = full.variables[name]
        return xr.Variable("set", own.values[:, use], {"long_name": long_name or own.attrs["long_name"]})

    variables = {
        "n_total": xr.Variable("set", count.values.sum(axis=1), {"long_name": "observations given"}),
        "n_used": scored("n_scored", "observations assimilated"),
        "n_withheld": scored("n_scored", "observations withheld and scored", Status.WITHHELD),
        **{name: scored(name) for name in ("omb_mean", "omb_rms", "oma_mean", "oma_rms")},
        **{
            f"withheld_{name}": scored(
                name, f"root mean square of withheld observation minus {state}", Status.WITHHELD
            )
            for name, state in (("omb_rms", "prior"), ("oma_rms", "analysis"))
        },
        **{
            name: scored(name)
            for name in ("chi2", "error_estimate", "analysis_correlation", "analysis_efficiency")
        },
        **{
            f"withheld_analysis_{name}": scored(
                f"analysis_{name}", f"{text} of the analysis at withheld observations", Status.WITHHELD
            )
            for name, text in (("correlation", "correlation"), ("efficiency", "coefficient of efficiency"))
        },
        "units": full.variables["units"],
    }
    for name in ("cost_background", "cost_observations"):
        if feedback and all(name in table for table in feedback.values()):
            totals = [float(table[name].sum()) for table in feedback.values()]
            variables[name] = xr.Variable("set", totals, next(iter(feedback.values()))[name].attrs)
    return xr.Dataset(variables | {"count": count}, {dim: full.variables[dim] for dim in count.dims})


def totals_rows(totals: xr.Dataset, sign: str = "±") -> list[list[str]]:
    """A row of text for each total, under `TOTALS_HEADINGS`."""
    rows = []
    for own in (totals.isel(total=at) for at in range(totals.sizes["total"])):
        sides = [(float(own[f"{side}_mean"]), float(own[f"{side}_spread"])) for side in ("prior", "analysis")]
        freedom = float(own["degrees_of_freedom"])
        rows.append(
            [
                str(own["total"].item()),
                str(own["units"].item()),
                *(with_uncertainty(*each, sign) for each in sides),
                f"{freedom:.2f}" if np.isfinite(freedom) else "-",
            ]
        )
    return rows


def with_uncertainty(mean: float, spread: float, sign: str = "±") -> str:
    """Such as "1.603 ± 0.155": the spread to three digits, and the mean to the same decimal."""
    if not (np.isfinite(mean + spread) and spread > 0):
        return f"{mean:.6g}" + f" {sign} 0" * bool(spread == 0) if np.isfinite(mean) else "-"
    power = int(np.floor(np.log10(max(abs(mean), spread))))
    power *= not -4 < power < 7
    decimals = int(np.clip(2 + power - np.floor(np.log10(spread)), 0, 10))
    text = f"{mean / 10.0**power:.{decimals}f} {sign} {spread / 10.0**power:.{decimals}f}"
    return f"({text})e{power}" if power else text


def result_html(
    heading: str,
    settings: Mapping[str, Any],
    summary: xr.Dataset | None,
    findings: Sequence[Finding],
    totals: xr.Dataset | None = None,
) -> str:
    """A result as a fragment of HTML, for notebooks. Without a summary, the result is still lazy."""
    listed = ", ".join(
        f"{key}: {value}"
        for key, value in settings.items()
        if value is not None and key not in _SHOWN_ELSEWHERE
    )
    parts = [f"<p><strong>geoda.Result</strong>: {_text(heading)}<br><small>{_text(listed)}</small></p>"]
    if summary is None:
        parts.append("<p>Not yet computed: <code>.compute()</code> or <code>.summary()</code> runs it.</p>")
    else:
        parts.append(_table(summary))
        if totals is not None and totals.sizes["total"]:
            head = "".join(f"<th>{each}</th>" for each in TOTALS_HEADINGS)
            rows = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in totals_rows(totals))
            parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>")
        parts += map(_finding, findings)
    return f"<div>{''.join(parts)}</div>"


def _table(summary: xr.Dataset) -> str:
    names = [name for name in _HEADINGS if "withheld" not in name or summary["n_withheld"].any()]
    head = "".join(f"<th>{_HEADINGS[name]}</th>" for name in names)
    rows = "".join(
        f"<tr><th>{_text(label)}</th>{''.join(_cell(summary[name].values[row]) for name in names)}</tr>"
        for row, label in enumerate(summary["set"].values)
    )
    return f"<table><thead><tr><th>set</th>{head}</tr></thead><tbody>{rows}</tbody></table>"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        value = f"{value:.4g}" if value == value else ""
    return f"<td>{_text(value)}</td>"


def _finding(finding: Finding) -> str:
    return (
        f"<details><summary><strong>{finding.severity.capitalize()}:</strong> {_text(finding.headline)}"
        f"</summary><p>{_text(finding.evidence)}</p><p>{_text(finding.advice)}</p></details>"
    )


def _text(value: Any) -> str:
    # Notebooks typeset what lies between two dollar signs of one element.
    return escape(str(value)).replace("$", "<span>$</span>")

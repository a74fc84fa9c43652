"""The tables that commands print. Nothing in them is cut short, however narrow the terminal."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from geoda.cli.wording import in_flags

if TYPE_CHECKING:
    import xarray as xr

    from geoda.diagnostics import Finding

_SCORES = {
    "O-B mean": "omb_mean",
    "O-B RMS": "omb_rms",
    "O-A mean": "oma_mean",
    "O-A RMS": "oma_rms",
    "chi-squared (1 is ideal)": "chi2",
    "estimated error": "error_estimate",
}
_COSTS = {"cost: background term": "cost_background", "cost: observation term": "cost_observations"}
_WITHHELD_SCORES = {"withheld O-B RMS": "withheld_omb_rms", "withheld O-A RMS": "withheld_oma_rms"}


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Labels on the left, figures on the right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, title in enumerate(header):
        table.add_column(title, justify="right" if position else "left", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    Console(width=100_000, markup=False, emoji=False, highlight=False).print(table)


def print_summary(summary: "xr.Dataset") -> None:
    """One column per observation set: what became of its observations, and how well they are fitted."""

    def counts(label: str, values: "xr.DataArray") -> list[str]:
        return [label, *(f"{int(value):,}" for value in values.values)]

    def scores(names: dict[str, str]) -> list[list[str]]:
        return [[label, *map(figure, summary[name].values)] for label, name in names.items()]

    rows = [counts("observations", summary["n_total"]), counts("used", summary["n_used"])]
    for status in map(str, summary["status"].values):
        count = summary["count"].sel(status=status)
        if status != "assimilated" and count.any():
            label = status if status == "withheld" else f"rejected: {status.replace('_', ' ')}"
            rows.append(counts(label, count))
    rows.append(["units", *(str(units) or "-" for units in summary["units"].values)])
    if summary["n_used"].any():
        rows += scores(_SCORES | (_COSTS if "cost_background" in summary else {}))
    if summary["n_withheld"].any():
        rows += scores(_WITHHELD_SCORES)
    print_table(["", *map(str, summary["set"].values)], rows)


def print_findings(findings: Sequence["Finding"]) -> None:
    """A paragraph for each finding, with its advice in flags."""
    for finding in findings:
        print(f"\n{finding.severity.capitalize()}: {finding.headline}")
        for text in (finding.evidence, in_flags(finding.advice)):
            print(textwrap.indent(textwrap.fill(text, 108, break_on_hyphens=False), "  "))
    if not findings:
        print("\nThe checks of the innovations found no problem.")


def figure(value: float) -> str:
    """Three significant digits, without an exponent for everyday sizes."""
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 99.95 <= abs(value) < 1e6 else f"{value:#.3g}"

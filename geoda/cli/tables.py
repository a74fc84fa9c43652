"""The tables on an analysis and on a run. Nothing in them is cut short, however narrow the terminal."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from geoda.cli.wording import in_flags

if TYPE_CHECKING:
    import xarray as xr

    from geoda.cycling.storage.output import CycleRecord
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
_RUN_COUNTS = {"observations": "n_total", "used": "n_used"}
# The key of each, that of its count, and the power that is averaged.
_RUN_SCORES = {
    "O-B RMS": ("omb_rms", "n_used", 2),
    "O-A RMS": ("oma_rms", "n_used", 2),
    "chi-squared (1 is ideal)": ("chi2", "n_used", 1),
    "withheld O-B RMS": ("withheld_omb_rms", "n_withheld", 2),
    "withheld O-A RMS": ("withheld_oma_rms", "n_withheld", 2),
}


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


def print_totals(totals: "xr.Dataset", heading: str = "total") -> None:
    """A row for each total, if there are any, with one standard deviation."""
    from geoda.diagnostics.summary import TOTALS_HEADINGS, totals_rows

    if rows := totals_rows(totals, "+-"):
        print()
        print_table([heading, *TOTALS_HEADINGS[1:]], rows)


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


def is_run(path: Path) -> bool:
    """Whether a path is the folder of a run."""
    return (path / "run.json").is_file()


def print_run(path: Path) -> None:
    """Tell how far the run in a folder has come, and its results so far."""
    from geoda.cycling.storage.folder import RunFolder

    manifest = RunFolder(path).manifest()
    assert manifest is not None
    print(path, f"  a run of geoda {manifest['geoda_version']}, with the settings", sep="\n")
    for key, text in manifest["settings"].items():
        print(f"    {key} = {text.removesuffix('.0')}")
    if (path / "run.log").exists():
        lines = (path / "run.log").read_text("utf-8", "replace").splitlines()
        if warnings := sum(" warning in " in line for line in lines):
            print(f"  warnings in run.log: {warnings:,}")
        last = max((number for number, line in enumerate(lines) if line[:4].isdigit()), default=0)
        print("  end of run.log:", *(f"    {line}" for line in lines[last:]), sep="\n")
    print_results(path)


def print_results(path: Path) -> None:
    """The fit to the observations over all finished cycles, and how to open them."""
    from geoda.cycling.storage.folder import RECORD, RunFolder, read_json

    folder = RunFolder(path)
    if records := [read_json(folder.cycle(name) / RECORD) for name in folder.committed()]:
        count = f"{len(records):,} cycle{'s' * (len(records) > 1)}"
        print(f"\n{count}, from {records[0]['time']} to {records[-1]['time']}\n")
        _print_cycles(records)
        _print_last_totals(records[-1])
    elif any(path.glob("analysis.*")):
        _print_single(path)
    else:
        return print("\nNo cycle is finished yet.")
    print(f"\nOpen the result in Python with geoda.open_run({str(path)!r}).")


def _print_single(path: Path) -> None:
    import xarray as xr

    from geoda.diagnostics.summary import summarise
    from geoda.io.states.state_files import open_file

    prefix = "analysis.feedback."
    if feedback := {each.stem.removeprefix(prefix): each for each in sorted(path.glob(f"{prefix}*"))}:
        print()
        print_summary(summarise({name: xr.load_dataset(each) for name, each in feedback.items()}))
    for totals in path.glob("analysis.totals.*"):
        print_totals(open_file(totals))


def _print_last_totals(record: "CycleRecord") -> None:
    from geoda.cycling.totals import series

    if totals := series([record], smoothed=False):
        totals = totals.rename(
            {name: str(name).removeprefix("total_") for name in totals.variables if name != "total"}
        )
        print_totals(totals.isel(cycle=0), "total, in the last cycle")


def _print_cycles(records: list["CycleRecord"]) -> None:
    sets = defaultdict(list)
    for record in records:
        for name, own in record["sets"].items():
            sets[name].append(own)
    rows = [
        [label, *(f"{sum(own[key] for own in cycles):,}" for cycles in sets.values())]
        for label, key in _RUN_COUNTS.items()
    ]
    idle = [len(records) - sum(own["n_used"] > 0 for own in cycles) for cycles in sets.values()]
    if any(idle):
        rows.append(["cycles with none used", *(f"{count:,}" for count in idle)])
    for label, score in _RUN_SCORES.items():
        pooled = [_pooled(cycles, *score) for cycles in sets.values()]
        if not all(map(math.isnan, pooled)):
            rows.append([label, *map(figure, pooled)])
    if sets:
        print_table(["", *sets], rows)
    else:
        print("No cycle had observations.")
    if truth := records[0].get("truth"):
        print()
        ends = records[0], records[-1]
        print_table(
            ["RMS error against the truth", "first cycle", "last cycle"],
            [[name, *(figure(each["truth"][name]) for each in ends)] for name in truth],
        )


def _pooled(cycles: list["CycleRecord"], key: str, count: str, power: int) -> float:
    known = [own for own in cycles if own[key] is not None]
    total = sum(own[count] for own in known)
    return (
        (sum(own[count] * own[key] ** power for own in known) / total) ** (1 / power) if total else math.nan
    )

"""What `geoda run` and `geoda inspect` tell of a run's folder."""

import math
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

from geoda.cli.tables import figure, print_summary, print_table

if TYPE_CHECKING:
    from geoda.cycling.storage.output import CycleRecord

_COUNTS = {"observations": "n_total", "used": "n_used"}
# The key of each, that of its count, and the power that is averaged.
_SCORES = {
    "O-B RMS": ("omb_rms", "n_used", 2),
    "O-A RMS": ("oma_rms", "n_used", 2),
    "chi-squared (1 is ideal)": ("chi2", "n_used", 1),
    "withheld O-B RMS": ("withheld_omb_rms", "n_withheld", 2),
    "withheld O-A RMS": ("withheld_oma_rms", "n_withheld", 2),
}


def is_run(path: Path) -> bool:
    return (path / "run.json").is_file()


def print_run(path: Path) -> None:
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
    elif any(path.glob("analysis.*")):
        _print_single(path)
    else:
        return print("\nNo cycle is finished yet.")
    print(f"\nOpen the result in Python with geoda.open_run({str(path)!r}).")


def _print_single(path: Path) -> None:
    import xarray as xr

    from geoda.diagnostics.summary import summarise

    prefix = "analysis.feedback."
    if feedback := {each.stem.removeprefix(prefix): each for each in sorted(path.glob(f"{prefix}*"))}:
        print()
        print_summary(summarise({name: xr.load_dataset(each) for name, each in feedback.items()}))


def _print_cycles(records: list["CycleRecord"]) -> None:
    sets = defaultdict(list)
    for record in records:
        for name, own in record["sets"].items():
            sets[name].append(own)
    rows = [
        [label, *(f"{sum(own[key] for own in cycles):,}" for cycles in sets.values())]
        for label, key in _COUNTS.items()
    ]
    idle = [len(records) - sum(own["n_used"] > 0 for own in cycles) for cycles in sets.values()]
    if any(idle):
        rows.append(["cycles with none used", *(f"{count:,}" for count in idle)])
    for label, score in _SCORES.items():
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

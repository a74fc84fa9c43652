"""Choosing among what a file observes, and flagging the records that cannot be used."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import numpy as np

from geoda.errors import InputError, warn
from geoda.io.readers.base import Options
from geoda.observations.columns import is_placed


def plain(name: str) -> str:
    """What `station_elevation`, `stationElevation` and `STATION_ELEVATION` have in common."""
    return name.strip().replace("_", "").lower()


def choose(wanted: str | None, variable: str, names: Collection[str], listing: Iterable[str]) -> str:
    """The name that `value=` means; without it, the only one or the state variable's namesake."""
    if wanted is None and len(names) == 1:
        return next(iter(names))
    typed = variable if wanted is None else str(wanted)
    matches = [typed] if typed in names else [name for name in names if plain(name) == plain(typed)]
    if len(matches) == 1:
        return matches[0]
    problem = "it observes several things" if wanted is None else f"value={wanted!r} names nothing in it"
    raise InputError(f"{problem}; choose with value=, from {', '.join(listing)}")


def usual_faults(columns: Mapping[str, np.ndarray], options: Options) -> dict[str, np.ndarray]:
    """By cause, the records that lack something which every observation needs."""
    faults = {"a missing or impossible position": ~is_placed(columns["latitude"], columns["longitude"])}
    if "time" in columns:
        faults["a missing or impossible time"] = np.isnat(columns["time"])
    if "error" in columns and options.error is None:
        faults["no error above zero"] = ~(columns["error"] > 0)
    if "pressure" in columns:
        faults["no pressure above zero"] = ~(columns["pressure"] > 0)
    for name in ("altitude", "height", "depth", "level_index"):
        if name in columns:
            faults[f"no {name}"] = np.isnan(columns[name])
    return faults


def without_faults(
    good: np.ndarray, faults: Mapping[str, np.ndarray], labels: np.ndarray, noun: str, path: Path
) -> np.ndarray:
    """`good` less the faulty records. One warning counts those that the provider's screen had passed."""
    causes = []
    for cause, rows in faults.items():
        if (lost := good & rows).any():
            causes.append(f"{lost.sum():,} with {cause} (first at {noun} {labels[lost][0]})")
            good = good & ~rows
    if causes:
        warn(f"{path}: records have good=False: {'; '.join(causes)}")
    return good

"""The steps that choose among records: dropping duplicates, thinning, and withholding whole stations.

Thinning keeps a least distance. There are no boxes, so poles and the dateline are places like any other.
"""

import hashlib
import math
import re

import numpy as np
import pandas as pd
import xarray as xr

from geoda import checks
from geoda.errors import InputError
from geoda.kernels.compiled import inner_kernel, kernel
from geoda.kernels.sphere import EARTH_RADIUS_KM, unit_vectors
from geoda.observations.table import VERTICAL_UNITS
from geoda.prepare.spacing import Spacing
from geoda.prepare.working_set import Names, WorkingSet, fingerprints, group_numbers, left_alone, scrambled
from geoda.state.distances import Duration

_NEAR = 1 - 1e-6  # so that rounding cannot bring together records that are exactly one spacing apart
_NUMBER = re.compile(r"0*(\d+?)(?:\.0*)?")


def drop_duplicates(observations: xr.Dataset) -> xr.Dataset:
    """Keep one of the records that share place, time, level and value: that with the smallest error.

    Places are compared to 0.0001 degrees, and other numbers in single precision. Retrievals must also share
    their kernel, and others any period, sensitivities or `simulated`. Withheld records are compared only
    with each other.
    """
    records = WorkingSet(observations)
    present = records.dataset.variables
    numbers = [records.columns.numbers(n) for n in ("value", "layer_index", *VERTICAL_UNITS) if n in present]
    if records.turn:  # north is both 0 and 360
        numbers[0] = numbers[0] % records.turn
    numbers += [
        records.columns.profiles(name) for name in ("averaging_kernel", "simulated") if name in present
    ]
    with np.errstate(over="ignore"):
        content = fingerprints(*(each.astype(np.float32) for each in numbers))
    group = group_numbers(records.places, records.instants, records.set.use, content, records.periods)

    repeated = records.usable & (np.bincount(group, records.usable)[group] > 1)
    if records.sensitivities and repeated.any():
        rows, content = np.flatnonzero(repeated), np.zeros(records.size, np.uint64)
        operators = (present[name][rows].values for name in records.sensitivities)
        content[rows] = fingerprints(records.set.offset[rows], *operators)
        group = group_numbers(group, content)
    rows = records.best_first(repeated)
    keep = ~repeated
    keep[rows[np.unique(group[rows], return_index=True)[1]]] = True
    return records.result(
        f"Dropped {(~keep).sum():,} duplicates among {records.usable.sum():,} records"
        + left_alone((~records.usable).sum(), "bad or incomplete"),
        keep=keep,
    )


def thin(
    observations: xr.Dataset,
    *,
    spacing: str,
    time: Duration | None = None,
    vertical: str | None = None,
    by: Names = None,
) -> xr.Dataset:
    """Keep the best records that are no closer to each other than `spacing`, such as "50 km".

    Records are taken by rising error, and dropped if one already kept is closer than every spacing given.
    Without `time` (such as "1 h") all times compete. Without `vertical` ("50 hPa", "0.1 lnp", "200 m",
    "2 levels") only records at the same level do. Records that differ in a column named in `by` never do.
    The levels of a profile retrieval are kept or dropped together. Bad and withheld records all stay.
    """
    if spacing is None:
        raise InputError("spacing= must be a distance with a unit, such as '50 km', found None")
    return thinned(WorkingSet(observations), Spacing.checked(spacing, time, vertical, by))


def thinned(records: WorkingSet, spacing: Spacing) -> xr.Dataset:
    """Do the work of `thin`, with its settings already checked."""
    assert spacing.km is not None
    placed = spacing.placed(records)
    rows = records.best_first(placed)
    spacing.warn_of_long_spans(records, rows)
    if records.has_soundings:
        rows = rows[np.sort(np.unique(records.soundings[rows], return_index=True)[1])]

    chord = 2 * math.sin(min(spacing.km / EARTH_RADIUS_KM, math.pi) / 2)
    axes = [unit_vectors(records.set.latitude[rows], records.set.longitude[rows]) / chord]
    if spacing.microseconds is not None and rows.size:
        axes.append((records.instants[rows] - records.instants[rows].min()) / spacing.microseconds)
    if spacing.vertical is not None:
        axes.append(spacing.heights(records)[rows])
    kinds = group_numbers(np.zeros(len(rows)), *(key[rows] for key in spacing.kinds(records)))
    heads = np.full(1 << (2 * len(rows)).bit_length(), -1)
    chosen = rows[_spread_out(np.column_stack(axes), kinds, heads)]

    kept = placed & np.isin(records.soundings, records.soundings[chosen])
    return records.result(
        f"Thinned to {spacing.described(records)}: kept {kept.sum():,} of {placed.sum():,} records"
        + left_alone((~placed).sum()),
        keep=kept | ~placed,
    )


@kernel
def _spread_out(points: np.ndarray, kinds: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Which points have no kept predecessor of their kind nearby. They are (n, 3 or more), in spacings.

    Kept points are chained by cell from the hash table `heads`. Cells are two spacings wide, so along each
    axis a neighbour lies in the point's own cell or in the nearer of the two beside it.
    """
    count, axes = points.shape
    kept, earlier = np.zeros(count, np.bool_), np.empty(count, np.int64)
    for point in range(count):
        crowded = False
        for corner in range(1 << axes):
            other = heads[_slot(points[point], kinds[point], corner) & (len(heads) - 1)]
            while other >= 0 and not crowded:
                crowded = kinds[other] == kinds[point] and _near(points[point], points[other])
                other = earlier[other]
            if crowded:
                break
        if not crowded:
            slot = _slot(points[point], kinds[point], 0) & (len(heads) - 1)
            kept[point], earlier[point], heads[slot] = True, heads[slot], point
    return kept


@inner_kernel
def _slot(point: np.ndarray, kind: int, corner: int) -> int:
    bits = kind * 0x2545F4914F6CDD1D
    for axis in range(len(point)):
        cell = math.floor(point[axis] / 2)
        if corner >> axis & 1:
            cell += 1 if point[axis] - 2 * cell >= 1 else -1
        bits = (bits + cell) * 0x5851F42D4C957F2D
        bits ^= bits >> 32
    return bits


@inner_kernel
def _near(a: np.ndarray, b: np.ndarray) -> bool:
    near = (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2 < _NEAR**2
    for axis in range(3, len(a)):
        near &= abs(a[axis] - b[axis]) < _NEAR
    return near


def withhold(observations: xr.Dataset, *, fraction: float, seed: int = 0) -> xr.Dataset:
    """Set `use=False` for each station with the probability `fraction`.

    A station is an entry of the column `station`, or else a place. Its fate depends on that and on `seed`
    alone, so it is the same in any file; a larger fraction withholds the same stations and more.
    """
    fraction, seed = checks.share("fraction", fraction, text=True), checks.whole("seed", seed, 0, text=True)
    records = WorkingSet(observations)
    identity, named = station_identities(records)
    draw = scrambled(scrambled(identity) ^ np.uint64(_digest(str(seed)))) >> np.uint64(11)
    chosen, counted = draw * 2.0**-53 < fraction, records.active
    records.replace("use", records.set.use & ~chosen)

    kind = stations_or_places(named[counted])
    return records.result(
        f"Withheld {len(pd.unique(identity[chosen & counted])):,} of {len(pd.unique(identity[counted])):,} "
        f"{kind}, with {(chosen & counted).sum():,} of {counted.sum():,} usable records "
        f"(fraction {fraction:g}, seed {seed})"
    )


def station_identities(records: WorkingSet) -> tuple[np.ndarray, np.ndarray]:
    """For each record, a uint64 for its station or else its place, and whether it names a station."""
    identity, named = records.places.astype(np.uint64), np.zeros(records.size, bool)
    if "station" in records.dataset.variables:
        codes, labels = pd.factorize(records.columns.values("station"), use_na_sentinel=False)
        names = [_spelling(label) for label in labels]
        named = np.array([bool(name) for name in names], bool)[codes]
        identity = np.where(named, np.array([_digest(name) for name in names], np.uint64)[codes], identity)
    return identity, named


def stations_or_places(named: np.ndarray) -> str:
    """What to call the identities of records, given which of them name a station."""
    return "stations" if named.all() else "stations or places" if named.any() else "places"


def _spelling(label: object) -> str:
    """Files give one station as 3772, 3772.0 and "03772", or in either case."""
    if pd.isna(label):
        return ""
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip().casefold()
    number = _NUMBER.fullmatch(text)
    return number[1] if number else text


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest(), "big")

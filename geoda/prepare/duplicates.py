"""Records that report the same measurement twice."""

import numpy as np
import xarray as xr

from geoda.observations.table import VERTICAL_UNITS
from geoda.prepare.keys import fingerprints, group_numbers
from geoda.prepare.records import Records, left_alone


def drop_duplicates(observations: xr.Dataset) -> xr.Dataset:
    """Keep one of the records that share place, time, level and value: that with the smallest error.

    Places are compared to 0.0001 degrees, and other numbers in single precision. Retrievals must also share
    their kernel, and records with `simulated` that. Withheld records are compared only with each other.
    """
    records = Records(observations)
    present = records.dataset.variables
    numbers = [records.columns.numbers(n) for n in ("value", "layer_index", *VERTICAL_UNITS) if n in present]
    if records.turn:  # north is both 0 and 360
        numbers[0] = numbers[0] % records.turn
    numbers += [
        records.columns.profiles(name) for name in ("averaging_kernel", "simulated") if name in present
    ]
    with np.errstate(over="ignore"):
        content = fingerprints(*(each.astype(np.float32) for each in numbers))
    group = group_numbers(records.places, records.instants, records.set.use, content)

    repeated = records.usable & (np.bincount(group, records.usable)[group] > 1)
    rows = records.best_first(repeated)
    keep = ~repeated
    keep[rows[np.unique(group[rows], return_index=True)[1]]] = True
    return records.result(
        f"Dropped {(~keep).sum():,} duplicates among {records.usable.sum():,} records"
        + left_alone((~records.usable).sum(), "bad or incomplete"),
        keep=keep,
    )

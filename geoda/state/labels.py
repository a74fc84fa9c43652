"""Matching the coordinates of two files, which seldom agree to the last bit.

xarray's arithmetic keeps only the labels that are equal, so float32 against float64 loses most of a grid.
"""

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError
from geoda.state.conventions import LATITUDE, LONGITUDE


def nearest(known: np.ndarray, wanted: np.ndarray, tolerance: float) -> np.ndarray:
    """The index in `known` of each number wanted, or -1 where none lies within the tolerance."""
    order = np.argsort(known)
    index = order[np.minimum(np.searchsorted(known[order], wanted - tolerance), len(known) - 1)]
    return np.where(np.abs(known[index] - wanted) <= tolerance, index, -1)


def find_labels(known: np.ndarray, wanted: np.ndarray, *, may_turn: bool) -> np.ndarray:
    """The index in `known` of each label wanted, or -1. Numbers may differ by rounding, or by full turns."""
    if known.shape == wanted.shape and (known == wanted).all():
        return np.arange(len(known))
    if known.dtype.kind not in "fiu" or wanted.dtype.kind not in "fiu":
        index = pd.Index(known)
        return np.asarray(index.get_indexer(wanted)) if index.is_unique else np.full(len(wanted), -1)
    rounding = 0.0 if "f" not in known.dtype.kind + wanted.dtype.kind else 1e-6
    known, wanted = known.astype(float), wanted.astype(float)
    steps = np.concatenate([np.diff(np.unique(each)) for each in (known, wanted)])
    tolerance = (0.01 * steps.min() if steps.size else 0.0) + rounding * np.abs(known).max()
    found = nearest(known, wanted, tolerance)
    for turn in (-360, 360) if may_turn else ():
        found = np.where(found < 0, nearest(known, wanted + turn, tolerance), found)
    return found


def on_coordinates_of(array: xr.DataArray, other: xr.DataArray, what: str = "The array") -> xr.DataArray:
    """The part of `array` that lies at the labels of `other`, under those very labels.

    Its `latitude` is renamed if the other says `lat`, and so on. Raises InputError if a label is lacking.
    """
    for bearing in (LATITUDE, LONGITUDE):
        own, wanted = (
            [dim for dim in each.dims if str(dim).lower() in bearing.names] for each in (array, other)
        )
        if len(own) == len(wanted) == 1 and own != wanted:
            array = array.drop_vars(wanted, errors="ignore").rename({own[0]: wanted[0]})
    for dim in (dim for dim in array.dims if dim in other.dims):
        if dim in array.coords and dim in other.coords:
            known, labels = array[dim].values, other[dim].values
            found = find_labels(known, labels, may_turn=str(dim).lower() in LONGITUDE.names)
            if (found < 0).any():
                raise InputError(
                    f"{what} is on another grid: it has no {dim} of {labels[found < 0][0]}, and runs from "
                    f"{known[0]} to {known[-1]} in {len(known)} steps, where {len(labels)} from {labels[0]} "
                    f"to {labels[-1]} are needed. Regrid it first."
                )
            if not np.array_equal(found, np.arange(len(known))):
                array = array.isel({dim: found})
            array = array.assign_coords({dim: other[dim].variable})
        elif array.sizes[dim] != other.sizes[dim]:
            raise InputError(
                f"{what} is on another grid: it has {array.sizes[dim]} values along {dim!r}, expected "
                f"{other.sizes[dim]}. Regrid it first."
            )
    for name in (array.coords.keys() & other.coords.keys()) - set(array.dims):
        mine, theirs = array[name].variable, other[name].variable
        if mine.dims and set(mine.dims) == set(theirs.dims) and mine.dtype.kind == theirs.dtype.kind == "f":
            if (abs((mine - theirs + 180) % 360 - 180) > 1e-3 + 1e-6 * abs(theirs)).any():
                raise InputError(f"{what} is on another grid: its {name!r} differs. Regrid it first.")
            array = array.assign_coords({name: theirs})
    return array

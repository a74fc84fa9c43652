"""NetCDF's default fill, which a file holds wherever nothing was written and which xarray takes for a value.

Only bytes have none: the NetCDF Users Guide counts all their 256 values as valid.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import netCDF4
import numpy as np
import xarray as xr

from geoda._compat.xarray import is_in_memory, lazy_values

FLOAT_FILL = float(netCDF4.default_fillvals["f8"])  # the same number in single precision
# Of either sign, these bounds also take in -9.999e36, by which CMAQ marks what is missing without saying so.
_NEAR_FILL = 9.9e36, 1e37
_UNPACKING = ("scale_factor", "add_offset", "_Unsigned")
_DONE = "geoda_default_fill_masked"  # in a variable's encoding


def stored_fill(dtype: np.dtype) -> Any:
    """The default fill of a stored type, as a number of that type; None if it has none."""
    number = netCDF4.default_fillvals.get(dtype.str[1:]) if dtype.kind in "iuf" else None
    return None if number is None or dtype.itemsize == 1 else dtype.type(number)


def decoded_fill(encoding: Mapping[Any, Any]) -> float:
    """The value that the default fill has become in a floating-point variable with this encoding.

    No quantity is 9.97e36, so that number is missing even where a later tool has declared another fill.
    """
    stored = stored_fill(np.dtype(encoding.get("dtype", float)))
    declared = encoding.get("_FillValue")
    if stored is None or (declared is not None and declared == declared):
        return FLOAT_FILL
    unpacking = {key: encoding[key] for key in _UNPACKING if key in encoding}
    if not unpacking:
        return float(stored)
    # xarray chooses the precision, and only its own arithmetic gives the same bits.
    probe = xr.Dataset({"fill": ("point", np.array([stored]), unpacking)})
    with np.errstate(over="ignore"):
        return float(xr.decode_cf(probe)["fill"].values[0])


def without_fill(values: np.ndarray, fill: float) -> np.ndarray:
    """Floats with NaN for `fill`. An array that does not hold it is not copied."""
    if fill != FLOAT_FILL:
        missing = values == fill
    elif values.size and max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None)) >= _NEAR_FILL[0]:
        missing = (np.abs(values) >= _NEAR_FILL[0]) & (np.abs(values) < _NEAR_FILL[1])
    else:
        return values
    return np.where(missing, values.dtype.type(np.nan), values) if missing.any() else values


def as_floats(values: np.ndarray) -> np.ndarray:
    """Plain integers as float64, with NaN for their type's default fill."""
    fill = stored_fill(values.dtype)
    return values.astype(np.float64) if fill is None else np.where(values == fill, np.nan, values)


def mask_default_fill(state: xr.Dataset) -> xr.Dataset:
    """The state with NaN for the default fill, packed or not. What is lazy stays lazy.

    Plain integers keep their type, since they cannot hold NaN; `as_floats` masks them where they are read.
    """
    masked = state.copy(deep=False)
    for variable in masked.variables.values():
        if variable.dtype not in (np.float32, np.float64) or isinstance(variable, xr.IndexVariable):
            continue
        encoding = variable.encoding
        fill = decoded_fill(encoding)
        if is_in_memory(variable):
            variable.data = without_fill(variable.values, fill)
        elif _DONE in encoding or "dtype" not in encoding:  # without a stored type it is from no file
            continue
        elif variable.chunks is not None and isinstance(data := variable.data, da.Array):
            variable.data = data.map_blocks(without_fill, fill, meta=np.empty((0,) * data.ndim, data.dtype))
        else:
            read = partial(_read_without_fill, variable.copy(deep=False), fill)
            variable.data = lazy_values(read, variable.shape, variable.dtype, takes_arrays=True)
            encoding[_DONE] = True
        stored = np.dtype(encoding.get("dtype", float))
        if stored.kind in "iu" and fill != FLOAT_FILL and "missing_value" not in encoding:
            encoding["_FillValue"] = stored_fill(stored)  # or xarray would pack NaN as a number
    return masked


def _read_without_fill(source: xr.Variable, fill: float, key: tuple[Any, ...]) -> np.ndarray:
    return without_fill(source[key].values, fill)

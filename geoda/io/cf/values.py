"""Turn variables into the types that NetCDF stores. Floats keep their bits and are never packed."""

import numbers
import warnings
from collections.abc import Hashable
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError
from geoda.observations.times import as_times, as_xarray_would
from geoda.state.time_units import UNIX_SECONDS, as_meant

REAL_CALENDARS = ("standard", "proleptic_gregorian", "julian")
_LAZY_TIME_UNITS = "microseconds since 1970-01-01"  # exact in float64 until the year 2255


def stored_form(
    name: Hashable, variable: xr.Variable, *, time_like: xr.Variable | None = None
) -> xr.Variable:
    """A new variable of numbers, strings or characters. Times take the units of `time_like`, if given."""
    attrs = dict(variable.attrs)
    values: Any = variable.data if variable.chunks is not None else _plain(variable)
    dims, kind = variable.dims, values.dtype.kind
    if kind in "Mm" or _holds_cftime(variable):
        if variable.chunks is None and variable.encoding.get("dtype") == np.float32:
            values = as_meant(values, variable.encoding)  # stored as float64, the rounding would look meant
        return _times(
            xr.Variable(dims, values, attrs), variable.encoding if time_like is None else time_like.attrs
        )
    stored = variable.encoding
    if "connectivity" in str(attrs.get("cf_role")) and np.dtype(stored.get("dtype", float)).kind in "iu":
        # UGRID's tables are integers, which xarray has made floats for their fill value.
        if kind == "f" and stored.get("_FillValue") is not None:
            attrs["_FillValue"] = stored["_FillValue"]
            values = np.where(np.isnan(values), stored["_FillValue"], values).astype(stored["dtype"])
    elif kind == "b":
        values, attrs["dtype"] = values.astype(np.int8), "bool"  # the mark by which xarray restores it
    elif kind == "S":
        dims, values = _characters(name, variable, values)
    elif kind in "OT":
        values = _texts(values) if variable.chunks is None else values.map_blocks(_texts, dtype=object)
    elif kind == "f" and values.dtype.itemsize not in (4, 8):
        values = values.astype(np.float32 if values.dtype.itemsize < 4 else np.float64)
    elif kind not in "iufU":
        raise InputError(
            f"NetCDF cannot store {name!r}, which is of type {values.dtype}; drop or convert it."
        )
    return xr.Variable(dims, values, attrs)


def _plain(variable: xr.Variable) -> np.ndarray:
    """NumPy values, with pandas' types and Python objects made numbers or dates where they all are."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(variable.data).tz_convert(None).to_numpy()
    values = np.asarray(variable.values)
    if values.dtype.kind != "O":
        return values
    missing = np.asarray(pd.isna(values))
    present = values[~missing]
    if present.size and all(isinstance(item, numbers.Real | np.bool_) for item in present):
        return np.array((np.where(missing, np.nan, values) if missing.any() else values).tolist())
    if pd.api.types.infer_dtype(present) in ("datetime", "datetime64", "date"):
        return pd.to_datetime(values.ravel(), utc=True).tz_convert(None).to_numpy().reshape(values.shape)
    return values


def _holds_cftime(variable: xr.Variable) -> bool:
    if variable.dtype != object or not variable.size:
        return False
    if variable.chunks is not None:
        return "calendar" in variable.encoding
    return isinstance(variable.values.flat[0], cftime.datetime)


def _texts(values: np.ndarray) -> np.ndarray:
    def text(item: Any) -> str:
        if isinstance(item, bytes):
            return item.decode(errors="replace")
        return item if isinstance(item, str) else "" if pd.isna(item) is True else str(item)

    return np.array([text(item) for item in values.ravel()], object).reshape(values.shape)


def _characters(name: Hashable, variable: xr.Variable, values: Any) -> tuple[tuple[Hashable, ...], Any]:
    width = values.dtype.itemsize
    if variable.chunks is None:
        characters = np.ascontiguousarray(values).view("S1").reshape(*values.shape, width)
    else:
        characters = values[..., None].view("S1")
    return (*variable.dims, f"string{width}"), characters


def _times(variable: xr.Variable, preferred: Any) -> xr.Variable:
    """Times as float64 with NaN for NaT, in the preferred units if those lose nothing."""
    is_duration = variable.dtype.kind == "m"
    coder = xr.coders.CFTimedeltaCoder() if is_duration else xr.coders.CFDatetimeCoder()
    kept = {"calendar": preferred["calendar"]} if "calendar" in preferred and not is_duration else {}
    if variable.dtype.kind == "M" and str(kept.get("calendar")).lower() not in ("standard", "gregorian"):
        kept = {}
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar", "dtype")}
    lazy = variable.chunks is not None
    if variable.dtype.kind == "M" and not lazy:
        dates = as_times(variable.values)
        is_whole = (variable.values == variable.values.astype("M8[s]")).all()
        is_asked = preferred.get("units") == UNIX_SECONDS and not kept and is_whole
        # Far from today, xarray writes origins that it cannot read, and the standard calendar is the Julian.
        if is_asked or as_xarray_would(dates).dtype == dates.dtype:
            attrs |= {"units": UNIX_SECONDS, "calendar": "proleptic_gregorian"}
            attrs.setdefault("units_metadata", "leap_seconds: none")
            return xr.Variable(variable.dims, (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s"), attrs)
    choices = [{"units": preferred["units"]}] if "units" in preferred else []
    choices += [{"units": "microseconds" if is_duration else _LAZY_TIME_UNITS}] if lazy else [{}]
    for choice in choices:
        encoding = {**kept, **choice, "dtype": np.dtype(np.float64)}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                stored = coder.encode(xr.Variable(variable.dims, variable.data, attrs, encoding))
                if lazy or not choice or _same_times(coder.decode(stored).values, variable.values):
                    break
        except (ValueError, OverflowError, KeyError, TypeError):
            if choice is choices[-1]:
                raise
    values = stored.data.astype(np.float64)
    if not lazy and variable.dtype.kind in "Mm":
        values = np.where(np.isnat(variable.values), np.nan, values)
    attrs = dict(stored.attrs)
    if not is_duration:
        calendar = str(attrs["calendar"]).lower()
        attrs["calendar"] = calendar = "standard" if calendar == "gregorian" else calendar
        if calendar in REAL_CALENDARS:
            attrs.setdefault("units_metadata", "leap_seconds: none")  # NumPy and cftime count none
    return xr.Variable(variable.dims, values, attrs)


def _same_times(decoded: np.ndarray, original: np.ndarray) -> bool:
    return bool(np.all((decoded == original) | (pd.isna(decoded) & pd.isna(original))))

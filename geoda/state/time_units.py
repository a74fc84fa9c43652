"""Stored times that cftime and xarray would misread in silence: by their origin, or by their rounding."""

import re
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.units import conversion, convertible

UNIX_SECONDS = "seconds since 1970-01-01"
_ORIGIN = re.compile(
    r"(?P<start>.* since +-?\d+-\d\d?-\d\d?)[T ]+"
    r"(?P<clock>\d\d?(?::\d\d?){0,2}(?:\.\d*)?)(?![\d:.]) *(?P<zone>.*)"
)
_OFFSET = re.compile(r"(UTC|GMT)? *([-+]?)(\d\d?):?(\d\d)?", re.IGNORECASE)
_NAMED_ZONE = re.compile(r"\(?(?!(?:Z|UTC?|GMT|TAI|GPS)\b)([A-Z]{2,5}|(?i:local).*|[A-Z]\w+/[\w/]+)\)?")
_ROUND_SECONDS = (3600, 1800, 900, 600, 300, 60, 10, 1)


def explicit_origin(units: str) -> str | None:
    """The units spelled so that every library reads them as UDUNITS does; None if they name a local zone.

    An offset without a sign lies east of UTC, and a lone hour is a time of day. Other text is unchanged.
    """
    origin = _ORIGIN.fullmatch(units.strip())
    if origin is None:
        return units
    clock, zone = origin["clock"], origin["zone"]
    if _NAMED_ZONE.fullmatch(zone):
        return None
    if clock.isdigit():
        clock = f"{clock:0>2}:00"
    if offset := _OFFSET.fullmatch(zone):
        prefix, sign, hours, minutes = offset.groups("")
        is_harmless = not re.search("[1-9]", clock + zone)
        if (prefix or not sign or len(hours) == 1) and not is_harmless:
            zone = f"{sign or '+'}{hours:0>2}:{minutes or '00'}"
    if (clock, zone) == origin.group("clock", "zone"):
        return units
    return f"{origin['start']} {clock} {zone}".strip()


def date_coder(raw: xr.Dataset) -> xr.coders.CFDatetimeCoder:
    """For an undecoded file. Dates that geoda wrote come back as datetime64, also beyond 1678 to 2261."""
    is_far = "geoda_format_version" in raw.attrs and any(
        each.attrs.get("units") == UNIX_SECONDS and (np.abs(each.values) > 9.2e9).any()
        for each in raw.variables.values()
    )
    return xr.coders.CFDatetimeCoder(time_unit="us" if is_far else "ns")


def require_decoded_rightly(name: str, dates: xr.Variable) -> None:
    """Refuse dates that xarray has already decoded from such units, unless it got them right."""
    units = str(dates.encoding.get("units", ""))
    explicit = explicit_origin(units)
    if explicit == units:
        return
    calendar = dates.encoding.get("calendar", "standard")
    if explicit is None or _origin(units, calendar) != _origin(explicit, calendar):
        example = explicit or "hours since 2000-01-01 00:00 +01:00"
        raise InputError(
            f"{name!r} was decoded from the units {units!r}, whose origin xarray misreads; open the file "
            f"with decode_times=False, set units such as {example!r}, and call xarray.decode_cf"
        )


def as_meant(times: np.ndarray, encoding: Mapping[Any, Any]) -> np.ndarray:
    """Dates or durations that were stored as floats, moved to the roundest times those floats can stand for.

    Float32 days since 1950 come in steps of 169 s, so that 04:00 is decoded as 03:59:04.
    """
    stored, units = np.dtype(encoding.get("dtype", int)), str(encoding.get("units", ""))
    unit, since, _ = units.partition(" since ")
    if stored.kind != "f" or not times.size or not convertible(unit, "s"):
        return times
    if times.dtype.kind in "Mm":
        if np.isnat(times).any():
            return times
        hour = times.astype(f"{times.dtype.kind}8[h]")
        seconds = (times - hour) / np.timedelta64(1, "s")
    elif all(isinstance(time, cftime.datetime) for time in times.flat):
        seconds = np.reshape(
            [t.minute * 60 + t.second + t.microsecond / 1e6 for t in times.flat], times.shape
        )
    else:
        return times
    if not (seconds % 60).any() and not (since and stored.itemsize < 8):
        return times
    try:
        elapsed = times - _origin(units, encoding.get("calendar", "standard")) if since else times
    except (TypeError, ValueError, OverflowError):  # an origin that datetime64 cannot hold
        dates = times.astype("M8[us]").astype(object) if times.dtype.kind == "M" else times
        elapsed = np.asarray(cftime.date2num(dates, "seconds" + units.removeprefix(unit)), "m8[s]")
    scale, _ = conversion(unit, "s")
    largest = np.abs(np.asarray(elapsed, "m8[us]") / np.timedelta64(1, "s")).max() / scale
    slack = max(0.6 * float(np.spacing(stored.type(largest))) * scale, 1e-4)
    for step in _ROUND_SECONDS:
        rounded = np.round(seconds / step) * step
        if np.abs(rounded - seconds).max() <= slack:
            if times.dtype.kind in "Mm":
                return np.asarray(hour + rounded.astype(np.int64).astype("m8[s]")).astype(times.dtype)
            shifts = np.round((rounded - seconds) * 1e6).astype(np.int64).astype("m8[us]")
            return np.asarray(times + shifts.astype(object))
    return times


def _origin(units: str, calendar: str) -> object:
    zero = xr.Variable((), 0, {"units": units, "calendar": calendar})
    return xr.coders.CFDatetimeCoder().decode(zero).values[()]

"""Dates of any Python type as datetime64[us] in UTC, in the Gregorian calendar with a year 0.

Microseconds are geoda's one resolution. Nanoseconds reach only from 1678 to 2261, and NumPy wraps round in
silence when it compares or joins them with a date beyond.
"""

import re
from collections.abc import Sequence
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from geoda.errors import InputError

EARLIEST, LATEST = np.datetime64("-200000-01-01"), np.datetime64("10000-01-01")
_NANOSECONDS_REACH = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")
_YEAR = re.compile(r"\d{1,4}|-\d{1,6}")
_YEAR_FIRST = re.compile(r"(-\d{4,6}|0000)(-\d\d-\d\d.*)")
_HAS_ZONE = re.compile(r"\d[T ]\d[^-+Z]*[-+Z]")


def as_times(values: Any) -> np.ndarray:
    """From datetime64, datetime, cftime or ISO 8601 text. Dates without a zone are UTC."""
    times = np.asarray(values)
    if times.dtype == "datetime64[us]":
        return times
    if times.dtype.kind != "M":
        times = _from_objects(times)
    days = times.astype("datetime64[D]")
    beyond = (days < EARLIEST) | (days >= LATEST)
    if beyond.any():
        raise InputError(f"time must lie in the years -200000 to 9999, found {times[beyond].flat[0]}")
    return times.astype("datetime64[us]")


def _from_objects(values: np.ndarray) -> np.ndarray:
    given = values.ravel().astype(str if values.dtype.kind == "S" else object)
    known = ~pd.isna(given)
    if any(isinstance(value, int | float | np.number) for value in given[known]):
        raise InputError(
            f"time must hold dates, found the number {given[known][0]}; "
            "convert with xarray.decode_cf or pandas.to_datetime, or give whole years as text, such as '1258'"
        )
    text = np.array([v.isoformat() if hasattr(v, "isoformat") else str(v) for v in given], dtype=object)
    known &= (text != "") & (text != "NaT")
    texts = np.where(known, text, "").tolist()
    times = parse_iso([_new_year(each) if _YEAR.fullmatch(each) else each for each in texts])
    if (unread := np.isnat(times) & known).any():
        raise InputError(
            f"time must hold real dates, such as '2024-01-31T12:00', found {str(given[unread][0])!r}"
        )
    return times.reshape(values.shape)


def _new_year(year: str) -> str:
    return f"{int(year):0{4 + year.startswith('-')}}-01-01"


def are_years(values: Any) -> bool:
    """Whether the dates are lone years, as '1258' or datetime64[Y], which stand for the whole year."""
    given = np.asarray(values)
    if given.dtype.kind not in "OUT":
        return bool(given.dtype == "datetime64[Y]")
    return bool(given.size) and all(isinstance(each, str) and _YEAR.fullmatch(each) for each in given.flat)


def parse_iso(texts: Sequence[str], zone: tzinfo | None = None) -> np.ndarray:
    """ISO 8601 dates, NaT where unreadable. `zone` is that of dates which name none."""
    times = np.full(len(texts), np.datetime64("NaT", "us"))
    cells = np.array(texts, dtype=object)
    # pandas reads no year before 1, and may take its sign for a separator. The calendar repeats in 400 years.
    back = np.zeros(len(texts), np.int64)
    for row in [row for row, text in enumerate(texts) if text.startswith(("-", "0000"))]:
        early = _YEAR_FIRST.fullmatch(texts[row])
        back[row], year = divmod(int(early[1]) - 2000, 400) if early else (0, 0)
        cells[row] = f"{2000 + year}{early[2]}" if early else ""
    # Parsed apart, so that a date without a zone cannot inherit its neighbour's.
    zoned = np.fromiter(map(bool, map(_HAS_ZONE.search, texts)), bool, len(texts))
    for rows, assumed in ((zoned, None), (~zoned, zone)):
        if rows.any():
            found = pd.to_datetime(cells[rows], format="ISO8601", utc=True, errors="coerce", cache=False)
            times[rows] = to_utc(found.tz_localize(None), assumed)
    return times + back * np.timedelta64(146097, "D")


def first_instants(years: np.ndarray, months: Any = 1) -> np.ndarray:
    """When these years, or these months of them, begin. NaT unless they are whole numbers within reach."""
    known = (years % 1 == 0) & (years >= -200000) & (years < 10000) & np.isin(months, range(1, 13))
    since_1970 = np.where(known, (years - 1970.0) * 12 + months - 1, 0).astype(np.int64)
    return np.where(known, since_1970.astype("M8[M]").astype("M8[us]"), np.datetime64("NaT", "us"))


def iso(time: Any) -> str:
    """A date as ISO 8601 text, with a fraction of a second only if it has one."""
    if not isinstance(time, np.datetime64):
        return pd.Timestamp(time).isoformat()
    sign, text = re.findall("(-?)(.*)", str(time.astype("datetime64[us]")))[0]
    return str(sign + text.zfill(26).removesuffix(".000000"))


def shifted(times: Any, offset: np.timedelta64 | np.ndarray) -> Any:
    """Later by an offset. By months, a day that the new month lacks becomes its last."""
    if np.datetime_data(offset.dtype)[0] != "M":
        return times + offset
    month, day = times.astype("datetime64[M]"), times.astype("datetime64[D]")
    first, after = ((month + offset + np.timedelta64(n, "M")).astype(day.dtype) for n in (0, 1))
    return np.minimum(first + (day - month.astype(day.dtype)), after - np.timedelta64(1, "D")) + (times - day)


def as_keys(times: np.ndarray) -> np.ndarray:
    """Integers to hash, on which seeded results depend: nanoseconds since 1970, modulo 2⁶⁴."""
    ticks = times.view(np.int64)
    return np.where(np.isnat(times), ticks, ticks * 1000)


def as_xarray_would(times: Any) -> Any:
    """In nanoseconds if all fit, as xarray decodes a file's dates and a user's model may count on."""
    first, last = _NANOSECONDS_REACH
    return times if ((times < first) | (times >= last)).any() else times.astype("datetime64[ns]")


def to_utc(times: pd.DatetimeIndex, zone: tzinfo | None) -> np.ndarray:
    """NaT for dates out of reach, and for local times that a change of clocks skips or repeats."""
    if times.tz is not None:
        times, zone = times.tz_convert(None), None
    days = times.to_numpy().astype("datetime64[D]")
    times = times.where((days >= EARLIEST) & (days < LATEST)).as_unit("us")
    if zone is not None:
        times = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
    return times.to_numpy().astype("datetime64[us]")

"""The periods that the rows of a table stand for: from columns of starts and ends, or as a product's days."""

import re
from dataclasses import replace

import numpy as np

from geoda.errors import InputError
from geoda.io.readers.base import FilePeriods
from geoda.io.readers.numbers import simplified
from geoda.io.readers.tables.columns import TableColumns
from geoda.io.readers.tables.headings import words
from geoda.io.readers.tables.times import read_times

_HOUR, _DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")
_ABOUT = "(?:period|sample|sampling|date|time|stamp|utc|gmt)*"
_START = re.compile(f"({_ABOUT})(?:start|begin)({_ABOUT})")
_STATISTICS = {
    "mean": "mean", "average": "mean", "avg": "mean", "total": "sum", "sum": "sum",
    "max": "maximum", "maximum": "maximum", "min": "minimum", "minimum": "minimum",
}  # fmt: skip
_GHCN_DAILY = {
    "tavg": "mean",
    "awnd": "mean",
    "tmax": "maximum",
    "tmin": "minimum",
    "prcp": "sum",
    "snow": "sum",
}
_GHCN_STATION = re.compile(r"(GHCND:)?[A-Z]{2}[01CEMNRSW][\w-]{8}")
_AQS_DAILY = {"arithmeticmean": "mean", "1stmaxvalue": "maximum"}


def stated_ends(columns: TableColumns) -> dict[int, np.ndarray]:
    """The times in a pair of columns such as `start_time` and `end_time`, by column. There may be none."""
    names = [simplified(heading.name) for heading in columns.headings]
    for first, match in enumerate(map(_START.fullmatch, names) if columns.options.time is not False else ()):
        for last in (match.expand(rf"\g<1>{word}\g<2>") for word in ("end", "stop") if match):
            if last in names:
                # On a copy, since a row without an end is still good, as an instant.
                spare = TableColumns(columns.table, columns.options)
                try:
                    ends = {at: read_times(spare, [at]) for at in (first, names.index(last))}
                except InputError:
                    continue
                if np.less_equal(*ends.values()).any():
                    return ends
    return {}


def table_periods(
    columns: TableColumns,
    value: int,
    dated_by: list[int],
    ends: dict[int, np.ndarray],
    arrays: dict[str, np.ndarray],
    calendar: tuple[np.ndarray, np.ndarray] | None,
) -> FilePeriods | None:
    """The periods of the column `value`, if the table tells them.

    The columns `dated_by` gave its times. `ends` are its `stated_ends`, and `calendar` those of its lone
    years or months.
    """
    said = words(columns.headings[value].name)
    statistic = next((_STATISTICS[word] for word in said if word in _STATISTICS), None)
    if ends and _label_them(arrays["time"], *ends.values()):
        start, end = ends.values()
        # Dates such as 1 to 31 January name the last day, not the instant at which it ends.
        if _are_dates(start) and _are_dates(end):
            following = np.isin(end + _DAY, start).sum() + _starts_month(end + _DAY).sum()
            if following > np.isin(end, start).sum() + _starts_month(end).sum() or (start == end).any():
                end = end + _DAY
        doubt = f"are taken for means between {columns.listing(list(ends))}; settle that with statistic="
        return FilePeriods(start, end, statistic or "mean", "" if statistic else doubt)
    if calendar:
        is_whole = (calendar[1] > calendar[0]).any()
        return FilePeriods(*calendar, "sum" if statistic == "sum" else "mean") if is_whole else None
    if (time := arrays.get("time")) is None:
        return None
    name, names = simplified(columns.headings[value].name), {simplified(h.name) for h in columns.headings}
    if "Daily Averages,UNITS" in columns.table.preamble:  # AERONET
        start = time.astype("datetime64[D]")
        doubt = "are taken for means over the UTC day, though only daylight was sampled; period= changes that"
        return FilePeriods(start, start + _DAY, "mean", doubt)
    if name == "samplemeasurement" and {"poc", "timegmt"} <= names and "sampleduration" not in names:
        return FilePeriods(time, time + _HOUR, "mean")  # The EPA's hourly files give the start of the hour.
    if name in _GHCN_DAILY and _is_ghcn_daily(columns, arrays):
        return _local_days(columns, dated_by, arrays, _GHCN_DAILY[name], " (many end in the morning)")
    if name in _AQS_DAILY and {"poc", "datelocal"} <= names:
        return _local_days(columns, dated_by, arrays, _AQS_DAILY[name])
    # The highest of a day's 8-hour means is no plain maximum.
    if "daily" in said and statistic and "8" not in said:
        return _local_days(columns, dated_by, arrays, statistic)
    return None


def _are_dates(times: np.ndarray) -> bool:
    return bool(((times == times.astype("datetime64[D]")) | np.isnat(times)).all())


def _starts_month(times: np.ndarray) -> np.ndarray:
    return np.asarray(times == times.astype("datetime64[M]"))


def _is_ghcn_daily(columns: TableColumns, arrays: dict[str, np.ndarray]) -> bool:
    """The monthly and yearly summaries have the same stations and headings, but shorter dates."""
    dates = [columns.table.frame[at].dropna() for at, h in enumerate(columns.headings) if h.role == "date"]
    is_daily = bool(dates) and all(len(str(cell)) >= 8 for cell in dates[0][:1])
    return is_daily and any(_GHCN_STATION.fullmatch(str(each)) for each in arrays.get("station", ())[:1])


def _label_them(times: np.ndarray, start: np.ndarray, end: np.ndarray) -> bool:
    """Whether the times are the periods' starts, middles or ends. A station's years of service are not."""
    known = (end > start) & ~np.isnat(times)
    share = (times - start)[known] / (end - start)[known]
    return bool(
        np.count_nonzero(np.abs(2 * share - np.round(2 * share).clip(0, 2)) < 0.1) >= 0.9 * share.size
    )


def _local_days(
    columns: TableColumns,
    dated_by: list[int],
    arrays: dict[str, np.ndarray],
    statistic: str,
    caveat: str = "",
) -> FilePeriods:
    """Days from midnight in the stated zone, or else in the one that the longitude suggests."""
    time, options = arrays["time"], columns.options
    as_typed = read_times(TableColumns(columns.table, replace(options, timezone="UTC")), dated_by)
    if not _are_dates(as_typed):
        doubt = (
            "seem to be daily, but their times are not dates, so they are taken for instants. Give period="
        )
        return FilePeriods(time, time, statistic, doubt)
    is_utc = not {"utc", "gmt"}.isdisjoint(words(columns.headings[dated_by[0]].text))
    if options.timezone or columns.table.zone or is_utc or not _are_dates(time):
        return FilePeriods(time, time + _DAY, statistic)
    east = (np.nan_to_num(arrays["longitude"]) + 180) % 360 - 180
    time = time - np.round(east / 15).astype(int) * _HOUR
    doubt = (
        f"are each taken for the {statistic} over a local day{caveat}, from midnight in the zone that the "
        "longitude suggests. Give timezone= or period= to say when the days start"
    )
    return FilePeriods(time, time + _DAY, statistic, doubt)

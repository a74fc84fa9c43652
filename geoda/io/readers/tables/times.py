"""The time of each row of a table: which columns give it, how they are read, and in which zone."""

import re
from datetime import tzinfo

import numpy as np
import pandas as pd

from geoda.errors import InputError, note
from geoda.io.readers.dates import (
    UNIX_TIME,
    calendar_periods,
    find_zone,
    from_fields,
    looks_like_date,
    month_numbers,
    parse_dates,
    uniform_iso,
)
from geoda.io.readers.numbers import distinct_cells, factorized, is_missing, parse_numbers, simplified
from geoda.io.readers.tables.columns import TableColumns
from geoda.io.readers.tables.headings import QUALIFIED, Heading, columns_in_role, words
from geoda.observations.times import to_utc

_CLOCK_PARTS = ("hour", "minute", "second")
_PACKED_HOUR = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d([0-5]\d){0,2}(\.0)?")
_UNIX = re.compile(r"1\d{9}(\d{3})?(\.\d*)?")

_ZONE_REMEDY = "name it, as in timezone='Europe/Paris' or 'UTC+1'"
_LOCAL = re.compile(r"local|ortszeit|eastern|central|mountain|pacific|(?<![a-z])(lst|lt|[abci]st)(?![a-z])")
_OWN_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d\d:?\d\d)$")


def time_columns(columns: TableColumns) -> list[int]:
    """Takes the columns that together give the time, most significant first."""
    named = columns.options.time
    if named is False:
        return []
    if named is not None and named is not True:
        names = [named] if isinstance(named, str) else named
        return [i for name in names if (i := columns.take("time", name)) is not None]

    # Names such as "collection date" only stand in for what the plain names do not give.
    has_parts = all(columns_in_role(columns.headings, role) for role in ("year", "month", "day"))
    dates = [i for i in columns_in_role(columns.headings, "date") if _is_plain(columns, i)]
    has_hour = bool((dates or has_parts) and columns_in_role(columns.headings, "hour"))
    is_given = {
        "date": has_parts,
        "time": has_hour or any(_has_clock(columns, i, but_midnight=True) for i in dates),
    }

    def filled(role: str) -> list[int]:
        found = [i for i in columns_in_role(columns.headings, role) if columns.table.frame[i].notna().any()]
        found = [i for i in found if columns.headings[i].ranked_role[1] < QUALIFIED or not is_given.get(role)]
        if role == "time":  # a "sampling time" may be a duration
            found = [
                i
                for i in found
                if _is_plain(columns, i) or _holds_dates(columns, i) or _has_clock(columns, i)
            ]
        column = columns.take(role) if found else None
        return [] if column is None else [column]

    time = filled("time")
    if time and _holds_dates(columns, time[0]):
        return time
    date = filled("date")
    if not date and has_parts:
        date = filled("year") + filled("month") + filled("day")
    if not date and all(columns_in_role(columns.headings, role) for role in ("year", "day_of_year")):
        date = filled("year") + filled("day_of_year")
    # pandas writes an index of local times without a heading, and only that has their offsets.
    if date and not columns.headings[0].text and _holds_dates(columns, 0) and _have_own_zones(columns, [0]):
        columns.taken.update([0])
        return [0]
    if date:
        time = _clock_of(columns, date[0]) or time
        for role in () if time or _has_clock(columns, date[0], but_midnight=True) else _CLOCK_PARTS:
            if not (part := filled(role)):
                break
            date += part
        return date + time
    free = [i for i in range(len(columns.headings)) if i not in columns.taken]
    dated = [i for i in free if _holds_dates(columns, i)]
    if not dated and not time:
        dated = [i for i in free if columns.headings[i].role is None and _holds_long_numbers(columns, i)]
    if len(dated) > 1 and not time:
        raise InputError(f"{columns.listing(dated)} could each be the time; choose with time=")
    if len(dated) == 1 and (not time or _has_clock(columns, time[0])):
        columns.taken.add(dated[0])
        note(f"The time is in the column {columns.listing(dated)}, the only one with dates.")
        return dated + (time or _clock_of(columns, dated[0]))
    years = [i for i in columns_in_role(columns.headings, "year") if _counts_our_era(columns.headings[i])]
    if not time and len(years) == 1 and years[0] not in columns.taken and columns.is_numeric(years[0]):
        return filled("year") + filled("month")
    return time


def _counts_our_era(heading: Heading) -> bool:
    """Not so 'year (BP)', nor 'yy', which leaves out the century."""
    return not {"bp", "b2k", "bc", "bce", "ka", "ago", "yy"} & set(
        re.findall(r"[a-z2]+", heading.text.lower())
    )


def read_calendar_periods(columns: TableColumns, chosen: list[int]) -> tuple[np.ndarray, np.ndarray] | None:
    """The start and end of each row's year or month, if the columns give no more than that.

    A year with a fraction is an instant, which ends where it starts.
    """
    roles, date_format = [columns.headings[i].role for i in chosen], columns.options.date_format
    is_named = roles in (["year"], ["year", "month"]) and date_format is None
    if not (is_named or (len(chosen) == 1 and date_format == "%Y")) or not columns.is_numeric(chosen[0]):
        return None
    if date_format is None and not _counts_our_era(columns.headings[chosen[0]]):
        raise InputError(
            f"{columns.listing(chosen[:1])} does not count years of the common era; convert it, or give "
            "date_format='%Y' if it does"
        )
    months = month_numbers(*distinct_cells(columns.table.frame[chosen[1]])) if chosen[1:] else None
    start, end = calendar_periods(columns.numbers(chosen[0])[0], months)
    note(f"The time is given by {columns.listing(chosen)} alone.")
    columns.flag(np.isnat(start), "no readable time", chosen[0])
    return start, end


def _is_plain(columns: TableColumns, column: int) -> bool:
    return columns.headings[column].ranked_role[1] < QUALIFIED - 1


def _clock_of(columns: TableColumns, date: int) -> list[int]:
    """Takes the time of day that is named like the date, as acq_time is like acq_date, or for its zone."""
    if _has_clock(columns, date, but_midnight=True):
        return []
    twin = simplified(columns.headings[date].name).replace("date", "time")
    for column, heading in enumerate(columns.headings):
        is_twin = simplified(heading.name) == twin != "time" and bool(_first_cells(columns, column))
        is_zoned = column == date + 1 and _zone_of_heading(heading) and _has_clock(columns, column)
        if column != date and (is_twin or is_zoned) and not _holds_dates(columns, column):
            columns.taken.add(column)
            return [column]
    return []


def _warn_of_unused_clock(columns: TableColumns, chosen: list[int], times: np.ndarray) -> None:
    """Times that are all midnight may have their hours in a column whose name does not say so."""
    known = times[~np.isnat(times)][:2000]
    if columns.options.time is not None or np.unique(known - known.astype("M8[D]")).size > 1:
        return
    for column in sorted(set(range(len(columns.headings))) - columns.taken):
        cells = _first_cells(columns, column) if columns.table.frame[column].dtype.kind == "O" else []
        if len(chosen) in (1, 3) and cells and all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?", c) for c in cells):
            names = [columns.headings[i].text for i in (*chosen, column)]
            if not any(_has_clock(columns, i, but_midnight=True) for i in chosen):
                columns.notes.append(
                    f"{names[-1]!r} is not used as the time of day; if it is, give time={names}"
                )
            return


def _first_cells(columns: TableColumns, column: int) -> list[str]:
    return [str(cell).strip() for cell in columns.table.frame[column][:200].dropna()]


def _holds_dates(columns: TableColumns, column: int) -> bool:
    cells = _first_cells(columns, column)
    return sum(map(looks_like_date, cells)) > len(cells) / 2


def _holds_long_numbers(columns: TableColumns, column: int) -> bool:
    """Such as 2004012718, or Unix time under a name for it. Eight digits could be a station's number."""
    cells = _first_cells(columns, column)
    is_named = re.search(
        r"\b(time|timestamp|epoch|unix|posix)\b", " ".join(words(columns.headings[column].text))
    )
    return bool(cells) and all(_PACKED_HOUR.fullmatch(c) or (is_named and _UNIX.fullmatch(c)) for c in cells)


def _has_clock(columns: TableColumns, column: int, *, but_midnight: bool = False) -> bool:
    clocks = (re.search(r"\d\d?:\d\d(:\d\d)?", cell) for cell in _first_cells(columns, column))
    return any(clock and (not but_midnight or clock[0].strip("0:")) for clock in clocks)


def read_times(columns: TableColumns, chosen: list[int]) -> np.ndarray:
    """Each row's time as datetime64[us] in UTC, from the `chosen` columns. Rows without one are flagged."""
    options, heading = columns.options, columns.headings[chosen[0]]
    date_format = options.date_format
    if date_format is None and " since " in heading.note:
        date_format = heading.note
    elif date_format is None and re.match("unix|epoch", simplified(heading.text)) and heading.units:
        date_format = UNIX_TIME.replace("seconds", heading.units)
    dayfirst = options.dayfirst
    if dayfirst is None and (pattern := re.search("ddmmyy|mmddyy", simplified(heading.text))):
        dayfirst = pattern[0] == "ddmmyy"
    parts, roles = _parts(columns, chosen) if date_format is None else _as_typed(columns, chosen)
    own_zone = getattr(parts[0].dtype, "tz", None)
    if own_zone and len(parts) > 1:
        parts[0] = parts[0].dt.tz_localize(None)
    date_parts = 3 if len(parts) >= 3 and roles[0] != "date" and not _holds_dates(columns, chosen[0]) else 1
    times = np.full(len(parts[0]), np.datetime64("NaT", "us"))
    cells: list[str] = []
    for rows, zone in [(None, own_zone)] if own_zone else _row_zones(columns, chosen):
        note(f"Times that name no zone are taken to be in {zone or 'UTC'}.")
        some = parts if rows is None else [part[rows] for part in parts]
        found = _in_bulk(some, roles, date_format, zone)
        rest = np.isnat(found)
        index, cells = _joined_cells([part[rest] for part in some], date_parts, as_typed=bool(date_format))
        shares = np.bincount(index % max(len(cells), 1), minlength=len(cells)) / rest.size
        try:
            found[rest] = parse_dates(
                cells, shares=shares, date_format=date_format, dayfirst=dayfirst, zone=zone
            )[index]
        except InputError as error:
            raise InputError(f"in column {columns.listing(chosen)}, {error}") from None
        times[slice(None) if rows is None else rows] = found
    if np.isnat(times).all() and any(cells):
        raise InputError(
            f"cannot read the times in {columns.listing(chosen)}, such as {next(filter(None, cells))!r}; "
            "give a date_format= such as '%d/%m/%Y %H:%M', name the columns with time=, "
            "or ignore them with time=False"
        )
    columns.flag(np.isnat(times), "no readable time", chosen[0])
    _warn_of_unused_clock(columns, chosen, times)
    return times


def _as_typed(columns: TableColumns, chosen: list[int]) -> tuple[list[pd.Series], list[str | None]]:
    return [columns.table.frame[i] for i in chosen], [columns.headings[i].role for i in chosen]


def _parts(columns: TableColumns, chosen: list[int]) -> tuple[list[pd.Series], list[str | None]]:
    """The columns and their roles, with short years, days of the year and decimal hours spelled out."""
    parts, roles = _as_typed(columns, chosen)
    if len(parts) == 1:
        return parts, roles
    if roles[0] == "year":
        year = columns.numbers(chosen[0])[0]
        is_short = not ((year >= 100) & (year < 1900)).any()  # In a long record, 79 is the year 79.
        parts[0] = pd.Series(
            np.where((year >= 0) & (year < 100) & is_short, year + np.where(year < 69, 2000, 1900), year)
        )
        if roles[1] == "day_of_year":
            first = from_fields([parts[0].to_numpy(), np.ones(year.size), np.ones(year.size)], None)
            day = columns.numbers(chosen[1])[0]
            dates = pd.Series(first) + pd.to_timedelta(
                np.where((day >= 1) & (day < 367), day - 1, np.nan), "D"
            )
            parts[:2], roles[:2] = [dates.where(dates.dt.year == parts[0]).dt.round("s")], ["date"]
    if roles[-1] == "hour":
        hours = columns.numbers(chosen[-1])[0]
        if (hours % 1 > 0).any():
            seconds = pd.Series(np.where((hours >= 0) & (hours < 24), hours * 3600, np.nan)).round()
            parts[-1], roles[-1] = pd.to_datetime(seconds, unit="s").dt.strftime("%H:%M:%S"), "time"
    return parts, roles


def _in_bulk(
    parts: list[pd.Series], roles: list[str | None], date_format: str | None, zone: tzinfo | None
) -> np.ndarray:
    """The times that need no look at each cell, and NaT for the rest."""
    if len(parts) == 1 and parts[0].dtype.kind == "M":
        return to_utc(pd.DatetimeIndex(parts[0]), zone)
    if date_format is None and len(parts) == 1:
        if not isinstance(parts[0].dtype, pd.CategoricalDtype):
            return uniform_iso(parts[0].to_numpy(dtype=object), zone)
        index, cells = factorized(parts[0])
        return uniform_iso(np.append(cells, ""), zone)[index]
    if (
        date_format is None
        and len(roles) >= 3
        and roles == ["year", "month", "day", *_CLOCK_PARTS][: len(roles)]
    ):
        fields = [parse_numbers(part, decimal=".", sure=True)[0] for part in parts]
        is_hhmm = len(fields) == 4 and (
            (fields[3] > 24).mean() > 0.1
            or any(re.fullmatch(r"\d{3,}", str(cell)) for cell in parts[3][:200])
        )
        if not is_hhmm:
            return from_fields(fields, zone)
    return np.full(len(parts[0]), np.datetime64("NaT", "us"))


def _joined_cells(
    columns: list[pd.Series], date_parts: int, *, as_typed: bool
) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the distinct combinations of cells, and each combination as one text."""
    parts = [distinct_cells(column) for column in columns]
    index, cells = parts[0]
    if len(parts) == 1:
        return index, ["" if is_missing(cell) else cell for cell in cells]
    for codes, texts in parts[1:]:
        index = pd.factorize(index * (len(texts) + 1) + codes)[0]
    rows = np.unique(index, return_index=True)[1]
    combinations = zip(*([texts[code] for code in codes[rows]] for codes, texts in parts), strict=True)
    if as_typed:
        return index, [" ".join(combination) for combination in combinations]
    # In a column of hhmm that lost its leading zeros, 30 is half past midnight.
    hhmm = len(parts) == date_parts + 1 and any(c.isdigit() and len(c) > 2 for c in parts[-1][1])
    width = 6 if hhmm and any(c.isdigit() and len(c) > 4 for c in parts[-1][1]) else 4 if hhmm else 2
    return index, [_one_text(combination, date_parts, width) for combination in combinations]


def _one_text(cells: tuple[str, ...], date_parts: int, clock_width: int) -> str:
    if any(map(is_missing, cells)):
        return ""
    whole = [re.sub(r"^(\d+)\.0$", r"\1", cell) for cell in cells]
    date = "-".join(cell.zfill(2) for cell in whole[:date_parts])
    if date_parts == 1:
        date = re.sub(r"[ T]00:00(:00)?$", "", date)
    clock = ":".join(cell.zfill(clock_width) if cell.isdigit() else cell for cell in whole[date_parts:])
    return f"{date} {clock}".strip()


def _row_zones(columns: TableColumns, chosen: list[int]) -> list[tuple[np.ndarray | None, tzinfo | None]]:
    """Groups of rows (None for all), each with the zone of its times that name none.

    It comes from the keyword, the heading, a column of zones, or the lines above the header.
    """
    if columns.options.timezone is not None:
        return [(None, _known_zone(columns.options.timezone))]
    headings = [columns.headings[column] for column in chosen]
    # A column of zones beside "time (UTC)" only tells where the stations are.
    if not any(map(_zone_of_heading, headings)) and (column := _column_of_zones(columns, chosen)) is not None:
        index, names = columns.texts(column)
        zones = {
            at: zone for at, name in enumerate(names) if (zone := find_zone(name) or find_zone(f"+{name}"))
        }
        if len(given := set(names) - {""}) == 1 or (given and not zones):
            return [(None, next(iter(zones.values())) if zones else _known_zone(min(given)))]
        if zones:  # rows in no known zone get no time, and are flagged
            return [(index == at, zone) for at, zone in zones.items()]
    for heading in headings:
        if zone := _zone_of_heading(heading):
            return [(None, zone)]
        is_local = _LOCAL.search(f"{heading.text} {heading.note}".lower())
        if is_local and columns.table.zone is None and not _have_own_zones(columns, chosen):
            raise InputError(f"{heading.text!r} is in a local time zone; {_ZONE_REMEDY}")
    stated = columns.table.zone
    return [(None, _known_zone(stated) if stated and not _have_own_zones(columns, chosen) else None)]


def _zone_of_heading(heading: Heading) -> tzinfo | None:
    """The zone that a heading such as "time (CET)" or "time_utc" names."""
    return find_zone(heading.note) or find_zone(re.split(r"[ _]", heading.text)[-1])


def _column_of_zones(columns: TableColumns, chosen: list[int]) -> int | None:
    own = re.compile(simplified(columns.headings[chosen[-1]].name) + "(time)?zone(code)?")
    named = (heading.text for heading in columns.headings if own.fullmatch(simplified(heading.text)))
    return columns.take("timezone", next(named, None))


def _have_own_zones(columns: TableColumns, chosen: list[int]) -> bool:
    """Whether the times carry their own zones."""
    return all(_OWN_ZONE.search(str(cell)) for cell in columns.table.frame[chosen[-1]].dropna()[:200])


def _known_zone(name: str) -> tzinfo:
    if zone := find_zone(str(name)):
        return zone
    raise InputError(f"the time zone {name!r} is unknown or ambiguous; {_ZONE_REMEDY}")

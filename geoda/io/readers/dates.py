"""Dates as datetime64[us] in UTC: as people type them, as counts since an origin, and as separate fields.

`parse_dates` looks at each text. `uniform_iso` and `from_fields` take a whole column at a time, and leave
whatever is not regular as NaT.
"""

import re
from collections.abc import Sequence
from datetime import timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from geoda.errors import InputError
from geoda.observations.times import first_instants, parse_iso, shifted, to_utc
from geoda.state.time_units import explicit_origin
from geoda.units import conversion

_MONTHS = {
    name: number
    for number, names in enumerate(
        ["jan ene", "feb fév fev", "mar mär mrz", "apr avr abr", "may mai", "jun juin", "jul juil",
         "aug aoû ago", "sep", "oct okt", "nov", "dec dez déc dic"],
        start=1,
    )
    for name in names.split()
}  # fmt: skip
# Hours ahead of UTC. CST, IST and BST each stand for several zones.
_ZONES = {
    "Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2,
    "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EDT": -4,
    "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9, "HST": -10,
}  # fmt: skip
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d{1,2}):?(\d\d)?", re.IGNORECASE)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_FIELD = r"(\d{1,4}(?!\d)|[^\W\d_]{3,10})(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"{_WEEKDAY}{_FIELD}([-/._, 年]{{1,2}}){_FIELD}[-/._, 月]{{1,2}}{_FIELD}日?|(\d{{4}})(\d\d)(\d\d)", re.I
)
_CLOCK = re.compile(
    r"(?:(?:[T_:,. -]{1,3}|,? at )(\d\d?)(?:[:._h]?(\d\d)(?:[:._]?(\d\d)(?:[.,](\d+))?)?)?"
    r"(?: ?([ap])\.?m\.?)?)? ?([a-z+-].*)?",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"^([A-Za-z ]+ \d\d?) (\d\d:\d\d:\d\d)( [A-Z]+|) (\d{4})$")  # as C's asctime writes
_COLONS = re.compile(r"^(\d\d):(\d\d):(\d{4})\b")  # as AERONET writes
_INTERVAL = re.compile(r"/\d{4}-\d\d-\d\dT.*")  # an average carries its start
_UNSPACED = re.compile(r"^(\d\d?)([A-Za-z]{3})(\d{4})")
_NUMBER = re.compile(r"-?\d+([.,]\d*)?(e\+?\d+)?", re.IGNORECASE)
_ISO_DAY = re.compile(r"(?:-\d{0,2})?\d{4}-\d\d-\d\d")
_STRAYS = 0.05  # so small a share of the rows is flagged, rather than stopping the rest
UNIX_TIME = "seconds since 1970-01-01"

_ISO = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d)(?:\.(\d{1,9}))?)?(Z|[-+]\d\d:?\d\d| UTC)?)?",
    re.ASCII,
)
_LIMITS = ((1, 9999), (1, 12), (1, 31), (0, 23), (0, 59), (0, 59), (0, 10**6 - 1))
_MICROSECONDS = (3600 * 10**6, 60 * 10**6, 10**6, 1)


def looks_like_date(cell: str) -> bool:
    """Whether a text starts with a date that has separators and a year of four digits."""
    match = _DATE.match(cell)
    return bool(match and match[1] and any(len(part) == 4 and part.isdigit() for part in match.group(1, 4)))


def find_zone(name: str) -> tzinfo | None:
    """The zone of an abbreviation, an offset such as 'UTC+1' or a name such as 'Europe/Paris', or None."""
    if name.upper() in _ZONES:
        return timezone(timedelta(hours=_ZONES[name.upper()]))
    if offset := _OFFSET.fullmatch(name):
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(ahead if offset[1] == "+" else -ahead) if ahead < timedelta(hours=15) else None
    try:
        return ZoneInfo(name) if re.fullmatch(r"[A-Za-z]+(/[\w+-]+)+", name) else None
    except (KeyError, ValueError, OSError):
        return None


def times_after(
    origin: np.datetime64, elapsed: np.ndarray, unit: Literal["ms", "us"], zone: tzinfo | None = None
) -> np.ndarray:
    """The times that lie `elapsed` units after the origin in `zone`, rounded to that unit.

    Those that are missing or out of reach are NaT.
    """
    known = np.abs(elapsed) < (7e15 if unit == "ms" else 7e18)
    times = origin.astype(f"M8[{unit}]") + np.where(known, elapsed, 0).round().astype(f"m8[{unit}]")
    return to_utc(pd.DatetimeIndex(times).where(known), zone)


def calendar_periods(years: np.ndarray, months: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of each year, or month of it. Years with fractions are instants, of no length."""
    whole = np.floor(np.where(np.isfinite(years), years, np.nan))
    start = first_instants(whole if months is None else years, 1 if months is None else months)
    end = shifted(start, np.timedelta64(12 if months is None else 1, "M"))
    if months is None and (years > whole).any():
        start = end = start + ((end - start) * np.nan_to_num(years - whole)).astype("timedelta64[s]")
    return start, end


def month_numbers(index: np.ndarray, cells: Sequence[str]) -> np.ndarray:
    """From 1 to 12 for each row's `index` into the distinct numbers or names of months; else 0."""
    numbers = [
        float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else _month_named(cell) for cell in cells
    ]
    return np.asarray(np.array([*numbers, 0])[index])


def _month_named(name: str) -> int:
    return _MONTHS.get(name[:4].lower()) or _MONTHS.get(name[:3].lower(), 0)


def parse_dates(
    cells: Sequence[str],
    *,
    shares: np.ndarray,
    date_format: str | None,
    dayfirst: bool | None,
    zone: tzinfo | None,
) -> np.ndarray:
    """The date in each text as datetime64[us] in UTC, or NaT. `zone` is that of dates which name none.

    `shares` is the fraction of the rows that holds each cell, so that a few strays cannot decide for all.
    """
    if date_format and " since " in date_format:
        return _counted(cells, date_format, zone)
    if date_format:
        try:
            has_zone = "%z" in date_format.lower()
            found = pd.to_datetime(pd.Index(cells), format=date_format, errors="coerce", utc=has_zone)
        except (ValueError, re.error) as error:
            raise InputError(f"date_format={date_format!r} is not a strptime format: {error}") from None
        return to_utc(found, zone)
    times = parse_iso([cell if _ISO_DAY.match(cell) else "" for cell in cells], zone)
    rest = [i for i in np.flatnonzero(np.isnat(times)).tolist() if cells[i]]
    numbers = [i for i in rest if _NUMBER.fullmatch(cells[i])]
    if numbers and shares[numbers].sum() > (1 - shares[[not cell for cell in cells]].sum()) / 2:
        times[numbers] = _numeric_dates([cells[i] for i in numbers], shares[numbers], zone)
    elif rest:
        times[rest] = _spelled_dates([cells[i] for i in rest], shares[rest], dayfirst, zone)
    return times


def _counted(cells: Sequence[str], units: str, zone: tzinfo | None = None) -> np.ndarray:
    step, _, start = (explicit_origin(units) or units).partition(" since ")
    origin = _spelled_dates([start.strip()], np.ones(1), None, None)[0]
    if np.isnat(origin):
        raise InputError(f"cannot read the date in {units!r}; give date_format='days since 2000-01-01'")
    names_its_zone = origin == _spelled_dates([start.strip()], np.ones(1), None, find_zone("+1"))[0]
    if names_its_zone or origin == np.datetime64("1970-01-01"):  # Unix time is never local
        zone = None
    counts = np.array([float(c.replace(",", ".")) if _NUMBER.fullmatch(c) else np.nan for c in cells])
    return times_after(origin, counts * conversion(step, "ms")[0], "ms", zone)


def _numeric_dates(cells: list[str], shares: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    lengths = np.array([len(cell) for cell in cells])
    usual = lengths == np.bincount(lengths, shares).argmax()
    typical = cells[int((shares * usual).argmax())]
    if typical.isdigit() and len(typical) in (8, 10, 12, 14):
        spelled = [f"{c[:8]} {c[8:]}".strip() if c.startswith(("18", "19", "20")) else "" for c in cells]
        times = _spelled_dates(spelled, shares, None, zone)
        if np.average(np.isnat(times), weights=shares) < 0.5:
            return times
    size = float(typical.replace(",", "."))
    if 3e8 < size < 4e9:
        return _counted(cells, UNIX_TIME)
    if 3e11 < size < 4e12:
        return _counted(cells, f"milli{UNIX_TIME}")
    raise InputError(
        f"the time {typical!r} is a bare number; say what it counts, as in date_format='days since "
        "1899-12-30' for a spreadsheet or '%Y' for years, or ignore it with time=False"
    )


def _spelled_dates(
    cells: list[str], shares: np.ndarray, dayfirst: bool | None, zone: tzinfo | None
) -> np.ndarray:
    parts = [_split(" ".join(cell.split()), zone) for cell in cells]

    def in_order(order: str) -> np.ndarray:
        return parse_iso([_iso(*part, order) if part else "" for part in parts], zone)

    if dayfirst is not None:
        return in_order("dmy" if dayfirst else "mdy")
    # One order must serve the whole column, so a single 13th settles it for all rows.
    readings = [in_order(order) for order in ("dmy", "mdy", "ymd")]
    readings.sort(key=lambda times: shares[np.isnat(times)].sum())
    best = readings[0]
    for other in readings[1:]:
        differs = ~np.isnat(other) & (other != best)
        for_best = shares[np.isnat(other) & ~np.isnat(best)].sum()
        if not differs.any() or shares[np.isnat(best) & differs].sum() < _STRAYS * for_best:
            continue
        if shares[differs].sum() < _STRAYS:
            best[differs] = np.datetime64("NaT", "s")
        else:
            raise InputError(
                f"the order of day, month and year in dates such as {cells[differs.argmax()]!r} is unclear; "
                "give dayfirst=True, dayfirst=False or date_format="
            )
    return best


def _split(cell: str, zone: tzinfo | None) -> tuple[tuple[str, ...], str | None, str] | None:
    """A date's three fields, their order if the spelling shows it, and the time of day in ISO form."""
    cell = _UNSPACED.sub(r"\1 \2 \3", _YEAR_LAST.sub(r"\1 \4 \2\3", cell))
    cell = _INTERVAL.sub("", _COLONS.sub(r"\1/\2/\3", cell))
    date = _DATE.match(cell)
    clock = date and _CLOCK.fullmatch(cell, date.end())
    if not date or not clock:
        return None
    fields = date.group(1, 3, 4) if date[1] else date.group(5, 6, 7)
    order = None
    if fields[0].isalpha():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif fields[1].isalpha() or date[2].startswith("."):
        order = "dmy"  # no country writes month.day.year
    hour = int(clock[1] or 0)
    if clock[5]:
        hour = hour % 12 + 12 * (clock[5].lower() == "p") if hour <= 12 else 99
    offset = ""
    if clock[6]:
        named = find_zone(clock[6])
        if named is None and zone is None and clock[6] in ("CST", "IST", "BST", "AST", "LT", "LST"):
            raise InputError(f"the zone in {cell!r} is unclear; name it, as in timezone='America/Chicago'")
        if isinstance(named, timezone):
            offset = str(named)[3:] or "Z"
        elif named or zone is None:
            return None
    return fields, order, f"T{hour:02}:{clock[2] or '00'}:{clock[3] or '00'}.{(clock[4] or '0')[:6]}{offset}"


def _iso(fields: tuple[str, ...], shown_order: str | None, clock: str, assumed_order: str) -> str:
    year, month, day = (fields[(shown_order or assumed_order).index(letter)] for letter in "ymd")
    if month.isalpha():
        month = str(_month_named(month))
    if len(year) == 2 and year.isdigit():
        year = ("19" if year >= "69" else "20") + year  # the POSIX rule
    date = f"{year}-{month:0>2}-{day:0>2}"
    if not _ISO_DAY.fullmatch(date):
        return ""
    if clock.startswith("T24:00:00"):  # the midnight that ends the day
        try:
            return f"{np.datetime64(date) + np.timedelta64(1, 'D')}T00{clock[3:]}"
        except ValueError:
            return ""
    return date + clock


def uniform_iso(cells: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """The dates of the cells that differ from an early ISO 8601 one only in their digits; NaT for others."""
    unread = np.full(len(cells), np.datetime64("NaT", "us"))
    model = next(filter(None, (_ISO.fullmatch(str(cell)) for cell in cells[:20])), None)
    if model is None or (model[8] and not (zone := find_zone(model[8].strip()))):
        return unread
    expected = model[0].encode() + b"\0"  # one more, so that longer cells show
    try:
        text = cells.astype(f"S{len(expected)}")
    except UnicodeError:
        text = np.array([str(cell).encode("ascii", "replace") for cell in cells], f"S{len(expected)}")
    characters = text.view(np.uint8).reshape(len(cells), -1).T.copy()
    regular, fields = np.ones(len(cells), dtype=bool), []
    spans = [range(*model.span(group)) for group in range(1, 8) if model[group]]
    for at in set(range(len(expected))).difference(*spans):
        regular &= characters[at] == expected[at]
    for span in spans:
        number = np.zeros(len(cells), dtype=np.int32)
        for at in span:
            digit = characters[at] - np.uint8(ord("0"))
            regular &= digit < 10
            number *= 10
            number += digit
        fields.append(number)
    if model[7]:
        fields[6] = fields[6] * 10 ** (9 - len(model[7])) // 1000
    fields[0][~regular] = 0
    return from_fields(fields, zone)


def from_fields(fields: Sequence[np.ndarray], zone: tzinfo | None) -> np.ndarray:
    """Dates from arrays of year, month, day and perhaps hour, minute, second and microsecond.

    The last field of a time of day may be fractional. An impossible date is NaT.
    """
    valid = np.ones(len(fields[0]), dtype=bool)
    for at, (field, (least, most)) in enumerate(zip(fields, _LIMITS, strict=False)):
        valid &= (field >= least) & (field < most + 1)
        if field.dtype.kind == "f" and (at < 3 or at < len(fields) - 1):
            valid &= field == np.floor(field)
    year, month, day, *clock = (np.where(valid, field, 1) for field in fields)
    months = year.astype(np.intp) * 12 + month.astype(np.intp) - 1 - 1970 * 12
    # A table of the months that occur is much faster than converting each row's.
    least, most = (months[valid].min(), months[valid].max()) if valid.any() else (0, 0)
    firsts = np.arange(least, most + 2).astype("datetime64[M]").astype("datetime64[D]")
    months = np.where(valid, months - least, 0)
    valid &= day <= np.diff(firsts).astype(np.int64)[months]
    elapsed = (day.astype(np.int64) - 1) * (24 * _MICROSECONDS[0])
    for field, length in zip(clock, _MICROSECONDS, strict=False):
        part = field * np.int64(length)
        elapsed += part.round().astype(np.int64) if part.dtype.kind == "f" else part
    times = firsts.astype("datetime64[us]")[months] + elapsed.view("timedelta64[us]")
    times[~valid] = np.datetime64("NaT", "s")
    return times if zone is None else to_utc(pd.DatetimeIndex(times), zone)

"""A period as windows that hold each instant once, and paths with dates in them."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoda.cycling.schema import PeriodTable
from geoda.errors import InputError
from geoda.methods.localization import seconds
from geoda.observations.times import iso as iso
from geoda.observations.times import shifted
from geoda.stages.settings import instant

_PLACEHOLDER = re.compile(r"\{(\w+)(?::([^{}]*))?\}")
_DATES = ("time", "start", "end")
_SECOND = np.timedelta64(1, "s")
# How often a pattern's name can change, by its finest code.
_FINEST = (("ST", "s"), ("MR", "m"), ("HIp", "h"))


@dataclass(frozen=True)
class Window:
    """One cycle's stretch of time, which takes the observations with start < time <= end.

    `time` is that of its analysis: the end, or the middle of a centred window or of one in lone years.
    """

    number: int  # from 1
    start: np.datetime64
    end: np.datetime64
    time: np.datetime64
    calendar: bool = False  # whether it is of whole months or years

    @property
    def stamp(self) -> np.datetime64:
        """The date of a state that stands for all of it. That of months or years lies in their middle."""
        return _middle(self.start, self.end) if self.calendar else self.time

    @property
    def name(self) -> str:
        """The name of its cycle's folder."""
        return _formatted(self.time, "%Y%m%dT%H%M%S")

    @property
    def dates(self) -> dict[str, np.datetime64]:
        """The values of {time}, {start} and {end} in the names of files."""
        return {name: getattr(self, name) for name in _DATES}

    def __str__(self) -> str:
        return f"cycle {self.number} ({iso(self.time)})"


def _middle(start: np.datetime64, end: np.datetime64) -> np.datetime64:
    return start + (end - start) // 2


def _formatted(time: np.datetime64, spec: str) -> str:
    """As strftime, which pads no early year and takes none before 1. The calendar repeats in 400 years."""
    year, *rest = iso(time).rsplit("-", 2)
    like = pd.Timestamp("-".join([str(2000 + int(year) % 400), *rest]))
    own = {"%Y": year, "%F": f"{year}-%m-%d"}
    stamp = pd.Timestamp(time) if int(year) >= 1000 else like
    return stamp.strftime(re.sub("%.", lambda code: own.get(code[0], code[0]), spec))


def duration(key: str, given: Any) -> np.timedelta64:
    """The setting `key`, such as '6 h', as a time span above zero."""
    try:
        length = seconds(given)
    except InputError:
        raise InputError(
            f"{key} must be a duration above zero, such as '6 h' or '1 d'; found {given!r}."
        ) from None
    return np.timedelta64(round(length * 1e6), "us")


def months_in(window: Any) -> int:
    """The months in a length of whole months or years, or else 0.

    UDUNITS would take a month for a twelfth of a mean year.
    """
    found = re.fullmatch(r"\s*(\d+)\s*(month|year)s?\s*", str(window).lower())
    return int(found[1]) * (12 if found[2] == "year" else 1) if found else 0


def windows_of(period: PeriodTable, *, padded: bool = False, cycled: bool = False) -> list[Window]:
    """The period's windows in order; if `padded`, with one more before it and one after it."""
    start, end = (_date(f"period.{key}", getattr(period, key)) for key in ("start", "end"))
    if _is_year(period.end):
        end = shifted(end, np.timedelta64(12, "M"))
    if (months := months_in(period.window)) and not period.centred:
        offset = np.timedelta64(months, "M")
        edges = [start]
        while edges[-1] < end:
            edges.append(shifted(start, offset * len(edges)))
        before, after = (shifted(start, offset * n) for n in (-1, len(edges)))
    else:
        if re.search("month|year", str(period.window), re.IGNORECASE):
            raise InputError(
                f"period.window = {period.window!r} must be whole months or years, and not centred."
            )
        length = duration("period.window", period.window)
        if length % _SECOND:
            raise InputError(f"period.window must be a whole number of seconds; found {period.window!r}.")
        first, last, step = (int(each.astype(np.int64)) for each in (start, end, length))
        edges = list(np.array(range(first, max(first, last) + step, step), "datetime64[us]"))
        before, after = start - length, end + length
    if end < start or (end == start and not period.centred):
        raise InputError(f"period.end ({iso(end)}) must come after period.start ({iso(start)}).")
    if edges[-1] != end:
        raise InputError(
            f"The period is no whole number of windows of {period.window}. Set period.end to "
            f"{iso(edges[-2])} or {iso(edges[-1])}."
        )
    edges, first = ([before, *edges, after], 0) if padded else (edges, 1)
    if period.centred:
        return [
            Window(n, time - length // 2, time + length // 2, time) for n, time in enumerate(edges, first)
        ]
    in_middle = months and _is_year(period.start) and not cycled
    return [
        Window(n, start, end, _middle(start, end) if in_middle else end, months > 0)
        for n, (start, end) in enumerate(pairwise(edges), first)
    ]


def _is_year(given: Any) -> bool:
    """A number is a lone year, and a period that ends with one includes it."""
    return isinstance(given, int | np.integer) and not isinstance(given, bool | np.timedelta64)


def _date(key: str, given: Any) -> np.datetime64:
    try:
        if not np.isnat(date := instant(str(given) if _is_year(given) and given < 10000 else given)):
            return date
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{key} must be a date, year first, such as 2024-01-31T06:00:00; found {given!r}.")


def filled(text: str, values: Mapping[str, Any]) -> str:
    """Replace {name} and {name:format} for the names given. All other text stays as it is."""

    def replacement(match: re.Match[str]) -> str:
        name, spec = match.groups()
        if name not in values:
            return match[0]
        if isinstance(values[name], np.datetime64):
            return _formatted(values[name], spec) if spec else iso(values[name])
        try:
            return format(values[name], spec or "")
        except ValueError as error:
            raise InputError(f"{match[0]} in {text!r} has a format that does not fit: {error}.") from None

    return _PLACEHOLDER.sub(replacement, text)


def has_dates(files: Any, *names: str) -> bool:
    """Whether any of the files' names has one of these placeholders, or by default any of a date."""
    return any(
        match[1] in (names or _DATES) for text in _texts(files) for match in _PLACEHOLDER.finditer(text)
    )


def advice_on_unfilled(name: str) -> str:
    """A sentence on a missing file whose name looks meant as a pattern, or nothing."""
    found = _PLACEHOLDER.search(name) or re.search("%[Yymdj]", name)
    if found is None:
        return ""
    return (
        f" {found[0]} is not filled in: a date is written as in {{time:%Y%m%d}}, and * stands for the "
        "members or any other text."
    )


def has_year(files: Any) -> bool:
    """Whether a name stands for one date, and not for a season or an hour of any year."""
    return any(
        match[1] in _DATES and re.search("%[YyGFDs]", match[2] or "%Y")
        for text in _texts(files)
        for match in _PLACEHOLDER.finditer(text)
    )


def located(base: Path, files: Any, dates: Mapping[str, np.datetime64]) -> Any:
    """Names, patterns or nested lists of them, with the dates filled in and starting from `base`."""
    if isinstance(files, list | tuple):
        return [located(base, each, dates) for each in files]
    (text,) = _texts(files)
    name = os.path.expanduser(filled(text, dates))
    return (
        str(base / name)
        if (base / name).exists() or not glob.has_magic(name)
        else os.path.join(glob.escape(str(base)), name)
    )


def instants(pattern: str, start: np.datetime64, end: np.datetime64) -> np.ndarray:
    """One instant for each name that {time} can give the pattern from start to end."""
    codes = "".join(
        re.findall(
            r"%-?(\w)",
            "".join(match[2] or "%S" for match in _PLACEHOLDER.finditer(pattern) if match[1] == "time"),
        )
    )
    step = next((step for fine, step in _FINEST if set(fine) & set(codes)), "D")
    first, last = (np.datetime64(each, step) for each in (start, end))  # type: ignore[call-overload]
    return np.arange(first, last + np.timedelta64(1, step)).astype("datetime64[us]")  # type: ignore[call-overload]


def _texts(files: Any) -> Iterator[str]:
    if isinstance(files, list | tuple):
        for each in files:
            yield from _texts(each)
    elif isinstance(files, str | os.PathLike):
        yield os.fspath(files)
    else:
        raise InputError(f"files must be a path, a pattern or a list of them; found {files!r}.")

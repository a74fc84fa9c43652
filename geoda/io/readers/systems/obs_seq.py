"""The syntax of a DART observation sequence in text form.

A header names the types, the copies and the QC fields. Each record then has its copies, its QC values, three
links, `obdef`, a location, `kind` and a type number, any lines that its type adds, a time and a variance.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geoda.errors import InputError, warn

IDENTITY = "identity"
_MISSING = -888888.0
_ENCODINGS = ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_SIGNATURE = re.compile(r"(?:^|[\r\n])[ \t\ufeff]*obs_sequence[ \t]*[\r\n]")
_HEADER = re.compile(
    r"obs_(?:type|kind)_definitions\s+(?P<types>\d{1,9})\s(?P<table>[^:]*?)"
    r"num_copies:\s*(?P<copies>\d{1,9})[\s,]+num_qc:\s*(?P<qc>\d{1,9})\s+"
    r"num_obs:\s*(?P<size>\d{1,12})[^\n]*\n(?P<names>.*?)"
    r"first:\s*(?P<first>-?\d{1,12})[\s,]+last:\s*(?P<last>-?\d{1,12})",
    re.DOTALL,
)
_RECORD_START = re.compile(r"OBS[ \t]*(\d{1,12})[ \t]*\n")
_REPEAT = re.compile(r"(?<!\S)([1-4])\*(?=[-+.\d])(\S+)")  # some compilers write "-1 -1" as "2*-1"
_FORTRAN_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([-+]?\d+)|([-+]\d{3}))")


class ObsRecord(NamedTuple):
    """One observation of a sequence, with most of its numbers still as text."""

    key: int
    following: int  # the key of the next record in time, or -1
    type: str
    vertical_code: int
    copies: str  # with the QC values; parsed only for the chosen type
    place_time_variance: list[str]  # longitude, latitude, vertical, seconds, days, variance
    extra: str


@dataclass(frozen=True)
class ObsSequence:
    """Whether the file is binary: Fortran puts a length, in four or eight bytes, before each record."""

    copy_names: list[str]
    qc_names: list[str]
    records: list[ObsRecord]  # in the order of the links, then those that the links leave out
    linked: int


def is_binary(path: Path) -> bool:
    """Whether it is a binary sequence. Fortran puts a record's length, in four or eight bytes, before it."""
    with path.open("rb") as file:
        length, found, _ = file.read(20).partition(b"obs_sequence")
    return bool(found) and length.strip(b"\0") == b"\x0c"


def text_encoding(path: Path) -> str | None:
    """The encoding in which the file starts like a sequence, if there is one."""
    with path.open("rb") as file:
        head = file.read(2048)
    return next((name for name in _ENCODINGS if _SIGNATURE.search(head.decode(name, "replace"))), None)


def read_sequence(path: Path) -> ObsSequence:
    """Parse a sequence in text form. One that is cut short or damaged is an InputError."""
    text = path.read_text(text_encoding(path), "replace").rstrip("\x1a\0")
    ends_within_line = not text[-1:].isspace()
    header, *parts = _RECORD_START.split(text)
    del text
    fields = _HEADER.search(header)
    if fields is None:
        raise InputError(
            "its header is cut short or damaged: expected obs_type_definitions, num_copies, num_qc, num_obs, "
            "first and last; copy it again"
        )
    types, names, size = _type_table(fields), _field_names(fields), int(fields["size"])
    if len(parts) != 2 * size:
        raise InputError(
            f"its header declares {size:,} records, and it has {len(parts) // 2:,}; "
            "copy it again, or correct num_obs if it was edited"
        )
    if not size:
        raise InputError("it holds no observations (num_obs is 0)")
    records = []
    parts.reverse()  # so that each record's text is freed once it is parsed
    while parts:
        key = int(parts.pop())
        try:
            records.append(_record(key, parts.pop(), types))
        except InputError:
            raise
        except (ValueError, IndexError):
            raise InputError(
                f"OBS {key} is cut short or damaged: expected its copies, links, obdef, loc3d, kind, "
                "time and error variance; copy the file again"
            ) from None
    if ends_within_line:
        variance = records[-1].place_time_variance[-1]
        warn(f"{path}: its last line has no end, so the variance {variance} may be cut short")
    ordered, linked = _follow_links(records, int(fields["first"]), int(fields["last"]), path)
    copies = int(fields["copies"])
    return ObsSequence(names[:copies], names[copies:], ordered, linked)


def _type_table(fields: re.Match[str]) -> dict[int, str]:
    rows = re.findall(r"^[ \t]*(\d{1,9})[ \t,]+(\w+)[ \t]*$", fields["table"], re.MULTILINE)
    types = {int(number): name for number, name in rows}
    if len(types) != int(fields["types"]):
        raise InputError(
            f"its table of types should have {fields['types']} different numbers, each with a name, and has "
            f"{len(types)}; copy it again"
        )
    return types


def _field_names(fields: re.Match[str]) -> list[str]:
    lines = [" ".join(line.lower().split()) for line in fields["names"].split("\n")[:-1]]
    expected = int(fields["copies"]) + int(fields["qc"])
    names = lines if len(lines) == expected else [line for line in lines if line]
    if len(names) != expected:
        raise InputError(
            f"its header should name {expected} copies and QC fields, and names {len(names)}; copy it again"
        )
    return names


def _record(key: int, text: str, types: dict[int, str]) -> ObsRecord:
    if "," in text:
        text = re.sub(r",(?=\s)", " ", text)
    if "*" in text:
        text = _REPEAT.sub(lambda repeat: " ".join([repeat[2]] * int(repeat[1])), text)
    before, definition = text.split("obdef")
    location, after = definition.split("kind", 1)
    form, *place = location.split()
    if form != "loc3d" and re.fullmatch(r"loc\w+", form):
        raise InputError(
            f"OBS {key} has a location of the form {form}, which is no place on the sphere; "
            "only loc3d (longitude, latitude, vertical) can be read"
        )
    *copies, _, following, _ = before.rsplit(None, 3)
    lines = [line for line in after.split("\n") if line and not line.isspace()]
    number, *extra, time, variance = lines
    numbers = [*place[:3], *time.split(), variance.strip()]
    if form != "loc3d" or len(place) != 4 or len(numbers) != 6 or len(variance.split()) != 1:
        raise ValueError
    kind = int(number)
    if kind >= 0 and kind not in types:
        raise InputError(f"OBS {key} is of type {kind}, which the file's table of types lacks; add it there")
    name = types.get(kind, IDENTITY)
    return ObsRecord(key, int(following), name, int(place[3]), "".join(copies), numbers, "\n".join(extra))


def _follow_links(records: list[ObsRecord], first: int, last: int, path: Path) -> tuple[list[ObsRecord], int]:
    unvisited = {record.key: record for record in records}
    distinct = len(unvisited) == len(records)
    chain, key = [], first
    while key in unvisited:
        chain.append(unvisited.pop(key))
        key = chain[-1].following
    if distinct and chain and (not unvisited or (key == -1 and chain[-1].key == last)):
        return [*chain, *unvisited.values()], len(chain)
    warn(f"{path}: the links between its records are broken, so all are read, in the file's order")
    return records, len(records)


def numbers(words: Sequence[str]) -> np.ndarray:
    """Fortran reals as float64, with NaN where they are missing or unreadable."""
    try:
        values = np.fromiter(map(float, words), float, len(words))
    except ValueError:
        values = np.fromiter(map(_fortran_real, words), float, len(words))
    values[np.isinf(values) | (values == _MISSING)] = np.nan
    return values


def _fortran_real(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        # An exponent of three digits takes the place of its letter.
        real = _FORTRAN_REAL.fullmatch(word)
        return float(f"{real[1]}e{real[2] or real[3]}") if real else math.nan


def copy_values(sequence: ObsSequence, records: Sequence[ObsRecord], wanted: Sequence[int]) -> np.ndarray:
    """The wanted entries among the copies and then the QC values, on (record, wanted)."""
    expected = len(sequence.copy_names) + len(sequence.qc_names)
    values = np.empty((len(records), len(wanted)))
    for start in range(0, len(records), 4096):
        words: list[str] = []
        for record in records[start : start + 4096]:
            found = record.copies.split()
            if len(found) != expected:
                raise InputError(
                    f"OBS {record.key} should have {expected} copies and QC values, and has {len(found)}; "
                    "copy the file again"
                )
            words += [found[i] for i in wanted]
        values[start : start + 4096] = numbers(words).reshape(-1, len(wanted))
    return values

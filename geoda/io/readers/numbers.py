"""Numbers as people type them: decimal commas, grouped digits, hemispheres and codes for 'missing'."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geoda.errors import InputError

LONGEST_CELL = 200  # no number, date or unit is longer, and patterns take quadratic time
MISSING_WORDS = (
    "", "NA", "N/A", "#N/A", "NaN", "NULL", "None", "missing", "M", "MM", "-", "--", "---", ".", "?",
)  # fmt: skip
_MISSING = {word.lower() for word in MISSING_WORDS}
# Full-width forms, dashes and special spaces. Unicode normalisation would also turn 10² into 102.
TYPOGRAPHY = str.maketrans(
    {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u200e\u200f", "")
    | {"º": "°"}
)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_ONE_MARK = re.compile(r"[-+]?\d*([.,])\d+(e[-+]?\d+)?", re.IGNORECASE)
EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '’])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
AXES = {"latitude": "NS", "longitude": "EW"}  # by the letters of their hemispheres
# The sign that each compass mark gives. O is east in German and Dutch, but west in the Romance languages.
COMPASS = {
    axis: {mark: sign for sign, marks in by_sign.items() for mark in marks.split()}
    for axis, by_sign in {
        "NS": {
            1: "n north northern nord norte noord norr с северная 北纬 北緯",
            -1: "s south southern sud sued sur sul syd z zuid ю южная 南纬 南緯",
        },
        "EW": {
            1: "e east eastern est este leste ost oost øst ø в восточная 东经 東経",
            -1: "w west western ouest oeste ovest v vest vast з западная 西经 西経",
            0: "o",
        },
    }.items()
}
_PART = r"(\d+(?:[.,]\d*)?)"
_MARK = r"([^\W\d_]*)\.?"
ANGLE = re.compile(
    rf"{_MARK} ?([-+])?{_PART}(?:[°:dD ] ?{_PART}(?:['′’: ] ?{_PART}(?:\"|″|”|′′|'')?|['′’])?| ?°)? ?{_MARK}"
)


def simplified(name: str) -> str:
    """A name without case, accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def tidy(cell: str) -> str:
    """A cell without padding, typographic signs, and the marks with which spreadsheets protect text."""
    if not cell.isascii():
        cell = cell.translate(TYPOGRAPHY)
    cell = cell.strip()
    cell = cell.strip("'") if cell.startswith("'") else cell
    if len(cell) > LONGEST_CELL:
        return cell[:LONGEST_CELL] + "…"
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or holds a word for 'missing', such as NA."""
    return cell.lower() in _MISSING


def decimal_marks(cells: Iterable[str], *, below_thousand: bool = False) -> set[str]:
    """The decimal marks that these cells prove. '1,234' proves nothing unless it must be below 1000."""
    marks = set()
    for cell in map(tidy, cells):
        if match := _ONE_MARK.fullmatch(cell):
            if below_thousand or not EITHER_WAY.fullmatch(cell):
                marks.add(match[1])
        elif "." in cell or "," in cell:
            marks |= {mark for mark, grouped in _GROUPED.items() if grouped.fullmatch(cell)}
    return marks


def parse_numbers(column: pd.Series, *, decimal: str | None, sure: bool) -> tuple[np.ndarray, np.ndarray]:
    """A column's values as float64, and where its text is neither a number nor a word for 'missing'.

    `decimal` is the mark that the rest of the file uses. Only if that is `sure` is the other mark, in a
    column that does not settle it, taken to group thousands.
    """
    if column.dtype.kind in "fiu":
        return column.to_numpy(dtype=np.float64, copy=True), np.zeros(len(column), dtype=bool)
    if column.dtype == object and pd.api.types.infer_dtype(column) not in ("string", "empty"):
        # A spreadsheet's column can hold both numbers and text, and only the text has a decimal mark.
        is_number = np.array([isinstance(cell, float) for cell in column], dtype=bool)
        text = column.mask(is_number).map(str, na_action="ignore").astype(object)
        values, unreadable = _parse_text(text, decimal, sure)
        values[is_number] = column[is_number]
        return values, unreadable
    return _parse_text(column, decimal, sure)


def _parse_text(column: pd.Series, decimal: str | None, sure: bool) -> tuple[np.ndarray, np.ndarray]:
    index, cells = distinct_cells(column)
    if decimal == ".":  # most often plain numbers, and a few words among them
        plain = pd.to_numeric(np.array(cells, dtype=object), errors="coerce").astype(np.float64)
        odd = np.flatnonzero(np.isnan(plain)).tolist()
        if not any("," in cells[i] or cells[i].count(".") > 1 for i in odd):
            plain[odd] = [_number(cells[i], ".") for i in odd]
            return spread(plain, cells, index)
    proven = decimal_marks(cells)
    mark = next(iter(proven)) if len(proven) == 1 else decimal
    # One mistyped '271,5' must not turn every '272.039' of its column into thousands.
    settled = len(proven) == 1 and (
        mark == decimal
        or any(cell.count(".") + cell.count(",") > 1 and decimal_marks([cell]) for cell in cells)
    )
    numbers = []
    for cell in cells:
        doubt = EITHER_WAY.fullmatch(cell)
        is_open = doubt and doubt[1] != mark and not settled
        if is_open and not (sure and decimal):
            raise InputError(
                f"{cell!r} may have a decimal mark or grouped thousands; "
                "give the file's decimal mark, decimal='.' or decimal=','"
            )
        numbers.append(_number(cell, (decimal if is_open else mark) or "."))
    return spread(numbers, cells, index)


def _number(cell: str, mark: str) -> float:
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{other} '’]", "", cell)
    cell = cell.replace(",", ".").replace("D", "e").replace("d", "e")  # Fortran writes 1.5D+02
    return float(cell) if _PLAIN.fullmatch(cell) else np.nan


def parse_angle(cell: str, axis: str, sign_of_o: int = 0) -> float:
    """One latitude (axis "NS") or longitude ("EW") such as "-8.25" or "8°15'W" in signed degrees, or NaN."""
    if _PLAIN.fullmatch(plain := cell.replace(",", ".")):
        return float(plain)
    match = ANGLE.fullmatch(cell)
    if not match:
        return np.nan
    sign = -1 if match[2] == "-" else 1
    if mark := simplified(match[1] + match[6]):
        marked = (COMPASS[axis][mark] or sign_of_o) if mark in COMPASS[axis] else 0
        if not marked or sign < marked:
            return np.nan
        sign = marked
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(3, 4, 5))
    return sign * (degrees + minutes / 60 + seconds / 3600) if minutes < 60 and seconds <= 60 else np.nan


def factorized(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's index into the distinct cells, or -1 where it is empty."""
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    index, cells = pd.factorize(column if is_coded else column.to_numpy(dtype=object))
    return index, np.asarray(cells, dtype=object)


def distinct_cells(column: pd.Series, *, as_typed: bool = False) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the column's distinct texts, which are then parsed once each."""
    index, cells = factorized(column)
    typed = (str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in cells)
    texts = list(map(_label if as_typed else tidy, typed))
    return index, [*texts, ""] if (index < 0).any() else texts  # missing cells have index -1


def _label(cell: str) -> str:
    """Names that look the same must be equal."""
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip()


def spread(numbers: ArrayLike, cells: list[str], index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number, from those of the distinct cells, and where its cell is unreadable."""
    values = np.array(numbers, dtype=np.float64)
    unreadable = np.isnan(values)
    unreadable[unreadable] = [not is_missing(cells[i]) for i in np.flatnonzero(unreadable)]
    return values[index], unreadable[index]

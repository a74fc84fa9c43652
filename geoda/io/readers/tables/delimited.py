"""From a text file to the cells of a table: its encoding, its rows and their types.

pandas cuts the regular lines. Only irregular ones are handled singly, and made into rows of equal width.
"""

import codecs
import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoda.errors import EmptyTableError, InputError, warn
from geoda.io.readers.base import Options
from geoda.io.readers.numbers import MISSING_WORDS, decimal_marks, tidy
from geoda.io.readers.tables.header import (
    LINES_PER_ROW,
    Header,
    fitted_names,
    head_lines,
    position_columns,
    split_aligned,
    split_row,
)
from geoda.io.readers.tables.headings import Heading, columns_named
from geoda.units import cf_spelling

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Other code pages, read as Windows-1252, give stray symbols or long runs of accented letters.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0°º±µ¹²³·–—‘’“”‰€À-ÿ]|[À-ÿ]{3}")

SAMPLE_ROWS = 2000
_TEXT_ROLES = {"station", "label", "time", "date", "timezone", "units", "variable", "good", "use"}

_SPACED_CLOCK = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)")
_SPACED_HEMISPHERE = re.compile(r"(?<=[\d°]) (?=[NSEW](\s|$))")
_PHRASE = re.compile(r"[^\W\d]{2}:? +\w|^\W{3}|^END(_|$)")
_NEWLINE, _TAB, _SPACE, _QUOTE = b'\n\t "'


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with newlines as '\\n' and without byte-order or end-of-file marks."""
    raw = path.read_bytes()
    known = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown; give one such as 'utf-8' or 'cp1250'") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"it is not whole {known} text ({error}); check encoding=") from None
        text = _decode_damaged(raw, path, known)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Files joined end to end have marks in the middle; pandas would cut a number short at a NUL.
    return text.replace("\ufeff", "").rstrip("\x1a\0").replace("\0", "\ufffd")


def peek_text(path: Path) -> str:
    """The start of the file, near enough to recognise its format."""
    with path.open("rb") as file:
        raw = file.read(1 << 17)
    text = raw.decode(_marked_encoding(raw) or "utf-8", errors="replace")
    return text.replace("\ufeff", "").replace("\r", "\n")


def _decode_damaged(raw: bytes, path: Path, marked: str | None) -> str:
    """Text that is not whole Unicode either has stray bytes or, if unmarked, is in a legacy code page."""
    text, read_as = raw.decode(marked or "utf-8", errors="replace"), (marked or "utf-8").upper()
    accented = len(text) - len(text.encode("ascii", errors="ignore"))
    if marked or text.count("\ufffd") <= accented / 2:
        odd = re.search("\ufffd", text)
    else:
        text, read_as = raw.decode("cp1252", errors="replace"), "Windows-1252"
        odd = _NOT_WESTERN.search(text)
    if odd:
        sample = text[max(0, odd.start() - 10) : odd.end() + 10]
        warn(f"{path}, read as {read_as}, has the text {sample!r}; if that is wrong, give encoding=")
    return text


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and head.count(0) < 0.6 * len(head):
            return encoding
    return None


@dataclass(frozen=True)
class RawTable:
    """A table as headings and cells, before any column has been given a meaning."""

    headings: list[Heading]
    frame: pd.DataFrame  # columns by position: numbers where every cell is one, otherwise text or dates
    line_numbers: np.ndarray
    malformed: np.ndarray  # rows whose cells do not line up with the headings
    separator: str | None  # None for a DataFrame, whose line numbers are the rows' positions
    decimal: str | None  # None if the file uses both marks, or leaves it open
    zone: str | None = None  # what the lines above the header say of the time zone
    missing: float | None = None  # and of the code for a missing number
    preamble: str = ""  # those lines

    def with_column(self, name: str, cells: Any) -> "RawTable":
        """The table with a further column, of these cells or of one for all rows."""
        frame = self.frame.copy(deep=False)
        frame[len(self.headings)] = cells
        return replace(self, headings=[*self.headings, Heading.parse(name)], frame=frame)


def read_table(text: str, options: Options, header: Header) -> RawTable:
    """The table that the rows under a text's header make."""
    lines = head_lines(text)
    separator, start, end, _ = header
    headings = [Heading.parse(name) for name in fitted_names(header, lines, options)]
    while headings and not headings[-1].text:
        headings.pop()
    if len(headings) < 2:
        raise InputError(
            f"expected the names of the columns on line {start + 1}, found {lines[start][:80]!r}"
        )
    position = position_columns(headings, options)
    units = split_row(lines, end, separator)[0] if end < len(lines) else []
    if units and units[0].startswith("#") and lines[start].startswith("#") and len(units) == len(headings):
        units[0] = ""  # commented out like the header, as NDBC writes them
    if _is_units_row(units, position[0] if position else None):
        notes = [note.strip().strip("[]()").rstrip("-") for note in units] + [""] * len(headings)
        headings = [replace(h, note=h.note or note) for h, note in zip(headings, notes, strict=False)]
        end += 1
    body = _Body(text[sum(map(len, lines[:end])) + end :], lines[start], separator, len(headings))
    # Lines are parsed one by one only if they look irregular, unless pandas then finds other rows.
    for every_line in (False, True):
        data, kept, counts = body.rows(every_line=every_line)
        if not kept.size:
            raise EmptyTableError(f"there are no rows under the header on line {start + 1}")
        first_rows = _parse(data, body, None, dict.fromkeys(range(body.width), object), SAMPLE_ROWS)
        if first_rows is None:
            continue
        sample = [first_rows[i].dropna().unique().tolist() for i in first_rows]
        decimal = decimal_mark(sample, position, options, usual=None if separator == ";" else ".")
        # Categories spare making a string for every cell, but are slow where all cells differ.
        as_text = {
            i: "category" if len(sample[i]) < 0.98 * SAMPLE_ROWS < kept.size else object
            for i in _text_columns(headings, sample, options)
        }
        frame = _parse(data, body, decimal, as_text)
        if frame is not None and len(frame) == kept.size:
            break
    else:
        raise InputError("its quotation marks do not pair up; save it again as CSV")
    # A short row may have lost a cell in the middle, unless all it lacks is trailing text.
    numeric = [i for i, cells in enumerate(sample) if any(re.match(r"\s*[-+.]?\d", cell) for cell in cells)]
    needed = len(headings) if separator == " " else max(numeric, default=0) + 1
    malformed = (counts < needed) | (counts > len(headings))
    return RawTable(headings, frame, kept + end + 1, malformed, separator, decimal)


def _is_units_row(cells: list[str], column: int | None) -> bool:
    """`column` is that of the latitude, unless the lines above the header give the position."""
    if len(cells) <= (column or 0) or cells[0].startswith("#"):
        return False
    latitude = "" if column is None else cells[column]
    if re.match(r"[\s\[(]*(deg|°|rad)", latitude, re.IGNORECASE):
        return True
    no_numbers = not any(re.fullmatch(r"[-+\d.,: /]*\d", cell.strip()) for cell in cells)
    # Without a latitude, it is the date that marks a row of data.
    no_latitude = not (re.search(r"\d{4}", " ".join(cells)) if column is None else re.search(r"\d", latitude))
    return no_numbers and no_latitude and any(cf_spelling(cell.strip()) for cell in cells)


def decimal_mark(
    sample: Sequence[Sequence[str]], position: list[int], options: Options, *, usual: str | None
) -> str | None:
    """The mark that the keyword gives or the columns prove, or else the `usual`; None if they prove both."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"decimal= must be '.' or ',', found {options.decimal!r}")
    marks = set()
    for i, cells in enumerate(sample):
        marks |= decimal_marks(cells, below_thousand=i in position)
    return options.decimal or (None if len(marks) == 2 else next(iter(marks), usual))


def _text_columns(headings: list[Heading], sample: list[list[str]], options: Options) -> set[int]:
    """Columns that would lose something as numbers, such as the zeros of station 03772."""
    times = [options.time] if isinstance(options.time, str) else options.time
    named = [] if times is None or isinstance(times, bool) else times
    return (
        {i for i, heading in enumerate(headings) if heading.role in _TEXT_ROLES}
        | {i for name in named for i in columns_named(headings, name)}
        | {i for i, cells in enumerate(sample) if any(re.fullmatch(r"0\d+", tidy(c)) for c in cells)}
    )


class _Body:
    """The lines under the header."""

    def __init__(self, text: str, header: str, separator: str, width: int) -> None:
        self.data = (text if text.endswith("\n") else text + "\n").encode(errors="replace")
        self.header, self.separator, self.width = header, separator, width
        self.output_separator = separator if separator.isascii() and separator != " " else "\t"
        self.starts = _line_starts(self.data)

    def rows(self, *, every_line: bool) -> tuple[bytes, np.ndarray, np.ndarray]:
        """The rows as UTF-8, and for each the line on which it starts and the cells that it came with.

        Comments and empty lines are left out. With `every_line`, no line is taken to be regular.
        """
        data, starts = self.data, self.starts
        if self.separator == " ":
            data = _tabs_for_spaces(data)
            starts = _line_starts(data)
        counts, irregular = self._survey(data, starts)
        irregular |= every_line or not self.separator.isascii()
        keep = np.ones(counts.size, dtype=bool)
        pieces, done = [], 0
        for at in np.flatnonzero(irregular).tolist():
            if at < done:
                continue
            cells, length = self._cells(at)
            pieces.append(data[starts[done] : starts[at]])
            done = at + length
            keep[at:done] = False
            filled = [i for i, cell in enumerate(cells) if cell.strip()]
            # A lone phrase is a caption or a footnote.
            is_rule = all(re.fullmatch(r"[-=: ]{3,}", cells[i]) for i in filled)
            if not is_rule and not (filled == [0] and _PHRASE.search(cells[0])):
                keep[at] = True
                counts[at] = max(min(len(cells), self.width), filled[-1] + 1)
                pieces.append(self._joined(cells if counts[at] <= self.width else cells[:1]))
        kept = np.flatnonzero(keep)
        return b"".join([*pieces, data[starts[done] :]]), kept, counts[kept]

    def _survey(self, data: bytes, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells on each line, and whether the line needs a closer look."""
        codes, separator = np.frombuffer(data, np.uint8), ord(self.output_separator)
        cuts, first = np.flatnonzero(codes == separator), codes[starts[:-1]]
        irregular = np.isin(first, [ord("#"), _SPACE, _NEWLINE, separator])
        irregular[0] = True  # where a ruled line would be
        if self.separator == " ":
            for mark in filter(data.__contains__, b'"(['):
                irregular |= np.diff(np.searchsorted(np.flatnonzero(codes == mark), starts)) > 0
        elif _QUOTE in data:
            quotes = np.flatnonzero(codes == _QUOTE)
            before_line = np.searchsorted(quotes, starts)
            irregular |= np.diff(before_line) % 2 == 1
            irregular |= (first == _QUOTE) & (codes.take(starts[:-1] + 1, mode="clip") == _QUOTE)
            earlier = np.repeat(before_line[:-1], np.diff(np.searchsorted(cuts, starts)))
            cuts = cuts[(np.searchsorted(quotes, cuts) - earlier) % 2 == 0]
        repeats = re.finditer(re.escape(self.header.encode(errors="replace")), self.data)
        irregular[np.searchsorted(self.starts, [match.start() for match in repeats], "right") - 1] = True
        counts = np.diff(np.searchsorted(cuts, starts)) + 1
        if cuts.size:  # a spreadsheet pads its footnotes with separators
            first_cut = cuts.take(np.searchsorted(cuts, starts[:-1]), mode="clip")
            irregular |= (starts[1:] - first_cut == counts) & (counts > 2)
        return counts, irregular | (counts != self.width)

    def _lines(self, at: int, count: int) -> list[str]:
        end = self.starts[min(at + count, self.starts.size - 1)]
        return self.data[self.starts[at] : end - 1].decode().split("\n")

    def _cells(self, at: int) -> tuple[list[str], int]:
        """A row's cells and how many lines it takes. Comments and repeated headers have no cells."""
        [line] = lines = self._lines(at, 1)
        if line == self.header or (line.lstrip().startswith("#") and not line.lstrip().startswith("#N/A")):
            return [], 1
        cells, length = split_row(self._lines(at, LINES_PER_ROW) if '"' in line else lines, 0, self.separator)
        if self.separator == " " and len(cells) > self.width:
            cells = split_row([_SPACED_HEMISPHERE.sub("", _SPACED_CLOCK.sub("T", line))], 0, " ")[0]
            if len(cells) > self.width and len(aligned := split_aligned(line)) == self.width:
                return aligned, 1  # a name such as New York
        if length > 1 and len(cells) != self.width:  # two stray quotes must not swallow the rows between
            return line.split(self.separator), 1
        return cells, length

    def _joined(self, cells: list[str]) -> bytes:
        separator = self.output_separator
        quoted = [
            '"' + cell.replace('"', '""') + '"' if '"' in cell or "\n" in cell or separator in cell else cell
            for cell in cells[: self.width]
        ]
        return (separator.join(quoted) + separator * (self.width - len(quoted)) + "\n").encode()


def _line_starts(data: bytes) -> np.ndarray:
    """Where each line starts, and last where the data end."""
    return np.concatenate([[0], np.flatnonzero(np.frombuffer(data, np.uint8) == _NEWLINE) + 1])


def _tabs_for_spaces(data: bytes) -> bytes:
    """One tab for each run of blanks between two cells."""
    codes = np.frombuffer(data.replace(b" ", b"\t"), np.uint8)
    following = np.roll(codes, -1)
    codes = codes[(codes != _TAB) | ((following != _TAB) & (following != _NEWLINE))]
    return codes.tobytes().replace(b"\n\t", b"\n").removeprefix(b"\t")


def _parse(
    data: bytes, body: _Body, decimal: str | None, as_text: dict[int, Any], rows: int | None = None
) -> pd.DataFrame | None:
    columns = range(body.width)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                io.BytesIO(data),
                nrows=rows,
                sep=body.output_separator,
                names=columns,
                index_col=False,
                decimal="." if decimal in (None, body.output_separator) else decimal,
                dtype=dict.fromkeys(columns if decimal in (None, body.output_separator) else (), object)
                | as_text,
                na_values={i: [""] if i in as_text else MISSING_WORDS for i in columns},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning):
        return None

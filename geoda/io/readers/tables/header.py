"""Finds the header of a text table, and what the comments above it state."""

import csv
import re
from collections import Counter
from itertools import groupby
from typing import NamedTuple

from geoda.errors import InputError
from geoda.io.readers.base import Options
from geoda.io.readers.numbers import simplified, tidy
from geoda.io.readers.tables.headings import Heading, columns_in_role, columns_named

LINES_PER_ROW = 20  # how far a quoted cell may run before its quote counts as unclosed
_HEAD_LINES = 2000
_SEPARATORS = (",", ";", "\t", "|", " ")
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^()\[\]]*[)\]])?)')
_NUMBER = re.compile(r"[-+]?\d+[.,]\d+°?[NSEW]?")
_NUMBER_OR_DATE = re.compile(r"[-+−]?\.?\d[-+\d.,:/ TZeE]*")
_STATEMENT = re.compile(r"#\s*([\w:/-]+(?: [\w/-]+){0,5}) ?:\s(.*)")


class NoTableError(InputError):
    """No line names a latitude and a longitude."""


class Header(NamedTuple):
    """Where the names of the columns stand in a text, and what separates them."""

    separator: str
    start: int  # its first line
    end: int  # the line after it
    names: list[str]


def head_lines(text: str) -> list[str]:
    """The lines among which a header is sought."""
    end = -1
    for _ in range(_HEAD_LINES):
        if (end := text.find("\n", end + 1)) < 0:
            return text.split("\n")
    return text[:end].split("\n")


def leading_comments(lines: list[str]) -> int:
    """How many lines come before the first that is neither empty nor a comment."""
    return next((at for at, line in enumerate(lines) if line.strip() and line[0] != "#"), len(lines))


def statements(lines: list[str]) -> dict[str, str]:
    """The leading comments of the form '# key: text', by key in lower case."""
    matches = map(_STATEMENT.match, lines[: leading_comments(lines)])
    return {match[1].lower(): match[2].strip() for match in matches if match}


def split_row(lines: list[str], at: int, separator: str) -> tuple[list[str], int]:
    """The cells of the row that starts on a line, and how many lines it takes."""
    line = lines[at]
    if separator == " ":
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)], 1
    if '"' not in line:
        return line.split(separator), 1
    following = (line + "\n" for line in lines[at : at + LINES_PER_ROW])
    spans_lines = line.count('"') % 2 == 1
    reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=spans_lines)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return line.split(separator), 1


def split_aligned(line: str) -> list[str]:
    """The cells of a line in which single spaces belong to the text."""
    return re.split(r"\s{2,}|\t", line.strip())


def fitted_names(header: Header, lines: list[str], options: Options) -> list[str]:
    """The header's names, cut as the rows under it are."""
    separator, start, end, names = header
    rows = [line for line in lines[end : end + 50] if line.strip() and not line.startswith("#")]
    cells = [split_row([row], 0, separator)[0] for row in rows]
    # R's write.table gives the row labels no heading.
    is_quoted = all(line.startswith('"') for line in (lines[start], *rows))
    is_longer = all(len(row) == len(names) + 1 and row[-1].strip() for row in cells)
    if is_quoted and is_longer and [row[0] for row in cells] == [str(n + 1) for n in range(len(cells))]:
        return ["", *names]
    aligned = split_aligned(lines[start].lstrip("#%!/ "))
    if separator == " " and position_columns([*map(Heading.parse, aligned)], options):
        fitting = sum(len(split_aligned(row)) == len(aligned) for row in rows)
        has_phrase = any(re.search(r"[^\W\d]{2} +[^\W\d]{2}", cell) for cell in aligned)
        groups_numbers = any(re.search(r"(^|\s)[-+]?[\d.]+ [-+]?[\d.]+(\s|$)", row) for row in rows)
        if has_phrase and not groups_numbers and fitting > sum(len(row) == len(names) for row in cells):
            return aligned
    return names


def position_columns(headings: list[Heading], options: Options) -> list[int]:
    """The columns of the latitude and the longitude, or none unless there are both."""
    found = [
        columns_named(headings, name) if isinstance(name, str) else columns_in_role(headings, role)
        for role, name in (("latitude", options.latitude), ("longitude", options.longitude))
    ]
    return [columns[0] for columns in found] if all(found) else []


def _separators(options: Options) -> tuple[str, ...]:
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.separator or "", options.separator)
    if given is not None and (len(given) != 1 or given in '"\n\r'):
        raise InputError(f"separator= must be one character, found {options.separator!r}")
    return (given,) if given else _SEPARATORS


def _as_header(lines: list[str], at: int, options: Options) -> tuple[Header, list[int]] | None:
    """The line as a header, with its columns of position; None unless it names both."""
    readings: list[tuple[int, Header, list[int]]] = []
    for separator in _separators(options):
        cells, length = split_row(lines, at, separator)
        if not 1 < len(cells) < 5000 or (separator == " " and readings):
            continue
        position = position_columns([*map(Heading.parse, cells)], options)
        # "Latitude 48.1 Longitude 11.6" states a position.
        if position and not all(_NUMBER.fullmatch("".join(cells[i + 1 : i + 2]).strip()) for i in position):
            # With the wrong mark, the right one is left in the names. Only a comma may belong there.
            uncut = sum(cells[i].count(other) for i in position for other in _SEPARATORS[1:-1])
            readings.append((uncut, Header(separator, at, at + length, cells), position))
    return min(readings, key=lambda reading: reading[0])[1:] if readings else None


def find_header(lines: list[str], options: Options) -> Header:
    """The line that names the latitude and the longitude, as a header."""
    head = [line.lstrip("#%!/ ") for line in lines]
    found: Header | None = None
    position: list[int] = []
    at = 0
    while at < len(head):
        if found and not lines[at].lstrip().startswith("#"):
            # Titles and comments can mention the names too: the header is the last before the numbers.
            cells = split_row(head, at, found.separator)[0]
            if len(cells) > max(position) and all(re.search(r"\d", cells[i]) for i in position):
                break
        # Most lines hold only numbers, and need not be cut up.
        may_name = isinstance(options.latitude, str) or re.search(r'(?i)[^\W\d]{3}|"', head[at])
        reading = _as_header(head, at, options) if may_name else None
        if reading and (not found or lines[found.start].startswith("#") or not lines[at].startswith("#")):
            found, position = reading
            at = found.end
        else:
            at += 1
    if found is None:
        first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
        given = ((options.latitude, "lat"), (options.longitude, "lon"))
        wanted = " and ".join(repr(name if isinstance(name, str) else usual) for name, usual in given)
        raise NoTableError(
            f"expected a header line with columns such as {wanted}, but the text starts {first[:120]!r}; "
            "name the columns with latitude= and longitude=, or give separator=. For a single station, "
            "give its position there as numbers. If the positions are in a list of stations, join the two "
            "tables first"
        )
    return found


def header_above_numbers(lines: list[str], options: Options) -> Header | None:
    """The header of a table that has no position: the line of names above the rows of equal width."""
    head = [line.lstrip("#%!/ ") for line in lines]
    rows = [at for at, line in enumerate(lines) if line.strip(",; \t") and not line.startswith("#")]
    # Commas come after the other marks, since they may be decimal.
    for separator in sorted(_separators(options), key=", ".find):
        cut = {at: split_row(head, at, separator)[0] for at in range(len(head))}
        numeric = [at for at in rows if _holds_numbers(cut[at])]
        widths = Counter(len(cut[at]) for at in numeric[-50:][::-1])
        if not widths or (width := widths.most_common(1)[0][0]) < 2:
            continue
        # Lines about the station can look like rows too, but seldom three of them running.
        is_row = {at for at in numeric if len(cut[at]) == width}
        runs = [list(run) for fits, run in groupby(rows, is_row.__contains__) if fits]
        first = next((run for run in runs if len(run) >= 3), runs[-1])[0]
        above = [
            at for at in range(first) if not _holds_numbers(cut[at]) and _fits(cut[at], width, separator)
        ]
        # A comment is the header only if it is the last, or has the units under it.
        above = [at for at in above if not lines[at].startswith("#") or lines[above[-1]].startswith("#")]
        if above := [at for at in above if at >= above[-1] - 3]:
            at = max(above, key=lambda at: _known_names(cut[at], options))
            return Header(separator, at, at + 1, cut[at])
    return None


def _holds_numbers(cells: list[str]) -> bool:
    """Whether cells are data. A heading may be a number too, such as a depth, but never the first."""
    filled = [tidy(cell) for cell in cells if cell.strip()]
    numbers = [bool(_NUMBER_OR_DATE.fullmatch(cell)) for cell in filled]
    return any(numbers) and (numbers[0] or Heading.parse(filled[0]).role is None)


def _fits(cells: list[str], width: int, separator: str) -> bool:
    named = sum(bool(cell.strip()) for cell in cells)
    return named > 1 and (abs(len(cells) - width) <= 1 or (separator == " " and len(cells) > width))


def _known_names(cells: list[str], options: Options) -> tuple[bool, int]:
    """How much a line looks like names, rather than a title or units."""
    headings = [Heading.parse(cell) for cell in cells]
    wanted = bool(columns_named(headings, options.value or options.variable))
    return wanted, sum(h.role is not None and simplified(h.text) != "utc" for h in headings)

"""Finds the header of a text table, and what the comments above it state."""

import csv
import re
from typing import NamedTuple

from geoda.errors import InputError
from geoda.io.readers.base import Options
from geoda.io.readers.tables.headings import Heading, columns_in_role, columns_named

LINES_PER_ROW = 20  # how far a quoted cell may run before its quote counts as unclosed
_HEAD_LINES = 2000
SEPARATORS = (",", ";", "\t", "|", " ")
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^()\[\]]*[)\]])?)')
_STATEMENT = re.compile(r"#\s*([\w:/-]+(?: [\w/-]+){0,5}) ?:\s(.*)")


class NoTableError(InputError):
    """No line names a latitude and a longitude."""


class Header(NamedTuple):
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
    found = [
        columns_named(headings, name) if isinstance(name, str) else columns_in_role(headings, role)
        for role, name in (("latitude", options.latitude), ("longitude", options.longitude))
    ]
    return [columns[0] for columns in found] if all(found) else []


def find_header(lines: list[str], options: Options) -> Header:
    """The header is the line that names the latitude and longitude."""
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.separator or "", options.separator)
    if given is not None and (len(given) != 1 or given in '"\n\r'):
        raise InputError(f"separator= must be one character, found {options.separator!r}")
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
        step = 1
        for separator in (given,) if given else SEPARATORS:
            cells, length = split_row(head, at, separator)
            if 1 < len(cells) < 5000 and (columns := position_columns([*map(Heading.parse, cells)], options)):
                if not found or lines[found.start].startswith("#") or not lines[at].startswith("#"):
                    found, position, step = Header(separator, at, at + length, cells), columns, length
                break
        at += step
    if found is None:
        first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
        wanted = f"{options.latitude or 'lat'!r} and {options.longitude or 'lon'!r}"
        raise NoTableError(
            f"expected a header line with columns such as {wanted}, but the text starts {first[:120]!r}; "
            "name the columns with latitude= and longitude=, or give separator=. If the positions are in a "
            "list of stations, join the two tables first"
        )
    return found

"""Point observations in a spreadsheet. A sheet is written out as text, and so reads as its CSV would."""

import csv
import datetime as dt
import io
from dataclasses import replace
from pathlib import Path
from typing import Any

from geoda.errors import EmptyTableError, InputError, listing, note, suggestion
from geoda.io.readers.base import Options, Source
from geoda.io.readers.tables.csv_table import TABLE_OPTIONS, table_reader
from geoda.io.readers.tables.delimited import Table
from geoda.io.readers.tables.header import NoTableError
from geoda.io.readers.tables.headings import columns_named
from geoda.io.readers.tables.numbers import EITHER_WAY
from geoda.io.readers.tables.preamble import read_with_preamble


class _SeveralSheetsError(InputError):
    """More than one sheet could be meant."""


def _open(source: Source, options: Options) -> Table:
    """The table on the sheet that the caller named, or else on the only one that has such a table."""
    tables, failures = {}, []
    for name, text in _sheets(source.path, options.sheet).items():
        try:
            tables[name] = read_with_preamble(text, options)
        except (NoTableError, EmptyTableError) as error:
            failures.append((len(text), name, error))
    if not failures and not tables:
        raise EmptyTableError("it has no visible sheet with anything on it")
    if not tables:
        _, name, failure = max(failures)
        raise type(failure)(f"on the sheet {name!r}, {failure}".replace(", or give separator=", ""))
    wanted = options.value or options.variable
    fitting = [name for name, table in tables.items() if columns_named(table.headings, wanted)] or [*tables]
    if len(fitting) > 1:
        raise _SeveralSheetsError(f"the sheets {listing(fitting)} each hold a table; choose with sheet=")
    note(f"The table is on the sheet {fitting[0]!r}.")
    return tables[fitting[0]]


def _sheets(path: Path, wanted: str | None) -> dict[str, str]:
    """The text of the wanted sheet, or of each visible one that is not empty, by name."""
    try:
        from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum
    except ImportError:
        raise InputError(
            "it is a spreadsheet, which needs geoda's excel extra: pip install python-calamine. "
            "Or save it as CSV"
        ) from None
    try:
        # Opened by its content, since the name may lack the usual ending.
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
        if wanted is not None:
            names = [str(wanted)]
            if names[0] not in book.sheet_names:
                raise InputError(
                    f"sheet={wanted!r} is not one of its sheets, {listing(book.sheet_names)}."
                    + suggestion(wanted, book.sheet_names)
                )
        texts = {name: _as_text(book.get_sheet_by_name(name)) for name in names}
    except CalamineError as error:
        raise InputError(f"it cannot be read as a spreadsheet ({error}); save it again, or as CSV") from None
    return {name: text for name, text in texts.items() if wanted is not None or text.strip()}


def _as_text(sheet: Any) -> str:
    """A line for each row of the sheet, so that messages give the numbers that its user sees."""
    rows = sheet.to_python(skip_empty_area=False) if sheet.height else []
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        # A cell that is merged down the rows of data holds for each of them.
        if top < len(rows) and left < len(rows[top]) and any(isinstance(cell, float) for cell in rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    margin = sheet.start[1] if rows else 0
    cells = [[_typed(cell) for cell in row[margin:]] for row in rows]
    if not any(any(row[1:]) for row in cells):  # a CSV file that was opened into one column
        return "\n".join(row[0] for row in cells)
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(row if any(row) else [] for row in cells)
    return text.getvalue()


def _typed(cell: Any) -> str:
    """A cell's content, in a spelling that can be read in one way only."""
    if isinstance(cell, float):
        digits = repr(cell).removesuffix(".0")
        return digits + "0" if EITHER_WAY.fullmatch(digits) else digits  # 1.013 could be a thousand
    if isinstance(cell, dt.timedelta):
        cell = (dt.datetime.min + cell).time() if dt.timedelta() <= cell < dt.timedelta(days=1) else cell
        return "24:00:00" if cell == dt.timedelta(days=1) else str(cell)
    return " ".join(str(cell).split())


_READER = table_reader(
    "spreadsheet",
    lambda source, options: source.kind == "excel",
    _open,
    TABLE_OPTIONS - {"encoding", "separator"} | {"sheet"},
)


def _describe(source: Source) -> list[str]:
    try:
        return _READER.describe(source)
    except _SeveralSheetsError as error:
        return [f"unclear: {error}", "needs: variable=, sheet="]


READER = replace(_READER, describe=_describe)

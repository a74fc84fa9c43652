"""Tables of any layout, whose headings say what they hold: text, DataFrames, Parquet and spreadsheets."""

import csv
import datetime as dt
import io
from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import EmptyTableError, InputError, listing, note, suggestion
from geoda.io.readers.base import Options, Reader, Source
from geoda.io.readers.numbers import EITHER_WAY, simplified
from geoda.io.readers.tables.columns import TableColumns
from geoda.io.readers.tables.delimited import SAMPLE_ROWS, RawTable, decimal_mark, read_text
from geoda.io.readers.tables.header import NoTableError, position_columns
from geoda.io.readers.tables.headings import Heading, columns_in_role, columns_named
from geoda.io.readers.tables.points import ERROR_SUFFIXES, table_set, value_candidates
from geoda.io.readers.tables.positions import read_degrees
from geoda.io.readers.tables.preamble import read_with_preamble
from geoda.io.readers.tables.times import read_times, time_columns
from geoda.units import cf_spelling

TABLE_OPTIONS = frozenset(Options.__dataclass_fields__) - {"sheet"}


def _table_reader(
    name: str,
    recognises: Callable[[Source, Options], bool],
    open_table: Callable[[Source, Options], RawTable],
    options: frozenset[str],
) -> Reader:
    """The reader of a format whose files `open_table` cuts into headings and cells."""

    def read(source: Source, options: Options) -> xr.Dataset:
        return table_set(TableColumns(open_table(source, options), options), str(source.path))

    def describe(source: Source) -> list[str]:
        try:
            return describe_columns(TableColumns(open_table(source, Options()), Options()))
        except NoTableError:
            return describe_station(source)

    def describe_station(source: Source) -> list[str]:
        """A table with times but no position is that of a single station."""
        anywhere = Options(latitude=0.0, longitude=0.0)
        try:
            table = open_table(source, anywhere)
        except InputError:
            return []
        if not any(heading.role in ("time", "date", "year") for heading in table.headings):
            return []
        *lines, needs = describe_columns(TableColumns(table, anywhere))
        return [*lines, f"{needs}, latitude=, longitude="]

    def names(source: Source, options: Options) -> list[str]:
        return [heading.text for heading in open_table(source, options).headings]

    return Reader(name, recognises, read, describe, options, names)


def describe_columns(columns: TableColumns) -> list[str]:
    """The lines of `geoda inspect` for a table."""
    lines = [f"{len(columns.bad):,} rows; columns {columns.listing()}"]
    needs = ["variable="]
    try:
        read_degrees(columns, "latitude"), read_degrees(columns, "longitude")
        if chosen := time_columns(columns):
            times = read_times(columns, chosen)
            times = times[~np.isnat(times)]
        if chosen and times.size:
            first, last = (np.datetime_as_string(t, "m") for t in (times.min(), times.max()))
            lines.append(f"time: {first} to {last} UTC")
        elif not chosen:
            lines.append("time: none found; if there is one, name its columns with time=")
    except InputError as error:
        lines.append(f"unclear: {error}")
    named = columns.options.value
    candidates = columns_named(columns.headings, named) if named else value_candidates(columns)
    lines.append(f"value: {columns.listing(candidates) or 'no numeric column found'}")
    needs += ["value="] * (len(candidates) != 1)
    if not columns_in_role(columns.headings, "units") and not all(
        columns.headings[i].units for i in candidates
    ):
        needs.append("units=")
    errors = [i for i, h in enumerate(columns.headings) if simplified(h.name).endswith(ERROR_SUFFIXES[:-1])]
    if not any(columns.is_numeric(i) and (columns.numbers(i)[0] > 0).any() for i in errors):
        needs.append("error=")
    return [*lines, f"needs: {', '.join(needs)}"]


TEXT = _table_reader(
    "text table",
    lambda source, options: source.kind == "text" or (source.kind == "unknown" and bool(options.encoding)),
    lambda source, options: read_with_preamble(read_text(source.path, options.encoding), options),
    TABLE_OPTIONS,
)


# DataFrames, and Parquet files, which hold one.

FRAME_OPTIONS = TABLE_OPTIONS - {"encoding", "separator"}
_NINES = (99, 999, 9999, 99999)


def read_frame(frame: pd.DataFrame, options: Options, label: str) -> xr.Dataset:
    """The set in a DataFrame, which `label` names in warnings."""
    return table_set(TableColumns(_as_table(frame, options), options), label)


def _as_table(frame: pd.DataFrame, options: Options) -> RawTable:
    if frame.empty:
        raise InputError(f"it is empty: {len(frame)} rows and {frame.shape[1]} columns")
    named = [*_index_columns(frame), *((_heading(name), cells) for name, cells in frame.items())]
    headings = [Heading.parse(name) for name, _ in named]
    plain = pd.DataFrame({i: _plain(cells) for i, (_, cells) in enumerate(named)})
    sample = [[cell for cell in plain[i][:SAMPLE_ROWS] if isinstance(cell, str)] for i in plain]
    decimal = decimal_mark(sample, position_columns(headings, options), options, usual=".")
    return RawTable(headings, plain, np.arange(len(frame)), np.zeros(len(frame), dtype=bool), None, decimal)


def _open_parquet(source: Source, options: Options) -> RawTable:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError("it is Parquet, which needs geoda's parquet extra: pip install pyarrow") from None
    try:
        with pyarrow.parquet.ParquetFile(source.path) as file:
            stored = file.read()
        frame = stored.to_pandas()
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"it cannot be read as Parquet ({error}); copy it again") from None
    table = _as_table(frame, options)
    units = {field.name: (field.metadata or {}).get(b"units", b"").decode() for field in stored.schema}
    return replace(table, headings=[replace(h, note=units.get(h.text) or h.note) for h in table.headings])


def frame_names(frame: pd.DataFrame) -> list[str]:
    """The headings of a DataFrame's columns."""
    return [_heading(name) for name in frame.columns]


def _index_columns(frame: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    """Every level of the index, except mere row numbers."""
    has_time = any(Heading.parse(_heading(name)).role in ("time", "date") for name in frame.columns)
    found = []
    for at, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(at)
        if name is None and level.dtype.kind in "iu":
            continue
        is_time = isinstance(level, pd.DatetimeIndex | pd.PeriodIndex) and not has_time
        found.append(
            (("time" if is_time else "index") if name is None else _heading(name), level.to_series())
        )
    return found


def _heading(name: Hashable) -> str:
    """Of a column with several levels of names, the last may be its units."""
    if not isinstance(name, tuple):
        return str(name)
    parts = [text for part in name if (text := str(part).strip()) and not text.startswith("Unnamed: ")]
    if len(parts) > 1 and cf_spelling(parts[-1]):
        parts[-1] = f"({parts[-1].strip('[]()')})"
    return " ".join(parts)


def _plain(cells: pd.Series) -> pd.Series:
    """Numbers, dates or objects, as the cells of a file would be."""
    cells = cells.reset_index(drop=True)
    if isinstance(cells.dtype, pd.CategoricalDtype) or cells.dtype == object:
        cells = cells.astype(object).infer_objects()
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.to_timestamp()
    kind = cells.dtype.kind
    if kind == "M" and (isinstance(cells.dtype, np.dtype | pd.DatetimeTZDtype)):
        return cells
    if kind in "iu" and not cells.hasnans:
        return pd.Series(cells.to_numpy(dtype=f"{kind}8"))
    if kind in "fiu":
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        if str(cells.dtype).lower().startswith("float32"):  # so that -999.9 is still that code
            large = np.abs(values) >= 99
            codes = np.round(values, 2)
            is_code = large & (codes.astype(np.float32) == values) & np.isin(np.abs(np.trunc(codes)), _NINES)
            values[is_code] = codes[is_code]
        return pd.Series(values)
    if kind == "m":  # a time of day
        cells = cells.map(lambda elapsed: str(elapsed).removeprefix("0 days "), na_action="ignore")
    objects = cells.to_numpy(dtype=object, copy=True)
    objects[cells.isna().to_numpy()] = np.nan
    if pd.api.types.infer_dtype(objects) != "string":
        objects[:] = [cell if isinstance(cell, float) else _text(cell) for cell in objects]
    return pd.Series(objects, dtype=object)


def _text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


PARQUET = _table_reader(
    "Parquet table", lambda source, options: source.kind == "parquet", _open_parquet, FRAME_OPTIONS
)


# Spreadsheets. A sheet is written out as text, and so reads as its CSV would.


class _SeveralSheetsError(InputError):
    """More than one sheet could be meant."""


def _open_workbook(source: Source, options: Options) -> RawTable:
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
        texts = {name: _sheet_text(book.get_sheet_by_name(name)) for name in names}
    except CalamineError as error:
        raise InputError(f"it cannot be read as a spreadsheet ({error}); save it again, or as CSV") from None
    return {name: text for name, text in texts.items() if wanted is not None or text.strip()}


def _sheet_text(sheet: Any) -> str:
    """A line for each row of the sheet, so that messages give the numbers that its user sees."""
    rows = sheet.to_python(skip_empty_area=False) if sheet.height else []
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        # A cell that is merged down the rows of data holds for each of them.
        if top < len(rows) and left < len(rows[top]) and any(isinstance(cell, float) for cell in rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    margin = sheet.start[1] if rows else 0
    cells = [[_cell_text(cell) for cell in row[margin:]] for row in rows]
    if not any(any(row[1:]) for row in cells):  # a CSV file that was opened into one column
        return "\n".join(row[0] for row in cells)
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(row if any(row) else [] for row in cells)
    return text.getvalue()


def _cell_text(cell: Any) -> str:
    """A cell's content, in a spelling that can be read in one way only."""
    if isinstance(cell, float):
        digits = repr(cell).removesuffix(".0")
        return digits + "0" if EITHER_WAY.fullmatch(digits) else digits  # 1.013 could be a thousand
    if isinstance(cell, dt.timedelta):
        cell = (dt.datetime.min + cell).time() if dt.timedelta() <= cell < dt.timedelta(days=1) else cell
        return "24:00:00" if cell == dt.timedelta(days=1) else str(cell)
    return " ".join(str(cell).split())


_WORKBOOK = _table_reader(
    "spreadsheet",
    lambda source, options: source.kind == "excel",
    _open_workbook,
    TABLE_OPTIONS - {"encoding", "separator"} | {"sheet"},
)


def _describe_workbook(source: Source) -> list[str]:
    try:
        return _WORKBOOK.describe(source)
    except _SeveralSheetsError as error:
        return [f"unclear: {error}", "needs: variable=, sheet="]


WORKBOOK = replace(_WORKBOOK, describe=_describe_workbook)

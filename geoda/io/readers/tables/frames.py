"""Point observations in a pandas DataFrame, or in a Parquet file, which holds one."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError
from geoda.io.readers.base import Options, Source
from geoda.io.readers.tables.columns import Columns
from geoda.io.readers.tables.csv_table import TABLE_OPTIONS, table_reader
from geoda.io.readers.tables.delimited import SAMPLE_ROWS, Table, decimal_mark
from geoda.io.readers.tables.header import position_columns
from geoda.io.readers.tables.headings import Heading
from geoda.io.readers.tables.points import table_set
from geoda.units import cf_spelling

FRAME_OPTIONS = TABLE_OPTIONS - {"encoding", "separator"}
_NINES = (99, 999, 9999, 99999)


def read_frame(frame: pd.DataFrame, options: Options, label: str) -> xr.Dataset:
    """The set in a DataFrame, which `label` names in warnings."""
    return table_set(Columns(_as_table(frame, options), options), label)


def _as_table(frame: pd.DataFrame, options: Options) -> Table:
    if frame.empty:
        raise InputError(f"it is empty: {len(frame)} rows and {frame.shape[1]} columns")
    named = [*_index_columns(frame), *((_heading(name), cells) for name, cells in frame.items())]
    headings = [Heading.parse(name) for name, _ in named]
    plain = pd.DataFrame({i: _plain(cells) for i, (_, cells) in enumerate(named)})
    sample = [[cell for cell in plain[i][:SAMPLE_ROWS] if isinstance(cell, str)] for i in plain]
    decimal = decimal_mark(sample, position_columns(headings, options), options, usual=".")
    return Table(headings, plain, np.arange(len(frame)), np.zeros(len(frame), dtype=bool), None, decimal)


def _open_parquet(source: Source, options: Options) -> Table:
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


PARQUET_READER = table_reader(
    "Parquet table", lambda source, options: source.kind == "parquet", _open_parquet, FRAME_OPTIONS
)

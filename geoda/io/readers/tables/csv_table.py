"""Point observations in a text table: CSV and its relatives."""

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.io.readers.base import Options, Reader, Source
from geoda.io.readers.tables.columns import Columns
from geoda.io.readers.tables.header import NoTableError
from geoda.io.readers.tables.headings import columns_in_role, columns_named, simplified
from geoda.io.readers.tables.points import ERROR_SUFFIXES, table_set, value_candidates
from geoda.io.readers.tables.preamble import read_with_preamble
from geoda.io.readers.tables.text import read_text
from geoda.io.readers.tables.times import read_times, time_columns

TABLE_OPTIONS = frozenset(Options.__dataclass_fields__) - {"sheet"}


def _open(source: Source, options: Options) -> Columns:
    return Columns(read_with_preamble(read_text(source.path, options.encoding), options), options)


def _read(source: Source, options: Options) -> xr.Dataset:
    return table_set(_open(source, options), str(source.path))


def _describe(source: Source) -> list[str]:
    try:
        return describe_columns(_open(source, Options()))
    except NoTableError:
        return []


def describe_columns(columns: Columns) -> list[str]:
    lines = [f"{len(columns.bad):,} rows; columns {columns.listing()}"]
    needs = ["variable="]
    try:
        columns.take("latitude"), columns.take("longitude")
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


READER = Reader(
    "text table",
    lambda source, options: source.kind == "text" or (source.kind == "unknown" and bool(options.encoding)),
    _read,
    _describe,
    TABLE_OPTIONS,
)

"""Point observations in a text table, and what the readers of all tables share."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.io.readers.base import Options, Reader, Source
from geoda.io.readers.tables.columns import Columns
from geoda.io.readers.tables.delimited import Table
from geoda.io.readers.tables.header import NoTableError
from geoda.io.readers.tables.headings import columns_in_role, columns_named
from geoda.io.readers.tables.numbers import simplified
from geoda.io.readers.tables.points import ERROR_SUFFIXES, table_set, value_candidates
from geoda.io.readers.tables.positions import read_degrees
from geoda.io.readers.tables.preamble import read_with_preamble
from geoda.io.readers.tables.text import read_text
from geoda.io.readers.tables.times import read_times, time_columns

TABLE_OPTIONS = frozenset(Options.__dataclass_fields__) - {"sheet"}


def table_reader(
    name: str,
    recognises: Callable[[Source, Options], bool],
    open_table: Callable[[Source, Options], Table],
    options: frozenset[str],
) -> Reader:
    """The reader of a format whose files `open_table` cuts into headings and cells."""

    def read(source: Source, options: Options) -> xr.Dataset:
        return table_set(Columns(open_table(source, options), options), str(source.path))

    def describe(source: Source) -> list[str]:
        try:
            return describe_columns(Columns(open_table(source, Options()), Options()))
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
        *lines, needs = describe_columns(Columns(table, anywhere))
        return [*lines, f"{needs}, latitude=, longitude="]

    def names(source: Source, options: Options) -> list[str]:
        return [heading.text for heading in open_table(source, options).headings]

    return Reader(name, recognises, read, describe, options, names)


def describe_columns(columns: Columns) -> list[str]:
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


READER = table_reader(
    "text table",
    lambda source, options: source.kind == "text" or (source.kind == "unknown" and bool(options.encoding)),
    lambda source, options: read_with_preamble(read_text(source.path, options.encoding), options),
    TABLE_OPTIONS,
)

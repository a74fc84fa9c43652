"""What the text formats of the greenhouse-gas networks have in common."""

from collections.abc import Callable
from dataclasses import replace

import xarray as xr

from geoda.io.readers.base import Options, Reader, Source
from geoda.io.readers.tables.columns import Columns
from geoda.io.readers.tables.csv_table import TABLE_OPTIONS, describe_columns
from geoda.io.readers.tables.delimited import Table
from geoda.io.readers.tables.header import head_lines, statements
from geoda.io.readers.tables.headings import columns_named
from geoda.io.readers.tables.points import table_set
from geoda.io.readers.tables.text import peek_text, read_text
from geoda.observations.gases import molar_mass_attribute, warn_of_other_gas
from geoda.observations.table import VERTICAL_UNITS
from geoda.units import as_fraction


def gas_reader(
    name: str,
    recognises: Callable[[dict[str, str]], bool],
    open_columns: Callable[[str, Options], tuple[Columns, str]],
) -> Reader:
    """`recognises` is given the header's statements. `open_columns` gives a text's columns and its gas."""

    def is_format(source: Source, options: Options) -> bool:
        return source.kind == "text" and recognises(statements(head_lines(peek_text(source.path))))

    def read(source: Source, options: Options) -> xr.Dataset:
        columns, gas = open_columns(
            read_text(source.path, options.encoding), replace(options, decimal=options.decimal or ".")
        )
        dataset = table_set(columns, str(source.path), flags_known=True)
        attributes = dataset.variables["value"].attrs
        if options.value is None:
            warn_of_other_gas(source.path, gas, options.variable)
        chosen = (options.value or gas).lower()
        is_the_gas = chosen.startswith((gas, "value", "analysis_value"))
        if is_the_gas and as_fraction(options.units or attributes.get("units", "")):
            attributes.update(molar_mass_attribute(gas), air="dry")
        return dataset

    def describe(source: Source) -> list[str]:
        return describe_columns(open_columns(read_text(source.path), Options(decimal="."))[0])

    return Reader(name, is_format, read, describe, TABLE_OPTIONS - {"separator"})


def with_units(table: Table, units: dict[str, str]) -> Table:
    """`units` is by heading, in lower case."""
    headings = [replace(h, note=units.get(h.text.lower(), h.note)) for h in table.headings]
    return replace(table, headings=headings)


def with_defaults(table: Table, options: Options, value: str, errors: list[str], **vertical: str) -> Columns:
    """The columns, with the format's choices wherever the caller made none."""
    columns = Columns(table, options)

    def filled(name: str) -> bool:
        return any((columns.numbers(column)[0] > 0).any() for column in columns_named(table.headings, name))

    if options.value is None or options.value.lower() == value.lower():
        error = next(filter(filled, errors), None) if options.error is None else options.error
        options = replace(options, value=value, error=error)
    if all(getattr(options, kind) is None for kind in VERTICAL_UNITS):
        present = [(kind, name) for kind, name in vertical.items() if columns_named(table.headings, name)]
        options = replace(options, **dict(present[:1]))  # type: ignore[arg-type]
    return Columns(table, options)

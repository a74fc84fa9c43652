"""The text files of the greenhouse-gas networks ICOS and NOAA, whose comments describe their columns."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError
from geoda.io.readers.base import FilePeriods, Options, Reader, Source
from geoda.io.readers.numbers import distinct_cells
from geoda.io.readers.tables.columns import TableColumns
from geoda.io.readers.tables.delimited import RawTable, peek_text, read_table, read_text
from geoda.io.readers.tables.formats import TABLE_OPTIONS, describe_columns
from geoda.io.readers.tables.header import Header, head_lines, leading_comments, statements
from geoda.io.readers.tables.headings import columns_named
from geoda.io.readers.tables.points import table_set
from geoda.observations.gases import molar_mass_attribute, warn_of_other_gas
from geoda.observations.table import VERTICAL_UNITS
from geoda.units import as_fraction


def _gas_reader(
    name: str,
    recognises: Callable[[dict[str, str]], bool],
    open_columns: Callable[[str, Options], tuple[TableColumns, str]],
) -> Reader:
    """`recognises` is given the header's statements. `open_columns` gives a text's columns and its gas."""

    def is_format(source: Source, options: Options) -> bool:
        return source.kind == "text" and recognises(statements(head_lines(peek_text(source.path))))

    def read(source: Source, options: Options) -> xr.Dataset:
        text = read_text(source.path, options.encoding)
        columns, gas = open_columns(text, replace(options, decimal=options.decimal or "."))
        dataset = table_set(columns, str(source.path), flags_known=True)
        if "time" in dataset.variables and (periods := _averaged_over(dataset, columns, text)):
            dataset = periods.given_to(dataset)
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


def _averaged_over(dataset: xr.Dataset, columns: TableColumns, text: str) -> FilePeriods | None:
    """ICOS stamps an hourly mean with its start, and NOAA a monthly one. ObsPack gives start and middle."""
    time, names = dataset["time"].values, {heading.text for heading in columns.headings}
    if statements(head_lines(text)).get("time interval", "").lower() == "hourly":
        return FilePeriods(time, time + np.timedelta64(1, "h"), "mean")
    if {"start_time", "midpoint_time"} <= dataset.keys():
        start, middle = (
            pd.to_numeric(dataset[name].values, errors="coerce") for name in ("start_time", "midpoint_time")
        )
        ends = (
            np.round(each).astype("timedelta64[s]") + np.datetime64(0, "s")
            for each in (start, 2 * middle - start)
        )
        return FilePeriods(next(ends), next(ends), "mean")
    months = time.astype("datetime64[M]")
    if (
        "month" in names
        and names.isdisjoint(("hour", "datetime"))
        and (time == months)[~np.isnat(time)].all()
    ):
        is_monthly = np.unique(months).size > 1
        return FilePeriods(time, months + 1, "mean") if is_monthly else None
    return None


def _with_units(table: RawTable, units: dict[str, str]) -> RawTable:
    """`units` is by heading, in lower case."""
    headings = [replace(h, note=units.get(h.text.lower(), h.note)) for h in table.headings]
    return replace(table, headings=headings)


def _with_defaults(
    table: RawTable, options: Options, value: str, errors: list[str], **vertical: str
) -> TableColumns:
    """The columns, with the format's choices wherever the caller made none."""
    columns = TableColumns(table, options)

    def filled(name: str) -> bool:
        return any((columns.numbers(column)[0] > 0).any() for column in columns_named(table.headings, name))

    if options.value is None or options.value.lower() == value.lower():
        error = next(filter(filled, errors), None) if options.error is None else options.error
        options = replace(options, value=value, error=error)
    if all(getattr(options, kind) is None for kind in VERTICAL_UNITS):
        present = [(kind, name) for kind, name in vertical.items() if columns_named(table.headings, name)]
        options = replace(options, **dict(present[:1]))  # type: ignore[arg-type]
    return TableColumns(table, options)


# Time series from the ICOS Atmosphere Thematic Centre, whose header holds the position.

_CORRECT = ("O", "U", "R")  # after manual control, before it, and by propagation from hourly data
_SPREADS = ("stdev", "stdev-withoutspikes", "ltr", "cmr", "sttb", "qcbias", "qcbiasuncertainty")


def _is_icos(stated: dict[str, str]) -> bool:
    return {"station code", "header lines", "data format"} <= stated.keys()


def _open_icos(text: str, options: Options) -> tuple[TableColumns, str]:
    lines = head_lines(text)
    stated = statements(lines)
    at = max((i for i in range(leading_comments(lines)) if lines[i].strip()), default=0)
    table = read_table(text, options, Header(";", at, at + 1, lines[at].lstrip("# ").split(";")))
    for role in ("latitude", "longitude"):
        if not columns_named(table.headings, role):
            if not stated.get(role):
                raise InputError(f"its ICOS header lacks the line '# {role.upper()}:'; download it again")
            # '-2.5399 E' is west: the letter names the axis.
            table = table.with_column(role, re.sub(r"^(-[\d.]+) ?[NE]$", r"\1", stated[role]))
    if ground := re.match(r"(-?[\d.]+) ?m\b", stated.get("altitude", "")):
        table = table.with_column("elevation", ground[1])
    gas = stated.get("parameter", "").lower()
    in_gas_units = (gas, f"{gas}-withoutspikes", *_SPREADS)
    table = _with_units(table, dict.fromkeys(in_gas_units, stated.get("measurement unit", "")))
    table = replace(table, zone=stated.get("time zone"))
    chosen = options.value or next(
        (n for n in (gas, options.variable) if columns_named(table.headings, n)), None
    )
    if chosen is None:  # a file of several quantities, such as the weather, needs value=
        return TableColumns(table, options), gas
    spreads = {gas: "Stdev", f"{gas}-withoutspikes": "Stdev-WithoutSpikes"}
    errors = [spreads.get(chosen.lower(), f"{chosen}-Stdev")]
    columns = _with_defaults(table, options, chosen, errors, height="SamplingHeight")
    flags = columns_named(table.headings, f"{chosen}-Flag") or columns_named(table.headings, "Flag")
    if not flags:
        raise InputError(f"expected the ICOS quality column 'Flag' among {columns.listing()}")
    index, labels = columns.texts(flags[0])
    columns.rejected = (
        np.array([label[:1].upper() not in _CORRECT for label in labels])[index] & ~table.malformed
    )
    return columns, gas


ICOS = _gas_reader("ICOS time series", _is_icos, _open_icos)


# NOAA's Global Monitoring Laboratory: ObsPack, and the older event files.

# The older files' names, where dropping "sample_" does not give ObsPack's.
_OLDER_NAMES = {
    "analysis_value": "value",
    "analysis_uncertainty": "value_unc",
    "analysis_flag": "qcflag",
    "sample_seconds": "second",
    "sample_id": "sample_id",
}
# The older files state no units: each gas is always reported in the same.
_USUAL_UNITS = {"co2": "ppm", "ch4": "ppb", "co": "ppb", "n2o": "ppb", "h2": "ppb", "sf6": "pmol mol-1"}
_IN_VALUE_UNITS = ("value", "value_unc", "value_std_dev")
_TIME_PARTS = ("year", "month", "day", "hour", "minute", "second")


def _is_noaa(stated: dict[str, str]) -> bool:
    if "data_fields" in stated:
        return "number_of_header_lines" in stated or "header_lines" in stated
    return {"dataset_parameter", "value:units"} <= stated.keys() and "site_gaw_id" not in stated


def _noaa_header(lines: list[str]) -> Header:
    """The names follow the comments or are among the last of them."""
    end = leading_comments(lines)
    for at in range(min(end, len(lines) - 1), -1, -1):
        line = lines[at].lstrip("# ").removeprefix("data_fields:")
        separator = "," if "," in line else " "
        names = [_OLDER_NAMES.get(n, n.removeprefix("sample_")) for n in line.replace(",", " ").split()]
        if "value" in names and {"year", "datetime", "time"} & set(names):
            return Header(separator, at, at + 1, names)
    raise InputError("expected a NOAA header line that names 'value' and 'year'; download it again")


def _open_noaa(text: str, options: Options) -> tuple[TableColumns, str]:
    lines = head_lines(text)
    stated, header = statements(lines), _noaa_header(lines)
    table, names = read_table(text, options, header), header.names
    for name in ("latitude", "longitude", "elevation", "site_code"):
        if name not in names and (fixed := stated.get(name if name == "site_code" else f"site_{name}")):
            table = table.with_column(name, fixed)
    gas, strays = _gas_of_rows(table)
    gas = stated.get("dataset_parameter", gas).lower()
    units = {name: stated[f"{name}:units"] for name in names if f"{name}:units" in stated}
    units = {name: unit for name, unit in units.items() if name not in ("latitude", "longitude", "time")}
    value_units = units.get("value") or _USUAL_UNITS.get(gas, "")
    table = _with_units(table, dict.fromkeys(_IN_VALUE_UNITS, value_units) | units)
    _blank_fills(table, stated)
    if options.time is None and "datetime" in names:
        options = replace(options, time="datetime")
    elif options.time is None and "month" in names:
        table = table if "day" in names else table.with_column("day", 1)  # averages carry their start
        options = replace(options, time=[part for part in _TIME_PARTS if part in (*names, "day")])
    if options.value is not None and (options.value.lower() in (gas, "analysis_value")):
        options = replace(options, value=None)
    errors = ["value_unc", "value_std_dev"]
    columns = _with_defaults(table, options, "value", errors, altitude="altitude", height="intake_height")
    # Other laboratories in an ObsPack have flags of their own, which only their comment explains.
    if "qcflag" in names and re.search("reject|noaa", stated.get("qcflag:provider_comment", "noaa"), re.I):
        index, flags = columns.texts(names.index("qcflag"))
        rejects = [len(flag) == 3 and flag[0] != "." and flag.lower() != "nan" for flag in flags]
        columns.rejected = np.array(rejects)[index]
    if "obs_flag" in names:  # 0: not representative of large scales
        columns.rejected |= columns.numbers(names.index("obs_flag"))[0] == 0
    columns.flag(strays & ~table.malformed, f"another gas than {gas}")
    return columns, gas


def _gas_of_rows(table: RawTable) -> tuple[str, np.ndarray]:
    """The gas that the rows name, and the few rows that name another."""
    for column in columns_named(table.headings, "parameter_formula"):
        index, labels = distinct_cells(table.frame[column])
        gases = np.array([label.lower() for label in labels])[index]
        names, counts = np.unique(gases[~table.malformed], return_counts=True)
        if counts.size and counts.max() < 0.9 * counts.sum():
            raise InputError(f"its rows are of several gases, {names[:8].tolist()}; give one file per gas")
        if counts.size:
            return str(names[counts.argmax()]), gases != names[counts.argmax()]
    return "", np.zeros(len(table.frame), dtype=bool)


def _blank_fills(table: RawTable, stated: dict[str, str]) -> None:
    for column, heading in enumerate(table.headings):
        fill = stated.get(f"{heading.text.lower()}:_fillvalue", "")
        if re.fullmatch(r"-?\d+\.?\d*", fill) and (cells := table.frame[column]).dtype.kind in "fi":
            table.frame[column] = cells.mask(np.isclose(cells, float(fill), rtol=1e-12, atol=0))


NOAA = _gas_reader("NOAA GML or ObsPack text", _is_noaa, _open_noaa)

"""A set of point observations from the columns of a table.

`table_set` takes the position, the time, the value and its error. The other columns are kept in the set.
"""

import re
import unicodedata

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError, note, warn
from geoda.io.readers.faults import unexplained
from geoda.io.readers.numbers import distinct_cells, is_missing, simplified
from geoda.io.readers.tables.columns import TableColumns
from geoda.io.readers.tables.headings import (
    ROLES,
    Heading,
    by_preference,
    columns_in_role,
    columns_named,
    words,
)
from geoda.io.readers.tables.periods import stated_ends, table_periods
from geoda.io.readers.tables.positions import read_degrees
from geoda.io.readers.tables.times import read_calendar_periods, read_times, time_columns
from geoda.io.readers.tables.verticals import read_vertical, usual_vertical
from geoda.observations.columns import ground_metres
from geoda.observations.gases import molar_mass_attribute
from geoda.observations.metadata import TABLE_NAMES, assemble_set
from geoda.observations.table import VERTICAL_UNITS
from geoda.observations.times import to_utc
from geoda.units import as_fraction, conversion, convertible, error_scale

ERROR_SUFFIXES = (*ROLES["error"], "unc", "std", "stdev", "sd")
# Beside a column of values, these too say what each row measures.
_VARIABLE_NAMES = re.compile(
    r"(elem|element|param|parameter|var|variable|(result)?characteristic)(id|code|name)?|datatype|quantity"
)
_FLAG_WORDS = {
    "flag", "flags", "flg", "qc", "qa", "qf", "qn", "qaqc", "qartod", "qual", "quality", "qualifier",
    "qualifiers", "qualitat", "qualitaet", "qualite", "kvalitet", "calidad", "validity", "attributes",
}  # fmt: skip
_ABOUT_FLAGS = {"data", "code", "level", "control", "agg", "w", "value"}
# Whereas "qa" and "air quality" may be measurements.
_SURELY_FLAG = re.compile(r"flags?\b|qc\b|\bqartod|quality (level|control|code)")
_JOINED_FLAG = re.compile(r"(?:qc|flag|quality)(\w+)|(\w+?)(?:qc|flag|quality)")
_PASSED = re.compile(r"|0|good|ok|pass(ed)?|valid(ated)?|verified|approved|lev(15|20)")
_TOTALS = [
    case(word) + colon
    for word in ("total", "totals", "grand total", "subtotal", "mean", "average", "summe")
    for case in (str.lower, str.upper, str.title)
    for colon in ("", ":")
]

_RESERVED = TABLE_NAMES | {"obs", "layer", "edge", "station", "elevation", "simulated", "member"}


def table_set(columns: TableColumns, source: str, *, flags_known: bool = False) -> xr.Dataset:
    """The set that a table holds. `source` names the table in warnings.

    With `flags_known`, a provider's reader has already applied the table's quality flags.
    """
    options = columns.options
    value_name = _select_variable(columns)
    columns.flag(columns.table.malformed, "too many or too few cells")
    if (labels := columns.table.frame[0]).dtype.kind == "O":
        columns.flag(labels.isin(_TOTALS).to_numpy(), "a total or mean of other rows", 0)
    arrays = {role: read_degrees(columns, role) for role in ("latitude", "longitude")}
    value = None if value_name is None else columns.take("value", value_name)
    error = columns.take("error", options.error) if isinstance(options.error, str) else None
    vertical = None
    if (named := options.named_vertical()) and (column := columns.take(*named)) is not None:
        vertical = named[0], column
    ends = stated_ends(columns)
    unused = ends.keys() - columns.taken
    columns.taken |= unused  # so that they are not candidates for the time or the value
    calendar = None
    if times := time_columns(columns) or list(ends)[:1]:
        calendar = read_calendar_periods(columns, times)
        arrays["time"] = read_times(columns, times) if calendar is None else calendar[0]
    value = _choose_value(columns) if value is None else value
    arrays["value"] = columns.required_numbers(value, "value")
    own_units, row_scale = _value_units(columns, value, arrays["value"])
    units = {"value": own_units}
    if options.error is None:
        error = _own_error(columns, value)
    if error is not None:
        heading = columns.headings[error]
        scale = (
            error_scale(heading.text, heading.units, own_units, options.units) if heading.units else row_scale
        )
        arrays["error"] = columns.required_numbers(error, "error") * scale
        columns.flag(arrays["error"] <= 0, "an error of zero or less", error)
    if vertical := vertical or usual_vertical(columns, arrays):
        arrays[vertical[0]], units[vertical[0]] = read_vertical(columns, *vertical)
    flags = {role: columns.booleans(i) for role in ("good", "use") if (i := columns.take(role)) is not None}
    arrays |= flags | {"good": flags.get("good", True) & ~columns.bad & ~columns.rejected}
    if not flags_known:
        _note_unexplained_flags(columns, value)
    columns.taken -= {at for at in unused - set(times) if columns.headings[at].text not in TABLE_NAMES}
    columns.taken -= set(times if calendar and options.time is None else ())  # `year` stays, to select by.
    _add_other_columns(columns, arrays, units, value)
    _report_faults(columns, source)
    dataset = assemble_set(arrays, variable=options.variable, units=units, name=None)
    gas = simplified(columns.headings[value].name)
    if as_fraction(options.units or own_units or ""):
        dataset.variables["value"].attrs.update(molar_mass_attribute(gas))
    periods = table_periods(columns, value, times, ends, arrays, calendar)
    return periods.given_to(dataset) if periods else dataset


def _select_variable(columns: TableColumns) -> str | None:
    """In a table with a row per variable, keep the wanted rows. Returns what is left of `value=`."""
    options = columns.options
    column = _variable_column(columns)
    if column is None:
        return options.value
    index, labels = columns.texts(column)
    names_column = options.value is not None and bool(columns_named(columns.headings, options.value))
    wanted = simplified(options.variable if names_column else options.value or options.variable)
    matches = np.array([simplified(label) == wanted for label in labels])
    if matches.any():
        columns.keep_rows((matches | (np.array(labels) == ""))[index] | columns.table.malformed)
        return options.value if names_column else None
    if len(distinct := sorted(set(labels) - {""})) > 1:
        raise InputError(f"its rows observe several variables, {distinct[:12]}; choose one with value=")
    return options.value


def _variable_column(columns: TableColumns) -> int | None:
    column = columns.take("variable")
    for at, heading in enumerate(columns.headings if column is None else ()):
        if _VARIABLE_NAMES.fullmatch(simplified(heading.text)) and heading.text != columns.options.value:
            if columns_in_role(columns.headings, "value"):
                return columns.take("variable", heading.text)
            if not columns.is_numeric(at) and len(labels := sorted(set(columns.texts(at)[1]) - {""})) > 1:
                columns.notes.append(
                    f"{heading.text!r} names several variables, {labels[:4]}, and the rows of all are read; "
                    "select among them in the opened set"
                )
    return column


def value_candidates(columns: TableColumns) -> list[int]:
    """The free columns that may hold the observed values."""

    def is_candidate(column: int) -> bool:
        heading = columns.headings[column]
        # A pressure without units is no coordinate, so it may be what was measured.
        measured = heading.role == "pressure" and not (heading.units or columns.options.vertical_units)
        is_error = simplified(heading.name).endswith(ERROR_SUFFIXES[:-1])
        return bool(heading.text) and (heading.role in (None, "value") or measured) and not is_error

    names = {i: " ".join(words(h.name)) for i, h in enumerate(columns.headings) if i not in columns.taken}
    free = [i for i, name in names.items() if not _SURELY_FLAG.search(name)]
    found = [i for i in free if is_candidate(i) and columns.is_numeric(i)]
    return found or [i for i in free if columns.headings[i].role in VERTICAL_UNITS and columns.is_numeric(i)]


def _choose_value(columns: TableColumns) -> int:
    variable = columns.options.variable
    column = columns.take("value", variable if columns_named(columns.headings, variable) else None)
    if column is not None:
        return column
    candidates = value_candidates(columns)
    if len(candidates) != 1:
        raise InputError(
            f"no column is named {variable!r} or 'value'; choose the observed one with value=, "
            f"from {columns.listing(candidates or None)}"
        )
    columns.taken.add(candidates[0])
    note(f"The value is in the column {columns.listing(candidates)}, the only one left with numbers.")
    return candidates[0]


def _value_units(
    columns: TableColumns, value: int, values: np.ndarray
) -> tuple[str | None, np.ndarray | float]:
    """The units and each row's scale to them. With a column of units, `values` are converted in place."""
    column = None if columns.headings[value].units else columns.take("units")
    if column is None:
        return columns.headings[value].units, 1.0
    index, spellings = columns.texts(column)
    counts = np.bincount(index % len(spellings), minlength=len(spellings)) * [bool(s) for s in spellings]
    if not counts.any():
        return None, 1.0
    units = spellings[counts.argmax()]
    factors = [conversion(s, units) if convertible(s, units) else (np.nan, np.nan) for s in spellings]
    scale, offset = np.array(factors)[index].T
    columns.flag(np.isnan(scale), f"units that do not convert to {units!r}", column)
    values[:] = values * scale + offset
    return units, scale


def _own_error(columns: TableColumns, value: int) -> int | None:
    name = simplified(columns.headings[value].name)
    paired = {pair for suffix in ERROR_SUFFIXES for pair in (name + suffix, suffix + name)}
    found = [i for i, heading in enumerate(columns.headings) if simplified(heading.name) in paired]
    if len(found) > 1:
        raise InputError(f"{columns.listing(found)} could each be the error; choose with error=")
    column = columns.take("error", columns.headings[found[0]].text if found else None)
    return column if column is not None and (columns.numbers(column)[0] > 0).any() else None


def _subject_of_flag(heading: Heading) -> set[str] | None:
    """The words that say what a column of quality flags is about; None for any other column."""
    said = words(heading.name)
    if len(said) == 1 and (joined := _JOINED_FLAG.fullmatch(said[0])):
        said = ["flag", joined[1] or joined[2]]
    return set(said) - _FLAG_WORDS - _ABOUT_FLAGS if _FLAG_WORDS.intersection(said) else None


def _flags_of_used_columns(columns: TableColumns, value: int) -> list[int]:
    """The free columns of flags, except those whose headings fit an unused column best."""
    subjects = [_subject_of_flag(heading) for heading in columns.headings]
    said = {
        i: {*words(h.name), simplified(h.name)} for i, h in enumerate(columns.headings) if subjects[i] is None
    }
    found = []
    for column, subject in enumerate(subjects):
        if column in columns.taken:
            continue
        if subject is None:  # Météo-France puts a Q before the name
            if simplified(columns.headings[column].name) == f"q{simplified(columns.headings[value].name)}":
                found += [column] * (column == value + 1)
            continue
        fit = {i: (len(subject & each), -len(each)) for i, each in said.items() if subject & each}
        best = {i for i in fit if fit[i] == max(fit.values())}
        if not best or best & columns.taken:
            found.append(column)
    return found


def _note_unexplained_flags(columns: TableColumns, value: int) -> None:
    for column in _flags_of_used_columns(columns, value):
        index, cells = columns.texts(column)
        codes = [re.sub(r"[.,]0*$", "", "" if is_missing(cell) else cell.lower()) for cell in cells]
        ones = np.array([code == "1" for code in codes])[index][~columns.bad]
        found = {codes[i] for i in np.unique(index[~columns.bad])}
        # A few ones among blanks mark the exceptions.
        is_all_one = found <= {"1", ""} and 2 * ones.sum() > ones.size
        if not is_all_one and not all(map(_PASSED.fullmatch, found)):
            columns.notes.append(unexplained(columns.headings[column].text))


def _report_faults(columns: TableColumns, source: str) -> None:
    faults = "; ".join(columns.faults)
    if faults and (columns.bad | columns.rejected).all() and columns.bad.sum() > columns.rejected.sum():
        raise InputError(f"no row can be used: {faults}; check the columns {columns.listing()}")
    for loss in columns.notes:
        warn(f"{source}: {loss}")
    if faults:
        count = f"{columns.bad.sum():,} of {columns.bad.size:,} rows have good=False"
        if columns.rejected.any():
            count += f", besides {columns.rejected.sum():,} that the provider rejects"
        warn(f"{source}: {count}: {faults}")


def _add_other_columns(
    columns: TableColumns, arrays: dict[str, np.ndarray], units: dict[str, str | None], value: int
) -> None:
    for column in by_preference(columns.headings, "station"):
        if column not in columns.taken and columns.table.frame[column].notna().any():
            arrays["station"] = _as_typed(columns, column)
            note(f"The station is in the column {columns.listing([column])}.")
            columns.taken.add(column)
            break
    for column in by_preference(columns.headings, "elevation"):
        if column != value and (metres := _elevation(columns, column)) is not None:
            arrays["elevation"], units["elevation"] = metres, "m"
            note(f"The ground's elevation is in the column {columns.listing([column])}.")
            columns.taken.add(column)
            break
    for column, heading in enumerate(columns.headings):
        if column in columns.taken or not heading.text:
            continue
        plain = unicodedata.normalize("NFKD", heading.name if heading.units else heading.text)
        name = re.sub(r"[^a-z0-9]+", "_", plain.encode("ascii", "ignore").decode().lower()).strip("_")
        name = name[:200] if name[:1].isalpha() else f"column_{name[:200] or column + 1}"
        while name in _RESERVED or name in arrays:
            name += "_column"
        cells = columns.table.frame[column]
        if cells.dtype.kind == "M":
            arrays[name] = to_utc(pd.DatetimeIndex(cells), None)
        elif heading.role in ("station", "label") or (numbers := _all_numbers(columns, column)) is None:
            arrays[name] = _as_typed(columns, column)
        else:
            arrays[name], units[name] = numbers, heading.units


def _as_typed(columns: TableColumns, column: int) -> np.ndarray:
    index, cells = distinct_cells(columns.table.frame[column], as_typed=True)
    return np.array(cells, dtype=object)[index]


def _elevation(columns: TableColumns, column: int) -> np.ndarray | None:
    """In metres; None for the elevation angle of a beam, say."""
    units = columns.headings[column].length_units
    if units.startswith(("deg", "°", "rad")):
        return None
    if not columns.is_numeric(column):
        if any(re.match(r"-?\d", cell) for cell in columns.texts(column)[1]):
            columns.notes.append(
                f"{columns.listing([column])} is not used as the elevation: it is not numbers"
            )
        return None
    if not convertible(units, "m"):
        columns.notes.append(
            f"{columns.listing([column])} is not used as the elevation: {units!r} is no length"
        )
        return None
    values, unreadable = columns.numbers(column)
    if unreadable.any():
        columns.notes.append(
            f"{unreadable.sum():,} unreadable cells under {columns.listing([column])} are NaN"
        )
    return ground_metres(values, units)


def _all_numbers(columns: TableColumns, column: int) -> np.ndarray | None:
    if columns.table.frame[column].dtype.kind not in "fiu" and not columns.is_numeric(column):
        return None
    try:
        values, unreadable = columns.numbers(column)
    except InputError:  # ambiguous, so kept as typed
        return None
    return None if (unreadable & ~columns.bad).any() else values

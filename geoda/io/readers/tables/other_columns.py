"""The columns that describe a table's observations: the station, its elevation and all the rest."""

import re
import unicodedata

import numpy as np
import pandas as pd

from geoda.errors import InputError, note
from geoda.io.readers.tables.columns import Columns
from geoda.io.readers.tables.headings import by_preference
from geoda.io.readers.tables.numbers import distinct_cells
from geoda.observations.metadata import TABLE_NAMES
from geoda.observations.columns import ground_metres
from geoda.observations.times import to_utc
from geoda.units import convertible

_RESERVED = TABLE_NAMES | {"obs", "layer", "edge", "station", "elevation", "simulated", "member"}


def add_other_columns(
    columns: Columns, arrays: dict[str, np.ndarray], units: dict[str, str | None], value: int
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


def _as_typed(columns: Columns, column: int) -> np.ndarray:
    index, cells = distinct_cells(columns.table.frame[column], as_typed=True)
    return np.array(cells, dtype=object)[index]


def _elevation(columns: Columns, column: int) -> np.ndarray | None:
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


def _all_numbers(columns: Columns, column: int) -> np.ndarray | None:
    if columns.table.frame[column].dtype.kind not in "fiu" and not columns.is_numeric(column):
        return None
    try:
        values, unreadable = columns.numbers(column)
    except InputError:  # ambiguous, so kept as typed
        return None
    return None if (unreadable & ~columns.bad).any() else values

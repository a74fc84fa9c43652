"""The vertical position of a table's rows, and the pressures that are measurements instead."""

import numpy as np
import pandas as pd

from geoda.errors import InputError, note
from geoda.io.readers.numbers import simplified
from geoda.io.readers.tables.columns import TableColumns
from geoda.io.readers.tables.headings import QUALIFIED, by_preference, columns_in_role
from geoda.observations.table import VERTICAL_UNITS
from geoda.units import conversion, convertible

_AT_THE_GROUND = (500.0, 1090.0)  # hPa, from the highest stations to the highest reading on record
_NEAR_SEA_LEVEL = 940.0  # hPa
_USUAL_AT_SEA_LEVEL = 980.0  # hPa, below which a reading could as well be a low flight's
_SCATTER = 2.0  # hPa, among barometers at one place and time
_WEATHER = 60.0  # hPa, the most by which a barometer strays from its usual reading
_FASTEST_CHANGE = 30.0  # hPa in an hour, for a barometer in a hurricane


def usual_vertical(columns: TableColumns, arrays: dict[str, np.ndarray]) -> tuple[str, int] | None:
    """Takes the column that is named for a vertical coordinate, and returns its kind too.

    `arrays` has the rows' positions and times. Surface reports have such columns too, so doubt only warns.
    """
    options = columns.options
    if options.fixed().keys() & VERTICAL_UNITS.keys():
        return None
    found: dict[str, int] = {}
    for kind in VERTICAL_UNITS:
        named = [i for i in columns_in_role(columns.headings, kind) if i not in columns.taken]
        named = [i for i in named if columns.is_numeric(i)]
        if kind == "pressure" and not options.vertical_units:
            named = [i for i in named if not _is_barometer(columns, i, arrays)]
        if any(not columns.table.frame[i].equals(columns.table.frame[named[0]]) for i in named[1:]):
            doubt = f"{columns.listing(named)} could each be the {kind}; choose with {kind}="
            if columns.headings[named[0]].ranked_role[1] < QUALIFIED:
                raise InputError(doubt)
            columns.notes.append(doubt)
        elif named:
            found[kind] = named[0]
    usable = [kind for kind, i in found.items() if kind == "level_index" or _units(columns, kind, i)]
    # `depth` wins over `sensor height` and `air pressure`.
    usable = [kind for kind in usable if columns.headings[found[kind]].ranked_role[1] < QUALIFIED] or usable
    if len(usable) == 1 or "pressure" in usable:
        columns.taken.add(column := found[usable[0]])
        note(f"The vertical position is the {usable[0]} in the column {columns.listing([column])}.")
        return usable[0], column
    if options.vertical_units:
        raise InputError(
            f"vertical_units={options.vertical_units!r} fits no single column; name it with pressure=, "
            f"altitude=, height= or depth=, from {columns.listing()}"
        )
    if found:
        remedy = f"choose with {' or '.join(f'{k}=' for k in usable)}" if usable else "give vertical_units="
        columns.notes.append(
            f"{columns.listing(list(found.values()))} is not used as the vertical; "
            f"if the variable has levels, {remedy}"
        )
    return None


def read_vertical(columns: TableColumns, kind: str, column: int) -> tuple[np.ndarray, str | None]:
    """Each row's vertical position, and its units. Rows where it is unreadable are flagged."""
    values, unreadable = columns.numbers(column)
    columns.flag(unreadable, f"an unreadable {kind}", column)
    if kind == "level_index":
        return values, None
    if not (units := _units(columns, kind, column)):
        example = "'hPa' or 'Pa'" if kind == "pressure" else "'m' or 'ft'"
        raise InputError(f"{columns.listing([column])} needs units of {kind}; give vertical_units={example}")
    if kind == "depth" and (values < 0).any() and not (values > 0).any():
        values = np.abs(values)
        columns.notes.append(f"{columns.listing([column])} is negative, so it is taken to count upward")
    return values, units


def _units(columns: TableColumns, kind: str, column: int) -> str | None:
    """The column's units, if they suit the kind."""
    units = columns.options.vertical_units or columns.headings[column].length_units
    return units if convertible(units, "Pa" if kind == "pressure" else "m") else None


def _is_barometer(columns: TableColumns, column: int, arrays: dict[str, np.ndarray]) -> bool:
    """Whether a pressure is the weather at the ground, and so says nothing of where the value was taken."""
    heading, values = columns.headings[column], columns.numbers(column, doubtful=True)[0]
    if "lev" in simplified(heading.name) or simplified(heading.note).startswith(("db", "decibar")):
        return False
    known = np.isfinite(values) & ~columns.bad
    if not known.any():
        return False
    units = _units(columns, "pressure", column) or ("Pa" if np.median(values[known]) > 2000 else "hPa")
    hpa = values[known] * conversion(units, "hPa")[0]
    low, middle, high = np.percentile(hpa, [2, 50, 98], method="nearest")
    if low < _AT_THE_GROUND[0] or high > _AT_THE_GROUND[1] or (hpa % 25 == 0).all():
        return False
    place = [arrays[key][known] for key in ("latitude", "longitude")]
    by_place = pd.Series(hpa).groupby(place)
    swing = by_place.max() - by_place.min()
    times = [arrays["time"][known]] if "time" in arrays else []
    by_moment = pd.Series(hpa).groupby(place + times)
    at_once = (by_moment.max() - by_moment.min()).median()
    has_clock = bool(times) and (times[0] != times[0].astype("M8[D]")).any()
    is_profile = at_once > (_SCATTER if has_clock else _WEATHER / 2) or swing.median() > 2 * _WEATHER
    if times and by_moment.ngroups == np.unique(times[0]).size > 2:  # one instrument, which may be climbing
        hours = np.ptp(times[0]) / np.timedelta64(1, "h")
        is_profile |= high - low > max(_WEATHER / 2, _FASTEST_CHANGE * hours)
    is_station = by_place.size().median() > 2 and swing.median() < _WEATHER
    suits_ground = _suits_ground(columns, hpa, known)
    if is_profile or not (middle > _NEAR_SEA_LEVEL or is_station or suits_ground):
        return False
    guess = (
        f"{columns.listing([column])} is taken for a barometer's reading; if it is the vertical position, "
        f"give pressure={heading.text!r}"
    )
    is_sure = at_once <= _SCATTER and (middle > _USUAL_AT_SEA_LEVEL or suits_ground)
    # Only a plain name with units would be expected to place the rows.
    if is_sure or heading.ranked_role[1] == QUALIFIED or not heading.units:
        note(f"{guess}.")
    else:
        columns.notes.append(guess)
    return True


def _suits_ground(columns: TableColumns, hpa: np.ndarray, rows: np.ndarray) -> bool:
    """Whether these rows' pressures are those of the standard atmosphere at the stations' elevations."""
    for column in by_preference(columns.headings, "elevation"):
        if columns.is_numeric(column) and convertible(units := columns.headings[column].length_units, "m"):
            metres = columns.numbers(column)[0][rows] * conversion(units, "m")[0]
            standard = 1013.25 * (1 - np.minimum(metres, 9000) / 44330) ** 5.255
            return bool((np.abs(hpa - standard) < _WEATHER).mean() > 0.5)
    return False

"""Radiosonde soundings from NOAA's Integrated Global Radiosonde Archive, versions 2.0 to 2.2.

The columns and their names are those of the archive's format description, igra2-data-format.txt.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError, note, warn
from geoda.io.readers.base import Options, Reader, Source
from geoda.io.readers.tables.columns import TableColumns
from geoda.io.readers.tables.delimited import RawTable, peek_text, read_text
from geoda.io.readers.tables.formats import describe_columns
from geoda.io.readers.tables.headings import Heading, columns_named
from geoda.io.readers.tables.points import table_set
from geoda.observations.table import VERTICAL_UNITS

_HEADER = re.compile(
    r"#(?P<id>[A-Z]{2}\w{9}) (?P<day>\d{4} \d\d \d\d) (?P<hour>\d\d) (?P<release>[ \d]{4}) "
    r"(?P<levels>[ \d]{3}\d) .{8} .{8} (?P<lat> *-?\d+) +(?P<lon>-?\d+)\s*$"
)
_LEVEL = re.compile(
    r"[123][012] [-\d ]{5} [-\d ]{6}[ AB][-\d ]{5}[ AB][-\d ]{5}[ AB]([-\d ]{5} ){3}[-\d ]{4}\d\s*$"
)
_WIDTH = 51
_MISSING, _REMOVED = -9999, -8888  # the latter by the archive's quality assurance
# Each field's first and last character, counted from 1, its divisor and its units.
_FIELDS = {
    "PRESS": (10, 15, 1, "Pa"),
    "GPH": (17, 21, 1, "m"),
    "TEMP": (23, 27, 10, "degC"),
    "RH": (29, 33, 10, "%"),
    "DPDP": (35, 39, 10, "K"),
    "WDIR": (41, 45, 1, "degree"),
    "WSPD": (47, 51, 10, "m/s"),
}
_DERIVED = {"DEWPT": "degC", "UWND": "m/s", "VWND": "m/s"}
_STANDARD_NAMES = {
    "PRESS": "air_pressure",
    "GPH": "geopotential_height",
    "TEMP": "air_temperature",
    "RH": "relative_humidity",
    "DPDP": "dew_point_depression",
    "WDIR": "wind_from_direction",
    "WSPD": "wind_speed",
    "DEWPT": "dew_point_temperature",
    "UWND": "eastward_wind",
    "VWND": "northward_wind",
}


def _recognises(source: Source, options: Options) -> bool:
    return source.kind == "text" and bool(_HEADER.match(peek_text(source.path).lstrip().partition("\n")[0]))


def _open(source: Source) -> RawTable:
    """A row for each level, with its sounding's station, position and times."""
    lines = read_text(source.path).split("\n")
    is_header = np.array([line.startswith("#") for line in lines])
    rows = np.flatnonzero(~is_header & np.array([bool(line.strip()) for line in lines]))
    starts = np.flatnonzero(is_header)
    sounding = np.searchsorted(starts, rows) - 1
    soundings = _soundings(lines, starts)
    if not rows.size:
        raise InputError("its IGRA header has no levels under it; download it again")
    if (lost := soundings.pop("levels") != np.bincount(sounding, minlength=starts.size)).any():
        warn(
            f"{source.path}: the sounding on line {starts[lost.argmax()] + 1} does not have the number of "
            "levels that its header states; the file may be cut short"
        )
    malformed = np.array([not _LEVEL.match(lines[at]) for at in rows])
    text = np.array(["" if bad else lines[at] for at, bad in zip(rows, malformed, strict=True)], f"S{_WIDTH}")
    characters = text.view(np.uint8).reshape(-1, _WIDTH)
    cells = {name: _field(characters, first, last) / per for name, (first, last, per, _) in _FIELDS.items()}
    # The wind's direction is where it comes from.
    speed, angle = cells["WSPD"], np.radians(cells["WDIR"])
    cells["DEWPT"] = np.round(cells["TEMP"] - cells["DPDP"], 1)
    cells["UWND"], cells["VWND"] = -speed * np.sin(angle), -speed * np.cos(angle)
    units = {name: field[3] for name, field in _FIELDS.items()} | _DERIVED
    frame = soundings.iloc[sounding].reset_index(drop=True)
    minutes, seconds = np.divmod(_field(characters, 4, 8), 100)
    frame["level_time"] = frame["release_time"] + pd.to_timedelta(60 * minutes + seconds, "s")
    headings = [Heading(name, name) for name in frame] + [Heading(name, name, units[name]) for name in cells]
    frame = frame.assign(**cells).set_axis(range(len(headings)), axis=1)
    return RawTable(headings, frame, rows + 1, malformed, " ", ".")


def _field(characters: np.ndarray, first: int, last: int) -> np.ndarray:
    """The whole numbers between two columns of characters, given as (row, character); NaN if missing."""
    part = characters[:, first - 1 : last]
    digits = np.where(part >= ord("0"), part - ord("0"), 0)
    values = (
        digits @ 10.0 ** np.arange(last - first, -1, -1) * np.where((part == ord("-")).any(axis=1), -1, 1)
    )
    return np.where(np.isin(values, (_MISSING, _REMOVED)) | (part[:, -1] < ord("0")), np.nan, values)


def _soundings(lines: list[str], starts: np.ndarray) -> pd.DataFrame:
    """What each header states. The time is the nominal hour, or the release where that is unknown."""
    matches = [_HEADER.match(lines[at]) for at in starts]
    if None in matches:
        at = starts[matches.index(None)]
        raise InputError(f"line {at + 1} is no IGRA header: {lines[at][:80]!r}; download it again")
    stated = pd.DataFrame([match.groupdict() for match in matches if match])
    day = pd.to_datetime(stated["day"], format="%Y %m %d", errors="coerce")
    hour = stated["hour"].astype(int)
    nominal = day + pd.to_timedelta(hour.where(hour < 24), "h")
    hours, minutes = divmod(pd.to_numeric(stated["release"], errors="coerce"), 100)
    release = day + pd.to_timedelta(60 * hours.where(hours < 24) + minutes.where(minutes < 60, 0), "min")
    # The balloon of the midnight sounding is released on the day before.
    release -= pd.to_timedelta(((release - nominal) / pd.Timedelta(days=1)).round().fillna(0), "D")
    return pd.DataFrame({
        "station": stated["id"].astype(object),
        "latitude": stated["lat"].astype(int) / 1e4,
        "longitude": stated["lon"].astype(int) / 1e4,
        "time": nominal.fillna(release),
        "release_time": release,
        "levels": stated["levels"].astype(int),
    })  # fmt: skip


def _read(source: Source, options: Options) -> xr.Dataset:
    table = _open(source)
    wanted = options.value or options.variable
    wanted = next((name for name, standard in _STANDARD_NAMES.items() if standard == wanted), wanted)
    value = next((name for name in _STANDARD_NAMES if name == wanted.upper()), None)
    if value is None:
        raise InputError(f"it has no {wanted!r}; choose with value=, from {', '.join(_STANDARD_NAMES)}")

    def known(name: str) -> np.ndarray:
        return table.frame[columns_named(table.headings, name)[0]].notna().to_numpy()

    options, has_value = replace(options, value=value), known(value)
    if not has_value.any():
        raise InputError(f"no level has a {value}; choose another value=")
    if all(getattr(options, kind) is None for kind in VERTICAL_UNITS):
        # Pilot balloons have only heights.
        by_pressure = value != "PRESS" and (known("PRESS") & has_value).any()
        options = replace(options, pressure="PRESS") if by_pressure else replace(options, altitude="GPH")
    columns = TableColumns(table, options)
    columns.keep_rows(rows := has_value | table.malformed)
    if lost := (~rows).sum():
        note(f"{lost:,} levels whose {value} is missing, or was removed by IGRA's checks, are left out.")
    if options.pressure == "PRESS":
        columns.flag((~known("PRESS") & has_value)[rows], "no pressure, which altitude='GPH' would place")
    dataset = table_set(columns, str(source.path), flags_known=True)
    dataset.variables["value"].attrs["standard_name"] = _STANDARD_NAMES[value]
    if value in ("UWND", "VWND"):
        dataset.variables["value"].attrs["axes"] = "earth"
    return dataset


def _describe(source: Source) -> list[str]:
    lines = describe_columns(TableColumns(_open(source), Options()))
    values = f"value: {', '.join(map(repr, _STANDARD_NAMES))}"
    return [values if line.startswith("value") else line for line in lines]


READER = Reader(
    "IGRA soundings",
    _recognises,
    _read,
    _describe,
    frozenset({"variable", "value", "units", "error", "time", "pressure", "altitude"}),
)

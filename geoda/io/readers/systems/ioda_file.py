"""The variables of a JEDI IODA file by group and name, in the grouped and the flat `name@Group` layout."""

import re
from typing import Any

import numpy as np

from geoda.errors import InputError
from geoda.io.readers.base import plain
from geoda.io.readers.dates import times_after
from geoda.io.readers.faults import BEYOND_ANY_VALUE
from geoda.io.readers.netcdf import FileVariable
from geoda.observations.times import parse_iso
from geoda.state.time_units import explicit_origin
from geoda.units import conversion

_OFFSET_UNITS = re.compile(r"(second|minute|hour|day)s? since (.+?)(?: ?UTC)?", re.IGNORECASE)
_NO_UNITS = ("", "unknown", "none")


def variables_by_group(file: Any) -> dict[str, dict[str, FileVariable]]:
    """An open file's variables by group and name. The root's own are in the group ''."""
    groups = {
        title: {name: FileVariable.as_declared(each) for name, each in group.variables.items()}
        for title, group in file.groups.items()
    }
    for label, variable in file.variables.items():
        name, _, group = label.partition("@")
        groups.setdefault(group, {})[name] = FileVariable.as_declared(variable)
    for group in ("ObsValue", "ObsError"):  # JEDI too prefers what its filters derived
        if derived := groups.pop(f"Derived{group}", None):
            groups[group] = groups.get(group, {}) | derived
    return groups


class IodaFile:
    """The records of a file, which are its locations or each level of them. It reads variables by record."""

    def __init__(self, file: Any) -> None:
        self.groups = variables_by_group(file)
        self.attributes = {key: file.getncattr(key) for key in file.ncattrs()}
        latitude, longitude = (self.find("MetaData", key) for key in ("latitude", "longitude"))
        if latitude is None or longitude is None or latitude.ndim not in (1, 2):
            raise InputError("expected MetaData/latitude and MetaData/longitude, with one entry per location")
        self.position = {"latitude": latitude, "longitude": longitude}
        self.size: int = latitude.shape[0]
        self.level_dim: str | None = None
        self.levels = 1

    def record_by_level(self, values: FileVariable) -> None:
        """From now on, if `values` has a second dimension that is not of channels, give a record for each."""
        has_levels = values.ndim == 2 and values.shape[0] == self.size and not self.channels(values)
        self.level_dim, self.levels = (values.dims[1], values.shape[1]) if has_levels else (None, 1)

    def by_level(self, variable: FileVariable) -> bool:
        """Whether a variable is on (location, level) or on (level,)."""
        shapes = ((self.size, self.levels), (self.levels,))
        return variable.dims[-1:] == (self.level_dim,) and variable.shape in shapes

    def find(self, group: str, *names: str) -> FileVariable | None:
        """The first of the names that the group has, in either generation's spelling, or None."""
        held = self.groups.get(group, {})
        spellings = {plain(name): variable for name, variable in held.items()}
        found = (held.get(name, spellings.get(plain(name))) for name in names)
        return next((variable for variable in found if variable is not None), None)

    def channels(self, variable: FileVariable) -> list[int]:
        """The numbers of a variable's channels; none if it has one value per location."""
        if variable.ndim != 2 or plain(variable.dims[1]) not in ("channel", "channels", "nchans"):
            return []
        count = variable.shape[1]
        for labels in (
            self.find("", variable.dims[1]),
            self.find("MetaData", "sensorChannelNumber", "sensor_channel"),
            self.find("VarMetaData", "sensor_channel"),
        ):
            if labels is not None and labels.shape == (count,) and labels.is_numeric:
                numbers = np.ma.filled(labels.decoded(), 0).astype(int).tolist()
                if len(set(numbers)) == count and min(numbers, default=0) > 0:
                    return list(numbers)
        return list(range(1, count + 1))

    def numbers(
        self, variable: FileVariable, *, channel: int | None = None, ndim: int = 1, masked: bool = True
    ) -> np.ndarray:
        """A variable at each record as float64, with NaN for fill values. `channel` is an index.

        With `ndim=2` each record has a profile. Unless `masked`, the declared fills and range are ignored.
        """
        by_channel = channel is not None and variable.ndim == 2 and channel < variable.shape[1]
        fits = variable.ndim - by_channel == ndim and variable.shape[0] == self.size
        if not (fits or self.by_level(variable)) or not variable.is_numeric:
            expected = "one number" if ndim == 1 else "one profile"
            raise InputError(
                f"{label(variable)} should have {expected} for each of {self.size:,} locations, "
                f"found {np.dtype(variable.handle.dtype).name} on {variable.dims}"
            )
        stored = variable.decoded(np.s_[:, channel] if by_channel else ..., masked=masked)
        with np.errstate(invalid="ignore"):
            values = np.ma.asarray(stored, dtype=np.float64).filled(np.nan)
        if self.level_dim:
            spread = values if self.by_level(variable) else values[:, None]
            values = np.broadcast_to(spread, (self.size, self.levels)).ravel()
        # JEDI's own missing values lie near the end of each type's range, and are not always declared.
        lowest = 0.999 * np.iinfo(stored.dtype).min if stored.dtype.kind == "i" else -BEYOND_ANY_VALUE
        return np.where((values > lowest) & (values < BEYOND_ANY_VALUE), values, np.nan)

    def measures(self, variable: FileVariable, units: str, *, ndim: int = 1) -> np.ndarray:
        """A position in `units`, which are also JEDI's convention where the file states none."""
        values = self.numbers(variable, ndim=ndim)
        values[np.abs(values) >= 1e8] = np.nan  # BUFR's missing value, left in by some converters
        try:
            return values * conversion(units_of(variable) or units, units)[0]
        except InputError as error:
            raise InputError(f"{label(variable)}: {error}") from None

    def texts(self, variable: FileVariable) -> np.ndarray:
        """A variable's text at each record, empty where it is missing."""
        if variable.is_numeric:
            return np.array(["" if np.isnan(n) else f"{n:.15g}" for n in self.numbers(variable)], object)
        stored = variable.decoded()
        if stored.shape[:1] != (self.size,) or stored.ndim != 1 + (stored.dtype == "S1"):
            raise InputError(f"{label(variable)} should have one text for each of {self.size:,} locations")
        if stored.dtype == "S1":
            cells = [row.tobytes().decode("utf-8", "replace") for row in np.ma.filled(stored, b" ")]
        else:
            cells = [str(cell) for cell in np.ma.getdata(stored)]
        missing = ("MISSING*", "*** MISSING ***")
        texts = np.array(["" if cell in missing else cell.strip(" \0") for cell in cells], dtype=object)
        return texts.repeat(self.levels)

    def times(self) -> np.ndarray | None:
        """Each record's time in UTC: from an offset and its epoch, text, or hours around `date_time`."""
        variable = self.find("MetaData", "dateTime", "datetime")
        if variable is not None and not variable.is_numeric:
            distinct, index = np.unique(self.texts(variable).astype(str), return_inverse=True)
            return parse_iso(distinct.tolist())[index]
        if variable is not None:
            return self._offsets(variable, variable.stated_units)
        if (variable := self.find("MetaData", "time")) is None:
            return None
        stamp = re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\d\d)(?:\.0)?", str(self.attributes.get("date_time")))
        units = variable.stated_units
        if stamp and "since" not in units:
            units = "hours since {}-{}-{}T{}:00".format(*stamp.groups())
        return self._offsets(variable, units)

    def _offsets(self, variable: FileVariable, units: str) -> np.ndarray:
        parts = _OFFSET_UNITS.fullmatch(explicit_origin(units) or "")
        if parts is None or np.isnat(epoch := parse_iso([parts[2]])[0]):
            raise InputError(
                f"{label(variable)} has the units {units!r}; expected 'seconds since' and a date"
            )
        return times_after(epoch, self.numbers(variable) * conversion(parts[1].lower(), "ms")[0], "ms")


def units_of(variable: FileVariable) -> str | None:
    """A variable's units, or None if it states none."""
    units = variable.stated_units
    if units.lower() in _NO_UNITS:
        return None
    return "1" if units.lower() == "unitless" else units


def label(variable: FileVariable) -> str:
    """A variable's name with its group, for messages."""
    return variable.path.lstrip("/")

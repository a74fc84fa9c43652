"""Builds a set from a file's variables: the value and its error, its flags and its place.

The rows that cannot be used are counted by cause, for one warning about the file.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing, note, suggestion, warn
from geoda.io.readers.base import COMMON_OPTIONS, FilePeriods, Options
from geoda.io.readers.dates import calendar_periods
from geoda.io.readers.faults import missing_codes, unexplained
from geoda.io.readers.in_situ.coordinates import dates_in, find_bearing, find_time, holds_years
from geoda.io.readers.in_situ.quality import failures, flag_legend, flags_of, is_raised
from geoda.io.readers.in_situ.rows import AlignedVariables, RowIndex
from geoda.io.readers.in_situ.vertical import KINDS, Vertical
from geoda.io.readers.netcdf import Contents, FileVariable
from geoda.observations.columns import ground_metres, is_placed
from geoda.observations.metadata import TABLE_NAMES, assemble_set
from geoda.state.conventions import LATITUDE, LONGITUDE, RADIANS, cf_standard_names
from geoda.state.horizontal.vectors import Component
from geoda.state.intervals import statistic_in
from geoda.units import conversion, convertible, error_scale

PLACING_OPTIONS = COMMON_OPTIONS | {"latitude", "longitude", "time", "vertical_units", "missing", *KINDS}
_WIND = re.compile(r"\b(eastward|northward|zonal|meridional)\b.*\bwind\b")

_ERROR_ENDINGS = ("_error", "_err", "_uncertainty", "_unc", "_standard_error", "_repeatability")
_ERROR_NAMES = ("error", "obs_error", "uncertainty")  # not `sigma`, which may be a density or a level
_MEDIA = ("", "air_", "sea_water_", "sea_water_practical_")


class SetBuilder:
    """A set in the making, with a row for each element of the value that `rows` keeps.

    `columns` and `units` go by the set's names. `good` loses the rows that fail, and `notes` says why.
    """

    def __init__(self, aligned: AlignedVariables, options: Options, *, keep_empty: bool = True) -> None:
        self.aligned, self.options, self.missing = aligned, options, missing_codes(options)
        value = aligned.value
        values = value.numbers(self.missing, doubtful=True)
        self.rows = RowIndex(aligned, ~np.isnan(values), keep_empty=keep_empty)
        self.rows.require_counted()
        self.columns = {"value": self.rows.spread(values, value.dims)}
        self.units: dict[str, str | None] = {"value": value.text("units") or None}
        self.attrs: dict[str, dict[str, Any]] = defaultdict(dict, value=_meaning(value))
        self.good = ~np.isnan(self.columns["value"])
        self.notes = [] if self.good.any() else [f"{value.name!r} holds no values"]
        self.periods: FilePeriods | None = None
        self._unapplied: list[tuple[FileVariable, str, np.ndarray | None]] = []
        self.fault(
            value.outside_valid_range(self.columns["value"]), f"outside the valid range of {value.name!r}"
        )

    def fault(self, rows: np.ndarray, cause: str) -> None:
        """Mark these rows as not good, and count them under their cause."""
        if count := np.count_nonzero(rows & self.good):
            self.notes.append(f"{count:,} {'has' if count == 1 else 'have'} good=False: {cause}")
        self.good &= ~rows

    def screen(self, variable: FileVariable) -> None:
        """Apply the quality flags that belong to a variable. Those of the value are kept as columns.

        So are flags that belong to no variable, which may or may not concern the value.
        """
        is_value = variable is self.aligned.value
        own, loose = flags_of(variable, self.aligned)
        for flag in own + loose:
            failed = failures(flag, self.aligned.contents, tied=flag in own)
            rows = None if failed is None else self.rows.spread(failed, flag.dims, False)
            if flag in loose:
                self._unapplied.append((flag, self.keep(flag), rows))
            elif rows is None:
                self.keep(flag)
                self.notes.append(unexplained(flag.name))
            else:
                note(f"The flag {flag.name!r} is applied, and fails {np.sum(rows & self.good):,} records.")
                if self.good.any() and not (self.good & ~rows).any():
                    self.notes.append(f"the flag {flag.name!r} leaves none good")
                self.good &= ~rows
                if is_value:
                    self.keep(flag)

    def _doubts(self) -> list[str]:
        """A clause on the flags that are only kept, though they may speak against good records."""
        doubts = []
        for flag, name, failed in self._unapplied:
            marked = np.zeros(self.good.sum(), bool) if failed is None else failed[self.good]
            if failed is None or "flag_masks" in flag.attrs:
                marked |= is_raised(flag, self.columns[name][self.good])
            if count := np.count_nonzero(marked):
                doubts.append(f"{name!r} ({count:,})")
        if not doubts:
            return []
        return [
            f"some good ones are marked by {', '.join(doubts)}; the file does not tie these flags to "
            f"{self.aligned.value.name!r}, so they are not applied, only kept as columns to screen by"
        ]

    def add_own_flags(self) -> None:
        """Variables named `good` and `use` mean what they do in a set."""
        for flag in self.aligned.others():
            if (name := flag.name.lower()) not in ("good", "use"):
                continue
            codes = self.rows.spread(flag.codes(), flag.dims) if flag.is_numeric else None
            if codes is None or not np.isin(codes[~np.isnan(codes)], (0, 1)).all():
                self.keep(flag)
                self.notes.append(f"{flag.name!r} holds more than 0 and 1, so it is not applied, only kept")
            elif name == "good":
                self.good &= codes != 0
            else:
                self.columns["use"] = codes != 0

    def keep(self, variable: FileVariable, name: str | None = None) -> str:
        """Carry a variable along as a further column, and return that column's name."""
        if name is None:
            name = re.sub(r"\W", "_", variable.name, flags=re.ASCII).lower()
            if name in TABLE_NAMES or name in self.columns or name == "obs" or not name[:1].isalpha():
                name = f"file_{name}"
        if variable.kind == "U":
            self.columns[name] = self.rows.labels(variable)
        elif variable.is_numeric:
            self.columns[name] = self.rows.numbers(variable, self.missing)
            units = variable.text("units")
            self.units[name] = units if convertible(units, "m") or convertible(units, "Pa") else None
        if variable.is_numeric and (legend := flag_legend(variable)):
            self.attrs[name]["comment"] = legend
        return name

    def locate(self) -> list[FileVariable]:
        """Add the position and time that the file's variables give, and return those."""
        used = [find_bearing(self.aligned, bearing, self.options) for bearing in (LATITUDE, LONGITUDE)]
        degrees = []
        for variable, given in zip(used, (self.options.latitude, self.options.longitude), strict=True):
            units, angles = variable.text("units"), self.rows.numbers(variable, self.missing)
            if re.search(r"(?i)_(w|s|west|south)$", units):
                angles = -angles
            elif re.search(r"(?i:[ °](w|s|west|south))$|deg(rees?)?[WS]$", units) and not (angles < 0).any():
                angles = -angles  # outside CF's spellings, the letter often only labels signed numbers
            degrees.append(np.degrees(angles) if units.lower() in RADIANS else angles)
            if isinstance(given, float):  # the caller's number replaces them, so none is missing
                degrees[-1] = np.nan_to_num(degrees[-1], nan=given)
        self.add_position(*degrees)
        if time := find_time(self.aligned, self.options):
            self.add_time(
                self.rows.spread(dates_in(time, self.options), time.dims, np.datetime64("NaT", "s"))
            )
            self.periods = self._periods(time)
            used.append(time)
        return used

    def _periods(self, time: FileVariable) -> FilePeriods | None:
        """From CF's bounds and cell methods, or as ObsPack and AGAGE give the sampling time of a mean."""

        def at_rows(dates: np.ndarray, dims: Sequence[str]) -> np.ndarray:
            return self.rows.spread(dates, dims, np.datetime64("NaT", "s"))

        times, others = self.columns["time"], {each.name: each for each in self.aligned.others()}
        statistic = statistic_in(self.aligned.value.text("cell_methods"), ("time", time.name, *time.dims))
        bounds = self.aligned.contents.find(time.text("bounds"), time) if time.text("bounds") else None
        if statistic and bounds and bounds.shape == (*time.shape, 2):
            inherited = {key: time.attrs[key] for key in ("units", "calendar") if key in time.attrs}
            ends = np.sort(dates_in(replace(bounds, attrs=inherited | dict(bounds.attrs)), self.options))
            return FilePeriods(at_rows(ends[..., 0], time.dims), at_rows(ends[..., 1], time.dims), statistic)
        if holds_years(time, self.options):
            years = calendar_periods(self.rows.numbers(time, self.missing).astype(float))
            return FilePeriods(*years, statistic or "mean") if (years[1] > years[0]).any() else None
        pair = [others[name] for name in ("start_time", "midpoint_time") if name in others]
        if len(pair) == 2 and all(" since " in each.text("units") for each in pair):
            start, middle = (at_rows(dates_in(each, self.options), each.dims) for each in pair)
            return FilePeriods(start, middle + (middle - start), "mean")
        length = others.get("sampling_period")
        if length and length.is_numeric and "start of the sampling period" in time.text("comment"):
            units = length.text("units")
            seconds = self.rows.numbers(length) * (
                conversion(units, "s")[0] if convertible(units, "s") else 1
            )
            return FilePeriods(times, times + np.round(seconds).astype("timedelta64[s]"), "mean")
        return self.unbounded(statistic)

    def unbounded(self, statistic: str | None) -> FilePeriods | None:
        """Instants with a doubt, for a statistic over unknown periods that may be long enough to matter."""
        times = self.columns["time"]
        steps = np.diff(np.unique(times[~np.isnat(times)])) if statistic else ()
        if not statistic or not len(steps) or np.min(steps) < np.timedelta64(3, "h"):
            return None
        doubt = (
            f"are each a {statistic} over time, but the times have no bounds, so they are taken for instants"
        )
        return FilePeriods(times, times, statistic, f"{doubt}. Give period=, such as ('0 h', '24 h')")

    def add_position(self, latitude: np.ndarray, longitude: np.ndarray) -> None:
        """Add each row's latitude and longitude, in degrees."""
        self.columns |= {"latitude": latitude, "longitude": longitude}
        self.fault(np.isnan(latitude + longitude), "no position")
        self.fault(~is_placed(latitude, longitude), "an impossible position")

    def add_time(self, times: np.ndarray) -> None:
        """Add each row's time, given as datetime64[us] in UTC."""
        offsets = self.aligned.contents.find(
            "sst_dtime"
        )  # GHRSST: seconds from the file's time to the cell's
        if offsets and self.aligned.covers(offsets):
            note("sst_dtime is added to the file's time.")
            seconds = np.nan_to_num(self.rows.spread(offsets.codes(), offsets.dims)).clip(-1e8, 1e8)
            times = times + np.round(seconds).astype("timedelta64[s]")
        self.columns["time"] = times
        self.fault(np.isnat(times), "no time")

    def add_vertical(self, vertical: Vertical) -> None:
        """Add the vertical position. A missing one leaves a row good: a variable may have no levels."""
        kind, variable, units = vertical
        # -999 m is a real altitude in the sea, so a declared fill value is trusted to be the only one.
        declared = "_FillValue" in variable.attrs and "sea_water" in self.aligned.value.text("standard_name")
        values = self.rows.numbers(variable, self.missing or ([] if declared else None))
        known = values[~np.isnan(values)]
        upward = variable.text("positive").lower() == "up" or (known <= 0).all()
        if kind == "depth" and upward and known.size and np.median(known) < 0:
            values = -values
        self.columns[kind], self.units[kind] = values, units
        if vertical.is_sea_pressure:
            self.attrs[kind]["standard_name"] = "sea_water_pressure_due_to_sea_water"

    def add_elevation(self, variable: FileVariable) -> None:
        """Add the ground's elevation in metres, if the variable is a length."""
        if convertible(units := variable.text("units") or "m", "m"):
            self.columns["elevation"] = ground_metres(self.rows.numbers(variable, self.missing), units)
            self.units["elevation"] = "m"

    def add_error(self, variable: FileVariable | None) -> None:
        """Add the errors that a variable holds, in the value's units."""
        if variable is None:
            return
        errors = self.rows.spread(variable.numbers(self.missing, doubtful=True), variable.dims)
        errors *= error_scale(variable.name, variable.text("units"), self.units["value"], self.options.units)
        if self.options.error is None and self.good.any() and not (errors > 0).any():
            return  # the caller asks for error=
        if self.options.error is None:
            note(f"The errors are taken from {variable.name!r}.")
        self.columns["error"] = errors
        self.fault(
            ~(errors > 0), f"no error above zero in {variable.name!r} (a number as error= replaces it)"
        )

    def finish(self, path: Path | None) -> xr.Dataset:
        """The set, with one warning about the file at `path`, if that is given."""
        if path and (notes := self.notes + self._doubts()):
            warn(f"{path}: of {self.rows.size:,} records, {'; '.join(notes)}")
        columns = self.columns | {"good": self.good}
        dataset = assemble_set(columns, variable=self.options.variable, units=self.units, name=None)
        for name, attrs in self.attrs.items():
            dataset.variables[name].attrs.update(attrs)
        return self.periods.given_to(dataset) if self.periods else dataset

    def summary(self) -> list[str]:
        """The lines of `geoda inspect` on the records, their stations and their extent."""
        columns, good = self.columns, self.good
        lines = [f"{self.rows.size:,} records of {self.aligned.value.name}, {good.sum():,} of them good"]
        if "station" in columns:
            stations = sorted(set(columns["station"]) - {""})
            lines.append(
                f"stations: {len(stations):,} ({', '.join(stations[:3])}{', ...' * (len(stations) > 3)})"
            )
        for name in ("latitude", "longitude", "time", *KINDS):
            if name in columns and (known := columns[name][good & ~np.isnan(columns[name])]).size:
                ends = [
                    np.datetime_as_string(end, "m") if name == "time" else f"{end:.6g}"
                    for end in (known.min(), known.max())
                ]
                units = "UTC" if name == "time" else self.units.get(name, "")
                lines.append(f"{name}: {' to '.join(dict.fromkeys(ends))} {units}".rstrip())
        return lines + [f"note: {note}" for note in self.notes]


def _meaning(value: FileVariable) -> dict[str, Any]:
    """The attributes that operators read."""
    meaning: dict[str, Any] = {}
    standard_name = value.text("standard_name")
    # A name that CF lacks would spoil a saved set, but one that tells a vector's axes is needed.
    if Component.named(standard_name) or standard_name in cf_standard_names():
        meaning["standard_name"] = standard_name
    elif (wind := _WIND.search(value.text("long_name").lower())) and convertible(value.text("units"), "m/s"):
        meaning["standard_name"] = "eastward_wind" if wind[1] in ("eastward", "zonal") else "northward_wind"
    for key in ("molar_mass", "MW_g"):
        if (mass := value.attribute_numbers(key)).size == 1:
            meaning["molar_mass"] = float(mass[0])
    return meaning


def is_error(variable: FileVariable) -> bool:
    """Whether a variable is named as the error of another."""
    return f"_{variable.name.lower()}".endswith(_ERROR_ENDINGS) or _is_standard_error(variable)


def _is_standard_error(variable: FileVariable) -> bool:
    return variable.text("standard_name").endswith(" standard_error")


def choose_value(contents: Contents, candidates: Sequence[FileVariable], options: Options) -> FileVariable:
    """The observed variable: `value=`, else the one named like the state's, else the only candidate."""
    names = [each.name for each in candidates]
    if options.value is not None:
        if found := contents.find(options.value):
            return found
        raise InputError(
            f"value={options.value!r} is not a variable of the file.{suggestion(options.value, names)} "
            f"Choose from {listing(names, limit=60)}"
        )
    wanted = options.variable.lower()
    others = [getattr(options, key) for key in ("error", "latitude", "longitude", "time", *KINDS)]
    free = [each for each in candidates if each.name not in others]
    for matches in (
        [each for each in free if each.name == options.variable],
        [each for each in free if each.name.lower() == wanted],
        [each for each in free if each.text("standard_name") in [medium + wanted for medium in _MEDIA]],
        [each for each in free if each.text("long_name").lower().replace(" ", "_") == wanted],
        free,
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"no single variable is named like {options.variable!r}; choose the observed one with value=, "
        f"from {listing(names or contents.variables, limit=60)}"
    )


def find_error(aligned: AlignedVariables, options: Options) -> FileVariable | None:
    """The variable that `error=` names, or else the one that is named as the value's error, if any."""
    if options.error is not None:
        return aligned.named("error", options.error) if isinstance(options.error, str) else None
    value = aligned.value
    found = [
        each
        for each in aligned.others()
        if each.name.lower() in [value.name.lower() + ending for ending in _ERROR_ENDINGS]
        or (_is_standard_error(each) and each.name in value.listed("ancillary_variables"))
    ]
    found = found or [each for each in aligned.others() if each.name.lower() in _ERROR_NAMES]
    if len(found) > 1:
        raise InputError(
            f"{listing(each.name for each in found)} could each be the error; choose with error="
        )
    return found[0] if found else None


def value_lines(candidates: Sequence[FileVariable], *, has_error: bool) -> list[str]:
    """The lines of `geoda inspect` on what may be the value, and on the keywords that opening needs."""
    needs = ["variable="]
    needs += ["value="] * (len(candidates) != 1)
    needs += ["units="] * (not any(each.text("units") for each in candidates))
    needs += ["error="] * (not has_error)
    described = [f"{each.name} [{each.text('units') or 'no units'}]" for each in candidates]
    return [f"value: {', '.join(described) or 'none found'}", f"needs: {', '.join(needs)}"]

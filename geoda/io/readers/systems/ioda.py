"""One variable, or one channel of it, of a JEDI IODA file as a set."""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoda.errors import InputError, note, warn
from geoda.io.readers.base import COMMON_OPTIONS, Options, Reader, Source, holds_numbers
from geoda.io.readers.systems import ioda_vertical
from geoda.io.readers.systems.ioda_file import IodaFile, units_of, variables_by_group
from geoda.io.readers.systems.records import choose, plain, usual_faults, without_faults
from geoda.observations.metadata import assemble_set, axes_attribute
from geoda.units import error_scale

_WORST_NCEP_MARK = 3
_NCEP_GROUPS = ("ObsType", "PreUseFlag", "QualityMarker")
# The flat layout seldom states units; these are the ones that JEDI's operators assume.
_USUAL_UNITS = {
    r"(air|virtual)temperature(at2m)?|brightnesstemperature\d*": "K",
    r"(east|north)wardwind|wind(east|north)ward(at10m)?": "m s-1",
    r"specifichumidity(at2m)?": "kg kg-1",
    r"(surface|station)pressure": "Pa",
}
_STANDARD_NAMES = {
    r"airtemperature(at2m)?": "air_temperature",
    r"virtualtemperature(at2m)?": "virtual_temperature",
    r"dewpointtemperature(at2m)?": "dew_point_temperature",
    r"specifichumidity(at2m)?": "specific_humidity",
    r"relativehumidity(at2m)?": "relative_humidity",
    r"(surface|station)pressure": "surface_air_pressure",
    r"pressurereducedtomeansealevel": "air_pressure_at_mean_sea_level",
    r"winddirection": "wind_from_direction",
    r"(sea)?watertemperature": "sea_water_temperature",
    r"(sea)?waterpotentialtemperature": "sea_water_potential_temperature",
}
_TOTAL_COLUMNS = {
    plain(f"{gas}Total"): f"atmosphere_mole_content_of_{gas}"
    for gas in ("carbon_monoxide", "methane", "nitrogen_dioxide", "ozone")
}


class _Observed(NamedTuple):
    name: str
    variable: Any
    channel: int | None = None  # an index

    @property
    def units(self) -> str | None:
        usual = (units for names, units in _USUAL_UNITS.items() if re.fullmatch(names, plain(self.name)))
        return units_of(self.variable) or next(usual, None)


def _recognises(source: Source, options: Options) -> bool:
    if source.kind != "netcdf":
        return False
    with source.netcdf() as file:
        return "ObsValue" in variables_by_group(file)


def _choose(file: IodaFile, options: Options) -> _Observed:
    """A channel is named as in JEDI, `brightnessTemperature_7`."""
    choices: dict[str, _Observed] = {}
    listing = []
    for name, variable in file.groups["ObsValue"].items():
        channels = file.channels(variable)
        choices |= {f"{name}_{n}": _Observed(name, variable, i) for i, n in enumerate(channels)}
        if not channels:
            choices[name] = _Observed(name, variable)
        listing.append(_listed(name, channels))
    if not choices or not file.size:
        raise InputError("it holds no observations")
    return choices[choose(options.value, options.variable, choices, listing)]


def _listed(name: str, channels: list[int]) -> str:
    if not channels:
        return name
    numbers = channels if len(channels) <= 24 else [*channels[:12], "...", channels[-1]]
    return f"{name}_N for the channel N ({', '.join(map(str, numbers))})"


def _read(source: Source, options: Options) -> xr.Dataset:
    with source.netcdf() as opened:
        file = IodaFile(opened)
        observed = _choose(file, options)
        name, units = observed.name, observed.units
        if units and not (units_of(observed.variable) or options.units):
            note(f"{name} states no units, and is taken to be in {units}, as JEDI assumes.")
        retrieval = ioda_vertical.is_retrieval(file, name, options.units or units)
        if retrieval:
            if options.named_vertical():
                raise InputError(f"{name} is a retrieval, which takes no vertical coordinate; leave that out")
            columns, faults = ioda_vertical.retrieval_columns(file, name, options.units or units)
        elif observed.channel is not None or plain(name).startswith("brightnesstemperature"):
            columns, faults = {}, {}  # any height is the satellite's or the ground's
        else:
            file.record_by_level(observed.variable)
            columns, faults = ioda_vertical.point_columns(file, name, options)
        columns["value"] = file.numbers(observed.variable, channel=observed.channel)
        columns |= _error(file, observed, options) | _whereabouts(file)
        passed = _screen(file, observed, columns, source)
    # Variables share the locations, so a missing value is ordinary.
    present = np.isfinite(columns["value"])
    faults = usual_faults(columns, options) | faults
    locations = np.arange(file.size).repeat(file.levels)
    columns["good"] = without_faults(passed & present, faults, locations, "index", source.path)
    if retrieval or file.levels > 1:  # profiles are padded to one length
        columns = {key: values[present] for key, values in columns.items()}
    known = {**ioda_vertical.UNITS, "elevation": "m", "pressure_bounds": "Pa", "value": units}
    dataset = assemble_set(columns, variable=options.variable, units=known, name=None)
    component = re.search("eastward|northward|zonal|meridional", plain(name))
    dataset.variables["value"].attrs.update(axes_attribute("earth" if component else None), long_name=name)
    for names, standard_name in _STANDARD_NAMES.items():
        if re.fullmatch(names, plain(name)):
            dataset.variables["value"].attrs["standard_name"] = standard_name
    if retrieval and plain(name) in _TOTAL_COLUMNS:  # which gives a state in kg/kg the gas's molar mass
        dataset.variables["value"].attrs["standard_name"] = _TOTAL_COLUMNS[plain(name)]
    return dataset


def _error(file: IodaFile, observed: _Observed, options: Options) -> dict[str, np.ndarray]:
    group = options.error if isinstance(options.error, str) else "ObsError"
    variable = file.find(group, observed.name)
    if variable is None and isinstance(options.error, str):
        groups = [key for key in file.groups if "Error" in key and file.find(key, observed.name) is not None]
        raise InputError(
            f"error={group!r} is no group with {observed.name}; give a number, or one of {groups}"
        )
    if variable is None or isinstance(options.error, float):
        return {}
    errors = file.numbers(variable, channel=observed.channel)
    if (own := units_of(variable)) != "1":
        errors *= error_scale(f"{group}/{observed.name}", own, observed.units, options.units)
    return {"error": errors} if (errors > 0).any() else {}


def _whereabouts(file: IodaFile) -> dict[str, np.ndarray]:
    columns = {}
    for key in ("latitude", "longitude"):
        variable = file.find("MetaData", key)
        variable.set_auto_mask(False)  # its valid_range may be that of the other convention for longitudes
        degrees = file.numbers(variable)
        columns[key] = np.where(np.abs(degrees) <= 360.001, degrees, np.nan)
    if (times := file.times()) is not None:
        columns["time"] = times
    if (station := file.find("MetaData", "stationIdentification", "station_id")) is not None:
        columns["station"] = file.texts(station)
    return columns


def _screen(
    file: IodaFile, observed: _Observed, columns: dict[str, np.ndarray], source: Source
) -> np.ndarray:
    """Which records pass the provider's flags and those of a JEDI run. The flags are added to `columns`."""
    for key, groups in (("qc", ("PreQC", "QualityMarker")), ("jedi_qc", ("EffectiveQC", "EffectiveQC0"))):
        found = [variable for group in groups if (variable := file.find(group, observed.name)) is not None]
        if found:
            columns[key] = file.numbers(found[0], channel=observed.channel)
    zeros = np.zeros(len(columns["value"]))
    flags, present = columns.get("qc", zeros), np.isfinite(columns["value"])
    acceptable = (flags >= 0) & (flags <= _WORST_NCEP_MARK)
    radiance = plain(observed.name).startswith("brightnesstemperature")
    if radiance or all(file.find(group, observed.name) is None for group in _NCEP_GROUPS):
        if not radiance and (doubtful := present & acceptable & (flags > 0)).any():
            warn(
                f"{source.path}: {doubtful.sum():,} records with a PreQC of 1 to 3 have good=False, JEDI's "
                "default; if these are NCEP's quality marks, which pass, set `good` from the column `qc`",
            )
        acceptable = flags == 0
    if "qc" in columns:
        note(f"The provider's quality marks fail {(present & ~acceptable).sum():,} records.")
    if unflagged := (present & np.isnan(flags)).sum():
        warn(f"{source.path}: {unflagged:,} records with a value but no PreQC have good=False, as in JEDI")
    return np.asarray(acceptable & (columns.get("jedi_qc", zeros) == 0))


def _describe(source: Source) -> list[str]:
    with source.netcdf() as opened:
        file = IodaFile(opened)
        lines, needs = [f"{file.size:,} locations"], ["variable="]
        for name, variable in file.groups["ObsValue"].items():
            observed, channels = _Observed(name, variable), file.channels(variable)
            if not holds_numbers(variable) or variable.ndim not in (1, 2):
                lines.append(f"value: {name} (cannot be read: it is not numbers by location and level)")
                continue
            count = np.isfinite(file.numbers(variable, ndim=variable.ndim)).sum()
            facts = [observed.units or "units unknown"]
            if ioda_vertical.is_retrieval(file, name, observed.units):
                facts.append("a retrieval")
            lines.append(f"value: {_listed(name, channels)}, {count:,} ({', '.join(facts)})")
            needs += ["value="] * (len(file.groups["ObsValue"]) > 1 or len(channels) > 1)
            needs += ["units="] * (observed.units is None) + ["error="] * (
                file.find("ObsError", name) is None
            )
    return [*lines, f"needs: {', '.join(dict.fromkeys(needs))}"]


READER = Reader("JEDI IODA", _recognises, _read, _describe, COMMON_OPTIONS | set(ioda_vertical.UNITS))

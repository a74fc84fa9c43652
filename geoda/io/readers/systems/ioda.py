"""One variable, or one channel of it, of a JEDI IODA file as a set: of points, stations or retrievals."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoda.errors import InputError, note, warn
from geoda.io.readers.base import (
    COMMON_OPTIONS,
    Arrays,
    Options,
    Reader,
    Source,
    choose,
    plain,
)
from geoda.io.readers.faults import usual_faults, without_faults
from geoda.io.readers.netcdf import FileVariable
from geoda.io.readers.systems.ioda_file import IodaFile, label, units_of, variables_by_group
from geoda.observations.columns import ground_metres
from geoda.observations.metadata import assemble_set, axes_attribute
from geoda.observations.retrieval import pressure_faults
from geoda.units import convertible, error_scale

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

_VERTICAL_UNITS = {"pressure": "Pa", "altitude": "m", "height": "m", "depth": "m"}
# In order of preference. JEDI's `height` is above sea level.
_VERTICAL_NAMES = {
    "depth": ("depth", "depthBelowWaterSurface", "depthBelowSoilSurface"),
    "pressure": ("pressure", "air_pressure"),
    "altitude": ("height", "altitude", "height_above_mean_sea_level"),
}
_AT_SURFACE = re.compile(r"surface|stationpressure|sealevel|at(2|10)m|snow|seaice|altimeter")
_COLUMN = re.compile(r"(total|column|layer)$|totalcolumn|integratedlayer")
_ANCILLARY = "RetrievalAncillaryData"
_TALLEST_MAST, _HIGHEST_STATION = 100.0, 5500.0  # m
_WIDEST_PRESSURE_SWING = 1e4  # Pa, between a station and the standard atmosphere


class _Observed(NamedTuple):
    """A variable of the group ObsValue, or one channel of it."""

    name: str
    variable: FileVariable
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
        retrieval = _is_retrieval(file, name, options.units or units)
        if retrieval:
            if options.named_vertical():
                raise InputError(f"{name} is a retrieval, which takes no vertical coordinate; leave that out")
            columns, faults = _retrieval_columns(file, name, options.units or units)
        elif observed.channel is not None or plain(name).startswith("brightnesstemperature"):
            columns, faults = {}, {}  # any height is the satellite's or the ground's
        else:
            file.record_by_level(observed.variable)
            columns, faults = _point_columns(file, name, options)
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
    known = {**_VERTICAL_UNITS, "elevation": "m", "pressure_bounds": "Pa", "value": units}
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
    for key, variable in file.position.items():
        # Its valid_range may be that of the other convention for longitudes.
        degrees = file.numbers(variable, masked=False)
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
            if not variable.is_numeric or variable.ndim not in (1, 2):
                lines.append(f"value: {name} (cannot be read: it is not numbers by location and level)")
                continue
            count = np.isfinite(file.numbers(variable, ndim=variable.ndim)).sum()
            facts = [observed.units or "units unknown"]
            if _is_retrieval(file, name, observed.units):
                facts.append("a retrieval")
            lines.append(f"value: {_listed(name, channels)}, {count:,} ({', '.join(facts)})")
            needs += ["value="] * (len(file.groups["ObsValue"]) > 1 or len(channels) > 1)
            needs += ["units="] * (observed.units is None) + ["error="] * (
                file.find("ObsError", name) is None
            )
    return [*lines, f"needs: {', '.join(dict.fromkeys(needs))}"]


def _point_columns(file: IodaFile, name: str, options: Options) -> tuple[Arrays, Arrays]:
    """The vertical coordinate, or `elevation` for surface stations; and the misfit records by cause."""
    if named := options.named_vertical():
        return _named(file, *named), {}
    found = {
        kind: values
        for kind, names in _VERTICAL_NAMES.items()
        if (variable := file.find("MetaData", *names)) is not None
        and (file.levels == 1 or file.by_level(variable))
        and np.isfinite(values := _positions(file, variable, kind)).any()
    }
    if file.levels > 1:
        if not found:
            raise InputError(
                f"{name} has {file.levels} values along {file.level_dim!r} at each location, but no "
                "pressure, height or depth in MetaData varies along it; name one with pressure=, altitude=, "
                "height= or depth="
            )
        return dict([next(iter(found.items()))]), {}
    station = {}
    if (variable := file.find("MetaData", "stationElevation")) is not None:
        station["elevation"] = ground_metres(file.measures(variable, "m"), "m")
    if _AT_SURFACE.search(plain(name)):
        on_ground = "altitude" in found and not re.search(r"at\d+m", plain(name))
        return station or ({"elevation": found["altitude"]} if on_ground else {}), {}
    if variable is not None and "depth" not in found:
        aloft = _aloft(file.measures(variable, "m"), found)
        # A few wrong elevations do not make a file of stations one of soundings.
        known = np.isfinite(station["elevation"]).sum()
        if known and aloft.sum() <= 0.1 * known:
            return station, {"a place far above its station; pressure= or altitude= places all aloft": aloft}
    return dict(list(found.items())[:1]), {}


def _aloft(elevation: np.ndarray, found: Arrays) -> np.ndarray:
    """Aircraft report their altitude as the station's, and some sondes the station's as their own."""
    elevation = np.where(elevation == 9999, np.nan, elevation)  # NCEP's code for an unknown one
    aloft = elevation > _HIGHEST_STATION
    if "altitude" in found:
        aloft |= np.where(found["altitude"] == 9999, np.nan, found["altitude"]) - elevation > _TALLEST_MAST
    if "pressure" in found:
        standard = 101325 * np.exp(-np.clip(np.nan_to_num(elevation), 0, None) / 8000)
        # Without an elevation, only a pressure that no station has tells.
        aloft |= found["pressure"] < np.where(np.isnan(elevation), 5e4, standard - _WIDEST_PRESSURE_SWING)
    return aloft


def _named(file: IodaFile, kind: str, name: str) -> Arrays:
    if (variable := file.find("MetaData", str(name))) is None:
        raise InputError(
            f"{kind}={name!r} is not in MetaData; choose from {', '.join(file.groups['MetaData'])}"
        )
    return {kind: _positions(file, variable, kind)}


def _positions(file: IodaFile, variable: FileVariable, kind: str) -> np.ndarray:
    values = file.measures(variable, _VERTICAL_UNITS[kind])
    # Files made for ROMS count depths downwards from zero.
    return np.abs(values) if kind == "depth" and not (values > 0).any() else values


def _is_retrieval(file: IodaFile, name: str, units: str | None) -> bool:
    """Whether the values stand for a column or a smoothed profile, and so for no point."""
    return bool(
        _kernels(file)
        or file.find(_ANCILLARY, "pressureVertice") is not None
        or _COLUMN.search(plain(name))
        or (units and convertible(units, "mol m-2"))
    )


def _kernels(file: IodaFile) -> list[FileVariable]:
    every = (item for group in file.groups.values() for item in group.items())
    return [variable for name, variable in every if "averagingkernel" in plain(name)]


def _retrieval_columns(file: IodaFile, name: str, units: str | None) -> tuple[Arrays, Arrays]:
    """JEDI's y = aprioriTerm + Σ kernel x partial column; and the faulty records by cause."""
    kernel, vertices = (file.find(_ANCILLARY, each) for each in ("averagingKernel", "pressureVertice"))
    remedy = "open the provider's own file, or build the set with geoda.column_observations"
    others = [variable for variable in _kernels(file) if variable is not kernel]
    if vertices is None or (kernel is None and others):
        found = f"its kernel is stored as {label(others[0])}" if others else "it has no pressureVertice"
        raise InputError(
            f"{name} is a retrieval, not a point value, but {found}; expected {_ANCILLARY}/pressureVertice "
            f"and at most one averagingKernel, on (Location, Layer); {remedy}"
        )
    if not (units and convertible(units, "mol m-2")):
        raise InputError(
            f"{name} is a retrieval in the units {units!r}, and JEDI defines the kernel only for amounts "
            f"such as 'mol m-2'; give units= if it is one, or {remedy}"
        )
    bounds = file.measures(vertices, "Pa", ndim=2)
    weights = np.ones_like(bounds[:, 1:]) if kernel is None else file.numbers(kernel, ndim=2)
    if weights.shape[1] + 1 != bounds.shape[1] or not weights.shape[1]:
        raise InputError(
            f"pressureVertice needs one entry more than {weights.shape[1]} layers, found {bounds.shape[1]}"
        )
    columns = {"averaging_kernel": weights, "pressure_bounds": bounds}
    if (prior := file.find(_ANCILLARY, "aprioriTerm")) is not None:
        columns["prior_value"] = file.numbers(prior)  # the retrieval of air without the gas
    return columns, {
        "gaps in its kernel, pressures or prior": np.isnan(np.column_stack(list(columns.values()))).any(
            axis=1
        ),
        "pressures out of order": pressure_faults(bounds),
    }


READER = Reader("JEDI IODA", _recognises, _read, _describe, COMMON_OPTIONS | set(_VERTICAL_UNITS))

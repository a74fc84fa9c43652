"""Where an IODA file's observations are in the vertical: on a level, at a station or in a column."""

import re
from typing import Any

import numpy as np

from geoda.errors import InputError
from geoda.io.readers.base import Options
from geoda.io.readers.systems.ioda_file import IodaFile, label
from geoda.io.readers.systems.records import plain
from geoda.observations.columns import ground_metres
from geoda.observations.retrieval import pressure_faults
from geoda.units import convertible

Columns = dict[str, np.ndarray]

UNITS = {"pressure": "Pa", "altitude": "m", "height": "m", "depth": "m"}
# In order of preference. JEDI's `height` is above sea level.
_USUAL_NAMES = {
    "depth": ("depth", "depthBelowWaterSurface", "depthBelowSoilSurface"),
    "pressure": ("pressure", "air_pressure"),
    "altitude": ("height", "altitude", "height_above_mean_sea_level"),
}
_AT_SURFACE = re.compile(r"surface|stationpressure|sealevel|at(2|10)m|snow|seaice|altimeter")
_COLUMN = re.compile(r"(total|column|layer)$|totalcolumn|integratedlayer")
_ANCILLARY = "RetrievalAncillaryData"
_TALLEST_MAST, _HIGHEST_STATION = 100.0, 5500.0  # m
_WIDEST_PRESSURE_SWING = 1e4  # Pa, between a station and the standard atmosphere


def point_columns(file: IodaFile, name: str, options: Options) -> tuple[Columns, Columns]:
    """The vertical coordinate, or `elevation` for surface stations; and the misfit records by cause."""
    if named := options.named_vertical():
        return _named(file, *named), {}
    found = {
        kind: values
        for kind, names in _USUAL_NAMES.items()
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
    if station and "depth" not in found:
        aloft = _aloft(file.measures(variable, "m"), found)
        # A few wrong elevations do not make a file of stations one of soundings.
        known = np.isfinite(station["elevation"]).sum()
        if known and aloft.sum() <= 0.1 * known:
            return station, {"a place far above its station; pressure= or altitude= places all aloft": aloft}
    return dict(list(found.items())[:1]), {}


def _aloft(elevation: np.ndarray, found: Columns) -> np.ndarray:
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


def _named(file: IodaFile, kind: str, name: str) -> Columns:
    if (variable := file.find("MetaData", str(name))) is None:
        raise InputError(
            f"{kind}={name!r} is not in MetaData; choose from {', '.join(file.groups['MetaData'])}"
        )
    return {kind: _positions(file, variable, kind)}


def _positions(file: IodaFile, variable: Any, kind: str) -> np.ndarray:
    values = file.measures(variable, UNITS[kind])
    # Files made for ROMS count depths downwards from zero.
    return np.abs(values) if kind == "depth" and not (values > 0).any() else values


def is_retrieval(file: IodaFile, name: str, units: str | None) -> bool:
    """Whether the values stand for a column or a smoothed profile, and so for no point."""
    return bool(
        _kernels(file)
        or file.find(_ANCILLARY, "pressureVertice") is not None
        or _COLUMN.search(plain(name))
        or (units and convertible(units, "mol m-2"))
    )


def _kernels(file: IodaFile) -> list[Any]:
    every = (item for group in file.groups.values() for item in group.items())
    return [variable for name, variable in every if "averagingkernel" in plain(name)]


def retrieval_columns(file: IodaFile, name: str, units: str | None) -> tuple[Columns, Columns]:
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

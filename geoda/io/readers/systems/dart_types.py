"""What the name of a DART observation type says. A sequence itself states no units."""

import re
from collections.abc import Collection

_AIR = re.compile(
    r"(RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|MARINE_SFC|LAND_SFC|METAR|SYNOP|AIRS|ATOV|SAT|PROFILER)_"
)
_SEA = re.compile(
    r"(ARGO|ADCP|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[TX]?CTD|STD|[MXD]BT|APB|FERRY|FERRYBOX|HFRADAR|OCEAN)_"
    r"|.*(SEA_SURFACE_|(SALINITY|CURRENT_COMPONENT|_SS[THS])$)"
)
_COMPONENT = re.compile(r"(^|_)[UV]_(WIND_COMPONENT|CURRENT_COMPONENT|10_METER_WIND)$")
# Relative humidity and salinity are absent because converters differ on them.
_AIR_UNITS = {
    r"_(TEMPERATURE|DEWPOINT)(_2_METER)?$": "K",
    r"_SPECIFIC_HUMIDITY(_2_METER)?$": "kg kg-1",
    r"_ALTIMETER$": "hPa",
    r"_(SFC|SURFACE)_PRESSURE$": "Pa",
    r"_GEOPOTENTIAL_HGT$": "m",
}
_AIR_NAMES = {
    r"_TEMPERATURE(_2_METER)?$": "air_temperature",
    r"_DEWPOINT(_2_METER)?$": "dew_point_temperature",
    r"_SPECIFIC_HUMIDITY(_2_METER)?$": "specific_humidity",
    r"_RELATIVE_HUMIDITY(_2_METER)?$": "relative_humidity",
    r"_(SFC|SURFACE)_PRESSURE$": "surface_air_pressure",
}


def type_standard_name(name: str) -> str | None:
    """What CF calls the quantity. Ocean converters differ between in-situ and potential temperature."""
    names = _AIR_NAMES if _AIR.match(name) and not re.search("VIRTUAL|POTENTIAL|BRIGHTNESS", name) else {}
    return next((standard for ending, standard in names.items() if re.search(ending, name)), None)


def type_units(name: str) -> str | None:
    """The units that DART's convention fixes, if it does."""
    if is_component(name):
        return "m s-1"
    if _SEA.match(name):
        return "degC" if name.endswith(("_TEMPERATURE", "_SST")) else None
    if _AIR.match(name):
        return next((units for ending, units in _AIR_UNITS.items() if re.search(ending, name)), None)
    return None


def is_component(name: str) -> bool:
    """Whether it is an eastward or northward wind or current."""
    return bool(_COMPONENT.search(name))


def is_below_surface(name: str, types: Collection[str]) -> bool | None:
    """Whether what DART calls its height is a depth, given all the file's `types`. None if nothing tells."""
    if _SEA.match(name) or name.startswith("SOIL_"):
        return True
    in_air, in_sea = (any(map(medium.match, types)) for medium in (_AIR, _SEA))
    if in_air == in_sea and name == "TEMPERATURE":  # DART defines it for the ocean and for the air
        return None
    return in_sea and not in_air and name.endswith("TEMPERATURE")

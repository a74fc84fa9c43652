"""The names by which files mark their quantities and axes. The names of axes are compared in lower case."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from geoda.state.model import VerticalKind


@cache
def cf_standard_names() -> Mapping[str, str]:
    """Every name and alias in CF's standard name table, with its canonical units, which may be empty."""
    lines = (files("geoda.state") / "standard_names.txt").read_text(encoding="utf-8").splitlines()
    entries = (line.partition(" ") for line in lines if not line.startswith("#"))
    return {name: units for name, _, units in entries}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


@dataclass(frozen=True)
class Bearing:
    """How latitude or longitude is recognised."""

    role: str  # its standard name, and the keyword of `annotate`
    units: frozenset[str]
    names: frozenset[str]
    variants: str  # a pattern for names such as lat_u, which count only with a unit of angle


LATITUDE = Bearing(
    "latitude",
    _words("degrees_north degree_north degrees_n degree_n degreesn degreen"),
    _words("lat latitude lats latitudes nav_lat xlat xlat_m geolat tlat lat2d"),
    r"[cevtuq]lat|(nav_|geo|x)?lat(itude)?(_?(cell|vertex|edge|node|face|rho|psi)|_?[tuvfc])|gphi[tuvf]",
)
LONGITUDE = Bearing(
    "longitude",
    _words("degrees_east degree_east degrees_e degree_e degreese degreee"),
    _words("lon longitude lons longitudes long nav_lon xlong xlong_m xlon geolon tlon tlong lon2d"),
    r"[cevtuq]long?|(nav_|geo|x)?lon(g|gitude)?(_?(cell|vertex|edge|node|face|rho|psi)|_?[tuvfc])|glam[tuvf]",
)
MAP_DIMS = _words("x y rlat rlon south_north west_east") | LATITUDE.names | LONGITUDE.names
FACE_DIMS = _words("nf face faces nface nfaces tile tiles ntile ntiles panel")  # of a cubed sphere
RADIANS = _words("radian radians rad")


@dataclass(frozen=True)
class MapAxis:
    """How the x or y of a grid mapping is recognised."""

    letter: str  # its `axis` attribute
    standard_names: frozenset[str]
    names: frozenset[str]


MAP_X = MapAxis(
    "X",
    _words("projection_x_coordinate projection_x_angular_coordinate grid_longitude"),
    _words("x xc x0 xgrid easting rlon srlon grid_longitude projection_x_coordinate lon longitude"),
)
MAP_Y = MapAxis(
    "Y",
    _words("projection_y_coordinate projection_y_angular_coordinate grid_latitude"),
    _words("y yc y0 ygrid northing rlat srlat grid_latitude projection_y_coordinate lat latitude"),
)

# THREDDS and GrADS number the dimensions that a file has twice, as in ensemble0 and ens1.
_MEMBER_NAME = re.compile(
    r"number|perturbation_?number|([ni]_?|num_?)?"
    r"(ens(emble)?s?|(ens(emble)?_?)?(mem|memb|members?|mbr)|reali[sz]ations?)"
    r"(_?(id|index|idx|no|num|number|dim|size)|\d)?"
)


def names_members(name: object) -> bool:
    """Whether the name is one that files give to the dimension of the members."""
    return bool(_MEMBER_NAME.fullmatch(str(name).lower()))


VALID_TIME_NAMES = _words("valid_time validtime time_valid")
TIME_NAMES = _words("time times t xtime time_counter ocean_time date datetime timestep")
LEAD_TIME_NAMES = _words("step leadtime lead_time forecast_period")

LEVEL_NAMES = _words(
    "lev level levels levs ilev nlev mlev plev z nz k zlev layer layers sigma eta hybrid model_level "
    "model_level_number bottom_top bottom_top_stag s_rho s_w vertical isobaric pressure_level"
)
VERTICAL_STANDARD_NAMES: dict[str, VerticalKind] = {
    "air_pressure": "pressure",
    "sea_water_pressure": "pressure",
    "sea_water_pressure_due_to_sea_water": "pressure",
    "altitude": "altitude",
    "height_above_mean_sea_level": "altitude",
    "height_above_geopotential_datum": "altitude",
    "height": "height",
    "depth": "depth",
    "depth_below_geoid": "depth",
}
# These count from a surface that geoda does not know, whatever the variable is called.
OTHER_DATUMS = _words(
    "height_above_reference_ellipsoid height_above_sea_floor depth_below_sea_floor geopotential_height"
)
VERTICAL_NAMES: dict[str, VerticalKind] = {
    **dict.fromkeys(_words("pressure air_pressure pres pfull plev pressure_level isobaricinhpa"), "pressure"),
    **dict.fromkeys(_words("altitude alt heightabovesea"), "altitude"),
    **dict.fromkeys(_words("height heightaboveground height_above_ground"), "height"),
    **dict.fromkeys(_words("depth deptht depthu depthv depthw depthbelowsea depthbelowland"), "depth"),
}
# Phrases of a long_name that say what a coordinate in metres measures; the first match counts.
VERTICAL_PHRASES: dict[str, VerticalKind] = {
    "above ground": "height",
    "above the surface": "height",
    "above sea level": "altitude",
    "above mean sea level": "altitude",
    "altitude": "altitude",
    "depth": "depth",
}
# Terrain-following coordinates often carry hPa or m, but their values hold only over an ideal surface.
NOMINAL_PHRASES = ("hybrid", "sigma", "ref full pressure", "ref half pressure")
UNITS_IN_NAME = {"isobaricinhpa": "hPa", "isobaricinpa": "Pa"}
SEA_PRESSURE_UNITS = _words("db dbar dbars decibar decibars")
SI_UNITS: dict[VerticalKind, str] = {"pressure": "Pa", "altitude": "m", "height": "m", "depth": "m"}


def is_sea_pressure(units: str, standard_name: str) -> bool:
    """Whether a pressure with these attributes is that of the sea rather than the air."""
    if standard_name == "air_pressure":
        return False
    return units.strip().lower() in SEA_PRESSURE_UNITS or standard_name.startswith("sea_water_pressure")

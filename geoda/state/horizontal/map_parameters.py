"""From a grid mapping's attributes as files write them to those that pyproj reads rightly.

pyproj takes zero for a centre that it does not find, and metres for every length, without a word.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

_LATITUDE = "latitude_of_projection_origin"
# CF gives each projection one of these names; files mix them up.
_MERIDIANS = (
    "longitude_of_central_meridian",
    "longitude_of_projection_origin",
    "straight_vertical_longitude_from_pole",
)
_CENTRED = (
    "albers_conical_equal_area",
    "azimuthal_equidistant",
    "lambert_azimuthal_equal_area",
    "lambert_conformal_conic",
    "orthographic",
    "stereographic",
    "vertical_perspective",
)
_ON_A_MERIDIAN = (
    "geostationary",
    "lambert_cylindrical_equal_area",
    "mercator",
    "sinusoidal",
    "transverse_mercator",
)
_CONES = ("albers_conical_equal_area", "lambert_conformal_conic")
_SCALE = "scale_factor_at_projection_origin"
_OFFSETS = ("false_easting", "false_northing")
_FURTHEST_OFFSET = 7e7  # m, with a zone's number in front
_RADII = ("earth_radius", "semi_major_axis", "semi_minor_axis")
_NUMERIC = (_LATITUDE, *_MERIDIANS, *_OFFSETS, *_RADII, _SCALE, "standard_parallel", "inverse_flattening")


def cf_parameters(attributes: Mapping[str, Any], axis_metres: float) -> dict[str, Any]:
    """`axis_metres` is the length of one unit of x and y."""
    given = {key: _numbers(value) if key in _NUMERIC else value for key, value in attributes.items()}
    kind = given.get("grid_mapping_name")
    if stated := [given[key] for key in _MERIDIANS if key in given]:
        given = dict.fromkeys(_MERIDIANS, stated[0]) | given
    if kind in _CONES and np.size(given.get("standard_parallel", ())) == 1:
        # Given one parallel, pyproj would put Lambert's origin on it, and Albers' second at the equator.
        given.setdefault(_LATITUDE, given["standard_parallel"])
        given["standard_parallel"] = (given["standard_parallel"],) * 2
    if kind == "polar_stereographic" and abs(given.get(_LATITUDE, 0)) == 90 and "standard_parallel" in given:
        # pyproj would choose the pole by the parallel's sign.
        given["standard_parallel"] = float(np.copysign(given["standard_parallel"], given[_LATITUDE]))
    given = _with_one_figure(given)
    if kind == "mercator" and "standard_parallel" in given and given.get(_SCALE) == 1:
        del given[_SCALE]  # true scale on that parallel
    if kind == "lambert_cylindrical_equal_area" and given.get(_SCALE, 2) <= 1 and has_size(given):
        # pyproj would find the parallel of that scale on WGS 84, whatever the figure of the earth.
        scale = given.pop(_SCALE)
        sine = np.sqrt((1 - scale**2) / (1 - scale**2 * _eccentricity_squared(given)))
        given.setdefault("standard_parallel", float(np.degrees(np.arcsin(sine))))
    # CF gives the offsets in the unit of x and y. Some files keep metres, which shows by their size.
    offsets = {key: axis_metres * given[key] for key in _OFFSETS if key in given}
    return given | offsets if all(abs(each) < _FURTHEST_OFFSET for each in offsets.values()) else given


def _with_one_figure(given: dict[str, Any]) -> dict[str, Any]:
    """The figure of the earth in metres, less what pyproj would prefer to it."""
    figure = (*_RADII, "inverse_flattening")
    given = {key: value for key, value in given.items() if key not in figure or value}
    given |= {key: 1000 * given[key] for key in _RADII if 6000 < given.get(key, 0) < 7000}  # in km
    if "semi_major_axis" in given and given.keys().isdisjoint(("semi_minor_axis", "inverse_flattening")):
        given["earth_radius"] = given.pop("semi_major_axis")  # pyproj would take WGS 84
    if has_size(given):
        given.pop("horizontal_datum_name", None)
    return given


def has_size(parameters: Mapping[str, Any]) -> bool:
    """Whether the attributes give the size of the earth."""
    return "earth_radius" in parameters or "semi_major_axis" in parameters


def _eccentricity_squared(given: Mapping[str, Any]) -> float:
    if "earth_radius" in given:
        return 0.0
    if "inverse_flattening" in given:
        return float(1 - (1 - 1 / given["inverse_flattening"]) ** 2)
    return float(1 - (given["semi_minor_axis"] / given["semi_major_axis"]) ** 2)


def require_complete(parameters: Mapping[str, Any]) -> None:
    """Raise where pyproj would guess: KeyError for an attribute, as for those that it cannot do without."""
    kind = parameters.get("grid_mapping_name")
    if kind in (*_CENTRED, *_ON_A_MERIDIAN) and _MERIDIANS[0] not in parameters:
        raise KeyError(_MERIDIANS[0])
    if kind in _CENTRED and _LATITUDE not in parameters:
        raise KeyError(_LATITUDE)
    if kind == "oblique_mercator" and parameters["azimuth_of_central_line"] % 360:
        # PROJ turns the map so that y points north at the centre; pyproj leaves y along the central line.
        raise ValueError("its attributes do not tell which way x and y point; add its crs_wkt")


def _numbers(value: Any) -> Any:
    if isinstance(value, str):
        with suppress(ValueError):
            numbers = tuple(map(float, value.replace(",", " ").split()))
            return numbers[0] if len(numbers) == 1 else numbers
    return value

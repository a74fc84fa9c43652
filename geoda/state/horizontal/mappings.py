"""CF grid mappings: which one a variable has, its x and y, and the way to and from the globe.

A mapping's attributes are repaired before pyproj reads them, since it takes zero for a centre that it does
not find, and metres for every length, without a word.
"""

import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from geoda.errors import InputError, listing
from geoda.kernels.sphere import unit_vectors
from geoda.state.catalogue import Catalogue
from geoda.state.conventions import MAP_X, MAP_Y, RADIANS, MapAxis
from geoda.units import conversion, convertible

_WKT = ("crs_wkt", "spatial_ref")
_PROJ = (
    "proj4",
    "proj4_params",
    "proj4string",
    "proj4text",
    "proj4_string",
    "proj_params",
    "proj",
    "epsg_code",
)
_ROUND_TRIP = 1e-5  # radians that a place may move on its way to a map and back
Parameters = tuple[tuple[str, Any], ...]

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


@dataclass(frozen=True)
class Projection:
    """A map on its own datum, on which latitudes and longitudes are taken as they are."""

    parameters: Parameters
    name: str
    rotated: bool  # x and y are degrees about another pole
    metres: float  # in one unit of x and y
    transformer: Any
    degrees: float  # in one unit of the datum's angles
    meridian: float  # the datum's prime meridian, in degrees east

    def to_map(self, latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y and x; NaN off the map."""
        east = (longitude - self.meridian + 180) % 360 - 180
        y, x = self._transform(latitude / self.degrees, east / self.degrees, "FORWARD")
        if "proj=geos" in self.transformer.definition:
            # On a sphere, PROJ draws the side that an imager cannot see over the side that it can.
            miss = unit_vectors(*self.to_globe(y, x)) - unit_vectors(
                *np.broadcast_arrays(latitude, longitude)
            )
            seen = np.linalg.norm(miss, axis=-1) < _ROUND_TRIP
            return np.where(seen, y, np.nan), np.where(seen, x, np.nan)
        return y, x

    def to_globe(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude; NaN off the globe."""
        latitude, longitude = self._transform(y, x, "INVERSE")
        return np.clip(latitude * self.degrees, -90, 90), longitude * self.degrees + self.meridian

    def _transform(self, y: np.ndarray, x: np.ndarray, direction: str) -> tuple[np.ndarray, np.ndarray]:
        y, x = np.broadcast_arrays(y, x)
        # pyproj takes an array of one value for a scalar, with a warning.
        arguments = [values.item() if values.size == 1 else values.flatten() for values in (x, y)]
        found = np.reshape(self.transformer.transform(*arguments, direction=direction), (2, *y.shape))
        found = np.where(np.isfinite(found).all(axis=0), found, np.nan)
        return found[1], found[0]


def find_mapping(catalogue: Catalogue, name: str, dims: Collection[str]) -> tuple[str, str, str] | None:
    """The names of the variable's projected or rotated mapping and of its y and x, if it has all three."""
    named = _named_mappings(catalogue, name)
    if not any(crs in catalogue.variables for crs in named):
        marked = catalogue.having("grid_mapping_name", *_WKT, *_PROJ)
        present = [crs for crs in marked if _is_mapping(catalogue, crs)]
        named = {present[0]: []} if len(present) == 1 else {}
    for crs, axes in named.items():
        if _is_mapping(catalogue, crs):
            listed = axes or listed_positions(catalogue, name)
            y, x = (_find_axis(catalogue, axis, axes, listed, dims) for axis in (MAP_Y, MAP_X))
            if y and x:
                return crs, y, x
    return None


def prime_meridian(catalogue: Catalogue, name: str, longitude: str) -> float:
    """The degrees east of Greenwich from which a latitude_longitude mapping counts the longitude."""
    for crs, axes in _named_mappings(catalogue, name).items():
        if catalogue.text(crs, "grid_mapping_name") == "latitude_longitude" and longitude in (
            axes or [longitude]
        ):
            stated = catalogue.text(crs, "longitude_of_prime_meridian")
            try:
                return float(stated or 0)
            except ValueError:
                raise InputError(f"the prime meridian of {crs!r} is {stated!r}, expected degrees") from None
    return 0.0


def _named_mappings(catalogue: Catalogue, name: str) -> dict[str, list[str]]:
    """Each mapping with its coordinates, from either "crs" or "crs: x y other_crs: lat lon"."""
    text = catalogue.text(name, "grid_mapping").replace(",", " ")
    parts = re.split(r"(\S+?)\s*:", text)
    return {crs: axes.split() for crs, axes in zip(parts[1::2], parts[2::2], strict=True)} or {text: []}


def listed_positions(catalogue: Catalogue, name: str) -> list[str]:
    """The coordinates that a variable names, itself or through its UGRID mesh."""
    on_mesh = catalogue.text(catalogue.text(name, "mesh"), f"{catalogue.text(name, 'location')}_coordinates")
    return catalogue.listed_coordinates(name) + on_mesh.split()


def projection_of(catalogue: Catalogue, crs: str, x: str) -> Projection | None:
    """The map that the variable `crs` defines, with `x` as its x; None for plain latitude and longitude."""
    plain = {key: np.asarray(value).ravel().tolist() for key, value in catalogue.variables[crs].attrs.items()}
    attributes = {key: v[0] if len(v) == 1 else tuple(v) for key, v in plain.items()}
    try:
        return _projection(
            tuple(_cf_parameters(attributes, _metres_in(catalogue, x, attributes) or 1.0).items())
        )
    except (RuntimeError, LookupError, TypeError, ValueError) as fault:  # pyproj's own are RuntimeErrors
        reason = f"it lacks the attribute {fault}" if isinstance(fault, KeyError) else str(fault)
        raise InputError(f"its grid mapping {crs!r} cannot be read ({reason})") from None


def map_scale(catalogue: Catalogue, axis: str, projection: Projection) -> float:
    """The factor from an x or y as stored to the projection's own unit."""
    units = catalogue.text(axis, "units").lower()
    if projection.rotated:
        if not units or "deg" in units or units in RADIANS:
            return 180 / np.pi if units in RADIANS else 1.0
        raise InputError(f"{axis!r} is in {units!r}, expected degrees about the rotated pole")
    parameters = dict(projection.parameters)
    if not units and parameters.keys() & {*_WKT, *_PROJ}:
        return 1.0
    if metres := _metres_in(catalogue, axis, parameters):
        return metres / projection.metres
    raise InputError(f"{axis!r} has the units {units!r}, expected a length, as in units={{{axis!r}: 'm'}}")


def _metres_in(catalogue: Catalogue, axis: str, parameters: dict[Any, Any]) -> float | None:
    """The length on the map of an axis' unit, if it has one."""
    units = catalogue.text(axis, "units").lower()
    if units in RADIANS and "perspective_point_height" in parameters:  # an imager's scan angles
        return float(parameters["perspective_point_height"])
    return conversion(units, "m")[0] if units and convertible(units, "m") else None


def _is_mapping(catalogue: Catalogue, name: str) -> bool:
    kind = catalogue.text(name, "grid_mapping_name")
    if kind == "latitude_longitude" or name not in catalogue.dims:
        return False
    defined = bool(kind) or any(catalogue.text(name, key) for key in (*_WKT, *_PROJ))
    # Concatenation repeats a mapping along members or times; a field with such attributes is no mapping.
    return defined and (bool(kind) or len(catalogue.dims[name]) < 2)


def _find_axis(
    catalogue: Catalogue, axis: MapAxis, only: list[str], listed: list[str], dims: Collection[str]
) -> str | None:
    ranks = {}
    for name in only or catalogue.variables:
        if catalogue.spans(name, dims) and name not in catalogue.bounds:
            standard_name = catalogue.text(name, "standard_name")
            marks = (
                standard_name in axis.standard_names,
                catalogue.text(name, "axis").upper() == axis.letter,
                str(name).lower() in axis.names,
            )
            if any(marks) and standard_name not in ("latitude", "longitude"):
                ranks[name] = (bool(catalogue.dims[name]), name in listed or name in dims, *marks)
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise InputError(f"its {axis.letter} coordinate could be any of {listing(best)}")
    return best[0] if best else None


def _first_readable(given: dict[str, Any]) -> Any:
    """The pyproj CRS from the best of the mapping's definitions that can be read."""
    import pyproj

    def from_attributes() -> pyproj.CRS:
        crs = pyproj.CRS.from_cf({key: value for key, value in given.items() if key not in _WKT})
        _require_complete(given)
        return crs

    readers: list[Callable[[], Any]] = [
        partial(pyproj.CRS, given[k]) for k in (*_WKT, *_PROJ) if given.get(k)
    ]
    if given.get("grid_mapping_name"):
        # A PROJ string is whole, whereas CF attributes beside it often leave out the size of the earth.
        ahead = _WKT if _has_size(given) else (*_WKT, *_PROJ)
        readers.insert(sum(bool(given.get(key)) for key in ahead), from_attributes)
    for read in readers[:-1]:
        with suppress(RuntimeError, KeyError, ValueError):
            return read()
    return readers[-1]()


@lru_cache(maxsize=16)
def _projection(parameters: Parameters) -> Projection | None:
    import pyproj  # Slow to import, and most grids do without it.

    given = dict(parameters)
    kind, crs = given.get("grid_mapping_name", ""), _first_readable(given)
    while crs.is_compound or crs.is_bound:
        crs = crs.sub_crs_list[0] if crs.is_compound else crs.source_crs
    base: Any = crs.source_crs
    if base is None:
        return None
    operation: Any = crs.coordinate_operation
    rotated = crs.is_geographic or "ob_tran o_proj=l" in operation.method_name
    # Within one datum no shift is needed, so PROJ never asks for a grid file or the network.
    transformer = pyproj.Transformer.from_crs(base, crs, always_xy=True)
    name = "rotated pole" if rotated else kind.replace("_", " ") or operation.method_name
    meridian = np.degrees(base.prime_meridian.longitude * base.prime_meridian.unit_conversion_factor)
    degrees = round(float(np.degrees(base.axis_info[0].unit_conversion_factor)), 12)
    metres = crs.axis_info[0].unit_conversion_factor
    return Projection(parameters, name, rotated, metres, transformer, degrees, float(meridian))


def _cf_parameters(attributes: Mapping[str, Any], axis_metres: float) -> dict[str, Any]:
    """The attributes in the form that pyproj reads rightly. One unit of x and y is `axis_metres` long."""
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
    if kind == "lambert_cylindrical_equal_area" and given.get(_SCALE, 2) <= 1 and _has_size(given):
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
    if _has_size(given):
        given.pop("horizontal_datum_name", None)
    return given


def _has_size(parameters: Mapping[str, Any]) -> bool:
    """Whether the attributes give the size of the earth."""
    return "earth_radius" in parameters or "semi_major_axis" in parameters


def _eccentricity_squared(given: Mapping[str, Any]) -> float:
    if "earth_radius" in given:
        return 0.0
    if "inverse_flattening" in given:
        return float(1 - (1 - 1 / given["inverse_flattening"]) ** 2)
    return float(1 - (given["semi_minor_axis"] / given["semi_major_axis"]) ** 2)


def _require_complete(parameters: Mapping[str, Any]) -> None:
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

"""The models on FV3's cubed sphere: NOAA's UFS and GFDL's, and NASA's GEOS with GCHP.

All label their rows and columns as degrees, though these only count the cells of a face.
"""

import re
from collections.abc import Collection
from functools import partial

import numpy as np
import xarray as xr

from geoda.errors import InputError, note
from geoda.state.catalogue import Catalogue, scale_to
from geoda.state.dialects.base import Dialect, Variables, name_quantities, restate, supply, term_for
from geoda.state.model import Coordinate, Formula, Term
from geoda.state.vertical.formulas import Stacked, hybrid_pressure, layers_between
from geoda.units import GRAVITY

# MAPL repeats the long name as the standard name.
_GEOS_NAMES = {
    "surface_pressure": "surface_air_pressure",
    "sea_level_pressure": "air_pressure_at_mean_sea_level",
    "surface geopotential height": "surface_geopotential",
    "surface_geopotential_height": "surface_geopotential",
    "pressure_thickness": "air_pressure_thickness",
    "mid_level_pressure": "air_pressure",
    "mid_layer_heights": "altitude",
    "relative_humidity_after_moist": "relative_humidity",
}
_AT_A_HEIGHT = re.compile(r"^\d+-meter_")
_COARSEST_CUBE = 12  # cells along the edge of a face
_UNSTRETCHED = {"STRETCH_FACTOR": 1.0, "TARGET_LAT": -90.0, "TARGET_LON": 170.0}

_FV3_QUANTITIES = {
    "air_temperature": "T tmp temp t2m tmp2m",
    "specific_humidity": "sphum spfh q2m spfh2m",
    "surface_air_pressure": "pressfc ps",
    "surface_altitude": "hgtsfc zsurf orog orog_filt",
    "surface_geopotential": "phis",
    "eastward_wind": "ugrd ugrd10m ua ucomp u_srf",
    "northward_wind": "vgrd vgrd10m va vcomp v_srf",
    "area_type": "vtype slmsk land",
    "soil_type": "stype sotyp",
    "status_flag": "slope sltyp",  # classes of slope
}
# Restarts give every unit as "none".
_FV3_UNITS = {
    "K": "T t2m tsea tisfc tg3 stc",
    "kg kg-1": "sphum liq_wat ice_wat rainwat snowwat graupel o3mr q2m",
    "Pa": "delp ak",
    "m": "DZ",
    "m s-1": "u v W ua va u_srf v_srf",
    "m2 s-2": "phis",
    "m3 m-3": "smc slc",
}
_FV3_CENTRES = (("lat", "lon"), ("grid_latt", "grid_lont"), ("geolat", "geolon"), ("grid_yt", "grid_xt"))
_FV3_ROWS, _FV3_COLUMNS = re.compile(r"yaxis_\d|grid_yt"), re.compile(r"xaxis_\d|grid_xt")


class Geos(Dialect):
    """NASA's GEOS and GCHP. A restart has the six faces along `lat`, and gives no positions."""

    name = "GEOS"
    telltale_dims = ("Xdim", "nf")
    telltale_variables = ("DELP_DRY",)
    fixed_names = "PHIS|AREA|FRLAND|FRLAKE|FROCEAN|FRLANDICE"

    def recognises(self, state: xr.Dataset) -> bool:
        by_gmao = "Global Modeling and Assimilation" in str(state.attrs.get("Institution", ""))
        return by_gmao or super().recognises(state) or _is_folded(state)

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        if "Xdim" in state.sizes or "face" in str(getattr(variables.get("nf"), "attrs", "")):
            # For GrADS, the faces pose as members.
            restate(variables, "nf", axis="", grads_dim="")
        for name, variable in list(variables.items()):
            if str(variable.attrs.get("long_name")).startswith("Fake L"):
                restate(variables, name, units="1", standard_name="")
            stated = str(variable.attrs.get("standard_name", ""))
            if (meant := _GEOS_NAMES.get(stated, _AT_A_HEIGHT.sub("", stated))) != stated:
                restate(variables, name, standard_name=meant, geoda_prognostic="yes")
        if _is_folded(state):
            _add_cube(variables, state)
        axes = [variables[dim] for dim in ("lat", "lon") if dim in variables and dim in state.sizes]
        # A part of a restart no longer tells where it lies.
        if _is_folded(state) or (
            "DELP_DRY" in variables and axes and all(_counts_cells(a.values) for a in axes)
        ):
            for dim in ("lat", "lon"):
                restate(variables, dim, units="1", standard_name="")
            supply(variables, "lev", positive="down")
            restate(variables, "DELP_DRY", standard_name="air_pressure_thickness")
        elif "nf" in state.sizes and any(str(name).startswith(("SpeciesConc", "Met_")) for name in variables):
            restate(variables, "lev", positive="up")  # GCHP's diagnostics are, whatever they say


def _is_folded(state: xr.Dataset) -> bool:
    """Whether this is a restart, in which `lat` counts the rows of all six faces."""
    size = state.sizes.get("lon", 0)
    return (
        size >= _COARSEST_CUBE
        and state.sizes.get("lat") == 6 * size
        and all(
            dim in state.variables and np.array_equal(state.variables[dim], np.arange(state.sizes[dim]) + 1)
            for dim in ("lat", "lon")
        )
    )


def _add_cube(variables: Variables, state: xr.Dataset) -> None:
    """The centres of gnomonic cells, evenly spaced along the cube's edges, with Schmidt's stretching."""
    size = state.sizes["lon"]
    factor, north, east = (float(state.attrs.get(key, usual)) for key, usual in _UNSTRETCHED.items())
    a, b = np.meshgrid(*[np.sqrt(2) * np.tan(np.arcsin(3**-0.5) * np.linspace(-1, 1, size + 1))] * 2)
    one = np.ones_like(a)
    faces = np.array([[one, a, b], [-a, one, b], [-a, -b, one], [-one, -b, -a], [b, -one, -a], [b, a, -one]])
    x, y, z = np.moveaxis(faces / np.linalg.norm(faces, axis=1, keepdims=True), 1, 0)
    # The corners are drawn towards the south pole, which is then turned to the target.
    pull = (1 - factor**2) / (1 + factor**2)
    x, y, z = np.array([np.sqrt(1 - pull**2) * x, np.sqrt(1 - pull**2) * y, pull + z]) / (1 + pull * z)
    tilt = np.radians(north + 90)
    corners = np.array([x * np.cos(tilt) + z * np.sin(tilt), y, z * np.cos(tilt) - x * np.sin(tilt)])
    pairs = corners[..., 1:] + corners[..., :-1]
    x, y, z = (pairs[..., 1:, :] + pairs[..., :-1, :]).reshape(3, 6 * size, size)
    latitude, longitude = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)) + east - 180
    attrs = {"units": "degrees_north", "faces_along": "lat"}
    variables["lats"] = xr.Variable(("lat", "lon"), latitude, attrs)
    variables["lons"] = xr.Variable(("lat", "lon"), longitude % 360, {"units": "degrees_east"})
    note(f"'lat' and 'lon' count the cells of GEOS's cubed sphere C{size}, with stretch factor {factor:g}.")


class Fv3(Dialect):
    """FV3's own restarts and history, as NOAA's UFS and GFDL's models write them."""

    name = "FV3"
    fixed_names = "phis|hgtsfc|zsurf|orog|orog_filt|orog_raw|area|land_frac"
    grid_files = "grid_spec.tile?.nc, oro_data.tile?.nc or C*_grid.tile?.nc"

    def recognises(self, state: xr.Dataset) -> bool:
        # MOM's restarts have the same axes.
        is_restart = "xaxis_1" in state.sizes and any(
            name in state.variables for name in ("delp", "sphum", "slmsk", "u_srf")
        )
        return is_restart or "grid_xt" in state.sizes

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        name_quantities(variables, _FV3_QUANTITIES)
        for units, names in _FV3_UNITS.items():
            for name in names.split():
                if name in variables and variables[name].attrs.get("units", "none") == "none":
                    restate(variables, name, units=units)
        for dim in map(str, state.sizes):
            if dim.startswith("zaxis_"):
                is_air = dim in getattr(variables.get("delp"), "dims", ())
                supply(variables, dim, axis="Z", **({"positive": "down"} if is_air else {}))
        for name in ("ak", "bk"):  # UFS's history has them as attributes
            values = np.atleast_1d(state.attrs.get(name, ()))
            if values.size > 1 and "pfull" in variables:
                restate(variables, "pfull", **{name: values})
        _place_cells(variables, state)

    def levels(self, catalogue: Catalogue, dim: str, column: Collection[str]) -> list[Coordinate]:
        def first(*names: str) -> str:
            return next((name for name in names if catalogue.spans(name, (*column, dim))), "")

        thickness, depth, surface = first("delp", "dpres"), first("DZ", "delz"), first("pressfc", "ps")
        if dim not in catalogue.variables or (
            dim != "pfull" and dim not in catalogue.dims.get(thickness, ())
        ):
            return []
        labels = catalogue.values(dim, (dim,))
        top_first = bool(labels[0] <= labels[-1])
        a, b = (_coefficients(catalogue, dim, names) for names in (("ak", "pk"), ("bk",)))
        if a.size != labels.size + 1:
            raise InputError(
                "FV3's layers are placed by its coefficients ak and bk, which need every layer. Open "
                "fv_core.res.nc beside restarts, or sum the layers with "
                f"thickness={thickness or 'delp'!r}"
            )
        if thickness:
            stacked = Stacked(scale_to(catalogue, thickness, "Pa"), top_first, float(a[0]))
            edges = Formula((term_for(catalogue, thickness, dim, column),), stacked)
            summary = f"pressure by summing {thickness!r} from {a[0]:g} Pa"
        elif surface and b.size == a.size:
            order, scale = 1 if top_first else -1, scale_to(catalogue, surface, "Pa")
            edges = hybrid_pressure(Term(surface), a[::order], scale * b[::order])
            summary = f"pressure ak + bk {surface}"
        else:
            raise InputError("FV3's pressure needs delp or dpres, or else ps or pressfc; keep one of them")
        found = [layers_between("pressure", edges, not top_first, summary)]
        if depth:
            stacked = Stacked(scale_to(catalogue, depth, "m"), not top_first)
            edges = Formula((term_for(catalogue, depth, dim, column),), stacked)
            found.append(layers_between("height", edges, not top_first, f"height by summing {depth!r}"))
            if first("phis"):
                edges = Formula((*edges.terms, Term("phis")), partial(_over_geopotential, stacked))
                found.append(layers_between("altitude", edges, not top_first, "altitude by 'phis'"))
        return found


def _over_geopotential(stacked: Stacked, thickness: np.ndarray, ground: np.ndarray) -> np.ndarray:
    return stacked(thickness) + ground / GRAVITY


def _coefficients(catalogue: Catalogue, dim: str, names: tuple[str, ...]) -> np.ndarray:
    """Hybrid coefficients from the top down, from variables or global attributes; empty if there are none."""
    for name in names:
        if dims := catalogue.dims.get(name):
            return catalogue.values(name, dims[-1:])
    return np.asarray(catalogue.variables[dim].attrs.get(names[0], ()), np.float64)


def _place_cells(variables: Variables, state: xr.Dataset) -> None:
    """Put the cells' positions, from whichever file gave them, on the dimensions of the fields."""
    pair = next((p for p in _FV3_CENTRES if all(n in variables and variables[n].ndim > 1 for n in p)), ())
    centres = [variables[name] for name in pair]
    if not centres and all({"nyp", "nxp"} <= set(getattr(variables.get(name), "dims", ())) for name in "yx"):
        # The supergrid has a point at every half cell.
        centres = [variables[name].isel(nyp=slice(1, None, 2), nxp=slice(1, None, 2)) for name in "yx"]
    axes = [name for name in ("grid_yt", "grid_xt", "grid_y", "grid_x") if name in variables]
    axes = [name for name in axes if variables[name].ndim == 1]
    if centres or all(_counts_cells(variables[name].values) for name in axes):
        for name in axes:
            restate(variables, name, units="1", standard_name="")
    if not centres:
        return
    *_, rows, columns = centres[0].dims
    if not re.match("lat|ny|grid_y|yaxis", str(rows)) or not re.match("lon|nx|grid_x|xaxis", str(columns)):
        return  # the state was transposed
    pairs = {
        (y, x)
        for variable in variables.values()
        for y in filter(_FV3_ROWS.fullmatch, map(str, variable.dims))
        for x in filter(_FV3_COLUMNS.fullmatch, map(str, variable.dims))
        if (variable.sizes[y], variable.sizes[x]) == centres[0].shape[-2:] and (y, x) != (rows, columns)
    }
    for y, x in sorted(pairs):
        for role, each in zip(("latitude", "longitude"), centres, strict=True):
            attrs = {"standard_name": role, "units": each.attrs.get("units", "degrees")}
            variables[f"{role}({y}, {x})"] = xr.Variable((*each.dims[:-2], y, x), each.data, attrs)


def _counts_cells(labels: np.ndarray) -> bool:
    return bool(((labels >= 1) & (labels % 1 == 0)).all())

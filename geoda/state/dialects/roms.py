"""ROMS, as Rutgers, UCLA and CROCO write it."""

import re

import numpy as np
import xarray as xr

from geoda.errors import note
from geoda.state.catalogue import Catalogue
from geoda.state.dialects.base import (
    Dialect,
    Variables,
    add_staggered_positions,
    name_quantities,
    restate,
    supply,
)
from geoda.state.dialects.masks import OnLevels, on_points, to_faces
from geoda.state.model import Term

_CENTRES = ("lat_rho", "lon_rho")
# The dimensions of each kind of point. CROCO uses those of the rho points where it is not staggered.
_POINTS = {
    "rho": [("eta_rho", "xi_rho")],
    "u": [("eta_u", "xi_u"), ("eta_rho", "xi_u")],
    "v": [("eta_v", "xi_v"), ("eta_v", "xi_rho")],
    "psi": [("eta_psi", "xi_psi"), ("eta_v", "xi_u")],
}
_STAGGERED = {"u": ("xi_rho",), "v": ("eta_rho",), "psi": ("eta_rho", "xi_rho")}
_FACES = {"xi_rho": ("xi_u", "xi_psi"), "eta_rho": ("eta_v", "eta_psi")}
_TWINS = {"xi_rho": "xi_v", "eta_rho": "eta_u"}  # Rutgers names these apart, though they coincide
_VECTORS = {
    ("u", "v"): "sea_water_{}_velocity",
    ("ubar", "vbar"): "barotropic_sea_water_{}_velocity",
    ("uice", "vice"): "sea_ice_{}_velocity",
    ("sustr", "svstr"): "surface_downward_{}_stress",
}
_QUANTITIES = {
    "sea_water_potential_temperature": "temp",
    "sea_water_practical_salinity": "salt",
    "eastward_sea_water_velocity": "u_eastward",
    "northward_sea_water_velocity": "v_northward",
}
_LOCATION = re.compile(r"_at_(u|v|w|psi|rho)_location$")  # which CROCO appends to CF's names
# UCLA ROMS puts the origin of its time in a long name; some versions give the year alone.
_ORIGIN = re.compile(r"since (\d{4})([-/]\d\d?[-/]\d\d?( \d\d:\d\d(:\d\d)?)?)?$")


class Roms(Dialect):
    """The Regional Ocean Modeling System, on a C grid with levels that follow the floor."""

    name = "ROMS"
    telltale_dims = ("xi_rho", "xi_u", "xi_v", "eta_rho", "eta_u", "eta_v")
    fixed_names = r"h|hraw|f|pm|pn|alpha|angle(_coarse)?|dndx|dmde|(wetdry_)?mask_\w+|[xy]_(rho|u|v|psi)"

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for name, variable in list(variables.items()):
            if _LOCATION.search(standard_name := str(variable.attrs.get("standard_name", "")).strip()):
                restate(variables, name, standard_name=_LOCATION.sub("", standard_name))
        name_quantities(variables, _QUANTITIES)
        for point in _POINTS:
            for name, units in ((f"lat_{point}", "degrees_north"), (f"lon_{point}", "degrees_east")):
                if name in variables and "rad" not in str(variables[name].attrs.get("units")):
                    restate(variables, name, units=units)  # roms-tools writes "degrees North"
        for point in _STAGGERED:
            _add_positions(variables, point)
        for names, standard_name in _VECTORS.items():
            for name, axis in zip(names, "xy", strict=True):
                supply(variables, name, standard_name=standard_name.format(axis))
        for dim, suffix in (("s_rho", "r"), ("s_w", "w")):
            _add_formula(variables, state, dim, suffix)
        clock = variables["ocean_time"].attrs if "ocean_time" in variables else {}
        if str(clock.get("units")) in ("second", "seconds") and (
            origin := _ORIGIN.search(str(clock.get("long_name")).strip())
        ):
            date = origin[1] + (origin[2] or "-01-01").replace("/", "-")
            restate(variables, "ocean_time", units=f"seconds since {date}")
            note(f"'ocean_time' counts from {date}, as its long_name says.")

    def wet_mask(self, catalogue: Catalogue, name: str, level_dim: str | None) -> Term | None:
        dims = catalogue.dims[name]
        masks = (f"{prefix}mask_{point}" for prefix in ("wetdry_", "") for point in _POINTS)
        if own := next((Term(mask) for mask in masks if catalogue.spans(mask, dims)), None):
            return own
        # CROCO and UCLA ROMS write only the mask of the cells.
        for mask in ("wetdry_mask_rho", "mask_rho"):
            faces = {dim: (*between, _TWINS[dim]) for dim, between in _FACES.items()}
            if mask in catalogue.dims and (moves := to_faces(catalogue, mask, name, faces)):
                steps = [(old, new, n, 0.0 if new == _TWINS[old] else half) for old, new, n, half in moves]
                return on_points(OnLevels(mask, wet_above=0.5), steps)
        return None


def _add_positions(variables: Variables, point: str) -> None:
    names = f"lat_{point}", f"lon_{point}"
    sizes = {dim: size for variable in variables.values() for dim, size in variable.sizes.items()}
    dims = next((pair for pair in _POINTS[point] if all(dim in sizes for dim in pair)), None)
    if dims is None:
        return
    if all(name in variables for name in names):
        if any(np.nan_to_num(variables[name].values).any() for name in names):
            return
        for name in names:  # zeros are no position, whether or not a better one follows
            variables[name] = variables[name].copy(data=np.full(variables[name].shape, np.nan))
    if not all(
        name in variables and set(_POINTS["rho"][0]) <= set(variables[name].dims) for name in _CENTRES
    ):
        return
    moves = {}
    for dim, new_dim in zip(_POINTS["rho"][0], dims, strict=True):
        surplus = sizes[new_dim] - sizes[dim]
        if surplus not in ((-1, 0, 1) if dim in _STAGGERED[point] else (0,)):
            return
        if dim in _STAGGERED[point]:
            before = surplus == 1 or (surplus == 0 and _lies_before(variables, point, dim, dims))
            moves[dim] = new_dim, np.arange(sizes[new_dim]) + (-0.5 if before else 0.5)
        elif new_dim != dim:
            moves[dim] = new_dim, np.arange(sizes[new_dim], dtype=np.float64)
    add_staggered_positions(variables, _CENTRES, names, moves)


def _lies_before(variables: Variables, point: str, dim: str, dims: tuple[str, str]) -> bool:
    """In a cut with as many velocity as rho points, point i follows rho point i unless the coast says not."""
    if point == "psi" or not {"mask_rho", f"mask_{point}"} <= variables.keys():
        return False
    centre, face = (
        variables[name].isel({d: 0 for d in variables[name].dims if d not in own}).transpose(*own).values
        > 0.5
        for name, own in (("mask_rho", _POINTS["rho"][0]), (f"mask_{point}", dims))
    )
    if dim == "xi_rho":
        centre, face = centre.T, face.T
    if centre.shape != face.shape:
        return False
    open_between = centre[:-1] & centre[1:]
    return bool((open_between != face[1:]).sum() < (open_between != face[:-1]).sum())


def _add_formula(variables: Variables, state: xr.Dataset, dim: str, suffix: str) -> None:
    """CF's formula_terms, from the parameters as variables or as global attributes."""
    own = variables[dim].encoding | variables[dim].attrs if dim in variables else {}
    if (dim not in state.sizes and dim not in variables) or own.get("formula_terms"):
        return
    stretching, fractions, size = f"Cs_{suffix}", f"sc_{suffix}", state.sizes.get(dim)
    if f"sigma_{suffix}" in variables:
        fractions = f"sigma_{suffix}"
    for name in (stretching, fractions):
        if name not in variables and np.asarray(state.attrs.get(name, ())).shape == (size,):
            variables[name] = xr.Variable(dim, np.asarray(state.attrs[name]))
    if "hc" not in variables and "hc" in state.attrs:
        variables["hc"] = xr.Variable((), float(state.attrs["hc"]))
    if dim not in variables:
        variables[dim] = xr.Variable(dim, np.arange(state.sizes[dim]))
    # The coordinate may merely number the levels; the term is then reported as missing.
    s = dim if (variables[dim].values < 0).any() else fractions
    if s not in variables and size and _is_whole_column(variables, state, suffix):
        # UCLA ROMS does not store its evenly spaced s.
        even = np.linspace(-1, 0, size) if suffix == "w" else (np.arange(size) + 0.5) / size - 1
        variables[s] = xr.Variable(dim, even)
    for name in ("h", "hc", "zeta"):
        supply(variables, name, units="m")
    restate(
        variables,
        dim,
        standard_name=f"ocean_s_coordinate_g{_transform(variables, state):g}",
        formula_terms=f"s: {s} C: {stretching} eta: zeta depth: h depth_c: hc",
    )


def _is_whole_column(variables: Variables, state: xr.Dataset, suffix: str) -> bool:
    """Whether the state has every level, from the floor up."""
    name = f"Cs_{suffix}"
    if name not in variables or name in state.attrs:
        return name in variables and variables[name].shape == np.shape(state.attrs[name])
    own = variables[name].values
    edges = variables["Cs_w"].values if "Cs_w" in variables else np.ravel(state.attrs.get("Cs_w", 0))
    whole = edges.shape == (own.size + (suffix == "r"),) and np.allclose(edges[[0, -1]], [-1, 0], atol=1e-6)
    return bool(whole and (np.diff(own) > 0).all())


def _transform(variables: Variables, state: xr.Dataset) -> float:
    """Vtransform: 1 for the original vertical transformation, and 2 for that of UCLA."""
    if "Vtransform" in variables:
        return float(variables["Vtransform"].values.flat[0])
    if "Vtransform" in state.attrs:
        return float(state.attrs["Vtransform"])
    if label := str(state.attrs.get("VertCoordType", "")).strip().upper():
        second, sign = label in ("NEW", "SM09"), f"VertCoordType is {label!r}"
    elif "hc" in state.attrs and "sc_r" not in state.attrs and "sc_r" not in state.variables:
        second, sign = True, "'hc' is an attribute and there is no 'sc_r', as in UCLA ROMS"
    else:
        second, sign = False, "the file names none, like those from before the second"
    note(f"The ROMS levels follow Vtransform = {1 + second}, since {sign}.")
    return 1.0 + second

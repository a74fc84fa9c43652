"""MPAS: the mesh and the dates that all its cores share, and the variables of its atmosphere."""

import re
from collections.abc import Collection
from typing import ClassVar

import numpy as np
import xarray as xr

from geoda.errors import note
from geoda.state.catalogue import Catalogue
from geoda.state.dialects.base import (
    MOIST_THETA,
    Dialect,
    Variables,
    name_quantities,
    number_levels,
    restate,
    supply,
    term_for,
    text_dates,
)
from geoda.state.model import Coordinate, Formula
from geoda.state.vertical.formulas import edge_pressures

_LAYERS, _EDGES = "nVertLevels", "nVertLevelsP1"
_OF_THE_SEA = ("layerThickness", "bottomDepth", "maxLevelCell", "salinity")
_QUANTITIES = {
    "air_potential_temperature": "theta th2m",
    MOIST_THETA: "theta_m",
    "air_temperature": "t2m",
    "humidity_mixing_ratio": "qv q2",
    "specific_humidity": "spechum",
    "relative_humidity": "relhum",
    "air_density": "rho",
    "surface_air_pressure": "surface_pressure",
    "air_pressure_at_mean_sea_level": "mslp",
    "surface_altitude": "ter",
    "altitude": "zgrid",
    "eastward_wind": "uReconstructZonal u10",
    "northward_wind": "uReconstructMeridional v10",
    "upward_air_velocity": "w",
    "area_type": "ivgtyp xland",
    "soil_type": "isltyp",
    "land_binary_mask": "landmask",
}


class Mpas(Dialect):
    """The Model for Prediction Across Scales, on a Voronoi mesh and with its dates as text."""

    name = "MPAS"
    telltale_dims = ("nCells",)
    telltale_variables = ("latCell",)
    fixed_names = (
        r"[xyzf](Cell|Edge|Vertex)|(dv|dc|angle)Edge|area(Cell|Triangle)|\w+On(Cell|Edge|Vertex)|mesh[A-Z]\w+"
        r"|\w+_(base|init)|ter|z[zxb]|zxu|zb3|dss|deriv_two|defc_[ab]|coeffs_reconstruct|cell_gradient_coef_[xy]"
        r"|(edgeNormal|localVerticalUnit)Vectors|cellTangentPlane|\w+Quality|gridSpacing|var2d|con|o[al][1-4]"
    )
    remarks: ClassVar = {
        "u": "the wind across each edge; observe uReconstructZonal and uReconstructMeridional instead",
        "theta_m": "moist potential temperature, theta (1 + 1.61 qv); observe theta instead",
    }
    grid_files = "grid, static or init file"

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        is_flat = str(state.attrs.get("on_a_sphere", "")).strip() == "NO"
        for point in () if is_flat else ("Cell", "Edge", "Vertex"):
            _name_positions(variables, f"lat{point}", f"lon{point}")
        if "xtime" in variables and (dates := text_dates(variables["xtime"])) is not None:
            variables["xtime"] = dates
        number_levels(variables, state, _LAYERS, _EDGES, "nSoilLevels")
        if not any(name in variables for name in _OF_THE_SEA):
            name_quantities(variables, _QUANTITIES)
            for name in ("zgrid", "ter"):
                if name in variables and variables[name].attrs.get("units", "m MSL") == "m MSL":
                    restate(variables, name, units="m")
            for name, variable in list(variables.items()):
                if "{" in (units := str(variable.attrs.get("units"))):  # as in m s^{-1}
                    restate(variables, name, units=re.sub(r"\^\{(.*?)\}", r"\1", units))

    def levels(self, catalogue: Catalogue, dim: str, column: Collection[str]) -> list[Coordinate]:
        known, sizes = catalogue.variables, catalogue.sizes
        names = ("pressure",) if "pressure" in known else ("pressure_p", "pressure_base")
        in_pascals = all(name in known and catalogue.text(name, "units") in ("", "Pa") for name in names)
        if dim != _LAYERS or not in_pascals or any(name in known for name in _OF_THE_SEA):
            return []
        pressure = Formula(tuple(term_for(catalogue, name, dim, column) for name in names), _total)
        edges = None
        if "zgrid" in known and sizes.get(_EDGES) == sizes[dim] + 1 > 2:
            edges = edge_pressures(pressure, Formula((term_for(catalogue, "zgrid", _EDGES, column),), _total))
        return [Coordinate("pressure", pressure, edges, None, f"pressure from {' + '.join(names)}")]


def _total(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    return sum(others, first)


def _name_positions(variables: Variables, latitude: str, longitude: str) -> None:
    """Mesh files give no units. MPAS's are radians, unless the values show that someone converted them."""
    if latitude not in variables or longitude not in variables:
        return
    units = "degrees"
    if not all(variables[name].attrs.get("units") for name in (latitude, longitude)):
        north, east = (np.abs(variables[name].values) for name in (latitude, longitude))
        if not ((north > np.pi / 2 + 1e-6).any() or (east > 2 * np.pi + 1e-6).any()):
            units = "radians"
        note(f"{latitude!r} and {longitude!r} have no units, and are taken to be in {units}.")
    supply(variables, latitude, standard_name="latitude", units=units)
    supply(variables, longitude, standard_name="longitude", units=units)

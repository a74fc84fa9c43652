"""WRF's history, input and restart files."""

import re
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing, note
from geoda.state.catalogue import Catalogue
from geoda.state.dialects.base import (
    MOIST_THETA,
    Dialect,
    Variables,
    add_map_positions,
    add_staggered_positions,
    name_quantities,
    number_levels,
    restate,
    supply,
    term_for,
    text_dates,
)
from geoda.state.model import Coordinate, Formula, Term, VerticalKind
from geoda.state.vertical.formulas import edge_pressures, midpoints

_GRAVITY = 9.81  # m s-2, WRF's own
THETA_OFFSET = 300.0  # K, which WRF takes from its potential temperatures
_ROWS, _COLUMNS, _LAYERS, _EDGES = "south_north", "west_east", "bottom_top", "bottom_top_stag"
_SOIL, _METGRID = "soil_layers_stag", "num_metgrid_levels"
# A restart holds two time levels, of which the second is the current one.
_QUANTITIES = {
    "x_wind": "U U_1 U_2 U10 UU",
    "y_wind": "V V_1 V_2 V10 VV",
    "upward_air_velocity": "W W_1 W_2",
    "air_temperature": "T2 TT",
    "air_potential_temperature": "TH2",
    "surface_temperature": "TSK",
    "humidity_mixing_ratio": "QVAPOR Q2",
    "surface_air_pressure": "PSFC",
    "surface_altitude": "HGT HGT_M",
    "area_type": "LU_INDEX IVGTYP XLAND",
    "soil_type": "ISLTYP SCT_DOM SCB_DOM",
    "land_binary_mask": "LANDMASK",
}


class Wrf(Dialect):
    """The Weather Research and Forecasting model, whose fields are perturbations of a base state."""

    name = "WRF"
    telltale_dims = (_ROWS, _COLUMNS, f"{_ROWS}_stag", f"{_COLUMNS}_stag")
    fixed_names = (
        r"PB|PHB|MUB|ALB|PCB|T_INIT|HGT|HT|F|E|SINALPHA|COSALPHA|CLAT|CLONG|MAPFAC_\w+|MF_VX_INV|AREA2D|DX2D"
        r"|LANDMASK|LAKEMASK|XLAND|LU_INDEX|LANDUSEF|SOILCTOP|SOILCBOT|VAR|VAR_SSO|CON|O[AL][1-4]|WATER_DEPTH"
    )
    remarks: ClassVar = {
        "(T|THM)(_[12])?": (
            "a potential temperature less 300 K; observations are converted by their standard_name"
        )
    }

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        if "Times" in variables and (dates := text_dates(variables["Times"])) is not None:
            variables.setdefault("valid_time", dates)
        _add_positions(variables, state)
        name_quantities(variables, _QUANTITIES)
        if "HGT_M" in variables and variables["HGT_M"].attrs.get("units") == "meters MSL":
            restate(variables, "HGT_M", units="m")
        _name_potential_temperatures(variables, is_moist(state.attrs))
        if _SOIL in state.sizes and _SOIL not in variables:
            supply(variables, "ZS", standard_name="depth", units="m")
        number_levels(variables, state, _METGRID, _SOIL)

    def levels(self, catalogue: Catalogue, dim: str, column: Collection[str]) -> list[Coordinate]:
        if dim == _METGRID and "PRES" in catalogue.variables and catalogue.sizes[dim] > 2:
            aloft = Formula((term_for(catalogue, "PRES", dim, column),), _without_surface)
            return [Coordinate("pressure", aloft, None, None, "pressure PRES, apart from the surface")]
        if dim not in (_LAYERS, _EDGES):
            return []
        known, sizes = catalogue.variables, catalogue.sizes
        geopotential = ("PH_2" if "PH_2" in known and "PH" not in known else "PH", "PHB")
        paired = sizes.get(_EDGES) == sizes.get(_LAYERS, -1) + 1

        def terms(names: Collection[str], level_dim: str | None) -> tuple[Term, ...]:
            if not all(name in known for name in names):
                return ()
            return tuple(term_for(catalogue, name, level_dim, column) for name in names)

        pressure = terms(("P", "PB"), _LAYERS) if dim == _LAYERS or paired else ()
        altitude = terms(geopotential, _EDGES) if dim == _EDGES or paired else ()
        ground = terms(("HGT",), None)
        found = []
        if pressure:
            total, whole = Formula(pressure, np.add), altitude and sizes[_LAYERS] > 1
            between = edge_pressures(total, Formula(altitude, np.add)) if whole else None
            if dim == _LAYERS:
                found.append(Coordinate("pressure", total, between, None, "pressure P + PB"))
            elif between:
                found.append(Coordinate("pressure", between, None, None, "pressure between those of P + PB"))
        heights: list[tuple[VerticalKind, Formula, str]] = []
        if altitude:
            heights.append(
                ("altitude", Formula(altitude, _altitude), f"altitude ({geopotential[0]} + PHB) / g")
            )
        if altitude and ground:
            heights.append(("height", Formula(altitude + ground, _height), "height above HGT"))
        for kind, edges, summary in heights:
            levels, around = (midpoints(edges), edges) if dim == _LAYERS else (edges, None)
            found.append(Coordinate(kind, levels, around, None, summary))
        if not found:
            lacking = [name for name in ("P", "PB", *geopotential) if name not in known]
            cause = (
                f"the state lacks {listing(lacking)}" if lacking else f"{_EDGES!r} is cut unlike {_LAYERS!r}"
            )
            raise InputError(f"WRF's pressure is P + PB and its altitude (PH + PHB) / g, but {cause}")
        return found


def is_moist(attrs: Mapping[Any, Any]) -> bool:
    """Whether THM includes the vapour in a file with these global attributes, as it does by default."""
    return bool(np.all(attrs.get("USE_THETA_M", 1) != 0))


def _name_potential_temperatures(variables: Variables, moist: bool) -> None:
    for name in ("T", "T_2", "THM", "THM_2"):
        if name not in variables or "standard_name" in (attrs := variables[name].attrs):
            continue
        # Post-processors reuse the name for temperatures, which have no offset.
        described = str(attrs.get("description", attrs.get("long_name", "perturbation"))).lower()
        if not re.search("pert|300|t0", described):
            continue
        quantity = "air_potential_temperature"
        if moist and name.startswith("THM"):
            quantity = MOIST_THETA
            note(f"{name} is moist potential temperature, theta (1 + 1.61 QVAPOR) - 300 K; T is dry.")
        restate(variables, name, standard_name=quantity, reference_value=THETA_OFFSET)


def _without_surface(pressure: np.ndarray) -> np.ndarray:
    """The preprocessor stores the surface first, out of order with the levels that lie under the ground."""
    return np.concatenate([np.full_like(pressure[:, :, :1], np.nan), pressure[:, :, 1:]], axis=2)


def _altitude(perturbation: np.ndarray, base: np.ndarray) -> np.ndarray:
    return (perturbation + base) / _GRAVITY


def _height(perturbation: np.ndarray, base: np.ndarray, ground: np.ndarray) -> np.ndarray:
    return _altitude(perturbation, base) - ground


def _add_positions(variables: Variables, state: xr.Dataset) -> None:
    for suffix in ("", "_M", "_U", "_V"):
        # The preprocessor spells the units "degrees latitude".
        supply(variables, f"XLAT{suffix}", standard_name="latitude")
        supply(variables, f"XLONG{suffix}", standard_name="longitude")
    centres = ("XLAT_M", "XLONG_M") if "XLAT_M" in variables else ("XLAT", "XLONG")
    if not any(name in variables for name in centres):
        _add_projected_centres(variables, state)
    if not all(name in variables for name in centres):
        return
    for suffix, dim in (("_U", _COLUMNS), ("_V", _ROWS)):
        size, names = state.sizes.get(f"{dim}_stag"), (f"XLAT{suffix}", f"XLONG{suffix}")
        if size == variables[centres[0]].sizes.get(dim, -1) + 1 and names[0] not in variables:
            add_staggered_positions(variables, centres, names, {dim: (f"{dim}_stag", np.arange(size) - 0.5)})


def _add_projected_centres(variables: Variables, state: xr.Dataset) -> None:
    """From the global attributes, which describe the domain only while it is whole."""
    keys = "MAP_PROJ TRUELAT1 TRUELAT2 STAND_LON CEN_LAT CEN_LON DX DY"
    edges = "SOUTH-NORTH_GRID_DIMENSION", "WEST-EAST_GRID_DIMENSION"
    if not all(key in state.attrs for key in (*keys.split(), *edges)):
        return
    if any(each.attrs.get("units") in ("degree_north", "degrees_north") for each in variables.values()):
        return
    kind, first, second, meridian, latitude, longitude, dx, dy = (float(state.attrs[k]) for k in keys.split())
    shape = [int(state.attrs[key]) - 1 for key in edges]
    projections: dict[float, dict[str, object]] = {
        1: {"proj": "lcc", "lat_1": first, "lat_2": second if abs(second) <= 90 else first, "lat_0": first},
        2: {"proj": "stere", "lat_ts": first, "lat_0": np.copysign(90.0, first)},
        3: {"proj": "merc", "lat_ts": first},
    }
    whole = all(
        state.sizes.get(dim, size) == size and state.sizes.get(f"{dim}_stag", size + 1) == size + 1
        for dim, size in zip((_ROWS, _COLUMNS), shape, strict=True)
    )
    if kind not in projections or not whole:
        return
    projection = projections[kind] | {"lon_0": longitude if kind == 3 else meridian}
    rows, columns = (np.arange(size) - (size - 1) / 2 for size in shape)
    names, dims = ("XLAT", "XLONG"), (_ROWS, _COLUMNS)
    add_map_positions(variables, names, dims, projection, (latitude, longitude), dy * rows, dx * columns)
    note("The positions follow from MAP_PROJ and its parameters, on a sphere of radius 6370 km.")

"""Files of the Models-3 I/O API, as CMAQ, MCIP and SMOKE write them. Codes are those of its PARMS3.EXT."""

import re
from collections.abc import Callable, Collection
from functools import partial
from typing import ClassVar

import numpy as np
import xarray as xr

from geoda.errors import InputError, note
from geoda.state.catalogue import Catalogue, scale_to
from geoda.state.dialects.base import (
    Dialect,
    Variables,
    add_map_positions,
    field_in,
    name_quantities,
    number_levels,
    restate,
    supply,
)
from geoda.state.model import Coordinate, Formula, Term, VerticalKind
from geoda.state.vertical.formulas import edge_pressures, fixed, hybrid_pressure, layers_between

_MAP, _FLAG_DIMS = ("ROW", "COL"), ("VAR", "DATE-TIME")
_LAYERS = re.compile(r"LAY(_\d)?")  # numbered where files with different layers were merged
_SIGMA_TYPES = (1, 2, 7)  # VGTYP: hydrostatic, non-hydrostatic and WRF's
_HEIGHT_TYPES: dict[float, VerticalKind] = {5: "altitude", 6: "height"}
_QUANTITIES = {
    "air_temperature": "TA TEMP2 TEMP1P5 SFC_TMP",
    "humidity_mixing_ratio": "QV Q2",
    "air_pressure": "PRES",
    "air_density": "DENS AIR_DENS",
    "surface_air_pressure": "PRSFC",
    "surface_altitude": "HT",
    "x_wind": "UWIND UWINDC U10",
    "y_wind": "VWIND VWINDC V10",
    "wind_speed": "WSPD10",
    "wind_from_direction": "WDIR10",
    "area_type": "DLUSE",
    "soil_type": "SLTYP",
    "land_binary_mask": "LWMASK",
}
# Older files shout their units, and UDUNITS takes S for siemens.
_CAPITALS = re.compile(r"\b(M|CM|S|G|KG|WATTS|PERCENT|DEGREES)\b")
# In a file of cell corners, these lie half a cell further north (U) or east (V).
_ON_FACES = {"U": (("UWINDC", "UHAT_JD", "MSFU2"), (0.5, 0)), "V": (("VWINDC", "VHAT_JD", "MSFV2"), (0, 0.5))}


class Cmaq(Dialect):
    """CMAQ and its preprocessors, whose dates are flags and whose grid is in the global attributes."""

    name = "CMAQ"
    fixed_names = r"HT|ZH|ZF|PRES|PURB|MSF[XDUV]2|JACOB[FMS]|LUFRAC(_\d+)?"
    remarks: ClassVar = {
        "WDIR10": "taken to count from true north, though some builds of MCIP count from the grid's y axis"
    }
    grid_files = "GRIDCRO2D"

    def recognises(self, state: xr.Dataset) -> bool:
        return "TFLAG" in state.variables or ("GDTYP" in state.attrs and "ROW" in state.sizes)

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for name, variable in list(variables.items()):
            if (units := str(variable.attrs.get("units", "")).strip()).isupper():
                restate(variables, name, units=_CAPITALS.sub(lambda word: word[0].lower(), units))
        name_quantities(variables, _QUANTITIES)
        # A step of zero marks a file that holds at all times, whatever its flags say.
        is_dated = "TFLAG" in variables and state.attrs.get("TSTEP") != 0
        if is_dated and (dates := flagged_times(variables["TFLAG"])) is not None:
            variables["TFLAG"] = dates
            variables.setdefault("valid_time", dates)
        header = {key: state.attrs[key] for key in ("VGTYP", "VGTOP", "VGLVLS") if key in state.attrs}
        for dim in filter(_LAYERS.fullmatch, map(str, state.sizes)):
            number_levels(variables, state, dim)
            restate(variables, dim, axis="Z", **header)
        _add_positions(variables, state)

    def levels(self, catalogue: Catalogue, dim: str, column: Collection[str]) -> list[Coordinate]:
        known = catalogue.variables
        is_surface = dim in catalogue.dims.get("PRSFC", ())
        if is_surface or not _LAYERS.fullmatch(str(dim)):
            return []
        header, size = known[dim].attrs, catalogue.sizes[dim]
        # The header describes the layers only while none has been selected away.
        bounds = np.atleast_1d(header.get("VGLVLS", ())).astype(np.float64)
        vertical_type = float(header.get("VGTYP", 0)) if bounds.size == size + 1 else 0
        found, edges = [], None
        tops = (
            field_in("m", catalogue, "ZF", dim, column) if "ZF" in known and bounds.size == size + 1 else None
        )
        heights = tops and Formula(tops.terms, partial(_from_the_ground, tops.evaluate))
        if "ZH" in known:
            middles = field_in("m", catalogue, "ZH", dim, column)
            found.append(Coordinate("height", middles, heights, None, "height from 'ZH'"))
        elif heights:
            found.append(layers_between("height", heights, None, "height from 'ZF'"))
        elif kind := _HEIGHT_TYPES.get(vertical_type):
            found.append(layers_between(kind, fixed(bounds), None, f"{kind} from VGLVLS"))
        if vertical_type in _SIGMA_TYPES and "PRSFC" in known and "VGTOP" in header:
            lid, scale = float(header["VGTOP"]), scale_to(catalogue, "PRSFC", "Pa")
            edges = hybrid_pressure(Term("PRSFC"), lid * (1 - bounds), scale * bounds)
        if "PRES" in known:
            pressure = field_in("Pa", catalogue, "PRES", dim, column)
            if heights and size > 1:
                edges = edge_pressures(pressure, heights)
            found.append(Coordinate("pressure", pressure, edges, None, "pressure from 'PRES'"))
        elif edges:
            found.append(layers_between("pressure", edges, True, "sigma over 'PRSFC'"))
        if not found:
            raise InputError(
                "CMAQ's layers are placed by PRES, ZH or ZF from METCRO3D, or if they are sigma layers by "
                "PRSFC from METCRO2D. Open that file beside the members"
            )
        return found


def _from_the_ground(to_metres: Callable[[np.ndarray], np.ndarray], tops: np.ndarray) -> np.ndarray:
    return to_metres(np.concatenate([0 * tops[:, :, :1], tops], axis=2))


def flagged_times(flags: xr.Variable) -> xr.Variable | None:
    """The dates in TFLAG, which holds YYYYDDD and HHMMSS for each step and variable; None if it has none."""
    if flags.sizes.get(_FLAG_DIMS[1]) != 2 or not flags.size:
        return None
    flags = flags.transpose(..., _FLAG_DIMS[1])
    day, clock = np.moveaxis(np.nan_to_num(flags.values).astype(np.int64), -1, 0)
    # A variable that was not written at a step has a flag of zero or less.
    stamps = xr.Variable(flags.dims[:-1], day * 10**6 + clock)
    stamps = stamps.max([dim for dim in stamps.dims if dim == _FLAG_DIMS[0]])
    day, clock = np.divmod(stamps.values, 10**6)
    if (day < 1000).all():
        return None
    seconds = (day % 1000 - 1) * 86400 + clock // 10000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    dates = (day // 1000 - 1970).astype("datetime64[Y]") + seconds.astype("timedelta64[s]")
    return xr.Variable(stamps.dims, np.where(day < 1000, np.datetime64("NaT", "s"), dates))


def _add_positions(variables: Variables, state: xr.Dataset) -> None:
    """Give each field the positions of a grid file if the state has them, and else those of the header."""
    stated = [name for name in variables if re.fullmatch("lat[duv]?|latitude", str(name).lower())]
    for name in map(str, state.data_vars):
        rows = next((str(dim) for dim in variables[name].dims if re.fullmatch(r"ROW(_\d)?", str(dim))), "")
        if re.fullmatch("(LAT|LON)[DUV]?", name):
            supply(variables, name, standard_name="latitude" if name.startswith("LAT") else "longitude")
        elif rows:
            face = next((key for key, (names, _) in _ON_FACES.items() if name in names), "")
            wanted = [each for each in stated if (each[3:] if each[3:] in _ON_FACES else "") == face]
            fitting = [each for each in wanted if rows in variables[each].dims]
            latitude = fitting[0] if fitting else f"LAT{face}{rows[3:]}"
            if latitude not in variables:
                _add_projected(variables, state, latitude, rows, _ON_FACES[face][1] if face else (0, 0))
            if latitude in variables:
                restate(variables, name, coordinates=f"{latitude} LON{latitude[3:]}")


def _add_projected(
    variables: Variables, state: xr.Dataset, name: str, rows: str, shift: tuple[float, float]
) -> None:
    """Cell centres moved by `shift` rows and columns. The header holds only while the domain is whole.

    Where files of centres and of corners were merged, `rows` may be those of the other kind.
    """
    keys = ("GDTYP", "P_ALP", "P_BET", "P_GAM", "XCENT", "YCENT", "XORIG", "YORIG", "XCELL", "YCELL")
    names, dims = (name, f"LON{name[3:]}"), (rows, f"COL{rows[3:]}")
    whole, shape = ([state.sizes.get(dim, -1) for dim in each] for each in (_MAP, dims))
    if not all(key in state.attrs for key in keys) or whole != [state.attrs.get(f"N{d}S") for d in _MAP]:
        return
    if (extra := shape[0] - whole[0]) != shape[1] - whole[1] or abs(extra) > 1:
        return
    kind, alpha, beta, gamma, longitude, latitude, west, south, dx, dy = (float(state.attrs[k]) for k in keys)
    y = south + dy * (np.arange(shape[0]) + (1 - extra) / 2 + shift[0])
    x = west + dx * (np.arange(shape[1]) + (1 - extra) / 2 + shift[1])
    cone = {"lat_1": alpha, "lat_2": beta, "lat_0": latitude}
    projections: dict[float, dict[str, object]] = {
        2: {"proj": "lcc", **cone},
        6: {"proj": "stere", "lat_0": np.copysign(90.0, alpha), "lat_ts": np.copysign(beta, alpha)},
        7: {"proj": "merc", "lat_ts": alpha},
        9: {"proj": "aea", **cone},
    }
    if kind == 1:
        variables[names[0]] = xr.Variable(dims[0], y, {"units": "degrees_north"})
        variables[names[1]] = xr.Variable(dims[1], x, {"units": "degrees_east"})
    elif kind in projections:
        projection = projections[kind] | {"lon_0": gamma}
        add_map_positions(variables, names, dims, projection, (latitude, longitude), y, x)
        note("The positions follow from GDTYP and its parameters, on a sphere of radius 6370 km.")

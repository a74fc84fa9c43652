"""ICON's atmosphere and ocean, and the time axis that it shares with CDO."""

from collections.abc import Collection
from contextlib import suppress
from itertools import pairwise

import cftime
import numpy as np
import xarray as xr

from geoda.state.catalogue import Catalogue
from geoda.state.dialects.base import Dialect, Variables, field_in, restate, supply
from geoda.state.dialects.masks import fitting_mask
from geoda.state.model import Coordinate, Term
from geoda.state.vertical.formulas import layers_between

_MASKS = ("wet_c", "wet_e")

_ABSOLUTE_TIME = "day as %Y%m%d.%f"
_EPOCH = "days since 1970-01-01"


def _numbers_levels(variable: xr.Variable) -> bool:
    return variable.attrs.get("long_name") == "generalized_height"


class Icon(Dialect):
    """ICON's atmosphere and ocean, on triangles whose positions are in radians."""

    name = "ICON"
    fixed_names = "wet_[ce]|z_mc|z_ifc|HHL|topography_c|cell_area|lsm_[ce]|fr_land"

    def recognises(self, state: xr.Dataset) -> bool:
        return "clon" in state.variables or any(map(_numbers_levels, state.variables.values()))

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for point in "cev":  # cells, edges and vertices
            supply(variables, f"{point}lat", standard_name="latitude", units="radian")
            supply(variables, f"{point}lon", standard_name="longitude", units="radian")
        for name in [name for name, variable in variables.items() if _numbers_levels(variable)]:
            # Their standard_name is height, but they hold 1, 2, 3 from the top.
            restate(variables, name, standard_name="model_level_number", units="1")
        restate(variables, "z_mc", standard_name="altitude")
        restate(variables, "topography_c", standard_name="surface_altitude")
        restate(variables, "soiltyp", standard_name="soil_type")

    def levels(self, catalogue: Catalogue, dim: str, column: Collection[str]) -> list[Coordinate]:
        name = next((name for name in ("z_ifc", "HHL") if name in catalogue.variables), "")
        along = [each for each in catalogue.dims.get(name, ()) if each not in column]
        if len(along) != 1 or catalogue.text(dim, "standard_name") != "model_level_number":
            return []
        edges = field_in("m", catalogue, name, along[0], column)
        summary = f"altitude from {name!r}"
        if along[0] == dim:
            return [Coordinate("altitude", edges, None, None, summary)]
        # Layer k lies between the half levels k and k + 1.
        layers, half = (
            catalogue.values(dim, (dim,)).tolist(),
            catalogue.values(along[0], (along[0],)).tolist(),
        )
        if layers != [min(pair) for pair in pairwise(half)]:
            return []
        return [layers_between("altitude", edges, None, summary)]

    def wet_mask(self, catalogue: Catalogue, name: str, level_dim: str | None) -> Term | None:
        return fitting_mask(catalogue, _MASKS, name, level_dim)


class AbsoluteTime(Dialect):
    """The absolute time axis that CDO and ICON write: 20981118.5 is noon on 18 November 2098."""

    name = "CDO's absolute time"

    def recognises(self, state: xr.Dataset) -> bool:
        return any(str(state.variables[name].attrs.get("units")) == _ABSOLUTE_TIME for name in state.coords)

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for name, variable in list(variables.items()):
            if str(variable.attrs.get("units")) == _ABSOLUTE_TIME:
                with suppress(ValueError):  # the time axis then reports the units
                    variables[name] = _relative(variable)


def _relative(variable: xr.Variable) -> xr.Variable:
    calendar = str(variable.attrs.get("calendar", "proleptic_gregorian"))
    whole, fraction = np.divmod(variable.values.astype(np.float64).ravel(), 1)
    dates = [cftime.datetime(n // 10000, n // 100 % 100, n % 100, calendar=calendar) for n in map(int, whole)]
    days = cftime.date2num(dates, _EPOCH, calendar) + np.round(fraction * 86400) / 86400
    attrs = variable.attrs | {"units": _EPOCH, "calendar": calendar}
    return xr.Variable(variable.dims, days.reshape(variable.shape), attrs)

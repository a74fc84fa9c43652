"""GRIB flags winds that follow the grid; cfgrib calls them eastward and northward regardless."""

import re

import xarray as xr

from geoda.state.dialects.base import Dialect, Variables, restate

_FLAG = "GRIB_uvRelativeToGrid"
_WIND = re.compile(r"\d*([uv])")
_ALIGNED = ("regular_ll", "regular_gg", "reduced_ll", "reduced_gg", "mercator")  # their axes are the earth's


class GribWinds(Dialect):
    name = "GRIB"

    def recognises(self, state: xr.Dataset) -> bool:
        return any(_FLAG in each.attrs for each in state.variables.values())

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for name, variable in list(variables.items()):
            attrs = variable.attrs
            standard_name = str(attrs.get("standard_name", "unknown"))
            wind = _WIND.fullmatch(str(attrs.get("GRIB_shortName", "")))
            if wind and standard_name == "unknown":
                standard_name = "eastward_wind" if wind[1] == "u" else "northward_wind"
                restate(variables, name, standard_name=standard_name)
            if attrs.get(_FLAG) == 1 and attrs.get("GRIB_gridType") not in _ALIGNED:
                along = standard_name.replace("eastward", "x").replace("northward", "y")
                if along != standard_name and "grid_" not in standard_name:
                    restate(variables, name, standard_name=along)

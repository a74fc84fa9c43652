"""CAM, E3SM and their ancestor CCM: p = A P0 + B PS."""

import xarray as xr

from geoda.state.dialects.base import Dialect, Variables, name_quantities, restate, supply
from geoda.state.vertical.parametric import HYBRID

_COEFFICIENTS = {"lev": ("hyam", "hybm"), "ilev": ("hyai", "hybi")}
_REFERENCE = 1e5  # Pa, in every version of these models
_QUANTITIES = {
    "eastward_wind": "U",
    "northward_wind": "V",
    "air_temperature": "T TREFHT",
    "specific_humidity": "Q QREFHT",
    "relative_humidity": "RELHUM",
    "surface_air_pressure": "PS",
    "air_pressure_at_mean_sea_level": "PSL",
    "surface_geopotential": "PHIS",
}


class Cam(Dialect):
    name = "CAM"

    def recognises(self, state: xr.Dataset) -> bool:
        if "ncol" in state.sizes or any("A_var" in state.variables[name].attrs for name in state.coords):
            return True
        # Other models use these names for pressures.
        a = state.variables.get("hyam")
        return a is not None and "lev" in state.variables and a.attrs.get("units", "1") in ("", "1")

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for name, variable in list(variables.items()):
            own = variable.encoding | variable.attrs
            if "A_var" in own and "B_var" in own:
                a, b = own["A_var"], own["B_var"]
            elif name in _COEFFICIENTS and _COEFFICIENTS[name][0] in variables:
                a, b = _COEFFICIENTS[name]
            else:
                continue
            if "hybrid" not in str(own).lower() and own.get("units") in ("Pa", "hPa", "mb", "mbar"):
                continue  # interpolated to pressure, with the coefficients left behind
            reference, surface = own.get("P0_var", "P0"), own.get("PS_var", "PS")
            if reference not in variables:
                variables[reference] = xr.Variable((), _REFERENCE, {"units": "Pa"})
            elif (variables[reference].values == _REFERENCE).all():
                supply(variables, reference, units="Pa")
            if not own.get("formula_terms"):
                terms = f"a: {a} b: {b} p0: {reference} ps: {surface}"
                restate(variables, name, standard_name=HYBRID, formula_terms=terms)
        name_quantities(variables, _QUANTITIES)

    def is_fixed(self, name: str) -> bool:
        return name in ("PHIS", "area", "LANDFRAC", "ORO")

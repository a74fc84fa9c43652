"""Column-averaged CH4 and CO2 in the layout of the ESA Climate Change Initiative, as from GOSAT."""

import numpy as np
import xarray as xr

from geoda.errors import InputError, note
from geoda.io.readers.base import Options
from geoda.io.readers.satellites.assembly import column_set, file_errors, unchanged, value_units, with_columns
from geoda.io.readers.satellites.pixels import Pixels, Variables, first_present, require
from geoda.io.readers.satellites.product import Product

RESHAPED = "pressure_weights"  # as copies that hold only screened soundings spell it
_USUAL_UNITS = {"ch4": "ppb", "co2": "ppm"}
_WEIGHT_TOLERANCE = 0.01
_KEPT = unchanged(
    "solar_zenith_angle",
    "sensor_zenith_angle",
    "surface_altitude",
    "retr_flag",
    "gain",
    "flag_landtype",
    "flag_sunglint",
)


def averaged_columns(pixels: Pixels, value: str, gas: str, options: Options) -> xr.Dataset:
    """Also for the Lite files, which use the same names. Only a reshaped copy may lack the flag."""
    variables, flag = pixels.variables, f"x{gas}_quality_flag"
    weight = first_present(variables, "pressure_weight", RESHAPED)
    kernel, prior = f"x{gas}_averaging_kernel", f"{gas}_profile_apriori"
    require(variables, "latitude", "longitude", kernel, prior, weight, "pressure_levels")
    if weight != RESHAPED and variables["latitude"].name != "lat":
        require(variables, flag)
    elif flag not in variables:
        note(f"This reshaped copy has no {flag}, and is taken to hold screened soundings only.")
    units = value_units(pixels, value, _USUAL_UNITS[gas])
    weights = pixels.numbers(weight, None)
    layers = weights.shape[1]
    columns = {
        "value": pixels.value,
        "latitude": pixels.numbers("latitude"),
        "longitude": pixels.numbers("longitude"),
        "averaging_kernel": pixels.numbers(kernel, layers),
        "pressure_weight": weights,
        "prior_profile": pixels.numbers(prior, layers, units=units),
    }
    pressures = pixels.numbers("pressure_levels", None, units="hPa") * 100
    if pressures.shape[1] not in (layers, layers + 1):
        raise InputError(
            f"pressure_levels should have {layers} levels or {layers + 1} edges to go with {kernel}, "
            f"found {pressures.shape[1]}"
        )
    columns["pressure_levels" if pressures.shape[1] == layers else "pressure_bounds"] = pressures
    if f"x{gas}_apriori" in variables:
        columns["prior_value"] = pixels.numbers(f"x{gas}_apriori", units=units)
    if "time" in variables:
        columns["time"] = pixels.times("time", "seconds since 1970-01-01")
    columns |= file_errors(pixels, options, f"x{gas}_uncertainty", units)
    # A level under the ground is missing, and the others' weights still total one.
    passed = np.abs(np.nansum(weights, axis=1) - 1) < _WEIGHT_TOLERANCE
    if flag in variables:
        passed &= pixels.numbers(flag) == 0
    return with_columns(
        column_set(columns, passed, options, {"value": units}, air="dry"), pixels, unchanged(flag)
    )


def _soundings(variables: Variables, value: str, options: Options) -> xr.Dataset:
    pixels = Pixels(variables, value)
    return with_columns(averaged_columns(pixels, value, value[1:], options), pixels, _KEPT)


PRODUCT = Product(
    name="ESA CCI greenhouse gas columns (GOSAT)",
    values={f"x{gas}": gas for gas in _USUAL_UNITS},
    marks=("xch4_averaging_kernel", "xco2_averaging_kernel", "ch4_profile_apriori", "co2_profile_apriori"),
    soundings=_soundings,
    screen="a quality flag of 0",
    errors="which leaves out systematic errors",
)

"""Column-averaged dry mole fractions of greenhouse gases: from GOSAT, OCO-2, OCO-3 and TCCON."""

import numpy as np
import xarray as xr

from geoda.errors import InputError, note
from geoda.io.readers.base import Options
from geoda.io.readers.satellites.pixels import Pixels, Variables, first_present, require
from geoda.io.readers.satellites.product import (
    Product,
    column_set,
    file_errors,
    unchanged,
    value_units,
    with_columns,
)

# The layout of the ESA Climate Change Initiative, for CH4 and CO2.

_RESHAPED = "pressure_weights"  # as copies that hold only screened soundings spell it
_USUAL_UNITS = {"ch4": "ppb", "co2": "ppm"}
_WEIGHT_TOLERANCE = 0.01
_CCI_KEPT = unchanged(
    "solar_zenith_angle",
    "sensor_zenith_angle",
    "surface_altitude",
    "retr_flag",
    "gain",
    "flag_landtype",
    "flag_sunglint",
)


def _averaged_columns(pixels: Pixels, value: str, gas: str, options: Options) -> xr.Dataset:
    """The set in the CCI layout, which the Lite files share. Only a reshaped copy may lack the flag."""
    variables, flag = pixels.variables, f"x{gas}_quality_flag"
    weight = first_present(variables, "pressure_weight", _RESHAPED)
    kernel, prior = f"x{gas}_averaging_kernel", f"{gas}_profile_apriori"
    require(variables, "latitude", "longitude", kernel, prior, weight, "pressure_levels")
    if weight != _RESHAPED and variables["latitude"].name != "lat":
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


def _cci_soundings(variables: Variables, value: str, options: Options) -> xr.Dataset:
    pixels = Pixels(variables, value)
    return with_columns(_averaged_columns(pixels, value, value[1:], options), pixels, _CCI_KEPT)


CCI = Product(
    name="ESA CCI greenhouse gas columns (GOSAT)",
    values={f"x{gas}": gas for gas in _USUAL_UNITS},
    marks=("xch4_averaging_kernel", "xco2_averaging_kernel", "ch4_profile_apriori", "co2_profile_apriori"),
    soundings=_cci_soundings,
    screen="a quality flag of 0",
    errors="which leaves out systematic errors",
)


# The Lite files of OCO-2, OCO-3 and ACOS GOSAT.

_OCO_KEPT = unchanged(
    "sounding_id",
    "solar_zenith_angle",
    "sensor_zenith_angle",
    "operation_mode",
    "land_fraction",
    "surface_type",
    "footprint",
    "gain",
) | {"psurf": "surface_pressure"}


def _oco_soundings(variables: Variables, value: str, options: Options) -> xr.Dataset:
    pixels = Pixels(variables, value)
    dataset = _averaged_columns(pixels, value, "co2", options)
    return with_columns(dataset, pixels, _OCO_KEPT)


OCO = Product(
    name="OCO-2, OCO-3 or ACOS Lite",
    values=dict.fromkeys(("xco2", "xco2_x2019"), "co2"),
    marks=("xco2_apriori", "sounding_id", _RESHAPED),
    unless=("xch4",),  # CCI files of both gases
    soundings=_oco_soundings,
    screen="xco2_quality_flag of 0, where there is one",
    errors="which is noise only",
)


# The public GGG2020 files of the Total Carbon Column Observing Network.

_TCCON_VALUES = {
    "xco2": "co2",
    "xco2_x2007": "co2",
    "xco2_x2019": "co2",
    "xch4": "ch4",
    "xco": "co",
    "xn2o": "n2o",
    "xhf": "hf",
}
_TCCON_KEPT = {
    "solzen": "solar_zenith_angle",
    "zobs": "surface_altitude",
    "pout": "surface_pressure",
} | unchanged("airmass", "xluft")


def _tccon_soundings(variables: Variables, value: str, options: Options) -> xr.Dataset:
    gas = _TCCON_VALUES[value]
    scale = value.removeprefix(f"x{gas}")  # a calibration scale can have its own operator and prior column
    operator = first_present(variables, f"integration_operator{scale}", "integration_operator")
    kernel, prior = f"ak_x{gas}", f"prior_{gas}"
    require(variables, "time", "lat", "long", kernel, prior, "prior_h2o", "prior_pressure", operator)
    pixels = Pixels(variables, value)
    units = value_units(pixels, value, "ppm")
    weights = pixels.numbers(operator, None)
    levels = weights.shape[1]
    # The retrieval works in wet mole fractions: h a (x_wet - x_a) = h d a (x_dry - x_a / d).
    dry_share = 1 - _water(pixels, levels)
    columns = {
        "value": pixels.value,
        "latitude": pixels.numbers("lat"),
        "longitude": pixels.numbers("long"),
        "time": pixels.times("time", "seconds since 1970-01-01"),
        "averaging_kernel": pixels.numbers(kernel, levels),
        "pressure_weight": weights * dry_share,
        "prior_profile": pixels.numbers(prior, levels, units=units) / dry_share,
        "pressure_levels": pixels.numbers("prior_pressure", levels, units="atm") * 101325,
    }
    if f"prior_{value}" in variables:
        columns["prior_value"] = pixels.numbers(f"prior_{value}", units=units)
    columns |= file_errors(pixels, options, f"x{gas}_error{scale}", units)
    passed = (np.isfinite(weights) & (dry_share > 0)).all(axis=1)
    if "flag" in variables:
        passed &= pixels.numbers("flag") == 0
    kept = _TCCON_KEPT | {f"extrapolation_flags_{kernel}": "kernel_extrapolation_flag"}
    return with_columns(column_set(columns, passed, options, {"value": units}, air="dry"), pixels, kept)


def _water(pixels: Pixels, levels: int) -> np.ndarray:
    """No air is drier than 1 ppm throughout, so smaller numbers are fractions however they are labelled."""
    water = pixels.numbers("prior_h2o", levels)
    return pixels.numbers("prior_h2o", levels, units="1") if (water > 1).any() else water


TCCON = Product(
    name="TCCON",
    values=_TCCON_VALUES,
    marks=("integration_operator", "ak_altitude", "prior_pressure", "prior_h2o"),
    soundings=_tccon_soundings,
    screen="flag of 0, where there is one; public files hold screened spectra only",
    errors="which is that of one spectrum's fit",
    aliases={gas: f"x{gas}" for gas in _TCCON_VALUES.values()},
)

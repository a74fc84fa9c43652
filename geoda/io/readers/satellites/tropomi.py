"""The Level 2 products of TROPOMI: methane, nitrogen dioxide and carbon monoxide."""

from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.io.readers.base import Arrays, Options
from geoda.io.readers.dates import times_after
from geoda.io.readers.satellites.pixels import Pixels, Variables, first_present, require, whole_array
from geoda.io.readers.satellites.product import (
    Product,
    column_set,
    file_errors,
    unchanged,
    value_units,
    with_columns,
)
from geoda.observations.times import parse_iso
from geoda.units import conversion

_KEPT = unchanged(
    "solar_zenith_angle",
    "viewing_zenith_angle",
    "surface_classification",
    "surface_altitude",
    "surface_pressure",
)
_LOWEST_QA = 0.5  # for methane and carbon monoxide


def _swath_columns(pixels: Pixels) -> Arrays:
    """The value and position, and the time and qa_value where the file has them."""
    columns = {"value": pixels.value} | {name: pixels.numbers(name) for name in ("latitude", "longitude")}
    if "qa_value" in pixels.variables:
        quality = pixels.numbers("qa_value")
        quality[quality > 100] = np.nan  # the byte's fill value
        if (quality > 1.001).any():  # the stored byte, copied without its scale factor
            quality /= 100
        columns["qa_value"] = quality.round(4)
    if (times := _times(pixels)) is not None:
        columns["time"] = times
    return columns


def _times(pixels: Pixels) -> np.ndarray | None:
    """Times are stored twice, and subsetting services damage either copy."""
    variables, times = pixels.variables, None
    if "delta_time" in variables and "since" in variables["delta_time"].stated_units:
        times = pixels.times("delta_time", "milliseconds since 2010-01-01")
    elif "time" in variables and "delta_time" in variables:
        epoch = np.datetime64("2010-01-01")
        midnight = (pixels.times("time", f"seconds since {epoch}") - epoch) / np.timedelta64(1, "s")
        times = times_after(epoch, (midnight + pixels.numbers("delta_time", units="ms") / 1e3) * 1e6, "us")
    if times is not None:
        times = _within_the_orbit(times, variables["delta_time"].handle.group())
    if "time_utc" in variables and (times is None or np.isnat(times).any()):
        written = pixels.text_times("time_utc")
        times = written if times is None else np.where(np.isnat(times), written, times)
    return times


def _within_the_orbit(times: np.ndarray, group: Any) -> np.ndarray:
    """An offset that overflowed looks like a date weeks away; it becomes NaT."""
    while group.parent is not None:
        group = group.parent
    start, end = parse_iso([str(getattr(group, f"time_coverage_{each}", "")) for each in ("start", "end")])
    margin = np.timedelta64(1, "h")
    return np.where((times < start - margin) | (times > end + margin), np.datetime64("NaT", "s"), times)


# Methane: the operational orbits, and flat copies such as the blended TROPOMI+GOSAT product.

_CH4_VALUES = ("methane_mixing_ratio_blended", "methane_mixing_ratio_bias_corrected", "methane_mixing_ratio")
_CH4_TERMS = ("column_averaging_kernel", "methane_profile_apriori", "dry_air_subcolumns", "pressure_interval")
_CH4_KEPT = _KEPT | unchanged(
    "observation_count", "surface_albedo_SWIR", "surface_albedo_NIR", "chi_square_SWIR"
)


def _ch4_soundings(variables: Variables, value: str, options: Options) -> xr.Dataset:
    require(variables, "latitude", "longitude", "surface_pressure", *_CH4_TERMS)
    pixels = Pixels(variables, value)
    if len(pixels.dims) > 1:  # a list of soundings may have been screened already, but not a swath
        require(variables, "qa_value")
    units = value_units(pixels, value, "ppb")
    kernel = pixels.numbers("column_averaging_kernel", None)
    layers = kernel.shape[1]
    air = pixels.numbers("dry_air_subcolumns", layers, units="mol m-2")
    air[air <= 0] = np.nan
    methane = pixels.numbers("methane_profile_apriori", layers, units="mol m-2")
    # The layers are equally thick and stored from the top down.
    surface = pixels.numbers("surface_pressure", units="Pa")
    thickness = pixels.numbers("pressure_interval", units="Pa")
    columns = _swath_columns(pixels) | {
        "averaging_kernel": kernel,
        "pressure_weight": air / air.sum(axis=1, keepdims=True),
        "prior_profile": methane / air * conversion("mol mol-1", units)[0],
        "pressure_bounds": np.maximum(surface[:, None] - np.arange(layers, -1, -1) * thickness[:, None], 0.0),
    }
    columns |= file_errors(pixels, options, "methane_mixing_ratio_precision", units)
    passed = (thickness > 0) & (columns.get("qa_value", 1.0) >= _LOWEST_QA)
    return with_columns(column_set(columns, passed, options, {"value": units}, air="dry"), pixels, _CH4_KEPT)


CH4 = Product(
    name="TROPOMI CH4",
    values=dict.fromkeys(_CH4_VALUES, "ch4"),
    marks=(*_CH4_TERMS, "qa_value"),
    soundings=_ch4_soundings,
    screen=f"qa_value of {_LOWEST_QA} or more, where there is one",
    errors="which is noise only and far too small",
)


# Nitrogen dioxide: y = Σ a c, with c the partial columns.

_TROPOSPHERIC, _TOTAL = "nitrogendioxide_tropospheric_column", "nitrogendioxide_total_column"
_NO2_TERMS = ("averaging_kernel", "tm5_constant_a", "tm5_constant_b", "qa_value")
_TROPOSPHERE = ("air_mass_factor_total", "air_mass_factor_troposphere", "tm5_tropopause_layer_index")
_NO2_KEPT = _KEPT | unchanged("cloud_radiance_fraction_nitrogendioxide_window", "snow_ice_flag")
_QA_TO_EXCEED = 0.75


def _no2_soundings(variables: Variables, value: str, options: Options) -> xr.Dataset:
    require(variables, "latitude", "longitude", "surface_pressure", *_NO2_TERMS)
    pixels = Pixels(variables, value, signed=True)
    units = value_units(pixels, value, "mol m-2")
    kernel = pixels.numbers("averaging_kernel", None)
    if value == _TROPOSPHERIC:
        _confine_to_troposphere(kernel, pixels)
    a = _edges(variables, "tm5_constant_a", kernel.shape[1], "Pa")
    b = _edges(variables, "tm5_constant_b", kernel.shape[1], None)
    columns = _swath_columns(pixels) | {
        "averaging_kernel": kernel,
        "pressure_bounds": a + b * pixels.numbers("surface_pressure", units="Pa")[:, None],
    }
    # The first leaves out the error of the assumed profile, which applying the kernel removes.
    precision = first_present(variables, f"{value}_precision_kernel", f"{value}_precision")
    columns |= file_errors(pixels, options, precision, units)
    passed = columns["qa_value"] > _QA_TO_EXCEED
    return with_columns(column_set(columns, passed, options, {"value": units}, air=None), pixels, _NO2_KEPT)


def _confine_to_troposphere(kernel: np.ndarray, pixels: Pixels) -> None:
    """The stored kernel is that of the total column."""
    require(pixels.variables, *_TROPOSPHERE)
    total, tropospheric, highest = map(pixels.numbers, _TROPOSPHERE)
    kernel *= (total / tropospheric)[:, None]
    kernel[np.arange(kernel.shape[1]) > highest[:, None]] = 0.0
    kernel[~((total > 0) & (tropospheric > 0) & (highest >= 0) & (highest < kernel.shape[1]))] = np.nan


def _edges(variables: Variables, name: str, layers: int, units: str | None) -> np.ndarray:
    """From each layer's base and top."""
    pairs = whole_array(variables[name], units=units)
    if pairs.shape != (layers, 2):
        raise InputError(f"{name} should have the shape ({layers}, 2), found {pairs.shape}")
    if not np.allclose(pairs[1:, 0], pairs[:-1, 1], rtol=1e-4):
        raise InputError(f"{name} should give each layer's base and top from the surface up, but has gaps")
    return np.append(pairs[:, 0], pairs[-1, 1])


NO2 = Product(
    name="TROPOMI NO2",
    values=dict.fromkeys((_TROPOSPHERIC, _TOTAL), "no2"),
    marks=_NO2_TERMS,
    soundings=_no2_soundings,
    screen=f"qa_value above {_QA_TO_EXCEED}",
    errors="which is partly shared between neighbouring pixels",
)


# Carbon monoxide: y = Σ a c, as for nitrogen dioxide.

_CO_VALUES = ("carbonmonoxide_total_column_corrected", "carbonmonoxide_total_column")
_CO_TERMS = ("column_averaging_kernel", "pressure_levels", "qa_value")
_CO_KEPT = _KEPT | unchanged("height_scattering_layer", "scattering_optical_thickness_SWIR")
_LAYER_DEPTH = 1000.0  # m


def _co_soundings(variables: Variables, value: str, options: Options) -> xr.Dataset:
    require(variables, "latitude", "longitude", *_CO_TERMS)
    pixels = Pixels(variables, value, signed=True)
    units = value_units(pixels, value, "mol m-2")
    kernel = pixels.numbers("column_averaging_kernel", None)
    if _in_metres(kernel):
        kernel /= _LAYER_DEPTH
    bases = pixels.numbers("pressure_levels", kernel.shape[1], units="Pa")
    if (bases[:, 0] > bases[:, -1]).sum() > (bases[:, 0] < bases[:, -1]).sum():
        kernel, bases = kernel[:, ::-1], bases[:, ::-1]
    columns = _swath_columns(pixels) | {
        "averaging_kernel": kernel,
        "pressure_bounds": np.pad(bases, ((0, 0), (1, 0))),
    }
    columns |= file_errors(pixels, options, "carbonmonoxide_total_column_precision", units)
    passed = columns["qa_value"] >= _LOWEST_QA
    return with_columns(column_set(columns, passed, options, {"value": units}, air=None), pixels, _CO_KEPT)


def _in_metres(kernel: np.ndarray) -> bool:
    """Before processor 2.4.0 the kernel acted on number densities, and peaks near 1000 instead of 1.

    Its size tells the two apart even in a copy that has lost its attributes.
    """
    peaks = np.fmax.reduce(kernel, axis=1)
    return bool((peaks > np.sqrt(_LAYER_DEPTH)).sum() > (peaks > 0).sum() / 2)


CO = Product(
    name="TROPOMI CO",
    values=dict.fromkeys(_CO_VALUES, "co"),
    marks=_CO_TERMS,
    soundings=_co_soundings,
    screen=f"qa_value of {_LOWEST_QA} or more",
    errors="which is noise only",
)

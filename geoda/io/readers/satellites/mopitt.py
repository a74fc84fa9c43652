"""MOPITT carbon monoxide, Level 2: the total column or the profile, with kernels in log10 mixing ratio."""

from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.io.readers.base import Arrays, Options
from geoda.io.readers.dates import times_after
from geoda.io.readers.satellites.pixels import Pixels, Variables, require
from geoda.io.readers.satellites.product import Product, column_set, file_errors, with_columns
from geoda.observations.columns import is_placed
from geoda.observations.constructors import profile_observations
from geoda.observations.metadata import labelled
from geoda.observations.retrieval import pressure_faults

_COLUMN, _PROFILE = "RetrievedCOTotalColumn", "RetrievedCOMixingRatioProfile"
_SURFACE, _COVARIANCE = "RetrievedCOSurfaceMixingRatio", "RetrievalErrorCovarianceMatrix"
_PRIOR = ("APrioriCOSurfaceMixingRatio", "APrioriCOMixingRatioProfile")
_COMMON = ("Latitude", "Longitude", "Time", "SurfacePressure", "RetrievalAnomalyDiagnostic", *_PRIOR)
_KEPT = {
    "SolarZenithAngle": "solar_zenith_angle",
    "SatelliteZenithAngle": "sensor_zenith_angle",
    "SurfaceIndex": "surface_type",
    "SurfacePressure": "surface_pressure",
    "CloudDescription": "cloud_description",
    "DegreesofFreedomforSignal": "degrees_of_freedom",
}
_COLUMN_UNITS = "molecule cm-2"  # which the files spell "mol/cm^2"
_AIR = "wet"  # the MOPITT team converts dry mole fractions to wet ones before it applies the kernels
# The bases of the layers above the surface layer, and the top of the highest, which the files do not give.
_EDGES = 100.0 * np.array([900, 800, 700, 600, 500, 400, 300, 200, 100, 50])
_LAYERS = len(_EDGES)


class _Slots:
    """With k fixed levels under the ground, the first k slots are empty and the surface is in slot k."""

    def __init__(self, pixels: Pixels) -> None:
        self.pixels = pixels
        surface = pixels.numbers("SurfacePressure", units="hPa")[:, None] * 100
        lowest = (surface <= _EDGES[:-1]).sum(axis=1, keepdims=True)
        self.empty, self.at_surface = np.arange(_LAYERS) < lowest, np.arange(_LAYERS) == lowest
        bases = self._arranged(surface, np.tile(_EDGES[:-1], (len(surface), 1)))
        self.bounds = np.pad(bases, ((0, 0), (0, 1)), constant_values=_EDGES[-1])

    def mixing_ratios(self, surface: str, above: str) -> tuple[np.ndarray, np.ndarray]:
        """The values and their uncertainties, in ppb."""
        lowest = self.pixels.numbers(surface, 2, units="ppb")
        others = self.pixels.numbers(above, _LAYERS - 1, 2, units="ppb")
        return self._arranged(lowest[:, :1], others[..., 0]), self._arranged(lowest[:, 1:], others[..., 1])

    def filled(self, valid: np.ndarray) -> np.ndarray:
        return np.asarray((valid | self.empty).all(axis=1))

    def _arranged(self, surface: np.ndarray, above: np.ndarray) -> np.ndarray:
        return np.where(self.empty, np.nan, np.where(self.at_surface, surface, np.hstack([surface, above])))


def _soundings(variables: Variables, value: str, options: Options) -> xr.Dataset:
    if value == _COLUMN:
        require(variables, *_COMMON, "TotalColumnAveragingKernel", "APrioriCOTotalColumn")
    else:
        require(variables, *_COMMON, "RetrievalAveragingKernelMatrix", _SURFACE)
    pixels = Pixels(variables, _COLUMN if value == _COLUMN else _SURFACE, paired=True)
    slots = _Slots(pixels)
    columns = {
        "latitude": pixels.numbers("Latitude"),
        "longitude": pixels.numbers("Longitude"),
        "time": _times(pixels),
        "prior_profile": slots.mixing_ratios(*_PRIOR)[0],
        "pressure_bounds": slots.bounds,
    }
    passed = (pixels.numbers("RetrievalAnomalyDiagnostic", None) == 0).all(axis=1)
    passed &= slots.filled(columns["prior_profile"] > 0)
    return (_total_columns if value == _COLUMN else _profiles)(slots, columns, passed, options)


def _total_columns(slots: _Slots, columns: Arrays, passed: np.ndarray, options: Options) -> xr.Dataset:
    pixels = slots.pixels
    columns |= {
        "value": pixels.value,
        "averaging_kernel": np.where(
            slots.empty, np.nan, pixels.numbers("TotalColumnAveragingKernel", _LAYERS)
        ),
        "pressure_weight": np.where(slots.empty, np.nan, 1.0),
        "prior_value": pixels.numbers("APrioriCOTotalColumn"),
    }
    if options.error is None:
        columns["error"] = pixels.numbers(_COLUMN, 2)[:, 1].copy()
    elif isinstance(options.error, str):
        named = pixels.variables.get(options.error)
        misspelt = named is not None and named.stated_units == "mol/cm^2"
        columns |= file_errors(pixels, options, options.error, None if misspelt else _COLUMN_UNITS)
    units = {"value": _COLUMN_UNITS, "averaging_kernel": _COLUMN_UNITS, "prior_profile": "ppb"}
    dataset = column_set(columns, passed & (columns["prior_value"] > 0), options, units, air=_AIR)
    dataset.coords["kernel_space"] = labelled("kernel_space", np.array("log10"), None)
    return with_columns(dataset, pixels, _KEPT)


def _profiles(slots: _Slots, columns: dict[str, Any], passed: np.ndarray, options: Options) -> xr.Dataset:
    if isinstance(options.error, str):
        raise InputError(f"error={options.error!r} cannot serve a profile; give a number, or leave it out")
    pixels = slots.pixels
    values, errors = slots.mixing_ratios(_SURFACE, _PROFILE)
    # The file has the true layer first, and the retrieved one second.
    kernel = pixels.numbers("RetrievalAveragingKernelMatrix", _LAYERS, _LAYERS).swapaxes(1, 2)
    unused = slots.empty[:, :, None] | slots.empty[:, None, :]
    passed &= is_placed(columns["latitude"], columns["longitude"]) & ~pressure_faults(slots.bounds)
    passed &= slots.filled((values > 0) & np.isfinite(slots.bounds[:, :-1]))
    passed &= (np.isfinite(kernel) | unused).all(axis=(1, 2))
    uncertainty: dict[str, Any] = {"error": errors}
    if _COVARIANCE in pixels.variables:
        of_logarithms = np.where(unused, np.nan, pixels.numbers(_COVARIANCE, _LAYERS, _LAYERS))
        passed &= _positive_definite(np.where(unused, np.eye(_LAYERS), of_logarithms))
        slopes = np.log(10) * values
        uncertainty = {"error_covariance": of_logarithms * slopes[:, :, None] * slopes[:, None, :]}
    else:
        passed &= slots.filled(errors > 0)
    dataset = profile_observations(
        variable=options.variable,
        value=values,
        units="ppb",
        averaging_kernel=np.where(unused, np.nan, kernel),
        vertical_units="Pa",
        kernel_space="log10",
        good=passed,
        name=None,
        **columns,
        **uncertainty,
    )
    dataset.variables["value"].attrs["air"] = _AIR
    return with_columns(dataset, pixels, _KEPT, dataset["sounding"].values)


def _positive_definite(matrices: np.ndarray) -> np.ndarray:
    sound = np.isclose(matrices, matrices.swapaxes(1, 2), rtol=1e-5, atol=0).all(axis=(1, 2))
    eigenvalues = np.linalg.eigvalsh(np.where(sound[:, None, None], matrices, 0.0))
    return np.asarray(eigenvalues[:, 0] > 1e-10 * eigenvalues[:, -1])


def _times(pixels: Pixels) -> np.ndarray:
    """`Time` includes leap seconds, whose number `SecondsinDay` reveals."""
    seconds = pixels.numbers("Time")
    if "SecondsinDay" in pixels.variables:
        leap = np.rint(seconds - pixels.numbers("SecondsinDay")) % 86400
        seconds = seconds - np.where(leap < 60, leap, 0)
    return times_after(np.datetime64("1993-01-01"), seconds * 1e6, "us")


CO = Product(
    name="MOPITT CO",
    values=dict.fromkeys((_COLUMN, _PROFILE), "co"),
    marks=(*_PRIOR, "SurfacePressure", "TotalColumnAveragingKernel"),
    soundings=_soundings,
    screen="no anomaly flag",
    errors="which includes smoothing and so is on the large side",
    aliases={"column": _COLUMN, "profile": _PROFILE},
)

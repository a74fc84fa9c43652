"""From a product's arrays to a set, with the checks that every sounding must pass."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.io.readers.base import Options
from geoda.io.readers.satellites.pixels import Pixels, units_of
from geoda.observations.metadata import assemble_set, labelled
from geoda.observations.columns import is_placed
from geoda.observations.retrieval import pressure_faults
from geoda.units import cf_spelling, convertible, error_scale

Arrays = dict[str, np.ndarray]


def file_errors(pixels: Pixels, options: Options, name: str, units: str | None) -> Arrays:
    """The column `error`, unless the file has none or a number replaces it."""
    if isinstance(options.error, str):
        if options.error not in pixels.variables:
            raise InputError(
                f"error={options.error!r} is not in the file; give a number or a variable's name"
            )
        name = options.error
        error_scale(name, units_of(pixels.variables[name], "") or None, units)  # refuses a relative error
    elif options.error is not None or name not in pixels.variables:
        return {}
    return {"error": pixels.numbers(name, units=units)}


def column_set(
    columns: Arrays, passed: np.ndarray, options: Options, units: Mapping[str, str], *, air: str | None
) -> xr.Dataset:
    """Pressures are in Pa. A layer whose weight is NaN is padding; any other gap fails the sounding."""
    gaps = ~np.isfinite(columns["averaging_kernel"])
    if "prior_profile" in columns:
        gaps |= ~np.isfinite(columns["prior_profile"])
    grid = "pressure_levels" if "pressure_levels" in columns else "pressure_bounds"
    pressures = columns[grid]
    if grid == "pressure_levels":
        gaps |= np.isnan(pressures)
    else:
        gaps |= ~((pressures[:, 1:] > pressures[:, :-1]) | (pressures[:, 1:] < pressures[:, :-1]))
    if "pressure_weight" in columns:
        padding = np.isnan(columns["pressure_weight"]) | (columns["pressure_weight"] == 0)
        gaps = (gaps & ~padding) | padding.all(axis=1, keepdims=True)
    good = (
        passed
        & is_placed(columns["latitude"], columns["longitude"])
        & ~gaps.any(axis=1)
        & ~pressure_faults(pressures)
    )
    if "error" in columns:
        good &= columns["error"] > 0
    units = {grid: "Pa", **units}
    dataset = assemble_set(columns | {"good": good}, variable=options.variable, units=units, name=None)
    if air:
        dataset.variables["value"].attrs["air"] = air
    return dataset


def with_columns(
    dataset: xr.Dataset, pixels: Pixels, names: Mapping[str, str], rows: np.ndarray | slice = slice(None)
) -> xr.Dataset:
    """Adds those of the file's variables `names` that it has, for filtering, under the names they map to."""
    added = {}
    for name, key in names.items():
        if pixels.has_one_each(name):
            variable, values = pixels.variables[name], pixels.numbers(name)[rows]
            units = cf_spelling(units_of(variable, "") or None)
            # Flags and labels stay integers, which superobservations do not average.
            is_label = variable.datatype.kind in "iu" and units in (None, "1")
            if is_label and not hasattr(variable, "scale_factor") and (values == np.rint(values)).all():
                values = values.astype(np.int64)
            added[key] = labelled(key, values, units)
    return dataset.assign(added)


def unchanged(*names: str) -> dict[str, str]:
    return {name: name for name in names}


def value_units(pixels: Pixels, name: str, usual: str) -> str:
    units = units_of(pixels.variables[name], usual)
    if not convertible(units, usual):
        raise InputError(f"{name} should be in {usual!r} or the like, found {units!r}")
    return units

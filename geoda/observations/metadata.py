"""The CF attributes of an observation set, so that a plain `to_netcdf` writes a compliant file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoda._version import FORMAT_VERSION, __version__
from geoda.errors import InputError
from geoda.units import cf_spelling, is_temperature

_ATTRIBUTES: dict[str, dict[str, str]] = {
    "variable": {"long_name": "state variable observed"},
    "value": {"long_name": "observed value"},
    "error": {"long_name": "observation error standard deviation"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "time": {"standard_name": "time", "units_metadata": "leap_seconds: none"},
    "period_start": {"long_name": "start of the period", "units_metadata": "leap_seconds: none"},
    "period_end": {"long_name": "end of the period", "units_metadata": "leap_seconds: none"},
    "pressure": {"long_name": "pressure", "positive": "down"},
    "altitude": {"standard_name": "altitude", "positive": "up"},
    "height": {"standard_name": "height", "positive": "up"},
    "depth": {"standard_name": "depth", "positive": "down"},
    "level_index": {"long_name": "fractional index of the state's levels"},
    "good": {"long_name": "passed the provider's quality screen"},
    "use": {"long_name": "offered for assimilation, rather than withheld"},
    "averaging_kernel": {"long_name": "column averaging kernel", "units": "1"},
    "pressure_weight": {"long_name": "pressure weighting function", "units": "1"},
    "prior_profile": {"long_name": "prior profile of the retrieval"},
    "prior_value": {"long_name": "prior column of the retrieval"},
    "pressure_bounds": {"long_name": "pressure at the edges of the retrieval's layers"},
    "pressure_levels": {"long_name": "pressure at the retrieval's levels"},
    "kernel_space": {"long_name": "function of the profile on which the kernel acts"},
    "sounding": {"long_name": "sounding to which the observation belongs"},
    "layer_index": {"long_name": "index of the observation among the layers of its sounding"},
    "error_correlation": {
        "long_name": "correlation of the error with those of the sounding's layers",
        "units": "1",
    },
}
TABLE_NAMES = frozenset(_ATTRIBUTES)
_STATION_ATTRIBUTES = {
    "station": {"long_name": "station"},
    "elevation": {"long_name": "elevation of the ground at the station", "standard_name": "surface_altitude"},
}
IN_VALUE_UNITS = ("value", "error", "prior_profile", "prior_value")
_COORDINATES = (
    "variable",
    "kernel_space",
    "latitude",
    "longitude",
    "time",
    "pressure",
    "altitude",
    "height",
    "depth",
)


def assemble_set(
    columns: Mapping[str, np.ndarray], *, variable: str, units: Mapping[str, str | None], name: str | None
) -> xr.Dataset:
    """An unchecked set from arrays on (obs,) or (obs, layer), which it takes over without copying.

    `units` is by column; those of `value` also serve the error and the priors, unless those are given.
    Columns that the table does not define are kept as they are.
    """
    variables = {"variable": xr.Variable((), variable, dict(_ATTRIBUTES["variable"]))}
    for key, values in columns.items():
        variables[key] = labelled(
            key, values, units.get(key, units.get("value") if key in IN_VALUE_UNITS else None)
        )
    attributes: dict[str, Any] = {
        "Conventions": "CF-1.11",
        "title": f"Observations of {variable}",
        "history": f"Created by geoda {__version__}",
        "geoda_format_version": FORMAT_VERSION,
    }
    if name is not None:
        attributes["name"] = name
    coordinates = {key: variables.pop(key) for key in _COORDINATES if key in variables}
    return xr.Dataset(variables, coordinates, attributes)


def labelled(key: str, values: np.ndarray, units: str | None) -> xr.Variable:
    """One column of a set, with its dimensions and attributes."""
    dims = ("obs", "edge" if key == "pressure_bounds" else "layer")[: values.ndim]
    attributes = _ATTRIBUTES.get(key) or _STATION_ATTRIBUTES.get(key, {"long_name": key})
    # The fast path keeps xarray from searching text for dates.
    column = xr.Variable(dims, values, dict(attributes), fastpath=True)
    set_units(column, key, units)
    return column


def set_units(column: xr.Variable, key: str, units: str | None) -> None:
    """Label a column, in a spelling that CF accepts wherever that loses nothing."""
    if units is None:
        return
    spelling = cf_spelling(units)
    # UDUNITS has no word for dry air, wet air or practical salinity, and conversions depend on them.
    lossy = spelling == "1e-3" or any(word in units.lower() for word in ("dry", "wet", "moist"))
    column.attrs["units"] = units if spelling is None or lossy else spelling
    column.attrs.pop("units_metadata", None)
    if is_temperature(units):
        column.attrs["units_metadata"] = f"temperature: {'difference' if key == 'error' else 'on_scale'}"


def axes_attribute(axes: str | None) -> dict[str, str]:
    """What `value` carries to say along which axes a vector's component was measured."""
    if axes not in (None, "earth", "grid"):
        raise InputError(f"axes= must be 'earth' or 'grid', found {axes!r}")
    return {} if axes is None else {"axes": axes}

"""Observations whose operator is given as numbers: footprints, and the rows of any Jacobian.

The set is a plain Dataset. Its sensitivity to the variable `scale` is its variable `sensitivity_scale`, on
`obs` and the state's dimensions. Those and their coordinates are prefixed, as in `scale_lat`, since the set
has a latitude and a time of its own.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoda.errors import InputError

_PREFIX = "sensitivity_"
_MARK = "state_variable"


def with_sensitivities(observations: xr.Dataset, sensitivity: Any) -> xr.Dataset:
    """The set with the value of `sensitivity=`. Nothing is copied or computed."""
    if not isinstance(sensitivity, Mapping) or not sensitivity:
        raise InputError(
            "sensitivity= takes a DataArray for each state variable, by its name, such as {'scale': "
            f"footprint * flux}}; found {type(sensitivity).__name__}."
        )
    size = observations.sizes["obs"]
    for name, array in sensitivity.items():
        if not isinstance(array, xr.DataArray) or array.dtype.kind not in "fiub":
            raise InputError(
                f"The sensitivity to {name!r} must be a DataArray of numbers, so that its dimensions have "
                f"names; found {getattr(array, 'dtype', '')} {type(array).__name__}."
            )
        if "obs" not in array.dims and size == 1:
            array = array.expand_dims("obs")
        if array.sizes.get("obs") != size:
            raise InputError(
                f"The sensitivity to {name!r} has the dimensions {dict(array.sizes)}, expected 'obs' of "
                f"length {size} among them. Rename the one that runs over the observations, as in "
                ".rename(time='obs')."
            )
        if isinstance(array.data, np.ndarray):
            require_finite(name, array.data)
        array = array.drop_vars(
            [key for key, each in array.coords.items() if "obs" in each.dims or not each.ndim]
        )

        def renamed(variable: xr.Variable, attrs: dict[str, Any], name: str = name) -> xr.Variable:
            dims = [dim if dim == "obs" else f"{name}_{dim}" for dim in variable.dims]
            return xr.Variable(dims, variable.data, attrs)

        attrs = {"long_name": f"change of the observed value for one unit of {name}", _MARK: name}
        attrs |= {"units": array.attrs["units"]} if "units" in array.attrs else {}
        coords = {
            f"{name}_{key}": renamed(each.variable, {"long_name": f"{key} of {name}"})
            for key, each in array.coords.items()
        }
        for each in coords.values():
            each.encoding["_FillValue"] = None  # CF allows a coordinate none, and xarray would add one
        observations = observations.assign_coords(coords).assign(
            {_PREFIX + name: renamed(array.variable, attrs)}
        )
    return observations


def sensitivities_of(observations: xr.Dataset) -> dict[str, xr.DataArray]:
    """A set's sensitivities by state variable, with the state's own names for dimensions.

    It may have none.
    """
    found = {}
    for label in _labels(observations):
        array, name = observations[label], str(observations.variables[label].attrs[_MARK])
        array = array.drop_vars(
            [key for key, each in array.coords.items() if "obs" in each.dims or not each.ndim]
        )
        array = array.rename(
            {key: str(key).removeprefix(f"{name}_") for key in {*array.dims, *array.coords} - {"obs"}}
        )
        found[name] = (array if "obs" in array.dims else array.expand_dims("obs")).transpose("obs", ...)
    return found


def without_sensitivities(observations: xr.Dataset) -> xr.Dataset:
    """The set without its sensitivities, which may be far larger than all else, and their coordinates."""
    dims = {dim for label in _labels(observations) for dim in observations.variables[label].dims} - {"obs"}
    return (
        observations.drop_vars(labels).drop_dims(dims, errors="ignore")
        if (labels := _labels(observations))
        else observations
    )


def _labels(observations: xr.Dataset) -> list[str]:
    return sorted(str(key) for key, each in observations.variables.items() if _MARK in each.attrs)


def require_finite(name: str, values: np.ndarray) -> None:
    """Refuse a sensitivity, or a part of one, that holds NaN or infinity."""
    if values.size and not np.isfinite(values.max() + 1.0 * values.min()):
        raise InputError(
            f"The sensitivity to {name!r} holds NaN or infinity. If those cells do not count, give "
            ".fillna(0); if whole footprints are missing, leave their observations out."
        )

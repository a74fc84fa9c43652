"""Observation sets from arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geoda.errors import InputError
from geoda.observations.columns import converted
from geoda.observations.linear import with_sensitivities
from geoda.observations.metadata import IN_VALUE_UNITS, assemble_set, axes_attribute, labelled
from geoda.observations.periods import assign_periods, with_period
from geoda.observations.table import read_set
from geoda.observations.times import are_years, as_times, shifted
from geoda.units import conversion, error_scale

_PRESSURES = ("pressure", "pressure_bounds", "pressure_levels")
_LENGTHS = ("altitude", "height", "depth")
_PROFILES = ("averaging_kernel", "pressure_weight", "prior_profile", "pressure_bounds", "pressure_levels")


def point_observations(
    *,
    variable: str,
    value: ArrayLike,
    error: ArrayLike,
    latitude: ArrayLike,
    longitude: ArrayLike,
    units: str | None,
    time: Any = None,
    pressure: ArrayLike | None = None,
    altitude: ArrayLike | None = None,
    height: ArrayLike | None = None,
    depth: ArrayLike | None = None,
    level_index: ArrayLike | None = None,
    vertical_units: str | None = None,
    good: ArrayLike | None = None,
    use: ArrayLike | None = None,
    name: str | None = None,
    axes: str | None = None,
    period: tuple[Any, Any] | None = None,
    statistic: str | None = None,
    month_weights: ArrayLike | None = None,
) -> xr.Dataset:
    """A set of measurements at points. Each array has one entry per observation, or is a scalar.

    `variable` names the state variable observed. `error` is one standard deviation, in `units`.
    A variable with levels needs one of `pressure`, `altitude` (above sea level), `height` (above ground),
    `depth` and `level_index`. `vertical_units` is required for a pressure; lengths default to metres.
    Records with `good=False` are ignored; those with `use=False` are scored but not assimilated.
    `axes` is "earth" for an eastward or northward component, and "grid" for one along the model's grid.

    With `period=(before, after)`, such as `("0 h", "24 h")`, each value stands for `time + before` to `time +
    after`. `statistic` is "mean" (the default), "sum", "minimum" or "maximum". `month_weights` are twelve
    numbers from January on, or twelve for each observation, by which the months of the period count.
    """
    given = {
        "value": value, "error": error, "latitude": latitude, "longitude": longitude, "time": time,
        "pressure": pressure, "altitude": altitude, "height": height, "depth": depth,
        "level_index": level_index, "good": good, "use": use,
    }  # fmt: skip
    dataset = _build(given, variable=variable, units=units, vertical_units=vertical_units, name=name)
    dataset.variables["value"].attrs.update(axes_attribute(axes))
    return with_period(_of_whole_years(dataset, time), period, statistic, month_weights)


def column_observations(
    *,
    variable: str,
    value: ArrayLike,
    error: ArrayLike,
    latitude: ArrayLike,
    longitude: ArrayLike,
    units: str | None,
    averaging_kernel: ArrayLike,
    pressure_weight: ArrayLike,
    prior_profile: ArrayLike,
    pressure_bounds: ArrayLike | None = None,
    pressure_levels: ArrayLike | None = None,
    vertical_units: str | None = None,
    prior_value: ArrayLike | None = None,
    time: Any = None,
    good: ArrayLike | None = None,
    use: ArrayLike | None = None,
    name: str | None = None,
    period: tuple[Any, Any] | None = None,
    statistic: str | None = None,
    month_weights: ArrayLike | None = None,
) -> xr.Dataset:
    """A set of column retrievals, y = y_a + sum h a (x - x_a).

    `averaging_kernel` (a), `pressure_weight` (h) and `prior_profile` (x_a, in `units`) are (obs, layer), or
    (layer,) if all soundings share them; either vertical order, with NaN in unused layers. Give
    `pressure_bounds`, with one more entry, to remap the model conserving mass, or `pressure_levels` to
    interpolate it; both in `vertical_units`. `prior_value` (y_a) defaults to sum h x_a.
    The other arguments are those of `point_observations`.
    """
    given = {
        "value": value, "error": error, "latitude": latitude, "longitude": longitude, "time": time,
        "averaging_kernel": averaging_kernel, "pressure_weight": pressure_weight,
        "prior_profile": prior_profile, "pressure_bounds": pressure_bounds,
        "pressure_levels": pressure_levels, "prior_value": prior_value, "good": good, "use": use,
    }  # fmt: skip
    dataset = _build(given, variable=variable, units=units, vertical_units=vertical_units, name=name)
    return with_period(_of_whole_years(dataset, time), period, statistic, month_weights)


def linear_observations(
    *,
    name: str,
    value: ArrayLike,
    error: ArrayLike,
    units: str | None,
    sensitivity: Mapping[str, xr.DataArray],
    offset: ArrayLike = 0,
    latitude: ArrayLike | None = None,
    longitude: ArrayLike | None = None,
    time: Any = None,
    good: ArrayLike | None = None,
    use: ArrayLike | None = None,
    period: tuple[Any, Any] | None = None,
    statistic: str | None = None,
    month_weights: ArrayLike | None = None,
) -> xr.Dataset:
    """A set whose operator is H(x) = offset + sum of sensitivity times variable, as that of footprints is.

    `sensitivity` has a DataArray for each state variable, on `obs` and that variable's own dimensions, in
    `units` for each unit of the variable. It is matched to the state by its coordinates, may cover part of
    the grid, and may be lazy or mostly zero. Without the variable's time dimension it applies at the
    observation's time. `latitude` and `longitude` only label the observations: a taper goes by where their
    sensitivity lies. The other arguments are those of `point_observations`.
    """
    if not isinstance(name, str) or not name:
        raise InputError(f"A linear set's name must be a label, such as 'towers'; found {name!r}")
    arrays = sensitivity.values() if isinstance(sensitivity, Mapping) else ()
    size = next((each.sizes["obs"] for each in arrays if "obs" in getattr(each, "dims", ())), None)
    given = {
        "value": np.full(size, value) if size is not None and np.ndim(value) == 0 else value,
        "error": error, "offset": offset, "time": time, "good": good, "use": use,
        "latitude": np.nan if latitude is None else latitude,
        "longitude": np.nan if longitude is None else longitude,
    }  # fmt: skip
    dataset = _build(given, variable=name, units=units, vertical_units=None, name=name)
    return with_sensitivities(
        with_period(_of_whole_years(dataset, time), period, statistic, month_weights), sensitivity
    )


def _build(
    given: Mapping[str, Any],
    *,
    variable: str,
    units: str | None,
    vertical_units: str | None,
    name: str | None,
) -> xr.Dataset:
    if not isinstance(variable, str):
        raise InputError(f"variable= must be the name of a state variable, found {variable!r}")
    arrays, column_units = {}, {"value": units, "offset": units}
    for key, values in given.items():
        if values is None:
            continue
        arrays[key] = as_array(key, values, units)
        own_units = values.attrs.get("units") if isinstance(values, xr.DataArray) else None
        if key in _PRESSURES + _LENGTHS:
            column_units[key] = vertical_units or own_units or ("m" if key in _LENGTHS else None)
            if column_units[key] is None:
                raise InputError(f"{key}= needs its units: give vertical_units='hPa' or 'Pa'")
    dataset = assemble_set(_broadcast(arrays), variable=variable, units=column_units, name=name)
    read_set(dataset)
    return dataset


def _of_whole_years(dataset: xr.Dataset, time: Any) -> xr.Dataset:
    """The set with each lone year as a mean over that year."""
    if time is None or not are_years(time):
        return dataset
    start = dataset["time"].values
    return assign_periods(dataset, start, shifted(start, np.timedelta64(12, "M")), "mean")


def as_array(key: str, values: Any, units: str | None) -> np.ndarray:
    """A constructor's argument. Errors and priors that state their units are converted to `units`."""
    if key == "time":
        return as_times(values)
    if isinstance(values, xr.DataArray) and "obs" in values.dims:
        values = values.transpose("obs", ...)
    try:
        array = np.ma.asarray(values, dtype=np.float64).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{key}= must hold numbers: {error}") from None
    if key in ("good", "use"):
        if not np.isin(array, (0, 1)).all():
            raise InputError(f"{key}= must be True or False, found {np.unique(array)[:5].tolist()}")
        return array.astype(bool)
    own = values.attrs.get("units") if isinstance(values, xr.DataArray) else None
    if key == "error":
        return array * error_scale(key, own, units)
    if key in (*IN_VALUE_UNITS[1:], "offset") and own and units:
        return converted(array, conversion(own, units))
    return array


def _broadcast(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Copies with one row per observation."""
    counts = {}
    for key, array in arrays.items():
        own_axes = int(key in _PROFILES)
        if array.ndim == own_axes + 1:
            counts[key] = len(array)
        elif array.ndim != own_axes:
            expected = "(obs, layer) or (layer,)" if own_axes else "a scalar or one-dimensional"
            raise InputError(f"{key}= must be {expected}, found shape {array.shape}")
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{key} has {count}" for key, count in counts.items())
        raise InputError(f"the arrays must have one entry per observation, but {found}")
    size = next(iter(counts.values()), 1)
    shapes = {key: (size, array.shape[-1]) if key in _PROFILES else (size,) for key, array in arrays.items()}
    return {key: np.broadcast_to(array, shapes[key]).copy() for key, array in arrays.items()}


def profile_observations(
    *,
    variable: str,
    value: ArrayLike,
    latitude: ArrayLike,
    longitude: ArrayLike,
    units: str | None,
    averaging_kernel: ArrayLike,
    prior_profile: ArrayLike,
    vertical_units: str,
    error: ArrayLike | None = None,
    error_covariance: ArrayLike | None = None,
    pressure_bounds: ArrayLike | None = None,
    pressure_levels: ArrayLike | None = None,
    kernel_space: str = "linear",
    time: Any = None,
    good: ArrayLike | None = None,
    use: ArrayLike | None = None,
    name: str | None = None,
    period: tuple[Any, Any] | None = None,
    statistic: str | None = None,
    month_weights: ArrayLike | None = None,
) -> xr.Dataset:
    """A set of profile retrievals, f(y) = f(x_a) + A (f(x) - f(x_a)): a record per level with a value.

    `value` and `prior_profile` (x_a) are (sounding, layer), in `units`. `averaging_kernel` (A) is
    (sounding, retrieved layer, true layer), and `kernel_space` names f: "linear", "ln" or "log10". Give
    `error`, standard deviations like `value`, or `error_covariance`, like the kernel; both are of the values
    themselves and not of their logarithms. The first axis may be left out of what all soundings share.
    The other arguments are those of `column_observations`, with one entry per sounding.
    """
    values = np.atleast_2d(as_array("value", value, units))
    soundings, layers = values.shape[0], values.shape[-1]
    if values.ndim != 2:
        raise InputError(f"value= must be (sounding, layer), found shape {values.shape}")
    if (error is None) == (error_covariance is None):
        raise InputError("give either error= or error_covariance=")
    sounding, layer = np.nonzero(np.isfinite(values))

    def shaped(key: str, given: Any, *sizes: int) -> np.ndarray:
        array = as_array(key, given, units)
        if array.shape not in (sizes, (soundings, *sizes)) and (array.ndim or key != "error"):
            raise InputError(f"{key}= must have shape {(soundings, *sizes)} or {sizes}, found {array.shape}")
        return np.broadcast_to(array, (soundings, *sizes))

    prior = shaped("prior_profile", prior_profile, layers)
    columns = {
        "value": values[sounding, layer],
        "sounding": sounding.astype(np.int32),
        "layer_index": layer.astype(np.int32),
        "averaging_kernel": shaped("averaging_kernel", averaging_kernel, layers, layers)[sounding, layer],
        "pressure_weight": np.where(np.isnan(prior), np.nan, 1.0)[sounding],
        "prior_profile": prior[sounding],
        "prior_value": prior[sounding, layer],
    }
    if error_covariance is None:
        columns["error"] = shaped("error", error, layers)[sounding, layer]
    else:
        covariance = shaped("error_covariance", error_covariance, layers, layers)
        deviation = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
        columns["error"] = deviation[sounding, layer]
        with np.errstate(divide="ignore", invalid="ignore"):
            scales = columns["error"][:, None] * deviation[sounding]
            columns["error_correlation"] = covariance[sounding, layer] / scales
    per_sounding: dict[str, tuple[Any, ...]] = {
        "latitude": (latitude,),
        "longitude": (longitude,),
        "time": (time,),
        "good": (good,),
        "use": (use,),
        "pressure_bounds": (pressure_bounds, layers + 1),
        "pressure_levels": (pressure_levels, layers),
    }
    columns |= {
        key: shaped(key, *given)[sounding] for key, given in per_sounding.items() if given[0] is not None
    }
    column_units = {"value": units, "pressure_bounds": vertical_units, "pressure_levels": vertical_units}
    dataset = assemble_set(columns, variable=variable, units=column_units, name=name)
    dataset.coords["kernel_space"] = labelled("kernel_space", np.array(kernel_space), None)
    read_set(dataset)
    return with_period(_of_whole_years(dataset, time), period, statistic, month_weights)

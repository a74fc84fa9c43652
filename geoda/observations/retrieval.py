"""A set of retrievals: its averaging kernels, and the soundings whose errors correlate."""

from dataclasses import dataclass

import numpy as np

from geoda.observations.columns import Columns, converted
from geoda.units import AIR_MOLAR_MASS, GRAVITY, conversion, convertible

_PRESSURES = ("pressure_bounds", "pressure_levels")
_PROFILES = ("averaging_kernel", "pressure_weight", "prior_profile")
_HIGHEST_AIR_PRESSURE = 2e5  # Pa, with room to spare
_AIR_PER_PASCAL = 1e3 / (GRAVITY * AIR_MOLAR_MASS)  # mol m-2
LOG_BASES = {"linear": None, "ln": np.e, "log10": 10.0}


@dataclass(frozen=True, eq=False)
class Retrieval:
    """The terms in the stored vertical order, padded with NaN.

    Arrays are float64 and C-contiguous. Exactly one of the two pressures is given.
    """

    averaging_kernel: np.ndarray  # (obs, layer)
    pressure_weight: np.ndarray  # (obs, layer); h a f(x) is in the units of the values
    prior_profile: np.ndarray  # (obs, layer), in `profile_units`
    pressure_bounds: np.ndarray | None  # (obs, layer + 1), Pa
    pressure_levels: np.ndarray | None  # (obs, layer), Pa
    prior_value: np.ndarray  # (obs,), in the units of the values; NaN if the record has no whole prior
    profile_units: str | None
    log_base: float | None = None  # f is this logarithm; None: the identity
    log_value: bool = False  # the sum gives f(y) - f(y_a), not y - y_a
    weighs_water: bool = (
        False  # h is each layer's mass of air, water included, over the molar mass of dry air
    )


def read_retrieval(table: Columns, good: np.ndarray) -> Retrieval | None:
    present = [name for name in (*_PROFILES, *_PRESSURES) if name in table.columns]
    if not present:
        return None
    units, log_base = table.units("value"), _log_base(table)
    amount = log_base is None and units is not None and convertible(units, "mol m-2")
    required = (
        ["averaging_kernel"] if amount else ["averaging_kernel", "prior_profile"] if log_base else _PROFILES
    )
    grids = [name for name in _PRESSURES if name in present]
    if len(grids) != 1 or not set(required) <= set(present):
        table.fail(
            f"a column retrieval needs {', '.join(required)} and one of {' or '.join(_PRESSURES)}, "
            f"found {', '.join(present)}"
        )
    arrays = {name: table.profiles(name) for name in present}
    kernel, (grid,) = arrays["averaging_kernel"], grids
    for name, values in arrays.items():
        layers, expected = kernel.shape[1], kernel.shape[1] + (name == "pressure_bounds")
        if values.shape[1] != expected:
            table.fail(f"{name} needs {expected} entries for a kernel of {layers}, found {values.shape[1]}")
    if "pressure_weight" in arrays and convertible(table.units("pressure_weight") or "1", "Pa"):
        table.fail(
            f"pressure_weight must be each layer's share of the column, found the units "
            f"{table.units('pressure_weight')!r}; divide the thicknesses by their sum"
        )
    pressure = converted(arrays[grid], table.conversion(grid, "Pa"))
    _check_pressures(table, grid, pressure, good)
    bounds, levels = (pressure, None) if grid == "pressure_bounds" else (None, pressure)

    profile_units, log_value = units, False
    if amount:
        weight, prior = _as_air_and_mole_fractions(table, arrays, bounds)
        profile_units = "mol mol-1"
    elif log_base:
        weight, prior = (
            arrays.get("pressure_weight", np.where(np.isnan(kernel), np.nan, 1.0)),
            arrays["prior_profile"],
        )
        profile_units = table.units("prior_profile") or units
        log_value = units is None or convertible(profile_units or "", units)
        if "prior_value" not in table.columns:
            table.fail("a kernel in logarithmic space needs prior_value, the prior of the retrieved value")
    else:
        weight = arrays["pressure_weight"]
        prior = converted(arrays["prior_profile"], table.to_value_units("prior_profile"))
    prior_value = np.full(table.size, np.nan) if log_base else _weighted_prior(weight, prior)
    if "prior_value" in table.columns:
        given = converted(table.numbers("prior_value"), table.to_value_units("prior_value"))
        prior_value = np.where(np.isnan(given), prior_value, given)
    weighs_water = amount and not _states_its_air(table)
    return Retrieval(
        kernel, weight, prior, bounds, levels, prior_value, profile_units, log_base, log_value, weighs_water
    )


def _log_base(table: Columns) -> float | None:
    if "kernel_space" not in table.columns:
        return None
    spaces = table.labels("kernel_space") or {"linear"}
    if len(spaces) > 1 or not spaces <= LOG_BASES.keys():
        table.fail(f"kernel_space must be one of {', '.join(LOG_BASES)} throughout, found {sorted(spaces)}")
    return LOG_BASES[spaces.pop()]


def _states_its_air(table: Columns) -> bool:
    return "pressure_weight" in table.columns and convertible(
        table.units("pressure_weight") or "1", "mol m-2"
    )


def _as_air_and_mole_fractions(
    table: Columns, arrays: dict[str, np.ndarray], bounds: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For an amount per area: each layer's amount of air in the values' units, and the prior in mol/mol."""
    units = str(table.units("value"))
    if _states_its_air(table):
        air = converted(arrays["pressure_weight"], table.conversion("pressure_weight", units))
    elif bounds is None:
        table.fail(
            f"a column in {units!r} needs each layer's amount of air: give pressure_bounds, or "
            f"pressure_weight in {units!r}"
        )
    else:
        air = np.diff(bounds, axis=1)
        np.abs(air, out=air)  # in place, since an orbit's layers fill hundreds of megabytes
        air *= _AIR_PER_PASCAL * conversion("mol m-2", units)[0]
        air[np.isnan(arrays["averaging_kernel"])] = np.nan
        if "pressure_weight" in arrays:
            air = arrays["pressure_weight"] * np.nansum(air, axis=1, keepdims=True)
    if "prior_profile" not in arrays:
        return air, np.where(np.isnan(air), np.nan, 0.0)
    if not convertible(table.units("prior_profile") or units, units):
        return air, converted(arrays["prior_profile"], table.conversion("prior_profile", "mol mol-1"))
    partial_columns = converted(arrays["prior_profile"], table.to_value_units("prior_profile"))
    return air, np.divide(partial_columns, air, out=np.full_like(air, np.nan), where=air > 0)


def pressure_faults(pressure: np.ndarray) -> np.ndarray:
    """Which rows of pressures in Pa are out of order, negative or impossibly high. NaN is skipped."""
    impossible = ((pressure < 0) | (pressure > _HIGHEST_AIR_PRESSURE)).any(axis=1)
    if np.isnan(pressure).any():
        rises = pressure > np.fmin.accumulate(pressure, axis=1)
        falls = pressure < np.fmax.accumulate(pressure, axis=1)
    else:
        rises, falls = pressure[:, 1:] > pressure[:, :-1], pressure[:, 1:] < pressure[:, :-1]
    return np.asarray((rises.any(axis=1) & falls.any(axis=1)) | impossible)


def _check_pressures(table: Columns, name: str, pressure: np.ndarray, good: np.ndarray) -> None:
    expected = f"in rising or falling order within 0 to 200000 Pa (its units say {table.units(name)!r})"
    table.refuse(good & pressure_faults(pressure), name, pressure, expected)
    # No column ends this high, but a surface pressure in hPa looks just so.
    if pressure.size and 500 < np.fmax.reduce(pressure, axis=None) < 1200:
        table.fail(
            f"{name} reaches down to only {np.nanmax(pressure):g} Pa, so its units, {table.units(name)!r}, "
            "are probably meant to be 'hPa'; correct its `units` attribute"
        )


def _weighted_prior(weight: np.ndarray, prior: np.ndarray) -> np.ndarray:
    terms, missing = weight * prior, np.isnan(weight)
    terms[missing | (weight == 0)] = 0.0  # padding; a NaN prior in a weighted layer spoils the sum
    return np.where(missing.all(axis=1), np.nan, terms.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Soundings:
    number: np.ndarray  # (obs,) equal within a sounding
    layer: np.ndarray  # (obs,) each observation's own entry in the rows of `correlation`
    correlation: np.ndarray  # (obs, layer)


def read_soundings(table: Columns, good: np.ndarray) -> Soundings | None:
    if "error_correlation" not in table.columns:
        return None
    if missing := [name for name in ("sounding", "layer_index") if name not in table.columns]:
        table.fail(f"error_correlation needs {' and '.join(missing)}, to say which observations it relates")
    correlation, layer = table.profiles("error_correlation"), table.numbers("layer_index")
    valid = np.isin(layer, np.arange(correlation.shape[1]))
    counted = good & np.isfinite(table.numbers("value"))
    table.refuse(counted & ~valid, "layer_index", layer, f"a whole number below {correlation.shape[1]}")
    layer = np.where(valid, layer, 0).astype(np.int64)

    # Files number their soundings from the start, so place and time tell joined ones apart.
    times = table.times()
    given = table.values("sounding")
    labels = np.unique(given if given.dtype.kind in "iu" else given.astype(str), return_inverse=True)[1]
    places = [np.nan_to_num(table.numbers(name)).view(np.int64) for name in ("latitude", "longitude")]
    keys = np.column_stack([labels, *places, *([] if times is None else [times.view(np.int64)])])
    number = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    slots = np.where(counted, number * correlation.shape[1] + layer, -1 - np.arange(table.size))
    _, slot, copies = np.unique(slots, return_inverse=True, return_counts=True)
    table.refuse(copies[slot] > 1, "layer_index", layer, "different within a sounding (drop duplicates)")
    if len(np.unique(labels)) <= number.max(initial=-1):
        _refuse_drift(table, labels[counted], layer[counted], number[counted])
    return Soundings(number, layer, correlation)


def _refuse_drift(table: Columns, labels: np.ndarray, layer: np.ndarray, number: np.ndarray) -> None:
    """A label whose every record has a place and a layer of its own is one moving sounding, not many."""
    records = np.bincount(labels)
    places, layers = (np.bincount(np.unique([labels, each], axis=1)[0]) for each in (number, layer))
    if ((records > 1) & (places == records) & (layers == records)).any():
        table.fail(
            "the records of a sounding with error_correlation must share one place and time, but some drift. "
            "Give them those of the launch, or drop error_correlation"
        )

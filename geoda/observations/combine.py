"""Joins like sets, such as the files of one product, into one."""

import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoda.errors import InputError
from geoda.observations.columns import REQUIRED, Columns, in_radians
from geoda.observations.linear import sensitivities_of, with_sensitivities, without_sensitivities
from geoda.observations.metadata import IN_VALUE_UNITS, TABLE_NAMES
from geoda.observations.periods import assign_periods, read_periods, with_month_weights
from geoda.observations.table import VERTICAL_UNITS
from geoda.units import conversion, convertible

_KIND = (
    *VERTICAL_UNITS,
    "averaging_kernel",
    "pressure_weight",
    "prior_profile",
    "pressure_bounds",
    "pressure_levels",
    "error_correlation",
    "simulated",
)
_SCALARS = ("variable", "kernel_space")


def concatenate(sets: Sequence[xr.Dataset], labels: Sequence[str]) -> xr.Dataset:
    """One set in the units of the first. `labels` name the parts in errors.

    Shorter profiles are padded with NaN, and so is a column that only some parts have.
    """
    if len(sets) == 1:
        return sets[0]
    for part, label in zip(sets, labels, strict=True):
        if _kind(part) != _kind(sets[0]):
            raise InputError(
                f"{labels[0]} has {_kind(sets[0])} but {label} has {_kind(part)}; open them as separate sets"
            )
        axes = [each.variables["value"].attrs.get("axes") for each in (sets[0], part)]
        if axes[0] != axes[1]:
            raise InputError(
                f"{labels[0]} has the axes {axes[0]!r} but {label} has {axes[1]!r}; open them as separate "
                "sets, or give axes= if they are the same"
            )
    quantity = _stated_quantity(sets, labels)
    sensitivities = _joined_sensitivities(sets, labels)
    sets = _with_like_periods([without_sensitivities(part) for part in sets], labels)
    if "simulated" in sets[0].variables:
        pairs = zip(sets, labels, strict=True)
        sets = [_on_members_of(sets[0], part, f"{labels[0]} and {label}") for part, label in pairs]
    sets = _with_soundings_apart(sets)
    names = dict.fromkeys(name for part in sets for name in part.variables)
    joined = {name: _join(name, sets, labels) for name in names if name not in (*_SCALARS, "obs")}
    joined["value"].attrs.update(quantity)
    coordinates = {name: joined.pop(name) for name in sets[0].coords if name in joined}
    for name in _SCALARS:
        if (column := sets[0].variables.get(name)) is not None:
            coordinates[name] = xr.Variable((), column.values.flat[0], column.attrs)
    dataset = xr.Dataset(joined, coordinates, dict(sets[0].attrs))
    return with_sensitivities(dataset, sensitivities) if sensitivities else dataset


def _joined_sensitivities(sets: Sequence[xr.Dataset], labels: Sequence[str]) -> dict[str, xr.DataArray]:
    """By state variable, in the units of the first part's values. Lazy ones stay lazy."""
    found = [sensitivities_of(part) for part in sets]
    for own, part, label in zip(found[1:], sets[1:], labels[1:], strict=True):
        if own.keys() != found[0].keys():
            raise InputError(
                f"{labels[0]} has sensitivities to {sorted(found[0]) or 'nothing'} but {label} to "
                f"{sorted(own) or 'nothing'}; open them as separate sets"
            )
        units = _units("value", part) or "", _units("value", sets[0]) or ""
        if own and units[0] != units[1] and not (convertible(*units) and conversion(*units) == (1.0, 0.0)):
            raise InputError(
                f"{labels[0]} has sensitivities in {units[1]!r} but {label} in {units[0]!r}; open them as "
                "separate sets"
            )
    joined = {}
    for name in found[0]:
        arrays = [own[name] for own in found]
        # Each file has the times that its own observations are sensitive to.
        timeless = {dim for each in arrays for dim in each.dims if each[dim].dtype.kind != "M"}
        first, *_ = arrays = list(xr.align(*arrays, join="outer", fill_value=0, exclude=timeless, copy=False))
        for array, label in zip(arrays, labels, strict=True):
            same_axes = {**array.sizes, "obs": 0} == {**first.sizes, "obs": 0}
            if not (same_axes and array.coords.equals(first.coords)):
                raise InputError(
                    f"the sensitivities to {name!r} of {labels[0]} and {label} differ in their coordinates; "
                    "open them as separate sets, or reindex them alike with fill_value=0"
                )
            if array.attrs.get("units") != first.attrs.get("units"):
                raise InputError(
                    f"the sensitivities to {name!r} of {labels[0]} and {label} differ in their units; open "
                    "them as separate sets"
                )
        joined[name] = xr.concat(arrays, "obs", coords="minimal", compat="override", join="override")
    return joined


def _with_like_periods(sets: Sequence[xr.Dataset], labels: Sequence[str]) -> Sequence[xr.Dataset]:
    """If any part has periods, all get the same columns for them. The others' records stay instants."""
    marked = [part for part in sets if "cell_methods" in part.variables["value"].attrs]
    if not marked or not all({*REQUIRED} <= part.variables.keys() for part in sets):
        return sets
    found = [read_periods(Columns(part)) for part in sets]
    stated = {each.statistic: label for each, label in zip(found, labels, strict=True) if each}
    if len(stated) > 1:
        kinds = " but ".join(f"{label} holds the {statistic}" for statistic, label in stated.items())
        raise InputError(f"{kinds} of each period; open them as separate sets")
    if not stated:
        return sets
    from_file = all(each.from_file for each in found if each)
    weighted = any(each and each.month_weights is not None for each in found)
    alike = []
    for part, periods in zip(sets, found, strict=True):
        never = np.full(part.sizes.get("obs", 1), np.datetime64("NaT", "us"))
        start, end = (periods.start, periods.end) if periods else (never, never)
        part = assign_periods(part, start, end, next(iter(stated)), from_file=from_file)
        if weighted and "month_weights" not in part.variables:
            part = with_month_weights(part, np.ones(12))
        alike.append(part)
    return alike


def _kind(part: xr.Dataset) -> str:
    kind = ", ".join(name for name in _KIND if name in part.variables) or "no vertical coordinate"
    return kind if _space(part) == "linear" else f"{kind} in {_space(part)} space"


def _space(part: xr.Dataset) -> str:
    spaces = part.variables["kernel_space"].values.ravel() if "kernel_space" in part.variables else ()
    return next((str(space) for space in spaces if not pd.isna(space)), "linear")


def _stated_quantity(sets: Sequence[xr.Dataset], labels: Sequence[str]) -> dict[str, Any]:
    """What the parts call their values, and what any says of their meaning, which none may contradict."""
    names = dict.fromkeys(str(part.variables["value"].attrs.get("long_name", "")) for part in sets)
    stated: dict[str, Any] = {"long_name": " or ".join(filter(None, names))} if len(names) > 1 else {}
    for key in ("molar_mass", "air", "standard_name"):
        attributes = zip(labels, (part.variables["value"].attrs for part in sets), strict=True)
        said = [(label, attrs[key]) for label, attrs in attributes if key in attrs]
        for label, setting in said:
            first = stated.setdefault(key, setting)
            numbers = isinstance(first, Real) and isinstance(setting, Real)
            if not (math.isclose(first, setting, rel_tol=1e-3) if numbers else str(first) == str(setting)):
                raise InputError(
                    f"the value of {said[0][0]} has the {key} {first} but that of {label} has {setting}, so "
                    "they are different quantities; open them as separate sets"
                )
    return stated


def _on_members_of(first: xr.Dataset, part: xr.Dataset, files: str) -> xr.Dataset:
    """The part, with the members of `simulated` named and ordered as in the first."""
    dims = [[dim for dim in each.variables["simulated"].dims if dim != "obs"] for each in (first, part)]
    if len(dims[0]) == len(dims[1]) == 1:
        (dim,), (own_dim,) = dims
        part = part if own_dim == dim else part.rename({own_dim: dim})
        wanted, own = first.indexes.get(dim), part.indexes.get(dim)
        if part.sizes[dim] == first.sizes[dim]:
            if wanted is None and own is None:
                return part
            if wanted is not None and own is not None:
                if own.equals(wanted):
                    return part
                if wanted.is_unique and wanted.isin(own).all():
                    return part.sel({dim: wanted})
    raise InputError(f"{files} differ in the members of simulated, or their labels; make them the same")


def _with_soundings_apart(sets: Sequence[xr.Dataset]) -> Sequence[xr.Dataset]:
    """Files number their soundings from the start, so those of a profile retrieval are numbered anew."""
    apart, start = [], 0
    for part in sets:
        if "sounding" in part.variables and "layer_index" in part.variables:
            column = part.variables["sounding"]
            numbers, distinct = pd.factorize(column.values.ravel(), use_na_sentinel=False)
            numbers = (numbers + start).astype(np.int32).reshape(column.shape)
            part = part.assign(sounding=xr.Variable(column.dims, numbers, column.attrs))
            start += len(distinct)
        apart.append(part)
    return apart


def _units(name: Hashable, part: xr.Dataset) -> str | None:
    """Some columns are in the units of `value` unless they say otherwise."""
    own, of_value = (part.variables[key].attrs.get("units") for key in (name, "value"))
    if name == "averaging_kernel" and _space(part) != "linear" and of_value:
        return own if convertible(_units("prior_profile", part) or of_value, of_value) else of_value
    return (own or of_value) if name in (*IN_VALUE_UNITS, "simulated") else own


def _join(name: Hashable, sets: Sequence[xr.Dataset], labels: Sequence[str]) -> xr.Variable:
    holders = [i for i, part in enumerate(sets) if name in part.variables]
    first = sets[holders[0]].variables[name]
    if name in first.dims:  # an index of layers or edges
        return max((sets[i].variables[name] for i in holders), key=len)
    sizes = [part.sizes.get("obs", 1) for part in sets]
    arrays = {}
    for i in holders:
        column = sets[i].variables[name]
        column = column.set_dims({"obs": sizes[i], **column.sizes})
        units = _units(name, sets[i]), _units(name, sets[holders[0]])
        arrays[i] = _in_units(name, column, *units, f"{labels[i]} and {labels[holders[0]]}")
    if len({array.ndim for array in arrays.values()}) > 1:
        raise InputError(f"{name} differs in its dimensions among {', '.join(labels)}; open them separately")
    kinds = {array.dtype.kind for array in arrays.values()}
    shape = (sum(sizes), *np.max([array.shape for array in arrays.values()], axis=0)[1:])
    if name in ("good", "use"):
        values = np.ones(shape, dtype=bool)
    elif kinds == {"M"}:
        values = np.full(shape, np.datetime64("NaT", "us"))
    elif kinds <= set("biu") and len(holders) == len(sets) and len(shape) == 1:
        values = np.zeros(shape, dtype=np.result_type(*arrays.values()))
    elif kinds <= set("biuf"):
        values = np.full(shape, np.nan)
    else:
        values = np.full(shape, "", dtype=object)
        arrays = {i: array.astype(str) for i, array in arrays.items()}
    starts = np.cumsum([0, *sizes])
    for i, array in arrays.items():
        values[starts[i] : starts[i + 1]][tuple(map(slice, array.shape))] = array
    attrs = dict(first.attrs)
    if holders[0] and (target := _units(name, sets[holders[0]])):  # which may not be those of `value` now
        attrs["units"] = target
    return xr.Variable(("obs", *(dim for dim in first.dims if dim != "obs")), values, attrs)


def _in_units(
    name: Hashable, column: xr.Variable, units: str | None, target: str | None, files: str
) -> np.ndarray:
    if name in ("latitude", "longitude"):
        units, target = ("radian" if in_radians(each) else "degree" for each in (units, target))
    if units == target or column.dtype.kind not in "fiu":
        return column.values
    if units is None or target is None:
        if name == "value":
            raise InputError(f"only one of {files} states its units; give units= if they are the same")
        return column.values
    try:
        scale, offset = conversion(units, target)
    except InputError as error:
        if name not in (*TABLE_NAMES, "simulated"):
            return np.full(column.shape, np.nan)
        raise InputError(f"{files} differ in {name}: {error}") from None
    is_difference = name == "error" or "difference" in str(column.attrs.get("units_metadata"))
    return column.values * scale + (0.0 if is_difference else offset)

"""Put a Dataset into the form in which a CF-1.11 file stores it, leaving the input as it is."""

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import xarray as xr

from geoda.io.cf.attributes import (
    Attrs,
    cf_name,
    name_positions,
    repair_variable,
    set_aside,
    storable_attributes,
)
from geoda.io.cf.references import REFERENCES, bearing_of, bounds_parents, repair_references
from geoda.io.cf.values import stored_form
from geoda.io.paths import unused_name
from geoda.state.layout import describe

_ORIGINAL_DIMS = "geoda_original_dimensions"
RECORD_DIM = "geoda_record_dimension"  # in a Dataset's encoding: a dimension to store as unlimited
_LABELS = "geoda_dimension_labels"
# A dimension with one of these names promises an axis, and compliance-checker wants its coordinate variable.
_PROMISING_NAMES = ("time", "lat", "latitude", "lon", "longitude", "height", "depth", "altitude", "pressure")
_NAMING = ("coordinates", "cell_methods", "geoda_member_dim", "geoda_level_dim", "geoda_time")


@dataclass(frozen=True)
class StoredDataset:
    """Variables of numbers, strings or characters, lazy where the input is, with their final attributes."""

    variables: Mapping[str, xr.Variable]
    attrs: Attrs
    unlimited_dims: Collection[str]


def to_cf(dataset: xr.Dataset, *, differences: Collection[str] = (), rename: bool = False) -> StoredDataset:
    """`differences` names variables that are increments, spreads or errors rather than values on a scale.

    With `rename`, names that CF advises against are changed; otherwise only those that NetCDF cannot store.
    """
    record = {dataset.encoding.get(RECORD_DIM)} & set(dataset.dims)
    dataset = _with_storable_names(_without_multiindexes(dataset), rename)
    dataset = _with_true_positions(dataset)
    _name_analysis_time(dataset)
    originals = {str(name): variable for name, variable in dataset.variables.items()}
    coordinates = [str(name) for name in dataset.coords]
    parents = bounds_parents(originals)

    variables: dict[str, xr.Variable] = {}
    for name in sorted(originals, key=parents.__contains__):  # bounds are stored in their parent's units
        original = originals[name]
        variable = variables[name] = stored_form(
            name, original, time_like=variables.get(parents.get(name, ""))
        )
        references = {key: original.encoding[key] for key in REFERENCES if key in original.encoding}
        variable.attrs = storable_attributes(references | variable.attrs)
        own = original.attrs.get("coordinates", original.encoding.get("coordinates"))
        variable.encoding = {"coordinates": own} if own else {}
        coordinates += [
            word for word in str(own or "").split() if word in originals and word not in coordinates
        ]
    variables = {name: variables[name] for name in originals}

    attrs = _global_attributes(dataset.attrs)
    name_positions({name: variable for name, variable in variables.items() if name not in parents}, attrs)
    for name, variable in variables.items():
        repair_variable(name, variable, is_coordinate=name in coordinates, is_difference=name in differences)
    labels = []
    for dim in map(str, dataset.dims):
        if dim in variables and originals[dim].dims == (dim,):
            coordinates += (added := _repair_dimension_coordinate(dim, variables))
            if added and variables[dim].attrs.get("standard_name") != "realization":
                labels.append(f"{dim}: {added[0]}")
    attrs |= {_LABELS: " ".join(labels)} if labels else {}
    for name, variable in variables.items():
        _set_fill_value(name, variable, is_coordinate=name in coordinates)
    repair_references(variables, coordinates, attrs)
    variables = _rename_false_axes(variables, attrs)
    return StoredDataset(variables, attrs, _unlimited_dims(variables) | set(map(str, record)))


def _without_multiindexes(dataset: xr.Dataset) -> xr.Dataset:
    stacked = [dim for dim in dataset.dims if dim in dataset.indexes and dataset.indexes[dim].nlevels > 1]
    return dataset.reset_index(stacked) if stacked else dataset


def _with_true_positions(dataset: xr.Dataset) -> xr.Dataset:
    """compliance-checker wants latitudes and longitudes beside the axes of a rotated pole."""
    names = {variable.attrs.get("standard_name") for variable in dataset.variables.values()}
    if "grid_latitude" not in names:
        return dataset
    grids = {id(field.horizontal): field.horizontal for field in describe(dataset).fields.values()}
    for grid in grids.values():
        rotated = any(dataset[dim].attrs.get("standard_name") == "grid_latitude" for dim in grid.dims)
        placed = any(
            set(grid.dims) == set(other.dims) and bearing_of(name, other) == "latitude"
            for name, other in dataset.variables.items()
        )
        if rotated and not placed:
            bearings = (("latitude", "degrees_north"), ("longitude", "degrees_east"))
            for (role, units), values in zip(bearings, grid.centres(), strict=True):
                name = unused_name(role[:3], [*dataset.variables, *dataset.dims], any_case=True)
                attrs = {"standard_name": role, "units": units}
                dataset = dataset.assign_coords({name: (grid.dims, np.array(values), attrs)})
    return dataset


def _name_analysis_time(dataset: xr.Dataset) -> None:
    """cfgrib calls `time` a forecast's start even where the step is zero, which makes it the valid time."""
    time, valid = dataset.variables.get("time"), dataset.variables.get("valid_time")
    if (
        time is not None
        and valid is not None
        and valid.chunks is None
        and time.dims == ("time",)
        and time.equals(valid)
    ):
        time.attrs["standard_name"] = "time"


def _with_storable_names(dataset: xr.Dataset, rename: bool) -> xr.Dataset:
    # Lower-case names come first, so that a user's column "Time" gives way to "time".
    names = sorted(
        dict.fromkeys([*dataset.variables, *dataset.dims]), key=lambda name: not str(name).islower()
    )
    kept: list[str] = []
    for name in names:
        if rename:
            if name == cf_name(name) and unused_name(str(name), kept, any_case=True) == name:
                kept.append(str(name))
        elif isinstance(name, str) and re.fullmatch(r"\w[^/\x00-\x1f]*(?<! )", name):
            kept.append(name)
    renamed: dict[Hashable, str] = {}
    for name in names:
        if name not in kept:
            renamed[name] = unused_name(cf_name(name), [*kept, *renamed.values()], any_case=True)
    dataset = dataset.rename(renamed).copy()
    for old, new in renamed.items():
        if new in dataset.variables:
            dataset.variables[new].attrs = {
                "long_name": str(old),
                **dataset[new].attrs,
                "original_name": str(old),
            }
    return dataset


def _repair_dimension_coordinate(dim: str, variables: dict[str, xr.Variable]) -> list[str]:
    """CF wants numbers that rise or fall strictly. Returns the names of any coordinates added."""
    variable = variables[dim]
    values, attrs = variable.values, variable.attrs
    if values.dtype.kind in "iuf":
        if _is_monotonic(values):
            return []
        if attrs.get("standard_name") == "longitude":
            turns = np.round((np.unwrap(values.astype(float), period=360) - values) / 360)
            unwrapped = (values + 360 * turns).astype(values.dtype)
            if _is_monotonic(unwrapped):
                variable.values = unwrapped
                if (bounds := variables.get(str(attrs.get("bounds")))) is not None and bounds.ndim == 2:
                    bounds.data = (bounds.data + 360 * turns[:, None]).astype(bounds.dtype)
                return []
        if attrs.get("units", "1") != "1" or "positive" in attrs:
            return []  # sorting a physical axis would reorder the values
    label = unused_name(f"{dim}_label", variables, any_case=True)
    variables[label] = variable
    numbers = {"long_name": f"{dim} number"} | {
        key: attrs.pop(key) for key in list(attrs) if key.startswith("geoda_")
    }
    if attrs.get("standard_name") == "realization":
        numbers |= {"standard_name": attrs.pop("standard_name"), "units": "1"}
        attrs.setdefault("long_name", f"{dim} label")
    variables[dim] = xr.Variable(dim, np.arange(len(values), dtype=np.int32), numbers)
    return [label]


def _is_monotonic(values: np.ndarray) -> bool:
    return bool(np.all(values[1:] > values[:-1]) or np.all(values[1:] < values[:-1]))


def _set_fill_value(name: str, variable: xr.Variable, *, is_coordinate: bool) -> None:
    attrs = variable.attrs
    # A fill value is still among the attributes only if the values were never masked.
    declared = [attrs.pop(key) for key in ("_FillValue", "missing_value") if key in attrs]
    if variable.dims == (name,) or variable.dtype.kind not in "iuf":
        return
    if declared and not isinstance(declared[0], str):
        attrs["_FillValue"] = np.ravel(declared[0]).astype(variable.dtype)[0]
    elif variable.dtype.kind == "f":
        complete = is_coordinate and variable.chunks is None and not np.isnan(variable.values).any()
        if not complete:
            attrs["_FillValue"] = variable.dtype.type(np.nan)


def _global_attributes(given: Attrs) -> Attrs:
    attrs = storable_attributes(given)
    # The vocabulary may be older than the names added here; a feature type promises a layout of its own.
    set_aside(attrs, "standard_name_vocabulary", "featureType")
    attrs.pop("conventions", None)
    return attrs | {"Conventions": "CF-1.11"}


def _unlimited_dims(variables: Mapping[str, xr.Variable]) -> set[str]:
    """The axes that come earlier than in the order CF recommends: others, T, Z, Y, X.

    The prior's order is kept, and these become record dimensions, which may lead.
    """
    parents = bounds_parents(variables)
    orders = {
        tuple(map(str, variable.dims))
        for name, variable in variables.items()
        if name not in parents and variable.dtype.kind in "iuf"
    }
    ranks = {dim: _rank(dim, variables) for order in orders for dim in order}
    unlimited: set[str] = set()
    while True:
        early = {
            dim
            for order in orders
            for dim, following in pairwise(order)
            if ranks[dim] and ranks[following] <= ranks[dim]
        }
        if not early:
            return unlimited
        unlimited |= early
        ranks |= dict.fromkeys(early, 0)


def _rank(dim: str, variables: Mapping[str, xr.Variable]) -> int:
    if dim not in variables or variables[dim].dims != (dim,):
        return 0
    attrs = variables[dim].attrs
    units, standard_name = str(attrs.get("units")), str(attrs.get("standard_name"))
    if "axis" in attrs:
        return " TZYX".index(attrs["axis"])
    if " since " in units:
        return 1
    if (
        "positive" in attrs
        or re.fullmatch(r"[hk]?Pa|[md]?bars?|(milli|deci)bars?|atm", units)
        or "formula_terms" in attrs
    ):
        return 2
    return 3 if "latitude" in standard_name else 4 if "longitude" in standard_name else 0


def _rename_false_axes(variables: dict[str, xr.Variable], attrs: Attrs) -> dict[str, xr.Variable]:
    """A `time` without valid times becomes `time_index`, and so on. `attrs` gets the record of it."""
    dims = {dim for variable in variables.values() for dim in variable.dims}
    names = {}
    for dim in _PROMISING_NAMES:
        own = variables.get(dim)
        is_undated = dim == "time" and own is not None and own.attrs.get("standard_name") != "time"
        if dim in dims and (own is None or (is_undated and own.dims == (dim,))):
            names[dim] = f"{dim}_index"
            while names[dim] in dims or names[dim] in variables:
                names[dim] += "_"
    if not names:
        return variables
    attrs |= _reworded(attrs, names) | {
        _ORIGINAL_DIMS: " ".join(f"{new}: {old}" for old, new in names.items())
    }
    return {
        names.get(name, name): xr.Variable(
            [names.get(str(dim), dim) for dim in variable.dims],
            variable.data,
            _reworded(variable.attrs, names),
            variable.encoding,
        )
        for name, variable in variables.items()
    }


def with_original_dimensions(raw: xr.Dataset) -> xr.Dataset:
    """Restore the names of the dimensions that geoda changed in writing this file, such as `time_index`."""
    pairs = re.findall(r"(\w+): (\w+)", str(raw.attrs.get(_ORIGINAL_DIMS, "")))
    names = {new: old for new, old in pairs if new in raw.dims and old not in {*raw.dims, *raw.variables}}
    if not names:
        return raw
    restored = raw.rename(names)
    restored.attrs = {
        key: value for key, value in _reworded(raw.attrs, names).items() if key != _ORIGINAL_DIMS
    }
    for variable in restored.variables.values():
        variable.attrs = _reworded(variable.attrs, names)
    return restored


def with_original_labels(state: xr.Dataset) -> xr.Dataset:
    """Restore the labels that geoda replaced by numbers in writing this file, such as a parameter's edges.

    Sensitivities and weights are matched by them.
    """
    if _LABELS not in state.attrs:
        return state
    state = state.copy()
    for dim, label in re.findall(r"(\S+): (\S+)", str(state.attrs.pop(_LABELS))):
        if dim in state.variables and label in state.variables and state[label].dims == (dim,):
            own = {key: each for key, each in state[dim].attrs.items() if key.startswith("geoda_")}
            labels = xr.Variable(dim, state[label].values, state[label].attrs | own)
            state = state.drop_vars(label).assign_coords({dim: labels})
    return state


def _reworded(attrs: Attrs, names: Mapping[str, str]) -> Attrs:
    return {
        key: re.sub(r"[^\s:]+", lambda word: names.get(word[0], word[0]), value)
        if key in _NAMING and isinstance(value, str)
        else value
        for key, value in attrs.items()
    }

"""Superobservations: the mean of the records in a cell, as one record."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from geoda import checks
from geoda.errors import InputError
from geoda.kernels.sphere import unit_vectors, wrap_longitude
from geoda.observations.columns import in_radians
from geoda.observations.table import VERTICAL_UNITS
from geoda.prepare.mean_retrievals import Layers, mean_error_correlation, mean_retrievals
from geoda.prepare.spacing import Spacing, cell_keys
from geoda.prepare.working_set import (
    Groups,
    Names,
    WorkingSet,
    group_numbers,
    left_alone,
    scrambled,
    unpacked,
)
from geoda.state.conventions import is_sea_pressure
from geoda.state.distances import Duration
from geoda.units import convertible, is_categorical, turn

COUNT = "observation_count"


def superobserve(
    observations: xr.Dataset,
    *,
    correlation: float,
    spacing: str | None = None,
    grid: xr.Dataset | xr.DataArray | None = None,
    time: Duration | None = None,
    vertical: str | None = None,
    by: Names = None,
) -> xr.Dataset:
    """Replace the records in each cell by their mean, with averaging kernels and priors to match.

    The cells are `spacing` wide, such as "100 km", or are those of the state `grid`, and its times.
    `time`, `vertical` and `by` divide them further, as in `thin`. `correlation` is that between the errors
    of any two members: 0 gives sqrt(sum error²) / n, and 1 the mean error. `observation_count` holds n.
    Only records of the same period are averaged, and a linear set's sensitivities are averaged too.
    Bad and withheld records, and those outside the grid, follow the superobservations unchanged.
    """
    if (spacing is None) == (grid is None):
        raise InputError("give either spacing=, such as '100 km', or grid=, the model's state")
    checked = Spacing.checked(spacing, time, vertical, by)
    return superobserved(
        WorkingSet(observations), checked, grid, checks.share("correlation", correlation, text=True)
    )


def superobserved(
    records: WorkingSet, spacing: Spacing, grid: xr.Dataset | xr.DataArray | None, correlation: float
) -> xr.Dataset:
    """Do the work of `superobserve`, with its settings already checked."""
    records.refuse_classes("mean; thin them")
    if convertible(records.set.units or "", "degree") and not records.turn:
        records.columns.fail(
            "its values are angles, which may have no plain mean; thin them, or say that they are directions "
            "with a standard_name= such as 'wind_from_direction'"
        )
    keys, placed = cell_keys(records, spacing, grid)
    layers = Layers(records) if records.set.retrieval is not None and placed.any() else None
    rows = records.best_first(placed)
    keys += [*_layer_keys(records, layers, rows), records.periods]
    groups = Groups(rows, group_numbers(*(key[rows] for key in keys)))

    if COUNT not in records.dataset.variables:
        ones = np.ones(records.size, np.int32)
        records.dataset[COUNT] = "obs", ones, {"long_name": "number of observations averaged", "units": "1"}
    if rows.size:
        records.dataset = _merged(records, groups, layers, correlation, np.flatnonzero(~placed))
    return records.result(
        f"Averaged {rows.size:,} records into {groups.count.size:,} superobservations on "
        f"{spacing.described(records)}, with an error correlation of {correlation:g}"
        + left_alone((~placed).sum(), "bad, incomplete, withheld or in no cell")
    )


def _layer_keys(records: WorkingSet, layers: Layers | None, rows: np.ndarray) -> list[np.ndarray]:
    keys = [] if layers is None else [layers.pattern]
    if records.has_soundings:
        layer = records.columns.numbers("layer_index")
        layer = np.nan_to_num(layer).astype(np.int64) if layers is None else layers.aligned_index(layer)
        if group_numbers(records.soundings[rows], layer[rows]).max(initial=-1) + 1 < rows.size:
            records.columns.fail("a sounding has the same layer_index twice; drop the duplicates first")
        # Soundings are averaged whole, so that all levels of the mean have one place and time.
        levels_present = np.zeros(records.size, np.uint64)
        np.add.at(levels_present, records.soundings[rows], scrambled(layer[rows]))
        keys += [levels_present[records.soundings], layer]
    return keys


def _merged(
    records: WorkingSet, groups: Groups, layers: Layers | None, correlation: float, others: np.ndarray
) -> xr.Dataset:
    """The superobservations, and then the `others`."""
    own, rows = records.set, groups.rows
    error = own.error[rows]
    variance = (1 - correlation) * groups.sum(error**2) + correlation * groups.sum(error) ** 2
    means = {"value": groups.mean(own.value[rows]), "error": np.sqrt(variance) / groups.count}
    if records.turn:
        means["value"] = groups.mean_direction(own.value[rows], records.turn, (own.value[rows] < 0).any())
    means |= _mean_position(records, groups)
    wholes = {"value": own.value, "error": own.error}
    if layers is not None and own.retrieval is not None:
        means |= mean_retrievals(records, groups, layers)
        wholes["prior_value"] = own.retrieval.prior_value
        if records.has_soundings and "error_correlation" in records.dataset.variables:
            means["error_correlation"] = mean_error_correlation(records, groups, layers)
        wholes |= {name: records.columns.profiles(name) for name, each in means.items() if each.ndim == 2}
    for name, values in wholes.items():
        records.replace(name, values)

    dataset = records.dataset.drop_vars("obs", errors="ignore")
    merged: dict[Hashable, xr.Variable] = {}
    for key, column in dataset.variables.items():
        name = str(key)
        if "obs" not in column.dims:
            continue
        values = own.time if name == "time" and own.time is not None else column.values
        if name in ("latitude", "longitude", *VERTICAL_UNITS, "elevation"):
            values = records.columns.numbers(name)
        if name in means:
            mean = means[name]
        elif name in records.sensitivities:  # H is linear, so the mean of these gives the mean of the values.
            mean = groups.mean(values[rows].astype(np.float64))
        elif values.dtype.kind == "f" and (full := _turn_of(name, column, records)):
            mean = groups.mean_direction(values[rows], full, (values[rows] < 0).any())
        elif values.dtype.kind == "f" and is_categorical(column.attrs):
            mean = np.where(groups.agree(values[rows]), values[groups.leaders], np.nan)
        elif name == COUNT:
            mean = np.add.reduceat(np.where(values[rows] > 0, values[rows], 1), groups.starts).astype(
                values.dtype
            )
        elif name in ("good", "use", "layer_index") or (name == "sounding" and records.has_soundings):
            mean = values[groups.leaders]
        elif layers is not None and values.ndim == 2 and column.dims[1] in layers.dims:
            mean = layers.stored(_mean_of_any(groups, layers.aligned(values[rows], rows)), groups.leaders)
        else:
            mean = _mean_of_any(groups, values[rows])
        attrs = unpacked(column) if name in (*means, *VERTICAL_UNITS) else column.attrs
        merged[key] = xr.Variable(column.dims, np.concatenate([mean, values[others]]), attrs, fastpath=True)
    variables = {name: merged.get(name, column) for name, column in dataset.variables.items()}
    coordinates = {name: variables.pop(name) for name in dataset.coords}
    result = xr.Dataset(variables, coordinates, dataset.attrs)
    result.encoding = records.dataset.encoding
    return result


def _turn_of(name: str, column: xr.Variable, records: WorkingSet) -> float | None:
    """A full turn, if a further column holds directions."""
    if name == "simulated":
        return records.turn
    units, standard_name = (str(column.attrs.get(key, "")) for key in ("units", "standard_name"))
    return turn(units, standard_name, name)


def _mean_of_any(groups: Groups, values: np.ndarray) -> np.ndarray:
    """Measures are averaged. Labels and flags are kept where the members agree, and blank elsewhere."""
    if values.dtype.kind == "f":
        return groups.mean(values)
    if values.dtype.kind in "mM":
        return groups.mean_time(values)
    first, agree = values[groups.starts], groups.agree(values)
    blank = np.nan if values.dtype.kind in "biu" else b"" if values.dtype.kind == "S" else ""
    return first if agree.all() else np.where(agree, first, blank)


def _mean_position(records: WorkingSet, groups: Groups) -> dict[str, np.ndarray]:
    """The centroid on the sphere, and the mean of an air pressure in ln p, in the set's own units."""
    own, rows = records.set, groups.rows
    x, y, z = groups.sum(unit_vectors(own.latitude[rows], own.longitude[rows])).T
    east = np.degrees(np.arctan2(y, x))
    centroid = {
        "latitude": np.degrees(np.arctan2(z, np.hypot(x, y))),
        "longitude": east % 360 if (own.longitude[rows] > 180).any() else wrap_longitude(east),
    }
    same_place = groups.agree(own.latitude[rows]) & groups.agree(own.longitude[rows])
    means = {}
    for name, degrees in centroid.items():
        mean = np.radians(degrees) if in_radians(records.columns.units(name)) else degrees
        first = records.columns.numbers(name)[groups.leaders]
        means[name] = np.where(same_place, first, mean)
    if own.vertical_kind == "pressure":
        attrs, pressure = records.dataset["pressure"].attrs, records.columns.numbers("pressure")[rows]
        in_the_sea = is_sea_pressure(*(str(attrs.get(key, "")) for key in ("units", "standard_name")))
        if not in_the_sea and not (pressure <= 0).any():
            first = pressure[groups.starts]
            means["pressure"] = first * np.exp(groups.mean(np.log(pressure / first[groups.number])))
    return means

"""The steps that correct a set: for its stations' elevation, its bias, and what the grid cannot represent."""

import numpy as np
import pandas as pd
import xarray as xr

from geoda import checks
from geoda.directions import nearest, unwrapped
from geoda.errors import InputError, listing, warn
from geoda.observations.metadata import assemble_set
from geoda.operators.functions import Functions
from geoda.operators.ground import ELEVATION_OFFSET, ground_of, station_elevation
from geoda.operators.observe import observe
from geoda.operators.quantities import computed_turn, observed_turn
from geoda.prepare.working_set import Groups, Names, WorkingSet, as_names, group_numbers, left_alone
from geoda.state.annotations import as_dataset
from geoda.state.distances import quantity
from geoda.state.layout import Layout, describe
from geoda.state.moments import member_mean
from geoda.units import cf_spelling, conversion, convertible, is_temperature

MIN_COUNT = 10
_GROSS = 5.0  # standard deviations from a group's median
_DEVIATION_PER_MAD = 1.4826  # of a normal distribution


def correct_elevation(
    observations: xr.Dataset, state: xr.Dataset | xr.DataArray, *, lapse_rate: str = "6.5 K/km"
) -> xr.Dataset:
    """Add to each value `lapse_rate` times the height of its station above the model's ground.

    `lapse_rate` is the fall of the value with height, with a unit. The station's elevation is the column
    `elevation`, or else `altitude` or `alt`. What is subtracted is kept as `elevation_offset`.
    A record whose elevation is unknown, or that lies outside the grid, keeps its value.
    """
    records, state = WorkingSet(observations), as_dataset(state)
    own, layout = records.set, describe(state)
    field = layout.fields.get(own.variable)
    if own.retrieval is not None or (field and field.vertical and field.vertical.size > 1):
        records.columns.fail(
            f"{own.variable!r} has levels, among which observations meet it at their own height; "
            "lapse_rate= is for surface variables"
        )
    if ELEVATION_OFFSET in records.dataset.variables:
        records.columns.fail(
            f"its {ELEVATION_OFFSET} shows that it is corrected already; leave out lapse_rate="
        )
    rate = _per_metre(records, lapse_rate)
    if rate < 0 and is_temperature(own.units):
        warn(
            f"lapse_rate= is the fall with height, so {lapse_rate} is an inversion, warmer aloft. "
            "The standard atmosphere has +6.5 K/km."
        )
    elevation = station_elevation(own)
    if elevation is None:
        records.columns.fail(
            f"lapse_rate= needs a column elevation or altitude, found {listing(records.dataset.variables)}; "
            "call the stations' height above sea level 'elevation'"
        )
    rise = elevation - _ground(records, state, layout)
    known = np.isfinite(rise) & np.isfinite(own.value)
    offset = np.where(known, -rate * rise, 0.0)
    records.subtract(
        ELEVATION_OFFSET, offset, "effect of the height above the model's ground, subtracted from the value"
    )
    if records.size and not known.any():
        warn(
            f"None of the observations {own.name!r} has both an elevation and a place on the grid, so "
            "lapse_rate= changes nothing."
        )
    return records.result(
        f"Corrected {known.sum():,} records to the model's ground at {lapse_rate}, by up to "
        + f"{np.abs(offset).max(initial=0):.3g} {own.units}"
        + left_alone((~known).sum(), "no value, no elevation or outside the grid")
    )


def checked_lapse_rate(given: str) -> tuple[float, str]:
    """The number and the unit of a lapse rate such as "6.5 K/km"."""
    expected = "a fall with height and its unit, such as '6.5 K/km'"
    rate, unit = quantity("lapse_rate", given, expected)
    if not unit:
        raise InputError(f"lapse_rate= must be {expected}, found {given!r}")
    return rate, unit


def _per_metre(records: WorkingSet, lapse_rate: str) -> float:
    (rate, unit), units = checked_lapse_rate(lapse_rate), records.set.units
    base = "K" if is_temperature(units) else cf_spelling(units)
    if units is None or base is None or not convertible(unit, f"({base})/m"):
        records.columns.fail(
            f"its values are in {units!r}, so lapse_rate= must be in such units per length, "
            f"found {lapse_rate!r}"
        )
    return rate * conversion(unit, f"({base})/m")[0] * (conversion("K", units)[0] if base == "K" else 1.0)


def _ground(records: WorkingSet, state: xr.Dataset, layout: Layout) -> np.ndarray:
    """The altitude of the model's ground at each record, in m."""
    ground = ground_of(layout)
    if ground is None:
        raise InputError(
            f"A lapse-rate correction needs the altitude of the ground in {layout.origin}, found none "
            f"among {listing(layout.fields)}. Name it with surface_altitude=."
        )
    name, scale = ground
    own, ones, units = records.set, np.ones(records.size), layout.catalogue.text(name, "units")
    columns = {"value": ones, "error": ones, "latitude": own.latitude, "longitude": own.longitude}
    columns |= {"good": own.good} | ({} if own.time is None else {"time": own.time})
    places = assemble_set(columns, variable=name, units={"value": units}, name=own.name)
    return scale * _mean_observed(state.reset_coords(name) if name in state.coords else state, places)


def remove_bias(
    observations: xr.Dataset,
    state: xr.Dataset | xr.DataArray,
    *,
    by: Names = None,
    min_count: int = MIN_COUNT,
    operators: Functions | None = None,
) -> xr.Dataset:
    """Subtract from each group's values its mean of value - H(state), and keep that as `bias_offset`.

    `by` names the columns that define the groups; None is the whole set. Each level of a profile retrieval
    is a group of its own. Bad, withheld and gross innovations are left out of the estimate, and a group with
    fewer than `min_count` others gets no offset. Withheld records get that of their group.
    """
    return debiased(
        WorkingSet(observations), state, by, checks.whole("min_count", min_count, 1, text=True), operators
    )


def debiased(
    records: WorkingSet,
    state: xr.Dataset | xr.DataArray,
    by: Names,
    min_count: int,
    operators: Functions | None,
    step: str = "",
) -> xr.Dataset:
    """Do the work of `remove_bias`. `step` is the pipeline's keyword for `by`, and starts its others."""
    names = as_names(by) + ["layer_index"] * records.has_soundings
    group = group_numbers(np.zeros(records.size), *records.labels(names, step or "by"))
    records.refuse_classes(f"bias; leave out {step or 'remove_bias'}{'=' if step else ''}")
    is_own = records.set.variable in (operators or ()) or "simulated" in records.dataset.variables
    turn = (
        computed_turn(records.set)
        if is_own
        else observed_turn(records.set, describe(state).fields.get(records.set.variable))
    )
    innovation = records.set.value - _mean_observed(state, records.dataset, operators, turn)

    rows = np.flatnonzero(records.active & np.isfinite(innovation))
    if turn and rows.size:
        innovation[rows] = _unwrapped(innovation[rows], group[rows], turn)
    gross = _gross(innovation[rows], records.set.error[rows], group[rows])
    rows = rows[~gross]
    rows = rows[np.argsort(innovation[rows])]  # one order of summation
    count = np.bincount(group[rows], minlength=group.max(initial=-1) + 1)
    enough = count >= min_count
    offset = np.where(
        enough, np.bincount(group[rows], innovation[rows], len(count)) / np.maximum(count, 1), 0
    )
    records.subtract("bias_offset", offset[group], "estimated bias, subtracted from the value")
    if turn:
        middle = 0.0 if (records.set.value < 0).any() else turn / 2
        records.replace("value", nearest(records.dataset["value"].values, middle, turn))

    if not enough.any():
        warn(
            f"No bias is removed from {records.set.name!r}: its largest group has {count.max(initial=0)} "
            f"usable innovations, under {step and f'{step}_'}min_count={min_count}."
        )
    sizes = dict.fromkeys(f"{end(offset[enough]):.4g}" for end in (np.min, np.max) if enough.any())
    return records.result(
        f"Removed a bias of {' to '.join(sizes) or 0} {records.set.units or ''}".rstrip()
        + (f" by {', '.join(names)} in {enough.sum():,} groups" if names else "")
        + f", estimated from {count[enough].sum():,} innovations"
        + (f" without {gross.sum():,} gross ones" if gross.any() else "")
        + (
            f"; none from {few:,} records in groups under {min_count}"
            if (few := (~enough[group]).sum())
            else ""
        )
    )


def _unwrapped(innovation: np.ndarray, group: np.ndarray, turn: float) -> np.ndarray:
    """Each within half a turn of its group's mean, so that a vane mounted backwards has a bias too."""
    order = np.argsort(innovation)  # one order of summation
    number = np.unique(group, return_inverse=True)[1]
    means = Groups(order, number[order])
    return nearest(innovation, means.mean_direction(innovation[means.rows], turn, True)[number], turn)


def _gross(innovation: np.ndarray, error: np.ndarray, group: np.ndarray) -> np.ndarray:
    def medians(values: np.ndarray) -> np.ndarray:
        return np.asarray(pd.Series(values).groupby(group).transform("median"))

    distance = np.abs(innovation - medians(innovation))
    return np.asarray(distance > _GROSS * np.maximum(_DEVIATION_PER_MAD * medians(distance), error))


def add_error(observations: xr.Dataset, *, representativeness: float | str) -> xr.Dataset:
    """Add an independent error in quadrature: a standard deviation in the values' units, or like "0.5 K".

    Between the levels of a sounding the covariances stay, so their correlations fall.
    """
    size, unit = checked_error(representativeness)
    records = WorkingSet(observations)
    own = records.set
    if unit and not convertible(unit, own.units or ""):
        records.columns.fail(
            f"its values are in {own.units!r}, to which representativeness={representativeness!r} does not "
            "convert; give a plain number in the values' units"
        )
    size *= conversion(unit, own.units or "")[0] if unit else 1.0
    known = own.error > 0
    error = np.where(known, np.hypot(own.error, size), own.error)
    records.replace("error", error)
    if records.has_soundings and "error_correlation" in records.dataset.variables:
        records.replace("error_correlation", _diluted(records, own.error / np.where(known, error, np.nan)))
    return records.result(
        f"Added a representativeness error of {f'{size:g} {own.units or str()}'.strip()} "
        f"to {known.sum():,} records"
    )


def checked_error(given: float | str) -> tuple[float, str]:
    """The number and the unit, which may be empty, of a representativeness error."""
    expected = "a standard deviation of zero or more, such as 0.5 or '0.5 K'"
    size, unit = quantity("representativeness", given, expected)
    if size < 0:
        raise InputError(f"representativeness= must be {expected}, found {given!r}")
    return size, unit


def _diluted(records: WorkingSet, ratio: np.ndarray) -> np.ndarray:
    """The error correlations, once each error has grown by 1 / `ratio`."""
    correlation = records.columns.profiles("error_correlation").copy()
    layer = records.columns.numbers("layer_index")
    rows = np.flatnonzero(records.usable & np.isin(layer, np.arange(correlation.shape[1])))
    sounding, layer = records.soundings[rows], layer[rows].astype(np.int64)
    ratios = np.ones((sounding.max(initial=0) + 1, correlation.shape[1]))
    ratios[sounding, layer] = ratio[rows]
    correlation[rows] *= ratio[rows, None] * ratios[sounding]
    correlation[rows, layer] = 1.0
    return correlation


def _mean_observed(
    state: xr.Dataset | xr.DataArray,
    observations: xr.Dataset,
    operators: Functions | None = None,
    turn: float | None = None,
) -> np.ndarray:
    """The ensemble mean of H(x), or H(x) of a single state. `turn` is a full one, for directions."""
    members = np.atleast_2d(observe(state, observations, operators=operators).values)
    return member_mean(unwrapped(members, turn) if turn else members)

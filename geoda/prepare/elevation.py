"""Brings station values to the altitude of the model's ground."""

import numpy as np
import xarray as xr

from geoda.errors import InputError, listing, warn
from geoda.observations.metadata import assemble_set
from geoda.operators.ground import ELEVATION_OFFSET, ground_of, station_elevation
from geoda.prepare.records import Records, left_alone
from geoda.prepare.settings import quantity
from geoda.prepare.state_values import mean_observed
from geoda.state.annotations import as_dataset
from geoda.state.layout import Layout, describe
from geoda.units import cf_spelling, conversion, convertible, is_temperature


def correct_elevation(
    observations: xr.Dataset, state: xr.Dataset | xr.DataArray, *, lapse_rate: str = "6.5 K/km"
) -> xr.Dataset:
    """Add to each value `lapse_rate` times the height of its station above the model's ground.

    `lapse_rate` is the fall of the value with height, with a unit. The station's elevation is the column
    `elevation`, or else `altitude` or `alt`. What is subtracted is kept as `elevation_offset`.
    A record whose elevation is unknown, or that lies outside the grid, keeps its value.
    """
    records, state = Records(observations), as_dataset(state)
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
    expected = "a fall with height and its unit, such as '6.5 K/km'"
    rate, unit = quantity("lapse_rate", given, expected)
    if not unit:
        raise InputError(f"lapse_rate= must be {expected}, found {given!r}")
    return rate, unit


def _per_metre(records: Records, lapse_rate: str) -> float:
    (rate, unit), units = checked_lapse_rate(lapse_rate), records.set.units
    base = "K" if is_temperature(units) else cf_spelling(units)
    if units is None or base is None or not convertible(unit, f"({base})/m"):
        records.columns.fail(
            f"its values are in {units!r}, so lapse_rate= must be in such units per length, "
            f"found {lapse_rate!r}"
        )
    return rate * conversion(unit, f"({base})/m")[0] * (conversion("K", units)[0] if base == "K" else 1.0)


def _ground(records: Records, state: xr.Dataset, layout: Layout) -> np.ndarray:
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
    return scale * mean_observed(state.reset_coords(name) if name in state.coords else state, places)

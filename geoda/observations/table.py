"""Checks an observation set and gives its columns as plain arrays in known units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from geoda.observations.columns import Columns, converted
from geoda.observations.linear import sensitivities_of
from geoda.observations.periods import Periods, read_periods
from geoda.observations.retrieval import Retrieval, Soundings, read_retrieval, read_soundings

VerticalName = Literal["pressure", "altitude", "height", "depth", "level_index"]

# The units in which `read_set` returns each vertical coordinate.
VERTICAL_UNITS: dict[VerticalName, str | None] = {
    "pressure": "Pa",
    "altitude": "m",
    "height": "m",
    "depth": "m",
    "level_index": None,
}


@dataclass(frozen=True, eq=False)
class ObservationSet:
    """A checked set. Its arrays are on (obs,) and may share memory with `dataset`: never write to them.

    Numbers are float64, and either finite or NaN.
    """

    dataset: xr.Dataset
    name: str
    variable: str  # empty if filtering left neither a value nor a label
    units: str | None
    size: int
    value: np.ndarray
    error: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    time: np.ndarray | None  # datetime64[us]
    vertical_kind: VerticalName | None
    vertical: np.ndarray | None  # Pa, m or an index
    good: np.ndarray
    use: np.ndarray
    retrieval: Retrieval | None
    soundings: Soundings | None
    periods: Periods | None
    sensitivities: dict[str, xr.DataArray]  # of a linear set, by state variable; else empty
    offset: np.ndarray  # what a linear set reads for a state of zeros

    def within(self, start: np.datetime64, end: np.datetime64) -> np.ndarray:
        """Where start < time <= end. A period that begins at its time, such as a year, counts after it."""
        time = self.time
        assert time is not None
        if self.periods is not None:
            time = np.where(time == self.periods.start, time + np.timedelta64(1, "us"), time)
        return (start < time) & (time <= end)


def read_set(dataset: xr.Dataset) -> ObservationSet:
    """Check a Dataset against the observation table. Raises InputError for anything it cannot mean."""
    table = Columns(dataset)
    dataset = table.dataset
    good, use = table.flag("good"), table.flag("use")
    error = table.errors()
    latitude = table.degrees("latitude")
    table.refuse(good & (error <= 0), "error", error, "a standard deviation above zero")
    table.refuse(good & (np.abs(latitude) > 90), "latitude", latitude, "degrees from -90 to 90")
    longitude = table.degrees("longitude")
    table.refuse(good & (np.abs(longitude) > 720), "longitude", longitude, "degrees from -720 to 720")
    retrieval = read_retrieval(table, good)
    vertical_kind, vertical = _read_vertical(table, retrieval)
    sensitivities = sensitivities_of(dataset)
    has_offset = bool(sensitivities) and "offset" in table.columns
    return ObservationSet(
        dataset=dataset,
        name=table.name,
        variable=table.variable,
        units=table.units("value"),
        size=table.size,
        value=table.numbers("value"),
        error=error,
        latitude=latitude,
        longitude=longitude,
        time=table.times(),
        vertical_kind=vertical_kind,
        vertical=vertical,
        good=good,
        use=use,
        retrieval=retrieval,
        soundings=read_soundings(table, good),
        periods=read_periods(table),
        sensitivities=sensitivities,
        offset=converted(table.numbers("offset"), table.to_value_units("offset"))
        if has_offset
        else np.zeros(table.size),
    )


def _read_vertical(
    table: Columns, retrieval: Retrieval | None
) -> tuple[VerticalName | None, np.ndarray | None]:
    kinds = [kind for kind in VERTICAL_UNITS if kind in table.columns]
    if not kinds:
        return None, None
    if retrieval is not None:
        # Beside a kernel, a height only describes the site; without one, the record is a point.
        no_kernel = np.isnan(retrieval.averaging_kernel).all(axis=1)
        heights = np.isfinite(table.numbers(kinds[0]))
        if (no_kernel & heights).any() and not heights[~no_kernel].all():
            table.fail("it mixes points and column retrievals; pass unlike sets as a list")
        return None, None
    if len(kinds) > 1:
        return None, None  # which is an error only if the observed variable has levels
    kind, target = kinds[0], VERTICAL_UNITS[kinds[0]]
    values = table.numbers(kind)
    return kind, converted(values, table.conversion(kind, target)) if target else values

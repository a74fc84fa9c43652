"""Locating a million observations on grids of a million points."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from geoda.state.layout import describe
from tests.benchmarks.measuring import duration, header, row, seconds


def _projected(rows, columns):
    """The Met Office's 2 km grid of the British Isles, from its file if there is one."""
    folder = os.environ.get("GEODA_REAL_DATA")
    if folder and rows == 970:
        for path in Path(folder).glob("ensembles/*wind_speed_at_10m.nc"):
            return "Met Office file", xr.load_dataset(path).rename(wind_speed="t")
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "latitude_of_projection_origin": 54.9,
        "longitude_of_projection_origin": -2.5,
    }
    y, x = 2.0 * np.arange(rows) - 1036, 2.0 * np.arange(columns) - 1158
    variables = {"t": (("y", "x"), np.zeros((rows, columns))), "crs": ((), 0, mapping)}
    return "generated", xr.Dataset(
        variables, {"y": ("y", y, {"units": "km"}), "x": ("x", x, {"units": "km"})}
    )


def _listed(dims, latitude, longitude):
    return xr.Dataset(
        {"t": (dims, np.zeros(latitude.shape)), "lat": (dims, latitude), "lon": (dims, longitude)}
    )


def _cases(rows, columns, count):
    random = np.random.default_rng(0)
    source, state = _projected(rows, columns)
    # Transposed, so that working out these positions saves the timed grid nothing.
    latitude, longitude = describe(state.transpose()).field("t").horizontal.centres()
    chosen = random.integers(latitude.size, size=count)
    regional = [values.ravel()[chosen] + random.normal(0, 0.01, count) for values in (latitude, longitude)]
    yield f"Lambert azimuthal ({source})", state, regional
    yield "Curvilinear", _listed(("y", "x"), latitude, longitude), regional
    n = np.arange(rows * columns)
    mesh = _listed("cell", np.degrees(np.arcsin((2 * n + 1) / n.size - 1)), n * 137.50776405 % 360)
    yield (
        "Global mesh",
        mesh,
        (np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(0, 360, count)),
    )


def _locate(state, places):
    return describe(state).field("t").horizontal.locate(*places)


def report(quick):
    for _, state, places in _cases(10, 12, 10):  # compiles
        _locate(state, places)
    rows, columns, count = (40, 50, 1000) if quick else (970, 1042, 1_000_000)
    header(f"{count:,} observations, {rows * columns:,} points", "First call", "Same grid again", "Inside")
    for name, state, places in _cases(rows, columns, count):
        first, again = (duration(seconds(_locate, state, places)) for _ in range(2))
        row(name, first, again, f"{_locate(state, places).inside.mean():.1%}")

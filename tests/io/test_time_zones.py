"""The origin in CF units of time means what UDUNITS says, wherever it is decoded."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf_units import Unit

import geoda
from geoda.io.readers.satellites.pixels import Pixels, all_variables
from geoda.state.layout import describe
from geoda.state.time_units import explicit_origin

CLOCKS = [
    "00:00 5:30",
    "00:00:00 0530",
    "00:00 5",
    "06",
    "00:00:00 -6:00",
    "00:00:00 +05:30",
    "06:00:00 0:00",
]
UNSIGNED = "hours since 2020-01-01 00:00 5:30"


def udunits_seconds(units):
    return Unit(units).convert(0.0, Unit("seconds since 1970-01-01"))


def stored_state(units, calendar="standard"):
    coords = {
        "lat": [40.0, 50.0],
        "lon": [0.0, 10.0],
        "time": ((), 0.0, {"units": units, "calendar": calendar}),
    }
    return xr.Dataset({"t": (("member", "lat", "lon"), np.ones((2, 2, 2)))}, coords)


def seconds_of(state):
    return describe(state).field("t").time.seconds()[0]


@pytest.mark.parametrize("clock", CLOCKS)
def test_states_tables_and_satellites_agree_with_udunits(tmp_path, clock):
    units = f"hours since 2020-01-01 {clock}"
    expected = udunits_seconds(units)
    stored_state(units).to_netcdf(tmp_path / "state.nc")
    assert seconds_of(stored_state(units)) == expected
    assert seconds_of(geoda.open_ensemble(tmp_path / "state.nc")) == expected
    with netCDF4.Dataset(tmp_path / "pixels.nc", "w") as file:
        file.createDimension("pixel", 1)
        file.createVariable("value", "f8", "pixel")[:] = 1
        file.createVariable("time", "f8", "pixel")[:] = 0
        file["time"].units = units
        times = Pixels(all_variables(file), "value").times("time", "seconds since 1970-01-01")
    assert times[0] == np.datetime64(int(expected), "s")
    frame = pd.DataFrame({"lat": [45], "lon": [5], "time": [0], "value": [1]})
    table = geoda.open_observations(frame, variable="t", error=1, date_format=units)
    assert table["time"].values[0] == times[0]


def test_a_model_calendar_takes_the_offset_too(tmp_path):
    stored_state(UNSIGNED, "noleap").to_netcdf(tmp_path / "state.nc")
    assert str(geoda.open_ensemble(tmp_path / "state.nc")["time"].item()) == "2019-12-31 18:30:00"


def test_a_named_zone_is_not_taken_for_utc(tmp_path):
    stored_state("hours since 2020-01-01 00:00:00 CET").to_netcdf(tmp_path / "state.nc")
    prior = geoda.open_ensemble(tmp_path / "state.nc")
    with pytest.raises(geoda.InputError, match="time zone as an offset"):
        seconds_of(prior)
    corrected = "hours since 2020-01-01 00:00:00 +01:00"
    assert seconds_of(geoda.annotate(prior, units={"time": corrected})) == udunits_seconds(corrected)


def test_dates_that_xarray_misread_are_refused(tmp_path):
    with pytest.raises(geoda.InputError, match="whose origin xarray misreads"):
        seconds_of(xr.decode_cf(stored_state(UNSIGNED)))
    read_rightly = "hours since 2020-01-01 06"
    assert seconds_of(xr.decode_cf(stored_state(read_rightly))) == udunits_seconds(read_rightly)
    points = geoda.point_observations(variable="t", value=[1], units="K", error=1, latitude=45, longitude=5)
    points.assign_coords(time=("obs", [0.0], {"units": UNSIGNED})).to_netcdf(tmp_path / "set.nc")
    with pytest.raises(geoda.InputError, match="whose origin xarray misreads"):
        geoda.open_observations(tmp_path / "set.nc", variable="t")


@pytest.mark.parametrize(
    "origin",
    ["1850-1-1", "1-1-1 00:00:0.0", "1970-01-01T00:00:00Z", "2019-05-01 00:00:00 GMT", "1-1-1 0:0:0 0"],
)
def test_usual_origins_stay_as_written(origin):
    assert explicit_origin(f"days since {origin}") == f"days since {origin}"

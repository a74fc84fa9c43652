"""However a file ties a flag to its values, and wherever it states its position."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.errors import GeodaWarning, InputError, collected_notes
from geoda.io.observations import describe_observations
from tests.io.readers.in_situ.files import DEPTH, LAT, LON, TIME, write

SERIES = {"time": ("time", [0.0, 1, 2], TIME), "temp": ("time", [5.0, 6, 7], {"units": "degC"})}
TRACK = SERIES | {"lat": ("time", [10.0, 11, 12], LAT), "lon": ("time", [20.0, 21, 22], LON)}
GOOD_OR_BAD = {"flag_values": [0, 1], "flag_meanings": "good bad"}
BITS = {"flag_masks": [1, 2], "flag_meanings": "sensor_failed interpolated"}


def described(**attrs):
    return {"temp": (*SERIES["temp"][:2], SERIES["temp"][2] | attrs)}


@pytest.mark.parametrize(
    ("name", "flag", "value"),
    [
        ("check", GOOD_OR_BAD, {"ancillary_variables": "check"}),
        ("check", GOOD_OR_BAD, {"quality_flag": "check and absent"}),
        ("check", GOOD_OR_BAD, {"screened_by": "check"}),
        ("check", GOOD_OR_BAD | {"applies_to": "temp"}, {}),
        ("check", GOOD_OR_BAD | {"standard_name": "wind_speed status_flag"}, {"standard_name": "wind_speed"}),
        ("qual_temp", GOOD_OR_BAD, {}),
        ("temp_qartod_spike", GOOD_OR_BAD, {}),
        ("retrieval_status", GOOD_OR_BAD, {}),
        ("status", {"flag_values": [0, 1], "flag_meanings": "good data, bad data"}, {}),
        ("check", BITS, {"quality_flag": "check"}),
    ],
)  # fmt: skip
def test_a_flag_is_applied_however_it_is_tied(opened, name, flag, value):
    with collected_notes() as notes:
        found = opened(TRACK | described(**value) | {name: ("time", [0, 1, 0], flag)})
    assert found["good"].values.tolist() == [True, False, True]
    assert found[name].values.tolist() == [0, 1, 0]
    assert f"The flag {name!r} is applied, and fails 1 records." in notes


@pytest.mark.parametrize(
    "flag",
    [
        GOOD_OR_BAD,
        BITS,
        {"flag_masks": [1, 2], "flag_meanings": "low_battery door_open"},
        {"flag_values": [0, 1], "flag_meanings": "clear cloudy"},
    ],
)
def test_a_flag_of_no_variable_is_kept_with_a_warning(opened, flag):
    with pytest.warns(GeodaWarning, match=r"marked by 'scene' \(1\)"):
        found = opened(TRACK | {"scene": ("time", [0, 1, 0], flag)})
    assert found["good"].all()
    assert flag["flag_meanings"].split()[1] in found["scene"].comment
    assert found.assign(good=found["scene"] == 0)["good"].values.tolist() == [True, False, True]
    opened(TRACK | {"scene": ("time", [0, 0, 0], flag)})


def test_a_bit_that_all_records_have_marks_none_unless_it_is_bad(opened):
    bits = {"flag_masks": [1, 2], "flag_meanings": "microwave bad_calibration"}
    opened(TRACK | {"l2p_flags": ("time", [1, 1, 1], bits)})
    with pytest.warns(GeodaWarning, match=r"'l2p_flags' \(3\)"):
        opened(TRACK | {"l2p_flags": ("time", [3, 3, 3], bits)})


def linked(**attrs):
    return TRACK | described(ancillary_variables="state") | {"state": ("time", [0, 1, 0], attrs)}


@pytest.mark.parametrize("meanings", ["passed not_passed", "usable unusable", "use do_not_use", "ok discard"])
def test_a_denied_good_word_is_bad(opened, meanings):
    assert opened(linked(flag_values=[0, 1], flag_meanings=meanings))["good"].values.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    "attrs", [{"flag_values": [0, 1], "flag_meanings": "upright tilted"}, {"long_name": "quality flag"}]
)
def test_a_tied_flag_without_a_verdict_is_kept_with_a_warning(opened, attrs):
    with pytest.warns(GeodaWarning, match="'state'.*only kept"):
        assert opened(linked(**attrs))["state"][1] == 1


def test_flags_that_only_describe_a_record_pass(opened):
    assert opened(linked(flag_values=[0, 1], flag_meanings="argos iridium", long_name="source"))["good"].all()
    bits = {"flag_masks": [1, 2], "flag_meanings": "daytime ascending"}
    assert opened(TRACK | {"temp_flags": ("time", [0, 1, 2], bits)})["good"].all()


@pytest.mark.parametrize(
    ("units", "stored", "expected"),
    [("degrees W", 20, -20), ("degW", 20, -20), ("degrees W", -20, -20), ("DEGREES", 20, 20)],
)
def test_units_that_say_west(opened, units, stored, expected):
    assert (
        opened(TRACK | {"lon": ("time", [float(stored)] * 3, {"units": units})})["longitude"][0] == expected
    )


def test_tied_bits_without_a_verdict_are_kept_with_a_warning(opened):
    bits = {"flag_masks": [1, 2], "flag_meanings": "low_battery door_open"}
    with pytest.warns(GeodaWarning, match="'state'.*only kept"):
        found = opened(TRACK | described(ancillary_variables="state") | {"state": ("time", [0, 2, 0], bits)})
    assert found["state"][1] == 2


def test_the_flags_of_other_variables_do_not_count(opened):
    others = {
        "wind": ("time", [1.0, 2, 3], {"quality_flag": "check"}),
        "check": ("time", [1, 1, 0], GOOD_OR_BAD),
        "cvar_qc": ("time", [0.1, 0.2, 0.3], {"units": "(mmol/m^3)^2"}),
        "temp_2": ("time", [1.0, 2, 3], {}),
        "temp_2_qc": ("time", [1, 0, 1], GOOD_OR_BAD),
    }
    assert opened(TRACK | others)["good"].all()


def test_a_flag_that_fails_everything_is_named(opened):
    with pytest.warns(GeodaWarning, match="'temp_qc' leaves none good"):
        opened(TRACK | {"temp_qc": ("time", [1, 1, 1], GOOD_OR_BAD)})


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"])
def test_the_default_fill_of_each_type_is_missing(opened, kind):
    values = np.array([10, netCDF4.default_fillvals[kind], 12], kind)
    found = opened(TRACK | {"temp": ("time", values, {"scale_factor": 0.5})})
    np.testing.assert_array_equal(found["value"], [5, np.nan, 6])


@pytest.mark.parametrize(
    "attrs",
    [
        {"inlet_latitude": "41.25", "inlet_longitude": "-124.5", "station_latitude": 41.3},
        {"LATITUDE.INSTRUMENT": 41.25, "LONGITUDE.INSTRUMENT": -124.5},
        {"gps_lat_deg_north": 41.25, "gps_lon_deg_west": 124.5},
        {"latitude_of_station": "41.25 degrees_north", "longitude_of_station": "124.5 degrees_west"},
        {"site_lat": 41.25, "site_lon": -124.5},
        {"StationLatitude": "41.25 N", "StationLongitude": "124.5 W"},
        {"ebas_station_latitude": 41.25, "ebas_station_longitude": -124.5},
        {"geospatial_lat_min": 41.25, "geospatial_lat_max": 41.251}
        | {"geospatial_lon_min": -124.5, "geospatial_lon_max": -124.5},
    ],
)
def test_a_station_is_placed_by_attributes(opened, attrs):
    for found in (opened(SERIES, attrs), opened(SERIES | described(**attrs))):
        assert (found["latitude"][2], found["longitude"][2]) == (41.25, -124.5)


def test_each_variable_may_have_its_own_site(opened):
    other = {"other": ("time", [1.0, 2, 3], {"latitude": 1.0, "longitude": 2.0})}
    found = opened(
        other | SERIES | described(latitude=3.0, longitude=4.0), {"inlet_base_elevation_masl": "107"}
    )
    assert [found[key][0] for key in ("latitude", "longitude", "elevation")] == [3, 4, 107]


def test_an_extent_is_no_position_but_numbers_are(opened):
    extent = {f"geospatial_{key}_{end}": n for key in ("lat", "lon") for end, n in (("min", 1), ("max", 2))}
    with pytest.raises(InputError):
        opened(SERIES, extent)
    found = opened(SERIES, extent, latitude=0, longitude=1.5)
    assert (found["latitude"][1], found["longitude"][1]) == (0, 1.5)
    unknown = TRACK | {"lat": ("time", [np.nan] * 3, LAT)}
    assert opened(unknown, latitude=3)["good"].all()


def test_a_track_with_two_rates_uses_the_position_of_each_value(opened, tmp_path):
    fast = np.arange(6.0).reshape(3, 2)
    variables = TRACK | {
        "time_fast": ("time burst", fast / 2, TIME),
        "lat_fast": ("time burst", fast + 30, LAT),
        "lon_fast": ("time burst", fast + 40, LON),
        "temp_fast": ("time burst", fast, {"coordinates": "time_fast lon_fast lat_fast"}),
        "alt": ("time", [1.3e6] * 3, {"long_name": "altitude of satellite", "units": "m"}),
    }
    slow = opened(variables)
    assert slow["latitude"].values.tolist() == [10, 11, 12]
    assert "altitude" not in slow
    assert opened(variables, value="temp_fast")["latitude"].values.tolist() == list(range(30, 36))
    assert describe_observations(tmp_path / "0.nc").startswith("observations")


def test_a_swath_is_observations_and_a_curvilinear_grid_is_not(tmp_path):
    field = np.arange(6.0).reshape(3, 2)
    grid = {
        "lat": ("y x", field, LAT),
        "lon": ("y x", field.T.reshape(3, 2), LON),
        "temp": ("y x", field, {}),
    }
    once = {"time": ("time", [0.0], TIME | {"long_name": "reference time"})}
    assert describe_observations(write(tmp_path / "grid.nc", grid | once)) is None
    assert describe_observations(write(tmp_path / "said.nc", grid | once, {"cdm_data_type": "Swath"}))
    scanned = write(tmp_path / "scanned.nc", grid | once | {"scan": ("y", [1.0, 2, 3], TIME)})
    assert describe_observations(scanned)
    found = geoda.open_observations(scanned, variable="temp", error=1.0)
    assert found["time"].dt.hour.values.tolist() == [1, 1, 2, 2, 3, 3]


def test_groups_are_searched_from_the_value_outward(tmp_path):
    with netCDF4.Dataset(tmp_path / "groups.nc", "w") as file:
        for group, size in (("slow", 2), ("fast", 4)):
            file.createGroup(group).createDimension("time", size)
            for name, attrs in {
                "time": TIME, "latitude": LAT, "longitude": LON,
                "ku/swh": {"units": "m", "quality_flag": "check"}, "ku/check": GOOD_OR_BAD,
            }.items():  # fmt: skip
                variable = file.createVariable(f"{group}/{name}", "f8", ("time",))
                variable[:] = np.arange(size) == size - 1 if name == "ku/check" else size + np.arange(size)
                variable.setncatts(attrs)
    found = geoda.open_observations(tmp_path / "groups.nc", variable="h", value="slow/ku/swh", error=1.0)
    assert found["latitude"].values.tolist() == found["value"].values.tolist() == [2, 3]
    assert found["good"].values.tolist() == [True, False]


def test_a_profilers_cells_lie_above_its_depth(opened):
    variables = TRACK | {
        "depth": ("time", [50.0, 51, 52], DEPTH),
        "cell": ("cell", [2.0, 6], {"long_name": "height_above_sensor", "units": "m", "positive": "up"}),
        "temp": ("time cell", np.ones((3, 2)), {"standard_name": "eastward_sea_water_velocity"}),
    }
    assert opened(variables)["depth"].values.tolist() == [48, 44, 49, 45, 50, 46]


def test_a_mast_at_a_negative_depth_is_above_the_sea(opened):
    found = opened(TRACK | described(standard_name="air_temperature") | {"z": ("time", [-4.0] * 3, DEPTH)})
    assert "depth" not in found
    assert found["height"].values.tolist() == [4] * 3


def test_real_altimeter_track(real_data):
    (path,) = real_data.glob("satellite/JA1_*")
    raw = xr.load_dataset(path)
    for name, passed in (("ssha", True), ("swh_ku", raw["qual_alt_1hz_swh_ku"] == 0)):
        with pytest.warns(GeodaWarning, match="'rain_flag'"):
            found = geoda.open_observations(path, variable="x", value=name, error=1.0)
        np.testing.assert_array_equal(found["good"], raw[name].notnull() & passed)
        np.testing.assert_allclose(found["value"], raw[name])
        np.testing.assert_allclose(found["latitude"], raw["lat"])


def test_real_swath_and_station(real_data):
    (swath,), (station,) = real_data.glob("satellite/SS_AMSR2*"), real_data.glob("in_situ/agage*")
    assert all(describe_observations(path).startswith("observations") for path in (swath, station))
    found = geoda.open_observations(station, variable="cfc11", value="mf")
    raw = xr.load_dataset(station)
    np.testing.assert_array_equal(found["value"], raw["mf"])
    np.testing.assert_array_equal(found["error"], raw["mf_repeatability"])
    assert found["longitude"][0] == float(raw.inlet_longitude)

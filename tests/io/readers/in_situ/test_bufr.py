"""BUFR that ecCodes encodes from WMO's templates, and real files against a plain decoding."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoda
from geoda.errors import GeodaWarning, InputError
from geoda.io.observations import describe_observations

eccodes = pytest.importorskip("eccodes")

MISSING = eccodes.CODES_MISSING_DOUBLE
WHEN = {"year": 2021, "month": 3, "day": 4, "hour": 6, "minute": 30}
WHERE = {"latitude": 48.25, "longitude": -11.5}
HEADER = [301011, 301012, 301021]
SENSOR = "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"


def message(descriptors, values, *, category=0, subsets=1, compressed=False, **factors):
    """A list sets a key in each subset, or each of its mentions; a number sets its first mention."""
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header = {"masterTablesVersionNumber": 31, "dataCategory": category, "numberOfSubsets": subsets}
    for key, setting in (header | {"compressedData": int(compressed)}).items():
        eccodes.codes_set(handle, key, setting)
    for key, counts in factors.items():
        eccodes.codes_set_array(handle, f"input{key}DescriptorReplicationFactor", counts)
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    for key, value in (WHEN | WHERE | values).items():
        if isinstance(value, list):
            eccodes.codes_set_array(handle, key, value)
        else:
            eccodes.codes_set(handle, key if key.startswith("#") else f"#1#{key}", value)
    eccodes.codes_set(handle, "pack", 1)
    encoded = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return encoded


def synop():
    values = {"blockNumber": 6, "stationNumber": 260, "airTemperature": 280.15, SENSOR: 1.5}
    values |= {"heightOfStationGroundAboveMeanSeaLevel": 300.0, "heightOfBarometerAboveMeanSeaLevel": 305.0}
    return message(
        [307080], values | {"nonCoordinatePressure": 97000.0, "windSpeed": 4.0, "windDirection": 270}
    )


def temp():
    values = {
        "pressure": [90000.0, 70000.0, 50000.0, MISSING],
        "airTemperature": [275.0, MISSING, 245.0],
        "latitudeDisplacement": [0.0, 0.1, 0.25, MISSING],
        "timePeriod": [0, 500, 1200, 0],
    }
    return message([309052], values, category=2, ExtendedDelayed=[3], Delayed=[1])


@pytest.fixture
def opened(tmp_path):
    def write_and_open(*messages, value="airTemperature"):
        (tmp_path / "reports").write_bytes(b"".join(messages))
        return geoda.open_observations(tmp_path / "reports", variable="x", value=value, error=1.0)

    return write_and_open


def test_old_and_new_surface_reports_make_one_set(opened, tmp_path):
    land = message([307005], {"airTemperatureAt2M": 281.0, "heightOfStation": 20})
    ship = message(
        [308004], {"airTemperatureAt2M": 282.0, "shipOrMobileLandStationIdentifier": "DBBH"}, category=1
    )
    found = opened(b"ISMD01 EHDB 040600\r\r\n", synop(), land, ship)
    assert_allclose(found["value"], [280.15, 281, 282])
    assert_allclose(found["elevation"], [300, 20, np.nan])
    assert_allclose(found["sensor_height"], [1.5, 2, 2])
    assert found["station"].values.tolist() == ["06260", "", "DBBH"]
    assert (found["value"].units, found["value"].standard_name) == ("K", "air_temperature")
    assert (found["time"] == np.datetime64("2021-03-04T06:30")).all()
    assert (found["latitude"][0], found["longitude"][0]) == (48.25, -11.5)
    assert "pressure" not in found
    assert "BUFR\nmessages: 3" in describe_observations(tmp_path / "reports")
    found.to_netcdf(tmp_path / "saved.nc")


def test_station_pressure_is_at_the_barometer(opened):
    found = opened(synop(), value="surface_air_pressure")
    assert (found["value"].item(), found["elevation"].item()) == (97000, 305)


def test_a_west_wind_blows_eastward(opened):
    u, v = (opened(synop(), value=name)["value"] for name in "uv")
    assert_allclose([u.item(), v.item()], [4, 0], atol=1e-12)
    assert (u.standard_name, u.attrs["axes"]) == ("eastward_wind", "earth")


def test_metar_is_converted_from_knots_and_celsius(opened):
    metar = message([307045], {"icaoLocationIndicator": "EGLL", "#2#windSpeed": 10, "temperature": 7})
    assert_allclose(opened(metar, value="windSpeed")["value"], [18520 / 3600])
    assert_allclose(opened(metar)["value"], [280.15])
    assert opened(metar)["station"].item() == "EGLL"


@pytest.mark.parametrize("compressed", [False, True])
def test_each_subset_is_a_report(opened, compressed):
    values = {key: [each] * 3 for key, each in (WHEN | WHERE).items()}
    values |= {"latitude": [-90.0, 2.0, 3.0], "airTemperature": [271.0, MISSING, 273.0]}
    found = opened(message([*HEADER, 12101], values, subsets=3, compressed=compressed))
    assert_allclose([found["value"], found["latitude"]], [[271, 273], [-90, 3]])
    assert found["good"].all()


def test_a_sensor_near_the_ground_does_not_stand_in_for_the_screen(opened):
    elements = [*HEADER, 7032, 12101, 7032, 12101]
    both = message(elements, {SENSOR: [2.0, 0.05], "airTemperature": [280.0, 290.0]})
    low = message(elements, {SENSOR: [2.0, 0.05], "airTemperature": [MISSING, 290.0]})
    assert_allclose(opened(both, low)["value"], [280])
    with pytest.warns(GeodaWarning, match="within 0.5 m"):
        assert not opened(message(elements[:5], {SENSOR: 0.05, "airTemperature": 290.0}))["good"].any()


def test_a_balloon_drifts(opened):
    found = opened(temp())
    assert_allclose(
        [found["value"], found["pressure"], found["latitude"]], [[275, 245], [9e4, 5e4], [48.25, 48.5]]
    )
    assert found["time"][1] == np.datetime64("2021-03-04T06:50")


def test_surface_and_upper_air_open_one_at_a_time(opened):
    with pytest.raises(InputError, match=r"airTemperature:surface \(1\), airTemperature:pressure \(2\)"):
        opened(synop(), temp())
    assert opened(synop(), temp(), value="airTemperature:pressure").sizes["obs"] == 2
    assert opened(synop(), temp(), value="airTemperatureAt2M").sizes["obs"] == 1


def test_levels_without_a_pressure_open_by_altitude(opened):
    values = {
        "pressure": [85000.0, MISSING],
        "nonCoordinateGeopotential": [MISSING, 29420.0],
        "windSpeed": [5.0, 9.0],
    }
    pilot = message([*HEADER, 103002, 7004, 10003, 11002], values, category=2)
    with pytest.warns(GeodaWarning, match="windSpeed:altitude"):
        assert_allclose(opened(pilot, value="windSpeed")["pressure"], [85000])
    assert_allclose(opened(pilot, value="windSpeed:altitude")["altitude"], [3000], atol=0.1)


def test_a_flight_level_is_a_pressure(opened):
    flights = [
        message([311001], {"height": z, "airTemperature": 230.0}, category=4) for z in (5570.0, 11780.0)
    ]
    assert_allclose(opened(*flights)["pressure"], [50000, 20000], rtol=1e-3)


def test_a_buoys_chain_has_depths_and_flags(opened):
    values = {"depthBelowWaterSurface": [1.0, 20.0], "oceanographicWaterTemperature": [290.0, 310.0]}
    buoy = message(
        [*HEADER, 104002, 7062, 22043, 8080, 33050], values | {"globalGtsppQualityFlag": [1, 4]}, category=1
    )
    found = opened(buoy, value="sea_water_temperature")
    assert_allclose(found["depth"], [1, 20])
    assert found["good"].values.tolist() == [True, False]


def test_a_drifter_is_dated_by_its_report_and_not_by_its_last_fix(opened):
    values = {key: [each] * 2 for key, each in WHEN.items()} | {"hour": [2, 6], "timeSignificance": [26, 25]}
    elements = [8021, *HEADER, 8021, 301011, 301012, 22049]
    found = opened(
        message(elements, values | {"seaSurfaceTemperature": 290.0}, category=1),
        value="sea_water_temperature",
    )
    assert (found["time"].dt.hour.item(), found["depth"].item()) == (6, 0)


def test_an_associated_field_is_applied(opened):
    field = "#1#airTemperature->associatedField"
    reports = [
        message(
            [*HEADER, 204002, 31021, 12101, 204000],
            {"airTemperature": 280.0, field: code, f"{field}->associatedFieldSignificance": 8},
        )
        for code in (0, 1, 3)
    ]
    assert opened(*reports)["good"].values.tolist() == [True, False, True]


def test_sums_over_unlike_periods_are_told_apart(opened):
    name = "totalPrecipitationOrTotalWaterEquivalent"
    rain = message([*HEADER, 102002, 4024, 13011], {"timePeriod": [-6, -1], name: [5.0, 2.0]})
    with pytest.warns(GeodaWarning, match=r"unlike periods \(1, 6 h\)"):
        found = opened(rain, value=name)
    assert_allclose(found.isel(obs=found["period"] == 3600)["value"], [2])
    assert_allclose((found.period_start - found.time) / np.timedelta64(1, "h"), [-6, -1])
    assert found.value.attrs["cell_methods"] == "time: sum"


def test_periods_that_end_before_the_report_or_are_in_the_name(opened):
    highest = "maximumTemperatureAtHeightAndOverPeriodSpecified"
    for descriptors, values, hours, statistic in (
        ([4024, 4024, 12111], {"timePeriod": [-18, -6], highest: 290.0}, [-18, -6], "maximum"),
        ([13023], {"totalPrecipitationPast24Hours": 3.0}, [-24, 0], "sum"),
    ):
        found = opened(message([*HEADER, *descriptors], values), value=list(values)[-1]).isel(obs=0)
        ends = [(found[end] - found.time) / np.timedelta64(1, "h") for end in ("period_start", "period_end")]
        assert_allclose(ends, hours)
        assert found.value.attrs["cell_methods"] == f"time: {statistic}"


def test_what_cannot_be_read_is_named(opened, monkeypatch):
    satellite = message([*HEADER, 12101], {"airTemperature": 250.0}, category=3)
    with pytest.warns(GeodaWarning, match="1 messages of data category 3 are left out"):
        assert opened(synop(), satellite).sizes["obs"] == 1
    with pytest.raises(InputError, match="only 1 messages of data category 3"):
        opened(satellite)
    with pytest.raises(InputError, match="from 'airTemperature', 'nonCoordinatePressure'"):
        opened(synop(), value="ozone")
    with pytest.raises(InputError, match="truncated"):
        opened(synop(), synop()[:-20])
    report = synop()
    monkeypatch.setitem(sys.modules, "eccodes", None)
    with pytest.raises(InputError, match="pip install eccodes"):
        opened(report)


@pytest.mark.filterwarnings("ignore:.*confidence below")
@pytest.mark.parametrize("name", ["synop_multi_subset_uncompressed.bufr", "temp_small.bufr"])
def test_real_reports(real_data, name):
    path, rows = real_data / "in_situ" / name, []
    with path.open("rb") as file:
        while handle := eccodes.codes_bufr_new_from_file(file):
            eccodes.codes_set(handle, "unpack", 1)
            t, p, latitude = (
                eccodes.codes_get_array(handle, key) for key in ("airTemperature", "pressure", "latitude")
            )
            rows += [row for row in zip(t, p, np.broadcast_to(latitude, t.shape), strict=False) if row[0] > 0]
            eccodes.codes_release(handle)
    found = geoda.open_observations(path, variable="air_temperature", error=1.0)
    t, p, latitude = np.transpose(rows)
    assert found["good"].all()
    assert_allclose([found["value"], found["latitude"]], [t, latitude])
    if name.startswith("temp"):
        assert_allclose(found["pressure"], p)

"""Tables whose position is stated above the header, or given by the caller."""

import numpy as np
import pandas as pd
import pytest

from geoda import GeodaWarning, InputError, open_observations, point_observations

ROWS = "time,t\n2020-03-01 06:00,3.5\n2020-03-01 07:00,4.5\n"
BUOY = """#YY  MM DD hh mm WDIR WSPD   PRES  WTMP  VIS
#yr  mo dy hr mn degT  m/s    hPa  degC  nmi
2020 03 01 06 00  999 99.0 1012.4 999.0 99.0
2020 03 01 07 00  999  4.5 1012.9 999.0 99.0
2020 03 01 08 00  210  6.0 1013.3 999.0 99.0
"""


def first(found, *names):
    return [found[name].values[0] for name in names]


@pytest.mark.parametrize(
    "above",
    [
        "Latitude: 47.5\nLongitude: -8.25\nElevation: 410 m\n",
        '"Site name","Hill"\n"Latitude","47.5"\n"Longitude","-8.25"\n"Elevation","410"\n\n',
        "# Latitude (positive North, ISO 19115): 47.5\n# Longitude (+W): 8.25\n# Altitude (m): 410\n",
        "Location: Latitude 47.5 N  Longitude 8.25 W  Elevation = 410 m\n",
        "latitude,longitude,elevation,timezone\n47.5,-8.25,410,GMT\n\n",
    ],
)  # fmt: skip
def test_a_position_in_the_title_lines(read, above):
    found = read(above + ROWS)
    assert first(found, "latitude", "longitude", "elevation", "value") == [47.5, -8.25, 410, 3.5]
    assert found["time"].values[0] == np.datetime64("2020-03-01T06")


@pytest.mark.parametrize(
    "above",
    [
        "# latitude: 47 30 S\n# longitude: 8 15 00 W",
        "# latitude: -47:30:00\n# longitude: -8:15",
        "# latitude: S 47.5\n# longitude: W8.25",
        "# latitude: -4.75e1\n# longitude: \u22128.25",
        "# latitude: 47.5 (S)\n# longitude: 8.25 (west)",
        "# latitude: 47.5 degrees_south\n# longitude: 8.25 degrees West",
        "Latitude: 47 deg 30 min S\nLongitude: 8d15W",
        "Latitude: 47-30-00 S\nLongitude: 8° 15' 0\" W",
        "Latitude: 47.5 ° S\nLongitude: 8.25 decimal degrees west",
        "Latitude,47.5,S\nLongitude,8.25,W",
        "Lat -47.5 Lon -8.25\nTimes are UTC, not local time",
    ],
)
def test_a_title_line_keeps_its_minutes_and_hemisphere(read, above):
    found = read(f"{above}\n{ROWS}")
    assert first(found, "latitude", "longitude", "time") == [-47.5, -8.25, np.datetime64("2020-03-01T06")]


def test_an_elevation_s_unit_may_have_its_own_cell(read):
    found = read("Latitude,47.5\nLongitude,8.25\nElevation,1000,ft\n" + ROWS)
    assert found["elevation"].values[0] == pytest.approx(304.8)


@pytest.mark.parametrize(
    ("title", "sign"), [("Longitudes are positive west", -1), ("Longitude: east positive west negative", 1)]
)
def test_a_title_line_may_say_how_longitudes_count(read, title, sign):
    assert read(f"{title}\nlat,lon (degrees),t\n1,2,3\n")["longitude"].item() == 2 * sign


def test_a_typical_year_states_its_place_and_zone_without_names(read):
    text = '123456,"HILL, EAST",CO,-7.0,39.5,-105.25,1650\nDate (MM/DD/YYYY),Time (HH:MM),t\n'
    with pytest.warns(GeodaWarning, match="no value"):
        found = read(text + "01/02/1990,23:00,3.5\n01/02/1990,24:00,-9900\n")
    assert first(found, "latitude", "longitude", "elevation") == [39.5, -105.25, 1650]
    assert list(found["time"].values) == [np.datetime64("1990-01-03T06"), np.datetime64("1990-01-03T07")]


def test_the_station_s_zone(read):
    above = "latitude,longitude,utc_offset_seconds,timezone\n47.5,8.25,7200,Europe/Zurich\n\n"
    assert read(above + ROWS)["time"].values[0] == np.datetime64("2020-03-01T04")
    local = "Latitude,47.5\nLongitude,8.25\nAll values are in Local Standard Time\n" + ROWS
    with pytest.raises(InputError, match="timezone="):
        read(local)
    assert read(local, timezone="UTC+1")["time"].values[0] == np.datetime64("2020-03-01T05")


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        "Hill station, hourly\n\n" + ROWS.replace(",", ";").replace(".", ","),
        "# made by a, b\n" + ROWS.replace("t\n", "t\nUTC,degC\n", 1),
        ROWS.replace(",", "\t"),
    ],
)
@pytest.mark.parametrize("given", [(47.5, -8.25), ("47.5", "8°15'W"), (np.float32(47.5), np.array(-8.25))])
def test_a_position_as_numbers(read, text, given):
    with pytest.raises(InputError, match="single station"):
        read(text)
    found = read(text, latitude=given[0], longitude=given[1], height=2)
    assert first(found, "latitude", "longitude", "height", "value") == [47.5, -8.25, 2, 3.5]
    assert found["good"].values.tolist() == [True, True]


def test_numbers_place_a_frame_and_a_saved_set(tmp_path):
    saved = point_observations(
        variable="t", value=[1.0], units="K", error=1, latitude=1, longitude=2, depth=3
    )
    saved.to_netcdf(tmp_path / "set.nc")
    for source in (pd.DataFrame({"t": [1.0]}), tmp_path / "set.nc"):
        found = open_observations(source, variable="t", error=1, latitude=5, longitude=6, pressure="850 hPa")
        assert first(found, "latitude", "longitude", "pressure") == [5, 6, 850]
        assert found["pressure"].units == "hPa"
        assert "depth" not in found.variables


def test_a_name_that_looks_like_a_number(read):
    assert read("lat,lon,10,t\n1,2,7,3\n", height="10")["height"].item() == 7
    assert read("lat,lon,t\n1,2,3\n", height="10")["height"].item() == 10


def test_numbers_do_not_move_a_network_in_silence(read):
    with pytest.warns(GeodaWarning, match="own latitudes, from 1 to 9"):
        assert read("lat,lon,t\n1,2,3\n9,2,3\n", latitude=4)["latitude"].values.tolist() == [4, 4]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"latitude": 95}, "from -90 to 90"),
        ({"latitude": [1, 2]}, "one number"),
        ({"pressure": 850}, "vertical_units="),
        ({"height": 2, "depth": 1}, "one vertical"),
        ({"standard_name": "air temperature"}, "CF name"),
    ],
)
def test_impossible_settings(read, given, message):
    with pytest.raises(InputError, match=message):
        read("lat,lon,t\n1,2,3\n", **given)


def test_standard_name(read):
    name = "dew_point_temperature"
    assert read("lat,lon,t\n1,2,3\n", standard_name=name)["value"].attrs["standard_name"] == name
    with pytest.warns(GeodaWarning, match=f"Did you mean '{name}'"):
        read("lat,lon,t\n1,2,3\n", standard_name="dewpoint_temperature")


def test_a_buoy_s_nines_are_missing(read):
    with pytest.warns(GeodaWarning, match="1 with no value"):
        found = read(BUOY, value="WSPD", latitude=46, longitude=-124)
    assert found["value"][found["good"]].values.tolist() == [4.5, 6]
    with pytest.raises(InputError, match="no row can be used"):
        read(BUOY, value="WTMP", latitude=46, longitude=-124)


def test_a_cast_states_its_time(read):
    above = "CTD,2004\nDATE = 20031024\nTIME =  0909\nLATITUDE = 11.25\nLONGITUDE = -64.75\n"
    found = read(above + "CTDPRS,t\nDBAR,degC\n2.0,27.1\n4.0,27.0\nEND_DATA\n")
    assert first(found, "time", "pressure") == [np.datetime64("2003-10-24T09:09"), 2]

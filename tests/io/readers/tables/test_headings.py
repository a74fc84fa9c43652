"""What the words of a heading mean: roles, hemispheres, barometers and flags."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geoda import GeodaWarning, InputError, open_observations
from geoda.errors import collected_notes


def position(found):
    return found["latitude"].values[0], found["longitude"].values[0]


@pytest.mark.parametrize("case", [str, str.upper, str.lower])
@pytest.mark.parametrize(
    "names",
    [
        "Latitude (degrees);Longitude (degrees)",
        "lat [degs];lon [degs]",
        "lat_degrees;lon_degrees",
        "Latitude, decimal degrees;Longitude, decimal degrees",
        "Latitud (grados);Longitud (grados)",
        "Latitude (degrés);Longitude (degrés)",
        "geogr. Breite (°N);geogr. Länge (°Ost)",
        "Site Latitude;Site Longitude",
        "Site_Latitude(Degrees);Site_Longitude(Degrees)",
        "stationLat;stationLon",
        "GPSLAT;GPSLONG",
        "start_lat;start_long",
        "LatitudeMeasure;LongitudeMeasure",
        "Latitude (WGS84);Longitude (WGS84)",
        "Latitude(s);Longitude(s)",
        "Station's latitude;Station's longitude",
        "lat_s;lon_s",
        "lat_w;lon_w",
        "lat (d m s);lon (d m s)",
        "Lat (N/S);Lon (E/W)",
        "Lat (+N, -S);Lon (+E, -W)",
        "Lat (N+ S-);Lon (E+ W-)",
        "lat (south negative);lon (negative west)",
        "lat (-ve for south);lon (-ve for west)",
        "lat (degrees_north);lon (degrees_east)",
        "Lat (degN);Lon (degE)",
    ],
)
def test_headings_that_keep_the_sign(read, names, case):
    found = read(f"{case(names)};t\n12.5;30.25;1\n-8.5;-70.5;2\n")
    assert_array_equal([found["latitude"], found["longitude"]], [[12.5, -8.5], [30.25, -70.5]])


@pytest.mark.parametrize(
    "names",
    [
        "lat (°S);lon (°W)",
        "lat_S;lon_W",
        "Lat (degS);Lon (degW)",
        "LAT DEG S;LON DEGW",
        "lat (degrees_south);lon (degrees_west)",
        "Site Latitude South;Site Longitude West",
        "South latitude;West longitude",
        "latitude (south positive);longitude (west positive)",
        "lat (+S);lon (east negative)",
        "Latitud Sur;Longitud Oeste",
        "Latitude (sud);Longitude (ouest)",
        "Breite (Süd);Länge (West)",
    ],
)
def test_headings_that_say_south_and_west(read, names):
    with collected_notes() as notes:
        assert position(read(f"{names};t\n12.5;30.25;1\n")) == (-12.5, -30.25)
    assert sum("sign is changed" in each for each in notes) == 2


@pytest.mark.parametrize(("units", "sign"), [("degrees,degrees", 1), ("degrees_south,deg W", -1)])
def test_hemispheres_in_a_row_of_units(read, units, sign):
    assert position(read(f"lat,lon,t\n{units},K\n1,2,3\n")) == (sign, 2 * sign)


@pytest.mark.parametrize(
    ("name", "cell", "message"),
    [
        ("Longitude (°O)", "3.5", "O, which may mean east"),
        ("lon (W)", "-3.5", "negative values"),
        ("west_tower_edge_lon", "3.5", "mentions west"),
        ("lon", "3°30'O", "write E or W"),
    ],
)
def test_unclear_hemispheres_are_refused(read, name, cell, message):
    with pytest.raises(InputError, match=message):
        read(f"lat;{name};t\n1;{cell};2\n")


@pytest.mark.parametrize(
    ("names", "cells", "expected"),
    [
        ("lon", ["3.5 O", "2 E"], [-3.5, 2]),
        ("lon", ["3.5 O", "2 W"], [3.5, -2]),
        ("lon", ["3,5° Ost", "2° ouest"], [3.5, -2]),
        ("lon (W)", ["3.5 W", "2 W"], [-3.5, -2]),
        ("lon;E/O", ["3.5;O", "2;E"], [-3.5, 2]),
        ("lon;Longitude hemisphere", ["3.5;W", "2;E"], [-3.5, 2]),
        ("lon_deg;lon_min", ["-3;30", "2;15"], [-3.5, 2.25]),
        ("Lon Deg;Lon Min;Lon Sec;EW", ["3;29;60;W", "2;0;36;E"], [-3.5, 2.01]),
    ],
)
def test_hemispheres_and_minutes_in_cells(read, names, cells, expected):
    assert_allclose(read(f"lat;{names};t\n1;{cells[0]};5\n1;{cells[1]};6\n")["longitude"], expected)


@pytest.mark.parametrize(("first", "second"), [("start_lat", "end_lat"), ("Site Latitude", "pixel_lat")])
def test_two_positions_need_a_choice(read, first, second):
    text = f"{first},{second},lon,t\n10,20,30,1\n"
    with pytest.raises(InputError, match=r"could each be the latitude.*latitude="):
        read(text)
    assert position(read(text, latitude=second)) == (20, 30)
    assert position(read(text.replace("20", "10"))) == (10, 30)


@pytest.mark.parametrize(("first", "second"), [("lat", "Latitude"), ("obs_lat", "station_lat")])
def test_the_more_usual_of_two_positions_is_taken_with_a_warning(read, first, second):
    text = f"{first},{second},lon,t\n10,20,30,1\n"
    with pytest.warns(GeodaWarning, match=r"could each be the latitude.*latitude="):
        found = read(text)
    assert (*position(found), found[first].item()) == (20, 30, 10)
    assert position(read(text, latitude=first)) == (10, 30)
    assert position(read(text.replace("20", "10"))) == (10, 30)


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("lat_dd,lon_dd,lat_dms,lon_dms", "48,11,480000,110000"),
        ("verbatimLatitude,decimalLatitude,decimalLongitude", "4800,48,11"),
        ("lat,lat_min,lat_max,lon,lon_min,lon_max", "48,47,49,11,10,12"),
        ("lat,lon,Relative Wind Direction,alongshore_dir", "48,11,S,W"),
        ("lat,lon_v", "48,11"),
        ("dec_lat_va,dec_long_va", "48,11"),
    ],
)
def test_columns_that_resemble_a_position_do_not_move_it(read, names, cells):
    assert position(read(f"{names},t\n{cells},1\n")) == (48, 11)


@pytest.mark.parametrize("other", ["sensor_height", "air_pressure (hPa)"])
def test_the_plain_name_gives_the_vertical(read, other):
    assert read(f"lat,lon,{other},depth,t\n1,2,850,5,3\n")["depth"].item() == 5


def test_two_qualified_verticals_are_both_left(read):
    text = "lat,lon,obs_depth,sensor_depth,t\n1,2,5,7,3\n"
    with pytest.warns(GeodaWarning, match="depth="):
        assert "depth" not in read(text).variables
    assert read(text, depth="obs_depth")["depth"].item() == 5


def test_columns_about_the_position_are_not_it(read):
    names = "lat_error,Site Latitude,Site Longitude,long wave,latent heat,geomagnetic lat,t"
    assert position(read(f"{names}\n1,2,3,4,5,6,7\n")) == (2, 3)


@pytest.mark.parametrize(
    ("name", "role", "value"),
    [
        ("Site_Elevation(m)", "elevation", 120),
        ("Elevation (ft a.s.l.)", "elevation", 36.576),
        ("site altitude", "elevation", 120),
        ("Sample Depth (m)", "depth", 120),
        ("inlet_height", "height", 120),
        ("Height above sea level (m)", "altitude", 120),
        ("altitude (m agl)", "height", 120),
        ("CTDPRS (dbar)", "pressure", 120),
        *((name, None, 0) for name in ("snow depth", "Bottom Depth", "wave_height", "solar_elevation")),
    ],
)
def test_heights_by_their_words(read, name, role, value):
    found = read(f"lat,lon,{name},t\n1,2,120,3\n")
    kinds = {"elevation", "depth", "height", "altitude", "pressure"} & set(found.variables)
    assert {kind: found[kind].item() for kind in kinds} == pytest.approx({role: value} if role else {})


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        (
            "Date Local,Time Local,Date GMT,Time GMT,Date of Last Change",
            "2021-07-09,23:30,2021-07-10,06:30,2022-01-01",
        ),
        ("date,collection_time", "2021-07-10 06:30,2021-08-01 09:00"),
        ("year,month,day,hour,minute,collection_date", "2021,7,10,6,30,2021-08-01"),
        ("Epoch Time", "1625898600"),
        ("serial,GPS fix time", "1500000000,1625898600000"),
        ("acq_date,acq_time", "2021-07-10,630"),
        ("Date(dd:mm:yyyy),Time(hh:mm:ss),Last_Date_Processed", "10:07:2021,06:30:00,14:07:2021"),
        ("DATE (MM/DD/YYYY),MST", "07/09/2021,23:30"),
        ("sample_date,sampling_time_s,hour,minute", "2021-07-10,60,6,30"),
        ("time (UTC),timezone", "2021-07-10 06:30,Asia/Tokyo"),
        ("StartDate,StartTime,StartTimeZone", "2021-07-10,01:30,CDT"),
        ("period", "2021-07-10T06:30:00.0/2021-07-10T06:31:00.0"),
        (",year,month,day,hour", "2021-07-09 23:30:00-07:00,2021,7,9,23"),
    ],
)
def test_times_by_their_words(read, names, cells):
    assert read(f"{names},lat,lon,t\n{cells},1,2,3\n")["time"].values[0] == np.datetime64("2021-07-10T06:30")


def test_an_unnamed_clock_is_not_passed_over(read):
    text = "date,klo,lat,lon,t\n2021-07-10,06:30,1,2,3\n"
    with pytest.warns(GeodaWarning, match=r"time=\['date', 'klo'\]"):
        read(text)
    assert read(text, time=["date", "klo"])["time"].values[0] == np.datetime64("2021-07-10T06:30")


@pytest.mark.parametrize(
    ("rows", "is_vertical"),
    [
        ("1,2,,1009.4,3\n5,6,,1021.7,3\n7,8,,MM,3", False),  # buoys
        ("1,2,1600,838.2,3\n5,6,2900,714.9,3", False),  # mountain stations
        ("1,2,,1003.1,3\n1,2,,981.6,3\n1,2,,955.2,3", True),  # a tethered balloon
        ("1,2,,1000,3\n5,6,,1000,3", True),  # a standard level
        ("1,2,,987.3,3\n5,6,,231.8,3", True),  # aircraft
    ],
)
def test_a_barometer_is_no_vertical_position(read, rows, is_vertical):
    text = f"lat,lon,elevation,pressure (hPa),t\n{rows}\n"
    found = read(text)
    assert ("pressure" in found.variables, "pressure_column" in found) == (is_vertical, not is_vertical)
    assert found["good"].all()
    assert "pressure" in read(text, pressure="pressure (hPa)").variables


@pytest.mark.parametrize("readings", [(1001.2, 1009.7), (771.2, 772.9, 770.4), (1000, 990, 978)])
def test_a_doubtful_barometer_is_announced(read, readings):
    text = "lat,lon,pressure (hPa),t\n" + "".join(f"1,2,{hpa},3\n" for hpa in readings)
    with pytest.warns(GeodaWarning, match=r"barometer.*pressure='pressure \(hPa\)'"):
        found = read(text)
    assert "pressure" not in found.variables
    assert_array_equal(found["pressure_column"], readings)
    assert found["good"].all()
    assert_array_equal(read(text, pressure="pressure (hPa)")["pressure"], readings)


def test_pressures_at_one_moment_are_a_profile(read):
    rows = "".join(f"1,2,2020-01-01 06:00,{hpa},3\n" for hpa in (1001.5, 996.2, 990.9))
    assert "pressure" in read("lat,lon,time,pressure (hPa),t\n" + rows).variables


def test_a_quick_fall_of_pressure_is_an_ascent(read):
    rows = "".join(f"1,2,2020-01-01 00:0{at},{hpa},3\n" for at, hpa in enumerate([1001.5, 990.2, 951.9]))
    assert "pressure" in read("lat,lon,time,pressure (hPa),t\n" + rows).variables


def test_a_barometer_beside_a_depth_or_alone(read):
    assert read("lat,lon,pres (hPa),depth,t\n1,2,1013.2,4,3\n")["depth"].item() == 4
    assert read("lat,lon,air_pressure (hPa)\n1,2,1013.2\n")["value"].item() == 1013.2


@pytest.mark.parametrize(
    "name",
    ["Temp Flag", "TEMP_FLAG_W", "tempQC", "QTemp", "Quality Code", "QN_9", "TEMP_ATTRIBUTES", "Qualifier"],
)
def test_a_flag_is_kept_with_a_warning(read, name):
    text = f"lat,lon,temp,{name},wind,wind_qc\n1,2,3,0,5,4\n1,2,3,%s,5,0\n"
    with pytest.warns(GeodaWarning, match=f"flags in '{name}'") as caught:
        found = read(text % 4, value="temp")
    assert len(caught) == 1
    assert found[name.lower().replace(" ", "_")].values.tolist() == [0, 4]
    read(text % 0, value="temp")


def test_a_humidity_is_not_passed_over_as_a_flag(read):
    with pytest.raises(InputError, match="from 'ta', 'qa'"):
        read("lat,lon,ta,qa\n1,2,3,4\n")


def test_a_one_among_blanks_is_a_flag(read):
    with pytest.warns(GeodaWarning, match="flags in 'flag'"):
        read("lat,lon,flag,t\n1,2,,3\n1,2,1,3\n")


def test_units_typed_in_the_cells(read):
    found = read("lat,lon,elevation,t\n1,2,100 ft,3.5 °C\n1,2,200 ft,-1 °C\n", value="t")
    assert_allclose([found["elevation"], found["value"]], [[30.48, 60.96], [3.5, -1]])
    assert found["value"].units == "degC"


def test_real_tables(real_data):
    def opened(name, value):
        found = open_observations(real_data / "in_situ" / name, variable="x", value=value, error=1)
        return found.isel(obs=found["good"].values)

    aeronet = opened("aeronet_aod.dat", "AOD_500nm")
    with pytest.warns(GeodaWarning, match="local day"):
        epa = opened("ad_viz_plotval_data.csv", "Daily Mean PM2.5 Concentration")
    with pytest.warns(GeodaWarning, match="322 with no value"):
        buoys = opened("ndbc_latest_obs.txt", "WTMP")
    for found, name, names, layout in [
        (
            aeronet,
            "aeronet_aod.dat",
            ["Site_Latitude(Degrees)", "Site_Longitude(Degrees)", "AOD_500nm"],
            {"skiprows": 5},
        ),
        (
            epa,
            "ad_viz_plotval_data.csv",
            ["SITE_LATITUDE", "SITE_LONGITUDE", "Daily Mean PM2.5 Concentration"],
            {},
        ),
        (buoys, "ndbc_latest_obs.txt", ["LAT", "LON", "WTMP"], {"sep": r"\s+", "skiprows": [1]}),
    ]:
        frame = pd.read_csv(real_data / "in_situ" / name, na_values=["MM", -999], **layout)[names].dropna()
        assert_allclose([found["latitude"], found["longitude"], found["value"]], frame.T)
    assert (aeronet["time"][0], aeronet["elevation"][0]) == (np.datetime64("2021-07-10T13:14:27"), 779)
    assert "pressure" not in buoys.variables

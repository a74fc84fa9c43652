import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from geoda import GeodaWarning, InputError, open_observations

CLEAN = """station,time,lat,lon,elevation,temp (°C)
Zürich,2004-01-27 00:00,47.5,8.25,408,-2.039
03772,2004-02-03 18:30,-44.5,-118.75,-9999,5.5
"""
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def dated(first, second):
    return CLEAN.replace("2004-01-27 00:00", first).replace("2004-02-03 18:30", second)


SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted commas": "\n".join('"' + line.replace(";", '","') + '"' for line in SEMICOLONS.splitlines()),
    "titles": "Reports by lat and lon\n\n# columns: lat, lon\n" + CLEAN + "\n,,,,,\nSource: a network\n",
    "commented header": "# notes\n#" + CLEAN + "# the end",
    "repeated header": CLEAN + CLEAN.splitlines()[0],
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "capitals": CLEAN.replace("station,time,lat,lon", "STATION,Date/Time (UTC),Latitude [°N],LONG"),
    "full-width": CLEAN.replace("(°C)", "（°C）").replace("5.5", "５.５"),
    "fenced": f"```csv\n{CLEAN}```",
    "row of dashes": CLEAN.replace("C)\n", "C)\n,,-,-,-,-\n"),
    "suffix": CLEAN.replace("temp (°C)", "temp_degC"),
    "units row": CLEAN.replace(" (°C)\n", "\n,UTC,degrees_north,degrees_east,m,degree_C\n"),
    "two-line heading": CLEAN.replace("temp (°C)", '"temp\n(°C)"'),
    "hemispheres": CLEAN.replace("-44.5", "44.5 S").replace("-118.75", "118°45'W").replace("-2", "−2"),
    "day first": dated("27/01/2004 0:00", "03/02/2004 18:30"),
    "month first": dated("1/27/2004 12:00 AM", "2/3/2004 6:30 PM"),
    "month names": dated("27-Jan-04", '"February 3, 2004 18:30"'),
    "zones": dated("2004-01-27T01:00+01:00", "2004-02-03 10:30 PST"),
    "one zone": dated("2004-01-27T01:00+01:00", "2004-02-03 18:30"),
    "zone in heading": dated("26.01.2004 24:00Z", "03.02.2004 19:30").replace("time", "time (CET)"),
    "compact": dated("200401270000", "200402031830"),
    "unix": dated("1075161600", "1075833000"),
    "date and clock": dated("2004-01-27,0", "2004-02-03,1830").replace("time", "date,time"),
    "midnights and hours": dated("2004-01-27 00:00:00,0,0", "2004-02-03 00:00:00,18,30").replace(
        "time", "date,hour,minute"
    ),
    "decimal hours": dated("2004,1,27,0", "2004,2,3,18.5").replace("time", "year,month,day,hour"),
    "hhmm": dated("2004,1,27,0000", "2004,2,3,1830").replace("time", "year,month,day,hour"),
    "short years": dated("04,1,27,0,0", "04,2,3,18,30").replace("time", "YY,MM,DD,hh,mm"),
    "day of year": dated("2004,27,0,0", "2004,34,18,30").replace("time", "year,doy,hour,min"),
    "fractional day of year": dated("2004,27", "2004,34.770833333").replace("time", "year,doy"),
    "date and decimal hours": dated("2004-01-27,0", "2004-02-03,18.5").replace("time", "date,hour"),
    "asctime and SAS": dated("Tue Jan 27 00:00:00 UTC 2004", "03FEB2004:18:30"),
    "column of zones": dated("2004-01-27 01:00,CET", "2004-02-03 13:30,-5").replace("time", "time,tz"),
    "zone above": "# Time zone: Europe/Paris\n" + dated("2004-01-27 01:00", "2004-02-03 19:30"),
    "zone in a title": "All times are in CET\n" + dated("2004-01-27 01:00", "2004-02-03 19:30"),
    "code above": "# missing value: -77\n" + CLEAN.replace("-9999", "-77"),
    "hemisphere columns": CLEAN.replace("lat,lon", "lat,N/S,lon,lon_dir")
    .replace("47.5,8.25", "47.5,N,8.25,E")
    .replace("-44.5,-118.75", "44.5,S,118.75,West"),
    "spaced hemispheres": CLEAN.replace(",", "  ").replace("-44.5", "44.5 S"),
    "markdown": CLEAN.replace("C)\n", "C)\n" + ",".join(["---"] * 6) + "\n").replace(",", "|"),
    "parts": dated("2004,1,27,0,0", "2004,2,3,18,30").replace("time", "year,month,day,hour,minute"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_alike(read, spelling):
    found = read(SPELLINGS[spelling])
    assert found["station"].values.tolist() == ["Zürich", "03772"]
    assert_array_equal(found["time"], np.array(["2004-01-27", "2004-02-03T18:30"], "M8[ns]"))
    numbers = [found[name] for name in ("latitude", "longitude", "elevation", "value", "error")]
    assert_array_equal(numbers, [[47.5, -44.5], [8.25, -118.75], [408, np.nan], [-2.039, 5.5], [1, 1]])
    assert found["value"].attrs["units"] in ("degC", "degree_C")
    assert found["good"].all()


@pytest.mark.parametrize(
    ("text", "keyword", "setting", "column", "first"),
    [
        (dated("01/02/2004", "03/02/2004"), "dayfirst", True, "time", np.datetime64("2004-02-01")),
        (
            dated("38013", "38014"),
            "date_format",
            "days since 1899-12-30",
            "time",
            np.datetime64("2004-01-27"),
        ),
        (
            CLEAN.replace("time", "time (local)"),
            "timezone",
            "Asia/Tokyo",
            "time",
            np.datetime64("2004-01-26T15"),
        ),
        ("lat;lon;p\n1;2;1,013\n", "decimal", ".", "value", 1013),
        ("lat;lon;p\n1;2;1,013\n", "decimal", ",", "value", 1.013),
        ("lat;lon;p\n1;2;101.325\n", "decimal", ",", "value", 101325),
        ("lat,lon,a,b\n1,2,3,4\n", "value", "B", "value", 4),
        ("y,lon,t\n1,2,3\n", "latitude", "y", "latitude", 1),
        ("lat,lon,variable,value\n1,2,u,3\n1,2,v,4\n", "value", "v", "value", 4),
    ],
)
def test_ambiguity_names_the_keyword_that_settles_it(read, text, keyword, setting, column, first):
    with pytest.raises(InputError, match=rf"table: .*{keyword}="):
        read(text)
    assert read(text, **{keyword: setting})[column].values[0] == first


@pytest.mark.parametrize(
    "row",
    [
        "X,2004-01-27,200,8,1,5",
        "X,2004-01-27,47,-790,1,5",
        "X,2004-01-27,47 E,8,1,5",
        "X,2004-02-30,47,8,1,5",
        "X,2004-01-27,47,8,1,warm",
        "X,2004-01-27,47,8,1,-999.9",
        "X,2004-01-27,47,8,1,9999",
        "X,2004-01-27,47,8,1,5²",
        "X,2004-01-27,47,8,1,5\x002",
        "X,2004-01-27,47,8,1,5,5",
        "X,2004-01-27,47,8,5",
        "Total,2004-01-27,47,8,1,5",
        'X,"2004-01-27,47,8,1,5',
    ],
)
def test_a_bad_row_is_flagged_and_counted(read, row):
    header, first, second = CLEAN.splitlines()
    with pytest.warns(GeodaWarning, match="1 of 3 rows.*line 3") as caught:
        found = read("\n".join([header, first, row, second]))
    assert len(caught) == 1
    assert found["good"].values.tolist() == [True, False, True]
    assert found["value"].values[[0, 2]].tolist() == [-2.039, 5.5]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("lat,lon,t\n200,0,1\n", {}, "no row can be used.*latitude beyond 90"),
        ("lat,lon,t\n", {}, "no rows"),
        ("# Times are local\n" + CLEAN, {}, "timezone="),
        (CLEAN.replace("time", "time (Pacific)"), {}, "timezone="),
        ("lat,ns,lon,t\n-1,N,2,3\n", {}, "unclear hemisphere"),
        (CLEAN, {"error": None}, "error="),
        (CLEAN, {"error": -1}, "above zero"),
        (CLEAN, {"value": "wind"}, "choose from 'station'"),
        ("lat,lon,t,t\n1,2,3,4\n", {}, "could each be"),
        ("lat,lon,p,t\n1,2,3,4\n", {"pressure": "p"}, "vertical_units="),
        (dated("13/01/2004", "01/13/2004"), {}, "dayfirst="),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize("pair", ["1 850,125;12 345,5", "1.850,125;12.345,5", "1,850.125;12'345.5"])
def test_grouped_thousands(read, pair):
    rows = [f"1;2;{number}" for number in pair.split(";")]
    assert read("\n".join(["lat;lon;t", *rows]))["value"].values.tolist() == [1850.125, 12345.5]


def test_plausible_nines_are_values(read):
    assert read("lat,lon,p\n1,-99.9,999.9\n1,2,1013\n")["value"].values.tolist() == [999.9, 1013]
    assert read("lat,lon,p\n1,2,-999\n1,2,3\n", missing=[])["value"].values.tolist() == [-999, 3]


def test_units_and_errors(read):
    assert "units" not in read("lat,lon,t\n1,2,3\n")["value"].attrs
    assert_allclose(read("lat,lon,t (K),t_err (degF)\n1,2,3,9\n", error=None)["error"], 5)
    mixed = read("lat,lon,t,error,unit\n1,2,280,1,K\n1,2,281,1,K\n1,2,32,9,degF\n", error=None)
    assert_allclose([mixed["value"], mixed["error"]], [[280, 281, 273.15], [1, 1, 5]])
    with pytest.warns(GeodaWarning, match="states its units as 'degC'"):
        assert read(CLEAN, units="K")["value"].attrs["units"] == "K"


def test_vertical_coordinates(read):
    sonde = read("lat,lon,pressure (mb),altitude,t\n1,2,850,1500,3\n")
    assert (sonde["pressure"].attrs["units"], sonde["altitude_column"].item()) == ("hPa", 1500)
    assert read("lat,lon,z,t\n1,2,5,3\n", depth="z")["depth"].attrs["units"] == "m"
    with pytest.warns(GeodaWarning, match="vertical_units="):
        assert "pressure" not in read("lat,lon,pressure,t\n1,2,850,3\n")


def test_other_code_pages_are_not_guessed_in_silence(read):
    content = CLEAN.replace("Zürich", "Москва").encode("cp1251")
    with pytest.warns(GeodaWarning, match="encoding="):
        read(content)
    assert read(content, encoding="cp1251")["station"].values[0] == "Москва"


def test_labels_stay_as_typed(read):
    assert read(CLEAN.replace("Zürich", "'s Hof № 2"))["station"].values[0] == "'s Hof № 2"
    with pytest.warns(GeodaWarning, match="read as UTF-8"):
        assert read(CLEAN.encode().replace(b"037", b"\xe9"))["station"].values[0] == "Zürich"


def test_station_and_elevation(read):
    found = read("name,WMO ID,lat,lon,Elev (ft),t\nA,03772,1,2,100,3\nB,10384,1,2,9999,3\n")
    assert (found["station"].values.tolist(), found["name"].values.tolist()) == (
        ["03772", "10384"],
        ["A", "B"],
    )
    assert_allclose(found["elevation"], [30.48, np.nan])
    assert found["elevation"].attrs["units"] == "m"
    beam = read("id,lat,lon,elevation (deg),t\n1,1,2,0.5,3\n")
    assert not {"elevation", "station"} & set(beam.variables)
    with pytest.warns(GeodaWarning, match="'floors' is no length"):
        assert "elevation" not in read("lat,lon,elev (floors),t\n1,2,3,4\n")
    with pytest.warns(GeodaWarning, match="1 unreadable cells under 'elev'"):
        assert read("lat,lon,elev,t\n1,2,high,3\n1,2,5,3\n")["good"].all()


def test_a_position_above_the_header(read):
    found = read("# Latitude: 51.5 N\n# Longitude: 2.5 W\ntime;t\n2020-01-01;3,5\n")
    assert [found[name].item() for name in ("latitude", "longitude", "value")] == [51.5, -2.5, 3.5]


def test_molar_mass(read):
    assert read("lat,lon,CH4 (ppb)\n1,2,3\n")["value"].attrs["molar_mass"] == 16.043
    assert read("lat,lon,CH4 (ppb)\n1,2,3\n", molar_mass=17)["value"].attrs["molar_mass"] == 17
    assert "molar_mass" not in read("lat,lon,no\n1,2,3\n")["value"].attrs
    for wrong in (0.016, np.nan, "heavy", True):
        with pytest.raises(InputError, match="molar_mass= must be a number in g/mol"):
            read(CLEAN, molar_mass=wrong)


@pytest.mark.parametrize("layout", ["%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y,%m,%d,%H,%M,%S.%f"])
def test_regular_dates_agree_with_the_calendar(read, layout):
    steps = np.random.default_rng(0).integers(-(2**52), 2**52, 500)
    times = pd.to_datetime(steps, unit="us")
    names = "time" if "-" in layout else "year,month,day,hour,minute,second"
    text = "\n".join([f"lat,lon,t,{names}", *("1,2,3," + times.strftime(layout))])
    assert_array_equal(read(text)["time"], times)


def test_irregular_dates_among_regular_ones(read):
    cells = [
        "2004-02-28 06:00",
        "2004-02-28 24:00",
        "2004-02-29 06:00+01:00",
        "2005-02-29 06:00",
        "38013",
        "é",
    ]
    with pytest.warns(GeodaWarning, match="3 with no readable time"):
        found = read("\n".join(["lat,lon,t,time", *(f"1,2,3,{cell}" for cell in cells)]))
    expected = ["2004-02-28T06", "2004-02-29T00", "2004-02-29T05", "NaT", "NaT", "NaT"]
    assert_array_equal(found["time"], np.array(expected, "M8[ns]"))


@pytest.mark.parametrize(
    "spelling", ["clean", "semicolons", "spaces", "day first", "parts", "date and clock"]
)
def test_long_files_read_as_short_ones_do(read, spelling):
    header, *rows = SPELLINGS[spelling].splitlines()
    with pytest.warns(GeodaWarning, match="1 of 3,001 rows.*line 3002"):
        long = read("\n".join([header, *rows * 1500, "cut"]))
    xr.testing.assert_identical(long.isel(obs=slice(2998, 3000)), read(SPELLINGS[spelling]))


@pytest.mark.parametrize(
    ("usual", "strays"),
    [
        ("2004-01-27", ["01/02/2004"]),
        ("27/01/2004", ["01/13/2004"]),
        ("1075161600", ["a", "b", "c"]),
        ("2004012700", ["1", "22", "333"]),
    ],
)
def test_stray_dates_do_not_cost_the_file(read, usual, strays):
    with pytest.warns(GeodaWarning, match=f"{len(strays)} with no readable time"):
        found = read("\n".join(["lat,lon,t,time", *(f"1,2,3,{cell}" for cell in strays + [usual] * 50)]))
    assert (found["time"][len(strays) :] == np.datetime64("2004-01-27")).all()


def test_one_mistyped_mark_does_not_rescale_a_column(read):
    text = "lat;lon;t\n1.5;2;272.039\n1.5;2;271,5\n"
    with pytest.raises(InputError, match="decimal="):
        read(text)
    assert read(text, decimal=".")["value"].values.tolist() == [272.039, 271.5]


def test_unicode_cut_within_a_character(read):
    with pytest.warns(GeodaWarning) as caught:
        assert read(CLEAN.encode("utf-16")[:-5])["good"].values.tolist() == [True, False]
    assert "read as UTF-16" in str(caught[0].message)


def test_a_quoted_separator_does_not_hide_a_lost_cell(read):
    with pytest.warns(GeodaWarning, match="too few cells"):
        found = read('site,lat,lon,t,rh\n"A, B",1,2,3,4\n"A, B",1,2,4\n')
    assert found["good"].values.tolist() == [True, False]


def test_real_reports(real_data):
    stations = open_observations(real_data / "pacific_northwest/stations.csv", variable="t2m", error=2)
    assert (stations["good"].sum(), stations["value"][0]) == (411, 272.039)
    with pytest.warns(GeodaWarning, match="QcFlag"), pytest.warns(GeodaWarning, match="57 of 8,361"):
        metars = open_observations(real_data / "in_situ/2020100106_metars.csv", variable="temp", error=1)
    assert metars["time"][0] == np.datetime64("2020-10-01T05:31")
    assert (metars["good"].sum(), metars["station"][0], metars["elevation"][0]) == (8304, "CYGW", 12)

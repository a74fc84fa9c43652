"""Tables laid out as weather services export them."""

import numpy as np
import pytest

from geoda import InputError, open_observations


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return open_observations(tmp_path / "table.csv", **{"variable": "t", "error": 1} | options)

    return read


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("AAAAMMJJHH", "2004012706"),
        ("stamp", "200401270600"),
        ("YYYYMMDD;HH", "20040127;6"),
        ("date;hhmm", "20040127;0600"),
    ],
)
def test_times_without_punctuation(read, names, cells):
    found = read(f"NUM_POSTE;LAT;LON;{names};T\n01014002;46.2;5.6;{cells};1.2\n")
    assert found["time"].values[0] == np.datetime64("2004-01-27T06:00")
    assert found["station"].values[0] == "01014002"


@pytest.mark.parametrize("name", ["element", "datatype", "parameter_name", "param", "var"])
def test_rows_of_several_variables_are_not_mixed(read, name):
    text = f"lat,lon,{name},value\n47,-122,TMAX,4\n47,-122,TMIN,1\n"
    with pytest.raises(InputError, match="several variables"):
        read(text)
    assert read(text, value="TMIN")["value"].values.tolist() == [1]


def test_a_quality_code_is_no_decimal(read):
    text = 'lat,lon,TMP,SLP,dew\n47.4,-122.3,"+0067,1","10132,1","3,5"\n'
    for name in ("TMP", "SLP"):
        with pytest.raises(InputError, match="scaled number and its quality code"):
            read(text, value=name)
    found = read(text, value="dew")
    assert (found["value"].item(), found["tmp"].item()) == (3.5, "+0067,1")


@pytest.mark.parametrize(
    "text",
    [
        "#STN LAT LON ATMP\n#text deg deg degF\n46029 46.1 -124.5 44.1\n",
        "# LATITUDE: 46.1\n# LONGITUDE: -124.5\nStation_ID,Date_Time,ATMP\n,,Fahrenheit\nK,2004-01-27,44.1\n",
    ],
)
def test_rows_of_units(read, text):
    found = read(text, value="ATMP")
    assert (found["value"].values.tolist(), found["value"].units) == ([44.1], "degF")


def test_an_error_with_a_unit_is_not_taken_for_a_column(read):
    assert read("lat,lon,t\n47,-122,4\n", units="degC", error="1.5 K")["error"].item() == 1.5
    assert read("lat,lon,t,2sigma\n47,-122,4,3\n", error="2sigma")["error"].item() == 3


@pytest.mark.parametrize("note", ["degrees", "degs", "deg", "Degrees"])
def test_degrees_does_not_mean_south(read, note):
    found = read(f"Latitude ({note}),Longitude ({note}),t\n48.1,11.6,1.5\n")
    assert (found["latitude"].item(), found["longitude"].item()) == (48.1, 11.6)

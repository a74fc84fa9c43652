"""Tables laid out as weather services export them."""

import numpy as np
import pytest

from geoda import GeodaWarning, InputError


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


def test_several_variables_under_a_named_column(read):
    with pytest.warns(GeodaWarning, match="names several variables"):
        found = read("lat,lon,Parameter Name,mean\n47,-122,Ozone,4\n47,-122,NO2,1\n", value="mean")
    assert found["value"][found["parameter_name"] == "NO2"].item() == 1

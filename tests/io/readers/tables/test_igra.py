import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geoda import GeodaWarning, InputError, open_observations
from geoda.io.observations import describe_observations


def sounding(when, *levels):
    """`when` is the date, the hour and the release. Levels are (Pa, m, 0.1 degC, 0.1 K, degrees, 0.1 m/s)."""
    lines = [f"#ZZM00012345 {when} {len(levels):4} ncdc-gts          {-335000:7} {-1705000:8}"]
    for pressure, height, temperature, depression, direction, speed in levels:
        lines.append(
            f"20   130 {pressure:6}B{height:5}A{temperature:5}B-9999 {depression:5} {direction:5} {speed:5} "
        )
    return "\n".join(lines) + "\n"


FILE = sounding(
    "2020 01 01 00 2315",
    (100200, 40, 215, 30, 270, 50),
    (85000, 1500, -8888, -9999, 180, 100),
    (-9999, 3000, -9999, -9999, 90, 20),
) + sounding("2020 01 01 99 1140", (50000, 5700, -123, 105, -9999, -9999))


def test_temperatures(read, tmp_path):
    found = read(FILE, variable="air_temperature")
    assert_array_equal([found["value"], found["pressure"]], [[21.5, -12.3], [100200, 50000]])
    assert (found["value"].units, found["value"].standard_name) == ("degC", "air_temperature")
    assert (found["latitude"][0], found["longitude"][0], found["station"][0]) == (
        -33.5,
        -170.5,
        "ZZM00012345",
    )
    assert_array_equal(found["time"], np.array(["2020-01-01T00", "2020-01-01T11:40"], "M8[ns]"))
    assert read(FILE, value="temp", time="level_time")["time"][0] == np.datetime64("2019-12-31T23:16:30")
    assert_allclose(read(FILE, value="DEWPT")["value"], [18.5, -22.8])
    assert "IGRA" in describe_observations(tmp_path / "table")


def test_winds(read):
    with pytest.warns(GeodaWarning, match="no pressure, which altitude='GPH'"):
        assert read(FILE, value="WSPD")["good"].values.tolist() == [True, True, False]
    east, north = (read(FILE, value=name, altitude="GPH") for name in ("UWND", "VWND"))
    assert_allclose([east["value"], north["value"]], [[5, 0, -2], [0, 10, 0]], atol=1e-12)
    assert (east["altitude"].values.tolist(), east["value"].attrs["axes"]) == ([40, 1500, 3000], "earth")


def test_damage(read):
    with pytest.raises(InputError, match="choose with value=, from PRESS"):
        read(FILE)
    with pytest.warns(GeodaWarning, match="1 of 2 rows.*line 6"):
        assert read(FILE[:-20], value="TEMP")["good"].values.tolist() == [True, False]
    with pytest.warns(GeodaWarning, match="cut short"):
        read(FILE[:-53], value="TEMP")


def test_a_real_sounding(real_data):
    path = real_data / "in_situ/OAX_25030812.txt"
    found = open_observations(path, variable="t", value="TEMP", error=1)
    expected = pd.read_fwf(path, colspecs=[(9, 15), (22, 27)], skiprows=1, header=None)
    assert_allclose([found["pressure"], found["value"] * 10], expected.T)
    assert (found["latitude"][0], found["longitude"][0]) == (41.32, -96.3669)

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.errors import GeodaWarning, InputError
from geoda.io.observations import describe_observations
from tests.io.readers.systems.files import PLACES, SONDES, ioda

TIMES = ["2019-12-01T00:00:00Z", "2019-12-01T01:00:00Z", "2019-11-30T23:59:00Z"]
OLDER_NAMES = {
    "pressure": "air_pressure",
    "stationElevation": "station_elevation",
    "stationIdentification": "station_id",
    "airTemperature": "air_temperature",
}
RETRIEVAL = PLACES | {
    "ObsValue/carbonmonoxideTotal": ([0.03, np.nan, 0.04], "mol m-2"),
    "ObsError/carbonmonoxideTotal": ([0.002] * 3, "mol m-2"),
    "RetrievalAncillaryData/averagingKernel": ([[1.25, 0.5, 0.25]] * 3, ""),
    "RetrievalAncillaryData/pressureVertice": [[0.0, 4e4, 9e4, 1e5]] * 2 + [[0.0, 4e4, 8e4, 8e4]],
    "RetrievalAncillaryData/aprioriTerm": [0.0078125] * 3,
}


@pytest.fixture
def opened(tmp_path):
    def open_built(variables, layout=None, **keywords):
        kept = {name: values for name, values in variables.items() if values is not None}
        return geoda.open_observations(ioda(tmp_path / "obs", kept, **layout or {}), variable="t", **keywords)

    return open_built


def older(variables):
    renamed = {"MetaData/datetime": TIMES}
    for label, values in variables.items():
        group, name = label.split("/")
        if name != "dateTime":
            renamed[f"{group}/{OLDER_NAMES.get(name, name)}"] = values
    return renamed


def test_every_generation_gives_the_same_set(opened):
    found = opened(SONDES)
    assert found["value"].values.tolist() == [280, 250, 270]
    assert found["error"].values.tolist() == [1.5, 0.5, 1]
    assert found["pressure"].values.tolist() == [85000, 50000, 70000]
    assert found["station"].values.tolist() == ["01001", "01001", "EGLL"]
    assert found["good"].values.tolist() == [True, True, False]
    assert (found["time"].values == np.array([time[:-1] for time in TIMES], "datetime64[ns]")).all()
    for flat in (False, True):
        layout = {"flat": flat, "location": "nlocs"}
        xr.testing.assert_equal(opened(older(SONDES), layout, value="airTemperature"), found)
    hours = older(SONDES) | {"MetaData/datetime": None, "MetaData/time": [0.0, 1.0, -1 / 60]}
    xr.testing.assert_equal(opened(hours, {"flat": True, "date_time": 2019120100}), found)


def test_several_variables_need_value(opened):
    both = SONDES | {"ObsValue/windEastward": [5.0, np.nan, -3.3687953e38]}
    with pytest.raises(InputError, match="value=, from airTemperature, windEastward"):
        opened(both)
    with pytest.raises(InputError, match="give error="):
        opened(both, value="windeastward")
    wind = opened(both, value="windeastward", error=2.0)
    np.testing.assert_array_equal(wind["value"], [5, np.nan, np.nan])
    assert wind["good"].values.tolist() == [True, False, False]
    assert (wind["value"].units, wind["value"].attrs["axes"]) == ("m s-1", "earth")


def test_derived_values_come_first(opened):
    derived = {"DerivedObsValue/airTemperature": [1.0] * 3, "DerivedObsError/airTemperature": [2.0] * 3}
    found = opened(SONDES | derived)
    assert (found["value"][0], found["error"][0]) == (1, 2)


def test_a_valid_range_does_not_hide_longitudes(tmp_path):
    with netCDF4.Dataset(ioda(tmp_path / "obs", SONDES), "a") as file:
        file["MetaData/longitude"].valid_range = np.float32([-180, 180])
    assert geoda.open_observations(tmp_path / "obs", variable="t")["longitude"][2] == 350


def test_quality_flags(opened):
    marked = SONDES | {"PreQC/airTemperature": [0, 3, 4]}
    assert opened(marked | {"ObsType/airTemperature": [120] * 3})["good"].values.tolist() == [
        True,
        True,
        False,
    ]
    with pytest.warns(GeodaWarning, match="1 records with a PreQC of 1 to 3"):
        assert opened(marked)["good"].values.tolist() == [True, False, False]
    with pytest.warns(GeodaWarning, match="1 records with a value but no PreQC"):
        assert opened(SONDES | {"PreQC/airTemperature": [0, -2147483643, 0]})["good"].sum() == 2
    run = opened(SONDES | {"EffectiveQC/airTemperature": [12, 0, 0]})
    assert run["good"].values.tolist() == [False, True, False]


def test_faulty_records_are_flagged_and_counted(opened):
    for fault in (
        {"ObsError/airTemperature": [1.0, 0.0, 1.0]},
        {"MetaData/latitude": [1.0, np.nan, 1.0]},
        {"MetaData/pressure": [1e4, 1e11, 1e4]},
        {"MetaData/dateTime": [TIMES[0], "soon", TIMES[0]]},
    ):
        with pytest.warns(GeodaWarning, match="good=False: 1 with .*index 1"):
            assert opened(SONDES | fault)["good"].values.tolist() == [True, False, False]


def test_error_may_name_a_group(opened):
    other = SONDES | {"GsiFinalObsError/airTemperature": ([3000.0] * 3, "mK")}
    np.testing.assert_allclose(opened(other, error="GsiFinalObsError")["error"], 3)
    with pytest.raises(InputError, match="GsiFinalObsError"):
        opened(other, error="sigma")


def test_the_vertical_coordinate(opened):
    def verticals(variables, **keywords):
        found = opened(variables, **keywords)
        names = {"pressure", "altitude", "depth", "elevation"} & set(found.variables)
        return {name: found[name].values[0] for name in names}

    assert verticals(SONDES, altitude="height") == {"altitude": 1500}
    assert verticals(SONDES | {"MetaData/pressure": [np.nan] * 3}) == {"altitude": 1500}
    assert verticals(SONDES | {"MetaData/pressure": ([850.0] * 3, "hPa")}) == {"pressure": 85000}
    assert verticals(SONDES | {"MetaData/depth": [5.0] * 3}) == {"depth": 5}
    assert verticals(SONDES | {"MetaData/depth": [-5.0, 0.0, -9.0]}) == {"depth": 5}
    stations = SONDES | {"MetaData/height": [110.0, 102.0, 20.0], "MetaData/pressure": [1e5, 9.7e4, 1e5]}
    assert verticals(stations) == {"elevation": 100}
    aircraft = {f"MetaData/{name}": [1500.0, 9000.0, 3000.0] for name in ("height", "stationElevation")}
    assert verticals(SONDES | aircraft) == {"pressure": 85000}
    assert verticals(SONDES | {"MetaData/height": [100.0, 100.0, 20.0]}) == {"pressure": 85000}
    at_ground = SONDES | {"ObsValue/stationPressure": [1e5] * 3}
    assert verticals(at_ground, value="stationPressure", error=100.0) == {"elevation": 100}
    with pytest.raises(InputError, match=r"pressure='p' is not in MetaData"):
        opened(SONDES, pressure="p")


def test_a_channel_is_chosen_by_its_number(opened, tmp_path):
    radiances = PLACES | {
        "Channel": [7, 9],
        "MetaData/height": [8e5] * 3,
        "ObsValue/brightnessTemperature": [[200.0, 210.0], [201.0, 211.0], [202.0, np.nan]],
        "ObsError/brightnessTemperature": [[1.0, 2.0]] * 3,
        "PreQC/brightnessTemperature": [[0, 0], [0, 3], [0, 0]],
    }
    found = opened(radiances, value="brightnessTemperature_9")
    np.testing.assert_array_equal(found["value"], [210, 211, np.nan])
    assert found["error"][0] == 2
    assert found["good"].sum() == 1
    assert "altitude" not in found
    with pytest.raises(InputError, match=r"brightnessTemperature_N for the channel N \(7, 9\)"):
        opened(radiances, value="brightnessTemperature")
    assert "(7, 9), 5 (K)" in describe_observations(tmp_path / "obs")


@pytest.mark.parametrize(("units", "scale"), [("mol mol-1", 1.0), ("kg kg-1", 28.010 / 28.9644)])
def test_a_retrieval_follows_jedis_column_operator(opened, units, scale):
    state = xr.Dataset(
        {"t": (("level", "lat", "lon"), np.full((3, 2, 4), 1e-7 * scale), {"units": units})},
        {
            "level": ("level", [1e3, 500, 10], {"units": "hPa"}),
            "lat": [40.0, 60.0],
            "lon": [0.0, 90, 180, 270],
        },
    )
    per_pascal = 1e-7 / (9.80665 * 0.0289644)
    weighted = np.array([1.25 * 4e4 + 0.5 * 5e4 + 0.25 * 1e4, 1.25 * 4e4 + 0.5 * 4e4])
    np.testing.assert_allclose(geoda.observe(state, opened(RETRIEVAL)), 0.0078125 + per_pascal * weighted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pressureVertice": None}, "not a point value"),
        ({"pressureVertice": None, "averagingKernel": None}, "it has no pressureVertice"),
        ({"averagingKernel": None, "averagingKernel_1": [1.0] * 3}, "stored as Retr.*/averagingKernel_1"),
        ({"averagingKernel": [[1.0, 1.0]] * 3}, "one entry more than 2 layers"),
    ],
)
def test_other_retrievals_are_refused(opened, change, message):
    with pytest.raises(InputError, match=message):
        opened(RETRIEVAL | {f"RetrievalAncillaryData/{name}": values for name, values in change.items()})


def test_a_kernel_on_a_mole_fraction_is_refused(opened):
    with pytest.raises(InputError, match="only for amounts"):
        opened(RETRIEVAL | {"ObsValue/carbonmonoxideTotal": ([90.0] * 3, "ppb")})


def test_missing_and_misshapen_variables_give_a_set_or_a_clear_error(opened, tmp_path):
    random = np.random.default_rng(3)
    misfits = [None, ["a", "b", "c"], [[1.0, 2.0]] * 3, [np.nan] * 3, [2**31 - 1] * 3, ([1e25] * 3, "?")]
    for _ in range(80):
        variables = (SONDES, RETRIEVAL)[random.integers(2)]
        mangled = variables | {random.choice(list(variables)): misfits[random.integers(len(misfits))]}
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", GeodaWarning)
            try:
                size = opened(mangled).sizes["obs"]
                describe_observations(tmp_path / "obs")
            except InputError:
                continue
        assert size == 3 or variables is RETRIEVAL


@pytest.mark.parametrize("flat", [False, True])
def test_truncated_files_are_refused(tmp_path, flat):
    whole = ioda(tmp_path / "whole", older(SONDES), flat=flat).read_bytes()
    for length in np.random.default_rng(4).integers(8, len(whole.rstrip(b"\0")), 20):
        (tmp_path / "cut").write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated"):
            geoda.open_observations(tmp_path / "cut", variable="t")


def test_real_file(real_data):
    path = real_data / "in_situ" / "sfc_tv_obs_2018041500.nc4"
    found = geoda.open_observations(path, variable="tv")
    assert found.sizes["obs"] == 39
    assert found["qc"][~found["good"]].values.tolist() == [8, 8, 8]
    first = found.isel(obs=0)
    assert (first["station"], first["elevation"], first["error"]) == ("DABB", 4, 2.5)
    assert first["time"] == np.datetime64("2018-04-14T22:30")
    assert "pressure" not in found
    assert "value: virtual_temperature, 39 (K)" in describe_observations(path)


def test_errors_labelled_unitless_are_in_the_units_of_the_values(opened):
    found = opened(SONDES | {"ObsError/airTemperature": ([1.5, 0.5, 1.0], "unitless")})
    assert (found["error"].values.tolist(), found["error"].units) == ([1.5, 0.5, 1.0], "K")


BY_LEVEL = PLACES | {
    "MetaData/stationIdentification": ["A", "B", "C"],
    "MetaData/height": ([10.0, 20.0, 30.0], "m"),
    "MetaData/pressure": ([[9e4, 5e4], [8e4, 4e4], [7e4, np.nan]], "Pa"),
    "ObsValue/airTemperature": ([[281.0, 251.0], [272.0, 242.0], [263.0, np.nan]], "K"),
    "ObsError/airTemperature": ([1.0, 2.0, 3.0], "K"),
    "PreQC/airTemperature": [[0, 0], [9, 0], [0, 0]],
}


def test_each_level_of_a_location_is_a_record(opened, tmp_path):
    found = opened(BY_LEVEL, {"second": "Level"})
    assert found["value"].values.tolist() == [281, 251, 272, 242, 263]
    assert found["pressure"].values.tolist() == [9e4, 5e4, 8e4, 4e4, 7e4]
    assert found["latitude"].values.tolist() == [50, 50, 51, 51, 52]
    assert found["error"].values.tolist() == [1, 1, 2, 2, 3]
    assert found["good"].values.tolist() == [True, True, False, True, True]
    assert "".join(found["station"].values) == "AABBC"
    assert found["value"].standard_name == "air_temperature"
    assert "value: airTemperature, 5 " in describe_observations(tmp_path / "obs")


def test_a_second_dimension_needs_a_vertical_coordinate(opened):
    renamed = BY_LEVEL | {"MetaData/pressure": None, "MetaData/p": BY_LEVEL["MetaData/pressure"]}
    with pytest.raises(InputError, match=r"2 values along 'Level'.*pressure="):
        opened(renamed, {"second": "Level"})
    assert opened(renamed, {"second": "Level"}, pressure="p")["pressure"][1] == 5e4


def test_files_of_unlike_quantities_are_not_joined(tmp_path):
    paths = [
        ioda(tmp_path / name, PLACES | {f"ObsValue/{name}": [280.0] * 3})
        for name in ("airTemperature", "virtualTemperature")
    ]
    with pytest.raises(InputError, match=r"air_temperature but .* virtual_temperature"):
        geoda.open_observations(paths, variable="t", error=1.0)

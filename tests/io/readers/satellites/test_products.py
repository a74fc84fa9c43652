"""Each product's reader, on small files in its layout."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from geoda import GeodaWarning, InputError, open_observations
from geoda.io.observations import describe_observations
from tests.io.readers.satellites import products
from tests.io.readers.satellites.models import simulate
from tests.io.readers.satellites.products import FILL, NOON, PRODUCTS, entry, write

AIR_PER_PASCAL = 1 / (9.80665 * 0.0289644)  # mol m-2
every_product = pytest.mark.parametrize(("layout", "keywords"), PRODUCTS.values(), ids=PRODUCTS)


@pytest.fixture
def opened(tmp_path):
    return lambda layout, **keywords: open_observations(write(tmp_path / "file", layout), **keywords)


@every_product
def test_screen_place_and_time(opened, tmp_path, layout, keywords):
    found = opened(layout, **keywords)
    levels = 8 if "value" in keywords else 1
    assert found["good"].values.tolist() == [True] * levels + [False] * levels
    first = found.isel(obs=0)
    assert (first.latitude, first.longitude, first.time, first.solar_zenith_angle) == (10, -20, NOON, 30)
    masses = {"ch4": 16.04, "co": 28.01, "co2": 44.01, "no2": 46.01}
    assert found["value"].molar_mass == pytest.approx(masses[keywords["variable"]], abs=0.01)
    assert "2 soundings on" in (description := describe_observations(tmp_path / "file"))
    assert "1 of them good" in description


@every_product
def test_files_join_and_the_saved_set_reopens_identical(tmp_path, layout, keywords):
    paths = [write(tmp_path / name, layout) for name in "ab"]
    one, both = open_observations(paths[0], **keywords), open_observations(paths, **keywords)
    second = both.isel(obs=slice(one.sizes["obs"], None))
    if "sounding" in both:
        assert_array_equal(both["sounding"], np.repeat(range(4), 8))
        second["sounding"] = second["sounding"].copy(data=one["sounding"].values)
    xr.testing.assert_identical(second, one)
    both.to_netcdf(tmp_path / "set.nc")
    reopened = open_observations(tmp_path / "set.nc", variable=keywords["variable"])
    xr.testing.assert_identical(reopened, both)
    assert reopened.geoda_format_version == 1


@every_product
def test_a_file_without_retrievals_is_an_empty_set(tmp_path, layout, keywords):
    blank = {
        name: (dims, np.full(values.shape, FILL) if values.dtype.kind == "f" else values, attrs)
        for name, (dims, values, attrs) in layout.items()
        if "tm5_constant" not in name
    }
    paths = [write(tmp_path / "empty", layout | blank), write(tmp_path / "full", layout)]
    assert open_observations(paths[0], **keywords).sizes["obs"] == 0
    assert "0 soundings" in describe_observations(paths[0])
    xr.testing.assert_equal(open_observations(paths, **keywords), open_observations(paths[1], **keywords))


def test_tropomi_methane(opened):
    found = opened(products.tropomi_ch4(), variable="ch4")
    assert (found["value"].values.tolist(), found["error"][0]) == ([1850, 1860], 2)
    assert found["time"][1] == NOON + np.timedelta64(840, "ms")
    expected = 1e9 * (0.16 + 0.8 * (1.7e-6 * 1e5 - 0.16) + 0.57 + 1.1 * (2e-6 * 3e5 - 0.57)) / 4e5
    assert_allclose(simulate(found, [0, 45e3, 9e4], [1700, 2000], "ppb"), expected)
    by_mass = np.array([1700, 2000]) * 1e-9 * 16.043 / 28.9644
    assert_allclose(simulate(found, [0, 45e3, 9e4], by_mass, "kg kg-1"), expected)


def test_tropomi_copies_with_damaged_times_and_an_unscaled_qa(opened):
    layout = products.tropomi_ch4()
    layout["PRODUCT/qa_value"] = (*layout["PRODUCT/qa_value"][:2], {})
    layout["PRODUCT/delta_time"] = entry(products.SWATH[:2], [[0, FILL, 0]], "seconds since 2021-09-29 12:00")
    layout["PRODUCT/time_utc"] = entry(products.SWATH[:2], [["", "2021-09-29T12:01:00.000000Z", ""]])
    found = opened(layout, variable="ch4")
    assert_array_equal(found["time"], [NOON, NOON + np.timedelta64(1, "m")])
    assert found["good"].values.tolist() == [True, False]


def test_an_unfilled_correction_gives_way_with_a_warning(opened):
    layout = products.tropomi_co()
    layout["PRODUCT/carbonmonoxide_total_column_corrected"] = entry(products.SWATH, np.full((1, 3, 1), FILL))
    with pytest.warns(GeodaWarning, match="corrected is empty"):
        assert opened(layout, variable="co")["value"][0] == 0.03


def test_nitrogen_dioxide_sees_only_the_troposphere(opened):
    found = opened(products.tropomi_no2(), variable="no2")
    assert (found["value"][0], found["error"][0]) == (-1e-5, 7e-6)
    edges, profile = [9e4, 6e4, 2e4, 0], [2, 0.1, 5]
    partial = 1e-9 * AIR_PER_PASCAL * np.array([2 * 3e4, 0.1 * 4e4, 5 * 2e4])
    assert_allclose(simulate(found, edges, profile, "ppb"), partial @ [0.6, 1.2, 0])
    total = opened(products.tropomi_no2(), variable="no2", value="nitrogendioxide_total_column", error=1e-5)
    assert_allclose(simulate(total, edges, profile, "ppb"), partial @ [0.3, 0.6, 1.2])


@pytest.mark.parametrize("metres", [False, True])
@pytest.mark.parametrize("step", [1, -1])
def test_both_carbon_monoxide_kernels_in_either_order(opened, metres, step):
    layout = {
        name: (dims, values[..., ::step] if "layer" in dims else values, attrs)
        for name, (dims, values, attrs) in products.tropomi_co(metres).items()
    }
    expected = 1e-9 * AIR_PER_PASCAL * (1.1 * 30 * 2e4 + 80 * 4e4 + 0.4 * 120 * 3e4)
    found = opened(layout, variable="co")
    assert_allclose(simulate(found, [0, 2e4, 6e4, 9e4], [30, 80, 120], "ppb"), expected)


@pytest.mark.parametrize(("layers", "pressures"), [(False, [9e4, 45e3, 1e3]), (True, [9e4, 6e4, 2e4, 0])])
def test_cci_levels_or_layers(opened, layers, pressures):
    found = opened(products.cci(layers), variable="ch4")
    assert ("pressure_bounds" in found) == layers
    assert_allclose(simulate(found, pressures, [2000, 1800, 1400], "ppb"), 1750 + 25 * 1.1 - 25 * 0.6)


def test_a_gap_in_the_weights_fails_the_sounding(opened):
    layout = products.cci()
    layout["pressure_weight"][1][0, 1] = -9999.99
    assert not opened(layout, variable="ch4")["good"].any()


def test_lite_files(opened):
    found = opened(products.oco(), variable="co2")
    assert_allclose(simulate(found, [1e3, 45e3, 9e4], [400, 410, 414], "ppm"), 407.6 + 1.1)
    assert (found["sounding_id"][0].item(), found["operation_mode"][1]) == (2021092912000001, 1)
    assert opened(products.oco(), variable="co2", value="xco2_x2019")["value"][0] == 410.1


@pytest.mark.parametrize(("size", "units"), [(1, "1"), (1, "parts"), (1, "ppm"), (1e6, "ppm")])
def test_tccon_compares_dry_models_in_wet_air(opened, size, units):
    dims, water, _ = products.tccon()["prior_h2o"]
    found = opened(products.tccon() | {"prior_h2o": entry(dims, water * size, units)}, variable="ch4")
    dry = np.array([2000, 1850, 1500])
    departure = dry * [0.98, 0.995, 1] - [1900, 1800, 1500]
    expected = 1.76 + 1e-3 * departure @ [0.255 * 0.9, 0.5, 0.25 * 1.2]
    assert_allclose(simulate(found, 101325 * np.array([0.9, 0.5, 0.01]), dry, "ppb dry"), expected)


@pytest.mark.parametrize(
    ("keywords", "value"),
    [
        ({"variable": "SpeciesConcVV_CH4"}, 1.88),
        ({"variable": "mole_fraction_of_carbon_dioxide_in_air"}, 410),
        ({"variable": "XCO2"}, 410),
        ({"variable": "tracer", "value": "xch4"}, 1.88),
        ({"variable": "ch4", "value": "CO2"}, 410),
    ],
)
def test_the_gas_follows_value_or_else_variable(opened, keywords, value):
    assert opened(products.tccon(), **keywords)["value"][0] == value


def test_doubts_about_the_gas(opened, tmp_path):
    for variable in ("tracer", "co2_from_ch4", "co"):
        with pytest.raises(InputError, match=r"several gases.*value=, one of xco2, xch4"):
            opened(products.tccon(), variable=variable)
    with pytest.warns(GeodaWarning, match="names another gas"):
        opened(products.cci(), variable="co2")
    paths = [write(tmp_path / "a", products.cci()), write(tmp_path / "b", products.oco())]
    with pytest.raises(InputError, match="different quantities"):
        open_observations(paths, variable="tracer")


def test_errors_from_a_named_variable(opened):
    assert opened(products.tccon(), variable="co2", error="xch4_error")["error"][0] == 0.002
    assert opened(products.mopitt(), variable="co", error="APrioriCOTotalColumn")["error"][0] == 1.9e18
    with pytest.raises(InputError, match="error='sigma' is not in the file"):
        opened(products.cci(), variable="ch4", error="sigma")


def test_a_joined_set_names_every_value_read(tmp_path):
    old, new = products.tropomi_co(metres=True), products.tropomi_co()
    new["PRODUCT/carbonmonoxide_total_column_corrected"] = new["PRODUCT/carbonmonoxide_total_column"]
    found = open_observations([write(tmp_path / "a", old), write(tmp_path / "b", new)], variable="co")
    assert found["value"].long_name == "carbonmonoxide_total_column or carbonmonoxide_total_column_corrected"
    assert_allclose(found["averaging_kernel"], [[1.1, 1.0, 0.4]] * 4)


@pytest.mark.parametrize("value", ["column", "profile"])
def test_mopitt_compares_dry_models_in_wet_air(opened, value):
    found = opened(products.mopitt(), variable="co", value=value)
    edges, dry = [1e5, 5e4, 0], np.array([150, 70])
    water = 0.01 / 18.015 / (0.01 / 18.015 + 0.99 / 28.9644)
    expected = simulate(found, edges, dry * (1 - water), "ppb wet")
    assert np.isfinite(expected[0])
    assert_allclose(simulate(found, edges, dry, "ppb dry", humidity=0.01), expected)
    with pytest.warns(GeodaWarning, match="Water, .* is neglected.*specific_humidity"):
        assert_allclose(simulate(found, edges, dry * (1 - water), "ppb dry"), expected)


def test_mopitt_profile_errors(opened):
    layout, keywords = products.mopitt(), {"variable": "co", "value": "RetrievedCOMixingRatioProfile"}
    found = opened(layout, **keywords)
    assert_allclose(found["error"], found["value"] * np.log(10) / np.sqrt(99))
    assert_allclose(found["error_correlation"][0, 2:], 0.5 ** np.arange(8))
    name = products.MOPITT_DATA + "RetrievalErrorCovarianceMatrix"
    layout[name][1][0] = 0.01  # singular
    assert not opened(layout, **keywords)["good"].any()
    del layout[name]
    independent = opened(layout, **keywords)
    assert "error_correlation" not in independent
    assert independent["error"][:2].values.tolist() == [30, 25]


def test_mopitt_in_plain_hdf5_without_named_dimensions(opened, tmp_path):
    plain = {}
    for name, (_, values, attrs) in products.mopitt().items():
        # As the NetCDF library names them: by size, afresh in each group, and never twice in a variable.
        group, shape = 1000 * ("Geolocation" in name), values.shape
        dims = [f"phony_dim_{group + size + 100 * shape[:i].count(size)}" for i, size in enumerate(shape)]
        plain[name] = dims, values, attrs
    write(tmp_path / "plain.he5", plain)
    for value in ("column", "profile"):
        found = open_observations(tmp_path / "plain.he5", variable="co", value=value)
        xr.testing.assert_identical(found, opened(products.mopitt(), variable="co", value=value))


def test_a_model_state_with_a_column_is_no_product(tmp_path):
    xr.Dataset({"xco2": ("x", [400.0]), "xch4": ("x", [1800.0])}).to_netcdf(tmp_path / "state.nc")
    assert describe_observations(tmp_path / "state.nc") is None


def test_flags_stay_integers_so_that_they_are_not_averaged(tmp_path):
    layout = products.tropomi_ch4()
    layout["PRODUCT/surface_classification"] = entry(products.SWATH, np.uint8([[[4], [5], [6]]]), "1")
    kept = open_observations(write(tmp_path / "orbit.nc", layout), variable="ch4")["surface_classification"]
    assert kept.dtype.kind == "i"
    assert kept.values.tolist() == [4, 5]


@every_product
@pytest.mark.parametrize("joint", ["_", "__", "."])
def test_a_flattened_and_respelled_copy_reads_the_same(opened, tmp_path, layout, keywords, joint):
    spellings = {"latitude": "lat", "longitude": "lon", "lat": "latitude", "long": "longitude"}
    copy = {}
    for path, (dims, values, attrs) in layout.items():
        *groups, name = path.split("/")
        dims = tuple(f"n_{dim}" for dim in dims)
        name = "n_time" if path == "time" and dims == ("n_time",) else spellings.get(name.lower(), name)
        copy[joint.join([*groups, name]).replace(" ", "_")] = (dims, values, attrs)
    found = open_observations(write(tmp_path / "copy", copy), **keywords)
    xr.testing.assert_identical(found, opened(layout, **keywords))


def test_a_reshaped_gosat_copy_needs_no_flag(opened):
    spellings = {"latitude": "lat", "longitude": "lon", "pressure_weight": "pressure_weights"}
    copy = {spellings.get(name, name): each for name, each in products.cci().items() if "flag" not in name}
    found = opened(copy, variable="ch4")
    assert found["good"].all()
    assert_array_equal(found["value"], opened(products.cci(), variable="ch4")["value"])

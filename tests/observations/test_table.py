from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from geoda import InputError, column_observations, point_observations, prepare, profile_observations
from geoda.observations.table import read_set

NAN = np.nan


def by_hand(**changes):
    columns = {
        "variable": "t",
        "value": ("obs", [1.0, 2.0], {"units": "degC"}),
        "error": 0.5,
        "latitude": ("obs", [10, 20]),
        "longitude": 350,
    }
    return xr.Dataset({name: column for name, column in (columns | changes).items() if column is not None})


def points(**changes):
    given = {"variable": "t", "value": [1, 2], "error": 1, "latitude": 0, "longitude": 0, "units": "K"}
    return point_observations(**given | changes)


def columns(**changes):
    given = {
        "variable": "ch4", "value": [1800, 1900], "error": 10, "latitude": 0, "longitude": 0, "units": "ppb",
        "averaging_kernel": [[1, 0.5], [1, NAN]], "pressure_weight": [[0.25, 0.75], [1, NAN]],
        "prior_profile": [[1000, 2000], [1500, NAN]], "pressure_bounds": [[0, 250, 1000], [900, 0, NAN]],
        "vertical_units": "hPa",
    }  # fmt: skip
    return column_observations(**given | changes)


def test_scalars_broadcast_and_defaults_fill():
    found = read_set(by_hand(pressure=((), 850, {"units": "mb"})))
    assert (found.name, found.units, found.size, found.vertical_kind) == ("t", "degC", 2, "pressure")
    assert_array_equal([found.error, found.longitude, found.vertical], [[0.5] * 2, [350] * 2, [85000] * 2])
    assert (found.good & found.use).all()
    assert read_set(by_hand().isel(obs=1)).value.tolist() == [2.0]


def test_an_error_in_other_units_gets_no_offset():
    assert_allclose(read_set(by_hand(error=((), 9, {"units": "degF"}))).error, 5)


def test_a_relative_error_is_refused():
    with pytest.raises(InputError, match="are in '%'"):
        read_set(by_hand(value=("obs", [1800, 1900], {"units": "ppb"}), error=((), 1, {"units": "%"})))
    with pytest.raises(InputError, match="are in '%'"):
        columns(error=xr.DataArray(1, attrs={"units": "%"}))


def test_a_profiles_error_and_prior_are_converted_to_its_units():
    given = {
        "variable": "t", "value": [280, 250], "units": "K", "latitude": 0, "longitude": 0,
        "averaging_kernel": np.eye(2), "pressure_levels": [900, 500], "vertical_units": "hPa",
        "error": xr.DataArray([9, 18], attrs={"units": "degF"}),
        "prior_profile": xr.DataArray([0, -20], attrs={"units": "degC"}),
    }  # fmt: skip
    found = profile_observations(**given)
    assert_allclose([found["error"], found["prior_value"]], [[5, 10], [273.15, 253.15]])
    with pytest.raises(InputError, match="good= must be True or False"):
        profile_observations(**given, good=2)


def test_gaps_and_faults_in_bad_records_are_allowed():
    found = read_set(
        by_hand(error=("obs", [NAN, -1]), latitude=("obs", [np.inf, 200]), good=("obs", [True, False]))
    )
    assert np.isnan([found.error[0], found.latitude[0]]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"error": None}, "error missing"),
        ({"error": 0}, "above zero"),
        ({"latitude": ("obs", [0, 200])}, "found 200.0 at obs 1"),
        ({"variable": ("obs", ["t", "u"])}, "as a list"),
        ({"value": ("station", [1.0, 2.0])}, "must be a scalar or on"),
        ({"value": ("obs", ["a", "b"])}, "real numbers"),
        ({"pressure": 850}, "no units"),
        ({"depth": ((), 5, {"units": "K"})}, "cannot convert"),
        ({"time": 3.5}, "found the number"),
        ({"time": "01/02/2020"}, "real dates"),
        ({"time": np.datetime64("30000-01-01", "s")}, "9999"),
        ({"good": ("obs", [0, 3])}, "True or False"),
        ({"averaging_kernel": ("layer", [1.0])}, "needs averaging_kernel"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        read_set(by_hand(**changes))


def test_concatenation():
    joined = xr.concat(
        [points(use=False), points()], "obs", data_vars="all", coords="different", compat="equals"
    )
    assert read_set(joined).use.tolist() == [False, False, True, True]
    unlike = xr.merge(
        [columns().drop_vars("value"), points(height=[1, NAN], variable="ch4", units="ppb")],
        compat="override",
    )
    unlike["averaging_kernel"][0] = NAN
    with pytest.raises(InputError, match="mixes points and column"):
        read_set(unlike)


def test_retrieval_in_either_dimension_order_and_other_units():
    soundings = columns()
    soundings["prior_profile"] = (soundings.prior_profile / 1000).assign_attrs(units="ppm")
    found = read_set(soundings.transpose("layer", "edge", "obs")).retrieval
    assert_allclose(found.prior_value, [1750, 1500])
    assert_array_equal(found.pressure_bounds, [[0, 25000, 100000], [90000, 0, NAN]])
    assert found.averaging_kernel.flags.c_contiguous
    assert read_set(columns(prior_value=[1, NAN])).retrieval.prior_value.tolist() == [1, 1500]


def test_a_gap_in_a_weighted_prior_is_not_summed_as_zero():
    found = read_set(columns(prior_profile=[[1000, NAN], [1500, NAN]])).retrieval
    assert_array_equal(found.prior_value, [NAN, 1500])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pressure_bounds": [0, 1000]}, "needs 3 entries"),
        ({"pressure_bounds": [0, 1000, 500]}, "rising or falling"),
        ({"pressure_bounds": [0, 25000, 100000]}, "its units say 'hPa'"),
        ({"pressure_levels": [1, 2]}, "one of pressure_bounds or pressure_levels"),
        ({"vertical_units": None}, "vertical_units="),
        ({"latitude": [1, 2, 3]}, "latitude has 3"),
    ],
)
def test_constructor_faults(changes, message):
    with pytest.raises(InputError, match=message):
        columns(**changes)


def test_constructors_copy_and_honour_masks_and_zones():
    values = np.ma.array([1.0, -999.0], mask=[False, True])
    made = points(
        value=values, time=[datetime(2020, 1, 1, 3, tzinfo=timezone(timedelta(hours=3))), "2020-01-01"]
    )
    values[0] = 7
    assert_array_equal(made["value"], [1, NAN])
    assert (made["time"] == np.datetime64("2020-01-01")).all()


def test_netcdfs_default_fill_is_missing():
    values = np.array([1.0, 9.969209968386869e36], "f4")
    assert_array_equal(read_set(by_hand(value=("obs", values))).value, [1, NAN])


def test_big_endian_columns_become_native():
    given = by_hand(value=("obs", np.array([1, 2], ">f4"), {"units": "K"}), latitude=10)
    given = given.assign_coords(sensor=("obs", np.array([7, 7], ">i2")))
    checked = read_set(given).dataset
    assert all(column.dtype.isnative for column in checked.variables.values())
    xr.testing.assert_identical(checked, given)
    merged = prepare.superobserve(given, spacing="50 km", correlation=0)
    assert (merged["value"].item(), merged["sensor"].item()) == (1.5, 7)

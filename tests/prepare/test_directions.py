"""Values that have no plain mean: directions and classes."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from geoda import InputError, prepare


def vanes(values, variable="wind_dir", units="degree", **attrs):
    obs = geoda.point_observations(
        variable=variable, value=values, units=units, error=10, latitude=45, longitude=5
    )
    obs["value"].attrs |= attrs
    return obs


def mean_of(obs):
    return prepare.superobserve(obs, spacing="100 km", correlation=0)


@pytest.mark.parametrize(
    ("values", "mean"), [([350, 20, 5], 5), ([340, 10], 355), ([-170, 150], 170), ([80, 90], 85)]
)
def test_superobservations_average_through_north(values, mean):
    obs = vanes(values).assign(gust_direction=("obs", np.array(values, float), {"units": "degrees"}))
    assert_allclose([mean_of(obs).value, mean_of(obs).gust_direction], mean)
    assert_allclose(mean_of(vanes(np.radians(values), units="rad")).value, np.radians(mean))


def test_an_unnamed_angle_is_averaged_once_it_is_named():
    with pytest.raises(InputError, match="standard_name="):
        mean_of(vanes([350, 20], "x"))
    assert_allclose(mean_of(vanes([350, 20], "x", standard_name="wind_from_direction")).value, 5)


def test_north_is_one_direction():
    assert prepare.drop_duplicates(vanes([0, 360, 10])).sizes["obs"] == 2


@pytest.mark.parametrize("bias", [12, -12, 179])
def test_a_vanes_bias_is_found_through_north(bias):
    members = np.array([350.0, 6.0])[:, None, None] * np.ones((2, 2))
    attrs = {"units": "degree", "standard_name": "wind_from_direction"}
    state = xr.Dataset({"x": (("member", "lat", "lon"), members, attrs)}, {"lat": [40, 50], "lon": [0, 10]})
    true = (358 + np.linspace(-15, 15, 11)) % 360
    result = prepare.remove_bias(vanes((true + bias) % 360, "x"), state)
    assert_allclose(result.bias_offset, bias)
    assert_allclose(result.value, true)


def test_classes_are_not_averaged():
    classes = vanes([1, 3], "ptype", None, flag_values=[1, 3])
    with pytest.raises(InputError, match="classes"):
        mean_of(classes)
    assert prepare.thin(classes, spacing="100 km").value.item() in (1, 3)
    beside = vanes([10, 20]).assign(cloud=("obs", [1.0, 3.0], {"flag_values": [1, 3]}))
    assert mean_of(beside).cloud.isnull().all()

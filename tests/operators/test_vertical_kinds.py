"""Observations placed in one vertical coordinate against levels in another."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from geoda.state.layout import describe
from geoda.state.vertical.formulas import depth_at, pressure_at
from tests.state.states import state
from tests.state.vertical.test_parametric import at

NAN = np.nan
DEPTHS = np.array([5.0, 100, 3000, 11000])


def column(labels, values, **attrs):
    dataset = state({"z": len(labels)}, z=("z", labels, attrs))
    dataset.t[:] = np.asarray(values)[:, None, None]
    return dataset


def test_the_published_check_value():
    assert_allclose(depth_at(np.array(1e8), np.array(30.0)), 9712.653, atol=5e-4)
    assert_allclose(pressure_at(np.array(9712.653), np.array(30.0)), 1e8, atol=5)


@pytest.mark.parametrize(
    ("sign", "attrs"),
    [
        (1, {"positive": "down"}),
        (-1, {"positive": "up"}),
        (-1, {}),
        (-1, {"standard_name": "depth"}),
        (-1, {"standard_name": "height"}),
        (-1, {"standard_name": "altitude"}),
    ],
)
def test_the_sea_in_any_sign_meets_depth_altitude_and_sea_pressure(sign, attrs):
    sea = column(sign * DEPTHS, DEPTHS, units="m", **attrs)
    for obs in (
        at(depth=[9712.653]),
        at(altitude=[-9712.653]),
        at(latitude=30, units="dbar", pressure=[1e4]),
    ):
        assert_allclose(geoda.observe(sea, obs), 9712.653, atol=5e-4)


def test_depths_meet_levels_of_sea_pressure():
    sea = column(DEPTHS, DEPTHS, units="dbar")
    assert_allclose(geoda.observe(sea, at(latitude=30, depth=[9712.653])), 1e4, atol=1e-3)
    assert_allclose(geoda.observe(sea, at(units="dbar", pressure=[0, 50])), [5, 50])


def test_air_and_sea_pressure_are_never_confused():
    with pytest.raises(geoda.InputError, match="placed by sea pressure"):
        geoda.observe(column([1000.0, 500], [1, 2], units="hPa"), at(units="dbar", pressure=[7]))
    with pytest.raises(geoda.InputError, match="give it in dbar"):
        geoda.observe(column(DEPTHS, DEPTHS, units="m", positive="down"), at(units="hPa", pressure=[700]))


@pytest.mark.parametrize(
    ("kind", "other", "shift"), [("height", "altitude", 300), ("altitude", "height", -300)]
)
def test_the_ground_relates_height_and_altitude(kind, other, shift):
    air = column([400.0, 900], [400, 900], units="m", standard_name=kind)
    air["ground"] = ("lat", "lon"), np.full((3, 4), 0.3), {"units": "km"}
    obs = at(**{other: [500 + shift]})
    with pytest.raises(geoda.InputError, match="surface_altitude="):
        geoda.observe(air, obs)
    assert_allclose(geoda.observe(geoda.annotate(air, surface_altitude="ground"), obs), 500)
    air.ground.attrs["standard_name"] = "surface_altitude"
    assert_allclose(geoda.observe(air, obs), 500)


def layered(thickness, units, **attrs):
    dataset = column(np.arange(3), [1.0, 2, 3], **attrs)
    dataset["dz"] = (0 * dataset.t + np.array(thickness)[:, None, None]).assign_attrs(units=units)
    return dataset


@pytest.mark.parametrize("step", [1, -1])
def test_thicknesses_are_summed_from_the_surface_or_the_top(step):
    sea = layered([10, 30, 60], "m", positive="down").isel(z=slice(None, None, step))
    sea.dz.attrs["standard_name"] = "cell_thickness"
    assert_allclose(geoda.observe(sea, at(depth=[0, 15, 70, 100, 101])), [1, 1.5, 3, 3, NAN])
    assert describe(sea).field("dz").defines_coordinate
    air = layered([100, 300, 500], "hPa", positive="down").isel(z=slice(None, None, step))
    air = geoda.annotate(air, thickness="dz")
    assert_allclose(geoda.observe(air, at(units="hPa", pressure=[250, 900, 901])), [2, 3, NAN])
    air["ps"] = ("lat", "lon"), np.full((3, 4), 95000.0), {"units": "Pa"}
    assert_allclose(geoda.observe(air, at(units="hPa", pressure=[49, 300, 950])), [NAN, 2, 3])


@pytest.mark.parametrize("thickness", [[10, 30, NAN], [10, 30, 0], [40, 0, 0]])
def test_missing_and_vanished_layers_end_at_the_floor(thickness):
    sea = geoda.annotate(layered(thickness, "m", positive="down"), thickness="dz")
    assert_allclose(geoda.observe(sea, at(depth=[1, 41])), [1, NAN])


def test_thicknesses_need_to_know_which_end_is_up():
    with pytest.raises(geoda.InputError, match="which end of 'z' is the top"):
        geoda.observe(geoda.annotate(layered([1, 2, 3], "m"), thickness="dz"), at(depth=[1]))


def test_a_variable_on_the_edges_and_one_on_an_unrelated_axis():
    sea = geoda.annotate(layered([10, 30, 60], "m", positive="down"), thickness="dz")
    sea["w"] = column(np.arange(4), [0.0, 10, 40, 100]).t.rename(z="z_w")
    sea["soil"] = sea.w.rename(z_w="layer").drop_vars("layer")
    assert_allclose(geoda.observe(sea, at("w", depth=[0, 33, 100])), [0, 33, 100])
    assert not describe(sea).field("soil").vertical.levels


def test_the_floor_masks_each_level_separately():
    sea = column([10.0, 20, 30], [1.0, 2, 3], units="m", positive="down")
    sea.t[2, :, 2:] = NAN
    assert_allclose(geoda.observe(sea, at(longitude=14, depth=[20, 25])), [2, 2.5])
    assert_allclose(geoda.observe(sea, at(longitude=16, depth=[20, 25])), [2, NAN])


def test_one_taper_spans_the_sea_and_the_air():
    spread = xr.DataArray([-1.0, 0, 1], dims="member")
    prior = column([10.0, 500], [0, 0], units="m", positive="down")
    prior["air"] = column([20.0, 95], [0, 0], units="m", standard_name="altitude").t.rename(z="up")
    prior = prior.map(lambda field: (field + spread).assign_attrs(units="K"))
    taper = geoda.GaspariCohn(cutoff="100 km", vertical="100 m")
    mean = (
        geoda.assimilate(prior, at(depth=[10]), localization=taper).analysis.mean("member").isel(lat=1, lon=1)
    )
    assert_allclose(mean.t, [0.5, 0], atol=1e-8)
    assert (mean.air > 0).values.tolist() == [True, False]


def test_valid_times_over_start_and_step():
    starts, steps = np.array(["2020-01-01", "2020-01-02"], "M8[ns]"), np.array([0, 12], "m8[h]")
    forecasts = state({"time": 2, "step": 2}, time=starts, step=steps)
    forecasts.coords["valid_time"] = forecasts.time + forecasts.step
    forecasts.t[:] = np.array([[0, 12], [24, 36]])[:, :, None, None]
    obs = at(height=[2]).assign(time=("obs", starts[1:] + np.timedelta64(3, "h")))
    with pytest.raises(geoda.InputError, match=r"stack\(record="):
        geoda.observe(forecasts, obs)
    joined = forecasts.stack(record=("time", "step")).reset_index("record")
    for usable in (joined, joined.drop_vars("valid_time"), forecasts.isel(time=[1])):
        assert_allclose(geoda.observe(usable, obs), 27)

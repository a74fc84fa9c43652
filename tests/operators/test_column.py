import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from tests import cases, dense

PROFILES = ["averaging_kernel", "pressure_weight", "prior_profile"]


def at_observations(variable, obs):
    """(member, obs, ...) by bilinear interpolation."""
    return variable.interp(lat=obs.latitude, lon=obs.longitude).transpose("member", "obs", ...).values


def layers(obs, number):
    return obs.pressure_bounds.values[number], obs.prior_profile.values[number]


def retrieved(obs, model):
    kernel, weight, prior = (obs[name].values for name in PROFILES)
    return (weight * prior + weight * kernel * (model - prior)).sum(axis=-1)


def test_layers_are_remapped_with_each_members_own_pressures():
    state = cases.hybrid_state()
    obs = cases.retrievals(state, 30, layers=12)
    values, edges = (
        at_observations(state.ch4, obs) * 1e9,
        cases.hybrid_edges(state, at_observations(state.ps, obs)),
    )
    model = np.array(
        [[dense.layer_means(values[m, i], edges[m, i], *layers(obs, i)) for i in range(30)] for m in range(6)]
    )
    assert_allclose(geoda.observe(state, obs), retrieved(obs, model), rtol=1e-13)
    shifted = obs.assign(prior_value=(obs.pressure_weight * obs.prior_profile).sum("layer") + 3)
    shifted.prior_value.attrs["units"] = "ppb"
    assert_allclose(geoda.observe(state, shifted), retrieved(obs, model) + 3, rtol=1e-13)


def test_levels_are_interpolated_in_log_pressure_and_held_up_to_the_lid():
    state = cases.hybrid_state()
    obs = cases.retrievals(state, 30, on_layers=False)
    values = at_observations(state.ch4, obs) * 1e9
    heights = at_observations(np.log(state.ap + state.b * state.ps), obs)
    wanted = np.log(np.maximum(obs.pressure_levels.values, 1e-9))
    model = np.array(
        [[np.interp(wanted[i], heights[m, i], values[m, i]) for i in range(30)] for m in range(6)]
    )
    above = obs.pressure_levels.values < cases.hybrid_edges(state, at_observations(state.ps, obs))[..., :1]
    assert above.any()
    model = np.where(above, obs.prior_profile.values, model)
    assert_allclose(geoda.observe(state, obs), retrieved(obs, model), rtol=1e-13)


def test_remapping_conserves_mass():
    state = cases.hybrid_state(members=1)
    edges = cases.hybrid_edges(state, state.ps.values[0, 2, 3])
    obs = cases.retrievals(state, 1, layers=4).assign(latitude=("obs", [38.0]), longitude=("obs", [5.0]))
    obs["pressure_bounds"][0] = bounds = np.geomspace(edges[0], edges[-1], 5)
    obs["pressure_weight"][0], obs["averaging_kernel"][0] = np.diff(bounds) / np.ptp(bounds), 1.0
    column = np.average(state.ch4.values[0, :, 2, 3], weights=np.diff(edges)) * 1e9
    assert_allclose(geoda.observe(state, obs).item(), column, rtol=1e-13)


@pytest.mark.parametrize("on_layers", [True, False])
def test_vertical_order_and_padding_change_nothing(on_layers):
    state = cases.hybrid_state()
    obs = cases.retrievals(state, 20, on_layers=on_layers)
    expected, dims = geoda.observe(state, obs), {"layer", "edge"} & set(obs.dims)
    flipped = obs.isel(dict.fromkeys(dims, slice(None, None, -1)))
    mixed = xr.concat([obs.isel(obs=slice(10)), flipped.isel(obs=slice(10, None))], "obs")
    for variant in (flipped, mixed, mixed.pad(dict.fromkeys(dims, (1, 2))), obs.transpose(..., "obs")):
        assert_allclose(geoda.observe(state, variant), expected, rtol=1e-13)
    upside_down = state.isel(lev=slice(None, None, -1))
    assert_allclose(geoda.observe(upside_down, obs), expected, rtol=1e-13)


def test_two_files_in_opposite_orders_and_units_equal_each_read_alone(tmp_path):
    state = cases.hybrid_state()
    first, second = (cases.retrievals(state, 6, layers=layers, seed=layers) for layers in (4, 5))
    expected = np.hstack([geoda.observe(state, each) for each in (first, second)])
    second["pressure_bounds"] = (second.pressure_bounds / 100).assign_attrs(units="hPa")
    flip, paths = slice(None, None, -1), [tmp_path / "first.nc", tmp_path / "second.nc"]
    first.to_netcdf(paths[0])
    second.isel(layer=flip, edge=flip).transpose(..., "obs").to_netcdf(paths[1])
    alone = [geoda.observe(state, geoda.open_observations(path, variable="ch4")) for path in paths]
    together = geoda.observe(state, geoda.open_observations(paths, variable="ch4"))
    assert_allclose([np.hstack(alone), together], [expected, expected], rtol=1e-13)


def test_pressure_levels_meet_halfway_and_are_extended_under_the_ground():
    state = cases.state(members=2).rename(t="ch4")
    state.ch4.attrs["units"] = "ppb"
    state["ch4"][:, -1] = np.nan
    obs = cases.retrievals(state.drop_dims("level").assign(ch4=state.t2m), 10)
    values, edges = at_observations(state.ch4, obs)[..., :-1], np.array([200, 300, 500, 725, 2000]) * 100.0
    model = np.array(
        [[dense.layer_means(values[m, i], edges, *layers(obs, i)) for i in range(10)] for m in range(2)]
    )
    assert_allclose(geoda.observe(state, obs), retrieved(obs, model), rtol=1e-13)


def test_a_retrieval_with_a_hole_in_it_gives_no_value():
    state = cases.hybrid_state()
    obs = cases.retrievals(state, 4)
    obs["averaging_kernel"][0, 2] = obs["pressure_bounds"][1, 2] = obs["pressure_weight"][2] = np.nan
    assert geoda.observe(state, obs).isnull().all("member").values.tolist() == [True, True, True, False]


def test_a_retrieval_needs_profiles_in_pressure():
    state = cases.hybrid_state()
    with pytest.raises(geoda.InputError, match="has no levels"):
        geoda.observe(state.assign(ch4=state.ch4.mean("lev")), cases.retrievals(state, 3))


def test_a_written_analysis_keeps_its_layer_edges(tmp_path):
    state = cases.hybrid_state()
    obs = cases.retrievals(state, 10)
    result = geoda.assimilate(state, obs, localization=None)
    path, *_ = result.to_netcdf(tmp_path / "analysis.nc")
    for reopened in (xr.load_dataset(path), geoda.open_ensemble(path)):
        assert_allclose(geoda.observe(reopened, obs), geoda.observe(result.analysis, obs), rtol=1e-14)


def test_coefficients_at_the_edges_inherit_their_units():
    state = cases.hybrid_state()
    obs = cases.retrievals(state, 10)
    expected = geoda.observe(state, obs)
    state.ap_bnds.attrs = {}
    xr.testing.assert_identical(geoda.observe(state, obs), expected)


@pytest.mark.parametrize("on_layers", [True, False])
@pytest.mark.parametrize("order", [1, -1])
def test_above_the_lid_the_prior_stands_in(on_layers, order):
    """A model that is the prior as far up as it goes retrieves the prior, whatever that does higher up."""
    bounds = np.array([0.0, 20, 50, 200, 600, 1000]) * 100
    levels, prior = (bounds[1:] + bounds[:-1]) / 2, np.array([600.0, 1200, 1800, 1800, 1800])
    obs = cases.points("ch4", [45.0], [5.0], units="ppb").assign(
        averaging_kernel=("layer", np.full(5, 0.9)),
        pressure_weight=("layer", np.diff(bounds) / 1e5),
        prior_profile=("layer", prior),
    )
    name, dim, grid = (
        ("pressure_bounds", "edge", bounds) if on_layers else ("pressure_levels", "layer", levels)
    )
    obs[name] = dim, grid, {"units": "Pa"}
    coords = {"p": ("p", [50.0, 300, 1000][::order], {"units": "hPa"}), "lat": [40, 50], "lon": [0, 10]}
    state = xr.Dataset({"ch4": (tuple(coords), np.full((3, 2, 2), 1.8), {"units": "ppm"})}, coords)
    assert geoda.observe(state, obs).item() == pytest.approx(prior @ np.diff(bounds) / 1e5, rel=1e-13)
    if on_layers:
        richer = state.assign(ch4=state.ch4.copy(data=state.ch4 + 0.1))
        gain = geoda.observe(richer, obs) - geoda.observe(state, obs)
        assert gain.item() == pytest.approx(0.9 * 0.95 * 100)

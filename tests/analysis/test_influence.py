"""Maps of information, ensemble scores and the impact of observations, against dense formulas."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

import geoda
from tests import cases
from tests.analysis.test_correlated_errors import in_space
from tests.analysis.world import CORRELATION, LOCALIZATION, World, assert_close, centred


@pytest.mark.parametrize("localization", [LOCALIZATION, None])
@pytest.mark.parametrize("correlated", [False, True])
def test_the_maps_equal_the_dense_formulas(localization, correlated):
    world, given, correlation = in_space() if correlated else (World.make(), None, np.eye(40))
    r = correlation * np.outer(world.obs.error, world.obs.error)
    settings = {"localization": localization, "error_correlation": given, "inflation": 1.3, "outlier": None}
    result = geoda.assimilate(world.prior, world.obs, maps=True, **settings)
    tapers = world.tapers()[0] if localization else np.ones((210, 40))
    expected = []
    for taper in tapers:
        near = np.ix_(taper > 0, taper > 0)
        signal = 1.3 * np.cov(world.h @ world.x)[near] * np.sqrt(np.outer(taper, taper))[near]
        ratio = np.linalg.slogdet(signal + r[near])[1] - np.linalg.slogdet(r[near])[1]
        expected.append([np.trace(signal @ np.linalg.inv(signal + r[near])), ratio / 2])
    maps = result.diagnostics
    assert_close(
        np.column_stack([maps.t_degrees_of_freedom.values.ravel(), maps.t_information_gain.values.ravel()]),
        expected,
    )
    left = world.local(tapers=tapers, r=r, inflation=1.3).std(1) / (np.sqrt(1.3) * world.x.std(1))
    assert_close(maps.t_spread_reduction.values.ravel(), 1 - left)

    lazy = geoda.assimilate(world.prior.chunk(lat=2, lon=4), world.obs, maps=True, **settings)
    xr.testing.assert_identical(lazy.diagnostics.compute(), maps)
    plain = geoda.assimilate(world.prior, world.obs, **settings)
    xr.testing.assert_identical(plain.analysis, result.analysis)
    assert "t_spread_reduction" not in plain.diagnostics


def test_the_spread_reduction_of_optimal_interpolation():
    background, obs = (
        cases.state().t.isel(member=0, drop=True),
        cases.points("t", 38, 5, pressure=600.0, error=4.0),
    )
    result = geoda.optimal_interpolation(
        background, obs, background_error=3.0, correlation=CORRELATION, maps=True
    )
    assert_close(result.diagnostics.t_spread_reduction.sel(lat=38, lon=5, level=600), 1 - 4 / 5)


def test_the_crps_is_the_plain_double_sum():
    world = World.make()
    result = geoda.assimilate(world.prior, world.obs, localization=LOCALIZATION)
    for kind, x in (("prior", world.x), ("analysis", world.flat(result.analysis.t))):
        hx = world.h @ x
        expected = (
            np.abs(hx - world.y[:, None]).mean(1) - np.abs(hx[:, None] - hx[:, :, None]).mean((1, 2)) / 2
        )
        assert_close(result.feedback["t"][f"{kind}_crps"], expected)


@pytest.mark.parametrize("true_spread", [1.0, 3.0])
def test_ranks_are_uniform_only_for_a_reliable_ensemble(true_spread):
    rng, prior = (
        np.random.default_rng(0),
        cases.state(members=9, lat=np.arange(60.0), lon=np.arange(80.0)).t2m,
    )
    lat, lon = (each.values.ravel() for each in xr.broadcast(prior.lat, prior.lon))
    obs = cases.points("t2m", lat, lon, value=rng.normal(280, np.hypot(true_spread, 0.7), lat.size))
    rank = geoda.assimilate(prior, obs, localization=None).feedback["t2m"].prior_rank.values
    # The chance of lying beyond all nine members: 2 in 10 if the observation is one more like them.
    beyond = 2 * norm(0, np.hypot(true_spread, 0.7)).expect(lambda y: norm.cdf(y / np.hypot(1, 0.7)) ** 9)
    assert abs(np.mean(np.abs(rank - 0.5) > 0.4) - beyond) < 0.025
    assert abs(rank.mean() - 0.5) < 0.02


def squared_error(world, mean, truth):
    area = np.cos(np.radians(world.gridded[1]))
    return np.average((mean - truth.values.ravel()) ** 2, weights=area)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {"inflation": 1.4, "huber": 0.5},
        {"localization": None},
        {"method": "lenkf", "error_correlation": geoda.ErrorCorrelation(cutoff="900 km", independent=0.2)},
        {"inflation": geoda.Inflation(additive=0.5, additive_correlation=CORRELATION, rtps=0.5)},
    ],
)
def test_impacts_sum_to_the_change_of_error(settings, lazy):
    world, truth = World.make(), cases.state(seed=9).t.isel(member=0, drop=True)
    world.obs["use"] = "obs", np.arange(40) != 3
    sets = [world.obs.isel(obs=slice(25)), world.obs.isel(obs=slice(25, 40))]
    result = geoda.assimilate(
        world.prior.chunk(lat=2) if lazy else world.prior, sets, **{"localization": LOCALIZATION} | settings
    )
    found = geoda.impact(result, (truth - 273.15).assign_attrs(units="degC"))
    by_set, by_observation = found.by_set, found.by_observation
    before, after = (squared_error(world, x.mean(1), truth) for x in (world.x, world.flat(result.analysis.t)))
    assert_close(
        [by_set.prior_mse, by_set.analysis_mse, by_set.reduction.sum()], [before, after, before - after]
    )
    assert by_set.n_used.values.tolist() == [24, 15]
    assert np.flatnonzero(by_observation["t"].isnull()).tolist() == [3]


def test_each_impact_on_a_linear_forecast_equals_the_dense_formula():
    world, truth = World.make(), cases.state(seed=9).t.isel(member=0, drop=True)
    result = geoda.assimilate(world.prior, world.obs, localization=None, outlier=None)

    def model(state):
        return state.assign(t=state.t.copy(data=(0.7 * state.t + 0.3 * state.t.roll(lon=1)).values))

    found = geoda.impact(result, truth, forecast=model(result.analysis), prior_forecast=model(world.prior))
    before, after = (world.flat(model(state).t) for state in (world.prior, result.analysis))
    hx = world.h @ world.x
    gain = centred(before) @ centred(hx).T / 6 @ np.linalg.inv(np.cov(hx) + world.r)
    area = np.cos(np.radians(world.gridded[1]))
    sensitivity = area / area.sum() * (before.mean(1) + after.mean(1) - 2 * truth.values.ravel())
    assert_close(found.by_observation["t"], -(sensitivity @ gain) * (world.y - hx.mean(1)))
    assert_close(found.by_set.reduction.sum(), found.by_set.prior_mse - found.by_set.analysis_mse)


def test_one_of_several_times_and_unlike_variables_are_verified():
    prior, truth = cases.state(hours=[0, 6]), cases.state(hours=[0, 6], seed=4).isel(member=0, drop=True)
    result = geoda.assimilate(prior, cases.scattered(prior, "t", 30), localization=LOCALIZATION)
    found = geoda.impact(result, truth.isel(time=0), weights={"t": 2.0, "t2m": 0.5}).by_set
    errors = ((prior.mean("member") - truth).isel(time=0) ** 2).weighted(np.cos(np.radians(prior.lat))).mean()
    assert_close(found.prior_mse, 2 * errors.t + 0.5 * errors.t2m)
    assert_close(found.reduction.sum(), found.prior_mse - found.analysis_mse)
    with pytest.raises(geoda.InputError, match="one with its date"):
        geoda.impact(result, truth.isel(time=0, drop=True))

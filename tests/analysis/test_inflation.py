"""Inflation, bounds and perturbations."""

import numpy as np
import pytest
import xarray as xr

import geoda
from geoda import GaspariCohn, Inflation
from tests import cases, dense
from tests.analysis.world import CORRELATION, LOCALIZATION, World, assert_close, centred


@pytest.fixture
def world():
    return World.make()


def spread(x):
    return x.std(axis=1, ddof=1, keepdims=True)


@pytest.mark.parametrize("settings", [{}, {"localization": None}, {"method": "enkf"}])
def test_relaxation_and_the_capped_factor(world, settings):
    plain = world.analysed(**settings)
    mean, after, before = plain.mean(1, keepdims=True), centred(plain), centred(world.x)
    expected = {
        "rtpp": (0.4, 0.6 * after + 0.4 * before),
        "rtps": (0.7, after / spread(after) * (0.3 * spread(after) + 0.7 * spread(before))),
        "capped": (1.21, after * np.clip(spread(before) / spread(after), 1, 1.1)),
    }
    for kind, (amount, anomalies) in expected.items():
        assert_close(world.analysed(inflation=Inflation(**{kind: amount}), **settings), mean + anomalies)


def test_a_field_of_factors_inflates_the_prior_before_it_is_observed():
    world = World.make(dtype="f4")
    factor = world.prior.t[0].copy(data=np.random.default_rng(0).uniform(1, 2, (5, 6, 7)))
    x = world.x.mean(1, keepdims=True) + np.sqrt(factor.values.reshape(-1, 1)) * centred(world.x)
    found = world.analysed(
        inflation=Inflation(factor=factor.isel(lat=slice(None, None, -1)).transpose(..., "level"))
    )
    np.testing.assert_allclose(found, world.local(x=x), rtol=6e-8)
    with pytest.raises(geoda.InputError, match="other values"):
        world.analysed(inflation=Inflation(factor=factor.assign_coords(lon=factor.lon + 1)))


def test_additive_inflation_keeps_the_mean_and_reaches_the_observations():
    world = World.make(members=200)
    inflation = Inflation(additive=2.0, additive_correlation=CORRELATION)
    with pytest.warns(geoda.GeodaWarning, match="No observation"):
        grown = world.flat(
            geoda.assimilate(world.prior, [], localization=None, inflation=inflation).analysis.t
        )
    assert_close(grown.mean(1), world.x.mean(1))
    assert abs((spread(grown) ** 2).mean() - 5) < 0.2
    assert_close(
        world.analysed(inflation=inflation, localization=None),
        world.local(x=grown, tapers=np.ones((210, 40))),
    )


def test_the_adaptive_factor_follows_its_formula(world):
    world.obs["value"] += 3
    result = geoda.assimilate(
        world.prior,
        world.obs,
        localization=LOCALIZATION,
        inflation=Inflation(factor=1.3, adaptive=0.2),
        outlier=None,
    )
    hx, tapers, variances = world.h @ world.x, world.tapers()[0], world.obs.error.values**2
    support = tapers.sum(1)
    predicted = tapers @ (hx.var(1, ddof=1) / variances)
    observed = (tapers @ ((world.y - hx.mean(1)) ** 2 / variances) - support) / predicted
    doubt = 2 / support * ((1.3 * predicted + support) / predicted) ** 2
    revised = 1.3 + 0.04 / (0.04 + doubt) * (observed - 1.3)
    expected = 1 + (revised - 1) * (1 - 0.2 * np.exp(-2 * support))
    assert_close(result.inflation.factor.t.values.ravel(), expected)
    assert_close(world.flat(result.analysis.t), world.local(inflation=1.3))
    again = geoda.assimilate(
        world.prior, world.obs, localization=LOCALIZATION, inflation=result.inflation, outlier=None
    )
    assert_close(again.diagnostics.t_prior_spread.values.ravel(), np.sqrt(expected) * spread(world.x)[:, 0])
    assert again.inflation.factor.t.mean() > expected.mean() > 1.3


@pytest.mark.parametrize("inflation", [Inflation(rtps=0.95), Inflation(capped=1.2), Inflation(adaptive=0.3)])
def test_a_hundred_cycles_leave_the_spread_of_unobserved_points(inflation):
    state = prior = cases.state()[["t"]]
    obs = cases.points("t", [31, 33], [-9, -8], pressure=950.0)
    for cycle in range(100):
        obs["value"] = obs.value.copy(data=[278.0 + 4 * (cycle % 2)] * 2)
        result = geoda.assimilate(state, obs, localization=CORRELATION, inflation=inflation, outlier=None)
        state, inflation = result.analysis, result.inflation
    for unreached in ({"lon": slice(5, None)}, {"level": slice(400)}):
        xr.testing.assert_identical(state.sel(unreached), prior.sel(unreached))
    assert not state.t.equals(prior.t)


def test_an_analysis_in_log_space(world):
    world.prior["t"] = world.prior.t.copy(data=np.exp(world.prior.t.values - 280))
    world.prior.t[:, 0, 0, 0] = 0.0
    world.obs["value"] = world.obs.value * 0 + 0.01
    logarithms = np.log(np.where(world.x > 0, world.x, 1))
    expected = np.exp(world.local(x=logarithms, hx=world.h @ world.x, inflation=1.5)) * (world.x > 0)
    result = geoda.assimilate(
        world.prior, world.obs, localization=LOCALIZATION, log_space="t", inflation=1.5, outlier=None
    )
    assert_close(world.flat(result.analysis.t), expected, 1e-7)
    assert_close(result.diagnostics.t_increment.values.ravel(), (expected - world.x).mean(1), 1e-7)
    world.prior.t[0, 1, 1, 1] = -1.0
    with pytest.raises(geoda.InputError, match="above zero"):
        world.analysed(log_space=["t"])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_bounds_hold_after_inflation_and_the_clipping_is_reported(dtype):
    world = World.make(dtype=dtype)
    free = world.analysed(inflation=2.0)
    count = ((free < 279.3) | (free > 281.1)).sum()
    with pytest.warns(geoda.GeodaWarning, match=f"{count} values of 't' were clipped"):
        result = geoda.assimilate(
            world.prior,
            world.obs,
            localization=LOCALIZATION,
            inflation=2.0,
            bounds={"t": (279.3, 281.1)},
            outlier=None,
        )
    found = world.flat(result.analysis.t)
    assert found.min() >= 279.3
    assert found.max() <= 281.1
    assert_close(found, np.clip(free, 279.3, 281.1), 1e-4)
    assert_close(result.diagnostics.t_clipped.values.ravel(), (found - free).mean(1), 1e-6)
    assert_close(result.diagnostics.t_increment.values.ravel(), (found - world.x).mean(1), 1e-4)


def test_perturbations_have_the_stated_spread_and_correlation():
    field = cases.state(lat=[0.0, 90.0], lon=np.arange(0.0, 24, 2))[["t"]].isel(member=0, drop=True)
    ensemble = geoda.perturb(field, spread=2.0, correlation=LOCALIZATION, members=3000)
    assert ensemble.t.dims == ("member", "level", "lat", "lon")
    assert ensemble.t.attrs == field.t.attrs
    assert_close(ensemble.t.mean("member"), field.t)
    noise = (ensemble.t - field.t).values / 2
    along = dense.gaspari_cohn(dense.haversine_km(0, 0, 0, field.lon.values), 1500)
    upward = dense.gaspari_cohn(np.log(cases.LEVELS / 1000), 1.2)
    assert_close((noise[:, -1:, 0, :1] * noise[:, :, 0]).mean(0), np.outer(upward, along), 0.07)
    assert_close(np.ptp(noise[:, :, 1], axis=-1), 0, 1e-12)
    assert abs((noise**4).mean() - 3) < 0.2


def test_lognormal_perturbations_stay_positive_and_keep_the_mean():
    field = cases.state().t2m.isel(member=0, drop=True)
    ensemble = geoda.perturb(
        field, spread=0.8, correlation=GaspariCohn(cutoff="300 km"), members=300, lognormal=True
    )
    assert_close(ensemble.t2m.mean("member"), field)
    assert abs(np.log(ensemble.t2m).std("member").mean() - 0.8) < 0.03


def test_each_member_draws_its_own_model_noise_so_the_spread_grows_by_q():
    state = cases.state(members=60) * 0
    for step in range(4):
        state = geoda.perturb(state, spread={"t": 0.5}, correlation=CORRELATION, seed=step)
    assert abs(state.t.var("member", ddof=1).mean() - 4 * 0.25) < 0.08
    assert not state.t2m.any()


def test_perturbations_do_not_depend_on_chunks_or_on_the_rest_of_the_grid():
    field = cases.state(hours=[0, 6], dtype="f4").isel(member=0, drop=True)
    settings = {
        "spread": 1.0,
        "members": 4,
        "correlation": GaspariCohn(cutoff="900 km", vertical="1 lnp", time="9 h"),
    }
    whole = geoda.perturb(field, **settings)
    lazy = geoda.perturb(field.chunk(lat=4, lon=3, level=2), **settings)
    assert lazy.t.chunks
    assert lazy.t.dtype == "f4"
    xr.testing.assert_identical(lazy.compute(), whole)
    xr.testing.assert_identical(geoda.perturb(field.isel(lon=[2, 3]), **settings), whole.isel(lon=[2, 3]))
    assert not geoda.perturb(field, seed=1, **settings).t.equals(whole.t)


def test_additive_noise_keeps_the_mean_when_a_member_is_missing():
    prior = cases.state().t2m.where(lambda t2m: t2m.member != 2)
    inflation = geoda.Inflation(additive=0.5, additive_correlation=geoda.GaspariCohn(cutoff="900 km"))
    with pytest.warns(geoda.GeodaWarning, match="member=2"):
        result = geoda.assimilate(
            prior, cases.points("t2m", 38, 5, error=1e9), localization=None, inflation=inflation
        )
    assert_close(result.analysis.t2m.mean("member"), prior.mean("member"))
    assert np.abs(result.analysis.t2m - prior).max() > 0.5

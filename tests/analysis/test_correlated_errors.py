from types import SimpleNamespace

import numpy as np
import pytest

import geoda
from geoda.kernels.correlated import ErrorModel
from geoda.methods.observation_errors import correlated_draws, independent_draws
from tests import cases, dense
from tests.analysis.world import World, assert_close


def in_space():
    world = World.make()
    correlation = 0.8 * dense.gaspari_cohn(world.distances(world.observed), 1200) + 0.2 * np.eye(40)
    return world, geoda.ErrorCorrelation(cutoff="1200 km", independent=0.2), correlation


def at_stations(independent=0.0, *, labelled=False, cutoff=None):
    world, station = World.make(), np.arange(40) % 5
    hours = np.random.default_rng(0).permutation(40) * 0.7
    for name in ("pressure",) if labelled else ("latitude", "longitude", "pressure"):
        world.obs[name] = world.obs[name].isel(obs=station)
    world.obs["time"] = "obs", cases.START + (hours * 3600).round().astype("m8[s]")
    if labelled:
        world.obs["station"] = "obs", [f"ship {each}" for each in station]
    together = (
        station[:, None] == station
        if cutoff is None
        else dense.gaspari_cohn(world.distances(world.observed), 900)
    )
    correlation = (1 - independent) * together * np.exp(
        -np.abs(hours[:, None] - hours) / 6
    ) + independent * np.eye(40)
    return world, geoda.ErrorCorrelation(cutoff=cutoff, time="6 h", independent=independent), correlation


def in_soundings():
    world, (sounding, layer) = World.make(), np.divmod(np.arange(40), 4)
    for name in ("latitude", "longitude"):
        world.obs[name] = world.obs[name].isel(obs=sounding)
    rows = (0.55 + 0.04 * sounding[:, None]) ** np.abs(layer[:, None] - np.arange(4))
    world.obs = world.obs.assign(
        sounding=("obs", sounding), layer_index=("obs", layer), error_correlation=(("obs", "layer"), rows)
    )
    return world, None, (sounding[:, None] == sounding) * rows[:, layer]


KINDS = {
    "space": in_space,
    "ar1": at_stations,
    "ar1 and noise, moving": lambda: at_stations(0.3, labelled=True),
    "space and time": lambda: at_stations(0.1, cutoff="900 km"),
    "soundings": in_soundings,
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_solver_equals_its_dense_formula(kind):
    world, given, correlation = KINDS[kind]()
    r = correlation * np.outer(world.obs.error, world.obs.error)
    for method in ("letkf", "denkf"):
        assert_close(world.analysed(method=method, error_correlation=given), world.local(method, r=r))
    found = world.analysed(method="lenkf", error_correlation=given)
    assert_close(found.mean(1), world.local(r=r).mean(1))
    everywhere = np.ones_like(world.tapers()[0])
    assert_close(
        world.analysed(localization=None, error_correlation=given), world.local(r=r, tapers=everywhere)
    )
    mean = world.x.mean(1)
    found = world.analysed(method="enkf", error_correlation=given)
    assert_close(found.mean(1), mean + world.gain(r) @ (world.y - world.h @ mean))


@pytest.mark.parametrize("kind", KINDS)
def test_perturbations_are_drawn_from_the_correlated_errors(kind):
    """A background too vague to count leaves an analysis whose covariance at the observations is R."""
    world, given, correlation = KINDS[kind]()
    obs = world.obs.isel(obs=slice(12))
    prior = cases.state(members=500, lat=[30.0, 50.0], lon=[-10.0, 20.0]).drop_vars("t2m")
    rng = np.random.default_rng(1)
    simulated = 280 + 1e3 * rng.normal(size=(12, 500))
    prior.t.values.reshape(500, -1)[:, :12] = simulated.T
    obs["simulated"] = ("obs", "member"), simulated
    wide = geoda.GaspariCohn(cutoff="20000 km", vertical="1e3 lnp") if kind == "soundings" else None
    result = geoda.assimilate(
        prior, obs, method="lenkf", localization=wide, error_correlation=given, variables="t"
    )
    analysis = result.analysis.t.values.reshape(500, -1)[:, :12] / obs.error.values
    assert_close(np.cov(analysis.T), correlation[:12, :12], 0.25)
    assert np.abs(correlation[:12, :12] - np.eye(12)).max() > 0.45


def test_draws_are_standard_normal_and_independent_even_for_duplicates():
    identity = [np.ones(60), np.arange(60.0) // 3]
    draws = independent_draws(0, "t", identity, np.zeros((60, 1)), 4000)
    assert_close(np.cov(draws), np.eye(60), 0.09)
    assert abs((draws**4).mean() - 3) < 0.1
    assert abs(draws.mean()) < 0.01
    for other in (
        independent_draws(1, "t", identity, np.zeros((60, 1)), 4000),
        independent_draws(0, "u", identity, np.zeros((60, 1)), 4000),
    ):
        assert abs((draws * other).mean()) < 0.01
    table = SimpleNamespace(
        latitude=np.ones(60), longitude=np.ones(60), group=np.arange(60) // 2, moment=np.arange(60.0) % 2
    )
    pairs = correlated_draws(0, "t", table, ErrorModel(np.inf, 2.0, 0.0), draws[:, :150])
    assert abs((pairs[::2] * pairs[1::2]).mean() - np.exp(-0.5)) < 0.05


@pytest.mark.parametrize("method", ["letkf", "enkf"])
def test_fully_correlated_errors_are_refused(method):
    world = World.make()
    world.obs = world.obs.isel(obs=[0, 0, 1, 2]).assign(value=("obs", [280, 281, 280, 280], {"units": "K"}))
    with pytest.raises(geoda.InputError, match="fully correlated"):
        world.analysed(method=method, error_correlation=geoda.ErrorCorrelation(cutoff="300 km"))


def test_a_sounding_that_drifts_does_not_lose_its_correlation_in_silence():
    world, _, _ = in_soundings()
    world.obs["latitude"] = world.obs.latitude + 0.01 * world.obs.layer_index
    with pytest.raises(geoda.InputError, match="share one place and time"):
        world.analysed()

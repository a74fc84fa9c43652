"""Each method against its dense formula."""

import numpy as np
import pytest
import xarray as xr

import geoda
from tests import cases, dense
from tests.analysis.world import CORRELATION, LOCALIZATION, World, assert_close, centred

STATIC = {"background_error": 1.3, "correlation": CORRELATION}


@pytest.fixture
def world():
    return World.make()


@pytest.mark.parametrize("method", ["denkf", "lenkf"])
@pytest.mark.parametrize("members", [3, 8, 19])
@pytest.mark.parametrize("error", [1.0, 1e-3])
def test_local_filters(method, members, error):
    world = World.make(members=members)
    world.obs["error"] *= error
    assert_close(world.analysed(method=method, inflation=1.2), world.local(method, inflation=1.2), 1e-7)


@pytest.mark.parametrize("method", ["denkf", "lenkf", "enkf"])
def test_without_localization(world, method):
    expected = world.local(
        method.replace("enkf", "lenkf") if method == "enkf" else method, tapers=world.tapers()[0] * 0 + 1
    )
    assert_close(world.analysed(method=method, localization=None), expected)


@pytest.mark.parametrize("error", [1.0, 1e-3])
@pytest.mark.parametrize("static", [0.0, 0.4, 1.0])
def test_enkf_localizes_both_covariances(error, static):
    world = World.make(count=150)
    world.obs["error"] *= error
    x = world.x.mean(1, keepdims=True) + np.sqrt(1.2) * centred(world.x)
    innovations = world.y[:, None] + world.perturbations(seed=5) - world.h @ x
    expected = x + world.gain(static=static, inflation=1.2) @ innovations
    found = world.analysed(method="enkf", inflation=1.2, seed=5, static_weight=static, **STATIC)
    assert_close(found, expected, 1e-7)


def test_the_schur_product_raises_the_rank():
    world = World.make(members=3)
    increments = []
    for localization in (None, LOCALIZATION):
        means = []
        for seed in range(6):
            world.obs["value"] = "obs", np.random.default_rng(seed).normal(280, 1, 40), {"units": "K"}
            means.append((world.analysed(method="enkf", localization=localization) - world.x).mean(1))
        increments.append(np.linalg.matrix_rank(means, 1e-8))
    assert increments == [2, 6]


def test_retrievals_in_a_schur_product():
    prior = cases.hybrid_state()
    prior["ps"] = prior.ps * 0 + 1e5
    obs = cases.retrievals(prior, 12)
    localization = geoda.GaspariCohn(cutoff="2000 km", vertical="400 hPa")
    result = geoda.assimilate(
        prior, obs, localization=localization, method="enkf", variables="ch4", outlier=None
    )

    weights = (obs.averaging_kernel * obs.pressure_weight).values
    weights /= weights.sum(axis=1, keepdims=True)
    layers = (obs.pressure_bounds.values[:, 1:] + obs.pressure_bounds.values[:, :-1]) / 2
    levels, place = prior.ap.values + prior.b.values * 1e5, (obs.latitude.values, obs.longitude.values)
    between = dense.gaspari_cohn(layers[:, :, None, None] - layers, 4e4)
    among = np.einsum("ik,ikjl,jl->ij", weights, between, weights)
    among *= dense.gaspari_cohn(dense.haversine_km(*(each[:, None] for each in place), *place), 2000)
    upward = (dense.gaspari_cohn(levels[:, None, None] - layers, 4e4) * weights).sum(axis=2)
    distances = dense.haversine_km(prior.lat.values[:, None, None], prior.lon.values[:, None], *place)
    hx = geoda.observe(prior, obs).transpose("obs", "member").values
    solved = np.linalg.solve(among * np.cov(hx) + 25 * np.eye(12), obs.value.values - hx.mean(1))
    cross = np.einsum("mzyx,om->zyxo", prior.ch4.values, centred(hx)) / 5
    expected = (cross * upward[:, None, None] * dense.gaspari_cohn(distances, 2000)) @ solved
    assert_close(result.diagnostics.ch4_increment * 1e9, expected * 1e9, 1e-7)


@pytest.mark.parametrize("method", ["letkf", "denkf"])
def test_a_hybrid_moves_the_mean_and_leaves_the_anomalies_to_the_method(world, method):
    mean = world.x.mean(1)
    mean = mean + world.gain(static=0.3) @ (world.y - world.h @ mean)
    expected = mean[:, None] + centred(world.local(method))
    assert_close(world.analysed(method=method, static_weight=0.3, **STATIC), expected)


@pytest.mark.parametrize("static", [1.0, 0.6, 0.0])
def test_optimal_interpolation_with_its_error_and_cost(world, static):
    rng = np.random.default_rng(3)
    background = world.prior.isel(member=0, drop=True)
    sigma = background.t.copy(data=rng.uniform(0.5, 2, background.t.shape))
    blend = {"ensemble": world.prior, "localization": LOCALIZATION, "inflation": 1.5, "static_weight": static}
    result = geoda.optimal_interpolation(
        background,
        world.obs,
        background_error=sigma,
        correlation=CORRELATION,
        analysis_error=True,
        outlier=None,
        **(blend if static < 1 else {}),
    )
    cross, among = world.covariances(static=static, sigma=sigma.values.ravel(), inflation=1.5)
    d = world.y - world.h @ world.x[:, 0]
    weights = np.linalg.solve(among + world.r, d)
    assert_close(result.analysis.t.values.ravel(), world.x[:, 0] + cross @ weights)
    variance = static * sigma.values.ravel() ** 2 + (1 - static) * 1.5 * world.x.var(1, ddof=1)
    left = variance - np.einsum("io,oi->i", cross, np.linalg.solve(among + world.r, cross.T))
    assert_close(result.diagnostics.t_prior_spread.values.ravel(), np.sqrt(variance))
    assert_close(result.diagnostics.t_analysis_spread.values.ravel(), np.sqrt(left))
    assert_close(result.feedback["t"].prior_spread, np.sqrt(np.diag(among)))
    summary = result.summary().sel(set="t")
    assert_close(
        [summary.cost_background, summary.cost_observations],
        [weights @ among @ weights, weights @ world.r @ weights],
        1e-7,
    )
    assert_close(result.feedback["t"].analysis_mean, geoda.observe(result.analysis, world.obs))


def test_optimal_interpolation_minimises_the_3dvar_cost():
    background = cases.state().t2m.isel(member=0, drop=True)
    lat, lon = (each.values.ravel() for each in xr.broadcast(background.lat, background.lon))
    seen = np.random.default_rng(0).choice(42, 15)
    obs = cases.points("t2m", lat[seen], lon[seen], value=np.linspace(278, 282, 15))
    result = geoda.optimal_interpolation(
        background, obs, background_error=2.0, correlation=geoda.GaspariCohn(cutoff="1200 km")
    )
    b = 4 * dense.gaspari_cohn(dense.haversine_km(lat[:, None], lon[:, None], lat, lon), 1200)
    h, xb = np.eye(42)[seen], background.values.ravel()
    step = np.linalg.solve(np.linalg.inv(b) + h.T @ h / 0.49, h.T @ (obs.value.values - h @ xb) / 0.49)
    assert_close(result.analysis.t2m.values.ravel(), xb + step)
    costs = step @ np.linalg.solve(b, step), ((obs.value.values - h @ (xb + step)) ** 2).sum() / 0.49
    assert_close(
        [result.summary().cost_background.item(), result.summary().cost_observations.item()], costs, 1e-7
    )
    assert "t2m_analysis_spread" not in result.diagnostics


def test_the_scalar_example():
    background = cases.state().t2m.isel(member=0, drop=True) * 0 + 290
    obs = cases.points("t2m", 38, 5, value=292, error=np.sqrt(2))
    result = geoda.optimal_interpolation(
        background,
        obs,
        background_error=1,
        correlation=geoda.GaspariCohn(cutoff="500 km"),
        analysis_error=True,
    )
    assert_close(result.analysis.t2m.sel(lat=38, lon=5), 290 + 2 / 3)
    assert_close(result.diagnostics.t2m_analysis_spread.sel(lat=38, lon=5) ** 2, 2 / 3)
    assert (result.analysis.t2m.sel(lon=20) == 290).all()


def test_a_fixed_ensemble_updates_unobserved_variables_and_skips_a_missing_member():
    ensemble = cases.state(members=9)
    background, obs = ensemble.mean("member", keep_attrs=True), cases.scattered(ensemble, "t2m", 12)
    expected = geoda.assimilate(ensemble, obs, localization=None).analysis.mean("member")
    fixed = ensemble.reindex(member=[*range(9), 17]) + 7
    with pytest.warns(geoda.GeodaWarning, match=r"fixed ensemble have no .*: member=17\. Its covariance"):
        found = geoda.optimal_interpolation(background, obs, ensemble=fixed)
    xr.testing.assert_allclose(found.analysis, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", ["letkf", "denkf"])
def test_each_set_has_its_own_localization(world, method):
    sets = [
        world.obs.isel(obs=part).assign_attrs(name=name)
        for name, part in (("z", slice(15)), ("a", slice(15, 38)), ("m", slice(38, 40)))
    ]
    localization = {"z": LOCALIZATION, "a": geoda.GaspariCohn(cutoff="700 km"), "m": None}
    result = geoda.assimilate(world.prior, sets, localization=localization, method=method, outlier=None)
    tapers = np.hstack([world.tapers()[0][:, :15], world.tapers(700, np.inf)[0][:, 15:38], np.ones((210, 2))])
    assert_close(world.flat(result.analysis.t), world.local(method, tapers=tapers))


@pytest.mark.parametrize("settings", [{}, {"localization": None}, {"method": "enkf"}, {"method": "lenkf"}])
def test_a_set_changes_only_the_variables_that_it_affects(settings):
    prior = cases.state()
    upper, surface = cases.scattered(prior, "t", 20), cases.scattered(prior, "t2m", 15)
    settings = {"localization": LOCALIZATION} | settings
    found = geoda.assimilate(prior, [upper, surface], affects={"t2m": "t2m"}, **settings).analysis
    assert_close(found.t, geoda.assimilate(prior, upper, **settings).analysis.t)
    assert_close(found.t2m, geoda.assimilate(prior, [upper, surface], **settings).analysis.t2m)


def test_the_stochastic_analysis_covariance_tends_to_the_kalman_filters():
    prior = cases.state(members=1500, lat=[40.0], lon=[0.0, 1.0]).t2m
    prior = prior + prior.isel(lon=0, drop=True) - 280
    obs = cases.points("t2m", 40, 0, error=1.5)
    analysis = geoda.assimilate(
        prior, obs, method="enkf", localization=geoda.GaspariCohn(cutoff="20000 km")
    ).analysis
    b = np.cov(prior.values[:, 0].T)
    gain = b[:, :1] / (b[0, 0] + 2.25)
    expected, lacking = b - gain @ b[:1], 2.25 * gain @ gain.T
    assert np.abs(np.cov(analysis.t2m.values[:, 0].T) - expected).max() < 0.15 * lacking.max()


def test_a_nonlinear_operator_gives_the_best_linear_estimate():
    prior = cases.state(members=30).t2m - 278
    obs = cases.points("square", 38, 5, value=6.0, error=0.5, units=None)
    result = geoda.assimilate(prior, obs, localization=None, operators={"square": lambda t2m: t2m**2})
    x = prior.sel(lat=38, lon=5).values
    covariance = np.cov(x, x**2)
    expected = covariance[0, 1] / (covariance[1, 1] + 0.25) * (6 - (x**2).mean())
    assert_close(result.diagnostics.t2m_increment.sel(lat=38, lon=5), expected)


def test_a_rotation_keeps_mean_and_covariance(world):
    plain, rotated = world.analysed(), world.analysed(rotate=True)
    assert_close(rotated.mean(1), plain.mean(1))
    assert_close(np.cov(rotated), np.cov(plain))
    assert np.abs(rotated - plain).max() > 1
    assert np.abs(rotated - world.analysed(rotate=True, seed=1)).max() > 1


def test_too_many_pairs_are_refused_before_any_is_formed():
    prior = cases.state()
    obs = cases.scattered(prior, "t", 30_000)
    with pytest.raises(geoda.InputError, match=r"pairs of 30,000 observations.*'lenkf'"):
        geoda.assimilate(prior, obs, method="enkf", localization=geoda.GaspariCohn(cutoff="9000 km"))
    with pytest.raises(geoda.InputError, match="at most 15,000 observations"):
        geoda.optimal_interpolation(prior.isel(member=0, drop=True), obs, analysis_error=True, **STATIC)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "enkf", "localization": geoda.GaspariCohn(cutoff="21000 km")}, "half the circumference"),
        ({"background_error": 1.0}, "needs both"),
        ({"static_weight": 0.5}, "needs background_error="),
        (STATIC | {"background_error": -1}, "not negative"),
        (STATIC | {"background_error": {"tt": 1}}, "'tt'"),
        ({"localization": {"u": None}}, "not among the observation sets"),
        ({"localization": {}}, "lacks 't'"),
        ({"affects": {"t": ["q"]}}, "not among the updated variables"),
        ({"bounds": {"t": (3, 1)}}, "two limits"),
        (STATIC | {"correlation": geoda.GaspariCohn(cutoff="9 km", vertical="9 hPa")}, "of one kind"),
    ],
)
def test_settings_that_mean_nothing_are_refused(world, settings, message):
    with pytest.raises(geoda.InputError, match=message):
        world.analysed(**settings)

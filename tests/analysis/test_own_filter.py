"""Each method's NumPy form gives what its kernels give, and a user's function runs like any method."""

from functools import partial

import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.methods.choice import LOCAL_FILTERS
from geoda.methods.enkf import enkf
from geoda.methods.hybrid import hybrid_covariance
from geoda.methods.optimal_interpolation import optimal_interpolation
from tests import cases
from tests.analysis.world import CORRELATION, LOCALIZATION, World, assert_close


def textbook(simulated, value, error, weight):
    """The LETKF in the steps of Hunt et al. (2007), by a singular value decomposition."""
    n = simulated.shape[1]
    centre = np.eye(n) - 1 / n
    scale = np.sqrt(weight / (n - 1)) / error
    u, s, vt = np.linalg.svd(scale[:, None] * simulated @ centre, full_matrices=False)
    mean = vt.T @ (s / (1 + s**2) * (u.T @ (scale * (value - simulated.mean(axis=1)))))
    root = np.eye(n) + vt.T @ np.diag((1 + s**2) ** -0.5 - 1) @ vt
    return 1 / n + centre @ (mean[:, None] + root)


SETTINGS = {
    "plain": {},
    "global": {"localization": None},
    "inflated": {"inflation": geoda.Inflation(factor=1.3, rtps=0.4, adaptive=0.1), "rotate": True},
    "huber": {"huber": 0.5, "error_factor": 1.5},
    "by set": {"localization": {"t": LOCALIZATION, "t2m": CORRELATION}, "affects": {"t2m": "t2m"}},
    "correlated": {"error_correlation": geoda.ErrorCorrelation(cutoff="600 km", independent=0.3)},
    "correlated, global": {
        "localization": None,
        "error_correlation": geoda.ErrorCorrelation(cutoff="600 km", independent=0.3),
    },
    "hybrid": {"background_error": 1.0, "correlation": CORRELATION},
    "logarithm": {"log_space": "t"},
}


def analysed(method, settings, *, lazy=False):
    prior = cases.state()
    sets = [cases.scattered(prior, name, 25) for name in ("t", "t2m")]
    keywords = {"localization": LOCALIZATION, "method": method} | settings
    return geoda.assimilate(prior.chunk(lat=3) if lazy else prior, sets, **keywords).compute()


def assert_alike(found, expected):
    assert abs(expected.diagnostics.t_increment).max() > 0.1
    for part in (lambda r: r.analysis, lambda r: r.diagnostics, lambda r: r.feedback["t"].analysis_mean):
        xr.testing.assert_allclose(part(found), part(expected), rtol=0, atol=1e-8)


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_the_textbook_letkf_as_a_function_equals_the_built_in_one(settings):
    found = analysed(textbook, settings, lazy=True)
    assert_alike(found, analysed("letkf", settings))
    xr.testing.assert_identical(found.analysis, analysed(textbook, settings).analysis)


@pytest.mark.parametrize("name", [name for name, each in LOCAL_FILTERS.items() if each.kernel is not None])
@pytest.mark.parametrize("case", ["plain", "global", "correlated"])
def test_the_kernels_of_each_local_filter_give_what_its_numpy_form_gives(name, case, monkeypatch):
    compiled = analysed(name, SETTINGS[case])
    monkeypatch.setattr(LOCAL_FILTERS[name], "kernel", None)
    in_numpy = analysed(name, SETTINGS[case])
    assert_alike(in_numpy, compiled)
    assert not in_numpy.analysis.equals(compiled.analysis)  # They round differently, so both did run.


def test_the_kernels_of_the_enkf_give_what_its_numpy_form_gives():
    world = World.make()
    expected = enkf(world.x, world.h @ world.x, world.y, world.r, world.perturbations(), *world.tapers())
    assert_close(world.analysed(method="enkf"), expected, 1e-7)


def test_the_kernels_of_optimal_interpolation_and_the_hybrid_give_what_their_numpy_forms_give():
    world, sigma, beta = World.make(), 0.8, 0.3
    mean = world.x.mean(axis=1)
    x, d = world.x - mean[:, None], world.y - world.h @ mean
    y, at_points, at_obs = world.h @ x, np.full(len(mean), sigma), np.full(len(d), sigma)
    (c, c_obs), (static, static_obs) = world.tapers(), world.tapers(900, 0.8)
    gain = hybrid_covariance(x, y, c, at_points, at_obs, static, beta)
    observed = hybrid_covariance(y, y, c_obs, at_obs, at_obs, static_obs, beta)
    variance = (1 - beta) * x.var(axis=1, ddof=1) + beta * sigma**2
    analysis, left = optimal_interpolation(mean, variance, d, gain, observed, world.r)

    blend = {"background_error": sigma, "correlation": CORRELATION, "static_weight": beta}
    assert_close(world.analysed(**blend).mean(axis=1), analysis, 1e-7)
    background = world.prior.mean("member", keep_attrs=True)
    single = geoda.optimal_interpolation(
        background, world.obs, ensemble=world.prior, localization=LOCALIZATION, analysis_error=True, **blend
    )
    assert_close(single.analysis.t.values.ravel(), analysis, 1e-7)
    assert_close(single.diagnostics.t_analysis_spread.values.ravel() ** 2, left, 1e-7)


def test_the_function_gets_the_observations_in_their_own_units_and_its_matrix_is_applied():
    prior, received = cases.state()[["t2m"]], []
    obs = cases.scattered(prior, "t2m", 1)

    def first_for_all(*problem):
        received.append(problem)
        return np.eye(problem[0].shape[1])[:, [0]].repeat(problem[0].shape[1], axis=1)

    near = geoda.GaspariCohn(cutoff="600 km")
    result = geoda.assimilate(prior, obs, localization=near, method=first_for_all, inflation=1.0)
    reached = result.diagnostics.observation_count > 0
    assert len(received) == reached.sum() < reached.size
    for simulated, value, error, weight in received:
        assert_close(simulated, geoda.observe(prior, obs).values.T)
        assert_close([value, error], [obs.value, obs.error])
        assert 0 < weight.item() <= 1
    xr.testing.assert_allclose(
        result.analysis.t2m, prior.t2m.where(~reached, prior.t2m.isel(member=0, drop=True))
    )
    assert "first_for_all" in repr(result)


@pytest.mark.parametrize("localization", [LOCALIZATION, None])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t[0], r"shape \(\d+, \d+\).* returned float64 of shape \(\d+,\)"),
        (lambda t: (t[0], t), "returned a tuple"),
        (lambda t: None, "returned a NoneType"),
        (lambda t: t + 0j, "returned complex128"),
        (lambda t: t * np.nan, "returned NaN or infinity"),
    ],
)
def test_a_wrong_matrix_is_a_clear_error(spoil, message, localization):
    with pytest.raises(geoda.InputError, match=message):
        analysed(lambda *problem: spoil(textbook(*problem)), {"localization": localization}, lazy=True)


def test_a_matrix_that_moves_a_constant_is_applied_with_a_warning():
    with pytest.warns(geoda.GeodaWarning, match="should T be transposed"):
        doubled = analysed(lambda simulated, *_: 2 * np.eye(simulated.shape[1]), {"localization": None})
    xr.testing.assert_allclose(doubled.analysis.t, 2 * cases.state().t)


def test_a_function_of_other_arguments_is_refused_with_a_remedy_that_works():
    def damped(simulated, value, error, weight, factor):
        return textbook(simulated, value, error * factor, weight)

    with pytest.raises(geoda.InputError, match=r"four arrays.*functools\.partial"):
        analysed(damped, {})
    assert_alike(analysed(partial(damped, factor=2.0), {}), analysed("letkf", {"error_factor": 2.0}))


def test_tuning_and_impacts_take_a_function():
    prior = cases.state()[["t2m"]]
    obs = cases.scattered(prior, "t2m", 60)
    fixed = {"cutoff": ["500 km", "1500 km"], "inflation": 1.0, "error_factor": 1.0, "static_weight": 0}
    own, built_in = (geoda.tune(prior, obs, method=method, **fixed) for method in (textbook, "letkf"))
    xr.testing.assert_allclose(own.table, built_in.table)
    assert own.keywords["method"] is textbook
    assert "method=textbook" in own.python

    truth, results = (
        prior.isel(member=0, drop=True),
        [geoda.assimilate(prior, obs, **each.keywords) for each in (own, built_in)],
    )
    found, expected = (
        geoda.impact(each, truth, forecast=each.analysis, prior_forecast=prior) for each in results
    )
    xr.testing.assert_allclose(found.by_set, expected.by_set)

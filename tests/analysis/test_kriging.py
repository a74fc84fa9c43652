"""Matérn correlations, neighbours and the buddy check against dense algebra."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import gamma, kv

import geoda
from geoda import Matern, Trend
from tests import dense

LAT, LON, N = np.linspace(44, 48, 17), np.linspace(5, 11, 19), 8
NORTH, EAST = (each.ravel() for each in np.meshgrid(LAT, LON, indexing="ij"))
RNG = np.random.default_rng(0)
GROUND, MEMBERS = RNG.uniform(0, 1500, NORTH.size), 280 + RNG.standard_normal((NORTH.size, N))
MEAN, CELLS = MEMBERS.mean(1), RNG.choice(NORTH.size, 150, replace=False)
ELEVATION = GROUND[CELLS] + RNG.uniform(0, 300, 150)
VALUE, ERROR = 281 + np.sin(NORTH[CELLS]) + 0.3 * RNG.standard_normal(150), RNG.uniform(0.3, 0.6, 150)
PRIOR = xr.Dataset(
    {
        "t": (("member", "lat", "lon"), MEMBERS.T.reshape(N, 17, 19), {"units": "K"}),
        "orog": (("lat", "lon"), GROUND.reshape(17, 19), {"units": "m", "standard_name": "surface_altitude"}),
    },
    {"lat": LAT, "lon": LON},
)
BACKGROUND = PRIOR.mean("member", keep_attrs=True)
CORRELATION = (
    Matern(length="90 km", smoothness=1.5, share=0.6, fields={"elevation": 900})
    + Matern(length="30 km", share=0.3)
    + Matern(length="200 km", smoothness=2.5, share=0.1)
    + Trend(share=2.0, fields={"latitude": (46, 3), "background": (280, 2)})
)
STATIC, TAPER = {"background_error": 1.2, "correlation": CORRELATION}, geoda.GaspariCohn(cutoff="300 km")


def stations(value=VALUE):
    given = {"latitude": NORTH[CELLS], "longitude": EAST[CELLS], "error": ERROR}
    obs = geoda.point_observations(variable="t", value=value - 273.15, units="degC", **given)
    return obs.assign(elevation=("obs", ELEVATION, {"units": "m"}))


def matern(r, nu):
    r = np.maximum(r, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


def covariance(static_weight=1.0):
    """Among the grid's points followed by the stations."""
    rows, height = np.append(np.arange(NORTH.size), CELLS), np.append(GROUND, ELEVATION)
    arcs = dense.haversine_km(NORTH[rows, None], EAST[rows, None], NORTH[rows], EAST[rows])
    km = 2 * 6371 * np.sin(arcs / 6371 / 2)
    trends = np.column_stack([np.full(len(rows), 2**0.5), (NORTH[rows] - 46) / 3, (MEAN[rows] - 280) / 2])
    static = 0.6 * matern(np.hypot(km / 90, (height[:, None] - height) / 900), 1.5) + 0.3 * matern(
        km / 30, 0.5
    )
    static += 0.1 * matern(km / 200, 2.5) + trends @ trends.T
    return static_weight * 1.44 * static + (1 - static_weight) * dense.gaspari_cohn(arcs, 300) * np.cov(
        MEMBERS[rows]
    )


def kalman(b):
    size = NORTH.size
    s, d = b[size:, size:] + np.diag(ERROR**2), VALUE - MEAN[CELLS]
    gain = np.linalg.solve(s, b[size:, :size]).T
    spread = np.sqrt(np.diag(b[:size, :size] - gain @ b[size:, :size]))
    return MEAN + gain @ d, spread, d @ np.linalg.solve(s, d)


@pytest.mark.parametrize("neighbours", [None, 150])
@pytest.mark.parametrize("static_weight", [1.0, 0.7])
def test_optimal_interpolation_equals_dense_kriging(static_weight, neighbours):
    fixed = {"ensemble": PRIOR, "localization": TAPER, "static_weight": 0.7} if static_weight < 1 else {}
    result = geoda.optimal_interpolation(
        BACKGROUND, stations(), analysis_error=True, neighbours=neighbours, **STATIC, **fixed
    )
    b = covariance(static_weight)
    mean, spread, cost = kalman(b)
    assert_allclose(result.analysis.t.values.ravel(), mean, atol=1e-7, rtol=0)
    assert_allclose(result.diagnostics.t_analysis_spread.values.ravel(), spread, atol=1e-7)
    found = np.append(result.diagnostics.t_prior_spread, result.feedback["t"].prior_spread)
    assert_allclose(found, np.diag(b) ** 0.5, atol=1e-7)
    if neighbours is None:
        assert_allclose((result.summary().cost_background + result.summary().cost_observations).sum(), cost)


@pytest.mark.parametrize("method", ["letkf", "enkf"])
def test_the_mean_of_a_hybrid_does_too(method):
    result = geoda.assimilate(
        PRIOR, stations(), method=method, localization=TAPER, static_weight=0.7, **STATIC
    )
    assert_allclose(
        result.analysis.t.mean("member").values.ravel(), kalman(covariance(0.7))[0], atol=1e-7, rtol=0
    )


def test_neighbours_come_closer_the_more_there_are():
    mean, spread, _ = kalman(covariance())
    misses = []
    for neighbours in 15, 60:
        result = geoda.optimal_interpolation(
            BACKGROUND, stations(), analysis_error=True, neighbours=neighbours, **STATIC
        )
        misses.append(np.std((result.analysis.t.values.ravel() - mean) / spread))
    assert 0 < misses[1] < min(0.1, misses[0] / 1.5)
    assert_allclose(result.diagnostics.t_analysis_spread.values.ravel(), spread, rtol=0.03)


def test_neighbours_serve_a_taper_too():
    static = {"background_error": 1.0, "correlation": TAPER, "analysis_error": True}
    found, expected = (
        geoda.optimal_interpolation(BACKGROUND, stations(), neighbours=n, **static) for n in (150, None)
    )
    xr.testing.assert_allclose(found.analysis, expected.analysis, atol=1e-7, rtol=0)
    assert_allclose(found.diagnostics.t_analysis_spread, expected.diagnostics.t_analysis_spread, atol=1e-7)


@pytest.mark.parametrize("neighbours", [None, 20])
def test_the_same_bits_for_any_chunks_and_order(neighbours):
    order, keywords = RNG.permutation(150), STATIC | {"neighbours": neighbours, "buddy": 2.0}
    for call, prior, more in (
        (geoda.optimal_interpolation, BACKGROUND, {"analysis_error": True}),
        (geoda.assimilate, PRIOR, {"localization": TAPER}),
    ):
        expected = call(prior, stations(), **keywords, **more)
        found = call(prior.chunk(lat=5, lon=7), stations().isel(obs=order), **keywords, **more).compute()
        xr.testing.assert_identical(found.analysis, expected.analysis)
        xr.testing.assert_identical(found.diagnostics, expected.diagnostics)
        xr.testing.assert_identical(found.feedback["t"], expected.feedback["t"].isel(obs=order))


def test_errors_are_elongated_along_the_bearing():
    obs = geoda.point_observations(
        variable="t", value=281.0, units="K", error=1.0, latitude=0.0, longitude=0.0
    )
    axis = np.linspace(-1, 1, 21)
    state = xr.Dataset(
        {"t": (("lat", "lon"), np.full((21, 21), 280.0), {"units": "K"})}, {"lat": axis, "lon": axis}
    )
    elongated = Matern(length="100 km", across="20 km", bearing=45)
    found = (
        geoda.optimal_interpolation(state, obs, background_error=1.0, correlation=elongated).analysis.t - 280
    )
    km = 0.3 * 2**0.5 * 111.195
    assert_allclose([found[13, 13], found[7, 13]], np.exp([-km / 100, -km / 20]) / 2, rtol=1e-3)


def test_errors_decay_in_time_and_height():
    times = np.datetime64("2020-01-01", "ns") + np.arange(3) * np.timedelta64(6, "h")
    levels = ("level", [1000.0, 700.0], {"units": "hPa"})
    state = BACKGROUND.t.expand_dims(time=times, level=2).assign_coords(level=levels).to_dataset()
    obs = geoda.point_observations(
        variable="t",
        value=285.0,
        units="K",
        error=1.0,
        latitude=44.0,
        longitude=5.0,
        pressure=1e5,
        vertical_units="Pa",
        time=times[0],
    )
    correlation = Matern(length="100 km", vertical="200 hPa", time="12 h")
    found = geoda.optimal_interpolation(state, obs, background_error=1.0, correlation=correlation).analysis.t
    expected = np.exp(-np.hypot(np.array([[0], [0.5], [1]]), [0, 1.5])) * (285 - MEAN[0]) / 2
    assert_allclose((found - state.t)[:, :, 0, 0], expected, atol=1e-8)


def test_perturbations_have_the_covariance_and_their_analysis_draws_from_the_posterior():
    correlation = Matern(length="90 km", smoothness=1.5, fields={"elevation": 900}) + Trend(share=0.5)
    drawn = geoda.perturb(BACKGROUND, spread={"t": 1.0}, correlation=correlation, members=500)
    km = dense.haversine_km(NORTH[:, None], EAST[:, None], NORTH, EAST)
    expected = matern(np.hypot(km / 90, (GROUND[:, None] - GROUND) / 900), 1.5) + 0.5
    assert np.abs(np.cov(drawn.t.values.reshape(500, -1).T) - expected).mean() < 0.08
    lazily = geoda.perturb(BACKGROUND.chunk(lat=4), spread={"t": 1.0}, correlation=correlation, members=3)
    xr.testing.assert_identical(
        lazily, geoda.perturb(BACKGROUND, spread={"t": 1.0}, correlation=correlation, members=3)
    )

    obs, static = stations().drop_vars("elevation"), {"background_error": 1.0, "correlation": correlation}
    exact = geoda.optimal_interpolation(BACKGROUND, obs, analysis_error=True, **static)
    members = geoda.assimilate(
        drawn, obs, method="enkf", localization=None, static_weight=1, **static
    ).analysis.t
    assert_allclose(members.mean("member"), exact.analysis.t, atol=1e-7, rtol=0)
    assert_allclose(members.std("member"), exact.diagnostics.t_analysis_spread, rtol=0.15)


@pytest.mark.parametrize("ensemble", [False, True])
def test_the_buddy_check_rejects_gross_errors_and_not_their_neighbours(ensemble):
    truth = 280 + 3 * np.sin(NORTH) + 2 * np.cos(EAST)
    value, wrong = truth[CELLS] + ERROR * np.random.default_rng(1).standard_normal(150), [3, 40, 77]
    value[wrong] += [6, -6, 7]
    smooth = {"background_error": 3.0, "correlation": Matern(length="150 km", smoothness=2.5)}
    state, call = BACKGROUND.assign(t=BACKGROUND.t * 0 + 280), geoda.optimal_interpolation
    if ensemble:
        state = geoda.perturb(state, spread={"t": 3.0}, correlation=smooth["correlation"], members=60)
        call, smooth = geoda.assimilate, {"localization": geoda.GaspariCohn(cutoff="900 km")}
    assert not call(state, stations(value), **smooth).feedback["t"].status.any()
    result = call(state, stations(value), buddy=4.0, **smooth)
    assert np.flatnonzero(result.feedback["t"].status == geoda.Status.CONTRADICTED).tolist() == wrong
    without = call(state, stations(value).drop_isel(obs=wrong), **smooth)
    xr.testing.assert_allclose(result.analysis, without.analysis)


def test_a_correlation_can_be_given_as_its_own_text():
    as_text = geoda.optimal_interpolation(
        BACKGROUND, stations(), background_error=1.2, correlation=repr(CORRELATION)
    )
    xr.testing.assert_identical(
        as_text.analysis, geoda.optimal_interpolation(BACKGROUND, stations(), **STATIC).analysis
    )


@pytest.mark.parametrize(
    ("correlation", "more", "message"),
    [
        ("Matern(length='5')", {}, "a number above zero and a unit"),
        ("Matern(length='5 km', smoothness=1)", {}, "0.5, 1.5 or 2.5"),
        ("Matern('5 km') + print()", {}, "terms joined by"),
        ("Trend()", {}, "needs a Matern"),
        ("Matern(length='5 km', fields={'land': 1})", {}, "depends on 'land'.*Add it"),
        ("Matern(length='5 km')", {"totals": {"all": {"t": 1}}}, "totals of a single state"),
    ],
)
def test_what_cannot_be_done_is_refused(correlation, more, message):
    with pytest.raises(geoda.InputError, match=message):
        geoda.optimal_interpolation(
            BACKGROUND, stations(), background_error=1.0, correlation=correlation, **more
        )

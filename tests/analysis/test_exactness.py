"""The analysis against the textbook."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoda
from geoda import GaspariCohn
from tests import cases, dense

EXACT = {"rtol": 0, "atol": 1e-8}


def observed(prior, obs):
    name = obs["variable"].item()
    axes, points = [prior.lat.values, prior.lon.values], [obs.latitude, obs.longitude]
    if "level" in prior[name].dims:
        axes, points = [np.log(prior.level.values), *axes], [np.log(obs.pressure), *points]
    if "time" in prior.dims:
        axes, points = [hours(prior.time), *axes], [hours(obs.time), *points]
    return dense.interpolate(axes, prior[name].values, points)


def hours(time):
    return (time.values - cases.START) / np.timedelta64(1, "h")


def horizontal_taper(prior, obs, cutoff):
    lat, lon = np.meshgrid(prior.lat, prior.lon, indexing="ij")
    distance = dense.haversine_km(lat[..., None], lon[..., None], obs.latitude.values, obs.longitude.values)
    return dense.gaspari_cohn(distance, cutoff)


def dense_analysis(prior, name, obs, taper_at, inflation=1.0, hx=None):
    hx = observed(prior, obs) if hx is None else hx
    return dense.letkf(prior[name].values, hx, obs.value.values, obs.error.values, taper_at, inflation)


@pytest.mark.parametrize("inflation", [None, 1.3])
@pytest.mark.parametrize("count", [3, 60])
def test_whole_columns(inflation, count):
    prior = cases.state()
    obs = cases.scattered(prior, "t", count)
    result = geoda.assimilate(prior, obs, localization=GaspariCohn(cutoff="1200 km"), inflation=inflation)
    taper = horizontal_taper(prior, obs, 1200)
    for name in ("t", "t2m"):
        expected = dense_analysis(prior, name, obs, lambda *index: taper[index[-2:]], inflation or 1)
        assert_allclose(result.analysis[name], expected, **EXACT)


@pytest.mark.parametrize(
    ("vertical", "cutoff", "height"),
    [
        ("0.9 lnp", 0.9, np.log),
        ("350 hPa", 350, np.asarray),
        ("2.5 levels", 2.5, lambda p: np.interp(np.log(p), np.log(cases.LEVELS), range(5))),
    ],
)
def test_vertical_taper_with_surface_fields_and_observations_at_the_lowest_level(vertical, cutoff, height):
    prior = cases.state()
    aloft, surface = cases.scattered(prior, "t", 40), cases.scattered(prior, "t2m", 15, seed=5)
    localization = GaspariCohn(cutoff="1500 km", vertical=vertical)
    result = geoda.assimilate(prior, [aloft, surface], localization=localization)

    hx = np.hstack([observed(prior, aloft), observed(prior, surface)])
    both = cases.points(
        "t",
        *(np.append(aloft[name], surface[name]) for name in ("latitude", "longitude")),
        **{name: np.append(aloft[name], surface[name]) for name in ("value", "error")},
    )
    taper = horizontal_taper(prior, both, 1500)
    at = height(np.append(aloft.pressure, np.full(15, 1000.0)))
    by_level = dense.gaspari_cohn(height(cases.LEVELS)[:, None] - at, cutoff)
    expected = dense_analysis(prior, "t", both, lambda k, j, i: taper[j, i] * by_level[k], hx=hx)
    assert_allclose(result.analysis.t, expected, **EXACT)
    expected = dense_analysis(prior, "t2m", both, lambda j, i: taper[j, i] * by_level[-1], hx=hx)
    assert_allclose(result.analysis.t2m, expected, **EXACT)


@pytest.mark.parametrize("time", [None, "5 h"])
def test_each_observation_meets_the_prior_at_its_own_time(time):
    prior = cases.state(hours=[0, 3, 9]).drop_dims("level")
    obs = cases.scattered(prior, "t2m", 50)
    result = geoda.assimilate(prior, obs, localization=GaspariCohn(cutoff="1500 km", time=time))
    taper = horizontal_taper(prior, obs, 1500)
    by_time = dense.gaspari_cohn(hours(prior.time)[:, None] - hours(obs.time), 5 if time else np.inf)
    expected = dense_analysis(prior, "t2m", obs, lambda t, j, i: taper[j, i] * by_time[t])
    assert_allclose(result.analysis.t2m, expected, **EXACT)


def test_a_retrieval_is_tapered_by_its_kernel_and_weights():
    prior = cases.hybrid_state()
    obs = cases.retrievals(prior, 25)
    result = geoda.assimilate(prior, obs, localization=GaspariCohn(cutoff="1500 km", vertical="1.2 lnp"))

    layers = np.log((obs.pressure_bounds.values[:, 1:] + obs.pressure_bounds.values[:, :-1]) / 2)
    weights = (obs.averaging_kernel * obs.pressure_weight).values

    def shape(height):
        return (weights * dense.gaspari_cohn(height - layers, 1.2)).sum(axis=1)

    peak = np.max([shape(layer[:, None]) for layer in layers.T], axis=0)
    levels = np.log(prior.ap + prior.b * prior.ps).mean("member").values
    taper, hx = horizontal_taper(prior, obs, 1500), geoda.observe(prior, obs).values

    def taper_at(k, j, i):
        return taper[j, i] * np.minimum(shape(levels[k, j, i]) / peak, 1)

    assert_allclose(
        result.analysis.ch4, dense_analysis(prior, "ch4", obs, taper_at, hx=hx), rtol=0, atol=2e-16
    )
    expected = dense_analysis(prior, "ps", obs, lambda j, i: taper_at(-1, j, i), hx=hx)
    assert_allclose(result.analysis.ps, expected, rtol=0, atol=1500e-8)


@pytest.mark.parametrize("inflation", [1.0, 1.5])
def test_without_localization_it_is_the_kalman_analysis(inflation):
    prior = cases.state(members=12)
    obs = cases.scattered(prior, "t", 30)
    result = geoda.assimilate(prior, obs, localization=None, inflation=inflation)

    x = prior.t.values.reshape(12, -1)
    axes = np.log(prior.level.values), prior.lat.values, prior.lon.values
    basis = np.eye(x.shape[1]).reshape(-1, *prior.t.shape[1:])
    h = dense.interpolate(axes, basis, [np.log(obs.pressure), obs.latitude, obs.longitude]).T
    b = inflation * np.cov(x.T)
    gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + np.diag(obs.error.values**2))
    analysis = result.analysis.t.values.reshape(12, -1)
    assert_allclose(analysis.mean(0), x.mean(0) + gain @ (obs.value.values - h @ x.mean(0)), **EXACT)
    assert_allclose(np.cov(analysis.T), b - gain @ h @ b, **EXACT)


def test_one_observation_near_the_pole_spreads_by_great_circle_distance():
    prior = cases.state(lat=np.arange(60.0, 91, 5), lon=np.arange(0.0, 361, 30), members=4).drop_dims("level")
    prior["t2m"][:] = 280 + np.array([-1.5, -0.5, 0.5, 1.5])[:, None, None]
    obs = cases.points("t2m", 89.9, 123.0, value=282.0, error=1.0)
    result = geoda.assimilate(prior, obs, localization=GaspariCohn(cutoff="2500 km"))
    weight = horizontal_taper(prior, obs, 2500)[..., 0] * 5 / 3
    assert_allclose(result.diagnostics.t2m_increment, 2 * weight / (weight + 1), **EXACT)
    analysis = result.analysis.t2m.values
    assert (analysis[:, -1] == analysis[:, -1, :1]).all()
    assert (analysis[..., 0] == analysis[..., -1]).all()


def test_tiny_errors_and_duplicates_stay_exact():
    prior = cases.state().drop_dims("level")
    obs = cases.scattered(prior, "t2m", 4, error=1e-3).isel(obs=[0, 1, 2, 3, 3, 3])
    result = geoda.assimilate(prior, obs, localization=GaspariCohn(cutoff="30000 km"))
    taper = horizontal_taper(prior, obs, 30000)
    assert_allclose(result.analysis.t2m, dense_analysis(prior, "t2m", obs, lambda j, i: taper[j, i]), **EXACT)


def test_the_smallest_float_serves_as_the_error_of_a_perfect_observation():
    obs = cases.points("t2m", 38, 5, value=281.0, error=np.finfo(float).tiny)
    result = geoda.assimilate(cases.state(), obs, localization=GaspariCohn(cutoff="900 km"))
    assert_allclose(result.analysis.t2m.sel(lat=38, lon=5), 281.0, **EXACT)


@pytest.mark.parametrize("dtype", ["float32", ">f4", "float16"])
def test_narrow_types_are_analysed_in_float64_and_cast_back(dtype):
    prior = cases.state(dtype=dtype)
    obs = cases.scattered(prior, "t", 30)
    localization = GaspariCohn(cutoff="1200 km")
    analysis = geoda.assimilate(prior, obs, localization=localization).analysis
    wide = geoda.assimilate(prior.astype(float), obs, localization=localization).analysis
    assert analysis.t.dtype == dtype
    assert (analysis.t.values == wide.t.values.astype(dtype)).all()


def test_feedback_diagnostics_and_summary_follow_their_definitions():
    prior = cases.state()
    obs = cases.scattered(prior, "t", 40, use=np.arange(40) < 30)
    result = geoda.assimilate(prior, obs, localization=GaspariCohn(cutoff="1200 km"), inflation=1.21)
    before, after = observed(prior, obs), observed(result.analysis, obs)
    feedback = result.feedback["t"]
    assert_allclose(feedback.prior_mean, before.mean(0), **EXACT)
    assert_allclose(feedback.prior_spread, 1.1 * before.std(0, ddof=1), **EXACT)
    assert_allclose(feedback.analysis_mean, after.mean(0), **EXACT)
    assert_allclose(feedback.analysis_spread, after.std(0, ddof=1), **EXACT)

    diagnostics = result.diagnostics
    assert_allclose(diagnostics.t_increment, (result.analysis.t - prior.t).mean("member"), **EXACT)
    assert_allclose(diagnostics.t_prior_spread, 1.1 * prior.t.std("member", ddof=1), **EXACT)
    assert_allclose(diagnostics.t2m_analysis_spread, result.analysis.t2m.std("member", ddof=1), **EXACT)
    assert (diagnostics.observation_count == (horizontal_taper(prior, obs, 1200)[..., :30] > 0).sum(-1)).all()

    omb, oma = obs.value.values - before.mean(0), obs.value.values - after.mean(0)
    predicted = 1.21 * before.var(0, ddof=1) + obs.error.values**2
    summary = result.summary().sel(set="t")
    assert (summary.n_total, summary.n_used, summary.n_withheld) == (40, 30, 10)
    assert_allclose(summary.omb_rms, np.sqrt(np.mean(omb[:30] ** 2)))
    assert_allclose(summary.oma_rms, np.sqrt(np.mean(oma[:30] ** 2)))
    assert_allclose(summary.withheld_oma_rms, np.sqrt(np.mean(oma[30:] ** 2)))
    assert_allclose(summary.chi2, np.mean(omb[:30] ** 2 / predicted[:30]))
    assert_allclose(summary.error_estimate, np.sqrt(np.mean(omb[:30] * oma[:30])))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kept", [{"lat": [2]}, {"lat": [2], "lon": [3]}, {"lat": 2}, {"lat": 2, "lon": 3}])
def test_one_row_or_one_column_equals_its_part_of_the_whole(kept, lazy):
    prior = cases.state()
    obs, localization = cases.points("t", [38, 38], 5, pressure=[300, 700]), GaspariCohn(cutoff="900 km")
    part = prior.isel(kept).chunk() if lazy else prior.isel(kept)
    found = geoda.assimilate(part, obs, localization=localization).compute()
    whole = geoda.assimilate(prior, obs, localization=localization)
    assert_allclose(found.analysis.t, whole.analysis.t.isel(kept), **EXACT)
    assert_allclose(found.diagnostics.t2m_increment, whole.diagnostics.t2m_increment.isel(kept), **EXACT)

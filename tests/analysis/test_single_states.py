"""Optimal interpolation and perturbation on the kinds of single state that users have."""

import numpy as np
import pytest
import xarray as xr

import geoda
from tests import cases, dense
from tests.analysis.world import assert_close

NEAR = geoda.GaspariCohn(cutoff="900 km")
ENSEMBLE = cases.state()
FIELD = ENSEMBLE.isel(member=0, drop=True)
STATIONS = cases.scattered(ENSEMBLE, "t2m", 20)


def interpolated(background=FIELD, observations=STATIONS, **settings):
    settings = {"background_error": 1.3, "correlation": NEAR, "outlier": None} | settings
    return geoda.optimal_interpolation(background, observations, **settings)


def tapers(state, obs):
    """Between (lat, lon, obs), and among the observations."""
    place = obs.latitude.values, obs.longitude.values
    gridded = dense.haversine_km(state.lat.values[:, None, None], state.lon.values[:, None], *place)
    among = dense.haversine_km(*(each[:, None] for each in place), *place)
    return dense.gaspari_cohn(gridded, 900), dense.gaspari_cohn(among, 900)


@pytest.mark.parametrize("chunks", [None, {"lat": 2}])
def test_an_ensemble_of_one_is_a_single_state(chunks, tmp_path):
    background = ENSEMBLE.isel(member=[0]).transpose("level", "member", ...)
    result = interpolated(background.chunk(chunks) if chunks else background)
    expected = interpolated().analysis.t2m.expand_dims(member=[0])
    xr.testing.assert_identical(result.analysis.compute(), background.assign(t2m=expected))
    result.to_netcdf(tmp_path / "out.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc").t2m, expected)


@pytest.mark.parametrize("selection", [0, [0]])
def test_a_selected_member_can_be_perturbed(selection):
    settings = {"spread": 1.0, "correlation": NEAR, "members": 4}
    found = geoda.perturb(ENSEMBLE.isel(member=selection), **settings)
    xr.testing.assert_identical(found, geoda.perturb(FIELD, **settings))


def test_an_empty_list_leaves_the_background():
    with pytest.warns(geoda.GeodaWarning, match="No observation could be assimilated"):
        xr.testing.assert_identical(interpolated(observations=[]).analysis, FIELD)


@pytest.mark.parametrize("error", [1e-6, 1.0, 1e6])
def test_float32_with_a_taper_in_time_a_window_and_huber_weights(error):
    state = cases.state(hours=[0, 6, 12], dtype="f4").t2m.isel(member=0, drop=True)
    obs = cases.scattered(state.to_dataset(), "t2m", 30, error=error)
    result = interpolated(
        state,
        obs,
        correlation=geoda.GaspariCohn(cutoff="900 km", time="9 h"),
        window=("2024-03-01T02", "2024-03-01T11"),
        huber=0.5,
    )
    hours = (obs.time.values - cases.START) / np.timedelta64(1, "h")
    inside = (hours > 2) & (hours <= 11)
    obs, hours = obs.isel(obs=inside), hours[inside]
    d = obs.value.values - geoda.observe(state.astype(float), obs).values
    r = error**2 * np.maximum(1, np.abs(d) / (0.5 * np.hypot(1.3, error)))
    gridded, among = tapers(state, obs)
    weights = np.linalg.solve(1.69 * among * dense.gaspari_cohn(hours[:, None] - hours, 9) + np.diag(r), d)
    onward = dense.gaspari_cohn(np.array([0, 6, 12])[:, None] - hours, 9)
    expected = state.values + (1.69 * gridded * onward[:, None, None]) @ weights
    np.testing.assert_allclose(result.analysis.t2m, expected, rtol=1e-7)


@pytest.mark.parametrize("pascals", [None, 4e4])
def test_retrievals_with_a_static_covariance(pascals):
    state = cases.hybrid_state(lid=0).isel(member=0, drop=True)
    state["ps"] = state.ps * 0 + 1e5
    obs = cases.retrievals(state, 12)
    correlation = geoda.GaspariCohn(cutoff="900 km", vertical=pascals and f"{pascals} Pa")
    result = interpolated(state, obs, background_error=2e-8, correlation=correlation)

    kernel = (obs.averaging_kernel * obs.pressure_weight).values
    layers = (obs.pressure_bounds.values[:, 1:] + obs.pressure_bounds.values[:, :-1]) / 2
    levels, pascals = state.ap.values + state.b.values * 1e5, pascals or np.inf
    between = dense.gaspari_cohn(layers[:, :, None, None] - layers, pascals)
    upward = (dense.gaspari_cohn(levels[:, None, None] - layers, pascals) * kernel).sum(axis=2)
    gridded, among = tapers(state, obs)
    among = 400 * among * np.einsum("ik,ikjl,jl->ij", kernel, between, kernel)
    weights = np.linalg.solve(among + 25 * np.eye(12), obs.value.values - geoda.observe(state, obs).values)
    assert_close(
        result.diagnostics.ch4_increment * 1e9, 400 * upward[:, None, None] * gridded @ weights, 1e-7
    )
    assert_close(result.feedback["ch4"].prior_spread, np.sqrt(np.diag(among)), 1e-7)


def test_in_log_space_the_error_is_relative_and_the_spreads_are_in_the_variables_units():
    background = FIELD.t2m * 0 + 200
    share = xr.full_like(background, 0.01).assign_attrs(units="1")
    obs = cases.points("t2m", 38, 5, value=204, error=2.0)
    result = interpolated(background, obs, background_error=share, log_space="t2m", analysis_error=True)
    at_station = result.diagnostics.sel(lat=38, lon=5)
    assert_close(200 + at_station.t2m_increment, 200 * np.exp(0.01))
    assert_close(at_station.t2m_prior_spread, 2.0)
    assert_close(at_station.t2m_analysis_spread, 2 * np.exp(0.01) / np.sqrt(2))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"background_error": {}}, "is empty"),
        ({"background_error": (FIELD.t2m - 280).chunk(lat=2)}, "not negative"),
        ({"bounds": {"t": (280, None)}}, "not among the updated variables"),
        ({"ensemble": ENSEMBLE.rename(t="a", t2m="b")}, "members of none of"),
    ],
)
def test_settings_that_cannot_apply_are_refused(settings, message):
    with pytest.raises(geoda.InputError, match=message):
        interpolated(**settings).compute()


def test_under_a_taper_in_time_observations_without_one_count_at_the_backgrounds():
    state = cases.state(hours=[0]).t2m.isel(member=0, drop=True)
    hours = np.resize([-2, 2], 20) * np.timedelta64(1, "h")
    timed, untimed = (
        STATIONS.assign(time=("obs", cases.START + hours)),
        cases.scattered(FIELD, "t2m", 9, seed=4),
    )
    correlation = geoda.GaspariCohn(cutoff="900 km", time="5 h")
    found, expected = (
        interpolated(state, [timed, each], correlation=correlation).analysis.t2m
        for each in (untimed, untimed.assign(time=("obs", np.repeat(cases.START, 9))))
    )
    assert_close(found, expected)

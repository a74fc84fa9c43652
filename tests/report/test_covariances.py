"""The report's covariance by distance, against dense algebra and fields drawn from a known covariance."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from geoda import Matern, Trend, plots
from geoda.plots import covariances, observed
from geoda.plots.covariances import Covariances
from geoda.plots.figures import png
from geoda.plots.sources import open_subject
from geoda.report import contents
from tests import dense

STATE = xr.Dataset(
    {
        "p": (("lat", "lon"), np.full((11, 11), 1e5), {"units": "Pa"}),
        "orog": (("lat", "lon"), np.zeros((11, 11)), {"units": "m", "standard_name": "surface_altitude"}),
    },
    {"lat": np.linspace(40, 50, 11), "lon": np.linspace(0, 14, 11)},
)
CORRELATION = Matern(length="25 km", smoothness=1.5, fields={"elevation": 800}) + Trend(
    fields={"latitude": (45, 3), "elevation": (500, 1000)}
)


def drawn(count, seed=0):
    """Stations in hPa with errors of 2 hPa and `CORRELATION`; their distances, Matérn term and trends."""
    random = np.random.default_rng(seed)
    north, east, up = random.uniform([40, 0, 0], [50, 14, 1000], (count, 3)).T
    km = 2 * 6371 * np.sin(dense.haversine_km(north[:, None], east[:, None], north, east) / 6371 / 2)
    r = np.hypot(km / 25, (up[:, None] - up) / 800)
    b, trends = 4 * (1 + r) * np.exp(-r), np.column_stack([north**0, (north - 45) / 3, (up - 500) / 1000])
    d = np.linalg.cholesky(b + 0.25 * np.eye(count)) @ random.standard_normal(count) + trends @ [3, -2, 2]
    given = geoda.point_observations(
        variable="p", value=1000 + d, units="hPa", latitude=north, longitude=east, error=0.5
    )
    return given.assign(elevation=("obs", up, {"units": "m"})), km, b, trends


def analysed(given, **keywords):
    keywords = {"background_error": 200.0, "correlation": CORRELATION, "outlier": None} | keywords
    return geoda.optimal_interpolation(STATE, given, **keywords)


def shown(source):
    return Covariances.of(open_subject(source), "p")


def test_every_number_equals_dense_algebra():
    given, km, b, trends = drawn(200)
    removal = np.eye(200) - trends @ np.linalg.pinv(trends)
    residual = removal @ (given["value"].values - 1000)
    matrices = km, np.outer(residual, residual), b, removal @ (b + 0.25 * np.eye(200)) @ removal
    wanted = covariances._binned(np.array([each[np.triu_indices(200, 1)] for each in matrices]))[0]
    assert_allclose(np.transpose(shown(analysed(given))[:4]), wanted, rtol=1e-4, atol=1e-6)


def test_the_dots_follow_the_true_covariance_and_not_a_wrong_one():
    given = drawn(1500)[0]
    right, wrong = shown(analysed(given)), shown(analysed(given, background_error=400.0))
    assert right.km[0] < 10
    assert right.km[-1] > 500
    assert not right.omissions
    assert np.sqrt(np.mean((right.empirical - right.expected) ** 2)) < 0.4
    assert_allclose(wrong.empirical, right.empirical, atol=1e-8)
    assert_allclose(wrong.model, 4 * right.model)


@pytest.mark.parametrize("error", [200.0, "2 hPa", {"p": 200.0}, {"p": "0.2 kPa"}])
def test_a_hybrid_shows_its_static_share_in_the_sets_units(error, tmp_path):
    given, members = (
        drawn(100)[0],
        geoda.perturb(STATE, spread={"p": 100.0}, correlation=CORRELATION, members=5),
    )
    blend = {"ensemble": members, "localization": geoda.GaspariCohn(cutoff="300 km"), "static_weight": 0.6}
    own = shown(analysed(given, background_error=error, **blend).to_netcdf(tmp_path / "a.nc")[0])
    assert_allclose(own.model, 0.6 * shown(analysed(given)).model)
    assert "without the ensemble's share, whose weight is 0.4" in own.caption


def test_a_field_that_the_feedback_lacks_is_named():
    own = shown(analysed(drawn(200)[0].drop_vars("elevation")))
    assert "lacks elevation" in own.caption
    assert_allclose(own.model, 4 * (1 + own.km / 25) * np.exp(-own.km / 25), atol=0.05)


def test_there_is_no_picture_where_it_cannot_be_right():
    given, field = drawn(100)[0], STATE.p / 500
    assert_allclose(shown(analysed(given, background_error=field)).model, shown(analysed(given)).model)
    assert shown(analysed(given.drop_vars("elevation"), background_error=field)) is None
    assert shown(analysed(given, correlation=geoda.GaspariCohn(cutoff="300 km"))) is None
    for count in 1, 3, 8:
        assert shown(analysed(given.isel(obs=slice(count)))) is None


def test_cycles_are_not_paired_and_have_their_own_trends():
    subject = open_subject(analysed(drawn(30)[0], correlation=Matern(length="99 km") + Trend()))
    table = subject.feedback["p"]
    cycles = [table.assign(value=table["value"] + 9 * n, cycle=table["status"] * 0 + n) for n in range(2)]
    run = replace(subject, cycles=xr.Dataset(), read_feedback=lambda: {"p": xr.concat(cycles, "obs")})
    once, twice = shown(subject), shown(run)
    assert twice.pairs < 30 * 29
    assert abs(twice.empirical[-3:]).max() < 2 * abs(once.empirical).max() < 15


def test_the_report_has_the_picture_and_the_contradicted(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "png", lambda figure, dpi: b"")
    given = drawn(400)[0]
    given["value"].values[7] += 30
    result = analysed(given, buddy=4.0)
    page = geoda.write_report(result, tmp_path / "page.html").read_text("utf-8")
    assert png(shown(result).figure("p"))
    assert "The dots should follow the solid line" in page
    assert "Contradicted" in page
    assert "contradicted: 1" in plots.statuses(result).axes[0].get_legend_handles_labels()[1]
    assert len(set(observed._STATUS_COLOURS)) == len(geoda.Status)

"""Results of docs/theory.md that hold for every method on a grid."""

import re
from pathlib import Path

import numpy as np
import pytest

import geoda
from tests import cases
from tests.analysis.world import World, assert_close, centred

ROOT = Path(__file__).parents[2]
METHODS = ["letkf", "denkf", "lenkf", "enkf", "hybrid", "enoi"]
TAPER = geoda.GaspariCohn(cutoff="1500 km")
PLACES = {"lat": [34.0, 38.0, 38.0], "lon": [0.0, 0.0, 5.0]}


def analysed_mean(prior, obs, method, *, background_error=1.0):
    settings = {"localization": TAPER, "outlier": None}
    static, mean = {"background_error": background_error, "correlation": TAPER}, prior.mean("member")
    if method == "optimal_interpolation":
        return geoda.optimal_interpolation(mean, obs, outlier=None, **static).analysis
    if method == "enoi":
        return geoda.optimal_interpolation(mean, obs, ensemble=prior, **settings).analysis
    settings |= static if method == "hybrid" else {"method": method}
    analysis = geoda.assimilate(prior, obs, **settings).analysis
    assert np.isfinite(analysis.to_dataarray()).all()
    return analysis.mean("member")


@pytest.mark.parametrize("method", [*METHODS, "optimal_interpolation"])
@pytest.mark.parametrize("error", [1e-5, 1e-12])
def test_perfect_observations_are_fitted(method, error):
    obs = cases.points("t2m", *PLACES.values(), value=[283.0, 277.0, 281.0], error=error)
    analysis = analysed_mean(cases.state(), obs, method)
    assert np.isfinite(analysis.to_dataarray()).all()
    assert_close(geoda.observe(analysis, obs), obs.value, 1e-7)


@pytest.mark.parametrize("method", [*METHODS, "optimal_interpolation"])
@pytest.mark.parametrize("spread", [1e-5, 1e-9])
def test_a_perfect_prior_stays(method, spread):
    prior = cases.state()
    prior = prior.copy(data={name: 280 + spread * (prior[name].values - 280) for name in prior})
    obs = cases.points("t2m", *PLACES.values(), value=283.0)
    moved = analysed_mean(prior, obs, method, background_error=spread) - prior.mean("member")
    assert_close(moved.to_dataarray(), 0, 100 * spread**2 + 1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("b12", [0.0, -0.8])
def test_an_unobserved_variable_moves_through_its_covariance(method, b12):
    prior = cases.state(members=4)[["t2m"]]
    first, second = np.sqrt(3) / 2 * np.array([[1, 1, -1, -1], [1, -1, 1, -1]])  # orthonormal as samples
    for name, anomalies in {"t2m": 2 * first, "skin": b12 / 2 * first + second}.items():
        prior[name] = prior.t2m.copy(data=280 + anomalies[:, None, None] * np.ones(prior.t2m.shape))
    obs = cases.points("t2m", 38, 5, value=283.0, error=1.0)
    moved = analysed_mean(prior, obs, method, background_error=2.0).sel(lat=38, lon=5) - 280
    # Half of a hybrid's covariance is static, and that half links no variables.
    share = 0.5 if method == "hybrid" else 1.0
    assert_close([moved.t2m, moved.skin], np.array([4, share * b12]) * 3 / (4 + 1))


def test_what_each_transform_does_to_the_covariance():
    world = World.make()
    x, h, r = centred(world.x), world.h, world.r
    b = np.cov(x)
    gain = np.linalg.solve(h @ b @ h.T + r, h @ b).T
    exact = b - gain @ h @ b
    assert_close(np.cov(world.analysed(localization=None)), exact)
    halved = world.analysed(localization=None, method="denkf")
    assert_close(np.cov(halved), exact + gain @ h @ b @ h.T @ gain.T / 4)
    unperturbed = world.analysed(localization=None, method="enkf") - gain @ world.perturbations()
    assert_close(np.cov(unperturbed), exact - gain @ r @ gain.T)


def test_the_local_filters_share_their_mean():
    world = World.make()
    means = [world.analysed(method=method).mean(1) for method in ("denkf", "lenkf")]
    assert_close(means, [world.analysed().mean(1)] * 2)


def test_a_missing_background_error_leaves_its_point_unchanged():
    background = cases.state().t2m.isel(member=0, drop=True)
    known = (background.lat != 42) | (background.lon != 5)
    result = geoda.optimal_interpolation(
        background,
        cases.points("t2m", 34, 5, value=283.0),
        background_error=(background * 0 + 1).where(known),
        correlation=geoda.GaspariCohn(cutoff="9000 km"),
    )
    np.testing.assert_array_equal(result.analysis.t2m != background, known)


def test_cited_equations_exist():
    stated = re.findall(r"^    \((\d+)\) ", (ROOT / "docs/theory.md").read_text(encoding="utf-8"), re.M)
    assert stated == [str(number + 1) for number in range(len(stated))]
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "geoda").rglob("*.py"))
    cited = {number for pair in re.findall(r"equations? (\d+)(?: to (\d+))?", source) for number in pair}
    assert set() < cited - {""} <= set(stated)

"""Every method gives the same bits for any chunks and order, stays lazy, and writes its files."""

import dask
import numpy as np
import pytest
import xarray as xr

import geoda
from tests import cases
from tests.analysis.world import CORRELATION, LOCALIZATION

STATIC = {"background_error": {"t": 1.0, "t2m": 2.0}, "correlation": CORRELATION}
ERRORS = {
    "t": geoda.ErrorCorrelation(cutoff="700 km", independent=0.3),
    "t2m": geoda.ErrorCorrelation(time="3 h", independent=0.1),
}
EVERY_INFLATION = geoda.Inflation(
    additive=0.3,
    additive_correlation=CORRELATION,
    factor={"t": 1.1},
    adaptive=0.1,
    rtpp=0.2,
    rtps=0.3,
    capped=1.1,
)
SETTINGS = {
    "enkf": {"method": "enkf", "error_correlation": ERRORS},
    "hybrid": STATIC | {"affects": {"t2m": "t2m"}},
    "lenkf": {
        "method": "lenkf",
        "error_correlation": ERRORS,
        "localization": {"t": LOCALIZATION, "t2m": CORRELATION},
    },
    "global": {"method": "lenkf", "localization": None},
    "inflated": {
        "method": "denkf",
        "inflation": EVERY_INFLATION,
        "rotate": True,
        "log_space": "t",
        "bounds": {"t2m": (0, 999)},
    },
    "oi": STATIC | {"analysis_error": True},
}


def analyse(name, state, sets):
    settings = {"localization": LOCALIZATION} | SETTINGS[name]
    if name == "oi":
        return geoda.optimal_interpolation(state.isel(member=0, drop=True), sets, ensemble=state, **settings)
    return geoda.assimilate(state, sets, **settings)


def refuse(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("name", SETTINGS)
def test_the_same_bits(name, tmp_path):
    rng, prior = np.random.default_rng(0), cases.state(hours=[0, 6], members=5)
    sets = [cases.scattered(prior, variable, 30).isel(obs=[*range(30), 3, 3, 7]) for variable in ("t", "t2m")]

    expected = analyse(name, prior, sets)
    for chunks in ({"lat": 2, "lon": 4}, {"member": 2, "level": 3, "lat": 5}):
        shuffled = [each.isel(obs=rng.permutation(33)) for each in sets[::-1]]
        with dask.config.set(scheduler=refuse):
            lazy = analyse(name, prior.chunk(chunks), shuffled)
            assert lazy.analysis.t.chunks
            assert lazy.inflation
        found = lazy.compute(scheduler="synchronous")
        xr.testing.assert_identical(found.analysis, expected.analysis)
        xr.testing.assert_identical(found.diagnostics, expected.diagnostics)
    lazy.to_netcdf(tmp_path / "out.nc")
    np.testing.assert_array_equal(
        xr.load_dataset(tmp_path / "out.nc").t.transpose(*expected.analysis.t.dims), expected.analysis.t
    )


@pytest.mark.parametrize("name", SETTINGS)
def test_without_a_usable_observation_the_mean_stays(name):
    prior = cases.state(hours=[0, 6], members=5)
    sets = [cases.scattered(prior, variable, 3, use=False) for variable in ("t", "t2m")]
    with pytest.warns(geoda.GeodaWarning, match="No observation could be assimilated"):
        result = analyse(name, prior, sets)
    np.testing.assert_allclose(result.diagnostics.t2m_increment, 0, atol=1e-12)


@pytest.mark.parametrize("method", ["letkf", "denkf", "lenkf", "enkf", "hybrid", "oi"])
def test_every_operator_gives_the_same_bits_with_every_method(method):
    prior = cases.hybrid_state()
    points = {"pressure": np.linspace(100, 900, 12), "value": 1850.0, "error": 9.0, "units": "ppb"}
    sets = [
        cases.retrievals(prior, 12),
        cases.retrievals(prior, 12, on_layers=False, layers=3, seed=4),
        cases.scattered(prior, "ch4", 12, **points),
        cases.scattered(prior, "ps", 12, value=970.0, error=9.0, units="hPa").assign_coords(variable="own"),
    ]
    settings = {"localization": LOCALIZATION, "operators": {"own": lambda ps: np.sqrt(ps * 10)}}
    if method in ("hybrid", "oi"):
        settings |= {"background_error": {"ch4": 2e-8, "ps": 900.0}, "correlation": CORRELATION}
    else:
        settings["method"] = method

    def analysed(state):
        if method == "oi":
            return geoda.optimal_interpolation(state.isel(member=0), sets, ensemble=state, **settings)
        return geoda.assimilate(state, sets, **settings)

    with dask.config.set(num_workers=1):
        expected = analysed(prior)
    assert (expected.summary().n_used > 0).all()
    found = analysed(prior.chunk(lat=2, lon=4)).compute(scheduler="threads", num_workers=3)
    xr.testing.assert_identical(found.analysis, expected.analysis)


@pytest.mark.parametrize("method", ["letkf", "denkf", "lenkf", "enkf", "oi"])
@pytest.mark.parametrize("localization", [LOCALIZATION, None])
def test_tiny_errors_duplicates_zero_spread_and_float32_together_stay_finite(method, localization):
    prior = cases.state(dtype="float32")[["t"]]
    prior.t[..., :2, :2] = 280.0
    obs = cases.scattered(prior, "t", 20, error=1e-4).isel(obs=[*range(20), 3, 3, 7])
    settings = {"localization": localization, "outlier": None, "inflation": 1.1}
    if method == "oi":
        result = geoda.optimal_interpolation(prior.isel(member=0), obs, ensemble=prior, **settings)
    else:
        result = geoda.assimilate(prior, obs, method=method, **settings)
    assert abs(result.analysis.t - 280).max(skipna=False) < 100
    assert all(np.isfinite(each).all() for each in result.diagnostics.values())
    assert (result.analysis.t[..., :2, :2] == 280).all()

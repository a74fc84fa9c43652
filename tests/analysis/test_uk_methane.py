"""The United Kingdom's methane from NAME's footprints and EDGAR, against the answer of dense algebra."""

import numpy as np
import pytest
import xarray as xr

import geoda

NEAR = geoda.GaspariCohn(cutoff="500 km")


@pytest.fixture
def inversion(real_data):
    folder = real_data / "uk_methane"
    flux = xr.load_dataset(next(folder.glob("flux*.nc"))).flux.squeeze(drop=True)
    countries = xr.load_dataset(folder / "country_EUROPE.nc")
    ppb = geoda.open_footprints(folder / "*magl*.nc", flux=flux).enhancement
    given = {"value": 1.5 * ppb.sum(["lat", "lon"]), "error": 2.0, "units": "ppb"}
    towers = geoda.linear_observations(name="towers", sensitivity={"scale": ppb}, **given)
    area = geoda.area_weights(flux, codes=countries, region="United Kingdom")
    prior = xr.ones_like(flux, float).assign_attrs(units="1").to_dataset(name="scale")
    return prior, towers, {"UK": {"scale": flux * area * 16.04e-12 * 365 * 86400}}


def test_optimal_interpolation_gives_the_exact_total(inversion):
    prior, towers, totals = inversion
    result = geoda.optimal_interpolation(prior, towers, background_error=0.5, correlation=NEAR, totals=totals)
    found = result.totals.sel(total="UK")
    assert found.prior_mean == pytest.approx(1.011, abs=0.002)
    assert found.analysis_mean == pytest.approx(1.603, abs=0.0005)
    assert found.analysis_spread == pytest.approx(0.155, abs=0.0005)


def test_the_letkf_comes_near_it(inversion):
    prior, towers, totals = inversion
    ensembles = (
        geoda.perturb(prior, members=40, spread=0.5, correlation=NEAR, seed=seed) for seed in range(5)
    )
    found = [geoda.assimilate(each, towers, localization=NEAR, totals=totals).totals for each in ensembles]
    assert np.mean([each.analysis_mean.item() for each in found]) == pytest.approx(1.603, abs=0.15)

"""The same problem, spelt differently, has the same answer."""

import numpy as np
import pytest
import xarray as xr

import geoda
from geoda import GaspariCohn
from tests import cases

LOCALIZATION = GaspariCohn(cutoff="3000 km", vertical="1 lnp")


def analyse(prior, obs, localization=LOCALIZATION, **settings):
    return geoda.assimilate(prior, obs, localization=localization, **settings).analysis


def assert_close(found, expected):
    xr.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.fixture
def globe():
    prior = cases.state(lat=np.linspace(-75, 75, 7), lon=np.arange(0.0, 360, 30))
    obs = cases.scattered(prior, "t", 60)
    obs["longitude"][:10] = np.linspace(331, 359.9, 10)
    return prior, obs


def test_a_global_grid_has_no_seam(globe):
    prior, obs = globe
    expected = analyse(prior, obs)
    assert_close(analyse(prior.roll(lon=5, roll_coords=True), obs).sortby("lon"), expected)
    centred = prior.assign_coords(lon=(prior.lon + 180) % 360 - 180).sortby("lon")
    found = analyse(centred, obs)
    assert_close(found.assign_coords(lon=found.lon % 360).sortby("lon"), expected)
    assert_close(analyse(prior, obs.assign(longitude=obs.longitude - 360)), expected)


@pytest.mark.parametrize("west", [350.0, 170.0])
def test_a_region_across_0_or_180_degrees_is_narrow(west):
    prior = cases.state(lon=(west + np.arange(0.0, 21, 5) + 180 * (west < 200)) % 360 - 180 * (west < 200))
    obs = cases.points("t2m", [40] * 4, west + np.array([8, 12, 30, 190]))
    status = geoda.assimilate(prior, obs, localization=LOCALIZATION).feedback["t2m"].status
    assert (status == 0).values.tolist() == [True, True, False, False]


@pytest.mark.parametrize("dim", ["lat", "lon", "level", "member"])
@pytest.mark.parametrize("vertical", ["1 lnp", "3 levels"])
def test_flipping_or_transposing_an_axis_changes_nothing(globe, dim, vertical):
    prior, obs = globe
    localization, flip = GaspariCohn(cutoff="3000 km", vertical=vertical), {dim: slice(None, None, -1)}
    found = analyse(prior.isel(flip).transpose(dim, ...), obs, localization)
    assert_close(
        found.isel(flip).transpose("member", "level", "lat", "lon"), analyse(prior, obs, localization)
    )


def test_other_units_give_the_same_analysis(globe):
    prior, obs = globe
    expected = analyse(prior, obs)
    celsius = obs.assign(value=(obs.value - 273.15).assign_attrs(units="degC"))
    assert_close(analyse(prior, celsius), expected)
    fahrenheit = obs.assign(
        value=(obs.value * 1.8 - 459.67).assign_attrs(units="degF"), error=obs.error * 1.8
    )
    assert_close(analyse(prior, fahrenheit), expected)
    pascals = obs.assign(pressure=(obs.pressure * 100).assign_attrs(units="Pa"))
    assert_close(analyse(prior, pascals), expected)
    assert_close(analyse(prior, obs, GaspariCohn(cutoff="3e6m", vertical="1lnp")), expected)


def test_the_seed_does_not_matter_where_nothing_is_drawn(globe):
    xr.testing.assert_identical(analyse(*globe, seed=3), analyse(*globe))


def test_an_analysis_beyond_the_packed_range_reads_back_right(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 2e-4, "add_offset": 280.0, "_FillValue": -32768}
    cases.state().to_netcdf(tmp_path / "prior.nc", encoding={"t2m": packing})
    obs = cases.points("t2m", 38, 5, value=295.0, error=0.01)
    result = geoda.assimilate(
        xr.load_dataset(tmp_path / "prior.nc"), obs, localization=LOCALIZATION, outlier=None
    )
    result.to_netcdf(tmp_path / "ours.nc")
    result.analysis.to_netcdf(tmp_path / "xarrays.nc")
    assert result.analysis.t2m.max() > 294
    for name in ("ours.nc", "xarrays.nc"):
        assert (xr.load_dataset(tmp_path / name).t2m.values == result.analysis.t2m.values).all()

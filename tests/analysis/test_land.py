"""A land mask or a fill value means what NaN means, and the numbers under it keep their bits."""

import numpy as np
import pytest
import xarray as xr

import geoda
from tests import cases

TAPER = geoda.GaspariCohn(cutoff="1500 km")
SETTINGS = {
    "maps": {"maps": True, "inflation": 1.2},
    "bounded": {"log_space": "t2m", "bounds": {"t2m": (200, 400)}, "rotate": True},
    "fields": {"inflation": geoda.Inflation(factor={"t2m": 1.3}, additive=0.2, additive_correlation=TAPER)},
    "hybrid": {"method": "enkf", "background_error": 1.0, "correlation": TAPER},
    "single": {"background_error": 1.0, "correlation": TAPER, "maps": True},
}


def analyse(name, state, obs):
    if name == "single":
        return geoda.optimal_interpolation(state.isel(member=0), obs, **SETTINGS[name]).compute()
    return geoda.assimilate(state, obs, localization=TAPER, **SETTINGS[name]).compute()


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("spelling", ["mask", "fill"])
def test_land_is_analysed_as_if_it_were_nan(name, spelling):
    state = cases.state()[["t2m"]].rename_dims(lat="eta_rho", lon="xi_rho")  # which makes it ROMS
    obs, wet = cases.scattered(state, "t2m", 20), (state.lat > 35) | (state.lon > 0)
    blanked = state.where(wet)
    if spelling == "mask":  # The members differ on land, as they do in a cell that has fallen dry.
        state = state.assign(t2m=state.t2m.where(wet, state.t2m - 280), mask_rho=wet * 1.0)
    else:
        state["t2m"] = state.t2m.where(wet, -999).assign_attrs(missing_value=-999.0)
    expected = analyse(name, blanked, obs)
    for each in (state, state.chunk(eta_rho=3)):
        found, prior = analyse(name, each, obs), state.isel(member=0) if name == "single" else state
        xr.testing.assert_equal(found.analysis.t2m, expected.analysis.t2m.fillna(prior.t2m))
        for label in expected.diagnostics.keys() - {"observation_count"}:
            xr.testing.assert_equal(found.diagnostics[label], expected.diagnostics[label])
            assert (found.diagnostics[label].notnull() == wet).all()


def test_a_fill_value_in_one_member_does_not_reach_the_others():
    state = cases.state()[["t2m"]]
    state.t2m[2, 3, 3], state.t2m.attrs["missing_value"] = 1e20, 1e20
    with pytest.warns(geoda.GeodaWarning, match="missing in some members only at 1 points"):
        found = geoda.assimilate(state, cases.scattered(state, "t2m", 20), localization=TAPER).analysis
    np.testing.assert_array_equal(found.t2m[:, 3, 3], state.t2m[:, 3, 3])


def test_the_diagnostics_of_a_real_roms_file_are_missing_on_land(real_data):
    roms = xr.load_dataset(real_data / "grids" / "Nordic_subset_day1.nc")
    near, wet = geoda.GaspariCohn(cutoff="40 km"), roms.mask_rho.values > 0.5
    prior = geoda.perturb(roms, members=5, spread={"zeta": 0.1}, correlation=near)
    place = roms.lat_rho.values[wet][::40], roms.lon_rho.values[wet][::40]
    obs = cases.points("zeta", *place, value=0.3, error=0.2, units="m")
    result = geoda.assimilate(prior, obs, localization=near, maps=True)
    maps = [each for name, each in result.diagnostics.items() if name.startswith("zeta_")]
    assert len(maps) == 6
    for each in maps:
        np.testing.assert_array_equal(each.notnull().squeeze(), wet)
    np.testing.assert_array_equal(result.analysis.zeta.values[..., ~wet], prior.zeta.values[..., ~wet])

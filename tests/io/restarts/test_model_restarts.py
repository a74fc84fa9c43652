"""What WRF, MPAS and FV3 need of their restarts."""

import numpy as np
import pytest
import xarray as xr

import geoda
from tests.state.cubes import fv3_restart, lean, write_fv3_grid

TAPER = geoda.GaspariCohn(cutoff="150 km")
DIMS = ("south_north", "west_east")


def moist(theta, vapour):
    return theta * (1 + vapour * 461.6 / 287)


def write_wrf(path, seed, name="THM", **attrs):
    generator = np.random.default_rng(seed)
    theta, vapour = 295 + generator.random((5, 6)), 0.01 + 0.002 * generator.random((5, 6))
    fields = {
        "T": (theta - 300, "K"),
        name: (moist(theta, vapour * attrs.get("USE_THETA_M", 1)) - 300, "K"),
        "QVAPOR": (vapour, "kg kg-1"),
        "XLAT": (40.0 + np.indices((5, 6))[0], "degree_north"),
        "XLONG": (1.0 * np.indices((5, 6))[1], "degree_east"),
    }
    state = xr.Dataset({k: (DIMS, v.astype("f4"), {"units": u}) for k, (v, u) in fields.items()}, attrs=attrs)
    state.to_netcdf(path)
    return state


def one_off(state, name, step):
    value = float(state[name][1, 1]) + step
    return geoda.point_observations(
        variable=name, value=value, units=state[name].units, error=step, latitude=41, longitude=1
    )


@pytest.mark.parametrize("thm", ["THM", "THM_2"])
@pytest.mark.parametrize("flag", [0, 1])
@pytest.mark.parametrize(("name", "step"), [("T", 1.0), ("THM", 1.0), ("QVAPOR", 1e-3)])
def test_wrf_potential_temperatures_stay_in_step(tmp_path, thm, flag, name, step):
    before, name = write_wrf(tmp_path / "wrf.nc", 0, thm, USE_THETA_M=flag), name.replace("THM", thm)
    result = geoda.optimal_interpolation(
        before[[name, "XLAT", "XLONG"]],
        one_off(before, name, step),
        background_error={name: step},
        correlation=TAPER,
    )
    after = xr.load_dataset(result.to_restarts(tmp_path / "out", templates=tmp_path / "wrf.nc")[0])
    assert float((after - before)[name][1, 1]) == pytest.approx(step / 2, rel=1e-3)
    np.testing.assert_allclose(after[thm] + 300, moist(after["T"] + 300, flag * after.QVAPOR), atol=2e-4)
    xr.testing.assert_equal(after.isel(west_east=[4, 5]), before.isel(west_east=[4, 5]))


def test_the_dry_one_prevails_where_an_ensemble_changes_both(tmp_path):
    members = [write_wrf(tmp_path / f"mem{n}.nc", n) for n in range(4)]
    prior = geoda.open_ensemble(tmp_path / "mem?.nc")
    result = geoda.assimilate(
        prior, one_off(members[0], "T", 0.3), localization=TAPER, variables=["T", "THM"]
    )
    for member, path in enumerate(result.to_restarts(tmp_path / "out")):
        after = xr.load_dataset(path)
        np.testing.assert_array_equal(after["T"], result.analysis["T"][member])
        np.testing.assert_allclose(after.THM + 300, moist(after["T"] + 300, after.QVAPOR), atol=2e-4)


def test_mpas_theta_m_follows_theta_unless_the_vapour_is_lacking(tmp_path):
    state = write_wrf(tmp_path / "wrf.nc", 0).rename(T="theta", THM="theta_m", QVAPOR="qv")
    for name in ("theta", "theta_m"):
        state[name].values += 300
    state.to_netcdf(tmp_path / "whole.nc")
    state.drop_vars("qv").to_netcdf(tmp_path / "dry.nc")
    result = geoda.optimal_interpolation(
        state.drop_vars("qv"),
        one_off(state, "theta", 1.0),
        background_error={"theta": 1.0},
        correlation=TAPER,
    )
    after = xr.load_dataset(result.to_restarts(tmp_path / "out", templates=tmp_path / "whole.nc")[0])
    np.testing.assert_allclose(after.theta_m, moist(after.theta, after.qv), atol=2e-4)
    with pytest.warns(geoda.GeodaWarning, match="not kept in step"):
        result.to_restarts(tmp_path / "out", templates=tmp_path / "dry.nc")


def test_each_face_of_fv3_returns_to_its_own_file(tmp_path):
    for member in range(3):
        fv3_restart(tmp_path / f"mem{member}", member)
    prior = geoda.open_ensemble([tmp_path / "mem?/*.nc", write_fv3_grid(tmp_path, "grid_spec")])
    corner = geoda.point_observations(
        variable="T", value=lean(35, 45) + 3, units="K", error=1.0, latitude=35, longitude=45, level_index=0
    )
    result = geoda.assimilate(prior, corner, localization=geoda.GaspariCohn(cutoff="2000 km"), variables="T")
    assert len(result.to_restarts(tmp_path / "out")) == 3 * 13
    changed = set()
    for face in range(1, 7):
        name = f"mem1/fv_core.res.tile{face}.nc"
        before, after = (xr.load_dataset(folder / name) for folder in (tmp_path, tmp_path / "out"))
        np.testing.assert_array_equal(after["T"], result.analysis["T"].sel(member=1, tile=face))
        xr.testing.assert_identical(after.drop_vars("T"), before.drop_vars("T"))
        changed |= set() if after["T"].equals(before["T"]) else {face}
    assert changed == {1, 3, 5}


@pytest.mark.parametrize(("derived", "own"), [("uReconstructZonal", "u"), ("rho", "rho_zz"), ("va", "v")])
def test_an_analysis_that_the_model_will_not_read_draws_a_warning(tmp_path, derived, own):
    for member in range(4):
        state = write_wrf(tmp_path / "wrf.nc", member).rename(T=derived, THM=own)
        state.to_netcdf(tmp_path / f"mem{member}.nc")
    prior, obs = geoda.open_ensemble(tmp_path / "mem?.nc"), one_off(state, derived, 0.3)
    with pytest.warns(geoda.GeodaWarning, match=f"{derived} will not reach the model"):
        geoda.assimilate(prior, obs, localization=TAPER, variables=derived).to_restarts(tmp_path / "a")
    geoda.assimilate(prior, obs, localization=TAPER, variables=[derived, own]).to_restarts(tmp_path / "b")

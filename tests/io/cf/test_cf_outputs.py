"""Every kind of file that an analysis or a run writes is CF-1.11 and says its format version."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.io.cf.stored_form import to_cf
from tests import cases
from tests.compliance import assert_cf_compliant

TAPER = geoda.GaspariCohn(cutoff="1500 km")


def labelled_prior(**options):
    """With all that xarray would write against CF: text labels, temperatures, and fill values on the axes."""
    prior = cases.state(members=3, **options).assign_coords(member=["control", "warm", "cold"])
    prior.lat.encoding["_FillValue"] = np.nan
    prior.lon.attrs["_FillValue"] = -999.0
    return prior


def ensemble_with_every_diagnostic(folder):
    prior = labelled_prior().chunk(lat=3)
    options = {"localization": TAPER, "maps": True, "huber": 2.0, "bounds": {"t2m": (270, None)}}
    geoda.assimilate(prior, cases.scattered(prior, "t2m", 9), **options).to_netcdf(folder / "out.nc")


def moments_and_retrievals(folder):
    prior = cases.hybrid_state()
    result = geoda.assimilate(prior, cases.retrievals(prior, 9), localization=TAPER)
    result.to_netcdf(folder / "out.nc", members=False, compress=True)


def single_field(folder):
    field = labelled_prior().isel(member=0)
    options = {"background_error": 1.0, "correlation": TAPER, "analysis_error": True, "variables": "t2m"}
    geoda.optimal_interpolation(field, cases.scattered(field, "t2m", 9), **options).to_netcdf(
        folder / "out.nc"
    )


def run(folder):
    prior = labelled_prior(hours=[0, 6])
    tables = {
        "period": {"start": cases.START, "end": cases.START + np.timedelta64(6, "h"), "window": "6 h"},
        "prior": prior,
        "observations": cases.scattered(prior, "t2m", 9),
        "analysis": {"localization": TAPER},
    }
    geoda.run(tables, output={"folder": folder})


@pytest.mark.parametrize("write", [ensemble_with_every_diagnostic, moments_and_retrievals, single_field, run])
def test_each_file_is_compliant_and_versioned(write, tmp_path):
    write(tmp_path)
    paths = list(tmp_path.rglob("*.nc"))
    assert len(paths) >= 3
    for path in paths:
        assert_cf_compliant(path)
        with netCDF4.Dataset(path) as file:
            assert file.geoda_format_version == 1
            axes = [file[dim] for dim in file.dimensions if dim in file.variables]
            assert [axis.name for axis in axes if "_FillValue" in axis.ncattrs() or axis.dtype is str] == []
            temperatures = file.get_variables_by_attributes(units="K")
            assert [each.name for each in temperatures if "units_metadata" not in each.ncattrs()] == []


def test_a_rotated_grid_gets_true_positions_though_it_has_another_map_as_coordinate():
    pole = {"grid_north_pole_latitude": 90.0, "grid_north_pole_longitude": 180.0}
    axes = {
        dim: (dim, [1.0, 2.0], {"standard_name": f"grid_{role}", "units": "degrees"})
        for dim, role in (("rlat", "latitude"), ("rlon", "longitude"))
    }
    variables = {
        "count": (tuple(axes), np.ones((2, 2)), {"grid_mapping": "pole"}),
        "pole": ((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}),
    }
    stored = to_cf(xr.Dataset(variables, axes | {"ground": (tuple(axes), np.zeros((2, 2)))})).variables
    assert {"lat", "lon"} <= set(stored["count"].attrs["coordinates"].split())
    np.testing.assert_allclose(stored["lat"], [[1, 1], [2, 2]])


def test_float32_times_are_stored_as_they_were_meant():
    time = ("time", np.float32([25567 + 1 / 24]), {"units": "days since 1950-01-01"})
    stored = to_cf(xr.decode_cf(xr.Dataset(coords={"time": time}))).variables["time"]
    assert xr.decode_cf(xr.Dataset(coords={"time": stored})).time == np.datetime64("2020-01-01T01")

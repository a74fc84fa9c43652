import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.io.states.ensembles import open_state
from geoda.state.default_fill import as_floats, mask_default_fill
from tests.io.ensembles import failing_compute

STORAGES = {
    "single": ("f4", {}),
    "double": ("f8", {}),
    "scaled single": ("f4", {"scale_factor": np.float32(0.5)}),
    "short": ("i2", {"scale_factor": np.float32(0.01), "add_offset": np.float32(280)}),
    "unsigned short": ("u2", {"scale_factor": 0.01}),
    "long": ("i4", {"scale_factor": 1e-4, "add_offset": 280.0}),
    "short with another mark": ("i2", {"scale_factor": 0.01, "missing_value": np.int16(-1)}),
}
TAPER = geoda.GaspariCohn(cutoff="900 km")


def write_half(path, storage, value=281.0, rows=20):
    """A run that stopped after some of its 40 rows."""
    dtype, attrs = storage
    with netCDF4.Dataset(path, "w") as file:
        for name, units in (("lat", "degrees_north"), ("lon", "degrees_east")):
            file.createDimension(name, 40)
            file.createVariable(name, "f8", name).units = units
            file[name][:] = np.arange(40)
        file.createVariable("t", dtype, ("lat", "lon")).setncatts(attrs | {"units": "K"})
        file["t"][:rows] = np.full((rows, 40), value)
    return path


def by_netcdf4(path):
    with netCDF4.Dataset(path) as file:
        return file["t"][:].astype(float).filled(np.nan)


def report(**more):
    return geoda.point_observations(
        variable="t", value=284.0, units="K", error=1.0, latitude=5.0, longitude=5.0, **more
    )


@pytest.mark.parametrize("storage", STORAGES)
def test_unwritten_values_are_missing_and_stay_so_when_saved(tmp_path, storage):
    path = write_half(tmp_path / "half.nc", STORAGES[storage])
    expected = by_netcdf4(path)
    assert np.isnan(expected).sum() == 800
    opened = open_state(path)
    np.testing.assert_allclose(opened.t, expected, rtol=1e-6)
    opened.to_netcdf(tmp_path / "copy.nc")
    np.testing.assert_allclose(by_netcdf4(tmp_path / "copy.nc"), expected, rtol=1e-6)


@pytest.mark.parametrize("storage", ["single", "short"])
@pytest.mark.parametrize("form", ["lazy", "chunked", "loaded"])
def test_a_dataset_from_xarray_is_masked_lazily_and_left_as_it_was(tmp_path, storage, form):
    path = write_half(tmp_path / "half.nc", STORAGES[storage])
    with xr.open_dataset(path, chunks={} if form == "chunked" else None) as given:
        if form == "loaded":
            given.load()
        with dask.config.set(scheduler=failing_compute):
            masked = mask_default_fill(mask_default_fill(given))
        assert masked.t.variable._in_memory == (form == "loaded")
        np.testing.assert_allclose(masked.t, by_netcdf4(path), rtol=1e-6)
        assert given.t.notnull().all()


def test_a_declared_fill_frees_the_default_one_of_integers_but_not_of_floats(tmp_path):
    packed = {"dtype": "i2", "scale_factor": 1.0, "_FillValue": -32768}
    values = {
        "low": [-32767.0, 1],
        "unwritten": np.float32([9.96921e36, 1]),
        "cmaq": np.float32([-9.999e36, 1]),
    }
    xr.Dataset({k: ("x", v) for k, v in values.items()}).to_netcdf(
        tmp_path / "a.nc", encoding={"low": packed}
    )
    np.testing.assert_array_equal(
        open_state(tmp_path / "a.nc").to_dataarray(), [[-32767, 1], [np.nan, 1], [np.nan, 1]]
    )


def test_plain_integers_are_masked_as_they_become_floats_but_bytes_are_not():
    np.testing.assert_array_equal(as_floats(np.int16([-32767, 3])), [np.nan, 3])
    np.testing.assert_array_equal(as_floats(np.uint8([255, 3])), [255, 3])


@pytest.mark.parametrize("storage", ["single", "short"])
def test_the_gaps_survive_an_analysis_and_its_restarts(tmp_path, storage):
    paths = [write_half(tmp_path / f"m{n}.nc", STORAGES[storage], 279.0 + n) for n in range(3)]
    result = geoda.assimilate(geoda.open_ensemble(paths), report(), localization=TAPER)
    result.to_netcdf(tmp_path / "out.nc")
    restart = by_netcdf4(result.to_restarts(tmp_path / "restarts")[1])
    for values in (by_netcdf4(tmp_path / "out.nc")[1], restart):
        assert values[5, 5] == pytest.approx(282, abs=0.01)  # prior 280 with variance 1, as the error's
        np.testing.assert_array_equal(np.isnan(values), np.isnan(by_netcdf4(paths[1])))


def test_a_member_that_was_never_written_is_left_out(tmp_path):
    paths = [write_half(tmp_path / f"m{n}.nc", STORAGES["single"], 279.0 + n, 40 * (n < 3)) for n in range(4)]
    with pytest.warns(geoda.GeodaWarning, match="no value.*member=3"):
        analysis = geoda.assimilate(geoda.open_ensemble(paths), report(), localization=TAPER).analysis.load()
    assert float(analysis.t[:3, 5, 5].mean()) == pytest.approx(282, abs=1e-3)

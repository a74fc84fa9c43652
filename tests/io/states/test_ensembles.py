import pickle
import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr

from geoda.errors import InputError, MissingFileError
from geoda.io.states import state_files
from geoda.io.states.ensembles import open_ensemble, open_state
from geoda.io.states.stacking import Stack
from geoda.state.layout import describe
from tests import cases
from tests.io.ensembles import ensemble, failing_compute, member, save


@pytest.fixture
def reads(monkeypatch):
    """The variable and number of values of each read from disk."""
    log, read = [], state_files._StoredVariable.__call__

    def logged(self, key):
        values = read(self, key)
        log.append((self.name, values.size))
        return values

    monkeypatch.setattr(state_files._StoredVariable, "__call__", logged)
    return log


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_member_files_are_stacked_in_numeric_order_and_share_the_grid(tmp_path, file_format):
    paths = save([member(seed) for seed in range(11)], tmp_path, format=file_format)
    opened = open_ensemble(tmp_path / "mem*.nc")
    xr.testing.assert_equal(opened.drop_vars("member"), ensemble(11))
    assert (opened.t.dtype, opened.t.attrs["units"]) == (np.float32, "K")
    assert opened.encoding["sources"] == [str(path) for path in paths]
    assert describe(opened).member_dim == "member"


def test_opening_reads_no_field_and_tasks_do_not_grow_with_members(tmp_path, reads):
    paths = save([member(seed) for seed in range(6)], tmp_path)
    with dask.config.set(scheduler=failing_compute):
        few, many = (open_ensemble(some, chunks={"lat": 2, "lon": 8}) for some in (paths[:2], paths))
    assert not {"t", "ps"} & {name for name, _ in reads}
    assert len(few.t.data.dask) == len(many.t.data.dask) <= 4
    assert many.t.chunks == ((6,), (1,), (3,), (2, 2, 2), (8,))


def test_chunks_follow_the_budget(tmp_path):
    paths = save([member(seed) for seed in range(4)], tmp_path)
    with dask.config.set({"geoda.chunk-size": "1 kB"}):
        chunks = open_ensemble(paths).t.chunks
    assert chunks[:3] == ((4,), (1,), (3,))
    assert max(chunks[3]) * max(chunks[4]) * 4 * (3 * 4 + 8) <= 1000


def test_a_slice_of_a_chunk_reads_only_that_slice(tmp_path, reads):
    opened = open_ensemble(save([member(seed) for seed in range(4)], tmp_path), chunks={"lat": 6, "lon": 8})
    reads.clear()
    found = opened.t[1:3, 0, 2, 1:3, 4:7].values
    np.testing.assert_array_equal(found, ensemble().t[1:3, 0, 2, 1:3, 4:7])
    assert reads == [("t", 6)] * 2


def test_a_stack_indexes_like_the_concatenated_array():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(5, 7, 4))
    pieces = [
        xr.Variable(("y", "m", "x"), whole[:, :3]),
        xr.Variable(("x", "y"), whole[:, 3].T),
        xr.Variable(("m", "y", "x"), whole[:, 4:].transpose(1, 0, 2)),
    ]
    stack = Stack(pieces, [3, 1, 3], ("y", "m", "x"), "m")
    choices = [2, -1, slice(None), slice(1, 4), slice(None, None, -1), slice(0, None, 2), slice(2, 2)]
    for _ in range(100):
        key = tuple(choices[i] for i in rng.integers(len(choices), size=3))
        np.testing.assert_array_equal(stack[key], whole[key], strict=True)
    np.testing.assert_array_equal(stack[:, [6, 0, 3, 0], None], whole[:, [6, 0, 3, 0], None], strict=True)


def test_the_dataset_pickles_and_holds_no_lock(tmp_path):
    paths = save([member(0), member(1)], tmp_path)
    opened = open_ensemble(paths)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(opened)).t, ensemble(2).t)
    append = "import netCDF4, sys; netCDF4.Dataset(sys.argv[1], 'a').close()"
    subprocess.run([sys.executable, "-c", append, paths[0]], check=True)


def test_a_file_replaced_after_opening_is_not_read_in_silence(tmp_path):
    paths = save([member(0), member(1)], tmp_path)
    opened = open_ensemble(paths)
    member(7).to_netcdf(paths[1])
    with pytest.raises(InputError, match=r"mem1\.nc has changed"):
        opened.t.load()


def test_each_file_is_unpacked_with_its_own_scale(tmp_path):
    paths = [tmp_path / "a.nc", tmp_path / "b.nc"]
    for seed, (path, scale, offset) in enumerate(zip(paths, (0.001, 0.01), (280.0, 100.0), strict=True)):
        packing = {"dtype": "i2", "scale_factor": scale, "add_offset": offset, "_FillValue": -32768}
        member(seed).to_netcdf(path, encoding={"t": packing})
    opened = open_ensemble(paths)
    np.testing.assert_allclose(opened.t, ensemble(2).t, atol=0.0051)
    assert "scale_factor" not in opened.t.encoding


def test_files_that_hold_members_are_joined_with_a_control_run(tmp_path):
    whole = (
        ensemble(5).rename(member="number").assign_coords(number=range(5)).transpose("time", "number", ...)
    )
    paths = save([whole.isel(number=0), whole.isel(number=[1, 2]), whole.isel(number=[3, 4])], tmp_path)
    xr.testing.assert_equal(open_ensemble(paths), whole)


def test_scalar_labels_follow_their_members(tmp_path):
    paths = save([member(seed).assign_coords(number=seed + 5) for seed in range(2)], tmp_path)
    assert open_ensemble(paths).number.variable.equals(xr.Variable("member", [5, 6]))
    assert open_ensemble(paths, member_dim="number").t.number.values.tolist() == [5, 6]
    assert open_ensemble(paths, member_dim="run").t.dims[0] == "run"


@pytest.mark.parametrize("scalar", [False, True])
def test_a_record_over_several_files_is_an_ensemble(tmp_path, scalar):
    days = [member(day, time=f"2020-01-0{day}") for day in (1, 2, 3)]
    paths = save([day.isel(time=0) if scalar else day for day in days], tmp_path)
    opened = open_ensemble(paths, member_dim="time")
    xr.testing.assert_equal(opened, xr.concat(days, "time", data_vars="minimal"))
    assert describe(opened).member_dim == "time"


def test_a_lagged_ensemble_meets_at_its_valid_time(tmp_path):
    starts = np.array(["2019-12-30", "2019-12-31"], "M8[ns]")
    attrs = {"standard_name": "forecast_reference_time"}
    paths = save([member(0).assign_coords(start=((), start, attrs)) for start in starts], tmp_path)
    np.testing.assert_array_equal(open_ensemble(paths).start, starts)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.assign_coords(lon=s.lon.copy(data=s.lon - 180)), r"lon\[0\] is 0.0 .* -180.0"),
        (lambda s: s.isel(lat=slice(None, None, -1)), r"lat(_bnds)?\[0"),
        (lambda s: s.isel(lat=slice(1, None)), "has sizes"),
        (lambda s: s.drop_vars("ps"), "only the first has ps"),
        (lambda s: s.assign(q=s.t), "only the second has q"),
        (lambda s: s.assign(t=s.t.assign_attrs(units="degC")), "units 'K' .* 'degC'"),
        (lambda s: s.assign_coords(time=s.time + np.timedelta64(6, "h")), "member_dim='time'"),
        (lambda s: s.assign(hyam=s.hyam * 2), r"hyam\[1\]"),
        (lambda s: s.assign_coords(height=s.height.copy(data=10.0)), "height is 2.0"),
    ],
)
def test_files_that_disagree_are_named(tmp_path, change, message):
    state = member(0).assign_coords(height=((), 2.0, {"units": "m"}))
    with pytest.raises(InputError, match=rf"mem0\.nc and .*mem2\.nc .*{message}"):
        open_ensemble(save([state, state, change(state)], tmp_path))


def test_other_spellings_precisions_and_axis_orders_are_the_same_grid(tmp_path):
    states = [member(seed).assign_coords(lon=lambda s: s.lon.copy(data=s.lon + 0.1)) for seed in (0, 1)]
    other = states[1].transpose("lon", ...).assign_coords(lon=states[1].lon.astype("f4"))
    other.t.attrs["units"] = "kelvin"
    np.testing.assert_array_equal(open_ensemble(save([states[0], other], tmp_path)).t, ensemble(2).t)


@pytest.mark.parametrize("units", ["months since 1990-01-01", "days since 0000-01-01", "days since launch"])
def test_undecodable_times_stay_numbers_and_others_are_decoded(tmp_path, units):
    state = ensemble().assign_coords(time=("time", [3.0], {"units": units}), made=np.datetime64("2001-02-03"))
    opened = open_ensemble(save([state], tmp_path))
    assert (opened.time.item(), opened.time.attrs["units"]) == (3.0, units)
    assert opened.made == np.datetime64("2001-02-03")


def test_annotations_are_applied(tmp_path):
    state = ensemble().rename(member="run", lat="a", lon="b").drop_vars("lat_bnds")
    state.a.attrs = state.b.attrs = {}
    opened = open_ensemble(
        save([state], tmp_path), member_dim="run", latitude="a", longitude="b", units={"t": "degC"}
    )
    field = describe(opened).fields["t"]
    assert (field.member_dim, field.horizontal.dims, field.units) == ("run", ("a", "b"), "degC")
    assert opened.t.chunks is not None


def test_bad_input_is_explained(tmp_path):
    (path,) = save([member(0)], tmp_path)
    assert open_state(path).t.shape == (1, 3, 6, 8)
    with pytest.raises(InputError, match=r"mem0\.nc.*member_dim="):
        open_ensemble(path)
    with pytest.raises(InputError, match=r"mem0\.nc.*'run'"):
        open_ensemble(path, member_dim="run")
    with pytest.raises(InputError, match="chunks= names 'row'"):
        open_state(path, chunks={"row": 2})
    with pytest.raises(MissingFileError, match="nothing"):
        open_ensemble(tmp_path / "nothing*.nc")
    (tmp_path / "table.nc").write_text("lat,lon\n1,2\n")
    with pytest.raises(InputError, match=r"table\.nc is a text file"):
        open_ensemble(tmp_path / "table.nc")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"mem0\.nc is truncated"):
        open_state(path)


def test_zarr_stores_open(tmp_path):
    pytest.importorskip("zarr")
    ensemble().to_zarr(tmp_path / "prior.zarr", consolidated=False)
    xr.testing.assert_equal(open_ensemble(tmp_path / "prior.zarr"), ensemble())


def write_grib(path, messages):
    eccodes = pytest.importorskip("eccodes")
    with path.open("wb") as file:
        for keys, value in messages:
            handle = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib1")
            eccodes.codes_set_key_vals(handle, {"stream": "enfo", **keys})
            eccodes.codes_set_values(handle, np.full(eccodes.codes_get_size(handle, "values"), float(value)))
            eccodes.codes_write(handle, file)
            eccodes.codes_release(handle)


def test_grib_with_a_control_and_unlike_levels_opens_without_an_index_file(tmp_path):
    levels = {"t": [850, 500], "z": [700]}
    messages = [
        (
            {"type": "pf" if number else "cf", "number": number, "shortName": name, "level": level},
            level + number,
        )
        for number in range(3)
        for name in levels
        for level in levels[name]
    ]
    write_grib(tmp_path / "ens.grib", messages)
    opened = pickle.loads(pickle.dumps(open_ensemble(tmp_path / "ens.grib")))
    assert opened.t[:, :, 0, 0].values.tolist() == [[850, 500], [851, 501], [852, 502]]
    assert opened.z[:, 0, 0].values.tolist() == [700, 701, 702]
    assert [path.name for path in tmp_path.iterdir()] == ["ens.grib"]


def test_grib_without_the_extra_says_what_to_install(tmp_path, monkeypatch):
    write_grib(tmp_path / "one.grib", [({}, 1)])
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    with pytest.raises(InputError, match="pip install cfgrib"):
        open_state(tmp_path / "one.grib")


def test_real_era5_members_equal_cfgrib(real_data):
    path = real_data / "ensembles/era5-levels-members.grib"
    with xr.open_dataset(path, engine="cfgrib", backend_kwargs={"indexpath": ""}) as expected:
        xr.testing.assert_equal(open_ensemble(path, chunks={"latitude": 61}).t, expected.t)


def test_threads_can_open_files_at_once(tmp_path):
    program = """
import sys
from concurrent.futures import ThreadPoolExecutor
import geoda
with ThreadPoolExecutor(6) as pool:
    print(len(set(pool.map(lambda _: float(geoda.open_ensemble(sys.argv[1]).t.sum()), range(90)))))
"""
    cases.state().to_netcdf(tmp_path / "all.nc")
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "all.nc"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, "1\n")

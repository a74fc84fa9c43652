"""What a task receives and reads follows its tile, not the size of the problem."""

import pickle
import time

import dask
import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.task_spec import Task
from distributed import Client
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

import geoda
from geoda.engine import streaming, tile_reads, tiles
from geoda.engine.tiles import bounding_box, regions_near, tile_budget, within_reach
from geoda.io.states import state_files
from geoda.stages.tile_update import TileUpdate
from tests import cases

NEAR = geoda.GaspariCohn(cutoff="400 km")
ONE_WORKER = {"n_workers": 1, "processes": False, "dashboard_address": "127.0.0.1:0", "protocol": "inproc://"}


def band(rows=24):
    return cases.state(lat=np.linspace(1 - rows, rows - 1, rows), lon=np.arange(0.0, 60, 2))[["t"]]


def graph_of(prior, count):
    result = geoda.assimilate(prior, cases.scattered(prior, "t", count), localization=NEAR)
    # The tasks that find the members are at most a dozen, and those that add up the warnings one in 16.
    return {
        key: node
        for key, node in result.analysis.t.data.dask.items()
        if not key[0].startswith(("geoda_present", "geoda_total"))
    }


def test_tasks_are_linear_in_chunks_and_independent_of_the_observations():
    prior = band(48)
    few, more, most = (len(graph_of(prior.chunk(lat=rows), 3000)) for rows in (12, 6, 3))
    assert most - more == 2 * (more - few) > 0
    assert len(graph_of(prior.chunk(lat=3), 30_000)) == most


def test_a_task_gets_only_the_observations_near_it(monkeypatch):
    prior, received, fill = band(48), [], TileUpdate.fill

    def counting(self, outputs, arrays, members, columns, regions, *rest):
        received.append(sum(map(len, regions[0])))
        return fill(self, outputs, arrays, members, columns, regions, *rest)

    monkeypatch.setattr(TileUpdate, "fill", counting)
    observations = cases.scattered(prior, "t", 8000)
    geoda.assimilate(prior.chunk(lat=3), observations, localization=NEAR).compute()
    assert len(received) == 16
    assert 0 < max(received) < 8000 * 4 / 16  # its own band, one on either side, and some slack

    nodes = {key: node for key, node in graph_of(prior.chunk(lat=3), 8000).items() if "geoda_" in key[0]}
    sizes = [len(pickle.dumps(node)) for node in nodes.values()]
    assert max(sizes) < sum(sizes) / 10


def test_the_search_for_regions_finds_what_trying_every_pair_does():
    rng = np.random.default_rng(0)
    corners = zip(rng.uniform(-90, 80, 300), rng.uniform(0, 360, 300), rng.uniform(0, 10, 300), strict=True)
    boxes = np.array(
        [bounding_box(y + np.array([0, side]), x + np.array([0, side])) for y, x, side in corners]
    )
    for box, found in zip(boxes, regions_near(boxes, boxes, 900), strict=True):
        np.testing.assert_array_equal(found, np.flatnonzero(within_reach(box, boxes[:, 0], boxes[:, 1], 900)))


def member_files(prior, folder, **encoding):
    paths = [folder / f"mem{member}.nc" for member in prior.member.values]
    for member, path in enumerate(paths):
        prior.isel(member=member).to_netcdf(path, encoding={"t": encoding})
    return paths


@pytest.mark.parametrize(
    "change",
    [
        lambda state: state,
        lambda state: state.transpose("lon", "member", "lat", "level"),
        lambda state: state.isel(lat=slice(None, None, -1), lon=slice(2, None, 2), level=slice(1, None)),
        lambda state: state.assign(t=(state.t.astype("f4") * 2 - 280).assign_attrs(units="K")),
    ],
)
@pytest.mark.parametrize("one_file", [False, True])
def test_a_prior_that_xarray_opened_is_read_in_slices(change, one_file, tmp_path, monkeypatch):
    prior, reads, read = band(), [], NetCDF4ArrayWrapper._getitem

    def recording(self, key):
        values = read(self, key)
        reads.append(values.size / np.prod(self.shape))
        return values

    if one_file:
        prior.to_netcdf(tmp_path / "all.nc")
        opened = xr.open_dataset(tmp_path / "all.nc", chunks={})
    else:
        opened = xr.open_mfdataset(member_files(prior, tmp_path), combine="nested", concat_dim="member")
    observations = cases.scattered(prior, "t", 200)
    with opened, dask.config.set({"geoda.chunk-size": change(prior).t.nbytes // 6}):
        result = geoda.assimilate(change(opened), observations, localization=NEAR)
        monkeypatch.setattr(NetCDF4ArrayWrapper, "_getitem", recording)
        analysis = result.analysis.t.values
    assert 0 < max(reads) <= 1 / 6
    expected = geoda.assimilate(change(prior), observations, localization=NEAR).analysis.t
    np.testing.assert_array_equal(analysis, expected)


def test_members_that_can_only_be_computed_whole_draw_a_warning(monkeypatch):
    monkeypatch.setattr(tile_reads, "_HARMLESS_BYTES", 0)
    prior = band()
    observations, lazy = cases.scattered(prior, "t", 50), prior.chunk(member=1)
    lazy["t"].data = lazy.t.data.map_blocks(np.copy)
    with dask.config.set({"geoda.chunk-size": prior.t.nbytes // 6}):
        with pytest.warns(geoda.GeodaWarning, match="in memory at once.*chunks="):
            result = geoda.assimilate(lazy, observations, localization=NEAR)
        xr.testing.assert_equal(
            result.analysis, geoda.assimilate(prior, observations, localization=NEAR).analysis
        )


def test_one_small_chunk_is_read_once_and_solved_in_tiles():
    prior, reads = cases.state(lat=np.linspace(-40, 40, 40), lon=np.arange(0.0, 120, 2))[["t"]], []
    lazy = prior.chunk()
    lazy["t"].data = lazy.t.data.map_blocks(lambda block: reads.append(1) or block, meta=lazy.t.data._meta)
    with dask.config.set(num_workers=2):
        analysis = geoda.assimilate(lazy, cases.scattered(prior, "t", 50), localization=NEAR).analysis.t
    assert analysis.data.npartitions > 1
    analysis.compute()
    assert len(reads) == 1


def test_tiles_do_not_cut_compressed_chunks_that_fit(tmp_path):
    prior = band()
    paths = member_files(prior, tmp_path, zlib=True, chunksizes=(1, 12, 10))
    with dask.config.set({"geoda.chunk-size": prior.t.nbytes // 5}):
        assert geoda.open_ensemble(paths).t.chunks[2:] == ((12, 12), (10, 10, 10))


def test_files_inflated_for_every_tile_draw_a_warning_unless_small(tmp_path, monkeypatch):
    prior = band()
    observations = cases.scattered(prior, "t", 50)

    def analyse(rows, prepare=lambda state: state):
        paths = member_files(prior, tmp_path, zlib=True, chunksizes=(1, rows, 30))
        geoda.assimilate(prepare(geoda.open_ensemble(paths)), observations, localization=NEAR)

    with dask.config.set({"geoda.chunk-size": prior.t.nbytes // 6, "num_workers": 1}):
        monkeypatch.setattr(tiles, "CPU_COUNT", 1)
        analyse(24)
        monkeypatch.setattr(tiles, "_HARMLESS_INFLATED_BYTES", 0)
        analyse(4)
        analyse(24, xr.Dataset.persist)
        with pytest.warns(geoda.GeodaWarning, match="about 6 times over.*nccopy -c lat/4"):
            analyse(24)


@pytest.mark.parametrize("dtype", ["<f4", ">f4", ">f8", ">i2"])
@pytest.mark.parametrize(("mapped_bytes", "hdf5"), [(0, False), (2**27, False), (0, True)])
@pytest.mark.parametrize("kind", ["plain", "packed", "unwritten", "record"])
def test_values_copied_from_the_file_are_those_that_the_library_reads(
    kind, dtype, mapped_bytes, hdf5, tmp_path, monkeypatch
):
    monkeypatch.setattr(state_files, "_MAPPED_FILE_BYTES", mapped_bytes)
    path, through_library, slab = tmp_path / "all.nc", set(), state_files.read_slab

    def recording(path, name, *rest):
        through_library.add(name)
        return slab(path, name, *rest) if hdf5 else None  # None hands the read on to netCDF4

    monkeypatch.setattr(state_files, "read_slab", recording)
    band().to_netcdf(path, unlimited_dims=["member"] if kind == "record" else [])
    with netCDF4.Dataset(path, "a") as file:
        dims, endian = file["t"].dimensions, "big" if dtype[0] == ">" else "little"
        stored = file.createVariable("s", np.dtype(dtype), dims, fill_value=7, endian=endian)
        stored.set_auto_maskandscale(False)
        if kind == "packed":
            stored.setncatts({"scale_factor": 0.25, "add_offset": 200.0})
        if kind != "unwritten":
            stored[:] = np.arange(stored.size).reshape(stored.shape) % 101
    with xr.open_dataset(path) as expected:
        assert expected.s.isnull().any()
        np.testing.assert_array_equal(geoda.open_ensemble(path, chunks={"lat": 5, "lon": 7}).s, expected.s)
    # Only what is not in the file in one piece may take the slow way.
    assert ("s" in through_library) == (kind in ("unwritten", "record"))


def test_the_budget_follows_the_workers_unless_it_is_set():
    with Client(threads_per_worker=2, memory_limit="3.2 GB", **ONE_WORKER):
        assert tile_budget() == 100e6
        with dask.config.set({"geoda.chunk-size": "5 MB"}):
            assert tile_budget() == 5e6


def test_workers_wait_for_a_slow_writer(monkeypatch):
    monkeypatch.setattr(streaming, "_BATCH_BYTES", 2**20)
    made, waiting = "geoda-test-made", []

    def make():
        from distributed import get_worker

        vars(get_worker()).setdefault(made, []).append(1)
        time.sleep(0.01)
        return np.zeros(2**17)

    tasks = {("made", number): Task(("made", number), make) for number in range(30)}
    array = da.Array(tasks, "made", ((2**17,) * 30,), meta=np.empty(0))
    with Client(threads_per_worker=1, **ONE_WORKER) as client:

        def store(region, chunk):
            time.sleep(0.05)
            waiting.append(len(vars(client.cluster.workers[0])[made]) - len(waiting))

        streaming.run_streams([streaming.Stream(array, store)])
    assert len(waiting) == 30
    assert max(waiting) < 15  # unchecked, all 30 are made while the first 6 are stored


def wide(rows=96, variables=1, step=0.5):
    grid = cases.state(lat=np.linspace(-80, 80, rows), lon=np.arange(0.0, 15, step), members=4)
    return grid[["t2m"]].assign({f"v{n}": grid.t2m + n for n in range(1, variables)})


def test_a_chunk_waits_only_for_the_tiles_near_it_and_a_few_more():
    def tiles_sampled(rows):
        prior = wide(rows, step=0.02)
        result = geoda.assimilate(
            prior.chunk(lat=2),
            cases.scattered(prior, "t2m", 40 * rows),
            localization=geoda.GaspariCohn(cutoff="120 km"),
            outlier=None,
        )
        chunk = result.analysis.t2m.data.blocks[0, 5, 0]
        return sum("_sample-" in key[0] for key in chunk.dask.cull({(chunk.name, 0, 0, 0)}))

    assert 0 < tiles_sampled(96) <= 20 >= tiles_sampled(384)


def test_no_task_takes_the_results_of_many_regions():
    prior, taken = wide(192, step=0.02), []
    result = geoda.assimilate(prior.chunk(lat=2), cases.scattered(prior, "t2m", 4000), localization=NEAR)
    with Callback(pretask=lambda key, graph, state: taken.append((key[0], len(state["dependencies"][key])))):
        assert result.feedback["t2m"].status.size == 4000
    own = [count for name, count in taken if name.startswith("geoda_")]
    assert len(own) > 96
    assert max(own) <= 20


def test_the_graph_of_one_variable_does_not_grow_with_the_others():
    def tasks(variables):
        prior = wide(variables=variables)
        lazy = prior.map(
            lambda each: each.copy(data=da.zeros(each.shape, chunks=(-1, 8, -1))), keep_attrs=True
        )
        return len(
            geoda.assimilate(
                lazy, cases.scattered(prior, "t2m", 500), localization=NEAR
            ).analysis.t2m.data.dask
        )

    assert tasks(2) == tasks(20)


@pytest.mark.parametrize("rows", [2, 96])
def test_on_a_large_grid_a_member_without_values_is_left_out_and_one_with_a_hole_is_not(rows):
    prior = wide()
    observations = cases.scattered(prior, "t2m", 200)
    prior["t2m"][1], prior["t2m"][2, :40] = np.nan, np.nan
    with pytest.warns(geoda.GeodaWarning) as caught:
        found = geoda.assimilate(prior.chunk(lat=rows), observations, localization=NEAR).compute()
    assert any("no value of an observed variable: member=1. " in str(each.message) for each in caught)
    with pytest.warns(geoda.GeodaWarning, match="missing in some members only"):
        expected = geoda.assimilate(prior.drop_isel(member=1), observations, localization=NEAR)
    xr.testing.assert_identical(found.analysis.drop_isel(member=1), expected.analysis)


@pytest.mark.parametrize("rows", [40, 300])
def test_a_member_with_a_hole_in_a_small_lake_is_kept_and_an_empty_one_left_out(rows):
    values, axis = np.full((6, rows, rows), np.nan), np.linspace(0, 10, rows)
    values[:, 16:24, :4] = np.random.default_rng(0).standard_normal((6, 8, 4))
    values[2, 18, 1], values[4] = np.nan, np.nan
    prior = xr.Dataset({"t": (("member", "lat", "lon"), values, {"units": "1"})}, {"lat": axis, "lon": axis})
    obs = geoda.point_observations(
        variable="t", value=[1.0, 1.0], units="1", error=1.0, latitude=axis[[18, 21]], longitude=axis[[1, 2]]
    )
    with pytest.warns(geoda.GeodaWarning) as caught:
        result = geoda.assimilate(
            prior.chunk(lat=20), obs, localization=geoda.GaspariCohn(cutoff="500 km")
        ).compute()
    assert any("no value of an observed variable: member=4." in str(each.message) for each in caught)
    assert result.feedback["t"].prior_mean[1] == pytest.approx(np.nanmean(values[:, 21, 2]))

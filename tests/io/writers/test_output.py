import os
import subprocess
import sys
import weakref
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.errors import InputError
from geoda.io.states.ensembles import open_ensemble
from geoda.io.writers.output import output_paths, write_result
from geoda.state.annotations import annotate
from geoda.state.layout import describe
from tests import cases
from tests.compliance import assert_cf_compliant
from tests.io.ensembles import ensemble, member, save


def parts(analysis):
    diagnostics = xr.Dataset({"t_analysis_spread": analysis.t.std("member").assign_attrs(units="K")})
    feedback = xr.Dataset({"analysis_mean": ("obs", analysis.t.data[0, 0, 0, :, 0], {"units": "K"})})
    return {"analysis": analysis, "diagnostics": diagnostics, "feedback": {"t": feedback}}


def write(path, analysis, **options):
    return write_result(path, **{**parts(analysis), "settings": {}, "sources": [], **options})


def through(state, function):
    return state.assign(t=state.t.copy(data=state.t.data.map_blocks(function, meta=state.t.data._meta)))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("scheduler", ["synchronous", "threads", "processes"])
@pytest.mark.parametrize("compress", [False, True])
def test_all_parts_come_from_one_computation(tmp_path, scheduler, compress):
    calls = []
    prior = open_ensemble(save([member(seed) for seed in range(4)], tmp_path), chunks={"lat": 4, "lon": 3})
    analysis = through(prior, lambda chunk: calls.append(1) or chunk + 1)
    with dask.config.set(scheduler=scheduler):
        written = write(tmp_path / "out.nc", analysis, compress=compress)
    assert len(calls) == 6
    assert [path.name for path in written.paths] == ["out.nc", "out.diagnostics.nc", "out.feedback.t.nc"]
    expected = parts(ensemble().assign(t=ensemble().t + 1))
    assert written.feedback["t"].chunks == {}
    xr.testing.assert_identical(written.feedback["t"], expected["feedback"]["t"])
    found, spread, feedback = (xr.load_dataset(path) for path in written.paths)
    xr.testing.assert_equal(found.drop_vars("member"), expected["analysis"])
    xr.testing.assert_allclose(spread, expected["diagnostics"])
    xr.testing.assert_equal(feedback, expected["feedback"]["t"])
    assert found.t.encoding["zlib"] == compress


def test_chunks_are_let_go_as_they_are_written(tmp_path):
    made, alive = [], []

    def watched(chunk):
        alive.append(sum(reference() is not None for reference in made))
        made.append(weakref.ref(chunk := chunk + 1))
        return chunk

    analysis = through(ensemble().chunk(lat=1, lon=1), watched)
    with dask.config.set(scheduler="synchronous"):
        write(tmp_path / "out.nc", analysis, feedback={})
    assert len(alive) == 48
    assert max(alive) <= 3


def test_a_worker_killed_mid_run_gives_the_same_file_and_no_lock_lingers(tmp_path):
    from distributed import Client

    marker = str(tmp_path / "killed")

    def die_once(chunk, block_id=None):
        if block_id[3] == 3 and not os.path.exists(marker):
            Path(marker).touch()
            os._exit(1)
        return chunk + 1

    prior = open_ensemble(save([member(seed) for seed in range(4)], tmp_path), chunks={"lat": 1, "lon": 8})
    seen = []
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None, silence_logs=50):
        written = write(
            tmp_path / "out.nc", through(prior, die_once), progress=lambda *step: seen.append(step)
        )
        append = "import netCDF4, sys; [netCDF4.Dataset(path, 'a').close() for path in sys.argv[1:]]"
        subprocess.run([sys.executable, "-c", append, *written.paths, *prior.encoding["sources"]], check=True)
    assert os.path.exists(marker)
    assert seen[-1] == (len(seen), len(seen))
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc").t, ensemble().t + 1)
    np.testing.assert_array_equal(written.feedback["t"].analysis_mean, ensemble().t[0, 0, 0, :, 0] + 1)


@pytest.fixture(scope="module")
def open_elsewhere():
    """Has another process open files for writing, which HDF5 refuses while this one holds them."""
    program = """
import netCDF4, sys
for line in sys.stdin:
    try:
        netCDF4.Dataset(line.strip(), "a").close()
        print("free", flush=True)
    except OSError:
        print("locked", flush=True)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as other:

        def state_of(path):
            print(path, file=other.stdin, flush=True)
            return other.stdout.readline().strip()

        yield state_of


@pytest.mark.parametrize("scheduler", ["synchronous", "threads", "processes", "distributed"])
def test_repeated_analyses_neither_hang_nor_leave_a_lock(tmp_path, scheduler, open_elsewhere):
    from distributed import Client

    expected, taper = cases.state(members=3), geoda.GaspariCohn(cutoff="1500 km")
    observations = cases.scattered(expected, "t2m", 9)
    files = save([expected.isel(member=n, drop=True) for n in range(3)], tmp_path)
    with xr.open_dataset(files[0]):
        assert open_elsewhere(files[0]) == "locked"
    if scheduler == "distributed":
        running = Client(processes=False, protocol="inproc://", dashboard_address=None, threads_per_worker=2)
    else:
        running = dask.config.set(scheduler=scheduler)
    with running:
        for cycle in range(3):
            result = geoda.assimilate(
                open_ensemble(files, chunks={"lat": 3}), observations, localization=taper
            )
            written = result.to_netcdf(tmp_path / "out.nc", restarts=tmp_path / f"restarts{cycle % 2}")
            assert {open_elsewhere(path) for path in (*files, *written)} == {"free"}
            files = written[-3:]
    for _ in range(3):
        expected = geoda.assimilate(expected, observations, localization=taper).analysis
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc").t2m, expected.t2m)


@pytest.mark.parametrize(
    ("scheduler", "fault"), [("threads", ZeroDivisionError), ("sync", KeyboardInterrupt)]
)
def test_a_failure_leaves_earlier_output_as_it_was(tmp_path, scheduler, fault):
    write(tmp_path / "out.nc", ensemble())
    before = contents(tmp_path)

    def fail(chunk, block_id=None):
        if block_id[3] == 2:
            raise fault
        return chunk

    with dask.config.set(scheduler=scheduler), pytest.raises(fault):
        write(tmp_path / "out.nc", through(ensemble(3).chunk(lat=1), fail))
    assert contents(tmp_path) == before


@pytest.mark.parametrize("earlier", [False, True])
def test_a_failed_last_rename_puts_the_companions_back(tmp_path, monkeypatch, earlier):
    if earlier:
        write(tmp_path / "out.nc", ensemble())
    before, replace = contents(tmp_path), os.replace

    def interrupted(source, target):
        if Path(target).name == "out.nc":
            raise KeyboardInterrupt
        replace(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "out.nc", ensemble(3))
    assert contents(tmp_path) == before


def test_bad_targets_are_refused_before_any_work(tmp_path):
    source = tmp_path / "a.diagnostics.nc"
    source.write_bytes(b"input")
    (tmp_path / "soft.nc").symlink_to(source)
    (tmp_path / "hard.nc").hardlink_to(source)
    analysis = through(ensemble().chunk(), lambda chunk: 1 / 0)
    for name in (source.name, "soft.nc", "hard.nc", "a.nc", f"../{tmp_path.name}/{source.name}"):
        with pytest.raises(InputError, match="would overwrite the input"):
            write(tmp_path / name, analysis, sources=[source])
    for target in (tmp_path, f"{tmp_path}/new/"):
        with pytest.raises(InputError, match="is a directory"):
            write(target, analysis)
    with pytest.raises(InputError, match="does not exist"):
        write(tmp_path / "absent/out.nc", analysis)
    assert set(contents(tmp_path).values()) == {b"input"}


def test_set_names_become_distinct_file_names_in_the_same_folder():
    paths = output_paths("run/out.nc", ["../up", "a/b", "a b", "A_B", "", "Zürich", "x" * 400])
    assert {path.parent for path in paths} == {Path("run")}
    labels = [path.name.split(".")[2] for path in paths[2:]]
    assert labels == ["up", "a_b", "a_b_2", "A_B_3", "set", "Zürich", "x" * 80]


def test_settings_and_history_are_recorded_and_replace_those_of_an_earlier_analysis(tmp_path):
    prior = annotate(ensemble().assign_attrs(history="made"), member_dim="member")
    settings = {"cutoff": "1000 km", "inflation": 1.1, "outlier": None, "time": "6 h", "member_dim": "other"}
    write(tmp_path / "first.nc", prior, settings=settings)
    first = xr.load_dataset(tmp_path / "first.nc")
    recorded = [first.attrs[f"geoda_{key}"] for key in ("cutoff", "inflation", "outlier", "setting_time")]
    assert recorded == ["1000 km", 1.1, "none", "6 h"]
    assert first.attrs["geoda_format_version"] == 1
    assert describe(first).member_dim == "member"
    write(tmp_path / "second.nc", first, settings={"inflation": 1.2})
    second = xr.load_dataset(tmp_path / "second.nc").attrs
    assert (second["geoda_inflation"], "geoda_cutoff" in second) == (1.2, False)
    history = second["history"].splitlines()
    assert (history[0], len(history)) == ("made", 3)
    assert "inflation=1.2" in history[2]


def test_feedback_with_users_columns_is_compliant_and_reopens_as_a_set(tmp_path):
    from geoda.io.observations import open_observations

    times = np.array(["2020-01-01T00:00:00.25", "NaT", "2021-06-01"], "M8[ns]")
    flags = {"flag_values": [0, 1], "flag_meanings": "assimilated outside"}
    table = xr.Dataset(
        {
            "variable": "t",
            "value": ("obs", [1.0, np.nan, 3], {"units": "deg C"}),
            "error": ("obs", [1.0, 1, 2]),
            "latitude": ("obs", [0.0, 10, np.nan]),
            "longitude": ("obs", [0.0, 350, -20]),
            "height": ("obs", [2.0, 2, 10], {"units": "m"}),
            "time": ("obs", times),
            "use": ("obs", [True, False, True]),
            "Time": ("obs", ["noon", "", "dusk"]),
            "site / name": ("obs", np.array(["Zürich", None, "a"], object)),
            "prior_spread": ("obs", da.ones(3, chunks=2), {"units": "deg C"}),
            "status": ("obs", da.zeros(3, dtype="i1", chunks=2), flags),
        },
        {"obs": [7, 3, 5]},
    )
    written = write(tmp_path / "out.nc", ensemble(), feedback={"stations": table})
    for path in written.paths:
        assert_cf_compliant(path)
    xr.testing.assert_identical(written.feedback["stations"], table.compute())
    found = xr.load_dataset(written.paths[2])
    np.testing.assert_array_equal(found.time, times)
    assert found.use.values.tolist() == [True, False, True]
    assert found.site_name.values.tolist() == ["Zürich", "", "a"]
    assert found.obs_label.values.tolist() == [7, 3, 5]
    assert found.value.units_metadata == "temperature: on_scale"
    assert found.prior_spread.units_metadata == "temperature: difference"
    assert xr.load_dataset(written.paths[1]).t_analysis_spread.units_metadata == "temperature: difference"
    np.testing.assert_array_equal(open_observations(written.paths[2], variable="t").value, table.value)


def test_an_empty_set_and_one_without_any_time_are_written(tmp_path):
    table = xr.Dataset(
        {"value": ("obs", [1.0]), "time": ("obs", np.array(["NaT"], "M8[s]")), "id": ("obs", ["a"])}
    )
    written = write(
        tmp_path / "out.nc", ensemble(), feedback={"one": table, "none": table.isel(obs=[]).chunk()}
    )
    assert xr.load_dataset(written.paths[2]).time.isnull().all()
    assert xr.load_dataset(written.paths[3]).sizes == {"obs": 0}

"""The same bits on every scheduler, and nothing left behind. All clusters are local, on loopback."""

import logging
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import dask
import numba
import numpy as np
import psutil
import pytest
import xarray as xr
from threadpoolctl import threadpool_info

import geoda
from geoda import GaspariCohn
from geoda.cluster import Resources
from tests import cases
from tests.analysis.test_chunking import assert_same_bits, points_case, random_chunks, retrieval_case
from tests.analysis.test_limits import unread
from tests.cli.running import run_geoda

TAPER = GaspariCohn(cutoff="1500 km")


@pytest.fixture(scope="module")
def client():
    with Resources.checked(workers=2, memory_limit="1GB").active() as client:
        yield client


@contextmanager
def on(scheduler, client):
    if scheduler in ("synchronous", "threads"):
        with dask.config.set(scheduler=scheduler):
            yield
    else:
        assert dask.base.get_scheduler() == client.get
        yield


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def small_case():
    prior = cases.state()
    return prior, cases.scattered(prior, "t", 30)


def test_the_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@pytest.mark.parametrize("case", [points_case, retrieval_case])
def test_every_scheduler_and_worker_count_gives_the_same_bits(case, client):
    prior, sets, localization = case()
    expected = geoda.assimilate(prior, sets, localization=localization)
    rng = np.random.default_rng(11)
    one_worker = {"workers": [min(client.nthreads())], "allow_other_workers": False}
    for options in {"scheduler": "synchronous"}, {"scheduler": "threads"}, one_worker, {}:
        result = geoda.assimilate(prior.chunk(random_chunks(prior, rng)), sets, localization=localization)
        assert_same_bits(result.compute(**options), expected)


def test_persisted_priors_and_results(client, tmp_path):
    from distributed import futures_of

    prior, obs = small_case()
    expected = geoda.assimilate(prior, obs, localization=TAPER)
    result = geoda.assimilate(prior.chunk(lat=2, member=4).persist(), obs, localization=TAPER).persist()
    assert len(futures_of(result.analysis.t.data)) == result.analysis.t.data.npartitions
    result.to_zarr(tmp_path / "out.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out.zarr").t, expected.analysis.t)
    assert_same_bits(result, expected)


@pytest.mark.parametrize(
    "finish", [lambda result: result.compute(), lambda result: result.analysis.compute()]
)
def test_warnings_reach_the_client(finish, client):
    prior, obs = small_case()
    result = geoda.assimilate(
        prior.chunk(lat=3), obs.assign(value=obs.value.copy(data=obs.value + 100)), localization=TAPER
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        finish(result)
        wait_until(lambda: any(each.category is geoda.GeodaWarning for each in caught))
    assert any("No observation could be assimilated" in str(each.message) for each in caught)


def test_workers_say_once_that_they_compile(client, caplog):
    def announce():
        from geoda.kernels.compiled import _announce_compilation

        _announce_compilation.__wrapped__()
        logging.getLogger("geoda").info("after compiling")

    with caplog.at_level(logging.INFO, "geoda"), Resources(scheduler=client.scheduler.address).active():
        # Once for each open block. Said again and again, since a subscription takes a moment to start.
        wait_until(lambda: client.run(announce) and caplog.messages.count("after compiling") == 2)
    assert 1 <= sum("Compiling" in message for message in caplog.messages) <= 2


def test_workers_leave_ctrl_c_to_the_command(client):
    assert set(client.run(lambda: signal.getsignal(signal.SIGINT)).values()) == {signal.SIG_IGN}


def test_a_model_may_start_processes_and_fall_silent(client):
    assert not client.submit(lambda: multiprocessing.current_process().daemon, pure=False).result()
    assert client.cluster.scheduler.worker_ttl is None


def test_a_script_needs_no_guard_and_a_model_that_kills_its_workers_is_named(tmp_path):
    (script := tmp_path / "script.py").write_text(
        """
import os, sys, dask, geoda
from tests.cycling.linear import prior, tables
print("started", flush=True)
def model(state):
    os._exit(1)
dask.config.set({"distributed.scheduler.allowed-failures": 0})
try:
    geoda.run(tables(1) | {"model": model, "prior": prior(2)}, output=sys.argv[1], cluster={"workers": 1})
except geoda.GeodaError as error:
    print(error)
"""
    )
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        [sys.executable, script, tmp_path / "out"],
        capture_output=True,
        text=True,
        env=environment,
        timeout=300,
    )
    started, message = done.stdout.splitlines()
    assert (done.returncode, started) == (0, "started")
    assert re.search(r"died on one task.*cycle 1 \(2024-03-02T00:00:00\), member \d\.", message)
    assert message in (tmp_path / "out/run.log").read_text()


def test_the_workers_memory_is_the_limit(client):
    with pytest.raises(geoda.InputError, match=r"6,000 members .* the largest worker has 1 GB"):
        geoda.assimilate(unread(6000), cases.points("t2m", 40, 5), localization=TAPER)


@pytest.mark.parametrize("scheduler", ["synchronous", "threads", "distributed"])
def test_cycles_of_files_leave_no_lock_and_no_thread_setting(scheduler, client, tmp_path):
    def thread_settings():
        pools = {each["filepath"]: each["num_threads"] for each in threadpool_info()}
        return pools, numba.config.NUMBA_NUM_THREADS, {k: v for k, v in os.environ.items() if "THREADS" in k}

    expected, obs = small_case()
    expected.to_netcdf(tmp_path / "0.nc")
    for _ in range(3):
        expected = geoda.assimilate(expected, obs, localization=TAPER).analysis
    before = thread_settings()
    # Opening to append needs the exclusive lock.
    opener = "import sys, netCDF4\nfor name in sys.stdin: netCDF4.Dataset(name[:-1], 'a').close(); print(1)"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with on(scheduler, client), subprocess.Popen([sys.executable, "-uc", opener], **pipes) as other:
        for cycle in range(3):
            source, target = tmp_path / f"{cycle % 2}.nc", tmp_path / f"{1 - cycle % 2}.nc"
            prior = geoda.open_ensemble(source, chunks={"lat": 3})
            for path in source, *geoda.assimilate(prior, obs, localization=TAPER).to_netcdf(target):
                print(path, file=other.stdin)
                assert other.stdout.readline() == "1\n"
    np.testing.assert_array_equal(xr.load_dataset(target).t, expected.t)
    assert thread_settings() == before


def test_the_command_joins_a_cluster_and_leaves_it_running(client, tmp_path):
    prior, obs = small_case()
    prior.to_netcdf(tmp_path / "prior.nc")
    obs.to_netcdf(tmp_path / "obs.nc")
    line = ["assimilate", tmp_path / "prior.nc", "--obs", tmp_path / "obs.nc", "--variable", "t"]
    line += ["--cutoff", "1500km", "--scheduler", client.scheduler.address, "-o", tmp_path / "out.nc"]
    plugins = client.run(lambda dask_worker: sorted(dask_worker.plugins))
    tasks = client.cluster.scheduler.n_tasks
    assert run_geoda(*line).numbers("used") == [30]
    assert client.cluster.scheduler.n_tasks > tasks
    assert client.run(lambda dask_worker: sorted(dask_worker.plugins)) == plugins


def test_a_worker_killed_mid_analysis_changes_no_bit(client, tmp_path):
    prior, obs = small_case()
    expected = geoda.assimilate(prior, obs, localization=TAPER)
    workers, armed, killed = set(client.run(os.getpid).values()), tmp_path / "read", tmp_path / "killed"

    def die_in_the_second_pass(block, block_id=None):
        if block_id[2] == 3 and not killed.exists():
            if armed.exists():
                killed.write_text(str(os.getpid()))
                psutil.Process().kill()
            armed.touch()
        return block

    lazy = prior.chunk(lat=1)
    lazy["t"].data = lazy.t.data.map_blocks(die_in_the_second_pass, meta=lazy.t.data)
    with on("distributed", client):
        result = geoda.assimilate(lazy, obs, localization=TAPER)
        result.to_netcdf(tmp_path / "out.nc")
    assert int(killed.read_text()) in workers
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc").t, expected.analysis.t)
    xr.testing.assert_identical(result.feedback["t"], expected.feedback["t"])
    client.wait_for_workers(2, timeout=60)

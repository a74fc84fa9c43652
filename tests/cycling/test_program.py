"""A real separate program as the model. The faulty ones are shell scripts, which start faster."""

import os
import signal
import sys
import threading
import time

import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import LocalCluster

import geoda
from tests import cases
from tests.cycling import linear, stand_in
from tests.cycling.linear import contents, tables

STAND_IN = [sys.executable, stand_in.__file__, "{input}", "{output}"]


def prepared(folder, days=1, members=2, clock=None, **model):
    prior = linear.prior(members).assign(steps=((), np.int32(0)))
    for member in range(members):
        time = ("time", [0.0], {"units": f"seconds since {clock}"}) if clock else ("time", [0.0])
        prior.isel(member=member).expand_dims("time").assign_coords(time=time).to_netcdf(
            folder / f"mem{member}.nc"
        )
    files = [str(folder / f"mem{member}.nc") for member in range(members)]
    return tables(days) | {"prior": files, "model": model, "output": {"folder": folder / "out"}}


@pytest.fixture(scope="module")
def scheduler():
    """Within this process, which is cheap. Its tasks are still sent as bytes."""
    places = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        scheduler_kwargs={"dashboard": False},
        **places,
    ) as cluster:
        yield cluster.scheduler_address


def script(text, *arguments):
    return ["sh", "-c", text, "model", *map(str, arguments)]


def restarts(folder, name="*"):
    return sorted(folder.glob(f"cycles/*/checkpoint/restarts/**/{name}.nc"))


def running(listing):
    """Of the processes that a script listed."""

    def alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [pid for pid in map(int, listing.read_text().split()) if alive(pid)]


def test_steps_in_place_give_what_the_same_function_gives(tmp_path):
    given = prepared(tmp_path, 2, command=STAND_IN, input="state.nc", output="state.nc", steps=2)
    geoda.run(given, analysis={"lag": 1})
    function = {"model": {"function": linear.model, "steps": 2}}
    geoda.run(given | function, analysis={"lag": 1}, output=tmp_path / "function")
    np.testing.assert_array_equal(geoda.open_run(tmp_path / "out").x, geoda.open_run(tmp_path / "function").x)
    assert [xr.load_dataset(path).steps.item() for path in restarts(tmp_path / "out")] == [4, 4]


def test_on_two_workers_in_an_awkward_path_a_lost_worker_changes_no_byte(tmp_path):
    (home := tmp_path / "a b; $(touch c) 'd' [e]* & \"f\" {start}").mkdir()
    # Told to, the second member's program kills the worker that started it, and would then go on for long.
    text = """
        echo $PPID >> "$1/parents"; here=$1; turn=$2; shift 2
        if [ $turn = 2-2 ] && rm "$here/kill"; then echo $$ > "$here/orphan"; kill -9 $PPID; exec sleep 60; fi
        exec "$@"
    """
    given = prepared(home, 2, 3, command=script(text, "{config}", "{cycle}-{member}", *STAND_IN))
    given["prior"] = "mem*.nc"
    (config := home / "run.toml").write_text('[analysis]\nmethod = "letkf"\n')
    geoda.run(config, **given | {"output": home / "unbroken"})
    (home / "kill").touch()
    geoda.run(config, **given, cluster={"workers": 2})
    assert contents(home / "out") == contents(home / "unbroken")
    assert len(set((home / "parents").read_text().split()) - {str(os.getpid())}) >= 2
    assert not running(home / "orphan")
    kept = xr.load_dataset(restarts(home / "out")[1])
    np.testing.assert_array_equal(kept.x[0], geoda.open_run(home / "out").x.isel(time=1, member=1))


@pytest.mark.parametrize(
    ("model", "fault"),
    [
        ({"command": script("exit 3")}, "ended with status 3"),
        ({"command": ["true"]}, r"did not write forecast\.nc"),
        ({"command": ["true"], "output": "restart.nc"}, r"did not write restart\.nc"),
        ({"command": script("head -c 2000 restart.nc > forecast.nc")}, "truncated"),
        ({"command": script("echo sorry > forecast.nc")}, "a text file"),
        ({"command": [*STAND_IN, "x", "nan"]}, "NaN.* of 'x'"),
    ],
)
def test_a_failure_names_the_cycle_the_member_and_its_log(tmp_path, model, fault):
    with pytest.raises(geoda.GeodaError, match=rf"(?s)cycle 1 .*Member (\d) .*{fault}.*mem00\1\.log"):
        geoda.run(prepared(tmp_path, **model))
    assert list(tmp_path.glob("out/logs/*/mem00?/restart.nc"))


def test_a_retry_starts_afresh(tmp_path):
    text = 'if mkdir "$1"; then echo spoilt > restart.nc; exit 1; fi; cp restart.nc forecast.nc'
    geoda.run(prepared(tmp_path, command=script(text, tmp_path / "tried{member}"), retries=1))
    assert [log.read_text().count("geoda runs") for log in tmp_path.glob("out/logs/*/*.log")] == [2, 2]


@pytest.mark.parametrize("cause", ["time_limit", "sibling", "interrupt"])
@pytest.mark.parametrize("remote", [False, True])
def test_no_program_outlives_its_run(tmp_path, monkeypatch, request, cause, remote):
    monkeypatch.setattr("geoda.cycling.models.external.CPU_COUNT", 2)
    pids, main = tmp_path / "pids", threading.get_ident()
    text = """
        if [ $2 = sibling-2 ]; then until [ -s "$1" ]; do sleep 0.05; done; exit 1; fi
        sleep 60 & echo $$ $! >> "$1"; wait
    """
    given = prepared(tmp_path, command=script(text, pids, cause + "-{member}"))
    if remote:
        given["cluster"] = {"scheduler": request.getfixturevalue("scheduler")}

    def interrupt():
        for _ in range(600):
            if pids.exists():
                return signal.pthread_kill(main, signal.SIGINT)
            time.sleep(0.05)

    if cause == "interrupt":
        # A shell's background job inherits an ignored SIGINT.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
        threading.Thread(target=interrupt).start()
    expected = {
        "time_limit": pytest.raises(geoda.GeodaError, match=r"time_limit of 0\.5 s"),
        "sibling": pytest.raises(geoda.GeodaError, match=r"Member 2 .*status 1"),
        "interrupt": pytest.raises(KeyboardInterrupt),
    }[cause]
    started = time.monotonic()
    with expected:
        geoda.run(given, model={"time_limit": "0.5 s" if cause == "time_limit" else "50 s"})
    assert time.monotonic() - started < 40
    assert not running(pids)


def test_a_function_from_a_file_gives_the_same_bytes_on_a_cluster(tmp_path, scheduler):
    (tmp_path / "own.py").write_text("GAIN = 0.9\ndef step(state):\n    return state[['x']] * GAIN\n")
    given, model = linear.everything(2), {"function": f"{tmp_path}/own.py:step"}
    geoda.run(given, model=model, output=tmp_path / "here")
    geoda.run(given, model=model, output=tmp_path / "there", cluster={"scheduler": scheduler})
    assert contents(tmp_path / "there") == contents(tmp_path / "here")
    lock = threading.Lock()
    with pytest.raises(geoda.InputError, match="cannot be sent"):
        geoda.run(
            tables(1), model=lambda state: lock and state, output=tmp_path, cluster={"scheduler": scheduler}
        )


def test_text_files_are_filled_and_a_pattern_finds_the_dated_output(tmp_path):
    (tmp_path / "namelist").write_bytes(b"{member:02} {start:%d_%H} {seconds} ${HOME} \xe9\r\n")
    text = 'cat namelist >> "$1"; cp "$2" "$3"'
    command = script(text, tmp_path / "seen{member}", "{input}", "r_{end:%d%H}.nc")
    model = {"input": "r_{start:%d%H}.nc", "output": "r_*.nc", "text_files": str(tmp_path / "namelist")}
    geoda.run(prepared(tmp_path, command=command, steps=2, **model))
    assert (tmp_path / "seen2").read_bytes() == b"".join(
        b"02 01_%s 43200 ${HOME} \xe9\r\n" % hour for hour in (b"00", b"12")
    )


@pytest.mark.parametrize("single", [False, True])
def test_several_files_per_member_carry_noise_and_parameters(tmp_path, single):
    prior, files = linear.prior(3).assign(gain=lambda state: np.exp(state.x / 3)), []
    for member in range(3):
        (tmp_path / str(member)).mkdir()
        files.append([str(tmp_path / str(member) / f"{name}.nc") for name in ("gain", "x")])
        for name, path in zip(("gain", "x"), files[-1], strict=True):
            prior[[name]].isel(member=member).to_netcdf(path)
    noise = {"spread": {"x": 0.1, "gain": 0.1}, "correlation": "2000 km", "lognormal": True}
    given = tables(2) | {"prior": files, "parameters": {"gain": {"relax": 0.5}}}
    if single:
        given["prior"] = {"files": files[:1], "perturb": noise | {"members": 3}}
    text = 'cp x.nc z.nc; cp gain.nc a.nc; cp x.nc "$1"'
    model = {"input": ["x.nc", "gain.nc"], "output": ["z.nc", "a.nc"], "noise": noise}
    model["command"] = script(text, tmp_path / "seen{cycle}{member}.nc")
    program = geoda.open_run(geoda.run(given, model=model, output=tmp_path / "program"))
    model = {"function": lambda state: state, "noise": noise}
    function = geoda.open_run(geoda.run(given, model=model, output=tmp_path / "function"))
    xr.testing.assert_equal(program[["x", "gain"]], function[["x", "gain"]])
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "seen23.nc").x, program.x.isel(time=0, member=2))


def test_a_grid_in_a_file_of_its_own_serves_every_cycle(tmp_path):
    x, files = linear.prior(2).x, [[str(tmp_path / f"mem{member}.nc")] for member in range(2)]
    for member, (path,) in enumerate(files):
        xr.Dataset({"x": ("cell", x.values[member, 0], x.attrs)}).to_netcdf(path)
    places = {"lat": ("cell", [0.0, 5, 0, -5]), "lon": ("cell", [0.0, 10, 20, 10])}
    xr.Dataset(coords=places).to_netcdf(tmp_path / "grid.nc")
    given = tables(2) | {"prior": [*files, str(tmp_path / "grid.nc")]}
    given["model"] = {"command": ["cp", "{input}", "{output}"]}
    geoda.run(given, period={"end": cases.START + linear.DAY}, output=tmp_path / "out")
    assert not [name for name, stored in contents(tmp_path / "out").items() if bytes(tmp_path) in stored]
    for path in tmp_path.glob("*.nc"):
        path.unlink()
    geoda.run(given, output=(tmp_path / "out").rename(tmp_path / "moved"))
    np.testing.assert_array_equal(geoda.open_run(tmp_path / "moved").n_used, [[2], [2]])


@pytest.mark.parametrize(("second", "date"), [(86400, None), (0, "01 00:00"), (43200, "01 12:00")])
def test_a_restart_must_carry_the_date_at_which_its_step_ends(tmp_path, second, date):
    text = f'export STEP_SECONDS=86400; if [ $1 = 2 ]; then STEP_SECONDS={second}; fi; shift; exec "$@"'
    given = prepared(tmp_path, clock="2024-03-01", command=script(text, "{member}", *STAND_IN))
    if date is None:
        assert geoda.open_run(geoda.run(given)).sizes["time"] == 1
        return
    fault = rf"(?s)cycle 1 .*Member 2 .*2024-03-{date}.*ended at 2024-03-02T00.*mem002\.log"
    with pytest.raises(geoda.GeodaError, match=fault):
        geoda.run(given)
    assert "Member 2" in (tmp_path / "out/run.log").read_text()


def test_a_prior_that_is_no_set_of_restarts_is_refused_by_a_dry_run(tmp_path):
    given = prepared(tmp_path, command=["true"])
    linear.prior().to_netcdf(tmp_path / "all.nc")
    for member in range(2):
        times = cases.START + linear.DAY * np.array([-1, 0])
        linear.prior().isel(member=member).expand_dims(time=times).to_netcdf(tmp_path / f"two{member}.nc")
    for prior, fault in (
        (linear.prior(), r"prior\.files"),
        (str(tmp_path / "all.nc"), "Split them"),
        (str(tmp_path / "two*.nc"), "of one time"),
        (str(tmp_path / "mem0.nc"), r"prior\.perturb"),
    ):
        with pytest.raises(geoda.InputError, match=fault):
            geoda.run(given | {"prior": prior}, dry_run=True)


@pytest.mark.parametrize(("pattern", "name"), [("WRFOUT*", "T2"), ("GEOSChem.Restart*", "SpeciesRst_CH4")])
def test_real_restarts_keep_all_but_the_analysed_variable(tmp_path, real_data, pattern, name):
    (source,) = (real_data / "grids").glob(pattern)
    field = geoda.io.states.ensembles.open_state(source)[name].squeeze()
    point = field.isel({dim: size // 2 for dim, size in field.sizes.items()})
    place = [point[each].item() for each in (("XLAT", "XLONG") if name == "T2" else ("lat", "lon"))]
    level = {"level_index": field.sizes["lev"] // 2} if "lev" in field.dims else {}
    value, end = float(point), cases.START + linear.DAY
    obs = cases.points(
        name, place[0], place[1], value=value, error=value / 100, units=field.units, time=end, **level
    )
    perturb = {"spread": {name: value / 100}, "correlation": "3000 km", "members": 2}
    given = tables(1) | {"observations": obs}
    given["prior"] = {"files": str(source), "perturb": perturb}
    with pytest.raises(geoda.InputError, match=r"has 1 time, 20(19|22)-.*period\.start"):
        geoda.run(given | {"model": {"command": ["true"]}}, output=tmp_path, dry_run=True)
    given["prior"]["ignore_time"] = True
    given["model"] = {"command": [*STAND_IN, name, "1.01"]}
    run = geoda.open_run(geoda.run(given, analysis={"variables": [name]}, output=tmp_path))
    assert (run.oma_rms < run.omb_rms).all()
    with netCDF4.Dataset(source) as before, netCDF4.Dataset(restarts(tmp_path)[1]) as after:
        assert (after.file_format, list(after.variables)) == (before.file_format, list(before.variables))
        np.testing.assert_array_equal(after[name][0], run[name].isel(time=0, member=1))
        for other in before.variables.keys() - {name}:
            np.testing.assert_array_equal(after[other][:], before[other][:])

"""Runs of calendar years and months with a fixed prior."""

import shutil
import subprocess

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoda
from geoda.methods import gains

CUTOFF = {"cutoff": "4000 km"}
KEYS = {"variable": "t", "units": "K", "error": 0.5}
GRID = {"lat": np.linspace(-40, 40, 5), "lon": np.linspace(0, 120, 7)}


def prior(*leading):
    values = np.random.default_rng(0).normal(size=(*leading, 12, 5, 7))
    values[..., 0, 0] = np.nan
    return xr.Dataset({"t": (("time", "member", "lat", "lon")[-values.ndim :], values, {"units": "K"})}, GRID)


def proxies(years, **keys):
    random = np.random.default_rng(1)
    sites = pd.DataFrame({"lat": random.uniform(-15, 40, 9), "lon": random.uniform(0, 120, 9)})
    frame = sites.merge(pd.DataFrame({"year": years}), how="cross")
    return geoda.open_observations(frame.assign(t=random.normal(size=len(frame))), **KEYS | keys)


def run(folder, first, last, observations, state=None, window="1 year", **analysis):
    period = {"start": first, "end": last, "window": window}
    state, analysis = prior() if state is None else state, {"localization": CUTOFF} | analysis
    return geoda.run(period=period, prior=state, observations=observations, analysis=analysis, output=folder)


def years_of(times):
    return (times.values.astype("M8[Y]").astype(int) + 1970).tolist()


def alone(observations, year, state=None, **keywords):
    own = observations.isel(obs=np.equal(years_of(observations.time), year))
    state = prior() if state is None else state
    return geoda.assimilate(state, own, localization=geoda.GaspariCohn(**CUTOFF), **keywords)


@pytest.mark.parametrize(("first", "error"), [(-3, 0.5), (1258, 1e-4), (1675, 0.5), (2260, 0.5)])
def test_each_year_is_its_own_analysis(first, error, tmp_path):
    years = range(first, first + 6)
    observed = proxies(years, error=error)
    observed["value"][4] = 50.0  # An outlier changes the network of the fifth year.
    done = run(tmp_path, first, years[-1], observed)
    joined = geoda.open_run(done)
    assert years_of(joined.time) == years_of(joined.cycle_time) == list(years)
    for at, year in enumerate(years):
        single = alone(observed, year)
        np.testing.assert_allclose(joined.t[at], single.analysis.t, rtol=0, atol=1e-8)
        np.testing.assert_array_equal(joined.observation_count[at], single.diagnostics.observation_count)
    assert sorted(set(years_of(geoda.open_run(done, feedback="t").time))) == list(years)


def test_gains_are_found_once_and_resuming_keeps_the_bits(tmp_path, monkeypatch):
    calls, solve = [], gains._solve
    monkeypatch.setattr(gains, "_solve", lambda *given: calls.append(1) or solve(*given))
    observed = proxies(range(1000, 1007))
    whole = geoda.open_run(run(tmp_path / "a", 1000, 1006, observed))
    assert len(calls) == 1
    run(tmp_path / "b", 1000, 1004, observed)
    np.testing.assert_array_equal(geoda.open_run(run(tmp_path / "b", 1000, 1006, observed)).t, whole.t)


def test_months_and_spelled_years_are_dated_in_their_middle(tmp_path):
    frame = pd.DataFrame({"lat": 5.0, "lon": 50.0, "year": 1600, "month": [1, 2], "t": 1.0})
    observed = geoda.open_observations(frame, **KEYS)
    joined = geoda.open_run(run(tmp_path, "1600-01-01", "1600-03-01", observed, window="1 month"))
    np.testing.assert_array_equal(joined.time, np.array(["1600-01-16T12", "1600-02-15T12"], "M8[us]"))
    assert joined.n_used.values.ravel().tolist() == [1, 1]


def test_seasonal_proxies_meet_twelve_months_of_any_year(tmp_path):
    state = prior(12).assign_coords(time=pd.date_range("2001-01-01", periods=12, freq="MS"))
    observed = proxies([1258, 1259], month_weights=np.isin(np.arange(1, 13), (7, 8)))
    done = run(tmp_path, 1258, 1259, observed, {"state": state, "ignore_time": True})
    joined, summer = geoda.open_run(done), state.isel(time=[6, 7]).mean("time", keep_attrs=True)
    assert years_of(joined.time) == [1258] * 12 + [1259] * 12
    expected = alone(proxies([1258, 1259]), 1259, summer).analysis.t
    np.testing.assert_allclose(joined.t[[18, 19]].mean("time"), expected, rtol=0, atol=1e-8)


def test_a_proxy_may_be_linear_in_the_state(tmp_path):
    weights = xr.DataArray(np.zeros((4, 5, 7)), dims=("obs", "lat", "lon"), coords=GRID)
    weights[:, 2, 3:5] = 0.7
    time = ["1000", "1001", "1002", "1003"]
    observed = geoda.linear_observations(
        name="rings", value=np.arange(4.0) / 3, error=1.0, units="mm", sensitivity={"t": weights}, time=time
    )
    joined = geoda.open_run(run(tmp_path, 1000, 1003, observed))
    np.testing.assert_allclose(joined.t[3], alone(observed, 1003).analysis.t, rtol=0, atol=1e-8)


def test_a_model_runs_in_any_year(tmp_path):
    period = {"start": 1000, "end": 1002, "window": "1 year"}
    frame = pd.DataFrame(
        {"lat": 5.0, "lon": 50.0, "time": ["1000-05-01", "1001-05-01", "1002-05-01"], "t": 1.0}
    )
    done = geoda.run(
        period=period,
        prior=prior().fillna(0),
        model=lambda state, start, end: state,
        observations=geoda.open_observations(frame, **KEYS),
        analysis={"localization": CUTOFF, "lag": 1},
        output=tmp_path,
    )
    joined = geoda.open_run(done)
    assert years_of(joined.time) == [1001, 1002, 1003]
    assert joined.n_used.values.ravel().tolist() == [1, 1, 1]


@pytest.mark.parametrize("members", [True, False])
@pytest.mark.parametrize("file", ["analysis.nc", "analysis.diagnostics.nc"])
def test_cycle_files_join_along_their_record_dimension(members, file, tmp_path):
    output = {"folder": tmp_path, "members": members}
    joined = geoda.open_run(run(output, 1000, 1002, proxies(range(1000, 1003))))
    paths = sorted(tmp_path.glob(f"cycles/*/{file}"))
    for path in paths:
        with netCDF4.Dataset(path) as stored:
            assert stored.dimensions["time"].isunlimited()
            assert stored["time"].units.startswith("seconds since 1970-01-01")
    if shutil.which("ncrcat"):
        subprocess.run(["ncrcat", *paths, tmp_path / "all.nc"], check=True)
        whole = xr.load_dataset(tmp_path / "all.nc", decode_times=xr.coders.CFDatetimeCoder(time_unit="us"))
        for name in ("time", *whole.data_vars):
            np.testing.assert_array_equal(whole[name], joined[name])

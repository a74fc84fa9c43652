"""Model calendars, months and real archives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoda
from tests import cases
from tests.compliance import assert_cf_compliant
from tests.cycling import linear
from tests.cycling.test_output import HOUR
from tests.grib_once import grib_once  # noqa: F401

GLOBAL = {"localization": "none", "outlier": "none"}


def record(times):
    values = np.random.default_rng(0).normal(size=(len(times), 4, 1, 4))
    state = linear.prior(4).assign(x=(("time", "member", "lat", "lon"), values, {"units": "1"}))
    return state.assign_coords(time=times)


def seen(times):
    return cases.points("x", np.zeros(len(times)), 10, value=0.5, units="1", time=np.asarray(times))


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize(
    ("calendar", "eve", "written"),
    [
        ("noleap", "2024-02-28", ["02-28 12", "02-28 00", "02-28 12", "03-01 00"]),
        ("360_day", "2024-01-30", ["01-30 12", "01-30 00", "01-30 12", "02-01 00"]),
    ],
)
def test_a_day_that_the_archive_lacks_takes_the_day_before(tmp_path, calendar, eve, written, split):
    archive = prior = record(xr.date_range(eve, periods=4, freq="12h", calendar=calendar))
    if split:
        prior = f"{tmp_path}/{{time:%Y%m%d}}.nc"
        for day in (archive.isel(time=[0, 1]), archive.isel(time=[2, 3])):
            day.to_netcdf(tmp_path / f"{day.time.item(0).strftime('%Y%m%d')}.nc")
    edges = np.datetime64(eve, "ns") + 12 * HOUR * np.arange(5)
    obs = seen(edges[0] + 6 * HOUR * np.arange(1, 9))
    period = {"start": edges[0], "end": edges[-1], "window": "12 h"}
    run = geoda.run(period=period, prior=prior, observations=obs, analysis=GLOBAL, output=tmp_path / "out")
    whole = geoda.open_run(run)
    np.testing.assert_array_equal(whole.time, edges[1:])
    np.testing.assert_array_equal(whole.n_used, 2)
    for n, time in enumerate(written):
        expected = geoda.assimilate(archive, obs, localization=None, outlier=None, window=edges[n : n + 2])
        np.testing.assert_array_equal(
            whole.x[n], expected.analysis.x.sel(time=f"2024-{time}").squeeze("time")
        )


def test_the_thirtieth_of_february_is_passed_over(tmp_path):
    archive = record(xr.date_range("2023-02-27", periods=6, calendar="360_day"))
    period = {"start": "2023-02-27", "end": "2023-03-02", "window": "3 d"}
    obs = seen(pd.to_datetime(["2023-03-01"]))
    whole = geoda.open_run(
        geoda.run(period=period, prior=archive, observations=obs, analysis=GLOBAL, output=tmp_path)
    )
    assert whole.time.dt.day.values.tolist() == [28, 1, 2]
    expected = geoda.assimilate(archive, obs, localization=None, outlier=None).analysis
    np.testing.assert_array_equal(whole.x, expected.x[[1, 4, 5]])


@pytest.mark.filterwarnings("ignore:.*over a day from")
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_monthly_means_with_observations_on_the_edges(tmp_path, calendar):
    means = record(xr.date_range("2024-01-01", periods=3, freq="MS", calendar=calendar).shift(15, "D"))
    for month in range(3):
        means.isel(time=[month]).to_netcdf(tmp_path / f"2024{month + 1:02}.nc")
    edges = pd.date_range("2024-01-01", periods=4, freq="MS").to_numpy("datetime64[ns]")
    obs = seen(np.sort([*edges, *(edges + np.timedelta64(1, "ns"))]))
    run = geoda.run(
        period={"start": "2024-01-01", "end": "2024-04-01", "window": "1 month"},
        prior=f"{tmp_path}/{{start:%Y%m}}.nc",
        observations=obs,
        analysis=GLOBAL,
        output=tmp_path / "out",
    )
    whole, feedback = geoda.open_run(run), geoda.open_run(run, feedback="x")
    assert whole.time.dt.strftime("%m-%d").values.tolist() == ["01-16", "02-16", "03-16"]
    assert feedback.cycle.values.tolist() == [1, 1, 2, 2, 3, 3]
    for n in range(3):
        own = obs.isel(obs=[2 * n + 1, 2 * n + 2])
        expected = geoda.assimilate(means.isel(time=n, drop=True), own, localization=None, outlier=None)
        np.testing.assert_array_equal(whole.x[n], expected.analysis.x)


def test_a_model_is_told_the_length_of_each_month(tmp_path):
    days = []

    def note(state, start, end):
        days.append((end - start) / linear.DAY)
        return state

    period = {"start": "2024-01-31", "end": "2024-04-30", "window": "1 month"}
    given = linear.tables() | {"period": period, "model": {"function": note, "batch": True}}
    geoda.run(given | {"observations": lambda start, end: seen([end])}, output=tmp_path)
    assert days == [29, 31, 30]


def test_a_fixed_ensemble_with_a_date_warns_until_that_is_said_to_be_meant(tmp_path):
    prior = linear.prior().assign_coords(time=np.datetime64("1999-01-01", "ns"))
    given = linear.tables(1) | {"model": None}
    with pytest.warns(geoda.GeodaWarning, match=r"1999-01-01.*prior\.ignore_time = true"):
        warned = geoda.run(given | {"prior": prior}, output=tmp_path / "warned")
    quiet = geoda.run(given | {"prior": {"state": prior, "ignore_time": True}}, output=tmp_path / "quiet")
    assert linear.contents(quiet.folder) == linear.contents(warned.folder)
    several = {"state": record(pd.date_range("2024-03-01", periods=2)), "ignore_time": True}
    with pytest.raises(geoda.InputError, match="ignore_time is for a state of one time"):
        geoda.run(given | {"prior": several}, output=tmp_path / "several")


def test_a_year_that_would_wrap_round_is_refused(tmp_path):
    with pytest.raises(geoda.InputError, match=r"period\.start must be a date"):
        geoda.run(linear.tables(), period={"start": 300000}, output=tmp_path)


@pytest.mark.usefixtures("grib_once")
@pytest.mark.parametrize("cycling", [False, True])
def test_a_real_grib_archive(tmp_path, real_data, cycling):
    path = real_data / "ensembles/era5-levels-members.grib"
    archive = geoda.open_ensemble(path).load()
    times, near = archive.time.values, geoda.GaspariCohn(cutoff="1000 km")
    obs = cases.points("t", [50, 50], 9, value=272.0, error=3.0, pressure=850, time=times[1:3])
    given = {
        "period": {"start": times[0], "end": times[2], "window": "12 h"},
        "prior": path,
        "model": (lambda state: state) if cycling else None,
        "observations": obs,
        "analysis": {"localization": near, "variables": "t"},
    }
    whole = geoda.open_run(geoda.run(given, output=tmp_path))
    np.testing.assert_array_equal(whole.time, times[1:3])
    prior = archive.isel(time=0 if cycling else 1, drop=True)[["t"]]
    expected = geoda.assimilate(prior, obs.isel(obs=[0]).drop_vars("time"), localization=near).analysis.t
    assert (expected != prior.t).any()
    np.testing.assert_array_equal(whole.t.isel(time=0).transpose(*expected.dims), expected)
    assert_cf_compliant(max(tmp_path.glob("cycles/*/analysis.nc")))
    if cycling:
        with pytest.raises(geoda.InputError, match="A command needs"):
            geoda.run(given | {"model": {"command": ["true"]}}, output=tmp_path / "program")

"""Dates beyond the reach of nanoseconds, and lone years, from input to output."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoda
from geoda.errors import InputError

YEARS = [-500, 0, 1, 79, 1258, 2500]
KEYS = {"variable": "t", "units": "K", "error": 1.0}


def years_of(times):
    return (np.asarray(times).astype("M8[Y]").astype(int) + 1970).tolist()


def table(**columns):
    return pd.DataFrame({"lat": 10.0, "lon": 20.0, **columns}).assign(t=0.5)


def prior(**coords):
    values = np.random.default_rng(0).normal(size=(6, 3, 3))
    grid = {"lat": [0.0, 10.0, 20.0], "lon": [10.0, 20.0, 30.0]}
    return xr.Dataset({"t": (("member", "lat", "lon"), values, {"units": "K"})}, grid | coords)


def test_dates_as_text_keep_their_year(tmp_path):
    dates = ["-0500-03-01", "0000-02-29", "0001-01-01", "1258-07-01T06:30", "2500-12-31"]
    table(time=dates).to_csv(tmp_path / "a.csv", index=False)
    read = geoda.open_observations(tmp_path / "a.csv", **KEYS)
    made = geoda.point_observations(value=[0.5] * 5, latitude=10, longitude=20, time=dates, **KEYS)
    for each in (read, made):
        np.testing.assert_array_equal(each.time, np.array(dates, "M8[us]"))


def test_a_long_record_has_no_years_of_two_digits():
    read = geoda.open_observations(table(year=[79, 1258], month=8, day=24), **KEYS)
    assert years_of(read.time) == [79, 1258]


@pytest.mark.parametrize("source", ["table", "named", "netcdf", "text", "datetime64"])
def test_a_lone_year_is_that_whole_year(source, tmp_path):
    if source == "table":
        found = geoda.open_observations(table(year=YEARS), **KEYS)
    elif source == "named":
        found = geoda.open_observations(table(ring=YEARS), time="ring", date_format="%Y", value="t", **KEYS)
    elif source == "netcdf":
        table(year=YEARS).rename_axis("obs").to_xarray().drop_vars("obs").to_netcdf(tmp_path / "a.nc")
        found = geoda.open_observations(tmp_path / "a.nc", **KEYS)
    else:
        time = np.array(YEARS).astype(str) if source == "text" else (np.array(YEARS) - 1970).astype("M8[Y]")
        found = geoda.point_observations(value=[0.5] * 6, latitude=10, longitude=20, time=time, **KEYS)
    starts = (np.array(YEARS) - 1970).astype("M8[Y]")
    np.testing.assert_array_equal(found.period_start, starts.astype("M8[us]"))
    np.testing.assert_array_equal(found.period_end, (starts + np.timedelta64(1, "Y")).astype("M8[us]"))
    assert geoda.assimilate(prior(), found, localization=None).summary().n_used.item() == 6


def test_months_and_fractions_of_years():
    months = geoda.open_observations(table(year=1600, month=["Feb", "Dec"]), **KEYS)
    np.testing.assert_array_equal(months.period_end, np.array(["1600-03-01", "1601-01-01"], "M8[us]"))
    instants = geoda.open_observations(table(year=[1601.0, 1601.5]), **KEYS)
    np.testing.assert_array_equal(instants.time, np.array(["1601-01-01", "1601-07-02T12"], "M8[us]"))
    assert "period_start" not in instants


def test_years_before_present_are_not_taken_for_dates():
    frame = table(**{"year (BP)": [100, 200]})
    assert "time" not in geoda.open_observations(frame, value="t", **KEYS)
    with pytest.raises(InputError, match=r"common era|bare number"):
        geoda.open_observations(frame, value="t", time="year (BP)", **KEYS)


@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian", "noleap"])
def test_counted_dates_keep_their_names_in_any_calendar(calendar, tmp_path):
    units = "days since 0850-01-01"
    days = cftime.date2num([cftime.datetime(y, 7, 1, calendar=calendar) for y in (1258, 1816)], units)
    file = table(time=days).rename_axis("obs").to_xarray().drop_vars("obs")
    file.time.attrs = {"units": units, "calendar": calendar}
    file.to_netcdf(tmp_path / "a.nc")
    found = geoda.open_observations(tmp_path / "a.nc", **KEYS)
    np.testing.assert_array_equal(found.time, np.array(["1258-07-01", "1816-07-01"], "M8[us]"))


@pytest.mark.parametrize("kind", ["datetime64", "cftime"])
def test_an_early_state_is_interpolated_and_written(kind, tmp_path):
    times = [cftime.DatetimeNoLeap(1258, 1, day) for day in (1, 5)]
    times = times if kind == "cftime" else np.array(["1258-01-01", "1258-01-05"], "M8[s]")
    state = prior().expand_dims(time=times).copy(deep=True)
    state.t[1] += 4
    found = geoda.point_observations(value=[1.0], latitude=10, longitude=20, time="1258-01-02", **KEYS)
    result = geoda.assimilate(state, found, localization=None, window=("1258-01-01", "1258-01-03"))
    assert result.feedback["t"].prior_mean.item() == pytest.approx(prior().t[:, 1, 1].mean().item() + 1)
    paths = result.to_netcdf(tmp_path / "a.nc")
    assert geoda.open_ensemble(paths[0]).time.dt.day.values.tolist() == [1, 5]
    again = geoda.open_observations(paths[2], variable="t")
    np.testing.assert_array_equal(again.time, found.time)


def test_a_window_takes_the_years_within_it():
    found = geoda.open_observations(table(year=[1257, 1258, 1259]), **KEYS)
    result = geoda.assimilate(prior(), found, localization=None, window=("1258", "1259"))
    assert (result.feedback["t"].status == 0).values.tolist() == [False, True, False]


def test_correlation_and_efficiency_follow_their_formulas():
    random = np.random.default_rng(1)
    places = {"latitude": random.uniform(0, 20, 40), "longitude": random.uniform(10, 30, 40)}
    found = geoda.point_observations(value=random.normal(size=40), use=np.arange(40) < 25, **places, **KEYS)
    result = geoda.assimilate(prior(), found, localization=None)
    for use, rows, prefix in (("assimilated", slice(25), ""), ("withheld", slice(25, None), "withheld_")):
        own, scores = result.feedback["t"].isel(obs=rows), result.statistics().sel(use=use)
        for state in ("prior", "analysis"):
            y, x = own.value.values, own[f"{state}_mean"].values
            expected = {
                "correlation": np.corrcoef(x, y)[0, 1],
                "efficiency": 1 - np.sum((y - x) ** 2) / np.sum((y - y.mean()) ** 2),
            }
            for name, value in expected.items():
                assert scores[f"{state}_{name}"].item() == pytest.approx(value, abs=1e-12)
        for name, value in expected.items():
            assert result.summary()[f"{prefix}analysis_{name}"].item() == pytest.approx(value, abs=1e-12)

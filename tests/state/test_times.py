import numpy as np
import pandas as pd
import pytest
import xarray as xr

from geoda.errors import InputError
from geoda.state.annotations import annotate
from geoda.state.layout import describe
from tests.state.states import state

DAY = 86400


def dates(*texts):
    return np.array(texts, dtype="datetime64[ns]")


DAYS = dates("2020-01-01", "2020-01-02")
REFERENCE = {"standard_name": "forecast_reference_time"}


def axis_of(dataset):
    return describe(dataset).field("t").time


def test_real_dates_in_any_resolution():
    axis = axis_of(state({"time": 2}, time=DAYS[::-1].astype("datetime64[s]")))
    assert (axis.dim, axis.size) == ("time", 2)
    np.testing.assert_array_equal(axis.place(DAYS[::-1]), axis.seconds())
    np.testing.assert_array_equal(
        axis.place(dates("2020-01-01T06", "NaT")) - axis.seconds()[1], [DAY / 4, np.nan]
    )


@pytest.mark.parametrize(
    ("calendar", "expected"),
    [
        ("noleap", [30, 58.5, 58.5, 59]),
        ("360_day", [29, 57.5, 58.5, 60]),
        ("standard", [30, 58.5, 59.5, 60]),
    ],
)
def test_calendars_meet_real_dates_by_their_labels(calendar, expected):
    real = dates("2020-01-31", "2020-02-28T12", "2020-02-29T12", "2020-03-01", "NaT")
    decoded = state(
        {"time": 2}, time=xr.date_range("2020-01-01", periods=2, calendar=calendar, use_cftime=True)
    )
    raw = state(
        {"time": 2}, time=("time", [0, 24], {"units": "hours since 2020-01-01", "calendar": calendar})
    )
    for dataset in (decoded, decoded.isel(time=0), raw):
        axis = axis_of(dataset)
        np.testing.assert_array_equal((axis.place(real) - axis.seconds()[0]) / DAY, [*expected, np.nan])


def test_valid_time_beats_the_start_of_the_forecast():
    steps = np.array([0, 24], dtype="timedelta64[h]")
    forecast = state({"step": 2}, step=steps, time=((), DAYS[0], REFERENCE))
    numeric = forecast.assign_coords(step=("step", [0, 24], {"units": "hours"}))
    bare = forecast.drop_attrs()
    for dataset in (
        forecast,
        bare,
        numeric,
        forecast.assign_coords(valid_time=("step", DAYS), step=steps * 9),
    ):
        axis = axis_of(dataset)
        assert axis.dim == "step"
        np.testing.assert_array_equal(axis.seconds(), axis.place(DAYS))
        single = axis_of(dataset.isel(step=1))
        assert (single.dim, single.seconds()) == (None, single.place(DAYS[1:]))


def test_times_copied_for_each_member_are_one_axis():
    axis = axis_of(state({"member": 3, "n": 2}, valid_time=(("member", "n"), [DAYS] * 3)))
    np.testing.assert_array_equal(axis.seconds(), axis.place(DAYS))
    assert axis_of(state({"member": 2}, time=("member", DAYS[[1, 1]]))).summary().endswith("02 00:00:00")
    assert axis_of(state({"member": 2}, time=("member", DAYS))) is None


def test_times_with_a_zone_are_read_as_utc():
    axis = axis_of(state({"time": 2}, time=pd.date_range("2020-01-01 01:00", periods=2, tz="+01:00")))
    np.testing.assert_array_equal(axis.seconds(), axis.place(DAYS))


def test_times_as_members_are_no_time_axis():
    record = annotate(state({"time": 2}, time=DAYS, valid_time=("time", DAYS)), member_dim="time")
    field = describe(record).field("t")
    assert (field.member_dim, field.time) == ("time", None)
    lagged = state({"time": 2}, time=("time", DAYS, REFERENCE), valid_time=DAYS[1])
    assert axis_of(annotate(lagged, member_dim="time")).summary() == "1 time, 2020-01-02 00:00:00"


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (state({"time": 2}, time=("time", [0, 1], {"units": "Month"})), "'Month'.*units="),
        (state({"time": 2}), "no coordinate.*time="),
        (state({"time": 2}, time=DAYS[[0, 0]]), "2020-01-01 00:00:00 occurs more than once"),
        (state({"time": 2}, time=dates("2020-01-01", "NaT")), "missing"),
        (state({"n": 2}, a=("n", DAYS), b=("n", DAYS)), "'a', 'b'.*time="),
        (
            state({"time": 2, "step": 2}, time=DAYS, valid_time=(("time", "step"), [DAYS, DAYS])),
            "'time', 'step'",
        ),
        (annotate(state({"time": 2}, time=DAYS, a=("time", DAYS)), time="a").drop_vars("a"), "no longer"),
    ],
)
def test_unusable_times_fail_only_when_asked_for(dataset, message):
    axis = axis_of(dataset)
    assert axis.size == 2
    assert "cannot be used" in axis.summary()
    with pytest.raises(InputError, match=message):
        axis.seconds()


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize("minutes", [60, 10])
@pytest.mark.parametrize(
    ("units", "calendar", "first"),
    [
        ("days since 1950-01-01", "standard", 25567),
        ("days since 1950-01-01", "noleap", 25550),
        ("seconds since 1970-01-01", "standard", 1577836800),
        ("hours since 1900-01-01", "proleptic_gregorian", 1051896),
    ],
)
def test_float32_times_are_the_round_times_that_were_meant(units, calendar, first, minutes, decoded):
    step = minutes * 60 / {"days": DAY, "hours": 3600, "seconds": 1}[units.split()[0]]
    stored = np.float32(first + step * np.arange(1, 6))
    dataset = state({"time": 5}, time=("time", stored, {"units": units, "calendar": calendar}))
    axis = axis_of(xr.decode_cf(dataset) if decoded else dataset)
    meant = np.datetime64("2020-01-01") + np.arange(1, 6) * np.timedelta64(minutes, "m")
    np.testing.assert_array_equal(axis.seconds(), axis.place(meant))


def test_times_that_their_floats_resolve_are_not_moved():
    time = ("time", np.float32([3599, 7200.5]), {"units": "seconds since 1970-01-01"})
    assert axis_of(xr.decode_cf(state({"time": 2}, time=time))).seconds().tolist() == [3599, 7200.5]

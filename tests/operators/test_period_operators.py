"""Observations of periods against closed forms and dense algebra."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import geoda
from geoda.errors import GeodaWarning, InputError
from geoda.observations.status import Status
from tests import cases, dense

START, HOUR = np.datetime64("2019-03-01", "ns"), np.timedelta64(1, "h")
LAT, LON = np.arange(40.0, 44), np.arange(0.0, 5)
PLACE = {"lat": ("lat", LAT, {"units": "degrees_north"}), "lon": ("lon", LON, {"units": "degrees_east"})}


def series(values, times, *, edges=None, method=None, units="K"):
    """The same everywhere. Times and edges are dates, or hours from the start."""
    times, edges = (
        START + np.asarray(each) * HOUR if np.asarray(each).dtype.kind == "i" else each
        for each in (times, edges)
    )
    attrs = {"units": units} | ({"cell_methods": f"time: {method}"} if method else {})
    field = np.asarray(values, float)[:, None, None] * np.ones((4, 5))
    state = xr.Dataset({"x": (("time", "lat", "lon"), field, attrs)}, PLACE | {"time": times})
    if edges is not None:
        state["bounds"] = ("time", "nv"), np.column_stack([edges[:-1], edges[1:]])
        state.time.attrs["bounds"] = "bounds"
    return state


def gauge(time=START, units="K", **keywords):
    value = np.ones(np.size(time))
    return geoda.point_observations(
        variable="x", value=value, error=1, latitude=41.3, longitude=2.6, units=units, time=time, **keywords
    )


def h(state, *arguments, **keywords):
    return geoda.observe(state, gauge(*arguments, **keywords)).values


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), [2, 0, 3, 1]])
@pytest.mark.parametrize(
    ("statistic", "period", "expected"),
    [
        ("mean", ("0 h", "12 h"), (6 + 16 + 3) / 12),
        ("mean", ("1 h", "4 h"), (4.5 + 10) / 3),
        ("mean", ("30 min", "90 min"), 3),
        ("maximum", ("1 h", "11 h"), 6),
        ("maximum", ("3 h", "5 h"), 5),
        ("minimum", ("1 h", "5 h"), 3),
        ("minimum", ("1 h", "9 h"), 0.5),
    ],
)
def test_instants_are_linear_between_their_times(order, statistic, period, expected):
    state = series([0, 6, 2, -1], [0, 2, 6, 12]).isel(time=order)
    assert_allclose(h(state, period=period, statistic=statistic), expected)


def test_a_rate_is_integrated_to_an_amount():
    rates = series([0, 6, 2], [0, 2, 6], units="mm/h")
    assert_allclose(h(rates, units="cm", period=("1 h", "4 h"), statistic="sum"), 1.45)
    means = series([1, 3], [2, 6], edges=[0, 2, 6], method="mean", units="mm/h")
    assert_allclose(h(means, units="mm", period=("1 h", "4 h"), statistic="sum"), 1 + 2 * 3)


def test_means_and_sums_are_weighted_by_overlap():
    means, sums = (
        series([4, 8, 3], [2, 6, 12], edges=[0, 2, 6, 12], method=m, units="mm") for m in ("mean", "sum")
    )
    assert_allclose(h(means, units="mm", period=("1 h", "8 h")), (4 + 4 * 8 + 2 * 3) / 7)
    assert_allclose(h(sums, units="mm", period=("1 h", "8 h"), statistic="sum"), 2 + 8 + 1)
    assert_allclose(h(sums, units="mm/h", period=("1 h", "8 h")), 11 / 7)
    assert_allclose(h(sums, START + 3 * HOUR, units="mm/h"), 2)


def test_sums_from_the_start_of_a_forecast_are_differenced():
    state = series([0, 4, 12, 15], [0, 2, 6, 12], edges=[0, 0, 2, 6, 12], method="sum", units="mm")
    state["bounds"][:, 0] = START
    assert_allclose(h(state, units="mm", period=("1 h", "8 h"), statistic="sum"), 11)


def test_an_instant_meets_the_mean_that_holds_it():
    state = series([4, 8, 3], [2, 6, 12], edges=[0, 2, 6, 12], method="mean")
    assert_allclose(
        h(state, START + np.array([-1, 0, 1, 2, 3, 12, 13]) * HOUR), [np.nan, 4, 4, 4, 8, 3, np.nan]
    )


def test_extremes_of_intervals_give_those_of_whole_intervals():
    state = series([4, 8, 3], [2, 6, 12], edges=[0, 2, 6, 12], method="maximum")
    assert_allclose(h(state, period=("2 h", "12 h"), statistic="maximum"), 8)
    with pytest.warns(GeodaWarning, match="reach beyond 1"):
        h(state, period=("5 h", "12 h"), statistic="maximum")
    with pytest.warns(GeodaWarning, match="does not tell that"):
        h(state, period=("0 h", "12 h"), statistic="minimum")


def test_a_period_that_is_not_covered_has_no_value():
    times, day = START + np.array([-1, 0, 6, 7]) * HOUR, {"period": ("0 h", "6 h")}
    assert_allclose(h(series([0, 6, 12], [0, 6, 12]), times, **day), [np.nan, 3, 9, np.nan])
    gap = series([1, 2, 3], [6, 9, 12], edges=[0, 6, 9, 12], method="mean").isel(time=[0, 2])
    assert_allclose(h(gap, times, **day), [np.nan, 1, np.nan, np.nan])
    prior = series([0, 6, 12], [0, 6, 12]) + xr.DataArray([-1.0, 1], dims="member")
    prior.x.attrs["units"] = "K"
    feedback = geoda.assimilate(prior, gauge(times, **day), localization=None, outlier=None).feedback["x"]
    assert_array_equal(feedback.status == Status.OUTSIDE_TIMES, [True, False, False, True])


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_months_count_by_their_weights_and_lengths(calendar):
    edges = xr.date_range("2003-01-01", periods=25, freq="MS", calendar=calendar, use_cftime=True).values
    values, days = np.random.default_rng(0).normal(size=24), np.array([step.days for step in np.diff(edges)])
    state = series(values, edges[:-1], edges=edges, method="mean")
    weights, year = np.array([1, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0.5]), {"period": ("0 months", "12 months")}
    assert_allclose(h(state, "2004-01-01", **year), np.average(values[12:], weights=days[12:]))
    expected = np.average(values[6:18], weights=days[6:18] * np.roll(weights, 6))
    assert_allclose(h(state, "2003-07-01", month_weights=weights, **year), expected)
    assert_allclose(h(state.isel(time=[11, 12, 13]), "2003-07-01", month_weights=weights, **year), expected)
    assert np.isnan(
        h(state, "2003-04-01", month_weights=weights, period=("0 months", "3 months"), statistic="mean")
    )

    # The gauge stood for the days of the real calendar, under the model's mean rate.
    real = np.diff(np.arange("2004-01", "2005-02", dtype="M8[M]").astype("M8[D]")).astype(int)
    rain = series(values, edges[:-1], edges=edges, method="mean", units="mm/day")
    assert_allclose(
        h(rain, "2004-01-01", "mm", statistic="sum", **year), 366 * np.average(values[12:], weights=days[12:])
    )
    winter = h(rain, "2004-01-01", "mm", statistic="sum", month_weights=weights, **year)
    assert_allclose(winter, real @ weights * np.average(values[12:], weights=days[12:] * weights))


def test_the_days_around_one_that_the_calendar_lacks_have_values():
    edges = xr.date_range("2004-02-27", periods=5, calendar="noleap", use_cftime=True).values
    state = series([1, 2, 3, 4], edges[:-1], edges=edges, method="mean")
    days = np.arange("2004-02-27", "2004-03-02", dtype="M8[D]")
    assert_allclose(h(state, days, period=("0 h", "24 h")), [1, 2, 2, 3])


def test_amounts_of_unknown_intervals_are_refused():
    with pytest.raises(InputError, match="over which intervals"):
        h(series([1, 2], [0, 6], units="mm"), units="mm", period=("0 h", "6 h"), statistic="sum")


def test_daily_values_without_bounds_are_doubted():
    with pytest.warns(GeodaWarning, match="only about one time in each"):
        assert_allclose(h(series([1, 2], [0, 24]), period=("0 h", "24 h")), 1.5)
    assert_allclose(h(series([1, 2], [0, 24], method="point"), period=("0 h", "24 h")), 1.5)


def test_a_retrieval_of_a_period_is_the_mean_of_those_at_instants():
    states = [cases.hybrid_state(seed=seed) for seed in range(3)]
    state = xr.concat(states, "time", data_vars=[n for n, v in states[0].items() if "member" in v.dims])
    state["time"] = START + np.array([0, 2, 6]) * HOUR
    soundings = cases.retrievals(states[0], 7).assign_coords(time=("obs", np.full(7, START)))
    at_instants = [geoda.observe(each, soundings).values for each in states]
    soundings = soundings.assign(period_start=soundings.time, period_end=soundings.time + 6 * HOUR)
    soundings.value.attrs["cell_methods"] = "time: mean"
    assert_allclose(geoda.observe(state, soundings), np.average(at_instants, 0, [1, 3, 2]), rtol=1e-12)


@pytest.fixture
def twin():
    """An ensemble of five times, means over six hours at grid points, and their dense H."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(9, 5, 4, 5))
    times = START + 3 * np.arange(5) * HOUR
    prior = xr.Dataset({"x": (("member", "time", "lat", "lon"), x, {"units": "K"})}, PLACE | {"time": times})
    first, row, column = (rng.integers(n, size=11) for n in (3, 4, 5))
    operator = np.zeros((11, 5, 4, 5))
    for step, weight in enumerate((0.25, 0.5, 0.25)):
        operator[np.arange(11), first + step, row, column] = weight
    means = geoda.point_observations(
        variable="x", value=rng.normal(size=11), error=0.7, units="K", latitude=LAT[row],
        longitude=LON[column], time=times[first], period=("0 h", "6 h"),
    )  # fmt: skip
    return prior, means, operator.reshape(11, -1)


@pytest.mark.parametrize("method", ["letkf", "denkf", "lenkf", "enkf"])
def test_each_filter_gives_the_kalman_mean(twin, method):
    prior, means, operator = twin
    x = prior.x.values.reshape(9, -1).T
    b, mean = np.cov(x), x.mean(1)
    gain = b @ operator.T @ np.linalg.inv(operator @ b @ operator.T + 0.49 * np.eye(11))
    expected = mean + gain @ (means.value.values - operator @ mean)
    result = geoda.assimilate(prior, means, method=method, localization=None, outlier=None)
    assert_allclose(result.analysis.x.mean("member").values.ravel(), expected, atol=1e-9)
    assert_allclose(result.feedback["x"].analysis_mean, operator @ expected, atol=1e-9)


def test_optimal_interpolation_gives_the_kalman_mean(twin):
    prior, means, operator = twin
    north, east = (np.tile(each.ravel(), 5) for each in np.meshgrid(LAT, LON, indexing="ij"))
    b = dense.gaspari_cohn(dense.haversine_km(north[:, None], east[:, None], north, east), 400)
    mean = prior.x.values[0].ravel()
    gain = b @ operator.T @ np.linalg.inv(operator @ b @ operator.T + 0.49 * np.eye(11))
    result = geoda.optimal_interpolation(
        prior.isel(member=0),
        means,
        background_error=1.0,
        correlation=geoda.GaspariCohn(cutoff="400 km"),
        outlier=None,
    )
    assert_allclose(
        result.analysis.x.values.ravel(), mean + gain @ (means.value.values - operator @ mean), atol=1e-8
    )


@pytest.mark.parametrize("chunks", [{"time": 1}, {"time": 2, "lat": 3, "lon": 2}, {"member": 4, "lon": 1}])
def test_any_chunks_and_order_give_the_same_bits(twin, chunks):
    prior, means, _ = twin
    taper = geoda.GaspariCohn(cutoff="300 km")
    assert_array_equal(geoda.observe(prior.chunk(chunks), means), geoda.observe(prior, means))
    whole = geoda.assimilate(prior, means, localization=taper)
    cut = geoda.assimilate(prior.chunk(chunks), means.isel(obs=slice(None, None, -1)), localization=taper)
    assert_array_equal(cut.analysis.x, whole.analysis.x)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"period": "24 h"}, "period= takes"),
        ({"period": (0, 24)}, "period= takes"),
        ({"period": ("6 h", "0 h")}, "start before it ends"),
        ({"statistic": "sum"}, "Give that too"),
        ({"period": ("0 h", "6 h"), "statistic": "median"}, "must be one of"),
        ({"period": ("0 h", "6 h"), "month_weights": [1, 2]}, "twelve numbers"),
        ({"period": ("0 h", "6 h"), "month_weights": "JJA"}, "twelve numbers"),
        ({"period": ("0 h", "6 h"), "month_weights": [0] * 12}, "not all zero"),
        ({"period": ("0 h", "6 h"), "time": None}, "Give them a time"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        gauge(**keywords)

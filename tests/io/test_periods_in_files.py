"""The periods that files state, and their way through saving, joining and preparation."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import geoda
from geoda import prepare
from geoda.cli.app import app
from geoda.errors import GeodaWarning, InputError
from geoda.io.states.ensembles import open_state
from tests.compliance import assert_cf_compliant
from tests.operators.test_period_operators import HOUR, LAT, LON, PLACE, START, gauge, series

DAY = {"period": ("0 h", "24 h")}


def opened(source, **keywords):
    return geoda.open_observations(source, **{"variable": "x", "error": 1.0} | keywords)


def table(**columns):
    return pd.DataFrame({"lat": 41.0, "lon": 2.0} | columns)


def assert_periods(observations, hours, statistic="mean", since=START):
    ends = np.column_stack([observations.period_start, observations.period_end])
    assert_allclose((ends - since) / HOUR, hours)
    assert observations.value.attrs["cell_methods"] == f"time: {statistic}"


def test_keywords_give_periods_to_any_file():
    days = table(time=["2019-03-01", "2019-03-02"], x=[1.0, 2])
    assert_periods(opened(days, period=["-6 h", "18 h"], statistic="sum"), [[-6, 18], [18, 42]], "sum")
    assert opened([days, days.copy()], month_weights=[1] * 12, **DAY).month_weights.shape == (4, 12)


@pytest.mark.parametrize("is_grid", [False, True])
def test_cf_bounds_and_cell_methods(tmp_path, is_grid):
    state = series([1, 2], [12, 36], edges=[0, 24, 48], method="maximum").isel(lat=[0, 1], lon=[0, 1])
    state = state if is_grid else state.isel(lat=0, lon=0).assign_attrs(featureType="timeSeries")
    state.time.encoding["units"] = "hours since 2019-01-01"
    state.to_netcdf(path := tmp_path / "daily.nc")
    assert_periods(opened(path), np.repeat([[0, 24], [24, 48]], 4 if is_grid else 1, axis=0), "maximum")
    assert "period_start" not in opened(path, period="none")

    del state.time.attrs["bounds"]
    state.drop_vars("bounds").to_netcdf(path := tmp_path / "unbounded.nc")
    with pytest.warns(GeodaWarning, match="no bounds"):
        assert "period_start" not in opened(path)
    assert opened(path, **DAY).value.attrs["cell_methods"] == "time: maximum"


def test_columns_of_starts_and_ends():
    filters = table(
        start_time=["2019-03-01 06:00", "2019-03-01 09:00"], end_time=["2019-03-01 09:00", None], x=1.0
    )
    with pytest.warns(GeodaWarning, match="taken for means between 'start_time', 'end_time'"):
        assert_periods(opened(filters), [[6, 9], [np.nan, np.nan]])
    assert_periods(opened(filters, statistic="sum", time="start_time"), [[6, 9], [np.nan, np.nan]], "sum")
    for last in ("2019-03-31", "2019-04-01"):
        month = table(start_date=["2019-03-01"], end_date=last, total_rain=1.0)
        assert_periods(opened(month), [[0, 31 * 24]], "sum")


def test_a_stations_years_of_service_are_no_period():
    assert "period_start" not in opened(
        table(date=["2019-03-01"], begin="1950-01-01", end="2035-01-01", x=1.0)
    )


def test_hourly_means(tmp_path):
    epa = {"POC": [1], "Date GMT": "2019-03-01", "Time GMT": "05:00", "Sample Measurement": 4.0}
    assert_periods(opened(table(**epa)), [[5, 6]])
    times = {"start_time": 0, "midpoint_time": 1800, "time": 1800}
    obspack = xr.Dataset(
        {name: ("obs", [each], {"units": "seconds since 2019-03-01"}) for name, each in times.items()}
    )
    obspack.assign(
        {name: ("obs", [1.0]) for name in ("value", "latitude", "longitude", "obspack_num")}
    ).to_netcdf(tmp_path / "tower.nc")
    assert_periods(opened(tmp_path / "tower.nc"), [[0, 1]])


def test_local_days():
    epa = table(**{"Date": ["2019-03-01"], "Daily Mean PM2.5 Concentration": 4.0, "lon": -76.6})
    with pytest.warns(GeodaWarning, match="local day"):
        assert_periods(opened(epa), [[5, 29]])
    assert_periods(opened(epa, timezone="UTC-6"), [[6, 30]])
    assert_periods(opened(epa, **DAY), [[0, 24]])
    with pytest.warns(GeodaWarning, match="times are not dates"):
        assert "period_start" not in opened(epa.assign(Date="2019-03-01 12:00"), timezone="UTC-6")

    ghcn = table(STATION="ASN00066062", DATE=["2019-03-01"], PRCP=1.0, TMAX=2.0, SNWD=0.0, lon=151.2)
    for value, statistic in (("PRCP", "sum"), ("TMAX", "maximum")):
        with pytest.warns(GeodaWarning, match="in the morning"):
            assert_periods(opened(ghcn, value=value), [[-10, 14]], statistic)
    assert "period_start" not in opened(ghcn, value="SNWD")


def test_aeronet_daily_averages(tmp_path):
    (path := tmp_path / "site.lev20").write_text(
        "AERONET Version 3;\nDaily Averages,UNITS can be found at,,, the web site\n"
        "AERONET_Site,Date(dd:mm:yyyy),Time(hh:mm:ss),AOD_500nm,Site_Latitude(Degrees),Site_Longitude(Degrees)\n"
        "Here,01:03:2019,12:00:00,0.2,41.0,2.0\n"
    )
    with pytest.warns(GeodaWarning, match="daylight"):
        assert_periods(opened(path, value="AOD_500nm"), [[0, 24]])


def test_the_command_line_takes_periods(tmp_path):
    table(time=["2019-03-01"], x=1.0).to_csv(path := tmp_path / "rain.csv", index=False)
    flags = (
        "--variable x --units mm --error 1 --period -6h,0h --statistic sum --month-weights 1,1,2" + ",0" * 9
    )
    done = CliRunner().invoke(
        app, ["prepare", str(path), *flags.split(), "--output", str(tmp_path / "set.nc")]
    )
    assert done.exit_code == 0, done.output
    assert_periods(rain := opened(tmp_path / "set.nc"), [[-6, 0]], "sum")
    assert rain.month_weights.sum() == 4


def test_real_networks(real_data):
    tower = opened(next(real_data.glob("in_situ/ICOS*")), variable="ch4")
    assert_array_equal(tower.period_end, tower.time + HOUR)
    path = next(real_data.glob("in_situ/agage*"))
    agage = opened(path, value="mf")
    assert_array_equal(agage.period_start, agage.time)
    assert_array_equal(
        (agage.period_end - agage.time) / np.timedelta64(1, "s"),
        xr.load_dataset(path, decode_timedelta=False).sampling_period,
    )


def test_a_files_periods_still_meet_a_state_that_cannot_give_them():
    with pytest.warns(GeodaWarning, match="local day"):
        means, sums = (
            opened(table(date=["2019-03-01"], **{f"daily {each}": 4.0}), units="mm")
            for each in ("mean", "total")
        )
    state = series([3, 5], [0, 6], units="mm")
    for observations in (means, sums):
        with pytest.warns(GeodaWarning, match="has one time"):
            assert_allclose(geoda.observe(state.isel(time=[0]), observations), 3)
    with pytest.warns(GeodaWarning, match="over which intervals"):
        assert_allclose(geoda.observe(state, sums), 3)
    with pytest.warns(GeodaWarning, match="span none"):
        assert np.isnan(geoda.observe(state, means))


def write_grib(path, *messages):
    """Each message is a short name, a kind of step, the hours at which that starts and ends, and a value."""
    eccodes = pytest.importorskip("eccodes")
    keys = {"Ni": 5, "Nj": 4, "jScansPositively": 1, "dataDate": 20190301, "dataTime": 0}
    for axis, degrees, step in (("latitude", LAT, "j"), ("longitude", LON, "i")):
        keys |= {
            f"{axis}OfFirstGridPointInDegrees": degrees[0],
            f"{axis}OfLastGridPointInDegrees": degrees[-1],
        }
        keys[f"{step}DirectionIncrementInDegrees"] = 1
    with path.open("wb") as file:
        for name, kind, start, end, value in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
            for key, each in (
                keys | {"shortName": name, "stepType": kind, "stepRange": f"{start}-{end}"}
            ).items():
                eccodes.codes_set(message, key, each)
            eccodes.codes_set_values(message, np.full(20, float(value)))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


@pytest.mark.parametrize("split", [False, True])
def test_grib_step_ranges(tmp_path, split):
    rain = [("tp", "accum", *each) for each in ((0, 3, 1), (0, 6, 3), (6, 9, 4), (6, 12, 12))]
    heat = [("mx2t", "max", *each) for each in ((0, 3, 280), (3, 6, 284), (6, 9, 282), (9, 12, 281))]
    files = zip(rain, heat, strict=True) if split else [rain + heat]
    state = open_state([write_grib(tmp_path / f"{at}.grib", *each) for at, each in enumerate(files)])
    for part in (state, state.isel({state.tp.dims[0]: slice(0, 3)})):
        rainfall = gauge(units="m", period=("3 h", "9 h"), statistic="sum").assign_coords(variable="tp")
        assert_allclose(geoda.observe(part, rainfall), 2 + 4)
    highest = gauge(period=("6 h", "12 h"), statistic="maximum").assign_coords(variable="mx2t")
    assert_allclose(geoda.observe(state, highest), 282)


def test_real_step_ranges(real_data, tmp_path):
    path = real_data / "models/ST4.2002030112.06h.grb"
    state = open_state(path)
    cells = opened(path, variable="tp")
    cells = cells.isel(obs=np.flatnonzero(cells.value.values > 5)[::500])
    assert_periods(cells, [[-6, 0]] * cells.sizes["obs"], "sum", state.valid_time.values)
    assert_allclose(geoda.observe(state, cells), cells.value, atol=0.01)
    assert_allclose(
        geoda.observe(state, cells.assign(period_start=cells.period_end - 2 * HOUR)),
        cells.value / 3,
        atol=0.01,
    )

    storm = geoda.open_ensemble(real_data / "ensembles/ens_storm.grib")
    gusts = storm.fg10_3.isel(latitude=3, longitude=4)
    peaks = geoda.point_observations(
        variable="fg10_3", value=[20.0] * 3, error=2, units="m/s", latitude=gusts.latitude.item(),
        longitude=gusts.longitude.item(), time=gusts.valid_time.values,
        period=("-3 h", "0 h"), statistic="maximum",
    )  # fmt: skip
    assert_allclose(geoda.observe(storm, peaks), gusts, rtol=1e-6)
    geoda.assimilate(storm[["fg10_3"]], peaks, localization=None, outlier=None).to_netcdf(tmp_path / "out.nc")
    assert_cf_compliant(tmp_path / "out.nc")
    assert_cf_compliant(feedback := tmp_path / "out.feedback.fg10_3.nc")
    assert opened(feedback).value.attrs["cell_methods"] == "time: maximum"
    assert np.isfinite(geoda.observe(geoda.open_ensemble(tmp_path / "out.nc"), peaks)).all()


def saved(folder, *sets):
    for at, each in enumerate(sets):
        each.to_netcdf(folder / f"{at}.nc")
    return [folder / f"{at}.nc" for at in range(len(sets))]


def test_saved_periods_are_compliant_and_join(tmp_path):
    state = series([0, 48], [0, 48], method="point")
    paths = saved(
        tmp_path, gauge(), gauge(month_weights=np.arange(12), **DAY), gauge(START + 24 * HOUR, **DAY)
    )
    assert_cf_compliant(paths[1])
    assert_allclose(geoda.observe(state, opened(paths)), [0, 12, 36])
    with pytest.raises(InputError, match=r"holds the mean but .* holds the maximum"):
        opened(saved(tmp_path, gauge(**DAY), gauge(statistic="maximum", **DAY)))


def towers(seed, count=3, lazy=False):
    footprint = xr.DataArray(
        np.random.default_rng(seed).uniform(size=(count, 4, 5)), PLACE, ("obs", "lat", "lon")
    )
    return geoda.linear_observations(
        name="towers", value=np.ones(count), error=1, units="K", offset=seed + np.zeros(count), latitude=41,
        longitude=2, sensitivity={"x": footprint.chunk(obs=2) if lazy else footprint},
    )  # fmt: skip


def test_saved_linear_sets_are_compliant_and_join(tmp_path):
    state, parts = series([2], [0]), [towers(0), towers(1, 2)]
    paths = saved(tmp_path, *parts)
    assert_cf_compliant(paths[0])
    assert_array_equal(
        geoda.observe(state, opened(paths)), np.concatenate([geoda.observe(state, each) for each in parts])
    )
    for other, message in (
        (parts[1].isel(x_lat=slice(None, None, -1)), "their coordinates"),
        (gauge(), "to nothing"),
    ):
        with pytest.raises(InputError, match=message):
            opened(saved(tmp_path, parts[0], other))


def test_preparation_keeps_periods_apart():
    sums = [gauge([START] * 2, "mm", period=(before, "0 h"), statistic="sum") for before in ("-6 h", "-24 h")]
    both = xr.concat(sums, "obs")
    for result in (
        prepare.drop_duplicates(both),
        prepare.superobserve(both, spacing="100 km", correlation=0),
    ):
        assert_periods(result.sortby("period_start"), [[-24, 0], [-6, 0]], "sum")


def test_preparation_keeps_sensitivities():
    state, linear = series([2], [0]), towers(0, lazy=True)
    assert prepare.drop_duplicates(linear.isel(obs=[0, 1, 1, 2])).sizes["obs"] == 3
    assert isinstance(prepare.thin(linear, spacing="100 km").sensitivity_x.data, da.Array)
    mean = prepare.superobserve(linear, spacing="100 km", correlation=0)
    assert_allclose(geoda.observe(state, mean), geoda.observe(state, linear).mean())

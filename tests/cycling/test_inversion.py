"""Linear sets, periods, parameters and totals in a run, against one dense analysis of the whole period."""

import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from tests import cases
from tests.cycling import linear, stand_in
from tests.cycling.linear import DAY, contents, tables
from tests.cycling.stand_in import F

pytestmark = pytest.mark.filterwarnings("ignore:.*No observation could be assimilated.*None were given")
DAYS, MEMBERS, START = 4, 9, cases.START
TIMES, EDGES = START + DAY * np.arange(DAYS + 1), ["west", "east"]
GRID = {"lat": [0.0], "lon": [0.0, 10, 20, 30]}
RNG = np.random.default_rng(3)
Y, BOUNDARY, WEIGHTS = RNG.normal(size=DAYS), RNG.normal(size=(MEMBERS, 2)), np.array([1.0, 2, 0, 3])
ON_EDGES = RNG.uniform(size=(DAYS, 2))
# (observation, time, point): each day's observation sees that day and the two before.
SEEN = (np.abs(np.arange(DAYS)[:, None] - np.arange(DAYS + 1)) <= 1)[..., None]
FOOTPRINTS = RNG.uniform(size=(DAYS, DAYS + 1, 4)) * SEEN
TOTALS = {"sum": {"x": xr.DataArray(WEIGHTS[None], GRID), "boundary": 1.0}}


def prior():
    boundary = xr.DataArray(BOUNDARY, {"edge": EDGES}, ("member", "edge"), attrs={"units": "1"})
    return linear.prior(MEMBERS).assign(boundary=boundary)


def towers(footprints=FOOTPRINTS):
    sensitivity = {
        "x": xr.DataArray(footprints[:, :, None], {"time": TIMES, **GRID}, ("obs", "time", "lat", "lon")),
        "boundary": xr.DataArray(ON_EDGES, {"edge": EDGES}, ("obs", "edge")),
    }
    return geoda.linear_observations(
        name="towers", value=Y, error=0.5, units="1", time=TIMES[1:], sensitivity=sensitivity
    )


def inversion(days=DAYS, **analysis):
    return tables(days, **analysis) | {"prior": prior(), "observations": towers()}


def moved(steps):
    """From the first state and the parameters to the state so many steps later."""
    return np.column_stack([np.linalg.matrix_power(F, steps), np.zeros((4, 2))])


H = sum(FOOTPRINTS[:, day] @ moved(day) for day in range(DAYS + 1)) + np.pad(ON_EDGES, ((0, 0), (4, 0)))


def exact(h, y):
    """The mean and covariance of the first state and the parameters."""
    members = np.column_stack([prior().x.values[:, 0], BOUNDARY])
    mean, b = members.mean(0), np.cov(members.T)
    gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + 0.25 * np.eye(len(y)))
    return mean + gain @ (y - h @ mean), b - gain @ h @ b


def total(day, seen):
    weights, (mean, covariance) = WEIGHTS @ moved(day) + [0, 0, 0, 0, 1, 1], exact(H[:seen], Y[:seen])
    return weights @ mean, np.sqrt(weights @ covariance @ weights)


@pytest.mark.parametrize("members", [True, False])
def test_sensitivities_reach_earlier_states_and_totals_are_smoothed(tmp_path, members):
    geoda.run(inversion(lag=2, totals=TOTALS), output={"folder": tmp_path, "members": members})
    run, filtered = geoda.open_run(tmp_path), geoda.open_run(tmp_path, smoothed=False)
    last = run.isel(time=-1).mean("member") if members else run.isel(time=-1)
    assert_allclose(last.boundary, exact(H, Y)[0][4:], atol=1e-9)
    assert_allclose(last.x[0], moved(DAYS) @ exact(H, Y)[0], atol=1e-9)
    days = range(1, DAYS + 1)
    for found, kind, lead in ((filtered, "prior", -1), (filtered, "analysis", 0), (run, "analysis", 2)):
        series = found[[f"total_{kind}_mean", f"total_{kind}_spread"]].sel(total="sum").to_array().T
        assert_allclose(series, [total(day, min(day + lead, DAYS)) for day in days], atol=1e-9)
        freedom = 1 - (found.total_analysis_spread / found.total_prior_spread) ** 2
        assert_allclose(found.total_degrees_of_freedom, freedom, atol=1e-9)


def test_a_sensitivity_beyond_the_lag_has_a_status_and_the_run_says_how_to_cover_it(tmp_path):
    with pytest.warns(geoda.GeodaWarning) as caught:
        geoda.run(inversion(), output=tmp_path)
    assert any("set analysis.lag = 2" in str(each.message) for each in caught)
    status = geoda.open_run(tmp_path, feedback="towers").status
    assert status.values.tolist() == [0] + [geoda.Status.OUTSIDE_TIMES] * 3


def test_saved_sets_stay_lazy_and_join(tmp_path):
    towers().isel(obs=[0, 2], x_time=[0, 1, 2, 3]).to_netcdf(tmp_path / "a.nc")
    towers().isel(obs=[1, 3]).to_netcdf(tmp_path / "b.nc")
    assert geoda.open_observations(tmp_path / "?.nc", variable="towers").sensitivity_x.chunks
    saved = [{"files": str(tmp_path / "?.nc"), "variable": "towers"}]
    run = geoda.open_run(geoda.run(inversion(lag=2), observations=saved, output=tmp_path / "out"))
    assert_allclose(run.boundary.isel(time=-1).mean("member"), exact(H, Y)[0][4:], atol=1e-9)


def means(days):
    """Of two days at the first point, each stamped with its start."""
    return geoda.point_observations(
        variable="x", latitude=0.0, longitude=0.0, value=Y[: len(days)], error=0.5, units="1",
        time=START + DAY * np.array(days), period=("0 h", "48 h"),
    )  # fmt: skip


@pytest.mark.parametrize("steps", [1, 2])
def test_a_period_is_used_once_where_it_ends_with_every_step_within_it(tmp_path, steps):
    given = inversion(lag=2, variables=["x", "boundary"]) | {"observations": means([0, 1, 2])}
    geoda.run(given, model={"function": linear.model, "steps": steps}, output=tmp_path)
    feedback = geoda.open_run(tmp_path, feedback="x")
    assert (feedback.cycle.values.tolist(), feedback.status.values.tolist()) == ([2, 3, 4], [0, 0, 0])
    series = [moved(step)[0] for step in range(steps * DAYS + 1)]
    h = [np.trapezoid(series[steps * day : steps * (day + 2) + 1], axis=0) / (2 * steps) for day in range(3)]
    last = geoda.open_run(tmp_path).x.isel(time=-1).mean("member")[0]
    assert_allclose(last, moved(steps * DAYS) @ exact(np.array(h), Y[:3])[0], atol=1e-9)


@pytest.mark.parametrize(("day", "advice"), [(1, "set analysis.lag = 2"), (-1, "start earlier")])
def test_a_period_that_is_not_covered_is_not_lost_in_silence(tmp_path, day, advice):
    with pytest.warns(geoda.GeodaWarning) as caught:
        geoda.run(tables(3) | {"observations": means([day])}, output=tmp_path)
    assert any(advice in str(each.message) for each in caught)
    assert geoda.open_run(tmp_path, feedback="x").status.item() == geoda.Status.OUTSIDE_TIMES


def test_a_period_is_found_in_the_file_that_its_start_names(tmp_path):
    for day in (1, 2):
        (tmp_path / f"{day:02}.csv").write_text(f"time,lat,lon,x\n2024-03-{day:02},0,0,0.1\n")
    files = {"files": str(tmp_path / "{time:%d}.csv"), "period": ["0 h", "72 h"]}
    given = tables(4, lag=3) | {"observations": files | {"variable": "x", "units": "1", "error": 0.5}}
    with pytest.warns(geoda.GeodaWarning, match="'x' lack|None were given"):
        feedback = geoda.open_run(geoda.run(given, output=tmp_path / "out"), feedback="x")
    assert (feedback.cycle.values.tolist(), feedback.status.values.tolist()) == ([3, 4], [0, 0])


def test_offline_a_period_goes_by_its_middle_and_a_total_is_the_mean_of_the_windows_times(tmp_path):
    archive = xr.concat([prior().x * n for n in range(5)], xr.DataArray(TIMES, dims="time", name="time"))
    given = tables(totals={"all": {"x": 1.0}}) | {"prior": archive, "observations": means([0, 2])}
    given |= {"model": None, "period": {"start": START, "end": TIMES[-1], "window": "2 d"}}
    run = geoda.open_run(geoda.run(given, output=tmp_path))
    assert run.n_used.values.ravel().tolist() == [1, 1]
    assert_allclose(run.total_prior_mean[:, 0], np.array([1.5, 3.5]) * prior().x.mean("member").sum().item())


def everything(days):
    given = inversion(days, lag=2, totals=TOTALS, inflation={"factor": 1.1, "adaptive": 0.2})
    given["observations"] = towers().isel(obs=[0, 2, 3])
    given["model"] = {"function": lambda state: linear.model(state)[["x"]], "steps": 2}
    given["model"]["noise"] = {"spread": {"boundary": 0.1}}
    return given | {"parameters": {"boundary": {"positive": False, "relax": 0.1}}}


def test_a_run_with_parameters_resumes_to_the_same_bytes_and_guards_its_weights(tmp_path):
    geoda.run(everything(DAYS), output=tmp_path / "whole")
    for days in range(1, DAYS + 1):
        geoda.run(everything(days), output=tmp_path / "parts")
    assert contents(tmp_path / "whole") == contents(tmp_path / "parts")
    assert "boundary_inflation" in geoda.open_run(tmp_path / "whole")
    for key, changed in (
        ("analysis.totals.sum.x", {"analysis": {"totals": {"sum": {"x": 2.0, "boundary": 1.0}}}}),
        ("observations", {"observations": towers(2 * FOOTPRINTS).isel(obs=[0, 2, 3])}),
    ):
        with pytest.raises(geoda.InputError, match=f"other settings: {key}"):
            geoda.run(everything(DAYS), output=tmp_path / "parts", **changed)


def test_a_parameter_stays_estimated_in_a_window_where_nothing_reads_it(tmp_path):
    station = cases.points("x", [0.0], [0.0], value=[1.0], error=0.5, units="1", time=TIMES[[2]])
    geoda.run(inversion(2), observations=[towers().isel(obs=[0]), station], output=tmp_path)
    expected, _ = exact(np.array([H[0], moved(2)[0]]), np.array([Y[0], 1.0]))
    assert_allclose(geoda.open_run(tmp_path).boundary.isel(time=-1).mean("member"), expected[4:], atol=1e-9)


WRITES_ONLY_X = """
import sys, netCDF4, numpy as np
with netCDF4.Dataset(sys.argv[1]) as old, netCDF4.Dataset(sys.argv[2], "w") as new:
    assert old["boundary"].size == 2
    for name in ("time", "lat", "lon", "x"):
        if name != "x":
            new.createDimension(name, len(old[name]))
        new.createVariable(name, "f8", old[name].dimensions).setncatts({"units": "1"} if name == "x" else {})
        new[name][:] = old[name][:] if name != "x" else old[name][:].data @ np.array(%r).T
"""


def test_a_parameter_persists_when_a_program_leaves_it_out(tmp_path):
    few = prior().isel(member=slice(3))
    for member in range(3):
        few.isel(member=member).expand_dims(time=[0.0]).to_netcdf(tmp_path / f"mem{member}.nc")
    command = [sys.executable, "-c", WRITES_ONLY_X % stand_in.F.tolist(), "{input}", "{output}"]
    program = {"prior": str(tmp_path / "mem*.nc"), "model": {"command": command}}
    found = geoda.open_run(geoda.run(inversion(2, lag=2) | program, output=tmp_path / "program"))
    expected = geoda.open_run(geoda.run(inversion(2, lag=2) | {"prior": few}, output=tmp_path / "function"))
    assert_allclose(found.boundary.transpose(*expected.boundary.dims), expected.boundary, atol=1e-9)


def test_parameters_alone_with_a_covariance_from_a_file(tmp_path):
    b = np.array([[1.0, 0.5], [0.5, 2.0]])
    np.savetxt(tmp_path / "b.csv", b, delimiter=",")
    xr.Dataset({"boundary": ("edge", np.zeros(2))}, {"edge": EDGES}).to_netcdf(tmp_path / "prior.nc")
    towers().drop_dims(["x_time", "x_lat", "x_lon"]).to_netcdf(tmp_path / "towers.nc")
    (tmp_path / "run.toml").write_text(
        """
        prior = "prior.nc"
        output = "out"
        period = { start = 2024-03-01, end = 2024-03-05, window = "2 d" }
        observations = [{ files = "towers.nc", variable = "towers" }]
        analysis = { covariance = { boundary = "b.csv" }, totals = { both = { boundary = 1 } } }
        """
    )
    run = geoda.open_run(geoda.run(tmp_path / "run.toml"))
    for cycle, rows in enumerate((slice(2), slice(2, 4))):
        h = ON_EDGES[rows]
        gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + 0.25 * np.eye(2))
        assert_allclose(run.boundary[cycle], gain @ Y[rows])
        assert_allclose(run.total_analysis_spread[cycle], np.sqrt((b - gain @ h @ b).sum()))


SQUARE = {"lat": [0.0, 1.0], "lon": [0.0, 10.0]}


def name_file(path, north, footprints, times):
    attrs = {"units": "(mol/mol)/(mol/m2/s)"}
    variables = {"fp": (("time", "lat", "lon"), footprints.reshape(-1, 2, 2), attrs)}
    variables |= {"release_lat": ("time", [north] * len(times)), "release_lon": ("time", [5.0] * len(times))}
    for edge, share in zip("nesw", (0.1, 0.2, 0.3, 0.4), strict=True):
        variables[f"particle_locations_{edge}"] = ("time", "height"), np.full((len(times), 2), share / 2)
    xr.Dataset(variables, {"time": times, **SQUARE}).to_netcdf(path)


@pytest.mark.parametrize("scaled", [True, False])
def test_measurements_meet_the_footprints_of_their_time_and_place(tmp_path, scaled):
    footprints, flux = np.random.default_rng(4).uniform(size=(2, DAYS, 4)), np.array([1.0, 2, 3, 4])
    for site, north in enumerate((0.0, 1.0)):
        name_file(tmp_path / f"site{site}_202403.nc", north, footprints[site], TIMES[1:])
    xr.Dataset({"flux": (("lat", "lon"), flux.reshape(2, 2), {"units": "nmol/m2/s"})}, SQUARE).to_netcdf(
        tmp_path / "flux.nc"
    )
    rows = ["2024-03-03,1,5", "2024-03-02,0,5", "2024-03-02T12:00,0,5"]
    (tmp_path / "towers.csv").write_text("time,latitude,longitude,ch4\n" + ",1901\n".join([*rows, ""]))
    x = ("member", "lat", "lon"), linear.prior().x.values.reshape(6, 2, 2)
    state = xr.Dataset({"x": x}, SQUARE).assign(
        inflow=xr.DataArray(np.arange(24.0).reshape(6, 4), dims=("member", "edge"))
    )
    state = state.assign_coords(edge=["west", "south", "east", "north"])
    state.x.attrs["units"], state.inflow.attrs["units"] = "1" if scaled else "nmol/m2/s", "ppb"
    table = {"files": str(tmp_path / "site*_{time:%Y%m}.nc"), "variable": "x", "boundary": "inflow"}
    table |= {"offset": 1900} | ({"flux": f"{tmp_path}/flux.nc:flux"} if scaled else {})
    measured = {"files": str(tmp_path / "towers.csv"), "variable": "ch4", "units": "ppb", "error": 2.0}
    given = tables() | {"prior": state, "model": None, "observations": measured | {"footprints": table}}
    with pytest.warns(geoda.GeodaWarning) as caught:
        geoda.run(given, period={"end": TIMES[2], "window": "2 d"}, output=tmp_path / "out")
    assert any("have no footprint" in str(each.message) for each in caught)
    feedback, mean = geoda.open_run(tmp_path / "out", feedback="ch4"), state.mean("member")
    assert feedback.status.values.tolist() == [0, 0, geoda.Status.INCOMPLETE]
    surface = footprints[[1, 0], [1, 0]] @ (mean.x.values.ravel() * (flux if scaled else 1))
    assert_allclose(feedback.prior_mean[:2], 1900 + surface + mean.inflow.values @ [0.4, 0.3, 0.2, 0.1])

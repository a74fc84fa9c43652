"""Totals, parameters and saved linear sets on the command line."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda as library
from geoda.io.states.state_files import open_file
from tests.analysis.test_linear import CELLS, EAST, LAT, NORTH, TAPER, kalman, on_grid, state
from tests.analysis.test_linear_outputs import CASE, of_edges
from tests.cli.running import run_geoda

ENSEMBLE = "assimilate prior.nc --obs towers.nc --cutoff 700km -o out.nc"
CODES, FLUX = np.arange(CELLS) % 3, np.linspace(1, 2, CELLS)
AREA = 6371e3**2 * np.radians(1) * (np.sin(np.radians(NORTH + 0.5)) - np.sin(np.radians(NORTH - 0.5)))
BOX = (NORTH >= 50) & (NORTH <= 52) & (EAST <= 3)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state(CASE.x).to_netcdf("prior.nc")
    state(CASE.x.mean(1))[["boundary"]].to_netcdf("edges.nc")
    CASE.towers().to_netcdf("towers.nc")
    of_edges().to_netcdf("of_edges.nc")
    maps = {"flux": on_grid(FLUX).assign_attrs(units="mol/m2/s"), "country": on_grid(CODES)}
    maps = xr.Dataset(maps | {"name": ("code", ["sea", "United Kingdom", "Ireland"])})
    maps.assign_coords(lat=LAT + 1e-6).isel(lat=slice(None, None, -1)).to_netcdf("maps.nc")
    return lambda line: run_geoda(*shlex.split(line))


@pytest.mark.parametrize(
    ("text", "weights", "units"),
    [
        ("area", AREA, "m2"),
        ("maps.nc:flux * area * maps.nc:country=united kingdom", FLUX * AREA * (CODES == 1), "mol s-1"),
        ("maps.nc:flux*area*maps.nc:country=1,2*16.04 g/mol", FLUX * AREA * (CODES > 0) * 16.04, "g s-1"),
        ("mean*box(50,52,-10,3)", AREA * BOX / (AREA * BOX).sum(), "1"),
        ("2e-3*maps.nc:flux", 2e-3 * FLUX, ""),
    ],
)
def test_a_total_is_printed_and_written(run, text, weights, units):
    ran = run(f"{ENSEMBLE} --no-members --totals 'a [b]:scale={text}'")
    assert ran.status == 0, ran.err
    stored = open_file(Path("out.totals.nc")).sel(total="a [b]")
    analysis = library.assimilate(state(CASE.x), CASE.towers(), localization=TAPER).analysis
    sums = analysis.scale.values.reshape(-1, CELLS) @ weights
    assert_allclose([stored.analysis_mean, stored.analysis_spread], [sums.mean(), sums.std(ddof=1)])
    assert stored["units"] == units
    assert "+-" in (printed := ran.row("a [b]")[-2])
    assert f"analysis {printed}" in run("inspect out.totals.nc").out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--totals all=area", "NAME:VARIABLE=WEIGHTS"),
        ("--totals a:scales=area", "no variable 'scales'"),
        ("--totals a:scale=areas", "neither a number nor a file"),
        ("--totals a:scale=", "NAME:VARIABLE=WEIGHTS"),
        ("--totals a:scale=maps.nc", "as in maps.nc:FIELD"),
        ("--totals a:scale=maps.nc:country=France", "'United Kingdom'"),
        ("--totals a:scale=box(1,2)", "box(SOUTH,NORTH,WEST,EAST)"),
        ("--totals a:scale=box(1,2,3,4)", "No cell"),
        ("--totals a:scale=box(48,49,0,8)*box(52,54,0,8)", "zero everywhere"),
        ("--totals a:boundary=area", "not on a grid"),
        ("--totals a:boundary=maps.nc:flux", "Rename its dimensions"),
        ("--totals a:scale=maps.nc:flux -o maps.nc", "input"),
        ("--covariance boundary=maps.nc", "for a single field"),
    ],
)
def test_bad_weights_get_a_remedy(run, flags, message):
    ran = run(f"{ENSEMBLE} {flags}")
    assert ran.status == 1
    assert message in " ".join(ran.err.split())


@pytest.mark.parametrize("name", ["b.csv", "b.npy", "b.nc"])
def test_parameters_alone_take_a_covariance_from_a_file(run, name):
    b, h = np.cov(CASE.x[CELLS:]), CASE.h[:, CELLS:]
    np.savetxt("b.csv", b, delimiter=",")
    np.save("b.npy", b)
    xr.DataArray(b, name="b").to_netcdf("b.nc")
    ran = run(
        f"assimilate edges.nc --obs of_edges.nc --covariance boundary={name} --totals s:boundary=1 -o o.nc"
    )
    assert ran.status == 0, ran.err
    after, a = kalman(CASE.x[CELLS:].mean(1), b, h, h.sum(1), CASE.error)
    assert_allclose(xr.load_dataset("o.nc").boundary, after)
    assert_allclose(xr.load_dataset("o.totals.nc").analysis_spread, a.sum() ** 0.5)
    assert run("report o.nc").status == 0
    assert (
        "is no matrix"
        in run("assimilate edges.nc --obs of_edges.nc --covariance boundary=o.report.html -o p.nc").err
    )


def test_parameters_alone_are_perturbed_and_analysed_without_distances(run):
    assert run("perturb edges.nc --spread boundary=2 --members 30 -o members.nc").status == 0
    assert xr.load_dataset("members.nc").boundary.std() == pytest.approx(2, rel=0.3)
    assert run("assimilate members.nc --obs of_edges.nc -o out.nc").numbers("observations") == [9]
    assert "--correlation" in run("perturb prior.nc --spread scale=2 -o more.nc").err


def test_adapted_inflation_of_a_parameter_reaches_the_next_analysis(run):
    assert run(f"{ENSEMBLE} --inflation 1.5 --adaptive 0.05").status == 0
    assert run(f"{ENSEMBLE} --inflation out.diagnostics.nc -o next.nc").status == 0
    factor = xr.load_dataset("out.diagnostics.nc").boundary_inflation
    spread = xr.load_dataset("next.diagnostics.nc").boundary_prior_spread
    assert_allclose(spread**2, factor * CASE.x[CELLS:].var(1, ddof=1))


def test_inspect_knows_linear_sets_and_parameters(run):
    out = run("inspect towers.nc").out
    assert "9 of them good" in out
    assert "sensitive to: boundary" in out
    assert "needs" not in out
    assert "parameters, if a sensitivity or --variables names them: boundary" in run("inspect prior.nc").out

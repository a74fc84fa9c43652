"""Totals, parameters and linear sets in plots and the report."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoda
from geoda import plots
from geoda.plots.figures import new_figure, time_axis
from tests.analysis.test_linear import CELLS, COUNT, EDGES, TAPER, state
from tests.analysis.test_linear_outputs import AWKWARD, CASE, of_edges
from tests.cli.running import run_geoda
from tests.cycling.test_inversion import DAYS, TOTALS, inversion, total

USE = np.arange(COUNT) % 3 > 0


@pytest.mark.parametrize("form", ["lazy", "out.nc", "out.zarr"])
def test_the_report_has_totals_and_parameters(tmp_path, form):
    prior = state(CASE.x).chunk() if form == "lazy" else state(CASE.x)[["boundary"]]
    source = geoda.assimilate(prior, of_edges(use=USE), localization=TAPER, totals={AWKWARD: {"boundary": 1}})
    if form != "lazy":
        write = source.to_zarr if form == "out.zarr" else source.to_netcdf
        source = write(tmp_path / form, members=False)[0]
    page = geoda.write_report(source, tmp_path / "page.html").read_text("utf-8")
    sums, north = CASE.x[CELLS:].sum(0), CASE.x[CELLS]
    assert f"{sums.mean():.2f} ± {sums.std(ddof=1):.2f}" in page.partition('id="totals"')[2]
    assert f'north</td><td class="number">{north.mean():.2f} ± {north.std(ddof=1):.2f}' in page
    assert "&lt;b&gt;UK" in page
    assert "<b>" not in page
    assert ('id="fields"' in page) == (form == "lazy")


def test_a_parameter_is_charted_and_never_mapped():
    result = geoda.assimilate(state(CASE.x), CASE.towers(), localization=TAPER)
    (axes,) = plots.maps(result, variable="boundary").axes
    assert not axes.images
    assert [each.get_text() for each in axes.get_xticklabels()] == EDGES
    for drawn, ensemble in zip(axes.containers, (state(CASE.x), result.analysis), strict=True):
        assert_allclose(drawn.lines[0].get_ydata().astype(float), ensemble.boundary.mean("member"))
    with pytest.raises(geoda.InputError, match="is a parameter"):
        plots.maps(result, "increment", variable="boundary")


def test_a_parameter_with_times_is_a_series():
    days = np.arange("2020-01-01", "2020-01-05", dtype="M8[D]").astype("M8[ns]")
    prior = xr.Dataset({"bias": (("member", "time"), CASE.x[:4].T)}, {"time": days})
    ones = xr.DataArray(np.ones(4), dims="obs")
    obs = geoda.linear_observations(
        name="a", value=1.0, error=1.0, units="1", sensitivity={"bias": ones}, time=days
    )
    result = geoda.assimilate(prior, obs, localization=None)
    assert_allclose(plots.maps(result).axes[0].lines[1].get_ydata(), result.analysis.bias.mean("member"))


@pytest.mark.parametrize("place", [{}, {"latitude": 50.0, "longitude": 3.0, "time": "2020-01-01"}])
def test_the_innovations_of_towers_are_charted(place):
    result = geoda.assimilate(state(CASE.x), CASE.towers(use=USE, **place), localization=TAPER)
    (axes,) = plots.innovations(result, withheld=True).axes
    expected = CASE.y - 1900 - CASE.h @ CASE.x.mean(1)
    assert_allclose(axes.collections[0].get_offsets()[:, 1], expected[~USE])
    assert plots.statuses(result).axes


def test_a_run_shows_the_latest_totals_and_its_parameters_against_time(tmp_path):
    geoda.run(inversion(lag=2, totals=TOTALS), output=tmp_path)
    (axes,) = plots.time_series(tmp_path, total="sum").axes
    mean, spread = np.transpose([total(day, min(day + 2, DAYS)) for day in range(1, DAYS + 1)])
    assert_allclose(axes.lines[1].get_ydata(), mean)
    assert axes.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx((mean + spread).max())
    assert [each.get_title() for each in plots.maps(tmp_path, variable="boundary").axes] == ["west", "east"]
    page = geoda.write_report(tmp_path, tmp_path / "page.html").read_text("utf-8")
    assert f"{mean[-1]:.3f} ± {spread[-1]:.3f}" in page
    assert "The total in each cycle" in page
    assert f"{mean[-1]:.3f} +- {spread[-1]:.3f}" in run_geoda("inspect", tmp_path).out
    with pytest.raises(geoda.InputError, match="total= must be one of 'sum'"):
        plots.time_series(tmp_path, total="other")


@pytest.mark.parametrize(
    ("times", "years"),
    [
        (np.array(["-0500-01-01", "0001-01-01", "1000-01-01"], "M8[us]"), [-500, 1, 1000]),
        (xr.date_range("0850", periods=2, freq="180D", calendar="360_day").values, [850, 850.5]),
    ],
)
def test_dates_beyond_matplotlibs_are_shown_as_years(times, years):
    assert_allclose(time_axis(new_figure("", (3, 3))[1][0], times), years, atol=0.01)

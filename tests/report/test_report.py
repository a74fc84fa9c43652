import sys
from html.parser import HTMLParser
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import geoda
from geoda import plots
from geoda.report import contents, page
from tests.cli.running import folder_contents, run_geoda
from tests.plots.cases import NEAR, regular, stations
from tests.report.browser import chromium

NAME = '<img src=a.png>; $\\b$ {{ 7 * 7 }} "é" 站'


class Read(HTMLParser):
    """The text of a page, and the cells of its rows."""

    def __init__(self, path):
        super().__init__()
        self.text, self.rows, self.pictures = "", [], 0
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.pictures += tag == "img"
        self.rows += [[]] * (tag == "tr")
        self._in_cell = tag == "td"

    def handle_data(self, data):
        self.text += data
        if getattr(self, "_in_cell", False) and data.strip():
            self.rows[-1].append(data)


@pytest.fixture(autouse=True)
def unpainted(monkeypatch):
    """Figures are built but not painted, which takes most of the time."""
    monkeypatch.setattr(contents, "png", lambda figure, dpi: b"")
    monkeypatch.setattr("geoda.plots.frames.Frame.raster", lambda frame, pixels=0: (20, 40))


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    """Of errors that are four times what is stated."""
    random = np.random.default_rng(0)
    places = random.uniform(-60, 60, 400), random.uniform(0, 360, 400)
    given = stations(*places, random.normal(0, 4, 400), name=NAME, use=np.arange(400) < 300)
    result = geoda.assimilate(regular(), given, localization=NEAR, outlier=None)
    return result, result.to_netcdf(tmp_path_factory.mktemp("report") / "a&b.nc")[0]


@pytest.fixture(scope="module")
def painted(analysis):
    return geoda.write_report(analysis[1], analysis[1].with_name("page.html"))


def test_findings_come_first_and_tables_are_right(analysis, painted):
    read, table = Read(painted), analysis[0].feedback[NAME]
    found = analysis[0].findings()
    assert found[0].severity == "problem"
    for text in (found[0].headline, found[0].evidence, found[0].advice):
        assert read.text.index(text) < read.text.index("Fit to the observations")
    assert "No problem" not in read.text
    omb = (table["value"] - table["prior_mean"]).values
    for use, own in {"assimilated": omb[:300], "withheld": omb[300:]}.items():
        row = next(row for row in read.rows if row[:2] == [NAME, use])
        expected = [len(own), own.mean(), np.sqrt(np.mean(own**2))]
        assert [float(cell) for cell in row[3:6]] == pytest.approx(expected, rel=5e-3)
    assert ["cutoff", "3000 km"] in read.rows
    assert ["outlier", "none"] in read.rows


def test_in_a_browser(painted, tmp_path):
    faulty = tmp_path / "faulty.html"
    faulty.write_text("<!DOCTYPE html><img src='a.png'>")
    with chromium() as tab:
        complaints, requests = tab.open(faulty)
        assert complaints
        assert requests == [(tmp_path / "a.png").as_uri()]

        assert tab.open(painted, width=400) == ([], [])
        widths = tab.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == 7
        assert min(widths) > 500
        assert tab.evaluate("document.querySelector('#observations h3').textContent") == NAME
        assert tab.evaluate("document.scripts.length") == 0
        assert tab.evaluate("document.documentElement.scrollWidth") <= 400


def test_a_lazy_result_is_computed_once(tmp_path):
    reads = []

    def counted(block):
        reads.append(block.size)
        return block

    def lazy():
        prior = regular().chunk()
        prior["t"].data = prior["t"].data.map_blocks(counted, meta=np.empty((0, 0, 0)))
        return geoda.assimilate(prior, stations([0], [0]), localization=NEAR)

    with dask.config.set(scheduler="synchronous"):
        lazy().compute()
        once = len(reads)
        assert Read(geoda.write_report(lazy(), tmp_path / "r.html")).pictures == 4
    assert len(reads) == 2 * once


def test_optimal_interpolation_from_zarr(tmp_path):
    background = regular().isel(member=1)
    result = geoda.optimal_interpolation(background, stations([0], [0]), background_error=1, correlation=NEAR)
    result.to_zarr(tmp_path / "oi.zarr")
    ran = run_geoda("report", f"{tmp_path}/oi.zarr/")
    assert ran.out.splitlines()[-1] == f"Report: {tmp_path / 'oi.report.html'}"
    read = Read(tmp_path / "oi.report.html")
    assert ["t", "assimilated", "K", "1", "1.00", "1.00", "0.500", "0.500", "0.500"] in read.rows
    assert "Members" not in read.text


@pytest.mark.parametrize("latitudes", [[], [80.0]])
@pytest.mark.filterwarnings("ignore::geoda.GeodaWarning")
def test_without_a_usable_observation(tmp_path, latitudes):
    result = geoda.assimilate(regular(range(0, 9, 4)), stations(latitudes, latitudes), localization=NEAR)
    read = Read(geoda.write_report(result.to_netcdf(tmp_path / "a.nc")[0], tmp_path / "r.html"))
    assert f"0 of {len(latitudes)}" in read.text
    assert "No problem" not in read.text


def test_what_has_no_pictures_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_VARIABLES", 1)
    monkeypatch.setattr(page, "MOST_SETS", 1)
    prior = xr.merge([regular(name=name) for name in ("a", "b", "t")])
    sets = [stations([0], [0], name=name) for name in ("first", "second")]
    read = Read(geoda.write_report(geoda.assimilate(prior, sets, localization=NEAR), tmp_path / "r.html"))
    assert "2 more without pictures: a, b." in read.text
    assert "1 more without pictures: second." in read.text
    assert read.pictures == 4


def test_a_run(tmp_path):
    config = tmp_path / "run.toml"
    config.write_text(
        """
        period = { start = 2024-01-01T00:00:00, end = 2024-01-01T18:00:00, window = "6 h" }
        twin = { members = 6 }
        observations = [{ twin = "stations" }]
        analysis = { localization = { cutoff = "5000 km" } }
        output = { folder = "out" }
        """
    )
    geoda.run(config, output=tmp_path / "out")
    assert run_geoda("report", tmp_path / "out").status == 0
    read, run = Read(tmp_path / "out" / "report.html"), geoda.open_run(tmp_path / "out")
    assert "3, from 2024-01-01 06:00 to 2024-01-01 18:00" in read.text
    assert ["stations", f"{run['n_total'].sum().item():,}"] in [row[:2] for row in read.rows]
    assert ["twin.members", "6"] in read.rows
    for given, name in (({}, "omb_rms"), ({"variable": "ch4"}, "ch4_prior_spread_rms")):
        line = plots.time_series(tmp_path / "out", **given).axes[0].lines[0]
        np.testing.assert_array_equal(line.get_xdata(), run["cycle_time"])
        np.testing.assert_array_equal(line.get_ydata(), run[name].squeeze())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nothing.nc", "no file or folder 'nothing.nc'"),
        (".", "no run.json"),
        ("prior.nc", "not an analysis that geoda wrote"),
        ("r.html", "not an analysis that geoda wrote"),
        ("a.diagnostics.nc", "Give the analysis itself"),
        ("a.nc -o prior.nc", "ends in .html"),
        ("a.nc -o nowhere/r.html", "does not exist"),
        ("a.nc -o r.html", "a.feedback.t.nc is missing"),
    ],
)
def test_bad_input_changes_nothing(tmp_path, monkeypatch, line, message):
    monkeypatch.chdir(tmp_path)
    (prior := regular(range(0, 9, 4))).to_netcdf("prior.nc")
    geoda.assimilate(prior, stations([0], [0]), localization=NEAR).to_netcdf("a.nc")[-1].unlink()
    Path("r.html").write_text("earlier")
    before = folder_contents()
    ran = run_geoda("report", *line.split())
    assert (ran.status, folder_contents()) == (1, before)
    assert message in ran.err


def test_without_the_extra(analysis, monkeypatch):
    monkeypatch.setitem(sys.modules, "jinja2", None)
    ran = run_geoda("report", analysis[1])
    assert ran.status == 1
    assert "geoda[plots]" in ran.err


def test_the_pacific_northwest_ensemble_is_under_dispersive(real_data, tmp_path):
    folder = real_data / "pacific_northwest"
    prior = geoda.open_ensemble(folder / "forecast.nc")
    given = geoda.open_observations(
        folder / "stations.csv", variable="t2m", units="K", error=2.0, value="temperature"
    )
    result = geoda.assimilate(prior, given, localization=geoda.GaspariCohn(cutoff="200 km"))
    text = Read(geoda.write_report(result, tmp_path / "r.html")).text
    assert "under-dispersive" in text.partition("Fit to the observations")[0]

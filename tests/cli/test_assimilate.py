import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoda as library
from geoda.cli.assimilate import assimilate
from geoda.cli.options import (
    CORRELATION,
    ERROR_CORRELATION,
    FILTER,
    INFLATION,
    NOISE,
    PREPARATION,
    PRIOR,
    SETS,
    STATIC,
    TABLES,
    TAPER,
)
from geoda.cli.prepare import perturb
from geoda.cycling import schema
from tests.cli.running import GOOD, SET, run_geoda
from tests.compliance import assert_cf_compliant


def analysed(path="analysis.nc"):
    return xr.load_dataset(path)["t2m"].to_numpy()


def in_python(path="stations.csv", *, error=0.5):
    return library.open_observations(path, variable="t2m", value="temp", units="degC", error=error)


def keywords(function):
    return {
        name
        for name, each in inspect.signature(function).parameters.items()
        if each.kind == each.KEYWORD_ONLY
    }


def test_every_keyword_of_the_library_has_a_flag():
    assert keywords(library.open_observations) == {*SETS.flags, *TABLES.flags, "withheld"}
    assert keywords(library.open_ensemble) == set(PRIOR.flags) >= keywords(library.annotate)
    assert keywords(library.GaspariCohn) == set(TAPER.flags) == set(CORRELATION.flags) == set(NOISE.flags)
    assert keywords(library.Inflation) == {*INFLATION.flags, "additive_correlation"}
    assert keywords(library.ErrorCorrelation) == set(ERROR_CORRELATION.flags)
    assert keywords(library.perturb) <= set(inspect.signature(perturb).parameters)
    assert keywords(library.prepare.Preparation) == set(PREPARATION.flags)
    own = set(inspect.signature(assimilate).parameters)
    assert keywords(library.optimal_interpolation) - own == {"localization", "operators"}
    assert (keywords(library.assimilate) | keywords(library.Result.to_netcdf)) - own == {
        "localization",
        "members",
        "operators",
        "progress",
    }


def test_every_flag_of_an_analysis_reaches_a_keyword():
    objects = {group.within for group in (TAPER, CORRELATION, INFLATION, ERROR_CORRELATION)}
    taken = keywords(library.assimilate) | keywords(library.optimal_interpolation)
    assert {*FILTER.flags, *STATIC.flags, *objects} == taken - {"operators"}


@pytest.mark.parametrize(
    ("call", "table"),
    [
        (library.assimilate, schema.Analysis),
        (library.optimal_interpolation, schema.Analysis),
        (library.open_observations, schema.Observations),
        (library.open_ensemble, schema.Prior),
        (library.prepare.Preparation, schema.PreparationTable),
        (library.Inflation, schema.InflationTable),
        (library.GaspariCohn, schema.TaperTable),
        (library.ErrorCorrelation, schema.ErrorCorrelationTable),
    ],
)
def test_every_keyword_of_the_library_has_a_key(call, table):
    assert set() < keywords(call) <= set(table.model_fields)


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--cutoff none", {"localization": None}),
        ("--cutoff 400km --inflation 1.3 --outlier 1 --variables t2m", {"inflation": 1.3, "outlier": 1.0}),
        ("--cutoff 400km --chunks lat=7 --compress --window 2024-01-15T06 2024-01-15T12", {}),
    ],
)
def test_equals_the_same_call_in_python(geoda, flags, settings):
    ran = geoda(GOOD.replace("--cutoff 1000km", flags))
    settings = {"localization": library.GaspariCohn(cutoff="400 km")} | settings
    expected = library.assimilate(xr.load_dataset("forecast.nc"), in_python(), **settings)
    assert ran.numbers("used") == [expected.summary()["n_used"].item()]
    np.testing.assert_array_equal(analysed(), expected.analysis["t2m"])
    assert xr.load_dataset("analysis.nc")["t2m"].encoding["zlib"] == ("--compress" in flags)


def test_sets_take_their_own_flags_and_a_prior_may_be_one_file_per_member(geoda):
    forecast = xr.load_dataset("forecast.nc")
    for number in range(12):
        forecast.isel(member=number, drop=True).to_netcdf(f"mem{number}.nc")
    table = pd.read_csv("stations_withheld.csv")
    table.rename(columns={"lat": "north"}).to_csv("ships.csv", index=False)

    ran = geoda(
        "assimilate 'mem*.nc' --obs stations.csv --obs 'ship?.csv' --variable t2m --value temp --units degC "
        "--error 0.5 --error 2 --latitude '' --latitude north --name land --name sea --cutoff 600km -o out.nc"
    )

    assert ran.numbers("observations") == [150, 50]
    assert ran.out.split()[:2] == ["land", "sea"]
    sets = [in_python(), in_python("stations_withheld.csv", error=2)]
    taper = library.GaspariCohn(cutoff="600 km")
    expected = library.assimilate(forecast.isel(member=slice(12)), sets, localization=taper)
    np.testing.assert_allclose(analysed("out.nc"), expected.analysis["t2m"], atol=1e-4)


def test_withheld_observations_are_scored_and_have_no_influence(geoda):
    geoda(GOOD.replace("analysis.nc", "without.nc"))
    ran = geoda(f"{GOOD} --withheld stations_withheld.csv")

    np.testing.assert_array_equal(analysed(), analysed("without.nc"))
    assert (ran.numbers("used"), ran.numbers("withheld")) == ([150], [50])
    held = pd.read_csv("stations_withheld.csv")
    for label, path in (("withheld O-B RMS", "forecast.nc"), ("withheld O-A RMS", "analysis.nc")):
        mean = xr.load_dataset(path)["t2m"].mean("member")
        misfit = held["temp"] + 273.15 - mean.interp(lat=("n", held["lat"]), lon=("n", held["lon"])).values
        assert ran.numbers(label) == pytest.approx([np.sqrt(np.mean(misfit**2))], rel=5e-3)
    written = sorted(Path().glob("analysis*"))
    assert [line for line in ran.err.splitlines() if line.startswith("Wrote")] == [
        f"Wrote analysis{part}.nc" for part in ("", ".diagnostics", ".feedback.t2m")
    ]
    for path in written:
        assert_cf_compliant(path)


def test_table_counts_each_reason_and_is_whole_on_a_narrow_terminal(geoda, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    Path("few.csv").write_text("lat,lon,temp\n50,5,3\n50,6,45\n10,5,3\n11,5,3\n")
    name = "[bold]stations[/bold] :smile: " + "long" * 20
    ran = geoda(f"{GOOD.replace('stations.csv', 'few.csv')} --name '{name}'")
    assert name in ran.out
    assert ran.numbers("used") == ran.numbers("rejected: outlier") == [1]
    assert ran.numbers("rejected: outside grid") == [2]


def test_no_usable_observation_gives_the_prior_and_says_why(geoda):
    Path("far.csv").write_text("lat,lon,temp\n-40,100,3\n")
    ran = geoda(GOOD.replace("stations.csv", "far.csv"))
    assert ran.numbers("used") == [0]
    (warning,) = [line for line in ran.err.splitlines() if line.startswith("warning: ")]
    assert "the analysis is the prior" in warning
    assert "outside the grid" in warning
    np.testing.assert_array_equal(analysed(), analysed("forecast.nc"))


def test_flags_say_what_the_files_do_not(geoda):
    geoda(GOOD.replace("analysis.nc", "expected.nc"))
    bare = xr.load_dataset("forecast.nc").drop_attrs().drop_vars("member")
    bare.rename(member="run", lat="a", lon="b").to_netcdf("bare.nc")
    table = pd.read_csv("stations.csv").assign(time="02/01/2024 13:00")
    table.loc[len(table)] = ["broken", "02/01/2024 13:00", 50.0, 5.0, 77.0]
    table.to_csv("typed.csv", sep=";", decimal=",", index=False)

    ran = geoda(
        f"assimilate bare.nc --obs typed.csv {SET} --cutoff 1000km -o analysis.nc --member-dim run "
        "--prior-latitude a --prior-longitude b --prior-units t2m=K --missing '77 88' --dayfirst true "
        "--timezone UTC+1 --outlier none --window 2024-01-02T11:59 2024-01-02T12:00"
    )

    assert ran.numbers("used") == [150]
    np.testing.assert_array_equal(analysed(), analysed("expected.nc"))


def test_pacific_northwest(real_data, tmp_path):
    case = real_data / "pacific_northwest"
    ran = run_geoda(
        *("assimilate", case / "forecast.nc", "-o", tmp_path / "analysis.nc"),
        *("--obs", case / "stations.csv", "--withheld", case / "stations_withheld.csv"),
        *("--variable", "t2m", "--value", "temperature", "--units", "K", "--error", 2),
        *("--cutoff", "200km", "--inflation", 4, "--outlier", "none"),
    )
    assert ran.numbers("withheld O-B RMS") == pytest.approx([3.06], abs=0.02)
    assert ran.numbers("withheld O-A RMS")[0] < 2.7
    written = list(tmp_path.iterdir())
    assert len(written) == 3
    for path in written:
        assert_cf_compliant(path)


def test_findings_follow_the_table_with_their_advice_in_flags(geoda):
    assert geoda(GOOD).out.endswith("found no problem.\n")
    table = pd.read_csv("stations.csv")
    table.assign(temp=table["temp"] + 3).to_csv("stations.csv", index=False)
    ran = geoda(GOOD)
    assert ran.status == 0
    assert "Problem: The observations 't2m' lie 3.41 degC above the prior" in ran.out
    assert "remove it with --bias all" in " ".join(ran.out.split())
    assert geoda(f"{GOOD} --bias all").out.endswith("found no problem.\n")

"""Planted faults raise their finding, and healthy analyses none."""

from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import geoda
from geoda.diagnostics import findings
from geoda.diagnostics.drift import over_cycles
from geoda.models.methane_twin import methane_twin
from tests.benchmarks import hybrid
from tests.diagnostics.twins import analysed, twin


def kinds(found, severity=None):
    return {finding.kind for finding in found if severity in (None, finding.severity)}


def withholding(prior, observations):
    return prior, observations.assign(use=("obs", np.arange(observations.sizes["obs"]) % 5 > 0))


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"count": 30},
        {"count": 200, "common": 0.8},
        {"count": 200, "length": 10},
        {"members": 8, "noise": 0.2},
        {"members": 8, "noise": 0.05, "count": 50, "length": 1.5},
    ],
    ids=["dense", "sparse", "common error", "smooth", "few members", "precise but far apart"],
)
def test_healthy_analyses_have_no_problem(case):
    found = [each for seed in range(6) for each in analysed(*withholding(*twin(seed, **case))).findings()]
    assert not kinds(found, "problem")
    assert len(found) <= 1


def test_the_demo_has_no_finding():
    demo, localization = methane_twin(), geoda.GaspariCohn(cutoff="2500 km", vertical="3 lnp")
    assert (
        geoda.assimilate(demo.prior, [demo.stations, demo.satellite], localization=localization).findings()
        == []
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("fault", "kind", "severity"),
    [
        ({"bias": 2.5}, "bias", "problem"),
        ({"error": 0.35}, "error_too_small", "problem"),
        ({"count": 60, "noise": 2.1, "error": 0.7}, "error_too_small", "problem"),
        ({"count": 150, "length": 6, "noise": 0.25, "error": 0.05}, "error_too_small", "problem"),
        ({"error": 2.0}, "error_too_large", "note"),
        ({"spread": 0.4}, "spread_too_small", "problem"),
        ({"spread": 0.05}, "spread_collapsed", "problem"),
        ({"spread": 5}, "spread_too_large", "note"),
    ],
)
def test_a_planted_fault_raises_its_finding_and_no_other_problem(fault, kind, severity, seed):
    found = analysed(*twin(seed, **fault)).findings()
    assert kind in kinds(found, severity)
    assert kinds(found, "problem") <= {kind}


def test_too_small_an_error_is_found_where_the_spread_dwarfs_it():
    data = Path(__file__).parents[2] / "data"
    prior = geoda.open_ensemble(data / "forecast.nc").load()
    columns = {"variable": "t2m", "value": "temp", "units": "degC"}
    small, true = (geoda.open_observations(data / "stations.csv", **columns, error=e) for e in (0.1, 0.5))
    (finding,) = analysed(prior, small, "1000 km").findings()
    assert (finding.kind, finding.severity) == ("error_too_small", "problem")
    assert float(finding.advice.split()[4]) == pytest.approx(0.5, rel=0.25)
    assert analysed(prior, true, "1000 km").findings() == []


def test_levels_with_independent_errors_are_not_taken_for_noise():
    tables = [
        analysed(*twin(seed, members=8, count=100, length=6, noise=0.05)).feedback["t"] for seed in range(4)
    ]
    layered = [
        table.assign(altitude=("obs", np.full(100, 1000.0 * number), {"units": "m"}))
        for number, table in enumerate(tables)
    ]
    assert "error_too_small" not in kinds(findings({"t": xr.concat(layered, "obs")}))


def test_the_advice_mends_the_fault():
    (finding,) = analysed(*twin(error=0.35)).findings()
    error = float(finding.advice.split()[4])
    assert error == pytest.approx(0.7, rel=0.1)
    (finding,) = analysed(*twin(spread=0.3), inflation=1.5).findings()
    inflation = float(finding.advice.split("an inflation of ")[1].split(",")[0])
    assert analysed(*twin(spread=0.3), inflation=inflation).findings() == []


@pytest.mark.parametrize("bias", [-3, 2, 3])
def test_a_lone_sets_bias_is_found_and_removing_it_helps(bias):
    data = Path(__file__).parents[2] / "data"
    prior = geoda.open_ensemble(data / "forecast.nc").load()
    stations = geoda.open_observations(
        data / "stations.csv", variable="t2m", value="temp", units="degC", error=0.5
    )
    stations["value"].values += bias
    (finding,) = analysed(prior, stations, "1000 km").findings()
    assert finding.kind == "bias"
    assert "geoda.prepare.remove_bias" in finding.advice
    assert analysed(prior, geoda.prepare.remove_bias(stations, prior), "1000 km").findings() == []


def test_no_chi_squared_far_above_one_passes_without_a_word():
    advised = 0
    for seed in range(12):
        case = twin(seed, members=6, count=100, spread=0.7, noise=0.4)
        result = analysed(*case)
        found = result.findings()
        assert found or result.summary().chi2.item() < 2.3
        for finding in (each for each in found if each.kind == "chi_squared"):
            inflation = float(finding.advice.split("an inflation of ")[1].split(",")[0])
            assert 0.6 < analysed(*case, inflation=inflation).summary().chi2.item() < 1.6
            advised += 1
    assert advised


def test_directions_about_north_are_scored_like_those_about_south():
    prior, observations = twin(count=100)
    described = {"units": "degree", "standard_name": "wind_from_direction"}
    results = []
    for middle in (0, 180):
        state = prior.assign(t=((middle + 10 * (prior.t - 280)) % 360).assign_attrs(described))
        value = (middle + 10 * (observations.value.values - 280)) % 360
        place = {name: observations[name].values for name in ("latitude", "longitude")}
        vanes = geoda.point_observations(variable="t", value=value, error=7, units="degree", **place)
        results.append(analysed(state, vanes))
    for name in ("omb_mean", "omb_rms", "oma_rms", "chi2"):
        north, south = (each.summary()[name].item() for each in results)
        assert north == pytest.approx(south, abs=0.05)
    assert [each.findings() for each in results] == [[], []]


def test_of_two_sets_the_biased_one_is_named():
    prior, both = twin(common=0.3)
    good, bad = (
        both.isel(obs=rows).assign_attrs(name=name)
        for name, rows in {"good": slice(500), "bad": slice(500, None)}.items()
    )
    found = analysed(prior, [good, bad.assign(value=bad.value.copy(data=bad.value.values - 2))]).findings()
    assert [(each.kind, each.set, each.severity) for each in found] == [("bias", "bad", "problem")]
    assert "below the prior" in found[0].headline


@pytest.mark.parametrize("seed", range(3))
def test_a_bias_that_the_prior_could_explain_shows_between_neighbouring_sets(seed):
    prior, both = twin(seed)
    sets = [both.isel(obs=slice(n, None, 2)).copy(deep=True).assign_attrs(name="ab"[n]) for n in (0, 1)]
    assert analysed(prior, sets).findings() == []
    sets[1]["value"].values += 0.9
    (finding,) = analysed(prior, sets).findings()
    assert "'b' lie" in finding.headline
    assert "above their neighbours in 'a'" in finding.headline
    assert float(finding.headline.split()[4]) == pytest.approx(0.9, abs=0.3)


def test_a_biased_set_makes_the_analysis_worse_at_withheld_observations():
    prior, observations = withholding(*twin())
    observations["value"].values += 2.0 * observations.use.values
    assert "worse_at_withheld" in kinds(analysed(prior, observations).findings(), "problem")


@pytest.mark.filterwarnings("ignore::geoda.GeodaWarning")
@pytest.mark.parametrize(
    ("scale", "offset", "guess"),
    [(1, -273.15, "Celsius, and taken as kelvin"), (100, 0, "100 times too large")],
)
def test_wrong_units_are_guessed(scale, offset, guess):
    prior, observations = twin(count=50)
    observations["value"].values[:] = observations.value.values * scale + offset
    (finding,) = analysed(prior, observations).findings()
    assert finding.kind == "wrong_units"
    assert guess in finding.evidence


@pytest.mark.parametrize(("outlier", "fate"), [(5.0, "rejected"), (None, "assimilated")])
def test_gross_errors_are_counted(outlier, fate):
    prior, observations = twin(count=200)
    observations["value"].values[:30] += 30
    found = {each.kind: each for each in analysed(prior, observations, outlier=outlier).findings()}
    assert found["outliers"].headline.startswith("15%")
    assert fate in found["outliers"].headline
    assert not {"bias", "error_too_small"} & set(found)


@pytest.mark.filterwarnings("ignore::geoda.GeodaWarning")
def test_unused_observations_come_with_their_reason():
    prior, observations = twin(count=40)
    assert kinds(analysed(prior * 0 + 280, observations).findings()) == {"spread_collapsed"}
    observations["latitude"].values[:20] = 60
    (finding,) = analysed(prior, observations).findings()
    assert (finding.kind, finding.severity) == ("unused", "note")
    assert "20 lie outside the grid" in finding.evidence
    assert kinds(analysed(prior, observations.isel(obs=slice(20))).findings(), "problem") == {"unused"}
    assert kinds(analysed(prior, observations.isel(obs=[])).findings()) == {"unused"}


def test_optimal_interpolation_is_advised_on_its_background_error():
    prior, observations = twin()
    background, correlation = prior.mean("member", keep_attrs=True), geoda.GaspariCohn(cutoff="1200 km")
    right, small = (
        geoda.optimal_interpolation(background, observations, background_error=error, correlation=correlation)
        for error in (1.0, 0.2)
    )
    assert right.findings() == []
    assert small.findings()[0].headline.startswith("The background error is too small")
    assert not small.statistics().prior_rank_histogram.any()


def test_neither_order_nor_units_change_the_findings():
    table = analysed(*twin(error=0.3, bias=3)).feedback["t"]
    found = findings({"t": table})
    assert findings({"t": table.isel(obs=slice(None, None, -1))}) == found != []
    for name in ("value", "error", "prior_mean", "prior_spread", "analysis_mean", "analysis_spread"):
        table[name] = table[name].copy(data=table[name].values * 2.0**-30)
    assert kinds(findings({"t": table})) == kinds(found)


def test_feedback_joined_over_healthy_cycles_has_no_finding():
    days = np.arange("2024-01-01", "2024-01-13", dtype="datetime64[D]").astype("datetime64[ns]")
    tables = [
        analysed(*twin(seed, count=100, common=0.5)).feedback["t"].assign(time=("obs", np.full(100, day)))
        for seed, day in enumerate(days)
    ]
    assert findings({"t": xr.concat(tables, "obs")}) == []


@pytest.mark.parametrize("inflation", [None, 4])
def test_the_pacific_northwest_ensemble_is_underdispersive(real_data, inflation):
    folder = real_data / "pacific_northwest"
    prior, stations = (
        geoda.open_ensemble(folder / "forecast.nc").load(),
        hybrid.open_stations(folder / "stations.csv"),
    )
    assert kinds(analysed(prior, stations, "200 km", inflation=inflation).findings(), "problem") == {
        "spread_too_small"
    }


def records(spreads, chi2=1.0):
    sets = {"s": {"judged_chi2": 100 * chi2, "n_judged": 100, "prior_spread": 1.0, "error": 1.0}}
    return [
        {"number": n, "sets": sets, "fields": {"t_prior_spread": each, "t_analysis_spread": each / 2}}
        for n, each in enumerate(spreads)
    ]


@pytest.mark.parametrize(
    ("cycles", "expected"),
    [
        (records([1.0] * 12), []),
        (records([1.0] * 12, chi2=4), [("divergence", "s", "problem")]),
        (records([1.0] * 12, chi2=1.7), [("divergence", "s", "note")]),
        (records(0.3 ** np.arange(12)), [("spread_collapsed", None, "problem")]),
        (records([1, *[1e-3] * 6, 1]), [("spread_collapsed", None, "note")]),
        (records(2.0 ** np.arange(12)), [("spread_runaway", None, "problem")]),
    ],
)
def test_faults_over_cycles(cycles, expected):
    assert [(each.kind, each.set, each.severity) for each in over_cycles(cycles)] == expected


def test_a_notebook_shows_names_as_text_and_computes_nothing():
    prior, observations = twin(count=100, bias=4)
    lazy = analysed(prior.chunk(lat=11), observations.assign_attrs(name="<img src=x>"))

    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        assert "Not yet computed" in lazy._repr_html_()
    page = lazy.compute()._repr_html_()
    assert "<img" not in page
    assert "<th>&lt;img src=x&gt;</th><td>100</td>" in page
    assert "above the prior" in page


def test_errors_that_neighbours_are_said_to_share_are_not_blamed_on_the_ensemble():
    feedback = analysed(*twin(spread=0.4, noise=0.3, error=1.0)).feedback
    correlation = geoda.ErrorCorrelation(cutoff="1000 km")
    for given, blamed in (
        (None, True),
        (correlation, False),
        ({"t": correlation}, False),
        ({"u": correlation}, True),
    ):
        found = findings(feedback, settings={"error_correlation": given and str(given)})
        assert ("spread_too_small" in kinds(found)) == blamed

"""Slips in the inputs are named, the advice mends them, and sound inputs draw no such finding."""

import re

import numpy as np
import pandas as pd
import pytest

import geoda
from geoda.diagnostics import findings
from tests.diagnostics.twins import analysed, series_twin, twin, wind_twin

pytestmark = pytest.mark.filterwarnings("ignore::geoda.GeodaWarning")  # a slip makes outliers, too


def verdicts(result):
    return [(each.kind, each.severity) for each in result.findings()]


@pytest.mark.parametrize(
    ("case", "zone"),
    [
        ({"zone": 2}, "UTC+2"),
        ({"zone": -6, "step": 3}, "UTC-6"),
        ({"zone": 9}, "UTC+9"),
    ],
)
def test_a_forgotten_zone_is_named_and_giving_it_mends_the_analysis(case, zone):
    prior, stations = series_twin(**case)
    table = pd.DataFrame({name: stations[name].values for name in ("latitude", "longitude", "time", "value")})
    table["time"] = table["time"].dt.strftime("%Y-%m-%d %H:%M")
    settings = {"variable": "t", "units": "K", "error": 0.5}
    (finding,) = analysed(prior, geoda.open_observations(table, **settings)).findings()
    assert (finding.kind, finding.severity) == ("shifted_clock", "problem")
    assert f"timezone={zone!r}" in finding.advice
    mended = geoda.open_observations(table, **settings, timezone=zone)
    assert (mended["time"].values == series_twin(**case | {"zone": 0})[1]["time"].values).all()
    assert "shifted_clock" not in dict(verdicts(analysed(prior, mended)))


@pytest.mark.parametrize("case", [{}, {"stations": 1}, {"amplitude": 0, "memory": 0}, {"hours": 12}])
def test_a_true_clock_is_left_alone(case):
    for seed in range(3):
        assert "shifted_clock" not in dict(verdicts(analysed(*series_twin(seed, **case))))


def test_the_clock_is_judged_alike_in_any_order():
    table = analysed(*series_twin(zone=3)).feedback["t"]
    shuffled = table.isel(obs=np.random.default_rng(0).permutation(table.sizes["obs"]))
    assert findings({"t": shuffled}) == findings({"t": table}) != []


@pytest.mark.parametrize(
    ("stated", "count", "kind"),
    [(0.01, 100, "spread_too_large"), (0.01, 2, "spread_too_large"), (2e-17, 100, "spread_too_small")],
)
def test_a_background_error_of_the_wrong_magnitude_is_a_problem_and_the_advised_one_is_not(
    stated, count, kind
):
    """Methane of 1900 ppb with a true error of 20 ppb, held in mol/mol."""
    prior, stations = twin(count=count)
    field = (1900 + 20 * (prior.t.mean("member") - 280)) * 1e-9
    place = {name: stations[name].values for name in ("latitude", "longitude")}
    value = 1900 + 20 * (stations.value.values - 280)
    stations = geoda.point_observations(variable="t", value=value, error=14, units="ppb", **place)

    def found(error):
        return geoda.optimal_interpolation(
            field.assign_attrs(units="mol mol-1").to_dataset(),
            stations,
            background_error=error,
            correlation=geoda.GaspariCohn(cutoff="1200 km"),
        ).findings()

    (finding,) = found(stated)
    assert (finding.kind, finding.severity) == (kind, "problem")
    advised = re.search(r"about (\S+ ppb)", finding.advice)[1]
    assert found(advised) == []
    if count > 10:
        assert float(advised.split()[0]) == pytest.approx(20, rel=0.3)


def test_an_ensemble_perturbed_in_the_wrong_units_is_a_problem():
    prior, stations = twin(count=20)
    mean = prior.t.mean("member")
    prior["t"].values[:] = mean.values + 1000 * (prior.t - mean).values
    assert verdicts(analysed(prior, stations)) == [("spread_too_large", "problem")]


@pytest.mark.parametrize(("observed", "modelled"), [("speed", "u"), ("u", "speed")])
def test_a_speed_is_told_from_a_component(observed, modelled):
    assert verdicts(analysed(*wind_twin(observed=observed, modelled=modelled))) == [
        ("wrong_quantity", "problem")
    ]
    assert verdicts(analysed(*wind_twin(observed=observed, modelled=observed))) == []

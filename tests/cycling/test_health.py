"""Faults planted in a twin experiment whose truth is a random walk."""

import warnings

import numpy as np
import pytest

import geoda
from geoda.cycling.loop.journal import Health
from tests import cases
from tests.cycling import linear
from tests.cycling.linear import DAY, tables


def twin(days, *, noise=1.0, error=1.0, gain=1.0, first=1.0):
    """The truth steps by 1 each day, and is observed at two of the points with an error of 1."""
    rng = np.random.default_rng(3)
    values = rng.normal(size=(10, 2)).cumsum(axis=0) + rng.normal(size=(10, 2))
    obs = cases.points(
        "x", np.zeros(20), np.tile([0, 20], 10), value=values.ravel(), error=error, units="1",
        time=cases.START + DAY * np.arange(1, 11).repeat(2),
    )  # fmt: skip
    growth = np.array([1, gain, 1, gain]) if gain >= 1 else gain
    model = {"function": lambda state: state * growth, "batch": True}
    model["noise"] = {"spread": noise, "correlation": "500 km"} if noise else []
    prior = linear.prior(20)
    prior["x"].values *= first
    return tables(days) | {"prior": prior, "model": model, "observations": obs}


def findings(given, folder):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        geoda.run(given, output=folder)
    return [str(each.message) for each in heard if "Try" in str(each.message) or "try" in str(each.message)]


def test_a_healthy_run_is_quiet(tmp_path):
    assert findings(twin(10), tmp_path) == []


@pytest.mark.parametrize(
    ("fault", "finding"),
    [
        ({"noise": 0.02, "first": 0.1}, "squared innovations"),
        ({"noise": 0, "gain": 0.1}, "collapsed"),
    ],
)
def test_a_planted_fault_is_told_once(tmp_path, fault, finding):
    assert sum(finding in each for each in findings(twin(10, **fault), tmp_path)) == 1


def test_too_small_an_error_and_a_runaway_are_told_also_by_a_resumed_run(tmp_path):
    unbroken = findings(twin(10, gain=3, error=0.1, noise=0.5), tmp_path / "whole")
    assert sorted(("squared innovations" in each, "still grows" in each) for each in unbroken) == [
        (0, 1),
        (1, 0),
    ]
    assert findings(twin(6, gain=3, error=0.1, noise=0.5), tmp_path / "parts") == []
    assert findings(twin(10, gain=3, error=0.1, noise=0.5), tmp_path / "parts") == unbroken
    assert findings(twin(10, gain=3, error=0.1, noise=0.5), tmp_path / "parts") == unbroken


@pytest.mark.parametrize(
    "spreads", [[1e3, *[1.0] * 9], np.geomspace(1e-4, 1, 10)], ids=["vague prior", "tight prior"]
)
def test_settling_from_the_first_spread_is_no_fault(spreads):
    health = Health()
    for number, spread in enumerate(spreads):
        fields = {"x_prior_spread": spread, "x_analysis_spread": spread / np.hypot(spread, 1)}
        sets = {"x": {"prior_spread": spread, "error": 1.0, "judged_chi2": 10, "n_judged": 10}}
        assert health.see({"number": number, "fields": fields, "sets": sets}) == []

"""A user's filter, named by a flag or a key, against the built-in LETKF."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import geoda as library
from tests.cli.conftest import SAMPLE
from tests.cli.running import GOOD, SET
from tests.cli.test_assimilate import analysed

FILTERS = """
import numpy as np
from tests.analysis.test_own_filter import textbook as _textbook

def textbook(simulated, value, error, weight):
    return _textbook(simulated, value, error, weight)

def idle(simulated, value, error, weight):
    return np.eye(simulated.shape[1])

def short(simulated):
    pass
"""
NAMES = ["filters.py:textbook", "tests.analysis.test_own_filter:textbook"]


@pytest.fixture(autouse=True)
def filters(geoda):
    Path("filters.py").write_text(FILTERS)


@pytest.mark.parametrize("name", NAMES)
def test_the_flag_takes_a_function(geoda, name):
    assert geoda(GOOD).status == 0
    expected = analysed()
    ran = geoda(f"{GOOD} --method {name}")
    assert ran.status == 0, ran.err
    np.testing.assert_allclose(analysed(), expected, rtol=0, atol=1e-4)  # The file has single precision.


def test_it_is_that_function_that_runs(geoda):
    assert geoda(f"{GOOD} --method filters.py:idle").status == 0
    np.testing.assert_allclose(analysed(), analysed("forecast.nc"), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("other.py:textbook", "no file 'other.py'; paths start from the current folder"),
        ("filters.py:other", "has no function or class 'other'"),
        ("filters.py:short", "--method is called with four arrays"),
        ("filters.py", "or a function as file.py:name"),
    ],
)
def test_a_function_that_will_not_do_is_refused(geoda, name, message):
    ran = geoda(f"{GOOD} --method {name}")
    assert (ran.status, message in ran.err) == (1, True), ran.err


def test_tuning_names_the_function_again(geoda):
    fixed = "--cutoff 500km --inflation 1 --error-factor 1 --static-weight 0 --folds 2"
    ran = geoda(f"tune forecast.nc --obs stations.csv {SET} {fixed} --method filters.py:textbook")
    assert ran.status == 0, ran.err
    assert "filters.py:textbook" in ran.out.partition("Command:")[2].partition("Python:")[0]


def test_a_cycled_run_takes_a_function(geoda):
    shutil.copy(SAMPLE / "reanalysis.toml", "run.toml")
    short = Path("run.toml").read_text().replace("2024-01-11", "2024-01-03").replace("= 32", "= 8")
    analyses = []
    for number, name in enumerate(["letkf", *NAMES]):
        Path("run.toml").write_text(short.replace("[analysis]", f'[analysis]\nmethod = "{name}"'))
        ran = geoda(f"run run.toml -o out{number}")
        assert ran.status == 0, ran.err
        with library.open_run(f"out{number}") as run:
            analyses.append(run[["ch4", "emission_scale"]].load())
    assert analyses[0].sizes["time"] == 2
    for own in analyses[1:]:
        xr.testing.assert_allclose(own, analyses[0], rtol=1e-6)

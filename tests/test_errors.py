import inspect
import pickle
import warnings

import dask
import pytest

import geoda
from geoda import GeodaWarning
from geoda.diagnostics import Finding
from geoda.errors import MissingFileError, warn


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_a_warning_from_a_task_points_at_the_line_that_computes(scheduler):
    task = dask.delayed(warn)("odd")
    with pytest.warns(GeodaWarning, match="odd") as caught:
        line, _ = inspect.currentframe().f_lineno, task.compute(scheduler=scheduler)
    assert [(each.filename, each.lineno) for each in caught] == [(__file__, line)]


def test_warnings_obey_the_filters_of_the_users_module():
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("default", module=__name__)
        for _ in range(2):
            warn("odd")
    assert len(caught) == 1


def test_an_error_names_its_settings():
    with pytest.raises(geoda.InputError) as caught:
        geoda.Inflation(rtps="or seed=1")
    assert "'or seed=1'" in str(caught.value)
    assert caught.value.settings == ("rtps",)


def test_a_configurations_error_names_its_keys():
    with pytest.raises(geoda.InputError) as caught:
        geoda.run({"model": {"steps": "2"}, "analysis": {"cutof": 1}})
    assert pickle.loads(pickle.dumps(caught.value)).settings == ("analysis.cutof", "model.steps")


@pytest.mark.parametrize("kind", [geoda.GeodaError, MissingFileError, GeodaWarning])
def test_settings_survive_pickling(kind):
    message = "runs/time=1/a.nc lacks the set's value='an error=1'; give units=, or another value=."
    copy = pickle.loads(pickle.dumps(kind(message)))
    assert (str(copy), copy.settings) == (message, ("value", "units"))


def test_a_finding_names_the_settings_of_its_advice():
    texts = {"headline": "Odd.", "evidence": "Many.", "advice": "Try outlier=None or huber=2."}
    assert Finding(kind="outliers", set=None, severity="note", **texts).settings == ("outlier", "huber")

"""What dask and its threads rely on: tasks that travel, keys of their own, and BLAS left as it was."""

import io
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import cloudpickle
import dask
import numpy as np
import pytest
import xarray as xr
from dask._task_spec import convert_legacy_graph
from numba.core.dispatcher import Dispatcher
from threadpoolctl import threadpool_info, threadpool_limits

import geoda
from geoda.engine.runners import one_blas_thread
from tests import cases
from tests.analysis.test_methods_invariance import SETTINGS, analyse
from tests.analysis.world import CORRELATION, LOCALIZATION


class Courier(cloudpickle.Pickler):
    def reducer_override(self, obj):
        assert not isinstance(obj, Dispatcher), (
            "A pickled kernel loses its cache, and compiles on each worker."
        )
        return super().reducer_override(obj)


def sent(value):
    """As another process receives it."""
    stream = io.BytesIO()
    Courier(stream).dump(value)
    return cloudpickle.loads(stream.getvalue())


def as_on_a_cluster(graph, keys, **_):
    """Every task and result is pickled, and every task is run again, as after the loss of a worker."""
    tasks, done = convert_legacy_graph(dict(graph.__dask_graph__())), {}

    def result(key):
        if isinstance(key, list):
            return list(map(result, key))
        if key not in done:
            task, inputs = sent(tasks[key]), {each: result(each) for each in tasks[key].dependencies}
            task(inputs)
            done[key] = sent(task(inputs))
        return done[key]

    return result(keys)


@pytest.mark.parametrize("name", SETTINGS)
def test_tasks_can_be_pickled_and_run_twice(name):
    prior = cases.state(hours=[0, 6], members=5)
    sets = [cases.scattered(prior, variable, 20) for variable in ("t", "t2m")]
    found = analyse(name, prior.chunk(lat=3), sets).compute(scheduler=as_on_a_cluster)
    expected = analyse(name, prior, sets)
    xr.testing.assert_identical(found.analysis, expected.analysis)
    xr.testing.assert_identical(found.feedback["t"], expected.feedback["t"])


def test_analyses_of_one_prior_in_one_graph_keep_apart():
    prior = cases.state()[["t"]]
    obs = cases.scattered(prior, "t", 20)
    settings = [
        {"inflation": geoda.Inflation(factor={"t": 1.2})},
        {"inflation": geoda.Inflation(factor={"t": 1.3})},
        {"inflation": geoda.Inflation(factor={"t": 1.3}), "log_space": "t"},
        {"background_error": 1.0, "correlation": CORRELATION},
        {"background_error": 2.0, "correlation": CORRELATION},
    ]

    def analyses(state):
        return [
            geoda.assimilate(state, obs, localization=LOCALIZATION, **each).analysis.t.data
            for each in settings
        ]

    np.testing.assert_array_equal(dask.compute(*analyses(prior.chunk(lat=3))), analyses(prior))


@pytest.fixture
def two_blas_threads():
    # From a thread that ends: threadpoolctl ignores other threads while the first to set a limit lives.
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(threadpool_limits, 2, "blas").result()
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limit.restore_original_limits).result()


def test_overlapping_tasks_each_get_one_blas_thread_and_restore_the_limit(two_blas_threads):
    def limits():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    entered, left = Event(), Event()

    def second():
        with one_blas_thread():
            entered.set()
            left.wait()
            return limits()

    with ThreadPoolExecutor(1) as pool:
        before = limits()
        with one_blas_thread():
            inside = pool.submit(second)
            entered.wait(0.2)  # It gets in at once, unless it is made to wait its turn.
        left.set()
        assert (inside.result(), limits()) == ({1}, before)


def test_dasks_query_planning_is_refused_for_a_lazy_prior_only():
    prior = cases.state()
    lazy, observations = prior.chunk(), cases.scattered(prior, "t", 5)
    with dask.config.set({"array.query-planning": True}):
        with pytest.raises(geoda.GeodaError, match=r"array\.query-planning.*or load the prior"):
            geoda.assimilate(lazy, observations, localization=LOCALIZATION)
        assert not geoda.assimilate(prior, observations, localization=LOCALIZATION).analysis.equals(prior)

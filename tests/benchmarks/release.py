"""This code beside an earlier commit: CPU times taken in turn, and how far the analyses differ.

GEODA_BASELINE names the commit. Nothing here imports geoda until a worker has chosen its copy.
"""

import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.benchmarks.measuring import duration, header, row

ROOT = Path(__file__).parents[2]
POINTS = {"vertical_levels": 6}
# The changes to the Columns workload, and the method.
CASES = {
    "Columns": ({}, "letkf"),
    "Points": (POINTS, "letkf"),
    "Columns, 5 variables": ({"variables": 5}, "letkf"),
    "Columns, float32": ({"dtype": "float32"}, "letkf"),
    "Columns, sparse stations": ({"observations": 1000}, "letkf"),
    "Columns, swaths": ({"swaths": True}, "letkf"),
    "Column retrievals": ({"retrievals": True}, "letkf"),
    "One level at 0.5°": ({"rows": 360, "levels": 1, "cutoff_km": 500.0}, "letkf"),
    "Columns, lazy": ({}, "lazy"),
    **{name: ({}, name) for name in ("denkf", "lenkf", "enkf", "hybrid", "optimal_interpolation")},
    "40 points, 100 times": ({}, "small"),
}


def use(folder):
    sys.path.insert(0, folder)
    import geoda

    assert Path(geoda.__file__).is_relative_to(folder)


@cache
def _analysis(name, quick):
    from tests.benchmarks import latency, workloads

    changes, method = CASES[name]
    if method == "small":
        small = latency.small_analysis()
        return lambda: [small() for _ in range(100)].pop()
    case = workloads.Case.of(replace(workloads.COLUMNS, **changes).shrunk(quick))
    if method == "lazy":
        return lambda: (
            replace(case, prior=case.prior.chunk(lat=10)).assimilate().compute(scheduler="sync").analysis
        )
    return case.analysis if method == "letkf" else lambda: case.by_method(method).analysis


def _timed(name, quick):
    """The CPU time of one analysis, and a sample of its values."""
    import dask
    from threadpoolctl import threadpool_limits

    analyse = _analysis(name, quick)
    with threadpool_limits(1), dask.config.set(num_workers=1):
        start = time.process_time()
        analysis = analyse()
        seconds = time.process_time() - start
    return seconds, next(iter(analysis.values())).values.ravel()[::97].copy()


def _forget():
    _analysis.cache_clear()


@contextmanager
def baseline():
    """The earlier commit, and a folder that holds its code."""
    commit = os.environ.get("GEODA_BASELINE", "b80fa94")
    archive = subprocess.run(
        ["git", "archive", commit, "geoda"], cwd=ROOT, capture_output=True, check=True
    ).stdout
    with TemporaryDirectory() as earlier:
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(earlier, filter="data")
        yield commit, earlier


def report(quick):
    spawn = multiprocessing.get_context("spawn")
    with baseline() as (commit, earlier):
        header("Workload, one thread", commit, "This code", "Ratio", "Largest difference")
        with (
            ProcessPoolExecutor(1, spawn, use, (earlier,)) as before,
            ProcessPoolExecutor(1, spawn, use, (str(ROOT),)) as now,
        ):
            for name in CASES:
                for pool in before, now:
                    pool.submit(_forget).result()
                    pool.submit(_timed, name, True).result()  # compiles
                rounds = [
                    [pool.submit(_timed, name, quick).result() for pool in (before, now)] for _ in range(4)
                ]
                old, new = (min(each[side][0] for each in rounds) for side in (0, 1))
                difference = np.abs(rounds[0][0][1] - rounds[0][1][1]).max()
                row(name, duration(old), duration(new), f"{new / old:.2f}", f"{difference:.0e}")

"""The other methods on the Columns workload, beside the NumPy loop. Each runs in a fresh process."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
from threadpoolctl import threadpool_limits

from tests.benchmarks import baselines
from tests.benchmarks.measuring import duration, header, row, seconds
from tests.benchmarks.workloads import COLUMNS, Case

METHODS = ("letkf", "denkf", "lenkf", "enkf", "hybrid", "optimal_interpolation")


def _peak_bytes():
    """Linux's own count, since `ru_maxrss` starts at the parent's peak. NaN elsewhere."""
    status = Path("/proc/self/status")
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0]) if status.exists() else float("nan")


def _measure(workload, method):
    """The method's time, the loop's just before and after it, and the process's peak memory."""
    with threadpool_limits(1), dask.config.set(num_workers=1):
        Case.of(workload.shrunk()).by_method(method)
        case = Case.of(workload)
        sample = baselines.Sample(case, 1000)
        loop = baselines.numpy_loop(sample)
        before, own, after = map(seconds, (loop, lambda: case.by_method(method), loop))
    return own, (before + after) / 2 * sample.scale, _peak_bytes()


def report(quick):
    header("Method, one thread", "Time", "NumPy LETKF loop", "Time / loop", "Peak memory")
    for method in METHODS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            own, loop, peak = pool.submit(_measure, COLUMNS.shrunk() if quick else COLUMNS, method).result()
        row(method, duration(own), duration(loop), f"{own / loop:.2f}", f"{peak / 1e9:.2f} GB")

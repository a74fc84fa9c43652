"""The LETKF's time and memory with many footprints, each count in a process of its own."""

import json
import resource
import subprocess
import sys
from time import process_time

import dask
import dask.array as da
import numpy as np
import xarray as xr

import geoda
from tests.benchmarks.measuring import duration, header, row

MEMBERS, BLOCK = 40, 50


def plumes(numbers, shape, window):
    """Dense maps, each zero outside a window in which it falls away from a tower on the rim."""
    maps = np.zeros((len(numbers), *shape), np.float32)
    y, x = np.ogrid[: window[0], : window[1]]
    for own, number in zip(maps, numbers, strict=True):
        rng = np.random.default_rng(number)
        south, west = rng.integers(np.subtract(shape, window) + 1)
        distance = np.hypot(y - rng.integers(window[0]), x - rng.choice([0, window[1] - 1]))
        own[south : south + window[0], west : west + window[1]] = 0.2 / (1 + distance)
    return maps


def case(count, shape, window):
    coords = {"lat": 10 + 0.25 * np.arange(shape[0]), "lon": -60 + 0.25 * np.arange(shape[1])}
    rng, numbers = np.random.default_rng(0), da.arange(count, chunks=BLOCK)
    members = 1 + 0.5 * rng.standard_normal((MEMBERS, *shape))
    prior = xr.Dataset({"scale": (("member", "lat", "lon"), members)}, coords)
    maps = numbers.map_blocks(
        plumes,
        shape,
        window,
        new_axis=(1, 2),
        chunks=(*numbers.chunks, *shape),
        meta=np.empty((0, 0, 0), "f4"),
    )
    towers = geoda.linear_observations(
        name="towers",
        value=rng.normal(20, 2, count),
        error=2.0,
        units="ppb",
        sensitivity={"scale": xr.DataArray(maps, coords, ("obs", "lat", "lon"))},
    )
    return prior, towers


def analyse(prior, towers):
    geoda.assimilate(prior, towers, localization=geoda.GaspariCohn(cutoff="500 km"), outlier=None).compute()


def measure(count, shape, window):
    with dask.config.set(scheduler="synchronous"):
        analyse(*case(BLOCK, (20, 20), (8, 8)))  # compiles
        given, start = case(count, shape, window), process_time()
        analyse(*given)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return process_time() - start, peak


def report(quick):
    counts, shape, window = ((50, 500), (25, 40), (8, 8)) if quick else ((2000, 20000), (250, 400), (40, 50))
    header("Footprints", "Entries that are not zero", "CPU time", "Ratio", "Peak memory")
    times = []
    for count in counts:
        command = [sys.executable, "-m", __name__, json.dumps([count, shape, window])]
        elapsed, peak = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        times.append(elapsed)
        entries, ratio = count * window[0] * window[1], elapsed / times[0]
        row(f"{count:,}", f"{entries:,}", duration(elapsed), f"{ratio:.1f}", f"{peak / 1e9:.2f} GB")


if __name__ == "__main__":
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        print(json.dumps(measure(*json.loads(sys.argv[1]))))

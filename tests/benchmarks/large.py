"""Ensembles larger than memory, from files to files: `python -m tests.benchmarks.large [--scale 0.1]`.

Each case runs in a fresh process. It needs 11 GB of free space in the temporary folder.
"""

import argparse
import multiprocessing
import resource
import shutil
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import wraps
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

import geoda
from geoda.cluster import Resources
from geoda.io.states import stacking
from geoda.io.writers import netcdf_writer
from geoda.operators import tile_sampling
from geoda.stages import tile_update

MEMBERS, LEVELS, VARIABLES = 80, 60, ("t", "u", "v", "q")
MEMORY_LIMIT, WORKERS = 1_500_000_000, 2
LOCALIZATION = geoda.GaspariCohn(cutoff="500 km")
WITHIN_CUTOFF = np.sin(500 / 6371 / 2) ** 2  # the share of the sphere
STAGES = {
    "reading": [(stacking.Stack, "__getitem__")],
    "H(x)": [(tile_sampling.Sampler, "pack"), (tile_sampling.Sampler, "sample")],
    "solving": [(tile_update.TileUpdate, "fill")],
    "writing": [(netcdf_writer, "_store")],
}


def coordinates(scale):
    """A 1° grid; a smaller scale keeps a band around the equator."""
    rows = round(180 * scale)
    return {
        "level": ("level", np.linspace(1000, 10, LEVELS), {"units": "hPa", "standard_name": "air_pressure"}),
        "lat": ("lat", np.arange(rows) - (rows - 1) / 2, {"units": "degrees_north"}),
        "lon": ("lon", np.arange(360.0), {"units": "degrees_east"}),
    }


def observations(count, scale, variables):
    rng, size = np.random.default_rng(1), round(count * scale / len(variables))
    edge = np.sin(np.radians(coordinates(scale)["lat"][1][-1]))
    return [
        xr.Dataset(
            {
                "variable": name,
                "value": ("obs", rng.uniform(0, 1, size), {"units": "1"}),
                "error": ("obs", np.full(size, 0.3)),
                "latitude": ("obs", np.degrees(np.arcsin(rng.uniform(-edge, edge, size)))),
                "longitude": ("obs", rng.uniform(0, 360, size)),
                "pressure": ("obs", rng.uniform(10, 1000, size), {"units": "hPa"}),
            }
        )
        for name in variables
    ]


def write_members(folder, scale):
    coords, rng = coordinates(scale), np.random.default_rng(0)
    shape = [len(values) for _, values, _ in coords.values()]
    for member in range(MEMBERS):
        fields = {name: (tuple(coords), rng.random(shape, np.float32), {"units": "1"}) for name in VARIABLES}
        xr.Dataset(fields, coords).to_netcdf(folder / f"mem{member:03}.nc")


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the peak of the parent process
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def time_stages():
    """From now on, add up the seconds that this process spends in each stage."""
    seconds = geoda.stage_seconds = Counter()

    def timed(stage, function):
        @wraps(function)
        def call(*arguments):
            start = time.perf_counter()
            try:
                return function(*arguments)
            finally:
                seconds[stage] += time.perf_counter() - start

        return call

    for stage, places in STAGES.items():
        for owner, name in places:
            setattr(owner, name, timed(stage, getattr(owner, name)))


def measurements():
    return dict(geoda.stage_seconds), peak_bytes()


def compile_kernels():
    coords = coordinates(0.02)
    values = np.random.default_rng(0).random((MEMBERS, LEVELS, 4, 360), np.float32)
    prior = xr.Dataset({"t": (("member", *coords), values, {"units": "1"})}, coords).isel(lon=slice(90))
    sets = [each.assign(longitude=each.longitude / 5) for each in observations(1e5, 0.02, ["t"])]
    geoda.assimilate(prior, sets, localization=LOCALIZATION)


def analyse(open_prior, sets, output):
    time_stages()
    start = time.perf_counter()
    prior = open_prior()
    result = geoda.assimilate(prior, sets, localization=LOCALIZATION)
    paths = result.to_netcdf(output)
    seconds, summary = time.perf_counter() - start, result.summary()
    assert summary.n_used.sum() > 0.99 * summary.n_total.sum()
    assert (summary.oma_rms < summary.omb_rms).all()
    written = sum(path.stat().st_size for path in paths)
    for path in paths:
        path.unlink()
    stages, peak = measurements()
    return {
        "seconds": seconds,
        "threads": CPU_COUNT,
        "stages": Counter(stages),
        "client": peak,
        "workers": [],
        "prior": prior.nbytes,
        "written": written,
        "observations": int(summary.n_total.sum()),
        "columns": prior.sizes["lat"] * prior.sizes["lon"],
    }


def files_on_threads(folder, scale):
    sets = observations(1e6, scale, VARIABLES)
    return analyse(lambda: geoda.open_ensemble(folder / "mem*.nc"), sets, folder / "analysis.nc")


def files_on_workers(folder, scale):
    with Resources(workers=WORKERS, memory_limit=MEMORY_LIMIT).active() as client:
        client.run(time_stages)
        workers = set(client.nthreads())
        row = files_on_threads(folder, scale) | {"threads": WORKERS}
        assert set(client.nthreads()) == workers, "a worker was restarted"
        for stages, peak in client.run(measurements).values():
            row["stages"].update(stages)
            row["workers"].append(peak)
    return row


def lazy_on_threads(folder, scale):
    scale *= 0.81  # 4 GB
    coords = coordinates(scale)
    shape = (MEMBERS, LEVELS, len(coords["lat"][1]), 360)
    rng, dims = da.random.default_rng(0), ("member", *coords)
    fields = {
        name: (dims, rng.random(shape, np.float32, chunks=(-1, -1, 10, 60)), {"units": "1"})
        for name in VARIABLES
    }
    return analyse(lambda: xr.Dataset(fields, coords), observations(1e5, scale, ["t"]), folder / "lazy.nc")


def plain_copy(folder):
    paths, copies = sorted(folder.glob("mem*.nc")), folder / "copies"
    copies.mkdir()
    start = time.perf_counter()
    for path in paths:
        shutil.copy(path, copies)
    seconds = time.perf_counter() - start
    shutil.rmtree(copies)
    return seconds, sum(path.stat().st_size for path in paths)


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def stage_seconds(row):
    """Each stage and the rest of the run, in seconds of one thread."""
    stages = {stage: row["stages"][stage] for stage in STAGES}
    # The client writes alongside the workers, so on a cluster the stages can add up to more than the run.
    return stages | {"other": max(row["seconds"] * row["threads"] - sum(stages.values()), 0)}


def rates(row):
    seconds = stage_seconds(row)
    return (
        f"- reading: {row['prior'] / 1e6 / seconds['reading']:,.0f} MB of prior a second, for both passes\n"
        f"- H(x): {row['observations'] / seconds['H(x)']:,.0f} observations a second\n"
        f"- solving: {row['columns'] / seconds['solving']:,.0f} columns a second, of {LEVELS} levels, "
        f"{len(VARIABLES)} variables and {MEMBERS} members, at "
        f"about {row['observations'] * WITHIN_CUTOFF:,.0f} observations per solve\n"
        f"- writing: {row['written'] / 1e6 / seconds['writing']:,.0f} MB a second, in the client alone\n"
        f"- the whole run: {row['prior'] / 1e6 / row['seconds'] / row['threads']:,.1f} MB of prior a second"
    )


def table_row(label, row):
    stages = stage_seconds(row).values()
    total = sum(stages)
    workers = ", ".join(f"{peak / 1e9:.2f}" for peak in row["workers"])
    cells = [
        label,
        f"{row['seconds']:.1f} s",
        *(f"{seconds:.1f} s ({seconds / total:.0%})" if seconds else "" for seconds in stages),
        f"{row['client'] / 1e9:.2f} GB",
        workers and f"{workers} GB",
    ]
    return f"| {' | '.join(cells)} |"


CASES = {
    "workers": ("Member files, two workers of 1.5 GB", files_on_workers),
    "threads": ("Member files, default scheduler", files_on_threads),
    "lazy": ("Lazy random state, default scheduler", lazy_on_threads),
}
DEFAULT_CASES = ("workers", "lazy")


def main(scale=1.0, cases=DEFAULT_CASES):
    in_fresh_process(compile_kernels)
    with tempfile.TemporaryDirectory(prefix="geoda-large-") as name:
        folder = Path(name)
        write_members(folder, scale)
        seconds, size = plain_copy(folder)
        print(f"{MEMBERS} member files, {size / 1e9:.1f} GB, with {round(1e6 * scale):,} observations.")
        print("Stages are summed over threads; shares are of the whole run.")
        print("Other is the rest: opening, planning, start-up, transfers and waiting.\n")
        print(f"| Case | Time | {' | '.join(STAGES)} | other | Peak of the client | Peaks of the workers |")
        print("|---" * (len(STAGES) + 5) + "|")
        print(f"| Plain copy of the files | {seconds:.1f} s |" + " |" * (len(STAGES) + 3), flush=True)
        rows = {}
        for key in cases:
            label, case = CASES[key]
            rows[key] = in_fresh_process(case, folder, scale)
            print(table_row(label, rows[key]), flush=True)
    if "workers" in rows:
        print(f"\nRates of one worker, for estimating a larger job:\n\n{rates(rows['workers'])}")
    if "lazy" in rows and (peak := rows["lazy"]["client"]) > MEMORY_LIMIT:
        sys.exit(f"The lazy state took {peak / 1e9:.2f} GB, over the limit of {MEMORY_LIMIT / 1e9} GB.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="the fraction of the rows to keep")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=DEFAULT_CASES)
    main(**vars(parser.parse_args()))

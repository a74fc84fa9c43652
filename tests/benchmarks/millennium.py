"""A reconstruction of 1,000 years beside an offline run of an earlier commit, in CPU time per year.

GEODA_BASELINE names the commit. Its dates begin in 1678 and it is slow, so it runs only a few of the years.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr

from tests.benchmarks.measuring import duration, header, row
from tests.benchmarks.release import ROOT, baseline, use

MEMBERS, PROXIES = 100, 500
# The cutoff, and how many of the proxies start anew in each year.
CASES = {"The same proxies, 25,000 km": (25000, 0), "The same proxies, 5,000 km": (5000, 0)}
CASES |= {"One proxy changes every year, 5,000 km": (5000, 1)}


def _write_inputs(folder, years, changing, lone_years):
    random = np.random.default_rng(0)
    latitude = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(64)[0]))
    values = random.normal(size=(MEMBERS, 64, 128)).astype("f4")
    grid = {"lat": latitude, "lon": np.arange(128) * 2.8125}
    xr.Dataset({"tas": (("member", "lat", "lon"), values, {"units": "K"})}, grid).to_netcdf(
        folder / "prior.nc"
    )
    places = np.tile(random.uniform((-70, 0), (70, 360), (PROXIES, 2)), (len(years), 1, 1))
    places[:, :changing] = random.uniform((-70, 0), (70, 360), (len(years), changing, 2))
    table = pd.DataFrame(places.reshape(-1, 2), columns=["lat", "lon"])
    table["tas"], year = random.normal(size=len(table)), np.repeat(years, PROXIES)
    dates = {"year": year} if lone_years else {"time": [f"{each}-07-01" for each in year]}
    table.assign(**dates).round(3).to_csv(folder / "proxies.csv", index=False)


def _timed(case, first, count, lone_years):
    """The CPU time per year of one whole run, from opening its inputs on."""
    import dask
    from threadpoolctl import threadpool_limits

    import geoda

    cutoff, changing = CASES[case]
    with TemporaryDirectory() as name, threadpool_limits(1), dask.config.set(num_workers=1):
        folder = Path(name)
        _write_inputs(folder, range(first, first + count), changing, lone_years)
        start = time.process_time()
        geoda.run(
            period={"start": f"{first}-01-01", "end": f"{first + count}-01-01", "window": "1 year"},
            prior=folder / "prior.nc",
            observations={"files": folder / "proxies.csv", "variable": "tas", "units": "K", "error": 1.0},
            analysis={"localization": {"cutoff": f"{cutoff} km"}},
            output={"folder": folder / "run", "members": False},
        )
        return (time.process_time() - start) / count


def report(quick):
    spawn = multiprocessing.get_context("spawn")
    with (
        baseline() as (commit, earlier),
        ProcessPoolExecutor(1, spawn, use, (earlier,)) as before,
        ProcessPoolExecutor(1, spawn, use, (str(ROOT),)) as now,
    ):
        header("Per year, one thread", commit, "This code", "Years", "Times as fast")
        for case, (_, changing) in CASES.items():
            few, all_years = (2, 4) if quick else (12, 12 if changing else 1000)
            for pool, lone_years in ((before, False), (now, True)):
                pool.submit(_timed, case, 1800, 1, lone_years).result()  # compiles
            old = before.submit(_timed, case, 1800, few, False).result()
            new = now.submit(_timed, case, 1000, all_years, True).result()
            row(case, duration(old), duration(new), f"{all_years:,}", f"{old / new:.1f}")

"""Covariances that `tune` learns from real data: cloud gaps in an image, and stations in the mountains."""

import os
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import geoda


def pixels(image):
    seen = image.stack(pixel=["lat", "lon"]).dropna("pixel")
    place = {"latitude": seen.lat.values, "longitude": seen.lon.values}
    return geoda.point_observations(variable="lst", value=seen.values, units=image.units, error=0.5, **place)


def fill_gaps(image):
    """The filled image, the standard deviation of a pixel about it, and the CPU seconds with the tuning."""
    start, background, obs = time.process_time(), xr.full_like(image, image.mean()), pixels(image)
    result = geoda.optimal_interpolation(
        background, obs, analysis_error=True, **geoda.tune(background, obs).keywords
    )
    spread = np.hypot(result.diagnostics.lst_analysis_spread, result.feedback["lst"].error[0].item())
    return result.analysis.lst, spread, time.process_time() - start


def reports(frame):
    given = {"latitude": frame.lat.values, "longitude": frame.lon.values, "error": 2.0}
    given |= {"time": frame.day.values} if "day" in frame else {}
    obs = geoda.point_observations(variable="t2m", value=frame.temperature.values, units="K", **given)
    return obs.assign(elevation=("obs", frame.elevation.where(frame.elevation > -999).values, {"units": "m"}))


def withheld_rmse(prior, used, withheld):
    result = geoda.assimilate(prior, reports(used), **geoda.tune(prior, reports(used)).keywords)
    misfit = (
        geoda.observe(result.analysis, reports(withheld)).mean("member").values - withheld.temperature.values
    )
    return float(np.sqrt(np.nanmean(misfit**2)))


def at_stations(forecast, used, withheld):
    """The RMSE when the state is the forecast at the stations, with their elevations."""
    both = pd.concat([used, withheld])
    members = geoda.observe(forecast, reports(both)).transpose("member", ...).values
    known = np.isfinite(members[0]) & (both.elevation.values > -999)
    sites = both[known]
    state = xr.Dataset(
        {
            "t2m": (("member", "site"), members[:, known], {"units": "K"}),
            "orog": ("site", sites.elevation.values, {"units": "m", "standard_name": "surface_altitude"}),
        },
        {"lat": ("site", sites.lat.values), "lon": ("site", sites.lon.values)},
    )
    return withheld_rmse(state, used[known[: len(used)]], withheld[known[len(used) :]])


def season(days):
    """The RMSE over all the days, at a fifth of the stations."""
    frame = days[["observed", "orog"]].to_dataframe().reset_index().dropna(subset="observed")
    frame = frame.rename(columns={"observed": "temperature", "orog": "elevation", "time": "day"})
    out = frame.site.isin(np.random.default_rng(0).permutation(days.sizes["site"])[: days.sizes["site"] // 5])
    return withheld_rmse(days.drop_vars("observed"), frame[~out], frame[out])


def report(quick):
    data = Path(os.environ["GEODA_REAL_DATA"])
    image, truth = (
        xr.load_dataset(data / "modis_lst" / f"{name}.nc").lst for name in ("observed", "withheld")
    )
    fill_gaps(image[:40, :50])  # compiles
    if quick:
        return
    tenth = fill_gaps(image[:95, :158])[2]
    filled, spread, seconds = fill_gaps(image)
    misfit = abs(filled - truth)
    print(
        f"MODIS: RMSE {(misfit**2).mean() ** 0.5:.3f} K, 95% intervals hold "
        f"{(misfit < 1.96 * spread).sum() / misfit.count():.1%}, {seconds:.0f} s, {seconds / tenth:.1f} "
        f"times that of a tenth, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB",
        flush=True,
    )
    folder = data / "pacific_northwest"
    tables = (pd.read_csv(folder / name) for name in ("stations.csv", "stations_withheld.csv"))
    print(
        f"At the stations: {at_stations(xr.load_dataset(folder / 'forecast.nc'), *tables):.3f} K", flush=True
    )
    start, rmse = time.process_time(), season(xr.load_dataset(folder / "season.nc"))
    print(f"Over the season: {rmse:.3f} K in {time.process_time() - start:.0f} s")

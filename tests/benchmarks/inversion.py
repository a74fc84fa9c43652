"""A cycled inversion: towers and a satellite find a doubled source and a boundary offset.

A wind carries methane across a region. The towers see two days of fluxes and the inflow through their
footprints, and the satellite sees the plume that the model carries. The truth is no member of the prior.
"""

from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

import geoda
from tests.benchmarks.measuring import header, row

START, DAY = np.datetime64("2024-03-01", "ns"), np.timedelta64(1, "D")
LAT, LON = np.arange(48.0, 56), np.arange(0.0, 10)
GRID = {"lat": ("lat", LAT, {"units": "degrees_north"}), "lon": ("lon", LON, {"units": "degrees_east"})}
NORTH, EAST = np.meshgrid(LAT, LON, indexing="ij")
FLUX = 1 + 8 * np.exp(-((NORTH - 52) ** 2 + (EAST - 3) ** 2) / 3)  # ppb a day
SOURCE = (np.abs(NORTH - 52) <= 2) & (np.abs(EAST - 3) <= 2)
TOWERS = [(52, 5), (50, 8), (54, 7), (51, 0)]
BACKGROUND, OFFSET, TOWER_ERROR, SATELLITE_ERROR = 1900.0, 8.0, 2.0, 5.0
SPREAD, CORRELATION = {"scale": 0.7, "boundary": 8.0}, geoda.GaspariCohn(cutoff="900 km")
SEEDS = 60
TOTALS = {
    "source": {"scale": xr.DataArray(FLUX * SOURCE / (FLUX * SOURCE).sum(), GRID, ("lat", "lon"))},
    "boundary": {"boundary": 1.0},
}


def state_of(scale, boundary):
    variables = {
        "ch4": (("lat", "lon"), np.full(FLUX.shape, BACKGROUND), {"units": "ppb"}),
        "scale": (("lat", "lon"), scale, {"units": "1"}),
        "boundary": ((), boundary, {"units": "ppb"}),
    }
    return xr.Dataset(variables, GRID)


def model(state):
    """Three cells to the east in a day. It returns neither the scale factors nor the boundary."""
    ch4 = state.ch4
    for _ in range(3):
        ch4 = (
            ch4.shift(lon=1).fillna(BACKGROUND + state.boundary)
            + state.scale * xr.DataArray(FLUX, GRID, ("lat", "lon")) / 3
        )
    return ch4.assign_attrs(units="ppb").to_dataset(name="ch4")


FIRST = state_of(np.ones(FLUX.shape), 0.0)


def footprint(north, east, age):
    """In ppb for each unit of the scale factors, `age` days before."""
    return FLUX * np.exp(-((NORTH - north) ** 2 + (EAST - east + 1 + 2 * age) ** 2) / (2 + 2 * age)) / 3


def true_state(kind, seed):
    """The source doubled; all in the box around it doubled, which is rougher than the prior; or a draw."""
    if kind == "drawn from the prior":
        pair = FIRST.expand_dims(member=2)
        return geoda.perturb(pair, spread=SPREAD, correlation=CORRELATION, seed=seed).isel(
            member=0, drop=True
        )
    return state_of(1.0 + {"doubled source": (FLUX - 1) / FLUX, "doubled box": SOURCE}[kind], OFFSET)


def experiment(folder, seed, *, truth="doubled source", days=4, members=100, localization="none"):
    """The run, and the true totals."""
    rng, truth = np.random.default_rng(seed), true_state(truth, seed)
    times, soundings = START + DAY * np.arange(days + 1), []
    for time in times[1:]:
        truth = truth.assign(model(truth))
        cells = rng.choice(FLUX.size, 15, replace=False)
        value = truth.ch4.values.ravel()[cells] + SATELLITE_ERROR * rng.standard_normal(15)
        soundings.append([NORTH.ravel()[cells], EAST.ravel()[cells], value, np.full(15, time)])
    north, east, value, time = map(np.concatenate, zip(*soundings, strict=True))
    satellite = geoda.point_observations(
        name="satellite", variable="ch4", value=value, error=SATELLITE_ERROR, units="ppb",
        latitude=north, longitude=east, time=time,
    )  # fmt: skip

    day = np.repeat(np.arange(1, days + 1), len(TOWERS))
    seen = np.zeros((len(day), days + 1, *FLUX.shape))
    for number, place in enumerate(TOWERS * days):
        for age in range(min(3, day[number] + 1)):
            seen[number, day[number] - age] = footprint(*place, age)
    value = BACKGROUND + float(truth.boundary) + (seen * truth.scale.values).sum((1, 2, 3))
    towers = geoda.linear_observations(
        name="towers", value=value + TOWER_ERROR * rng.standard_normal(len(day)), error=TOWER_ERROR,
        units="ppb", offset=BACKGROUND, time=times[day],
        sensitivity={
            "scale": xr.DataArray(seen, {"time": times, **GRID}, ("obs", "time", "lat", "lon")),
            "boundary": xr.DataArray(np.ones(len(day)), dims="obs"),
        },
    )  # fmt: skip
    noise = [{"spread": SPREAD, "correlation": CORRELATION, "members": members}]
    noise.append({"spread": {"ch4": 0.01}, "correlation": CORRELATION})
    ran = geoda.run(
        period={"start": START, "end": times[-1], "window": "1 d"},
        prior={"state": FIRST, "perturb": noise},
        model={"function": model, "batch": True},
        observations=[towers, satellite],
        analysis={"localization": localization, "lag": 2, "totals": TOTALS, "seed": seed, "outlier": "none"},
        output={"folder": folder, "members": False},
    )
    true = [float((TOTALS["source"]["scale"] * truth.scale).sum()), float(truth.boundary)]
    return geoda.open_run(ran), np.array(true)


def estimates(seed, **settings):
    """The last cycle's means, their spreads and the truth, each for the source and the boundary."""
    with TemporaryDirectory() as folder:
        run, true = experiment(folder, seed, **settings)
        return run.total_analysis_mean.values[-1], run.total_analysis_spread.values[-1], true


def report(quick):
    header("Truth", "Filter", "Total", "Prior's error", "Error", "Stated σ", "Within 1σ", "Within 2σ")
    for truth, members, cutoff in (
        ("doubled source", 100, "none"),
        ("drawn from the prior", 100, "none"),
        ("doubled source", 40, "1500 km"),
        ("doubled box", 100, "none"),
    ):
        settings = {"truth": truth, "members": members, "localization": cutoff, "days": 2 if quick else 4}
        found = [estimates(seed, **settings) for seed in range(1 if quick else SEEDS)]
        by_total = zip(TOTALS, (1, 0), np.transpose(found, (2, 1, 0)), strict=True)
        for name, prior, (mean, spread, true) in by_total:
            sizes = (f"{np.sqrt((each**2).mean()):.3f}" for each in (prior - true, mean - true, spread))
            covered = (f"{(np.abs(mean - true) < n * spread).mean():.0%}" for n in (1, 2))
            row(
                truth,
                f"{members} members, {'global' if cutoff == 'none' else cutoff}",
                name,
                *sizes,
                *covered,
            )

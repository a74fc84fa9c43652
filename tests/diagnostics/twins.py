"""Twin experiments in which the truth is drawn like a member."""

import numpy as np
import xarray as xr

import geoda

LATITUDE, LONGITUDE = np.linspace(-15, 15, 21), np.linspace(165, 195, 21)


def draws(rng, count, length, common):
    """Fields of unit variance: Gaussian correlations over `length` degrees, and a `common` share."""
    kernel = np.exp(-(((LATITUDE[:, None] - np.arange(-45, 45.1, 1.5)) / length) ** 2))
    kernel /= np.linalg.norm(kernel, axis=1, keepdims=True)
    fields = kernel @ rng.normal(size=(count, kernel.shape[1], kernel.shape[1])) @ kernel.T
    return np.sqrt(1 - common) * fields + np.sqrt(common) * rng.normal(size=(count, 1, 1))


def state(values):
    dims = ("member", "lat", "lon")[-values.ndim :]
    return xr.Dataset({"t": (dims, 280 + values, {"units": "K"})}, {"lat": LATITUDE, "lon": LONGITUDE})


def twin(seed=0, *, count=600, members=30, length=3.0, common=0.0, spread=1.0, noise=0.7, error=None, bias=0):
    """The prior and observations. The prior's true error is 1 K, and theirs `noise`."""
    rng = np.random.default_rng(seed)
    fields = draws(rng, members + 1, length, common)
    observations = geoda.point_observations(
        variable="t",
        value=np.zeros(count),
        error=error or noise,
        latitude=rng.uniform(-15, 15, count),
        longitude=(rng.uniform(165, 195, count) + 180) % 360 - 180,
        units="K",
    )
    true = geoda.observe(state(fields[0]), observations).values
    observations["value"].values[:] = true + bias + rng.normal(0, noise, count)
    return state(spread * fields[1:]), observations


def analysed(prior, observations, cutoff="1500 km", **settings):
    return geoda.assimilate(prior, observations, localization=geoda.GaspariCohn(cutoff=cutoff), **settings)


def series_twin(
    seed=0, *, zone=0.0, stations=12, hours=48, step=1, amplitude=4.0, memory=0.9, common=0.3, members=20
):
    """A prior with a day's cycle, and stations that report every `step` hours on a clock `zone` hours ahead.

    The prior's error of 1 K keeps the share `memory` from one hour to the next.
    """
    rng = np.random.default_rng(seed)
    elapsed = np.arange(-15, hours + 16)
    errors = [draws(rng, members + 1, 6.0, common)]
    for _ in elapsed[1:]:
        errors.append(memory * errors[-1] + np.sqrt(1 - memory**2) * draws(rng, members + 1, 6.0, common))
    cycle = amplitude * np.cos(2 * np.pi * (elapsed[:, None, None, None] + LONGITUDE / 15 - 14) / 24)
    start = np.datetime64("2024-07-01", "ns")
    fields = xr.Dataset(
        {"t": (("time", "member", "lat", "lon"), 280 + cycle + np.array(errors), {"units": "K"})},
        {"time": start + elapsed.astype("m8[h]"), "lat": LATITUDE, "lon": LONGITUDE},
    )
    times = start + np.arange(0, hours, step).astype("m8[h]")
    observations = geoda.point_observations(
        variable="t",
        value=np.zeros(stations * len(times)),
        error=0.5,
        latitude=np.repeat(rng.uniform(-15, 15, stations), len(times)),
        longitude=np.repeat(rng.uniform(165, 195, stations), len(times)),
        time=np.tile(times, stations),
        units="K",
    )
    true = geoda.observe(fields.isel(member=0), observations).values
    observations["value"].values[:] = true + rng.normal(0, 0.5, true.shape)
    stamped = observations["time"].values + np.timedelta64(round(60 * zone), "m")
    return fields.isel(member=slice(1, None)), observations.assign_coords(time=("obs", stamped))


def wind_twin(seed=0, *, observed="u", modelled="u", westerly=2.0, count=100):
    """A vortex in a westerly flow. The prior's field `wind` and the stations each hold "u" or "speed"."""
    rng = np.random.default_rng(seed)
    u = westerly - 6 * np.sin(LATITUDE[:, None] / 6) + draws(rng, 31, 3.0, 0.0)
    v = 6 * np.sin((LONGITUDE - 180) / 6) + draws(rng, 31, 3.0, 0.0)
    winds = {"u": u, "speed": np.hypot(u, v)}

    def field(values):
        return state(values - 280).rename(t="wind").assign(wind=lambda s: s.wind.assign_attrs(units="m s-1"))

    place = {"latitude": rng.uniform(-15, 15, count), "longitude": rng.uniform(165, 195, count)}
    stations = geoda.point_observations(variable="wind", value=np.zeros(count), error=1, units="m/s", **place)
    values = geoda.observe(field(winds[observed][0]), stations).values + rng.normal(0, 1, count)
    stations["value"].values[:] = values.clip(0) if observed == "speed" else values
    return field(winds[modelled][1:]), stations

"""A twin experiment for cycling: a truth that the transport model carries forward, and samples of it."""

from typing import Any

import numpy as np
import xarray as xr

from geoda import checks
from geoda.errors import InputError
from geoda.kernels.sphere import great_circle_km, wrap_longitude
from geoda.methods.localization import GaspariCohn
from geoda.methods.perturbation import perturb
from geoda.models import methane_twin as methane
from geoda.models.tracer import DIMS, EPOCH, SOURCES, STEP, SURFACE_PRESSURE, TracerTransport, instant, period

WRONG_SOURCE, WRONG_BY = "South America", 2.0
INITIAL_SPREAD, INITIAL_CORRELATION = 20.0, GaspariCohn(cutoff="8000 km", vertical="4 lnp")  # ppb
SCALE_SPREAD, SCALE_CORRELATION = 0.4, GaspariCohn(cutoff="8000 km")  # of the logarithm
STATIONS, REPORTS_A_DAY = 80, 4
ORBIT_MINUTES, INCLINATION, EQUATOR_CROSSING_HOUR = 101, np.radians(98.7), 13.5
DAYS_KEPT = 8  # so that a smoother can look back without a new run from the start
_DAY = np.timedelta64(24, "h")


def tracer_twin(
    *, start: Any, members: int = 32, seed: int = 0, model: TracerTransport | None = None
) -> "TracerTwin":
    """A known truth from `start` on, an ensemble at `start`, and observations of the truth.

    The truth's methane starts as one more draw from the ensemble's distribution. One of its source regions
    emits twice what the prior says. The truth and the observations do not depend on `members`.
    """
    return TracerTwin(
        model or TracerTransport(),
        instant("start", start),
        checks.whole("members", members, 2),
        checks.whole("seed", seed),
    )


class TracerTwin:
    """What `tracer_twin` returns. `region` is True where the prior's emissions are wrong."""

    sets = ("stations", "satellite")
    model: TracerTransport
    prior: xr.Dataset
    region: xr.DataArray

    def __init__(self, model: TracerTransport, start: np.datetime64, members: int, seed: int) -> None:
        self.model, self.start, self.seed = model, start, seed
        lev, lat, lon = np.meshgrid(*(model.grid[dim] for dim in DIMS), indexing="ij")
        scale = {"long_name": "factor on the prior emissions", "units": "1"}
        guess = model.grid.assign(
            ch4=(DIMS, methane.climatology(lat, lev / SURFACE_PRESSURE), methane.METHANE),
            emission_scale=(DIMS[1:], np.ones(lat[0].shape), scale),
        ).assign_coords(time=((), start, {"standard_name": "time"}))
        # Not `seed` itself: a user's model noise would repeat these patterns.
        for_prior, for_truth = np.random.default_rng(seed).integers(2**62, size=2).tolist()
        initial: dict[str, Any] = {"spread": {"ch4": INITIAL_SPREAD}, "correlation": INITIAL_CORRELATION}
        scales = perturb(
            guess,
            spread={"emission_scale": SCALE_SPREAD},
            correlation=SCALE_CORRELATION,
            members=members,
            lognormal=True,
            seed=for_prior,
        )
        self.prior = scales.assign(ch4=perturb(guess, **initial, members=members, seed=for_prior)["ch4"])

        source_lat, source_lon, radius, _ = SOURCES[WRONG_SOURCE]
        inside = great_circle_km(lat[0], lon[0], source_lat, source_lon) < radius
        self.region = xr.DataArray(inside, model.prior_flux.coords, DIMS[1:], "region")
        self._first = perturb(guess.expand_dims("member"), **initial, seed=for_truth).isel(member=0)
        self._first["emission_scale"] = (DIMS[1:], np.where(inside, WRONG_BY, 1.0), scale)
        self._days: dict[int, np.ndarray] = {}

    def truth(self, time: Any) -> xr.Dataset:
        """The true state. It is linear in time between the model's hourly steps from `start`."""
        time = instant("time", time)
        if time < self.start:
            raise InputError(f"time= is {time}, expected the twin's start ({self.start}) or later.")
        day = max(0, self._days_until(time) - 1)
        hour, rest = divmod(time - self.start - day * _DAY, STEP)
        hours = self._hours(day)
        ch4 = hours[hour] + rest / STEP * (hours[hour + 1] - hours[hour]) if rest else hours[hour]
        return self._state(ch4, time).copy(deep=True)

    def observations(self, name: str, start: Any, end: Any) -> xr.Dataset:
        """The set `name` with start < time <= end. There are none until the twin's own start."""
        if name not in self.sets:
            raise InputError(f"The twin's observation sets are {self.sets}; found {name!r}.")
        start, end = period(start, end)
        first = max(0, int((start - self.start) // _DAY))
        # Whole days are made and then cut, so that no value depends on the window.
        days = [self._observed(name, day) for day in range(first, max(first + 1, self._days_until(end)))]
        found = xr.concat(days, "obs", data_vars="minimal", coords="minimal", compat="override")
        times = found["time"].to_numpy()
        return found.isel(obs=(start < times) & (times <= end))

    def error(self, ensemble: xr.Dataset, time: Any) -> float:
        """The RMS error of the mean of `ch4` in ppb, with points weighted by area and levels equally."""
        return methane.error_against(self.truth(time), ensemble)

    def spread(self, ensemble: xr.Dataset) -> float:
        """The RMS standard deviation of `ch4` in ppb, weighted as the error is."""
        return methane.root_mean(ensemble["ch4"].var("member", ddof=1))

    def region_emission(self, state: xr.Dataset) -> float:
        """What `region` emits in Tg a year; of an ensemble, the mean."""
        return float((self.model.emission(state) * self.region).sum(DIMS[1:]).mean())

    def _days_until(self, time: np.datetime64) -> int:
        return -int((self.start - time) // _DAY)

    def _state(self, ch4: np.ndarray, time: Any) -> xr.Dataset:
        along = ("time",) * np.ndim(time)
        state = self._first.assign_coords(time=(along, time, self._first["time"].attrs))
        return state.assign(ch4=((*along, *DIMS), ch4, methane.METHANE))

    def _steps(self, day: int) -> np.ndarray:
        return self.start + day * _DAY + np.arange(_DAY // STEP + 1) * STEP

    def _hours(self, day: int) -> np.ndarray:
        """The true methane at each step of a day, both ends included."""
        days = self._days  # Replaced and never changed, so threads may share a twin.
        known = max((each for each in days if each <= day), default=-1)
        for today in range(known + 1, day + 1):
            times = self._steps(today)
            state = self._state(days[today - 1][-1], times[0]) if today else self._first
            hours = [tracer[..., 0].copy() for tracer in self.model._run(state, times[0], times[-1])]
            self._days = days = dict([*days.items(), (today, np.stack(hours))][-DAYS_KEPT:])
        return days[day]

    def _observed(self, name: str, day: int) -> xr.Dataset:
        random = np.random.default_rng([self.seed, 1 + self.sets.index(name), day])
        times = self._steps(day)
        if name == "stations":
            reports = times[0] + np.arange(1, REPORTS_A_DAY + 1) * _DAY // REPORTS_A_DAY
            planned = methane.station_network(np.random.default_rng(0), STATIONS, reports)
        else:
            planned = _swaths(random, times[0] + np.arange(1, 24 * 60 + 1).astype("timedelta64[m]"))
        return methane.measure(random, self._state(self._hours(day), times), planned)


def _swaths(random: np.random.Generator, scans: np.ndarray) -> xr.Dataset:
    """Five pixels a scan on the sunlit, northbound half of a sun-synchronous orbit; 60% are lost to cloud."""
    time, across = np.meshgrid(scans, np.linspace(-8.0, 8.0, 5), indexing="ij")
    minutes = (time - EPOCH) / np.timedelta64(1, "m")
    angle = 2 * np.pi * (minutes % ORBIT_MINUTES) / ORBIT_MINUTES
    lat = np.arcsin(np.sin(INCLINATION) * np.sin(angle))
    from_node = np.arctan2(np.cos(INCLINATION) * np.sin(angle), np.cos(angle))
    lon = 15 * (EQUATOR_CROSSING_HOUR - minutes / 60) + np.degrees(from_node) + across / np.cos(lat)
    seen = (np.cos(angle) > 0.3) & (random.random(time.shape) < 0.4)
    surface = np.full(seen.sum(), SURFACE_PRESSURE)
    return methane.column_retrievals(np.degrees(lat[seen]), wrap_longitude(lon[seen]), time[seen], surface)

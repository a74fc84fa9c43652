"""Methane on the sphere: carried by prescribed winds, mixed upward, emitted at the surface, slowly lost.

Advection is by van Leer's finite volumes, one direction at a time. Each sweep moves air as well as tracer.
That keeps a uniform field uniform, although the flow along one direction alone does diverge.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from geoda import checks
from geoda.errors import InputError
from geoda.kernels.compiled import kernel
from geoda.kernels.sphere import EARTH_RADIUS_KM, great_circle_km
from geoda.units import conversion

RADIUS = 1000 * EARTH_RADIUS_KM
SURFACE_PRESSURE = 1e5  # Pa
KG_PER_PPB = 1e-9 * (16.043 / 28.965) / 9.80665  # of methane, in 1 Pa of air over 1 m²
DAY = 86400.0
YEAR = 365.25 * DAY
SECOND, STEP = np.timedelta64(1, "s"), np.timedelta64(1, "h")
EPOCH = np.datetime64("2000-01-01", "ns")
DIMS = ("lev", "lat", "lon")
# Latitude, longitude, radius in km, Tg a year: invented, but of the size of the real ones.
SOURCES = {
    "South America": (-8, -58, 2200, 90),
    "North America": (40, -95, 2200, 70),
    "Africa": (2, 24, 2400, 85),
    "Europe": (50, 15, 1800, 50),
    "Siberia": (60, 80, 2000, 45),
    "South Asia": (22, 80, 1800, 80),
    "East Asia": (32, 115, 1800, 85),
    "Australia": (-24, 138, 1800, 25),
}
# Zonal wavenumber, latitude, period in days (negative: westward), amplitude in 10⁶ m²/s.
WAVES = [(4, 48, 7.3, 14), (3, -48, 6.1, 14), (2, 30, 17.9, 16), (5, -25, 9.7, 7), (3, 0, -11.3, 12)]
MOST_OUTFLOW = 0.9  # the share of its air that a cell may lose in one step


def jets_and_waves(lat: np.ndarray, lon: np.ndarray, pressure: np.ndarray, days: float) -> np.ndarray:
    """Trade winds, westerlies that grow with height, travelling waves, and a drift across the poles."""
    height = 1 - pressure / SURFACE_PRESSURE
    sine, cosine = np.sin(lat), np.cos(lat)
    zonal = RADIUS * (5 * sine - (7 + 16 * height) * sine**3)
    psi = zonal + 4 * RADIUS * sine**2 * cosine * np.cos(lon - 2 * np.pi * days / 23.3)
    for number, centre, period, amplitude in WAVES:
        belt = 1e6 * amplitude * cosine**2 * np.exp(-(((np.degrees(lat) - centre) / 25) ** 2))
        psi += belt * (1 + height) * np.cos(number * lon + height - 2 * np.pi * days / period)
    return psi


@dataclass(frozen=True, kw_only=True)
class TracerTransport:
    """A global transport model in flux form. Call it as ``model(state, start, end)``.

    Parameters
    ----------
    latitudes, levels
        The number of cells from pole to pole (twice as many go round) and from the surface to the top.
    loss_per_year
        The rate of the chemical loss: one over the lifetime. Zero turns it off.
    mixing_per_day
        The rate at which neighbouring layers trade air, as a share of the thinner one.
    streamfunction
        ψ(lat, lon, pressure, days) in m²/s, with u = -∂ψ/∂y and v = ∂ψ/∂x. It gets arrays that broadcast,
        in radians and Pa, and the days since 2000-01-01.
    """

    latitudes: int = 24
    levels: int = 5
    loss_per_year: float = 0.11
    mixing_per_day: float = 0.5
    streamfunction: Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray] = jets_and_waves

    def __post_init__(self) -> None:
        checks.whole("latitudes", self.latitudes, 9)  # With fewer, a source could fall between the cells.
        checks.whole("levels", self.levels, 2)
        for name in ("loss_per_year", "mixing_per_day"):
            if not isinstance(rate := getattr(self, name), Real) or not 0 <= float(rate) < np.inf:
                raise InputError(f"{name}= must be a finite number, zero or more; found {rate!r}.")

    def __call__(self, state: xr.Dataset, start: np.datetime64, end: np.datetime64) -> xr.Dataset:
        """The state at `end`, in equal steps of at most an hour. Only `ch4` and a scalar `time` change."""
        *_, tracer = self._run(state, start, end)
        ch4 = state.variables["ch4"].transpose(*DIMS, ...)
        moved = ch4.copy(data=tracer.reshape(ch4.shape).astype(np.result_type(ch4.dtype, np.float32)))
        result = state.assign(ch4=moved.transpose(*state["ch4"].dims))
        if "time" in state.coords:
            result = result.assign_coords(time=((), instant("end", end), state["time"].attrs))
        return result

    def _run(self, state: xr.Dataset, start: np.datetime64, end: np.datetime64) -> Iterator[np.ndarray]:
        """One array (lev, lat, lon, member), yielded at the start and again after each step changes it."""
        start, end = period(start, end)
        ch4, scale = self._field(state, "ch4", DIMS), self._field(state, "emission_scale", DIMS[1:])
        if not set(scale.dims) <= set(ch4[0].dims):
            raise InputError(f"emission_scale has the dimensions {scale.dims}, expected {ch4[0].dims}.")
        if not np.allclose(conversion(units := ch4.attrs.get("units", "ppb"), "ppb"), (1, 0)):
            raise InputError(f"ch4 is in {units!r}, expected 'ppb'.")
        tracer = np.array(ch4.to_numpy(), dtype=np.float64, order="C").reshape(*ch4.shape[:3], -1)
        scales = scale.set_dims(ch4[0].sizes).to_numpy().reshape(tracer.shape[1:])
        source = np.ascontiguousarray(scales) * self.prior_flux.to_numpy()[..., None]
        source /= KG_PER_PPB * self._thickness[0]  # ppb/s in the lowest layer
        yield tracer

        steps = -int((start - end) // STEP)
        for step in range(steps):
            dt = (end - start) / SECOND / steps
            middle = (start - EPOCH) / SECOND + (step + 0.5) * dt
            _advect(tracer, self._streamfunction_at(middle / DAY) * dt, self._area)
            self._emit_and_mix(tracer, source, dt)
            yield tracer

    def _emit_and_mix(self, tracer: np.ndarray, source: np.ndarray, dt: float) -> None:
        # The exact solution of dq/dt = source - loss q.
        loss = self.loss_per_year / YEAR
        tracer *= np.exp(-loss * dt)
        tracer[0] += source * (-np.expm1(-loss * dt) / loss if loss else dt)
        # A layer trades at most half its air with each neighbour, so any rate is stable.
        share, thickness = -np.expm1(-2 * self.mixing_per_day * dt / DAY) / 2, self._thickness
        traded = share * np.minimum(thickness[:-1], thickness[1:])
        for below, difference in enumerate(np.diff(tracer, axis=0)):
            tracer[below] += difference * (traded[below] / thickness[below])
            tracer[below + 1] -= difference * (traded[below] / thickness[below + 1])

    def _streamfunction_at(self, days: float) -> np.ndarray:
        lat, lon, pressure = self._corners
        psi = np.empty((self.levels, lat.size, lon.size))
        psi[:] = self.streamfunction(lat, lon, pressure, days)
        if not np.isfinite(psi).all():
            raise InputError(f"streamfunction= gave NaN or infinity on day {days:g}, expected finite values.")
        psi[:, [0, -1]] = psi[:, [0, -1]].mean(axis=2, keepdims=True)  # A pole is one point.
        return psi

    def mass(self, state: xr.Dataset) -> xr.DataArray:
        """The methane in the atmosphere in Tg, for each member."""
        air = xr.Variable(DIMS[:2], np.outer(self._thickness, self._area))
        total = (self._field(state, "ch4", DIMS) * air).sum(DIMS) * KG_PER_PPB / 1e9
        return xr.DataArray(total, name="mass", attrs={"units": "Tg"})

    def emission(self, state: xr.Dataset) -> xr.DataArray:
        """What each cell emits in Tg a year: the prior emissions times the state's `emission_scale`."""
        scale = self._field(state, "emission_scale", DIMS[1:])
        rate = self.prior_flux.copy(data=self.prior_flux.to_numpy() * self._area * YEAR / 1e9) * scale
        return rate.drop_attrs(deep=False).rename("emission").assign_attrs(units="Tg year-1")

    @cached_property
    def prior_flux(self) -> xr.DataArray:
        """The prior emissions in kg m⁻² s⁻¹: a smooth hill for each source region."""
        lat, lon = self.grid["lat"], self.grid["lon"]
        flux = np.zeros((lat.size, lon.size))
        for source_lat, source_lon, radius, total in SOURCES.values():
            distance = great_circle_km(lat.to_numpy()[:, None], lon, source_lat, source_lon)
            hill = np.clip(1 - (distance / radius) ** 2, 0, None) ** 2
            flux += hill / (hill * self._area).sum() * total * 1e9 / YEAR
        return xr.DataArray(flux, {"lat": lat, "lon": lon}, DIMS[1:], "prior_flux", {"units": "kg m-2 s-1"})

    @cached_property
    def grid(self) -> xr.Dataset:
        """The coordinates that a state must have. Level 0 is at the surface, where layers are thinnest."""
        edges = SURFACE_PRESSURE * (1 - np.linspace(0, 1, self.levels + 1) ** 1.4)
        bounds = np.column_stack([edges[:-1], edges[1:]])
        centres = (np.arange(2 * self.latitudes) + 0.5) * 180 / self.latitudes
        level = {"standard_name": "air_pressure", "units": "Pa", "positive": "down", "bounds": "lev_bnds"}
        north = {"standard_name": "latitude", "units": "degrees_north"}
        return xr.Dataset(
            coords={
                "lev": ("lev", bounds.mean(axis=1), level),
                "lev_bnds": (("lev", "bnds"), bounds),
                "lat": ("lat", centres[: self.latitudes] - 90, north),
                "lon": ("lon", centres - 180, {"standard_name": "longitude", "units": "degrees_east"}),
            }
        )

    @cached_property
    def _corners(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lat = np.linspace(-np.pi / 2, np.pi / 2, self.latitudes + 1)
        lon = np.linspace(-np.pi, np.pi, 2 * self.latitudes, endpoint=False)
        return lat[:, None], lon, self.grid["lev"].to_numpy()[:, None, None]

    @cached_property
    def _area(self) -> np.ndarray:
        return np.diff(np.sin(self._corners[0]), axis=0) * RADIUS**2 * np.pi / self.latitudes

    @cached_property
    def _thickness(self) -> np.ndarray:
        return -np.diff(self.grid["lev_bnds"].to_numpy())[:, 0]

    def _field(self, state: xr.Dataset, name: str, dims: tuple[str, ...]) -> xr.Variable:
        """A variable of the state, checked, with `dims` first."""
        if name not in state.data_vars:
            raise InputError(f"The state has no variable {name!r}; it has {list(state.data_vars)}.")
        field = state.variables[name]
        if not set(dims) <= set(field.dims) or "time" in field.dims:
            raise InputError(f"{name} has the dimensions {field.dims}, expected {dims} and any members.")
        for dim in dims:
            found, expected = state[dim].to_numpy(), self.grid[dim].to_numpy()
            if found.shape != expected.shape or not np.allclose(found, expected):
                raise InputError(
                    f"The state has {found.size} values of {dim} from {found[0]:g} to {found[-1]:g}, "
                    f"expected the {expected.size} of model.grid, from {expected[0]:g} to {expected[-1]:g}."
                )
        field = field.compute().transpose(*dims, ...)
        if not np.isfinite(field.to_numpy()).all():
            raise InputError(f"{name} holds NaN or infinity, expected finite values.")
        return field


def instant(name: str, time: Any) -> np.datetime64:
    """The argument `name` as a date in nanoseconds."""
    try:
        found = np.datetime64(time)
    except (TypeError, ValueError):
        found = np.datetime64("NaT", "ns")
    if not np.datetime64("1800") <= found < np.datetime64("2200"):  # Nanoseconds overflow not far beyond.
        raise InputError(f"{name}= must be a date from 1800 to 2199, such as '2024-07-01'; found {time!r}.")
    return found.astype("datetime64[ns]")


def period(start: Any, end: Any) -> tuple[np.datetime64, np.datetime64]:
    """The arguments `start` and `end` as dates, checked to be in order."""
    first, last = instant("start", start), instant("end", end)
    if last < first:
        raise InputError(f"end= is {end}, expected start= ({start}) or later.")
    return first, last


def _advect(tracer: np.ndarray, swept: np.ndarray, area: np.ndarray) -> None:
    """Move the mixing ratios `tracer`, a contiguous (lev, lat, lon, member), in place.

    `swept` is the streamfunction times the duration at each cell's south-west corner, with a last row for
    the North Pole. `area` is (lat, 1). Both are in m².
    """
    # Through the west and south faces. Round a cell these differences cancel, so no air piles up.
    east, north = -np.diff(swept, axis=1), np.roll(swept, -1, axis=2) - swept
    north[:, [0, -1]] = 0.0
    # Half of all that crosses a cell's faces leaves it. The narrow cells at the poles often set the pace.
    outflow = (abs(east) + abs(np.roll(east, -1, axis=2)) + abs(north[:, :-1]) + abs(north[:, 1:])) / 2
    steps = max(1, int(np.ceil((outflow / area).max() / MOST_OUTFLOW)))

    parallels, meridians = _rings(tracer.shape[:3])
    along_parallels = east.reshape(parallels.shape) / (2 * steps)
    along_meridians = _over_the_poles(north[:, :-1], -north[:, 1:]) / steps
    cells = tracer.reshape(parallels.size, -1)
    air = np.broadcast_to(area, east.shape).flatten()
    for _ in range(steps):  # Half, whole, half: the splitting is of second order.
        _sweep(cells, air, parallels, along_parallels)
        _sweep(cells, air, meridians, along_meridians)
        _sweep(cells, air, parallels, along_parallels)


@cache
def _rings(shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the cells along each parallel, and along each great circle through the poles."""
    cells = np.arange(np.prod(shape)).reshape(shape)
    return cells.reshape(-1, shape[2]), _over_the_poles(cells, cells)


def _over_the_poles(going_north: np.ndarray, going_south: np.ndarray) -> np.ndarray:
    """(lev, lat, lon) as rings that go up one meridian and down the opposite one."""
    half = going_north.shape[2] // 2
    rings = np.concatenate([going_north[:, :, :half], going_south[:, ::-1, half:]], axis=1)
    return np.ascontiguousarray(rings.swapaxes(1, 2)).reshape(-1, rings.shape[1])


@kernel
def _sweep(tracer: np.ndarray, air: np.ndarray, rings: np.ndarray, flows: np.ndarray) -> None:
    """flows[r, i] is the air that enters the cell rings[r, i] from the one before it."""
    size, members = rings.shape[1], tracer.shape[1]
    carried = np.empty((size, members))
    for r in range(len(rings)):
        ring, flow = rings[r], flows[r]
        for i in range(size):
            if flow[i] >= 0:
                behind, donor, ahead = ring[i - 2], ring[i - 1], ring[i]
            else:
                behind, donor, ahead = ring[i + 1 - size], ring[i], ring[i - 1]
            # The centre of the air that leaves, in cell widths from the donor's centre.
            moved, offset = flow[i], (1 - abs(flow[i]) / air[donor]) / 2
            for m in range(members):
                back, front = tracer[donor, m] - tracer[behind, m], tracer[ahead, m] - tracer[donor, m]
                # The centred slope, limited so that it makes no new extreme.
                lowest, highest = min(2 * max(back, front), 0.0), max(2 * min(back, front), 0.0)
                slope = min(max((back + front) / 2, lowest), highest)
                carried[i, m] = moved * (tracer[donor, m] + offset * slope)
        for i in range(size):
            cell, following = ring[i], (i + 1 if i + 1 < size else 0)
            before = air[cell]
            air[cell] = after = before + flow[i] - flow[following]
            for m in range(members):
                tracer[cell, m] = (tracer[cell, m] * before + carried[i, m] - carried[following, m]) / after

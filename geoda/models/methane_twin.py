"""A twin experiment for global methane: a known truth, an ensemble, and observations of the truth.

Truth and members are draws from one distribution, so the ensemble's spread is an honest error estimate.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoda.observations.constructors import column_observations, point_observations
from geoda.operators.observe import observe

GRID_STEP = 4.0  # degrees
LEVELS = 12
MEMBERS = 40
STATIONS = 150
ORBITS = 14
VALID_TIME = np.datetime64("2024-07-01T12:00", "ns")
SPREAD = 30.0  # ppb at the surface
CORRELATION_LENGTH = 1200.0 / 6371.0  # in Earth radii
STATION_ERROR = 3.0  # ppb
SOUNDING_ERROR = 10.0  # ppb
METHANE = {"standard_name": "mole_fraction_of_methane_in_air", "long_name": "methane", "units": "ppb"}
# Tibet, the Rockies, the Andes and Antarctica: latitude, longitude, radius in degrees, pressure drop in Pa.
MOUNTAINS = [(33, 88, 11, 42000), (42, -112, 10, 20000), (-18, -68, 6, 30000), (-90, 0, 18, 32000)]


@dataclass(frozen=True)
class MethaneTwin:
    """The true state, an ensemble drawn as the truth was, and two observation sets of the truth."""

    truth: xr.Dataset
    prior: xr.Dataset
    stations: xr.Dataset
    satellite: xr.Dataset


def methane_twin(*, seed: int = 0) -> MethaneTwin:
    """CH4 in ppb on hybrid levels, seen by surface stations and by a polar orbiter's column retrievals."""
    random = np.random.default_rng(seed)
    grid = _grid()
    draws = _draw_methane(random, grid, MEMBERS + 1)
    dims = ("lev", "lat", "lon")
    truth = grid.assign(ch4=(dims, draws[0], METHANE)).assign_attrs(title="Synthetic methane: the truth")
    prior = grid.assign(ch4=(("member", *dims), draws[1:], METHANE)).assign_attrs(title="Synthetic methane")
    prior.coords["member"] = ("member", np.arange(MEMBERS, dtype="int32"), {"standard_name": "realization"})
    stations = measure(random, truth, station_network(random, STATIONS, VALID_TIME))
    satellite = measure(random, truth, _satellite_swaths(random, grid))
    return MethaneTwin(truth=truth, prior=prior, stations=stations, satellite=satellite)


def error_against(truth: xr.Dataset, ensemble: xr.Dataset) -> float:
    """The RMS error of the ensemble mean in ppb, with points weighted by area and levels equally."""
    return root_mean((ensemble["ch4"].astype("float64").mean("member") - truth["ch4"]) ** 2)


def root_mean(squared: xr.DataArray) -> float:
    """The root of the mean of squares on (lev, lat, lon), with points weighted by area."""
    area = xr.DataArray(np.cos(np.radians(squared["lat"].to_numpy())), dims="lat")
    return float(squared.weighted(area).mean()) ** 0.5


def _unit_vectors(lat: np.ndarray | float, lon: np.ndarray | float) -> np.ndarray:
    phi, lam = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def _grid() -> xr.Dataset:
    """Coordinates and surface pressure; level 0 is at the surface, and pressure is ap + b ps."""
    lat = np.arange(-90 + GRID_STEP / 2, 90, GRID_STEP)
    lon = np.arange(-180, 180, GRID_STEP)
    places = _unit_vectors(lat[:, None], lon)
    surface = np.full((lat.size, lon.size), 101325.0)
    for peak_lat, peak_lon, radius, drop in MOUNTAINS:
        chord = np.linalg.norm(places - _unit_vectors(peak_lat, peak_lon), axis=-1)
        surface -= drop * np.exp(-0.5 * (chord / np.radians(radius)) ** 2)

    eta_edges = 1.0 - 0.99 * np.linspace(0.0, 1.0, LEVELS + 1) ** 1.4
    eta = np.column_stack([eta_edges[:-1], eta_edges[1:]])
    b = np.clip((eta - 0.15) / 0.85, 0.0, None) ** 1.3  # pure pressure levels above 150 hPa
    ap = (eta - b) * 1e5
    hybrid = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "computed_standard_name": "air_pressure",
        "units": "1",
        "axis": "Z",
        "positive": "down",
        "formula_terms": "ap: ap b: b ps: ps",
        "bounds": "lev_bnds",
    }
    return xr.Dataset(
        {
            "ps": (("lat", "lon"), surface, {"standard_name": "surface_air_pressure", "units": "Pa"}),
            "lev_bnds": (("lev", "bnds"), eta, {"formula_terms": "ap: ap_bnds b: b_bnds ps: ps"}),
            "ap": ("lev", ap.mean(axis=1), {"long_name": "hybrid coefficient ap", "units": "Pa"}),
            "b": ("lev", b.mean(axis=1), {"long_name": "hybrid coefficient b", "units": "1"}),
            "ap_bnds": (("lev", "bnds"), ap, {"long_name": "ap at the layer's edges", "units": "Pa"}),
            "b_bnds": (("lev", "bnds"), b, {"long_name": "b at the layer's edges", "units": "1"}),
        },
        coords={
            "lev": ("lev", eta.mean(axis=1), hybrid),
            "lat": ("lat", lat, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", lon, {"standard_name": "longitude", "units": "degrees_east"}),
            "time": ((), VALID_TIME, {"standard_name": "time"}),
        },
    )


def climatology(lat: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """More methane in the north, and less in the stratosphere."""
    return (1880.0 + 60.0 * np.sin(np.radians(lat))) * (1.0 - 0.35 * np.clip(1.0 - eta / 0.2, 0.0, None))


def _draw_methane(random: np.random.Generator, grid: xr.Dataset, count: int) -> np.ndarray:
    """(count, lev, lat, lon). Sums of random plane waves through the globe, so without seam or pole."""
    lat, lon, eta = (grid[name].to_numpy() for name in ("lat", "lon", "lev"))
    waves = 300
    phase = _unit_vectors(lat[:, None], lon) @ random.normal(0.0, 1.0 / CORRELATION_LENGTH, (3, waves))
    patterns = np.concatenate([np.cos(phase), np.sin(phase)], axis=-1) / np.sqrt(waves)
    separation = np.abs(np.log(eta)[:, None] - np.log(eta))
    mix_levels = (SPREAD * eta[:, None] ** 0.2) * np.linalg.cholesky(np.exp(-separation / 1.5))
    amplitudes = mix_levels @ random.standard_normal((count, LEVELS, 2 * waves))
    anomalies = np.tensordot(amplitudes, patterns, axes=(2, 2))
    return (climatology(lat[:, None], eta[:, None, None]) + anomalies).astype("float32")


def _surface_pressure(grid: xr.Dataset, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    return grid["ps"].sel(lat=xr.DataArray(lat), lon=xr.DataArray(lon), method="nearest").to_numpy()


def station_network(random: np.random.Generator, count: int, times: np.ndarray | np.datetime64) -> xr.Dataset:
    """Inlets in the lowest level, most of them in the north. Each reports at all the times."""
    lat = np.degrees(np.arcsin(random.triangular(-0.99, 0.7, 0.99, count)))
    lon = random.uniform(-180.0, 180.0, count)
    return point_observations(
        name="stations",
        variable="ch4",
        value=0.0,
        error=STATION_ERROR,
        units="ppb",
        latitude=np.tile(lat, times.size),
        longitude=np.tile(lon, times.size),
        level_index=0.0,
        time=np.repeat(times, count),
    )


def _satellite_swaths(random: np.random.Generator, grid: xr.Dataset) -> xr.Dataset:
    """The sunlit halves of a day's orbits, with 60% of the pixels lost to cloud."""
    orbit, along, across = np.meshgrid(
        np.arange(ORBITS), np.linspace(-66.0, 74.0, 90), np.linspace(-9.0, 9.0, 9), indexing="ij"
    )
    clear = random.random(orbit.shape) < 0.4
    lat = along[clear]
    track = orbit[clear] * 360.0 / ORBITS - 0.2 * lat
    lon = (track + across[clear] / np.cos(np.radians(lat))) % 360.0 - 180.0
    return column_retrievals(lat, lon, VALID_TIME, _surface_pressure(grid, lat, lon))


def column_retrievals(
    lat: np.ndarray, lon: np.ndarray, time: np.ndarray | np.datetime64, surface_pressure: np.ndarray
) -> xr.Dataset:
    """Soundings that await their values. The pressure is in Pa."""
    sigma_edges = np.linspace(0.0, 1.0, 11)  # top first, unlike the model
    sigma = (sigma_edges[:-1] + sigma_edges[1:]) / 2
    # A low sun leaves the retrieval less sensitive aloft.
    kernel = 1.05 - (0.25 + 0.3 * np.abs(lat[:, None]) / 90.0) * (1.0 - sigma) ** 2
    return column_observations(
        name="satellite",
        variable="ch4",
        value=0.0,
        error=SOUNDING_ERROR,
        units="ppb",
        latitude=lat,
        longitude=lon,
        time=time,
        averaging_kernel=kernel,
        pressure_weight=np.diff(sigma_edges),
        prior_profile=climatology(lat[:, None], sigma),
        pressure_bounds=surface_pressure[:, None] * sigma_edges,
        vertical_units="Pa",
    )


def measure(random: np.random.Generator, truth: xr.Dataset, planned: xr.Dataset) -> xr.Dataset:
    """The `planned` observations with values: H(truth) plus a draw of their errors."""
    values = observe(truth, planned).to_numpy() + random.normal(0.0, planned["error"].to_numpy())
    return planned.assign(value=planned["value"].copy(data=values))

"""Seeded ensembles and observations."""

from dataclasses import dataclass, replace

import dask
import numpy as np
import xarray as xr

import geoda

EARTH_RADIUS_KM = 6371.0
CORRELATION_KM = 500.0
OBSERVED = "field0"
RETRIEVAL_LAYERS = 12


@dataclass(frozen=True, kw_only=True)
class Workload:
    rows: int = 90  # of a global grid with twice as many longitudes
    levels: int = 30  # 1: a field without a vertical dimension
    members: int = 40
    variables: int = 1
    dtype: str = "float64"
    observations: int = 50_000
    swaths: bool = False
    retrievals: bool = False  # these come with hybrid levels
    cutoff_km: float = 1000.0
    vertical_levels: float | None = None

    @property
    def columns(self):
        return 2 * self.rows**2

    @property
    def localization(self):
        vertical = None if self.vertical_levels is None else f"{self.vertical_levels} levels"
        return geoda.GaspariCohn(cutoff=f"{self.cutoff_km} km", vertical=vertical)

    def shrunk(self, quick=True):
        """A tiny workload of the same kind."""
        if not quick:
            return self
        return replace(self, rows=self.rows // 5, observations=max(self.observations // 25, 200))


COLUMNS = Workload()
POINTS = Workload(vertical_levels=6)


@dataclass(frozen=True)
class Case:
    workload: Workload
    prior: xr.Dataset
    observations: xr.Dataset

    @classmethod
    def of(cls, workload):
        rng = np.random.default_rng(0)
        return cls(workload, ensemble(workload, rng), observation_set(workload, rng))

    def assimilate(self):
        return geoda.assimilate(
            self.prior,
            self.observations,
            localization=self.workload.localization,
            variables=field_names(self.workload),
            outlier=None,  # The baselines have no outlier test.
        )

    def by_method(self, method):
        taper = self.workload.localization
        static = {"background_error": 1.0, "correlation": taper}
        if method == "optimal_interpolation":
            background = self.prior.isel(member=0, drop=True)
            return geoda.optimal_interpolation(background, self.observations, outlier=None, **static)
        settings = static if method == "hybrid" else {"method": method}
        return geoda.assimilate(self.prior, self.observations, localization=taper, outlier=None, **settings)

    def analysis(self, threads=1):
        with dask.config.set(num_workers=threads):
            return self.assimilate().analysis.compute()


def warm_up(workload):
    """Compile, or load from the cache, the kernels that this workload needs."""
    Case.of(replace(workload, rows=18, observations=500, cutoff_km=1000.0)).analysis()


def field_names(workload):
    return [f"field{number}" for number in range(workload.variables)]


def unit_vectors(latitude, longitude):
    latitude, longitude = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], axis=-1)


def grid(workload):
    step = 180 / workload.rows
    return {
        "lat": xr.Variable("lat", (np.arange(workload.rows) + 0.5) * step - 90, {"units": "degrees_north"}),
        "lon": xr.Variable("lon", np.arange(2 * workload.rows) * step, {"units": "degrees_east"}),
    }


def ensemble(workload, rng):
    coords = grid(workload)
    points = unit_vectors(coords["lat"].values[:, None], coords["lon"].values)
    dims = ("member", "level", "lat", "lon")
    fields = {
        name: (dims, _smooth(points, workload.members, workload.levels, workload.dtype, rng), {"units": "1"})
        for name in field_names(workload)
    }
    prior = xr.Dataset(fields, {**coords, "member": np.arange(workload.members)})
    if workload.levels == 1:
        return prior.squeeze("level")
    if not workload.retrievals:
        pressure = np.linspace(1000.0, 50.0, workload.levels)
        return prior.assign_coords(level=("level", pressure, {"units": "hPa", "positive": "down"}))
    surface = 98_000 + 500 * _smooth(points, workload.members, 1, "float64", rng)[:, 0]
    prior["ps"] = ("member", "lat", "lon"), surface, {"units": "Pa", "standard_name": "surface_air_pressure"}
    return _on_hybrid_levels(prior, workload.levels)


def _smooth(points, members, levels, dtype, rng, waves=256):
    """Sums of random waves: unit variance, a Gaussian correlation, and 0.8 between adjacent levels."""
    wavenumbers = rng.normal(scale=EARTH_RADIUS_KM / CORRELATION_KM, size=(3, waves))
    phases = rng.uniform(0, 2 * np.pi, waves)
    amplitudes = rng.normal(scale=np.sqrt(2 / waves), size=(members, levels, waves))
    for level in range(1, levels):
        amplitudes[:, level] = 0.8 * amplitudes[:, level - 1] + 0.6 * amplitudes[:, level]
    values = np.empty((members * levels, *points.shape[:2]), dtype)
    for number, ring in enumerate(points):
        basis = np.cos((ring @ wavenumbers + phases).astype("float32"))  # much faster than in float64
        values[:, number] = amplitudes.reshape(-1, waves) @ basis.T
    return values.reshape(members, levels, *points.shape[:2])


def _on_hybrid_levels(prior, levels):
    edges = np.linspace(1.0, 0.001, levels + 1)
    for name, eta in {"level": (edges[1:] + edges[:-1]) / 2, "edge": edges}.items():
        attributes = {
            "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
            "formula_terms": f"ap: ap_{name} b: b_{name} ps: ps",
            "positive": "down",
        }
        prior = prior.assign_coords(
            {
                name: (name, eta, attributes),
                f"ap_{name}": (name, 1e5 * (eta - eta**2), {"units": "Pa"}),
                f"b_{name}": (name, eta**2),
            }
        )
    return prior


def observation_set(workload, rng):
    count = workload.observations
    latitude, longitude = (_swaths if workload.swaths else _uniform)(count, rng)
    shared = {
        "variable": OBSERVED,
        "value": rng.normal(scale=np.sqrt(2), size=count),
        "error": 1.0,
        "units": "1",
        "latitude": latitude,
        "longitude": longitude,
    }
    if not workload.retrievals:
        level_index = rng.uniform(0, workload.levels - 1, count) if workload.levels > 1 else None
        return geoda.point_observations(**shared, level_index=level_index)
    return geoda.column_observations(
        **shared,
        averaging_kernel=rng.uniform(0.6, 1.1, (count, RETRIEVAL_LAYERS)),
        pressure_weight=np.full(RETRIEVAL_LAYERS, 1 / RETRIEVAL_LAYERS),
        prior_profile=rng.normal(scale=0.1, size=(count, RETRIEVAL_LAYERS)),
        pressure_bounds=rng.normal(98_000, 1000, (count, 1)) * np.linspace(1, 0, RETRIEVAL_LAYERS + 1),
        vertical_units="Pa",
    )


def _uniform(count, rng):
    return np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)


def _swaths(count, rng):
    """Four slanted passes, 25° apart and 10° wide: most columns see none, and some see thousands."""
    latitude = rng.uniform(-70, 70, count)
    return latitude, (25 * rng.integers(4, size=count) - 0.2 * latitude + rng.uniform(-5, 5, count)) % 360

"""A small problem with its matrices written out, for comparing any method with its dense formula."""

from dataclasses import dataclass

import numpy as np

import geoda
from geoda.methods.observation_errors import independent_draws
from tests import cases, dense

LOCALIZATION = geoda.GaspariCohn(cutoff="1500 km", vertical="1.2 lnp")
CORRELATION = geoda.GaspariCohn(cutoff="900 km", vertical="0.8 lnp")


@dataclass
class World:
    """`t` flattened to (point, member), and observations of it."""

    prior: object
    obs: object

    @classmethod
    def make(cls, count=40, **state):
        prior = cases.state(**state).drop_vars("t2m")
        return cls(prior, cases.scattered(prior, "t", count))

    def flat(self, array):
        return array.values.reshape(-1, self.prior.t[0].size).T.astype(float)

    @property
    def x(self):
        return self.flat(self.prior.t)

    @property
    def y(self):
        return self.obs.value.values

    @property
    def r(self):
        return np.diag(self.obs.error.values**2)

    @property
    def h(self):
        axes = np.log(self.prior.level.values), self.prior.lat.values, self.prior.lon.values
        units = np.eye(self.prior.t[0].size).reshape(-1, *self.prior.t.shape[1:])
        return dense.interpolate(axes, units, self.observed).T

    @property
    def observed(self):
        return np.log(self.obs.pressure.values), self.obs.latitude.values, self.obs.longitude.values

    @property
    def gridded(self):
        axes = np.log(self.prior.level.values), self.prior.lat.values, self.prior.lon.values
        return [each.ravel() for each in np.meshgrid(*axes, indexing="ij")]

    def distances(self, places):
        return dense.haversine_km(places[1][:, None], places[2][:, None], *self.observed[1:])

    def tapers(self, km=1500, lnp=1.2):
        """Between grid points and observations, and among observations."""
        return [
            dense.gaspari_cohn(self.distances(places), km)
            * dense.gaspari_cohn(places[0][:, None] - self.observed[0], lnp)
            for places in (self.gridded, self.observed)
        ]

    def perturbations(self, seed=0):
        """The draws that geoda makes for independent errors; `test_draws` checks their statistics."""
        place = self.obs.latitude.values, self.obs.longitude.values, self.obs.pressure.values * 100
        identity = *place, np.full(len(self.y), np.nan), self.y, self.obs.error.values
        draws = independent_draws(seed, "t", identity, self.y[:, None], self.prior.sizes["member"])
        return (draws - draws.mean(axis=1, keepdims=True)) * self.obs.error.values[:, None]

    def local(self, method="letkf", *, tapers=None, r=None, x=None, hx=None, inflation=1.0):
        """One dense solve per point, with the precision D^½ R_local⁻¹ D^½."""
        x = self.x if x is None else x
        hx = self.h @ x if hx is None else hx
        tapers, r = self.tapers()[0] if tapers is None else tapers, self.r if r is None else r
        n, d = x.shape[1], self.y - hx.mean(1)
        dx, dy = (np.sqrt(inflation) * centred(each) for each in (x, hx))
        drawn = self.perturbations() if method == "lenkf" else None
        analysis = np.empty_like(x)
        for i, taper in enumerate(tapers):
            near = taper > 0
            root = np.sqrt(taper[near])
            precision = root[:, None] * np.linalg.inv(r[np.ix_(near, near)]) * root
            values, vectors = np.linalg.eigh((n - 1) * np.eye(n) + dy[near].T @ precision @ dy[near])
            gain = dx[i] @ (vectors / values) @ vectors.T @ dy[near].T @ precision
            if method == "letkf":
                anomalies = dx[i] @ (vectors * np.sqrt((n - 1) / values)) @ vectors.T
            else:
                anomalies = dx[i] + gain @ (-dy[near] / 2 if drawn is None else drawn[near] - dy[near])
            analysis[i] = x[i].mean() + gain @ d[near] + anomalies
        return analysis

    def covariances(self, *, static=0.0, sigma=1.3, inflation=1.0):
        """B Hᵀ and H B Hᵀ of a blend, each part multiplied by its taper."""
        dx, sigma = centred(self.x), np.broadcast_to(sigma, len(self.x))
        ensemble = inflation * (1 - static) * dx @ dx.T / (dx.shape[1] - 1)
        parts = [(ensemble, self.tapers()), (static * np.outer(sigma, sigma), self.tapers(900, 0.8))]
        cross = sum(tapers[0] * (b @ self.h.T) for b, tapers in parts)
        return cross, sum(tapers[1] * (self.h @ b @ self.h.T) for b, tapers in parts)

    def gain(self, r=None, **blend):
        cross, among = self.covariances(**blend)
        return cross @ np.linalg.inv(among + (self.r if r is None else r))

    def analysed(self, **settings):
        result = geoda.assimilate(
            self.prior, self.obs, **{"localization": LOCALIZATION, "outlier": None} | settings
        )
        return self.flat(result.analysis.t)


def centred(x):
    return x - x.mean(axis=1, keepdims=True)


def assert_close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)

"""The textbook formulas, written plainly and sharing nothing with the package."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator


def gaspari_cohn(distance, cutoff):
    r = 2 * np.abs(np.asarray(distance, float)) / cutoff
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    s = np.maximum(r, 1)
    far = s**5 / 12 - s**4 / 2 + 5 * s**3 / 8 + 5 * s**2 / 3 - 5 * s + 4 - 2 / (3 * s)
    return np.where(r <= 1, near, np.where(r < 2, np.maximum(far, 0), 0.0))


def haversine_km(lat1, lon1, lat2, lon2):
    lat1, lon1, lat2, lon2 = map(np.radians, (lat1, lon1, lat2, lon2))
    h = np.sin((lat2 - lat1) / 2) ** 2 + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    return 2 * 6371.0 * np.arcsin(np.sqrt(np.minimum(h, 1)))


def interpolate(axes, members, points):
    """(member, obs) by multilinear interpolation of members (member, *axes)."""
    return RegularGridInterpolator(axes, np.moveaxis(members, 0, -1))(np.column_stack(points)).T


def letkf_point(x, hx, y, error, taper, inflation=1.0):
    """The analysis members of x (member, ...) from hx (member, obs)."""
    n = len(x)
    anomalies = (x - x.mean(0)) * np.sqrt(inflation)
    observed = (hx - hx.mean(0)) * np.sqrt(inflation)
    weighted = observed * (taper / error**2)
    values, vectors = np.linalg.eigh((n - 1) * np.eye(n) + weighted @ observed.T)
    mean = vectors / values @ vectors.T @ weighted @ (y - hx.mean(0))
    root = vectors * np.sqrt((n - 1) / values) @ vectors.T
    return x.mean(0) + np.tensordot((root + mean[:, None]).T, anomalies, 1)


def letkf(x, hx, y, error, taper_at, inflation=1.0):
    """One solve for each point of x (member, ...); `taper_at(*index)` gives its tapers."""
    analysis = np.empty(x.shape)
    for index in np.ndindex(x.shape[1:]):
        point = (slice(None), *index)
        analysis[point] = letkf_point(x[point], hx, y, error, taper_at(*index), inflation)
    return analysis


def layer_means(values, edges, bounds, prior=None):
    """The mean of a step function between `edges` over each layer of `bounds`; both rise.

    Before the first edge it is each layer's `prior`, or without one the first value.
    """
    above = 0 if prior is None else prior * np.diff(np.minimum(bounds, edges[0]))
    edges = np.concatenate([[-np.inf if prior is None else edges[0]], edges[1:-1], [np.inf]])
    upper = np.maximum(bounds[:-1, None], edges[:-1])
    lower = np.minimum(bounds[1:, None], edges[1:])
    return (above + np.maximum(lower - upper, 0) @ values) / np.diff(bounds)

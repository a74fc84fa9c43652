"""Small states, and a plain use of stencils."""

import numpy as np
import xarray as xr

from geoda.state.layout import describe

LAT, LON = np.array([10.0, 20.0, 30.0]), np.array([0.0, 10.0, 20.0, 30.0])


def state(sizes=None, /, **coords):
    """A variable `t` on the given leading dimensions and a small grid."""
    sizes = sizes or {}
    values = np.zeros((*sizes.values(), LAT.size, LON.size))
    variable = ((*sizes, "lat", "lon"), values, {"units": "K"})
    return xr.Dataset({"t": variable}, coords={"lat": LAT, "lon": LON, **coords})


def grid_of(latitude, longitude):
    latitude, longitude = np.asarray(latitude), np.asarray(longitude)
    if latitude.ndim == 2:
        shape, coords = latitude.shape, {"lat": (("y", "x"), latitude), "lon": (("y", "x"), longitude)}
    else:
        shape, coords = (latitude.size, longitude.size), {"lat": ("y", latitude), "lon": ("x", longitude)}
    return describe(xr.Dataset({"t": (("y", "x"), np.zeros(shape))}, coords=coords)).field("t").horizontal


def smooth(latitude, longitude):
    """A field that is smooth over the whole sphere."""
    north, east = np.radians(latitude), np.radians(longitude)
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return np.sin(2 * x + 0.3) + y * z + np.cos(y - 0.4) + z


def interpolate(grid, function, latitude, longitude):
    """The function, sampled on the grid, at the given places; NaN outside. Checks the stencil's contract."""
    stencil = grid.locate(np.asarray(latitude, dtype=float), np.asarray(longitude, dtype=float))
    assert stencil.columns.dtype == np.int64
    assert stencil.columns.min() >= 0
    assert stencil.weights.min() >= 0
    np.testing.assert_allclose(stencil.weights.sum(axis=1), stencil.inside, rtol=0, atol=1e-14)
    corners = function(*grid.centres()).ravel()[stencil.columns]
    return np.where(stencil.inside, np.nansum(corners * stencil.weights, axis=1), np.nan)


def is_inside(grid, latitude, longitude):
    return np.isfinite(interpolate(grid, smooth, *np.broadcast_arrays(latitude, longitude))).tolist()


def evaluate(formula, dataset, field):
    """A formula's block for the whole state, with the axes (member, time, level, y, x)."""
    blocks = []
    for term in formula.terms:
        variable = term.read(dataset)
        dims = [field.member_dim, field.time and field.time.dim, term.level_dim, *field.horizontal.dims]
        dims = [dim or f"absent {axis}" for axis, dim in enumerate(dims)]
        blocks.append(variable.set_dims(dims).values.astype(np.float64))
    return formula.evaluate(*blocks)


def assert_holds_own_points(grid):
    """Each point, also as float32, gets all the weight of itself or of a twin."""
    latitude, longitude = (values.ravel() for values in grid.centres())
    known = np.isfinite(latitude)
    for dtype in ("f8", "f4"):
        stencil = grid.locate(latitude[known].astype(dtype), longitude[known].astype(dtype))
        np.testing.assert_allclose(stencil.weights.max(axis=1), 1, rtol=0, atol=1e-9)
        found = stencil.columns[stencil.weights > 0.5]
        np.testing.assert_allclose(
            smooth(latitude, longitude)[found], smooth(latitude, longitude)[known], atol=1e-6
        )

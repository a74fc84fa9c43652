"""Positions of the velocity points of a C grid, from those of its cell centres."""

from typing import cast

import numpy as np
import xarray as xr

from geoda.state.dialects.base import Variables


def add_staggered_positions(
    variables: Variables,
    centres: tuple[str, str],
    names: tuple[str, str],
    moves: dict[str, tuple[str, np.ndarray]],
) -> None:
    """Add a latitude and a longitude called `names`.

    `moves` gives, for a dimension of the centres, the new dimension and its points as fractional indices.
    """
    latitude, longitude = (np.radians(variables[name].compute().astype(np.float64)) for name in centres)
    ring = np.cos(latitude)
    parts = ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)
    x, y, z = (cast(xr.Variable, part) for part in parts)
    for dim, (new_dim, indices) in moves.items():
        if z.sizes[dim] < 2:
            return
        # Beyond the first and last centre, the nearest step is continued.
        before = xr.Variable(new_dim, np.clip(np.floor(indices), 0, z.sizes[dim] - 2).astype(int))
        share = xr.Variable(new_dim, indices) - before
        x, y, z = (
            part.isel({dim: before}) * (1 - share) + part.isel({dim: before + 1}) * share
            for part in (x, y, z)
        )
    x, y = x.transpose(*z.dims), y.transpose(*z.dims)
    moved = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)
    for name, angle, units in zip(names, moved, ("degrees_north", "degrees_east"), strict=True):
        variables[name] = xr.Variable(z.dims, np.degrees(np.asarray(angle)), {"units": units})

"""A small cubed sphere, and FV3's files on it."""

import numpy as np
import xarray as xr

SIZE = 12


def cube(shares=None):
    """Latitudes and longitudes as (face, y, x) of equal angles, at these shares of each face's side."""
    shares = (np.arange(SIZE) + 0.5) / SIZE if shares is None else shares
    steps = np.tan(np.pi / 2 * (shares - 0.5))
    face = np.stack(np.broadcast_arrays(1.0, steps[None, :], steps[:, None]))
    x, y, z = np.stack([sign * np.roll(face, turn, axis=0) for turn in range(3) for sign in (1, -1)], axis=1)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)) % 360


def lean(latitude, longitude):
    """A smooth temperature that differs on every face."""
    north, east = np.radians(latitude), np.radians(longitude)
    return 270 + 8 * np.sin(north) + 5 * np.cos(north) * np.cos(east - 1)


def scattered(count):
    generator = np.random.default_rng(count)
    return np.degrees(np.arcsin(generator.uniform(-1, 1, count))), generator.uniform(-180, 180, count)


def _write(path, fields):
    state = xr.Dataset(
        {name: (("Time", *dims), values[None], {"units": "none"}) for name, (dims, values) in fields.items()}
    )
    state.assign_coords({dim: np.arange(1.0, size + 1) for dim, size in state.sizes.items()}).to_netcdf(path)


def fv3_restart(folder, warmer):
    """Three layers under 100 Pa. As in FV3, yaxis_1 counts edges in one file and cells in the other."""
    folder.mkdir()
    _write(
        folder / "fv_core.res.nc",
        {
            "ak": (["xaxis_1"], np.array([100.0, 9e3, 5e3, 0])),
            "bk": (["xaxis_1"], np.array([0, 0.1, 0.5, 1])),
        },
    )
    cells, ones = ("zaxis_1", "yaxis_2", "xaxis_1"), np.ones((SIZE, SIZE))
    for face, temperature in enumerate(lean(*cube()), 1):
        core = {
            "u": (("zaxis_1", "yaxis_1", "xaxis_1"), np.ones((3, SIZE + 1, SIZE))),
            "T": (cells, np.add.outer([0.0, 10, 20], temperature + warmer)),
            "delp": (cells, np.multiply.outer([2e4, 3e4, 5e4], ones)),
            "DZ": (cells, np.multiply.outer([-9e3, -6e3, -4e3], ones)),
            "phis": (cells[1:], 980.665 * ones),
        }
        _write(folder / f"fv_core.res.tile{face}.nc", core)
        vapour = ("zaxis_1", "yaxis_1", "xaxis_1"), np.multiply.outer([1e-3, 2e-3, 3e-3], ones)
        _write(folder / f"fv_tracer.res.tile{face}.nc", {"sphum": vapour})


def write_fv3_grid(folder, kind):
    """Six files of positions; returns their pattern."""
    names, dims, shares = {
        "grid_spec": (("grid_latt", "grid_lont"), ("grid_yt", "grid_xt"), None),
        "oro_data": (("geolat", "geolon"), ("lat", "lon"), None),
        "C12_grid": (("y", "x"), ("nyp", "nxp"), np.linspace(0, 1, 2 * SIZE + 1)),
    }[kind]
    for face, positions in enumerate(zip(*cube(shares), strict=True), 1):
        parts = zip(names, positions, ("degree_north", "degree_east"), strict=True)
        fields = {name: (dims, values, {"units": units}) for name, values, units in parts}
        xr.Dataset(fields).to_netcdf(folder / f"{kind}.tile{face}.nc")
    return folder / f"{kind}.tile?.nc"

"""Grids of rows and columns with a latitude and a longitude for every point."""

from functools import cached_property

import numpy as np

from geoda.errors import InputError
from geoda.kernels.sphere import unit_vectors
from geoda.state.horizontal.cell_search import Pyramid, build_pyramid, find_cells
from geoda.state.horizontal.own_points import on_globe, snap
from geoda.state.horizontal.seams import joined, sound_cells
from geoda.state.model import HorizontalGrid, Stencil


class CurvilinearGrid(HorizontalGrid):
    """Cells bounded by great circles, with bilinear weights on the corners' unit vectors.

    Corners come (y, x), (y, x + 1), (y + 1, x), (y + 1, x + 1). A cell with a corner whose position is
    missing is a hole.
    """

    def __init__(self, latitude: np.ndarray, longitude: np.ndarray, dims: tuple[str, ...]) -> None:
        if not (np.isfinite(latitude) & np.isfinite(longitude)).any():
            raise InputError("every position is missing")
        self.latitude, self.longitude, self.dims = latitude, longitude, dims
        self.shape = (latitude.shape[0], latitude.shape[1])

    @cached_property
    def _search(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Pyramid]:
        points = unit_vectors(self.latitude, self.longitude)
        index = joined(points)
        nodes = np.ascontiguousarray(points.reshape(-1, 3)[index])
        return index, nodes, sound_cells(nodes), build_pyramid(nodes)

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        return np.broadcast_to(self.latitude, self.shape), np.broadcast_to(self.longitude, self.shape)

    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
        latitude, longitude, known = on_globe(latitude, longitude)
        points = unit_vectors(latitude, longitude)
        index, nodes, sound, pyramid = self._search
        cells, fractions = find_cells(nodes, sound, *pyramid, np.ascontiguousarray(points))
        inside = known & (cells[:, 0] >= 0)
        columns = index[cells[:, :1] + [0, 0, 1, 1], cells[:, 1:] + [0, 1, 0, 1]].astype(np.int64, copy=False)
        t, s = fractions.T
        weights = np.stack([(1 - t) * (1 - s), (1 - t) * s, t * (1 - s), t * s], axis=1)
        weights[~inside] = 0.0
        return snap(self, Stencil(columns, weights, inside), latitude, longitude)

    def summary(self) -> str:
        return (
            f"curvilinear, {self.shape[0]} x {self.shape[1]} points, {extent(self.latitude, self.longitude)}"
        )


def extent(latitude: np.ndarray, longitude: np.ndarray) -> str:
    """The range of some positions, in words."""
    longitudes = np.unique(longitude[np.isfinite(longitude)])
    if not longitudes.size:
        return "none of them on the globe"
    longitudes = longitudes[np.argsort(longitudes % 360)]
    gaps = np.diff(longitudes % 360, append=longitudes[0] % 360 + 360)
    east = int(gaps.argmax())
    west = (east + 1) % longitudes.size
    return f"latitudes from {np.nanmin(latitude):.4g} to {np.nanmax(latitude):.4g}, longitudes " + (
        "around the globe" if gaps[east] < 20 else f"from {longitudes[west]:.4g} to {longitudes[east]:.4g}"
    )

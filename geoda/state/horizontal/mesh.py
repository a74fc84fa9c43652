"""Points joined by triangles: meshes, cubed spheres, reduced Gaussian grids, stations and tracks."""

from functools import cached_property

import numpy as np

from geoda.errors import InputError
from geoda.kernels.compiled import kernel
from geoda.kernels.sphere import unit_vectors
from geoda.state.horizontal.curvilinear import extent
from geoda.state.horizontal.own_points import on_globe, snap
from geoda.state.horizontal.triangulation import Triangulation, find_triangles, triangulate
from geoda.state.model import HorizontalGrid, Stencil

# How much wider than its neighbours' a triangle's circumcircle may be on a regular mesh: above the 1.47
# at the pole of a reduced Gaussian grid, below the 1.58 of a row missing from a square lattice.
_WIDEST = 1.55
_LARGEST = 0.7  # circumradius, in radii of the earth
_SLENDER = 8  # circumradius over shortest edge; where most triangles exceed it, the points form a line


class Mesh(HorizontalGrid):
    """Barycentric weights in the Delaunay triangles of the points, less those that span a gap.

    The positions are a list, or the faces of a cubed sphere as (face, y, x) or as (face and y, x). Triangles
    join the faces however those are ordered, turned or stretched.
    """

    def __init__(self, latitude: np.ndarray, longitude: np.ndarray, dims: tuple[str, ...]) -> None:
        self._placed = np.flatnonzero(np.isfinite(latitude) & np.isfinite(longitude))
        if not self._placed.size:
            raise InputError("every position is missing")
        self.latitude, self.longitude, self.dims = latitude.ravel(), longitude.ravel(), dims
        columns = latitude.shape[-1] if latitude.ndim > 1 else 1
        self.shape = (latitude.size // columns, columns)
        self.faces = len(latitude) if latitude.ndim == 3 else 1

    @cached_property
    def _search(self) -> tuple[Triangulation, np.ndarray]:
        mesh = triangulate(unit_vectors(self.latitude[self._placed], self.longitude[self._placed]))
        return mesh, _covered(mesh)

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        latitude, longitude = self.latitude.reshape(self.shape), self.longitude.reshape(self.shape)
        return np.broadcast_to(latitude, self.shape), np.broadcast_to(longitude, self.shape)

    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
        latitude, longitude, known = on_globe(latitude, longitude)
        points = unit_vectors(latitude, longitude)
        mesh, kept = self._search
        nodes, weights = find_triangles(mesh, kept, points)
        weights[weights < 1e-10 * weights.sum(axis=1, keepdims=True)] = 0.0  # round-off, on an edge
        total = weights.sum(axis=1)
        inside = known & (total > 0)
        weights /= np.where(inside, total, np.inf)[:, None]
        return snap(self, Stencil(self._placed[mesh.stored[nodes]], weights, inside), latitude, longitude)

    def summary(self) -> str:
        kind, points = (
            "mesh" if len(self.dims) == 1 else "cubed sphere",
            " x ".join(map(str, self.stored_shape)),
        )
        return f"{kind}, {points} points, {extent(self.latitude, self.longitude)}"


def _covered(mesh: Triangulation) -> np.ndarray:
    """Which triangles belong to the mesh. One over a hole or a bay has a wider circle than those near it."""
    real = np.flatnonzero((mesh.stored[mesh.corners] >= 0).all(axis=1))
    kept = np.zeros(len(mesh.corners), dtype=bool)
    if real.size:
        radius, shortest, usual = _sizes(mesh.nodes, mesh.corners[real])
        if np.median(radius / shortest) < _SLENDER:
            excess = radius / usual
            # Circles differ more among scattered points: the upper quartile of the excess is then 1.5, not 1.
            # The median bounds it on meshes so small that a quarter of the triangles span gaps.
            median, quartile = np.quantile(excess, [0.5, 0.75])
            scatter = np.clip(min(quartile, median**2.5), 1.0, 1.6)
            kept[real] = (excess < _WIDEST * scatter**3.5) & (radius < _LARGEST)
    return kept


@kernel
def _sizes(nodes: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each triangle's circumradius and shortest edge, and the circumradius that is usual at its corners."""
    count = corners.shape[0]
    radius, shortest, usual = np.empty(count), np.empty(count), np.empty(count)
    least, edges = np.full(nodes.shape[0], np.inf), np.empty(3)
    for t in range(count):
        for k in range(3):
            i, j = corners[t, k], corners[t, (k + 1) % 3]
            x, y, z = nodes[i, 0] - nodes[j, 0], nodes[i, 1] - nodes[j, 1], nodes[i, 2] - nodes[j, 2]
            edges[k] = np.sqrt(x * x + y * y + z * z)
        a, b, c = edges[0], edges[1], edges[2]
        heron = (a + b + c) * (b + c - a) * (a + c - b) * (a + b - c)
        radius[t] = min(a * b * c / np.sqrt(heron), 1.0) if heron > 0 else 1.0
        shortest[t] = min(a, b, c)
        for k in range(3):
            least[corners[t, k]] = min(least[corners[t, k]], radius[t])
    for t in range(count):
        a, b, c = least[corners[t, 0]], least[corners[t, 1]], least[corners[t, 2]]
        middle = max(min(a, b), min(max(a, b), c))
        # The coarsest corner decides, so resolution may change abruptly; but not a lone, distant point.
        usual[t] = min(max(a, b, c), 4 * middle)
    return radius, shortest, usual

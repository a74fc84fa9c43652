"""Points joined by triangles: meshes, cubed spheres, reduced Gaussian grids, stations and tracks.

The Delaunay triangulation of the sphere is compiled. Points are inserted one by one and edges flipped
(Lawson's algorithm); Qhull takes many times as long on meshes of a million points. Corners run
anticlockwise, and neighbour k lies opposite corner k.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from geoda.errors import InputError
from geoda.kernels.compiled import inner_kernel, kernel
from geoda.kernels.sphere import unit_vectors
from geoda.state.horizontal.cell_search import TOLERANCE
from geoda.state.horizontal.stencils import extent, on_globe, snap
from geoda.state.model import HorizontalGrid, Stencil

# How much wider than its neighbours' a triangle's circumcircle may be on a regular mesh: above the 1.47
# at the pole of a reduced Gaussian grid, below the 1.58 of a row missing from a square lattice.
_WIDEST = 1.55
_LARGEST = 0.7  # circumradius, in radii of the earth
_SLENDER = 8  # circumradius over shortest edge; where most triangles exceed it, the points form a line

_TWIN = 1e-7  # radians; closer points are one, since round-off hides the curvature between them
_TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
_FACES = np.array([[1, 3, 2], [0, 2, 3], [0, 3, 1], [0, 1, 2]], dtype=np.int32)
_NEAR_CORNER = np.cos(np.radians(19))  # corners moved no further than this still surround the centre


class Triangulation(NamedTuple):
    """The triangles between n points on the sphere, and an index of where to begin a search."""

    nodes: np.ndarray  # (n + 4, 3): the points along a space-filling curve, then the tetrahedron's corners
    stored: np.ndarray  # (n + 4,): each node's index among the points; -1 for those corners
    corners: np.ndarray  # (triangles, 3), covering the whole sphere
    neighbours: np.ndarray  # (triangles, 3)
    keys: np.ndarray  # ascending positions on the curve ...
    starts: np.ndarray  # ... and a triangle at each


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


def triangulate(points: np.ndarray) -> Triangulation:
    """Triangles between unit vectors. Where they leave a side of the globe empty, a node is added."""
    keys = _curve_keys(points)
    order = np.argsort(keys, kind="stable")
    count = order.size
    nodes = np.concatenate([points[order], _TETRAHEDRON])
    closeness = _TETRAHEDRON @ nodes[:count].T
    first = np.where(closeness.max(axis=1) > _NEAR_CORNER, closeness.argmax(axis=1), count + np.arange(4))
    corners, neighbours = np.empty((2, 2 * count + 4, 3), dtype=np.int32)
    corners[:4], neighbours[:4] = first[_FACES], _FACES
    # Ever denser random samples, each along the curve, keep both the walks and the flips few.
    rounds = np.random.default_rng(0).geometric(0.75, count).astype(np.int8)
    used = _insert(nodes, np.argsort(-rounds, kind="stable"), corners, neighbours)
    starts = np.full(count + 4, -1)
    starts[corners[:used]] = np.arange(used)[:, None]
    present = np.flatnonzero(starts[:count] >= 0)
    stored = np.append(order, [-1] * 4)
    return Triangulation(
        nodes, stored, corners[:used], neighbours[:used], keys[order][present], starts[present]
    )


def find_triangles(
    mesh: Triangulation, kept: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Three nodes and their weights for each unit vector; no weight beyond kept triangles and the nodes."""
    keys = _curve_keys(points)
    order = np.argsort(keys)
    # Where a walk starts depends on that point alone, so the order of the points cannot change a weight.
    starts = mesh.starts[np.minimum(np.searchsorted(mesh.keys, keys[order]), mesh.keys.size - 1)]
    triangles, weights = np.empty(order.size, dtype=np.int64), np.empty((order.size, 3))
    triangles[order], weights[order] = _find(
        mesh.nodes, mesh.corners, mesh.neighbours, kept, points[order], starts
    )
    return mesh.corners[triangles], weights


def _curve_keys(points: np.ndarray) -> np.ndarray:
    """Positions on Morton's curve: the bits of x, y and z, interleaved."""
    values = np.arange(1024)
    spread = np.sum([((values >> bit) & 1) << (3 * bit) for bit in range(10)], axis=0)
    cells = ((points + 1) * (2**19 - 1)).astype(np.int32)
    return (spread[cells >> 10] << 30 | spread[cells & 1023]) @ np.array([1, 2, 4])


@inner_kernel
def _offset(nodes: np.ndarray, node: int, p: tuple) -> tuple:
    return nodes[node, 0] - p[0], nodes[node, 1] - p[1], nodes[node, 2] - p[2]


@inner_kernel
def _dot(a: tuple, b: tuple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner_kernel
def _volume(a: tuple, b: tuple, c: tuple) -> float:
    return _dot((a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]), c)


@inner_kernel
def _side(nodes: np.ndarray, corners: np.ndarray, t: int, k: int, p: tuple) -> float:
    """The unscaled barycentric weight of corner k at p; negative beyond the opposite edge."""
    return _volume(_offset(nodes, corners[t, (k + 1) % 3], p), _offset(nodes, corners[t, (k + 2) % 3], p), p)


@inner_kernel
def _walk(nodes: np.ndarray, corners: np.ndarray, neighbours: np.ndarray, t: int, p: tuple) -> int:
    """The triangle that holds p. Trying the edges in a shuffled order keeps the walk from circling."""
    shuffle = 1
    for _ in range(corners.shape[0] + 100):
        shuffle = shuffle * 48271 % 2147483647
        for turn in range(3):
            k = (shuffle + turn) % 3
            if _side(nodes, corners, t, k, p) < 0:
                t = neighbours[t, k]
                break
        else:
            break
    return t


@inner_kernel
def _set(table: np.ndarray, t: int, first: int, second: int, third: int) -> None:
    table[t, 0], table[t, 1], table[t, 2] = first, second, third


@inner_kernel
def _slot(neighbours: np.ndarray, t: int, neighbour: int) -> int:
    return 0 if neighbours[t, 0] == neighbour else 1 if neighbours[t, 1] == neighbour else 2


@kernel
def _insert(nodes: np.ndarray, order: np.ndarray, corners: np.ndarray, neighbours: np.ndarray) -> int:
    """Add the nodes to the four triangles given, and return the number of triangles."""
    pending = np.empty(corners.shape[0] + 3, dtype=np.int64)  # triangles whose corner 0 is the new node
    used, t = np.int64(4), np.int64(0)
    for node in order:
        p = (nodes[node, 0], nodes[node, 1], nodes[node, 2])
        t = _walk(nodes, corners, neighbours, t, p)
        nearest = np.inf
        for k in range(3):
            offset = _offset(nodes, corners[t, k], p)
            nearest = min(nearest, _dot(offset, offset))
        if nearest < _TWIN**2:
            continue
        pending[0], pending[1], pending[2] = t, used, used + 1
        for k in range(2, -1, -1):  # t itself is overwritten last
            new, outer = pending[k], neighbours[t, k]
            neighbours[outer, _slot(neighbours, outer, t)] = new
            _set(corners, new, node, corners[t, (k + 1) % 3], corners[t, (k + 2) % 3])
            _set(neighbours, new, outer, pending[(k + 1) % 3], pending[(k + 2) % 3])
        used, depth = used + 2, 3
        while depth > 0:
            depth -= 1
            t = pending[depth]
            other = np.int64(neighbours[t, 0])
            k = _slot(neighbours, other, t)
            right, far, left = corners[t, 1], corners[other, k], corners[t, 2]
            a, b, c = _offset(nodes, right, p), _offset(nodes, left, p), _offset(nodes, far, p)
            aa, bb, cc = _dot(a, a), _dot(b, b), _dot(c, c)
            in_circle = _volume(a, b, c) > 1e-15 * np.sqrt(aa * bb + bb * cc + cc * aa)
            if not (in_circle and _volume(a, c, p) > 0 and _volume(c, b, p) > 0):
                continue
            far_right, far_left = neighbours[other, (k + 1) % 3], neighbours[other, (k + 2) % 3]
            near_left = neighbours[t, 1]
            neighbours[far_right, _slot(neighbours, far_right, other)] = t
            neighbours[near_left, _slot(neighbours, near_left, t)] = other
            _set(corners, t, node, right, far)
            _set(corners, other, node, far, left)
            _set(neighbours, t, far_right, other, neighbours[t, 2])
            _set(neighbours, other, far_left, near_left, t)
            pending[depth + 1] = other
            depth += 2
    return int(used)


@kernel
def _find(
    nodes: np.ndarray,
    corners: np.ndarray,
    neighbours: np.ndarray,
    kept: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    triangles, weights = np.empty(starts.size, dtype=np.int64), np.zeros((starts.size, 3))
    queue = np.empty(64, dtype=np.int64)
    for n in range(starts.size):
        p = (points[n, 0], points[n, 1], points[n, 2])
        triangles[n] = queue[0] = _walk(nodes, corners, neighbours, starts[n], p)
        # A point on the rim may have fallen just beyond it: look across each edge that it touches.
        head, tail, closest, corner = 0, 1, TOLERANCE**2, -1
        while head < tail:
            t = queue[head]
            head += 1
            for k in range(3):
                offset = _offset(nodes, corners[t, k], p)
                if _dot(offset, offset) < closest and corners[t, k] < nodes.shape[0] - 4:
                    triangles[n], closest, corner = t, _dot(offset, offset), k
            if closest < _TWIN**2 and (closest < 1e-28 or not kept[t]):
                break
            if kept[t]:
                triangles[n], corner = t, -1
                for k in range(3):
                    weights[n, k] = max(_side(nodes, corners, t, k, p), 0.0)
                break
            for k in range(3):
                a, b = _offset(nodes, corners[t, (k + 1) % 3], p), _offset(nodes, corners[t, (k + 2) % 3], p)
                edge = (b[0] - a[0], b[1] - a[1], b[2] - a[2])
                length = np.sqrt(_dot(edge, edge))
                touched = max(abs(_volume(a, b, p)), _dot(a, edge), -_dot(b, edge)) < TOLERANCE * length
                for earlier in range(tail):
                    touched = touched and queue[earlier] != neighbours[t, k]
                if touched and tail < queue.size:
                    queue[tail] = neighbours[t, k]
                    tail += 1
        if corner >= 0:
            weights[n, corner] = 1.0
    return triangles, weights

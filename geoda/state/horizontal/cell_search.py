"""Compiled search for the quadrilateral that holds a point on the sphere, and its place within it.

The search descends a pyramid of boxes around ever smaller blocks of cells. It misses no cell, however
skewed or stretched, and leaves points far outside at the top.
"""

from typing import NamedTuple

import numpy as np

from geoda.kernels.compiled import kernel

LEAF = 2  # cells along each side of the smallest box
TOLERANCE = 5e-7  # radians (3 m): what storing a longitude as float32 can move a boundary
_EXACT = 1e-14
_SNAP = 1e-10  # of a cell; keeps round-off from giving weight to the neighbours of a grid point


class Pyramid(NamedTuple):
    """Boxes in space around blocks of cells, in tiers that each join two by two boxes of the one below."""

    boxes: np.ndarray  # (boxes, 6): the least and greatest x, y and z; the finest tier first
    tiers: np.ndarray  # (tiers, 3): first box, rows, columns


def build_pyramid(nodes: np.ndarray) -> Pyramid:
    """Boxes for the cells between `nodes`, unit vectors of shape (ny, nx, 3) with NaN where unknown."""
    tiers = [_leaf_boxes(nodes)]
    while tiers[-1].shape[:2] != (1, 1):
        boxes = tiers[-1]
        for axis in (0, 1):
            starts = np.arange(0, boxes.shape[axis], 2)
            least = np.minimum.reduceat(boxes[..., :3], starts, axis=axis)
            boxes = np.concatenate([least, np.maximum.reduceat(boxes[..., 3:], starts, axis=axis)], axis=2)
        tiers.append(boxes)
    shapes = np.array([tier.shape[:2] for tier in tiers], dtype=np.int64)
    counts = shapes.prod(axis=1)
    table = np.column_stack([np.cumsum(counts) - counts, shapes])
    return Pyramid(np.concatenate([tier.reshape(-1, 6) for tier in tiers]), table)


@kernel
def _leaf_boxes(nodes: np.ndarray) -> np.ndarray:
    ny, nx = nodes.shape[0], nodes.shape[1]
    boxes = np.empty(((ny + LEAF - 2) // LEAF, (nx + LEAF - 2) // LEAF, 6))
    for row in range(boxes.shape[0]):
        for column in range(boxes.shape[1]):
            box = boxes[row, column]
            diagonal_squared = 0.0
            for k in range(3):
                least, greatest = np.inf, -np.inf
                for j in range(LEAF * row, min(LEAF * row + LEAF + 1, ny)):
                    for i in range(LEAF * column, min(LEAF * column + LEAF + 1, nx)):
                        value = nodes[j, i, k]
                        if not np.isnan(value):
                            least, greatest = min(least, value), max(greatest, value)
                box[k], box[k + 3] = least, greatest
                diagonal_squared += max(greatest - least, 0.0) ** 2
            margin = diagonal_squared / 2 + TOLERANCE  # the sphere bulges out between the nodes
            for k in range(3):
                box[k] -= margin
                box[k + 3] += margin
    return boxes


@kernel(allocates=False)
def _nearest_on_segment(x: float, y: float, dx: float, dy: float) -> float:
    """The fraction of the way from (x, y) along (dx, dy) that comes closest to the origin."""
    length_squared = dx * dx + dy * dy
    return min(max(-(x * dx + y * dy) / length_squared, 0.0), 1.0) if length_squared > 0 else 0.0


@kernel(allocates=False)
def _invert(nodes: np.ndarray, j: int, i: int, frame: np.ndarray) -> tuple[float, float, float]:
    """Where in cell (j, i) the bilinear blend of the corners points along frame[2]: (miss, s, t).

    Seen along that direction the blend a + e s + f t + g s t must vanish, which is a quadratic in t.
    """
    ax = ay = ex = ey = fx = fy = gx = gy = facing = 0.0
    for k in range(3):
        a = nodes[j, i, k]
        e, f = nodes[j, i + 1, k] - a, nodes[j + 1, i, k] - a
        g = nodes[j + 1, i + 1, k] - a - e - f
        u, v = frame[0, k], frame[1, k]
        ax, ex, fx, gx = ax + a * u, ex + e * u, fx + f * u, gx + g * u
        ay, ey, fy, gy = ay + a * v, ey + e * v, fy + f * v, gy + g * v
        facing += (a + 0.5 * (e + f) + 0.25 * g) * frame[2, k]
    best = (np.inf, 0.0, 0.0)
    if not facing > 0:  # the far side of the globe, or a corner without a position
        return best
    k2, k1, k0 = fx * gy - fy * gx, ax * gy - ay * gx + fx * ey - fy * ex, ax * ey - ay * ex
    root = np.sqrt(max(k1 * k1 - 4 * k2 * k0, 0.0))
    q = -0.5 * (k1 + root if k1 >= 0 else k1 - root)
    for numerator, denominator in ((k0, q), (q, k2)):
        t = min(max(numerator / denominator, 0.0), 1.0) if denominator != 0 else 0.0
        s = _nearest_on_segment(ax + fx * t, ay + fy * t, ex + gx * t, ey + gy * t)
        if s == 0 or s == 1:
            t = _nearest_on_segment(ax + ex * s, ay + ey * s, fx + gx * s, fy + gy * s)
        x, y = ax + ex * s + (fx + gx * s) * t, ay + ey * s + (fy + gy * s) * t
        miss = np.sqrt(x * x + y * y)
        if miss < best[0]:
            best = (miss, s, t)
        if miss < _EXACT:
            break
    return best


@kernel(allocates=False)
def _set_frame(frame: np.ndarray, x: float, y: float, z: float) -> None:
    """East, north and up; at a pole, any two level directions."""
    radius = np.sqrt(x * x + y * y)
    cos, sin = (x / radius, y / radius) if radius > 0 else (1.0, 0.0)
    frame[0, 0], frame[0, 1], frame[0, 2] = -sin, cos, 0.0
    frame[1, 0], frame[1, 1], frame[1, 2] = -z * cos, -z * sin, radius
    frame[2, 0], frame[2, 1], frame[2, 2] = x, y, z


@kernel
def find_cells(
    nodes: np.ndarray, sound: np.ndarray, boxes: np.ndarray, tiers: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each unit vector its cell (j, i), or (-1, -1), and its fractions (t, s) along those two axes."""
    cells = np.full((points.shape[0], 2), -1, dtype=np.int64)
    fractions = np.zeros((points.shape[0], 2))
    stack = np.empty((4 * tiers.shape[0], 3), dtype=np.int64)
    frame = np.empty((3, 3))
    for n in range(points.shape[0]):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        _set_frame(frame, x, y, z)
        closest = TOLERANCE
        stack[0, 0], stack[0, 1], stack[0, 2] = tiers.shape[0] - 1, 0, 0
        depth = 1
        while depth > 0 and closest > _EXACT:
            depth -= 1
            tier, row, column = stack[depth, 0], stack[depth, 1], stack[depth, 2]
            b = tiers[tier, 0] + row * tiers[tier, 2] + column
            if not (
                boxes[b, 0] <= x <= boxes[b, 3]
                and boxes[b, 1] <= y <= boxes[b, 4]
                and boxes[b, 2] <= z <= boxes[b, 5]
            ):
                continue
            if tier > 0:
                for j in range(2 * row, min(2 * row + 2, tiers[tier - 1, 1])):
                    for i in range(2 * column, min(2 * column + 2, tiers[tier - 1, 2])):
                        stack[depth, 0], stack[depth, 1], stack[depth, 2] = tier - 1, j, i
                        depth += 1
                continue
            for j in range(LEAF * row, min(LEAF * row + LEAF, nodes.shape[0] - 1)):
                for i in range(LEAF * column, min(LEAF * column + LEAF, nodes.shape[1] - 1)):
                    if closest > _EXACT and sound[j, i]:
                        miss, s, t = _invert(nodes, j, i, frame)
                        if miss < closest:
                            closest = miss
                            cells[n, 0], cells[n, 1] = j, i
                            fractions[n, 0], fractions[n, 1] = t, s
        for k in range(2):
            if min(fractions[n, k], 1 - fractions[n, k]) < _SNAP:
                fractions[n, k] = np.rint(fractions[n, k])
    return cells, fractions

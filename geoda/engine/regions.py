"""Which observations a tile needs.

A *region* is the observations that belong to one tile. Tiles and regions are matched by boxes around their
unit vectors, so no task takes more than the regions within its reach.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dask.sizeof import sizeof

from geoda.engine.tiles import Tiling
from geoda.kernels.sphere import EARTH_RADIUS_KM, unit_vectors
from geoda.kernels.table import ObservationTable
from geoda.state.model import HorizontalGrid

_FEW_PAIRS = 10_000


@sizeof.register(ObservationTable)
def _table_bytes(table: ObservationTable) -> int:
    """Workers spill, and are given tasks, by the sizes they know of."""
    return table.nbytes


class TilePlace(NamedTuple):
    """Where a tile is: the latitude and longitude (y, x) of its columns, and their `bounding_box`."""

    latitude: np.ndarray
    longitude: np.ndarray
    box: np.ndarray


def tile_places(grid: HorizontalGrid, tiling: Tiling) -> list[TilePlace]:
    latitude, longitude = grid.centres()
    places = ((latitude[window], longitude[window]) for window in tiling.windows())
    return [TilePlace(*place, bounding_box(*place)) for place in places]


def bounding_box(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """(2, 3): the lowest and highest corner. Without any position it is inside out, and near nothing."""
    points = unit_vectors(latitude, longitude).reshape(-1, 3).T.copy()
    return np.array([np.fmin.reduce(points, 1, initial=9.0), np.fmax.reduce(points, 1, initial=-9.0)])


def within_reach(box: np.ndarray, lows: np.ndarray, highs: np.ndarray, cutoff_km: float) -> np.ndarray:
    """Which of the other boxes may hold a point within the cutoff of this one."""
    gaps = np.maximum(np.maximum(lows - box[1], box[0] - highs), 0)
    return np.einsum("ij,ij->i", gaps, gaps) <= chord(cutoff_km) ** 2


def chord(cutoff_km: float) -> float:
    """The straight line between unit vectors that are so far apart, with a margin for rounding."""
    return 2 * np.sin(min(cutoff_km / EARTH_RADIUS_KM, np.pi) / 2) + 1e-6


def regions_near(tiles: np.ndarray, regions: np.ndarray, cutoff_km: float) -> list[np.ndarray]:
    """For each tile's box, the regions' boxes within reach, without trying every pair."""
    if len(tiles) * len(regions) <= _FEW_PAIRS:
        candidates = [np.arange(len(regions))] * len(tiles)
    else:
        from scipy.spatial import KDTree

        def radii(boxes: np.ndarray) -> np.ndarray:
            return np.linalg.norm(np.maximum(boxes[:, 1] - boxes[:, 0], 0), axis=1) / 2

        reach = radii(tiles) + radii(regions).max() + chord(cutoff_km)
        found = KDTree(regions.mean(axis=1)).query_ball_point(tiles.mean(axis=1), reach, return_sorted=True)
        candidates = [np.array(each, int) for each in found]
    return [
        some[within_reach(box, regions[some, 0], regions[some, 1], cutoff_km)]
        for box, some in zip(tiles, candidates, strict=True)
    ]


def table_near(
    box: np.ndarray, regions: Sequence[ObservationTable], cutoff_km: float, members: int
) -> ObservationTable:
    """One table of those observations in the regions that may be within the cutoff of the box."""
    if len(regions) == 1:
        return regions[0]
    near = []
    for table in regions:
        points = unit_vectors(table.latitude, table.longitude)
        close = within_reach(box, points, points, cutoff_km)
        near.append(table if close.all() else table.take(close))
    return ObservationTable.concatenate(near, members)

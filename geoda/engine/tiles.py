"""How a grid is cut into tiles, and which observations each tile needs.

A *tile* is a rectangle of whole columns with all their members, the unit of work and of memory. A *chunk* is
a block of a dask array; tiles follow the chunks of their input where those fit, and are the chunks of the
output. A *region* is the observations that belong to one tile. Tiles and regions are matched by boxes around
their unit vectors, so no task takes more than the regions within its reach.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import ceil, prod
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from dask.sizeof import sizeof
from dask.utils import format_bytes, parse_bytes

from geoda._compat.dask import CPU_COUNT, active_scheduler
from geoda.errors import warn
from geoda.kernels.sphere import EARTH_RADIUS_KM, unit_vectors
from geoda.kernels.table import ObservationTable
from geoda.state.layout import describe
from geoda.state.model import HorizontalGrid

_DEFAULT_BUDGET = "96 MiB"
# A thread holds two tiles and their analyses, beside the libraries and its share of the observations.
_TILES_PER_THREAD = 16
_LARGEST_TILE_BYTES = 256 * 2**20
# Below these a second tile costs more than a second core gives back.
_SMALLEST_TILE_BYTES = 2 * 2**20
_FEWEST_COLUMNS = 512
# Files are read fastest in whole rows, but in a thinner tile most observations lie on a border.
_FEWEST_ROWS = 4
_COMPRESSIONS = ("zlib", "szip", "zstd", "bzip2", "blosc", "compressors")
# Inflating again is worth a warning from this many times over, and from about a minute's work.
_HARMLESS_INFLATIONS = 3
_HARMLESS_INFLATED_BYTES = 2**33
_FEW_PAIRS = 10_000


@dataclass(frozen=True)
class Tiling:
    """A horizontal grid cut into tiles, numbered row by row. On a cubed sphere each lies within one face."""

    dims: tuple[str, ...]
    y_edges: tuple[int, ...]
    x_edges: tuple[int, ...]
    faces: int = 1

    @classmethod
    def of(cls, grid: HorizontalGrid, y_edges: tuple[int, ...], x_edges: tuple[int, ...]) -> "Tiling":
        """The tiling that cuts every face at these edges."""
        rows = (face * y_edges[-1] + edge for face in range(grid.faces) for edge in y_edges[1:])
        return cls(grid.dims, (0, *rows), x_edges, grid.faces)

    def __len__(self) -> int:
        return (len(self.y_edges) - 1) * (len(self.x_edges) - 1)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the whole grid."""
        return self.y_edges[-1], self.x_edges[-1]

    def windows(self) -> list[tuple[slice, slice]]:
        """The rows and columns of each tile."""
        rows, columns = ([slice(*pair) for pair in pairwise(edges)] for edges in (self.y_edges, self.x_edges))
        return list(product(rows, columns))

    def indexers(self, dims: Iterable[Hashable]) -> list[tuple[slice, ...]]:
        """Each tile's part of an array with these dimensions."""
        cuts = ([slice(*pair) for pair in pairwise(edges)] for edges in self._edges_by_dim().values())
        by_dim = [dict(zip(self.dims, parts, strict=True)) for parts in product(*cuts)]
        return [tuple(tile.get(str(dim), slice(None)) for dim in dims) for tile in by_dim]

    def chunks(self) -> dict[str, tuple[int, ...]]:
        """The tiles' lengths along each dimension: the chunks of an array with one chunk to a tile."""
        return {dim: tuple(b - a for a, b in pairwise(edges)) for dim, edges in self._edges_by_dim().items()}

    def _edges_by_dim(self) -> dict[str, tuple[int, ...]]:
        rows = self.y_edges[: (len(self.y_edges) - 1) // self.faces + 1]
        faces = [tuple(range(self.faces + 1))] if len(self.dims) == 3 else []
        return dict(zip(self.dims, (*faces, rows, self.x_edges), strict=False))

    def chunk_order(self, dims: Iterable[Hashable]) -> list[int]:
        """The tiles in the order of the chunks of an array with these dimensions."""
        tiles = np.arange(len(self)).reshape([len(sizes) for sizes in self.chunks().values()])
        return tiles.transpose([self.dims.index(dim) for dim in dims if dim in self.dims]).ravel().tolist()

    def tile_of(self, columns: np.ndarray) -> np.ndarray:
        """The tile that holds each flat column index."""
        ny, nx = self.shape
        row = np.repeat(np.arange(len(self.y_edges) - 1, dtype=np.int32), np.diff(self.y_edges))
        column = np.repeat(np.arange(len(self.x_edges) - 1, dtype=np.int32), np.diff(self.x_edges))
        return (row[:, None] * (len(self.x_edges) - 1) + column).reshape(ny * nx)[columns]


def active_client() -> Any:
    """The dask.distributed client that computations go to, or None."""
    client = getattr(active_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def tile_budget() -> int:
    """The bytes of prior that one tile may hold, over all its variables."""
    if (chosen := dask.config.get("geoda.chunk-size", None)) is not None:
        return parse_bytes(chosen)
    client = active_client()
    workers = client.scheduler_info().get("workers", {}).values() if client else ()
    limits = [worker["memory_limit"] // worker["nthreads"] for worker in workers if worker["memory_limit"]]
    return budget_within(min(limits, default=0))


def budget_within(thread_bytes: int) -> int:
    """The budget for a thread with so much memory; zero stands for unknown."""
    return min(thread_bytes // _TILES_PER_THREAD, _LARGEST_TILE_BYTES) or parse_bytes(_DEFAULT_BUDGET)


def column_chunks(state: xr.Dataset) -> dict[Hashable, int | tuple[int, ...]]:
    """Chunks of whole columns and all members, within the budget, for `Dataset.chunk`."""
    chunks: dict[Hashable, int | tuple[int, ...]] = dict.fromkeys(state.dims, -1)
    fields = describe(state).fields.values()
    for grid in {id(field.horizontal): field.horizontal for field in fields}.values():
        variables = [state.variables[field.name] for field in fields if field.horizontal is grid]
        for dim, sizes in _by_budget(grid, variables, tile_budget(), CPU_COUNT).chunks().items():
            # Staggered grids share a dimension; the finer cut keeps both within the budget.
            earlier = chunks[dim]
            if isinstance(earlier, int) or len(sizes) > len(earlier):
                chunks[dim] = sizes
    return chunks


def choose_tiling(grid: HorizontalGrid, variables: list[xr.Variable], *, threads: int) -> Tiling:
    """Tiles for the variables that one computation reads, following their chunks where those fit."""
    tiling = _following_chunks(grid, variables, threads)
    if not fits_one_tile(variables):
        _warn_if_inflated_often(grid, variables, tiling)
    return tiling


def _warn_if_inflated_often(grid: HorizontalGrid, variables: list[xr.Variable], tiling: Tiling) -> None:
    size = inflated = 0.0
    for variable in variables:
        stored = _compressed_shape(grid, [variable])
        # A graph of one layer holds values that were loaded or persisted; their encoding outlives the file.
        if stored and len(variable.data.dask.layers) > 1:
            size += variable.nbytes
            inflated += variable.nbytes * prod(map(_times_read, (tiling.y_edges, tiling.x_edges), stored))
    if inflated > _HARMLESS_INFLATIONS * size and inflated - size > _HARMLESS_INFLATED_BYTES:
        warn(
            f"The files are compressed in pieces larger than a tile, so each pass inflates their "
            f"{format_bytes(int(size))} about {inflated / size:.0f} times over. To save that time, copy them "
            f"uncompressed (`nccopy -d0 IN OUT`) or in chunks of a few rows (`nccopy -c {grid.dims[0]}/"
            f"{_FEWEST_ROWS} IN OUT`), or raise the dask setting geoda.chunk-size (--chunk-size) from "
            f"{format_bytes(tile_budget())}."
        )


def _times_read(edges: tuple[int, ...], step: int) -> float:
    """How often an axis is read on average, if each tile reads whole pieces of length `step`."""
    spans = (
        min(ceil(stop / step) * step, edges[-1]) - start // step * step for start, stop in pairwise(edges)
    )
    return sum(spans) / edges[-1]


def _following_chunks(grid: HorizontalGrid, variables: list[xr.Variable], threads: int) -> Tiling:
    chunked = [variable for variable in variables if variable.chunks is not None]
    if not chunked:
        return _by_budget(grid, variables, tile_budget(), threads)
    chunks = max(chunked, key=lambda variable: variable.size).chunksizes
    sizes = [chunks.get(dim, (size,)) for dim, size in zip(grid.dims[-2:], grid.face_shape, strict=False)]
    y_sizes, x_sizes = (*sizes, (1,), (1,))[:2]
    if len(y_sizes) == len(x_sizes) == 1 and prod(grid.face_shape) > _FEWEST_COLUMNS:
        return _by_budget(grid, variables, tile_budget(), threads, read_whole=fits_one_tile(variables))
    # Cutting a chunk that fits would only make several tasks wait for, and hold, the same piece.
    if max(y_sizes) * max(x_sizes) * column_bytes(grid, variables) <= 3 * tile_budget():
        return Tiling.of(grid, _edges(y_sizes, max(y_sizes)), _edges(x_sizes, max(x_sizes)))
    rows, columns = _tile_shape(max(y_sizes), max(x_sizes), tile_budget() // column_bytes(grid, variables))
    return Tiling.of(grid, _edges(y_sizes, rows), _edges(x_sizes, columns))


def fits_one_tile(variables: Iterable[xr.Variable]) -> bool:
    """Whether the variables are within one tile's budget. If so, they are read once and cut in memory."""
    return sum(variable.nbytes for variable in variables) <= tile_budget()


def _by_budget(
    grid: HorizontalGrid, variables: list[xr.Variable], budget: int, threads: int, *, read_whole: bool = False
) -> Tiling:
    ny, nx = grid.face_shape
    per_column = column_bytes(grid, variables)
    most = budget // per_column
    stored = None if read_whole else _compressed_shape(grid, variables)
    if threads > 1:
        worthwhile = min(_FEWEST_COLUMNS, _SMALLEST_TILE_BYTES // per_column)
        most = min(most, max(ceil(prod(grid.shape) / (4 * threads)), worthwhile, prod(stored or ())))
    y_sizes, x_sizes = _stored_blocks((ny, nx), stored, most) if stored else ([ny], [nx])
    rows, columns = _tile_shape(y_sizes[0], x_sizes[0], most)
    return Tiling.of(grid, _edges(y_sizes, rows), _edges(x_sizes, columns))


def _compressed_shape(grid: HorizontalGrid, variables: list[xr.Variable]) -> tuple[int, int] | None:
    """The rows and columns of the pieces in which the largest variable's file was compressed, if it was."""
    lazy = [variable for variable in variables if variable.chunks is not None]
    encoding = max(lazy, key=lambda variable: variable.size).encoding if lazy else {}
    if len(grid.dims) != 2 or not any(encoding.get(key) for key in _COMPRESSIONS):
        return None
    rows, columns = (encoding.get("preferred_chunks", {}).get(dim) for dim in grid.dims)
    if not (isinstance(rows, int) and isinstance(columns, int)):
        return None
    return min(rows, grid.shape[0]), min(columns, grid.shape[1])


def _stored_blocks(shape: tuple[int, int], stored: tuple[int, int], most_columns: int) -> list[list[int]]:
    """The rows and columns of blocks that no tile should straddle: each is whole compressed pieces."""
    (ny, nx), (rows, columns) = shape, stored
    rows *= min(ceil(_FEWEST_ROWS / rows), max(most_columns // (rows * columns), 1))
    columns = min(nx, columns * max(most_columns // (rows * columns), 1))
    rows *= max(most_columns // (rows * columns), 1)
    return [
        [min(step, size - start) for start in range(0, size, step)]
        for size, step in ((ny, rows), (nx, columns))
    ]


def column_bytes(grid: HorizontalGrid, variables: list[xr.Variable]) -> int:
    """The bytes of one column of the grid, over all the variables, members, levels and times."""
    per_variable = (
        variable.dtype.itemsize * prod(size for dim, size in variable.sizes.items() if dim not in grid.dims)
        for variable in variables
    )
    return max(sum(per_variable), 1)


def _tile_shape(ny: int, nx: int, most_columns: int) -> tuple[int, int]:
    most_columns = max(most_columns, 1)
    rows = min(ny, most_columns, max(most_columns // nx, _FEWEST_ROWS))
    return rows, min(nx, most_columns // rows)


def _edges(sizes: Iterable[int], longest: int) -> tuple[int, ...]:
    """Edges that cut each size into equal parts of at most `longest`, and a rest, as dask cuts chunks."""
    edges = [0]
    for size in sizes:
        if size:
            start, step = edges[-1], ceil(size / ceil(size / longest))
            edges += [*range(start + step, start + size, step), start + size]
    return tuple(edges)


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
    """Where each of the tiles is, in their order."""
    latitude, longitude = grid.centres()
    places = ((latitude[window], longitude[window]) for window in tiling.windows())
    return [TilePlace(*place, bounding_box(*place)) for place in places]


def bounding_box(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """The lowest and highest corner (2, 3) around the unit vectors of positions in degrees.

    Without any position the box is inside out, and near nothing.
    """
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


def rows_near(box: np.ndarray, table: ObservationTable, cutoff_km: float) -> np.ndarray:
    """Which observations may be within the cutoff of the box, by their place or by any of their anchors."""
    points = unit_vectors(table.latitude, table.longitude)
    near = within_reach(box, points, points, cutoff_km)
    if table.anchors.size:
        row, latitude, longitude, _ = table.anchor_list()
        points, near[row] = unit_vectors(latitude, longitude), False
        near[row[within_reach(box, points, points, cutoff_km) | np.isnan(latitude)]] = True
    return near


def table_near(
    box: np.ndarray, regions: Sequence[ObservationTable], cutoff_km: float, members: int
) -> ObservationTable:
    """One table of those observations in the regions that may be within the cutoff of the box."""
    if len(regions) == 1:
        return regions[0]
    near = []
    for table in regions:
        close = rows_near(box, table, cutoff_km)
        near.append(table if close.all() else table.take(close))
    return ObservationTable.concatenate(near, members)

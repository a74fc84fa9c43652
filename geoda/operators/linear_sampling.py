"""A linear operator over the tiles of a state: each gives its part of the sums, which are added up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from geoda.engine.runners import Runner
from geoda.engine.tiles import Tiling
from geoda.kernels.footprints import add_products, find_anchors
from geoda.kernels.sphere import EARTH_RADIUS_KM, unit_vectors
from geoda.operators.base import TileVariable
from geoda.operators.heights import HeightScale
from geoda.operators.linear import Indexer, LinearOperator
from geoda.operators.tile_sampling import Simulated, TileSlices
from geoda.state.blocks import TileInputs
from geoda.state.model import Field, HorizontalGrid
from geoda.state.parameters import is_parameter

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BOXES_PER_CUTOFF = 4
_MOST_EXACT = 32  # An observation of up to so many columns is tapered by the distance from each.


class SparseRows(NamedTuple):
    """Some rows of the operator, for one variable."""

    first: int
    matrix: "csr_array"
    lacks_time: np.ndarray


class ValuesRead(NamedTuple):
    """The values of one variable that an operator reads, in rising order.

    A parameter's are all of its own.
    """

    number: np.ndarray
    members: np.ndarray  # (value, member or 1)
    latitude: np.ndarray
    longitude: np.ndarray
    seconds: np.ndarray  # NaN for no taper
    height: np.ndarray


@dataclass(frozen=True)
class _Sums:
    """What some tiles add to the rows that reach them."""

    rows: np.ndarray
    sums: np.ndarray  # (2, row, member), as in `add_products`

    def __add__(self, other: "_Sums") -> "_Sums":
        rows = np.union1d(self.rows, other.rows)
        a, b = np.zeros((2, 2, len(rows), self.sums.shape[2]))
        a[:, np.searchsorted(rows, self.rows)], b[:, np.searchsorted(rows, other.rows)] = (
            self.sums,
            other.sums,
        )
        with np.errstate(invalid="ignore"):
            total = a[0] + b[0]
            part = total - a[0]
            return _Sums(rows, np.array([total, a[1] + b[1] + ((a[0] - (total - part)) + (b[0] - part))]))


def bind_variables(
    operator: LinearOperator,
    inputs: dict[HorizontalGrid, TileInputs],
    state: xr.Dataset,
    member_dim: str | None,
) -> None:
    """Enter what the operator reads in the inputs of each grid."""
    for field in operator.fields:
        TileVariable.bind(
            inputs.setdefault(field.horizontal, TileInputs(state, member_dim)), field, None, timed=False
        )


@dataclass(frozen=True)
class LinearSampling:
    """A linear operator as sparse matrices, ready to apply to any state on its grids."""

    operator: LinearOperator
    blocks: dict[str, list[Any]]
    """The `SparseRows` of each variable."""
    tilings: Mapping[HorizontalGrid, Tiling]
    runner: Runner

    @classmethod
    def of(
        cls, operator: LinearOperator, tilings: Mapping[HorizontalGrid, Tiling], runner: Runner
    ) -> "LinearSampling":
        blocks: dict[str, list[Any]] = {field.name: [] for field in operator.fields}
        for each in operator.sensitivities:
            convert = partial(_sparse_rows, each.indexer, each.first_row, each.times)
            blocks[each.field.name] += runner.map_rows("sensitivity", convert, each.array)
        return cls(operator, blocks, tilings, runner)

    def sample(self, state: xr.Dataset, member_dim: str | None) -> Any:
        """The `Simulated` of every row. `beyond` marks those that need a time which the state lacks."""
        return self.sample_and_read(state, member_dim, read=False)[0]

    def sample_and_read(
        self,
        state: xr.Dataset,
        member_dim: str | None,
        *,
        read: bool,
        heights: HeightScale | None = None,
        fields: Sequence[Field] = (),
        timed: bool = False,
    ) -> tuple[Any, dict[str, Any]]:
        """That, and with `read` each variable's `ValuesRead`, whose heights are among those of `fields`."""
        runner, parts, values = self.runner, [], {}
        members = state.sizes[member_dim] if member_dim else 1
        for field in self.operator.fields:
            inputs, grid = TileInputs(state, member_dim), field.horizontal
            is_placed = read and not is_parameter(field)
            height = inputs.bind(heights.formula(field, fields), field) if heights and is_placed else None
            variable = TileVariable.bind(inputs, field, height, timed=timed and is_placed)
            tiling, centres = self.tilings[grid], grid.centres()
            by_tile = zip(runner.read_all(inputs.variables(state), tiling), tiling.windows(), strict=True)
            task = partial(_sum_tile, variable, grid.shape[1], members, reads_all=is_parameter(field))
            calls = [
                (
                    arrays,
                    window,
                    self.blocks[field.name],
                    tuple(each[window] for each in centres) if read else None,
                )
                for arrays, window in by_tile
            ]
            tiles = runner.map("sum", task, calls)
            parts += runner.pick("sums", tiles, 0)
            if read:
                values[field.name] = runner.call("values", _in_rising_order, runner.pick("read", tiles, 1))
        total = runner.total("total", parts, _Sums(np.empty(0, int), np.empty((2, 0, members))))
        blocks = [each for own in self.blocks.values() for each in own]
        return runner.call(
            "simulated",
            _simulated,
            self.operator.offset,
            total,
            runner.map("lacking", _lacking, [(each,) for each in blocks], trivial=True),
        ), values

    def anchors(self, cutoff_km: float, latitude: np.ndarray, longitude: np.ndarray) -> Any:
        """`ObservationTable.anchors` for every row.

        One that reads only parameters is anchored at its own place.
        """
        parts = []
        for field in (field for field in self.operator.fields if not is_parameter(field)):
            (boxes,) = self.runner.share("boxes", [_Boxes.of(field.horizontal, cutoff_km)])
            parts += self.runner.map(
                "anchors", _anchors, [(each, boxes, cutoff_km) for each in self.blocks[field.name]]
            )
        return self.runner.call("anchors", _side_by_side, parts, latitude, longitude)


def _sparse_rows(
    indexer: Indexer, first: int, times: "csr_array | None", start: int, dense: Any
) -> SparseRows:
    return SparseRows(
        first + start, *indexer.sparse(dense, None if times is None else times[start : start + len(dense)])
    )


def _sum_tile(
    variable: TileVariable,
    grid_columns: int,
    members: int,
    arrays: Sequence[np.ndarray],
    window: TileSlices,
    blocks: Sequence[SparseRows],
    centres: tuple[np.ndarray, np.ndarray] | None,
    *,
    reads_all: bool,
) -> tuple[_Sums, ValuesRead | None]:
    stored = variable.masked_blocks(arrays)
    values = np.empty(
        (*stored[0].shape[3:], len(stored), *stored[0].shape[1:3], len(stored[0])), stored[0].dtype
    )
    for number, block in enumerate(stored):
        values[:, :, number] = block.transpose(3, 4, 1, 2, 0)
    shape, per_column = values.shape[:-1], int(np.prod(values.shape[2:5]))
    values = values.reshape(-1, values.shape[-1])
    (rows, columns), read = window, np.full(len(values), reads_all)
    within = (
        rows.start,
        rows.stop,
        columns.start * per_column,
        columns.stop * per_column,
        grid_columns * per_column,
    )

    sums = np.zeros(
        (2, max((each.first + each.matrix.shape[0] for each in blocks), default=0), values.shape[1])
    )
    for first, matrix, _ in blocks:
        own = np.zeros((2, matrix.shape[0], values.shape[1]))
        add_products(own, read, matrix.indptr, matrix.indices, matrix.data, values, within)
        sums[:, first : first + matrix.shape[0]] = own
    reached = np.flatnonzero(sums.any(axis=(0, 2)))
    part = _Sums(reached, np.broadcast_to(sums[:, reached], (2, len(reached), members)))
    if centres is None:
        return part, None

    y, x, _, time, level = np.unravel_index(local := np.flatnonzero(read), shape)
    number = ((y + rows.start) * grid_columns + x + columns.start) * per_column + local % per_column
    seconds, heights = variable.seconds, variable.heights(arrays)
    return part, ValuesRead(
        number,
        values[local].astype(np.float64),
        centres[0][y, x],
        centres[1][y, x],
        np.full(len(local), np.nan) if seconds is None else seconds[time],
        np.broadcast_to(np.nan if heights is None else heights, stored[0].shape[1:])[time, level, y, x],
    )


def _in_rising_order(tiles: Sequence[ValuesRead]) -> ValuesRead:
    joined = [np.concatenate(each) for each in zip(*tiles, strict=True)]
    order = np.argsort(joined[0])
    return ValuesRead(*(each[order] for each in joined))


def _lacking(rows: SparseRows) -> np.ndarray:
    return rows.first + np.flatnonzero(rows.lacks_time)


def _simulated(offset: np.ndarray, total: _Sums, lacking: Sequence[np.ndarray]) -> Simulated:
    values, beyond = np.zeros((len(offset), total.sums.shape[2])), np.zeros(len(offset), bool)
    values[total.rows] = total.sums[0] + total.sums[1]
    for rows in lacking:
        beyond[rows] = True
    values += np.where(beyond, np.nan, offset)[:, None]
    return Simulated(values, beyond, *np.empty((2, len(offset), 0)))


class _Boxes(NamedTuple):
    """A grid's columns, gathered into boxes that are small beside a cutoff."""

    box_of: np.ndarray  # for each column, its box's row in `places`
    places: np.ndarray  # (place, 2): the latitude and longitude of each column, and then of each box
    vectors: np.ndarray

    @classmethod
    def of(cls, grid: HorizontalGrid, cutoff_km: float) -> "_Boxes":
        latitude, longitude = (np.ravel(each) for each in grid.centres())
        vectors = np.nan_to_num(unit_vectors(latitude, longitude))
        side = max(cutoff_km / _BOXES_PER_CUTOFF / EARTH_RADIUS_KM, 2.0**-19)
        cubes = np.floor(vectors / side).astype(np.int64) + 2**20
        _, box_of = np.unique((cubes[:, 0] << 42) + (cubes[:, 1] << 21) + cubes[:, 2], return_inverse=True)
        x, y, z = (np.bincount(box_of, each) for each in vectors.T)
        centres = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        places = np.nan_to_num(np.concatenate([np.array([latitude, longitude]), centres], axis=1).T)
        return cls(box_of + len(latitude), places, unit_vectors(*places.T))


def _anchors(rows: SparseRows, boxes: _Boxes, cutoff_km: float) -> tuple[np.ndarray, np.ndarray]:
    """The row of each anchor, and its latitude, longitude and weight (anchor, 3)."""
    matrix = rows.matrix
    columns = matrix.indices // (matrix.shape[1] // len(boxes.box_of))
    stops, places, weights = find_anchors(
        matrix.indptr, columns, matrix.data, boxes.box_of, boxes.vectors, _MOST_EXACT, cutoff_km
    )
    return rows.first + np.repeat(np.arange(matrix.shape[0]), np.diff(stops)), np.column_stack(
        [boxes.places[places], weights]
    )


def _side_by_side(
    parts: Sequence[tuple[np.ndarray, np.ndarray]], latitude: np.ndarray, longitude: np.ndarray
) -> np.ndarray:
    counts = sum(
        (np.bincount(rows, minlength=len(latitude)) for rows, _ in parts), np.zeros(len(latitude), int)
    )
    anchors, filled = (
        np.zeros((len(latitude), max(counts.max(initial=0), 1), 3)),
        np.zeros(len(latitude), int),
    )
    for rows, own in parts:
        anchors[rows, filled[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)] = own
        filled += np.bincount(rows, minlength=len(latitude))
    anchors[counts == 0, 0] = np.column_stack([latitude + 0 * longitude, longitude, np.ones(len(latitude))])[
        counts == 0
    ]
    return anchors.reshape(len(anchors), -1)

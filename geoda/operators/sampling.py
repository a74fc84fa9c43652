"""H(x) over a whole grid: observations are assigned to their tiles, and each tile is sampled on its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoda.engine.runners import Runner
from geoda.engine.tiles import Tiling
from geoda.operators.base import Records, followed_by, log_pressure
from geoda.operators.heights import HeightScale
from geoda.operators.placement import PlacedSet
from geoda.operators.tile_sampling import (
    Sampler,
    TileShare,
    distinct,
    members_present,
    sample_border,
    sample_interior,
)
from geoda.state.blocks import TileInputs
from geoda.state.model import Field

_ALL_SEARCHED = 2**16  # On a grid of up to so many columns, each is searched for the members' values.
_OBSERVED_STRIPS, _SPREAD_STRIPS, _STRIP = 8, 4, np.arange(-64, 64)


def bind_sampler(
    placed: PlacedSet, inputs: TileInputs, heights: HeightScale | None = None, fields: Sequence[Field] = ()
) -> Sampler:
    """With `heights`, the sampler also finds where the observations lie among the levels of `fields`."""
    field, formulas = placed.field, dict(placed.setup.formulas)
    if heights is not None:
        formulas["height"] = heights.formula(field, fields)
        if field.vertical and placed.observations.retrieval and heights.kind != "pressure":
            formulas["coordinate"] = followed_by(field.vertical.levels["pressure"], log_pressure)
    bound = {role: inputs.bind(formula, field) for role, formula in formulas.items()}
    members = inputs.state.sizes[inputs.member_dim] if inputs.member_dim else 1
    return Sampler(placed.setup.operator, bound, field.horizontal.shape, members, heights)


class Samples(NamedTuple):
    by_tile: list[Any]  # for each tile in `homes`, a list with each set's Simulated or None
    present: list[Any]  # `members_present` for each tile that is searched, if it was asked for


@dataclass(frozen=True)
class Sampling:
    """The sets that observe one grid, assigned to its tiles."""

    samplers: list[Sampler]
    inputs: TileInputs
    tiling: Tiling
    shares: list[Any]  # for each tile, a list with each set's TileShare
    homes: list[int]  # the tiles that observations belong to
    positions: list[list[np.ndarray]]  # for each home and set, the observations in the order of its samples
    neighbours: list[list[int]]  # for each home, the tiles that export profiles to it
    searched: dict[int, np.ndarray]  # by tile, the columns that tell which members have values

    @classmethod
    def assign(
        cls,
        sets: Sequence[PlacedSet],
        samplers: list[Sampler],
        inputs: TileInputs,
        tiling: Tiling,
        runner: Runner,
    ) -> "Sampling":
        by_set = [_assign(placed, sampler, tiling) for placed, sampler in zip(sets, samplers, strict=True)]
        tiles = list(zip(*by_set, strict=True))
        homes = [tile for tile, own in enumerate(tiles) if any(len(each.positions) for each in own)]
        searched = _columns_to_search(sets, tiling)
        searched_tiles = tiling.tile_of(searched)
        return cls(
            samplers,
            inputs,
            tiling,
            shares=runner.share("observations", [tuple(each.share for each in own) for own in tiles]),
            homes=homes,
            positions=[[each.positions for each in tiles[home]] for home in homes],
            neighbours=[sorted(set().union(*(each.neighbours for each in tiles[home]))) for home in homes],
            searched={tile: searched[searched_tiles == tile] for tile in distinct(searched_tiles).tolist()},
        )

    def for_analysis(self) -> "Sampling":
        samplers = [
            replace(
                each,
                operator=each.operator.for_analysis(),
                heights=None,
                formulas={k: v for k, v in each.formulas.items() if k != "height"},
            )
            for each in self.samplers
        ]
        return replace(self, samplers=samplers)

    def run(self, state: xr.Dataset, runner: Runner, *, find_present: bool = False) -> Samples:
        """Sample a state, and with `find_present` see which members have values in the searched columns."""
        arrays, windows = runner.read_all(self.inputs.variables(state), self.tiling), self.tiling.windows()
        exporters, searched = sorted(set().union(*self.neighbours)), self.searched if find_present else {}
        # The searched tiles come first, since no observation can be screened before the members are known.
        tiles = list(dict.fromkeys([*searched, *sorted({*self.homes, *exporters})]))
        calls = [
            (self.samplers, self.shares[tile], windows[tile], arrays[tile], searched.get(tile))
            for tile in tiles
        ]
        first = dict(zip(tiles, runner.map("sample", _sample_tile, calls), strict=True))

        def parts(name: str, number: int, wanted: Sequence[int]) -> dict[int, Any]:
            return dict(zip(wanted, runner.pick(name, [first[tile] for tile in wanted], number), strict=True))

        interior, exported = parts("interior", 0, self.homes), parts("export", 1, exporters)
        border_calls = [
            (self.samplers, self.shares[home], interior[home], [exported[tile] for tile in around])
            for home, around in zip(self.homes, self.neighbours, strict=True)
        ]
        present = list(parts("present", 2, list(searched)).values())
        return Samples(runner.map("border", sample_border, border_calls), present)


def _sample_tile(
    samplers: Sequence[Sampler],
    shares: Sequence[TileShare],
    window: tuple[slice, slice],
    arrays: Sequence[np.ndarray],
    searched: np.ndarray | None,
) -> tuple[Any, ...]:
    present = None if searched is None else members_present(samplers, arrays, window, searched)
    return *sample_interior(samplers, shares, window, arrays), present


def _columns_to_search(sets: Sequence[PlacedSet], tiling: Tiling) -> np.ndarray:
    """Strips along rows, whatever the tiles: some where each set observes, and some spread over the grid.

    A member with no value in any of them counts as missing. To search every column instead would make each
    tile's update wait for the whole grid to be read.
    """
    rows, columns = tiling.shape
    if rows * columns <= _ALL_SEARCHED:
        return np.arange(rows * columns)
    shares = (np.arange(_SPREAD_STRIPS) + 0.5) / _SPREAD_STRIPS
    chosen = [(shares * rows).astype(int) * columns + (np.roll(shares[::-1], 1) * columns).astype(int)]
    for placed in sets:
        observed = np.zeros(rows * columns, bool)
        observed[placed.stencil["columns"][placed.status == 0, 0]] = True
        if len(own := np.flatnonzero(observed)):
            chosen.append(own[np.linspace(0, len(own) - 1, _OBSERVED_STRIPS).astype(int)])
    y, x = np.divmod(np.concatenate(chosen)[:, None], columns)
    return distinct(y * columns + np.clip(x + _STRIP, 0, columns - 1))


class _Assignment(NamedTuple):
    """The observations of one set that belong to one tile."""

    share: TileShare
    positions: np.ndarray
    neighbours: set[int]


def _assign(placed: PlacedSet, sampler: Sampler, tiling: Tiling) -> list[_Assignment]:
    usable = np.flatnonzero(placed.status == 0)
    columns = placed.stencil["columns"][usable]
    corner_tiles = tiling.tile_of(columns)
    on_border = (corner_tiles != corner_tiles[:, :1]).any(axis=1)
    group = 2 * corner_tiles[:, 0].astype(np.int64) + on_border
    # Neighbours in the grid follow each other, so that their profiles are still in the cache.
    order = np.argsort(group * (tiling.shape[0] * tiling.shape[1]) + columns[:, 0])
    usable, corner_tiles, on_border = usable[order], corner_tiles[order], on_border[order]
    starts = np.searchsorted(group[order], np.arange(2 * len(tiling) + 1))
    records = {
        name: column.take(usable, axis=0) for name, column in (placed.stencil | placed.setup.records).items()
    }

    border = {name: records[name][on_border] for name in ("times", "columns")}
    exported = distinct(sampler.identify(border))
    exporter = tiling.tile_of(exported % (tiling.shape[0] * tiling.shape[1]))
    by_exporter = np.argsort(exporter, kind="stable")
    exports = np.split(exported[by_exporter], np.searchsorted(exporter[by_exporter], range(1, len(tiling))))

    def rows(start: int, stop: int) -> Records:
        return {name: column[start:stop] for name, column in records.items()}

    assignments = []
    for tile in range(len(tiling)):
        start, middle, stop = starts[2 * tile : 2 * tile + 3]
        share = TileShare(rows(start, middle), rows(middle, stop), exports[tile])
        assignments.append(
            _Assignment(share, usable[start:stop], set(distinct(corner_tiles[middle:stop]).tolist()))
        )
    return assignments

"""H(x) for the observations of one tile.

An observation whose stencil crosses a border waits for the profiles that the tiles around it export, and
then goes through the same kernels as any other. So the tiling cannot change a bit of the result.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoda.operators.base import Operator, Records, unchanged
from geoda.operators.heights import HeightScale
from geoda.operators.profiles import InBlock, InProfiles, Profiles, Source, pack
from geoda.state.blocks import BoundFormula

TileSlices = tuple[slice, slice]

# The interpolated profiles of one batch should stay in the cache.
_BATCH_VALUES = 2**17
_SMALLEST_BATCH = 64


class Simulated(NamedTuple):
    """H(x) of some observations of one set, and where they lie in the vertical."""

    values: np.ndarray  # (observation, member)
    beyond: np.ndarray  # (observation,): above or below the levels
    heights: np.ndarray  # (observation, layer), with no layer if there is no vertical taper
    height_weights: np.ndarray

    @staticmethod
    def joined(parts: Sequence["Simulated"]) -> "Simulated":
        return parts[0] if len(parts) == 1 else Simulated(*map(np.concatenate, zip(*parts, strict=True)))


class Packed(NamedTuple):
    """Profiles, identified by (time × rows + row) × columns + column, in rising order."""

    identifiers: np.ndarray
    by_role: dict[str, np.ndarray]


class TileShare(NamedTuple):
    """What one set asks of one tile."""

    interior: Records
    border: Records
    exported: np.ndarray  # identifiers of the tile's profiles that border observations need


@dataclass(frozen=True)
class Sampler:
    """One set's operator, bound to the arrays that a tile's task receives."""

    operator: Operator
    formulas: Mapping[str, BoundFormula]
    grid_shape: tuple[int, int]
    members: int
    heights: HeightScale | None

    def identify(self, records: Records) -> np.ndarray:
        """(observation, time, corner) identifiers of the profiles that the observations need."""
        columns = self.grid_shape[0] * self.grid_shape[1]
        return records["times"].astype(np.int64)[:, :, None] * columns + records["columns"][:, None, :]

    def pack(
        self, arrays: Sequence[np.ndarray], window: TileSlices, wanted: np.ndarray, skip: Container[str] = ()
    ) -> Packed:
        times, columns = np.divmod(wanted, self.grid_shape[0] * self.grid_shape[1])
        where = times, *self.within(window, columns)
        by_role = {}
        for role, formula in self.formulas.items():
            if role in skip or not formula.terms:
                continue
            terms = [pack(block, *where) for block in formula.blocks(arrays)]
            if formula.evaluate is unchanged:
                by_role[role] = terms[0]
            else:
                blocks = (term.astype(np.float64, copy=False).T[:, None, :, :, None] for term in terms)
                by_role[role] = np.ascontiguousarray(formula.evaluate(*blocks)[:, 0, :, :, 0].T, np.float64)
        return Packed(wanted, by_role)

    def sample_tile(self, arrays: Sequence[np.ndarray], window: TileSlices, records: Records) -> Simulated:
        """`sample` for observations whose stencils lie within the tile."""
        sources: dict[str, Source] = {}
        if self.operator.needs_few_levels and self.formulas["values"].evaluate is unchanged:
            (block,) = self.formulas["values"].blocks(arrays)
            times = records["times"].astype(np.int64)
            sources["values"] = InBlock(block, times, *self.within(window, records["columns"]))
        if all(role in sources or not formula.terms for role, formula in self.formulas.items()):
            return self._sample(sources, records)
        packed = self.pack(arrays, window, distinct(self.identify(records)), skip=sources)
        return self._sample(sources | self._located(packed, records), records)

    def sample(self, packed: Packed, records: Records) -> Simulated:
        """H(x) from the profiles that the observations need."""
        return self._sample(self._located(packed, records), records)

    def within(self, window: TileSlices, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.divmod(flat.astype(np.int64, copy=False), self.grid_shape[1])
        return rows - window[0].start, columns - window[1].start

    def _located(self, packed: Packed, records: Records) -> dict[str, Source]:
        corners = np.searchsorted(packed.identifiers, self.identify(records))
        return {role: InProfiles(profiles, corners) for role, profiles in packed.by_role.items()}

    def _sample(self, sources: Mapping[str, Source], records: Records) -> Simulated:
        uniform = {
            role: np.array(formula.evaluate(), np.float64).reshape(1, -1, 1)
            for role, formula in self.formulas.items()
            if not formula.terms
        }
        few = {"values"} if self.operator.needs_few_levels else set()
        levels = max(2 if role in few else source.levels for role, source in sources.items())
        count, step = len(records["weights"]), max(_BATCH_VALUES // (levels * self.members), _SMALLEST_BATCH)
        values, parts = np.empty((count, self.members)), []
        for start in range(0, count, step):
            rows = slice(start, start + step)
            batch = {name: column[rows] for name, column in records.items()}
            profiles = Profiles(sources, uniform, rows, batch["weights"], batch["time_weights"])
            values[rows], beyond = self.operator.apply(profiles, batch)
            no_heights = np.empty((2, len(beyond), 0))
            parts.append(
                (
                    beyond,
                    *(
                        self.heights.of_observations(self.operator, profiles, batch)
                        if self.heights
                        else no_heights
                    ),
                )
            )
        return Simulated(values, *map(np.concatenate, zip(*parts, strict=True)))


class TileSample(NamedTuple):
    """A tile's first results, with an entry per set."""

    interior: list[Simulated | None]
    exported: list[Packed | None]


def sample_interior(
    samplers: Sequence[Sampler],
    shares: Sequence[TileShare],
    window: TileSlices,
    arrays: Sequence[np.ndarray],
) -> TileSample:
    result = TileSample([], [])
    for sampler, (interior, _, exported) in zip(samplers, shares, strict=True):
        observed = len(interior["columns"])
        result.interior.append(sampler.sample_tile(arrays, window, interior) if observed else None)
        result.exported.append(sampler.pack(arrays, window, exported) if len(exported) else None)
    return result


def sample_border(
    samplers: Sequence[Sampler],
    shares: Sequence[TileShare],
    interior: Sequence[Simulated | None],
    around: Sequence[Sequence[Packed | None]],
) -> list[Simulated | None]:
    """For each set, the samples of all the tile's observations: interior first, then border."""
    samples = []
    for number, (sampler, share) in enumerate(zip(samplers, shares, strict=True)):
        parts = [interior[number]]
        if len(share.border["columns"]):
            exports = [export for tile in around if (export := tile[number]) is not None]
            parts.append(sampler.sample(_merge(exports, sampler.identify(share.border)), share.border))
        present = [part for part in parts if part is not None]
        samples.append(Simulated.joined(present) if present else None)
    return samples


def members_present(
    samplers: Sequence[Sampler], arrays: Sequence[np.ndarray], window: TileSlices, columns: np.ndarray
) -> np.ndarray:
    """(set, member): does the member have any value of the observed variable in these columns of a tile?"""
    present, (ys, xs) = (
        np.ones((len(samplers), samplers[0].members), bool),
        samplers[0].within(window, columns),
    )
    for number, sampler in enumerate(samplers):
        block = sampler.formulas["values"].blocks(arrays)[0]  # a land mask may follow
        for member in np.flatnonzero(~np.isfinite(block[:, 0, 0, ys[0], xs[0]])):
            present[number, member] = np.isfinite(block[member][..., ys, xs]).any()
    return present


def distinct(identifiers: np.ndarray) -> np.ndarray:
    ordered = np.sort(identifiers, axis=None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if len(ordered) else ordered


def _merge(exports: Sequence[Packed], needed: np.ndarray) -> Packed:
    identifiers = distinct(needed)
    shapes = exports[0].by_role
    by_role = {
        role: np.empty((len(identifiers), *each.shape[1:]), each.dtype) for role, each in shapes.items()
    }
    for export in exports:
        _, targets, sources = np.intersect1d(identifiers, export.identifiers, True, return_indices=True)
        for role, profiles in export.by_role.items():
            by_role[role][targets] = profiles[sources]
    return Packed(identifiers, by_role)

"""H(x) for several sets over all the grids of a state.

An observation belongs to a *region*: the tile in which its set's first variable is sampled. If the set
reads further variables, perhaps on other grids, their samples are brought to that region and combined. An
observation of a period is sampled at several instants, which are then summed.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoda.engine.runners import Runner
from geoda.engine.tiles import Tiling
from geoda.operators.base import Records
from geoda.operators.heights import HeightScale
from geoda.operators.periods import Reduction
from geoda.operators.placement import PlacedSet
from geoda.operators.sampling import Sampling, bind_sampler
from geoda.operators.tile_sampling import Sampler, Simulated
from geoda.state.blocks import TileInputs
from geoda.state.model import Field, HorizontalGrid

_Component = tuple[str, int]  # a set's name, and which of its variables


@dataclass
class _OnGrid:
    inputs: TileInputs
    components: dict[_Component, PlacedSet] = field(default_factory=dict)
    samplers: list[Sampler] = field(default_factory=list)


class Observer:
    """The sets, bound to the variables that they read."""

    def __init__(
        self,
        state: xr.Dataset,
        member_dim: str | None,
        sets: Sequence[PlacedSet],
        heights: Mapping[str, HeightScale] | None = None,
        fields: Sequence[Field] = (),
    ) -> None:
        self._sets = {placed.observations.name: placed.at_instants or placed for placed in sets}
        self._of_periods = {placed.observations.name: placed for placed in sets if placed.instants}
        self._grids: dict[HorizontalGrid, _OnGrid] = {}
        for name, placed in self._sets.items():
            for number, part in enumerate((placed, *placed.further)):
                own = self._grids.setdefault(part.field.horizontal, _OnGrid(TileInputs(state, member_dim)))
                own.components[name, number] = part
                scale = heights[name] if heights and not number else None
                own.samplers.append(bind_sampler(part, own.inputs, scale, fields))

    @property
    def inputs(self) -> dict[HorizontalGrid, TileInputs]:
        return {grid: own.inputs for grid, own in self._grids.items()}

    def assign(self, tilings: Mapping[HorizontalGrid, Tiling], runner: Runner) -> "Regions":
        samplings, homes = [], []
        for grid, own in self._grids.items():
            parts = list(own.components.values())
            samplings.append(Sampling.assign(parts, own.samplers, own.inputs, tilings[grid], runner))
            homes += [dict(zip(own.components, each, strict=True)) for each in samplings[-1].positions]
        if all(placed.combination is None for placed in self._sets.values()) and not self._of_periods:
            return Regions(samplings, [{name: at for (name, _), at in home.items()} for home in homes], None)

        whereabouts = _whereabouts(self._sets, homes)
        positions, merges = [], []
        for number, home in enumerate(homes):
            led = {name: at for (name, part), at in home.items() if part == 0}
            if any(len(at) for at in led.values()):
                reductions = {}
                for name in led.keys() & self._of_periods.keys():
                    led[name], reductions[name] = _reduction(self._of_periods[name], led[name])
                positions.append(led)
                merges.append(_Merge.plan(self._sets, whereabouts, homes, number, reductions))
        return Regions(samplings, positions, merges)


class Sampled(NamedTuple):
    by_region: list[Any]  # a list with each set's Simulated or None
    present: list[list[Any]]  # by grid and tile, if it was asked for


@dataclass(frozen=True)
class Regions:
    """The sets, assigned to the tiles of their grids, and ready to sample any state on those grids."""

    _samplings: list[Sampling]
    positions: list[dict[str, np.ndarray]]  # for each region and set, the observations in sampled order
    _merges: list["_Merge"] | None

    def for_analysis(self) -> "Regions":
        return replace(self, _samplings=[each.for_analysis() for each in self._samplings])

    def sample(self, state: xr.Dataset, runner: Runner, *, find_present: bool = False) -> Sampled:
        samples = [each.run(state, runner, find_present=find_present) for each in self._samplings]
        homes = [home for each in samples for home in each.by_tile]
        if self._merges is not None:
            calls = [(merge, [homes[number] for number in merge.homes]) for merge in self._merges]
            homes = runner.map("combine", _Merge.apply, calls)
        return Sampled(homes, [each.present for each in samples])


class _Fetch(NamedTuple):
    """Rows of one home's samples, and where they go."""

    home: int  # among the homes that the task receives
    slot: int
    rows: np.ndarray
    targets: np.ndarray


class _Combining(NamedTuple):
    slot: int
    function: Callable[[list[np.ndarray], Records], np.ndarray] | None
    records: Records
    further: list[list[_Fetch]]
    reduction: Reduction | None


@dataclass(frozen=True)
class _Merge:
    homes: list[int]  # the region's own comes first
    by_set: list[_Combining]

    @classmethod
    def plan(
        cls,
        sets: Mapping[str, PlacedSet],
        whereabouts: Mapping[_Component, np.ndarray],
        homes: Sequence[Mapping[_Component, np.ndarray]],
        own: int,
        reductions: Mapping[str, Reduction],
    ) -> "_Merge":
        needed, by_set = {own: 0}, []
        for slot, ((name, part), at) in enumerate(homes[own].items()):
            combination = sets[name].combination
            if part:
                continue
            if combination is None:
                by_set.append(_Combining(slot, None, {}, [], reductions.get(name)))
                continue
            further = []
            for part in range(1, 1 + len(sets[name].further)):
                home_of, row_of = whereabouts[name, part][:, at]
                fetches = []
                for home in np.unique(home_of).tolist():
                    targets, there = np.flatnonzero(home_of == home), list(homes[home]).index((name, part))
                    fetches.append(
                        _Fetch(needed.setdefault(home, len(needed)), there, row_of[targets], targets)
                    )
                further.append(fetches)
            records = {key: column[at] for key, column in combination.records.items()}
            by_set.append(_Combining(slot, combination.function, records, further, reductions.get(name)))
        return cls(list(needed), by_set)

    def apply(self, homes: Sequence[Sequence[Any]]) -> list[Simulated | None]:
        samples = []
        for slot, function, records, further, reduction in self.by_set:
            sample = homes[0][slot]
            if sample is not None and function is not None:
                values, beyond = [sample.values], sample.beyond.copy()
                for fetches in further:
                    values.append(np.empty_like(values[0]))
                    for home, there, rows, targets in fetches:
                        values[-1][targets] = homes[home][there].values[rows]
                        beyond[targets] |= homes[home][there].beyond[rows]
                sample = sample._replace(values=function(values, records), beyond=beyond)
            if sample is not None and reduction is not None:
                first, beyond = reduction.order[reduction.starts], sample.beyond[reduction.order]
                beyond = np.logical_or.reduceat(beyond, reduction.starts)
                sample = Simulated(
                    reduction.of_values(sample.values),
                    beyond,
                    sample.heights[first],
                    sample.height_weights[first],
                )
            samples.append(sample)
        return samples


def _reduction(placed: PlacedSet, rows: np.ndarray) -> tuple[np.ndarray, Reduction]:
    """The observations whose instants a region sampled in these rows, and how to reduce those to them."""
    instants, order = placed.instants, np.argsort(rows)
    assert instants is not None
    observations, starts = np.unique(instants.observation[rows[order]], return_index=True)
    return observations, Reduction(
        order, starts, instants.weight[rows[order]], instants.statistic, placed.turn
    )


def _whereabouts(
    sets: Mapping[str, PlacedSet], homes: Sequence[Mapping[_Component, np.ndarray]]
) -> dict[_Component, np.ndarray]:
    """For each further variable of a set, every observation's home and its row there."""
    found = {
        (name, part): np.zeros((2, len(placed.status)), np.int64)
        for name, placed in sets.items()
        for part in range(1, 1 + len(placed.further))
    }
    for number, home in enumerate(homes):
        for component in home.keys() & found.keys():
            at = home[component]
            found[component][0, at], found[component][1, at] = number, np.arange(len(at))
    return found

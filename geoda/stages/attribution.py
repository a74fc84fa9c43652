"""A pass over the tiles that shares out a change of error among the observations (equation 19)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoda.engine.tiles import TilePlace, table_near
from geoda.kernels.domain import Block, Domain
from geoda.kernels.influence import attribute
from geoda.kernels.table import ObservationTable
from geoda.operators.base import TileVariable
from geoda.stages.observing import observe_prior
from geoda.stages.problem import Group, Problem
from geoda.stages.screening import screen
from geoda.stages.tiled import TiledProblem
from geoda.state.blocks import BoundArray
from geoda.state.moments import Members


class _Verified(NamedTuple):
    """Where a task finds a verified variable and its weighted anomalies, and which sets may change it."""

    bound: TileVariable
    weighted: BoundArray
    group: Group


class _Shares(NamedTuple):
    """Some observations, as in an `ObservationTable`, and their parts of the change in one tile."""

    source: np.ndarray
    number: np.ndarray
    part: np.ndarray


def attributed(
    problem: Problem, weighted: Mapping[str, xr.Variable], *, of_prior: bool
) -> dict[str, np.ndarray]:
    """By set, each observation's part of Σ g δx̄. `weighted` holds, by variable, the anomalies times g."""
    tiled = TiledProblem.of(problem)
    screened, calls = screen(tiled, observe_prior(tiled)), []
    for grid, (inputs, variables) in tiled.updated.items():
        verified = tuple(
            _Verified(
                each.bound,
                inputs.beside(problem.layout.fields[name], weighted[name]),
                problem.groups[problem.group_of[name]],
            )
            for name, each in variables.items()
            if name in weighted
        )
        if not verified:
            continue
        arrays = tiled.runner.read_all(inputs.variables(problem.state), tiled.tilings[grid])
        for own, (place, near) in zip(arrays, tiled.neighbourhoods(grid), strict=True):
            regions = [screened.tables[n] for n in near]
            calls.append((own, verified, screened.members, place, regions, of_prior))

    totals = {name: np.zeros(len(status)) for name, status in problem.statuses.items()}
    for tile in tiled.runner.values(tiled.runner.map("attribute", _of_tile, calls)):
        for shares in tile:
            for name, total in totals.items():
                own = shares.source == problem.source(name)
                total[shares.number[own]] += shares.part[own]
    return totals


def _of_tile(
    arrays: Sequence[np.ndarray],
    verified: Sequence[_Verified],
    members: Members,
    place: TilePlace,
    regions: Sequence[ObservationTable],
    of_prior: bool,
) -> list[_Shares]:
    shares = []
    for method, sources in {each.group.sources: each.group for each in verified}.values():
        near = table_near(place.box, regions, method.reach_km, len(members.in_use))
        blocks = []
        for bound, weighted, _ in (each for each in verified if each.group.sources == sources):
            for block, state in zip(weighted.blocks(arrays), bound.masked_blocks(arrays), strict=True):
                values = block[members.in_use]
                values = np.where(np.isfinite(values + state[members.in_use]).all(axis=0), values, 0.0)
                blocks.append(Block(values, values, bound.heights(arrays), bound.seconds))
        domain = Domain(blocks, place.latitude, place.longitude, np.arange(len(members.in_use)))
        by_column = np.concatenate(
            [each.prior.reshape(len(domain.in_use), -1, len(domain.points)) for each in blocks], axis=1
        ).T
        if len(table := near.from_sources(sources)):
            parts = attribute(
                domain, table, method.localization, method.error_models, by_column, of_prior=of_prior
            )
            shares.append(_Shares(table.source, table.number, parts))
    return shares

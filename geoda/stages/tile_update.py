"""The task that updates one tile: from its arrays to a domain, through the method, and back."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geoda.engine.tiles import TilePlace, table_near
from geoda.kernels.domain import Block, Domain, Moments, update
from geoda.kernels.ensemble_checks import Survey
from geoda.kernels.influence import information_maps, revise_factors
from geoda.kernels.table import ObservationTable
from geoda.methods.inflation import Relaxation
from geoda.methods.transforms import Logarithm, VariableTransform, clip
from geoda.operators.base import TileVariable
from geoda.stages.notices import Tally
from geoda.stages.problem import Group
from geoda.state.blocks import BoundArray
from geoda.state.moments import Members, mean_and_deviation

Part = tuple[str, str]
"""A gridded output: a variable and "members" or a statistic; or a grid's first variable and "count"."""
INFORMATION = ("degrees_of_freedom", "information_gain")


@dataclass(frozen=True, kw_only=True)
class UpdatedVariable:
    """How one variable is updated, and where a task finds it and the arrays that go with it."""

    bound: TileVariable
    group: int
    is_parameter: bool
    transform: VariableTransform | None
    limits: tuple[float, float] | None
    static_error: BoundArray | None
    static_number: int
    """Its place among the variables that have a static error."""
    fixed_anomalies: BoundArray | None
    factor: BoundArray | None
    """The adaptive inflation factor, unless that starts as one number."""


class _Piece(NamedTuple):
    """One block of a variable. There are several if it has further dimensions, such as size bins."""

    name: str
    variable: UpdatedVariable
    number: int
    stored: np.ndarray
    prior: np.ndarray  # the same, with NaN on land
    block: Block  # what the solver sees: transformed, if the variable has a transform
    outputs: dict[str, np.ndarray]  # by the second half of their `Part`


@dataclass(frozen=True, kw_only=True)
class TileUpdate:
    """What is the same for all the tiles of a grid."""

    variables: dict[str, UpdatedVariable]
    parts: tuple[Part, ...]
    """The order of the outputs."""
    groups: tuple[Group, ...]
    single_state: bool
    static_variables: int
    has_fixed_ensemble: bool
    inflation: float
    adaptive: float
    relaxation: Relaxation
    maps_information: bool

    @cached_property
    def own_groups(self) -> set[int]:
        return {each.group for each in self.variables.values()}

    def reads_tables(self, group: int) -> bool:
        """Whether the tasks need that group's observations themselves."""
        is_needed = (
            self.groups[group].method.needs_local_observations or self.adaptive > 0 or self.maps_information
        )
        return is_needed and group in self.own_groups

    def fill(
        self,
        outputs: Sequence[np.ndarray],
        arrays: Sequence[np.ndarray],
        members: Members,
        place: TilePlace,
        regions: Sequence[Sequence[ObservationTable]],
        shared: Sequence[Any],
        covariates: np.ndarray | None,
    ) -> Tally:
        """Fill the tile's part of each output. `regions` and `shared` have an entry for each group."""
        tally, counts = Tally(), outputs[-1]
        counts[...] = 0
        for group, pieces in self._pieces_by_group(outputs, arrays).items():
            method, sources = self.groups[group]
            table = table_near(
                place.box,
                regions[group],
                np.inf if pieces[0].variable.is_parameter else method.reach_km,
                len(members.in_use),
            ).from_sources(sources)
            domain = self._domain(pieces, arrays, place, members)
            if covariates is not None:
                domain = replace(domain, covariates=covariates.reshape(place.latitude.size, -1))
            # What no observation may change is not inflated: its spread would grow from cycle to cycle.
            inflation = self.inflation if sources and not self.single_state else 1.0

            solver = method.solver(domain, table, shared[group])
            moments = update(domain, self.relaxation.around(solver, domain), inflation)

            if self.adaptive:
                factors = domain.statistics["inflation"] = _factors(pieces, arrays, inflation)
                revise_factors(factors, self.adaptive, domain, table, method.localization)
            if self.maps_information:
                maps = information_maps(domain, table, method.localization, method.error_models)
                domain.statistics.update(zip(INFORMATION, np.moveaxis(maps, 2, 0), strict=True))
            np.maximum(counts, domain.counts.reshape(counts.shape), out=counts)
            for piece, values, own in zip(pieces, _spans(pieces), moments, strict=True):
                shape = piece.prior.shape[1:]
                further = {kind: each[:, values].T.reshape(shape) for kind, each in domain.statistics.items()}
                tally.counts[piece.name, "clipped"] += _store(piece, own, further, domain.in_use, inflation)
                tally.counts[piece.name, "partly_missing"] += own.partly_missing
                if not self.single_state:
                    tally.add_survey(piece.name, own.survey)
                elif domain.fixed is not None:
                    anomalies = domain.fixed[:, values].reshape(-1, len(members.in_use))
                    tally.add_survey(piece.name, Survey.of(_by_column(piece.prior).ravel(), anomalies))
        return tally

    def _pieces_by_group(
        self, outputs: Sequence[np.ndarray], arrays: Sequence[np.ndarray]
    ) -> dict[int, list[_Piece]]:
        targets, pieces, heights = defaultdict[str, dict[str, Any]](dict), defaultdict(list), {}
        for (name, kind), output in zip(self.parts[:-1], outputs, strict=False):
            bound = self.variables[name].bound
            targets[name][kind] = (bound.view if kind == "members" else bound.statistics_view).blocks(output)
        for name, variable in self.variables.items():
            bound = variable.bound
            if id(bound.height) not in heights:
                heights[id(bound.height)] = bound.heights(arrays)
            for number, (stored, prior) in enumerate(
                zip(bound.blocks(arrays), bound.masked_blocks(arrays), strict=True)
            ):
                own = {kind: blocks[number] for kind, blocks in targets[name].items()}
                before, after = (
                    variable.transform.forward(prior) if variable.transform else prior,
                    own["members"],
                )
                if variable.transform or after.dtype != before.dtype:
                    after = np.empty_like(before)
                block = Block(before, after, heights[id(bound.height)], bound.seconds)
                pieces[variable.group].append(_Piece(name, variable, number, stored, prior, block, own))
        return pieces

    def _domain(
        self, pieces: Sequence[_Piece], arrays: Sequence[np.ndarray], place: TilePlace, members: Members
    ) -> Domain:
        in_use = np.arange(1) if self.single_state else members.in_use
        domain = Domain([piece.block for piece in pieces], place.latitude, place.longitude, in_use)
        shape = place.latitude.size, domain.values
        static = np.zeros((*shape, self.static_variables)) if self.static_variables else None
        fixed = np.zeros((*shape, len(members.in_use))) if self.has_fixed_ensemble else None
        for piece, values in zip(pieces, _spans(pieces), strict=True):
            variable = piece.variable
            if static is not None and variable.static_error:
                static[:, values, variable.static_number] = _by_column(
                    variable.static_error.blocks(arrays)[piece.number]
                )[..., 0]
            if fixed is not None and variable.fixed_anomalies:
                fixed[:, values] = _by_column(variable.fixed_anomalies.blocks(arrays)[piece.number])[
                    ..., members.in_use
                ]
        parameters = [piece.name for piece in pieces if piece.variable.is_parameter]
        return replace(domain, static=static, fixed=fixed, parameters=parameters)


def _factors(pieces: Sequence[_Piece], arrays: Sequence[np.ndarray], uniform: float) -> np.ndarray:
    """The factors (column, value) that inflated the prior."""
    factors = []
    for piece in pieces:
        field = piece.variable.factor
        own = (
            np.nan_to_num(field.blocks(arrays)[piece.number], nan=1.0)
            if field
            else np.full(piece.prior[:1].shape, uniform)
        )
        factors.append(_by_column(own)[..., 0])
    return np.ascontiguousarray(np.concatenate(factors, axis=1))


def _store(
    piece: _Piece, moments: Moments, further: Mapping[str, np.ndarray], in_use: np.ndarray, inflation: float
) -> int:
    """Fill a solved piece's outputs, in its own units and bounds. Returns the number of values clipped."""
    variable, analysis, transform = piece.variable, piece.outputs["members"], piece.variable.transform
    before, after, clipped = piece.block.prior, piece.block.analysis, 0
    found = {kind: values for kind, values in vars(moments).items() if isinstance(values, np.ndarray)}
    moments_of = transform.moments if transform else mean_and_deviation
    if transform:
        grown = moments.prior_mean + np.sqrt(inflation) * (before - moments.prior_mean)
        found["prior_mean"], _ = moments_of(piece.prior[in_use])
        _, found["prior_spread"] = moments_of(transform.back(grown, before, piece.prior)[in_use])
        analysis[...] = transform.back(after, before, piece.prior)
    elif after is not analysis:
        analysis[...] = after
    if variable.limits is not None:
        found["clipped"], clipped = clip(analysis, *variable.limits)
    if transform or variable.limits is not None:
        found["analysis_mean"], found["analysis_spread"] = moments_of(analysis[in_use])
    if variable.bound.mask is not None:
        np.copyto(analysis, piece.stored, where=np.isnan(piece.prior))

    difference = transform.increment if transform else np.subtract
    found["increment"] = difference(found["analysis_mean"], found["prior_mean"])
    for kind, values in further.items():
        is_relative = isinstance(transform, Logarithm) and kind in ("prior_spread", "analysis_spread")
        found[kind] = values * found[kind.replace("spread", "mean")] if is_relative else values
    # The inflation factor is left whole: in the next cycle the mask may lie elsewhere.
    for kind in found.keys() & {*further, "clipped"} - {"inflation"}:
        found[kind] = np.where(np.isnan(found["prior_mean"]), np.nan, found[kind])
    if "spread_reduction" in piece.outputs:
        prior, left = (found[kind].astype(np.float64) for kind in ("prior_spread", "analysis_spread"))
        found["spread_reduction"] = (prior - left) / np.where(prior == 0, 1.0, prior)
    for kind in piece.outputs.keys() - {"members"}:
        piece.outputs[kind][0] = found[kind]
    return clipped


def _by_column(block: np.ndarray) -> np.ndarray:
    """A block as (column, value, member)."""
    members, times, levels, rows, columns = block.shape
    return block.reshape(members, times * levels, rows * columns).T


def _spans(pieces: Sequence[_Piece]) -> list[slice]:
    """Each piece's part of a column's values."""
    stops = np.cumsum([piece.block.values_per_column for piece in pieces])
    return [
        slice(stop - piece.block.values_per_column, stop) for piece, stop in zip(pieces, stops, strict=True)
    ]

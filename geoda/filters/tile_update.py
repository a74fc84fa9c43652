"""The second pass over one tile: from its prior and the observations near it to its analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoda.filters.moments import mean_and_deviation
from geoda.filters.notices import Tally
from geoda.filters.recipe import Recipe
from geoda.filters.regions import Columns, table_near
from geoda.filters.screening import Members
from geoda.filters.solvers import Companions, Evidence, GlobalSolution, solver_for
from geoda.filters.tables import from_sources
from geoda.filters.transforms import Logarithm, Transform, clip
from geoda.filters.variables import TileVariable
from geoda.kernels.influence import information_maps
from geoda.kernels.survey import Survey
from geoda.kernels.table import ObservationTable
from geoda.kernels.update import Block, Moments, Tile, update

# A gridded output: (variable, "members" or a statistic), or a grid's (first variable, "count").
Part = tuple[str, str]
_INFORMATION = ("degrees_of_freedom", "information_gain")


@dataclass(frozen=True)
class UpdatedVariable:
    bound: TileVariable
    group: int
    static: int | None  # its place among the variables that have a static error
    transform: Transform | None
    limits: tuple[float, float] | None

    def statistics(self, recipe: Recipe) -> list[str]:
        spread = ["analysis_spread"] * (not recipe.single_state or recipe.analysis_error)
        optional = ["clipped"] * (self.limits is not None) + ["inflation"] * (recipe.adaptive > 0)
        optional += ["spread_reduction"] * recipe.maps + list(_INFORMATION) * recipe.maps_solves
        return ["increment", "prior_spread", "analysis_mean", *spread, *optional]


class _Piece(NamedTuple):
    """One block of a variable, with all that goes in and comes out."""

    name: str
    variable: UpdatedVariable
    stored: np.ndarray
    prior: np.ndarray  # the same, with NaN on land
    solved: Block  # transformed, in float64, if the variable has a transform
    companions: dict[str, np.ndarray]
    outputs: dict[str, np.ndarray]


@dataclass(frozen=True)
class TileUpdate:
    variables: dict[str, UpdatedVariable]
    parts: tuple[Part, ...]  # the order of the outputs
    recipe: Recipe
    static_variables: int

    def fill(
        self,
        outputs: Sequence[np.ndarray],
        arrays: Sequence[np.ndarray],
        members: Members,
        columns: Columns,
        regions: Sequence[ObservationTable],
        global_solutions: Sequence[GlobalSolution] | None,
        solved: Sequence[ObservationTable],
        inverse: np.ndarray | None,
    ) -> Tally:
        recipe, tally = self.recipe, Tally()
        near, solved_near = (
            table_near(columns.box, each, recipe.km, len(members.in_use)) for each in (regions, solved)
        )
        evidence = Evidence(near, global_solutions, solved_near, inverse)
        in_use = np.arange(1) if recipe.single_state else members.in_use
        pieces = self._pieces(dict(zip(self.parts, outputs, strict=True)), arrays)
        outputs[-1][...] = 0
        for group in dict.fromkeys(piece.variable.group for piece in pieces):
            own = [piece for piece in pieces if piece.variable.group == group]
            tile = Tile([piece.solved for piece in own], columns.latitude, columns.longitude, in_use)
            inflation = recipe.inflation_of(group)
            counts = np.zeros(tile.latitude.size, np.int32)
            companions = self._companions(tile, own, members, inflation)
            solver = solver_for(tile, recipe, group, evidence, companions, counts)
            moments = update(tile, solver, 1.0 if recipe.single_state else inflation)
            np.maximum(outputs[-1], counts.reshape(outputs[-1].shape), out=outputs[-1])
            by_column = self._further_statistics(companions)
            if recipe.maps_solves:
                table = from_sources(near, recipe.groups[group], recipe)
                by_column |= zip(
                    _INFORMATION,
                    np.moveaxis(information_maps(tile, table, recipe.cutoffs, recipe.models), 2, 0),
                    strict=True,
                )
            by_piece = zip(own, moments, _by_piece(own, by_column), strict=True)
            for piece, its_moments, further in by_piece:
                tally += self._store(piece, its_moments, further, in_use, inflation)
                if "anomalies" in piece.companions:
                    fixed = piece.companions["anomalies"][members.in_use].reshape(len(members.in_use), -1)
                    tally += Tally(surveys={piece.name: Survey.of(piece.prior.ravel(), fixed.T)})
        return tally

    def _pieces(self, outputs: Mapping[Part, np.ndarray], arrays: Sequence[np.ndarray]) -> list[_Piece]:
        pieces, heights = [], dict[int, np.ndarray | None]()
        for name, variable in self.variables.items():
            bound = variable.bound
            if id(bound.height) not in heights:
                heights[id(bound.height)] = bound.heights(arrays)
            companions = {role: bound.companion(role, arrays) for role in bound.companions}
            targets = {
                kind: bound.statistics_view.blocks(outputs[name, kind])
                for kind in variable.statistics(self.recipe)
            }
            targets["members"] = bound.view.blocks(outputs[name, "members"])
            blocks = zip(bound.blocks(arrays), bound.masked_blocks(arrays), strict=True)
            for number, (stored, prior) in enumerate(blocks):
                before, after = prior, targets["members"][number]
                if variable.transform:
                    before = variable.transform.forward(prior)
                if variable.transform or after.dtype != before.dtype:
                    after = np.empty_like(before)
                block = Block(before, after, heights[id(bound.height)], bound.seconds)
                own = ({key: views[number] for key, views in each.items()} for each in (companions, targets))
                pieces.append(_Piece(name, variable, stored, prior, block, *own))
        return pieces

    def _companions(
        self, tile: Tile, pieces: Sequence[_Piece], members: Members, inflation: float
    ) -> Companions:
        recipe, shape = self.recipe, (tile.latitude.size, tile.values)
        fixed = recipe.single_state and recipe.static_weight < 1
        found = Companions(
            static=np.zeros((*shape, max(self.static_variables, 1))) if recipe.static_weight else None,
            anomalies=np.zeros((*shape, len(members.in_use))) if fixed else None,
            factors=np.full(shape, inflation) if recipe.adaptive else None,
            explained=np.zeros(shape) if recipe.analysis_error else None,
        )
        for piece, values in zip(pieces, _spans(pieces), strict=True):
            by_column = {
                role: block.reshape(len(block), -1, shape[0]).T for role, block in piece.companions.items()
            }
            if found.static is not None and "error" in by_column:
                found.static[:, values, piece.variable.static] = by_column["error"][..., 0]
            if found.anomalies is not None and "anomalies" in by_column:
                found.anomalies[:, values] = by_column["anomalies"][..., members.in_use]
            if found.factors is not None and "factor" in by_column:
                found.factors[:, values] = np.nan_to_num(by_column["factor"][..., 0], nan=1.0)
        return found

    def _further_statistics(self, companions: Companions) -> dict[str, np.ndarray]:
        """Those that do not follow from the members, as (column, value)."""
        recipe, by_column = self.recipe, {}
        if companions.factors is not None:
            by_column["inflation"] = companions.factors
        if recipe.single_state:
            variance = 0.0
            if companions.static is not None:
                variance = recipe.static_weight * np.square(companions.static).sum(axis=2)
            if companions.anomalies is not None:
                factor = (1 - recipe.static_weight) * recipe.inflation / (companions.anomalies.shape[2] - 1)
                variance = variance + factor * np.square(companions.anomalies).sum(axis=2)
            by_column["prior_spread"] = np.sqrt(variance)
            if companions.explained is not None:
                by_column["analysis_spread"] = np.sqrt(np.maximum(variance - companions.explained, 0.0))
        return by_column

    def _store(
        self,
        piece: _Piece,
        moments: Moments,
        further: dict[str, np.ndarray],
        in_use: np.ndarray,
        inflation: float,
    ) -> Tally:
        variable, analysis, transform = piece.variable, piece.outputs["members"], piece.variable.transform
        before, after = piece.solved.prior, piece.solved.analysis
        found = {key: value for key, value in vars(moments).items() if isinstance(value, np.ndarray)}
        tally = Tally(surveys={} if self.recipe.single_state else {piece.name: moments.survey})
        tally.counts[piece.name, "partly_missing"] = moments.partly_missing
        moments_of = transform.moments if transform else mean_and_deviation
        if transform:
            grown = moments.prior_mean + np.sqrt(inflation) * (before - moments.prior_mean)
            found["prior_mean"], _ = moments_of(piece.prior[in_use])
            _, found["prior_spread"] = moments_of(transform.back(grown, before, piece.prior)[in_use])
            analysis[...] = transform.back(after, before, piece.prior)
        elif after is not analysis:
            analysis[...] = after
        if variable.limits is not None:
            found["clipped"], tally.counts[piece.name, "clipped"] = clip(analysis, *variable.limits)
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
        for kind, target in piece.outputs.items():
            if kind != "members":
                target[0] = found[kind]
        return tally


def _by_piece(pieces: Sequence[_Piece], by_column: Mapping[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    return [
        {kind: each[:, values].T.reshape(piece.prior.shape[1:]) for kind, each in by_column.items()}
        for piece, values in zip(pieces, _spans(pieces), strict=True)
    ]


def _spans(pieces: Sequence[_Piece]) -> list[slice]:
    """Each piece's part of a column's values."""
    stops = np.cumsum([piece.solved.values_per_column for piece in pieces])
    return [
        slice(stop - piece.solved.values_per_column, stop) for piece, stop in zip(pieces, stops, strict=True)
    ]

"""Smooth random perturbations: an ensemble from one field, model noise, and additive inflation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from geoda import checks, directions
from geoda.engine.runners import Output, runner_for
from geoda.engine.tiles import choose_tiling
from geoda.errors import InputError
from geoda.kernels import waves
from geoda.kernels.table import EVERYWHERE, Cutoffs
from geoda.methods.amounts import Deviations, deviations
from geoda.methods.correlations import Correlation, GridCorrelation, Points, fields_of, from_text, scales_of
from geoda.methods.covariates import BACKGROUND, on_grid, placed_on
from geoda.methods.localization import GaspariCohn
from geoda.methods.observation_errors import label_key
from geoda.methods.variables import updated_fields, without_only_member, without_packing
from geoda.operators.base import TileVariable
from geoda.operators.heights import HeightScale
from geoda.state.annotations import as_dataset
from geoda.state.blocks import BoundArray, TileInputs
from geoda.state.default_fill import mask_default_fill
from geoda.state.layout import describe
from geoda.state.model import Field, Formula
from geoda.state.moments import member_mean
from geoda.state.parameters import is_parameter, with_parameters


def perturb(
    state: xr.Dataset | xr.DataArray,
    *,
    spread: Deviations,
    correlation: GaspariCohn | Correlation | None = None,
    members: int | None = None,
    lognormal: bool = False,
    seed: int = 0,
) -> xr.Dataset:
    """Make an ensemble from one state, or give each member of an ensemble noise of its own.

    Parameters
    ----------
    state
        If it is backed by dask, so is the result. The values do not depend on its chunks.
    spread
        The standard deviation: a number, one with a unit such as "20 ppb", a field, or those by variable.
        Variables are independent.
    correlation
        As for `optimal_interpolation`. Without a vertical scale, or one in time, all
        levels or times get the same noise. Parameters, which `spread` must name, need none: their elements
        are independent.
    members
        The size of a new dimension ``member``, whose mean is the state. None: the state is an ensemble.
    lognormal
        Multiply by a positive factor whose mean is one, and whose logarithm has the given spread,
        such as 0.01 or "1%".
    seed
        Use another for each time step.
    """
    state = mask_default_fill(as_dataset(state))
    if members is not None:
        state = without_only_member(state)
        if "member" in state.coords and not state["member"].ndim:  # the label of one that was selected
            state = state.drop_vars("member")
    layout = with_parameters(describe(state), spread if isinstance(spread, Mapping) else ())
    if members is None and layout.member_dim is None:
        raise InputError(f"{layout.origin} has no members. Say how many to make with members=.")
    if members is not None and (layout.member_dim or "member" in {*state.variables, *state.dims}):
        raise InputError(
            f"members= makes a new dimension 'member', but {layout.origin} already has "
            f"{layout.member_dim or 'member'!r}. Leave members= out, or select one."
        )
    fields = updated_fields(state, layout, spread if isinstance(spread, Mapping) else None, "spread")
    lognormal = checks.switch("lognormal", lognormal)
    spreads = deviations("spread", spread, fields, state, role="floating-point", relative=lognormal)
    made = None if members is None else checks.whole("members", members, 2)
    correlation, placed, covariates = from_text(correlation), None, {}
    if isinstance(correlation, Correlation) and (
        gridded := [each for each in fields if not is_parameter(each)]
    ):
        if BACKGROUND in (names := fields_of(correlation)):
            raise InputError(
                "The correlation= of perturbations cannot depend on the background. Leave it out."
            )
        placed = placed_on(correlation, gridded[0].horizontal)
        covariates = {each.name: on_grid(names, state, layout, each) for each in gridded}
    noise = Noise(
        EVERYWHERE if correlation is None and all(map(is_parameter, fields)) else scales_of(correlation),
        made or state.sizes[str(layout.member_dim)],
        checks.whole("seed", seed),
        lognormal,
        centred=made is not None,
        correlation=placed,
    )
    result = state.assign(noise.added_to(state, fields, spreads, covariates=covariates))
    if made:
        label = {"standard_name": "realization", "units": "1"}
        result = result.assign_coords(member=("member", np.arange(made, dtype=np.int32), label))
    return result


@dataclass(frozen=True)
class Noise:
    """Correlated Gaussian noise, as sums of plane waves: the same in any chunks."""

    cutoffs: Cutoffs
    members: int
    seed: int
    lognormal: bool
    centred: bool
    purpose: str = "perturb"  # keeps the draws of unlike uses of one seed apart
    correlation: GridCorrelation | None = None  # in place of the taper

    def added_to(
        self,
        state: xr.Dataset,
        fields: Sequence[Field],
        spreads: Mapping[str, xr.Variable],
        dtype: Any = None,
        covariates: Mapping[str, np.ndarray] | None = None,
    ) -> dict[str, xr.Variable]:
        """Each variable that has a spread, with its noise. A vertical correlation spans all the `fields`."""
        heights, unit, placed = (
            None,
            self.cutoffs.vertical_unit,
            [each for each in fields if not is_parameter(each)],
        )
        if unit and any(field.vertical for field in placed):
            heights = HeightScale.shared_by(placed, unit, self.cutoffs.vertical, describe(state))
        return {
            field.name: self._variable(
                state,
                field,
                spreads[field.name],
                heights.formula(field, placed) if heights and not is_parameter(field) else None,
                dtype,
                (covariates or {}).get(field.name, np.empty((*field.horizontal.shape, 0))),
            )
            for field in fields
            if field.name in spreads
        }

    def _variable(
        self,
        state: xr.Dataset,
        field: Field,
        spread: xr.Variable,
        height: Formula | None,
        dtype: Any,
        covariates: np.ndarray,
    ) -> xr.Variable:
        inputs, prior = TileInputs(state, field.member_dim), state.variables[field.name]
        bound = TileVariable.bind(
            inputs, field, inputs.bind(height, field) if height else None, timed=self.cutoffs.time < np.inf
        )
        spreads = inputs.beside(field, spread)
        sizes: dict[Any, int] = {**({} if field.member_dim else {"member": self.members}), **prior.sizes}
        output = Output(tuple(sizes), tuple(sizes.values()), np.dtype(dtype or prior.dtype))
        variables = inputs.variables(state)
        runner = runner_for(variables)
        # The result, not the input, is what a tile must have room for.
        sized = [*variables, xr.Variable(output.dims, np.broadcast_to(np.float64(0), output.shape))]
        tiling = choose_tiling(field.horizontal, sized, threads=runner.threads)
        latitude, longitude = field.horizontal.centres()
        calls = [
            (
                arrays,
                field.name,
                bound,
                spreads,
                latitude[window],
                longitude[window],
                covariates[window],
                field.member_dim is None,
                field.turn,
                is_parameter(field),
            )
            for arrays, window in zip(runner.read_all(variables, tiling), tiling.windows(), strict=True)
        ]
        (values,), _ = runner.fill("perturb", self._fill, calls, [output], tiling)
        return xr.Variable(output.dims, values, dict(prior.attrs), without_packing(prior.encoding))

    def _fill(
        self,
        outputs: Sequence[np.ndarray],
        arrays: Sequence[np.ndarray],
        name: str,
        variable: TileVariable,
        spreads: BoundArray,
        latitude: np.ndarray,
        longitude: np.ndarray,
        covariates: np.ndarray,
        new_members: bool,
        turn: float | None,
        independent: bool,
    ) -> None:
        rng = np.random.default_rng([self.seed, label_key(f"{self.purpose} {name}")])
        draws = (
            None
            if independent
            else self._draws(
                name, latitude, longitude, covariates, variable.heights(arrays), variable.seconds
            )
        )
        variance: Any = 1.0
        if self.correlation and not independent:
            variance = self.correlation.variance(covariates.reshape(latitude.size, -1)).reshape(
                latitude.shape
            )
        if new_members:
            by_member = [variable.view.blocks(outputs[0][member, ...]) for member in range(self.members)]
            targets = [[blocks[0] for blocks in each] for each in zip(*by_member, strict=True)]
        else:
            targets = [list(block) for block in variable.view.blocks(outputs[0])]
        inputs = variable.blocks(arrays), variable.masked_blocks(arrays), spreads.blocks(arrays)
        for stored, prior, (spread,), members in zip(*inputs, targets, strict=True):
            white = rng.standard_normal((self.members, 1, *prior.shape[2:])) if draws is None else draws
            noise = white * np.nan_to_num(spread)
            if self.lognormal:
                noise = np.exp(np.ascontiguousarray(noise - variance * np.nan_to_num(spread) ** 2 / 2))
            if self.centred:
                # Among the members that have a value, or a missing one would move the others' mean.
                mean = member_mean(np.where(np.isnan(prior), np.nan, noise))
                noise = noise / mean if self.lognormal else noise - mean
            for member, target in enumerate(members):
                before, own = (each[min(member, len(each) - 1)] for each in (prior, stored))
                after = before * noise[member] if self.lognormal else before + noise[member]
                after = directions.wrapped(after, turn, prior) if turn else after
                target[...] = np.where(np.isnan(before), own, after)

    def _draws(
        self,
        name: str,
        latitude: np.ndarray,
        longitude: np.ndarray,
        covariates: np.ndarray,
        height: Any,
        seconds: np.ndarray | None,
    ) -> np.ndarray:
        """Of unit variance, broadcastable to (member, time, level, y, x)."""
        key = label_key(f"{self.purpose} {name}")
        if self.correlation:
            height = height if height is not None and self.cutoffs.vertical_unit else 0.0
            moments = np.reshape(0.0 if seconds is None else seconds, (-1, 1, 1, 1))
            shape = np.broadcast_shapes(latitude.shape, np.shape(height), moments.shape)
            fields = np.broadcast_to(covariates, (*shape, covariates.shape[2])).reshape(prod(shape), -1)
            points = Points.at(latitude, longitude, height, moments, fields)
            generators = (np.random.default_rng([self.seed, key, member]) for member in range(self.members))
            return np.array([self.correlation.draw(points, rng).reshape(shape) for rng in generators])
        place = np.moveaxis(waves.in_cutoffs(latitude, longitude, self.cutoffs.horizontal_km), -1, 0)
        level = (
            0.0
            if height is None or not self.cutoffs.vertical_unit
            else np.nan_to_num(height) / self.cutoffs.vertical
        )
        time = np.reshape(0.0 if seconds is None else seconds / self.cutoffs.time, (-1, 1, 1, 1))
        positions = np.array(np.broadcast_arrays(*place, level, time))
        draws = np.empty((self.members, *positions.shape[1:]))
        for member in range(self.members):
            rng = np.random.default_rng([self.seed, key, member])
            across, up, onward = (waves.gaspari_cohn_frequencies(rng) for _ in range(3))
            frequencies = np.column_stack([across, up[:, 0], onward[:, 0]])
            draws[member] = waves.sum_waves(positions.reshape(5, -1), frequencies, rng).reshape(
                draws.shape[1:]
            )
        return draws

"""H(x) on its own, to compare any model with any observations."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from geoda.engine.runners import GraphRunner, Runner, runner_for
from geoda.engine.tiles import Tiling, choose_tiling
from geoda.errors import warn
from geoda.observations.table import ObservationSet, read_set
from geoda.operators.functions import Functions, checked_functions, parameters_read
from geoda.operators.linear import place_linear
from geoda.operators.linear_sampling import LinearSampling, bind_variables
from geoda.operators.observer import Observer
from geoda.operators.placement import PlacedSet, place
from geoda.operators.tile_sampling import Simulated
from geoda.state.annotations import as_dataset
from geoda.state.blocks import TileInputs
from geoda.state.default_fill import mask_default_fill
from geoda.state.layout import Layout, describe
from geoda.state.model import HorizontalGrid
from geoda.state.parameters import with_parameters


def observe(
    state: xr.Dataset | xr.DataArray, observations: xr.Dataset, *, operators: Functions | None = None
) -> xr.DataArray:
    """What the observations would read if the state were true.

    Parameters
    ----------
    state
        A single model state or an ensemble.
    observations
        One observation set. Its values, errors and flags play no part.
    operators
        Your own H, by the set's variable: a function whose parameters are named after state variables.

    Returns
    -------
    xarray.DataArray
        On `obs`, after the member dimension if there is one, in the observations' units. NaN where the
        state cannot give a value. Lazy if the state is.
    """
    state = mask_default_fill(as_dataset(state))
    checked = read_set(observations)
    functions = checked_functions(operators, {checked.variable})
    layout = with_parameters(
        describe(state), [*checked.sensitivities, *parameters_read(functions, [checked])]
    )
    if checked.sensitivities:
        runner, positions, simulated = _of_linear_set(state, layout, checked)
    else:
        placed = place(checked, state, layout, functions)
        checked, (runner, positions, simulated) = placed.observations, _of_placed_set(state, layout, placed)

    shape = state.sizes[layout.member_dim] if layout.member_dim else 1, checked.size
    values: np.ndarray | da.Array
    if isinstance(runner, GraphRunner):
        chunks = [(size,) for size in shape]
        values = runner.array(
            "observed", _in_input_order, [(shape, positions, simulated)], chunks, np.dtype(float)
        )
    else:
        values = _in_input_order(shape, positions, simulated)

    coords = {name: each.variable for name, each in observations.coords.items() if each.dims == ("obs",)}
    attrs = {"long_name": f"{checked.variable} at the observations"}
    if checked.units:
        attrs["units"] = checked.units
    if layout.member_dim is None:
        return xr.DataArray(values[0], coords, "obs", checked.variable, attrs)
    member_dim = layout.member_dim
    # Times that serve as members keep their name, and the observations' own times give way.
    coords.pop(member_dim, None)
    if member_dim in state.coords:
        coords[member_dim] = state.variables[member_dim]
    return xr.DataArray(values, coords, (member_dim, "obs"), checked.variable, attrs)


_Sampled = tuple[Runner, tuple[np.ndarray, ...], list[Any]]  # and each region's observations and their H(x)


def _of_placed_set(state: xr.Dataset, layout: Layout, placed: PlacedSet) -> _Sampled:
    name = placed.observations.name
    if "simulated" in placed.observations.dataset.variables:
        warn(
            f"The observations {name!r} bring their own H(x) as `simulated`. That is what is returned, "
            "whatever this state holds. To compute H(x) from the state, pass "
            "observations.drop_vars('simulated')."
        )
    observer = Observer(state, layout.member_dim, [placed])
    runner, tilings = _tiled(state, observer.inputs)
    regions = observer.assign(tilings, runner)
    return (
        runner,
        tuple(region[name] for region in regions.positions),
        regions.sample(state, runner).by_region,
    )


def _of_linear_set(state: xr.Dataset, layout: Layout, observations: ObservationSet) -> _Sampled:
    operator, inputs = place_linear(observations, state, layout).operator, dict[HorizontalGrid, TileInputs]()
    bind_variables(operator, inputs, state, layout.member_dim)
    runner, tilings = _tiled(state, inputs)
    simulated = LinearSampling.of(operator, tilings, runner).sample(state, layout.member_dim)
    return runner, (np.arange(observations.size),), [[simulated]]


def _tiled(
    state: xr.Dataset, inputs: Mapping[HorizontalGrid, TileInputs]
) -> tuple[Runner, dict[HorizontalGrid, Tiling]]:
    reads = {grid: own.variables(state) for grid, own in inputs.items()}
    runner = runner_for(variable for variables in reads.values() for variable in variables)
    return runner, {grid: choose_tiling(grid, each, threads=runner.threads) for grid, each in reads.items()}


def _in_input_order(
    shape: tuple[int, int], positions: Sequence[np.ndarray], tiles: Sequence[Sequence[Simulated]]
) -> np.ndarray:
    values = np.full(shape[::-1], np.nan)
    for where, (sample,) in zip(positions, tiles, strict=True):
        values[where] = sample.values
    return values.T

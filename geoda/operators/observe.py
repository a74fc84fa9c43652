"""H(x) on its own, to compare any model with any observations."""

from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr

from geoda.engine.runners import GraphRunner, runner_for
from geoda.engine.tiles import choose_tiling
from geoda.errors import warn
from geoda.observations.table import read_set
from geoda.operators.functions import Functions, checked_functions
from geoda.operators.observer import Observer
from geoda.operators.placement import place
from geoda.operators.tile_sampling import Simulated
from geoda.state.annotations import as_dataset
from geoda.state.default_fill import mask_default_fill
from geoda.state.layout import describe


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
    layout = describe(state)
    checked = read_set(observations)
    placed = place(checked, state, layout, checked_functions(operators, {checked.variable}))
    if "simulated" in observations.variables:
        warn(
            f"The observations {checked.name!r} bring their own H(x) as `simulated`. That is what is "
            "returned, whatever this state holds. To compute H(x) from the state, pass "
            "observations.drop_vars('simulated')."
        )
    observer = Observer(state, layout.member_dim, [placed])
    reads = {grid: inputs.variables(state) for grid, inputs in observer.inputs.items()}
    runner = runner_for(variable for variables in reads.values() for variable in variables)
    tilings = {grid: choose_tiling(grid, each, threads=runner.threads) for grid, each in reads.items()}
    regions = observer.assign(tilings, runner)

    shape = state.sizes[layout.member_dim] if layout.member_dim else 1, placed.observations.size
    positions = tuple(region[placed.observations.name] for region in regions.positions)
    arguments = shape, positions, regions.sample(state, runner).by_region
    values: np.ndarray | da.Array
    if isinstance(runner, GraphRunner):
        values = runner.array(
            "observed", _in_input_order, [arguments], [(size,) for size in shape], np.dtype(float)
        )
    else:
        values = _in_input_order(*arguments)

    coords = {name: each.variable for name, each in observations.coords.items() if each.dims == ("obs",)}
    attrs = {"long_name": f"{checked.variable} at the observations"}
    if placed.observations.units:
        attrs["units"] = placed.observations.units
    if layout.member_dim is None:
        return xr.DataArray(values[0], coords, "obs", checked.variable, attrs)
    member_dim = layout.member_dim
    # Times that serve as members keep their name, and the observations' own times give way.
    coords.pop(member_dim, None)
    if member_dim in state.coords:
        coords[member_dim] = state.variables[member_dim]
    return xr.DataArray(values, coords, (member_dim, "obs"), checked.variable, attrs)


def _in_input_order(
    shape: tuple[int, int], positions: Sequence[np.ndarray], tiles: Sequence[Sequence[Simulated]]
) -> np.ndarray:
    values = np.full(shape[::-1], np.nan)
    for where, (sample,) in zip(positions, tiles, strict=True):
        values[where] = sample.values
    return values.T

"""What the steps that need a state read from it."""

import numpy as np
import xarray as xr

from geoda.directions import unwrapped
from geoda.operators.functions import Functions
from geoda.operators.observe import observe
from geoda.state.moments import member_mean


def mean_observed(
    state: xr.Dataset | xr.DataArray,
    observations: xr.Dataset,
    operators: Functions | None = None,
    turn: float | None = None,
) -> np.ndarray:
    """The ensemble mean of H(x), or H(x) of a single state. `turn` is a full one, for directions."""
    members = np.atleast_2d(observe(state, observations, operators=operators).values)
    return member_mean(unwrapped(members, turn) if turn else members)

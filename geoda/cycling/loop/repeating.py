"""Whether an offline window repeats the analysis before it with other values, so that its gains can serve."""

from collections.abc import Sequence

import xarray as xr

from geoda.cycling.plan import Plan
from geoda.cycling.states import layout_of
from geoda.cycling.windows import Window

_MOST_GAINS = 2**25  # values of the state times observations: 400 MB


def repeats(plan: Plan, window: Window, sets: Sequence[xr.Dataset]) -> bool:
    """Whether the prior is fixed, and this window has the network of the two before it.

    Finding the gains costs as much as three analyses, which a network that keeps changing would not repay.
    The answer depends only on the inputs, so a run has the same bits wherever it was resumed.
    """
    prior, inflation = plan.prior.fixed, plan.inflation
    varies = plan.prior.table.perturb or inflation.additive is not None or plan.keywords.get("huber")
    if prior is None or varies or window.number < 3 or any(each.chunks for each in prior.variables.values()):
        return False
    if not all(source.is_steady(window) for source in plan.sets.values()):
        return False
    dim = layout_of(prior).member_dim
    values = sum(each.size // each.sizes[dim] for each in prior.variables.values() if dim in each.dims)
    return 0 < values * sum(each.sizes.get("obs", 1) for each in sets) <= _MOST_GAINS

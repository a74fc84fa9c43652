"""A constant offset per group of records, estimated from innovations."""

import numpy as np
import pandas as pd
import xarray as xr

from geoda.directions import nearest
from geoda.errors import warn
from geoda.operators.functions import Functions
from geoda.operators.quantities import computed_turn, observed_turn
from geoda.prepare.groups import Groups
from geoda.prepare.keys import group_numbers
from geoda.prepare.records import Names, Records, as_names
from geoda.prepare.settings import whole_number
from geoda.prepare.state_values import mean_observed
from geoda.state.layout import describe

MIN_COUNT = 10
_GROSS = 5.0  # standard deviations from a group's median
_DEVIATION_PER_MAD = 1.4826  # of a normal distribution


def remove_bias(
    observations: xr.Dataset,
    state: xr.Dataset | xr.DataArray,
    *,
    by: Names = None,
    min_count: int = MIN_COUNT,
    operators: Functions | None = None,
) -> xr.Dataset:
    """Subtract from each group's values its mean of value - H(state), and keep that as `bias_offset`.

    `by` names the columns that define the groups; None is the whole set. Each level of a profile retrieval
    is a group of its own. Bad, withheld and gross innovations are left out of the estimate, and a group with
    fewer than `min_count` others gets no offset. Withheld records get that of their group.
    """
    return debiased(Records(observations), state, by, whole_number("min_count", min_count, 1), operators)


def debiased(
    records: Records,
    state: xr.Dataset | xr.DataArray,
    by: Names,
    min_count: int,
    operators: Functions | None,
    step: str = "",
) -> xr.Dataset:
    """`step` is the pipeline's keyword for `by`, with which its other keywords start."""
    names = as_names(by) + ["layer_index"] * records.has_soundings
    group = group_numbers(np.zeros(records.size), *records.labels(names, step or "by"))
    records.refuse_classes(f"bias; leave out {step or 'remove_bias'}{'=' if step else ''}")
    is_own = records.set.variable in (operators or ()) or "simulated" in records.dataset.variables
    turn = (
        computed_turn(records.set)
        if is_own
        else observed_turn(records.set, describe(state).fields.get(records.set.variable))
    )
    innovation = records.set.value - mean_observed(state, records.dataset, operators, turn)

    rows = np.flatnonzero(records.active & np.isfinite(innovation))
    if turn and rows.size:
        innovation[rows] = _unwrapped(innovation[rows], group[rows], turn)
    gross = _gross(innovation[rows], records.set.error[rows], group[rows])
    rows = rows[~gross]
    rows = rows[np.argsort(innovation[rows])]  # one order of summation
    count = np.bincount(group[rows], minlength=group.max(initial=-1) + 1)
    enough = count >= min_count
    offset = np.where(
        enough, np.bincount(group[rows], innovation[rows], len(count)) / np.maximum(count, 1), 0
    )
    records.subtract("bias_offset", offset[group], "estimated bias, subtracted from the value")
    if turn:
        middle = 0.0 if (records.set.value < 0).any() else turn / 2
        records.replace("value", nearest(records.dataset["value"].values, middle, turn))

    if not enough.any():
        warn(
            f"No bias is removed from {records.set.name!r}: its largest group has {count.max(initial=0)} "
            f"usable innovations, under {step and f'{step}_'}min_count={min_count}."
        )
    sizes = dict.fromkeys(f"{end(offset[enough]):.4g}" for end in (np.min, np.max) if enough.any())
    return records.result(
        f"Removed a bias of {' to '.join(sizes) or 0} {records.set.units or ''}".rstrip()
        + (f" by {', '.join(names)} in {enough.sum():,} groups" if names else "")
        + f", estimated from {count[enough].sum():,} innovations"
        + (f" without {gross.sum():,} gross ones" if gross.any() else "")
        + (
            f"; none from {few:,} records in groups under {min_count}"
            if (few := (~enough[group]).sum())
            else ""
        )
    )


def _unwrapped(innovation: np.ndarray, group: np.ndarray, turn: float) -> np.ndarray:
    """Each within half a turn of its group's mean, so that a vane mounted backwards has a bias too."""
    order = np.argsort(innovation)  # one order of summation
    number = np.unique(group, return_inverse=True)[1]
    means = Groups(order, number[order])
    return nearest(innovation, means.mean_direction(innovation[means.rows], turn, True)[number], turn)


def _gross(innovation: np.ndarray, error: np.ndarray, group: np.ndarray) -> np.ndarray:
    def medians(values: np.ndarray) -> np.ndarray:
        return np.asarray(pd.Series(values).groupby(group).transform("median"))

    distance = np.abs(innovation - medians(innovation))
    return np.asarray(distance > _GROSS * np.maximum(_DEVIATION_PER_MAD * medians(distance), error))

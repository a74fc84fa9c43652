"""Fields that ride in the state, such as scale factors of emissions."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from geoda import checks
from geoda.cycling.schema import NoiseTable, Parameter
from geoda.errors import InputError
from geoda.methods.variables import updated_fields
from geoda.state.layout import describe


def require_usable(
    parameters: Mapping[str, Parameter], state: xr.Dataset, noise: Sequence[NoiseTable]
) -> None:
    with_members = [name for name, field in describe(state).fields.items() if field.member_dim]
    checks.require_known("parameters", parameters, with_members, "the prior's fields with members")
    positive = {name for name, each in parameters.items() if each.positive}
    if positive and (
        added := positive & {*perturbed_by([each for each in noise if not each.lognormal], state)}
    ):
        raise InputError(
            f"model.noise is added to the parameter {min(added)!r}, which must stay positive. Give it a "
            "table of noise with lognormal = true, and name the variables in the other's spread."
        )


def perturbed_by(tables: Sequence[NoiseTable], state: xr.Dataset) -> list[str]:
    """The variables that the tables name, or all that take noise if one gives a single spread."""
    names: list[str] = []
    for table in tables:
        if isinstance(table.spread, Mapping) and set(table.spread) != {"file", "variable"}:
            names += table.spread
        else:
            names += (each.name for each in updated_fields(state, describe(state), None))
    return names


def relaxed(state: xr.Dataset, first: xr.Dataset, parameters: Mapping[str, Parameter]) -> xr.Dataset:
    """Each member's parameters move toward its `first` ones, which restores mean and spread alike.

    p becomes p + relax (p₀ - p); a positive one does that in its logarithm.
    """
    moved = {}
    for name, prior in first.data_vars.variables.items():
        table, variable = parameters[str(name)], state.variables[name].compute()
        now, goal = (
            np.ascontiguousarray(each.transpose(*variable.dims).values, np.float64)
            for each in (variable, prior)
        )
        share = table.relax
        between = now ** (1 - share) * goal**share if table.positive else now + share * (goal - now)
        moved[name] = variable.copy(data=np.where(now == goal, now, between).astype(variable.dtype))
    return state.assign(moved)

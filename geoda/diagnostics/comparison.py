"""The errors of a verified variable before and after an analysis, and how they depend on the members."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoda.diagnostics.verifying import TIMES, Aligned, shared_times, with_own_dims, without_land
from geoda.errors import InputError
from geoda.methods.amounts import Amounts
from geoda.stages.problem import Problem
from geoda.stages.tile_update import Part
from geoda.state.blocks import OWN_MEMBERS
from geoda.state.layout import describe
from geoda.state.model import Field
from geoda.state.moments import across_members, member_mean

_PLACING = (TIMES, "geoda_prior_time")


class Comparison(NamedTuple):
    """The errors of one variable at the times verified, and the members that they depend on."""

    before: xr.Variable  # the errors of the ensemble mean
    after: xr.Variable
    members: xr.Variable  # whose anomalies carry the observations to those errors
    placing: xr.Variable  # (TIMES, the prior's time): where each verified time's taper is centred


def at_the_analysis(
    parts: Mapping[Part, xr.Variable], carrier: xr.Variable, problem: Problem, field: Field, truth: Aligned
) -> Comparison:
    """Compare prior and analysis with the truth, at the prior's own times.

    `carrier` holds the members of the prior or the analysis, whichever the gain is written with.
    """

    def aligned(variable: xr.Variable) -> Aligned:
        values = with_own_dims(without_land(variable, field, problem.prior), field)
        return Aligned("the analysis", values, field.time)

    # The analysis's own means, since it knows which members it left out.
    mean, increment = (aligned(parts[field.name, kind]) for kind in ("analysis_mean", "increment"))
    times = shared_times([mean, truth])
    after = _mean(mean.at(times)) - _mean(truth.at(times))
    members = aligned(carrier).at(times)
    placing = np.ones((1, 1)) if mean.seconds is None else times[:, None] == mean.seconds
    return Comparison(after - _mean(increment.at(times)), after, members, xr.Variable(_PLACING, placing))


def of_forecasts(
    prior_forecast: xr.Dataset, forecast: xr.Dataset, problem: Problem, field: Field, truth: Aligned
) -> Comparison:
    """Compare the forecasts from the prior and from the analysis with the truth, at the times they share."""
    before = Aligned.of("prior_forecast", prior_forecast, field, problem.prior)
    after = Aligned.of("forecast", _in_member_order(forecast, problem), field, problem.prior)
    times = shared_times([before, after, truth])
    members, true = after.at(times), _mean(truth.at(times))
    absent = _absent(members, OWN_MEMBERS)
    left_out = (_absent(problem.prior.variables[each.name], problem.member_dim) for each in problem.fields)
    if absent.any() and len(lost := np.flatnonzero(absent & ~reduce(np.logical_or, left_out))):
        raise InputError(
            f"forecast= has no value of {field.name!r} in member {lost[0]} (counting from 0). Expected a "
            "forecast from every member that the analysis updated."
        )
    whole = members.isel({OWN_MEMBERS: np.flatnonzero(~absent)}).notnull().all(OWN_MEMBERS)
    seconds = field.time.seconds() if field.time and field.time.size > 1 else np.zeros(1)
    last = xr.Variable(_PLACING, np.tile(seconds == seconds.max(), (len(times), 1)))
    return Comparison(_mean(before.at(times)) - true, _mean(members).where(whole) - true, members, last)


def _in_member_order(forecast: xr.Dataset, problem: Problem) -> xr.Dataset:
    dim = describe(forecast).member_dim
    if (count := forecast.sizes.get(dim, 1)) != problem.members:
        raise InputError(
            f"forecast= needs the analysis's {problem.members} members, in their order; found {count}."
        )
    own, wanted = forecast.indexes.get(dim), problem.prior.indexes.get(problem.member_dim)
    if own is not None and wanted is not None and wanted.is_unique and set(own) == set(wanted):
        return forecast.sel({dim: wanted.values})
    return forecast


def _absent(variable: xr.Variable, member_dim: str | None) -> np.ndarray:
    """For each member, whether it has no value at all."""
    return np.asarray(variable.isnull().all([dim for dim in variable.dims if dim != member_dim]))


def _mean(members: xr.Variable) -> xr.Variable:
    return across_members(member_mean, members, OWN_MEMBERS, reduces=True)


def error_weights(given: Amounts | None, scale: xr.Variable, field: Field, own: Comparison) -> xr.Variable:
    """The weight c of each value in equation 19. It is zero where there is nothing to compare."""
    scale = with_own_dims(scale, field).isel({OWN_MEMBERS: 0, TIMES: own.placing.values.argmax(axis=1)})
    scale, known = scale.fillna(0.0), np.isfinite(own.before + own.after)
    if isinstance(given.get(field.name) if isinstance(given, Mapping) else given, xr.DataArray):
        share, scale = (scale > 0, scale) if isinstance(given, Mapping) else (scale, xr.Variable((), 1.0))
    else:
        share = _area(field)
    share = share * known
    if not (total := float(share.sum())):
        raise InputError(f"The verifying {field.name!r} has no value where the state has one and a weight.")
    return scale * share / total


def _area(field: Field) -> xr.Variable:
    grid = field.horizontal
    latitude = grid.centres()[0]
    regular = len(grid.dims) == 2 and any(not np.ptp(latitude, axis=axis).any() for axis in (0, 1))
    return xr.Variable(grid.dims, np.cos(np.radians(latitude))) if regular else xr.Variable((), 1.0)


def sensitivity(own: Comparison, weight: xr.Variable, field: Field, prior: xr.Dataset) -> xr.Variable:
    """The anomalies times c (e_a + e_b) of equation 19, on the prior's dimensions."""
    anomalies = own.members - _mean(own.members)
    product = (anomalies * (weight * (own.before + own.after))).where(weight > 0, 0.0)
    time = field.time.dim if field.time else None
    by_time = [product.isel({TIMES: np.flatnonzero(verified)}) for verified in own.placing.values.T]
    sums = [each.sum(TIMES, skipna=False) for each in by_time]
    dims = [OWN_MEMBERS if dim == field.member_dim else dim for dim in prior.variables[field.name].dims]
    return (xr.Variable.concat(sums, time) if time else sums[0]).set_dims(dims)

"""Stage 1, observing the prior: H(x) of every member, region by region."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.kernels.table import ObservationTable
from geoda.methods.background import static_response
from geoda.methods.footprints import TOTALS, Footprint
from geoda.operators.linear_sampling import LinearSampling, SparseRows, ValuesRead
from geoda.operators.observer import Observer, Sampled
from geoda.operators.tile_sampling import Simulated
from geoda.stages.tiled import TiledProblem
from geoda.state.blocks import OWN_MEMBERS
from geoda.state.moments import Members
from geoda.state.parameters import is_parameter


class Observed(NamedTuple):
    """H(x) of the prior. The lists have an entry for each region, which lists each set's `Simulated`."""

    prior: list[Any]
    fixed: list[Any]
    """The same for a single state plus each anomaly of its fixed ensemble. Entries are None without one."""
    static: list[Any]
    """The same for the prior's mean, displaced by its static error. Entries are None without one."""
    members: Any
    """The `Members` that have values."""
    footprints: list[Any]
    """For each linear set, its list of `Footprint` if the method needs them, and else None."""
    totals: Any
    """The `Simulated` of the totals, if there are any."""
    footprints_of_totals: Any
    """Their list of `Footprint`, if there are any and no ensemble shows their spread."""


class _Linear(NamedTuple):
    """A linear operator applied to the prior and to each probe, with the `ValuesRead` by variable of each."""

    prior: Any
    fixed: Any
    values: list[dict[str, Any]] | None


def observe_prior(tiled: TiledProblem) -> Observed:
    """Apply the observation operators to the prior, and to the covariances that stand beside it."""
    problem, runner = tiled.problem, tiled.runner

    def sampled(probe: xr.Dataset | None, *, find_present: bool) -> Sampled:
        if probe is None:
            return Sampled([None] * len(tiled.regions.positions), [])
        regions = Observer(probe, OWN_MEMBERS, problem.sets).assign(tiled.tilings, runner)
        return regions.sample(probe, runner, find_present=find_present)

    own = tiled.regions.sample(problem.state, runner, find_present=problem.member_dim is not None)
    fixed = sampled(problem.background.ensemble_probe, find_present=True)
    static = sampled(problem.background.static_probe, find_present=False)
    linear = [_observe_linear(tiled, each, read=problem.method.localizes_covariance) for each in tiled.linear]
    totals = tiled.totals and _observe_linear(tiled, tiled.totals, read=problem.settings.single_state)

    ensembles = [each.prior if problem.member_dim else each.fixed for each in linear if problem.members > 1]
    present = (own if problem.member_dim else fixed).present
    present += [[each] for each in runner.map("present", _present, [(each,) for each in ensembles])]
    members = runner.call("members", _find_members, problem.members, present)
    sources = [problem.source(each.observations.name) for each in problem.linear_sets]
    return Observed(
        own.by_region + [[each.prior] for each in linear],
        fixed.by_region + [None if each.fixed is None else [each.fixed] for each in linear],
        static.by_region + [None] * len(linear),
        members,
        [_footprints(tiled, *each, members) for each in zip(tiled.linear, linear, sources, strict=True)],
        totals.prior if totals else None,
        _footprints(tiled, tiled.totals, totals, TOTALS, members) if tiled.totals and totals else None,
    )


def _observe_linear(tiled: TiledProblem, sampling: LinearSampling, *, read: bool) -> _Linear:
    problem, background = tiled.problem, tiled.problem.background
    placing: dict[str, Any] = {
        "heights": problem.heights,
        "fields": problem.fields,
        "timed": bool(problem.clock),
    }
    prior, values = sampling.sample_and_read(problem.state, problem.member_dim, read=read, **placing)
    (fixed, of_fixed), (_, of_static) = (
        (None, {}) if probe is None else sampling.sample_and_read(probe, OWN_MEMBERS, read=read)
        for probe in (background.ensemble_probe, background.static_probe if read else None)
    )
    return _Linear(prior, fixed, [values, of_fixed, of_static] if read else None)


def _footprints(
    tiled: TiledProblem, sampling: LinearSampling, linear: _Linear, source: int, members: Any
) -> Any:
    if linear.values is None:
        return None
    problem, rows = tiled.problem, len(sampling.operator.offset)
    sizes = problem.members, len(problem.background.errors), rows, problem.settings.uniform_inflation
    calls = [
        (
            source,
            field.name,
            is_parameter(field),
            sampling.blocks[field.name],
            *(each.get(field.name) for each in linear.values),
            members,
            *sizes,
        )
        for field in sampling.operator.fields
    ]
    return tiled.runner.map("footprint", _footprint, calls)


def _footprint(
    source: int,
    variable: str,
    unplaced: bool,
    blocks: Sequence[SparseRows],
    prior: ValuesRead,
    fixed: ValuesRead | None,
    static: ValuesRead | None,
    members: Members,
    ensemble_size: int,
    static_variables: int,
    rows: int,
    inflation: float,
) -> Footprint:
    from scipy.sparse import csr_array

    count = len(prior.number)
    _, anomalies = members.split(np.broadcast_to((fixed or prior).members, (count, ensemble_size)), None)
    probed = np.broadcast_to(static.members if static else 0.0, (count, 2 * static_variables))
    values = ObservationTable(
        prior.latitude,
        prior.longitude,
        np.nan_to_num(anomalies * np.sqrt(inflation)),
        np.zeros(count),
        prior.seconds,
        prior.height[:, None],
        np.ones((count, 1)),
        static=np.nan_to_num(static_response(probed, None)),
    )
    entries = [
        (
            each.matrix.data,
            each.first + each.matrix.tocoo().row,
            np.searchsorted(prior.number, each.matrix.indices),
        )
        for each in blocks
    ]
    weights, row, column = map(
        np.concatenate, zip((np.empty(0), *np.empty((2, 0), int)), *entries, strict=True)
    )
    return Footprint(source, variable, unplaced, values, csr_array((weights, (row, column)), (rows, count)))


def _present(simulated: Simulated) -> np.ndarray:
    return np.asarray(np.isfinite(simulated.values).any(axis=0)[None])


def _find_members(count: int, present_by_grid: Sequence[Sequence[np.ndarray]]) -> Members:
    """A member is left out if it has no value of an observed variable that other members have."""
    in_use = np.ones(count, bool)
    for tiles in present_by_grid:
        for present in np.logical_or.reduce(tiles):
            in_use &= present | ~present.any()
    if in_use.sum() < min(count, 2):
        raise InputError(
            f"Only {in_use.sum()} of the {count} members have values of the observed variables; "
            "an ensemble needs two or more. Check that the members were written and read whole."
        )
    return Members(np.flatnonzero(in_use), np.flatnonzero(~in_use))

"""Stage 1, observing the prior: H(x) of every member, region by region."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoda.errors import InputError
from geoda.operators.observer import Observer, Sampled
from geoda.stages.tiled import TiledProblem
from geoda.state.blocks import OWN_MEMBERS
from geoda.state.moments import Members


class Observed(NamedTuple):
    """H(x) of the prior. The lists have an entry for each region, which lists each set's `Simulated`."""

    prior: list[Any]
    fixed: list[Any]
    """The same for a single state plus each anomaly of its fixed ensemble. Entries are None without one."""
    static: list[Any]
    """The same for the prior's mean, displaced by its static error. Entries are None without one."""
    members: Any
    """The `Members` that have values."""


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
    members = runner.call(
        "members", _find_members, problem.members, own.present if problem.member_dim else fixed.present
    )
    return Observed(own.by_region, fixed.by_region, static.by_region, members)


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

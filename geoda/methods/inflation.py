"""Making up for the spread that an ensemble lacks (equations 13 to 17 of the theory page).

Relaxation to the prior's anomalies is from Zhang, Snyder and Sun (2004), Monthly Weather Review 132,
1238-1253, and that to its spread from Whitaker and Hamill (2012), Monthly Weather Review 140, 3078-3089.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from geoda import checks, directions
from geoda.errors import InputError
from geoda.kernels.batch import Batch
from geoda.kernels.domain import Domain, Solver
from geoda.kernels.filters import global_solver
from geoda.kernels.table import EVERYWHERE
from geoda.methods.amounts import Amounts, Deviations, by_variable, deviations
from geoda.methods.localization import GaspariCohn, cutoffs_of
from geoda.methods.perturbation import Noise
from geoda.operators.base import values_of
from geoda.state.model import Field
from geoda.state.moments import across_members, member_mean
from geoda.state.parameters import is_parameter

_NEEDS_BOTH = (
    "Additive inflation needs both additive=, a standard deviation, and additive_correlation=, such as "
    "geoda.GaspariCohn(cutoff='1000 km')."
)


@dataclass(frozen=True, kw_only=True)
class Inflation:
    """Kinds of inflation, which may be combined. They apply in the order given here.

    Parameters
    ----------
    additive, additive_correlation
        Add centred noise to the prior: its standard deviation (a number or a field, or those by variable),
        and the distances at which its correlation reaches zero. Parameters, given by name, need no distances.
    factor
        Multiplies the prior covariance: a number or a field, or those by variable.
    adaptive
        Revise the factor at every point from the innovations; `Result.inflation` has it for the next cycle.
        This is the factor's assumed standard deviation, such as 0.05: larger adapts faster.
    rtpp
        Relax the analysis anomalies toward the prior's by this share.
    rtps
        Relax the analysis spread toward the prior's by this share.
    capped
        Multiplies the analysis covariance, but never beyond the prior's.
    """

    additive: Deviations | None = None
    additive_correlation: GaspariCohn | None = None
    factor: Amounts = 1.0
    adaptive: float = 0.0
    rtpp: float = 0.0
    rtps: float = 0.0
    capped: float = 1.0

    def __post_init__(self) -> None:
        if not factor_varies(self):
            checks.positive("factor", self.factor, "a covariance factor such as 1.1")
        checks.share("adaptive", self.adaptive, 10)
        checks.share("rtpp", self.rtpp)
        checks.share("rtps", self.rtps, 2)
        if checks.positive("capped", self.capped, "a covariance factor such as 1.1") < 1:
            raise InputError(f"capped= must be a covariance factor of 1 or more; found {self.capped!r}.")
        may_be_parameters = isinstance(self.additive, Mapping) and self.additive_correlation is None
        if (self.additive is None) != (self.additive_correlation is None) and not may_be_parameters:
            raise InputError(_NEEDS_BOTH)
        if self.additive_correlation is not None:
            cutoffs_of(self.additive_correlation, "additive_correlation")


def factor_varies(inflation: Inflation) -> bool:
    """Whether the factor is anything but one number."""
    return isinstance(inflation.factor, xr.DataArray | Mapping)


def inflated(
    prior: xr.Dataset,
    inflation: Inflation,
    fields: Sequence[Field],
    spared: Collection[str],
    logarithmic: Collection[str],
    seed: int,
) -> tuple[xr.Dataset, dict[str, xr.Variable]]:
    """The prior with the inflation that H(x) must see, in float64; and the factors, if they vary.

    The `spared` variables are inflated only by a setting that names them.
    """

    def subject_to(setting: object) -> list[Field]:
        return [field for field in fields if isinstance(setting, Mapping) or field.name not in spared]

    if inflation.additive is not None:
        spreads = deviations(
            "additive",
            inflation.additive,
            subject_to(inflation.additive),
            prior,
            role="updated",
            relative=logarithmic,
        )
        if inflation.additive_correlation is not None:
            reach = cutoffs_of(inflation.additive_correlation, "additive_correlation")
        elif all(is_parameter(field) for field in fields if field.name in spreads):
            reach = EVERYWHERE
        else:
            raise InputError(_NEEDS_BOTH)
        members = prior.sizes[str(fields[0].member_dim)]
        for lognormal in (False, True):
            noise = Noise(reach, members, seed, lognormal, centred=True, purpose="inflate")
            own = {name: each for name, each in spreads.items() if (name in logarithmic) == lognormal}
            prior = prior.assign(noise.added_to(prior, fields, own, np.float64))
    if not factor_varies(inflation):
        return prior, {}
    factors = by_variable(
        "factor", inflation.factor, subject_to(inflation.factor), prior, role="updated", relative=True
    )
    grown = {}
    for field in (field for field in fields if field.name in factors):
        grow, stored = (
            partial(_grown, logarithmic=field.name in logarithmic, turn=field.turn),
            prior.variables[field.name],
        )
        values = values_of(field, prior)
        terms = (term.read(prior) for term in values.terms)
        masked = xr.apply_ufunc(values.evaluate, *terms, dask="parallelized", output_dtypes=[stored.dtype])
        wider = across_members(grow, masked, str(field.member_dim), factors[field.name])
        grown[field.name] = stored.copy(data=wider.fillna(stored).data)
    return prior.assign(grown), factors


def _grown(members: np.ndarray, factor: np.ndarray, *, logarithmic: bool, turn: float | None) -> np.ndarray:
    values = np.ascontiguousarray(members, np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        scaled = np.log(values) if logarithmic else directions.unwrapped(values, turn) if turn else values
        mean = member_mean(scaled)
        scaled = mean + np.sqrt(factor) * (scaled - mean)
        grown = np.exp(np.ascontiguousarray(scaled)) if logarithmic else scaled
        grown = directions.wrapped(grown, turn, values) if turn else grown
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    return np.where(varies & (factor != 1) & np.isfinite(grown), grown, values)


@dataclass(frozen=True)
class Relaxation:
    """What is done to the anomalies after any method: equations 14 to 16, and then a random rotation."""

    rtpp: float = 0.0
    rtps: float = 0.0
    capped: float = 1.0
    rotation_seed: int | None = None

    def around(self, solver: Solver, domain: Domain) -> Solver:
        """The solver, followed by these steps."""
        if self.rtpp or self.rtps or self.capped != 1:
            solver = partial(self._relax, solver, domain)
        if self.rotation_seed is None:
            return solver
        rotate = global_solver(domain, random_rotation(len(domain.in_use), self.rotation_seed))

        def rotating(batch: Batch, columns: slice) -> None:
            solver(batch, columns)
            rotate(batch, columns)

        return rotating

    def _relax(self, solver: Solver, domain: Domain, batch: Batch, columns: slice) -> None:
        """Gives back part of the spread that `solver` takes. Where it takes none, nothing changes."""
        members = len(domain.in_use)
        x = batch.x[: domain.rows(columns), :members]
        before = x.copy()
        solver(batch, columns)
        rows = np.flatnonzero((x != before).any(axis=1))
        before, after = before[rows], x[rows]
        offset = after.sum(axis=1, keepdims=True) / members
        after = (1 - self.rtpp) * (after - offset) + self.rtpp * before
        prior, left = (np.sqrt(np.square(each).sum(axis=1, keepdims=True)) for each in (before, after))
        reduction = np.divide(prior, left, out=np.ones_like(left), where=left > 0)
        growth = 1 + self.rtps * (reduction - 1)
        if self.capped != 1:
            growth = np.maximum(growth, np.minimum(growth * math.sqrt(self.capped), reduction))
        x[rows] = after * growth + offset


def random_rotation(members: int, seed: int) -> np.ndarray:
    """A uniformly random orthogonal matrix that keeps the mean. Plain sums, for the same bits anywhere."""
    draws = np.random.default_rng([seed, members]).standard_normal((members, members))
    bases = []
    for vectors in (draws, np.roll(np.eye(members), 1, axis=0)):
        vectors[0] = 1.0
        for i, vector in enumerate(vectors):
            for _ in range(2):
                vector -= ((vectors[:i] * vector).sum(axis=1)[:, None] * vectors[:i]).sum(axis=0)
            vector /= math.sqrt(np.square(vector).sum())
        bases.append(vectors)
    return sum((np.outer(left, right) for left, right in zip(*bases, strict=True)), np.zeros_like(draws))

"""Local filters: each state value is updated on its own, from the observations in reach of it.

The analysis of a value is a combination of its prior members, `members @ T`. The filters differ only in how
they find the (N, N) matrix T from the local observations, so each is one function:

    T = transform(simulated, value, error, weight)

`simulated` is H(x) as (observation, member), after any inflation. The others have a number for each
observation: what was observed, the standard deviation of its error, and its taper, above 0 and up to 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from geoda.engine.limits import Memory, neighbour_counts
from geoda.errors import InputError, warn
from geoda.kernels import filters
from geoda.kernels.algebra.dense import padded, scratch
from geoda.kernels.batch import Batch
from geoda.kernels.correlated import singular_errors
from geoda.kernels.domain import Domain, Solver
from geoda.kernels.filters import FilterSpace
from geoda.kernels.letkf import transform_rows
from geoda.kernels.scope import shortest
from geoda.kernels.table import EVERYWHERE, ObservationTable
from geoda.methods.base import Method, Solution
from geoda.methods.footprints import Footprint

Transform = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
MOST_DENSE = 15_000  # Observations in one Cholesky factorisation: 1.8 GB.


class _Global(NamedTuple):
    """Without localization, one T serves every value."""

    transform: np.ndarray
    observations: int


@dataclass(frozen=True)
class LocalFilter(Method):
    """Runs `transform` for every local problem, or else the compiled kernel that gives the same."""

    kernel: ClassVar[int | None] = None
    """Which of the filters in `geoda.kernels.filters` this is, if any."""

    has_kalman_mean: ClassVar[bool] = False
    """Whether the mean moves exactly by the Kalman gain, which makes the observations' impacts exact."""

    transform: ClassVar[Callable[..., np.ndarray]]
    """The function for T. One that `perturbs` also gets noise (observation, member), in observed units."""

    @property
    def needs_all_observations(self) -> bool:
        return set(self.localization) == {EVERYWHERE}

    @property
    def needs_local_observations(self) -> bool:
        return not self.needs_all_observations

    def require_room(self, places: list[np.ndarray], memory: Memory) -> None:
        for own, cutoffs, model in zip(places, self.localization, self.error_models, strict=False):
            if (
                model.km < np.inf
                and len(own) > MOST_DENSE
                and (most := neighbour_counts(own, cutoffs.horizontal_km).max()) > MOST_DENSE
            ):
                raise InputError(
                    f"One solve would take {most:,} observations whose errors are correlated in space; the "
                    f"limit is {MOST_DENSE:,}. Shorten cutoff=, or thin or average them."
                )

    def for_parameters(self, *, in_covariance: bool) -> "LocalFilter":
        return replace(self, localization=(EVERYWHERE,) * len(self.localization))

    def prepare(self, table: ObservationTable, footprints: Sequence[Footprint] = ()) -> Solution:
        if not self.needs_all_observations:
            return Solution(table)
        if self.kernel is not None:
            transform = filters.global_transform(table, self.kernel, self.error_models)
        elif len(table):
            order = table.order_by(table.innovation)
            space = FilterSpace.untapered(table, order, filters.SQUARE_ROOT, self.error_models)
            transform = self._solved(table.take(order), space, len(table))
        else:
            transform = np.eye(table.anomalies.shape[1])
        return Solution(table, _Global(transform, len(table)))

    def solver(self, domain: Domain, table: ObservationTable, shared: _Global | None) -> Solver:
        if shared is not None:
            domain.counts[:] = shared.observations
            if self.kernel is not None or not shared.observations:
                return filters.global_solver(domain, shared.transform)
            return lambda batch, columns: _apply(
                shared.transform, batch, np.flatnonzero(batch.varies[: domain.rows(columns)])
            )
        if self.kernel is not None:
            return filters.local_solver(domain, table, self.localization, self.kernel, self.error_models)
        scope, space, order = FilterSpace.scoped(table, self.localization, self.error_models, domain.values)
        ordered, places = table.take(order), domain.places(shortest(self.localization))

        def in_numpy(batch: Batch, columns: slice) -> None:
            walk = scope, domain.points[columns], places(columns), batch.varies, domain.counts[columns]
            while (found := filters.next_problem(*walk))[2]:
                varying, _, picked = found
                _apply(self._solved(ordered, space, picked), batch, scope.rows[:varying])

        return in_numpy

    def _solved(self, table: ObservationTable, space: FilterSpace, count: int) -> np.ndarray:
        """T for the first `count` rows that `space` has picked, which go back to the observations' units."""
        if space.correlated and not filters.whiten_picks(space, count):
            raise singular_errors()
        picks, members = space.problem.picks[:count], space.members
        if space.correlated:  # Equation 9 has applied the tapers, and left independent errors.
            rows, root, weight = space.rows, np.sqrt(members - 1), np.ones(count)
            anomalies, noise = rows.Y[:count, :members] * root, rows.E[:count, :members] * root
            innovation = rows.d[:count] * root
        else:
            anomalies, innovation = table.anomalies[picks], table.innovation[picks]
            noise, weight = table.perturbations[picks], space.problem.weights[:count].copy()
        mean, error = table.mean[picks], table.error[picks]
        given = mean[:, None] + anomalies * error[:, None], mean + innovation * error, error, weight
        if self.perturbs:
            return self._checked(self.transform(*given, noise * error[:, None]), count, members)
        return self._checked(self.transform(*given), count, members)

    def _checked(self, returned: object, count: int, members: int) -> np.ndarray:
        name = function_name(self.transform)
        try:
            transform = np.asarray(returned)
        except ValueError:  # such as a pair of a vector and a matrix
            transform = np.empty(0, object)
        if transform.shape != (members, members) or transform.dtype.kind not in "fiub":
            found = (
                f"{transform.dtype} of shape {transform.shape}"
                if transform.dtype.kind != "O"
                else f"a {type(returned).__name__}"
            )
            raise InputError(
                f"method= must return T as real numbers of shape ({members}, {members}), a row and a column "
                f"for each member, so that the analysis is members @ T; {name} returned {found}."
            )
        if not np.isfinite(transform).all():
            raise InputError(
                f"method= must return a finite T, but {name} returned NaN or infinity for a problem with "
                f"{count} observations. Look for a division by zero, or the root of a negative number."
            )
        if _moves_a_constant(transform):
            warn(
                f"The columns of the T that {name} returns do not sum to one, so the analysis depends on "
                "where a variable's zero lies. It is members @ T: should T be transposed, or does its square "
                "root fail to keep the mean?"
            )
        return transform.astype(np.float64)


def _apply(transform: np.ndarray, batch: Batch, rows: np.ndarray) -> None:
    """members → members @ T, in rows of a batch, which holds the members as their mean and anomalies."""
    members, size = len(transform), padded(len(transform))
    matrix = scratch(size, size)
    matrix[:members, :members] = transform
    transform_rows(batch.x, rows, matrix, size, scratch(2, size, size))
    if _moves_a_constant(transform):
        batch.x[rows, :members] += batch.moments[0, rows, None] * (transform.sum(axis=0) - 1)
    batch.changed[rows] = True


def _moves_a_constant(transform: np.ndarray) -> bool:
    """Whether the columns fail to sum to one, by more than rounding. A large mean would magnify that."""
    return bool(np.abs(transform.sum(axis=0) - 1).max() > 1e-6 * np.abs(transform).sum(axis=0).max())


@dataclass(frozen=True)
class OwnFilter(LocalFilter):
    """A filter that the user gave as `method=`."""

    transform: Transform = field(kw_only=True)  # type: ignore[misc]


def function_name(function: Callable[..., object]) -> str:
    """What messages and output files call a function of the user's."""
    inner = getattr(function, "func", function)
    return str(getattr(inner, "__name__", type(inner).__name__))

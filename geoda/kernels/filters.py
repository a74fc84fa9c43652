"""The local filters, compiled: any of three transforms, cutoffs by set, and correlated errors.

A value's anomalies x become x G and its mean moves by x w (equations 5 to 8 of the theory page).
`geoda/methods/` states each filter in NumPy, and the tests hold these kernels to those.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geoda.kernels.algebra.dense import WHOLE, affine, multiply, multiply_symmetric, padded, round_up, scratch
from geoda.kernels.algebra.simd import OCTET, dot, scale
from geoda.kernels.batch import Batch
from geoda.kernels.compiled import inner_kernel, kernel
from geoda.kernels.correlated import ErrorModel, Errors, WhitenedRows, singular_errors, sort_picks, whiten
from geoda.kernels.domain import Domain, Places, Solver
from geoda.kernels.letkf import Workspace, solve, transform_rows
from geoda.kernels.local_problem import LocalProblem, Weights, condense, find_weights, write_factors
from geoda.kernels.scope import COLUMN, FOUND, Scope, next_values, sharing, shortest, weigh
from geoda.kernels.table import Cutoffs, ObservationTable

SQUARE_ROOT, DETERMINISTIC, STOCHASTIC = range(3)
_MANY_ROWS = 4096  # A global analysis condenses longer tables first.


class FilterSpace(NamedTuple):
    """A table's rows in the order of a scope, and the scratch space to solve with any of them."""

    kind: int
    members: int
    problem: LocalProblem
    perturbations: np.ndarray
    correlated: bool
    errors: Errors
    rows: WhitenedRows
    work: Workspace

    @staticmethod
    def of(
        table: ObservationTable, order: np.ndarray, kind: int, models: Sequence[ErrorModel]
    ) -> "FilterSpace":
        """The space for the filter of this `kind`, with no row picked yet."""
        members, room = table.anomalies.shape[1], len(table) + OCTET
        perturbations = scratch(len(table), members)
        if table.perturbations.size:
            perturbations[:, :members] = table.perturbations[order] / math.sqrt(members - 1)
        errors, work = Errors.of(table.take(order), models), Workspace.allocate(members, room)
        rows = WhitenedRows(work.Y, work.d, scratch(padded(room), members), padded(members))
        problem = LocalProblem.over(*table.normalised(order))
        return FilterSpace(
            kind, members, problem, perturbations, bool(errors.group.any()), errors, rows, work
        )

    @staticmethod
    def untapered(
        table: ObservationTable, order: np.ndarray, kind: int, models: Sequence[ErrorModel]
    ) -> "FilterSpace":
        """The space with every row picked, at full weight."""
        own = FilterSpace.of(table, order, kind, models)
        own.problem.picks[:], own.problem.weights[:] = 0, 0.0
        own.problem.picks[: len(table)], own.problem.weights[: len(table)] = np.arange(len(table)), 1.0
        return own

    @staticmethod
    def scoped(
        table: ObservationTable,
        cutoffs: Sequence[Cutoffs],
        models: Sequence[ErrorModel],
        values: int,
        kind: int = SQUARE_ROOT,
    ) -> tuple[Scope, "FilterSpace", np.ndarray]:
        """A scope, a filter that solves whatever that scope last weighed, and the order of their rows."""
        scope, order = Scope.of(table, cutoffs, values)
        own = FilterSpace.of(table, order, kind, models)
        return (
            scope,
            own._replace(problem=own.problem._replace(picks=scope.picks, weights=scope.tapers)),
            order,
        )


def local_solver(
    domain: Domain,
    table: ObservationTable,
    cutoffs: Sequence[Cutoffs],
    kind: int,
    models: Sequence[ErrorModel],
) -> Solver:
    """The filter of this kind, with the cutoffs and error models of the table's sources."""
    table.members(len(domain.in_use))
    scope, own, _ = FilterSpace.scoped(table, cutoffs, models, domain.values, kind)
    places = domain.places(shortest(cutoffs))

    def solver(batch: Batch, columns: slice) -> None:
        if not _analyse(batch, domain.counts[columns], domain.points[columns], places(columns), scope, own):
            raise singular_errors()

    return solver


def global_transform(
    table: ObservationTable, kind: int = SQUARE_ROOT, models: Sequence[ErrorModel] = (ErrorModel(),)
) -> np.ndarray:
    """The (N, N) matrix of an analysis without localization: analysis = mean + anomalies @ matrix."""
    members, order = table.anomalies.shape[1], table.order_by(table.innovation)
    if not table.anomalies.any():
        return np.eye(members)
    if kind == SQUARE_ROOT and not table.group.any():
        Y, innovation = condense(table, order) if len(table) > _MANY_ROWS else table.normalised(order)[:2]
        count, d = len(innovation), scratch(len(innovation))
        d[:count] = innovation
        weights = Weights.allocate(padded(members), count)
        find_weights(Y, d, count, padded(members), weights)
    else:
        own = FilterSpace.untapered(table, order, kind, models)
        if not find_transform(own, len(table)):
            raise singular_errors()
        weights = own.work.weights
    return weights.transform[:members, :members] + weights.mean[:members, None]


def global_solver(domain: Domain, transform: np.ndarray) -> Solver:
    """Applies one matrix to every value that varies."""
    members = len(domain.in_use)
    size = padded(members)
    matrix, panels = scratch(size, size), scratch(2, size, size)
    matrix[:members, :members] = transform
    neutral = np.array_equal(transform, np.eye(members))

    def solver(batch: Batch, columns: slice) -> None:
        if not neutral:
            chosen = np.flatnonzero(batch.varies[: domain.rows(columns)])
            transform_rows(batch.x, chosen, matrix, size, panels)
            batch.changed[chosen] = True

    return solver


@kernel(allocates=False)
def next_problem(
    scope: Scope, points: np.ndarray, places: Places, varies: np.ndarray, counts: np.ndarray
) -> tuple[int, int, int]:
    """Step to the next values that have both spread and observations in reach.

    Returns how many of them lead `scope.rows`, how many share the problem, and the number of observations
    picked. That is zero at the end.
    """
    while next_values(scope, points, places):
        counts[scope.cursor[COLUMN]] = scope.cursor[FOUND]
        varying, together = 0, sharing(scope)
        for i in range(together):
            scope.rows[varying] = scope.rows[i]
            varying += varies[scope.rows[i]]
        used = weigh(scope) if varying else 0
        if used:
            return varying, together, used
    return 0, 0, 0


@kernel(allocates=False)
def _analyse(
    batch: Batch, counts: np.ndarray, points: np.ndarray, places: Places, scope: Scope, own: FilterSpace
) -> bool:
    work, size = own.work, own.rows.size
    while True:
        varying, together, used = next_problem(scope, points, places, batch.varies, counts)
        if used == 0:
            return True
        rows = scope.rows[:varying]
        for row in rows:
            batch.changed[row] = True
        if own.kind == SQUARE_ROOT and not own.correlated:
            no_strata = work.panels[:0]
            solve(own.problem, used, no_strata, 0.0, own.members, batch.x, batch.shifts, rows, together, work)
            continue
        if not find_transform(own, used):
            return False
        for row in rows:
            batch.shifts[row] = dot(batch.x[row], work.weights.mean, size)
        transform_rows(batch.x, rows, work.weights.transform, size, work.panels)


@kernel(allocates=False)
def whiten_picks(own: FilterSpace, count: int) -> bool:
    """Fill the rows Ŷ, d̂ and Ê. False if the errors' correlation is singular."""
    problem, rows, size = own.problem, own.rows, own.rows.size
    if own.correlated:
        sort_picks(own.errors, problem.picks, problem.weights, count)
    write_factors(rows.Y, rows.d, problem, count, size)
    for i in range(round_up(count)):
        scale(rows.E[i], math.sqrt(problem.weights[i]), own.perturbations[problem.picks[i]], size)
    return not own.correlated or whiten(own.errors, problem.picks, count, rows)


@kernel(allocates=False)
def find_transform(own: FilterSpace, count: int) -> bool:
    """Leave G and w among the workspace's weights. False if the errors' correlation is singular."""
    rows, weights, size = own.rows, own.work.weights, own.rows.size
    if not whiten_picks(own, count):
        return False
    find_weights(rows.Y, rows.d, count, size, weights)
    if own.kind == DETERMINISTIC:
        _halve_the_gain(weights, size)
    elif own.kind == STOCHASTIC:
        _perturb_observations(weights, rows, count, size)
    return True


@inner_kernel
def _halve_the_gain(weights: Weights, size: int) -> None:
    """G = (I + Ω⁻¹) / 2"""
    inverse = weights.spare[0]
    multiply_symmetric(inverse, weights.transform, weights.transform, size, size)
    affine(weights.transform, 0.5, 0.5, inverse, size)


@inner_kernel
def _perturb_observations(weights: Weights, rows: WhitenedRows, count: int, size: int) -> None:
    """G = Ω⁻¹ (I + Ŷᵀ Ê), with the root applied twice, since Ŷᵀ Ê would magnify the rounding of Ω⁻¹."""
    right, half = weights.spare[0], weights.spare[1]
    multiply(right, rows.Y, rows.E, count, size, size, WHOLE)
    affine(right, 1.0, 1.0, right, size)
    multiply(half, weights.transform, right, size, size, size, WHOLE)
    multiply(right, weights.transform, half, size, size, size, WHOLE)
    affine(weights.transform, 0.0, 1.0, right, size)

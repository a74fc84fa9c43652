"""Tapered covariances C ∘ Ψ Ψᵀ, among observations and between them and the state.

These are equations 10 to 12 of the theory page. The factor Ψ is the anomalies for the ensemble's own
covariance, and the standard deviation for a static one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from geoda.kernels.algebra.dense import padded, scratch
from geoda.kernels.algebra.simd import OCTET, add_picked, dot, dot_picked
from geoda.kernels.batch import Batch
from geoda.kernels.compiled import inner_kernel, kernel
from geoda.kernels.domain import Domain, Places, Solver
from geoda.kernels.scope import (
    COLUMN,
    FOUND,
    Scope,
    has_height,
    look_around,
    next_values,
    sharing,
    time_taper,
    vertical_taper,
    weigh,
    weigh_at,
)
from geoda.kernels.sphere import search_points
from geoda.kernels.table import Cutoffs, ObservationTable


class CovarianceTerm(NamedTuple):
    """One part of the background covariance."""

    cutoffs: Cutoffs
    observed: np.ndarray
    """(observation, column): Ψ at the observations, over their errors."""
    gridded: Callable[[Batch, slice], np.ndarray] | None = None
    """Ψ for the rows of a batch, as `scratch` with as many columns."""


def among_observations(
    table: ObservationTable, term: CovarianceTerm
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries, column numbers and row starts of the sparse matrix, in the table's order."""
    scope, order = Scope.of(table, [term.cutoffs])
    factor, points = _aligned(term.observed, order), search_points(table.latitude, table.longitude)
    starts, own_rows = np.zeros(len(table) + 1, np.int64), np.argsort(order)
    entries, numbers = np.empty(0), np.empty(0, np.int32)
    for _ in range(2):  # The first round only counts.
        entries, numbers = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
        _fill_rows(
            entries, numbers, starts, points, own_rows, order, scope, factor, padded(term.observed.shape[1])
        )
    return entries, numbers, starts


@kernel(allocates=False)
def _fill_rows(
    entries: np.ndarray,
    numbers: np.ndarray,
    starts: np.ndarray,
    points: np.ndarray,
    own_rows: np.ndarray,
    order: np.ndarray,
    scope: Scope,
    factor: np.ndarray,
    width: int,
) -> None:
    filled = 0
    for i, own in enumerate(own_rows):
        for k in range(look_around(scope, points[i])):
            other = scope.found[k]
            weight = scope.horizontal[k] * time_taper(scope, other, scope.time[own])
            weight *= between_profiles(scope, min(own, other), max(own, other))
            if weight > 0 and len(entries):
                entries[filled], numbers[filled] = (
                    weight * dot(factor[own], factor[other], width),
                    order[other],
                )
            filled += weight > 0
        starts[i + 1] = filled


@inner_kernel
def between_profiles(scope: Scope, first: int, second: int) -> float:
    """wᵢᵀ C wⱼ"""
    if not has_height(scope, first):
        return 1.0
    total = 0.0
    for layer in range(scope.heights.shape[1]):
        total += scope.height_weights[first, layer] * vertical_taper(
            scope, second, scope.heights[first, layer]
        )
    return total


class _Spreader(NamedTuple):
    scope: Scope
    factor: np.ndarray
    order: np.ndarray
    weights: np.ndarray
    """(p, n): S⁻¹ d, and then S⁻¹ (E - Y) if the anomalies are updated too."""
    gains: np.ndarray
    """Scratch space: a value's covariance with each pick."""
    widths: tuple[int, int]


def gain_solver(
    domain: Domain,
    table: ObservationTable,
    terms: Sequence[CovarianceTerm],
    inverse: np.ndarray | None = None,
    explained: np.ndarray | None = None,
    also: Solver | None = None,
) -> Solver:
    """Adds B Hᵀ times the table's weights: their first column to the mean, and any others to the anomalies.

    `also` runs after the prior's anomalies have been read. `explained` (column, value) receives the variance
    that the observations remove. That takes S⁻¹ as `inverse`; or else the other columns must be a root of
    S⁻¹.
    """
    spreaders, weights, counts = [], table.weights, domain.counts
    for term in terms:
        scope, order = Scope.of(table, [term.cutoffs], domain.values)
        widths = padded(term.observed.shape[1]), padded(weights.shape[1])
        factor, gains = _aligned(term.observed, order), np.empty(padded(len(table)))
        spreaders.append(
            _Spreader(scope, factor, table.matrix_row[order], _aligned(weights, order), gains, widths)
        )
    places = [domain.places(term.cutoffs) for term in terms]

    def solver(batch: Batch, columns: slice) -> None:
        rows, points = domain.rows(columns), domain.points[columns]
        increments, near = scratch(rows, weights.shape[1]), np.zeros(len(points), counts.dtype)
        parts = [
            (spreader, term.gridded(batch, columns), where(columns))
            for term, spreader, where in zip(terms, spreaders, places, strict=True)
            if term.gridded is not None
        ]
        for part in parts:
            _spread(increments, near, points, *part)
        if inverse is not None and explained is not None:
            for first in parts:
                for second in parts:
                    _add_explained(explained[columns], inverse, points, *first, *second)
        elif explained is not None:
            explained[columns] = np.square(increments[:, 1:]).sum(axis=1).reshape(len(points), -1)
            increments[:, 1:] = 0.0
        if also is not None:
            also(batch, columns)
        counts[columns] = np.maximum(counts[columns], near)
        moved = np.flatnonzero(increments.any(axis=1) & np.isfinite(batch.moments[0, :rows]))
        batch.shifts[moved] += increments[moved, 0]
        if explained is None:
            batch.x[moved, : weights.shape[1] - 1] += increments[moved, 1 : weights.shape[1]]
        batch.changed[moved] = True

    return solver


@kernel(allocates=False)
def _spread(
    increments: np.ndarray,
    counts: np.ndarray,
    points: np.ndarray,
    own: _Spreader,
    factor: np.ndarray,
    places: Places,
) -> None:
    scope = own.scope
    while next_values(scope, points, places):
        counts[scope.cursor[COLUMN]] = max(counts[scope.cursor[COLUMN]], scope.cursor[FOUND])
        used = weigh(scope)
        if used == 0:
            continue
        for row in scope.rows[: sharing(scope)]:
            _find_gains(own, factor[row], used)
            for i in range(0, used, OCTET):
                add_picked(increments[row], own.weights, scope.picks, i, own.gains, own.widths[1])


@inner_kernel
def _find_gains(own: _Spreader, factor: np.ndarray, used: int) -> None:
    for i in range(0, used, OCTET):
        dot_picked(own.gains, own.factor, own.scope.picks, i, factor, own.scope.tapers, own.widths[0])


@kernel(allocates=False)
def _add_explained(
    explained: np.ndarray,
    inverse: np.ndarray,
    points: np.ndarray,
    left: _Spreader,
    left_factor: np.ndarray,
    left_places: Places,
    right: _Spreader,
    right_factor: np.ndarray,
    right_places: Places,
) -> None:
    """+= k_leftᵀ S⁻¹ k_right, with k a value's covariances with the observations."""
    values = explained.shape[1]
    for column in range(len(points)):
        left_count, right_count = (
            look_around(left.scope, points[column]),
            look_around(right.scope, points[column]),
        )
        for value in range(values):
            row = column * values + value
            left_used = _gains_at(left, left_factor[row], left_count, left_places, column, value)
            right_used = _gains_at(right, right_factor[row], right_count, right_places, column, value)
            for i in range(left_used):
                line, total = inverse[left.order[left.scope.picks[i]]], 0.0
                for j in range(right_used):
                    total += line[right.order[right.scope.picks[j]]] * right.gains[j]
                explained[column, value] += left.gains[i] * total


@inner_kernel
def _gains_at(own: _Spreader, factor: np.ndarray, count: int, places: Places, column: int, value: int) -> int:
    used = weigh_at(
        own.scope, count, places.time[value], places.height[min(column, len(places.height) - 1), value]
    )
    _find_gains(own, factor, used)
    return used


def _aligned(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    rows = scratch(*values.shape)
    rows[:, : values.shape[1]] = values[order]
    return rows

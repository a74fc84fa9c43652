"""What the local problems tell besides the analysis (equations 17 to 19 of the theory page).

That is how much to inflate, how much each solve learns, and from which observations.
"""

import math
from collections.abc import Sequence

import numpy as np

from geoda.kernels.algebra.dense import project, scratch
from geoda.kernels.algebra.simd import blend, clear, dot
from geoda.kernels.compiled import inner_kernel, kernel
from geoda.kernels.correlated import ErrorModel, singular_errors
from geoda.kernels.domain import Domain, Places
from geoda.kernels.filters import FilterSpace, find_transform, whiten_picks
from geoda.kernels.scope import Scope, next_values, sharing, shortest, weigh
from geoda.kernels.table import Cutoffs, ObservationTable

_COLUMNS = 256  # At a time, to bound the memory for their places.
_FORGETTING = 0.2  # The share of an adaptive factor's excess that one cycle without observations removes.
_SOMEWHERE = np.array([[0.0, 0.0, 1.0, 0.0, 0.0]])  # Without a taper, one solve at any point serves all.
_ANYWHERE = Places(np.full(1, np.nan), np.full((1, 1), np.nan), np.zeros((1, 1), np.intp))


def revise_factors(
    factors: np.ndarray, doubt: float, domain: Domain, table: ObservationTable, cutoffs: Sequence[Cutoffs]
) -> None:
    """Revise the `factors` (column, value) that inflated the prior. `doubt` is their standard deviation."""
    scope, order = Scope.of(table, cutoffs, domain.values)
    variance = np.square(table.anomalies[order]).sum(axis=1) / (table.anomalies.shape[1] - 1)
    misfit, places = np.square(table.innovation[order]), domain.places(shortest(cutoffs))
    for columns in _batches(domain):
        _revise(
            factors[columns].reshape(-1),
            doubt,
            domain.points[columns],
            places(columns),
            scope,
            misfit,
            variance,
        )


def information_maps(
    domain: Domain, table: ObservationTable, cutoffs: Sequence[Cutoffs], models: Sequence[ErrorModel]
) -> np.ndarray:
    """(column, value, 2): each solve's degrees of freedom for signal, and its information gain."""
    scope, own, _ = FilterSpace.scoped(table, cutoffs, models, domain.values)
    maps = np.zeros((len(domain.points), domain.values, 2))
    if shortest(cutoffs) == Cutoffs(np.inf):
        regular = _inform(maps[0, :1], _SOMEWHERE, _ANYWHERE, scope, own)
        maps[...] = maps[0, 0].copy()
    else:
        places = domain.places(shortest(cutoffs))
        regular = all(
            _inform(maps[columns].reshape(-1, 2), domain.points[columns], places(columns), scope, own)
            for columns in _batches(domain)
        )
    if not regular:
        raise singular_errors()
    return maps


def attribute(
    domain: Domain,
    table: ObservationTable,
    cutoffs: Sequence[Cutoffs],
    models: Sequence[ErrorModel],
    weighted: np.ndarray,
    *,
    of_prior: bool,
) -> np.ndarray:
    """Each observation's part of Σ c x w, given the anomalies times c as `weighted` (column, value, member).

    Anomalies `of_prior` pass through Ω⁻¹. Those of an analysis have already done so.
    """
    scope, own, order = FilterSpace.scoped(table, cutoffs, models, domain.values)
    parts = np.zeros(len(table))
    if shortest(cutoffs) == Cutoffs(np.inf):
        batches = [(weighted.sum(axis=(0, 1))[None], _SOMEWHERE, _ANYWHERE)]
    else:
        places = domain.places(shortest(cutoffs))
        batches = [
            (weighted[each].reshape(-1, own.members), domain.points[each], places(each))
            for each in _batches(domain)
        ]
    for rows, points, where in batches:
        weighted_rows = scratch(*rows.shape)
        weighted_rows[:, : own.members] = rows
        if not _attribute(parts, weighted_rows, of_prior, points, where, scope, own):
            raise singular_errors()
    return parts[np.argsort(order)]


def _batches(domain: Domain) -> list[slice]:
    return [
        slice(start, min(start + _COLUMNS, len(domain.points)))
        for start in range(0, len(domain.points), _COLUMNS)
    ]


@kernel(allocates=False)
def _revise(
    factors: np.ndarray,
    doubt: float,
    points: np.ndarray,
    places: Places,
    scope: Scope,
    misfit: np.ndarray,
    variance: np.ndarray,
) -> None:
    while next_values(scope, points, places):
        support = found = predicted = 0.0
        for i in range(weigh(scope)):
            support += scope.tapers[i]
            found += scope.tapers[i] * misfit[scope.picks[i]]
            predicted += scope.tapers[i] * variance[scope.picks[i]]
        for row in scope.rows[: sharing(scope)]:
            factor = factors[row]
            if predicted > 0:
                uncertainty = 2 / support * (factor * (1 + support / predicted)) ** 2
                gain = doubt**2 / (doubt**2 + uncertainty)
                factor += gain * factor * ((found - support) / predicted - 1)
            factors[row] = 1 + max(factor - 1, 0.0) * (1 - _FORGETTING * math.exp(-2 * support))


@kernel(allocates=False)
def _inform(maps: np.ndarray, points: np.ndarray, places: Places, scope: Scope, own: FilterSpace) -> bool:
    G, size = own.work.weights.transform, own.rows.size
    while next_values(scope, points, places):
        used = weigh(scope)
        if used:
            if not find_transform(own, used):
                return False
            freedom = 0.0
            for i in range(size):
                freedom += 1 - dot(G[i], G[i], size)
            information = -_log_determinant(G, size)
            for row in scope.rows[: sharing(scope)]:
                maps[row, 0], maps[row, 1] = max(freedom, 0.0), max(information, 0.0)
    return True


@inner_kernel
def _log_determinant(matrix: np.ndarray, size: int) -> float:
    """The log determinant of a positive definite matrix, by an elimination that overwrites it."""
    total = 0.0
    for i in range(size):
        total += math.log(matrix[i, i])
        for j in range(i + 1, size):
            blend(matrix[j], 1.0, matrix[j], -matrix[j, i] / matrix[i, i], matrix[i], size)
    return total


@kernel(allocates=False)
def _attribute(
    parts: np.ndarray,
    weighted_rows: np.ndarray,
    of_prior: bool,
    points: np.ndarray,
    places: Places,
    scope: Scope,
    own: FilterSpace,
) -> bool:
    total, half, size = own.work.vectors[0], own.work.vectors[1], own.rows.size
    while next_values(scope, points, places):
        clear(total, size)
        for row in scope.rows[: sharing(scope)]:
            blend(total, 1.0, total, 1.0, weighted_rows[row], size)
        used = weigh(scope) if dot(total, total, size) else 0
        if used == 0:
            continue
        if not (find_transform(own, used) if of_prior else whiten_picks(own, used)):
            return False
        if of_prior:
            project(half, own.work.weights.transform, size, total, size)
            project(total, own.work.weights.transform, size, half, size)
        for i in range(used):
            parts[scope.picks[i]] += own.rows.d[i] * dot(own.rows.Y[i], total, size)
    return True

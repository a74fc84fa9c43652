"""Correlated observation errors inside a local solve (equation 9 of the theory page).

With L Lᵀ the correlation among the observations picked, their tapered rows are replaced by L⁻¹ rows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geoda.errors import InputError
from geoda.kernels.algebra.dense import round_up
from geoda.kernels.algebra.simd import blend, clear, dot, scale
from geoda.kernels.compiled import inner_kernel, kernel
from geoda.kernels.sphere import EARTH_RADIUS_KM, unit_vectors
from geoda.kernels.table import ObservationTable
from geoda.kernels.taper import taper

_SMALLEST_PIVOT = 1e-10


class ErrorModel(NamedTuple):
    """Two errors of one group correlate by (1 - independent) GC(distance / km) exp(-|Δt| / seconds).

    A sounding's observations bring their own `correlation` instead.
    """

    km: float = np.inf
    seconds: float = np.inf
    independent: float = 1.0


class Errors(NamedTuple):
    """What a table says of its errors, row by row."""

    rank: np.ndarray
    """Rising by group, and within one by time or layer."""
    group: np.ndarray
    """Zero where the error is independent."""
    model: np.ndarray
    vectors: np.ndarray
    moment: np.ndarray
    layer: np.ndarray
    correlation: np.ndarray

    @staticmethod
    def of(table: ObservationTable, models: Sequence[ErrorModel]) -> "Errors":
        """`models` has an entry for each of the table's sources."""
        source, layer, moment = table.source, np.ascontiguousarray(table.layer), table.moment
        group = np.where(table.group > 0, table.group * len(models) + source, 0)
        return Errors(
            np.argsort(np.lexsort((layer, moment, group))),
            group,
            np.array(models, float)[source],
            unit_vectors(table.latitude, table.longitude),
            np.ascontiguousarray(moment),
            layer,
            np.ascontiguousarray(table.correlation),
        )


def singular_errors() -> InputError:
    """The error to raise when a kernel finds the errors' correlation singular."""
    return InputError(
        "Expected the correlation of the observation errors to be positive definite, but some errors are "
        "(nearly) fully correlated. Drop observations at the same place and time, or raise independent= "
        "of the ErrorCorrelation."
    )


@kernel(allocates=False)
def correlation_of(errors: Errors, i: int, j: int) -> float:
    """The correlation between the errors of two rows of one group."""
    km, seconds, independent = errors.model[i, 0], errors.model[i, 1], errors.model[i, 2]
    if i == j:
        return 1.0
    if independent == 1:
        return errors.correlation[i, errors.layer[j]]
    near = far = 0.0
    for axis in range(3):
        near += (errors.vectors[i, axis] - errors.vectors[j, axis]) ** 2
        far += (errors.vectors[i, axis] + errors.vectors[j, axis]) ** 2
    distance = 2 * EARTH_RADIUS_KM * math.atan2(math.sqrt(near), math.sqrt(far))
    decay = math.exp(-abs(errors.moment[i] - errors.moment[j]) / seconds)
    return (1 - independent) * taper(distance / km) * decay


class WhitenedRows(NamedTuple):
    """Ŷ and Ê as (observation, member), and d̂: anomalies, perturbations and innovations times W^½.

    All are over √(N - 1), and `size` is N, padded. The last row of each is spare.
    """

    Y: np.ndarray
    d: np.ndarray
    E: np.ndarray
    size: int


@kernel
def sort_picks(errors: Errors, picks: np.ndarray, tapers: np.ndarray, count: int) -> None:
    """Put the first `count` picks and their tapers in the order of their errors' groups."""
    order = np.argsort(errors.rank[picks[:count]])
    sorted_picks, sorted_tapers = picks[order], tapers[order]
    for i in range(count):
        picks[i], tapers[i] = sorted_picks[i], sorted_tapers[i]


@kernel
def whiten(errors: Errors, picks: np.ndarray, count: int, rows: WhitenedRows) -> bool:
    """Whiten the rows of sorted picks. False if their correlation is singular."""
    stop, regular = np.intp(0), True
    while stop < count and regular:
        start, first = stop, picks[stop]
        while stop < count and errors.group[picks[stop]] == errors.group[first]:
            stop += 1
        if errors.group[first] == 0:
            continue
        if errors.model[first, 2] < 1 and errors.model[first, 0] == np.inf:
            regular = _whiten_series(errors, picks, start, stop, rows)
        else:
            factor = np.zeros((stop - start, round_up(stop - start)))
            regular = _whiten_block(errors, picks, start, factor, rows)
    return regular


@inner_kernel
def _whiten_block(
    errors: Errors, picks: np.ndarray, start: int, factor: np.ndarray, rows: WhitenedRows
) -> bool:
    """Cholesky's method and the forward substitution, a row at a time."""
    for i in range(len(factor)):
        for j in range(i + 1):
            rest = correlation_of(errors, picks[start + i], picks[start + j])
            rest -= dot(factor[i], factor[j], round_up(j + 1))
            if j < i:
                factor[i, j] = rest / factor[j, j]
                _blend(rows, start + i, 1.0, start + j, -factor[i, j])
            elif rest > _SMALLEST_PIVOT:
                factor[i, i] = math.sqrt(rest)
                _scale(rows, start + i, 1 / factor[i, i])
            else:
                return False
    return True


@inner_kernel
def _whiten_series(errors: Errors, picks: np.ndarray, start: int, stop: int, rows: WhitenedRows) -> bool:
    """The same in linear time for AR(1): a scalar Kalman filter, whose innovations are white."""
    seconds, independent = errors.model[picks[start], 1], errors.model[picks[start], 2]
    predicted, variance = len(rows.Y) - 1, 1 - independent
    clear(rows.Y[predicted], rows.size)
    clear(rows.E[predicted], rows.size)
    rows.d[predicted] = 0.0
    for i in range(start, stop):
        if i > start:
            decay = math.exp((errors.moment[picks[i - 1]] - errors.moment[picks[i]]) / seconds)
            variance = decay * decay * variance + (1 - independent) * (1 - decay * decay)
            _scale(rows, predicted, decay)
        total = variance + independent
        if not total > _SMALLEST_PIVOT:
            return False
        _blend(rows, i, 1 / math.sqrt(total), predicted, -1 / math.sqrt(total))
        _blend(rows, predicted, 1.0, i, variance / math.sqrt(total))
        variance *= independent / total
    return True


@inner_kernel
def _blend(rows: WhitenedRows, i: int, a: float, j: int, c: float) -> None:
    blend(rows.Y[i], a, rows.Y[i], c, rows.Y[j], rows.size)
    blend(rows.E[i], a, rows.E[i], c, rows.E[j], rows.size)
    rows.d[i] = a * rows.d[i] + c * rows.d[j]


@inner_kernel
def _scale(rows: WhitenedRows, i: int, a: float) -> None:
    scale(rows.Y[i], a, rows.Y[i], rows.size)
    scale(rows.E[i], a, rows.E[i], rows.size)
    rows.d[i] *= a


@kernel(allocates=False)
def fill_correlations(out: np.ndarray, errors: Errors, first: np.ndarray, second: np.ndarray) -> None:
    """Fill `out` with the correlation of each pair of rows (first, second)."""
    for k in range(len(out)):
        out[k] = correlation_of(errors, first[k], second[k])

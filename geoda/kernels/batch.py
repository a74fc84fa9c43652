"""Batches of columns as contiguous float64 anomalies, so that the solvers compile only once."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types

from geoda.kernels.algebra.dense import round_up, scratch
from geoda.kernels.algebra.simd import OCTET, blend, clear, dot
from geoda.kernels.compiled import kernel


class Batch(NamedTuple):
    """Arrays with one entry, or row, for each value of each column, column after column."""

    x: np.ndarray
    """Members as packed, then their anomalies, then the analysis."""
    shifts: np.ndarray
    """What the analysis adds to the mean."""
    moments: np.ndarray
    """Rows: prior mean and spread, analysis mean and spread."""
    varies: np.ndarray
    changed: np.ndarray
    partly_missing: np.ndarray
    ones: np.ndarray
    """One for each member, zero for the padding."""

    @staticmethod
    def allocate(rows: int, members: int) -> "Batch":
        ones = scratch(members)
        ones[:members] = 1.0
        varies, changed, partly_missing = np.zeros((3, rows), bool)
        x = scratch(rows, members)
        return Batch(x, np.empty(rows), np.empty((4, rows)), varies, changed, partly_missing, ones)


@kernel(allocates=False)
def to_anomalies(batch: Batch, rows: int, members: int, inflation: float) -> None:
    """Take out the means, inflate, and note the prior's moments and which values can change."""
    size, ones, growth = round_up(members), batch.ones, math.sqrt(inflation)
    for i in range(rows):
        x = batch.x[i]
        mean = spread = np.nan
        finite = members
        if math.isfinite(dot(x, ones, size)):
            first = x[0]  # Measured from one member, equal members have anomalies of exactly zero.
            blend(x, 1.0, x, -first, ones, size)
            offset = dot(x, ones, size) / members
            blend(x, growth, x, -growth * offset, ones, size)
            mean, spread = first + offset, math.sqrt(dot(x, x, size) / (members - 1))
        else:
            for j in range(members):
                finite -= not math.isfinite(x[j])
        batch.partly_missing[i] = 0 < finite < members
        batch.varies[i] = 0 < spread < np.inf
        batch.changed[i] = batch.varies[i] and inflation != 1
        batch.shifts[i] = 0.0
        batch.moments[0, i] = batch.moments[2, i] = mean
        batch.moments[1, i] = batch.moments[3, i] = spread
        if not batch.varies[i]:
            clear(x, size)


@kernel(allocates=False)
def to_members(batch: Batch, rows: int, members: int) -> None:
    """Add the shifted means to the changed anomalies, and note the analysis's moments."""
    size, ones = round_up(members), batch.ones
    for i in range(rows):
        if batch.changed[i]:
            x = batch.x[i]
            offset = dot(x, ones, size) / members
            blend(x, 1.0, x, -offset, ones, size)
            mean = batch.moments[2, i] = batch.moments[0, i] + (batch.shifts[i] + offset)
            batch.moments[3, i] = math.sqrt(dot(x, x, size) / (members - 1))
            blend(x, 1.0, x, mean, ones, size)


@cache
def copiers(dtype: np.dtype) -> tuple[Any, Any]:
    """`_pack` and `_unpack`, compiled once for a dtype whatever the strides, alignment and write flag."""
    field = types.Array(from_dtype(dtype), 5, "A", aligned=False)
    prior, indices = field.copy(readonly=True), types.intp[::1]
    shared = (prior, types.f8[:, ::1], types.intp, types.intp, indices, indices, indices)
    return _pack.compile(shared), _unpack.compile((*shared, field, types.boolean[::1]))


@kernel(allocates=False)
def _pack(
    prior: np.ndarray,
    x: np.ndarray,
    first: int,
    values: int,
    members: np.ndarray,
    ys: np.ndarray,
    xs: np.ndarray,
) -> None:
    """Copy the columns at (ys, xs) into the batch, where this field starts at value `first` of `values`."""
    for time in range(prior.shape[1]):
        for level in range(prior.shape[2]):
            value = first + time * prior.shape[2] + level
            field = prior[:, time, level]
            for start in range(0, len(members), OCTET):  # A cache line of the batch at a time.
                some = members[start : start + OCTET]
                for column in range(len(ys)):
                    row = x[column * values + value, start:]
                    north, east = np.uintp(ys[column]), np.uintp(xs[column])
                    for j in range(len(some)):
                        row[j] = field[np.uintp(some[j]), north, east]


@kernel(allocates=False)
def _unpack(
    prior: np.ndarray,
    x: np.ndarray,
    first: int,
    values: int,
    members: np.ndarray,
    ys: np.ndarray,
    xs: np.ndarray,
    analysis: np.ndarray,
    changed: np.ndarray,
) -> None:
    """The reverse of `_pack`. What has not changed comes straight from the prior, bit for bit."""
    for time in range(prior.shape[1]):
        for level in range(prior.shape[2]):
            value = first + time * prior.shape[2] + level
            before, after = prior[:, time, level], analysis[:, time, level]
            for start in range(0, len(members), OCTET):
                some = members[start : start + OCTET]
                for column in range(len(ys)):
                    row = x[column * values + value, start:]
                    north, east = np.uintp(ys[column]), np.uintp(xs[column])
                    if changed[column * values + value]:
                        for j in range(len(some)):
                            after[np.uintp(some[j]), north, east] = row[j]
                    else:
                        for member in some:
                            after[member, north, east] = before[member, north, east]

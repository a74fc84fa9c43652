"""Loops over sparse sensitivities: their sums over a tile, where they lie, and their covariances.

A sparse matrix comes as the three arrays of SciPy's CSR form.
"""

import math

import numpy as np

from geoda.kernels.algebra.simd import dot
from geoda.kernels.compiled import inner_kernel, kernel
from geoda.kernels.schur import between_profiles
from geoda.kernels.scope import Scope, look_around, time_taper
from geoda.kernels.sphere import EARTH_RADIUS_KM
from geoda.kernels.taper import taper

_LIGHTEST = 1e-3  # of an observation's heaviest anchor; lighter ones are left out
_PEAK_CANDIDATES = 16


@kernel(allocates=False)
def add_products(
    sums: np.ndarray,
    read: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    window: tuple[int, int, int, int, int],
) -> None:
    """sums += H x over one tile, and mark the rows of `values` (value, member) that were `read`.

    `sums` is (2, observation, member): the sums and their rounding errors. Together those hold some 32
    digits, so the way the grid is cut does not show in the 16 that are kept. `window` has the tile's first
    and last rows and its first and last places within a row, each end excluded, and the length of the grid's
    rows.
    """
    south, north, west, east, length = window
    for i in range(len(starts) - 1):
        high, low, own = sums[0, i], sums[1, i], indices[starts[i] : starts[i + 1]]
        for k in range(_first_from(own, south * length), _first_from(own, north * length)):
            row = own[k] // length
            place = own[k] - row * length
            if west <= place < east:
                local, weight = (row - south) * (east - west) + place - west, weights[starts[i] + k]
                read[local], x = True, values[local]
                for j in range(len(x)):
                    term = weight * x[j]
                    total = high[j] + term
                    part = total - high[j]
                    low[j] += (high[j] - (total - part)) + (term - part)
                    high[j] = total


@inner_kernel
def _first_from(ordered: np.ndarray, least: int) -> int:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ordered[middle] < least else (low, middle)
    return low


@kernel
def find_anchors(
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    box_of: np.ndarray,
    vectors: np.ndarray,
    most_exact: int,
    cutoff_km: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each observation's sensitivity as a few weighted places, in CSR form. A place is a row of `vectors`.

    The first places are the grid's columns, which serve an observation that reads at most `most_exact` of
    them. Others are summed in the places `box_of` their columns. The weights are scaled so that the taper Σ
    weight × GC(distance) peaks at one.
    """
    mass, found = np.zeros(len(vectors)), np.empty(len(vectors), np.intp)
    stops, places, shares = (
        np.zeros(len(starts), np.intp),
        np.empty(len(columns), np.int32),
        np.empty(len(columns)),
    )
    for i in range(len(starts) - 1):
        own, distinct, count = columns[starts[i] : starts[i + 1]], 0, 0
        for k in range(len(own)):
            distinct += k == 0 or own[k] != own[k - 1]
        for k in range(len(own)):
            place = own[k] if distinct <= most_exact else box_of[own[k]]
            if mass[place] == 0:
                found[count] = place
                count += 1
            mass[place] += abs(weights[starts[i] + k]) + 1e-300
        heaviest_first = found[:count][np.argsort(-mass[found[:count]], kind="mergesort")]
        kept = 0
        while kept < count and mass[heaviest_first[kept]] >= _LIGHTEST * mass[heaviest_first[0]]:
            kept += 1
        peak = 0.0
        for centre in heaviest_first[: min(kept, _PEAK_CANDIDATES)]:
            total = 0.0
            for place in heaviest_first[:kept]:
                total += mass[place] * taper(_km_between(vectors[centre], vectors[place]) / cutoff_km)
            peak = max(peak, total)
        for k in range(kept):
            places[stops[i] + k], shares[stops[i] + k] = heaviest_first[k], mass[heaviest_first[k]] / peak
        stops[i + 1] = stops[i] + kept
        for place in heaviest_first:
            mass[place] = 0.0
    return stops, places[: stops[-1]].copy(), shares[: stops[-1]].copy()


@inner_kernel
def _km_between(a: np.ndarray, b: np.ndarray) -> float:
    chord = math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)
    return 2 * EARTH_RADIUS_KM * math.asin(min(chord / 2, 1.0))


Sparse = tuple[np.ndarray, np.ndarray, np.ndarray]


@kernel(allocates=False)
def add_covariances(
    out: np.ndarray,
    line: np.ndarray,
    left: Sparse,
    right: Sparse,
    points: np.ndarray,
    scope: Scope,
    factor: np.ndarray,
    width: int,
    is_diagonal: bool,
) -> None:
    """out += Lᵀ (C ∘ Ψ Ψᵀ) R, or with `is_diagonal` only the diagonal of that, in the one row of `out`.

    L, R, the `points` and the `factor` Ψ have a row for each of the scope's. `line` is scratch for a row of
    `out`.
    """

    for own in range(len(points)):
        if left[0][own] == left[0][own + 1]:
            continue
        for j in range(len(line)):
            line[j] = 0.0
        for k in range(look_around(scope, points[own])):
            other = scope.found[k]
            if right[0][other] < right[0][other + 1]:
                weight = scope.horizontal[k] * time_taper(scope, other, scope.time[own])
                weight *= between_profiles(scope, min(own, other), max(own, other))
                weight *= dot(factor[own], factor[other], width)
                for entry in range(right[0][other], right[0][other + 1]):
                    line[np.uintp(right[1][entry])] += weight * right[2][entry]
        for entry in range(left[0][own], left[0][own + 1]):
            i, weight = left[1][entry], left[2][entry]
            if is_diagonal:
                out[0, i] += weight * line[i]
            else:
                target = out[i]
                for j in range(len(line)):
                    target[j] += weight * line[j]

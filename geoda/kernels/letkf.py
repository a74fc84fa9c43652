"""The symmetric square-root update of the values that share one local problem.

Each value has a row x of member anomalies. It becomes x G, and its mean moves by x w (see
`local_problem`). Every route below gives that same answer; the cheapest is picked from the local problem
alone, so that the choice cannot depend on the chunking.
"""

import math
from typing import NamedTuple

import numpy as np

from geoda.kernels.algebra.dense import (
    WHOLE,
    add_combination,
    append_row,
    multiply,
    multiply_symmetric,
    orthogonalise,
    padded,
    project,
    round_up,
    scratch,
    transpose,
)
from geoda.kernels.algebra.lanczos import LARGEST_EIGENVALUE, Krylov, apply_inverse_root
from geoda.kernels.algebra.simd import OCTET, dot, scale
from geoda.kernels.compiled import inner_kernel, kernel
from geoda.kernels.local_problem import (
    LocalProblem,
    Weights,
    find_gradient,
    find_weights,
    measure,
    write_factors,
)
from geoda.kernels.strata import combine_strata

_TOLERANCE = 1e-9  # A bound on the error of an iterative solve, in prior spreads; it is rarely approached.


class Workspace(NamedTuple):
    """Scratch space for every route, with room for Ŷ (observation, member) and d̂ of the largest problem."""

    weights: Weights
    krylov: Krylov
    panels: np.ndarray
    vectors: np.ndarray
    Y: np.ndarray
    d: np.ndarray

    @staticmethod
    def allocate(members: int, most_rows: int) -> "Workspace":
        size = padded(members)
        return Workspace(
            Weights.allocate(size, most_rows),
            Krylov.allocate(size),
            scratch(2, size, size),
            scratch(3, size),
            # Only the pages that the largest local problem touches ever take up memory.
            scratch(padded(most_rows), size, zeroed=False),
            scratch(most_rows, zeroed=False),
        )


@inner_kernel(inline="always")
def solve(
    problem: LocalProblem,
    count: int,
    grams: np.ndarray,
    most_misfit: float,
    members: int,
    x: np.ndarray,
    shifts: np.ndarray,
    chosen: np.ndarray,
    sharing: int,
    work: Workspace,
) -> int:
    """Update the `chosen` rows of x and set the shifts of their means.

    `sharing` counts the values with this problem, masked ones included. A problem made of strata comes
    with their `grams` and a bound on |d̂|², and only Lanczos can solve it. Returns the number of rows left
    undone for that reason, which are then the first of `chosen`.
    """
    Y, d, size, stratified = work.Y, work.d, round_up(members), len(grams) > 0
    trace, misfit = measure(problem, count)
    iterate, form = _plan(count, trace, size, sharing)
    if stratified:
        iterate, form, misfit = 1 + trace <= LARGEST_EIGENVALUE, True, most_misfit
    if iterate:
        gradient, gram = work.vectors[0], work.weights.gram[: size if form else 0]
        find_gradient(gradient, problem, count, size)
        if stratified:
            combine_strata(gram, grams, problem.picks, problem.weights, count, size)
        elif form:
            write_factors(Y, d, problem, count, size)
            multiply_symmetric(gram, Y, Y, count, size)
        # |x| is √(N - 1) spreads, and the mean is off by residual · w, where |w| ≤ |d̂| / 2.
        tolerance = _TOLERANCE / math.sqrt((members - 1) * max(1.0, misfit / 4))
        left = 0
        for i in chosen:
            shifts[i] = apply_inverse_root(x[i], gradient, problem, count, gram, size, tolerance, work.krylov)
            if math.isnan(shifts[i]):
                chosen[left] = i
                left += 1
        chosen = chosen[:left]
    if stratified or len(chosen) == 0:
        return len(chosen)

    write_factors(Y, d, problem, count, size)
    basis = work.panels[0]
    rank = _reduce_to_span(Y, count, size, basis, work.vectors) if _is_thin(count, size) else size
    find_weights(Y, d, count, rank, work.weights)
    G, w = work.weights.transform, work.weights.mean
    if rank == size:
        for i in chosen:
            shifts[i] = dot(x[i], w, size)
        transform_rows(x, chosen, G, size, work.panels)
    else:
        before, after = work.vectors[0], work.vectors[1]
        for i in chosen:  # x += x Vᵀ (G - I) V
            project(before, basis, rank, x[i], size)
            shifts[i] = dot(before, w, rank)
            scale(after, -1.0, before, rank)
            add_combination(after, G, rank, before, rank)
            add_combination(x[i], basis, rank, after, size)
    return 0


@inner_kernel
def _is_thin(count: int, size: int) -> bool:
    """Whether there are few enough observations to solve in the space that they span."""
    return 5 * round_up(count) <= 4 * size


@inner_kernel
def _plan(count: int, trace: float, size: int, sharing: int) -> tuple[bool, bool]:
    """Whether Lanczos is cheapest, and whether it should form Γ.

    Costs are rough measurements, in units of one multiply-add of a matrix product.
    """
    if not 1 + trace <= LARGEST_EIGENVALUE:
        return False, False
    rows = round_up(count)
    rank = rows if _is_thin(count, size) else size
    steps = sharing * min(6 + 1.8 * math.sqrt(trace), 1.2 * min(count, size) + 1)
    product = 0.45 * (size + OCTET) * size
    unformed = steps * (3.1 * rows * size + 2000)
    formed = count * (product + 5 * size) + steps * (1.6 * size * size + 2000)
    dense = 0.55 * (rank + OCTET) * rank * (count + 9 * rank) + 15000 + 2.0 * sharing * rank * size
    dense += 5 * size * count
    if rank < size:
        dense += 5.0 * rank * rank * size
    return min(formed, unformed) < dense, formed < unformed


@inner_kernel
def _reduce_to_span(Y: np.ndarray, count: int, size: int, basis: np.ndarray, vectors: np.ndarray) -> int:
    """Find orthonormal rows V that span Ŷ, replace Ŷ by Ŷ Vᵀ, and return its padded width.

    Observations change nothing outside that span.
    """
    row, overlaps = vectors[0], vectors[1]
    rank = int(np.intp(0))  # For a constant, numba would compile the kernels below twice.
    for i in range(count):
        scale(row, 1.0, Y[i], size)
        length = orthogonalise(row, basis, rank, size, overlaps)
        if length > 1e-15 * math.sqrt(dot(Y[i], Y[i], size)):  # Otherwise only rounding is left.
            append_row(basis, rank, 1 / length, row, size)
            rank += 1
    if rank == 0:
        append_row(basis, rank, 0.0, row, size)
    rank = round_up(max(rank, 1))
    for i in range(count):
        project(row, basis, rank, Y[i], size)
        scale(Y[i], 1.0, row, rank)
    return rank


@kernel(allocates=False)
def transform_rows(x: np.ndarray, chosen: np.ndarray, G: np.ndarray, size: int, panels: np.ndarray) -> None:
    """x = x G for the chosen rows, each with the same rounding whichever others are chosen."""
    rows, transposed = panels[0], panels[1]
    for start in range(0, len(chosen), size):
        count = min(size, len(chosen) - start)
        for i in range(count):
            scale(rows[i], 1.0, x[chosen[start + i]], size)
        transpose(transposed, rows, count, size)
        multiply(rows, transposed, G, size, count, size, WHOLE)
        for i in range(count):
            scale(x[chosen[start + i]], 1.0, rows[i], size)

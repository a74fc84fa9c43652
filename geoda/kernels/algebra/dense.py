"""Small dense linear algebra on the top-left corners of padded scratch arrays.

Sizes and widths are multiples of OCTET. A `count` of rows need not be, but the rows (or factors)
from there to the next multiple must be zero.
"""

import math

import numpy as np

from geoda.kernels.algebra.simd import (
    OCTET,
    add_rows,
    clear,
    dot,
    dot_rows,
    lanes,
    mix,
    multiply_blocks,
    never_inline,
    scale,
    transpose_block,
)
from geoda.kernels.compiled import inner_kernel

UPPER, WHOLE = np.True_, np.False_  # numba would compile a kernel anew for each of Python's constants.
_DEPTH = 64  # Rows multiplied at a time, so that they stay in cache for all the blocks.


def padded(size: int) -> int:
    """The size rounded up to whole octets."""
    return -(-size // OCTET) * OCTET


def scratch(*shape: int, zeroed: bool = True) -> np.ndarray:
    """An array of at least this shape whose rows start on cache lines."""
    width = padded(shape[-1])
    if width % 32 == 0:  # Such rows would compete for the same few places in the cache.
        width += OCTET
    size = math.prod(shape[:-1]) * width
    memory = (np.zeros if zeroed else np.empty)(size + OCTET)
    start = -memory.ctypes.data // memory.itemsize % OCTET
    return memory[start : start + size].reshape(*shape[:-1], width)


@inner_kernel
def round_up(size: int) -> int:
    """The same as `padded`, for use inside kernels."""
    return (size + OCTET - 1) & -OCTET


@inner_kernel
def next_blocks(width: int) -> int:
    """How many blocks to sum at once: three fill the registers, and one alone would wait for itself."""
    blocks = width // lanes()
    return 2 if blocks == 4 else min(blocks, 3)


@inner_kernel
def multiply(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, depth: int, rows: int, size: int, upper: bool
) -> None:
    """out = leftᵀ right, for left (depth, rows) and right (depth, size); or only its `upper` blocks."""
    for start in range(0, depth, _DEPTH):
        for i in range(0, rows, lanes()):
            j = i if upper else 0
            while j < size:
                blocks = next_blocks(size - j)
                multiply_blocks(out, left, right, i, j, blocks, start, min(start + _DEPTH, depth))
                j += blocks * lanes()


@inner_kernel
def mirror(matrix: np.ndarray, size: int) -> None:
    """Fill the blocks below the diagonal from those above."""
    never_inline()
    for i in range(0, size, lanes()):
        for j in range(i + lanes(), size, lanes()):
            transpose_block(matrix, matrix, i, j)


@inner_kernel
def multiply_symmetric(out: np.ndarray, left: np.ndarray, right: np.ndarray, depth: int, size: int) -> None:
    """out = leftᵀ right, at about half the cost because the result is known to be symmetric."""
    never_inline()
    multiply(out, left, right, depth, size, size, UPPER)
    mirror(out, size)


@inner_kernel
def frobenius_norm(matrix: np.ndarray, size: int) -> float:
    """No eigenvalue exceeds it."""
    never_inline()
    squares = 0.0
    for i in range(size):
        squares += dot(matrix[i], matrix[i], size)
    return math.sqrt(squares)


@inner_kernel
def combine(
    out: np.ndarray,
    a: float,
    b: float,
    x: np.ndarray,
    c: float,
    y: np.ndarray,
    d: float,
    z: np.ndarray,
    size: int,
) -> None:
    """out = a I + b x + c y + d z"""
    never_inline()
    mix(out, b, x, c, y, d, z, size)
    for i in range(size):
        out[i, i] += a


@inner_kernel
def transpose(out: np.ndarray, matrix: np.ndarray, rows: int, size: int) -> None:
    """out = matrixᵀ, for a matrix (rows, size)."""
    for i in range(0, rows, lanes()):
        for j in range(0, size, lanes()):
            transpose_block(out, matrix, i, j)


@inner_kernel
def affine(out: np.ndarray, a: float, b: float, matrix: np.ndarray, size: int) -> None:
    """out = a I + b matrix"""
    never_inline()
    for i in range(size):
        scale(out[i], b, matrix[i], size)
    for i in range(size):
        out[i, i] += a


@inner_kernel
def project(out: np.ndarray, rows: np.ndarray, count: int, vector: np.ndarray, width: int) -> None:
    """out = rows vector"""
    for i in range(0, count, OCTET):
        dot_rows(out, rows, i, vector, width)


@inner_kernel
def add_combination(out: np.ndarray, rows: np.ndarray, count: int, factors: np.ndarray, width: int) -> None:
    """out += rowsᵀ factors"""
    for i in range(0, count, OCTET):
        add_rows(out, rows, i, factors, width)


@inner_kernel
def orthogonalise(
    vector: np.ndarray, basis: np.ndarray, count: int, width: int, overlaps: np.ndarray
) -> float:
    """Remove from `vector` its part in the span of orthonormal rows; returns the length left.

    The second round removes what rounding left behind in the first.
    """
    never_inline()
    for _ in range(2):
        for i in range(0, count, OCTET):
            dot_rows(overlaps, basis, i, vector, width)
            scale(overlaps[i:], -1.0, overlaps[i:], OCTET)
            add_rows(vector, basis, i, overlaps, width)
    return math.sqrt(dot(vector, vector, width))


@inner_kernel
def append_row(basis: np.ndarray, count: int, factor: float, vector: np.ndarray, width: int) -> None:
    """Make factor * vector the row after the first `count`, keeping the padding below it zero."""
    never_inline()
    if count % OCTET == 0:
        for i in range(count + 1, count + OCTET):
            clear(basis[i], width)
    scale(basis[count], factor, vector, width)

"""Compares every vector instruction with NumPy. Run in a process of its own, to choose the CPU."""

import numba
import numpy as np

from geoda.kernels.algebra import simd


def use_all(out, product, a, b, stack, picks):
    for i, blocks in enumerate((1, 2, 3)):
        simd.multiply_blocks(product[i], a, b, 8, 0, blocks, 0, 5)
        simd.multiply_blocks(product[i], a, b, 8, 0, blocks, 5, 16)
        simd.combine_blocks(product[i], stack, picks, b[0], 5, 0, 0, blocks)
    simd.transpose_block(product[3], a, 8, 0)
    simd.mix(product[4], 2.0, a, 3.0, b, -7.0, stack[0], 16)
    simd.dot_rows(out[0], a, 8, b[0], 24)
    simd.add_rows(out[1], a, 8, b[0], 24)
    simd.dot_picked(out[2], a, picks, 0, b[0], b[1], 24)
    simd.add_picked(out[3], a, picks, 0, b[0], 24)
    simd.scale(out[4], 3.0, a[0], 24)
    simd.blend(out[5], 2.0, a[0], -5.0, b[0], 24)
    simd.clear(out[6], 16)
    simd.times(out[7], 3.0, a[0], 24)
    simd.times(out[7], 1.0, b[0], 24)
    simd.invert(out[8], 0.5, a[0], 24)
    return simd.dot(a[0], b[0], 24)


def check(lanes):
    simd._lanes = lambda context: lanes
    rng = np.random.default_rng(0)
    a, b = rng.integers(-99, 99, (2, 16, 24)).astype(float)  # Whole numbers: every sum is exact.
    picks, out, product = rng.integers(16, size=8), np.ones((9, 24)), np.ones((5, 16, 24))
    stack = rng.integers(-99, 99, (16, 16, 24)).astype(float)
    expected, expected_product = out.copy(), product.copy()
    for i, width in enumerate((lanes, 2 * lanes, 3 * lanes)):
        expected_product[i, 8 : 8 + lanes, :width] = a[:, 8 : 8 + lanes].T @ b[:, :width]
        expected_product[i, :lanes, :width] = np.tensordot(b[0, :5], stack[picks[:5], :lanes, :width], 1)
    expected_product[3, :lanes, 8 : 8 + lanes] = a[8 : 8 + lanes, :lanes].T
    expected_product[4, :, :16] = (2 * a + 3 * b - 7 * stack[0])[:, :16]
    expected[0, 8:16] = a[8:] @ b[0]
    expected[1] += b[0, 8:16] @ a[8:]
    expected[2, :8] = b[1, :8] * (a[picks] @ b[0])
    expected[3] += b[0, :8] @ a[picks]
    expected[4], expected[5], expected[6, :16] = 3 * a[0], 2 * a[0] - 5 * b[0], 0
    expected[7], expected[8] = 3 * a[0] * b[0], 1 / (0.5 + a[0])
    assert numba.njit(use_all)(out, product, a, b, stack, picks) == a[0] @ b[0]
    np.testing.assert_array_equal(out, expected)
    np.testing.assert_array_equal(product, expected_product)
    print("checked")

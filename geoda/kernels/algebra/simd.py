"""The innermost loops, written with LLVM's vector types. The only such code in geoda.

LLVM maps the vectors to whatever the CPU has. The order of every sum is fixed here, so results do
not depend on alignment, on a BLAS build or on its threads. Arrays are C-contiguous, widths
are positive multiples of OCTET, and no bounds are checked.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from geoda._compat.numba import array_fields, has_wide_vectors

OCTET = 8
"""Eight rows, or the eight numbers of a cache line: the unit to which all arrays are padded."""
_INDEX, _INT32 = ir.IntType(np.iinfo(np.intp).bits), ir.IntType(32)
_intrinsic: Any = intrinsic  # Callers leave out the first argument, which numba's annotations demand.


def _lanes(context: Any) -> int:
    return 8 if has_wide_vectors(context) else 4


class _Emitter:
    """Writes instructions on vectors of `lanes` numbers."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.builder = builder
        self.lanes = _lanes(context)
        self.vector = ir.VectorType(ir.DoubleType(), self.lanes)
        self.runs = (1, 2, 4)[: self.lanes.bit_length() - 1]

    def index(self, value: Any, offset: int = 0) -> Any:
        if isinstance(value, int):
            return _INDEX(value + offset)
        return self.builder.add(value, _INDEX(offset))

    def across_octet(self, start: Any) -> list[Any]:
        """Where the vectors begin that cover eight numbers."""
        return [self.index(start, offset) for offset in range(0, OCTET, self.lanes)]

    def eight(self, array: Any, start: Any) -> list[Any]:
        return [self.builder.load(self.address(array, self.index(start, r))) for r in range(OCTET)]

    def address(self, array: Any, *indices: Any) -> Any:
        offset, *others = map(self.index, indices)
        for axis, index in enumerate(others, start=1):
            offset = self.builder.add(
                self.builder.mul(offset, self.builder.extract_value(array.shape, axis)), index
            )
        return self.builder.gep(array.data, [offset], inbounds=True)

    def load(self, *place: Any) -> Any:
        return self.builder.load(self._vector_address(*place), align=8)

    def store(self, value: Any, *place: Any) -> None:
        self.builder.store(value, self._vector_address(*place), align=8)

    def _vector_address(self, *place: Any) -> Any:
        return self.builder.bitcast(self.address(*place), self.vector.as_pointer())

    def shuffle(self, a: Any, b: Any, picks: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_INT32, len(picks))(picks))

    def splat(self, number: Any) -> Any:
        first = self.builder.insert_element(self.vector(None), number, _INT32(0))
        return self.shuffle(first, first, [0] * self.lanes)

    def interleave(self, a: Any, b: Any, run: int) -> tuple[Any, Any]:
        """Swap the odd runs of a with the even runs of b: one round of a transposition."""
        even = [i + (self.lanes - run if i & run else 0) for i in range(self.lanes)]
        return self.shuffle(a, b, even), self.shuffle(a, b, [i + run for i in even])

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        signature = ir.FunctionType(self.vector, [self.vector] * 3)
        name = f"llvm.fmuladd.v{self.lanes}f64"
        module = self.builder.module
        return self.builder.call(module.globals.get(name) or ir.Function(module, signature, name), [a, b, c])

    def register(self) -> Any:
        with self.builder.goto_entry_block():  # Only there does LLVM turn memory into a register.
            slot = self.builder.alloca(self.vector)
        self.builder.store(self.vector(None), slot)
        return slot

    def accumulate(self, register: Any, a: Any, b: Any) -> None:
        self.builder.store(self.multiply_add(a, b, self.builder.load(register)), register)

    @contextmanager
    def loop(self, start: Any, stop: Any, step: int) -> Iterator[Any]:
        """A loop that runs at least once. It is short and already unrolled, so LLVM must leave it be."""
        builder, module = self.builder, self.builder.module
        start, entry = self.index(start), builder.block
        body, after = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        index = builder.phi(_INDEX)
        index.add_incoming(start, entry)
        yield index
        following = self.index(index, step)
        index.add_incoming(following, builder.block)
        latch = builder.cbranch(builder.icmp_signed("<", following, stop), body, after)
        # A loop's metadata must begin with itself; the unique name keeps llvmlite from sharing it.
        hints = module.add_metadata([module.get_unique_name("loop")])
        hints.operands = (hints, module.add_metadata(["llvm.loop.unroll.disable"]))
        latch.set_metadata("llvm.loop", hints)
        builder.position_at_end(after)


@_intrinsic
def never_inline(typing_context: Any) -> Any:
    """Keeps LLVM from copying the calling kernel into each of its callers, which is slow to compile."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("noinline")

    return types.void(), generate


def _vectorised(emit: Callable[..., Any]) -> Any:
    """Turn `emit(emitter, *arguments)` into a function that kernels can call."""
    declared = inspect.signature(emit)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [
            array_fields(context, builder, kind, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit(_Emitter(context, builder), *arguments)

    def typer(context: Any, *kinds: Any) -> Any:
        arrays = [kind for kind in kinds if isinstance(kind, types.Array)]
        if any(array.layout != "C" or array.dtype not in (types.f8, types.intp) for array in arrays):
            return None
        result = types.void if declared.return_annotation is None else types.f8
        return result(*(types.intp if isinstance(kind, types.Integer) else kind for kind in kinds)), generate

    typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
    typer.__signature__ = declared  # type: ignore[attr-defined]
    return intrinsic(typer)


@_intrinsic
def lanes(typing_context: Any) -> Any:
    """The numbers in a vector, which divides OCTET. A block is that many rows by that many columns."""
    return types.intp(), lambda context, *_: _INDEX(_lanes(context))


@contextmanager
def _sums_in_blocks(e: _Emitter, out: Any, i: Any, j: Any, blocks: int) -> Iterator[dict[Any, Any]]:
    """Registers, by row and column, for up to three blocks side by side; they end up in `out`."""
    rows, columns = [e.index(i, r) for r in range(e.lanes)], [e.index(j, c * e.lanes) for c in range(blocks)]
    sums = {(row, column): e.register() for row in rows for column in columns}
    yield sums
    for place, register in sums.items():
        e.store(e.builder.load(register), out, *place)


def _each_case(e: _Emitter, blocks: Any) -> Iterator[int]:
    for case in (1, 2, 3):
        with e.builder.if_then(e.builder.icmp_signed("==", blocks, e.index(case))):
            yield case


@_vectorised
def multiply_blocks(
    e: _Emitter, out: Any, left: Any, right: Any, i: Any, j: Any, blocks: Any, start: Any, stop: Any
) -> None:
    """1 to 3 blocks of out, from (i, j) on, = left[start:stop].T @ right[start:stop]; += if start > 0."""
    for case in _each_case(e, blocks):
        with _sums_in_blocks(e, out, i, j, case) as sums:
            with e.builder.if_then(e.builder.icmp_signed("!=", start, e.index(0))):
                for place, register in sums.items():
                    e.builder.store(e.load(out, *place), register)
            with e.loop(start, stop, 1) as k:
                vectors = {column: e.load(right, k, column) for _, column in list(sums)[:case]}
                for (row, column), register in sums.items():
                    e.accumulate(register, e.splat(e.builder.load(e.address(left, k, row))), vectors[column])


@_vectorised
def combine_blocks(
    e: _Emitter, out: Any, stack: Any, picks: Any, factors: Any, count: Any, i: Any, j: Any, blocks: Any
) -> None:
    """1 to 3 blocks of out, from (i, j) on, = the sum over k < count of factors[k] * stack[picks[k]]"""
    for case in _each_case(e, blocks):
        with _sums_in_blocks(e, out, i, j, case) as sums, e.loop(0, count, 1) as k:
            pick, factor = (e.builder.load(e.address(array, k)) for array in (picks, factors))
            for place, register in sums.items():
                e.accumulate(register, e.splat(factor), e.load(stack, pick, *place))


@_vectorised
def transpose_block(e: _Emitter, out: Any, source: Any, i: Any, j: Any) -> None:
    """The block of out at (j, i) = the transpose of the block of source at (i, j)"""
    rows = [e.load(source, e.index(i, r), j) for r in range(e.lanes)]
    for run in e.runs:
        for r in range(e.lanes):
            if not r & run:
                rows[r], rows[r + run] = e.interleave(rows[r], rows[r + run], run)
    for r, row in enumerate(rows):
        e.store(row, out, e.index(j, r), i)


def _dots(e: _Emitter, rows: Any, picks: list[Any], vector: Any, width: Any) -> list[Any]:
    registers = [e.register() for _ in picks]
    with e.loop(0, width, e.lanes) as k:
        factor = e.load(vector, k)
        for row, register in zip(picks, registers, strict=True):
            e.accumulate(register, factor, e.load(rows, row, k))
    sums = [e.builder.load(register) for register in registers]
    for run in e.runs:
        sums = [e.builder.fadd(*e.interleave(a, b, run)) for a, b in zip(sums[::2], sums[1::2], strict=True)]
    return sums


def _add(e: _Emitter, out: Any, rows: Any, picks: list[Any], factors: list[Any], width: Any) -> None:
    splats = [e.splat(factor) for factor in factors]
    with e.loop(0, width, OCTET) as k:
        for column in e.across_octet(k):
            total = e.load(out, column)
            for row, factor in zip(picks, splats, strict=True):
                total = e.multiply_add(factor, e.load(rows, row, column), total)
            e.store(total, out, column)


@_vectorised
def dot_rows(e: _Emitter, out: Any, rows: Any, i: Any, vector: Any, width: Any) -> None:
    """out[i:i+8] = rows[i:i+8, :width] @ vector[:width]"""
    sums = _dots(e, rows, [e.index(i, r) for r in range(OCTET)], vector, width)
    for place, total in zip(e.across_octet(i), sums, strict=True):
        e.store(total, out, place)


@_vectorised
def add_rows(e: _Emitter, out: Any, rows: Any, i: Any, factors: Any, width: Any) -> None:
    """out[:width] += factors[i:i+8] @ rows[i:i+8, :width]"""
    _add(e, out, rows, [e.index(i, r) for r in range(OCTET)], e.eight(factors, i), width)


@_vectorised
def dot_picked(
    e: _Emitter, out: Any, rows: Any, picks: Any, i: Any, vector: Any, weights: Any, width: Any
) -> None:
    """out[i:i+8] = weights[i:i+8] * (rows[picks[i:i+8], :width] @ vector[:width])"""
    for place, total in zip(e.across_octet(i), _dots(e, rows, e.eight(picks, i), vector, width), strict=True):
        e.store(e.builder.fmul(total, e.load(weights, place)), out, place)


@_vectorised
def add_picked(e: _Emitter, out: Any, rows: Any, picks: Any, i: Any, factors: Any, width: Any) -> None:
    """out[:width] += factors[i:i+8] @ rows[picks[i:i+8], :width]"""
    _add(e, out, rows, e.eight(picks, i), e.eight(factors, i), width)


@_vectorised
def dot(e: _Emitter, x: Any, y: Any, width: Any) -> Any:
    """x[:width] @ y[:width]"""
    registers = {offset: e.register() for offset in range(0, OCTET, e.lanes)}
    with e.loop(0, width, OCTET) as k:
        for offset, register in registers.items():
            e.accumulate(register, e.load(x, e.index(k, offset)), e.load(y, e.index(k, offset)))
    sums = [e.builder.load(register) for register in registers.values()]
    total = e.builder.fadd(*sums) if len(sums) > 1 else sums[0]
    for run in e.runs:
        total = e.builder.fadd(*e.interleave(total, total, run))
    return e.builder.extract_element(total, _INT32(0))


@_vectorised
def scale(e: _Emitter, out: Any, a: Any, x: Any, width: Any) -> None:
    """out[:width] = a * x[:width]"""
    with e.loop(0, width, OCTET) as k:
        for column in e.across_octet(k):
            e.store(e.builder.fmul(e.splat(a), e.load(x, column)), out, column)


@_vectorised
def blend(e: _Emitter, out: Any, a: Any, x: Any, b: Any, y: Any, width: Any) -> None:
    """out[:width] = a * x[:width] + b * y[:width]"""
    with e.loop(0, width, OCTET) as k:
        for column in e.across_octet(k):
            second = e.builder.fmul(e.splat(b), e.load(y, column))
            e.store(e.multiply_add(e.splat(a), e.load(x, column), second), out, column)


@_vectorised
def mix(e: _Emitter, out: Any, a: Any, x: Any, b: Any, y: Any, c: Any, z: Any, size: Any) -> None:
    """out = a * x + b * y + c * z, in the top-left (size, size) corners"""
    with e.loop(0, size, 1) as i, e.loop(0, size, OCTET) as k:
        for j in e.across_octet(k):
            total = e.builder.fmul(e.splat(c), e.load(z, i, j))
            for factor, matrix in ((b, y), (a, x)):
                total = e.multiply_add(e.splat(factor), e.load(matrix, i, j), total)
            e.store(total, out, i, j)


@_vectorised
def times(e: _Emitter, out: Any, a: Any, x: Any, width: Any) -> None:
    """out[:width] *= a * x[:width]"""
    with e.loop(0, width, e.lanes) as k:
        e.store(e.builder.fmul(e.load(out, k), e.builder.fmul(e.splat(a), e.load(x, k))), out, k)


@_vectorised
def invert(e: _Emitter, out: Any, a: Any, x: Any, width: Any) -> None:
    """out[:width] = 1 / (a + x[:width])"""
    with e.loop(0, width, e.lanes) as k:
        e.store(e.builder.fdiv(e.vector([1.0] * e.lanes), e.builder.fadd(e.splat(a), e.load(x, k))), out, k)


@_vectorised
def clear(e: _Emitter, out: Any, width: Any) -> None:
    """out[:width] = 0"""
    with e.loop(0, width, e.lanes) as k:
        e.store(e.vector(None), out, k)

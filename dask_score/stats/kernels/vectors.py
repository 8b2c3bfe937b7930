"""Explicit vector code, for the few loops that LLVM cannot find by itself. It is lowered for any processor.

A matrix is passed as a `corner`: a pointer, and the number of floats from one row to the next.
"""

from __future__ import annotations

import itertools
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils

from dask_score.stats.kernels.compiled import ahead, at, inline, intrinsic


def _registers() -> tuple[int, int, int]:
    """The floats in a vector, then the rows and vectors of the patch of sums that fills the processor's registers."""
    stated = getattr(numba.config, "CPU_FEATURES", None)
    features = (binding.get_host_cpu_features().flatten() if stated is None else stated).split(",")
    if "+avx512f" in features:
        return 8, 6, 4
    if "+avx" in features:
        return 4, 4, 3
    return (2, 6, 4) if binding.get_process_triple().startswith(("aarch64", "arm64")) else (2, 4, 3)


LANES, PATCH_ROWS, PATCH_VECTORS = _registers()
TWO_ROWS_WIDTH = 4 * LANES
LINE = 8  # the floats of a cache line
WORD = 64  # the bits of an integer
WIDEST_UNPACKED = 10  # in bits: up to here, every packed value lies within two bytes
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS = ir.Constant(_VECTOR, None)
_index = cgutils.intp_t


@inline
def corner(matrix: Any, row: int, column: int) -> Any:
    return ahead(at(matrix, row), column), matrix.strides[0] // 8


class _Matrix:
    """Emits the loads and stores of a `corner`. Vectors are counted along a row."""

    def __init__(self, builder: Any, given: Any) -> None:
        self.builder, (self.start, self.stride) = builder, cgutils.unpack_tuple(builder, given)

    def cell(self, row: Any, column: Any) -> Any:
        return self.builder.gep(self.start, [self.builder.add(self.builder.mul(row, self.stride), column)])

    def _pointer(self, row: Any, vector: int) -> Any:
        return self.builder.bitcast(self.cell(row, _index(vector * LANES)), _VECTOR.as_pointer())

    def load(self, row: Any, vector: int = 0) -> Any:
        return self.builder.load(self._pointer(row, vector), align=8)

    def store(self, value: Any, row: Any, vector: int = 0) -> None:
        self.builder.store(value, self._pointer(row, vector), align=8)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes))


def _repeated(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), None), value, _index(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), count), None))


def _emit_patch(builder: Any, matrices: list[_Matrix], depth: Any, rows: int, vectors: int) -> None:
    left, right, out = matrices
    sums = {(a, b): cgutils.alloca_once_value(builder, _ZEROS) for a in range(rows) for b in range(vectors)}
    with cgutils.for_range(builder, depth) as loop:
        values = [right.load(loop.index, b) for b in range(vectors)]
        for a in range(rows):
            factor = _repeated(builder, builder.load(left.cell(_index(a), loop.index)), LANES)
            for b, value in enumerate(values):
                term = builder.fmul(factor, value, flags=("contract",))
                builder.store(builder.fadd(builder.load(sums[a, b]), term, flags=("contract",)), sums[a, b])
    for (a, b), total in sums.items():
        out.store(builder.fadd(out.load(_index(a), b), builder.load(total)), _index(a), b)


@intrinsic
def add_patch(_: Any, left: Any, right: Any, out: Any, depth: Any, rows: Any, vectors: Any) -> Any:
    """out += left @ right, where `out` is at most PATCH_ROWS by PATCH_VECTORS vectors, and is summed in registers."""

    def generate(context: Any, builder: Any, _s: Any, arguments: Any) -> Any:
        matrices = [_Matrix(builder, given) for given in arguments[:3]]
        end = builder.append_basic_block()
        shapes = builder.switch(builder.add(builder.mul(arguments[4], _index(PATCH_VECTORS)), arguments[5]), end)
        for a, b in itertools.product(range(1, PATCH_ROWS + 1), range(1, PATCH_VECTORS + 1)):
            builder.position_at_end(builder.append_basic_block())
            shapes.add_case(a * PATCH_VECTORS + b, builder.block)
            _emit_patch(builder, matrices, arguments[3], a, b)
            builder.branch(end)
        builder.position_at_end(end)
        return context.get_dummy_value()

    return numba.void(left, right, out, numba.intp, numba.intp, numba.intp), generate


@intrinsic
def add_two_rows(_: Any, left: Any, right: Any, out: Any, depth: Any) -> Any:
    """`add_patch` for an `out` of two rows of TWO_ROWS_WIDTH floats."""

    def generate(context: Any, builder: Any, _s: Any, arguments: Any) -> Any:
        matrices = [_Matrix(builder, given) for given in arguments[:3]]
        _emit_patch(builder, matrices, arguments[3], 2, TWO_ROWS_WIDTH // LANES)
        return context.get_dummy_value()

    return numba.void(left, right, out, numba.intp), generate


@intrinsic
def add_scaled_line(_: Any, target: Any, factor: Any, source: Any) -> Any:
    """target += factor × source, for the LINE floats at these pointers."""

    def generate(context: Any, builder: Any, _s: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.DoubleType(), LINE)
        total, term = (builder.bitcast(arguments[index], kind.as_pointer()) for index in (0, 2))
        factors = _repeated(builder, arguments[1], LINE)
        product = builder.fmul(factors, builder.load(term, align=8), flags=("contract",))
        builder.store(builder.fadd(builder.load(total, align=8), product, flags=("contract",)), total, align=8)
        return context.get_dummy_value()

    return numba.void(target, numba.float64, source), generate


@intrinsic
def add_two(_: Any, target: Any, first: Any, second: Any) -> Any:
    """target[0] += first and target[1] += second, with one load and one store."""

    def generate(context: Any, builder: Any, _s: Any, arguments: Any) -> Any:
        total = builder.bitcast(arguments[0], ir.VectorType(ir.DoubleType(), 2).as_pointer())
        terms = builder.insert_element(_repeated(builder, arguments[1], 2), arguments[2], _index(1))
        builder.store(builder.fadd(builder.load(total, align=8), terms), total, align=8)
        return context.get_dummy_value()

    return numba.void(numba.types.CPointer(numba.float64), numba.float64, numba.float64), generate


def _emit_unpacking(builder: Any, target: Any, source: Any, eights: Any, width: int) -> None:
    """Each lane takes the two bytes in which its value lies, and shifts out the bits above it and then below it."""
    stored, lanes = ir.VectorType(ir.IntType(8), 16), ir.VectorType(ir.IntType(16), 8)
    first_bits = [lane * width for lane in range(8)]
    places = ir.Constant(ir.VectorType(ir.IntType(32), 16), [bit // 8 + i for bit in first_bits for i in (0, 1)])
    above = ir.Constant(lanes, [16 - width - bit % 8 for bit in first_bits])
    with cgutils.for_range(builder, eights) as loop:
        start = builder.gep(source, [builder.mul(loop.index, _index(width))])
        packed = builder.load(builder.bitcast(start, stored.as_pointer()), align=1)
        spread = builder.bitcast(builder.shuffle_vector(packed, packed, places), lanes)
        values = builder.lshr(builder.shl(spread, above), ir.Constant(lanes, [16 - width] * 8))
        builder.store(values, builder.gep(builder.bitcast(target, lanes.as_pointer()), [loop.index]), align=2)


@intrinsic
def unpack_eights(_: Any, target: Any, source: Any, eights: Any, width: Any) -> Any:
    """16-bit integers from ones that are packed in 1 to WIDEST_UNPACKED bits. It loads 16 bytes for each eight."""

    def generate(context: Any, builder: Any, _s: Any, arguments: Any) -> Any:
        target, source, eights, given_width = arguments
        end = builder.append_basic_block()
        widths = builder.switch(given_width, end)
        for width in range(1, WIDEST_UNPACKED + 1):
            builder.position_at_end(builder.append_basic_block())
            widths.add_case(width, builder.block)
            _emit_unpacking(builder, target, source, eights, width)
            builder.branch(end)
        builder.position_at_end(end)
        return context.get_dummy_value()

    return numba.void(numba.types.CPointer(numba.uint16), source, numba.intp, numba.intp), generate


@intrinsic
def equal_bytes(_: Any, source: Any, value: Any) -> Any:
    """A bit for each of the WORD bytes at this pointer, from the lowest on, which is set where it is `value`."""

    def generate(context: Any, builder: Any, _s: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.IntType(8), WORD)
        found = builder.load(builder.bitcast(arguments[0], kind.as_pointer()), align=1)
        return builder.bitcast(builder.icmp_unsigned("==", found, _repeated(builder, arguments[1], WORD)), _index)

    return numba.int64(source, numba.uint8), generate


@intrinsic
def transpose_square(_: Any, source: Any, target: Any) -> Any:
    """target = source.T, for LANES rows and columns."""

    def generate(context: Any, builder: Any, _s: Any, arguments: Any) -> Any:
        before, after = (_Matrix(builder, given) for given in arguments)
        rows, half = [before.load(_index(i)) for i in range(LANES)], LANES // 2
        # Riffling the upper rows with the lower ones moves one bit of the row's number into the column's.
        riffles = [[start + i // 2 + i % 2 * LANES for i in range(LANES)] for start in (0, half)]
        for _ in range(half.bit_length()):
            rows = [_shuffle(builder, rows[i], rows[i + half], lanes) for i in range(half) for lanes in riffles]
        for i, row in enumerate(rows):
            after.store(row, _index(i))
        return context.get_dummy_value()

    return numba.void(source, target), generate

"""The vector code of the 8x8 DCT primitives, written out as routines.

Emitting it from plain Python, where eight vectors can be a list, compiles several times faster
than having Numba infer it. kernels/dct.cuh and dct_shrink.cu round in the same order.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import product
from operator import add, and_, or_
from typing import Any, NamedTuple, TypeAlias

from llvmlite import ir
from numba.core import cgutils

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.emitter import Sweep
from gpufilt.backends.cpu.vector_ir import INDEX, WORD
from gpufilt.backends.primitives.dct_blocks import BAND_SIZES, BAND_STARTS, COSINES
from gpufilt.core.dtypes import FLOAT64, DType

TILE_ROWS = 128
TILE_COLUMNS = 121  # with the seven blocks that start further left, whole vectors of any width
STAGED_ROWS = TILE_ROWS + 14
PITCH = 144
WORK_VECTORS = 26 * STAGED_ROWS + 64

_, _C1, _C2, _C3, _C4, _C5, _C6, _C7 = COSINES
_ODD_HALF = (
    (_C1, _C3, _C5, _C7),
    (_C3, -_C7, -_C1, -_C5),
    (_C5, -_C1, _C7, _C3),
    (_C7, -_C5, _C3, -_C1),
)
_CORNER = tuple(product(range(3), repeat=2))
_LEAST_LEVEL = 1e-37

_Operand: TypeAlias = "_Vector | float"


def _operator(op: str) -> Callable[["_Vector", _Operand], "_Vector"]:
    return lambda self, other: self.apply(op, other)


class _Vector:
    """An LLVM vector of floats, or a mask, whose operators emit instructions."""

    def __init__(self, builder: Any, dtype: DType, value: Any) -> None:
        self.builder, self.dtype, self.value = builder, dtype, value

    __add__, __sub__, __mul__, __truediv__ = map(_operator, ("add", "sub", "mul", "div"))

    def _holding(self, value: Any) -> "_Vector":
        return _Vector(self.builder, self.dtype, value)

    def like(self, operand: _Operand) -> "_Vector":
        if isinstance(operand, _Vector):
            return operand
        kind = vector_ir.type_like(self.value, self.dtype)
        return self._holding(vector_ir.constant(kind, operand))

    def apply(self, op: str, *others: _Operand) -> "_Vector":
        operands = [self.value, *(self.like(other).value for other in others)]
        return self._holding(vector_ir.apply(self.builder, op, self.dtype, operands))

    def __and__(self, other: "_Vector") -> "_Vector":
        return self._holding(self.builder.and_(self.value, other.value))

    def __or__(self, other: "_Vector") -> "_Vector":
        return self._holding(self.builder.or_(self.value, other.value))

    def inverted(self) -> "_Vector":
        return self.like(1) / self


class _Memory(NamedTuple):
    """A place among floats."""

    sweep: Sweep
    dtype: DType
    pointer: Any

    def at(self, index: Any, stride: int = 1) -> "_Memory":
        builder = self.sweep.builder
        offset = builder.mul(INDEX(index) if isinstance(index, int) else index, INDEX(stride))
        return self._replace(pointer=builder.gep(self.pointer, [offset]))

    def load(self, offset: int = 0) -> _Vector:
        value = self.sweep.load(self.pointer, INDEX(offset))
        return _Vector(self.sweep.builder, self.dtype, value)

    def store(self, vector: _Vector, offset: int = 0) -> None:
        self.sweep.store(self.pointer, INDEX(offset), vector.value)

    def load_eight(self, stride: int) -> list[_Vector]:
        return [self.load(index * stride) for index in range(8)]

    def store_all(self, vectors: Sequence[_Vector]) -> None:
        for index, vector in enumerate(vectors):
            self.store(vector, index * self.sweep.lanes)

    def spread(self) -> _Vector:
        """The float here, in every lane."""
        builder = self.sweep.builder
        value = vector_ir.splat(builder, builder.load(self.pointer), self.sweep.lanes)
        return _Vector(builder, self.dtype, value)


def _dot(values: Sequence[_Vector], weights: Sequence[float]) -> _Vector:
    if len(values) == 1:
        return values[0] * weights[0]
    return values[0].apply("fma", weights[0], _dot(values[1:], weights[1:]))


def _forward(x: Sequence[_Vector]) -> list[_Vector]:
    sums, differences = [x[i] + x[7 - i] for i in range(4)], [x[i] - x[7 - i] for i in range(4)]
    outer, inner = sums[0] + sums[3], sums[1] + sums[2]
    rest = sums[0] - sums[3], sums[1] - sums[2]
    even = (
        (outer + inner) * _C4,
        _dot(rest, (_C2, _C6)),
        (outer - inner) * _C4,
        _dot(rest, (_C6, -_C2)),
    )
    odd = [_dot(differences, weights) for weights in _ODD_HALF]
    return [value for pair in zip(even, odd, strict=True) for value in pair]


def _inverse(y: Sequence[_Vector]) -> list[_Vector]:
    outer, inner = (y[0] + y[4]) * _C4, (y[0] - y[4]) * _C4
    wide, narrow = _dot(y[2::4], (_C2, _C6)), _dot(y[2::4], (_C6, -_C2))
    even = outer + wide, inner + narrow, inner - narrow, outer - wide
    odd = [_dot(y[1::2], weights) for weights in _ODD_HALF]
    return [even[i] + odd[i] for i in range(4)] + [even[i] - odd[i] for i in (3, 2, 1, 0)]


@contextmanager
def _repeat(sweep: Sweep, count: Any, more: int = 0, step: int = 1) -> Iterator[Any]:
    """Emit the block as a loop from 0 to ``count + more``."""
    stop = sweep.builder.add(INDEX(count) if isinstance(count, int) else count, INDEX(more))
    with cgutils.for_range_slice(sweep.builder, INDEX(0), stop, INDEX(step)) as (index, _):
        yield index


class _Shrinker:
    """Each lane slides one block down a tile.

    The transform along a row is shared by the eight blocks that hold the row, and so is its
    inverse. Between the two, a row is eight vectors: one for each horizontal frequency.
    """

    def __init__(self, sweep: Sweep, dtype: DType, guided: bool, mapped: bool) -> None:
        self.sweep, self.guided, self.mapped = sweep, guided, mapped
        self.lanes, self.row_size = sweep.lanes, 8 * sweep.lanes
        places = [_Memory(sweep, dtype, sweep.row(entry, dtype)) for entry in range(8)]
        *self.tiles, self.pixels, self.weights, work, deviation, factor = places
        (
            self.spectra,
            self.guides,
            self.sums,
            self.row_deviations,
            self.block_weights,
            self.block,
        ) = (work.at(start * STAGED_ROWS, self.lanes) for start in (0, 8, 16, 24, 25, 26))
        self.factor = factor.spread()
        self.level, self.zero = deviation.spread() * self.factor, self.factor.like(0)
        _, self.height, self.width, _ = sweep.builder.function.args

    def write(self) -> None:
        sweep = self.sweep
        with _repeat(sweep, sweep.builder.mul(self.height, INDEX(PITCH)), 0, self.lanes) as index:
            self.pixels.at(index).store(self.zero)
        with _repeat(sweep, self.width, 7, self.lanes) as first:
            with _repeat(sweep, self.height, 14) as row:
                self._transform_row(row, first)
            self.sums.store_all([self.zero] * 7 * 8)
            with _repeat(sweep, self.height, 7) as row:
                weight = self._shrink_block(row)
                self.block_weights.at(row, self.lanes).store(weight)
                self._add_block(row, weight)
            self._finish_rows(first)
        with _repeat(sweep, self.height) as row, _repeat(sweep, self.width, 0, self.lanes) as first:
            pixels, weights = (
                tile.at(row, PITCH).at(first) for tile in (self.pixels, self.weights)
            )
            pixels.store(pixels.load(7) / reduce(add, weights.load_eight(1)), 7)

    def _transform_row(self, row: Any, first: Any) -> None:
        samples, guide, deviations = (tile.at(row, PITCH).at(first) for tile in self.tiles)
        self.spectra.at(row, self.row_size).store_all(_forward(samples.load_eight(1)))
        if self.guided:
            self.guides.at(row, self.row_size).store_all(_forward(guide.load_eight(1)))
        if self.mapped:
            self.row_deviations.at(row, self.lanes).store(reduce(add, deviations.load_eight(1)))

    def _shrink_block(self, row: Any) -> _Vector:
        """Finish the transform, leave the shrunk block in ``block``, and return its weight."""
        level, energies = self.level, []
        if self.mapped:
            rows = self.row_deviations.at(row, self.lanes).load_eight(self.lanes)
            level = reduce(add, rows) / 64 * self.factor
        scale = level.apply("max", _LEAST_LEVEL).inverted()
        for column in range(8):
            own, guide = (
                _forward(
                    rows.at(row, self.row_size).at(column, self.lanes).load_eight(self.row_size)
                )
                for rows in (self.spectra, self.guides)
            )
            energy = self.zero.like(column == 0)
            for index in range(column == 0, 8):
                if self.guided:
                    ratio = guide[index] * scale
                    # In this form an overflow does no harm.
                    gain = ratio.like(1) - ratio.apply("fma", ratio, 1).inverted()
                    own[index], energy = own[index] * gain, gain.apply("fma", gain, energy)
                else:
                    small = own[index].apply("abs").apply("le", level)
                    own[index] = small.apply("select", 0, own[index])
                    energy += small.apply("select", 0, 1)
            self.block.at(column, self.row_size).store_all(own)
            energies.append(energy)
        return reduce(add, energies).inverted()

    def _add_block(self, row: Any, weight: _Vector) -> None:
        with _repeat(self.sweep, 8) as column:
            sums = self.sums.at(row, self.row_size).at(column, self.lanes)
            *upper, last = _inverse(self.block.at(column, self.row_size).load_eight(self.lanes))
            for index, value in enumerate(upper):
                offset = index * self.row_size
                sums.store(value.apply("fma", weight, sums.load(offset)), offset)
            sums.store(last * weight, 7 * self.row_size)  # no earlier block reaches this row

    def _finish_rows(self, first: Any) -> None:
        sweep, finished = self.sweep, self.sums.at(7, self.row_size)
        with _repeat(sweep, self.height) as row:
            sums = finished.at(row, self.row_size)
            sums.store_all(_inverse(sums.load_eight(self.lanes)))
            weights = self.block_weights.at(row, self.lanes).load_eight(self.lanes)
            self.weights.at(row, PITCH).at(first).store(reduce(add, weights))
        # A pixel gets its blocks from left to right, wherever the tiles and vectors begin.
        with _repeat(sweep, 8) as turn, _repeat(sweep, self.height) as row:
            offset = sweep.builder.sub(INDEX(7), turn)
            pixels = self.pixels.at(row, PITCH).at(first).at(offset)
            pixels.store(
                pixels.load() + finished.at(row, self.row_size).at(offset, self.lanes).load()
            )


def write_shrinking(sweep: Sweep, dtype: DType, guided: bool, mapped: bool) -> None:
    """``routine(table, height, width, 0)``, which filters one tile.

    The table lists the staged tiles of samples, guide and deviations; a tile for the result, which
    starts in its column 7; a spare tile; ``WORK_VECTORS`` more; one deviation; and the factor.
    """
    _Shrinker(sweep, dtype, guided, mapped).write()


def write_measuring(sweep: Sweep) -> None:
    """``routine(table, pitch, channels, spacing)``, which measures one block in each lane.

    The table lists eight staged rows of float64, and 64 vectors whose first get the measures.
    """
    builder, lanes = sweep.builder, sweep.lanes
    _, pitch, channels, spacing = builder.function.args
    rows, work = (_Memory(sweep, FLOAT64, sweep.row(entry, FLOAT64)) for entry in range(2))
    with _repeat(sweep, 8) as row, _repeat(sweep, 8) as column:
        sample = rows.at(builder.mul(row, pitch)).at(builder.mul(column, channels))
        gathered = ir.Constant(ir.VectorType(ir.DoubleType(), lanes), ir.Undefined)
        for lane in range(lanes):
            value = builder.load(sample.at(spacing, lane).pointer)
            gathered = builder.insert_element(gathered, value, WORD(lane))
        work.at(row, 8 * lanes).at(column, lanes).store(_Vector(builder, FLOAT64, gathered))

    samples = [work.load(index * lanes) for index in range(64)]
    least, greatest = reduce(_operator("min"), samples), reduce(_operator("max"), samples)
    flat_corners = [
        reduce(and_, [samples[at + 8 * i + j].apply("eq", samples[at]) for i, j in _CORNER])
        for at in (0, 5, 40, 45)
    ]
    flat = reduce(or_, flat_corners).apply("select", 1, 0)
    for along, across in ((lanes, 8 * lanes), (8 * lanes, lanes)):
        with _repeat(sweep, 8) as index:
            line = work.at(index, across)
            for place, value in enumerate(_forward(line.load_eight(along))):
                line.store(value, place * along)
    energies = []
    for start, stop, size in zip(BAND_STARTS, BAND_STARTS[1:], BAND_SIZES, strict=False):
        band = [work.load(at * lanes) for at in range(64) if start <= at // 8 + at % 8 < stop]
        energies.append(reduce(add, [value * value for value in band]) / size)
    work.store_all([*energies, work.load() / 8, least, greatest, flat])

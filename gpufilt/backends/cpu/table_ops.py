"""The instructions that histograms and look-up tables need beyond ``simd``."""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.memory import element_pointer
from gpufilt.backends.cpu.simd import Vector
from gpufilt.backends.cpu.target import FEATURES
from gpufilt.backends.cpu.vector_ir import BYTE, INDEX, WORD

CAN_TRANSLATE = "avx2" in FEATURES
TRANSLATED_PIXELS = 32


def _shuffled(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(WORD, len(picks))(picks))


@intrinsic
def count_ones(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


@intrinsic
def word_at(typing: Any, memory: Any, index: Any) -> Any:
    """Four bytes at any alignment, the first in the lowest bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = vector_ir.load(builder, element_pointer(context, builder, memory, *arguments), WORD)
        return builder.zext(word if sys.byteorder == "little" else builder.bswap(word), INDEX)

    return types.int64(memory, types.int64), generate


@intrinsic
def atomic_add(typing: Any, memory: Any, index: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = element_pointer(context, builder, memory, *arguments[:2])
        builder.atomic_rmw("add", place, arguments[2], "monotonic")

    return types.void(memory, types.int64, memory.dtype), generate


@intrinsic
def lane_numbers(typing: Any, like: Any) -> Any:
    """0, 1, 2, ... in a vector of the same type as ``like``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return arguments[0].type(list(range(like.lanes)))

    return like(like), generate


@intrinsic(prefer_literal=True)
def every(typing: Any, vector: Any, step: Any) -> Any:
    """Lanes 0, step, 2 step, ...: one channel of interleaved pixels."""
    if not isinstance(step, types.IntegerLiteral):
        return None
    picks = list(range(0, vector.lanes, step.literal_value))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffled(builder, arguments[0], arguments[0], picks)

    return Vector(vector.dtype, len(picks))(vector, step), generate


@intrinsic
def running_totals(typing: Any, vector: Any) -> Any:
    """Each lane plus all those before it."""
    lanes = range(vector.lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,), step = arguments, 1
        while step < len(lanes):
            # The upper half of each group of 2 * step lanes adds the total of the lower half.
            picks = [(lane & -step) - 1 if lane & step else len(lanes) for lane in lanes]
            value = builder.add(value, _shuffled(builder, value, value.type(None), picks))
            step *= 2
        return value

    return vector(vector), generate


@intrinsic
def last_lane(typing: Any, vector: Any) -> Any:
    """The last lane, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffled(builder, arguments[0], arguments[0], [vector.lanes - 1] * vector.lanes)

    return vector(vector), generate


@intrinsic(prefer_literal=True)
def translate(typing: Any, source: Any, out: Any, differences: Any, channels: Any) -> Any:
    """Look up ``TRANSLATED_PIXELS`` pixels of bytes by shuffles, if ``CAN_TRANSLATE``.

    ``differences`` has 256 bytes for each channel: its table, with every entry but the first 16 of
    each half xored with the one 16 before it.
    """
    if not isinstance(channels, types.IntegerLiteral):
        return None
    count, pixels = channels.literal_value, range(TRANSLATED_PIXELS)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        samples = vector_ir.load(builder, arguments[0], ir.VectorType(BYTE, count * len(pixels)))
        planes = [
            _translated(
                builder,
                _shuffled(builder, samples, samples, [pixel * count + channel for pixel in pixels]),
                builder.gep(arguments[2], [INDEX(256 * channel)]),
            )
            for channel in range(count)
        ]
        planes += planes[-1:] * (4 - count)
        both = list(range(2 * len(pixels)))
        pairs = [_shuffled(builder, planes[at], planes[at + 1], both) for at in (0, 2)]
        picks = [channel * len(pixels) + pixel for pixel in pixels for channel in range(count)]
        vector_ir.store(builder, arguments[1], _shuffled(builder, pairs[0], pairs[1], picks))

    return types.void(source, out, differences, channels), generate


def _translated(builder: Any, values: Any, differences: Any) -> Any:
    """A shuffle gives 0 for a negative index, so the xors stop at each value's own 16 entries."""
    kind = values.type
    index = builder.and_(values, vector_ir.constant(kind, 127))
    halves = [kind(None), kind(None)]
    for start in range(0, 128, 16):
        for half in (0, 1):
            place = builder.gep(differences, [INDEX(128 * half + start)])
            entries = vector_ir.load(builder, place, ir.VectorType(BYTE, 16))
            entries = _shuffled(builder, entries, entries, [*range(16)] * 2)
            picked = vector_ir.call(builder, "llvm.x86.avx2.pshuf.b", kind, [entries, index])
            halves[half] = builder.xor(halves[half], picked)
        index = builder.sub(index, vector_ir.constant(kind, 16))
    return builder.select(builder.icmp_signed("<", values, kind(None)), halves[1], halves[0])

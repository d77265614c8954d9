"""Counting and finding the bits of a 64-bit word, inside kernels. Results are int64."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.target import FEATURES
from gpufilt.backends.cpu.vector_ir import INDEX

_DEFINED_AT_ZERO = ir.IntType(1)(0)
# The first two Zen generations have the instruction, but take hundreds of cycles over it.
_CAN_DEPOSIT = "bmi2" in FEATURES and binding.get_host_cpu_name() not in ("znver1", "znver2")


def _ones(builder: Any, word: Any) -> Any:
    return vector_ir.call(builder, "llvm.ctpop.i64", INDEX, [word])


def _lowest(builder: Any, word: Any) -> Any:
    return vector_ir.call(builder, "llvm.cttz.i64", INDEX, [word, _DEFINED_AT_ZERO])


@intrinsic
def bit_count(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _ones(builder, arguments[0])

    return types.int64(word), generate


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _lowest(builder, arguments[0])

    return types.int64(word), generate


@intrinsic
def bit_length(typing: Any, word: Any) -> Any:
    """Of the word read as unsigned."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = vector_ir.call(builder, "llvm.ctlz.i64", INDEX, [arguments[0], _DEFINED_AT_ZERO])
        return builder.sub(INDEX(64), zeros)

    return types.int64(word), generate


@intrinsic
def nth_bit(typing: Any, word: Any, n: Any) -> Any:
    """The place of the set bit that has ``n`` others below it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, below = arguments
        if _CAN_DEPOSIT:
            operands = [builder.shl(INDEX(1), below), bits]
            return _lowest(
                builder, vector_ir.call(builder, "llvm.x86.bmi.pdep.64", INDEX, operands)
            )
        place = INDEX(0)
        for step in (32, 16, 8, 4, 2, 1):
            further = builder.add(place, INDEX(step))
            passed = _ones(builder, builder.shl(bits, builder.sub(INDEX(64), further)))
            place = builder.select(builder.icmp_signed("<=", passed, below), further, place)
        return place

    return types.int64(word, types.int64), generate

"""The operations of ``programs.graph.Node`` as LLVM instructions, on vectors and scalars alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from gpufilt.core.dtypes import DType, key_dtype, limits

INDEX = ir.IntType(64)
BYTE = ir.IntType(8)
WORD = ir.IntType(32)

# For unsigned, signed and floating operands.
_INSTRUCTIONS = {
    "add": ("add", "add", "fadd"),
    "sub": ("sub", "sub", "fsub"),
    "mul": ("mul", "mul", "fmul"),
    "div": ("udiv", "sdiv", "fdiv"),
    "neg": ("neg", "neg", "fneg"),
    "and": ("and_", "and_"),
    "or": ("or_", "or_"),
    "xor": ("xor", "xor"),
    "not": ("not_", "not_"),
    "shl": ("shl", "shl"),
    "shr": ("lshr", "ashr"),
}
_FLOAT_FUNCTIONS = {"abs": "fabs", "fma": "fmuladd"} | {
    name: name for name in ("sqrt", "floor", "rint", "exp", "log", "pow", "sin", "cos")
}
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


def element_type(dtype: DType) -> Any:
    if dtype.kind == "f":
        return ir.FloatType() if dtype.itemsize == 4 else ir.DoubleType()
    return ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize)


def type_like(model: Any, dtype: DType) -> Any:
    """The type of ``dtype`` with as many lanes as the value ``model``."""
    element = element_type(dtype)
    is_vector = isinstance(model.type, ir.VectorType)
    return ir.VectorType(element, model.type.count) if is_vector else element


def constant(kind: Any, value: float) -> Any:
    if isinstance(kind, ir.VectorType):
        return ir.Constant(kind, [ir.Constant(kind.element, value)] * kind.count)
    return ir.Constant(kind, value)


def splat(builder: Any, scalar: Any, lanes: int) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(blank, scalar, WORD(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(WORD, lanes), None))


def load(builder: Any, pointer: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1)


def store(builder: Any, pointer: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=1)


def prefetch(builder: Any, pointer: Any, level: int = 1, write: bool = False) -> None:
    """Ask for a cache line to be brought into cache ``level``. Any address is safe."""
    operands = [
        builder.bitcast(pointer, BYTE.as_pointer()),
        WORD(int(write)),
        WORD(4 - level),
        WORD(1),
    ]
    call(builder, "llvm.prefetch.p0", ir.VoidType(), operands)


def call(builder: Any, name: str, result: Any, operands: Sequence[Any]) -> Any:
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def suffix(kind: Any) -> str:
    """How the name of an overloaded LLVM intrinsic spells ``kind``."""
    if isinstance(kind, ir.VectorType):
        return f"v{kind.count}{kind.element.intrinsic_name}"
    return str(kind.intrinsic_name)


def apply(builder: Any, op: str, dtype: DType, operands: Sequence[Any]) -> Any:
    """An operation on operands of ``dtype`` that is not a conversion."""
    first = operands[0]
    family = max("uif".find(dtype.kind), 0)
    if op in _INSTRUCTIONS:
        return getattr(builder, _INSTRUCTIONS[op][family])(*operands)
    if op in COMPARISONS:
        floating = builder.fcmp_unordered if op == "ne" else builder.fcmp_ordered
        compare = (builder.icmp_unsigned, builder.icmp_signed, floating)[family]
        return compare(COMPARISONS[op], *operands)
    if op == "select":
        return builder.select(*operands)
    if op in ("min", "max"):
        if dtype.kind == "f":
            wins = builder.fcmp_ordered("<" if op == "min" else ">", *operands)
            return builder.select(wins, *operands)
        return call(builder, f"llvm.{'us'[family]}{op}.{suffix(first.type)}", first.type, operands)
    if op == "abs" and dtype.kind != "f":
        return apply(builder, "max", dtype, [first, builder.neg(first)]) if family else first
    return call(builder, f"llvm.{_FLOAT_FUNCTIONS[op]}.{suffix(first.type)}", first.type, operands)


def cast(builder: Any, value: Any, source: DType, target: DType) -> Any:
    kind = type_like(value, target)
    if target.kind == "b":
        return apply(builder, "ne", source, [value, constant(value.type, 0)])
    if kind == value.type:
        return value
    if source.kind == "f" and target.kind == "f":
        return (builder.fpext if target.itemsize == 8 else builder.fptrunc)(value, kind)
    # Narrow integers go through int32, the one type that every processor converts in vectors.
    if source.kind == "f":
        if target.itemsize < 4:
            return builder.trunc(builder.fptosi(value, type_like(value, np.dtype("i4"))), kind)
        return (builder.fptosi if target.kind == "i" else builder.fptoui)(value, kind)
    if target.kind == "f":
        if source.itemsize < 4:
            return builder.sitofp(cast(builder, value, source, np.dtype("i4")), kind)
        return (builder.sitofp if source.kind == "i" else builder.uitofp)(value, kind)
    if target.itemsize < source.itemsize:
        return builder.trunc(value, kind)
    return (builder.sext if source.kind == "i" else builder.zext)(value, kind)


def saturate(builder: Any, value: Any, source: DType, target: DType) -> Any:
    if target.kind == "f" or source.kind == "b":
        return cast(builder, value, source, target)
    low, high = limits(target)

    def bounded(op: str, operand: Any, bound: int) -> Any:
        return apply(builder, op, source, [operand, constant(operand.type, bound)])

    if source.kind != "f":
        value = bounded("max", value, low) if limits(source)[0] < low else value
        value = bounded("min", value, high) if limits(source)[1] > high else value
        return cast(builder, value, source, target)
    if low < 0:
        value = builder.select(
            builder.fcmp_ordered("ord", value, value), value, constant(value.type, 0)
        )
    value = apply(builder, "rint", source, [bounded("max", value, low)])  # NaN loses to the bound
    if target.itemsize < source.itemsize:
        return cast(builder, bounded("min", value, high), source, target)
    # The float type cannot hold the greatest integer, but it holds the power of two above it.
    result = cast(builder, value, source, target)
    return builder.select(bounded("ge", value, high + 1), constant(result.type, high), result)


def encode(builder: Any, value: Any, source: DType) -> Any:
    """The order key of a float; an integer is its own."""
    if source.kind != "f":
        return value
    key = key_dtype(source)
    bits = builder.bitcast(value, type_like(value, key))
    is_nan = builder.fcmp_unordered("uno", value, value)
    return builder.select(is_nan, constant(bits.type, limits(key)[1]), _flip(builder, bits, key))


def decode(builder: Any, key: Any, target: DType) -> Any:
    if target.kind != "f":
        return key
    return builder.bitcast(_flip(builder, key, key_dtype(target)), type_like(key, target))


def nan_like(builder: Any, model: Any, dtype: DType) -> Any:
    """The NaN that the greatest key stands for, so that both backends give the same bits."""
    key = key_dtype(dtype)
    return builder.bitcast(constant(type_like(model, key), limits(key)[1]), model.type)


def convert(builder: Any, op: str, value: Any, source: DType, target: DType) -> Any:
    """One of the five conversions, by name."""
    if op == "bits":
        return builder.bitcast(value, type_like(value, target))
    if op == "encode":
        return encode(builder, value, source)
    if op == "decode":
        return decode(builder, value, target)
    return {"cast": cast, "saturate": saturate}[op](builder, value, source, target)


CONVERSIONS = frozenset({"bits", "encode", "decode", "cast", "saturate"})


def _flip(builder: Any, bits: Any, key: DType) -> Any:
    """Reverse the order of the negative numbers, which sign and magnitude puts backwards."""
    sign = builder.ashr(bits, constant(bits.type, 8 * key.itemsize - 1))
    return builder.xor(bits, builder.and_(sign, constant(bits.type, limits(key)[1])))

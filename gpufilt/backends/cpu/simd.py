"""Explicit vectors for hand-written kernels.

A vector has the usual operators, with a vector of its own type or with a number. Nothing is
promoted: uint8 lanes wrap at 256. Comparisons give masks, for ``where``, ``&``, ``|`` and ``~``.
Where a function takes ``like``, an array, pointer, vector, number or NumPy type gives its dtype.
Conversions, ``minimum`` and ``maximum`` take plain numbers too, and keep their width.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, models, register_model

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.memory import element_of, element_pointer
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.core.dtypes import DType, key_dtype, limits


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = vector_ir.element_type(dtype_of(vector))
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def dtype_of(like: Any) -> DType:
    return np.dtype(str(element_of(like)))


def _shaped_like(model: Any, dtype: DType) -> Any:
    element = types.boolean if dtype.kind == "b" else getattr(types, dtype.name)
    return Vector(element, model.lanes) if isinstance(model, Vector) else element


def _lane_count(lanes: Any) -> int | None:
    if isinstance(lanes, types.IntegerLiteral):
        return int(lanes.literal_value)
    return lanes.lanes if isinstance(lanes, Vector) else None


def _as(context: Any, builder: Any, value: Any, kind: Any, target: Any) -> Any:
    """``value`` as ``target``, which for a number may mean filling every lane with it."""
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, element_of(target))
    return vector_ir.splat(builder, scalar, target.lanes) if isinstance(target, Vector) else scalar


def _common(*kinds: Any) -> Any:
    """The type in which operands meet: their one vector type, or else the first number's."""
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    if len(vectors) > 1:
        return None
    return vectors.pop() if vectors else types.unliteral(kinds[0])


def _generator(op: str) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        common = _common(*signature.args)
        pairs = zip(arguments, signature.args, strict=True)
        operands = [_as(context, builder, value, kind, common) for value, kind in pairs]
        return vector_ir.apply(builder, op, dtype_of(common), operands)

    return generate


def _signature(op: str, *kinds: Any) -> Any:
    common = _common(*kinds)
    if common is None:
        return None
    return (_shaped_like(common, np.dtype(bool)) if op in vector_ir.COMPARISONS else common)(*kinds)


def _register_operator(function: Any, op: str, arity: int) -> None:
    @templates.infer_global(function)
    class Typing(templates.AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            return _signature(op, *kinds) if any(isinstance(k, Vector) for k in kinds) else None

    mixed = [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]
    for kinds in mixed if arity == 2 else [(Vector,)]:
        lower_builtin(function, *kinds)(_generator(op))


_ARITHMETIC = {"add": "add", "sub": "sub", "mul": "mul", "truediv": "div", "and": "and", "or": "or"}
for _name, _op in (_ARITHMETIC | {"xor": "xor", "lshift": "shl", "rshift": "shr"}).items():
    _register_operator(getattr(operator, f"__{_name}__"), _op, 2)
    _register_operator(getattr(operator, f"__i{_name}__"), _op, 2)
for _op in vector_ir.COMPARISONS:
    _register_operator(getattr(operator, _op), _op, 2)
for _function, _op in ((operator.neg, "neg"), (operator.invert, "not"), (abs, "abs")):
    _register_operator(_function, _op, 1)


@intrinsic
def minimum(typing: Any, first: Any, second: Any) -> Any:
    return _signature("min", first, second), _generator("min")


@intrinsic
def maximum(typing: Any, first: Any, second: Any) -> Any:
    return _signature("max", first, second), _generator("max")


@intrinsic
def fma(typing: Any, factor: Any, other: Any, addend: Any) -> Any:
    """``factor * other + addend`` for floats, fused where the processor can."""
    return _signature("fma", factor, other, addend), _generator("fma")


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    return _signature("sqrt", value), _generator("sqrt")


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    result = _shaped_like(mask, dtype_of(_common(yes, no)))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments[1:], (yes, no), strict=True)
        return builder.select(
            arguments[0], *(_as(context, builder, *pair, result) for pair in pairs)
        )

    return result(mask, yes, no), generate


def _number(result: Any, like: Any, value: float) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.unliteral(result), value)

    return result(like), generate


@intrinsic
def lanes_of(typing: Any, like: Any) -> Any:
    """How many elements of ``like`` fill a register, as a constant that ``load`` accepts."""
    lanes = VECTOR_BYTES // dtype_of(like).itemsize
    return _number(types.literal(lanes), like, lanes)


@intrinsic
def greatest(typing: Any, like: Any) -> Any:
    """The greatest value of a type; among a float's keys, that of NaN."""
    dtype = dtype_of(like)
    return _number(element_of(like), like, np.inf if dtype.kind == "f" else limits(dtype)[1])


@intrinsic
def is_float(typing: Any, like: Any) -> Any:
    return _number(types.boolean, like, dtype_of(like).kind == "f")


@intrinsic(prefer_literal=True)
def splat(typing: Any, value: Any, lanes: Any) -> Any:
    """A number in every lane. ``lanes`` is a constant, or a vector with as many."""
    if (count := _lane_count(lanes)) is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return vector_ir.splat(builder, arguments[0], count)

    return Vector(element_of(value), count)(value, lanes), generate


@intrinsic(prefer_literal=True)
def load(typing: Any, memory: Any, index: Any, lanes: Any) -> Any:
    """Elements from flat ``index`` of a pointer or C-ordered array; ``lanes`` as in ``splat``."""
    if (count := _lane_count(lanes)) is None:
        return None
    result = Vector(memory.dtype, count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = element_pointer(context, builder, memory, *arguments[:2])
        return vector_ir.load(builder, place, context.get_value_type(result))

    return result(memory, types.int64, lanes), generate


@intrinsic
def store(typing: Any, memory: Any, index: Any, vector: Any) -> Any:
    if vector.dtype != memory.dtype:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = element_pointer(context, builder, memory, *arguments[:2])
        vector_ir.store(builder, place, arguments[2])

    return types.void(memory, types.int64, vector), generate


def _conversion(op: str, value: Any, target: DType, *others: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return vector_ir.convert(builder, op, arguments[0], dtype_of(value), target)

    return _shaped_like(value, target)(value, *others), generate


@intrinsic
def cast(typing: Any, value: Any, like: Any) -> Any:
    """Convert what fits; floats truncate and integers wrap."""
    return _conversion("cast", value, dtype_of(like), like)


@intrinsic
def saturate(typing: Any, value: Any, like: Any) -> Any:
    """Round to even and clamp; in an integer type, NaN becomes 0."""
    return _conversion("saturate", value, dtype_of(like), like)


@intrinsic
def view(typing: Any, value: Any, like: Any) -> Any:
    """The same bits as another type of the same size."""
    return _conversion("bits", value, dtype_of(like), like)


@intrinsic
def to_key(typing: Any, value: Any) -> Any:
    """The order key of a value: see ``key_dtype``."""
    return _conversion("encode", value, key_dtype(dtype_of(value)))


@intrinsic
def from_key(typing: Any, key: Any, like: Any) -> Any:
    return _conversion("decode", key, dtype_of(like), like)


@intrinsic
def to_staged(typing: Any, value: Any, like: Any) -> Any:
    """``cast``, except that a float bound for an integer type becomes its key."""
    is_key = dtype_of(value).kind == "f" and dtype_of(like).kind != "f"
    return _conversion("encode" if is_key else "cast", value, dtype_of(like), like)


@intrinsic
def bitmask(typing: Any, mask: Any) -> Any:
    """A mask of up to 64 lanes as a uint64, with lane 0 in bit 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(mask.lanes))
        return builder.zext(bits, vector_ir.INDEX)

    return types.uint64(mask), generate


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of an integer vector's lanes, in its own type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        name = f"llvm.vector.reduce.add.{vector_ir.suffix(kind)}"
        return vector_ir.call(builder, name, kind.element, arguments)

    return vector.dtype(vector), generate

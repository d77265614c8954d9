"""What kernels do with vectors beyond operators. Most of it takes plain numbers too.

Where a function takes ``like``, a value, a pointer or a NumPy type gives its dtype.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpufilt.backends.cpu.jit import target
from gpufilt.backends.cpu.jit.values import (
    BOOL,
    INT64,
    Value,
    alike,
    apply,
    as_value,
    call,
    cast,
    constant,
    dtype_of,
    element_type,
    suffix,
    type_of,
)
from gpufilt.backends.cpu.jit.writer import emit
from gpufilt.core.dtypes import key_dtype, limits

# The first two Zen generations have the instruction, but take hundreds of cycles over it.
_CAN_DEPOSIT = "bmi2" in target.FEATURES and target.NAME not in ("znver1", "znver2")


def lanes_of(like: Any) -> int:
    """How many elements fill a register."""
    return target.VECTOR_BYTES // dtype_of(like).itemsize


def is_float(like: Any) -> bool:
    return dtype_of(like).kind == "f"


def greatest(like: Any) -> Value:
    """The greatest value of a type; among a float's keys, that of NaN."""
    dtype = dtype_of(like)
    return constant(np.inf if dtype.kind == "f" else limits(dtype)[1], dtype)


def zeros(like: Any, lanes: int) -> Value:
    return constant(0, dtype_of(like), lanes)


def minimum(first: Any, second: Any) -> Value:
    """``second`` if either is NaN."""
    return apply("min", *alike((first, second)))


def maximum(first: Any, second: Any) -> Value:
    """``second`` if either is NaN."""
    return apply("max", *alike((first, second)))


def fma(factor: Any, other: Any, addend: Any) -> Value:
    """``factor * other + addend`` for floats, fused where the processor can."""
    return apply("fma", *alike((factor, other, addend)))


def floor(value: Value) -> Value:
    return apply("floor", value)


def where(mask: Any, yes: Any, no: Any) -> Value:
    return apply("select", as_value(mask), *alike((yes, no)))


def view(value: Value, like: Any) -> Value:
    """The same bits as another type. A vector's lanes change with the type's size."""
    dtype = dtype_of(like)
    lanes = value.lanes * value.dtype.itemsize // dtype.itemsize
    return Value(emit(f"bitcast {value} to {type_of(dtype, lanes)}"), dtype, lanes)


def saturate(value: Any, like: Any) -> Value:
    """Round to even and clamp; in an integer type, NaN becomes 0."""
    value, result = as_value(value), dtype_of(like)
    source = value.dtype
    if result.kind == "f" or source.kind == "b":
        return cast(value, result)
    low, high = limits(result)
    if source.kind != "f":
        value = maximum(value, low) if limits(source)[0] < low else value
        return cast(minimum(value, high) if limits(source)[1] > high else value, result)
    if low < 0:
        value = where(value == value, value, 0)
    value = apply("rint", maximum(value, low))  # NaN loses to the bound
    if result.itemsize < source.itemsize:
        return cast(minimum(value, high), result)
    # The float type cannot hold the greatest integer, but it holds the power of two above it.
    return where(value >= float(high + 1), constant(high, result), cast(value, result))


def to_key(value: Value) -> Value:
    """The order key of a value: see ``key_dtype``."""
    if not is_float(value):
        return value
    bits = view(value, key_dtype(value.dtype))
    return where(value != value, greatest(bits), _flip_negatives(bits))


def from_key(key: Value, like: Any) -> Value:
    return view(_flip_negatives(key), like) if is_float(like) else key


def to_staged(value: Value, like: Any) -> Value:
    """``cast``, except that a float bound for an integer type becomes its key."""
    return cast(value if is_float(like) else to_key(value), like)


def _flip_negatives(bits: Value) -> Value:
    """Reverse the order of the negative floats, which sign and magnitude puts backwards."""
    sign = apply("shr", bits, constant(8 * bits.dtype.itemsize - 1, bits.dtype))
    return apply("xor", bits, apply("and", sign, greatest(bits)))


def vector(numbers: Sequence[Any], like: Any) -> Value:
    """The vector whose lanes are ``numbers``."""
    dtype = dtype_of(like)
    result = Value("poison", dtype, len(numbers))
    if not any(isinstance(number, Value) for number in numbers):
        return result.named(f"<{', '.join(str(constant(number, dtype)) for number in numbers)}>")
    for index, number in enumerate(numbers):
        result = result.named(emit(f"insertelement {result}, {cast(number, dtype)}, i32 {index}"))
    return result


def lane_numbers(like: Any, lanes: int) -> Value:
    return vector(range(lanes), like)


def lane(values: Value, index: Any) -> Value:
    return Value(emit(f"extractelement {values}, {cast(index, INT64)}"), values.dtype)


def shuffle(values: Value, picks: Iterable[int], more: Value | None = None) -> Value:
    """Lanes by number. Those of ``more`` follow those of ``values``; by default they are zeros."""
    order = vector(list(picks), np.int32)
    more = zeros(values, values.lanes) if more is None else more
    return Value(emit(f"shufflevector {values}, {more}, {order}"), values.dtype, order.lanes)


def interleave(parts: Sequence[Value]) -> Value:
    """Lane 0 of each vector, then lane 1 of each, and so on."""
    count, lanes, joined = len(parts), parts[0].lanes, list(parts)
    while len(joined) > 1:
        pairs = zip(joined[::2], [*joined[1::2], joined[-1]], strict=False)
        joined = [shuffle(first, range(2 * first.lanes), second) for first, second in pairs]
    return shuffle(joined[0], [part * lanes + at for at in range(lanes) for part in range(count)])


def running_totals(values: Value) -> Value:
    """Each lane plus all those before it."""
    lanes, step = values.lanes, 1
    while step < lanes:
        # The upper half of each group of 2 * step lanes adds the total of the lower half.
        values += shuffle(values, [(at & -step) - 1 if at & step else lanes for at in range(lanes)])
        step *= 2
    return values


def reduce_lanes(op: str, values: Value) -> Value:
    """The "add", "min" or "max" of an integer vector's lanes, in its own type."""
    name = op if op == "add" else ("s" if values.dtype.kind == "i" else "u") + op
    return call(f"llvm.vector.reduce.{name}.{suffix(values)}", Value("", values.dtype), values)


def bitmask(mask: Value) -> Value:
    """A mask of up to 64 lanes as an int64, with lane 0 in bit 0."""
    bits = emit(f"bitcast {mask} to i{mask.lanes}")
    wide = bits if mask.lanes == 64 else emit(f"zext i{mask.lanes} {bits} to {element_type(INT64)}")
    return Value(wide, INT64)


def any_lane(mask: Value) -> Value:
    if not mask.lanes:
        return mask
    return call(f"llvm.vector.reduce.or.{suffix(mask)}", Value("", BOOL), mask)


def bit_count(word: Any) -> Value:
    return call("llvm.ctpop.i64", as_value(0), cast(word, INT64))


def lowest_bit(word: Any) -> Value:
    return call("llvm.cttz.i64", as_value(0), cast(word, INT64), as_value(False))


def bit_length(word: Any) -> Value:
    """Of the word read as unsigned."""
    return 64 - call("llvm.ctlz.i64", as_value(0), cast(word, INT64), as_value(False))


def nth_bit(word: Value, below: Any) -> Value:
    """The place of the set bit that has ``below`` others below it."""
    if _CAN_DEPOSIT:
        return lowest_bit(call("llvm.x86.bmi.pdep.64", word, 1 << below, word))
    place = as_value(0)
    for step in (32, 16, 8, 4, 2, 1):
        place = where(bit_count(word << (64 - step - place)) <= below, place + step, place)
    return place

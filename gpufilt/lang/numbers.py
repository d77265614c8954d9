"""Arithmetic as a NumPy user expects it, except that integers never wrap around.

An integer knows its least and greatest value, and each result gets the narrowest type that holds
it; beyond 64 bits that is float64. Floats have the type that the arrays call for.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType, limits
from gpufilt.lang import elementary
from gpufilt.lang.values import Value, fma, maximum, minimum, where

_INTEGERS = tuple(map(np.dtype, ("u1", "i1", "u2", "i2", "i4", "u4", "i8", "u8")))
_MOST_MULTIPLIED_POWER = 32


@dataclass(frozen=True, eq=False)
class Number:
    value: Value
    floats: DType
    """The type in which the program computes floats."""
    ends: tuple[int, int] | None = None
    """Of a bool or an integer."""
    is_uniform: bool = False
    """Whether it is the same for all pixels."""
    known: Any = None
    """The value of a constant."""
    key: Value | None = None
    """Its order key, where that is at hand."""

    def like(self, constant: Any) -> "Number":
        if isinstance(constant, float):
            with np.errstate(over="ignore"):
                value = self.value.tracer.constant(constant, self.floats)
            return Number(value, self.floats, None, True, constant)
        kind: Any = bool if isinstance(constant, bool) else integer_type(constant, constant)
        ends = int(constant), int(constant)
        return Number(self.value.tracer.constant(constant, kind), self.floats, ends, True, constant)

    def holding(self, value: Value, ends: tuple[int, int] | None = None) -> "Number":
        return Number(value, self.floats, (0, 1) if value.type == "bool" else ends)

    @property
    def truth(self) -> Value:
        return self.value if self.value.type == "bool" else self.value != 0


def integer_type(*ends: int) -> DType | None:
    fitting = (x for x in _INTEGERS if limits(x)[0] <= min(ends) and max(ends) <= limits(x)[1])
    return next(fitting, None)


def as_floats(*numbers: Number) -> list[Value]:
    def needed(number: Number) -> DType:
        if number.ends is None:
            return number.value.dtype
        fits = max(map(abs, number.ends)) <= 2**24 or number.is_uniform
        return number.floats if fits else FLOAT64

    kind = max(map(needed, numbers), key=lambda dtype: dtype.itemsize)
    return [_converted(number, kind) for number in numbers]


def _converted(number: Number, kind: DType) -> Value:
    if number.known is None or number.value.dtype == kind:
        return number.value.astype(kind)
    with np.errstate(over="ignore"):
        return number.value.tracer.constant(number.known, kind)


def met(*numbers: Number, result: tuple[int, int] | None = None) -> tuple[list[Value], Any]:
    """The numbers in one type that also holds ``result``, and their ends if they are integers."""
    ends = [end for number in numbers for end in number.ends or ()]
    if len(ends) < 2 * len(numbers):
        return as_floats(*numbers), None
    if (kind := integer_type(*ends, *(result or ()))) is None:
        return [_converted(number, FLOAT64) for number in numbers], None
    return [_converted(number, kind) for number in numbers], result or (min(ends), max(ends))


def _monotonic(op: Callable[[Any, Any], Any], on_values: Any = None) -> Callable[..., Number]:
    """An operation whose extremes lie where those of its operands do."""

    def apply(first: Number, second: Number) -> Number:
        corners = [op(a, b) for a in first.ends or () for b in second.ends or ()]
        values, ends = met(first, second, result=(min(corners), max(corners)) if corners else None)
        return first.holding((on_values or op)(*values), ends)

    return apply


def _extreme(pick: Callable[..., Value], keeps_nan: bool) -> Callable[[Value, Value], Value]:
    def apply(first: Value, second: Value) -> Value:
        if first.dtype.kind != "f":
            return pick(first, second)
        # On both backends the plain instruction gives the second if either is NaN, but a graph may
        # swap its operands.
        wins = first < second if pick is minimum else first > second
        return where(wins | (first if keeps_nan else second).is_nan(), first, second)

    return apply


add, subtract, multiply = (_monotonic(op) for op in (operator.add, operator.sub, operator.mul))
least, greatest = _monotonic(min, _extreme(minimum, True)), _monotonic(max, _extreme(maximum, True))


def _compare(op: Callable[[Any, Any], Any]) -> Callable[[Number, Number], Number]:
    def apply(first: Number, second: Number) -> Number:
        is_order = op in (operator.lt, operator.le)
        if is_order and _is_narrow(first) and second.ends is None and second.is_uniform:
            return first.holding(_at_most(first.value, second.value, op is operator.lt))
        if is_order and _is_narrow(second) and first.ends is None and first.is_uniform:
            above = ~_at_most(second.value, first.value, op is operator.le)
            return first.holding(above & ~first.value.is_nan())
        return first.holding(op(*met(first, second)[0]))

    return apply


def _is_narrow(number: Number) -> bool:
    return number.value.dtype.kind in "iu" and number.value.dtype.itemsize <= 4


def _at_most(integer: Value, bound: Value, strictly: bool) -> Value:
    """The bound is converted once, which spares converting every pixel to a float."""
    whole = -(-bound).apply("floor") - 1 if strictly else bound.apply("floor")
    return (integer <= whole.saturate(integer.dtype)) & (whole >= limits(integer.dtype)[0])


def _on_floats(function: Callable[..., Value]) -> Callable[..., Number]:
    return lambda *numbers: numbers[0].holding(function(*as_floats(*numbers)))


def _rounding(function: Callable[[Value], Value]) -> Callable[[Number], Number]:
    return lambda x: x if x.ends else x.holding(function(x.value))


def _truncated(x: Value) -> Value:
    return where(x < 0, -(-x).apply("floor"), x.apply("floor"))


def _absolute(x: Number) -> Number:
    if x.ends is None:
        return x.holding(abs(x.value))
    if x.ends[0] >= 0:
        return x
    result = greatest(x, subtract(x.like(0), x))
    if result.ends is None:
        return result
    kind = integer_type(0, result.ends[1]) or result.value.dtype
    return x.holding(result.value.astype(kind), (0, result.ends[1]))


def _divided(first: Number, second: Number) -> tuple[Number, Number]:
    """The quotient, rounded down, and the remainder. Integers give 0 for a divisor of 0."""
    if first.ends and type(second.known) is int and second.known > 0:
        ends, shift = first.ends, second.known.bit_length() - 1
        (a, b), is_whole = met(first, second)
        if is_whole and (ends[0] >= 0 or second.known == 1 << shift):
            down, left = (a // b, a % b) if ends[0] >= 0 else (a >> shift, a & (b - 1))
            bounds = ends[0] // second.known, ends[1] // second.known
            return first.holding(down, bounds), first.holding(left, (0, second.known - 1))
    largest = max(map(abs, (*first.ends, *second.ends))) if first.ends and second.ends else None
    a, b = as_floats(first, second)
    quotient = (a / b).apply("floor")
    rest = where(quotient == 0, a, fma(-quotient, b, a))
    # Rounding can take a quotient up to the next integer.
    is_over = where(b < 0, rest > 0, rest < 0)
    results = where(is_over, quotient - 1, quotient), where(is_over, rest + b, rest)
    if largest is None:
        return first.holding(results[0]), first.holding(results[1])
    kind = integer_type(-largest, largest) if largest < 2**53 else None
    whole = [where(b == 0, 0, x).saturate(kind or x.dtype) for x in results]
    return first.holding(whole[0], kind and (-largest, largest)), first.holding(
        whole[1], kind and (-largest, largest)
    )


def _power(base: Number, exponent: Number) -> Number:
    count = exponent.known
    if count == 0.5:
        return base.holding(as_floats(base)[0].apply("sqrt"))
    if count is None or count % 1 != 0 or abs(count) > _MOST_MULTIPLIED_POWER:
        return _library("pow")(base, exponent)
    result = base if count else base.like(1)
    for _ in range(int(abs(count)) - 1):
        result = multiply(result, base)
    return ELEMENTWISE["divide"](base.like(1), result) if count < 0 else result


def _power_of_two(exponent: Number) -> Number:
    if type(exponent.known) is int and 0 <= exponent.known < 64:
        return exponent.like(1 << exponent.known)
    return _library("pow")(exponent.like(2.0), exponent)


def _bitwise(op: Callable[[Value, Value], Value]) -> Callable[[Number, Number], Number]:
    def apply(first: Number, second: Number) -> Number:
        if first.value.type == second.value.type == "bool":
            return first.holding(op(first.value, second.value))
        values, ends = met(first, second)
        if ends is None:
            raise TypeError(
                "&, | and ^ need comparisons or integers that fit 64 bits, not floats; put each "
                "comparison in brackets, or convert with value.astype(int)"
            )
        size = 1 << max(ends[1], ~ends[0]).bit_length()
        return first.holding(op(*values), (-size if ends[0] < 0 else 0, size - 1))

    return apply


def _invert(x: Number) -> Number:
    if x.value.type != "bool":
        raise TypeError(
            "in a stencil ~ only negates a comparison; for a negative write 255 - value"
        )
    return x.holding(~x.value)


def _where(condition: Number, yes: Number, no: Number) -> Number:
    if yes.value.type == no.value.type == "bool":
        return yes.holding(where(condition.truth, yes.value, no.value))
    values, ends = met(yes, no)
    return yes.holding(where(condition.truth, *values), ends)


def _sign(x: Number) -> Number:
    zero, less = x.like(0), ELEMENTWISE["less"]
    return _where(less(zero, x), x.like(1), _where(less(x, zero), x.like(-1), x))


def _hypotenuse(first: Value, second: Value) -> Value:
    a, b = first.astype(FLOAT64), second.astype(FLOAT64)
    # Powers of two keep the squares from overflowing or vanishing.
    size, one = abs(a) + abs(b), a.tracer.constant(1, FLOAT64)
    scale = where(size > 2.0**500, 2.0**-600, where(size < 2.0**-500, 2.0**600, one))
    a, b = a * scale, b * scale
    return (fma(a, a, b * b).apply("sqrt") / scale).astype(first.type)


def astype(x: Number, dtype: DType) -> Number:
    """Floats truncate, as in NumPy. What does not fit saturates."""
    if dtype.kind == "b":
        return x.holding(x.truth)
    if dtype.kind == "f":
        return x.holding(
            x.value.astype(dtype).astype(FLOAT32 if dtype == x.floats == FLOAT32 else FLOAT64)
        )
    low, high = limits(dtype)
    if x.ends and low <= x.ends[0] and x.ends[1] <= high:
        return add(x, x.like(0)) if x.value.type == "bool" else x
    return x.holding((x.value if x.ends else _truncated(x.value)).saturate(dtype), (low, high))


def _library(name: str) -> Callable[..., Number]:
    return _on_floats(lambda x, *others: x.apply(name, *others))


def _logical(op: Callable[..., Value]) -> Callable[..., Number]:
    return lambda *numbers: numbers[0].holding(op(*(x.truth for x in numbers)))


ELEMENTWISE: dict[str, Callable[..., Number]] = {
    "add": add,
    "subtract": subtract,
    "multiply": multiply,
    "divide": _on_floats(operator.truediv),
    "floor_divide": lambda a, b: _divided(a, b)[0],
    "remainder": lambda a, b: _divided(a, b)[1],
    "power": _power,
    "square": lambda x: multiply(x, x),
    "negative": lambda x: subtract(x.like(0), x) if x.ends else x.holding(-x.value),
    "positive": lambda x: x,
    "absolute": _absolute,
    "sign": _sign,
    "minimum": least,
    "maximum": greatest,
    "fmin": _monotonic(min, _extreme(minimum, False)),
    "fmax": _monotonic(max, _extreme(maximum, False)),
    "where": _where,
    "less": _compare(operator.lt),
    "less_equal": _compare(operator.le),
    "greater": lambda a, b: ELEMENTWISE["less"](b, a),
    "greater_equal": lambda a, b: ELEMENTWISE["less_equal"](b, a),
    "equal": _compare(operator.eq),
    "not_equal": _compare(operator.ne),
    "bitwise_and": _bitwise(operator.and_),
    "bitwise_or": _bitwise(operator.or_),
    "bitwise_xor": _bitwise(operator.xor),
    "invert": _invert,
    "left_shift": lambda x, bits: multiply(x, _power_of_two(bits)),
    "right_shift": lambda x, bits: _divided(x, _power_of_two(bits))[0],
    "logical_and": _logical(operator.and_),
    "logical_or": _logical(operator.or_),
    "logical_xor": _logical(operator.xor),
    "logical_not": _logical(operator.invert),
    "floor": _rounding(lambda x: x.apply("floor")),
    "ceil": _rounding(lambda x: -(-x).apply("floor")),
    "trunc": _rounding(_truncated),
    "rint": _rounding(lambda x: x.apply("rint")),
    "isnan": _on_floats(Value.is_nan),
    "isinf": _on_floats(lambda x: abs(x) == math.inf),
    "isfinite": _on_floats(lambda x: abs(x) < math.inf),
    "hypot": _on_floats(_hypotenuse),
    "exp2": _power_of_two,
    "degrees": lambda x: multiply(x, x.like(180 / math.pi)),
    "radians": lambda x: multiply(x, x.like(math.pi / 180)),
}
ELEMENTWISE |= {x: _on_floats(getattr(elementary, x)) for x in ("exp", "expm1", "log", "log1p")}
ELEMENTWISE |= {x: _library(x) for x in ("sqrt", "log2", "log10")}
ELEMENTWISE |= {x: _library(x) for x in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
ELEMENTWISE |= {f"arc{x}": _library(f"a{x}") for x in ("sin", "cos", "tan", "tan2")}
ELEMENTWISE |= {"rad2deg": ELEMENTWISE["degrees"], "deg2rad": ELEMENTWISE["radians"]}

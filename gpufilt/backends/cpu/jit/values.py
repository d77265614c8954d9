"""Run-time numbers, SIMD vectors and pointers. Using one appends LLVM instructions.

A vector's lanes keep their type, so uint8 lanes wrap at 256, and a number that meets a vector is
converted to it. Arithmetic on integer numbers is done in int64. A Python number takes the type of
the float that it meets. Comparisons give masks, for ``where``, ``&``, ``|`` and ``~``.
"""

import struct
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufilt.backends.cpu.jit.writer import MODULE, emit, perform
from gpufilt.core.dtypes import FLOAT64, DType

BOOL: DType = np.dtype(np.bool_)
INT32: DType = np.dtype(np.int32)
INT64: DType = np.dtype(np.int64)

# For unsigned, signed and floating operands.
_INSTRUCTIONS = {
    "add": ("add", "add", "fadd"),
    "sub": ("sub", "sub", "fsub"),
    "mul": ("mul", "mul", "fmul"),
    "div": ("udiv", "sdiv", "fdiv"),
    "rem": ("urem", "srem"),
    "and": ("and", "and"),
    "or": ("or", "or"),
    "xor": ("xor", "xor"),
    "shl": ("shl", "shl"),
    "shr": ("lshr", "ashr"),
}
_COMPARISONS = {
    "lt": ("icmp ult", "icmp slt", "fcmp olt"),
    "le": ("icmp ule", "icmp sle", "fcmp ole"),
    "eq": ("icmp eq", "icmp eq", "fcmp oeq"),
    "ne": ("icmp ne", "icmp ne", "fcmp une"),
}
_INTRINSICS = {"abs": "fabs", "fma": "fmuladd"}


def element_type(dtype: DType) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def type_of(dtype: DType, lanes: int) -> str:
    return f"<{lanes} x {element_type(dtype)}>" if lanes else element_type(dtype)


def _operator(op: str, swapped: bool = False) -> Callable[..., Any]:
    def method(self: "Value", other: Any) -> Any:
        if isinstance(other, Pointer):
            return NotImplemented
        return _arithmetic(op, other, self) if swapped else _arithmetic(op, self, other)

    return method


def _operators(op: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _operator(op), _operator(op, swapped=True)


if TYPE_CHECKING:  # a kernel uses a value wherever Python takes a number, as in range(count)
    _Number = Any
else:
    _Number = object


class Value(_Number):
    """A number, or with ``lanes`` a vector."""

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to the operators here
    __slots__ = ("dtype", "lanes", "name", "type")

    def __init__(self, name: str, dtype: DType, lanes: int = 0) -> None:
        self.name, self.dtype, self.lanes, self.type = name, dtype, lanes, type_of(dtype, lanes)

    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("sub")
    __mul__, __rmul__ = _operators("mul")
    __truediv__, __rtruediv__ = _operators("truediv")
    __floordiv__, __rfloordiv__ = _operators("div")
    __mod__, __rmod__ = _operators("rem")
    __and__, __rand__ = _operators("and")
    __or__, __ror__ = _operators("or")
    __xor__, __rxor__ = _operators("xor")
    __lshift__, __rlshift__ = _operators("shl")
    __rshift__, __rrshift__ = _operators("shr")
    __lt__, __gt__ = _operators("lt")
    __le__, __ge__ = _operators("le")
    __eq__, __ne__ = _operator("eq"), _operator("ne")

    def __neg__(self) -> "Value":
        return apply("neg", self if self.lanes or self.dtype.kind == "f" else cast(self, INT64))

    def __abs__(self) -> "Value":
        return apply("abs", self)

    def __invert__(self) -> "Value":
        return apply("not", self)

    def __bool__(self) -> bool:
        raise TypeError("only a kernel, or an @inline or @outlined function, can branch on a value")

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def named(self, name: str) -> "Value":
        return Value(name, self.dtype, self.lanes)


class Pointer:
    """Indexing reads and writes an element, unchecked. Adding a number moves it by elements."""

    __array_ufunc__ = None
    __slots__ = ("dtype", "name")
    type = "ptr"

    def __init__(self, name: str, dtype: DType) -> None:
        self.name, self.dtype = name, dtype

    def __add__(self, offset: Any) -> "Pointer":
        if isinstance(offset, int) and offset == 0:
            return self
        step = f"getelementptr {element_type(self.dtype)}, {self}, {cast(offset, INT64)}"
        return Pointer(emit(step), self.dtype)

    def __sub__(self, offset: Any) -> "Pointer":
        return self + -offset

    def __getitem__(self, index: Any) -> Value:
        return Value(emit(f"load {element_type(self.dtype)}, {self + index}, align 1"), self.dtype)

    def __setitem__(self, index: Any, value: Any) -> None:
        perform(f"store {cast(value, self.dtype)}, {self + index}, align 1")

    def __iter__(self) -> None:
        raise TypeError("a pointer has no length")

    def __str__(self) -> str:
        return f"ptr {self.name}"

    def named(self, name: str) -> "Pointer":
        return Pointer(name, self.dtype)

    def view(self, like: Any) -> "Pointer":
        return Pointer(self.name, dtype_of(like))


def dtype_of(like: Any) -> DType:
    """The element type of a value, a pointer or a number; or a NumPy type as a dtype."""
    if isinstance(like, Value | Pointer | np.generic):
        return like.dtype
    return np.dtype(type(like) if isinstance(like, int | float) else like)


def constant(number: Any, dtype: DType, lanes: int = 0) -> Value:
    """An integer wraps into its type."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            text = "0x" + struct.pack(">d", dtype.type(number)).hex().upper()
    elif dtype.kind == "b":
        text = "true" if number else "false"
    else:
        half = 1 << (8 * dtype.itemsize - 1)
        text = str((int(number) + half) % (2 * half) - half)
    return Value(f"splat ({element_type(dtype)} {text})" if lanes else text, dtype, lanes)


def as_value(number: Any) -> Value:
    return number if isinstance(number, Value) else constant(number, dtype_of(number))


def splat(number: Any, lanes: int) -> Value:
    """A number in every lane; a vector stays as it is."""
    if not isinstance(number, Value):
        return constant(number, dtype_of(number), lanes)
    if number.lanes == lanes:
        return number
    if number.lanes:
        raise TypeError(f"a vector of {number.lanes} lanes meets one of {lanes}")
    if not number.name.startswith("%"):
        return Value(f"splat ({number})", number.dtype, lanes)
    kind = type_of(number.dtype, lanes)
    first = emit(f"insertelement {kind} poison, {number}, i32 0")
    spread = f"shufflevector {kind} {first}, {kind} poison, <{lanes} x i32> zeroinitializer"
    return Value(emit(spread), number.dtype, lanes)


def call(name: str, result: Value | Pointer | None, *arguments: Any) -> Any:
    """Call an intrinsic or a C function, whose result has the type of ``result``."""
    kind = "void" if result is None else result.type
    types = ", ".join(argument.type for argument in arguments)
    MODULE.definitions.setdefault(name, f"declare {kind} @{name}({types})")
    text = f"call {kind} @{name}({', '.join(map(str, arguments))})"
    if result is None:
        return perform(text)
    return result.named(emit(text))


def suffix(value: Value) -> str:
    """How the name of an overloaded intrinsic spells a type."""
    element = f"f{8 * value.dtype.itemsize}" if value.dtype.kind == "f" else None
    return (f"v{value.lanes}" if value.lanes else "") + (element or element_type(value.dtype))


def apply(op: str, *operands: Value) -> Value:
    """An operation of ``lang.graph.Node`` that is no conversion. Numbers spread over vectors."""
    lanes = max(operand.lanes for operand in operands)
    first, *others = (splat(operand, lanes) for operand in operands)
    dtype, family = first.dtype, max("uif".find(first.dtype.kind), 0)
    if op in _INSTRUCTIONS:
        return first.named(emit(f"{_INSTRUCTIONS[op][family]} {first}, {others[0].name}"))
    if op in _COMPARISONS:
        return Value(emit(f"{_COMPARISONS[op][family]} {first}, {others[0].name}"), BOOL, lanes)
    if op == "select":
        return others[0].named(emit(f"select {first}, {others[0]}, {others[1]}"))
    if op == "not":
        return apply("xor", first, constant(-1, dtype, lanes))
    if dtype.kind == "f":
        if op in ("min", "max"):  # the second operand if either is NaN, as x86 has it
            wins = apply("lt", *((first, *others) if op == "min" else (*others, first)))
            return apply("select", wins, first, *others)
        if op == "neg":
            return first.named(emit(f"fneg {first}"))
        return call(f"llvm.{_INTRINSICS.get(op, op)}.{suffix(first)}", first, first, *others)
    if op == "neg":
        return apply("sub", constant(0, dtype, lanes), first)
    if op == "abs":
        return apply("max", first, apply("neg", first)) if family else first
    return call(f"llvm.{'us'[family]}{op}.{suffix(first)}", first, first, *others)


def cast(value: Any, like: Any) -> Value:
    """Convert what fits ``like``'s type; floats truncate and integers wrap."""
    target = dtype_of(like)
    if not isinstance(value, Value):
        return constant(value, target)
    source, lanes = value.dtype, value.lanes
    if target.kind == "b":
        return value if source.kind == "b" else apply("ne", value, constant(0, source, lanes))
    if element_type(source) == element_type(target):
        return Value(value.name, target, lanes)
    if source.kind == "f" and target.kind == "f":
        instruction = "fpext" if target.itemsize == 8 else "fptrunc"
    elif "f" not in (source.kind, target.kind):
        narrows = target.itemsize < source.itemsize
        instruction = "trunc" if narrows else "sext" if source.kind == "i" else "zext"
    elif min(source.itemsize, target.itemsize) < 4:
        # Through int32, the one integer type that every processor converts in vectors.
        return cast(cast(value, INT32), target)
    elif source.kind == "f":
        instruction = "fptosi" if target.kind == "i" else "fptoui"
    else:
        instruction = "sitofp" if source.kind == "i" else "uitofp"
    return Value(emit(f"{instruction} {value} to {type_of(target, lanes)}"), target, lanes)


def alike(operands: Sequence[Any], widen: bool = False) -> list[Value]:
    """The operands in one type. ``widen`` takes integer numbers to int64, as arithmetic does."""
    vectors = {item.dtype for item in operands if isinstance(item, Value) and item.lanes}
    typed = {dtype_of(item) for item in operands if isinstance(item, Value | np.generic)}
    if len(vectors) > 1:
        raise TypeError(f"vectors of different types meet: {', '.join(map(str, vectors))}")
    typed = typed or set(map(dtype_of, operands))
    has_float = any(dtype_of(item).kind == "f" for item in operands)
    dtype = min(vectors or typed, key=str)
    if not vectors and (len(typed) > 1 or (dtype.kind != "f" and (widen or has_float))):
        dtype = FLOAT64 if has_float else INT64
    return [cast(item, dtype) for item in operands]


def _arithmetic(op: str, left: Any, right: Any) -> Value:
    is_logic = op in ("and", "or", "xor") and dtype_of(left) == dtype_of(right) == BOOL
    is_same = op in _COMPARISONS and dtype_of(left) == dtype_of(right)
    first, second = alike((left, right), widen=not (is_logic or is_same))
    if op == "truediv":
        floats = first.dtype if first.dtype.kind == "f" else FLOAT64
        return apply("div", cast(first, floats), cast(second, floats))
    if op not in ("div", "rem") or first.dtype.kind != "i":
        return apply(op, first, second)
    # Rounded down as in Python, for the positive divisors that kernels have.
    sign = apply("rem", first, second) >> (8 * first.dtype.itemsize - 1)
    return apply(op, first, second) + (sign if op == "div" else sign & second)

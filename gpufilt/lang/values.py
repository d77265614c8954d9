"""The values that a program computes with. Using one records a node; equal nodes are shared."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.core.dtypes import DType, key_dtype, limits
from gpufilt.lang.graph import Graph, Node, pruned

Operand: TypeAlias = "Value | float"

_COMMUTATIVE = {"min", "max", "add", "mul", "and", "or", "xor", "eq", "ne"}
_COMPARISONS = {"lt", "le", "eq", "ne"}
_ORDERING = {"min", "max", *_COMPARISONS}


class Tracer:
    """Records a program's nodes."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[tuple[Any, ...], int] = {}
        self._parameters: dict[int, str] = {}
        self.first_parameter = 0
        """What parameters are numbered from, where programs follow each other."""

    def record(
        self,
        op: str,
        kind: str,
        operands: Sequence[Value] = (),
        detail: Any = None,
        is_key: bool = False,
    ) -> Value:
        indices = tuple([operand.index for operand in operands])
        if op in _COMMUTATIVE and indices[0] > indices[1]:
            indices = indices[::-1]
        # The text of a constant tells 0.0 from -0.0.
        identity = (op, kind, indices, repr(detail) if op == "constant" else detail)
        index = self._known.setdefault(identity, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(Node(op, kind, indices, detail))
        return Value(self, index, kind, is_key)

    def constant(self, value: float, dtype: DTypeLike) -> Value:
        """A number that is compiled into the program."""
        scalar_type: Any = np.dtype(dtype).type
        typed = scalar_type(value)
        if typed.dtype.kind != "f" and typed != value:
            raise TypeError(f"the constant {value} is no {typed.dtype}")
        return self.record("constant", typed.dtype.name, detail=typed.item())

    def parameter(self, index: int, dtype: DTypeLike) -> Value:
        """A number that is passed at run time, so that changing it compiles nothing."""
        name = np.dtype(dtype).name
        return self.record("parameter", name, detail=self._declared(index, name))

    def table(self, index: int, dtype: DTypeLike) -> Callable[[Operand], Value]:
        """A parameter that is an array on the images' device, as a function of an int32 index."""
        name = np.dtype(dtype).name
        number = self._declared(index, name + "*")

        def entry(at: Operand) -> Value:
            place = at.astype("int32") if isinstance(at, Value) else self.constant(at, "int32")
            return self.record("entry", name, [place], number)

        return entry

    def position(self, axis: Literal["image", "row", "column", "channel"]) -> Value:
        """In a pixel program, where the sample lies in the output, as uint32."""
        return self.record("position", "uint32", detail=axis)

    def _declared(self, index: int, kind: str) -> int:
        index += self.first_parameter
        if self._parameters.setdefault(index, kind) != kind:
            raise TypeError(f"parameter {index} is both {self._parameters[index]} and {kind}")
        return index

    def graph(self, outputs: Iterable[Value]) -> Graph:
        count = max(self._parameters, default=-1) + 1
        parameters = [self._parameters.get(index, "") for index in range(count)]
        return pruned(self.nodes, [output.index for output in outputs], parameters)


def _operator(op: str, swapped: bool = False) -> Callable[[Value, Operand], Value]:
    def method(self: Value, other: Operand) -> Value:
        return _binary(op, other, self) if swapped else _binary(op, self, other)

    return method


class Value:
    """One number per pixel. Operands must have one type: nothing is promoted silently.

    A float's order key (see ``key_dtype``) can only be compared and picked, or turned back into
    a number.
    """

    __slots__ = ("index", "is_key", "tracer", "type")

    def __init__(self, tracer: Tracer, index: int, kind: str, is_key: bool) -> None:
        self.tracer, self.index, self.type, self.is_key = tracer, index, kind, is_key

    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __floordiv__, __mod__ = _operator("div"), _operator("rem")  # these round towards zero
    __pow__ = _operator("pow")
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("shr")
    __lt__, __gt__ = _operator("lt"), _operator("lt", swapped=True)
    __le__, __ge__ = _operator("le"), _operator("le", swapped=True)
    __eq__, __ne__ = _operator("eq"), _operator("ne")  # type: ignore[assignment]

    def __neg__(self) -> Value:
        return self.apply("neg")

    def __abs__(self) -> Value:
        return self.apply("abs")

    def __invert__(self) -> Value:
        return self.apply("not")

    def __bool__(self) -> bool:
        raise TypeError("a program cannot branch on a pixel; use where()")

    @property
    def dtype(self) -> DType:
        return np.dtype(self.type)

    def apply(self, op: str, *others: Operand) -> Value:
        """A function of this number and ``others``, by its name in ``Node``."""
        if self.is_key:
            raise TypeError(f"{op} needs a number, not an order key")
        return self.tracer.record(op, self.type, _alike(self, *others))

    def key(self) -> Value:
        """The value in a form that orders exactly, and alike on every device."""
        if self.dtype.kind != "f":
            return self
        return self.tracer.record("encode", key_dtype(self.dtype).name, [self], is_key=True)

    def number(self) -> Value:
        """The inverse of ``key``."""
        if not self.is_key:
            return self
        return self.tracer.record("decode", f"float{8 * self.dtype.itemsize}", [self])

    def ordinal(self) -> Value:
        """The key as a plain integer, to compute with."""
        key = self.key()
        return Value(self.tracer, key.index, key.type, False)

    def from_ordinal(self, ordinal: Value) -> Value:
        """The inverse of ``ordinal``, as a key like this one."""
        key = self.key()
        return Value(self.tracer, ordinal.astype(key.type).index, key.type, key.is_key)

    def is_nan(self) -> Value:
        if self.is_key:
            return self == self.nan_key()
        return self != self

    def nan_key(self) -> Value:
        """The key of NaN, which is the greatest of this key's type."""
        return self.tracer.record("constant", self.type, (), limits(self.dtype)[1], is_key=True)

    def astype(self, dtype: DTypeLike) -> Value:
        """Convert a value that fits ``dtype``; floats truncate and integers wrap."""
        return self.number()._converted("cast", dtype)

    def saturate(self, dtype: DTypeLike) -> Value:
        """Round to even and clamp to ``dtype``; in an integer type, NaN becomes 0."""
        op = "cast" if np.dtype(dtype).kind == "f" or self.type == "bool" else "saturate"
        return self.number()._converted(op, dtype)

    def view(self, dtype: DTypeLike) -> Value:
        """The same bits as another type of the same size."""
        return self.number()._converted("bits", dtype)

    def _converted(self, op: str, dtype: DTypeLike) -> Value:
        name = np.dtype(dtype).name
        return self if name == self.type else self.tracer.record(op, name, [self])


def minimum(*values: Operand) -> Value:
    """The least. What a float NaN gives is not defined, so order floats by their keys."""
    return reduce(lambda low, value: _binary("min", low, value), _alike(*values))


def maximum(*values: Operand) -> Value:
    """The greatest. What a float NaN gives is not defined, so order floats by their keys."""
    return reduce(lambda high, value: _binary("max", high, value), _alike(*values))


def clamp(value: Value, low: Operand, high: Operand) -> Value:
    return minimum(maximum(value, low), high)


def where(condition: Value, yes: Operand, no: Operand) -> Value:
    first, second = _alike(yes, no)
    return first.tracer.record("select", first.type, [condition, first, second], None, first.is_key)


def fma(factor: Operand, other: Operand, addend: Operand) -> Value:
    """``factor * other + addend``, fused where the processor can. Nothing else ever fuses."""
    operands = _alike(factor, other, addend)
    if operands[0].dtype.kind != "f":
        return operands[0] * operands[1] + operands[2]
    return operands[0].tracer.record("fma", operands[0].type, operands)


def _binary(op: str, left: Operand, right: Operand) -> Value:
    first, second = _alike(left, right)
    if first.is_key and op not in _ORDERING:
        raise TypeError(f"{op} needs numbers, not order keys")
    if op in _COMPARISONS:
        return first.tracer.record(op, "bool", [first, second])
    if op in ("min", "max") and first.index == second.index:
        return first
    return first.tracer.record(op, first.type, [first, second], None, first.is_key)


def _alike(*operands: Operand) -> list[Value]:
    """The operands as values of one type; plain numbers take the type of the others."""
    model = next(operand for operand in operands if isinstance(operand, Value))
    values = [
        operand if isinstance(operand, Value) else model.tracer.constant(operand, model.type)
        for operand in operands
    ]
    for value in values:
        if value.type != model.type or value.is_key != model.is_key:
            raise TypeError(f"operands differ in type: {model.type} and {value.type}")
    return values

"""Indexed loads and stores, eight at a time, on tuples of int64.

Where speculative store bypass is off, as in many virtual machines, a load waits for the address
of every earlier store. Loading eight indices before the first store pays that wait only once.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpufilt.backends.cpu.vector_ir import INDEX

OCTET = 8
_OCTET = types.UniTuple(types.int64, OCTET)


def _places(builder: Any, memory: Any, indices: Any) -> list[Any]:
    return [builder.gep(memory, [index]) for index in cgutils.unpack_tuple(builder, indices)]


@intrinsic
def octet(typing: Any, first: Any) -> Any:
    """``first`` and the seven numbers after it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = [builder.add(arguments[0], INDEX(step)) for step in range(OCTET)]
        return cgutils.pack_array(builder, numbers)

    return _OCTET(types.int64), generate


@intrinsic
def gather(typing: Any, memory: Any, indices: Any) -> Any:
    """The elements at ``indices`` of a pointer to unsigned integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.load(place) for place in _places(builder, *arguments)]
        return cgutils.pack_array(builder, [builder.zext(value, INDEX) for value in values])

    return _OCTET(memory, _OCTET), generate


@intrinsic
def scatter(typing: Any, memory: Any, indices: Any, values: Any) -> Any:
    """Store eight values, or one value eight times."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        is_one = isinstance(values, types.Integer)
        each = [arguments[2]] * OCTET if is_one else cgutils.unpack_tuple(builder, arguments[2])
        for place, value in zip(_places(builder, *arguments[:2]), each, strict=True):
            builder.store(builder.trunc(value, context.get_value_type(memory.dtype)), place)

    return types.void(memory, _OCTET, values), generate


@intrinsic
def increment(typing: Any, memory: Any, indices: Any) -> Any:
    """Add one to each element in turn, and return what it was before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        before = []
        for place in _places(builder, *arguments):
            value = builder.load(place)
            builder.store(builder.add(value, value.type(1)), place)
            before.append(builder.zext(value, INDEX))
        return cgutils.pack_array(builder, before)

    return _OCTET(memory, _OCTET), generate

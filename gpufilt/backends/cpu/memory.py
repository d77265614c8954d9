"""Raw memory inside kernels. A pointer indexes without the cost of bounds or negative indices."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.target import CACHE_LINE
from gpufilt.backends.cpu.vector_ir import BYTE, INDEX


def element_of(like: Any) -> Any:
    """The element type that an array, pointer, vector, NumPy scalar type or number stands for."""
    if isinstance(like, types.NumberClass):
        return like.instance_type
    return types.unliteral(getattr(like, "dtype", like))


def element_pointer(context: Any, builder: Any, kind: Any, memory: Any, index: Any) -> Any:
    """The place of flat element ``index`` of a pointer or a C-ordered array."""
    if isinstance(kind, types.Array):
        memory = context.make_array(kind)(context, builder, memory).data
    return builder.gep(memory, [index])


@intrinsic
def pointer(typing: Any, memory: Any, index: Any) -> Any:
    """A pointer to flat element ``index`` of a pointer or a C-ordered array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return element_pointer(context, builder, memory, *arguments)

    return types.CPointer(memory.dtype)(memory, types.int64), generate


@intrinsic
def address(typing: Any, memory: Any, index: Any) -> Any:
    """``pointer`` as an integer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(element_pointer(context, builder, memory, *arguments), INDEX)

    return types.int64(memory, types.int64), generate


@intrinsic
def carve(typing: Any, memory: Any, index: Any, like: Any) -> Any:
    """A pointer to ``like``'s element type, at the first cache line from ``memory[index]`` on.

    Scratch is split by a chain: ``first = carve(scratch, 0, a)``, ``second = carve(first, n, b)``.
    """
    result = types.CPointer(element_of(like))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = element_pointer(context, builder, memory, *arguments[:2])
        gap = builder.and_(builder.neg(builder.ptrtoint(place, INDEX)), INDEX(CACHE_LINE - 1))
        aligned = builder.gep(builder.bitcast(place, BYTE.as_pointer()), [gap])
        return builder.bitcast(aligned, context.get_value_type(result))

    return result(memory, types.int64, like), generate


@intrinsic
def copy_bytes(typing: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy between two addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        places = [builder.inttoptr(place, BYTE.as_pointer()) for place in arguments[:2]]
        operands = [*places, arguments[2], ir.IntType(1)(0)]
        vector_ir.call(builder, "llvm.memcpy.p0.p0.i64", ir.VoidType(), operands)

    return types.void(types.int64, types.int64, types.int64), generate


@intrinsic
def prefetch(typing: Any, memory: Any, index: Any) -> Any:
    """Start fetching an element's cache line. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector_ir.prefetch(builder, element_pointer(context, builder, memory, *arguments))

    return types.void(memory, types.int64), generate


@intrinsic
def pointer_at(typing: Any, place: Any, like: Any) -> Any:
    """The inverse of ``address``."""
    result = types.CPointer(element_of(like))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(types.int64, like), generate


@intrinsic
def call_routine(typing: Any, routine: Any, integers: Any) -> Any:
    """Call a ``compiling.routine`` by its address, with a tuple of its arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = ir.FunctionType(INDEX, [INDEX] * len(integers))
        values = [builder.extract_value(arguments[1], index) for index in range(len(integers))]
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    return types.int64(types.int64, types.UniTuple(types.int64, len(integers))), generate

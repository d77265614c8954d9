"""Memory inside kernels. No access needs alignment, and none is checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt.backends.cpu.jit.target import CACHE_LINE
from gpufilt.backends.cpu.jit.values import (
    INT32,
    INT64,
    Pointer,
    Value,
    as_value,
    call,
    cast,
    dtype_of,
    splat,
    type_of,
)
from gpufilt.backends.cpu.jit.writer import MODULE, emit, perform

_SLACK = 1024
ALLOCATIONS = Pointer("%allocations", INT64)
"""Holds the address of a thread's newest block, and each block that of the one before."""


def load(memory: Pointer, index: Any, lanes: int) -> Value:
    kind = type_of(memory.dtype, lanes)
    return Value(emit(f"load {kind}, {memory + index}, align 1"), memory.dtype, lanes)


def store(memory: Pointer, index: Any, values: Value) -> None:
    if values.dtype != memory.dtype:
        raise TypeError(f"{values.dtype} is stored among {memory.dtype}")
    perform(f"store {values}, {memory + index}, align 1")


def address(memory: Pointer) -> Value:
    return Value(emit(f"ptrtoint {memory} to i64"), INT64)


def pointer_at(place: Any, like: Any) -> Pointer:
    return Pointer(emit(f"inttoptr {cast(place, INT64)} to ptr"), dtype_of(like))


def copy(target: Pointer, source: Pointer, count: Any) -> None:
    """Copy ``count`` of the target's elements, from memory that does not overlap them."""
    size = cast(count * target.dtype.itemsize, INT64)
    call("llvm.memcpy.p0.p0.i64", None, target, source, size, as_value(False))


def clear(target: Pointer, count: Any) -> None:
    size = cast(count * target.dtype.itemsize, INT64)
    call("llvm.memset.p0.i64", None, target, cast(0, np.uint8), size, as_value(False))


def prefetch(memory: Pointer, level: int = 1, write: bool = False) -> None:
    """Ask for a cache line to be brought into cache ``level``. Any address is safe."""
    call("llvm.prefetch.p0", None, memory, *(cast(n, INT32) for n in (write, 4 - level, 1)))


def allocate(count: Any, like: Any) -> Pointer:
    """Zeroed scratch for this thread, on a cache line, which is freed when the kernel ends.

    Vectors may overshoot it: by a cache line before its start, and by ``_SLACK`` bytes beyond.
    """
    function, dtype = MODULE.function, dtype_of(like)
    if function is not MODULE.entry:
        raise TypeError("an @outlined function cannot allocate; pass it the memory")
    size = cast(count * dtype.itemsize + (3 * CACHE_LINE + _SLACK), INT64)
    block = call("PyMem_RawCalloc", ALLOCATIONS, as_value(1), size)
    failed, following = address(block) == 0, function.new_block()
    function.block.end = (
        f"br {failed}, label %{MODULE.out_of_memory.label}, label %{following.label}"
    )
    function.block = following
    block[0], ALLOCATIONS[0] = ALLOCATIONS[0], address(block)
    aligned = block.view(np.uint8) + (2 * CACHE_LINE + (-address(block) & (CACHE_LINE - 1)))
    return aligned.view(dtype)


def gather(memory: Pointer, indices: Sequence[Any]) -> list[Value]:
    """Load all before anything is stored.

    Where speculative store bypass is off, as in many virtual machines, a load waits for the address
    of every earlier store. Loading a batch of indices first pays that wait only once.
    """
    return [memory[index] for index in indices]


def increment(memory: Pointer, indices: Sequence[Any]) -> list[Value]:
    """Add one to each element in turn, and return what it was before."""
    before = []
    for index in indices:
        before.append(memory[index])
        memory[index] = before[-1] + 1
    return before


def scatter(memory: Pointer, indices: Sequence[Any], values: Sequence[Any]) -> None:
    for index, value in zip(indices, values, strict=True):
        memory[index] = value


def atomic_add(memory: Pointer, amount: Any) -> Value:
    """Returns the value before."""
    addend = cast(amount, memory)
    return addend.named(emit(f"atomicrmw add {memory}, {addend} monotonic"))


def atomic_read(memory: Pointer) -> Value:
    return Value(emit(f"load atomic i64, {memory} acquire, align 8"), INT64)


def compare_and_swap(memory: Pointer, expected: Any, new: Any) -> Value:
    """Replace an int64 if it is as expected, and say whether it was."""
    pair = emit(f"cmpxchg {memory}, {cast(expected, INT64)}, {cast(new, INT64)} seq_cst seq_cst")
    return as_value(False).named(emit(f"extractvalue {{i64, i1}} {pair}, 1"))


def call_at(place: Value, *arguments: Any) -> None:
    """Call the C function at an address, with pointers and int64."""
    passed = [item if isinstance(item, Pointer) else splat(item, 0) for item in arguments]
    perform(f"call void {pointer_at(place, INT64).name}({', '.join(map(str, passed))})")

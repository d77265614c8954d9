"""Kernels: the functions that Python calls, compiled for each kind of arguments.

Arrays arrive as pointers, and Python and NumPy numbers as run-time values, in tuples as deep as
wanted. Everything else is compiled in: None, bool, text, dtypes, ``Fixed`` integers, and all
arguments given by keyword. Their ``repr`` names the kernel in the cache on disk.
"""

import ctypes
import inspect
import os
import struct
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu.jit import machine_code
from gpufilt.backends.cpu.jit.compiler import inline, run_body
from gpufilt.backends.cpu.jit.memory import ALLOCATIONS, pointer_at
from gpufilt.backends.cpu.jit.trees import map_leaves
from gpufilt.backends.cpu.jit.values import INT64, Pointer, call, cast
from gpufilt.backends.cpu.jit.writer import MODULE, perform

ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)  # a call through ctypes releases the GIL

# A frame is what a kernel gets: these two words, and then one for each run-time argument.
NEXT_TASK, _OUT_OF_MEMORY, _ARGUMENTS = range(3)
FRAME = Pointer("%frame", INT64)

_compiling = threading.RLock()


class _Compiled(NamedTuple):
    address: int
    function: Callable[[Any], None]
    pack: Callable[..., bytes]


class Launch(NamedTuple):
    """A kernel with its arguments, which any number of threads may enter together."""

    address: int
    function: Callable[[Any], None]
    frame: bytearray

    @property
    def frame_address(self) -> int:
        return ctypes.addressof(ctypes.c_char.from_buffer(self.frame))

    def run(self) -> None:
        self.function(self.frame_address)

    def check(self) -> None:
        if any(self.frame[8 * _OUT_OF_MEMORY : 8 * _ARGUMENTS]):
            raise MemoryError("there is no memory left for a filter's scratch")


class Kernel:
    """A decorator. ``compiler`` says what the function may contain."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._compiled: dict[Hashable, _Compiled] = {}

    def prepare(self, arguments: tuple[Any, ...], constants: dict[str, Any]) -> Launch:
        """The arrays must outlive the launch."""
        words: list[Any] = [0, 0]
        kinds: list[Any] = [*constants.values()]
        _flatten(arguments, words, kinds)
        compiled = self._compiled.get(key := tuple(kinds))
        if compiled is None:
            with _compiling:
                compiled = self._compiled[key] = self._compile(arguments, constants)
        return Launch(compiled.address, compiled.function, bytearray(compiled.pack(*words)))

    def _compile(self, arguments: tuple[Any, ...], constants: dict[str, Any]) -> _Compiled:
        function, codes = self._function, ["=qq"]

        def describe(leaf: Any) -> Any:
            if isinstance(leaf, np.ndarray):
                codes.append("Q")
                return f"{leaf.dtype}*"
            if type(leaf) in (int, float) or isinstance(leaf, np.number):
                dtype = np.dtype(type(leaf))
                codes.append({"f": "d", "u": "Q", "i": "q"}[dtype.kind])
                return f"{dtype}:"
            return leaf

        recipe = repr((map_leaves(describe, arguments), constants))
        if " at 0x" in recipe:
            raise TypeError(f"{function.__name__} is given a constant without a lasting repr")
        if not function.__module__.startswith("gpufilt."):  # the cache knows only our sources
            recipe += inspect.getsource(inspect.getmodule(function) or function)
        address = machine_code.load(
            f"{function.__module__}{recipe}{function.__name__}",
            function.__name__.strip("_"),
            lambda name: _module_text(name, function, arguments, constants),
        )
        return _Compiled(address, ENTRY(address), struct.Struct("".join(codes)).pack)


kernel = Kernel


def _flatten(items: Any, words: list[Any], kinds: list[Any]) -> None:
    for item in items:
        kind = type(item)
        if kind is int or kind is float:
            words.append(item)
        elif isinstance(item, np.ndarray):
            words.append(item.ctypes.data)
            kind = item.dtype.char
        elif isinstance(item, tuple | list):
            _flatten(item, words, kinds)
            kind = (len(item),)  # type: ignore[assignment]
        elif isinstance(item, np.number):
            words.append(item)
        else:
            kind = kind, item  # type: ignore[assignment]
        kinds.append(kind)


def _module_text(
    name: str, function: Callable[..., None], arguments: Any, constants: dict[str, Any]
) -> str:
    MODULE.begin()
    entry, places = MODULE.entry, _places()
    perform(f"{ALLOCATIONS.name} = alloca i64")
    ALLOCATIONS[0] = 0

    def unpacked(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return pointer_at(next(places)[0], leaf.dtype)
        if type(leaf) in (int, float) or isinstance(leaf, np.number):
            dtype = np.dtype(type(leaf))
            return cast(next(places).view(f"{dtype.kind}8")[0], dtype)
        return leaf

    run_body(function, map_leaves(unpacked, arguments), constants)
    done = entry.new_block()
    entry.block.end = MODULE.out_of_memory.end = f"br label %{done.label}"
    entry.block = MODULE.out_of_memory
    FRAME[_OUT_OF_MEMORY] = 1
    entry.block = done
    _free_allocations()
    entry.block.end = "ret void"
    # Without the attribute, LLVM would split 512-bit vectors in two on some processors.
    text = "\n".join([*MODULE.definitions.values(), entry.text(f"void @{name}({FRAME})")])
    return text.replace(" nounwind {", ' nounwind "min-legal-vector-width"="512" {')


def _places() -> Iterator[Pointer]:
    index = _ARGUMENTS
    while True:
        yield FRAME + index
        index += 1


@inline
def _free_allocations() -> None:
    place = ALLOCATIONS[0]
    while place:
        block = pointer_at(place, INT64)
        place = block[0]
        call("PyMem_RawFree", None, block)


if hasattr(os, "register_at_fork"):
    # A child forked in the middle of another thread's compilation would inherit the lock, held.
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )

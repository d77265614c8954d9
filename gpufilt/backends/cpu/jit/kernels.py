"""Kernels: the functions that Python calls, compiled for each kind of arguments.

Arguments that are given by keyword are compiled in. Their ``repr``, and that of the kinds of the
others, names the kernel in the cache on disk.
"""

import ctypes
import inspect
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from gpufilt.backends.cpu.jit import machine_code
from gpufilt.backends.cpu.jit.arguments import (
    FRAME,
    OUT_OF_MEMORY,
    kinds_of,
    packer_for,
    unpacked,
)
from gpufilt.backends.cpu.jit.compiler import inline, run_body
from gpufilt.backends.cpu.jit.memory import ALLOCATIONS, pointer_at
from gpufilt.backends.cpu.jit.values import INT64, call
from gpufilt.backends.cpu.jit.writer import MODULE, perform
from gpufilt.core.forks import unforked

ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)  # a call through ctypes releases the GIL

_compiling = threading.RLock()


class _Compiled(NamedTuple):
    address: int
    function: Callable[[Any], None]
    pack: Callable[[Any], Any]


class Launch(NamedTuple):
    """A kernel with its arguments, which any number of threads may enter together."""

    address: int
    function: Callable[[Any], None]
    frame: Any

    def run(self) -> None:
        self.function(self.frame)
        self.check()

    def check(self) -> None:
        if self.frame[OUT_OF_MEMORY]:
            raise MemoryError("there is no memory left for a filter's scratch")


class Kernel:
    """A decorator. ``compiler`` says what the function may contain."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._compiled: dict[Hashable, list[_Compiled]] = {}

    def prepare(self, arguments: tuple[Any, ...], constants: dict[str, Any]) -> Launch:
        """The arrays must outlive the launch."""
        variants = self._compiled.setdefault((*constants.values(),), [])
        for address, function, pack in variants:
            if (frame := pack(arguments)) is not None:
                return Launch(address, function, frame)
        with unforked, _compiling:
            variants.append(compiled := self._compile(arguments, constants))
        frame = compiled.pack(arguments)
        assert frame is not None, "a constant must equal itself"
        return Launch(compiled.address, compiled.function, frame)

    def _compile(self, arguments: tuple[Any, ...], constants: dict[str, Any]) -> _Compiled:
        function, recipe = self._function, repr((kinds_of(arguments), constants))
        if " at 0x" in recipe:
            raise TypeError(f"{function.__name__} is given a constant without a lasting repr")
        if not function.__module__.startswith("gpufilt."):  # the cache knows only our sources
            recipe += inspect.getsource(inspect.getmodule(function) or function)
        address = machine_code.load(
            f"{function.__module__}{recipe}{function.__name__}",
            function.__name__.strip("_"),
            lambda name: _module_text(name, function, arguments, constants),
        )
        return _Compiled(address, ENTRY(address), packer_for(arguments))


kernel = Kernel


def _module_text(
    name: str, function: Callable[..., None], arguments: Any, constants: dict[str, Any]
) -> str:
    MODULE.begin()
    entry = MODULE.entry
    perform(f"{ALLOCATIONS.name} = alloca i64")
    ALLOCATIONS[0] = 0
    run_body(function, unpacked(arguments), constants)
    done = entry.new_block()
    entry.block.end = MODULE.out_of_memory.end = f"br label %{done.label}"
    entry.block = MODULE.out_of_memory
    FRAME[OUT_OF_MEMORY] = 1
    entry.block = done
    _free_allocations()
    entry.block.end = "ret void"
    # Without the attribute, LLVM would split 512-bit vectors in two on some processors.
    text = "\n".join([*MODULE.definitions.values(), entry.text(f"void @{name}({FRAME})")])
    return text.replace(" nounwind {", ' nounwind "min-legal-vector-width"="512" {')


@inline
def _free_allocations() -> None:
    place = ALLOCATIONS[0]
    while place:
        block = pointer_at(place, INT64)
        place = block[0]
        call("PyMem_RawFree", None, block)

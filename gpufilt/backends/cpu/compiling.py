"""The decorators that compile CPU code."""

import hashlib
import os
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from gpufilt.backends.cpu.disk_cache import KernelCache

# Kernels allocate nothing, so they need no reference counts, which threads would contend for.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It runs without the GIL and is cached on disk.

    To specialise one, define it inside a ``functools.cache`` factory: the values that it closes
    over are compiled in, and their ``repr`` goes into its cache key.
    """
    identity = _name_uniquely(function)
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    compiled._cache = KernelCache(function.__module__, identity)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, and that is inlined into them."""
    _name_uniquely(function)
    unwrapped = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **unwrapped, **_OPTIONS)(function)


def routine(function: Callable[..., int], module: str | None = None) -> Any:
    """A function of integers that kernels call through its ``.address``: one kernel serves many.

    It is compiled at once. ``module`` is the one whose source determines it, if not its own.
    """
    identity = _name_uniquely(function)
    signature = ((types.int64,) * function.__code__.co_argcount, types.int64)
    compiled: Any = CFunc(function, signature, {}, dict(_OPTIONS))
    compiled._cache = KernelCache(module or function.__module__, identity)
    compiled.compile()
    return compiled


@intrinsic
def no_unrolling(typing: Any) -> Any:
    """Keep LLVM from unrolling and vectorising the caller's loops: it compiles twice as fast."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add("optsize")

    return types.void(), generate


def _name_uniquely(function: Callable[..., Any]) -> str:
    """Numba numbers its symbols per process, so closures cached by two processes could collide."""
    identity = _identity(function)
    function.__qualname__ += "_" + hashlib.sha256(identity.encode()).hexdigest()[:12]
    return identity


def _identity(item: Any) -> str:
    function = getattr(item, "py_func", item)
    function = getattr(function, "_defn", function)  # an intrinsic's
    if not hasattr(function, "__closure__"):
        return repr(item)
    captured = [_identity(cell.cell_contents) for cell in function.__closure__ or ()]
    line = function.__code__.co_firstlineno
    return f"{function.__module__}.{function.__qualname__}:{line}{captured}"


if hasattr(os, "register_at_fork"):
    # A child forked in the middle of another thread's compilation would inherit the lock, held.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )

"""From LLVM IR to code in memory, by way of a cache on disk.

An entry is one file, which appears whole or not at all and starts with its checksum. So processes
may race, and a missing, read-only or damaged cache only costs a recompile.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding

from gpufilt.backends.cpu.jit import target
from gpufilt.core.notices import say_compiling

_PACKAGE = Path(__file__).parents[3]
_SOURCES = ("backends/cpu", "backends/common", "backends/primitives", "core", "lang")
_CHECKSUM_BYTES = 32
# Python's own allocator and locks are portable, and work without the GIL.
_RUNTIME = ("PyMem_RawCalloc", "PyMem_RawFree", "PyThread_acquire_lock", "PyThread_release_lock")


def cache_directory() -> Path:
    if configured := os.environ.get("GPUFILT_CACHE_DIR"):
        return Path(configured)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return (Path(base) if base else Path.home() / ".cache") / "gpufilt"


def python_function(name: str) -> int:
    return ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value or 0


def load(recipe: str, label: str, write: Callable[[str], str]) -> int:
    """The address of the function that ``write(name)`` defines.

    ``recipe`` and our sources must determine that text. Keying the cache by the text itself would
    have every process write it again, which takes several times as long as loading the code.
    """
    key = hashlib.sha256(_environment() + recipe.encode()).hexdigest()[:40]
    name, engine = f"{label}_{key}", _engine()
    if known := engine.get_function_address(name):
        return int(known)
    code = _read(key)
    if code is None:
        say_compiling(label)
        code = _compile(write(name))
        _write(key, code)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(name))


@functools.cache
def _environment() -> bytes:
    processor = binding.get_process_triple(), target.NAME, target.FEATURE_LIST
    digest = hashlib.sha256(repr((processor, llvmlite.__version__, np.__version__)).encode())
    for folder in _SOURCES:
        for parent, folders, files in os.walk(_PACKAGE / folder):
            folders[:] = sorted(set(folders) - {"__pycache__"})
            for file in sorted(files):
                with open(f"{parent}/{file}", "rb", buffering=0) as source:  # noqa: PTH123
                    digest.update(source.read())
    return digest.digest()


def _read(key: str) -> bytes | None:
    try:
        stored = (cache_directory() / f"{key}.o").read_bytes()
    except (OSError, RuntimeError):  # RuntimeError: there is no home directory
        return None
    code = stored[_CHECKSUM_BYTES:]
    return code if hashlib.sha256(code).digest() == stored[:_CHECKSUM_BYTES] else None


def _write(key: str, code: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        path = cache_directory() / f"{key}.o"
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.urandom(8).hex()}")
        try:
            partial.write_bytes(hashlib.sha256(code).digest() + code)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _new_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=target.NAME,
        features=target.FEATURE_LIST,
        opt=2,
        reloc="static" if target.IS_X86 else "default",
        codemodel="jitdefault",
        jit=True,
    )


_machine = functools.cache(_new_machine)


@functools.cache
def _engine() -> Any:
    for name in _RUNTIME:
        binding.add_symbol(name, python_function(name))
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _new_machine())
    # Worker threads still run its code while the interpreter shuts down, so it is never freed.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(engine))
    return engine


def _compile(text: str) -> bytes:
    machine = _machine()
    module = binding.parse_assembly(text, binding.create_context())
    module.triple, module.data_layout = binding.get_process_triple(), str(machine.target_data)
    module.verify()
    # Kernels state their own vectors and unrolling; LLVM's would only cost time to compile.
    tuning = binding.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))

"""From LLVM IR to code in memory, by way of the cache on disk."""

import functools
import hashlib
import importlib
import os
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import llvmlite
import numpy as np

from gpufilt.backends.cpu.jit import cache, elf, target
from gpufilt.core.notices import say_compiling

_PACKAGE = Path(__file__).parents[3]
_SOURCES = ("backends/cpu", "backends/common", "backends/primitives", "core", "lang")
_addresses: dict[str, int] = {}


def load(recipe: str, label: str, write: Callable[[str], str]) -> int:
    """The address of the function that ``write(name)`` defines.

    ``recipe`` and our sources must determine that text. Keying the cache by the text itself would
    have every process write it again, which takes several times as long as loading the code.
    """
    key = cache.key_of(_environment() + recipe.encode())
    if key not in _addresses:
        name, code = f"{label}_{key}", cache.read(f"{key}.o")
        if code is None:
            say_compiling(label)
            code = _llvm().compiled(write(name))
            cache.write(f"{key}.o", code)
        _addresses[key] = elf.load(code, name) or _llvm().load(code, name)
    return _addresses[key]


def _llvm() -> ModuleType:
    """Imported late, as a process with a warm cache may do without it."""
    return importlib.import_module("gpufilt.backends.cpu.jit.llvm")


@functools.cache
def _environment() -> bytes:
    processor = target.TRIPLE, target.NAME, target.FEATURE_LIST
    digest = hashlib.sha256(repr((processor, llvmlite.__version__, np.__version__)).encode())
    for folder in _SOURCES:
        for parent, folders, files in os.walk(_PACKAGE / folder):
            folders[:] = sorted(set(folders) - {"__pycache__"})
            for file in sorted(files):
                with open(f"{parent}/{file}", "rb", buffering=0) as source:  # noqa: PTH123
                    digest.update(source.read())
    return digest.digest()

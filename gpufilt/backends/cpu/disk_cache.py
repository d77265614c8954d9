"""Compiled kernels on disk: one file each, named by all that went into it.

Numba's own cache misses changes in other files, races between processes over its index, and
raises when it is damaged or has nowhere to write. Here each of those only costs a recompile.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import uuid
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(r"^from (gpufilt[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM_BYTES = 32


def cache_directory() -> Path:
    if configured := os.environ.get("GPUFILT_CACHE_DIR"):
        return Path(configured)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return (Path(base) if base else Path.home() / ".cache") / "gpufilt"


class KernelCache(NullCache):
    """Stands where a Numba dispatcher keeps its cache."""

    def __init__(self, module: str, identity: str) -> None:
        self._module, self._identity = module, identity

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            stored = self._path(signature, context).read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                # Loading needs no refresh of the context, which takes most of a second.
                return CompileResult._rebuild(context, *pickle.loads(payload))
        except Exception:  # whatever is wrong with the entry, compiling again mends it
            pass
        context.refresh()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that only hold in this process
            return
        payload = serialize.dumps(compiled._reduce())
        with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: no home directory
            path = self._path(signature, compiled.target_context)
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{uuid.uuid4().hex}")
            try:
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def _path(self, signature: Any, context: Any) -> Path:
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        target = (context.codegen().magic_tuple(), numba.config.BOUNDSCHECK)
        recipe = (self._identity, str(signature), _source_digest(self._module), versions, target)
        return cache_directory() / f"{hashlib.sha256(repr(recipe).encode()).hexdigest()[:40]}.bin"


@functools.cache
def _source_digest(module: str) -> str:
    """A digest of ``module`` and of every module of ours that it imports, however indirectly."""
    found, waiting = set(), [module]
    while waiting:
        name = waiting.pop()
        if name not in found:
            found.add(name)
            for package, names in _IMPORT.findall(_source(name)):
                waiting += [package, *(f"{package}.{item}" for item in re.findall(r"\w+", names))]
    return hashlib.sha256("".join(map(_source, sorted(found))).encode()).hexdigest()


@functools.cache
def _source(module: str) -> str:
    """The text of a module; empty for a name that is none."""
    loaded = getattr(sys.modules.get(module), "__file__", None)
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    if not path.is_file():
        if loaded is None or module.startswith("gpufilt"):
            return ""
        path = Path(loaded)
    return path.read_text(encoding="utf-8")

"""Compiling CUDA source for the emulator, with a cache on disk."""

import ctypes
import functools
import hashlib
import os
import subprocess
import uuid
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("GPUFILT_TEST_CACHE", HERE.parents[1] / ".cache")) / "cuda"

_COMPILER = ["g++", "-std=c++17", "-fPIC", "-shared", "-U_FORTIFY_SOURCE", "-pipe"]
# Modules reuse names, and must not end up with each other's code or shared memory.
_PRIVATE_SYMBOLS = ["-fno-extern-tls-init", "-fno-gnu-unique", "-Wl,-Bsymbolic"]
_KERNEL_FLAGS = [
    "-O1",
    "-fno-exceptions",
    "-fno-rtti",
    "-fno-strict-aliasing",
    "-fvisibility-inlines-hidden",
    "-ffp-contract=off",
    "-fsanitize=thread,bounds-strict,alignment,float-cast-overflow,integer-divide-by-zero",
    "-fsanitize=signed-integer-overflow",
    "-fno-sanitize-recover=all",
    "--param=tsan-instrument-func-entry-exit=0",
    "-nostdlib",  # the sanitizers' hooks come from our runtime
    *_PRIVATE_SYMBOLS,
]


def digest(recipe):
    return hashlib.sha256(repr(recipe).encode()).hexdigest()[:32]


def cached(recipe, suffix, make):
    """The file that ``make(path)`` writes, made only once for each ``recipe``."""
    path = CACHE / (digest(recipe) + suffix)
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        make(partial)
        partial.replace(path)
    return path


@functools.cache
def _headers():
    return [path.read_text() for path in sorted(HERE.glob("*.h"))]


def build(source, flags, libraries=(), folder=HERE):
    def make(path):
        command = [*_COMPILER, f"-I{folder}", *flags, "-o", str(path)]
        command += ["-x", "c++", "-", "-x", "none", *libraries]
        run = subprocess.run(command, input=source, text=True, capture_output=True)
        assert run.returncode == 0, f"g++ failed:\n{run.stderr[:4000]}"

    return cached((source, flags, libraries, _headers()), ".so", make)


@functools.cache
def runtime_path():
    return build((HERE / "runtime.cpp").read_text(), ["-O2"])


@functools.cache
def runtime():
    library = ctypes.CDLL(str(runtime_path()))
    library.emu_launch.restype = ctypes.c_char_p
    return library


class EmulatedKernel(ctypes.Structure):
    """``emu::Kernel``"""

    _fields_ = (
        ("run", ctypes.c_void_p),
        ("shared_anchor", ctypes.c_void_p),
        ("parameter_count", ctypes.c_int),
        ("parameters", ctypes.POINTER(ctypes.c_int * 3)),
    )

    @property
    def signature(self):
        """For each parameter: whether it is a pointer, its NumPy kind, and its size."""
        described = self.parameters[: self.parameter_count]
        return [(bool(pointer), chr(kind), size) for pointer, kind, size in described]


def with_entries(source, names):
    entries = ", ".join(f"emu::Entry<&{name}>::kernel" for name in names)
    return f'{source}\nextern "C" {{ emu::Kernel emu_kernels[] = {{{entries}}}; }}'


def entries_of(library, names):
    kernels = (EmulatedKernel * len(names)).in_dll(library, "emu_kernels")
    return dict(zip(names, kernels, strict=True))


@functools.cache
def build_kernels(source, names):
    """The kernels ``names`` of one source, compiled together."""
    text = f'#include "cuda.h"\n{with_entries(source, names)}'
    path = build(text, _KERNEL_FLAGS, (str(runtime_path()), "-lm", "-lgcc"))
    return entries_of(ctypes.CDLL(str(path)), names)

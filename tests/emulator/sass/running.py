"""Launching a kernel on the interpreter."""

import ctypes
import functools
import platform
import struct
from collections import Counter
from pathlib import Path

import numpy as np

from tests.emulator import building
from tests.emulator.machine import KernelFault
from tests.emulator.sass.listing import PARAMETERS_AT

_HERE = Path(__file__).parent
_STACK_BYTES = 4096  # as in warps.h
_Span = ctypes.c_uint64 * 2


class _Launch(ctypes.Structure):
    _fields_ = (
        ("sides", ctypes.c_uint32 * 6),
        ("shared_bytes", ctypes.c_uint32),
        ("span_count", ctypes.c_uint32),
        ("spans", ctypes.c_void_p),
        ("banks", _Span * 5),
        ("executed", ctypes.c_void_p),
        ("sectors", ctypes.c_uint64),
        ("wavefronts", ctypes.c_uint64),
        ("conflicts", ctypes.c_uint64),
        ("faulty", ctypes.c_uint32),
    )


@functools.cache
def _interpreter():
    from gpufilt.backends.cpu.jit.target import NAME

    headers = "".join(path.read_text() for path in sorted(_HERE.glob("*.h")))
    source = (_HERE / "instructions.cpp").read_text() + f"/* {NAME} {building.digest(headers)} */"
    flags = ["-std=c++20", "-O2", "-ftree-vectorize", "-fno-strict-aliasing", "-ffp-contract=off"]
    flags += ["-fno-trapping-math", "-fno-math-errno", "-fvect-cost-model=cheap"]
    flags += ["-march=native"] * (platform.machine() == "x86_64")
    library = ctypes.CDLL(str(building.build(source, flags, folder=_HERE)))
    library.sass_load.restype, library.sass_run.restype = ctypes.c_void_p, ctypes.c_char_p
    return library


@functools.cache
def _loaded(encoded):
    return ctypes.c_void_p(_interpreter().sass_load(encoded))


def run(listing, grid, block, shared_bytes, arguments, buffers=()):
    """Returns how often each line was issued to a warp, and the traffic to memory.

    ``arguments`` are bytes. If there are ``buffers``, the kernel may touch no other memory.
    """
    constants = bytearray(PARAMETERS_AT + 4096)
    struct.pack_into("<6I", constants, 0, *block, *grid)
    # Where shared and local memory lie among generic addresses, and the stack's top.
    struct.pack_into("<2QI", constants, 0x18, 1 << 56, 2 << 56, _STACK_BYTES)
    for (offset, size), argument in zip(listing.parameters, arguments, strict=True):
        assert len(argument) == size, f"an argument has {len(argument)} bytes, not {size}"
        constants[PARAMETERS_AT + offset : PARAMETERS_AT + offset + size] = argument
    banks = {
        n: np.frombuffer(data, np.uint8) for n, data in (listing.banks | {0: constants}).items()
    }
    spans = np.array([(data.ctypes.data, data.nbytes) for data in buffers], np.uintp)
    executed = np.zeros(len(listing.lines), np.uint64)
    shared_bytes += -(-listing.shared_bytes // 16) * 16
    launch = _Launch((*grid, *block), shared_bytes, len(spans), spans.ctypes.data)
    launch.executed = executed.ctypes.data
    for number, bank in banks.items():
        launch.banks[number] = _Span(bank.ctypes.data, bank.nbytes)
    if fault := _interpreter().sass_run(_loaded(listing.encoded), ctypes.byref(launch)):
        raise KernelFault(f"{fault.decode()}: {listing.lines[launch.faulty]}")
    traffic = {name: getattr(launch, name) for name in ("sectors", "wavefronts", "conflicts")}
    return executed, Counter(traffic)

"""The real CuPy on two mock GPUs, whose memory is the host's and whose kernels are interpreted.

CuPy's modules call CUDA through tables of function pointers, which ``install`` replaces. So it must
run before ``import cupy``, in a process of its own. Work is done at once, on whatever stream.
cuFFT, Thrust and CUB call CUDA themselves, and are not available.
"""

import ctypes
import itertools
import os
import sys
import threading
import traceback
from ctypes import c_int, c_size_t, c_ssize_t, c_uint, c_void_p, py_object

from tests.emulator import building
from tests.emulator.sass import listing, running

_DEVICES = 2
_MEMORY = 1 << 33
_ATTRIBUTES = {1: 1024, 10: 32, 16: 82, 41: 1, 75: 8, 76: 6}  # by cudaDeviceAttr
_LOCAL_BYTES = 3  # CU_FUNC_ATTRIBUTE_LOCAL_SIZE_BYTES
_TYPES = {"int": c_int, "unsigned int": c_uint, "size_t": c_size_t, "intptr_t": c_ssize_t}
_TYPES |= {"float": ctypes.c_float, "PyObject *": py_object}

calls = []
"""The name of each call to CUDA that does work or waits."""
contexts = set()
_blocks, _handles, _graphs = {}, {}, {}
_numbers = itertools.count(0x1000, 0x10)


class _Thread(threading.local):
    device, has_context = 0, False


_thread = _Thread()


def _handle(item=None):
    _handles[number := next(_numbers)] = item
    return number


def _set_device(device):
    _thread.device, _thread.has_context = device, True
    contexts.add(device)


def _allocate(size, *_):
    _set_device(_thread.device)
    block = ctypes.create_string_buffer(b"\xa5" * (size + 512))
    _blocks[address := -(-ctypes.addressof(block) // 512) * 512] = block
    return address


def _queued(name, work, stream=None):
    """A stream that is being captured only notes the work."""
    calls.append(name)
    _graphs[stream].append(work) if stream in _graphs else work()


def _waits(name):
    def wait(*handle):
        assert not _graphs, f"{name} while a stream is being captured"
        calls.append(name)

    return wait


def _launch(function, *rest):
    code, (*sides, shared, stream, pointers, _) = _handles[function], rest
    places = (c_void_p * len(code.parameters)).from_address(pointers)
    words = [ctypes.string_at(at, n) for at, (_, n) in zip(places, code.parameters, strict=True)]
    _queued("launch", lambda: running.run(code, sides[:3], sides[3:], shared, words), stream)


def _copy(target, source, size, kind, stream=None):
    _queued("copy", lambda: ctypes.memmove(target, source, size), stream)


def _fill(target, byte, size, stream=None):
    _queued("fill", lambda: ctypes.memset(target, byte, size), stream)


def _load(cubin):
    cubin += b"\0"  # CuPy takes it for text, and drops its last byte
    return _handle(building.cached(cubin, ".cubin", lambda path: path.write_bytes(cubin)))


def _properties(device):
    return {"name": b"Mock GPU", "major": 8, "minor": 6, "totalGlobalMem": _MEMORY, "warpSize": 32}


def _function_attribute(attribute, function):
    spills = any(opcode.startswith("STL") for opcode in _handles[function].opcodes)
    return int(spills) if attribute == _LOCAL_BYTES else 1024


def _run_graph(graph, stream):
    for work in _handles[graph]:
        work()


def _nothing(*_):
    return None


_RUNTIME = {
    "getDeviceCount": lambda: _DEVICES,
    "getDevice": lambda: _thread.device,
    "setDevice": _set_device,
    "_ensure_context": lambda: _set_device(_thread.device),
    "getDeviceProperties": _properties,
    "deviceGetAttribute": lambda attribute, device: _ATTRIBUTES.get(attribute, 0),
    "driverGetVersion": lambda: 12090,
    "memGetInfo": lambda: (_MEMORY, _MEMORY),
    **dict.fromkeys(("malloc", "hostAlloc"), _allocate),
    **dict.fromkeys(("free", "freeHost"), lambda address: _blocks.pop(address) and None),
    **dict.fromkeys(("memcpy", "memcpyAsync"), _copy),
    **dict.fromkeys(("memset", "memsetAsync"), _fill),
    "pointerGetMemoryType": lambda address: 0,
    **dict.fromkeys(
        (
            "streamCreate",
            "streamCreateWithFlags",
            "streamCreateWithPriority",
            "eventCreateWithFlags",
        ),
        lambda *_: _set_device(_thread.device) or _handle(),
    ),
    **dict.fromkeys(("streamDestroy", "eventDestroy", "eventRecord", "streamWaitEvent"), _nothing),
    **dict.fromkeys(("streamQuery", "eventQuery"), lambda _: 0),
    **{x: _waits(x) for x in ("deviceSynchronize", "streamSynchronize", "eventSynchronize")},
    "streamIsCapturing": lambda stream: stream in _graphs,
    "streamBeginCapture": lambda stream, *_: _graphs.update({stream: []}),
    "streamEndCapture": lambda stream: _handle(_graphs.pop(stream)),
    "graphInstantiate": lambda graph: graph,
    "graphLaunch": _run_graph,
    **dict.fromkeys(("graphDestroy", "graphExecDestroy"), _nothing),
}
_DRIVER = {
    "ctxGetCurrent": lambda: (1 + _thread.device) * _thread.has_context,
    "moduleLoadData": _load,
    "moduleUnload": _nothing,
    "moduleGetFunction": lambda module, name: _handle(listing.read(_handles[module], name)),
    "funcGetAttribute": _function_attribute,
    "launchKernel": _launch,
}


def install():
    assert "cupy" not in sys.modules, "CuPy has already taken the real functions"
    os.environ["CUPY_ACCELERATORS"] = ""
    os.environ["CUPY_CACHE_DIR"] = str(building.CACHE / "cupy")
    from cupy_backends.cuda.api import driver, runtime

    for module, functions in ((runtime, _RUNTIME), (driver, _DRIVER)):
        for name, function in functions.items():
            setattr(module, name, function)
            module.__pyx_capi__[name] = _capsule(module.__pyx_capi__[name], function)


def _capsule(real, function):
    """Like ``real``, whose name is a C signature that ends in arguments of Cython's own."""
    name_of = ctypes.PYFUNCTYPE(c_void_p, py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    new = ctypes.PYFUNCTYPE(py_object, c_void_p, c_void_p, c_void_p)
    result, _, listed = ctypes.string_at(name_of(real)).decode().rstrip(")").partition("(")
    kinds = [_TYPES[kind] for kind in listed.split(", ") if "__pyx" not in kind and kind != "void"]

    def guarded(*arguments):
        try:
            return function(*arguments)
        except BaseException:  # ctypes would print it and carry on
            traceback.print_exc()
            os._exit(1)

    callback = ctypes.PYFUNCTYPE(_TYPES[result.strip()], *kinds)(guarded)
    ctypes.pythonapi.Py_IncRef(py_object(callback))  # CuPy frees memory as the interpreter ends
    make = new(("PyCapsule_New", ctypes.pythonapi))
    return make(ctypes.cast(callback, c_void_p), name_of(real), None)

"""The stand-in's RawModule. It checks at each launch all that CuPy leaves unchecked."""

import ctypes
import math
from typing import NamedTuple

import numpy as np

from tests.emulator.arrays import ndarray
from tests.emulator.building import build_kernels, runtime
from tests.emulator.machine import CAPABILITIES, Device, KernelFault, get_current_stream, machine
from tests.emulator.nvrtc import compile_for
from tests.emulator.sass import listing, running

_GRID_LIMITS = (2**31 - 1, 65535, 65535)
_BLOCK_LIMITS = (1024, 1024, 64)
_SHARED_BYTES = 48 << 10
_REGISTERS_PER_BLOCK = 65536


class Launch(NamedTuple):
    name: str
    module: "RawModule"
    device: int
    grid: tuple
    block: tuple
    shared_bytes: int


class RawModule:
    def __init__(self, *, code, options=(), name_expressions=()):
        self.code, self.options, self.names = code, tuple(options), tuple(name_expressions)

    def get_function(self, name):
        if name not in self.names:
            raise KeyError(f"{name} is not among the module's name_expressions")
        return RawKernel(self, name)

    def build_for(self, architecture):
        """The real build, which must not spill unless its cost is being counted."""
        build = compile_for(architecture, self.code, self.names, self.options)
        if build.spilled_bytes and not machine.allows_spills:
            raise AssertionError(f"{self.names} spills on sm_{architecture}:\n{build.log}")
        return build


class RawKernel:
    def __init__(self, module, name):
        self._module, self.name = module, name

    @property
    def local_size_bytes(self):
        module, architecture = self._module, Device().compute_capability
        build = compile_for(int(architecture), module.code, module.names, module.options)
        return build.most(r"(\d+) bytes stack frame")

    def __call__(self, grid, block, args, *, shared_mem=0):
        module, device = self._module, machine.current.device
        grid, block = _sides("grid", grid, _GRID_LIMITS), _sides("block", block, _BLOCK_LIMITS)
        build = module.build_for(CAPABILITIES[device])
        threads = math.prod(block)
        assert threads <= 1024, f"{threads} threads in a block"
        assert threads * build.registers <= _REGISTERS_PER_BLOCK, "too many registers for the block"
        assert build.shared_bytes + shared_mem <= _SHARED_BYTES, "too much shared memory"

        buffers = [array._data for argument in args for array in _arrays_in(argument)]
        launch = Launch(self.name, module, device, grid, block, shared_mem)
        if machine.executor is not None:
            prepare = self._by_source if machine.executor == "source" else self._by_sass
            get_current_stream()._defer(prepare(launch, args, buffers))
        machine.launches.append(launch)

    def _by_sass(self, launch, args, buffers):
        code = listing.read(self._module.build_for(86).cubin)
        pointers = [isinstance(argument, ndarray | None) for argument in args]
        words = [
            (_packed(self.name, argument, True, "V", 0) if is_pointer else argument).tobytes()
            for argument, is_pointer in zip(args, pointers, strict=True)
        ]
        return lambda: machine.profiles.append(
            (code, *running.run(code, *launch[3:], words, buffers))
        )

    def _by_source(self, launch, args, buffers):
        kernel = build_kernels(self._module.code, self._module.names)[self.name]
        if len(args) != len(kernel.signature):
            raise TypeError(f"{self.name} takes {len(kernel.signature)} arguments, not {len(args)}")
        values = [
            _packed(f"argument {index} of {self.name}", argument, *parameter)
            for index, (argument, parameter) in enumerate(zip(args, kernel.signature, strict=True))
        ]
        seed = len(machine.launches) + 1

        def execute():
            pointers = np.array([value.ctypes.data for value in values], np.uintp)
            spans = np.array([(data.ctypes.data, data.nbytes) for data in buffers], np.uintp)
            sizes = np.array([launch.grid, launch.block], np.uint32)
            fault = runtime().emu_launch(
                ctypes.byref(kernel),
                sizes.ctypes,
                ctypes.c_size_t(launch.shared_bytes),
                pointers.ctypes,
                spans.ctypes,
                len(spans),
                seed,
            )
            if fault:
                raise KernelFault(f"{self.name}: {fault.decode()}")

        return execute


def _arrays_in(argument):
    """The array itself, or those whose addresses a struct holds."""
    if isinstance(argument, ndarray):
        return [argument]
    names = getattr(getattr(argument, "dtype", None), "names", None) or ()
    words = [argument[name].item() for name in names if argument.dtype[name] == np.uintp]
    arrays = [array for array in map(machine.addressed.get, words) if array is not None]
    assert all(array.device.id == machine.current.device for array in arrays)
    return arrays


def _sides(name, sides, limits):
    assert isinstance(sides, tuple), f"{name} must be a tuple"
    sides = (*sides, 1, 1)[:3]
    within = all(1 <= side <= limit for side, limit in zip(sides, limits, strict=True))
    assert within, f"{name} {sides} is outside CUDA's limits"
    return sides


def _packed(label, argument, is_pointer, kind, size):
    """The bytes that the kernel receives."""
    if is_pointer and argument is None:
        return np.zeros(1, np.uintp)
    if is_pointer:
        if not isinstance(argument, ndarray):
            raise TypeError(f"{label} must be a device array, not {type(argument).__name__}")
        assert argument.flags.c_contiguous, f"{label} is not contiguous"
        assert argument.device.id == machine.current.device, f"{label} is on another device"
    elif not isinstance(argument, np.generic | np.ndarray) or argument.size != 1:
        raise TypeError(f"{label} must be a NumPy scalar, not {type(argument).__name__}")
    # A pointer to a struct, such as a complex number, may see any array.
    if not (is_pointer and kind == "V") and (argument.dtype.kind, argument.itemsize) != (
        kind,
        size,
    ):
        raise TypeError(f"{label} is {argument.dtype}, but the kernel takes {kind}{size}")
    return np.array([argument.data.ptr], np.uintp) if is_pointer else np.array(argument)

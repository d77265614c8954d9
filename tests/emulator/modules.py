"""The stand-in's RawModule. It checks at each launch all that CuPy leaves unchecked."""

import ctypes
import math
from typing import NamedTuple

import numpy as np

from tests.emulator.arrays import ndarray
from tests.emulator.building import build_kernels, runtime
from tests.emulator.machine import CAPABILITIES, get_current_stream, machine
from tests.emulator.nvrtc import compile_for

_GRID_LIMITS = (2**31 - 1, 65535, 65535)
_BLOCK_LIMITS = (1024, 1024, 64)
_SHARED_BYTES = 48 << 10
_REGISTERS_PER_BLOCK = 65536


class KernelFault(AssertionError):
    """A kernel did what would be an error, or undefined, on a GPU."""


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
        """The real build, which must not spill."""
        build = compile_for(architecture, self.code, self.names, self.options)
        assert not build.spilled_bytes, f"{self.names} spills on sm_{architecture}:\n{build.log}"
        return build


class RawKernel:
    def __init__(self, module, name):
        self._module, self.name = module, name

    def __call__(self, grid, block, args, *, shared_mem=0):
        module, device = self._module, machine.current.device
        grid, block = _sides("grid", grid, _GRID_LIMITS), _sides("block", block, _BLOCK_LIMITS)
        build = module.build_for(CAPABILITIES[device])
        threads = math.prod(block)
        assert threads <= 1024, f"{threads} threads in a block"
        assert threads * build.registers <= _REGISTERS_PER_BLOCK, "too many registers for the block"
        assert build.shared_bytes + shared_mem <= _SHARED_BYTES, "too much shared memory"

        kernel = build_kernels(module.code, module.names)[self.name]
        if len(args) != len(kernel.signature):
            raise TypeError(f"{self.name} takes {len(kernel.signature)} arguments, not {len(args)}")
        values = [
            _packed(f"argument {index} of {self.name}", argument, *parameter)
            for index, (argument, parameter) in enumerate(zip(args, kernel.signature, strict=True))
        ]
        buffers = [array._data for argument in args for array in _arrays_in(argument)]
        machine.launches.append(Launch(self.name, module, device, grid, block, shared_mem))
        seed = len(machine.launches)

        def execute():
            pointers = np.array([value.ctypes.data for value in values], np.uintp)
            spans = np.array([(data.ctypes.data, data.nbytes) for data in buffers], np.uintp)
            sizes = np.array([grid, block], np.uint32)
            fault = runtime().emu_launch(
                ctypes.byref(kernel),
                sizes.ctypes,
                ctypes.c_size_t(shared_mem),
                pointers.ctypes,
                spans.ctypes,
                len(spans),
                seed,
            )
            if fault:
                raise KernelFault(f"{self.name}: {fault.decode()}")

        get_current_stream()._defer(execute)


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

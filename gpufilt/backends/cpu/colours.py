"""Brightness and hue on the CPU."""

import functools
from typing import Any

import numpy as np

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import helper, kernel
from gpufilt.backends.cpu.memory import pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import cast, is_float, maximum, minimum
from gpufilt.core.arrays import Array

_PIECE = 1 << 14
_HALF_UP = 0.5 + 1e-8  # more than the ratio's rounding error, less than a fraction's least step


def brightest(images: Array, out: Array) -> None:
    find, _ = _kernels(images.shape[3])
    run_tasks(find, -(-out.size // _PIECE), out.size, 0, read_only(images), out)


def relight(images: Array, out: Array, target: Array, low: int, high: int) -> None:
    _, scale = _kernels(images.shape[3])
    kind = images.dtype.type
    arguments = read_only(images), out, read_only(target), kind(low), kind(high)
    run_tasks(scale, -(-target.size // _PIECE), 8 * target.size, 0, *arguments)


@helper
def _brightest(red: Any, green: Any, blue: Any) -> Any:
    # ``maximum`` gives its second operand if either is NaN.
    most = red if red != red else maximum(red, green)
    return most if most != most else maximum(most, blue)


@helper
def _above(value: Any, low: Any, high: Any) -> Any:
    return cast(cast(minimum(maximum(value, low), high), np.int32) - cast(low, np.int32), np.int32)


@functools.cache
def _kernels(channels: int) -> tuple[Any, Any]:
    """With the number of channels compiled in, LLVM vectorises the strided loops."""

    @kernel
    def find(tasks: Any, scratch: Any, images: Any, out: Any) -> None:
        for task in claimed(tasks):
            source, into = pointer(images, task * _PIECE * channels), pointer(out, task * _PIECE)
            for pixel in range(min(_PIECE, out.size - task * _PIECE)):
                at = pixel * channels
                into[pixel] = _brightest(source[at], source[at + 1], source[at + 2])

    @kernel
    def scale(
        tasks: Any, scratch: Any, images: Any, out: Any, target: Any, low: Any, high: Any
    ) -> None:
        for task in claimed(tasks):
            first = task * _PIECE
            source, into = pointer(images, first * channels), pointer(out, first * channels)
            wanted = pointer(target, first)
            for pixel in range(min(_PIECE, target.size - first)):
                at, after = pixel * channels, wanted[pixel]
                colour = source[at], source[at + 1], source[at + 2]
                most = _brightest(colour[0], colour[1], colour[2])
                if is_float(images):
                    for channel in range(3):
                        share = colour[channel] / most if colour[channel] < most and most > 0 else 1
                        into[at + channel] = share * after
                else:
                    before = _above(most, low, high)
                    wide = cast(after, np.int32) - cast(low, np.int32)
                    ratio = cast(wide, np.int32) / max(before, 1)
                    for channel in range(3):
                        level = _above(colour[channel], low, high) if before else np.int32(1)
                        rounded = cast(level * ratio + _HALF_UP, np.int32)
                        into[at + channel] = cast(low, np.int64) + rounded
                if channels == 4:
                    into[at + 3] = source[at + 3]

    return find, scale

"""Brightness and hue on the GPU."""

from typing import Any

import numpy as np

from gpufilt.backends.cuda.launching import Kernel
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array

_THREADS = 256  # as in colours.cu


def brightest(images: Array, out: Array) -> None:
    _launch("brightest", [images, out])


def relight(images: Array, out: Array, target: Array, low: int, high: int) -> None:
    _launch("relight", [images, out, target], images.dtype.type(low), images.dtype.type(high))


def _launch(name: str, arrays: list[Array], *scalars: Any) -> None:
    channels = arrays[0].shape[3]
    pixels = arrays[0].size // channels
    Kernel("colours.cu", f"{name}<{c_type(arrays[0].dtype)}>").launch(
        -(-pixels // _THREADS), 1, _THREADS, *arrays, np.int64(pixels), np.int32(channels), *scalars
    )

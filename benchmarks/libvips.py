"""libvips as a peer. It extends an image by its nearest pixels, as gpufilt does by default."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.cases import Peer
from benchmarks.peers import Library

_vips = Library("pyvips")
_FORMATS = {"uint8": "uchar", "uint16": "ushort", "float32": "float"}


def rank(size: int, index: int) -> Peer:
    return _peer(lambda image: image.rank(size, size, index), crop=512)


def gaussian(sigma: float, tolerance: float) -> Peer:
    """With the longest mask that it allows, which reaches 3.7 sigmas."""
    return _peer(
        lambda image: image.gaussblur(sigma, min_ampl=0.001, precision=_precision(image)), tolerance
    )


def mean(size: int, tolerance: float) -> Peer:
    def run(image: Any) -> Any:
        mask = _vips.Image.new_from_list([[1] * size], scale=size)
        return image.convsep(mask, precision=_precision(image))

    return _peer(run, tolerance)


def correlate(weights: Any, tolerance: float) -> Peer:
    def run(image: Any) -> Any:
        mask = _vips.Image.new_from_list(weights.tolist())
        return image.conv(mask, precision="float")

    return _peer(run, tolerance)


def _precision(image: Any) -> str:
    """Bytes have a vector path, whose weights are rounded to a few bits."""
    return "integer" if image.format == "uchar" else "float"


def _peer(operation: Callable[[Any], Any], tolerance: float = 0, crop: int | None = None) -> Peer:
    def run(array: Any) -> Any:
        _vips.cache_set_max(0)  # or a repeated call would be looked up
        kind = _FORMATS[array.dtype.name]
        image = _vips.Image.new_from_memory(array.data, *array.shape[::-1], 1, kind)
        pixels = operation(image).cast(kind).write_to_memory()
        return np.frombuffer(pixels, array.dtype).reshape(array.shape)

    return Peer("libvips", run, tolerance, crop)

"""The one path that data takes through an operation: normalised once, restored once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt.core.arrays import Array, clean, device_name, empty, is_clean, library, on_gpu, upload
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, supported, working
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import ChannelAxis, find_layout
from gpufilt.core.windows import Margins
from gpufilt.filters.conversion import convert, narrowed

Compute = Callable[[Array, Array], None]
"""Fills its second argument from its first. Both are as primitives take them."""


class Call:
    """The images of one call to an operation.

    Build it, check the other arguments against ``dtype`` and ``layout``, then ``run``.
    ``joint`` keeps any number of channels on the last axis, where they act together.
    """

    __slots__ = ("dtype", "images", "layout", "out")

    def __init__(
        self, images: Array, channel_axis: ChannelAxis, out: Array = None, *, joint: bool = False
    ) -> None:
        self.images, self.out = images, out
        self.dtype = supported(images.dtype, "images")
        self.layout = find_layout(images.shape, channel_axis, joint)

    def planes(self, array: Array = None) -> Array:
        """The images, or another array of their shape, as primitives take them."""
        dtype = working(self.dtype if array is None else supported(array.dtype, "images"))
        array = self.layout.arrange(self.images if array is None else array)
        if array.dtype.itemsize != dtype.itemsize:
            array = array.astype(dtype, order="C")
        planes = clean(array).reshape(self.layout.planes)
        return planes if planes.dtype is dtype else planes.view(dtype)

    def companion(self, value: Any, name: str) -> Array:
        """Another array argument, on the images' device. A GPU array is not moved."""
        array = adopt(value, name)
        supported(array.dtype, name)
        if not on_gpu(array):
            return upload(self.images, array) if on_gpu(self.images) else array
        self._check_device(array, name)
        return array

    def run(self, compute: Compute, dtype: DType | None = None) -> Array:
        """The operation's result in the caller's layout: of ``dtype``, or else the input's."""
        dtype = self.dtype if dtype is None else dtype
        if self.out is not None:
            self._check_out(dtype)
        if self.images.size == 0:
            return empty(self.images, self.layout.shape, dtype) if self.out is None else self.out
        source = self.planes()
        if self.out is not None and self._can_fill_out(source, dtype):
            compute(source, self.planes(self.out))
            return self.out
        result = empty(source, source.shape, working(dtype))
        compute(source, result)
        result = self.layout.restore(narrowed(result, dtype))
        if self.out is None:
            return result if self.layout.order is None else clean(result)
        self.out[...] = result
        return self.out

    def run_windowed(
        self, compute: Compute, border: Border, margins: Margins, dtype: DType | None = None
    ) -> Array:
        """``run`` for an operation whose window reaches ``margins``; this adds mode "keep"."""
        if border.mode != "keep":
            return self.run(compute, dtype)

        def compute_and_keep(source: Array, result: Array) -> None:
            compute(source, result)
            keep_frame(source, result, margins)

        return self.run(compute_and_keep, dtype)

    def _can_fill_out(self, source: Array, dtype: DType) -> bool:
        return (
            working(dtype) == dtype
            and is_clean(self.layout.arrange(self.out))
            and not library(source).may_share_memory(source, self.out)
        )

    def _check_out(self, dtype: DType) -> None:
        out = self.out
        self._check_device(out, "out")
        if out.shape != self.layout.shape:
            raise ValueError(f"out must have shape {self.layout.shape}, not {out.shape}")
        if out.dtype.newbyteorder("=") != dtype:
            raise TypeError(f"out must have the result's dtype, {dtype}, not {out.dtype}")
        if isinstance(out, np.ndarray) and not out.flags.writeable:
            raise ValueError("out must be writable, but it is read-only")

    def _check_device(self, array: Array, name: str) -> None:
        if device_name(array) != device_name(self.images):
            raise ValueError(
                f"{name} is on {device_name(array)} but the images are on "
                f"{device_name(self.images)}; move one with gpufilt.to_device"
            )


def keep_frame(source: Array, result: Array, margins: Margins) -> None:
    """Copy the pixels whose window leaves the image."""
    rows, columns = source.shape[1:3]
    whole = slice(None)
    for strip in (
        (whole, slice(margins.above)),
        (whole, slice(max(rows - margins.below, 0), None)),
        (whole, whole, slice(margins.left)),
        (whole, whole, slice(max(columns - margins.right, 0), None)),
    ):
        if source[strip].size:
            result[strip] = convert(source[strip], result.dtype)

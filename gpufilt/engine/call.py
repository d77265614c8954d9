"""The one path that data takes through an operation: normalised once, restored once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt.core.arrays import (
    Array,
    clean,
    device_name,
    empty,
    is_clean,
    library,
    on_gpu,
    plain_bools,
    upload,
)
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, supported, working
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import ChannelAxis, Layout, find_layout, warn_of_bands
from gpufilt.core.windows import Reach
from gpufilt.engine.chains import run_stages
from gpufilt.engine.conversion import narrowed
from gpufilt.engine.stage import Compute, Stage


class Outline(NamedTuple):
    """Stands for images that do not exist yet. A staged operation answers one with its ``Plan``."""

    like: Array
    """An array on their device."""
    shape: tuple[int, ...]
    dtype: DType


class Plan(NamedTuple):
    layout: Layout
    work: Any
    """A ``Stage`` or ``Statistics``."""
    mask: Any = None


class Call:
    """The images of one call to an operation.

    Build it, check the other arguments against ``dtype`` and ``layout``, then ``run``.
    ``joint`` keeps any number of channels on the last axis, where they act together.
    ``axes`` is the number of spatial axes; None stands for 2. ``flat`` is for work without
    windows, which gets a volume's slices one below the other.
    """

    __slots__ = ("axes", "dtype", "images", "is_outline", "layout", "out")

    def __init__(
        self,
        images: Array,
        channel_axis: ChannelAxis,
        out: Array = None,
        *,
        joint: bool = False,
        axes: int | None = None,
        flat: bool = False,
    ) -> None:
        self.is_outline = type(images) is Outline
        if self.is_outline:
            one = empty(images.like, (), images.dtype)
            images = library(one).broadcast_to(one, images.shape)
        self.images, self.out = images, out
        self.dtype = supported(images.dtype, "images")
        self.axes = axes or 2
        self.layout = find_layout(images.shape, channel_axis, joint, self.axes)
        if flat:
            self.layout = self.layout.flat()
        elif images.ndim > 2 and channel_axis == "auto":
            warn_of_bands(images.shape, self.axes)

    def planes(self, array: Array = None) -> Array:
        """The images, or another array of their shape, as primitives take them."""
        dtype = working(self.dtype if array is None else supported(array.dtype, "images"))
        array = self.layout.arrange(plain_bools(self.images if array is None else array))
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

    def run(self, *stages: Stage, reads: Sequence[Array] = ()) -> Array:
        """The result in the caller's layout. ``reads`` are further arrays that the stages read."""
        if self.is_outline:
            return Plan(self.layout, *stages)
        dtype = stages[-1].dtype
        if self.out is not None:
            self._check_out(dtype)
        if self.images.size == 0:
            return empty(self.images, self.layout.shape, dtype) if self.out is None else self.out
        source = self.planes()
        if self.axes == 1 and not any(stage.is_whole for stage in stages):
            source = source.reshape(1, -1, *source.shape[2:])  # kernels work on groups of rows
        if self.out is not None and self._can_fill_out([source, *reads], dtype):
            run_stages(stages, source, self.planes(self.out).reshape(source.shape))
            return self.out
        result = empty(source, source.shape, working(dtype))
        run_stages(stages, source, result)
        result = self.restored(result, dtype)
        if self.out is None:
            return result
        self.out[...] = result
        return self.out

    def restored(self, result: Array, dtype: DType) -> Array:
        """What a primitive filled, as ``dtype`` in the caller's layout."""
        result = self.layout.restore(narrowed(result, dtype))
        return result if self.layout.order is None else clean(result)

    def run_windowed(
        self,
        compute: Compute,
        border: Border,
        reach: Reach,
        dtype: DType | None = None,
        scratch: int = 0,
    ) -> Array:
        """``run`` for a stage that writes its result once, through a primitive that folds."""
        return self.run(Stage(compute, dtype or self.dtype, reach, border, scratch, folds=True))

    def run_whole(self, compute: Callable[[Array, Array], None], dtype: DType) -> Array:
        """``run`` for work that needs whole images."""
        return self.run(
            Stage(lambda source, result, _: compute(source, result), dtype, is_whole=True)
        )

    def _can_fill_out(self, sources: Sequence[Array], dtype: DType) -> bool:
        return (
            working(dtype) == dtype
            and is_clean(self.layout.arrange(self.out))
            and not any(library(source).may_share_memory(source, self.out) for source in sources)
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

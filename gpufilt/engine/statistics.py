"""Operations that need statistics of whole planes: reduce, then apply the result or report it.

The measurements of a plane's parts combine, so the same reductions run on an array in memory, on
the chunks of a Dask array and on the tiles of a file.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from gpufilt.core.arrays import Array, clean, empty, library, on_gpu, plain_bools, upload
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType
from gpufilt.core.greyscale import GreyScale
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import Layout
from gpufilt.core.regions import Region
from gpufilt.core.tiling import budget_of, cuts
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Call, Plan
from gpufilt.engine.stage import NO_REACH, Compute, Stage

Known: TypeAlias = dict[str, Array]
"""What the reductions have found so far. Each array starts with the axes (images, channels)."""


class Reduction(NamedTuple):
    """One reading of the pixels."""

    measure: Callable[[Array, Array, Known], Array]
    """Takes planes or a part of them, their mask or None, and what is known."""
    finish: Callable[[Array, Known], Known]
    """What the whole planes' measurement adds to that."""
    combine: Callable[[Array, Array], Array] = operator.add


class Lens(Protocol):
    """Lets an operation on planes work on something made of them, such as their brightness."""

    @property
    def joint(self) -> bool:
        """Whether that takes all of a pixel's channels."""

    def seen(self, planes: Array) -> Array: ...

    def around(self, compute: Compute) -> Compute: ...


class Statistics(NamedTuple):
    reductions: tuple[Reduction, ...]
    plane_bytes: int
    """About how much memory it takes for each plane."""
    dtype: DType
    scale: GreyScale | None = None
    """What the images are checked against."""
    apply: Callable[[Array, Array, Array, Known], None] | None = None
    """Takes planes, their result, their mask and what is known. If None, "result" is reported."""
    shortcut: Callable[[Statistics, Array], Statistics] | None = None
    """May give a statistics that suits these planes better, but needs them whole."""
    lens: Lens | None = None
    seeds: Array = None
    """A host array with something for each plane, which is known from the start as "seeds"."""
    axes: tuple[int, ...] = ()
    """The shape of what is reported for each plane."""

    reach: Reach = NO_REACH
    """Of the windows that the reductions and ``apply`` read."""
    border: Border = Border()

    @property
    def joint(self) -> bool:
        return self.lens is not None and self.lens.joint

    def check(self, planes: Array) -> None:
        if self.scale is not None:
            self.scale.check(planes)

    def suited_to(self, planes: Array) -> Statistics:
        return self if self.shortcut is None else self.shortcut(self, planes)

    def stage(self, known: Known | None = None, mask: Array = None) -> Stage:
        """The operation, given what its reductions find; else it runs them itself."""

        def apply(planes: Array, result: Array, region: Region) -> None:
            chosen = self.suited_to(planes) if known is None else self
            assert chosen.apply is not None
            if known is not None or not (chosen.reductions or chosen.plane_bytes):
                chosen.apply(planes, result, mask, known or {})
                return
            for images, own_mask, found in _reduced(chosen, planes, mask):
                chosen.apply(planes[images], result[images], own_mask, found)

        def compute(source: Array, result: Array, region: Region) -> None:
            self.check(source)
            (self.lens.around(apply) if self.lens else apply)(source, result, region)

        return Stage(compute, self.dtype, self.reach, self.border, is_whole=True)

    def first_known(self, planes: Array) -> Known:
        if self.seeds is None:
            return {}
        return {"seeds": upload(planes, self.seeds.reshape(len(planes), -1))}


def pixels_of(planes: Array) -> int:
    return int(math.prod(planes.shape[1:-1]))


def table_bytes(planes: Array) -> int:
    """The memory that counts and tables may take at a time."""
    return max(budget_of(planes), planes.nbytes // 4 * on_gpu(planes))


def images_per_batch(planes: Array, plane_bytes: int) -> int:
    return (
        max(table_bytes(planes) // (planes.shape[-1] * plane_bytes), 1)
        if plane_bytes
        else len(planes)
    )


def reduce_planes(
    reductions: Sequence[Reduction], planes: Array, mask: Array, known: Known
) -> Known:
    for measure, finish, _ in reductions:
        with np.errstate(all="ignore"):
            known = known | finish(measure(planes, mask, known), known)
    return known


def run_statistics(statistics: Statistics, call: Call, mask: Any = None) -> Array:
    """The result of the operation for an array in memory."""
    if call.is_outline:
        return Plan(call.layout, statistics, mask)
    if mask is not None:
        mask = align_mask(adopt(mask, "mask"), call.layout)
        beside = call.companion(mask, "mask")
        if call.images.size:  # checked where it is, so that a mask on the host causes no wait
            require_marks(mask.any(axis=spanned_axes(call.layout, statistics.joint)))
            mask = mask_planes(beside, call.layout, statistics.joint)
    if statistics.apply is None:
        return _report(statistics, call, mask)
    return call.run(statistics.stage(mask=mask))


def _reduced(
    statistics: Statistics, planes: Array, mask: Array
) -> Iterator[tuple[slice, Array, Known]]:
    step, seeds = images_per_batch(planes, statistics.plane_bytes), statistics.first_known(planes)
    for images in cuts(len(planes), step):
        own_mask = mask if mask is None or len(mask) == 1 else mask[images]
        known = {name: item[images] for name, item in seeds.items()}
        yield (
            images,
            own_mask,
            reduce_planes(statistics.reductions, planes[images], own_mask, known),
        )


def _report(statistics: Statistics, call: Call, mask: Array) -> Array:
    shape, (count, *_, channels) = call.layout.plane_shape + statistics.axes, call.layout.planes
    if call.images.size == 0:  # if there are planes, they have no pixels
        return library(call.images).full(
            shape, np.nan if statistics.dtype.kind == "f" else 0, statistics.dtype
        )
    planes = call.planes()
    statistics.check(planes)
    chosen = statistics.suited_to(planes)
    result = None
    for images, _, known in _reduced(chosen, planes, mask):
        if len(known["result"]) == count:
            result = known["result"].astype(statistics.dtype, copy=False)
            break
        if result is None:
            result = empty(planes, (count, channels, *statistics.axes), statistics.dtype)
        result[images] = known["result"]
    assert result is not None
    return result.reshape(shape)[()]


def spanned_axes(layout: Layout, joint: bool) -> tuple[int, ...]:
    """The caller's axes that are spatial and, if they are ``joint``, that of the channels."""
    channels = (layout.channel_axis,) if joint and layout.channel_axis is not None else ()
    return layout.image_axes + channels


def align_mask(mask: Array, layout: Layout) -> Array:
    """A view with as many axes as the images, to whose shape it broadcasts."""
    shape, axis = layout.shape, layout.channel_axis
    if mask.dtype.kind not in "biuf":
        raise TypeError(f"mask must hold booleans or numbers, not {mask.dtype}")
    options = [(1,) * (len(shape) - mask.ndim) + mask.shape]
    if axis is not None and mask.ndim < len(shape):
        of_pixels = options[0][1:]
        options.insert(0, (*of_pixels[:axis], 1, *of_pixels[axis:]))
    for option in options if min(layout.axes, 2) <= mask.ndim <= len(shape) else ():
        if all(own in (1, side) for own, side in zip(option, shape, strict=True)):
            return mask.reshape(option)
    sides = tuple(shape[axis] for axis in layout.image_axes)
    raise ValueError(
        f"mask must have the shape {sides}, or that of the images, {shape}, with or "
        f"without channels; not {mask.shape}"
    )


def require_marks(marked: Array) -> None:
    if not bool(marked.all()):
        raise ValueError("mask must have a true pixel in every image, but one has none")


def mask_planes(aligned: Array, layout: Layout, joint: bool) -> Array:
    """An aligned mask as primitives take it: one image's worth, if that is all it says."""
    return clean(mask_view(aligned, layout, joint)).view(np.uint8)


def mask_view(
    aligned: Array, layout: Layout, joint: bool = False, any_bytes: bool = False
) -> Array:
    """The same as bool, and as far as possible without copying what it repeats.

    With ``any_bytes``, a True need not be stored as 1.
    """
    _, *sides, channels = layout.planes
    marks = (
        aligned != 0 if aligned.dtype != bool else aligned if any_bytes else plain_bools(aligned)
    )
    shape = list(layout.shape)
    within = spanned_axes(layout, joint or channels > 1)
    if joint:
        marks, channels = marks.any(axis=within[-1], keepdims=True), 1
        shape[within[-1]] = 1
    if all(side == 1 for axis, side in enumerate(marks.shape) if axis not in within):
        shape = [side if axis in within else 1 for axis, side in enumerate(shape)]
    widened = layout.arrange(library(marks).broadcast_to(marks, tuple(shape)))
    return widened.reshape(-1, *sides, channels)

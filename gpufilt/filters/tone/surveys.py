"""Operations that look at whole planes first: measure, learn from that, then apply or report.

Measurements of a plane's parts can be merged, so the same survey runs on an array in memory and
on the chunks of a Dask array.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt.core.arrays import Array, clean, empty, library, on_gpu, upload
from gpufilt.core.dtypes import DType
from gpufilt.core.greyscale import GreyScale
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import Layout
from gpufilt.filters.call import Call, Compute
from gpufilt.filters.tone.luminance import Toning

Known: TypeAlias = dict[str, Array]
"""What has been learnt so far. Each array starts with the axes (images, channels)."""

_HOST_BUDGET = 24 << 20
_DEVICE_BUDGET = 48 << 20


class Pass(NamedTuple):
    """One reading of the pixels."""

    measure: Callable[[Array, Array, Known], Array]
    """Takes planes, their mask or None, and what is known."""
    learn: Callable[[Array, Known], Known]
    """What the whole planes' measurement adds to that."""
    merge: Callable[[Array, Array], Array] = operator.add


class Survey(NamedTuple):
    passes: tuple[Pass, ...]
    plane_bytes: int
    """About how much memory it takes for each plane."""
    dtype: DType
    scale: GreyScale | None = None
    """What the images are checked against."""
    apply: Callable[[Array, Array, Array, Known], None] | None = None
    """Takes planes, their result, their mask and what is known. If None, "result" is reported."""
    shortcut: Callable[[Survey, Array], Survey] | None = None
    """May give a survey that suits these planes better, but needs them whole."""
    toning: Toning | None = None
    """For an ``apply`` that neither converts nor knows of colour."""
    seeds: Array = None
    """A host array with something for each plane, which is known from the start as "seeds"."""
    axes: tuple[int, ...] = ()
    """The shape of what is reported for each plane."""

    @property
    def luminance(self) -> bool:
        return self.toning is not None and self.toning.luminance

    def check(self, planes: Array) -> None:
        if self.scale is not None:
            self.scale.check(planes)

    def suited_to(self, planes: Array) -> Survey:
        return self if self.shortcut is None else self.shortcut(self, planes)

    def apply_to(self, mask: Array, known: Known, planes: Array, result: Array) -> None:
        assert self.apply is not None
        self.apply(planes, result, mask, known)

    def toned(self, compute: Compute) -> Compute:
        return compute if self.toning is None else self.toning.around(compute)

    def first_known(self, planes: Array) -> Known:
        if self.seeds is None:
            return {}
        return {"seeds": upload(planes, self.seeds.reshape(len(planes), -1))}


def pixels_of(planes: Array) -> int:
    return int(planes.shape[1] * planes.shape[2])


def slab_bytes(planes: Array) -> int:
    """The memory that counts and tables may take at a time."""
    return max(_DEVICE_BUDGET, planes.nbytes // 4) if on_gpu(planes) else _HOST_BUDGET


def images_per_slab(planes: Array, plane_bytes: int) -> int:
    return (
        max(slab_bytes(planes) // (planes.shape[3] * plane_bytes), 1)
        if plane_bytes
        else len(planes)
    )


def survey_planes(passes: Sequence[Pass], planes: Array, mask: Array, known: Known) -> Known:
    for measure, learn, _ in passes:
        with np.errstate(all="ignore"):
            known = known | learn(measure(planes, mask, known), known)
    return known


def conduct(survey: Survey, call: Call, mask: Any = None) -> Array:
    """The result of the operation for an array in memory."""
    if mask is not None:
        mask = align_mask(adopt(mask, "mask"), call.layout)
        beside = call.companion(mask, "mask")
        if call.images.size:  # checked where it is, so that a mask on the host causes no wait
            require_marks(mask.any(axis=spanned_axes(call.layout, survey.luminance)))
            mask = mask_planes(beside, call.layout, survey.luminance)
    if survey.apply is None:
        return _report(survey, call, mask)

    def survey_and_apply(planes: Array, result: Array) -> None:
        chosen = survey.suited_to(planes)
        if not chosen.passes and not chosen.plane_bytes:
            chosen.apply_to(mask, {}, planes, result)
            return
        for images, own_mask, known in _surveyed(chosen, planes, mask):
            chosen.apply_to(own_mask, known, planes[images], result[images])

    def compute(source: Array, result: Array) -> None:
        survey.check(source)
        survey.toned(survey_and_apply)(source, result)

    return call.run(compute, survey.dtype)


def _surveyed(survey: Survey, planes: Array, mask: Array) -> Iterator[tuple[slice, Array, Known]]:
    step, seeds = images_per_slab(planes, survey.plane_bytes), survey.first_known(planes)
    for first in range(0, len(planes), step):
        images = slice(first, first + step)
        own_mask = mask if mask is None or len(mask) == 1 else mask[images]
        known = {name: item[images] for name, item in seeds.items()}
        yield images, own_mask, survey_planes(survey.passes, planes[images], own_mask, known)


def _report(survey: Survey, call: Call, mask: Array) -> Array:
    shape, (count, _, _, channels) = call.layout.plane_shape + survey.axes, call.layout.planes
    if call.images.size == 0:  # if there are planes, they have no pixels
        return library(call.images).full(
            shape, np.nan if survey.dtype.kind == "f" else 0, survey.dtype
        )
    planes = call.planes()
    survey.check(planes)
    chosen = survey.suited_to(planes)
    result = None
    for images, _, known in _surveyed(chosen, planes, mask):
        if len(known["result"]) == count:
            result = known["result"].astype(survey.dtype, copy=False)
            break
        if result is None:
            result = empty(planes, (count, channels, *survey.axes), survey.dtype)
        result[images] = known["result"]
    assert result is not None
    return result.reshape(shape)[()]


def spanned_axes(layout: Layout, joint: bool) -> tuple[int, ...]:
    """The caller's axes for rows and columns and, if they are ``joint``, for channels."""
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
    for option in options if 2 <= mask.ndim <= len(shape) else ():
        if all(own in (1, side) for own, side in zip(option, shape, strict=True)):
            return mask.reshape(option)
    rows, columns = (shape[axis] for axis in layout.image_axes)
    raise ValueError(
        f"mask must have the shape {(rows, columns)}, or that of the images, {shape}, with or "
        f"without channels; not {mask.shape}"
    )


def require_marks(marked: Array) -> None:
    if not bool(marked.all()):
        raise ValueError("mask must have a true pixel in every image, but one has none")


def mask_planes(aligned: Array, layout: Layout, luminance: bool) -> Array:
    """An aligned mask as primitives take it: one image's worth, if that is all it says."""
    _, rows, columns, channels = layout.planes
    marks, shape = aligned != 0, list(layout.shape)
    within = spanned_axes(layout, luminance or channels > 1)
    if luminance:
        marks, channels = marks.any(axis=within[2], keepdims=True), 1
        shape[within[2]] = 1
    if all(side == 1 for axis, side in enumerate(marks.shape) if axis not in within):
        shape = [side if axis in within else 1 for axis, side in enumerate(shape)]
    widened = layout.arrange(library(marks).broadcast_to(marks, tuple(shape)))
    return clean(widened).reshape(-1, rows, columns, channels).view(np.uint8)

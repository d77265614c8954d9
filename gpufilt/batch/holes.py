"""Applying steps to pixels of which some are no-data or transparent, on any device.

A step that takes a mask gets one. Any other that looks beyond its own pixel works on holes that
are filled from their neighbours. What a result has in the holes is of no account.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gpufilt.batch.fusion import apply_steps
from gpufilt.batch.steps import Step, Warn
from gpufilt.core import notices
from gpufilt.core.arrays import Array, library
from gpufilt.core.dtypes import float_result, limits
from gpufilt.core.layout import Layout, find_layout
from gpufilt.core.registry import whole_pixel
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Outline
from gpufilt.engine.pieces import InPieces
from gpufilt.engine.statistics import Statistics, align_mask, spanned_axes
from gpufilt.filters.objects.marks import TOPIC as OBJECTS
from gpufilt.filters.objects.marks import warn_of_signed_black
from gpufilt.io import Part
from gpufilt.io.nodata import filled


def reach_with_holes(step: Step, reach: Reach) -> Reach:
    """A hole's filling comes from up to twice as far as the valid pixel that needs it."""
    if step.takes_masked:
        return reach
    wide = tuple(3 * reach.farthest for _ in reach.before)
    return Reach(wide, wide)


def finds_objects(step: Step) -> bool:
    """Whether it takes 0 for the background."""
    return step.operation is not None and step.operation.topic == OBJECTS and step.reach is None


def makes_mask(step: Step) -> bool:
    known = step.operation
    return known is not None and (known.topic == "Thresholds" or known.name == "local_threshold")


def apply_to_part(steps: tuple[Step, ...], images: Array, part: Part, warn: Warn | None) -> Array:
    """``images`` is the part's array, on the device that is to filter it."""
    axis, levels = part.channel_axis, part.levels
    if part.mask is None and part.weights is None:
        return apply_steps(steps, images, axis, levels, warn)
    xp = library(images)
    mask = None if part.mask is None else xp.asarray(np.ascontiguousarray(part.mask))
    weights = None if part.weights is None else xp.asarray(np.ascontiguousarray(part.weights))
    if mask is not None:  # The no-data value may lie beyond the grey scale.
        images = xp.where(mask, images, images.dtype.type(0))
    for step in steps:
        is_single = step.times == "root" or (weights is None and step.takes_masked)
        for once in [step] if is_single else [replace(step, times=1)] * int(step.times):
            before = images
            if once.projects:
                images = _projected(once, images, mask, warn)
                mask = mask if mask is None else mask.any(once.arguments["axis"])
                weights = weights if weights is None else weights.max(once.arguments["axis"])
            elif weights is not None and _averages(once):
                images = _weighed_in_view(once, images, weights, mask, axis, levels)
            else:
                if mask is not None:
                    with notices.listening(warn):
                        images, once = _masked(once, images, mask, axis, levels)
                images = apply_steps((once,), images, axis, levels, warn)
            if not once.projects and images.shape != before.shape:  # It merged the channels.
                mask = mask if mask is None else mask.all(-1).reshape(images.shape)
                weights = weights if weights is None else weights.reshape(images.shape)
                axis = axis if images.ndim == before.ndim else None
            levels = levels if images.dtype == before.dtype else None
    return images


def _masked(
    step: Step, images: Array, mask: Array, axis: int | None, levels: int | None
) -> tuple[Array, Step]:
    xp, layout = library(images), find_layout(images.shape, axis, axes=step.spatial_dims)
    if images.dtype.kind == "f" and step.takes("nan_policy") and "nan_policy" in step.arguments:
        return xp.where(mask, images, images.dtype.type(np.nan)), step
    has_window = step.takes("nan_policy")
    if step.takes("mask") and not (step.bound and has_window):
        if (own := step.keywords.get("mask")) is not None:
            mask = mask & (align_mask(xp.asarray(own), layout) != 0)
        return images, step.with_arguments(
            mask=_countable(mask, layout) if step.reach is None else mask
        )
    if finds_objects(step):
        warn_of_signed_black(images[mask])
        return xp.where(mask, images, images.dtype.type(0)), step  # A filling would join objects.
    mixes = step.operation and step.operation.reach_of is whole_pixel and axis is not None
    if mixes and bool((mask.any(axis) != mask.all(axis)).any()):
        notices.warn(f"{step.name} took 0 for no-data in pixels that have it in only some channels")
    if step.takes_masked and not has_window:
        return images, step
    distance = None if step.reach is None or step.wraps else step.reach.farthest
    plan = (
        None if step.reach else step.plan(Outline(images, images.shape, images.dtype), axis, levels)
    )
    if plan is not None and isinstance(plan.work, Statistics):  # The filling must not be counted.
        whole = InPieces(plan.work, axis, plan.layout).whole
        view = step.view(images, axis, levels)
        counted = _countable(mask if view is None else view.marks(mask), layout)
        step = replace(step, bound=partial(whole, plan.work.seeds, mask=counted))
    return filled(images, mask, layout.image_axes, distance), step


def _countable(mask: Array, layout: Layout) -> Array:
    """An image that is all holes has nothing to count, and nothing to lose."""
    return mask | ~mask.any(spanned_axes(layout, False), keepdims=True)


def _averages(step: Step) -> bool:
    if step.operation is None or step.operation.own or step.times == "root":
        return False
    if step.name in ("correlate", "convolve"):
        weights = np.asarray(step.keywords["weights"])
        return weights.dtype.kind in "fiu" and weights.min() >= 0 and abs(weights.sum() - 1) < 1e-4
    return step.name in ("mean", "gaussian") and not np.any(step.arguments.get("order", 0))


def _weighed_in_view(
    step: Step, images: Array, weights: Array, mask: Array, axis: int | None, levels: int | None
) -> Array:
    if (view := step.view(images, axis, levels)) is None:
        return _weighed(step, images, weights if mask is None else weights * mask, axis)
    own = weights if mask is None else weights * view.marks(mask)
    return view.around(lambda seen: _weighed(step.within(view), seen, own, axis), images)


def _weighed(step: Step, images: Array, weights: Array, axis: int | None) -> Array:
    """The average of colour times alpha, over that of alpha."""
    xp, plan = library(images), step.plan(Outline(images, images.shape, images.dtype), axis, None)
    assert plan is not None
    dtype, wide = plan.work.dtype, float_result(images.dtype)
    wide = np.promote_types(wide, np.float32)
    weights, floats = weights.astype(wide), step.with_arguments(dtype=wide.name)
    total = floats.apply(images.astype(wide) * weights, axis)
    outside = {"cval": 1} if step.takes("cval") else {}  # What lies outside is opaque.
    share = floats.with_arguments(**outside).apply(weights, axis)
    mean = total / xp.where(share > 0, share, wide.type(1))
    return (
        mean.astype(dtype)
        if dtype.kind == "f"
        else xp.rint(mean).clip(*limits(dtype)).astype(dtype)
    )


def _projected(step: Step, images: Array, mask: Array, warn: Warn | None) -> Array:
    if mask is None:
        return apply_steps((step,), images, None, None, warn)
    xp, how, axis = library(images), step.arguments.get("how", "max"), step.arguments["axis"]
    low, high = (-np.inf, np.inf) if images.dtype.kind == "f" else limits(images.dtype)
    count = mask.sum(axis, keepdims=True)
    if how == "median":  # Holes go to either end in turn, which leaves the middle where it is.
        turn = (xp.cumsum(~mask, axis) + count) % 2 == 1
        neutral = xp.where(turn, images.dtype.type(high), images.dtype.type(low))
    elif how in ("mean", "std"):
        total = xp.where(mask, images, 0).sum(axis, np.float64, keepdims=True)
        neutral = total / xp.maximum(count, 1)
        step = step.with_arguments(
            dtype=step.arguments.get("dtype") or float_result(images.dtype).name
        )
    else:
        neutral = images.dtype.type({"max": low, "min": high, "sum": 0}[how])
    result = step.apply(xp.where(mask, images, neutral), None)
    if how == "std":
        scale = xp.sqrt(images.shape[axis] / xp.maximum(count, 1)).reshape(result.shape)
        return (result * scale).astype(result.dtype)
    return result

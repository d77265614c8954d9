"""Applying steps to an array: window and point steps that follow each other run as one chain."""

from dataclasses import replace
from typing import Any

from array_api_compat import is_dask_array

from gpufilt.batch.steps import Step, Warn, saturating_stage, type_name
from gpufilt.core import checks, notices
from gpufilt.core.arrays import Array, device_of, on_gpu
from gpufilt.core.dtypes import supported
from gpufilt.core.interchange import adopt, hand_back, is_labelled, is_masked
from gpufilt.core.layout import ChannelAxis, Layout
from gpufilt.core.tensors import is_bfloat16
from gpufilt.engine.banding import fits_cache
from gpufilt.engine.call import Call, Outline, Plan
from gpufilt.engine.chains import total_reach
from gpufilt.engine.stage import Stage
from gpufilt.filters.repetition import iterate

# Each band computes its halo again, so beyond this many rows of it an image in between is cheaper.
_MOST_HALO_ROWS = 256
_MOST_STAGES = 64


def apply_steps(
    steps: tuple[Step, ...],
    images: Array,
    channel_axis: ChannelAxis = "auto",
    levels: int | None = None,
    warn: Warn | None = None,
) -> Array:
    if levels is not None:
        levels = checks.integer("levels", levels, 2)
    if not steps:
        return iterate(lambda same: same, images, 0)  # a copy, of the caller's kind
    if isinstance(channel_axis, str) and is_labelled(images) and channel_axis in images.dims:
        channel_axis = images.get_axis_num(channel_axis)
    with notices.listening(warn):
        return _applied(steps, images, channel_axis, levels, warn)


def _applied(
    steps: tuple[Step, ...],
    images: Array,
    channel_axis: ChannelAxis,
    levels: int | None,
    warn: Warn | None,
) -> Array:
    chain = _Chain(images)
    for step in steps:
        before = chain.type_name
        if (len(steps) > 1 or step.times != 1) and step.times != "root" and chain.would_gain(step):
            single = replace(step, times=1)
            for _ in range(step.times):
                if not chain.take(single, channel_axis, levels):
                    chain.restart(single.apply(chain.result(), channel_axis, levels, warn))
        else:
            chain.restart(step.apply(chain.result(), channel_axis, levels, warn))
        if step.projects and isinstance(channel_axis, int):
            channel_axis = _after_projection(step, channel_axis, chain.result().ndim)
        if step.merges and not step.arguments.get("keepdims"):
            channel_axis = None
        if before not in (None, chain.type_name):
            levels = None
    return chain.result()


def _after_projection(step: Step, channel_axis: int, axes_left: int) -> int | None:
    axes = list(range(axes_left + int(step.times)))
    channels = axes[channel_axis]
    for _ in range(int(step.times)):
        del axes[step.arguments.get("axis", 0)]
    return axes.index(channels) if channels in axes else None


class _Chain:
    """Images, and the stages that are yet to be run on them."""

    def __init__(self, images: Any) -> None:
        self.restart(images)

    def restart(self, images: Any) -> None:
        self._images, self._stages = images, list[Stage]()
        self._layout: Layout | None = None

    @property
    def type_name(self) -> str | None:
        return self._stages[-1].dtype.name if self._stages else type_name(self._images)

    def would_gain(self, step: Step) -> bool:
        if any(is_such(self._images) for is_such in (is_dask_array, is_masked, is_bfloat16)):
            return False
        if not hasattr(self._images, "__dlpack__"):
            return False
        array = adopt(self._images)
        return bool(array.size and (on_gpu(array) or not fits_cache(array)) and step.reach)

    def take(self, step: Step, channel_axis: ChannelAxis, levels: int | None) -> bool:
        """Whether the step could be added."""
        array = adopt(self._images)
        dtype = self._stages[-1].dtype if self._stages else supported(array.dtype, "images")
        with device_of(array):
            plan: Plan | None = step.plan(Outline(array, array.shape, dtype), channel_axis, levels)
        if plan is None or not isinstance(plan.work, Stage) or plan.work.is_whole:
            return False
        halo = total_reach([*self._stages[1:], plan.work]).sides[0] - 1
        is_alike = self._layout is not None and self._layout[2:] == plan.layout[2:]
        if not is_alike or halo > _MOST_HALO_ROWS or len(self._stages) >= _MOST_STAGES:
            self.restart(self.result())
        self._layout = plan.layout
        self._stages += [plan.work, *saturating_stage(plan.work.dtype, step.ceiling(levels))]
        return True

    def result(self) -> Any:
        if self._layout is None:
            return self._images
        array = adopt(self._images)
        with device_of(array):
            call = Call(array, None, axes=self._layout.axes)
            call.layout = self._layout
            return hand_back(call.run(*self._stages), self._images)

"""Running stages one after another, band by band, so that no whole image lies between them."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from gpufilt.backends.folding import Folded
from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core.arrays import Array, empty, is_clean, library, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, working
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.sketches import UNKNOWN
from gpufilt.core.windows import Reach
from gpufilt.engine.banding import Band, plan_bands
from gpufilt.engine.conversion import convert, narrowed
from gpufilt.engine.replay import repeatable_on_host
from gpufilt.engine.stage import NO_REACH, Stage
from gpufilt.lang.pixel import PointStep

_LEAST_REPEATS = 10  # bands; a rehearsal costs as much as several calls


def run_stages(
    stages: Sequence[Stage], source: Array, result: Array, region: Region = WHOLE
) -> None:
    """Fill ``result`` with the bits that each stage in turn would give on whole images."""
    if len(stages) > 1 and on_gpu(source):
        stages = _folded(stages)
    if len(stages) == 1 and (stages[0].is_whole or not stages[0].scratch):
        _run_stage(stages[0], source, result, region)
        return
    spare: list[Array] = []
    bands = plan_bands(stages, source, region.top, result.shape[1])
    repeats = len(bands) >= _LEAST_REPEATS and type(source) is np.ndarray
    run = partial(_repeat_stage, {}) if repeats else _run_stage
    for band in bands:
        _run_band(run, stages, band, source, result, region, spare)


def total_reach(stages: Sequence[Stage]) -> Reach:
    return reduce(Reach.then, [stage.reach for stage in stages], NO_REACH)


def _run_band(
    run: Callable[[Stage, Array, Array, Region], None],
    stages: Sequence[Stage],
    band: Band,
    source: Array,
    result: Array,
    region: Region,
    spare: list[Array],
) -> None:
    parts = [source[band.images, piece] for piece in band.pieces]
    source = parts[0] if len(parts) == 1 else library(source).concatenate(parts, 1)
    images, shift = region.part(band.images, band.rows).images, region.first - region.top
    for number, (stage, stints) in enumerate(zip(stages, band.stints, strict=True), 1):
        if number < len(stages):
            shape = len(source), stints[-1].rows.stop, *source.shape[2:]
            target = _temporary(source, shape, working(stage.dtype), spare, 1 - number % 2)
        else:
            target = result[band.images, band.rows]
        for rows, halo, first in stints:
            run(stage, source, target[:, rows], Region((halo,), (first + shift,), images))
        if number < len(stages) and stage.dtype != target.dtype:
            target[...] = narrowed(target, stage.dtype)
        source = target


def _temporary(
    like: Array, shape: tuple[int, ...], dtype: DType, spare: list[Array], slot: int
) -> Array:
    """Two buffers take turns. A new one for each band would have its pages cleared each time."""
    size = math.prod(shape) * dtype.itemsize
    if len(spare) <= slot or spare[slot].size < size:
        spare[slot : slot + 1] = [empty(like, (size,), np.uint8)]
    return spare[slot][:size].view(dtype).reshape(shape)


def _repeat_stage(
    known: dict[Hashable, Any], stage: Stage, source: Array, result: Array, region: Region
) -> None:
    """``_run_stage``. Bands are alike but for their place, so a stage that ignores it is replayed.

    Otherwise the threads would wait for Python a fifth of the time.
    """
    key = id(stage), source.shape, source.dtype, result.shape, region.halo
    is_plain, repeat = is_clean(source) and is_clean(result), known.get(key)
    if is_plain and repeat is True:  # it has been seen once
        anywhere = Region(region.halo, UNKNOWN, UNKNOWN)
        fill = partial(_run_stage, stage, region=anywhere)
        repeat = known[key] = repeatable_on_host(fill, source, result)
    if is_plain and repeat:
        repeat([source, result])
    else:
        known.setdefault(key, True)
        _run_stage(stage, source, result, region)


def _run_stage(stage: Stage, source: Array, result: Array, region: Region) -> None:
    if source.shape[1] != result.shape[1] and not stage.reach.farthest:
        source, region = region.crop(source, result), region._replace(halo=())
    stage.compute(source, result, region)
    if stage.border.keeps:
        keep_frame(source, result, stage.reach, stage.border, region)


def keep_frame(source: Array, result: Array, reach: Reach, border: Border, region: Region) -> None:
    """Copy the pixels whose window leaves the image along an axis whose mode is "keep"."""
    own = region.crop(source, result)
    for axis, (before, after) in enumerate(zip(*reach.over(source.ndim - 2), strict=True), 1):
        if border.modes[axis - 1] != "keep":
            continue
        skipped = region.top if axis == 1 else 0
        ends = max(before - skipped, 0), max(source.shape[axis] - after - skipped, 0)
        for strip in (slice(ends[0]), slice(ends[1], None)):
            index = (*[slice(None)] * axis, strip)
            if own[index].size:
                result[index] = convert(own[index], result.dtype)


def _folded(stages: Sequence[Stage]) -> list[Stage]:
    """The stages, with each run of point stages made part of the stage before it."""
    groups: list[list[Stage]] = []
    for stage in stages:
        head, last = (groups[-1][0], groups[-1][-1]) if groups else (None, stage)
        takes = head is not None and (head.point or (head.folds and _is_plain(head.border)))
        if takes and stage.point and working(last.dtype) == last.dtype:
            groups[-1].append(stage)
        else:
            groups.append([stage])
    return [_with_epilogue(head, points) if points else head for head, *points in groups]


def _is_plain(border: Border) -> bool:
    """Volumes and mixed modes may take several steps, which read their result."""
    return len(border.modes) == 2 and not (border.keeps or border.is_mixed)


def _with_epilogue(head: Stage, points: Sequence[Stage]) -> Stage:
    def compute(source: Array, result: Array, region: Region) -> None:
        steps, parameters = [], list[Any]()
        for stage in points:
            assert stage.point is not None
            program, own = stage.point(source)
            steps.append(PointStep(program, working(stage.dtype), len(own)))
            parameters += own
        folded = Folded(result, head.dtype, tuple(steps), parameters)
        if head.point:
            run_pixels([source], folded, *head.point(source))
        else:
            head.compute(source, folded, region)

    return head._replace(compute=compute, dtype=points[-1].dtype, folds=False, point=None)

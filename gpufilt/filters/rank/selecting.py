"""Choosing how a rank is selected: by a network compiled for it, or by the general primitive."""

import functools

from gpufilt.backends.primitives.programs import run_window
from gpufilt.backends.primitives.rank import Rank, window_rank
from gpufilt.core.arrays import Array, clean, empty, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.forcing import chosen
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.tiling import bands
from gpufilt.core.windows import Window
from gpufilt.engine.extension import on_a_view, unmixed
from gpufilt.filters.rank.interleaving import by_interleaving
from gpufilt.filters.rank.networks import omitting_nan, steps_per_pixel, whole_windows
from gpufilt.lang.window import WindowProgram

# The most steps per pixel at which a network wins, by the bytes of a pixel.
_MOST_STEPS_CPU = {1: 700, 2: 700, 4: 700, 8: 330}
_MOST_STEPS_GPU = {1: 400, 2: 640, 4: 640, 8: 200}
_LARGEST_AREA = 256  # none beyond is worth tracing
_LONGEST_SIDE_CPU = 63
_LONGEST_SIDE_GPU = 15  # its tile must fit in shared memory


def select_rank(
    source: Array, result: Array, window: Window, rank: Rank, border: Border, region: Region = WHOLE
) -> None:
    """``window_rank`` by the fastest means."""
    if source.ndim == 5 and (view := on_a_view(source, result, window, border, region)):
        source, result, window, border, region = view
    if border.shrinks_partly:

        def method(block: Array, target: Array, border: Border, region: Region) -> None:
            select_rank(block, target, window, rank, border, region)

        unmixed(method, source, result, window.reach, border, region)
        return
    omits, axes = border.omit_nan and source.dtype.kind == "f", source.ndim - 2
    program, wins = _network(window, rank, omits, source.itemsize, on_gpu(source))
    if chosen("ranks", "network" if wins else "general") != "network":
        _general(source, result, window, rank, border, region)
    elif not border.shrinks:
        run_window([source], [result], program, border, region=region)
    elif omits:
        outside = Border.everywhere("constant", float("nan"), axes)
        run_window([source], [result], program, outside, region=region)
    else:
        run_window(
            [source], [result], program, Border.everywhere("nearest", 0, axes), region=region
        )
        _redo_frame(source, result, window, rank, border, region)


def _general(
    source: Array, result: Array, window: Window, rank: Rank, border: Border, region: Region
) -> None:
    if source.ndim == 4:
        window_rank(source, result, window, rank, border, region)
        return

    def on_sheets(sheets: Array, found: Array, flat: Window, border: Border, at: Region) -> None:
        window_rank(sheets, found, flat, rank, border, at)

    by_interleaving(on_sheets, source, result, window, border, region)


@functools.lru_cache(maxsize=64)
def _network(
    window: Window, rank: Rank, omits: bool, itemsize: int, gpu: bool
) -> tuple[WindowProgram, bool]:
    """The network that would do the job, and whether it is the fastest means."""
    program = omitting_nan(window, rank, gpu) if omits else whole_windows(window, rank, gpu)
    longest_side = _LONGEST_SIDE_GPU if gpu else _LONGEST_SIDE_CPU
    if window.area > _LARGEST_AREA or max(window.shape) > longest_side:
        return program, False
    most_steps = (_MOST_STEPS_GPU if gpu else _MOST_STEPS_CPU)[itemsize]
    if len(window.shape) == 3:  # the general way costs as many times more as the window has rows
        most_steps *= min(window.shape[1], 3)
    return program, steps_per_pixel(program) <= most_steps


def _redo_frame(
    source: Array, result: Array, window: Window, rank: Rank, border: Border, region: Region
) -> None:
    """Mend the pixels whose window "shrink" cuts, which a network cannot do."""
    wanted = [(0, side) for side in source.shape[1:-1]]
    wanted[0] = region.top, region.top + result.shape[1]
    for axis, (before, after) in enumerate(zip(*window.reach, strict=True)):
        (low, high), side = wanted[axis], source.shape[axis + 1]
        for ends in ((low, min(before, high)), (max(side - after, low), high)):
            if ends[0] < ends[1]:
                part = [*wanted[:axis], ends, *wanted[axis + 1 :]]
                _redo(source, result, window, rank, border, part, region.top)


def _redo(
    source: Array,
    result: Array,
    window: Window,
    rank: Rank,
    border: Border,
    part: list[tuple[int, int]],
    top: int,
) -> None:
    """``part`` has a start and a stop in the source for each spatial axis."""
    pairs = list(zip(part, *window.reach, strict=True))
    read = [slice(max(start - before, 0), stop + after) for (start, stop), before, after in pairs]
    (first, last), *others = part
    inner = [slice(a - x.start, b - x.start) for (a, b), x in zip(others, read[1:], strict=True)]
    place = slice(first - top, last - top), *(slice(*ends) for ends in others)
    strips = source[:, *read]
    for images, _ in bands(strips, 2 * source.itemsize, least_rows=source.shape[1]):
        strip = clean(strips[images])
        ranked = empty(strip, (len(strip), last - first, *strip.shape[2:]), strip.dtype)
        _general(strip, ranked, window, rank, border, Region((first - read[0].start,)))
        result[images, *place] = ranked[:, :, *inner]

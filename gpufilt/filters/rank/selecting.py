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
    omits = border.omit_nan and source.dtype.kind == "f"
    program, wins = _network(window, rank, omits, source.itemsize, on_gpu(source))
    if chosen("ranks", "network" if wins else "general") != "network":
        window_rank(source, result, window, rank, border, region)
    elif not border.shrinks:
        run_window([source], [result], program, border, region=region)
    elif omits:
        run_window(
            [source], [result], program, Border.everywhere("constant", float("nan")), region=region
        )
    else:
        run_window([source], [result], program, Border(), region=region)
        _redo_frame(source, result, window, rank, border, region)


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
    return program, steps_per_pixel(program) <= most_steps


def _redo_frame(
    source: Array, result: Array, window: Window, rank: Rank, border: Border, region: Region
) -> None:
    """Mend the pixels whose window "shrink" cuts, which a network cannot do."""
    (above, left), (below, right), top = *window.reach, region.top
    rows, columns = source.shape[1:3]
    bottom = top + result.shape[1]
    for first, last, start, stop in (
        (top, min(above, bottom), 0, columns),
        (max(rows - below, top), bottom, 0, columns),
        (top, bottom, 0, min(left, columns)),
        (top, bottom, max(columns - right, 0), columns),
    ):
        if first >= last or start >= stop:
            continue
        y, x = max(first - above, 0), max(start - left, 0)
        strips = source[:, y : last + below, x : stop + right]
        for images, _ in bands(strips, 2 * source.itemsize, least_rows=rows):
            strip = clean(strips[images])
            ranked = empty(strip, (len(strip), last - first, *strip.shape[2:]), strip.dtype)
            window_rank(strip, ranked, window, rank, border, Region((first - y,)))
            result[images, first - top : last - top, start:stop] = ranked[
                :, :, start - x : stop - x
            ]

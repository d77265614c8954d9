"""The mean of the values nearest to a pixel's own."""

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.primitives.programs import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, upload
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType, key_dtype, same_result
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.weights import Weights
from gpufilt.core.windows import MOST_SEARCHED, Size, Window, check_area
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.linear.averages import headroom
from gpufilt.filters.linear.precision import float_type, is_integral, suits_float32
from gpufilt.filters.linear.smoothing import TOPIC, Averaging, mean_reach
from gpufilt.lang.arithmetic import settled
from gpufilt.lang.loops import Step, loop, nth_least
from gpufilt.lang.values import Value, fma, maximum, where
from gpufilt.lang.window import Taps, WindowProgram

_MOST_RANKED = 27  # a program compares every pair of pixels
_LONGEST_RANKED_SIDE = 9
_tables: DeviceCache[Array] = DeviceCache(16, 256 << 20)
_K, _THRESHOLD, _WEIGHTS = range(3)  # the parameters of both programs


def _by_ranking(taps: Taps, window: Window, whole: bool) -> list[Value]:
    """Each value's rank is the number that come before it. ``whole`` says that all are integers.

    It gives one output at a time, as neighbours have nothing to share.
    """
    x, values = taps[(0,) * len(window.shape)], [taps[offset] for offset in window.offsets()]
    zero, one = (taps.tracer.constant(number, x.type) for number in (0, 1))
    # Seen from a quarter below an integer, the lower of two equally far values is the nearer.
    gaps = [abs(v - (x - 0.25)) if whole else where(v == x, 0, abs(v - x)) for v in values]
    ranks = [zero + index for index in range(len(values))]
    for first, second in itertools.combinations(range(len(values)), 2):
        overtakes = gaps[second] < gaps[first]
        if not whole:
            overtakes |= (gaps[second] == gaps[first]) & (values[second] < values[first])
        step = where(overtakes, one, zero)
        ranks[first], ranks[second] = ranks[first] + step, ranks[second] - step
    total, weights = zero, zero
    for index, (value, rank) in enumerate(zip(values, ranks, strict=True)):
        weight = taps.tracer.parameter(_WEIGHTS + index, x.type)
        counts = rank < taps.tracer.parameter(_K, x.type)
        counts = counts if whole else counts | value.is_nan()
        total = fma(weight, where(counts, value, 0), total)
        weights += where(counts, weight, 0)
    mean = total / weights
    stays = abs(x - mean) <= taps.tracer.parameter(_THRESHOLD, x.type)
    return [where(stays, x, mean if whole else where(x.is_nan(), x, mean))]


def _by_bisection(taps: Taps, gap_type: str, result: DType, axes: int) -> Value:
    """For any window: tables list its offsets and weights, and loops find the k-th distance."""
    tracer, pixel = taps.tracer, taps[(0,) * axes]
    x, k = pixel.astype(gap_type), tracer.parameter(_K, "int32")
    weights, offsets = tracer.table(_WEIGHTS, FLOAT64), tracer.table(_WEIGHTS + 1, "int16")
    count, zero = tracer.parameter(_WEIGHTS + 2, "int32"), tracer.constant(0, gap_type)

    def each_tap(visit: Step, state: Sequence[Value]) -> list[Value]:
        def step(tap: Value, *now: Value) -> Sequence[Value]:
            place = [offsets(tap * axes + axis).astype("int32") for axis in range(axes)]
            value = taps[place].astype(gap_type)
            gap = where(value == x, zero, abs(value - x))  # equal infinities are 0 apart
            # The bits of a float that is not negative order as it does.
            return visit(tap, value, gap.view(key_dtype(gap.dtype)), *now)

        return loop(count, step, state)

    def each_gap(visit: Step, state: Sequence[Value]) -> list[Value]:
        return each_tap(lambda _, __, gap, *now: visit(gap, *now), state)

    def explore(_: Value, value: Value, gap: Value, widest: Value, has_nan: Value) -> list[Value]:
        return [maximum(widest, gap), has_nan | value.is_nan()]

    def take(turn: Value, *state: Value) -> list[Value]:
        """Nearer values first; then, at the limit, lower ones; then the rest."""

        def visit(tap: Value, value: Value, gap: Value, wanted: Value, *sums: Value) -> list[Value]:
            is_turn = where(gap < limit, turn == 0, where(value < x, turn == 1, turn == 2))
            takes = (gap <= limit) & is_turn & (wanted > 0)
            terms = value.astype(FLOAT64) * weights(tap), weights(tap)
            added = (where(takes, a + b, a) for a, b in zip(sums, terms, strict=True))
            return [wanted - takes.astype("int32"), *added]

        return each_tap(visit, state)

    none = zero.view(key_dtype(zero.dtype))
    widest, has_nan = each_tap(explore, [none, x.is_nan()])
    limit = nth_least(each_gap, k - 1, none, widest)
    _, total, weight = loop(
        3, take, [k, *[zero.astype(FLOAT64)] * 2], lambda wanted, *_: wanted > 0
    )
    mean = where(has_nan, math.nan, total / weight)
    stays = abs(pixel.astype(FLOAT64) - mean) <= tracer.parameter(_THRESHOLD, FLOAT64)
    return where(stays, pixel.saturate(result), settled(mean, pixel, result).saturate(result))


def _compute(
    source: Array,
    result: Array,
    mask: Weights,
    k: int,
    threshold: float,
    border: Border,
    region: Region,
) -> None:
    (weights,) = mask.passes
    used = weights[weights != 0]
    is_small = len(used) <= _MOST_RANKED and max(weights.shape) <= _LONGEST_RANKED_SIDE
    # A program would hold 64-bit integers as floats, and so change those that are to stay.
    is_small = is_small and (source.dtype.kind == "f" or source.itemsize < 8)
    if chosen("nearest", "ranking" if is_small else "bisection") == "ranking":
        whole = is_integral(source.dtype, border)
        narrow = whole and suits_float32(used.min())
        staged = float_type(source.dtype, result.dtype, border, len(used)) if narrow else FLOAT64
        window = Window.of(weights != 0)
        program = WindowProgram(_by_ranking, (window, whole), staged)
        run_window([source], [result], program, border, [k, threshold, *used.tolist()], region)
        return
    # Most GPUs are slow in float64, and float32 holds the distances of small integers exactly.
    is_whole = is_integral(source.dtype, border)
    gap = FLOAT32 if is_whole and source.itemsize <= 2 else FLOAT64
    staged = source.dtype if is_whole and source.itemsize == 8 else gap
    offsets = (np.argwhere(weights) - mask.reach.before).astype(np.int16)
    tables = [
        _tables.get(source, (mask, n), partial(upload, source, x))
        for n, x in enumerate((used, offsets))
    ]
    program = WindowProgram(_by_bisection, (gap.name, result.dtype, weights.ndim), staged)
    run_window(
        [source], [result], program, border, (k, threshold, *tables, len(used)), region, mask.reach
    )


@operation(TOPIC, "same", mean_reach)
def nearest_mean(
    images: Array,
    size: Size = 3,
    k: int = 3,
    weights: Array | str = None,
    threshold: float | None = None,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The mean of the k values of a window that are nearest to the pixel's: keeps edges.

    The pixel is one of them. Ties go to the lower value, then to the first in row order (Davis
    and Rosenfeld, 1978).

    Parameters
    ----------
    k : int
        How many values count. The whole window, or more, gives `mean`.
    weights : array or str, optional
        A mask, or a name from `masks`, in place of `size`. The chosen values are averaged with
        these weights, none of which may be negative; a pixel under a zero is never chosen.
    threshold : number, optional
        Pixels that differ from their mean by no more than this stay as they are.

    Examples
    --------
    >>> gf.nearest_mean(np.array([[10, 14, 12, 90, 96, 92]], np.uint8), size=(1, 3), k=2)
    array([[10, 13, 13, 93, 94, 92]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    averaging = Averaging.parse(size, weights, threshold, None, call.axes)
    k, border = checks.integer("k", k, 1), parse_border(mode, cval, nan_policy, axes=call.axes)
    window, forms = averaging.window, averaging.forms
    check_area("size or weights", window.area, MOST_SEARCHED)
    if forms is not None and (least := forms.direct.weights.passes[0].min()) < 0:
        raise ValueError(
            "weights must not be negative for nearest_mean, as the chosen ones could sum to "
            f"zero, but they hold {least * forms.direct.gain:g}"
        )

    def compute(source: Array, result: Array, region: Region) -> None:
        if k >= (window.area if forms is None else forms.direct.taps):
            averaging.compute(source, result, border, region)
            return
        even = np.broadcast_to(headroom(window.area), window.shape)
        mask = Weights.of(even) if forms is None else forms.direct.weights
        limit = -math.inf if averaging.threshold is None else averaging.threshold
        _compute(source, result, mask, k, limit, border, region)

    return call.run_windowed(compute, border, window.reach, same_result(call.dtype, dtype))

"""The trimmed mean: by a sorting network, or from two ranks and a clamped sum."""

import math
from collections import Counter
from collections.abc import Sequence

from numpy.typing import DTypeLike

from gpufilt.backends.clamping import SCALE, sum_dtype
from gpufilt.backends.primitives.clamped_sums import clamped_sums
from gpufilt.backends.primitives.pixels import run_pixels
from gpufilt.backends.primitives.ranks import Rank
from gpufilt.backends.primitives.windows import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, on_gpu
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import FLOAT64, DType, limits, same_result
from gpufilt.core.elements import Element
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import one_window
from gpufilt.core.slabs import slabs
from gpufilt.core.windows import Size, Window, parse_window
from gpufilt.filters.call import Call
from gpufilt.filters.morphology.extremes import extreme_of_taps
from gpufilt.filters.operation import operation
from gpufilt.filters.rank.selecting import select_rank
from gpufilt.lang.arithmetic import HALF_BITS, distance, float_type, integer_mean, total
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.selection import sorted_ranks
from gpufilt.lang.values import Value, clamp, maximum, where
from gpufilt.lang.window import Taps, WindowProgram

_LONGEST_NETWORK_SIDE = 15
_LARGEST_NETWORK = 49
_LARGEST_WIDE_NETWORK_GPU = 25  # of 64-bit values, which take two registers each


@operation("Order statistics", "same", one_window, {"trim": 2})
def trimmed_mean(
    images: Array,
    size: Size = 3,
    trim: int | None = None,
    alpha: float | None = None,
    *,
    footprint: Array | None = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The mean of each window without its extremes: suits impulses mixed with other noise.

    Give either `trim` or `alpha`.

    Parameters
    ----------
    trim : int, optional
        How many values to drop, half at each end; even, and less than the window has.
    alpha : float, optional
        The share to drop at each end, rounded down: from 0, the mean, to 0.5, the median.

    Examples
    --------
    >>> image = np.array([[15, 6, 6], [0, 1, 2], [10, 12, 4]], np.uint8)
    >>> int(gf.trimmed_mean(image, trim=6)[1, 1])  # of 4, 6 and 6
    5
    """
    call, window = Call(images, channel_axis, out), parse_window(size, footprint)
    dropped = _dropped_at_each_end(window.area, trim, alpha)
    border = parse_border(mode, cval, nan_policy, exact=call.dtype)

    def compute(source: Array, result: Array) -> None:
        if chosen("trimmed", "network" if _suits_network(source, window) else "sums") == "network":
            arguments = (window, dropped, result.dtype)
            program = WindowProgram(_by_network, arguments, propagate_nan=False)
            run_window(source, result, program, border)
        else:
            _by_sums(source, result, window, dropped, border)

    return call.run_windowed(compute, border, window.reach, same_result(call.dtype, dtype))


def _dropped_at_each_end(area: int, trim: int | None, alpha: float | None) -> int:
    if (trim is None) == (alpha is None):
        raise ValueError(
            "give either trim, the number of values to drop, or alpha, the share to drop at each "
            f"end; not trim={trim!r} and alpha={alpha!r}"
        )
    if trim is None:
        return min(math.floor(checks.number("alpha", alpha, 0, 0.5) * area), (area - 1) // 2)
    trim = checks.integer("trim", trim, 0, area - 1)
    if trim % 2:
        raise ValueError(f"trim must be even, as half is dropped at each end, not {trim}")
    return trim // 2


def _suits_network(source: Array, window: Window) -> bool:
    is_wide = on_gpu(source) and source.itemsize == 8
    largest = _LARGEST_WIDE_NETWORK_GPU if is_wide else _LARGEST_NETWORK
    return max(window.rows, window.columns) <= _LONGEST_NETWORK_SIDE and window.area <= largest


def _by_network(taps: Taps, window: Window, dropped: int, result: DType) -> list[Value]:
    means = []
    for row, kept in enumerate(sorted_ranks(taps, window, dropped, window.area - 1 - dropped)):
        kept = _unsorted(kept)
        if kept[0].is_key:
            top = extreme_of_taps(taps, Element.centred(window), True, row)
            mean = _mean_of_floats([key.number() for key in kept], result)
            means.append(where(top.is_nan(), math.nan, mean))
        else:
            base = taps.tracer.constant(limits(kept[0].dtype)[0], kept[0].type)
            parts = [_summable(distance(value, base)) for value in kept]
            sums = [total(part) for part in zip(*parts, strict=True)]
            means.append(integer_mean(base, sums, len(kept), result))
    return means


def _unsorted(values: Sequence[Value]) -> list[Value]:
    """The same values in some order. Where both ends of a comparator count, it is left out."""
    model = values[0]
    nodes, held = model.tracer.nodes, Counter(value.index for value in values)
    while True:
        lesser = {nodes[index].operands: index for index in held if nodes[index].op == "min"}
        greater = {nodes[index].operands: index for index in held if nodes[index].op == "max"}
        whole = sorted(lesser.keys() & greater.keys())
        if not whole:
            indices = sorted(held.elements())
            return [Value(model.tracer, index, model.type, model.is_key) for index in indices]
        for operands in whole:
            held += Counter(operands)
            held -= Counter([lesser[operands], greater[operands]])


def _mean_of_floats(values: Sequence[Value], result: DType) -> Value:
    work = float_type(values[0], result)
    scale = 0.5 ** (len(values) - 1).bit_length()  # keeps the sum finite
    return total([value.astype(work) * scale for value in values]) / (len(values) * scale)


def _summable(value: Value) -> list[Value]:
    """An unsigned value in a type with room for sums, or as two such halves."""
    if value.dtype.itemsize < 8:
        return [value.astype(f"u{2 * value.dtype.itemsize}")]
    return [value & (2**HALF_BITS - 1), value >> HALF_BITS]


def _by_sums(source: Array, result: Array, window: Window, dropped: int, border: Border) -> None:
    """Clamped to the first and last kept value, the dropped ones add a known amount to the sum."""
    is_float, sum_type, area = source.dtype.kind == "f", sum_dtype(source.dtype), window.area
    shifts = (0, HALF_BITS) if source.itemsize == 8 and not is_float else (0,)
    program = PixelProgram(_from_float_sum if is_float else _from_integer_sums, (result.dtype,))
    per_sample = 2 * source.itemsize + len(shifts) * sum_type.itemsize
    for images, rows in slabs(source, per_sample):
        band = result[images, rows]
        low, high = (empty(source, band.shape, source.dtype) for _ in range(2))
        for bound, index in ((low, dropped), (high, area - 1 - dropped)):
            select_rank(source[images], bound, window, Rank.index(index, area), border, rows.start)
        sums = [empty(source, band.shape, sum_type) for _ in shifts]
        for shift, part in zip(shifts, sums, strict=True):
            clamped_sums(source[images], low, high, part, window, border, shift, rows.start)
        run_pixels(band, program, [low, high, *sums], [dropped, area - 2 * dropped])


def _from_integer_sums(inputs: Sequence[Value], result: DType) -> Value:
    low, high, *sums = inputs
    dropped, kept = (low.tracer.parameter(index, sums[0].type) for index in range(2))
    gaps = _summable(distance(high, low))
    excess = [part - gap.astype(part.type) * dropped for part, gap in zip(sums, gaps, strict=True)]
    return integer_mean(low, excess, kept, result)


def _from_float_sum(inputs: Sequence[Value], result: DType) -> Value:
    low, high, scaled = (value.astype(FLOAT64) for value in inputs)
    dropped, kept = (low.tracer.parameter(index, FLOAT64) for index in range(2))
    mean = (scaled - (low * SCALE + high * SCALE) * dropped) / (kept * SCALE)
    # A bound that is infinite or NaN is among the kept values, and decides the mean.
    is_finite = maximum(abs(low), abs(high)) < math.inf
    return where(is_finite, clamp(mean, low, high), low + high)

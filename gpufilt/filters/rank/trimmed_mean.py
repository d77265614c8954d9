"""The trimmed mean: by a sorting network, or from two ranks and a clamped sum."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.primitives.programs import run_window
from gpufilt.backends.primitives.rank import Rank
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, on_gpu, upload
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import FLOAT64, DType, limits, same_result, working
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import one_window
from gpufilt.core.windows import MOST_VISITED, Size, Window, check_area, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.morphology.extremes import extreme_of_taps
from gpufilt.filters.rank.interleaving import check_interleavable
from gpufilt.filters.rank.selecting import select_rank
from gpufilt.lang.arithmetic import HALF_BITS, distance, float_type, integer_mean, total
from gpufilt.lang.loops import loop
from gpufilt.lang.selection import sorted_ranks
from gpufilt.lang.values import Value, clamp, maximum, where
from gpufilt.lang.window import Taps, WindowProgram

_SCALE = 2.0**-25  # keeps the sum of the largest window finite
_LONGEST_RUN = 256  # so that a run's sum fits in twice the bits of a pixel
_runs: DeviceCache[Array] = DeviceCache(16, 64 << 20)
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
    spatial_dims: int | None = None,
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
    call = Call(images, channel_axis, out, axes=spatial_dims)
    window = parse_window(size, footprint, axes=call.axes)
    check_interleavable(window)
    check_area("size or footprint", window.area, MOST_VISITED)
    dropped = _dropped_at_each_end(window.area, trim, alpha)
    border = parse_border(mode, cval, nan_policy, exact=call.dtype, axes=call.axes)

    result_type, reach = same_result(call.dtype, dtype), window.marked_reach
    if chosen("trimmed", "network" if _suits_network(call.images, window) else "sums") != "network":
        by_sums, scratch = (
            partial(_by_sums, window, dropped, border),
            2 * working(call.dtype).itemsize,
        )
        return call.run_windowed(by_sums, border, reach, result_type, scratch)

    def compute(source: Array, result: Array, region: Region) -> None:
        program = WindowProgram(_by_network, (window, dropped, result.dtype), propagate_nan=False)
        run_window([source], [result], program, border, (), region)

    return call.run_windowed(compute, border, reach, result_type)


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
    return max(window.shape) <= _LONGEST_NETWORK_SIDE and window.area <= largest


def _by_network(taps: Taps, window: Window, dropped: int, result: DType) -> list[Value]:
    means = []
    for row, kept in enumerate(sorted_ranks(taps, window, dropped, window.area - 1 - dropped)):
        kept = _unsorted(kept)
        if kept[0].is_key:
            top = extreme_of_taps(taps, window, True, row)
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


def _by_sums(
    window: Window, dropped: int, border: Border, source: Array, result: Array, region: Region
) -> None:
    """Clamped to the first and last kept value, the dropped ones add a known amount to the sum."""
    area, bounds = window.area, [empty(source, result.shape, source.dtype) for _ in range(2)]
    for bound, index in zip(bounds, (dropped, area - 1 - dropped), strict=True):
        select_rank(source, bound, window, Rank.at(index, area), border, region)
    runs = _runs.get(source, window, lambda: upload(source, _runs_of(window)))
    build = _from_float_sum if source.dtype.kind == "f" else _from_integer_sums
    parameters = runs, len(runs), dropped, area - 2 * dropped
    program = WindowProgram(build, (result.dtype, len(window.shape)), source.dtype)
    run_window(
        [source, *bounds], [result], program, border, parameters, region, window.marked_reach
    )


def _runs_of(window: Window) -> np.ndarray[Any, Any]:
    """The window's runs in row order, as int16 rows of the first pixel's offsets and the length."""
    parts, footprint = [], window.footprint
    for place in np.ndindex(window.shape[:-1]):
        line = footprint[place]
        continues = line & np.roll(line, 1)
        continues[::_LONGEST_RUN] = False
        starts = np.flatnonzero(line & ~continues)
        ends = np.flatnonzero(line & ~np.roll(continues, -1))
        firsts = np.subtract(np.stack(np.broadcast_arrays(*place, starts), 1), window.reach.before)
        parts.append(np.column_stack([firsts, ends + 1 - starts]).astype(np.int16))
    return np.concatenate(parts)


def _clamped_sums(
    taps: Taps, axes: int, low: Value, high: Value, terms: Callable[[Value], list[Value]], kind: str
) -> list[Value]:
    """The sums, of type ``kind``, of the ``terms`` of the window's clamped values."""
    tracer, runs = taps.tracer, taps.tracer.table(0, "int16")

    def add_run(run: Value, *sums: Value) -> list[Value]:
        fields = (runs(run * (axes + 1) + field).astype("int32") for field in range(axes + 1))
        *row, first, length = fields

        def add(at: Value, *parts: Value) -> list[Value]:
            more = terms(clamp(taps[*row, first + at], low, high))
            return [part + term for part, term in zip(parts, more, strict=True)]

        parts = loop(length, add, [tracer.constant(0, term.type) for term in terms(low)])
        return [whole + part.astype(kind) for whole, part in zip(sums, parts, strict=True)]

    return loop(tracer.parameter(1, "int32"), add_run, [tracer.constant(0, kind)] * len(terms(low)))


def _from_integer_sums(taps: Taps, lows: Taps, highs: Taps, result: DType, axes: int) -> Value:
    low, high, kind = (
        lows[(0,) * axes],
        highs[(0,) * axes],
        "uint32" if taps.staged.itemsize == 1 else "uint64",
    )
    sums = _clamped_sums(taps, axes, low, high, lambda value: _summable(distance(value, low)), kind)
    dropped, kept = (low.tracer.parameter(index, kind) for index in (2, 3))
    gaps = _summable(distance(high, low))
    excess = [part - gap.astype(kind) * dropped for part, gap in zip(sums, gaps, strict=True)]
    return integer_mean(low, excess, kept, result)


def _from_float_sum(taps: Taps, lows: Taps, highs: Taps, result: DType, axes: int) -> Value:
    ends = lows[(0,) * axes], highs[(0,) * axes]
    (scaled,) = _clamped_sums(
        taps, axes, *ends, lambda value: [value.astype(FLOAT64) * _SCALE], "float64"
    )
    low, high = (end.astype(FLOAT64) for end in ends)
    dropped, kept = (low.tracer.parameter(index, FLOAT64) for index in (2, 3))
    mean = (scaled - (low * _SCALE + high * _SCALE) * dropped) / (kept * _SCALE)
    # A bound that is infinite or NaN is among the kept values, and decides the mean.
    is_finite = maximum(abs(low), abs(high)) < math.inf
    return where(is_finite, clamp(mean, low, high), low + high)

"""The adaptive median: one network for the small windows, and growth for the few that go on."""

from gpufilt.backends.primitives.growth import grow_medians
from gpufilt.backends.primitives.windows import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, on_gpu
from gpufilt.core.borders import Mode, NanPolicy, parse_border
from gpufilt.core.elements import Element
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import Arguments
from gpufilt.core.windows import MAX_SIDE, Margins, Window, parse_odd_size
from gpufilt.filters.call import Call
from gpufilt.filters.morphology.extremes import extreme_of_taps
from gpufilt.filters.operation import operation
from gpufilt.lang.selection import sorted_ranks
from gpufilt.lang.values import Value, where
from gpufilt.lang.window import Taps, WindowProgram

_LARGEST_NETWORK = 7
_LARGEST_WIDE_NETWORK_GPU = 5  # of 64-bit values, which take two registers each


def _parse_max_size(max_size: int) -> int:
    return parse_odd_size(checks.integer("max_size", max_size, 3, MAX_SIDE), "max_size")


def _largest_window(arguments: Arguments) -> Margins:
    size = _parse_max_size(arguments["max_size"])
    return Margins.around(size, size)


@operation("Order statistics", "exact", _largest_window)
def adaptive_median(
    images: Array,
    max_size: int = 7,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """A median that replaces only extremes, and grows its window where impulses are dense.

    The window grows from 3 by 2 until its median lies strictly between its minimum and maximum.
    The pixel is kept if it does so too, and else replaced by that median. If the window never
    stops, the result is the median at `max_size` (Hwang and Haddad, 1995).

    Parameters
    ----------
    max_size : int
        The side of the largest window; odd.
    nan_policy : {'propagate'}
        A window that meets a NaN before it stops growing gives NaN.

    Examples
    --------
    >>> image = np.array([[10, 11, 12], [13, 255, 15], [16, 17, 18]], np.uint8)
    >>> gf.adaptive_median(image)[1]
    array([13, 15, 15], dtype=uint8)
    """
    call, max_size = Call(images, channel_axis, out), _parse_max_size(max_size)
    border = parse_border(mode, cval, nan_policy, exact=call.dtype)

    def compute(source: Array, result: Array) -> None:
        settled = 1
        if chosen("adaptive", "network") == "network":
            is_wide = on_gpu(source) and source.itemsize == 8
            settled = min(max_size, _LARGEST_WIDE_NETWORK_GPU if is_wide else _LARGEST_NETWORK)
            program = WindowProgram(_by_network, (settled,), propagate_nan=False)
            run_window(source, result, program, border)
        if settled < max_size:
            grow_medians(source, result, settled, max_size, border)

    return call.run_windowed(compute, border, Margins.around(max_size, max_size))


def _by_network(taps: Taps, max_size: int) -> list[Value]:
    """Each smaller window that stops overrules the larger ones."""
    pixels = [taps[row, 0] for row in range(taps.rows)]
    results: dict[int, Value] = {}
    for size in range(max_size, 1, -2):
        element, middle = Element.centred(Window(size, size)), size * size // 2
        for row, ranked in enumerate(sorted_ranks(taps, element.window, middle, middle)):
            extremes = (extreme_of_taps(taps, element, largest, row) for largest in (False, True))
            own, median, low, high = map(_unsigned_zero, (pixels[row], *ranked, *extremes))
            picked = where((low < own) & (own < high), own, median)
            picked = where((low < median) & (median < high), picked, results.get(row, median))
            results[row] = where(high.is_nan(), high, picked) if high.is_key else picked
    if not pixels[0].is_key:
        return list(results.values())
    pairs = zip(pixels, results.values(), strict=True)
    return [where(picked == _unsigned_zero(own), own, picked) for own, picked in pairs]


def _unsigned_zero(key: Value) -> Value:
    if not key.is_key:
        return key
    negative, positive = (
        key.tracer.constant(zero, key.number().type).key() for zero in (-0.0, 0.0)
    )
    return where(key == negative, positive, key)

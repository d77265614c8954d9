"""The vector median."""

import math
from typing import Literal

from gpufilt.backends.primitives.vector_median import select_vectors
from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import one_window
from gpufilt.core.windows import Size, Window, check_area, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.extension import on_a_view
from gpufilt.engine.operation import operation
from gpufilt.engine.stage import Stage
from gpufilt.filters.rank.interleaving import by_interleaving, check_interleavable

_MOST_PIXELS = 65 * 65  # Each is compared with every other.


@operation("Order statistics", "exact", one_window)
def vector_median(
    images: Array,
    size: Size = 3,
    norm: Literal[1, 2] = 2,
    *,
    footprint: Array | None = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The median of colours: picks a whole pixel of each window, so it invents no new colour.

    That is the pixel with the least summed distance to the others (Astola, Haavisto and Neuvo,
    1990). Ties go to the centre, then to the first in row order.

    Parameters
    ----------
    norm : {1, 2}
        The distance: 1 sums the channels' absolute differences, and 2 is Euclidean.
    nan_policy : {'propagate'}
        A window that holds a NaN in any channel gives NaN in all.

    Examples
    --------
    >>> row = np.array([[[9, 0, 0], [0, 0, 9], [8, 2, 0]]], np.uint8)
    >>> gf.vector_median(row, size=(1, 3))[0, 1]
    array([8, 2, 0], dtype=uint8)
    """
    call = Call(images, channel_axis, out, joint=True, axes=spatial_dims)
    window = parse_window(size, footprint, axes=call.axes)
    check_interleavable(window)
    check_area("size or footprint", math.prod(window.marked_reach.sides), _MOST_PIXELS)
    if call.layout.channel_axis is None:
        raise ValueError(
            f"vector_median needs channels, but channel_axis={channel_axis!r} finds none in shape "
            f"{images.shape}; name their axis with channel_axis, or use median for grey images"
        )
    order = int(checks.choice("norm", norm, (1, 2)))
    border = parse_border(mode, cval, nan_policy, exact=call.dtype, axes=call.axes)

    def on_images(source: Array, result: Array, flat: Window, border: Border, at: Region) -> None:
        select_vectors(source, result, flat, order, border, at)

    def compute(source: Array, result: Array, region: Region) -> None:
        if source.ndim == 4:
            on_images(source, result, window, border, region)
        elif view := on_a_view(source, result, window, border, region):
            on_images(*view)
        else:
            by_interleaving(on_images, source, result, window, border, region, centred=True)

    return call.run(Stage(compute, call.dtype, window.marked_reach, border))

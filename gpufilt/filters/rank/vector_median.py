"""The vector median."""

from typing import Literal

from gpufilt.backends.primitives.vector_median import select_vectors
from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Mode, NanPolicy, parse_border
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import one_window
from gpufilt.core.windows import Size, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.stage import Stage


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
    call, window = Call(images, channel_axis, out, joint=True), parse_window(size, footprint)
    if call.layout.channel_axis is None:
        raise ValueError(
            f"vector_median needs channels, but channel_axis={channel_axis!r} finds none in shape "
            f"{images.shape}; name their axis with channel_axis, or use median for grey images"
        )
    order = int(checks.choice("norm", norm, (1, 2)))
    border = parse_border(mode, cval, nan_policy, exact=call.dtype)

    def compute(source: Array, result: Array, region: Region) -> None:
        select_vectors(source, result, window, order, border, region)

    return call.run(Stage(compute, call.dtype, window.marked_reach, border))

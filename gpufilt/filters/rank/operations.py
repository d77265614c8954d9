"""The median, rank and percentile filters."""

from functools import partial
from typing import Literal

from gpufilt.backends.primitives.rank import Rank
from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import one_window
from gpufilt.core.windows import Size, Window, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.masking import run_masked, with_marks
from gpufilt.engine.operation import operation
from gpufilt.engine.shared_docs import on_partial_windows
from gpufilt.engine.stage import Stage
from gpufilt.filters.rank.interleaving import check_interleavable
from gpufilt.filters.rank.masked import masked_network
from gpufilt.filters.rank.selecting import select_rank
from gpufilt.filters.rank.threshold import restore_close

_TOPIC = "Order statistics"


def _apply(
    call: Call,
    window: Window,
    wanted: Rank,
    mode: Mode,
    cval: float,
    nan_policy: NanPolicy,
    mask: Array,
    threshold: float | None = None,
) -> Array:
    border = parse_border(mode, cval, nan_policy, exact=call.dtype, partial=True, axes=call.axes)
    check_interleavable(window)
    then = None if threshold is None else partial(restore_close, threshold=threshold)

    def stage_for(border: Border) -> Stage:
        def compute(source: Array, result: Array, region: Region) -> None:
            select_rank(source, result, window, wanted, border, region)
            if then is not None and mask is None:
                then(region.crop(source, result), result)

        folds = then is None and not border.shrinks
        return Stage(compute, call.dtype, window.marked_reach, border, folds=folds)

    fused = None if mask is None else masked_network(call.images, window, wanted, border)
    direct = fused and partial(with_marks, fused, border.unkept())
    return run_masked(
        call, mask, border, stage_for, picks=True, direct=direct, fused=fused, then=then
    )


@operation(_TOPIC, "exact", one_window)
@on_partial_windows
def median(
    images: Array,
    size: Size = 3,
    threshold: float | None = None,
    even: Literal["upper", "lower"] = "upper",
    *,
    footprint: Array | None = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    mask: Array = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The middle value of each window: removes impulses and keeps edges.

    Parameters
    ----------
    threshold : float, optional
        Keep the pixels that differ from their median by no more than this.
    even : {'upper', 'lower'}
        Which of the two middle values an even number of values gives. They are never averaged.

    Examples
    --------
    >>> image = np.array([[15, 6, 6], [0, 1, 2], [10, 12, 4]], np.uint8)
    >>> int(gf.median(image)[1, 1])
    6
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    window = parse_window(size, footprint, axes=call.axes)
    wanted = Rank.median(lower=checks.choice("even", even, ("upper", "lower")) == "lower")
    if threshold is not None:
        checks.number("threshold", threshold, 0)
    return _apply(call, window, wanted, mode, cval, nan_policy, mask, threshold)


@operation(_TOPIC, "exact", one_window, {"rank": 2})
@on_partial_windows
def rank(
    images: Array,
    rank: int,
    size: Size = 3,
    *,
    footprint: Array | None = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    mask: Array = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The value at one index of each sorted window.

    Where 'shrink' or 'omit' leaves m of a window's n values, the index becomes
    rank (m - 1) / (n - 1), rounded half up.

    Parameters
    ----------
    rank : int
        From 0 for the smallest value; a negative one counts from the largest, which is -1.

    Examples
    --------
    >>> image = np.array([[15, 6, 6], [0, 1, 2], [10, 12, 4]], np.uint8)
    >>> int(gf.rank(image, 2)[1, 1])
    2
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    window = parse_window(size, footprint, axes=call.axes)
    area = window.area
    wanted = Rank.at(checks.integer("rank", rank, -area, area - 1) % area, area)
    return _apply(call, window, wanted, mode, cval, nan_policy, mask)


@operation(_TOPIC, "exact", one_window, {"q": 25})
@on_partial_windows
def percentile(
    images: Array,
    q: float,
    size: Size = 3,
    *,
    footprint: Array | None = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    mask: Array = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """A percentile of each window, without interpolation.

    Of n sorted values it takes index min(n - 1, floor(n q / 100)).

    Parameters
    ----------
    q : float
        From 0 for the smallest value to 100 for the largest.

    Examples
    --------
    >>> image = np.array([[15, 6, 6], [0, 1, 2], [10, 12, 4]], np.uint8)
    >>> int(gf.percentile(image, 25)[1, 1])
    2
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    window = parse_window(size, footprint, axes=call.axes)
    wanted = Rank.percentile(checks.number("q", q, 0, 100))
    return _apply(call, window, wanted, mode, cval, nan_policy, mask)

"""The minimum and maximum filters, and the grey-scale morphology that is built from them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

from numpy.typing import DTypeLike

from gpufilt.core.arrays import Array, empty
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import DType, same_result, working
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments, one_window
from gpufilt.core.windows import Reach, Size, Window, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.masking import picking, restore_masked, run_masked
from gpufilt.engine.operation import operation
from gpufilt.engine.shared_docs import on_partial_windows
from gpufilt.engine.stage import Stage
from gpufilt.filters.morphology.extremes import (
    Rule,
    combine_extremes,
    extreme_of_marked,
    extreme_where,
    find_extreme,
    join_extremes,
    scratch_of,
)
from gpufilt.filters.morphology.openings import open_or_close, residue
from gpufilt.lang.arithmetic import difference, halfway

_ORDER = "Order statistics"
_MORPHOLOGY = "Morphology"

_Method = Callable[[Array, Array, Window, Any, Border, Region], None]


class _Job(NamedTuple):
    """The arguments that all of these operations take."""

    call: Call
    size: Size
    footprint: Array | None
    mode: Mode
    cval: float
    nan_policy: NanPolicy
    mask: Array

    def run(
        self,
        method: _Method,
        variant: object,
        dtype: DTypeLike | None = None,
        twice: bool = False,
    ) -> Array:
        call, size, footprint, mode, cval, nan_policy, mask = self
        axes, result_type = call.axes, same_result(call.dtype, dtype)
        window = parse_window(size, footprint, axes=axes)
        border = parse_border(mode, cval, nan_policy, exact=call.dtype, partial=True, axes=axes)
        reach = _there_and_back(window.marked_reach) if twice else window.marked_reach

        def staged(method: _Method, variant: object, dtype: DType, border: Border) -> Stage:
            def compute(source: Array, result: Array, region: Region) -> None:
                method(source, result, window, variant, border, region)

            scratch = scratch_of(call.images, window, border, method is combine_extremes)
            scratch += working(call.dtype).itemsize * (method is residue)
            return Stage(compute, dtype, reach, border, scratch, folds=True)

        def exact(source: Array, marks: Array, result: Array, region: Region) -> None:
            """Picks the two values first, as floats would lose their difference."""

            def picked(method: _Method, variant: object) -> Array:
                found = empty(source, result.shape, source.dtype)
                pick = picking(partial(staged, method, variant, source.dtype), border)
                pick(source, marks, found, region)
                return found

            if method is residue:
                pair = [region.crop(source, result), picked(open_or_close, variant)]
                join_extremes(pair[::-1] if variant else pair, result, difference)
            else:
                pair = [picked(find_extreme, largest) for largest in (True, False)]
                join_extremes(pair, result, cast(Rule, variant))
            restore_masked(source, marks, result, result, region)

        # Where NaN is omitted too, a window of nothing else must stay NaN.
        direct, fused, omits = None, None, border.omit_nan and call.dtype.kind == "f"
        if mask is not None and method is find_extreme and not omits and window.holds_centre:
            direct = partial(extreme_where, window, bool(variant), border.unkept())
            fused = partial(extreme_of_marked, window, bool(variant))
        picks = method in (find_extreme, open_or_close)
        stage_for = partial(staged, method, variant, result_type)
        return run_masked(
            call, mask, border, stage_for, picks=picks, direct=direct, fused=fused, exact=exact
        )


def _there_and_back(reach: Reach) -> Reach:
    return reach.then(reach.mirrored())


def _two_windows(arguments: Arguments) -> Reach:
    return _there_and_back(one_window(arguments))


@operation(_ORDER, "exact", one_window)
@on_partial_windows
def minimum(
    images: Array,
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
    """The least value of each window: erosion, which removes bright specks.

    Parameters
    ----------

    Examples
    --------
    >>> gf.minimum(np.array([[5, 5, 9, 5, 5, 1, 5, 5]]))
    array([[5, 5, 5, 5, 1, 1, 1, 5]])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    job = _Job(call, size, footprint, mode, cval, nan_policy, mask)
    return job.run(find_extreme, False)


@operation(_ORDER, "exact", one_window)
@on_partial_windows
def maximum(
    images: Array,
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
    """The greatest value of each window: dilation, which removes dark specks.

    Parameters
    ----------

    Examples
    --------
    >>> gf.maximum(np.array([[5, 5, 9, 5, 5, 1, 5, 5]]))
    array([[5, 9, 9, 9, 5, 5, 5, 5]])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    job = _Job(call, size, footprint, mode, cval, nan_policy, mask)
    return job.run(find_extreme, True)


@operation(_ORDER, "same", one_window)
@on_partial_windows
def midpoint(
    images: Array,
    size: Size = 3,
    *,
    footprint: Array | None = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    mask: Array = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Halfway between each window's least and greatest value: suits uniform noise.

    Parameters
    ----------

    Examples
    --------
    >>> gf.midpoint(np.array([[5, 5, 9, 5, 5, 1, 5, 5]]))
    array([[5, 7, 7, 7, 3, 3, 3, 5]])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    job = _Job(call, size, footprint, mode, cval, nan_policy, mask)
    return job.run(combine_extremes, halfway, dtype)


@operation(_MORPHOLOGY, "exact", _two_windows)
@on_partial_windows
def opening(
    images: Array,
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
    """Erosion, then dilation: removes the bright details that the window does not fit into.

    Parameters
    ----------

    Examples
    --------
    >>> gf.opening(np.array([[5, 5, 9, 5, 5, 1, 5, 5]]))
    array([[5, 5, 5, 5, 5, 1, 5, 5]])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    job = _Job(call, size, footprint, mode, cval, nan_policy, mask)
    return job.run(open_or_close, False, twice=True)


@operation(_MORPHOLOGY, "exact", _two_windows)
@on_partial_windows
def closing(
    images: Array,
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
    """Dilation, then erosion: fills the dark details that the window does not fit into.

    Parameters
    ----------

    Examples
    --------
    >>> gf.closing(np.array([[5, 5, 9, 5, 5, 1, 5, 5]]))
    array([[5, 5, 9, 5, 5, 5, 5, 5]])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    job = _Job(call, size, footprint, mode, cval, nan_policy, mask)
    return job.run(open_or_close, True, twice=True)


@operation(_MORPHOLOGY, "same", _two_windows)
@on_partial_windows
def top_hat(
    images: Array,
    size: Size = 3,
    *,
    footprint: Array | None = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    mask: Array = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The image minus its opening: small bright details, without their background.

    Parameters
    ----------

    Examples
    --------
    >>> gf.top_hat(np.array([[5, 5, 9, 5, 5, 1, 5, 5]]))
    array([[0, 0, 4, 0, 0, 0, 0, 0]])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    job = _Job(call, size, footprint, mode, cval, nan_policy, mask)
    return job.run(residue, False, dtype, twice=True)


@operation(_MORPHOLOGY, "same", _two_windows)
@on_partial_windows
def black_hat(
    images: Array,
    size: Size = 3,
    *,
    footprint: Array | None = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    mask: Array = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The closing minus the image: small dark details, made bright.

    Parameters
    ----------

    Examples
    --------
    >>> gf.black_hat(np.array([[5, 5, 9, 5, 5, 1, 5, 5]]))
    array([[0, 0, 0, 0, 0, 4, 0, 0]])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    job = _Job(call, size, footprint, mode, cval, nan_policy, mask)
    return job.run(residue, True, dtype, twice=True)


@operation(_MORPHOLOGY, "same", one_window)
@on_partial_windows
def morphological_gradient(
    images: Array,
    size: Size = 3,
    *,
    footprint: Array | None = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    mask: Array = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Each window's greatest value minus its least: the outlines.

    Parameters
    ----------

    Examples
    --------
    >>> gf.morphological_gradient(np.array([[5, 5, 9, 5, 5, 1, 5, 5]]))
    array([[0, 4, 4, 4, 4, 4, 4, 0]])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    job = _Job(call, size, footprint, mode, cval, nan_policy, mask)
    return job.run(combine_extremes, difference, dtype)

"""From one colour space to another, and to grey."""

from collections.abc import Sequence

from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_pixels, run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT64, float_result, same_result, working
from gpufilt.core.greyscale import GreyScale, ValueRange, grey_scale, natural_scale
from gpufilt.core.layout import MAX_INTERLEAVED, ChannelAxis, warn_of_bands
from gpufilt.core.regions import Region
from gpufilt.core.registry import across_channels, whole_pixel
from gpufilt.core.space import is_sequence
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert_into, narrowed
from gpufilt.engine.operation import operation
from gpufilt.engine.stage import Stage
from gpufilt.filters.colour.spaces import SPACES, SpaceName, converted
from gpufilt.filters.light.rolling_ball import TOPIC
from gpufilt.filters.linear.precision import float_type
from gpufilt.lang.arithmetic import total
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, fma
from gpufilt.lang.window import Taps, WindowProgram

LUMINANCE = (0.2125, 0.7154, 0.0721)

_AS_IT_IS = GreyScale(0.0, 1.0)


def _in_other_space(taps: Taps, source: str, target: str, channels: int) -> tuple[Value, ...]:
    """The parameters are black and the span up to white, before and after."""
    black, span, new_black, new_span = (taps.tracer.parameter(at, taps.staged) for at in range(4))
    values = [(taps.channel(at)[0, 0] - black) / span for at in range(channels)]
    colour = [*converted(values[:3], source, target), *values[3:]]
    return tuple(fma(x, new_span, new_black) for x in colour)


@operation(TOPIC, "float", whole_pixel, {"source": "rgb", "target": "lab"})
def convert_color(
    images: Array,
    source: SpaceName,
    target: SpaceName,
    *,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The same colours in another space.

    'rgb' (sRGB), 'linear', 'hsv' and 'hsi' go from 0 to 1; as integers they span their type, or
    `levels`. 'lab' (D65) has L from 0 to 100, and 'ycbcr' (BT.601) Y from 16 to 235. Floats are not
    clipped. A fourth channel is alpha, and is only scaled.

    Parameters
    ----------
    source : {'rgb', 'linear', 'ycbcr', 'hsv', 'hsi', 'lab'}
        The space of the images.
    target : {'rgb', 'linear', 'ycbcr', 'hsv', 'hsi', 'lab'}
        That of the result.

    Examples
    --------
    >>> gf.convert_color(np.array([[[255, 0, 0]]], np.uint8), "rgb", "lab").round()
    array([[[53., 80., 67.]]], dtype=float32)
    """
    call = Call(images, channel_axis, out, joint=True, axes=spatial_dims, flat=True)
    names = checks.choice("source", source, SPACES), checks.choice("target", target, SPACES)
    if (channels := call.layout.planes[-1]) not in (3, 4):
        raise ValueError(
            "a colour space needs an axis of 3 channels, or 4 with alpha, but images of shape "
            f"{call.layout.shape} have none under channel_axis={channel_axis!r}"
        )
    result_type = float_result(call.dtype, dtype)
    before = grey_scale(call.dtype, levels, value_range) if SPACES[source].is_unit else _AS_IT_IS
    if before is _AS_IT_IS and value_range is not None:
        raise ValueError(f"value_range does not apply to source={source!r}, which has its units")
    after = natural_scale(result_type) if SPACES[target].is_unit else _AS_IT_IS
    if after is None:
        raise ValueError(f"dtype={result_type} has no grey scale for target={target!r} to fill")
    parameters = before.low, before.top, after.low, after.top

    def compute(planes: Array, result: Array, region: Region) -> None:
        before.check(planes)
        staged = float_type(planes.dtype, result.dtype, Border())
        program = WindowProgram(_in_other_space, (*names, channels), staged, joint=True)
        run_window([planes], [result], program, Border(), parameters)

    return call.run(Stage(compute, result_type))


def _weighted(values: Sequence[Value], kind: str) -> Value:
    return total([x.astype(kind) * x.tracer.parameter(at, kind) for at, x in enumerate(values)])


def _weighted_channels(taps: Taps, count: int) -> Value:
    return _weighted([taps.channel(at)[0, 0] for at in range(count)], taps.staged.name)


def weigh_channels(planes: Array, result: Array, weights: Sequence[float]) -> None:
    """Fill one channel from the first of ``planes``, one for each weight."""
    staged = float_type(planes.dtype, result.dtype, Border(), len(weights), sum(map(abs, weights)))
    if planes.shape[-1] <= MAX_INTERLEAVED:
        program = WindowProgram(_weighted_channels, (len(weights),), staged, joint=True)
        run_window([planes], [result], program, Border(), weights)
        return
    sums = library(planes).zeros(result.shape, FLOAT64)
    for at, weight in enumerate(weights):
        inputs = [sums, planes[..., at : at + 1]]
        run_pixels(inputs, sums, PixelProgram(_weighted, ("float64",)), (1, weight))
    convert_into(sums, result)


@operation(TOPIC, "other", across_channels)
def to_grey(
    images: Array,
    weights: Sequence[float] = LUMINANCE,
    *,
    keepdims: bool = False,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The weighted sum of the channels, in the images' type and without the channel axis.

    Images that are grey already come back as they are.

    Parameters
    ----------
    weights : sequence of floats
        One for each channel; by default those of ITU-R BT.709, as in scikit-image. With three, a
        fourth channel is alpha, and is left out.
    keepdims : bool
        Whether the channel axis stays, with one channel.

    Examples
    --------
    >>> gf.to_grey(np.array([[[255, 0, 0], [90, 90, 90]]], np.uint8))
    array([[54, 90]], dtype=uint8)
    """
    call = Call(images, channel_axis, joint=True, axes=spatial_dims, flat=True)
    layout, result_type = call.layout, same_result(call.dtype, dtype)
    factors = _checked_weights(weights, call, channel_axis == "auto")
    if channel_axis == "auto":
        warn_of_bands(layout.shape, call.axes)
    shape = list(layout.shape)
    if checks.flag("keepdims", keepdims) and layout.channel_axis is not None:
        shape[layout.channel_axis] = 1
    elif layout.channel_axis is not None:
        del shape[layout.channel_axis]
    copying = Stage(lambda source, result, _: convert_into(source, result), result_type)
    if call.is_outline:  # a stage keeps the shape, so this one must not join a chain
        return call.run(copying._replace(is_whole=True))
    grey = empty(images, (*layout.planes[:-1], 1), working(result_type))
    if grey.size and layout.planes[-1] == 1:
        convert_into(call.planes(), grey)
    elif grey.size:
        weigh_channels(call.planes(), grey, factors)
    grey = narrowed(grey, result_type).reshape(shape)
    return grey if out is None else Call(grey, None, out, axes=1).run(copying)


def _checked_weights(weights: Sequence[float], call: Call, is_guessed: bool) -> list[float]:
    if not is_sequence(weights) or not len(weights):
        raise ValueError(f"weights must be a number for each channel, not {weights!r}")
    factors, shape = [checks.number("weights", x) for x in weights], call.layout.shape
    channels = call.layout.planes[-1]
    may_be_channels = len(shape) > call.axes and len(factors) in (shape[-1], shape[-call.axes - 1])
    if call.layout.channel_axis is None and is_guessed and may_be_channels:
        raise ValueError(
            f"images of shape {shape} may be grey or have {len(factors)} channels; pass "
            "channel_axis, which is None for grey"
        )
    if channels not in (1, len(factors)) and (channels, len(factors)) != (4, 3):
        raise ValueError(
            f"weights has {len(factors)} entries, but the images have {channels} channels"
        )
    return factors

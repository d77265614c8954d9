"""Replacing the pixels that stand out from their surroundings (Hampel's rule)."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import Literal, NamedTuple, TypeAlias

from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import run_pixels, run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, float_result, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.registry import Arguments
from gpufilt.core.windows import MOST_SEARCHED, Reach, Size, check_area, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.stage import Stage
from gpufilt.filters.denoising.arguments import LARGEST_SIGMA, plane_levels
from gpufilt.filters.denoising.shared import TOPIC, parameters_like
from gpufilt.lang.arithmetic import total
from gpufilt.lang.loops import Step, nth_least, over_box
from gpufilt.lang.networks import sort
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

Which: TypeAlias = Literal["bright", "dark", "both"]

_SHARPNESS = 5  # a lone pixel rises this many times as far as its neighbours do
_MOST_SORTED = 27  # a larger window is bisected in loops
_NORMAL_DEVIATION = 1.4826  # Gaussian noise's, over its median absolute one
_CAUTION = 0.35  # of the range of 24 values: 1.4 standard deviations
_NORMAL_RANGE = 2.85  # of eight Gaussian values, in standard deviations


def _offsets(reach: Reach) -> list[tuple[int, ...]]:
    return list(product(*(range(-a, b + 1) for a, b in zip(*reach, strict=True))))


def _median_of(taps: Taps, reach: Reach, function: Callable[[Value], Value]) -> Value:
    """The median of ``function`` of each tap, which gives an integer."""
    if (count := math.prod(reach.sides)) <= _MOST_SORTED:
        return sort([function(taps[at]) for at in _offsets(reach)])[count // 2]

    def each(step: Step, state: Sequence[Value]) -> list[Value]:
        first = [-side for side in reach.before]
        return over_box(first, reach.sides, lambda at, *now: step(function(taps[at]), *now), state)

    own = function(taps[(0,) * len(reach.sides)])
    low, high = each(lambda x, low, high: [minimum(low, x), maximum(high, x)], [own, own])
    return nth_least(each, count // 2, low, high)


def _lone_excess(taps: Taps, reach: Reach, own: Value, sigmas: Value, is_cautious: bool) -> Value:
    """How far a pixel lies beyond all its neighbours, unless they rise with it as in a spot."""
    around = Reach(*[tuple(int(side > 1) for side in reach.sides)] * 2)
    near = [at for at in _offsets(around) if any(at)]
    if not near:
        return own - own
    low, high = (
        reduce(end, [taps[at] for at in near]).astype(own.type) for end in (minimum, maximum)
    )
    sides = [at for at in near if sum(map(abs, at)) == 1]
    rises = [taps[at].astype(own.type) - taps[[2 * x for x in at]].astype(own.type) for at in sides]
    halo, bar = total(rises) * (_SHARPNESS / len(sides)), (high - low) * sigmas / _NORMAL_RANGE
    if is_cautious:
        far = [taps[at] for at in _offsets(around.times(2)) if any(at)]
        bar = (maximum(*far).astype(own.type) - minimum(*far).astype(own.type)) * sigmas * _CAUTION
    bright = where(own - high > maximum(bar, halo), own - high, 0)
    excess = where(low - own > maximum(bar, -halo), own - low, bright)
    return where(abs(excess) < math.inf, excess, 0)


def _compared(
    taps: Taps, reach: Reach, isolated: bool, is_cautious: bool, floats: DType
) -> tuple[Value, Value]:
    """The window's median; and the pixel's excess, or 0 if the window's own spread explains it."""
    centre = taps[(0,) * len(reach.sides)]
    median = centre.from_ordinal(_median_of(taps, reach, Value.ordinal))
    own, middle, sigmas = (
        centre.astype(floats),
        median.astype(floats),
        taps.tracer.parameter(0, floats),
    )
    if isolated:
        return median, _lone_excess(taps, reach, own, sigmas, is_cautious)
    distance = _median_of(taps, reach, lambda tap: abs(tap.astype(floats) - middle).ordinal())
    spread = own.from_ordinal(distance).number() * _NORMAL_DEVIATION
    return median, where(abs(own - middle) > sigmas * spread, own - middle, 0)


def _bar(median: Value, sigma: Value) -> Value:
    """The excess that noise does not reach."""
    sigmas, shot, speckle, black = parameters_like(sigma, 4)
    light = median.astype(sigma.type) - black
    variance = sigma * sigma + shot * shot * maximum(light, 0) + speckle * speckle * light * light
    # Where photons are few, their count has a long tail.
    return sigmas * (variance.apply("sqrt") + shot * shot)


def _replaced(inputs: Sequence[Value], which: Which) -> Value:
    pixel, median, excess, sigma = inputs
    beyond = {"bright": excess, "dark": -excess, "both": abs(excess)}[which]
    return where(beyond.astype(sigma.type) > _bar(median, sigma), median.key(), pixel.key())


def _flagged(inputs: Sequence[Value]) -> Value:
    _, median, excess, sigma = inputs
    bar, excess = _bar(median, sigma), excess.astype(sigma.type)
    return (excess > bar).astype("int32") - (-excess > bar).astype("int32")


class Rule(NamedTuple):
    """What makes a pixel an outlier."""

    window: Reach
    isolated: bool
    sigmas: float
    growth: tuple[float, float, float] = (0, 0, 0)
    """Shot, speckle and black."""
    is_cautious: bool = False
    """Whether an isolated pixel must also stand well clear of those two steps away."""

    @property
    def reach(self) -> Reach:
        least = [2 * (self.isolated and side > 1) for side in self.window.sides]
        return Reach(*(tuple(map(max, side, least)) for side in self.window))

    @property
    def border(self) -> Border:
        return Border.everywhere("mirror", axes=len(self.window.sides))

    def run(
        self, source: Array, out: Array, noise: Array, which: Which | None, region: Region = WHOLE
    ) -> None:
        """Replace the outliers; without ``which``, mark them as 1 and -1.

        ``noise`` is each plane's standard deviation, as floats shaped (images, channels).
        """
        floats = float_result(source.dtype)
        medians, excess = (empty(source, out.shape, dtype) for dtype in (source.dtype, floats))
        program = WindowProgram(
            _compared, (self.window, self.isolated, self.is_cautious, floats), propagate_nan=False
        )
        reach = self.reach if math.prod(self.window.sides) > _MOST_SORTED else None
        run_window(
            [source],
            [medians, excess],
            program,
            self.border,
            [self.sigmas],
            region,
            reach,
        )
        noise = noise.reshape(len(noise), *[1] * (source.ndim - 2), -1)
        judge = PixelProgram(_replaced, (which,)) if which else PixelProgram(_flagged)
        inputs = [region.crop(source, out), medians, excess, noise]
        run_pixels(inputs, out, judge, [self.sigmas, *self.growth])


def _reach(arguments: Arguments) -> Reach | None:
    if arguments["noise_sigma"] is None and not (arguments["shot"] or arguments["speckle"]):
        return None
    window = parse_window(arguments["size"], axes=arguments["spatial_dims"]).reach
    return Rule(window, bool(arguments["isolated"]), 0).reach


@operation(TOPIC, "same", _reach, {"sigmas": 1, "which": "both"})
def remove_outliers(
    images: Array,
    size: Size = 3,
    sigmas: float = 5,
    which: Which = "bright",
    *,
    isolated: bool = False,
    noise_sigma: float | tuple[float, ...] | Array | None = None,
    shot: float = 0,
    speckle: float = 0,
    black: float = 0,
    spatial_dims: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Give a pixel its window's median, if it stands many robust deviations from that.

    The deviation is 1.4826 times the window's median absolute deviation, or the noise's standard
    deviation if that is larger: nine pixels alone are often alike by chance. Every other pixel
    stays as it is, and so does NaN. The image is extended as by mode='mirror'.

    Parameters
    ----------
    sigmas : number
        How many deviations.
    which : {'bright', 'dark', 'both'}
        Hot pixels and cosmic rays are bright; dead pixels are dark.
    isolated : bool
        Take only pixels that stand as far beyond every neighbour, and whose neighbours do not
        rise with them. That spares thin lines, corners, stars and infinities.
    noise_sigma : number, or one for each image, channel or plane, optional
        By default `noise_sigma` estimates it; with `shot` or `speckle` the default is 0.
    shot, speckle, black : number
        Noise that grows with the signal, as in `dct_denoise`.

    Examples
    --------
    >>> gf.remove_outliers(np.array([[3, 4, 3], [4, 90, 5], [3, 4, 4]], np.uint8))[1]
    array([4, 4, 5], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    growth = [checks.number(*x, 0, LARGEST_SIGMA) for x in (("shot", shot), ("speckle", speckle))]
    rule = Rule(
        parse_window(size, axes=call.axes).reach,
        checks.flag("isolated", isolated),
        checks.number("sigmas", sigmas, 0, LARGEST_SIGMA),
        (growth[0], growth[1], checks.number("black", black)),
    )
    check_area("size", math.prod(rule.window.sides), MOST_SEARCHED)
    checks.choice("which", which, ("bright", "dark", "both"))
    stage = Stage(
        lambda source, result, region: rule.run(
            source, result, levels(source, region), which, region
        ),
        same_result(call.dtype, dtype),
        rule.reach,
        rule.border,
        scratch=call.dtype.itemsize + float_result(call.dtype).itemsize,
        is_whole=call.axes == 1,
    )
    levels = plane_levels(0 if noise_sigma is None and any(growth) else noise_sigma, call)
    return call.run(stage)

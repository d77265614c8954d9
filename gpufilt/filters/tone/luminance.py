"""Running a grey-level operation on the brightness of colour images, or for another result type."""

from typing import NamedTuple

from gpufilt.backends.primitives.programs import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty
from gpufilt.core.borders import Border
from gpufilt.core.greyscale import GreyScale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert_into
from gpufilt.engine.extension import as_images
from gpufilt.engine.stage import Compute
from gpufilt.lang.arithmetic import distance
from gpufilt.lang.values import Value, clamp, maximum, where
from gpufilt.lang.window import Taps, WindowProgram


def toning_call(
    images: Array,
    channel_axis: ChannelAxis,
    out: Array,
    luminance: bool,
    axes: int | None = None,
    flat: bool = True,
) -> Call:
    """``flat`` is as for ``Call``."""
    joint = checks.flag("luminance", luminance)
    call = Call(images, channel_axis, out, joint=joint, axes=axes, flat=flat)
    if luminance and (call.layout.channel_axis is None or call.layout.planes[-1] not in (3, 4)):
        raise ValueError(
            "luminance=True needs an axis of 3 (RGB) or 4 (RGBA) channels, but images of shape "
            f"{images.shape} have none under channel_axis={channel_axis!r}"
        )
    return call


def brightness(planes: Array) -> Array:
    """max(R, G, B), or NaN if one of them is, as one channel."""
    result = empty(planes, (*planes.shape[:-1], 1), planes.dtype)
    run_window(
        [as_images(planes)],
        [as_images(result)],
        WindowProgram(_brightest, (), planes.dtype, joint=True),
        Border(),
    )
    return result


class Toning(NamedTuple):
    """Adds ``luminance`` and ``dtype`` to code that maps planes to planes of their own dtype."""

    joint: bool
    """Whether that code gets the brightness."""
    scale: GreyScale | None

    def seen(self, planes: Array) -> Array:
        return brightness(planes) if self.joint else planes

    def around(self, compute: Compute) -> Compute:
        def toned(source: Array, result: Array, region: Region) -> None:
            own = (
                result
                if result.dtype == source.dtype
                else empty(source, result.shape, source.dtype)
            )
            if self.joint:
                after = empty(source, (*result.shape[:-1], 1), source.dtype)
                compute(brightness(source), after, region)
                program = WindowProgram(_relit, (source.shape[-1],), source.dtype, joint=True)
                ends = (0, 1) if self.scale is None else self.scale[:2]
                inputs = [as_images(region.crop(source, result)), as_images(after)]
                run_window(inputs, [as_images(own)], program, Border(), ends)
            else:
                compute(source, own, region)
            if own is not result:
                convert_into(own, result)

        return toned


def _brightest(taps: Taps) -> Value:
    most, *others = (taps.channel(index)[0, 0] for index in range(3))
    for value in others:
        most = where(most.is_nan(), most, maximum(most, value))  # which gives a NaN in second place
    return most


def _relit(taps: Taps, targets: Taps, channels: int) -> tuple[Value, ...]:
    """R, G and B scaled so that the brightest becomes the target. Black becomes grey."""
    values = [taps.channel(index)[0, 0] for index in range(channels)]
    most, after = _brightest(taps), targets.channel(0)[0, 0]
    if most.dtype.kind == "f":
        lit = [where((x < most) & (most > 0), x / most * after, after) for x in values[:3]]
        return (*lit, *values[3:])
    # Integers count from the bottom of a scale of at most 2 ** 24 levels, and are rounded half up.
    low, high = (taps.tracer.parameter(index, most.dtype) for index in range(2))
    kind = "uint32" if most.dtype.itemsize <= 2 else "uint64"
    before, *levels = (distance(clamp(x, low, high), low).astype(kind) for x in (most, *values[:3]))
    # The target is not clamped: with more levels than came in, it lies beyond ``high``.
    target, divisor = distance(after, low).astype(kind), maximum(before, 1)
    scaled = [_rounded_share(level, target, divisor) + low.astype(kind) for level in levels]
    return (*(where(before == 0, after, x.astype(after.type)) for x in scaled), *values[3:])


def _rounded_share(level: Value, target: Value, divisor: Value) -> Value:
    """``level * target / divisor``. An estimate, mended, is quicker than an integer division."""
    size = divisor.dtype.itemsize
    level_, target_, divisor_ = (
        x.astype("int32").astype(f"f{size}") for x in (level, target, divisor)
    )
    estimate = (level_ * (target_ / divisor_)).astype("int32").astype(divisor.type)
    rest = (level * target + (divisor >> 1) - estimate * divisor).view(f"i{size}")
    return where(
        rest >= divisor.view(f"i{size}"), estimate + 1, where(rest < 0, estimate - 1, estimate)
    )

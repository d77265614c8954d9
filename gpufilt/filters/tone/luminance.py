"""Running a grey-level operation on the brightness of colour images, or for another result type."""

from typing import NamedTuple

from gpufilt.backends.primitives.colours import brightest, relight
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.greyscale import GreyScale
from gpufilt.core.layout import ChannelAxis
from gpufilt.filters.call import Call, Compute
from gpufilt.filters.conversion import convert_into


def toning_call(images: Array, channel_axis: ChannelAxis, out: Array, luminance: bool) -> Call:
    call = Call(images, channel_axis, out, joint=checks.flag("luminance", luminance))
    if luminance and (call.layout.channel_axis is None or call.layout.planes[3] not in (3, 4)):
        raise ValueError(
            "luminance=True needs an axis of 3 (RGB) or 4 (RGBA) channels, but images of shape "
            f"{images.shape} have none under channel_axis={channel_axis!r}"
        )
    return call


def brightness(planes: Array) -> Array:
    """max(R, G, B), as one channel."""
    result = empty(planes, (*planes.shape[:3], 1), planes.dtype)
    brightest(planes, result)
    return result


class Toning(NamedTuple):
    """Adds ``luminance`` and ``dtype`` to code that maps planes to planes of their own dtype."""

    luminance: bool
    scale: GreyScale | None

    def around(self, compute: Compute) -> Compute:
        def toned(source: Array, result: Array) -> None:
            own = result if result.dtype == source.dtype else library(source).empty_like(source)
            if self.luminance:
                self._by_brightness(compute, source, own)
            else:
                compute(source, own)
            if own is not result:
                convert_into(own, result)

        return toned

    def _by_brightness(self, compute: Compute, source: Array, result: Array) -> None:
        before = brightness(source)
        after = library(source).empty_like(before)
        compute(before, after)
        low, high = (0, 1) if self.scale is None or source.dtype.kind == "f" else self.scale[:2]
        relight(source, result, after, int(low), int(high))

"""Looking at an image's spectrum."""

import math
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, library, upload
from gpufilt.core.dtypes import float_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.frequency.filtering import TOPIC
from gpufilt.filters.frequency.recipe import from_planes, plane_groups, precision, to_planes
from gpufilt.filters.frequency.transforms import forward

Kind: TypeAlias = Literal["amplitude", "phase", "power", "log"]


def _measure(half: Array, kind: Kind) -> Array:
    xp = library(half)
    with np.errstate(over="ignore"):
        if kind == "phase":
            return xp.angle(half)
        amplitude = xp.abs(half)
        return (
            amplitude**2 if kind == "power" else xp.log1p(amplitude) if kind == "log" else amplitude
        )


def _completed(half: Array, columns: int, is_odd: bool) -> Array:
    """Values for all columns, from those for the half that a real transform gives."""
    opposite = half[..., 1 : columns - half.shape[-1] + 1][..., ::-1]
    for axis, side in enumerate(half.shape[2:-1], 2):
        opposite = opposite.take(upload(half, -np.arange(side) % side), axis=axis)
    return clean(library(half).concatenate([half, -opposite if is_odd else opposite], axis=-1))


@operation(TOPIC, "float", whole_image)
def spectrum(
    images: Array,
    kind: Kind = "amplitude",
    centered: bool = True,
    *,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The discrete Fourier transform of each plane, neither padded nor normalised.

    Parameters
    ----------
    kind : {'amplitude', 'phase', 'power', 'log'}
        'log' is log(1 + amplitude), the one to look at. The phase is in radians.
    centered : bool
        Put zero frequency at [rows // 2, columns // 2], and not at [0, 0].

    Examples
    --------
    >>> gf.spectrum(np.array([[3, 2, 1, 2]], np.uint8))
    array([[0., 2., 8., 2.]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    checks.choice("kind", kind, get_args(Kind))
    centered, result = checks.flag("centered", centered), float_result(call.dtype, dtype)

    def compute(source: Array, values: Array) -> None:
        floats, sides = precision(source, result), source.shape[1:-1]
        spans = [np.arange(side) for side in sides]
        unmoved = tuple(upload(source, span) for span in spans)
        moved = tuple(upload(source, np.fft.fftshift(span)) for span in spans)
        for batch, channels in plane_groups(source, math.prod(sides), floats):
            half = _measure(
                forward(to_planes(source[batch], channels, unmoved, floats), len(sides)), kind
            )
            whole = _completed(half, sides[-1], is_odd=kind == "phase")
            from_planes(whole, values[batch], channels, moved if centered else unmoved)

    return call.run_whole(compute, result)

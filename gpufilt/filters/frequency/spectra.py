"""Looking at an image's spectrum."""

from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.frequency import real_fft
from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, library, upload
from gpufilt.core.dtypes import float_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.frequency.filtering import TOPIC
from gpufilt.filters.frequency.recipe import from_planes, plane_groups, precision, to_planes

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
    rows, known = half.shape[2:]
    opposite = half[..., 1 : columns - known + 1][..., ::-1]
    opposite = opposite.take(upload(half, -np.arange(rows) % rows), axis=2)
    return clean(library(half).concatenate([half, -opposite if is_odd else opposite], axis=3))


@operation(TOPIC, "float", whole_image)
def spectrum(
    images: Array,
    kind: Kind = "amplitude",
    centered: bool = True,
    *,
    dtype: DTypeLike | None = None,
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
    call = Call(images, channel_axis, out)
    checks.choice("kind", kind, get_args(Kind))
    centered, result = checks.flag("centered", centered), float_result(call.dtype, dtype)

    def compute(source: Array, values: Array) -> None:
        floats, (rows, columns) = precision(source, result), source.shape[1:3]
        spans = [np.arange(side) for side in (rows, columns)]
        unmoved = tuple(upload(source, span) for span in spans)
        moved = tuple(upload(source, np.fft.fftshift(span)) for span in spans)
        for batch, channels in plane_groups(source, rows * columns, floats):
            half = _measure(real_fft(to_planes(source[batch], channels, unmoved, floats)), kind)
            whole = _completed(half, columns, is_odd=kind == "phase")
            from_planes(whole, values[batch], channels, moved if centered else unmoved)

    return call.run_whole(compute, result)

"""Filters in the frequency domain."""

from typing import NamedTuple

from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import float_result, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.core.space import Spacing, parse_spacing
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.frequency import bands
from gpufilt.filters.frequency.arguments import as_transfer
from gpufilt.filters.frequency.bands import Frequencies, Shape
from gpufilt.filters.frequency.function import Transfer
from gpufilt.filters.frequency.logarithm import through_logarithm
from gpufilt.filters.frequency.recipe import GridMode, apply_transfer

TOPIC = "Frequency domain"


class _Units(NamedTuple):
    """Transfer functions count in cycles per pixel of the finest axis."""

    finest: float
    relative: tuple[float, ...]

    @classmethod
    def of(cls, spacing: Spacing, axes: int) -> "_Units":
        steps = parse_spacing(spacing, axes)
        finest = min(steps[-axes:])
        return cls(finest, tuple(x / finest for x in steps) if len(set(steps[-axes:])) > 1 else ())

    def per_pixel(self, name: str, frequency: float | None) -> float | None:
        if frequency is None or self.finest == 1:
            return frequency
        own = checks.number(name, frequency, 0, bands.CORNER / self.finest)
        return min(own * self.finest, bands.CORNER)


@operation(TOPIC, "float", whole_image, {"transfer": "emphasis(0.1)"})
def frequency_filter(
    images: Array,
    transfer: Transfer | str | Array,
    *,
    mode: GridMode = "reflect",
    cval: float = 0,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Multiply the spectrum by a transfer function.

    The image is centred in a grid of twice its sides, transformed, multiplied, transformed back and
    cropped. The result is the real part.

    Parameters
    ----------
    transfer : Transfer, str or array
        An object of `gpufilt.transfer`; its text, such as 'lowpass(0.1)*motion(9;45)'; or real or
        complex gains in the transformed grid's shape, centred as by ``fftshift``.
    mode : {'reflect', 'mirror', 'nearest', 'wrap', 'constant'}
        How the image is extended to twice its size; 'wrap' extends nothing.

    Examples
    --------
    >>> gf.frequency_filter(np.full((1, 4), 10, np.uint8), 3 * gf.transfer.lowpass(0.1)).round()
    array([[30., 30., 30., 30.]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    gains = as_transfer("transfer", transfer)
    return apply_transfer(call, gains, mode, cval, float_result(call.dtype, dtype))


@operation(TOPIC, "same", whole_image, {"cutoff": 0.1})
def fft_lowpass(
    images: Array,
    cutoff: float | None = None,
    shape: Shape = "butterworth",
    order: float = 2,
    *,
    radius: float | None = None,
    mode: GridMode = "reflect",
    cval: float = 0,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Smooth, by keeping the frequencies below a cutoff.

    Parameters
    ----------
    cutoff : float
        In cycles per pixel: 0.5 is the Nyquist frequency.
    shape : {'ideal', 'butterworth', 'gaussian'}
        With D the distance from zero frequency: 1 where D <= cutoff, which rings;
        1 / (1 + (D / cutoff)^(2 order)); or exp(-D^2 / (2 cutoff^2)).
    order : float
        The steepness of the Butterworth filter.
    radius : float, optional
        In place of `cutoff`: the same in samples of the transformed grid, the textbook's D0.
    mode : {'reflect', 'mirror', 'nearest', 'wrap', 'constant'}
        How the image is extended to twice its size; 'wrap' extends nothing.

    Examples
    --------
    >>> waves = np.array([[130, 90, 90, 90] * 2], np.uint8)  # 100, and waves of 0.25 and 0.5
    >>> gf.fft_lowpass(waves, 0.3, "ideal", mode="wrap")
    array([[120, 100,  80, 100, 120, 100,  80, 100]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    units = _Units.of(spacing, call.axes)
    transfer = bands.lowpass(units.per_pixel("cutoff", cutoff), shape, order, radius=radius)
    return apply_transfer(
        call, transfer, mode, cval, same_result(call.dtype, dtype), spacing=units.relative
    )


@operation(TOPIC, "float", whole_image, {"cutoff": 0.1})
def fft_highpass(
    images: Array,
    cutoff: float | None = None,
    shape: Shape = "butterworth",
    order: float = 2,
    *,
    radius: float | None = None,
    mode: GridMode = "reflect",
    cval: float = 0,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Keep the frequencies above a cutoff: the image minus its `fft_lowpass`.

    Parameters
    ----------
    cutoff : float
        In cycles per pixel: 0.5 is the Nyquist frequency.
    shape : {'ideal', 'butterworth', 'gaussian'}
        As in `fft_lowpass`.
    order : float
        The steepness of the Butterworth filter.
    radius : float, optional
        In place of `cutoff`: the same in samples of the transformed grid, the textbook's D0.
    mode : {'reflect', 'mirror', 'nearest', 'wrap', 'constant'}
        How the image is extended to twice its size; 'wrap' extends nothing.

    Examples
    --------
    >>> waves = np.array([[130, 90, 90, 90] * 2], np.uint8)  # 100, and waves of 0.25 and 0.5
    >>> gf.fft_highpass(waves, 0.3, "ideal", mode="wrap")[0, :4].round()
    array([ 10., -10.,  10., -10.], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    units = _Units.of(spacing, call.axes)
    transfer = bands.highpass(units.per_pixel("cutoff", cutoff), shape, order, radius=radius)
    return apply_transfer(
        call, transfer, mode, cval, float_result(call.dtype, dtype), spacing=units.relative
    )


@operation(TOPIC, "same", whole_image, {"low": 0.1, "high": 0.2})
def fft_bandreject(
    images: Array,
    low: float | None = None,
    high: float | None = None,
    shape: Shape = "butterworth",
    order: float = 2,
    *,
    radius: tuple[float, float] | None = None,
    mode: GridMode = "reflect",
    cval: float = 0,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Remove a ring of frequencies.

    Parameters
    ----------
    low : float
        The band's lower end, in cycles per pixel.
    high : float
        Its upper end; 0.5 is the Nyquist frequency.
    shape : {'ideal', 'butterworth', 'gaussian'}
        With C the band's middle, W its width and t = (D^2 - C^2) / (D W): 0 where
        low <= D <= high; 1 / (1 + t^(-2 order)); or 1 - exp(-t^2).
    order : float
        The steepness of the Butterworth filter.
    radius : (low, high), optional
        In place of `low` and `high`: the same in samples of the transformed grid.
    mode : {'reflect', 'mirror', 'nearest', 'wrap', 'constant'}
        How the image is extended to twice its size; 'wrap' extends nothing.

    Examples
    --------
    >>> waves = np.array([[130, 90, 90, 90] * 2], np.uint8)  # 100, and waves of 0.25 and 0.5
    >>> gf.fft_bandreject(waves, 0.2, 0.3, "ideal", mode="wrap")[0, :4]
    array([110,  90, 110,  90], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    units = _Units.of(spacing, call.axes)
    transfer = bands.bandreject(
        units.per_pixel("low", low), units.per_pixel("high", high), shape, order, radius=radius
    )
    return apply_transfer(
        call, transfer, mode, cval, same_result(call.dtype, dtype), spacing=units.relative
    )


@operation(TOPIC, "float", whole_image, {"low": 0.1, "high": 0.2})
def fft_bandpass(
    images: Array,
    low: float | None = None,
    high: float | None = None,
    shape: Shape = "butterworth",
    order: float = 2,
    *,
    radius: tuple[float, float] | None = None,
    mode: GridMode = "reflect",
    cval: float = 0,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Keep a ring of frequencies: the image minus its `fft_bandreject`.

    Parameters
    ----------
    low : float
        The band's lower end, in cycles per pixel.
    high : float
        Its upper end; 0.5 is the Nyquist frequency.
    shape : {'ideal', 'butterworth', 'gaussian'}
        As in `fft_bandreject`.
    order : float
        The steepness of the Butterworth filter.
    radius : (low, high), optional
        In place of `low` and `high`: the same in samples of the transformed grid.
    mode : {'reflect', 'mirror', 'nearest', 'wrap', 'constant'}
        How the image is extended to twice its size; 'wrap' extends nothing.

    Examples
    --------
    >>> waves = np.array([[130, 90, 90, 90] * 2], np.uint8)  # 100, and waves of 0.25 and 0.5
    >>> gf.fft_bandpass(waves, 0.2, 0.3, "ideal", mode="wrap")[0, ::2].round()
    array([ 20., -20.,  20., -20.], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    units = _Units.of(spacing, call.axes)
    transfer = bands.bandpass(
        units.per_pixel("low", low), units.per_pixel("high", high), shape, order, radius=radius
    )
    return apply_transfer(
        call, transfer, mode, cval, float_result(call.dtype, dtype), spacing=units.relative
    )


@operation(TOPIC, "same", whole_image, {"frequencies": ((0.1, 0.2),), "width": 0.02})
def fft_notch(
    images: Array,
    frequencies: Frequencies,
    width: float | None = None,
    shape: Shape = "butterworth",
    order: float = 2,
    *,
    radius: float | None = None,
    mode: GridMode = "wrap",
    cval: float = 0,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Remove periodic noise, by a small highpass around each frequency and its mirror.

    Parameters
    ----------
    frequencies : (f_row, f_col), or a list of them
        In cycles per pixel, each from -0.5 to 0.5.
        A volume's are (f_slice, f_row, f_col).
    width : float
        The cutoff of each highpass, in cycles per pixel.
    shape : {'ideal', 'butterworth', 'gaussian'}
        As in `fft_lowpass`.
    order : float
        The steepness of the Butterworth filter.
    radius : float, optional
        In place of `width`: the same in samples of the transformed grid, the textbook's D0.
    mode : {'reflect', 'mirror', 'nearest', 'wrap', 'constant'}
        How the image is extended to twice its size; 'wrap' extends nothing.

    Examples
    --------
    >>> waves = np.array([[130, 90, 90, 90] * 2], np.uint8)  # 100, and waves of 0.25 and 0.5
    >>> gf.fft_notch(waves, (0, 0.25), 0.01)[0, :4]
    array([110,  90, 110,  90], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    transfer = bands.notch(frequencies, width, shape, order, radius=radius)
    return apply_transfer(call, transfer, mode, cval, same_result(call.dtype, dtype))


@operation(TOPIC, "float", whole_image)
def fft_laplacian(
    images: Array,
    *,
    mode: GridMode = "reflect",
    cval: float = 0,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The Laplacian, as the transfer function -4 pi^2 D^2.

    Parameters
    ----------
    mode : {'reflect', 'mirror', 'nearest', 'wrap', 'constant'}
        How the image is extended to twice its size; 'wrap' extends nothing.

    Examples
    --------
    >>> gf.fft_laplacian(np.array([[2, 0]], np.uint8), mode="wrap").round(2)
    array([[-9.87,  9.87]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    units = _Units.of(spacing, call.axes)
    gains = bands.laplacian() if spacing is None else bands.laplacian() * units.finest**-2
    return apply_transfer(
        call, gains, mode, cval, float_result(call.dtype, dtype), spacing=units.relative
    )


@operation(TOPIC, "same", whole_image, {"cutoff": 0.05})
def homomorphic(
    images: Array,
    cutoff: float | None = None,
    low: float = 0.5,
    high: float = 2,
    *,
    radius: float | None = None,
    mode: GridMode = "reflect",
    cval: float = 0,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Even out the lighting and raise the contrast, by filtering log(1 + x).

    The gain goes from `low` to `high` along a Gaussian highpass. `low` is also a power of the
    brightness, so the result is dark: ask for dtype='float32', and `rescale` it with
    percentiles=(1, 99), as a few highlights grow very bright.

    Parameters
    ----------
    cutoff : float
        In cycles per pixel: 0.5 is the Nyquist frequency.
    low : float
        The gain of slow changes, such as those of lighting.
    high : float
        The gain of detail.
    radius : float, optional
        In place of `cutoff`: the same in samples of the transformed grid, the textbook's D0.
    mode : {'reflect', 'mirror', 'nearest', 'wrap', 'constant'}
        How the image is extended to twice its size; 'wrap' extends nothing.

    Examples
    --------
    >>> gf.homomorphic(np.full((1, 4), 99, np.uint8), 0.1)
    array([[9, 9, 9, 9]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    units = _Units.of(spacing, call.axes)
    transfer = bands.emphasis(units.per_pixel("cutoff", cutoff), low, high, radius=radius)
    result = same_result(call.dtype, dtype)
    detour = through_logarithm(call.dtype, result, cval)
    return apply_transfer(call, transfer, mode, cval, result, detour=detour, spacing=units.relative)

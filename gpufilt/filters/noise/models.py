"""Noise that touches every sample: additive, multiplicative, periodic, a sensor's and a film's."""

import math

from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import one_pixel
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.noise.generator import (
    TOPIC,
    Distribution,
    Sample,
    key_of,
    parse_distribution,
    run_model,
)
from gpufilt.lang.elementary import expm1, power, sin_cos_of_turns
from gpufilt.lang.values import Value, fma, maximum, where


def _drawn(sample: Sample, method: str) -> Value:
    scale, offset, order, multiplies = map(sample.parameter, range(4))
    noise = fma(sample.standard(method, order), scale, offset)
    return where(multiplies > 0, sample.value * noise, sample.value + noise)


def _periodic(sample: Sample) -> Value:
    # Phases are 64-bit fractions of a turn: they wrap by themselves, and stay exact far from 0.
    down, across, start = (sample.parameter(index, "uint64") for index in range(3))
    phase = sample.row.astype("uint64") * down + sample.column.astype("uint64") * across + start
    bits = 8 * sample.value.dtype.itemsize
    turns = (phase >> (64 - bits)).astype(f"int{bits}").astype(sample.kind) * 2.0**-bits
    return fma(sin_cos_of_turns(turns)[0], sample.parameter(3), sample.value)


def _sensor(sample: Sample, is_linear: bool) -> Value:
    gain, gamma, shot, read = map(sample.parameter, range(4))
    response = sample.value
    if not is_linear:
        size = power(abs(response), gamma)
        response = where(response < 0, -size, size)
    signal, (first, second) = gain * response, sample.gaussians()
    noise = fma(shot * maximum(signal, 0).apply("sqrt"), first, read * second)
    return where(abs(signal) < math.inf, signal + noise, signal)


def _grain(sample: Sample) -> Value:
    growth = expm1(sample.gaussians()[0] * sample.parameter(0))
    return where(
        abs(sample.value) < math.inf, fma(sample.value + 1, growth, sample.value), sample.value
    )


def _apply_drawn(
    call: Call,
    distribution: Distribution,
    numbers: tuple[float | None, float, int],
    seed: int | None,
    dtype: DTypeLike | None,
    multiplies: bool,
) -> Array:
    scale, offset, order = numbers
    method, order = parse_distribution(distribution, order)
    if scale is None:
        unit = "a share of the pixel, such as 0.1" if multiplies else "in grey levels, such as 10"
        raise TypeError(f"scale is required: the noise's strength, {unit}")
    scale, offset = checks.number("scale", scale, 0), checks.number("offset", offset)
    key = key_of(seed, f"{distribution} factor" if multiplies else distribution)
    result = same_result(call.dtype, dtype)
    return run_model(call, result, key, _drawn, (method,), (scale, offset, order, multiplies))


@operation(TOPIC, "same", one_pixel, {"scale": 10, "seed": 1})
def add_noise(
    images: Array,
    distribution: Distribution = "gaussian",
    scale: float | None = None,
    offset: float = 0,
    order: int = 2,
    *,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Add random noise: x + offset + scale v.

    Parameters
    ----------
    distribution : {'gaussian', 'laplace', 'uniform', 'rayleigh', 'exponential', 'erlang'}
        That of v, in its standard form; 'uniform' runs from -1 to 1.
    scale : float
        Required. In the image's own grey levels; for 'gaussian', the standard deviation.
    offset : float
        Added to every sample.
    order : int
        For 'erlang': how many exponentials are summed, at most 1000.
    seed : int, optional
        From 0 to 2**64 - 1. One seed gives the same noise on every device.

    Examples
    --------
    >>> noisy = gf.add_noise(np.full((200, 200), 100, np.uint8), scale=10, seed=1)
    >>> round(noisy.mean()), round(noisy.std())
    (100, 10)
    """
    call = Call(images, channel_axis, out)
    return _apply_drawn(call, distribution, (scale, offset, order), seed, dtype, multiplies=False)


@operation(TOPIC, "same", one_pixel, {"scale": 0.1, "seed": 1})
def multiply_noise(
    images: Array,
    distribution: Distribution = "gaussian",
    scale: float | None = None,
    offset: float = 1,
    order: int = 2,
    *,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Multiply by random noise, as speckle does: x (offset + scale v).

    Parameters
    ----------
    distribution : {'gaussian', 'laplace', 'uniform', 'rayleigh', 'exponential', 'erlang'}
        That of v, as in `add_noise`.
    scale : float
        Required. As a share of the pixel's value.
    offset : float
        The factor where v is 0.
    order : int
        For 'erlang': how many exponentials are summed, at most 1000.
    seed : int, optional
        From 0 to 2**64 - 1. One seed gives the same noise on every device.

    Examples
    --------
    >>> round(gf.multiply_noise(np.full((200, 200), 50.0), scale=0.1, seed=1).std())
    5
    """
    call = Call(images, channel_axis, out)
    return _apply_drawn(call, distribution, (scale, offset, order), seed, dtype, multiplies=True)


@operation(TOPIC, "same", one_pixel, {"frequency": (0.1, 0.2), "amplitude": 20})
def add_periodic_noise(
    images: Array,
    frequency: tuple[float, float],
    amplitude: float,
    phase: float = 0,
    *,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Add a wave: amplitude sin(2 pi (f_row i + f_col j) + phase) at row i and column j.

    Parameters
    ----------
    frequency : (f_row, f_col)
        In cycles per pixel, each from -0.5 to 0.5.
    amplitude : float
        In the image's own grey levels.
    phase : float
        In radians.
    seed : int, optional
        Taken as by every noise model, though a wave has nothing random.

    Examples
    --------
    >>> gf.add_periodic_noise(np.full((1, 6), 100, np.uint8), (0, 0.25), 20)
    array([[100, 120, 100,  80, 100, 120]], dtype=uint8)
    """
    call = Call(images, channel_axis, out)
    parts = checks.pair("frequency", frequency, "(f_row, f_col)")
    turns = [checks.number("frequency, in cycles per pixel,", part, -0.5, 0.5) for part in parts]
    turns.append(checks.number("phase", phase) / math.tau % 1)
    parameters = [round(turn * 2**64) % 2**64 for turn in turns]
    amplitude = checks.number("amplitude", amplitude)
    key, result = key_of(seed, "periodic"), same_result(call.dtype, dtype)
    return run_model(call, result, key, _periodic, (), (*parameters, amplitude))


@operation(TOPIC, "same", one_pixel, {"read": 2, "seed": 1})
def add_sensor_noise(
    images: Array,
    gain: float = 1,
    gamma: float = 1,
    shot: float = 1,
    read: float = 0,
    *,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Add a photodetector's noise, which grows with the light: s + shot sqrt(s) v1 + read v2.

    The signal s is gain x^gamma, and v1 and v2 are independent standard Gaussians. A negative x
    keeps its sign, and gets read noise only.

    Parameters
    ----------
    gain : float
        The detector's gain.
    gamma : float
        The exponent of its response.
    shot : float
        The strength of the photon noise; 1 suits an image that counts photons.
    read : float
        The standard deviation of the electronics' noise, in grey levels.
    seed : int, optional
        From 0 to 2**64 - 1. One seed gives the same noise on every device.

    Examples
    --------
    >>> round(gf.add_sensor_noise(np.full((200, 200), 400, np.uint16), seed=1).std())
    20
    """
    call = Call(images, channel_axis, out)
    gain, gamma = checks.number("gain", gain, 0), checks.positive("gamma", gamma)
    parameters = (gain, gamma, checks.number("shot", shot, 0), checks.number("read", read, 0))
    key, result = key_of(seed, "sensor"), same_result(call.dtype, dtype)
    return run_model(call, result, key, _sensor, (gamma == 1,), parameters)


@operation(TOPIC, "same", one_pixel, {"scale": 0.1, "seed": 1})
def add_film_grain(
    images: Array,
    scale: float,
    *,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Add film grain: Gaussian noise in the density, log(1 + x).

    Parameters
    ----------
    scale : float
        The standard deviation in density; 0.1 changes a bright pixel by about a tenth.
    seed : int, optional
        From 0 to 2**64 - 1. One seed gives the same noise on every device.

    Examples
    --------
    >>> round(gf.add_film_grain(np.full((200, 200), 99, np.uint8), 0.1, seed=1).std())
    10
    """
    call = Call(images, channel_axis, out)
    parameters = (checks.number("scale", scale, 0),)
    key, result = key_of(seed, "grain"), same_result(call.dtype, dtype)
    return run_model(call, result, key, _grain, (), parameters)

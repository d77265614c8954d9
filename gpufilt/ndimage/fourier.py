"""Filters on a spectrum that the caller has computed. Each is a product of gains along the axes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt.core.arrays import Array
from gpufilt.ndimage.arguments import each, one_axis
from gpufilt.ndimage.arrays import Output, beside, on_any_array

_Gains = Callable[[np.ndarray[Any, Any]], np.ndarray[Any, Any]]


def _multiplied(
    gains_of: _Gains, allowed: str, input: Array, lengths: Any, n: int, axis: int, output: Any
) -> Array:
    """``gains_of`` takes cycles per length. ``allowed`` has the codes of the result's dtypes."""
    own = input.dtype.char if input.dtype.char in allowed else allowed[0]
    target = Output.of(np.dtype(own) if output is None else output, input)
    if target.dtype.char not in allowed or (input.dtype.kind == "c" and target.dtype.kind != "c"):
        raise RuntimeError(f"output type not supported: {target.dtype}")
    axis, lengths = one_axis(axis, input.ndim), each(lengths, input.ndim, "the filter's size")
    # All axes but the last share one table, so the spectrum takes two passes.
    tables = [np.ones(()), np.ones(())]
    for at, (side, length) in enumerate(zip(input.shape, lengths, strict=True)):
        is_half = at == axis and n >= 0
        cycles = np.arange(side) / n if is_half else np.fft.fftfreq(max(side, 1))[:side]
        gains = gains_of(float(length) * cycles) if side > 1 else np.ones(side)
        is_last = at == input.ndim - 1
        tables[is_last] = tables[is_last] * gains.reshape(-1, *[1] * (input.ndim - 1 - at))
    kind = target.dtype if any(x.dtype.kind == "c" for x in tables) else target.part
    result = input * beside(input, tables[1].astype(kind), "gains")
    if input.ndim > 1:
        result *= beside(input, tables[0].astype(kind), "gains")
    return target.deliver(result)


def _gaussian(cycles: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    return np.exp(-2 * (np.pi * cycles) ** 2)


def _turn(cycles: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    return np.exp(-2j * np.pi * cycles)


@on_any_array
def fourier_gaussian(
    input: Array, sigma: Any, n: int = -1, axis: int = -1, output: Any = None
) -> Array:
    """A Gaussian blur. For a real FFT along ``axis``, ``n`` is the length before it."""
    return _multiplied(_gaussian, "dfFD", input, sigma, n, axis, output)


@on_any_array
def fourier_uniform(
    input: Array, size: Any, n: int = -1, axis: int = -1, output: Any = None
) -> Array:
    """The mean of a box. For a real FFT along ``axis``, ``n`` is the length before it."""
    return _multiplied(np.sinc, "dfFD", input, size, n, axis, output)


@on_any_array
def fourier_shift(
    input: Array, shift: Any, n: int = -1, axis: int = -1, output: Any = None
) -> Array:
    """A shift. For a real FFT along ``axis``, ``n`` is the length before it."""
    return _multiplied(_turn, "DF", input, shift, n, axis, output)

"""Transfer functions that hold an array: a point spread function, or the gains themselves."""

import hashlib
import math
from functools import partial
from typing import Any

import numpy as np

from gpufilt.core import checks
from gpufilt.core.arrays import Array, device_name, library, on_gpu, upload
from gpufilt.core.interchange import adopt
from gpufilt.core.windows import host_matrix
from gpufilt.filters.frequency.function import Response, Traits, Transfer
from gpufilt.filters.frequency.grid import Grid, Points, centred
from gpufilt.filters.frequency.transforms import forward

_LEAST_TOTAL = 1e-12  # as a share of the weights' magnitudes; less is rounding


def from_psf(psf: Array, normalize: bool = False) -> Transfer:
    """The response of a point spread function, or of any mask.

    Parameters
    ----------
    psf : 2-D array
        Centred as in `gpufilt.convolve`, at ``[rows // 2, columns // 2]``.
    normalize : bool
        Divide it by its sum first.
    """
    psf = adopt(psf, "psf")
    weights = host_matrix(psf, "psf", psf.ndim if psf.ndim in (1, 3) else 2).astype(np.float64)
    if not np.isfinite(weights).all():
        raise ValueError("psf must be finite, but it holds NaN or infinity")
    with np.errstate(over="ignore"):
        magnitude = np.abs(weights).sum()
    if magnitude == math.inf:
        raise ValueError("psf is too large for a Fourier transform: its sum overflows")
    if checks.flag("normalize", normalize):
        if abs(weights.sum()) <= _LEAST_TOTAL * magnitude:
            raise ValueError("psf cannot be normalised, as it sums to 0")
        weights /= weights.sum()
    return response_of(weights, psf_shapes=(psf.shape,))


def from_array(gains: Array) -> Transfer:
    """A copy of real or complex `gains`, centred as by ``fftshift``, for grids of their shape."""
    table = checked_table(gains, "gains")
    table = table.get() if on_gpu(table) else table.copy()
    return lookup_in(table, "gains", _digest(table))


def response_of(weights: np.ndarray[Any, Any], text: str = "", **traits: Any) -> Transfer:
    """The response of float64 ``weights``, which nobody will change, on grids of any size."""
    gain = float(np.abs(weights).sum())
    odd = np.pad(weights, [(0, 1 - side % 2) for side in weights.shape])
    even = all(np.abs(odd - np.flip(odd, axis)).sum() <= 1e-14 * gain for axis in range(odd.ndim))
    return Transfer(
        text or f"from_psf(<{'x'.join(map(str, weights.shape))} array>)",
        partial(_transform, weights, even),
        Traits(even, gain, digest=_digest(weights))._replace(**traits),
    )


def checked_table(gains: Any, name: str) -> Array:
    table = adopt(gains, name)
    if table.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a transfer function or an array of numbers, not {gains!r}")
    if not 1 <= table.ndim <= 3 or table.size == 0:
        raise ValueError(
            f"{name} must be a 2-D array (3-D for volumes) that is not empty, not {table.shape}"
        )
    return table


def lookup_in(table: Array, name: str, digest: str | None = None) -> Transfer:
    """The function whose centred gains are ``table``, which stays where it is."""
    ends = (
        [library(table).abs(table).max()] if table.dtype.kind == "c" else [table.min(), table.max()]
    )
    gain = max(abs(float(end)) for end in ends)
    if not math.isfinite(gain):
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
    return Transfer(
        f"from_array(<{'x'.join(map(str, table.shape))} array>)",
        partial(_look_up, table, name),
        Traits(False, gain, hermitian=False, digest=digest, grid_shapes=(table.shape,)),
    )


def _transform(weights: np.ndarray[Any, Any], even: bool, grid: Grid) -> Response:
    xp, sides = library(grid.like), grid.shape
    weights = weights.reshape((1,) * (len(sides) - weights.ndim) + weights.shape)
    # Weights beyond the grid wrap around, which samples their response exactly.
    folded = np.zeros(np.minimum(weights.shape, grid.shape))
    np.add.at(folded, np.ix_(*map(np.mod, map(np.arange, weights.shape), grid.shape)), weights)
    places = [
        centred(side)[:limit] % limit for side, limit in zip(weights.shape, grid.shape, strict=True)
    ]
    plane = xp.zeros(grid.shape)
    plane[tuple(upload(plane, own) for own in np.ix_(*places))] = upload(plane, folded)
    half = forward(plane, len(sides))
    # A true zero must not come out as rounding noise, which an inverse filter would divide by.
    noise = 4e-16 * float(np.abs(weights).sum())

    def response(points: Points) -> Array:
        *others, columns = points.indices
        beyond = columns % sides[-1] > sides[-1] // 2

        def picked(sign: int) -> Array:
            rows = [sign * own % side for own, side in zip(others, sides, strict=False)]
            return points.pick(half, [*rows, np.abs(columns)])

        gains = picked(1)
        if beyond.any():
            gains = xp.where(upload(half, beyond), picked(-1).conj(), gains)
        gains = gains.real if even else gains
        return xp.where(xp.abs(gains.real) + xp.abs(gains.imag) <= noise, 0, gains)

    return response


def _look_up(table: Array, name: str, grid: Grid) -> Response:
    if not on_gpu(table):
        table = upload(grid.like, table)
    if device_name(table) != device_name(grid.like):
        raise ValueError(
            f"{name} is on {device_name(table)} but the images are on "
            f"{device_name(grid.like)}; move one with gpufilt.to_device"
        )
    table = table.reshape(grid.shape)
    wide = np.complex128 if table.dtype.kind == "c" else np.float64

    def response(points: Points) -> Array:
        pairs = zip(points.indices, grid.shape, strict=True)
        return points.pick(table, [own + side // 2 for own, side in pairs]).astype(wide)

    return response


def _digest(values: np.ndarray[Any, Any]) -> str:
    return hashlib.sha256(values.dtype.str.encode() + values.tobytes()).hexdigest()[:24]

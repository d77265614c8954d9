"""A blur, however it was given, as a point spread function."""

from typing import Any

import numpy as np

from gpufilt.core.interchange import adopt
from gpufilt.core.windows import host_matrix
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.filters.frequency.arguments import as_transfer
from gpufilt.filters.frequency.function import Transfer
from gpufilt.filters.frequency.grid import Grid, Points, centred
from gpufilt.filters.frequency.optics import PointSpread

TOPIC = "Restoration"

_FIRST_GRID = 32
_MOST_GRID_SAMPLES = 1 << 24
_AMPLE_GRID_SAMPLES, _MOST_IMAGES_WIDE = 1 << 20, 8
_FAINT = 1e-3  # of the peak: where a model's response ends
_FAINT_RIPPLE = 0.02  # the same for one that rings, as a streak between the pixels does


def point_spread(psf: Any, image: tuple[int, ...], axes: int, is_light: bool = False) -> Host:
    """With odd sides and an axis for each of the ``image``'s, centred as in ``convolve``.

    ``is_light`` refuses negative weights, and takes those of a model's ripples away.
    """
    if isinstance(psf, Transfer | str):
        model = as_transfer("psf", psf)
        is_held = isinstance(model, PointSpread) and model.ndim >= len(image)
        weights = (
            model.psf
            if isinstance(model, PointSpread) and is_held
            else _response(model, image, axes)
        )
        weights = weights * (weights > -weights.min()) if is_light else weights
    else:
        array = adopt(psf, "psf")
        weights = host_matrix(array, "psf", array.ndim if array.ndim in (1, 3) else 2).astype(float)
        if array.ndim != axes:
            raise ValueError(
                f"psf must be a {axes}-D array, as spatial_dims is {axes}; not shape {array.shape}"
            )
    if weights.ndim > len(image):
        raise ValueError(f"psf is a volume's, but spatial_dims is {axes}")
    if not np.isfinite(weights).all():
        raise ValueError("psf must be finite, but it holds NaN or infinity")
    if not weights.any():
        raise ValueError("psf must hold some light, but it is all zero")
    if is_light and weights.min() < 0:
        raise ValueError(
            f"psf must not be negative for Richardson-Lucy, but it holds {weights.min():g}; "
            "clip a measured one at 0"
        )
    if (weights / abs(weights).max()).sum() <= 1e-9 * np.count_nonzero(weights):
        raise ValueError(f"psf must have a positive sum, as a blur has, not {weights.sum():g}")
    weights = np.pad(weights, [(0, 1 - side % 2) for side in weights.shape])
    return _trimmed(weights, weights != 0)


def _trimmed(weights: Host, matters: Host) -> Host:
    """The least box around the centre that holds all that matters."""
    kept = []
    for side, places in zip(weights.shape, np.nonzero(matters), strict=True):
        reach = min(int(abs(places - side // 2).max(initial=0)), (side - 1) // 2)
        kept.append(slice(side // 2 - reach, side // 2 + reach + 1))
    return weights[tuple(kept)]


def _response(model: Transfer, image: tuple[int, ...], axes: int) -> Host:
    """The impulse response, on a grid that grows until it holds it."""
    if model._traits.grid_shapes:
        raise ValueError("psf must be a point spread function or a model, not an array of gains")
    side = _FIRST_GRID
    while True:
        shape = (1, side) if axes == 1 else (side,) * axes
        grid = Grid(shape, tuple(max(x, 1) for x in image), np.empty(0))
        with np.errstate(all="ignore"):
            gains = model._on_grid(grid)(Points(grid, tuple(map(centred, shape))))
        whole = np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(np.broadcast_to(gains, shape))).real)
        peak = abs(whole).max()
        weights = _trimmed(
            whole, abs(whole) > max(_FAINT * peak, min(-whole.min(), _FAINT_RIPPLE * peak))
        )
        if 2 * max(weights.shape) <= side or (2 * side) ** axes > _MOST_GRID_SAMPLES:
            return weights * (whole.sum() / weights.sum() if weights.sum() else 1)
        if side**axes >= _AMPLE_GRID_SAMPLES and side >= _MOST_IMAGES_WIDE * 2 * max(image) > 0:
            raise ValueError(
                f"psf={model} spreads over more than {side // 2} pixels, and may be at most "
                f"{_MOST_IMAGES_WIDE} times as wide as the image, whose shape is {image}"
            )
        side *= 2

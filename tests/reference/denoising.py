"""Block by block and sample by sample, in float64."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft


def _blocks(plane):
    return sliding_window_view(np.pad(np.asarray(plane, float), 7, "symmetric"), (8, 8))


def _dct(blocks):
    return fft.dctn(blocks, axes=(-2, -1), norm="ortho")


def shrink(plane, deviations, factor=2.7, guide=None):
    coefficients = _dct(_blocks(plane))
    levels = factor * _blocks(np.broadcast_to(deviations, plane.shape)).mean((2, 3), keepdims=True)
    if guide is None:
        gains = (abs(coefficients) > levels).astype(float)
    else:
        power = _dct(_blocks(guide)) ** 2
        gains = power / (power + levels**2)
    gains[..., 0, 0] = 1
    weights = 1 / (gains**2).sum((2, 3))
    blocks = fft.idctn(coefficients * gains, axes=(2, 3), norm="ortho")
    sums, totals = np.zeros((2, plane.shape[0] + 14, plane.shape[1] + 14))
    for i, j in np.ndindex(8, 8):
        place = np.s_[i : i + weights.shape[0], j : j + weights.shape[1]]
        sums[place] += weights * blocks[..., i, j]
        totals[place] += weights
    return (sums / totals)[7:-7, 7:-7]


def measures(plane, step):
    """What ``measure_blocks`` gives for one plane."""
    blocks = sliding_window_view(plane.astype(float), (8, 8))[::step, ::step]
    power, order = _dct(blocks) ** 2, np.add.outer(range(8), range(8))
    bands = [*((n, n) for n in range(1, 9)), (9, 10), (11, 14)]
    energies = [power[..., (low <= order) & (order <= high)].mean(-1) for low, high in bands]
    corners = [blocks[..., i : i + 3, j : j + 3] for i in (0, 5) for j in (0, 5)]
    flat = np.any([np.ptp(corner, axis=(2, 3)) == 0 for corner in corners], axis=0)
    ends, ties = (
        (blocks.min((2, 3)), blocks.max((2, 3))),
        np.maximum(*((np.diff(blocks, axis=x) == 0).sum((2, 3)) for x in (2, 3))),
    )
    return np.array([*energies, blocks.mean((2, 3)), *ends, flat, ties])


def impulses(plane, low, high):
    """Where a sample has an impulse's value and is in no saturated region."""
    windows = sliding_window_view(np.pad(plane, 3, "reflect"), (7, 7))
    alike = windows == plane[..., None, None]
    in_square = sliding_window_view(alike, (4, 4), axis=(2, 3)).all((4, 5)).any((2, 3))
    return np.isin(plane, (low, high)) & ~in_square & (alike.sum((2, 3)) < 33)


def psnr(clean, image, top=255):
    return 10 * np.log10(top**2 / max(np.mean((clean.astype(float) - image) ** 2), 1e-20))


def wave(shape, frequency, amplitude, phase=0.0):
    rows, columns = np.indices(shape[:2])
    values = amplitude * np.sin(2 * np.pi * (frequency[0] * rows + frequency[1] * columns) + phase)
    return values[..., None] if len(shape) == 3 else values


def as_uint8(values):
    return np.clip(np.rint(values), 0, 255).astype(np.uint8)


def salted(rng, image, amount, low=0, high=255):
    draws = rng.random(image.shape)
    return np.where(draws < amount / 2, low, np.where(draws < amount, high, image)).astype(
        image.dtype
    )

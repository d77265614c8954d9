"""The transforms of 8x8 blocks, as the tables that ``filter_groups`` takes."""

import functools
from typing import NamedTuple

import numpy as np

from gpufilt.backends.primitives.frequency import BLOCK
from gpufilt.filters.denoising.sinusoids import Host

WINDOW = np.kaiser(BLOCK, 2)
"""A block's pixels count less towards its rim, where the transform's errors gather."""

_SPLINE_LOWPASS = (3, -3, -22, 22, 128, 128, 22, -22, -3, 3)


class Basis(NamedTuple):
    transforms: Host
    overlaps: Host
    mixing: Host
    """How much of each DCT coefficient's variance each of its own coefficients takes."""

    def variances(self, spectra: Host) -> Host:
        """From DCT variances, (..., 8, 8), to those of this basis, (..., 64)."""
        return (self.mixing @ spectra @ self.mixing.T).reshape(*spectra.shape[:-2], BLOCK**2)


def cosine_matrix() -> Host:
    return _unit_rows(np.cos(np.outer(np.arange(BLOCK), np.arange(BLOCK) + 0.5) * np.pi / BLOCK))


@functools.cache
def cosines() -> Basis:
    return _basis(cosine_matrix())


@functools.cache
def wavelets() -> Basis:
    """The spline wavelet 1.5 of Cohen, Daubechies and Feauveau, on a block that wraps around."""
    smooth, details = np.eye(BLOCK), list[Host]()
    while len(smooth) > 1:
        details.insert(0, smooth[::2] - smooth[1::2])
        shifted = [np.roll(smooth, 4 - at, axis=0)[::2] for at in range(len(_SPLINE_LOWPASS))]
        smooth = np.tensordot(_SPLINE_LOWPASS, shifted, 1)
    return _basis(_unit_rows(np.vstack([smooth, *details])))


def _unit_rows(matrix: Host) -> Host:
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def _basis(forward: Host) -> Basis:
    inverse = WINDOW[:, None] * np.linalg.inv(forward)
    transforms = [[x.T.repeat(BLOCK, axis=1), np.tile(x.T, BLOCK)] for x in (forward, inverse)]
    lags = [(forward[:, lag:] * forward[:, : BLOCK - lag]).sum(axis=1) for lag in range(BLOCK + 1)]
    overlaps = np.einsum("iu,jv->ijuv", lags, lags).reshape(BLOCK + 1, BLOCK + 1, BLOCK**2)
    mixing = (forward @ cosine_matrix().T) ** 2
    return Basis(np.array(transforms, np.float32), overlaps.astype(np.float32), mixing)

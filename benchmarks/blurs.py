"""Blurred crops, and the yardstick for deconvolution."""

from typing import Any

import numpy as np
from scipy import fft, signal
from scipy.sparse import linalg

from benchmarks.cameras import Photograph

_WEIGHTS = np.geomspace(1e-3, 1, 10)


def blurred_crop(scene: Photograph, psf: Photograph, noise: float) -> tuple[Photograph, Photograph]:
    """The part of a grey scene whose blur is known, and that blur with seeded noise."""
    image = signal.fftconvolve(scene, psf, "valid")
    top, left = (side // 2 for side in psf.shape)
    clean = scene[top : top + image.shape[0], left : left + image.shape[1]]
    return clean, np.random.default_rng(0).normal(image, noise)


def best_laplacian_wiener(image: Photograph, psf: Photograph, clean: Photograph) -> Photograph:
    """The Laplacian-regularised filter at its best weight. It too takes the outside as unknown."""
    shape = [
        fft.next_fast_len(a + b + 16, True) for a, b in zip(image.shape, psf.shape, strict=True)
    ]
    margins = [(0, a - b) for a, b in zip(shape, image.shape, strict=True)]
    gains = fft.rfft2(psf, shape)
    down, across = np.ix_(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))
    gains *= np.exp(2j * np.pi * (down * (psf.shape[0] // 2) + across * (psf.shape[1] // 2)))
    roughness = (2 * np.cos(2 * np.pi * down) + 2 * np.cos(2 * np.pi * across) - 4) ** 2
    values = np.pad(image, margins, "constant", constant_values=image.mean())
    unseen = np.pad(np.zeros(image.shape, bool), margins, constant_values=True)

    def restored(weight: float) -> Photograph:
        divisor = abs(gains) ** 2 + weight * roughness

        def misfit(grid: Photograph) -> Any:
            return fft.irfft2(fft.rfft2(grid) * weight * roughness / divisor, shape)[unseen]

        def of_outside(outside: Photograph) -> Any:
            grid = np.zeros(shape)
            grid[unseen] = outside
            return misfit(grid)

        system = linalg.LinearOperator((unseen.sum(),) * 2, of_outside, dtype=float)
        values[unseen] -= linalg.cg(system, misfit(values), maxiter=60)[0]
        whole = fft.irfft2(fft.rfft2(values) * gains.conj() / divisor, shape)
        return np.asarray(whole[: image.shape[0], : image.shape[1]])

    return min(
        map(restored, _WEIGHTS[::-1].tolist()), key=lambda x: float(((x - clean) ** 2).sum())
    )

"""The named denoisers and Richardson-Lucy, by plain loops over their definitions."""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal


def _shifts(radii):
    return list(product(*(range(-radius, radius + 1) for radius in radii)))


def bilateral(image, sigma_spatial, sigma_range, radius, mode="edge"):
    """The image has its channels last."""
    axes = image.ndim - 1
    padded = np.pad(image.astype(float), [(radius, radius)] * axes + [(0, 0)], mode)
    sums, weights = 0, 0
    for shift in _shifts([radius] * axes):
        if (distance := np.dot(shift, shift)) <= radius**2:
            other = padded[
                *(
                    slice(radius + at, radius + at + n)
                    for at, n in zip(shift, image.shape, strict=False)
                )
            ]
            difference = ((other - image) ** 2).sum(-1, keepdims=True)
            weight = np.exp(-distance / (2 * sigma_spatial**2) - difference / (2 * sigma_range**2))
            sums, weights = sums + weight * other, weights + weight
    return sums / weights


def nl_means(image, sigma, patch, search):
    """The image has its channels last."""
    axes, near, far = image.ndim - 1, patch // 2, search // 2
    margin = 2 * near + far
    padded = np.pad(image.astype(float), [(margin, margin)] * axes + [(0, 0)], "reflect")
    patches = sliding_window_view(padded, (patch,) * axes, range(axes))
    width = 7.4 * (49 / patches[(0,) * axes].size) ** 0.3
    sums, weights = np.zeros(padded.shape), np.zeros(padded.shape)
    for corner in product(*(range(far, far + side + 2 * near) for side in image.shape[:-1])):
        own = tuple(slice(at, at + patch) for at in corner)
        for shift in _shifts([far] * axes):
            other, weight = patches[*np.add(corner, shift)], 0.14
            if any(shift):
                distance = np.mean((other - patches[corner]) ** 2) / sigma**2
                falloff = 0.15 * np.log(np.linalg.norm(shift))
                weight = min(max(1 - (distance - 1.45) / width - falloff, 0), 1) ** 8
            sums[own] += weight * np.moveaxis(other, 0, -1)
            weights[own] += weight
    inner = (slice(margin, -margin),) * axes
    return sums[inner] / weights[inner]


def tv_energy(result, image, weight):
    steps = [
        np.diff(result, axis=axis, append=result.take([-1], axis)) for axis in range(result.ndim)
    ]
    return ((result - image) ** 2).sum() / 2 + weight * np.linalg.norm(steps, axis=0).sum()


def outliers(image, size, sigmas, noise):
    """Each window's median, and by how many deviations the pixel exceeds it, less ``sigmas``."""
    windows = sliding_window_view(
        np.pad(image.astype(float), size // 2, "reflect"), (size,) * image.ndim
    )
    windows = windows.reshape(*image.shape, -1)
    median = np.median(windows, axis=-1)
    deviation = np.maximum(1.4826 * np.median(abs(windows - median[..., None]), axis=-1), noise)
    return median, image - median > sigmas * deviation, median - image > sigmas * deviation


def richardson_lucy(image, psf, iterations, background=0):
    """The scene is larger than the image by the reach of the psf, whose sides are odd."""
    psf = psf / psf.sum()
    seen = signal.correlate(np.ones(image.shape), psf, "full", "direct")
    scene = np.full(seen.shape, np.maximum(image - background, 0).mean())
    for _ in range(iterations):
        predicted = signal.convolve(scene.astype(float), psf, "valid", "direct") + background
        scene *= signal.correlate(image / predicted, psf, "full", "direct") / seen
    return scene[
        *(slice(side // 2, side // 2 + n) for side, n in zip(psf.shape, image.shape, strict=True))
    ]


def collaborative(plane, guide, step, most, radius, factor):
    """One pass of BM3D in the DCT, for noise of variance 1, as ``filter_groups`` defines it."""
    blocks, guides = (
        sliding_window_view(x.astype(float), (8, 8))
        for x in (plane, plane if guide is None else guide)
    )
    window, haar = np.outer(*[np.kaiser(8, 2)] * 2), np.ones((1, 1))
    while len(haar) < most:
        haar = np.vstack([np.kron(haar, [1, 1]), np.kron(np.eye(len(haar)), [1, -1])]) / 2**0.5
    atoms = fft.idctn(np.eye(64).reshape(64, 8, 8), axes=(1, 2), norm="ortho")
    sums, weights = np.zeros((2, *plane.shape))
    for own in product(*(range(0, side, step) for side in blocks.shape[:2])):
        places = [
            x
            for x in np.ndindex(blocks.shape[:2])
            if np.hypot(*np.subtract(x, own)) <= radius + 0.5
        ]
        places = sorted(
            places,
            key=lambda x: np.float32(((guides[x] - guides[own]) ** 2).sum()).view("i4") >> 11,
        )[:most]
        # A coefficient's variance is the squared length of what it takes from each pixel.
        takes = np.zeros((most, 64, *plane.shape))
        for member, (row, column) in enumerate(places):
            takes[:, :, row : row + 8, column : column + 8] += (
                haar[:, member, None, None, None] * atoms
            )
        variances = (takes**2).sum(axis=(2, 3))
        found, guiding = (
            np.tensordot(takes, x, 2) for x in (plane, plane if guide is None else guide)
        )
        power = guiding**2
        gains = (
            1.0 * (power > factor * variances)
            if guide is None
            else power / (power + factor * variances)
        )
        gains[0, 0] = 1
        for block, (row, column) in zip(
            np.tensordot(haar.T @ (found * gains), atoms, 1), places, strict=True
        ):
            sums[row : row + 8, column : column + 8] += block * window / (gains**2).sum()
            weights[row : row + 8, column : column + 8] += window / (gains**2).sum()
    return sums / weights

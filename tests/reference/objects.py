"""The definitions of the operations on objects, by SciPy or by brute force."""

import numpy as np
from scipy import ndimage


def label(image, connectivity=1):
    return ndimage.label(image, ndimage.generate_binary_structure(image.ndim, connectivity))[0]


def small(marks, min_size, connectivity=1):
    """Where the components of fewer than ``min_size`` marks are."""
    labels = label(marks, connectivity)
    return (np.bincount(labels.ravel()) < min_size)[labels] & (labels > 0)


def majority(values, pixels):
    """``values`` has each pixel's window on its first axis."""
    counts = (values[:, None] == values[None]).sum(1)
    most = counts.max(0)
    least = np.where(counts == most, values, values.max(0)).min(0)
    return np.where((values == pixels).sum(0) == most, pixels, least)


def paraboloid_opening(image, radius, spacing=1):
    """Over the finite pixels alone."""
    known = np.isfinite(image)
    places = np.argwhere(known) * spacing
    drops = ((places[:, None] - places[None]) ** 2).sum(-1) / (2 * radius)
    eroded = (image[known].astype(float) + drops).min(1)
    opened = np.zeros(image.shape)
    opened[known] = (eroded - drops).max(1)
    return opened

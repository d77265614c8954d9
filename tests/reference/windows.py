"""Windows and borders, by numpy.pad."""

import numpy as np

MODES = ["nearest", "reflect", "mirror", "wrap", "constant", "keep"]
PAD_MODES = {"nearest": "edge", "reflect": "symmetric", "mirror": "reflect", "wrap": "wrap"}


def shifted(image, offsets, mode="nearest", cval=0):
    """For each (row, column) offset, the pixel that far from each pixel of a 2-D image."""
    reach = max(max(abs(row), abs(column)) for row, column in offsets)
    if mode == "constant":
        padded = np.pad(image, reach, constant_values=np.array(cval).astype(image.dtype))
    else:
        padded = np.pad(image, reach, PAD_MODES["nearest" if mode == "keep" else mode])
    rows, columns = image.shape
    return np.stack([padded[reach + r :, reach + c :][:rows, :columns] for r, c in offsets])


def offsets_of(footprint):
    footprint = np.asarray(footprint)
    centre = np.array(footprint.shape) // 2
    return [tuple(place) for place in (np.argwhere(footprint) - centre).tolist()]


def with_frame_kept(result, image, offsets):
    """Mode "keep": the image itself wherever the window leaves it."""
    inside = shifted(np.ones(image.shape, bool), offsets, "constant", False).all(axis=0)
    return np.where(inside, result, image.astype(result.dtype))


def by_plane(function, images, *arguments, **keywords):
    """A function of one 2-D image over a batch, with channels found as "auto" finds them."""
    if images.ndim > 2 and images.shape[-1] <= 4:
        planes = _by_image(function, np.moveaxis(images, -1, 0), arguments, keywords)
        return np.moveaxis(planes, 0, -1)
    return _by_image(function, images, arguments, keywords)


def _by_image(function, images, arguments, keywords):
    if images.ndim == 2:
        return function(images, *arguments, **keywords)
    return np.stack([_by_image(function, image, arguments, keywords) for image in images])

"""Edges, labels and distances, on the photograph and on its dark parts as a mask."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks.cases import Peer, Race
from benchmarks.inputs import photograph
from benchmarks.peers import cupy_ndimage, cv2, ndimage, skimage

_LOW, _HIGH = 20, 40


def rows() -> Iterator[Race]:
    # OpenCV rounds the blurred image and the directions, so scikit-image is the judge.
    opencv = Peer("OpenCV", _opencv_canny, reference=_checked_edges)
    yield Race("canny 2 uint8", partial(photograph, "uint8"), _canny, [opencv], 1)
    for name, make in (("", _mask), (" of smooth shapes", _smooth_mask)):
        for connectivity in (1, 2):
            opencv = Peer(
                "OpenCV", partial(_opencv_labels, 4 * connectivity), comparable=_in_reading_order
            )
            cupy = Peer("CuPy", partial(_cupy_labels, connectivity), comparable=_in_reading_order)
            ours = partial(gf.label, connectivity=connectivity)
            yield Race(f"label {connectivity}{name}", make, ours, [opencv], 1, [cupy])
        opencv = Peer("OpenCV", _opencv_distances, 1e-3)
        cupy = Peer("CuPy", lambda mask: cupy_ndimage.distance_transform_edt(mask), 1e-3)
        yield Race(f"distance_transform{name}", make, gf.distance_transform, [opencv], 1.2, [cupy])


def _mask() -> Any:
    return (photograph("uint8") < 128).view(np.uint8)


def _smooth_mask() -> Any:
    return (gf.gaussian(photograph("uint8"), 4) < 128).view(np.uint8)


def _canny(image: Any) -> Any:
    return gf.canny(image, 2, _LOW, _HIGH)


def _opencv_canny(image: Any) -> Any:
    return cv2.Canny(cv2.GaussianBlur(image, (0, 0), 2), _LOW, _HIGH, L2gradient=True)


def _checked_edges(image: Any) -> Any:
    """Ours, unless more than the ties differ from scikit-image's."""
    ours, theirs = _canny(image), skimage.feature.canny(image, 2, _LOW, _HIGH)
    return ours if (ours != theirs).sum() <= 0.01 * theirs.sum() else theirs


def _opencv_labels(neighbours: int, mask: Any) -> Any:
    return cv2.connectedComponents(mask, connectivity=neighbours)[1]


def _cupy_labels(connectivity: int, mask: Any) -> Any:
    return cupy_ndimage.label(mask, ndimage.generate_binary_structure(2, connectivity))[0]


def _in_reading_order(labels: Any) -> Any:
    names, firsts = np.unique(np.append(0, labels), return_index=True)
    numbers = np.zeros(names[-1] + 1, np.int32)
    numbers[names[np.argsort(firsts)]] = range(len(names))
    return numbers[labels]


def _opencv_distances(mask: Any) -> Any:
    return cv2.distanceTransform(mask, cv2.DIST_L2, cv2.DIST_MASK_PRECISE)

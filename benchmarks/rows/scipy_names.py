"""gpufilt.ndimage beside SciPy, and under the scikit-image functions that are built on SciPy."""

from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import gpufilt as gf
from benchmarks.cases import Filter, Peer, Race
from benchmarks.inputs import photograph
from benchmarks.peers import cupy_ndimage, ndimage, skimage

_CALLS = [
    ("median_filter", 5, "float32", 200),
    ("gaussian_filter", 2, "float32", 10),
    ("uniform_filter", 9, "float32", 10),
    ("grey_opening", 9, "float32", 10),
    ("gaussian_filter", 2, "uint8", None),
    ("uniform_filter", 9, "uint8", None),
    ("sobel", 0, "float32", None),
    ("binary_opening", None, "bool", None),
]

# Each with the tolerance for its result.
_IN_SKIMAGE: dict[str, tuple[Filter, float]] = {
    "filters.gaussian": (lambda x: skimage.filters.gaussian(x, 2), 1e-6),
    "filters.median": (lambda x: skimage.filters.median(x, skimage.morphology.disk(3)), 0),
    "filters.sobel": (lambda x: skimage.filters.sobel(x), 1e-6),
    "morphology.white_tophat": (
        lambda x: skimage.morphology.white_tophat(x, skimage.morphology.disk(7)),
        0,
    ),
    "feature.corner_harris": (lambda x: skimage.feature.corner_harris(x), 1e-4),
    "feature.canny": (lambda x: skimage.feature.canny(x.astype(np.float64), 2), 0),
}


def rows() -> Iterator[Race]:
    for name, argument, dtype, target in _CALLS:
        ours, scipy, cupy = (
            partial(_call, x, name, argument) for x in (None, ndimage, cupy_ndimage)
        )
        tolerance = 1e-5 * (dtype == "float32" and name[:3] not in ("med", "gre"))
        make = partial(photograph, dtype) if dtype != "bool" else lambda: photograph("uint8") > 99
        peer = Peer("SciPy", scipy, tolerance, 512 if name == "median_filter" else None)
        title = " ".join(map(str, filter(None, ("ndimage", name, argument, dtype))))
        yield Race(title, make, ours, [peer], target, [Peer("CuPy", cupy, tolerance or 2)])
    for name, (function, tolerance) in _IN_SKIMAGE.items():
        make, peer = partial(photograph, "float32", 1024), Peer("on SciPy", function, tolerance)
        yield Race(f"ndimage under skimage.{name}", make, partial(_swapped, function), [peer])


def _call(module: Any, name: str, argument: Any, image: Any) -> Any:
    return getattr(module or gf.ndimage, name)(image, argument)


def _swapped(function: Filter, image: Any) -> Any:
    ours = {name: getattr(gf.ndimage, name) for name in gf.ndimage.__all__}
    with mock.patch.multiple("scipy.ndimage", **ours):
        return function(gf.to_device(image, "cpu"))  # scikit-image takes NumPy arrays alone

"""Local thresholds, and the rolling ball."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import gpufilt as gf
from benchmarks.cases import Peer, Race
from benchmarks.inputs import DTYPES, photograph


def rows() -> Iterator[Race]:
    for dtype in DTYPES:
        make = functools.partial(photograph, dtype)
        white = 1 if dtype == "float32" else np.iinfo(dtype).max
        ours = functools.partial(gf.sauvola, size=25)
        exact = functools.partial(_sauvola_in_float64, white=white)
        peer = Peer("scikit-image", functools.partial(_sauvola, white=white), reference=exact)
        yield Race(f"sauvola 25 {dtype}", make, ours, [peer], 30)
        # On float32, scikit-image rounds the ball's heights to the spacing of floats near 50.
        peer = Peer("scikit-image", _rolling_ball, 4e-6, crop=808, frame=50)
        yield Race(f"rolling_ball 50 {dtype}", make, gf.rolling_ball, [peer], 30)


def _sauvola(image: Any, white: float) -> Any:
    from skimage.filters import threshold_sauvola

    return image > threshold_sauvola(image, 25, r=white / 2)


def _sauvola_in_float64(image: Any, white: float) -> Any:
    """On float32, scikit-image's own rounding puts some pixels on the other side."""
    return _sauvola(image.astype(np.float64), white).astype(image.dtype) * white


def _rolling_ball(image: Any) -> Any:
    from skimage.restoration import rolling_ball

    return rolling_ball(image, radius=50)

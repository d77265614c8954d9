"""Running a pixel program that knows where each sample lies."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.lang.pixel import PixelProgram

POSITION_TYPES = (np.dtype(np.uint32),) * 5


@primitive
def run_positioned(
    images: Array,
    out: Array,
    program: PixelProgram,
    corners: np.ndarray[Any, Any],
    parameters: Sequence[float] = (),
) -> None:
    """Run ``program`` at every sample of images with at most four channels.

    Its inputs are the sample and five uint32: its column, row and channel, and two words that name
    its image. ``corners``, a host array shaped (images, 5), holds those of each first sample.
    """

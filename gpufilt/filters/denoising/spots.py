"""Giving stars, beads and other spots back the light that shrinkage took from them.

A spot's light is spread over many small coefficients, of which each looks like noise. A matched
filter sees it whole. Where one stands clear of its surroundings, the part of what was removed that
has a spot's shape is put back: one number for each spot, and so hardly any noise.
"""

import math

import numpy as np

from gpufilt.backends.primitives.frequency import BLOCK
from gpufilt.backends.primitives.programs import run_window
from gpufilt.core.arrays import Array, empty, upload
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT32
from gpufilt.filters.denoising.sinusoids import Host
from gpufilt.filters.linear.smoothing import gaussian
from gpufilt.lang.values import Value, maximum, where
from gpufilt.lang.window import Taps, WindowProgram

_WIDTH = 1.2  # of the matched filter, in pixels
_NOISE_WIDTH = 3  # of the area in which the removed noise is measured
_LEAST_CONTRAST = 3.6  # over the highest point of a ring, in standard deviations
_BRIGHT = 5  # times that: a brighter spot loses next to nothing
_RING = ((0, 4), (3, 3), (4, 0), (3, -3), (0, -4), (-3, -3), (-4, 0), (-3, 3))
_NEIGHBOURS = ((0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1))
# From the smoothed loss at a spot's middle to its whole loss, and a little for wider spots.
_FLUX = 4 * math.pi * _WIDTH**2 * 1.2


def _peaks(smooth: Taps, variance: Taps) -> Value:
    centre = smooth[0, 0]
    contrast = centre - maximum(*(smooth[at] for at in _RING))
    is_top = centre > maximum(*(smooth[at] for at in _NEIGHBOURS))
    is_clear = (contrast > 0) & (contrast * contrast > variance[0, 0])
    is_faint = contrast * contrast < variance[0, 0] * _BRIGHT**2
    return where(is_top & is_clear & is_faint, centre.tracer.constant(-_FLUX, FLOAT32), 0)


def _smoothed(planes: Array, width: float) -> Array:
    return gaussian(planes, width, truncate=3, mode="reflect", channel_axis=None)


def keep_spots(noisy: Array, change: Array, spectra: Host) -> None:
    """Mend ``change``. Both are (channels, stacks, frames, rows, columns).

    ``spectra`` has the DCT variances of the first channel, which finds the spots.
    """
    gains = np.exp(-((np.pi * _WIDTH * (np.arange(BLOCK) + 0.5) / BLOCK) ** 2))
    shares = (spectra * np.outer(gains, gains)).sum(axis=(1, 2)) / spectra.sum(axis=(1, 2))
    bars = _smoothed(change[0] * change[0], _NOISE_WIDTH)
    bars *= upload(noisy, (shares * _LEAST_CONTRAST**2).astype(FLOAT32).reshape(-1, 1, 1, 1))
    marks = empty(noisy, bars.shape, FLOAT32)
    *inputs, out = (
        x.reshape(-1, *x.shape[2:], 1) for x in (_smoothed(noisy[0], _WIDTH), bars, marks)
    )
    run_window(inputs, [out], WindowProgram(_peaks, staged=FLOAT32), Border.everywhere("reflect"))
    losses = _smoothed(change, _WIDTH)
    losses *= marks
    change += _smoothed(losses, _WIDTH)

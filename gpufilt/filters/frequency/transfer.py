"""Transfer functions, for `frequency_filter`, `degrade`, `inverse_filter` and `wiener`.

Each function here builds a `Transfer`, which can be evaluated on any grid, plotted, multiplied by
another and turned into a mask. Frequencies are in cycles per pixel.

>>> blur = gf.transfer.motion(15, angle=30) * gf.transfer.defocus(2)
>>> print(blur)
motion(length:15;angle:30)*defocus(radius:2)
>>> gf.transfer.parse("motion(15;30)*defocus(2)") == blur
True
"""

from gpufilt.filters.frequency.bands import (
    bandpass,
    bandreject,
    emphasis,
    highpass,
    laplacian,
    lowpass,
    notch,
)
from gpufilt.filters.frequency.blurs import defocus, gaussian_blur, motion, turbulence
from gpufilt.filters.frequency.function import Transfer
from gpufilt.filters.frequency.optics import airy, widefield
from gpufilt.filters.frequency.parsing import parse
from gpufilt.filters.frequency.tables import from_array, from_psf

__all__ = [
    "Transfer",
    "airy",
    "bandpass",
    "bandreject",
    "defocus",
    "emphasis",
    "from_array",
    "from_psf",
    "gaussian_blur",
    "highpass",
    "laplacian",
    "lowpass",
    "motion",
    "notch",
    "parse",
    "turbulence",
    "widefield",
]

"""The lower envelope of parabolas on the GPU."""

import numpy as np

from gpufilt.backends.cuda.launching import SHARED_BYTES, Kernel, longs
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array, empty
from gpufilt.core.tiling import budget_of

_THREADS, _WARP = 256, 32  # as in envelope.cu
_PLACES_PER_THREAD = 8
_LONGEST = 2**30 - 1
_MOST_BLOCKS = 2**31 - 1


def lower_envelope(
    heights: Array, out: Array, curvature: float, root: float | None = None, apexes: Array = None
) -> None:
    outer, length, inner = out.shape
    if length > _LONGEST:
        raise ValueError(f"on a GPU an image may have {_LONGEST} pixels a side, not {length}")
    held = length * (out.itemsize + 4)
    fits, lines = held <= SHARED_BYTES, outer * inner
    most = min(_MOST_BLOCKS if fits else max(budget_of(out) // held, 1), lines)
    spare = out if fits else empty(out, (most, 2 * length), out.dtype)
    types = f"{c_type(heights.dtype)}, {c_type(out.dtype)}, {str(fits).lower()}"
    for first in range(0, lines, most):
        Kernel("envelope.cu", f"lower_envelope<{types}>").launch(
            min(most, lines - first),
            1,
            min(-(-length // (_PLACES_PER_THREAD * _WARP)) * _WARP, _THREADS),
            heights,
            out,
            empty(out, (1,), np.int32) if apexes is None else apexes,
            spare,
            longs(first, length, inner),
            out.dtype.type(curvature),
            out.dtype.type(root or 0),
            np.int32(apexes is not None),
            shared=held if fits else 0,
        )

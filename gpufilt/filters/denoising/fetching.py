"""Bringing what a batch's measurements found to the host, with one wait for the device."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from gpufilt.backends.devices import to_device
from gpufilt.core.arrays import Array, library, on_gpu
from gpufilt.core.dtypes import FLOAT64
from gpufilt.filters.denoising.sinusoids import Host


def fetch(*groups: Sequence[Array]) -> list[list[Host]]:
    """Groups of real arrays, as float64 on the host."""
    arrays = [array.astype(FLOAT64, copy=False) for group in groups for array in group]
    if arrays and on_gpu(arrays[0]):
        joined = to_device(library(arrays[0]).concatenate([x.ravel() for x in arrays]), "cpu")
        ends = pairwise(accumulate((array.size for array in arrays), initial=0))
        arrays = [joined[a:b].reshape(x.shape) for x, (a, b) in zip(arrays, ends, strict=True)]
    return [arrays[a:b] for a, b in pairwise(accumulate(map(len, groups), initial=0))]

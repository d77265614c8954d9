"""Transforms over the last three axes. Otherwise they are like those of ``frequency``."""

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array


@primitive("transforms")
def volume_fft(volumes: Array) -> Array:
    """The unnormalised DFT of float volumes: columns 0 to ``columns // 2``."""


@primitive("transforms")
def inverse_volume_fft(spectrum: Array, columns: int) -> Array:
    """The volumes whose ``volume_fft`` is ``spectrum``, which is destroyed."""


@primitive("transforms")
def cosine_filtered(volumes: Array, gains: Array) -> Array:
    """Float volumes, which are destroyed, with their DCT-II multiplied by real ``gains``."""

"""By cuFFT."""

from gpufilt.backends.cuda.frequency.fourier import transformed
from gpufilt.core.arrays import Array

_AXES = (-3, -2, -1)


def volume_fft(volumes: Array) -> Array:
    return transformed("rfftn", volumes, axes=_AXES)


def inverse_volume_fft(spectrum: Array, columns: int) -> Array:
    shape = (*spectrum.shape[-3:-1], columns)
    return transformed("irfftn", spectrum, shape, _AXES, overwrite_x=True)


def cosine_filtered(volumes: Array, gains: Array) -> Array:
    cosines = transformed("dctn", volumes, axes=_AXES, overwrite_x=True)
    cosines *= gains
    return transformed("idctn", cosines, axes=_AXES, overwrite_x=True)

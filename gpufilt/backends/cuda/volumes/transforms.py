"""By cuFFT, whose plans ``frequency.fourier`` keeps within bounds."""

from gpufilt.backends.cuda.frequency.fourier import drop_old_plans, scipy_fft
from gpufilt.core.arrays import Array, clean

_AXES = (-3, -2, -1)


def volume_fft(volumes: Array) -> Array:
    spectrum = clean(scipy_fft().rfftn(clean(volumes), axes=_AXES))
    drop_old_plans(spectrum)
    return spectrum


def inverse_volume_fft(spectrum: Array, columns: int) -> Array:
    shape = (*spectrum.shape[-3:-1], columns)
    return clean(scipy_fft().irfftn(clean(spectrum), shape, _AXES, overwrite_x=True))


def cosine_filtered(volumes: Array, gains: Array) -> Array:
    cosines = scipy_fft().dctn(volumes, axes=_AXES, overwrite_x=True)
    cosines *= gains
    drop_old_plans(cosines)
    return clean(scipy_fft().idctn(cosines, axes=_AXES, overwrite_x=True))

"""By SciPy's pocketfft."""

import scipy.fft

from gpufilt.backends.cpu.threads import thread_count
from gpufilt.core.arrays import Array
from gpufilt.core.forks import unforked

_AXES = (-3, -2, -1)
_CYCLES_PER_SAMPLE = 8


def volume_fft(volumes: Array) -> Array:
    with unforked:  # A fork ends pocketfft's threads, in the parent too.
        return scipy.fft.rfftn(volumes, axes=_AXES, workers=_workers(volumes))


def inverse_volume_fft(spectrum: Array, columns: int) -> Array:
    # irfftn would do the first steps into a temporary.
    workers = _workers(spectrum)
    with unforked:
        spectrum = scipy.fft.ifftn(spectrum, axes=_AXES[:2], overwrite_x=True, workers=workers)
        return scipy.fft.irfft(spectrum, columns, workers=workers)


def cosine_filtered(volumes: Array, gains: Array) -> Array:
    with unforked:
        cosines = scipy.fft.dctn(volumes, axes=_AXES, overwrite_x=True, workers=_workers(volumes))
        cosines *= gains
        return scipy.fft.idctn(cosines, axes=_AXES, overwrite_x=True, workers=_workers(volumes))


def _workers(array: Array) -> int:
    return thread_count(array.size * _CYCLES_PER_SAMPLE)

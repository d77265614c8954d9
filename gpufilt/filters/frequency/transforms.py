"""The real FFT over the last two or three axes."""

from gpufilt.backends.primitives.frequency import inverse_real_fft, real_fft
from gpufilt.backends.primitives.volumes import inverse_volume_fft, volume_fft
from gpufilt.core.arrays import Array


def forward(planes: Array, axes: int) -> Array:
    return volume_fft(planes) if axes == 3 else real_fft(planes)


def backward(spectrum: Array, shape: tuple[int, ...]) -> Array:
    """The planes of the spatial ``shape``. ``spectrum`` is destroyed."""
    return (inverse_volume_fft if len(shape) == 3 else inverse_real_fft)(spectrum, shape[-1])

"""Clamped window sums on the GPU."""

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.clamping import runs_of
from gpufilt.backends.cuda.launching import Kernel, integers, planes
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array, upload
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import staged_value
from gpufilt.core.windows import Window

# As in clamped_sums.cu.
_THREADS = 128
_STRETCH = 4 * _THREADS

_runs: DeviceCache[Array] = DeviceCache(16, 64 << 20)


def clamped_sums(
    images: Array,
    low: Array,
    high: Array,
    out: Array,
    window: Window,
    border: Border,
    shift: int = 0,
    top: int = 0,
) -> None:
    count, rows, columns, channels = out.shape
    runs = _runs.get(images, window, lambda: upload(images, runs_of(window)))
    Kernel("clamped_sums.cu", f"clamped_sums<{c_type(images.dtype)}, {c_type(out.dtype)}>").launch(
        rows * -(-columns * channels // _STRETCH),
        count,
        _THREADS,
        images,
        low,
        high,
        out,
        planes(images, border, out, top),
        staged_value(border.cval, images.dtype, images.dtype),
        integers(len(runs), window.margins.above, window.margins.left, shift),
        runs,
    )

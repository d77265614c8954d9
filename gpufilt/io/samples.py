"""Grey scales, and moving samples from one to another."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt.core import dtypes
from gpufilt.core.dtypes import DType
from gpufilt.io.errors import damaged

Pixels: TypeAlias = np.ndarray[Any, Any]

_AT_ONCE = 2**16  # samples whose temporaries stay in the cache


class Depth(NamedTuple):
    """A type of sample: a dtype, or its first ``levels`` values."""

    dtype: DType
    levels: int | None = None

    @classmethod
    def unsigned(cls, levels: int) -> "Depth":
        """The narrowest type for the values from 0 to ``levels`` - 1."""
        dtype = np.min_scalar_type(levels - 1)
        return cls(dtype, None if levels == 256**dtype.itemsize else levels)

    @classmethod
    def of_bits(cls, bits: int) -> "Depth":
        return cls(np.dtype(bool)) if bits == 1 else cls.unsigned(2**bits)

    @property
    def white(self) -> int:
        if self.dtype.kind == "f":
            return 1
        return self.levels - 1 if self.levels else dtypes.limits(self.dtype)[1]

    @property
    def bits(self) -> int:
        return self.white.bit_length() if self.dtype.kind in "bu" else 8 * self.dtype.itemsize

    def __str__(self) -> str:
        if self.dtype.kind not in "bu":
            return self.dtype.name
        return f"{self.bits}-bit" if self.white == 2**self.bits - 1 else f"{self.levels}-level"


def rescaled(samples: Pixels, old: Depth, new: Depth) -> Pixels:
    """The same intensities on another grey scale: black stays black and white stays white."""
    if old == new:
        return samples
    if samples.dtype.kind in "bu" and samples.size > 256**samples.itemsize:
        table = _scaled(np.arange(256**samples.itemsize), old, new)
        return table[samples.view(f"u{samples.itemsize}")]
    return _scaled(samples, old, new)


def _scaled(samples: Pixels, old: Depth, new: Depth) -> Pixels:
    values = samples.astype(np.float64) * new.white / old.white
    return values.astype(new.dtype) if new.dtype.kind == "f" else saturated(values, new)[0]


def saturated(samples: Pixels, new: Depth) -> tuple[Pixels, Pixels]:
    """The nearest values of an integer type, and where they were clipped. NaN becomes 0."""
    if samples.size <= _AT_ONCE:
        return _saturated(samples, new)
    result, clipped = np.empty(samples.shape, new.dtype), np.empty(samples.shape, bool)
    step = _AT_ONCE * len(samples) // samples.size
    for start in range(0, len(samples), max(step, 1)):
        part = slice(start, start + step) if step else start
        result[part], clipped[part] = saturated(samples[part], new)
    return result, clipped


def _saturated(samples: Pixels, new: Depth) -> tuple[Pixels, Pixels]:
    low, high = dtypes.limits(new.dtype)[0], new.white
    if samples.dtype.kind != "f":
        least, greatest = dtypes.limits(samples.dtype)
        inside = np.clip(samples, max(low, least), min(high, greatest))
        return inside.astype(new.dtype, copy=False), inside != samples
    exact = np.promote_types(samples.dtype, np.float32 if new.dtype.itemsize <= 2 else np.float64)
    rounded = np.rint(samples, dtype=exact)
    # As a float, the greatest 64-bit integer rounds up and out of range.
    inside = np.clip(rounded, low, high if float(high) == high else np.nextafter(float(high), 0))
    clipped = inside != rounded
    result = np.nan_to_num(inside, copy=False).astype(new.dtype)
    if float(high) != high:
        result[rounded > inside] = high
    return result, clipped


def unpack_bits(rows: Pixels, bits: int, count: int) -> Pixels:
    """``count`` samples from each row of bytes; ``bits`` divides 8, and high bits come first."""
    if bits == 8:
        return rows[:, :count]
    if bits == 1:
        return np.unpackbits(rows, axis=1, count=count)
    shifts = np.arange(8 - bits, -1, -bits, dtype=np.uint8)
    return (rows[..., None] >> shifts & (2**bits - 1)).reshape(len(rows), -1)[:, :count]


def pack_bits(rows: Pixels, bits: int) -> Pixels:
    """Each row of samples as whole bytes, high bits first."""
    if bits > 1:
        size = rows.itemsize
        octets = np.ascontiguousarray(rows, f">u{size}").view(np.uint8)
        digits = np.unpackbits(octets, axis=1).reshape(len(rows), -1, 8 * size)
        rows = digits[..., -bits:].reshape(len(rows), -1)
    return np.packbits(rows, axis=1)


def is_grey(colours: Pixels) -> bool:
    return bool((colours[..., 1:3] == colours[..., :1]).all())


def is_table(palette: Pixels) -> bool:
    """Whether it is more than the even ramp by which some formats store grey."""
    steps = np.diff(palette[:, 0].astype(int))
    return not is_grey(palette) or bool(steps.size and np.ptp(steps) > 1)


def expand_palette(indices: Pixels, palette: Pixels) -> Pixels:
    if indices.max() >= len(palette):
        raise damaged(f"a pixel has colour {indices.max()} of a palette of {len(palette)}")
    colours = np.empty((*indices.shape, palette.shape[1]), palette.dtype)
    step = max(2**16 // indices.shape[1], 1)  # take() widens every index to 64 bits.
    for top in range(0, len(indices), step):
        palette.take(indices[top : top + step], 0, colours[top : top + step], "clip")
    return colours


def for_codec(pixels: Pixels) -> Pixels:
    """C-ordered, with the usual strides even on axes of length 1, as the codecs demand."""
    return pixels.ravel().reshape(pixels.shape)

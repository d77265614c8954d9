"""Turning TIFF's palettes, YCbCr and L*a*b* into RGB."""

import numpy as np

from gpufilt.io.errors import damaged
from gpufilt.io.ifd import Directory
from gpufilt.io.samples import Depth, Pixels, is_grey, saturated
from gpufilt.io.tiff.tags import COLOUR_MAP, ICC

_LUMA_WEIGHTS, _BLACK_AND_WHITE = 529, 532
_D50 = np.array([0.96422, 1, 0.82521], np.float32)
# With Bradford's adaptation from D50.
_SRGB_FROM_XYZ = np.array(
    [[3.13386, -1.61687, -0.49061], [-0.97877, 1.91614, 0.03345], [0.07195, -0.22899, 1.40524]],
    np.float32,
)


def palette_of(tags: Directory) -> Pixels:
    """One row for each colour, in 8 bits where the 16 that TIFF stores hold no more."""
    if COLOUR_MAP not in tags:
        raise damaged("a page has no palette for its indices")
    palette = np.array(tags[COLOUR_MAP].numbers, np.uint16).reshape(3, -1).T
    if is_grey(palette) and ICC not in tags:  # An ICC profile would be for RGB.
        palette = palette[:, :1]
    if palette.max() < 256:  # Some writers forget to scale.
        return np.ascontiguousarray(palette, np.uint8)
    if (palette % 257).any() and (palette % 256).any():
        return np.ascontiguousarray(palette)
    return np.ascontiguousarray(palette >> 8, np.uint8)


def rgb_from_ycbcr(samples: Pixels, tags: Directory) -> Pixels:
    def ratios(code: int, default: list[float]) -> Pixels:
        numbers = np.array(tags[code].numbers if code in tags else [], np.float32)
        return numbers[::2] / numbers[1::2] if numbers.size else np.array(default, np.float32)

    weights = ratios(_LUMA_WEIGHTS, [0.299, 0.587, 0.114])
    zero, full = ratios(_BLACK_AND_WHITE, [0, 255, 128, 255, 128, 255]).reshape(3, 2).T
    scale = np.array([255, 127, 127], np.float32) / (full - zero)
    luma, blueness, redness = np.moveaxis((samples - zero) * scale, -1, 0)
    red, blue = luma + redness * (2 - 2 * weights[0]), luma + blueness * (2 - 2 * weights[2])
    green = (luma - weights[0] * red - weights[2] * blue) / weights[1]
    return saturated(np.dstack([red, green, blue]), Depth.of_bits(8))[0]


def rgb_from_lab(samples: Pixels, is_signed: bool) -> Pixels:
    """sRGB of the same dtype. TIFF's own a* and b* are signed, and ICC's are offset."""
    depth, unit = Depth(samples.dtype), 256 ** (samples.itemsize - 1)
    lightness = samples[..., 0] * np.float32(100 / (depth.white if is_signed else 255 * unit))
    offset = samples[..., 1:] ^ (128 * unit) if is_signed else samples[..., 1:]
    a, b = np.moveaxis(offset / np.float32(unit) - 128, -1, 0)
    y = (lightness + 16) / 116
    roots = np.dstack([y + a / 500, y, y - b / 200])
    xyz = np.where(roots > 6 / 29, roots**3, (roots - 4 / 29) * (108 / 841)) * _D50
    # Not a matrix product, whose rounding could depend on the size of the region.
    light = sum(xyz[..., [axis]] * _SRGB_FROM_XYZ[:, axis] for axis in range(3))
    light = np.clip(light, 0, 1)
    encoded = np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)
    return saturated(encoded * depth.white, depth)[0]

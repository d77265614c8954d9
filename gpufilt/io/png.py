"""PNG."""

from typing import BinaryIO

import imagecodecs

from gpufilt.io.errors import check_size
from gpufilt.io.image import Image
from gpufilt.io.samples import Depth, rescaled


def read(file: BinaryIO, max_pixels: int) -> Image:
    data = file.read()
    check_size(int.from_bytes(data[16:20]), int.from_bytes(data[20:24]), 1, max_pixels)
    pixels = imagecodecs.png_decode(data)
    return Image.from_frames(pixels, pixels.ndim == 3)


def write(file: BinaryIO, image: Image, quality: int) -> list[str]:
    pixels = rescaled(image.pixels, image.depth, Depth.of_bits(max(8, image.depth.bits)))
    file.write(imagecodecs.png_encode(pixels.copy(), 1, strategy=3, filter=16))
    return []

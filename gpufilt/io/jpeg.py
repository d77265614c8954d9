"""JPEG."""

from typing import BinaryIO

import numpy as np
import PIL.Image
from PIL.JpegImagePlugin import JpegImageFile

from gpufilt.io.errors import check_size
from gpufilt.io.image import Image


def read(file: BinaryIO, max_pixels: int) -> Image:
    picture = JpegImageFile(file)
    check_size(*picture.size, 1, max_pixels)
    pixels = np.array(picture)
    return Image.from_frames(pixels, pixels.ndim == 3)


def write(file: BinaryIO, image: Image, quality: int) -> list[str]:
    PIL.Image.fromarray(image.pixels).save(file, "JPEG", quality=quality)
    return []

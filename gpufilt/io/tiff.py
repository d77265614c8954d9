"""TIFF."""

from typing import BinaryIO

import tifffile

from gpufilt.io.errors import check_size
from gpufilt.io.image import Image


def read(file: BinaryIO, max_pixels: int) -> Image:
    with tifffile.TiffFile(file) as tiff:
        page, series = tiff.pages[0], tiff.series[0]
        check_size(page.imagewidth, page.imagelength, len(tiff.pages), max_pixels)
        return Image.from_frames(series.asarray(), series.axes.endswith("S"))


def write(file: BinaryIO, image: Image, quality: int) -> list[str]:
    tifffile.imwrite(file, image.pixels, photometric="rgb" if image.colour == "rgb" else None)
    return []

"""The small copies of the old pixels that hide in metadata. They are remade or removed."""

import re
import struct
from dataclasses import replace

import imagecodecs
import numpy as np

from gpufilt.io import exif
from gpufilt.io.image import Image
from gpufilt.io.pyramids import Shrinking
from gpufilt.io.samples import Depth, Pixels, for_codec, rescaled

THUMBNAIL_SIDE = 160
_XMP_PICTURES = rb"xmp:Thumbnails|xap:Thumbnails|GImage:Data|xmpNote:HasExtendedXMP"
_IN_XMP = re.compile(
    rb"""<(%s)\b[^<>]*(?<!/)>(?:[^<]++|<(?!/?\1\b))*+</\1>|\s(?:%s)\s*=\s*(?:"[^"]*"|'[^']*')"""
    % (_XMP_PICTURES, _XMP_PICTURES)
)
_JPEG = re.compile(rb"(?s).\xd8\xff[\xc4\xdb\xe0\xe1].*?(?:\xff\xd9|\Z)")
_PHOTOSHOP_THUMBNAILS = (1033, 1036)


def noted(image: Image) -> Image:
    """``image``, just as it was stored, with the means to tell later whether it still is."""
    metadata, image = image.metadata, replace(image, others=tuple(map(noted, image.others)))
    if not (
        metadata.exif or metadata.native.describes_pixels() or _IN_XMP.search(metadata.xmp or b"")
    ):
        return image
    return replace(image, metadata=replace(metadata, checksum=_checksum(image)))


def _checksum(image: Image) -> int:
    return imagecodecs.deflate_crc32(for_codec(image.pixels).view(np.uint8)) ^ hash(
        image.pixels.shape
    )


def refreshed(image: Image) -> Image:
    """``image`` with no preview in its EXIF and XMP but of its own pixels.

    Its ``checksum`` is left only if the pixels are those that were read.
    """
    metadata, losses = image.metadata, list[str]()
    if metadata.checksum is not None and metadata.checksum != _checksum(image):
        metadata = replace(metadata, checksum=None)
    if metadata.xmp and metadata.checksum is None:
        metadata = replace(metadata, xmp=of_xmp(metadata.xmp, losses))
    block = metadata.exif
    if block and metadata.checksum is None:
        block, had_thumbnail = exif.without_thumbnail(block)
        block = without_pictures(block, losses)
        if had_thumbnail and (small := thumbnail(image)) is not None:
            block = exif.with_thumbnail(block, imagecodecs.jpeg8_encode(for_codec(small), 75))
        elif had_thumbnail:
            losses.append("the EXIF thumbnail was left out: it showed the input")
    metadata = replace(metadata, exif=block)
    return replace(image, metadata=metadata, losses=(*image.losses, *losses))


def thumbnail(image: Image) -> Pixels | None:
    """The first page, small and in 8-bit RGB; None if its samples have no such meaning."""
    frame = image.frames[0]
    if image.colour == "cmyk" or frame.dtype.kind not in "bu" or image.metadata.palette is not None:
        return None
    step = max(max(frame.shape[:2]) // (3 * THUMBNAIL_SIDE), 1)  # Some of the pixels will do.
    frame = frame[::step, ::step][..., [0, 1, 2] if image.colour == "rgb" else [0, 0, 0]]
    frame = rescaled(frame, image.depth, Depth.of_bits(8))
    scale = min(THUMBNAIL_SIDE / max(frame.shape[:2]), 1)
    shape = (*(max(round(side * scale), 1) for side in frame.shape[:2]), 3)
    whole = tuple(slice(0, side) for side in shape)
    return Shrinking(frame.shape, shape).region(frame.__getitem__, whole, np.empty(shape, np.uint8))


def without_pictures(data: bytes, losses: list[str]) -> bytes:
    """With zeros for each JPEG in it, as a maker's note may hold. Nothing moves."""

    def blank(found: re.Match[bytes]) -> bytes:
        if b"\xff\xda\0" not in found[0]:  # It has no scan, so it only looks like one.
            return found[0]
        losses.append("the preview in the maker's note was blanked: it showed the input")
        return bytes(len(found[0]))

    return _JPEG.sub(blank, data) if b"\xd8\xff" in data else data


def of_xmp(xmp: bytes, losses: list[str]) -> bytes:
    new = _IN_XMP.sub(b"", xmp)
    if new != xmp:
        losses.append("the pictures in its XMP were left out: they showed the input")
    return new


def of_photoshop(resources: bytes, losses: list[str]) -> bytes:
    """Photoshop's image resources, without its thumbnails."""
    kept, position = [], 0
    while resources[position : position + 4] == b"8BIM" and position + 12 <= len(resources):
        code, name_size = struct.unpack_from(">HB", resources, position + 4)
        body = position + 6 + (name_size + 2) // 2 * 2 + 4
        size = int.from_bytes(resources[body - 4 : body])
        end = body + size + size % 2
        if code in _PHOTOSHOP_THUMBNAILS:
            losses.append("Photoshop's thumbnail was left out: it showed the input")
        else:
            kept.append(resources[position:end])
        position = end
    return b"".join([*kept, resources[position:]])

"""JPEG XL. libjxl codes the pixels, always without loss."""

from dataclasses import dataclass, replace
from typing import BinaryIO

import imagecodecs

from gpufilt.io import exif
from gpufilt.io.boxes import box, boxes
from gpufilt.io.errors import RefusalError, check_size, truncated
from gpufilt.io.extents import announce_pictures
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.jpegxl_header import BLACK, Header, colour_encoding
from gpufilt.io.metadata import Metadata, Native
from gpufilt.io.samples import Depth, for_codec

_BARE = b"\xff\x0a"
_OF_THE_CODING = (b"JXL ", b"ftyp", b"jxll", b"jxli", b"jxlc", b"jxlp", b"jbrd")
_EFFORT = 2


@dataclass(frozen=True)
class Colours(Native):
    module = "jpegxl"
    encoding: str = ""
    is_grey: bool = False
    is_srgb: bool = True

    def names(self) -> list[str]:
        return [] if self.is_srgb else ["JPEG XL's colour space, which is not sRGB"]


def _parts(data: bytes) -> tuple[bytes, dict[bytes, bytes]]:
    """The codestream, and the other boxes."""
    if data.startswith(_BARE):
        return data, {}
    found = list(boxes(data))
    stream = b"".join(x[4 * (kind == b"jxlp") :] for kind, x in found if kind in (b"jxlc", b"jxlp"))
    others = {kind: x for kind, x in found if kind not in (*_OF_THE_CODING, b"brob")}
    packed = (x for kind, x in found if kind == b"brob")
    return stream, others | {x[:4]: bytes(imagecodecs.brotli_decode(x[4:])) for x in packed}


def read(file: BinaryIO, source: Source) -> Image:
    stream, others = _parts(file.read())
    header, losses = Header(stream), []
    check_size(header.width, header.height, 1, source.max_pixels)
    if any(extra.kind == BLACK for extra in header.extras):
        raise RefusalError("JPEG XL in CMYK is not supported; convert it with djxl")
    channels = (1 if header.is_grey else 3) + len(header.extras)
    announce_pictures(1, header.height, header.width, channels, header.bits)  # It counts no frames.
    try:
        pixels = imagecodecs.jpegxl_decode(stream)
    except RuntimeError as error:
        if "NEED_MORE_INPUT" in str(error):
            raise truncated("it ends before its last frame") from None
        raise
    if len(header.extras) > 1 or any(extra.kind for extra in header.extras):
        raise RefusalError("JPEG XL with other extra channels than alpha is not supported")
    plane = pixels.shape[-3:-1] if channels > 1 else pixels.shape[-2:]
    frames = pixels.reshape(-1, *plane, channels)
    check_size(header.width, header.height, len(frames), source.max_pixels)
    colour = header.colour
    if header.has_icc:  # The decoder gives such a lossy file as linear light.
        colour = colour_encoding(header.is_grey, header.is_xyb)
        losses.append("not kept: the ICC profile, which the decoder does not give")
    if len(frames) > 1:
        losses.append("not kept: the frame durations, which the decoder does not give")
    block, xmp = others.pop(b"Exif", None), others.pop(b"xml ", None)
    losses += [f"the box {ascii(kind)[1:]} was left out" for kind in others]
    metadata = Metadata(  # The codestream's orientation is the one that counts.
        exif=block and exif.reset_orientation(block[4 + int.from_bytes(block[:4]) :])[0],
        xmp=xmp and exif.upright_xmp(xmp),
        native=Colours(
            colour, header.is_grey, header.is_srgb or (header.has_icc and not header.is_xyb)
        ),
    )
    levels = Depth.unsigned(2**header.bits).levels if frames.dtype.kind == "u" else None
    image = Image.from_frames(frames, levels=levels, metadata=metadata, losses=tuple(losses))
    is_premultiplied = any(extra.is_premultiplied for extra in header.extras)
    return replace(image, extras=("premultiplied alpha",)) if is_premultiplied else image


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    metadata, frames, is_grey = image.metadata, image.frames, image.colour == "grey"
    data = imagecodecs.jpegxl_encode(
        for_codec(frames),
        lossless=True,
        effort=_EFFORT,
        bitspersample=image.depth.bits,
        usecontainer=True,
    )
    native, stream = metadata.native, _parts(bytes(data))[0]
    colour = colour_encoding(is_grey)
    if isinstance(native, Colours) and native.is_grey == is_grey:
        colour = native.encoding
    stream = Header(stream).mended(colour, "premultiplied alpha" in image.extras)
    file.writelines(box(*item) for item in boxes(bytes(data)) if item[0] in _OF_THE_CODING[:3])
    if metadata.exif:
        file.write(box(b"Exif", bytes(4), metadata.exif))
    file.writelines((box(b"xml ", metadata.xmp) if metadata.xmp else b"", box(b"jxlc", stream)))
    return []

"""JPEG 2000, as JP2 or as a bare codestream. OpenJPEG codes the pixels, always without loss."""

import math
import struct
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from gpufilt.io.boxes import box, boxes
from gpufilt.io.errors import RefusalError, check_size, damaged, truncated
from gpufilt.io.extents import announce_pictures
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import CHANNELS, Colour, Extra, Image
from gpufilt.io.metadata import Metadata, Native, Resolution
from gpufilt.io.samples import Depth, for_codec, rescaled

_START, _END = b"\xff\x4f\xff\x51", b"\xff\xd9"
_BARE = (".j2k", ".j2c", ".jpc")
_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_GEOTIFF = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
_SPACES = {"cmyk": 12, "rgb": 16, "grey": 17}
_PLAIN_SPACES = (12, 16, 17, 18)
_EXTRAS: dict[int, Extra] = {1: "alpha", 2: "premultiplied alpha"}
_KEPT = (b"uuid", b"xml ", b"asoc", b"uinf", b"jp2i", b"lbl ")


@dataclass(frozen=True)
class Boxes(Native):
    module = "jpeg2000"
    boxes: tuple[tuple[bytes, bytes], ...] = ()

    def names(self) -> list[str]:
        names = (
            "GeoJP2" if x.startswith(_GEOTIFF) else "JP2's XML and UUID boxes"
            for _, x in self.boxes
        )
        return list(dict.fromkeys(names))


def read(file: BinaryIO, source: Source) -> Image:
    data = file.read()
    outer = [(b"jp2c", data)] if data.startswith(_START) else list(boxes(data))
    streams = [content for kind, content in outer if kind == b"jp2c"]
    if not streams or _END not in streams[0][-64:]:
        raise truncated("it ends before the end of its codestream")
    if not streams[0].startswith(_START):
        raise damaged("its codestream has no header")
    right, bottom, left, top = struct.unpack_from(">4I", streams[0], 8)
    check_size(right - left, bottom - top, 1, source.max_pixels)
    depths = streams[0][42 : 42 + 3 * int.from_bytes(streams[0][40:42]) : 3]
    header = dict(reversed(list(boxes(dict(outer).get(b"jp2h", b"")))))
    space, losses = (
        header.get(b"colr", b""),
        ["further codestreams were left out"] * (len(streams) > 1),
    )
    icc = space[3:] if space[:1] in (b"\2", b"\3") else None
    if b"pclr" in header:
        if source.palette == "indices":
            raise RefusalError("the indices of a JPEG 2000 palette cannot be filtered")
        depths, icc = header[b"pclr"][3 : 3 + header[b"pclr"][2]], None
    bits = max(depth & 127 for depth in depths) + 1
    announce_pictures(1, bottom - top, right - left, len(depths), bits)
    # Given a profile, the decoder would convert the colours.
    pixels = imagecodecs.jpeg2k_decode(streams[0] if icc else data, planar=False)
    pixels, number = pixels.reshape(*pixels.shape[:2], -1), int.from_bytes(space[3:7])
    depth = (
        Depth.of_bits(bits) if pixels.dtype.kind == "u" and 1 < bits < 16 else Depth(pixels.dtype)
    )
    if bits == 1:
        pixels, depth = rescaled(pixels, Depth(pixels.dtype, 2), depth), depth
    if space[:1] == b"\1" and number not in _PLAIN_SPACES:
        losses.append(f"not kept: its colour space, number {number}")
    colour, extras = _meaning(
        pixels.shape[-1], header.get(b"cdef"), number, icc, data is streams[0]
    )
    kept = tuple(item for item in outer if item[0] in _KEPT and not item[1].startswith(_XMP))
    xmp = next((x[16:] for kind, x in outer if kind == b"uuid" and x.startswith(_XMP)), None)
    metadata = Metadata(icc, None, xmp, _resolution(header.get(b"res ", b"")), native=Boxes(kept))
    metadata = replace(metadata, had_palette=b"pclr" in header)
    image = Image.from_frames(
        pixels[None], levels=depth.levels, metadata=metadata, losses=tuple(losses)
    )
    return replace(image, colour=colour, extras=extras)


def _meaning(
    channels: int, definitions: bytes | None, space: int, icc: bytes | None, is_bare: bool
) -> tuple[Colour, tuple[Extra, ...]]:
    colour: Colour = (
        "grey" if channels < 3 or (space == _SPACES["grey"] and channels > 4) else "rgb"
    )
    if channels > 3 and (space == _SPACES["cmyk"] or (icc or b"")[16:20] == b"CMYK"):
        colour = "cmyk"
    further = range(CHANNELS[colour], channels)
    if definitions is None:  # A bare codestream cannot declare its alpha.
        return colour, ("alpha" if is_bare and len(further) == 1 else "data",) * len(further)
    kinds = {index: kind for index, kind, _ in struct.iter_unpack(">3H", definitions[2:])}
    return colour, tuple(_EXTRAS.get(kinds.get(index, 0), "data") for index in further)


def _resolution(content: bytes) -> Resolution | None:
    for _, fields in boxes(content):
        down, per_down, across, per_across, *powers = struct.unpack(">4H2b", fields)
        if down and per_down and across and per_across:
            y, x = down / per_down * 10.0 ** powers[0], across / per_across * 10.0 ** powers[1]
            return Resolution(x / 100, y / 100, "cm")
    return None


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    metadata, frame, bits = image.metadata, image.frames[0], image.depth.bits
    options: dict[str, Any] = {"codecformat": "j2k", "reversible": True, "planar": False}
    stream = imagecodecs.jpeg2k_encode(
        for_codec(image.pixels), 0, bitspersample=bits, mct=image.colour == "rgb", **options
    )
    kept = metadata.native.boxes if isinstance(metadata.native, Boxes) else ()
    if target.path.suffix.lower() in _BARE:
        file.write(stream)
        is_plain = image.colour != "cmyk" and image.extras in ((), ("alpha",))
        has_more = kept or metadata.icc or metadata.xmp or metadata.resolution or not is_plain
        return ["a bare codestream holds no metadata; write .jp2"] if has_more else []
    depth = bits - 1 | 128 * (frame.dtype.kind == "i")
    space = (
        b"\2\0\0" + metadata.icc if metadata.icc else b"\1\0\0" + _SPACES[image.colour].to_bytes(4)
    )
    header = [box(b"ihdr", struct.pack(">IIHBB2x", *frame.shape, depth, 7)), box(b"colr", space)]
    if image.extras:
        codes = {extra: code for code, extra in _EXTRAS.items()}
        rows = [(0, index + 1) for index in range(CHANNELS[image.colour])]
        rows += [(codes[x], 0) if x in codes else (65535, 65535) for x in image.extras]
        table = np.array([(index, *row) for index, row in enumerate(rows)], ">u2")
        header.append(box(b"cdef", len(rows).to_bytes(2), table.tobytes()))
    losses = []
    if metadata.resolution and metadata.resolution.unit:
        x, y = (100 * value for value in metadata.resolution.per("cm"))
        powers = [math.ceil(math.log10(value / 65535)) for value in (y, x)]
        down, across = (
            round(value / 10.0**power) for value, power in zip((y, x), powers, strict=True)
        )
        header.append(box(b"res ", box(b"resc", struct.pack(">4H2b", down, 1, across, 1, *powers))))
    elif metadata.resolution:
        losses.append("the resolution was left out: it has no unit")
    file.write(
        box(b"jP  ", b"\r\n\x87\n") + box(b"ftyp", b"jp2 \0\0\0\0jp2 ") + box(b"jp2h", *header)
    )
    file.writelines(box(*item) for item in kept)
    file.writelines(
        (box(b"uuid", _XMP, metadata.xmp) if metadata.xmp else b"", box(b"jp2c", stream))
    )
    return losses

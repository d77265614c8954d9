"""AVIF. libavif codes the pixels, always without loss; Pillow reads EXIF, XMP and the profile."""

import io
import struct
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin

from gpufilt.io import exif
from gpufilt.io.boxes import box, boxes
from gpufilt.io.errors import check_size, damaged, truncated
from gpufilt.io.extents import announce_pictures
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata, Native
from gpufilt.io.samples import Pixels, for_codec

_LOSSLESS, _SPEED = 100, 9
_SRGB, _UNSPECIFIED = (1, 13), (2, 2)


@dataclass(frozen=True)
class Colours(Native):
    module = "avif"
    codes: tuple[int, ...] = _SRGB
    """Of the primaries and the transfer function, in ITU-T H.273."""

    def names(self) -> list[str]:
        return (
            []
            if self.codes in (_SRGB, _UNSPECIFIED)
            else ["AVIF's colour space, which is not sRGB"]
        )


def _properties(data: bytes) -> list[tuple[bytes, bytes]]:
    """Those of the primary picture, in the order in which they apply."""
    top = dict(boxes(data))
    if b"meta" not in top:
        raise truncated("it ends before its description")
    meta = dict(boxes(top[b"meta"][4:]))
    groups = dict(boxes(meta[b"iprp"]))
    listed, table = list(boxes(groups[b"ipco"])), groups[b"ipma"]
    primary, name_size, size = (
        int.from_bytes(meta[b"pitm"][4:]),
        4 if table[0] else 2,
        1 + table[3] % 2,
    )
    position = 8
    while position + name_size < len(table):
        start = position + name_size + 1
        end = start + size * table[start - 1]
        if int.from_bytes(table[position : start - 1]) == primary:
            numbers = np.frombuffer(table[start:end], f">u{size}") % 2 ** (8 * size - 1)
            own = [listed[number - 1] for number in numbers if number]
            return own + [item for item in listed if item[0] == b"av1C"]  # A grid's is its tiles'.
        position = end
    raise damaged("it does not describe its picture")


def read(file: BinaryIO, source: Source) -> Image:
    data = file.read()
    properties = _properties(data)
    found = dict(reversed(properties))
    width, height = struct.unpack(">4xII", found[b"ispe"])
    check_size(width, height, 1, source.max_pixels)
    info: dict[Any, Any] = {}
    count, losses = 1, []
    with suppress(Exception):  # The decoder has the last word on damage.
        described = AvifImagePlugin.AvifImageFile(io.BytesIO(data))
        info, count = described.info, described.n_frames
    check_size(width, height, count, source.max_pixels)
    is_deep = int.from_bytes(found.get(b"av1C", b"")[2:3]) & 0x40
    announce_pictures(
        count, height, width, 4 if b"auxC" in data[:4096] else 3, 12 if is_deep else 8
    )
    pixels = imagecodecs.avif_decode(data)
    frames = pixels.reshape(count, height, width, -1)
    for kind, content in properties:
        frames = _transformed(frames, kind, content)
    if count > 1:
        losses.append("not kept: the frame durations")
    if b"tmap" in data[:4096]:
        losses.append("not kept: its gain map")
    space = next((x for kind, x in properties if kind == b"colr" and x[:4] == b"nclx"), None)
    block = info.get("exif", b"").removeprefix(b"Exif\0\0")
    metadata = Metadata(
        info.get("icc_profile"),
        exif.reset_orientation(block)[0] if len(block) > 26 else None,  # Or it has only that.
        exif.upright_xmp(info["xmp"]) if info.get("xmp") else None,
        native=Colours(struct.unpack_from(">HH", space, 4) if space else _UNSPECIFIED),
    )
    levels = None if frames.itemsize == 1 else 4096 if found[b"av1C"][2] & 0x20 else 1024
    levels = levels if levels is None or frames.max() < levels else None
    image = Image.from_frames(np.ascontiguousarray(frames), levels=levels, metadata=metadata)
    return replace(image, losses=tuple(losses))


def _transformed(frames: Pixels, kind: bytes, content: bytes) -> Pixels:
    """The decoder leaves cropping, turning and mirroring to its caller."""
    if kind == b"irot":
        return np.rot90(frames, content[0] & 3, (1, 2))
    if kind == b"imir":
        return np.flip(frames, 1 + (content[0] & 1))
    if kind != b"clap":
        return frames
    numbers = struct.unpack(">8i", content)
    width, height, across, down = (numbers[at] / numbers[at + 1] for at in range(0, 8, 2))
    top, left = (
        round((frames.shape[1] - height) / 2 + down),
        round((frames.shape[2] - width) / 2 + across),
    )
    cropped = frames[:, max(top, 0) : top + round(height), max(left, 0) : left + round(width)]
    return cropped if cropped.size else frames


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    native = image.metadata.native
    primaries, transfer = native.codes if isinstance(native, Colours) else _SRGB
    options = {"bitspersample": image.depth.bits, "primaries": primaries, "transfer": transfer}
    data = bytes(
        imagecodecs.avif_encode(for_codec(image.frames), _LOSSLESS, speed=_SPEED, **options)
    )
    icc, is_still = image.metadata.icc, len(image.frames) == 1
    file.write(_with_profile(data, icc) if icc and is_still else data)
    return ["not kept in an animated AVIF: the ICC profile"] if icc and not is_still else []


def _with_profile(data: bytes, icc: bytes) -> bytes:
    """A still of libavif's with one more property of its first item; the encoder takes none."""
    top, profile = dict(boxes(data)), box(b"colr", b"prof", icc)
    meta = dict(boxes(top[b"meta"][4:]))
    groups = dict(boxes(meta[b"iprp"]))
    table, number = bytearray(groups[b"ipma"]), len(list(boxes(groups[b"ipco"]))) + 1
    table.insert(11 + table[10], number)
    table[10] += 1
    meta[b"iprp"] = box(b"ipco", groups[b"ipco"], profile) + box(b"ipma", bytes(table))
    # Each item has one extent, which moves by what has been put before it.
    extents = (
        struct.pack(">6sII", item, offset + len(profile) + 1, size)
        for item, offset, size in struct.iter_unpack(">6sII", meta[b"iloc"][8:])
    )
    meta[b"iloc"] = meta[b"iloc"][:8] + b"".join(extents)
    top[b"meta"] = top[b"meta"][:4] + b"".join(box(*item) for item in meta.items())
    return b"".join(box(*item) for item in top.items())

"""WebP. libwebp decodes a still picture, and codes each frame of an animation.

Pillow would refuse a large file by a limit of its own, show a transparent canvas as black, and
merge equal frames.
"""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np

from gpufilt.io import animation
from gpufilt.io.errors import check_size, damaged, truncated
from gpufilt.io.extents import announce_pictures
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata
from gpufilt.io.samples import Pixels, for_codec

_ANIMATION, _XMP, _EXIF, _ALPHA, _ICC = 2, 4, 8, 16, 32
_DISPOSE, _NO_BLENDING = 1, 2
_PICTURE = (b"ALPH", b"VP8 ", b"VP8L")


def read(file: BinaryIO, source: Source) -> Image:
    data = file.read()
    if len(data) < (size := int.from_bytes(data[4:8], "little") + 8):
        raise truncated(f"it has {len(data)} of its {size} bytes")
    chunks = list(_chunks(data[12:size]))
    found, stored = dict(chunks), [body for kind, body in chunks if kind == b"ANMF"]
    (width, height), has_alpha = _canvas(found)
    check_size(width, height, len(stored) or 1, source.max_pixels)
    if stored:
        sizes = (_triples(body[6:12]) for body in stored)
        animation.check_painted(width, height, [(x + 1, y + 1) for x, y in sizes])
    announce_pictures(len(stored) or 1, height, width, 4 if stored or has_alpha else 3)
    durations, plays = None, 0
    if stored:
        shape = (len(stored), height, width, 4)
        frames = animation.compose(
            (_patch(body, width * height) for body in stored), shape, np.dtype("u1")
        )
        frames = frames if has_alpha else animation.without_opaque_alpha(frames)
        durations = tuple(float(_triples(body[12:15])[0]) for body in stored)
        plays = int.from_bytes(found[b"ANIM"][4:6], "little")
    else:
        frames = imagecodecs.webp_decode(data, hasalpha=has_alpha)[None]
    exif = found[b"EXIF"].removeprefix(b"Exif\0\0") if b"EXIF" in found else None
    metadata = Metadata(found.get(b"ICCP"), exif, found.get(b"XMP "), None, None, durations, plays)
    known = {b"VP8X", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ", *_PICTURE}
    losses = [
        f"the WebP chunk {ascii(kind)[1:]} was left out" for kind in found if kind not in known
    ]
    return Image.from_frames(frames, metadata=metadata, losses=tuple(losses))


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from("<4sI", data, position)
        if position + 8 + size > len(data):
            raise truncated("a chunk is cut short")
        yield kind, data[position + 8 : position + 8 + size]
        position += 8 + size + size % 2


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack("<4sI", kind, len(body)) + body + bytes(len(body) % 2)


def _triples(data: bytes) -> list[int]:
    return [int.from_bytes(data[start : start + 3], "little") for start in range(0, len(data), 3)]


def _as_triples(*values: int) -> bytes:
    return b"".join(value.to_bytes(3, "little") for value in values)


def _container(flags: int, width: int, height: int, chunks: bytes) -> bytes:
    if flags:
        chunks = (
            _chunk(b"VP8X", struct.pack("<I", flags) + _as_triples(width - 1, height - 1)) + chunks
        )
    return _chunk(b"RIFF", b"WEBP" + chunks)


def _canvas(chunks: dict[bytes, bytes]) -> tuple[list[int], bool]:
    """The width and the height, and whether there is alpha."""
    fields = int.from_bytes(chunks.get(b"VP8L", b"")[1:5], "little")
    has_alpha = bool(fields >> 28 & 1) or b"ALPH" in chunks
    if extended := chunks.get(b"VP8X"):
        return [side + 1 for side in _triples(extended[4:10])], has_alpha or bool(
            extended[0] & _ALPHA
        )
    if b"VP8L" in chunks:
        return [(fields & 0x3FFF) + 1, (fields >> 14 & 0x3FFF) + 1], has_alpha
    if b"VP8 " not in chunks:
        raise damaged("it holds no picture")
    return [side & 0x3FFF for side in struct.unpack_from("<HH", chunks[b"VP8 "], 6)], has_alpha


def _patch(body: bytes, max_pixels: int) -> animation.Patch:
    (left, top), flags, chunks = _triples(body[:6]), body[15], dict(_chunks(body[16:]))
    (width, height), has_alpha = _canvas(
        {kind: chunks[kind] for kind in _PICTURE if kind in chunks}
    )
    check_size(width, height, 1, max_pixels)
    pixels = imagecodecs.webp_decode(
        _container(_ALPHA * has_alpha, width, height, body[16:]), hasalpha=has_alpha
    )
    disposal: animation.Disposal = "clear" if flags & _DISPOSE else "keep"
    return animation.Patch(pixels, 2 * top, 2 * left, not flags & _NO_BLENDING, disposal)


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    _, height, width, channels = image.frames.shape
    metadata, pictures = image.metadata, map(_encode, image.frames)
    flags = _ALPHA if channels == 4 else 0
    if animation.is_animated(image):
        flags |= _ANIMATION
        chunks = [_chunk(b"ANIM", struct.pack("<4xH", min(metadata.plays, 65535)))]
        for picture, time in zip(pictures, animation.durations(image), strict=True):
            place = _as_triples(0, 0, width - 1, height - 1, min(round(time), 2**24 - 1))
            chunks.append(_chunk(b"ANMF", place + bytes([_NO_BLENDING]) + picture))
    else:
        chunks = list(pictures)
    if metadata.icc:
        flags, chunks = flags | _ICC, [_chunk(b"ICCP", metadata.icc), *chunks]
    for flag, kind, body in ((_EXIF, b"EXIF", metadata.exif), (_XMP, b"XMP ", metadata.xmp)):
        if body:
            flags, chunks = flags | flag, [*chunks, _chunk(kind, body)]
    file.write(_container(flags, width, height, b"".join(chunks)))
    return []


def _encode(pixels: Pixels) -> bytes:
    still = imagecodecs.webp_encode(for_codec(pixels), 25, lossless=True, method=1)
    return _chunk(b"VP8L", dict(_chunks(still[12:]))[b"VP8L"])

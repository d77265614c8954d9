"""JPEG. libjpeg-turbo codes the pixels; the segments around them are read and written here."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from gpufilt.io import previews
from gpufilt.io.errors import RefusalError, check_size, damaged, truncated
from gpufilt.io.extents import Extent, announce
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import LABELS, Metadata, Native, Resolution
from gpufilt.io.samples import Depth, Pixels, for_codec

_START, _END, _SCAN, _COMMENT = 0xD8, 0xD9, 0xDA, 0xFE
_APP0, _APP1, _APP2, _APP13 = 0xE0, 0xE1, 0xE2, 0xED
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_HUFFMAN_FRAMES = range(0xC0, 0xC4)
_EXIF, _XMP, _ICC = b"Exif\0\0", b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0"
_END_MARKER, _PROGRESSIVE, _PHOTOSHOP = b"\xff\xd9", 0xC2, b"Photoshop 3.0\0"
_OF_THE_INPUT = {
    b"JFXX\0": "the JFIF thumbnail",
    b"FPXR\0": "the FlashPix preview",
    b"FLIR\0": "FLIR's thermal picture, which was not filtered",
    b"http://ns.adobe.com/xmp/extension/\0": "extended XMP, which may hold pictures",
    b"JP": "its content credentials (JUMBF), which vouch for the input",
}
_NOISE = bytes(range(254, 0, -1)) * 4  # not from 0, which a decoder takes for what is missing
# The second serves a decoder that has stopped to wait for a restart marker.
_FILLERS = (_NOISE, b"".join(bytes([0xFF, marker]) + _NOISE for marker in range(0xD0, 0xD8)))
_LONGEST_SEGMENT = 65533
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")


@dataclass(frozen=True)
class Segments(Native):
    module = "jpeg"
    segments: tuple[tuple[int, bytes], ...] = ()
    halved_chroma: bool = False

    def describes_pixels(self) -> bool:
        return any(marker == _APP13 for marker, _ in self.segments)

    def names(self) -> list[str]:
        names = {_APP13: "IPTC and Photoshop data", _COMMENT: "further comments"}
        found = (names.get(code, f"JPEG's APP{code - _APP0} data") for code, _ in self.segments)
        return list(dict.fromkeys(found))


class _Frame(NamedTuple):
    marker: int
    bits: int
    height: int
    width: int
    sampling: bytes
    """A byte for each channel."""


def read(file: BinaryIO, source: Source) -> Image:
    data, frame, segments, scans, end = file.read(), None, [], [], 0
    for marker, body, end in _segments(data):  # noqa: B007
        if marker in _FRAMES and frame is None:
            frame = _Frame._make((marker, *struct.unpack(">BHH", body[:5]), body[7::3]))
            check_size(frame.width, frame.height, 1, source.max_pixels)
        elif marker == _SCAN:
            scans.append(body)
        elif marker >= _APP0:
            segments.append((marker, body))
    lacks_end = data[end : end + 2] != _END_MARKER
    if lacks_end and (frame is None or not _are_all_scans(scans, frame)):
        raise truncated("it ends before its last scan")
    if frame is None:
        raise damaged("it has no frame header")
    channels, losses = len(frame.sampling), []
    if channels not in (1, 3, 4):
        raise RefusalError(f"a JPEG of {channels} channels is not supported")
    dtype = Depth.unsigned(2**frame.bits).dtype
    announce(Extent(1, frame.height, frame.width, channels, dtype))
    if lacks_end:
        data = data[:end] + _END_MARKER
        losses.append("it lacks its end marker, but all its pixels are there")
    pixels, depth = _decode(data, end, frame, lacks_end), Depth.unsigned(2**frame.bits)
    if data.find(b"\xff\xd8\xff", end) >= 0 or b"ftyp" in data[end:]:
        losses.append(
            "pictures or video after the first (a preview, depth or gain map) were left out"
        )
    fields: dict[str, Any] = {
        "levels": depth.levels,
        "metadata": _metadata(segments, frame, losses),
        "losses": tuple(dict.fromkeys(losses)),
    }
    if channels == 4:  # Everyone follows Adobe in storing the inks inverted.
        return Image(np.subtract(depth.white, pixels, out=pixels), "YXS", "cmyk", **fields)
    return Image.from_frames(pixels.reshape(1, frame.height, frame.width, channels), **fields)


def _segments(data: bytes) -> Iterator[tuple[int, bytes, int]]:
    """Each marker after the first, its segment, and where the marker stands."""
    position = 2
    while found := _MARKER.search(data, position):
        marker, start = data[found.end() - 1], found.end()
        if marker == _END:
            yield marker, b"", found.start()
            return
        if marker == _START:
            raise truncated("another picture starts in the middle of it")
        position = start + int.from_bytes(data[start : start + 2])
        if position > len(data):
            raise truncated("it ends in a segment")
        yield marker, data[start + 2 : position], found.start()
    yield _END, b"", len(data.rstrip(b"\xff"))


def _are_all_scans(scans: list[bytes], frame: _Frame) -> bool:
    """Whether they bring the last bit of every coefficient of every channel."""
    done: set[tuple[int, int]] = set()
    for scan in scans:
        first, last, bits = scan[-3:] if frame.marker == _PROGRESSIVE else (0, 63, 0)
        if bits & 15 == 0:
            done |= {(channel, at) for channel in scan[1:-3:2] for at in range(first, last + 1)}
    return frame.marker in _HUFFMAN_FRAMES and len(done) >= 64 * len(frame.sampling)


def _decode(data: bytes, end: int, frame: _Frame, is_suspect: bool) -> Pixels:
    """libjpeg fills in with grey where the data runs out, so that is looked for here."""
    short = truncated("its data ends before its last row")
    if frame.marker in _HUFFMAN_FRAMES and frame.width * frame.height > 64 * 8 * end:
        raise short  # A block of 64 pixels takes at least a bit.
    space = {1: "GRAYSCALE", 3: "RGB", 4: "CMYK"}[len(frame.sampling)]
    pixels = imagecodecs.jpeg8_decode(data, outcolorspace=space)
    corner = np.atleast_1d(pixels[-1, -1]).astype(int) - 2 ** (frame.bits - 1)
    if frame.marker in _HUFFMAN_FRAMES and (is_suspect or np.abs(corner).min() <= 1):
        # More data changes the picture only if the decoder wanted more.
        for more in _FILLERS:
            longer = imagecodecs.jpeg8_decode(data[:end] + more + data[end:], outcolorspace=space)
            if not np.array_equal(pixels, longer):
                raise short
    return pixels


def _metadata(segments: list[tuple[int, bytes]], frame: _Frame, losses: list[str]) -> Metadata:
    fields: dict[str, Any] = {}
    profile, kept = [], []
    for marker, body in segments:
        if marker == _APP0 and body.startswith(b"JFIF\0") and len(body) >= 12:
            if any(body[12:14]):
                losses.append("not kept: the JFIF thumbnail")
            unit, x, y = struct.unpack(">BHH", body[7:12])
            if x and y and unit < 3 and (unit or x != y):
                fields["resolution"] = Resolution(x, y, (None, "inch", "cm")[unit])
        elif marker == _APP1 and body.startswith(_EXIF[:5]) and "exif" not in fields:
            fields["exif"] = body[len(_EXIF) :]
        elif marker == _APP1 and body.startswith(_XMP) and "xmp" not in fields:
            fields["xmp"] = body[len(_XMP) :]
        elif marker == _APP2 and body.startswith(_ICC):
            profile.append(body[len(_ICC) :])
        elif marker == _COMMENT and "comment" not in fields:
            fields["comment"] = body
        elif what := next((x for start, x in _OF_THE_INPUT.items() if body.startswith(start)), ""):
            losses.append(f"not kept: {what}")
        elif marker not in (_COMMENT, _APP13) and b"\xff\xd8\xff" in body:
            losses.append(f"not kept: JPEG's APP{marker - _APP0} data, which holds a preview")
        elif not body.startswith((b"Adobe", b"MPF\0")):  # These describe the old data.
            kept.append((marker, body))
    icc = b"".join(piece[2:] for piece in sorted(profile)) or None
    return Metadata(icc, **fields, native=Segments(tuple(kept), frame.sampling == b"\x22\x11\x11"))


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    native = image.metadata.native
    native = native if isinstance(native, Segments) else Segments()
    pixels, quality = for_codec(image.pixels), target.quality
    if image.colour == "cmyk":
        data = imagecodecs.jpeg8_encode(~pixels, quality, colorspace="CMYK", outcolorspace="CMYK")
    else:
        sampling = "420" if native.halved_chroma else "444"
        data = imagecodecs.jpeg8_encode(pixels, quality, subsampling=sampling)
    marker, first, _ = next(_segments(data))
    losses: list[str] = []
    segments = [
        *_density(image, losses),
        *_profiles(image.metadata, losses),
        *_kept(native, image.metadata, losses),
        *([(marker, first)] if marker != _APP0 else []),
    ]
    file.write(data[:2])
    for marker, body in segments:
        file.write(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body)
    file.write(memoryview(data)[6 + len(first) :])
    return losses


def _kept(native: Segments, metadata: Metadata, losses: list[str]) -> Iterator[tuple[int, bytes]]:
    """Photoshop's resources may run on from one segment to the next."""
    own = [x for x in native.segments if x[0] == _APP13 and x[1].startswith(_PHOTOSHOP)]
    yield from (x for x in native.segments if x not in own)
    resources = b"".join(body.removeprefix(_PHOTOSHOP) for _, body in own)
    if metadata.checksum is None:
        resources = previews.of_photoshop(resources, losses)
    for start in range(0, len(resources), room := _LONGEST_SEGMENT - len(_PHOTOSHOP)):
        yield _APP13, _PHOTOSHOP + resources[start : start + room]


def _density(image: Image, losses: list[str]) -> Iterator[tuple[int, bytes]]:
    resolution, density = image.metadata.resolution, (0, 1, 1)
    if resolution:
        # JFIF holds whole numbers, so take the unit in which they are nearer.
        choices = [(1, resolution.per("inch")), (2, resolution.per("cm"))]
        if resolution.unit is None:
            scale = 1 if resolution.x % 1 == resolution.y % 1 == 0 else 10_000 / max(resolution[:2])
            choices = [(0, (resolution.x * scale, resolution.y * scale))]
        errors = [
            (max(abs(min(round(value), 65535) / value - 1) for value in pair), unit, pair)
            for unit, pair in choices
        ]
        error, unit, (x, y) = min(errors, key=lambda choice: choice[0] > 1e-3 and choice[0])
        if error < 0.01:
            density = (unit, min(round(x), 65535), min(round(y), 65535))
        else:
            losses.append("the resolution was left out: it is beyond JPEG's range")
    if image.colour != "cmyk" or resolution:
        yield _APP0, b"JFIF\0\1\1" + struct.pack(">BHH2x", *density)


def _profiles(metadata: Metadata, losses: list[str]) -> Iterator[tuple[int, bytes]]:
    for name, marker, prefix in (
        ("exif", _APP1, _EXIF),
        ("xmp", _APP1, _XMP),
        ("comment", _COMMENT, b""),
    ):
        if body := getattr(metadata, name):
            if len(prefix + body) <= _LONGEST_SEGMENT:
                yield marker, prefix + body
            else:
                losses.append(f"{LABELS[name]} was left out: it is too long for JPEG")
    icc, room = metadata.icc or b"", _LONGEST_SEGMENT - len(_ICC) - 2
    starts = range(0, len(icc), room)
    if len(starts) > 255:
        losses.append("the ICC profile was left out: it is too long for JPEG")
        return
    for index, start in enumerate(starts, 1):
        yield _APP2, _ICC + bytes([index, len(starts)]) + icc[start : start + room]

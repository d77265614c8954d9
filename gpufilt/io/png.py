"""PNG and animated PNG."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import BinaryIO

import imagecodecs
import numpy as np

from gpufilt.io import animation, png_metadata, png_rows
from gpufilt.io.errors import RefusalError, check_size, damaged, truncated
from gpufilt.io.extents import announce_pictures
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.png_rows import SIGNATURE, Buffer, Raster, chunk
from gpufilt.io.samples import Depth, Pixels, expand_palette, rescaled

_PALETTE = 3
# For each colour type, its channels and its bit depths.
_COLOUR_TYPES = {
    0: (1, (1, 2, 4, 8, 16)),
    2: (3, (8, 16)),
    _PALETTE: (1, (1, 2, 4, 8)),
    4: (2, (8, 16)),
    6: (4, (8, 16)),
}
_FRAME_CONTROL = struct.Struct(">5I2H2B")
_DISPOSALS: tuple[animation.Disposal, ...] = ("keep", "clear", "restore")
_OF_THE_PIXELS = (b"tRNS", b"acTL", b"fcTL", b"fdAT")
_LONGEST_CHUNK = 2**22


@dataclass
class _Contents:
    raster: Raster
    has_palette: bool
    palette: bytes = b""
    ancillary: list[tuple[bytes, bytes]] = field(default_factory=list)
    still: list[Buffer] = field(default_factory=list)
    frames: list[tuple[tuple[int, ...], list[Buffer]]] = field(default_factory=list)
    """The frame control and the data of each frame of an animation."""

    def find(self, kind: bytes) -> bytes | None:
        return next((data for name, data in self.ancillary if name == kind), None)


def read(file: BinaryIO, source: Source) -> Image:
    losses, max_pixels = list[str](), source.max_pixels
    contents = _parse(file, max_pixels, losses)
    raster, control = contents.raster, contents.find(b"acTL")
    plays, durations, palette = 0, None, None
    _announce(contents)
    if control is None and contents.frames and losses:
        raise damaged("it has frames, and no word of how many")
    if contents.has_palette and source.palette == "indices":
        if control is not None:
            raise RefusalError(
                "an animated PNG's frames are blended, so it has no indices to filter"
            )
        palette, depth = _palette(contents), Depth.of_bits(8)
        frames = png_rows.decode(b"".join(contents.still), raster)[None]
        expand_palette(frames.max(keepdims=True)[0, 0], palette)
    elif control is None:
        pixels, depth = _picture(contents, contents.still, raster)
        frames = pixels[None]
    else:
        count, plays = struct.unpack(">II", control)
        if count != len(contents.frames):
            raise damaged(f"it has {len(contents.frames)} of its {count} frames")
        check_size(raster.width, raster.height, count, max_pixels)
        frames, depth = _animation(contents)
        durations = tuple(1000 * frame[5] / (frame[6] or 100) for frame, _ in contents.frames)
        if contents.frames[0][1] is not contents.still:
            losses.append("the still picture that stands in for the animation was left out")
    chunks = [
        (kind, _as_expanded(kind, data, contents) if palette is None else data)
        for kind, data in contents.ancillary
    ]
    metadata = png_metadata.parse(
        chunks, (depth.bits, frames.shape[-1] * (palette is None)), losses
    )
    metadata = replace(metadata, durations=durations, plays=plays, palette=palette)
    metadata = replace(metadata, had_palette=contents.has_palette and palette is None)
    return Image.from_frames(frames, levels=depth.levels, metadata=metadata, losses=tuple(losses))


def _announce(contents: _Contents) -> None:
    raster, patches = contents.raster, [(fields[1], fields[2]) for fields, _ in contents.frames]
    if patches:
        animation.check_painted(raster.width, raster.height, patches)
    channels = 3 if contents.has_palette else raster.channels
    channels += channels % 2 * bool(patches or contents.find(b"tRNS"))
    announce_pictures(len(patches) or 1, raster.height, raster.width, channels, raster.bits)


def _chunks(data: memoryview, losses: list[str]) -> Iterator[tuple[bytes, memoryview]]:
    position = 0
    while True:
        kind = bytes(data[position + 4 : position + 8])
        end = position + 8 + int.from_bytes(data[position : position + 4])
        if len(kind) == 4 and not kind.isalpha():
            raise damaged("a chunk has no name")
        if position == len(data) > 0:  # Whether the pixels are all there shows when they inflate.
            losses.append("it lacks its last chunk, IEND")
            return
        if end + 4 > len(data):
            raise truncated("it ends before its last chunk")
        if imagecodecs.deflate_crc32(data[position + 4 : end]) != int.from_bytes(data[end:][:4]):
            if kind in _OF_THE_PIXELS or (kind[:1].isupper() and kind != b"IEND"):
                raise damaged(f"its {kind.decode()} chunk fails its checksum")
            losses.append(f"its {kind.decode()} chunk fails its checksum, and was left out")
        elif kind != b"IEND":
            yield kind, data[position + 8 : end]
        if kind == b"IEND":
            return
        position = end + 4


def _parse(file: BinaryIO, max_pixels: int, losses: list[str]) -> _Contents:
    kind, header = next(_chunks(memoryview(_first_chunk(file)), losses))
    width, height, bits, colour, *methods, interlace = struct.unpack(">II5B", header)
    channels, depths = _COLOUR_TYPES.get(colour, (0, ()))
    if bits not in depths or any(methods) or interlace > 1:
        raise damaged("its header describes no kind of PNG")
    check_size(width, height, 1, max_pixels)
    contents = _Contents(Raster(width, height, bits, channels, interlace), colour == _PALETTE)
    for kind, data in _chunks(memoryview(file.read()), losses):
        if kind == b"IDAT":
            contents.still.append(data)
        elif kind == b"fcTL":
            is_first = not (contents.still or contents.frames)
            contents.frames.append(
                (_FRAME_CONTROL.unpack(data), contents.still if is_first else [])
            )
        elif kind == b"fdAT":
            contents.frames[-1][1].append(data[4:])
        elif kind == b"PLTE":
            contents.palette = bytes(data)
        elif kind[:1].isupper():
            raise RefusalError(f"it has a {kind.decode()} chunk, which is not supported")
        else:
            contents.ancillary.append((kind, bytes(data)))
    return contents


def _first_chunk(file: BinaryIO) -> bytes:
    start = file.read(33)[len(SIGNATURE) :]
    if len(start) >= 8 and start[:8] != b"\0\0\0\x0dIHDR":
        apple = start[4:8] == b"CgBI"
        raise RefusalError("Apple's CgBI is not PNG") if apple else damaged("it has no header")
    return start


def _palette(contents: _Contents) -> Pixels:
    palette = np.frombuffer(contents.palette, np.uint8).reshape(-1, 3)
    if not (transparency := contents.find(b"tRNS")):
        return palette
    alpha = np.frombuffer(transparency.ljust(len(palette), b"\xff"), np.uint8, len(palette))
    return np.column_stack([palette, alpha])


def _picture(contents: _Contents, data: list[Buffer], raster: Raster) -> tuple[Pixels, Depth]:
    samples = png_rows.decode(data[0] if len(data) == 1 else b"".join(data), raster)
    transparency, depth = contents.find(b"tRNS"), Depth.of_bits(raster.bits)
    if contents.has_palette:
        return expand_palette(samples[..., 0], _palette(contents)), Depth.of_bits(8)
    if not transparency or raster.channels % 2 == 0:
        return samples.view(depth.dtype), depth
    key = np.frombuffer(transparency, ">u2", raster.channels) & depth.white
    opaque = (samples != key).any(axis=-1, keepdims=True)
    wide = Depth(samples.dtype)  # PNG has no alpha below 8 bits.
    alpha = rescaled(opaque, Depth(opaque.dtype), wide)
    return np.concatenate([rescaled(samples, depth, wide), alpha], axis=-1), wide


def _animation(contents: _Contents) -> tuple[Pixels, Depth]:
    raster = contents.raster
    wide = Depth.of_bits(max(raster.bits, 8))

    def patches() -> Iterator[animation.Patch]:
        for (_, width, height, left, top, _, _, disposal, blends), data in contents.frames:
            if not (0 < width <= raster.width and 0 < height <= raster.height):
                raise damaged("a frame leaves the picture")
            pixels = rescaled(
                *_picture(contents, data, raster._replace(width=width, height=height)), wide
            )
            yield animation.Patch(pixels, top, left, bool(blends), _DISPOSALS[disposal])

    channels = 4 if contents.has_palette or raster.channels > 2 else 2
    shape = (len(contents.frames), raster.height, raster.width, channels)
    frames = animation.compose(patches(), shape, wide.dtype)
    if raster.channels % 2:
        frames = animation.without_opaque_alpha(frames)
    depth = Depth.of_bits(raster.bits) if frames.shape[-1] == 1 else wide
    return rescaled(frames, wide, depth), depth


def _as_expanded(kind: bytes, data: bytes, contents: _Contents) -> bytes:
    """A chunk's data for the pixels without their palette or their transparent colour."""
    raster, has_key = contents.raster, bool(contents.find(b"tRNS"))
    if kind == b"bKGD" and contents.has_palette:
        return b"".join(value.to_bytes(2) for value in contents.palette[3 * data[0] :][:3])
    if kind == b"bKGD" and has_key and raster.bits < 8:
        return (data[1] * 255 // (2**raster.bits - 1)).to_bytes(2)
    if kind == b"sBIT" and has_key and raster.channels % 2:
        return data + bytes([max(raster.bits, 8)])
    return data


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    count, height, width, channels = image.frames.shape
    bits, animated = image.depth.bits, animation.is_animated(image)
    losses: list[str] = []
    raster, palette = Raster(width, height, bits, channels), image.metadata.palette
    file.write(SIGNATURE + raster.header(None if palette is None else _PALETTE))
    chunks = list(
        png_metadata.serialise(image.metadata, (bits, channels * (palette is None)), losses)
    )
    if palette is not None:  # The colour space goes before it, and the background after.
        at = next((at for at, x in enumerate(chunks) if x[4:8] == b"bKGD"), None)
        colours = np.pad(
            palette, [(0, max(int(image.pixels.max()) + 1 - len(palette), 0)), (0, 0)], "edge"
        )
        alpha = [chunk(b"tRNS", colours[:, 3].tobytes())] if colours.shape[1] == 4 else []
        background = [] if at is None else [chunks.pop(at)]
        chunks += [chunk(b"PLTE", colours[:, :3].tobytes()), *alpha, *background]
    file.writelines(chunks)
    if animated:
        file.write(chunk(b"acTL", struct.pack(">II", count, image.metadata.plays)))
    sequence = iter(range(2**31))
    for index, (frame, time) in enumerate(
        zip(image.frames, animation.durations(image), strict=True)
    ):
        if animated:
            seconds = Fraction(min(time / 1000, 65535)).limit_denominator(
                max(min(int(65_535_000 / max(time, 1)), 65535), 1)
            )
            fields = (next(sequence), width, height, 0, 0, *seconds.as_integer_ratio(), 0, 0)
            file.write(chunk(b"fcTL", _FRAME_CONTROL.pack(*fields)))
        stream = memoryview(png_rows.encode(frame, bits))
        for start in range(0, len(stream), _LONGEST_CHUNK):
            data = stream[start : start + _LONGEST_CHUNK]
            file.write(
                chunk(b"fdAT", next(sequence).to_bytes(4) + data) if index else chunk(b"IDAT", data)
            )
    file.write(chunk(b"IEND"))
    return losses

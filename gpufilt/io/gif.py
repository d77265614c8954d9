"""GIF. Pillow only codes one frame's indices; palettes and animation are handled here."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

import numpy as np
import PIL.Image

from gpufilt.io import animation
from gpufilt.io.errors import RefusalError, check_size, damaged, truncated
from gpufilt.io.extents import announce_pictures
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata
from gpufilt.io.samples import Pixels, expand_palette, is_grey

_EXTENSION, _PICTURE, _TRAILER = b"!", b",", b";"
_CONTROL, _COMMENT, _APPLICATION = b"\xf9", b"\xfe", b"\xff"
_LOOPING, _ICC, _XMP = b"NETSCAPE2.0", b"ICCRGBG1012", b"XMP DataXMP"
# XMP is not cut into sub-blocks. This ramp leads a reader that thinks it is to the end.
_XMP_RAMP = b"\1" + bytes(range(255, -1, -1))
_HAS_PALETTE, _INTERLACED = 0x80, 0x40
_KEEP, _CLEAR, _RESTORE = 1, 2, 3
_DISPOSALS: dict[int, animation.Disposal] = {_CLEAR: "clear", _RESTORE: "restore"}
_INDEX_BITS = 8
_GREATEST_RATIO = 4096  # pixels to a byte: the longest run that one code stands for


class _Frame(NamedTuple):
    left: int
    top: int
    width: int
    height: int
    flags: int
    palette: bytes
    control: bytes
    data: bytes
    """The size of the first codes, and the sub-blocks as stored."""


@dataclass
class _Contents:
    width: int
    height: int
    frames: list[_Frame] = field(default_factory=list)
    comments: list[bytes] = field(default_factory=list)
    plays: int = 1
    icc: bytes | None = None
    xmp: bytes | None = None
    losses: list[str] = field(default_factory=list)


def read(file: BinaryIO, source: Source) -> Image:
    contents = _parse(file, source.max_pixels)
    stored = contents.frames
    width = max([contents.width, *(frame.left + frame.width for frame in stored)])
    height = max([contents.height, *(frame.top + frame.height for frame in stored)])
    check_size(width, height, len(stored), source.max_pixels)
    if any(frame.width * frame.height > _GREATEST_RATIO * len(frame.data) for frame in stored):
        raise truncated("a frame has too little data for its size")
    animation.check_painted(width, height, [(frame.width, frame.height) for frame in stored])
    announce_pictures(len(stored), height, width, 4)
    shape, palette = (len(stored), height, width, 4), None
    if source.palette == "indices":
        frames, palette = _indices(stored, shape)
    else:
        frames = animation.compose(map(_patch, stored), shape, np.dtype("u1"))
        if not contents.icc and is_grey(frames):  # The only way that GIF has to store grey.
            frames = np.ascontiguousarray(frames[..., 2:])
        frames = animation.without_opaque_alpha(frames)
    durations = tuple(10.0 * int.from_bytes(frame.control[1:3], "little") for frame in stored)
    metadata = Metadata(
        icc=contents.icc,
        xmp=contents.xmp,
        comment=b"\n".join(contents.comments) or None,
        durations=durations if len(stored) > 1 else None,
        plays=contents.plays if len(stored) > 1 else 0,
        palette=palette,
        had_palette=palette is None and frames.shape[-1] > 2,
    )
    return Image.from_frames(frames, metadata=metadata, losses=tuple(contents.losses))


def _indices(stored: list[_Frame], shape: tuple[int, int, int, int]) -> tuple[Pixels, Pixels]:
    """Whole frames of indices, and the palette that they share."""
    if len({frame.palette for frame in stored}) > 1:
        raise RefusalError("its frames have palettes of their own, so their indices do not agree")
    ramp = bytes(index for index in range(256) for _ in range(3))
    patches = (_patch(frame._replace(palette=ramp)) for frame in stored)
    frames = animation.compose(patches, shape, np.dtype("u1"))
    colours = np.frombuffer(stored[0].palette or ramp, np.uint8).reshape(-1, 3)
    if not (hidden := frames[..., 3:] == 0).any():
        return np.ascontiguousarray(frames[..., :1]), colours
    clear = next((frame.control[3] for frame in stored if frame.control[0] & 1), 255)
    palette = np.full((256, 4), 255, np.uint8)
    palette[: len(colours), :3], palette[clear, 3] = colours, 0
    return np.where(hidden, np.uint8(clear), frames[..., :1]), palette


def _take(file: BinaryIO, count: int) -> bytes:
    data = file.read(count)
    if len(data) < count:
        raise truncated("it ends before its trailer")
    return data


def _palette(file: BinaryIO, flags: int) -> bytes:
    return _take(file, 6 << (flags & 7)) if flags & _HAS_PALETTE else b""


def _blocks(file: BinaryIO) -> Iterator[bytes]:
    while size := _take(file, 1)[0]:
        yield _take(file, size)


def _as_blocks(data: bytes) -> bytes:
    pieces = (data[start : start + 255] for start in range(0, len(data), 255))
    return b"".join(bytes([len(piece)]) + piece for piece in pieces) + b"\0"


def _parse(file: BinaryIO, max_pixels: int) -> _Contents:
    width, height, flags = struct.unpack("<6xHHB2x", _take(file, 13))
    check_size(width or 1, height or 1, 1, max_pixels)
    contents, shared, control = _Contents(width, height), _palette(file, flags), bytes(4)
    while (introducer := file.read(1)) != _TRAILER:
        if not introducer:
            if not contents.frames or any(control):  # A frame's control announces its pixels.
                raise truncated("it ends before a frame")
            contents.losses.append("it lacks its trailer, so there may have been further frames")
            break
        if introducer == _PICTURE:
            place = struct.unpack("<4HB", _take(file, 9))
            palette = _palette(file, place[-1]) or shared
            data = _take(file, 1) + _as_blocks(b"".join(_blocks(file)))
            contents.frames.append(_Frame._make((*place, palette, control, data)))
            control = bytes(4)
        elif introducer == _EXTENSION:
            label, blocks = _take(file, 1), list(_blocks(file))
            body = b"".join(blocks)
            if label == _CONTROL:
                control = body
            elif label == _COMMENT:
                contents.comments.append(body)
            elif label == _APPLICATION and body.startswith(_LOOPING + b"\1"):
                repeats = int.from_bytes(body[12:14], "little")
                contents.plays = repeats and repeats + 1
            elif label == _APPLICATION and body.startswith(_ICC):
                contents.icc = body[len(_ICC) :]
            elif label == _APPLICATION and body.startswith(_XMP):
                text = b"".join(bytes([len(block)]) + block for block in blocks[1:])
                contents.xmp = text.partition(_XMP_RAMP[:3])[0]
            else:
                contents.losses.append(f"the GIF extension {ascii(body[:11])[1:]} was left out")
        elif introducer != b"\0":
            raise damaged("it has a block of no known kind")
    return contents


def _patch(frame: _Frame) -> animation.Patch:
    coding = (frame.data[0], bool(frame.flags & _INTERLACED), -1)
    indices = PIL.Image.frombytes("L", (frame.width, frame.height), frame.data[1:], "gif", coding)
    palette = np.zeros((256, 4), np.uint8)
    palette[:, 3] = 255
    colours = np.frombuffer(frame.palette, np.uint8).reshape(-1, 3)
    palette[: len(colours) or 256, :3] = colours if len(colours) else np.arange(256)[:, None]
    if frame.control[0] & 1:
        palette[frame.control[3], 3] = 0
    disposal = _DISPOSALS.get(frame.control[0] >> 2 & 7, "keep")
    pixels = expand_palette(np.asarray(indices), palette)
    return animation.Patch(pixels, frame.top, frame.left, True, disposal)


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    frames, metadata, losses = image.frames, image.metadata, []
    _, height, width, channels = frames.shape
    alpha = frames[..., -1] if image.extras else None
    if alpha is not None and ((alpha > 0) & (alpha < 255)).any():
        losses.append("GIF has no partial transparency: alpha was cut at one half")
    animated = animation.is_animated(image)
    file.write(b"GIF89a" + struct.pack("<HHB2x", width, height, 0x70))
    file.writelines(_extensions(metadata, animated))
    shown = None
    for index, time in enumerate(animation.durations(image)):
        if metadata.palette is not None:
            file.write(_indexed_frame(frames[index, ..., 0], metadata.palette, time * animated))
            continue
        colours = frames[index][..., [0, 1, 2] if channels > 2 else [0, 0, 0]]
        hidden = np.zeros((height, width), bool) if alpha is None else alpha[index] < 128
        indexed = _exactly(colours, hidden)
        if indexed is None and shown is not None:  # Then the pixels that change may be few enough.
            hidden = (colours == shown).all(axis=-1)
            indexed = _exactly(colours, hidden)
        shown = colours if alpha is None and indexed else None
        if indexed is None:
            indexed = _approximately(colours, hidden)
            losses.append("GIF holds 256 colours in a frame: the colours were reduced")
        indices, palette = indexed
        if hidden.any():
            indices[hidden], palette[255] = (
                255,
                colours[np.unravel_index(hidden.argmax(), hidden.shape)],
            )
        # Viewers take the first frame's word for whether there is any transparency.
        transparent = hidden.any() or (alpha is not None and indices.max() < 255)
        flags = (_KEEP if alpha is None else _CLEAR) << 2 | bool(transparent)
        file.write(_frame(indices, palette, flags, time * animated, 255))
    file.write(_TRAILER)
    return list(dict.fromkeys(losses))


def _frame(indices: Pixels, palette: Pixels, flags: int, time: float, clear: int) -> bytes:
    control = struct.pack("<BHB", flags, min(round(time / 10), 65535), clear)
    place = struct.pack("<4xHHB", *indices.shape[::-1], _HAS_PALETTE | 7)
    blocks = PIL.Image.fromarray(indices).tobytes("gif", "L")
    head = _EXTENSION + _CONTROL + _as_blocks(control) + _PICTURE + place
    return head + palette.tobytes() + bytes([_INDEX_BITS]) + blocks + b"\0"


def _indexed_frame(indices: Pixels, palette: Pixels, time: float) -> bytes:
    clear = np.flatnonzero(palette[:, 3:] < 128)
    if len(clear) > 1:
        indices = np.where(np.isin(indices, clear), np.uint8(clear[0]), indices)
    colours = np.pad(palette[:, :3], [(0, 256 - len(palette)), (0, 0)])
    flags = _CLEAR << 2 | 1 if len(clear) else _KEEP << 2
    return _frame(indices, colours, flags, time, int(clear[0]) if len(clear) else 0)


def _extensions(metadata: Metadata, animated: bool) -> Iterator[bytes]:
    application = _EXTENSION + _APPLICATION + bytes([len(_LOOPING)])
    if animated and metadata.plays != 1:
        repeats = struct.pack("<BH", 1, min(max(metadata.plays - 1, 0), 65535))
        yield application + _LOOPING + _as_blocks(repeats)
    if metadata.icc:
        yield application + _ICC + _as_blocks(metadata.icc)
    if metadata.xmp:
        yield application + _XMP + metadata.xmp.replace(b"\0", b"") + _XMP_RAMP + b"\0"
    if metadata.comment:
        yield _EXTENSION + _COMMENT + _as_blocks(metadata.comment)


def _exactly(colours: Pixels, hidden: Pixels) -> tuple[Pixels, Pixels] | None:
    """Indices and a palette for what is not hidden, whose last entry is free if anything is."""
    red, green, blue = np.moveaxis(colours, -1, 0).astype(np.uint32)
    keys = red << 16 | green << 8 | blue
    used = np.unique(keys[~hidden])
    if len(used) > 256 - int(hidden.any()):
        return None
    palette = np.zeros((256, 3), np.uint8)
    palette[: len(used)] = used[:, None] >> np.array([16, 8, 0]) & 255
    return np.searchsorted(used, keys).astype(np.uint8), palette


def _approximately(colours: Pixels, hidden: Pixels) -> tuple[Pixels, Pixels]:
    reduced = PIL.Image.fromarray(colours).quantize(256 - int(hidden.any()))
    palette = bytearray(reduced.getpalette() or ()).ljust(768, b"\0")
    return np.array(reduced), np.frombuffer(palette, np.uint8).reshape(256, 3)

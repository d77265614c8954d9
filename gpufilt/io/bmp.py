"""BMP: palettes, run lengths, bit fields, and the headers from OS/2 to version 5."""

import struct
from dataclasses import replace
from typing import BinaryIO, NamedTuple

import numpy as np

from gpufilt.io.animation import check_painted
from gpufilt.io.errors import RefusalError, check_size, damaged, truncated
from gpufilt.io.extents import announce_pictures
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata, Resolution
from gpufilt.io.samples import (
    Depth,
    Pixels,
    expand_palette,
    is_grey,
    is_table,
    pack_bits,
    unpack_bits,
)

_FILE_HEADER = struct.Struct("<2sI4xI")
_LONGEST_RUN = 255  # pixels, in two bytes
_INFO_HEADER = struct.Struct("<IiiHHIIiiII")
_V5_FIELDS = struct.Struct("<4I4s48xIII4x")
_PLAIN, _RLE8, _RLE4, _BIT_FIELDS, _ALPHA_BIT_FIELDS = 0, 1, 2, 3, 6
_DEPTHS = {
    _PLAIN: (1, 2, 4, 8, 16, 24, 32),
    _RLE8: (8,),
    _RLE4: (4,),
    _BIT_FIELDS: (16, 32),
    _ALPHA_BIT_FIELDS: (16, 32),
}
_BGRA_MASKS = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
_EMBEDDED = b"DEBM"


class _Header(NamedTuple):
    size: int
    width: int
    height: int
    planes: int
    bits: int
    compression: int = _PLAIN
    data_size: int = 0
    x_per_metre: int = 0
    y_per_metre: int = 0
    colours: int = 0
    important: int = 0


def read(file: BinaryIO, source: Source) -> Image:
    start = file.read(_FILE_HEADER.size + 124)
    offset, info = _FILE_HEADER.unpack_from(start)[2], start[_FILE_HEADER.size :]
    if len(info) < info[0]:
        raise truncated("it ends in its header")
    header = _Header(
        *(struct.unpack_from("<I4H", info) if info[0] == 12 else _INFO_HEADER.unpack_from(info))
    )
    width, height, bits = header.width, abs(header.height), header.bits
    check_size(width, height, 1, source.max_pixels)
    if bits not in _DEPTHS.get(header.compression, ()):
        raise RefusalError(f"{bits}-bit BMP with compression {header.compression} is not supported")
    data = memoryview(start + file.read())
    if offset < _FILE_HEADER.size + header.size:
        raise damaged("its pixels start in its header")
    levels, losses = None, []
    announce_pictures(1, height, width, 4 if bits == 32 else 3)
    if header.compression in (_RLE8, _RLE4):
        check_painted(width, height, [(_LONGEST_RUN, len(data) // 2)])
        pixels = _run_lengths(bytes(data[offset:]), width, height, bits)
    else:
        stride = _stride(width, bits)
        if offset + stride * height > len(data):
            raise truncated("it ends before its last row")
        rows = np.frombuffer(data, np.uint8, stride * height, offset).reshape(height, stride)
        if bits <= 8:
            pixels = unpack_bits(rows, bits, width)
        elif bits == 24:
            pixels = _swap_red_and_blue(rows[:, : 3 * width].reshape(height, width, 3))
        else:
            pixels, levels = _fields(rows.view(f"<u{bits // 8}")[:, :width], _masks(info, header))
            if bits == 32 and header.compression == _PLAIN and np.ptp(rows[:, 3::4]):
                losses.append("each pixel's spare byte was left out; some programs put alpha there")
    metadata = _metadata(data, header)
    if bits <= 8 and source.palette == "indices":
        metadata = replace(metadata, palette=_palette(data[:offset], header))
        pixels = pixels[..., None]
    elif bits <= 8:
        pixels = _coloured(pixels, palette := _palette(data[:offset], header), bits)
        metadata = replace(metadata, had_palette=is_table(palette))
    pixels = np.ascontiguousarray(pixels[::-1] if header.height > 0 else pixels)
    return Image.from_frames(pixels[None], levels=levels, metadata=metadata, losses=tuple(losses))


def _stride(width: int, bits: int) -> int:
    return (width * bits + 31) // 32 * 4


def _swap_red_and_blue(pixels: Pixels) -> Pixels:
    swapped = pixels.copy()
    swapped[..., 0], swapped[..., 2] = pixels[..., 2], pixels[..., 0]
    return swapped


def _palette(before_pixels: memoryview, header: _Header) -> Pixels:
    table, entry = before_pixels[_FILE_HEADER.size + header.size :], 3 if header.size == 12 else 4
    count = min(header.colours or 2**header.bits, len(table) // entry)
    return np.frombuffer(table, np.uint8, count * entry).reshape(count, entry)[:, 2::-1].copy()


def _coloured(indices: Pixels, palette: Pixels, bits: int) -> Pixels:
    if is_grey(palette):  # The only way that BMP has to store grey.
        palette = palette[:, :1]
        if bits == 1 and set(palette.flat) <= {0, 255}:
            palette = palette > 0
    return expand_palette(indices, np.ascontiguousarray(palette))


def _masks(info: bytes, header: _Header) -> tuple[int, ...]:
    if header.compression == _PLAIN:
        return (0x7C00, 0x3E0, 0x1F) if header.bits == 16 else _BGRA_MASKS[:3]
    has_alpha = header.size >= 56 or header.compression == _ALPHA_BIT_FIELDS
    masks = struct.unpack_from("<4I" if has_alpha else "<3I", info, _INFO_HEADER.size)
    if not any(masks[:3]):
        raise damaged("its colour masks are empty")
    return masks if masks[-1] else masks[:3]


def _fields(words: Pixels, masks: tuple[int, ...]) -> tuple[Pixels, int | None]:
    """The channels, all on the scale of 8 bits or of the widest field."""
    depth = Depth.of_bits(max(8, *(mask.bit_count() for mask in masks)))
    pixels = np.zeros((*words.shape, len(masks)), depth.dtype)
    for channel, mask in enumerate(masks):
        if mask:
            lowest = mask & -mask
            field = (words & mask) // lowest
            top = mask // lowest
            pixels[..., channel] = (
                field if top == depth.white else field * np.uint64(depth.white) // top
            )
    return pixels, depth.levels


def _run_lengths(data: bytes, width: int, height: int, bits: int) -> Pixels:
    """Pixels that the runs skip have the first colour."""
    indices = np.zeros((height, width), np.uint8)
    position = row = column = 0
    while row < height:
        if position + 2 > len(data):
            raise truncated("it ends before its last row")
        count, value = data[position : position + 2]
        position += 2
        if count:
            run = bytes([value]) * count
        elif value == 0:
            row, column = row + 1, 0
        elif value == 1:
            break
        elif value == 2:
            across, down = data[position : position + 2].ljust(2, b"\0")
            row, column, position = row + down, column + across, position + 2
        else:
            count, size = value, (value * bits + 15) // 16 * 2
            run, position = data[position : position + size].ljust(size, b"\0"), position + size
        if count:
            place = indices[row, column : column + count]
            place[:] = unpack_bits(np.frombuffer(run, np.uint8)[None], bits, len(place))[0]
            column += count
    return indices


def _metadata(data: memoryview, header: _Header) -> Metadata:
    icc = resolution = None
    if header.x_per_metre > 0 and header.y_per_metre > 0:
        resolution = Resolution(header.x_per_metre / 100, header.y_per_metre / 100, "cm")
    if header.size == 124:
        info = data[_FILE_HEADER.size :]
        space, _, offset, size = _V5_FIELDS.unpack_from(info, _INFO_HEADER.size)[4:]
        if space == _EMBEDDED:
            icc = bytes(info[offset : offset + size])
            if len(icc) < size:
                raise truncated("it ends in its ICC profile")
    return Metadata(icc, resolution=resolution)


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    pixels, metadata = image.frames[0], image.metadata
    height, width, channels = pixels.shape
    palette, losses = b"", []
    if channels == 1:
        bits, greys = (1, (0, 255)) if pixels.dtype == bool else (8, range(256))
        palette = b"".join(bytes([grey, grey, grey, 0]) for grey in greys)
        if metadata.palette is not None:
            colours = np.pad(metadata.palette, [(0, 256 - len(metadata.palette)), (0, 0)], "edge")
            palette = np.pad(colours[:, ::-1], [(0, 0), (0, 1)]).tobytes()
        samples = pack_bits(pixels[..., 0], 1) if bits == 1 else pixels
    else:
        samples = pixels[..., [0, 0, 0, 1]] if channels == 2 else _swap_red_and_blue(pixels)
        bits = 8 * samples.shape[-1]
    stride, icc = _stride(width, bits), metadata.icc or b""
    size = _INFO_HEADER.size + (_V5_FIELDS.size if icc or bits == 32 else 0)
    offset = _FILE_HEADER.size + size + len(palette)
    end = offset + stride * height
    if end + len(icc) >= 2**32:
        raise RefusalError("BMP holds at most 4 GiB; write TIFF")
    density = [0, 0]
    if resolution := metadata.resolution:
        density = [round(100 * value) for value in resolution.per("cm")]
        if not (resolution.unit and min(density) > 0 and max(density) < 2**31):
            density = [0, 0]
            losses.append("the resolution was left out: it has no unit or is beyond BMP's range")
    compression = _BIT_FIELDS if bits == 32 else _PLAIN
    fields = (size, width, height, 1, bits, compression, stride * height, *density)
    file.write(_FILE_HEADER.pack(b"BM", end + len(icc), offset))
    file.write(_INFO_HEADER.pack(*fields, len(palette) // 4, 0))
    if size > _INFO_HEADER.size:
        masks = _BGRA_MASKS if bits == 32 else (0, 0, 0, 0)
        profile = (_EMBEDDED, 4, end - _FILE_HEADER.size, len(icc)) if icc else (b"BGRs", 4, 0, 0)
        file.write(_V5_FIELDS.pack(*masks, *profile))
    rows = np.zeros((height, stride), np.uint8)
    rows[::-1, : samples[0].size] = samples.reshape(height, -1)
    file.writelines((palette, rows.data, icc))
    return losses

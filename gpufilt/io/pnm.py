"""PBM, PGM and PPM, plain or raw, with one picture or several."""

import itertools
import re
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from gpufilt.io.errors import check_size, damaged, too_large, truncated
from gpufilt.io.extents import announce_pictures
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata
from gpufilt.io.samples import Depth, Pixels, pack_bits, unpack_bits

_MAGIC = re.compile(rb"\s*P([1-6])(?=[\s#])")
_NUMBER = re.compile(rb"(?:\s|#[^\r\n]*+)*+(\d{1,18})(?=[\s#])")
_SIZE = re.compile(rb"P." + 2 * _NUMBER.pattern)
_END_OF_HEADER = re.compile(rb"(?:#[^\r\n]*+)?\s")
_COMMENT = re.compile(rb"# ?([^\r\n]*)")
_WHITESPACE = b" \t\n\v\f\r"


def read(file: BinaryIO, source: Source) -> Image:
    max_pixels = source.max_pixels
    if size := _SIZE.match(file.read(4096)):  # before the whole of a huge file is read
        check_size(int(size[1]), int(size[2]), 1, max_pixels)
    file.seek(0)
    data, position, total = file.read(), 0, 0
    pictures: list[tuple[Pixels, int | None]] = []
    comments: list[bytes] = []
    while magic := _MAGIC.match(data, position):
        kind = int(magic[1])
        (width, height, *top), position = _numbers(data, magic.end(), 2 if kind % 3 == 1 else 3)
        comments += _COMMENT.findall(data, magic.end(), position)
        check_size(width, height, 1, max_pixels)
        if (total := total + width * height) > max_pixels:
            raise too_large(f"at least {total} pixels over its pages", max_pixels)
        if top and not 0 < top[0] < 65536:
            raise damaged(f"its greatest value is {top[0]}, not one from 1 to 65535")
        depth = Depth.unsigned(top[0] + 1) if top else Depth.of_bits(1)
        shape = (height, width, 3 if kind % 3 == 0 else 1)
        announce_pictures(1, *shape, depth.bits)
        samples, position = (_raw if kind > 3 else _plain)(data, position, shape, depth)
        if samples.max() > depth.white:
            raise damaged(f"it has the value {samples.max()}, above its greatest, {depth.white}")
        pictures.append((samples.astype(depth.dtype) if top else samples == 0, depth.levels))
    if rest := data[position:].strip(_WHITESPACE + b"\0"):
        # Bytes to spare suggest a shifted picture, as when newlines were converted on the way.
        raise damaged(f"{len(rest)} bytes follow its last row")
    runs = itertools.groupby(pictures, lambda item: (item[0].shape, item[0].dtype, item[1]))
    first, *others = (
        Image.from_frames(_stacked([pixels for pixels, _ in run]), levels=levels)
        for (_, _, levels), run in runs
    )
    metadata = Metadata(comment=b"\n".join(comments) or None)
    return replace(first, metadata=metadata, others=tuple(others))


def _stacked(pages: list[Pixels]) -> Pixels:
    return pages[0][None] if len(pages) == 1 else np.stack(pages)


def _numbers(data: bytes, position: int, count: int) -> tuple[list[int], int]:
    numbers: list[int] = []
    for pattern in [_NUMBER] * count + [_END_OF_HEADER]:
        found = pattern.match(data, position)
        if not found:
            if _COMMENT.sub(b"", data[position:][:4096]).strip(_WHITESPACE + b"0123456789"):
                raise damaged("its header holds something other than numbers")
            raise truncated("it ends in its header")
        numbers += map(int, found.groups())
        position = found.end()
    return numbers, position


def _raw(data: bytes, start: int, shape: tuple[int, int, int], depth: Depth) -> tuple[Pixels, int]:
    height, width, channels = shape
    bilevel = depth.dtype == bool
    stride = (width + 7) // 8 if bilevel else width * channels * depth.dtype.itemsize
    end = start + height * stride
    if end > len(data):
        raise truncated("it ends before its last row")
    if data[start - 1 : start + 1] == b"\r\n" and end + 1 == len(data):
        start, end = start + 1, end + 1  # A header written as text on Windows.
    rows = np.frombuffer(data, np.uint8, end - start, start).reshape(height, stride)
    samples = unpack_bits(rows, 1, width) if bilevel else rows.view(f">u{depth.dtype.itemsize}")
    return samples.reshape(shape), end


def _plain(
    data: bytes, start: int, shape: tuple[int, int, int], depth: Depth
) -> tuple[Pixels, int]:
    text, count = _COMMENT.sub(b"", data[start:]), shape[0] * shape[1] * shape[2]
    digits = text.translate(None, _WHITESPACE)
    if digits and not digits.isdigit():
        raise damaged("its pixels hold something other than numbers")
    if depth.dtype == bool or not digits:
        samples = np.frombuffer(digits, np.uint8) - ord("0")
    else:
        samples = np.fromstring(text, np.uint64, sep=" ")
    if len(samples) < count:
        raise truncated(f"it has {len(samples)} of its {count} values")
    if len(samples) > count:
        raise damaged(f"it has {len(samples)} values, and its header declares {count}")
    return samples.reshape(shape), len(data)


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    _, height, width, channels = image.frames.shape
    comment = b"".join(b"# %s\n" % line for line in (image.metadata.comment or b"").splitlines())
    for frame in image.frames:
        if frame.dtype == bool:
            file.write(b"P4\n%s%d %d\n" % (comment, width, height))
            file.write(pack_bits(~frame[..., 0], 1).tobytes())
        else:
            kind = 5 if channels == 1 else 6
            file.write(b"P%d\n%s%d %d\n%d\n" % (kind, comment, width, height, image.depth.white))
            file.write(np.ascontiguousarray(frame, f">u{frame.itemsize}").data)
        comment = b""
    return []

"""Putting a TIFF's tags in place: behind the pixels, or before them as the cloud wants them."""

import math
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple

from gpufilt.io.ifd import LONG, Dialect, Directory, Tag, serialise
from gpufilt.io.tiff.coding import Coding
from gpufilt.io.tiff.tags import SUB_IFDS

_FRAME_BYTES = 4


class Entry(NamedTuple):
    """A page of the file."""

    coding: Coding
    page: int
    tags: Directory
    children: Sequence["Entry"] = ()

    def directory(self, big: bool) -> Directory:
        tags = self.coding.colour_map() | self.tags | self.coding.storage(self.page, big)
        if self.children:
            children = tuple(child.directory(big) for child in self.children)
            tags[SUB_IFDS] = Tag(LONG, b"", children=children)
        return tags


def _block(entries: Sequence[Entry], dialect: Dialect, start: int) -> bytes:
    return serialise([entry.directory(dialect.big) for entry in entries], dialect, start)


def tags_last(file: BinaryIO, entries: Sequence[Entry], wanted: Dialect, limit: int) -> Dialect:
    """Complete a file that has its pixels. It becomes a BigTIFF if it would reach ``limit``."""
    file.write(bytes(file.tell() % 2))
    start, dialect = file.tell(), wanted._replace(big=True)
    block = _block(entries, dialect, start)  # The tags of a classic file take no more room.
    if not wanted.big and start + len(block) < limit:
        dialect, block = wanted, _block(entries, wanted, start)
    file.write(block)
    file.seek(0)
    file.write(dialect.header(start))
    return dialect


def tags_first(
    file: BinaryIO, coded: BinaryIO, entries: Sequence[Entry], wanted: Dialect, limit: int
) -> Dialect:
    """Write a Cloud-Optimized GeoTIFF from the segments in ``coded``, the smallest level first."""
    layers = _layers(entries)
    is_framed = entries[0].coding.source.layout == "COG"
    ghost, frame = (_ghost(layers[-1]), _FRAME_BYTES) if is_framed else (b"", 0)
    order = [(coding, index, coding.places[index]) for coding, index in _segments(layers)]

    def move(position: int) -> int:
        for coding, index, (_, size) in order:
            coding.places[index] = position + frame, size
            position += size + 2 * frame
        return position

    size = move(0)
    dialect = wanted._replace(big=True)
    if not wanted.big and size + len(ghost) + len(_block(entries, dialect, 16)) + 64 < limit:
        dialect = wanted
    head = len(dialect.header(0)) + len(ghost)
    start, room = head + head % 2, 0
    while len(block := _block(entries, dialect, start)) > room:  # Equal values share their room.
        room = len(block)
        move(start + room)
    file.seek(0)
    file.write((dialect.header(start) + ghost).ljust(start, b"\0") + block.ljust(room, b"\0"))
    for _, _, (offset, size) in order:
        coded.seek(offset)
        data = coded.read(size)
        file.writelines(
            (size.to_bytes(4, "little"), data, data[-4:].ljust(4, b"\0")) if frame else (data,)
        )
    return dialect


def _layers(entries: Sequence[Entry]) -> list[list[Coding]]:
    """From the smallest up. A mask shares a layer with the picture whose tiles are like its own."""
    layers: dict[object, list[Coding]] = {}
    for entry in (own for page in entries for own in (page, *page.children)):
        layers.setdefault((entry.coding.form[:2], entry.coding.grid), []).append(entry.coding)
    return sorted(layers.values(), key=lambda layer: math.prod(layer[0].form[:2]))


def _segments(layers: list[list[Coding]]) -> Iterator[tuple[Coding, int]]:
    for layer in layers:
        for index in range(math.prod(layer[0].grid)):
            yield from ((coding, index) for coding in layer)


def _ghost(largest: list[Coding]) -> bytes:
    """GDAL's note of what a reader may rely on. The space is room for the word YES."""
    text = (
        "LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
        "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
    ) + "MASK_INTERLEAVED_WITH_IMAGERY=YES\n" * (len(largest) > 1)
    return f"GDAL_STRUCTURAL_METADATA_SIZE={len(text):06} bytes\n{text}".encode()

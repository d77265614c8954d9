"""Image file directories: the tables of tags in TIFF files and in EXIF blocks."""

import os
import struct
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple, TypeAlias

import numpy as np

from gpufilt.io.errors import RefusalError, damaged, truncated

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, IFD, LONG8, IFD8 = 1, 2, 3, 4, 5, 7, 13, 16, 18
EXIF, GPS, INTEROPERABILITY = 34665, 34853, 40965
# The tags without which pixels would be misread: how they are stored, arranged and marked.
_OF_THE_PIXELS = {*range(256, 267), 270, 273, 279, 320, 324, 325, 338, 339, 347, *range(512, 533)}
_OF_THE_PIXELS |= {33629, 34412, 42112, 42113, 50674}
_MOST_CHILDREN = 64
REPEAT = 1 << 16
"""Added to the code of a tag that its directory already has."""

# For each type of tag, the dtype of its numbers and how many make a value.
_TYPES = {
    **dict.fromkeys((BYTE, ASCII, UNDEFINED), ("u1", 1)),
    **{SHORT: ("u2", 1), LONG: ("u4", 1), RATIONAL: ("u4", 2), IFD: ("u4", 1)},
    **{6: ("i1", 1), 8: ("i2", 1), 9: ("i4", 1), 10: ("i4", 2), 11: ("f4", 1), 12: ("f8", 1)},
    **{LONG8: ("u8", 1), 17: ("i8", 1), IFD8: ("u8", 1)},
}


class Tag(NamedTuple):
    type: int
    data: bytes
    """Little-endian, whatever the file was."""
    directory: "Directory | None" = None
    """What a pointer to EXIF or GPS tags points to."""
    children: "tuple[Directory, ...]" = ()
    """What pointers to sub-images are to point to."""

    @classmethod
    def of(cls, type: int, *numbers: int) -> "Tag":
        return cls(type, np.array(numbers, "<" + _TYPES[type][0]).tobytes())

    @classmethod
    def of_text(cls, text: bytes) -> "Tag":
        return cls(ASCII, text + b"\0")

    @property
    def dtype(self) -> str:
        return "<" + _TYPES[self.type][0]

    @property
    def numbers(self) -> list[int]:
        return np.frombuffer(self.data, self.dtype).tolist()

    @property
    def text(self) -> bytes:
        return self.data.rstrip(b"\0")


Directory: TypeAlias = dict[int, Tag]


def number(tags: Directory, code: int, default: int) -> int:
    return tags[code].numbers[0] if code in tags and tags[code].data else default


class Dialect(NamedTuple):
    order: str = "<"
    big: bool = False

    @property
    def pointer(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.big else "I"))

    @property
    def counter(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.big else "H"))

    @property
    def entry(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHQ8s" if self.big else "HHI4s"))

    def header(self, first: int) -> bytes:
        version = (43, 8, 0) if self.big else (42,)
        mark = b"II" if self.order == "<" else b"MM"
        return (
            mark + struct.pack(f"{self.order}{len(version)}H", *version) + self.pointer.pack(first)
        )

    def reordered(self, type: int, data: bytes) -> bytes:
        """A tag's data, taken from this byte order to little-endian or back."""
        dtype = _TYPES[type][0]
        if self.order == "<" or dtype[1] == "1":
            return data
        return np.frombuffer(data, dtype).byteswap().tobytes()


class Reader:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, file.seek(0, os.SEEK_END)
        self.extent = 0
        """The end of all that has been read."""
        self.broken_link: int | None = None
        """Where the chain of pages leads, if there is no directory there."""
        start = self._bytes(0, 8, "its header")
        self.start = start + file.read(56)
        self.dialect = Dialect(">" if start[:2] == b"MM" else "<", b"+" in start[2:4])
        self.losses: list[str] = []
        self._values: dict[tuple[int, int, int], bytes] = {}
        # Values that overlap could make a small file fill the memory.
        self._allowance = 4 * self.size

    def directories(self) -> Iterator[Directory]:
        seen: set[int] = set()
        offset = self._pointer_at(self.dialect.pointer.size)
        while offset:
            extent, allowance = self.extent, self._allowance
            try:
                if offset in seen:
                    raise damaged("its pages form a loop")
                tags, end = self._directory(offset, (EXIF, GPS))
            except RefusalError:
                if not seen:
                    raise
                self.extent, self._allowance, self.broken_link = extent, allowance, offset
                return
            seen.add(offset)
            yield tags
            offset = self._pointer_at(end)

    def children(self, pointers: Tag) -> Iterator[Directory]:
        """Sub-images, which may be listed, chained or both. A damaged one has no tags."""
        waiting, seen = pointers.numbers[:_MOST_CHILDREN], {0}
        while waiting and len(seen) <= _MOST_CHILDREN:
            if (offset := int(waiting.pop(0))) not in seen:
                seen.add(offset)
                try:
                    tags, end = self._directory(offset, ())
                    waiting.append(self._pointer_at(end))
                except RefusalError:
                    tags = {}
                yield tags

    def _directory(self, offset: int, pointers: tuple[int, ...]) -> tuple[Directory, int]:
        counter, entry = self.dialect.counter, self.dialect.entry
        (count,) = counter.unpack(self._bytes(offset, counter.size, "a page's tags"))
        table = self._bytes(offset + counter.size, count * entry.size, "a page's tags")
        self._allowance -= len(table)
        if self._allowance < 0:
            raise damaged("its tags overlap")
        tags: Directory = {}
        for code, type, length, field in entry.iter_unpack(table):
            if type not in _TYPES:
                continue
            size, (place,) = length * _value_size(type), self.dialect.pointer.unpack(field)
            if size > len(field) and place + size > self.size and code not in _OF_THE_PIXELS:
                self.losses.append(f"tag {code} was left out: it points beyond the end of the file")
                continue
            tag = Tag(type, self._value(code, type, length, field))
            if code in pointers:
                try:
                    inner = (INTEROPERABILITY,) if code == EXIF else ()
                    tag = Tag(LONG, b"", self._directory(tag.numbers[0], inner)[0])
                except (RefusalError, IndexError, TypeError):
                    self.losses.append("damaged EXIF or GPS tags were left out")
                    continue
            tags[code + REPEAT if code in tags else code] = tag
        return tags, offset + counter.size + len(table)

    def _value(self, code: int, type: int, length: int, field: bytes) -> bytes:
        size = length * _value_size(type)
        if size <= len(field):
            return self.dialect.reordered(type, field[:size])
        (offset,) = self.dialect.pointer.unpack(field)
        if (offset, size, type) not in self._values:
            data = self._bytes(offset, size, f"tag {code}")
            self._allowance -= size
            if self._allowance < 0:
                raise damaged("its tags overlap")
            self._values[offset, size, type] = self.dialect.reordered(type, data)
        return self._values[offset, size, type]

    def _pointer_at(self, offset: int) -> int:
        pointer = self.dialect.pointer
        return pointer.unpack(self._bytes(offset, pointer.size, "the link to a page"))[0]

    def _bytes(self, offset: int, size: int, what: str) -> bytes:
        if not 0 <= offset <= self.size - size:
            raise truncated(f"it ends before {what}")
        self.extent = max(self.extent, offset + size)
        self._file.seek(offset)
        return self._file.read(size)


def _value_size(type: int) -> int:
    dtype, count = _TYPES[type]
    return int(dtype[1]) * count


def serialise(directories: Sequence[Directory], dialect: Dialect, start: int) -> bytes:
    """A chain of directories with their values, to stand at the even offset ``start``."""
    block, pointer = bytearray(), dialect.pointer
    placed: dict[bytes, int] = {}

    def place_value(data: bytes) -> int:
        if data not in placed:
            placed[data] = start + len(block)
            block.extend(data + bytes(len(data) % 2))
        return placed[data]

    def place(tags: Directory) -> int:
        """Returns where in the block the link to the next directory is."""
        position = len(block) + dialect.counter.size
        block.extend(dialect.counter.pack(len(tags)))
        block.extend(bytes(len(tags) * dialect.entry.size + pointer.size))
        for key in sorted(tags, key=lambda key: (key % REPEAT, key)):
            tag = tags[key]
            if children := tag.children or [x for x in [tag.directory] if x is not None]:
                tag = Tag.of(IFD8 if dialect.big else LONG, *chain(children))
            data = dialect.reordered(tag.type, tag.data)
            field = data if len(data) <= pointer.size else pointer.pack(place_value(data))
            length = len(data) // _value_size(tag.type)
            dialect.entry.pack_into(block, position, key % REPEAT, tag.type, length, field)
            position += dialect.entry.size
        return position

    def chain(directories: Sequence[Directory]) -> list[int]:
        link, offsets = None, []
        for tags in directories:
            offsets.append(start + len(block))
            if link is not None:
                pointer.pack_into(block, link, offsets[-1])
            link = place(tags)
        return offsets

    chain(directories)
    return bytes(block)

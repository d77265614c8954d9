"""The boxes of which JP2, JPEG XL and AVIF files are made."""

from collections.abc import Iterator

from gpufilt.io.errors import damaged, truncated


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The kind and the content of each."""
    position = 0
    while position + 8 <= len(data):
        size, kind = (
            int.from_bytes(data[position : position + 4]),
            data[position + 4 : position + 8],
        )
        start = position + (16 if size == 1 else 8)
        size = int.from_bytes(data[start - 8 : start]) if size == 1 else size
        end = position + size if size else len(data)
        if end < start:
            raise damaged("a box is smaller than its header")
        if end > len(data):
            raise truncated(f"it ends in its box {ascii(kind)[1:]}")
        yield kind, data[start:end]
        position = end


def box(kind: bytes, *content: bytes) -> bytes:
    size = 8 + sum(map(len, content))
    head = size.to_bytes(4) + kind if size < 2**32 else b"\0\0\0\1" + kind + (size + 8).to_bytes(8)
    return b"".join((head, *content))

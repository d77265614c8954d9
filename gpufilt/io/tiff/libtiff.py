"""Handing strips and tiles to libtiff, in a small file made for the purpose.

Its LZW decoder is several times as fast as that of imagecodecs, and it alone has an encoder for
Group 4 and a decoder for subsampled YCbCr.
"""

import io
import itertools
from collections.abc import Sequence

import imagecodecs

from gpufilt.io.ifd import LONG, SHORT, Dialect, Directory, Reader, Tag, serialise
from gpufilt.io.samples import Pixels, for_codec

_GROUP_4 = 4


def wrapped(
    strips: Sequence[bytes], rows: int, size: tuple[int, int], tags: Directory, order: str
) -> bytes:
    """A TIFF of one page of ``size``, whose ``strips`` have ``rows`` each."""
    sizes, dialect = [len(strip) for strip in strips], Dialect(order)
    *offsets, end = itertools.accumulate(sizes, initial=8)
    layout = {256: size[1], 257: size[0], 278: rows}
    tags = tags | {code: Tag.of(LONG, value) for code, value in layout.items()}
    tags |= {273: Tag.of(LONG, *offsets), 279: Tag.of(LONG, *sizes)}
    start = end + end % 2
    return b"".join(
        (dialect.header(start), *strips, bytes(end % 2), serialise([tags], dialect, start))
    )


def plain_tags(compression: int, predictor: int, samples: int, kind: str, bits: int) -> Directory:
    """Those of interleaved samples that mean nothing in particular."""
    values = {259: compression, 262: 1, 277: samples, 317: predictor}
    tags = {code: Tag.of(SHORT, value) for code, value in values.items()}
    tags[258] = Tag.of(SHORT, *[bits] * samples)
    tags[339] = Tag.of(SHORT, *["uif".index(kind) + 1] * samples)
    return tags | ({338: Tag.of(SHORT, *[0] * (samples - 1))} if samples > 1 else {})


def group4(bits: Pixels) -> bytes:
    """Rows of bool as one strip."""
    data = bytes(
        imagecodecs.tiff_encode(for_codec(bits), compression=_GROUP_4, rowsperstrip=len(bits))
    )
    tags = next(Reader(io.BytesIO(data)).directories())
    (start,), (size,) = tags[273].numbers, tags[279].numbers
    return data[start : start + size]

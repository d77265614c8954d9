"""PNG's ancillary chunks."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from gpufilt.io.metadata import Metadata, Native, Resolution
from gpufilt.io.png_rows import chunk

_XMP, _COMMENT = b"XML:com.adobe.xmp", b"Comment"
_LONGEST_INFLATED = 2**26
_NAMES = {
    **dict.fromkeys((b"gAMA", b"cHRM", b"sRGB", b"cICP"), "PNG's gamma and colour space"),
    **dict.fromkeys((b"mDCV", b"cLLI"), "PNG's light levels"),
    **dict.fromkeys((b"tEXt", b"zTXt", b"iTXt"), "PNG's text"),
    **dict.fromkeys((b"sCAL", b"pCAL", b"oFFs"), "PNG's calibration"),
    b"bKGD": "the background colour",
    b"tIME": "the time of the last change",
    b"sBIT": "the number of significant bits",
    b"sPLT": "the suggested palette",
    b"sTER": "the stereo layout",
}
_OF_THE_SAMPLES = (b"bKGD", b"sBIT")
_RAW_EXIF = (b"Raw profile type exif", b"Raw profile type APP1")
_OF_THE_INPUT = {
    **dict.fromkeys((b"caBX", b"dSIG"), "its signature, which vouches for the input"),
    **dict.fromkeys((b"prVW", b"mkBT", b"mkBF", b"mkBS", b"mkTS"), "Fireworks' preview and layers"),
}
_OF_THE_STORAGE = (b"tRNS", b"hIST", b"acTL", b"iDOT")


@dataclass(frozen=True)
class Chunks(Native):
    module = "png"
    chunks: tuple[tuple[bytes, bytes], ...] = ()
    samples: tuple[int, int] = (0, 0)
    """The bits and channels that some of the chunks describe."""

    def names(self) -> list[str]:
        kinds = (_NAMES.get(kind, f"the PNG chunk {kind.decode()}") for kind, _ in self.chunks)
        return list(dict.fromkeys(kinds))


def parse(
    chunks: list[tuple[bytes, bytes]], samples: tuple[int, int], losses: list[str]
) -> Metadata:
    fields: dict[str, Any] = {}
    kept = []
    for kind, data in chunks:
        keyword, _, rest = data.partition(b"\0")
        if kind == b"iCCP":
            fields["icc"] = _inflate(rest[1:], "ICC profile", losses)
        elif kind == b"eXIf":
            fields["exif"] = data.removeprefix(b"Exif\0\0")
        elif (
            kind in (b"tEXt", b"zTXt")
            and keyword in _RAW_EXIF
            and (exif := _raw_profile(kind, rest))
        ):
            fields.setdefault("exif", exif.removeprefix(b"Exif\0\0"))
        elif kind in _OF_THE_INPUT:
            losses.append(f"not kept: {_OF_THE_INPUT[kind]}")
        elif kind == b"pHYs" and len(data) == 9:
            x, y, metric = struct.unpack(">IIB", data)
            if x and y:
                scale = 100 if metric else 1
                fields["resolution"] = Resolution(x / scale, y / scale, "cm" if metric else None)
        elif kind == b"iTXt" and keyword == _XMP:
            text = rest[2:].split(b"\0", 2)[-1]
            fields["xmp"] = _inflate(text, "XMP", losses) if any(rest[:1]) else text
        elif kind == b"tEXt" and keyword == _COMMENT and "comment" not in fields and rest:
            fields["comment"] = rest
        elif kind in _OF_THE_STORAGE:
            continue
        elif kind in _NAMES or kind[3:].islower():  # A small last letter says "safe to copy".
            kept.append((kind, data))
        else:
            losses.append(f"the PNG chunk {kind.decode()} was left out: it depends on the pixels")
    return Metadata(**fields, native=Chunks(tuple(kept), samples))


def _inflate(stream: bytes, what: str, losses: list[str]) -> bytes | None:
    inflater = zlib.decompressobj()
    with suppress(zlib.error):
        data = inflater.decompress(stream, _LONGEST_INFLATED)
        if inflater.eof:
            return data
    losses.append(f"its {what} was left out: it is damaged, or longer than 64 MiB")
    return None


def _raw_profile(kind: bytes, rest: bytes) -> bytes | None:
    """ImageMagick's way to store EXIF, thumbnail and all: a name, a length, and hexadecimal."""
    text = rest if kind == b"tEXt" else _inflate(rest[1:], "EXIF", []) or b""
    with suppress(ValueError, IndexError):
        return bytes.fromhex(text.split(None, 2)[2].decode("ascii"))
    return None


def serialise(metadata: Metadata, samples: tuple[int, int], losses: list[str]) -> Iterator[bytes]:
    if metadata.icc:
        yield chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc))
    if isinstance(metadata.native, Chunks):
        for kind, data in metadata.native.chunks:
            if metadata.retoned and kind in (b"pCAL", b"cLLI"):
                losses.append(f"{_NAMES[kind]} was left out: the values have new tones")
            elif kind not in _OF_THE_SAMPLES or samples == metadata.native.samples:
                yield chunk(kind, data)
            else:
                losses.append(f"{_NAMES[kind]} was left out: the samples are of another kind now")
    if resolution := metadata.resolution:
        scale = 100 if resolution.unit else 1 if min(resolution[:2]) % 1 == 0 else 10_000
        x, y = (round(value * scale) for value in resolution.per("cm"))
        if min(x, y) > 0 and max(x, y) < 2**31:
            yield chunk(b"pHYs", struct.pack(">IIB", x, y, bool(resolution.unit)))
        else:
            losses.append("the resolution was left out: it is beyond PNG's range")
    if metadata.exif:
        yield chunk(b"eXIf", metadata.exif)
    if metadata.xmp:
        yield chunk(b"iTXt", _XMP + bytes(5) + metadata.xmp)
    if metadata.comment:
        yield chunk(b"tEXt", _COMMENT + b"\0" + metadata.comment.replace(b"\0", b""))

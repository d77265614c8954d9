"""The formats: their names, how to tell them, and what each can hold."""

import importlib
import re
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from gpufilt.core import checks
from gpufilt.io.errors import PathLike, RefusalError, truncated


class Target(NamedTuple):
    """What a writer knows of the file that it writes."""

    name: str
    quality: int


class Format(NamedTuple):
    label: str
    module: str
    """Has ``read(file, max_pixels) -> Image`` and ``write(file, image, target) -> losses``."""
    extensions: tuple[str, ...]
    signature: bytes
    bits: int | None = 8
    """Of the deepest unsigned samples; None if every dtype fits."""
    colours: tuple[str, ...] = ("grey", "rgb")
    alpha: bool = False
    pages: bool = False
    keeps: tuple[str, ...] = ()
    """The fields of ``Metadata`` that it stores."""
    longest_side: int = 2**31 - 1

    @property
    def codec(self) -> ModuleType:
        return importlib.import_module(f"gpufilt.io.{self.module}")


_ALL_COLOURS = ("grey", "rgb", "cmyk")
_NETPBM: dict[str, Any] = {"pages": True, "keeps": ("comment",)}
_PROFILES = ("icc", "exif", "xmp")

FORMATS = {
    "png": Format(
        "PNG",
        "png",
        (".png", ".apng"),
        rb"\x89PNG\r\n\x1a\n",
        bits=16,
        alpha=True,
        pages=True,
        keeps=(*_PROFILES, "resolution", "comment", "durations"),
    ),
    "jpeg": Format(
        "JPEG",
        "jpeg",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        colours=_ALL_COLOURS,
        keeps=(*_PROFILES, "resolution", "comment"),
        longest_side=65500,
    ),
    "tiff": Format(
        "TIFF",
        "tiff",
        (".tif", ".tiff", ".btf", ".tf8"),
        rb"II[*+]\0|MM\0[*+]",
        bits=None,
        colours=_ALL_COLOURS,
        alpha=True,
        pages=True,
        keeps=(*_PROFILES, "resolution", "comment"),
    ),
    "bmp": Format(
        "BMP",
        "bmp",
        (".bmp", ".dib"),
        rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
        alpha=True,
        keeps=("icc", "resolution"),
    ),
    "webp": Format(
        "WebP",
        "webp",
        (".webp",),
        rb"RIFF....WEBP",
        colours=("rgb",),
        alpha=True,
        pages=True,
        keeps=(*_PROFILES, "durations"),
        longest_side=16383,
    ),
    "gif": Format(
        "GIF",
        "gif",
        (".gif",),
        rb"GIF8[79]a",
        alpha=True,
        pages=True,
        keeps=("icc", "xmp", "comment", "durations"),
        longest_side=65535,
    ),
    "pbm": Format("PBM", "pnm", (".pbm",), rb"P[14][\s#]", 1, ("grey",), **_NETPBM),
    "pgm": Format("PGM", "pnm", (".pgm",), rb"P[25][\s#]", 16, ("grey",), **_NETPBM),
    "ppm": Format("PPM", "pnm", (".ppm",), rb"P[36][\s#]", 16, ("rgb",), **_NETPBM),
    "pnm": Format("PNM", "pnm", (".pnm",), rb"P[1-6][\s#]", 16, **_NETPBM),
    "npy": Format("NPY", "npy", (".npy",), rb"\x93NUMPY", None, _ALL_COLOURS, True, True),
}

_BY_EXTENSION = {ending: name for name, format in FORMATS.items() for ending in format.extensions}

# How the formats begin, for files too short for a whole signature.
_MAGIC = (b"\x89PNG", b"\xff\xd8", b"II*", b"MM\0", b"BM", b"RIFF", b"GIF8", b"\x93NUMPY")
_MAGIC_OF_NETPBM = tuple(b"P%d" % kind for kind in range(1, 7))

_OTHER_CONTENT = {
    rb"....ftyp(avi[fs]|hei[cx]|m[is]f1)": "a HEIF or AVIF image",
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": "a JPEG 2000 image",
    rb"\0\0\0\x0cJXL |\xff\x0a": "a JPEG XL image",
    rb"P[7Ff]\s": "a PAM or PFM image",
    rb"%PDF": "a PDF document",
    rb"PK\x03\x04": "a ZIP archive",
    rb"\x1f\x8b": "a gzip archive",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"\s*<(?i:!doctype|html|\?xml|svg)": "HTML or XML text",
    rb"[\t\n\r -~]+\Z": "text",
}


def format_of_name(path: PathLike) -> str | None:
    """The format that the extension stands for, in any letter case; None for other files."""
    return _BY_EXTENSION.get(Path(path).suffix.lower())


def parse_format(text: str) -> str:
    """The key in ``FORMATS`` for a user's name or extension of a format, such as "JPG"."""
    name = _BY_EXTENSION.get("." + text.lower().lstrip(".")) if isinstance(text, str) else None
    return name or checks.choice("format", text, FORMATS)


def with_format(path: PathLike, format: str) -> Path:
    """``path`` with an extension of ``format``; unchanged if it has one."""
    path, format = Path(path), parse_format(format)
    named = format_of_name(path)
    if named == format:
        return path
    return path.with_name((path.stem if named else path.name) + FORMATS[format].extensions[0])


def format_of_content(start: bytes, path: PathLike) -> str:
    """The format of a file that begins with ``start``."""
    if not start:
        raise RefusalError("the file is empty")
    named = format_of_name(path)
    for name in ([named] if named else []) + list(FORMATS):
        if re.match(FORMATS[name].signature, start, re.DOTALL):
            return name
    if len(start) < 18 and any(
        magic[: len(start)] == start[: len(magic)] for magic in _MAGIC + _MAGIC_OF_NETPBM
    ):
        raise truncated(f"it has only {len(start)} bytes")
    cause = f"the content is not {FORMATS[named].label} or any other" if named else "it is in no"
    cause += " format that can be read"
    for signature, content in _OTHER_CONTENT.items():
        if re.match(signature, start, re.DOTALL):
            raise RefusalError(f"{cause}: it holds {content}")
    raise RefusalError(cause)

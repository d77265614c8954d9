"""The formats: their names, how to tell them, and what each can hold.

To add one, write its module and give it an entry in ``FORMATS``.
"""

import importlib
import re
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple, TypeAlias

from gpufilt.core import checks
from gpufilt.core.extras import install_hint
from gpufilt.io import foreign
from gpufilt.io.errors import PathLike, RefusalError, truncated

Compression: TypeAlias = Literal["none", "lzw", "deflate", "zstd", "group4"]
Palette: TypeAlias = Literal["colours", "indices"]

SIGNATURE_BYTES = 352


class Source(NamedTuple):
    """What a reader knows of the file that it reads."""

    path: Path
    max_pixels: int
    palette: Palette = "colours"


class Target(NamedTuple):
    """What a writer knows of the file that it writes."""

    path: Path
    quality: int
    compression: Compression | None = None

    @property
    def name(self) -> str:
        return self.path.name


class Format(NamedTuple):
    label: str
    module: str
    """Has ``read(file, source) -> Image`` and ``write(file, image, target) -> losses``."""
    extensions: tuple[str, ...]
    """One that ends in .gz lets the whole file be compressed."""
    signature: bytes | None
    """None for a folder, whose module gets a path in place of a file."""
    bits: int | None = 8
    """Of the deepest unsigned samples; None for a format of measurements, which has ``dtypes``."""
    colours: tuple[str, ...] = ("grey", "rgb")
    alpha: bool = False
    pages: bool = False
    keeps: tuple[str, ...] = ()
    """The fields of ``Metadata`` that it stores."""
    longest_side: int = 2**31 - 1
    dtypes: str = ""
    """Those that it holds, as NumPy's codes from the narrowest up; all by default."""
    packs: tuple[int, ...] = ()
    """Further numbers of bits that a sample can have."""
    series: bool = False
    """Whether its pages may differ in size and type."""
    piecewise: bool = False
    """Whether its module also has ``stacks(file, source)`` and a ``Writer(file, target)``."""
    extra: str | None = None
    """That installs its library."""

    @property
    def codec(self) -> ModuleType:
        try:
            return importlib.import_module(f"gpufilt.io.{self.module}")
        except ModuleNotFoundError as error:
            if self.extra is None:
                raise
            raise RefusalError(
                f"{self.label} needs {(error.name or '').partition('.')[0]}, which is not "
                f"installed: {install_hint(self.extra)}"
            ) from None

    @property
    def is_folder(self) -> bool:
        return self.signature is None


_ALL_COLOURS = ("grey", "rgb", "cmyk")
_NETPBM: dict[str, Any] = {"pages": True, "keeps": ("comment",)}
_PROFILES = ("icc", "exif", "xmp")
_MEASURED: dict[str, Any] = {"bits": None, "pages": True, "colours": ("grey",)}
_UP_TO_16 = tuple(range(2, 16))

TIFF_DIALECTS = (".lsm", ".stk", ".svs", ".ndpi")
"""Makers' kinds of TIFF, which are read as they are and written as OME-TIFF."""

# fmt: off
FORMATS = {
    "png": Format(
        "PNG", "png", (".png", ".apng"), rb"\x89PNG\r\n\x1a\n", 16, alpha=True, pages=True,
        keeps=(*_PROFILES, "resolution", "comment", "durations", "palette"),
    ),
    "jpeg": Format(
        "JPEG", "jpeg", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8\xff", 8, _ALL_COLOURS,
        keeps=(*_PROFILES, "resolution", "comment"), longest_side=65500,
    ),
    # Before TIFF, which a DICOM file's preamble may pose as.
    "dicom": Format(
        "DICOM", "dicom", (".dcm", ".dicom", ".ima"), rb".{128}DICM", None, pages=True,
        keeps=("spacing", "nodata"), longest_side=65535, extra="dicom",
    ),
    "tiff": Format(
        "TIFF", "tiff.codec", (".tif", ".tiff", ".btf", ".tf8", *TIFF_DIALECTS),
        rb"II[*+]\0|MM\0[*+]",
        None, (*_ALL_COLOURS, "mask"), True, True, packs=_UP_TO_16, series=True, piecewise=True,
        keeps=(*_PROFILES, "resolution", "comment", "spacing", "nodata", "palette"),
    ),
    "bmp": Format(
        "BMP", "bmp", (".bmp", ".dib"), rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
        alpha=True, keeps=("icc", "resolution", "palette"),
    ),
    "webp": Format(
        "WebP", "webp", (".webp",), rb"RIFF....WEBP", 8, ("rgb",), True, True,
        keeps=(*_PROFILES, "durations"), longest_side=16383,
    ),
    "gif": Format(
        "GIF", "gif", (".gif",), rb"GIF8[79]a", alpha=True, pages=True,
        keeps=("icc", "xmp", "comment", "durations", "palette"), longest_side=65535,
    ),
    "pbm": Format("PBM", "pnm", (".pbm",), rb"P[14][\s#]", 1, ("grey",), **_NETPBM),
    "pgm": Format("PGM", "pnm", (".pgm",), rb"P[25][\s#]", 16, ("grey",), **_NETPBM),
    "ppm": Format("PPM", "pnm", (".ppm",), rb"P[36][\s#]", 16, ("rgb",), **_NETPBM),
    "pnm": Format("PNM", "pnm", (".pnm",), rb"P[1-6][\s#]", 16, **_NETPBM),
    "npy": Format(
        "NPY", "npy", (".npy",), rb"\x93NUMPY", None, _ALL_COLOURS, True, True, piecewise=True
    ),
    "jpeg2000": Format(
        "JPEG 2000", "jpeg2000", (".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx"),
        rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", 16, _ALL_COLOURS, True, dtypes="i1 i2",
        keeps=("icc", "xmp", "resolution"), packs=_UP_TO_16,
    ),
    "jpegxl": Format(
        "JPEG XL", "jpegxl", (".jxl",), rb"\0\0\0\x0cJXL |\xff\x0a", 16, alpha=True, pages=True,
        keeps=("exif", "xmp"), dtypes="f2 f4", packs=_UP_TO_16,
    ),
    "avif": Format(
        "AVIF", "avif", (".avif", ".avifs"), rb"....ftyp(....){0,12}?avi[fs]", 12, alpha=True,
        pages=True, keeps=("icc",), longest_side=32768, packs=(10, 12),
    ),
    "fits": Format(
        "FITS", "fits", (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz", ".fz"), rb"SIMPLE  =",
        dtypes="u1 i1 i2 u2 i4 u4 i8 u8 f4 f8", keeps=("nodata", "spacing"), series=True,
        piecewise=True, extra="fits", **_MEASURED,
    ),
    "nifti": Format(
        "NIfTI", "nifti", (".nii", ".nii.gz"), rb".{344}n\+1\0|....n\+2\0",
        dtypes="u1 i1 i2 u2 i4 u4 i8 u8 f4 f8", keeps=("spacing",), piecewise=True, extra="nifti",
        **_MEASURED,
    ),
    "mrc": Format(
        "MRC", "mrc", (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".mrc.gz", ".map.gz"),
        rb".{208}MAP[ \0]", dtypes="i1 i2 u2 f2 f4", keeps=("spacing",), piecewise=True,
        extra="mrc", **_MEASURED,
    ),
    "zarr": Format(
        "OME-Zarr", "ome_zarr", (".zarr",), None, keeps=("spacing",), piecewise=True, extra="zarr",
        **_MEASURED,
    ),
    "exr": Format(
        "OpenEXR", "exr", (".exr",), rb"v/1\x01", None, alpha=True, pages=True, dtypes="f2 f4 u4",
        series=True, extra="exr",
    ),
}
# fmt: on

_BY_EXTENSION = {ending: name for name, format in FORMATS.items() for ending in format.extensions}
_ALIASES = {"omezarr": "zarr", "openexr": "exr"}

SHARED_EXTENSIONS = (".map", ".rec", ".st", ".ali", ".fit", ".fts", ".fz", ".ima", ".stk", ".lsm")
"""Other kinds of file have these too, so in a folder the content has to bear them out."""

# How the formats begin, for files too short for a whole signature.
_MAGIC = (b"\x89PNG", b"\xff\xd8", b"II*", b"MM\0", b"BM", b"RIFF", b"GIF8", b"\x93NUMPY")
_MAGIC_OF_NETPBM = tuple(b"P%d" % kind for kind in range(1, 7))


def split_name(path: PathLike) -> tuple[str, str]:
    """A file's name without its extension, and that: both parts of ".nii.gz"."""
    path = Path(path)
    double = "".join(path.suffixes[-2:])
    ending = double if double.lower() in _BY_EXTENSION else path.suffix
    return path.name.removesuffix(ending), ending


def format_of_name(path: PathLike) -> str | None:
    """The format that the extension stands for, in any letter case; None for other files."""
    return _BY_EXTENSION.get(split_name(path)[1].lower())


def parse_format(text: str) -> str:
    """The key in ``FORMATS`` for a user's name or extension of a format, such as "JPG"."""
    if not isinstance(text, str):
        return checks.choice("format", text, FORMATS)
    name = _BY_EXTENSION.get("." + text.lower().lstrip("."))
    plain = re.sub(r"[ _-]", "", text.lower())
    name = name or (plain if plain in FORMATS else _ALIASES.get(plain))
    return name or checks.choice("format", text, FORMATS)


def with_format(path: PathLike, format: str | None) -> Path:
    """``path`` with an extension under which ``format``, by default its own, can be written."""
    path, named, (stem, ending) = Path(path), format_of_name(path), split_name(path)
    format = named if format is None else parse_format(format)
    if format == "tiff" and ending.lower() in TIFF_DIALECTS:
        return path.with_name(f"{stem}.ome.tif")
    if format is None or named == format:
        return path
    return path.with_name((stem if named else path.name) + FORMATS[format].extensions[0])


def match_signature(start: bytes, path: PathLike) -> str | None:
    named = format_of_name(path)
    for name in ([named] if named else []) + list(FORMATS):
        signature = FORMATS[name].signature
        if signature and re.match(signature, start, re.DOTALL):
            return name
    return None


def format_of_content(start: bytes, path: PathLike) -> str:
    """The format of a file that begins with ``start``."""
    if not start:
        raise RefusalError("the file is empty")
    named, other = format_of_name(path), foreign.of_content(start)
    if other is None and (name := match_signature(start, path)):
        return name
    if len(start) < 18 and any(
        magic[: len(start)] == start[: len(magic)] for magic in _MAGIC + _MAGIC_OF_NETPBM
    ):
        raise truncated(f"it has only {len(start)} bytes")
    content = other or foreign.of_name(path) or foreign.of_plain_content(start)
    if content is None and named in ("dicom", "mrc"):  # Their older files have no signature.
        return named
    cause = f"the content is not {FORMATS[named].label} or any other" if named else "it is in no"
    raise RefusalError(
        f"{cause} format that can be read" + (f": it holds {content}" if content else "")
    )

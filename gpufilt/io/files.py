"""From a path to an image, and back."""

import gzip
import os
import stat
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, cast, get_args

from numpy.typing import ArrayLike

from gpufilt.core import checks
from gpufilt.io import companions, foreign, formats, previews
from gpufilt.io.atomic import complete_file, complete_folder
from gpufilt.io.errors import PathLike, RefusalError, blaming
from gpufilt.io.exif import upright
from gpufilt.io.extents import decoding
from gpufilt.io.fitting import fit
from gpufilt.io.formats import (
    FORMATS,
    Compression,
    Palette,
    Source,
    Target,
    format_of_name,
    parse_format,
)
from gpufilt.io.image import Alpha, Image
from gpufilt.io.stacks import Stack, read_whole

MAX_PIXELS = 2**31
QUALITY = 95
_STORE_MARKS = ("zarr.json", ".zgroup", ".zarray")


def read_image(
    path: PathLike,
    *,
    max_pixels: int = MAX_PIXELS,
    palette: Palette = "colours",
    alpha: Alpha = "weigh",
) -> Image:
    """Read an image file, or an OME-Zarr store, with its metadata.

    The formats are PNG, JPEG, JPEG 2000, JPEG XL, AVIF, TIFF, BMP, WebP, GIF, PBM, PGM, PPM and
    NPY, and with their extras FITS, DICOM, NIfTI, MRC, OME-Zarr and OpenEXR.

    The content decides the format. Palettes are expanded, min-is-white is inverted, and the
    orientation and a stated scale and offset are applied; otherwise the samples are as stored.

    Parameters
    ----------
    path : str or path
        The file.
    max_pixels : int
        A header that declares more pixels, over all its pages, is refused before decoding.
    palette : {"colours", "indices"}
        What the pixels of a palette image are. Indices keep the palette in the metadata.
    alpha : {"weigh", "ignore", "band"}
        What the image's ``parts`` make of alpha: a mask and weights, nothing, or one more channel.

    Returns
    -------
    Image
        Its ``pixels`` are a NumPy array.

    Raises
    ------
    ImageFileError
        With the file's name and the cause.
    """
    return load(path, max_pixels, palette=palette, alpha=alpha)


def write_image(
    path: PathLike,
    image: Image | ArrayLike,
    *,
    format: str | None = None,
    quality: int = QUALITY,
    compression: Compression | None = None,
) -> None:
    """Write an image file, which appears under its name only when it is complete.

    Whatever the format cannot hold is named in a warning.

    Parameters
    ----------
    path : str or path
        The file. One that exists is replaced.
    image : Image or array
        What ``read_image`` returned, or a bare array. An array's last axis holds channels if it
        has three or more axes and that one is at most 4 long: grey or RGB, then alpha.
    format : str, optional
        Such as "png". By default the extension decides, and failing that the image's own format.
    quality : int
        From 1 to 100, for JPEG. The other formats are written without loss.
    compression : {"none", "lzw", "deflate", "zstd", "group4"}, optional
        For TIFF; by default the source's. Group 4 is for black and white.

    Raises
    ------
    ImageFileError
        With the file's name and the cause.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "deep.png")
    ...     gf.write_image(path, np.array([[[256, 257, 65535]]], np.uint16))
    ...     gf.read_image(path).pixels
    array([[[  256,   257, 65535]]], dtype=uint16)
    """
    for loss in save(path, image, format=format, quality=quality, compression=compression):
        warnings.warn(f"{os.fspath(path)}: {loss}", stacklevel=2)


def is_store(path: PathLike) -> bool:
    """Whether a folder is itself an image, as a Zarr store is."""
    return any(os.path.isfile(Path(path, name)) for name in _STORE_MARKS)  # noqa: PTH113


@contextmanager
def opened(path: PathLike) -> Iterator[tuple[Any, str]]:
    """An image file, open at its start and inflated if need be, and its format.

    For a store it is the path.
    """
    _check_path(path)
    with ExitStack() as stack:
        with blaming(path, "it cannot be read"):
            mode = Path(path).stat().st_mode
            if stat.S_ISDIR(mode) and is_store(path):
                found: tuple[Any, str] = Path(path), "zarr"
            elif stat.S_ISREG(mode):  # Opening a pipe would wait for ever.
                found = _recognised(stack.enter_context(Path(path).open("rb")), path)
            else:
                raise RefusalError("it is a folder" if stat.S_ISDIR(mode) else "not a regular file")
        yield found


def _recognised(file: BinaryIO, path: PathLike) -> tuple[BinaryIO, str]:
    start = file.read(formats.SIGNATURE_BYTES)
    file.seek(0)
    if start.startswith(b"\x1f\x8b\x08"):
        inflated = cast(BinaryIO, gzip.GzipFile(fileobj=file))
        name = formats.match_signature(inflated.read(formats.SIGNATURE_BYTES), path)
        if name and any(ending.endswith(".gz") for ending in FORMATS[name].extensions):
            inflated.seek(0)
            return inflated, name
    name = formats.format_of_content(start, path)
    if name == "tiff" and foreign.of_name(path) == foreign.CAMERA_RAW:  # Its pages are previews.
        raise RefusalError(f"it is {foreign.CAMERA_RAW}")
    return file, name


def source_of(path: PathLike, max_pixels: int, palette: Palette = "colours") -> Source:
    _check_path(path)
    max_pixels = checks.integer("max_pixels", max_pixels, 1)
    return Source(Path(path), max_pixels, checks.choice("palette", palette, get_args(Palette)))


def load(
    path: PathLike,
    max_pixels: int = MAX_PIXELS,
    *,
    palette: Palette = "colours",
    alpha: Alpha = "weigh",
) -> Image:
    source = source_of(path, max_pixels, palette)
    alpha = checks.choice("alpha", alpha, get_args(Alpha))
    with opened(path) as (file, name), blaming(path, unreadable(name)), decoding(name):
        image, found = FORMATS[name].codec.read(file, source), companions.beside(source.path)
        turned = upright(image := previews.noted(image))
        image = companions.with_companions(turned, found, turned is not image)
        with mask_beside(image, found, source) as mask:
            image = image if mask is None else image.masked_by(read_whole(mask).frames)
    others = tuple(replace(other, alpha=alpha) for other in image.others)
    return replace(image, format=name, alpha=alpha, others=others)


@contextmanager
def mask_beside(image: Image, found: dict[str, Path], source: Source) -> Iterator[Stack | None]:
    """The mask that GDAL keeps in a file of its own."""
    if (path := found.get(companions.MASK)) is None:
        yield None
        return
    with path.open("rb") as file:
        with blaming(source.path, f"its mask {path.name} cannot be read"):
            mask = FORMATS["tiff"].codec.stacks(file, source._replace(path=path))[0]
            if mask.outline.frames.shape[:3] != image.frames.shape[:3]:
                raise RefusalError(f"its mask {path.name} has another size")
        yield mask


def unreadable(name: str) -> str:
    return f"the {FORMATS[name].label} data is damaged or of an unsupported kind"


def unwritable(name: str) -> str:
    return f"it cannot be written as {FORMATS[name].label}"


def save(
    path: PathLike,
    image: Image | ArrayLike,
    *,
    format: str | None = None,
    quality: int = QUALITY,
    compression: Compression | None = None,
) -> list[str]:
    """``write_image``, with the losses returned instead of warned of."""
    target = target_of(path, quality, compression)
    if not isinstance(image, Image):
        image = Image.from_array(image)
    if not image.pixels.size:
        raise ValueError(f"image must have at least one pixel, not shape {image.pixels.shape}")
    name = output_format(path, format, image.format)
    with blaming(path, unwritable(name)):
        image = fit(image, name)
        with created(path, name) as file:
            losses = FORMATS[name].codec.write(file, image, target)
            losses += companions.write_beside(target.path, image.metadata)
    return list(dict.fromkeys([*misnaming(path, name), *image.losses, *losses]))


def target_of(path: PathLike, quality: int, compression: Compression | None) -> Target:
    _check_path(path)
    if compression is not None:
        compression = checks.choice("compression", compression, get_args(Compression))
    return Target(Path(path), checks.integer("quality", quality, 1, 100), compression)


@contextmanager
def created(path: PathLike, name: str) -> Iterator[Any]:
    """A new file, or the path of a new store, which appears as ``path`` once it is complete."""
    if FORMATS[name].is_folder:
        if Path(path).is_dir() and not is_store(path) and any(Path(path).iterdir()):
            raise RefusalError("it is a folder, and no Zarr store that could be replaced")
        with complete_folder(path) as folder:
            yield folder
        return
    with complete_file(path) as file:
        if Path(path).suffix.lower() == ".gz" and format_of_name(path) == name:
            with gzip.GzipFile("", "wb", 1, file, mtime=0) as deflated:
                yield deflated
        else:
            yield file


def output_format(path: PathLike, requested: str | None, own: str | None) -> str:
    name = (format_of_name(path) or own) if requested is None else parse_format(requested)
    if name is None:
        endings = ", ".join(format.extensions[0] for format in FORMATS.values())
        raise ValueError(
            f"path must end in one of {endings} unless format is given, not {os.fspath(path)!r}"
        )
    return name


def misnaming(path: PathLike, name: str) -> list[str]:
    named = format_of_name(path)
    if name == "tiff" and Path(path).suffix.lower() in formats.TIFF_DIALECTS:
        return [f"misnamed: the file holds OME-TIFF, as {Path(path).suffix} cannot be written"]
    if named is None or FORMATS[named].module == FORMATS[name].module:
        return []
    return [f"misnamed: the file holds {FORMATS[name].label} data, not {FORMATS[named].label}"]


def _check_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a path, not {type(path).__name__}")

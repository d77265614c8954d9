"""From a path to an image, and back."""

import os
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from numpy.typing import ArrayLike

from gpufilt.core import checks
from gpufilt.io.atomic import complete_file
from gpufilt.io.errors import PathLike, RefusalError, blaming
from gpufilt.io.exif import upright
from gpufilt.io.fitting import fit
from gpufilt.io.formats import FORMATS, Target, format_of_content, format_of_name, parse_format
from gpufilt.io.image import Image

MAX_PIXELS = 2**31
QUALITY = 95


def read_image(path: PathLike, *, max_pixels: int = MAX_PIXELS) -> Image:
    """Read a PNG, JPEG, TIFF, BMP, WebP, GIF, PBM, PGM, PPM or NPY file, with its metadata.

    The content decides the format. Palettes are expanded, min-is-white is inverted and the
    orientation is applied; otherwise the samples are as stored.

    Parameters
    ----------
    path : str or path
        The file.
    max_pixels : int
        A header that declares more pixels, over all its pages, is refused before decoding.

    Returns
    -------
    Image
        Its ``pixels`` are a NumPy array.

    Raises
    ------
    ImageFileError
        With the file's name and the cause.
    """
    return load(path, max_pixels)


def write_image(
    path: PathLike, image: Image | ArrayLike, *, format: str | None = None, quality: int = QUALITY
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
    for loss in save(path, image, format=format, quality=quality):
        warnings.warn(f"{os.fspath(path)}: {loss}", stacklevel=2)


@contextmanager
def opened(path: PathLike) -> Iterator[tuple[BinaryIO, str]]:
    """An image file, open at its start, and its format."""
    _check_path(path)
    with blaming(path, "it cannot be opened"):
        mode = Path(path).stat().st_mode
        if not stat.S_ISREG(mode):  # Opening a pipe would wait for ever.
            raise RefusalError("it is a folder" if stat.S_ISDIR(mode) else "not a regular file")
        file = Path(path).open("rb")  # noqa: SIM115
    with file:
        with blaming(path, "it cannot be read"):
            name = format_of_content(file.read(64), path)
            file.seek(0)
        yield file, name


def load(path: PathLike, max_pixels: int = MAX_PIXELS) -> Image:
    max_pixels = checks.integer("max_pixels", max_pixels, 1)
    with opened(path) as (file, name), blaming(path, unreadable(name)):
        return replace(upright(FORMATS[name].codec.read(file, max_pixels)), format=name)


def unreadable(name: str) -> str:
    return f"the {FORMATS[name].label} data is damaged or of an unsupported kind"


def unwritable(name: str) -> str:
    return f"it cannot be written as {FORMATS[name].label}"


def save(
    path: PathLike, image: Image | ArrayLike, *, format: str | None = None, quality: int = QUALITY
) -> list[str]:
    """``write_image``, with the losses returned instead of warned of."""
    _check_path(path)
    quality = checks.integer("quality", quality, 1, 100)
    if not isinstance(image, Image):
        image = Image.from_array(image)
    if not image.pixels.size:
        raise ValueError(f"image must have at least one pixel, not shape {image.pixels.shape}")
    name = output_format(path, format, image.format)
    with blaming(path, unwritable(name)):
        image = fit(image, name)
        with complete_file(path) as file:
            losses = FORMATS[name].codec.write(file, image, Target(Path(path).name, quality))
    return [*misnaming(path, name), *image.losses, *losses]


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
    if named is None or FORMATS[named].module == FORMATS[name].module:
        return []
    return [f"misnamed: the file holds {FORMATS[name].label} data, not {FORMATS[named].label}"]


def _check_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a path, not {type(path).__name__}")

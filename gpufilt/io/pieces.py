"""Reading and writing TIFF and NPY files region by region, with errors that name the file."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from gpufilt.core import checks
from gpufilt.io import fitting
from gpufilt.io.atomic import complete_file
from gpufilt.io.errors import ImageFileError, PathLike, blaming
from gpufilt.io.files import QUALITY, misnaming, opened, unreadable, unwritable
from gpufilt.io.formats import FORMATS, Target
from gpufilt.io.image import Image
from gpufilt.io.metadata import Metadata
from gpufilt.io.samples import Depth, Pixels
from gpufilt.io.stacks import Stack, Writer, placeholder

PIECEWISE_FORMATS = ("tiff", "npy")


@contextmanager
def reading_pieces(path: PathLike, max_pixels: int) -> Iterator[list[Stack]]:
    """The file's stacks; none if its format can only be read whole."""
    max_pixels = checks.integer("max_pixels", max_pixels, 1)
    with opened(path) as (file, name):

        def read(stack: Stack, page: int, rows: slice, columns: slice) -> Pixels:
            with blaming(path, unreadable(name)):
                return stack.read(page, rows, columns)

        with blaming(path, unreadable(name)):
            found = (
                FORMATS[name].codec.stacks(file, max_pixels) if name in PIECEWISE_FORMATS else []
            )
        yield [
            stack._replace(
                outline=replace(stack.outline, format=name), read=functools.partial(read, stack)
            )
            for stack in found
        ]


def piece_of(outline: Image, pixels: Pixels) -> Image:
    """One page's (rows, columns, channels) as an image with the axes and meaning of ``outline``."""
    shape = (1,) * len(outline.batch_shape) + pixels.shape[: 3 if outline.channel_axis else 2]
    return replace(outline, pixels=pixels.reshape(shape))


class PieceWriter:
    """Takes the pieces of one stack after another. ``losses`` is complete when the file is."""

    def __init__(self, path: PathLike, name: str, writer: Writer) -> None:
        self._path, self._name, self._writer = path, name, writer
        self._starting: tuple[Image, tuple[int, int] | None] | None = None
        self._clipped: dict[Depth, int] = {}
        self.losses = misnaming(path, name)

    def begin(self, outline: Image, tile: tuple[int, int] | None) -> None:
        """Start a stack of this size. Its first piece shows what the filters made of its type."""
        self._starting = outline, tile

    def write(self, page: int, rows: slice, columns: slice, piece: Image) -> None:
        with blaming(self._path, unwritable(self._name)):
            piece, clipped = fitting.within_levels(piece)
            if clipped:
                self._clipped[piece.depth] = self._clipped.get(piece.depth, 0) + clipped
            if self._starting:
                (outline, tile), self._starting = self._starting, None
                piece, plane = fitting.fit(piece, self._name), outline.axes.index("X") + 1
                shape = outline.pixels.shape[:plane] + piece.pixels.shape[plane:]
                self._writer.begin(
                    replace(piece, pixels=placeholder(shape, piece.pixels.dtype)), tile
                )
            else:
                piece = fitting.fit(replace(piece, metadata=Metadata()), self._name)
            self.losses += [loss for loss in piece.losses if loss not in self.losses]
            self._writer.write(page, rows, columns, piece.frames[0])

    def _finish(self) -> None:
        self.losses += [
            fitting.overflow_loss(count, depth) for depth, count in self._clipped.items()
        ]
        self.losses = list(dict.fromkeys([*self.losses, *self._writer.finish()]))


@contextmanager
def writing_pieces(path: PathLike, name: str) -> Iterator[PieceWriter]:
    """The file appears if the block ends without an error; errors of the block pass unchanged."""
    if name not in PIECEWISE_FORMATS:
        cause = f"{FORMATS[name].label} cannot be written piece by piece; write TIFF or NPY"
        raise ImageFileError(path, cause)
    with ExitStack() as unfinished:
        with blaming(path, unwritable(name)):
            file = unfinished.enter_context(complete_file(path))
            writer = FORMATS[name].codec.Writer(file, Target(Path(path).name, QUALITY))
        pieces = PieceWriter(path, name, writer)
        yield pieces
        with blaming(path, unwritable(name)):
            pieces._finish()
            unfinished.close()

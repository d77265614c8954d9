"""Reading and writing files region by region, with errors that name the file."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpufilt.core.tiling import Index
from gpufilt.io import companions, files, fitting
from gpufilt.io.errors import ImageFileError, PathLike, blaming
from gpufilt.io.formats import FORMATS, Compression, Palette
from gpufilt.io.image import Alpha, Image
from gpufilt.io.metadata import Metadata
from gpufilt.io.samples import Depth
from gpufilt.io.stacks import Stack, Writer, pages_of, placeholder

PIECEWISE_FORMATS = tuple(name for name, format in FORMATS.items() if format.piecewise)
PIECEWISE_LABELS = ", ".join(FORMATS[name].label for name in PIECEWISE_FORMATS)


@contextmanager
def reading_pieces(
    path: PathLike, max_pixels: int, palette: Palette = "colours", alpha: Alpha = "weigh"
) -> Iterator[list[Stack]]:
    """The file's stacks; none if its format can only be read whole."""
    source = files.source_of(path, max_pixels, palette)
    with files.opened(path) as (file, name), ExitStack() as masks:

        def blamed(read: Callable[..., Any] | None) -> Any:
            return read and blaming(path, files.unreadable(name))(read)

        def named(stack: Stack) -> Stack:
            return stack._replace(
                outline=replace(stack.outline, format=name, alpha=alpha),
                read=blamed(stack.read),
                read_block=blamed(stack.read_block),
                mask=stack.mask and named(stack.mask),
            )

        with blaming(path, files.unreadable(name)):
            found = FORMATS[name].codec.stacks(file, source) if FORMATS[name].piecewise else []
            if found:
                beside = companions.beside(source.path)
                outline = companions.with_companions(found[0].outline, beside)
                mask = masks.enter_context(files.mask_beside(outline, beside, source))
                found[0] = found[0]._replace(outline=outline, mask=mask or found[0].mask)
        yield list(map(named, found))


class PieceWriter:
    """Takes the pieces of one stack after another. ``losses`` is complete when the file is."""

    def __init__(self, path: PathLike, name: str, writer: Writer) -> None:
        self._path, self._name, self.writer = path, name, writer
        self._starting: tuple[Image, tuple[int, int] | None] | None = None
        self._clipped: dict[Depth, int] = {}
        self._metadata: Metadata | None = None
        self.losses = files.misnaming(path, name)

    def begin(self, outline: Image, tile: tuple[int, int] | None) -> None:
        """Start a stack of this size. Its first piece shows what the filters made of its type."""
        self._starting = outline, tile

    def write(self, index: Index, piece: Image) -> None:
        """``index`` has a slice for each axis up to X."""
        with blaming(self._path, files.unwritable(self._name)):
            piece, clipped = fitting.within_levels(piece)
            if clipped:
                self._clipped[piece.depth] = self._clipped.get(piece.depth, 0) + clipped
            if not self._starting:  # The first piece's previews stand for all.
                piece = replace(piece, metadata=replace(piece.metadata, exif=None, xmp=None))
            piece = fitting.fit(piece, self._name)
            if is_split := len(piece.batch_shape) + 2 > len(index):  # Channels became pages.
                index = (*index[:-2], slice(0, piece.batch_shape[-1]), *index[-2:])
            if self._starting:
                (outline, tile), self._starting = self._starting, None
                self._batch = outline.batch_shape + piece.batch_shape[-1:] * is_split
                shape = self._batch + outline.frames.shape[1:3] + piece.pixels.shape[len(index) :]
                self.writer.begin(
                    replace(piece, pixels=placeholder(shape, piece.pixels.dtype)), tile
                )
                self._metadata = self._metadata or piece.metadata
            self.losses += [loss for loss in piece.losses if loss not in self.losses]
            if write_block := getattr(self.writer, "write_block", None):
                write_block(
                    index, piece.frames.reshape(*piece.batch_shape, *piece.frames.shape[1:])
                )
                return
            pages = pages_of(self._batch, index).flat
            for page, frame in zip(pages, piece.frames, strict=True):
                self.writer.write(int(page), index[-2], index[-1], frame)

    def _finish(self) -> None:
        clipped = (fitting.overflow_loss(count, depth) for depth, count in self._clipped.items())
        self.losses += [*clipped, *self.writer.finish()]
        self.losses += companions.write_beside(Path(self._path), self._metadata or Metadata())
        self.losses = list(dict.fromkeys(self.losses))


@contextmanager
def writing_pieces(
    path: PathLike, name: str, compression: Compression | None = None
) -> Iterator[PieceWriter]:
    """The file appears if the block ends without an error; errors of the block pass unchanged."""
    if name not in PIECEWISE_FORMATS:
        cause = f"{FORMATS[name].label} cannot be written piece by piece; write TIFF or NPY"
        raise ImageFileError(path, cause)
    with ExitStack() as unfinished:
        with blaming(path, files.unwritable(name)):
            file = unfinished.enter_context(files.created(path, name))
            writer = FORMATS[name].codec.Writer(
                file, files.target_of(path, files.QUALITY, compression)
            )
            unfinished.enter_context(closing(writer))
        pieces = PieceWriter(path, name, writer)
        yield pieces
        with blaming(path, files.unwritable(name)):
            pieces._finish()
            unfinished.close()

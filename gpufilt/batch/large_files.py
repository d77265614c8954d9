"""Filtering a file or a store that is larger than memory, tile by tile from file to file.

``memory`` is in bytes, and covers pixels and the filters' temporaries: all that grows with the
image. The interpreter, its libraries and the compiled kernels come on top.
"""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from gpufilt.batch import file_steps, large_plans, large_stacks
from gpufilt.batch.file_steps import Options
from gpufilt.batch.large_stacks import Filtering, Leg
from gpufilt.batch.record import check_unchanged, stamp_before_reading
from gpufilt.batch.steps import Step
from gpufilt.core import checks
from gpufilt.io import FORMATS, MAX_PIXELS, ImageFileError
from gpufilt.io.errors import PathLike
from gpufilt.io.files import output_format
from gpufilt.io.fitting import holds_all, pages_left_out
from gpufilt.io.pieces import PIECEWISE_FORMATS, PIECEWISE_LABELS, reading_pieces, writing_pieces
from gpufilt.io.stacks import Stack

_DEFAULTS = Options()


class Outcome(NamedTuple):
    warnings: list[str]
    """The losses, and what the steps had to say."""
    pixels: int
    seconds: dict[str, float]
    """Spent to "decode", "filter" and "encode"."""
    unchanged: bool = False


def is_large(
    source: PathLike,
    target: PathLike,
    steps: tuple[Step, ...],
    memory: int,
    *,
    format: str | None = None,
    max_pixels: int = MAX_PIXELS,
    options: Options = _DEFAULTS,
) -> bool:
    """Whether this is a job for ``filter_large_file``; it reads the header to find out.

    It is if the pixels exceed ``memory``, or if filtering them whole might and tiles would not.
    A format that can only be read whole is never large.
    """
    memory = checks.integer("memory", memory, 1)
    with reading_pieces(source, max_pixels, options.palette, options.alpha) as stacks:
        if any(stack.is_whole for stack in stacks):
            return False
        if sum(stack.outline.pixels.nbytes for stack in stacks) > memory:
            return True
        if sum(large_plans.working_bytes(stack, steps) for stack in stacks) <= memory:
            return False
        name = output_format(target, format, stacks[0].outline.format)
        try:
            routes(source, stacks, steps, memory, name, options)
        except ImageFileError:
            return False
        return name in PIECEWISE_FORMATS


def filter_large_file(
    source: PathLike,
    target: PathLike,
    steps: tuple[Step, ...],
    memory: int,
    *,
    format: str | None = None,
    max_pixels: int = MAX_PIXELS,
    options: Options = _DEFAULTS,
    history: tuple[str, ...] = (),
    device: str = "cpu",
    progress: Callable[[float], None] | None = None,
) -> Outcome:
    """Write the pixels and metadata that filtering ``source`` whole would give.

    ``progress`` gets the share that is done after each tile, and may raise to stop; ``target``
    then does not appear. What cannot be done within ``memory`` raises ImageFileError at the start.
    """
    memory, stamp = checks.integer("memory", memory, 1), stamp_before_reading(source)
    with (
        stacks_of(source, steps, max_pixels, options, history) as stacks,
        closing(Filtering(device, Path(target).parent, progress)) as job,
    ):
        name = output_format(target, format, stacks[0].outline.format)
        kept = [x for x in stacks if x.outline.colour != "mask" or "mask" in FORMATS[name].colours]
        if len(kept) < len(stacks):
            job.warnings.append(f"not kept in {FORMATS[name].label}: the transparency mask")
        job.warnings += pages_left_out([stack.outline for stack in kept], name)
        stacks = kept if holds_all(kept[0].outline, FORMATS[name]) else kept[:1]
        found = routes(source, stacks, steps, memory, name, options)
        job.expect(leg for route in found for leg in route)
        with writing_pieces(target, name, options.compression) as writer:
            for stack, route in zip(stacks, found, strict=True):
                with job.timing("decode"):
                    stack = stack._replace(
                        outline=stack.outline_given(stack.pieces(*route[0].plan.sides))
                    )
                writer.begin(route[-1].outline, route[-1].plan.tile)
                for index, piece in job.through(stack, route):
                    with job.timing("encode"):
                        writer.write(index, piece)
                    del piece  # before the next is made
            check_unchanged(source, stamp)
    pixels = sum(stack.outline.frames[..., 0].size for stack in stacks)
    return Outcome(
        list(dict.fromkeys([*job.warnings, *writer.losses])), pixels, job.seconds, job.unchanged
    )


@contextmanager
def stacks_of(
    source: PathLike,
    steps: tuple[Step, ...],
    max_pixels: int,
    options: Options,
    history: tuple[str, ...],
) -> Iterator[list[Stack]]:
    """Those of a file, whose metadata already says what is to be done to them."""
    with reading_pieces(source, max_pixels, options.palette, options.alpha) as stacks:
        if not stacks:
            raise ImageFileError(source, f"only {PIECEWISE_LABELS} can be read piece by piece")
        yield [
            x._replace(outline=file_steps.with_history(x.outline, steps, history)) for x in stacks
        ]


def routes(
    source: PathLike,
    stacks: list[Stack],
    steps: tuple[Step, ...],
    memory: int,
    format: str,
    options: Options,
) -> list[list[Leg]]:
    def route(stack: Stack) -> list[Leg]:
        own = () if stack.outline.colour == "mask" else steps
        legs = large_stacks.legs(
            stack, own, options.along, memory, in_chunks=FORMATS[format].is_folder
        )
        if Path(source).suffix.lower() == ".gz":  # It can only be read from the start.
            return [*large_stacks.legs(stack, (), None, memory), *legs]
        return legs

    try:
        return list(map(route, stacks))
    except large_plans.NoPlanError as error:
        raise ImageFileError(source, str(error)) from None

"""Steps in a row."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from pathlib import Path
from typing import Any, TypeAlias

from gpufilt.batch import pipeline_file, syntax
from gpufilt.batch.fusion import apply_steps
from gpufilt.batch.step_parsing import is_operation, parse_step, step_from_function
from gpufilt.batch.steps import Margins, Step
from gpufilt.core.arrays import Array
from gpufilt.core.layout import ChannelAxis

StepLike: TypeAlias = "str | Step | Pipeline | Callable[..., Any]"


class Pipeline:
    """Operations that are applied one after another. It never changes once it is built.

    Every step is checked when the pipeline is built. It prints as the steps that rebuild it,
    pickles, and is saved as TOML. Window and point steps that follow each other run band by band,
    with no image between them and the bits that separate calls give.

    Parameters
    ----------
    *steps : str, function or Pipeline
        Text such as ``"median:size=3x7,times=2"``, an operation or a stencil, a
        ``functools.partial`` of one with its arguments by name, or any function from images to
        images.

    Examples
    --------
    >>> pipeline = gf.Pipeline.parse("max-median:size=3").then(gf.min_median, size=5, times=2)
    >>> print(pipeline)
    max-median:size=3 min-median:size=5,times=2
    >>> pipeline(np.ones((2, 3), np.uint8))
    array([[1, 1, 1],
           [1, 1, 1]], dtype=uint8)
    """

    __slots__ = ("_steps",)

    def __init__(self, *steps: StepLike) -> None:
        self._steps = tuple(step for item in steps for step in _steps_of(item))

    @classmethod
    def parse(cls, *steps: str) -> "Pipeline":
        """The pipeline of steps that are written as on the command line."""
        for text in steps:
            if not isinstance(text, str):
                raise TypeError(
                    f"a step to parse must be text such as 'median:size=3', not {text!r}"
                )
        return cls(*steps)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Pipeline":
        """Read a pipeline file. The files that its steps name are found from its folder."""
        return cls(*pipeline_file.load(Path(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a pipeline file, which every later release reads."""
        pipeline_file.save(Path(path), self._steps)

    def then(self, step: StepLike, /, **arguments: Any) -> "Pipeline":
        """This pipeline and one more step. A function takes its arguments here.

        So it does ``times``, and an operation ``channels`` and ``space``.
        """
        if isinstance(step, str | Step | Pipeline) and not arguments:
            return Pipeline(self, step)
        if isinstance(step, str | Step):
            raise TypeError(f"arguments go with a function; write them into the text of {step!r}")
        return Pipeline(self, step_from_function(step, arguments))

    @property
    def steps(self) -> tuple[Step, ...]:
        """The steps; ``str`` of each is its text."""
        return self._steps

    @property
    def margins(self) -> Margins | None:
        """How far an output pixel looks (above, below, left, right); None for the whole image."""
        margins = [step.margins for step in self._steps]
        return None if None in margins else reduce(Margins.then, filter(None, margins), Margins())

    def __call__(
        self, images: Array, *, channel_axis: ChannelAxis = "auto", levels: int | None = None
    ) -> Array:
        """Filter an array where it is: on the CPU, on its GPU, or lazily for Dask.

        ``channel_axis`` and ``levels`` go to the steps that take them and do not set their own.
        ``levels`` holds until a step changes the dtype, and results saturate to it.
        """
        return apply_steps(self._steps, images, channel_axis, levels)

    def map(
        self,
        images: Iterable[Any],
        device: str = "auto",
        *,
        channel_axis: ChannelAxis = "auto",
        levels: int | None = None,
    ) -> Iterator[Array]:
        """Filter a stream of host arrays of any shapes, and yield NumPy arrays in their order.

        Memory stays bounded, however long the stream is. For a GPU, arrays are read ahead and
        those of one shape are filtered as a batch.

        Parameters
        ----------
        images : iterable of arrays
            Each is filtered as a call of the pipeline would filter it.
        device : str
            "cpu", "cuda:N", "cuda:all", or "auto" for a GPU if there is one.
        channel_axis, levels
            As in a call.
        """
        from gpufilt.batch.streaming import stream  # only a stream needs threads

        return stream(self._steps, images, device, channel_axis, levels)

    def __len__(self) -> int:
        return len(self._steps)

    def __iter__(self) -> Iterator[Step]:
        return iter(self._steps)

    def __str__(self) -> str:
        return " ".join(map(str, self._steps))

    def __repr__(self) -> str:
        return f"Pipeline.parse({', '.join(repr(str(step)) for step in self._steps)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pipeline) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __reduce__(self) -> tuple[Any, ...]:
        return Pipeline, self._steps

    def _identity(self) -> tuple[str, ...]:
        return tuple(step.identity for step in self._steps)


def _steps_of(item: StepLike) -> tuple[Step, ...]:
    if isinstance(item, Step):
        return (item,)
    if isinstance(item, Pipeline):
        return item.steps
    if isinstance(item, str):
        texts = syntax.split_steps(item, is_operation)
        return tuple(parse_step(text) for text in texts if text)
    if isinstance(item, list | tuple):
        return tuple(step for part in item for step in _steps_of(part))
    return (step_from_function(item, {}),)

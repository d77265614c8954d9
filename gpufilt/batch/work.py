"""One array with the steps to apply to it, and what filters such work in the background."""

from collections.abc import Hashable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from gpufilt.batch.fusion import apply_steps
from gpufilt.batch.holes import apply_to_part
from gpufilt.batch.steps import Step
from gpufilt.core.arrays import Array
from gpufilt.core.layout import ChannelAxis, find_layout
from gpufilt.core.progress import Watcher, watched
from gpufilt.core.tiling import Tile
from gpufilt.io import Part

HostArray: TypeAlias = np.ndarray[Any, Any]


class StoppedError(Exception):
    """The work was dropped, as its run is ending."""


class Work(NamedTuple):
    steps: tuple[Step, ...]
    array: HostArray
    channel_axis: ChannelAxis = "auto"
    levels: int | None = None
    mask: HostArray | None = None
    weights: HostArray | None = None
    """As those of a file's ``Part``."""
    watcher: Watcher | None = None

    @property
    def has_holes(self) -> bool:
        return self.mask is not None or self.weights is not None

    def part_of(self, tile: Tile, gathered: HostArray) -> Part:
        """A tile of the array, with its share of the holes."""
        covers = (
            x if x is None else np.broadcast_to(x, tile.shape) for x in (self.mask, self.weights)
        )
        mask, weights = (x if x is None else tile.gather(x.__getitem__) for x in covers)
        return Part(gathered, self._axis, self.levels, mask, weights)

    @property
    def kind(self) -> Hashable | None:
        """Work of one kind can be stacked into a batch. None if it must be filtered alone."""
        if self.has_holes or not all(step.treats_images_alike for step in self.steps):
            return None
        return self.steps, self.array.shape, self.array.dtype, self._axis, self.levels

    @property
    def _axis(self) -> int | None:
        """Counted from the end, so that it holds for a stack too."""
        axes = 3 if any(step.spatial_dims == 3 for step in self.steps) else 2
        axis = find_layout(self.array.shape, self.channel_axis, axes=axes).channel_axis
        return None if axis is None else axis - self.array.ndim

    def apply(self, images: Array, warnings: list[str]) -> Array:
        """The steps' result for ``images``: the array, or a stack of its kind."""
        with watched(self.watcher):
            return self._applied(images, warnings)

    def _applied(self, images: Array, warnings: list[str]) -> Array:
        if self.has_holes:
            part = Part(self.array, self._axis, self.levels, self.mask, self.weights)
            return apply_to_part(self.steps, images, part, warnings.append)
        if any(step.takes_volumes for step in self.steps):  # never stacked; "auto" would differ
            return apply_steps(self.steps, images, self.channel_axis, self.levels, warnings.append)
        axis = self._axis
        guessed = find_layout(images.shape, "auto").channel_axis is not None
        # Where "auto" is right it stays, as it also suits a mask or reference of another layout.
        usual = axis == (-1 if guessed else None)
        return apply_steps(
            self.steps, images, "auto" if usual else axis, self.levels, warnings.append
        )


class Filtered(NamedTuple):
    array: HostArray
    seconds: float
    warnings: Sequence[str]


class Executor(Protocol):
    """Threads that filter. Once the run's ``stop`` is set, waiting work ends in StoppedError."""

    lookahead: int
    """How many arrays it takes to keep it busy."""

    def submit(self, works: Sequence[Work]) -> list[Future[Filtered]]: ...

    def close(self) -> None:
        """Wait for all work, and end the threads."""

"""The memory that a file takes on its way, if it is filtered whole."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from gpufilt import io
from gpufilt.batch import needs
from gpufilt.batch.memory import megabytes
from gpufilt.batch.steps import Step
from gpufilt.core.machine import usable_memory
from gpufilt.io import extents
from gpufilt.io.errors import RefusalError
from gpufilt.io.extents import Extent


class Way(NamedTuple):
    source: str
    steps: Sequence[Step]
    target: str
    """This and ``source`` are formats."""
    on_gpu: bool = False

    def reading_bytes(self, series: Sequence[Extent], size: int) -> int:
        """``size`` is the file's."""
        pixels = sum(extents.reading_bytes(self.source, extent) for extent in series)
        return extents.file_bytes(self.source, size) + pixels

    def later_bytes(self, series: Sequence[Extent]) -> int:
        """To filter and to write."""
        results = [needs.result_of(self.steps, extent) for extent in series]
        writing = sum(x.nbytes + extents.writing_bytes(self.target, x) for x in results)
        if self.on_gpu:  # The host holds both ends, and their pinned copies.
            return max(writing, 2 * sum(extent.nbytes for extent in (*series, *results)))
        return max(writing, sum(needs.filtering_bytes(self.steps, extent) for extent in series))

    def excess(self, peak: int, memory: int, is_packed: bool = False) -> list[str]:
        """The warning, if ``peak`` is more than ``memory``."""
        if peak <= memory:
            return []
        source, target = io.FORMATS[self.source], io.FORMATS[self.target]
        whole = [x for x in self.steps if x.operation is None or not x.operation.is_staged]
        cause = "it cannot be cut into tiles that fit"
        if whole and not whole[0].projects:
            cause = (
                f"{whole[0].name} needs a whole {'volume' if whole[0].takes_volumes else 'image'}"
            )
        elif is_packed:
            cause = f"compressed {source.label} can only be read whole"
        elif not source.piecewise:
            cause = f"{source.label} can only be read whole"
        elif not target.piecewise:
            cause = f"{target.label} can only be written whole"
        return [excess(peak, memory, cause)]


def excess(peak: int, memory: int, cause: str) -> str:
    return f"it takes up to {megabytes(peak)}, and --memory is {megabytes(memory)}: {cause}"


def check_possible(peak: int) -> None:
    """Or the system would end the whole run. An estimate may be four times too high."""
    if (there_is := usable_memory()) and peak > 4 * there_is:
        raise RefusalError(
            f"it can only be filtered whole, which takes up to {megabytes(peak)}, "
            f"and this machine has {megabytes(there_is)}"
        )


def size_of(path: str) -> int:
    with suppress(OSError):  # The reader will say why.
        return os.path.getsize(path)  # noqa: PTH202
    return 0

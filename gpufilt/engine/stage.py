"""What an operation gives the engine."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType
from gpufilt.core.regions import Region
from gpufilt.core.windows import Reach
from gpufilt.lang.pixel import PixelProgram

Compute: TypeAlias = Callable[[Array, Array, Region], None]
"""Fills a result from a source, both as primitives take them. Without a reach, they are alike in
shape; else the source holds the result's halo too, or ends where the image does."""

Point: TypeAlias = Callable[[Array], tuple[PixelProgram, Sequence[Any]]]
"""A point operation's program and parameters, for images on the device of the given array."""

NO_REACH = Reach()


class Stage(NamedTuple):
    compute: Compute
    dtype: DType
    reach: Reach = NO_REACH
    border: Border = Border()
    """The engine itself sees to the mode "keep"."""
    scratch: int = 0
    """The bytes for each sample of the temporaries, which the engine bounds by cutting bands."""
    is_whole: bool = False
    """Whether ``compute`` must get whole images."""
    folds: bool = False
    """Whether the result may be a ``Folded``."""
    point: Point | None = None
    """The same work as a program, which a GPU can fold into the stage before."""

"""Compiling and launching kernels.

CuPy checks nothing at a launch. Pass contiguous arrays, and NumPy scalars of exactly the
parameter's type: a Python float would arrive as a double.
"""

import functools
import threading
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cuda.runtime import load_cupy, require_usable
from gpufilt.backends.cuda.sources import assemble
from gpufilt.core.arrays import Array, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.notices import say_compiling
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.sketches import NotReplayableError, Recorded, Sketch

# Only an explicit fma fuses, as on the CPU, so that the backends round alike.
OPTIONS = ("--std=c++17", "--fmad=false")
SHARED_BYTES = 48 << 10  # what every GPU grants a block without being asked

_GRID_SIDE = 65535
_LONGEST_LOAD_SECONDS = 0.2
_LONGEST_SIDE = 2**30 - 2**16  # twice this, and a window, still fits the kernels' 32-bit indices
_PLANES = np.dtype(
    [("images", "i8")]
    + [(name, "i4") for name in ("rows", "columns", "channels", "row_mode", "column_mode")]
    + [("top", "i4"), ("out_rows", "i4")],
    align=True,
)
_VOLUMES = np.dtype([("count", "i8"), ("axes", "i4", (4, 3))])


class Kernel(NamedTuple):
    """A kernel in a file of ``gpufilt.kernels``, named with its template arguments."""

    file: str
    name: str
    generated: str = ""
    """Source to compile after the file."""

    def launch(
        self, blocks: int, batch: int, threads: int, *arguments: Any, shared: int = 0
    ) -> None:
        """Run ``blocks`` blocks for each of ``batch`` items, on the current device and stream.

        The kernel finds its item with ``batch_index()``. ``shared`` sizes ``dynamic_shared``.
        """
        layers = -(-batch // _GRID_SIDE)
        grid = (blocks, -(-batch // layers), layers)
        function = _function(load_cupy(), self)
        sketches = [argument for argument in arguments if type(argument) is Sketch]
        if not sketches:
            function(grid, (threads,), arguments, shared_mem=shared)
        elif sum(map(on_gpu, arguments)) == len(sketches):
            launch = Recorded(function, grid, (threads,), arguments, shared)
            sketches[0].rehearsal.launches.append(launch)
        else:
            raise NotReplayableError

    def spills(self, capability: int) -> bool:
        """Whether it needs local memory on the current device, which has that ``capability``."""
        return _local_bytes(load_cupy(), self, capability) > 0


@functools.lru_cache(maxsize=512)
def _local_bytes(cupy: Any, kernel: Kernel, capability: int) -> int:
    return int(_function(cupy, kernel).local_size_bytes)


@functools.lru_cache(maxsize=512)
def _function(cupy: Any, kernel: Kernel) -> Any:
    """One of these serves every device: CuPy compiles and loads it for each on first use."""
    require_usable(cupy.cuda.Device().id)
    source = assemble(kernel.file, kernel.generated)
    module = cupy.RawModule(code=source, options=OPTIONS, name_expressions=[kernel.name])
    # CuPy does not say whether its cache has the kernel, but loading one is quick.
    slow = threading.Timer(_LONGEST_LOAD_SECONDS, say_compiling, [kernel.name.partition("<")[0]])
    slow.start()
    try:
        return module.get_function(kernel.name)
    finally:
        slow.cancel()


def compute_capability(array: Array) -> int:
    """Such as 86, for the GPU that holds ``array``."""
    return int(array.device.compute_capability)


def check_sides(images: Array) -> None:
    *_, rows, columns, channels = images.shape
    if max(*images.shape[1:-2], columns * channels) > _LONGEST_SIDE:
        raise ValueError(
            f"on a GPU an image may have {_LONGEST_SIDE} samples a side, "
            f"not {rows} rows of {columns * channels}"
        )


def planes(
    images: Array, border: Border | None = None, out: Array = None, region: Region = WHOLE
) -> Any:
    """The ``Planes`` argument of a kernel."""
    check_sides(images)
    band = region.top, (images if out is None else out).shape[1]
    return np.array([(*images.shape, *(border or Border()).codes, *band)], _PLANES)


def volumes(images: Array, border: Border, out: Array, region: Region) -> Any:
    """The ``Volumes`` argument of a kernel. An image is a volume of one slice."""
    check_sides(images)
    lead = 5 - images.ndim
    sides, out_sides = ((1,) * lead + array.shape[1:-1] for array in (images, out))
    halo, modes = ((0,) * lead + region.halo + (0, 0, 0))[:3], (0,) * lead + border.codes
    return np.array([(len(images), (sides, out_sides, halo, modes))], _VOLUMES)


def integers(*values: int) -> Any:
    """An argument for a struct whose members are all i32."""
    return np.array([(values,)], [("values", "i4", (len(values),))])


def longs(*values: int) -> Any:
    """An argument for a struct whose members are all i64."""
    return np.array([(values,)], [("values", "i8", (len(values),))])

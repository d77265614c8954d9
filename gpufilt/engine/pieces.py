"""An operation with ``Statistics`` on an array that comes in pieces: chunks, or a file's tiles.

The pieces of a plane are measured one by one, and ``combined``; once a reduction is ``finished``,
the next one reads the pieces again. Pieces and masks are in the caller's layout.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpufilt.core.arrays import Array, device_of, on_gpu, upload
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import Layout
from gpufilt.engine.call import Call
from gpufilt.engine.statistics import Known, Reduction, Statistics, mask_planes, run_statistics


class InPieces(NamedTuple):
    statistics: Statistics
    channel_axis: int | None
    layout: Layout | None = None
    """That of the whole, if it may be other than of images."""

    def whole(self, seeds: Array, piece: Array, mask: Array) -> Array:
        """The result for a piece that has whole planes."""
        with device_of(piece):
            result = run_statistics(self.statistics._replace(seeds=seeds), self._call(piece), mask)
        return result if on_gpu(result) else np.asarray(result)

    def measure(self, reduction: Reduction, piece: Array, mask: Array, known: Known) -> Array:
        """A piece with a halo must have a mask that leaves the halo out."""
        call, lens = self._call(piece), self.statistics.lens
        with device_of(piece):
            planes = call.planes()
            self.statistics.check(planes)
            if mask is not None:
                mask = mask_planes(call.companion(mask, "mask"), call.layout, self.statistics.joint)
            return reduction.measure(lens.seen(planes) if lens else planes, mask, known)

    def apply(self, piece: Array, known: Known) -> Array:
        with device_of(piece):
            return self._call(piece).run(self.statistics.stage(known))

    def report(self, shape: tuple[int, ...], known: Known) -> Array:
        result = known["result"]
        with device_of(result):
            return result.astype(self.statistics.dtype).reshape(shape + self.statistics.axes)

    def _call(self, piece: Array) -> Call:
        axes, flat = (self.layout.axes, len(self.layout.planes) == 4) if self.layout else (2, False)
        joint = self.statistics.joint
        return Call(adopt(piece), self.channel_axis, joint=joint, axes=axes, flat=flat)


def combined(combine: Callable[[Array, Array], Array], *measurements: Array) -> Array:
    with device_of(measurements[0]), np.errstate(all="ignore"):
        return reduce(combine, measurements)


def finished(finish: Callable[[Array, Known], Known], total: Array, known: Known) -> Known:
    with device_of(total), np.errstate(all="ignore"):
        if isinstance(known.get("seeds"), np.ndarray):
            known = known | {"seeds": upload(total, known["seeds"].reshape(total.shape[:2]))}
        return known | finish(total, known)

"""An erosion and a dilation in turn, and what they change."""

from collections.abc import Sequence

from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core.arrays import Array, empty, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType
from gpufilt.core.regions import Region
from gpufilt.core.windows import Window
from gpufilt.engine.chains import run_stages
from gpufilt.engine.stage import Stage
from gpufilt.filters.morphology.extremes import find_extreme, scratch_of
from gpufilt.lang.arithmetic import difference
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value


def open_or_close(
    source: Array, result: Array, window: Window, closes: bool, border: Border, region: Region
) -> None:
    # The frame that "keep" copies is that of both steps together, which the caller's stage has.
    border = border.unkept()

    def step(largest: bool) -> Stage:
        own = window.mirrored() if largest else window  # as in SciPy

        def compute(source: Array, result: Array, region: Region) -> None:
            find_extreme(source, result, own, largest, border, region)

        return Stage(
            compute, source.dtype, own.reach, border, scratch_of(source, own, border, False)
        )

    run_stages([step(closes), step(not closes)], source, result, region)


def residue(
    source: Array, result: Array, window: Window, closes: bool, border: Border, region: Region
) -> None:
    """What the opening takes away, or the closing adds."""
    # A GPU's result may be a Folded, which cannot be read.
    is_spare = result.dtype == source.dtype and not on_gpu(source)
    smooth = result if is_spare else empty(source, result.shape, source.dtype)
    own = region.crop(source, result)
    open_or_close(source, smooth, window, closes, border, region)
    program = PixelProgram(_subtracted, (result.dtype,))
    run_pixels([smooth, own] if closes else [own, smooth], result, program)


def _subtracted(inputs: Sequence[Value], result: DType) -> Value:
    return difference(inputs[0], inputs[1], result)

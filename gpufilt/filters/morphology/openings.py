"""An erosion and a dilation in turn, band by band, so that the image between them stays small."""

from collections.abc import Iterator, Sequence

from gpufilt.backends.primitives.pixels import run_pixels
from gpufilt.core.arrays import Array, empty
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType
from gpufilt.core.elements import Element
from gpufilt.core.slabs import slabs
from gpufilt.filters.morphology.extremes import find_extreme
from gpufilt.lang.arithmetic import difference
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value


def open_or_close(
    source: Array, result: Array, element: Element, closes: bool, border: Border
) -> None:
    for images, rows in _bands(source, element):
        _one_band(source[images], result[images, rows], element, closes, border, rows.start)


def residue(source: Array, result: Array, element: Element, closes: bool, border: Border) -> None:
    """What the opening takes away, or the closing adds."""
    program = PixelProgram(_subtracted, (result.dtype,))
    for images, rows in _bands(source, element):
        smooth = band = result[images, rows]
        if result.dtype != source.dtype:
            smooth = empty(source, band.shape, source.dtype)
        _one_band(source[images], smooth, element, closes, border, rows.start)
        own = source[images, rows]
        run_pixels(band, program, [smooth, own] if closes else [own, smooth])


def _subtracted(inputs: Sequence[Value], result: DType) -> Value:
    return difference(inputs[0], inputs[1], result)


def _bands(source: Array, element: Element) -> Iterator[tuple[slice, slice]]:
    return slabs(source, 2 * source.itemsize, least_rows=element.window.rows // 2)


def _one_band(
    source: Array, band: Array, element: Element, closes: bool, border: Border, top: int
) -> None:
    # As in SciPy, it is the dilation that takes the mirrored element.
    first, second = (element.mirrored(), element) if closes else (element, element.mirrored())
    count, height = source.shape[:2]
    reach = max(element.margins.above, element.margins.below)
    start, stop = top - reach, top + band.shape[1] + reach
    if border.mode != "wrap":
        start, stop = max(start, 0), min(stop, height)
    elif stop - start >= height:
        start, stop = 0, height
    between = empty(source, (count, stop - start, *source.shape[2:]), source.dtype)
    row = start
    while row < stop:  # more than once only where the band wraps round
        end = min(stop, row - row % height + height)
        piece = between[:, row - start : end - start]
        find_extreme(source, piece, first, closes, border, row % height)
        row = end
    find_extreme(between, band, second, not closes, border, top - start)

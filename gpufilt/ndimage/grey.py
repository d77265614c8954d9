"""Grey-scale morphology."""

from typing import Any, NamedTuple

import numpy as np

from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType, supported
from gpufilt.ndimage.arguments import array_spans, chosen_axes
from gpufilt.ndimage.arrays import Output, cast, is_array, on_any_array, on_host, require_real
from gpufilt.ndimage.order import flat_extreme, neighbourhood, warn_of_both
from gpufilt.ndimage.selection import Neighbourhood, as_pixel
from gpufilt.ndimage.taps import TapList


class _Element(NamedTuple):
    """A structuring element."""

    around: Neighbourhood
    heights: np.ndarray[Any, Any] | None
    cval: float

    @classmethod
    def of(
        cls,
        input: Array,
        size: Any,
        footprint: Any,
        structure: Any,
        mode: Any,
        cval: float,
        origin: Any,
        axes: Any,
    ) -> "_Element":
        if structure is None:
            if size is None and footprint is None:
                raise ValueError("size, footprint, or structure must be specified")
            return cls(neighbourhood(input, size, footprint, mode, origin, axes), None, cval)
        require_real(input)
        warn_of_both(size, footprint)
        heights = on_host(structure, np.float64)
        marks = np.ones(heights.shape, bool) if footprint is None else on_host(footprint, bool)
        spans = array_spans(marks.shape, "footprint", chosen_axes(axes, input.ndim), origin, mode)
        if heights.shape != marks.shape:
            raise RuntimeError(
                f"structure array has incorrect shape: {heights.shape}, not {marks.shape}"
            )
        if not marks.any():
            raise ValueError("All-zero footprint is not supported.")
        is_flat = not heights[marks].any()
        return cls(Neighbourhood(spans, marks), None if is_flat else heights, cval)

    def eroded(self, array: Array, dtype: DType | None = None) -> Array:
        heights = None if self.heights is None else -self.heights
        return self._replace(heights=heights)._extreme(False, array, dtype)

    def dilated(self, array: Array, dtype: DType | None = None) -> Array:
        heights = None if self.heights is None else np.flip(self.heights)
        return _Element(self.around.mirrored(), heights, self.cval)._extreme(True, array, dtype)

    def _extreme(self, largest: bool, array: Array, dtype: DType | None) -> Array:
        around, heights, cval = self
        dtype = supported(array.dtype, "input") if dtype is None else dtype
        if heights is None:
            return cast(flat_extreme(around, largest, array, cval), dtype)
        outside = float(as_pixel(cval, array.dtype))
        taps = TapList("max" if largest else "min", heights, around.footprint, outside)
        return taps.apply(around.spans, Output(dtype).part, array)


def _minus(first: Array, second: Array) -> Array:
    return first ^ second if first.dtype == second.dtype == bool else first - second


@on_any_array
def grey_erosion(
    input: Array,
    size: Any = None,
    footprint: Array = None,
    structure: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The least of each window's pixels, less ``structure`` if there is one."""
    element = _Element.of(input, size, footprint, structure, mode, cval, origin, axes)
    target = Output.of(output, input)
    return target.deliver(element.eroded(input, target.dtype), input)


@on_any_array
def grey_dilation(
    input: Array,
    size: Any = None,
    footprint: Array = None,
    structure: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The greatest of the mirrored window's pixels, plus ``structure`` if there is one."""
    element = _Element.of(input, size, footprint, structure, mode, cval, origin, axes)
    target = Output.of(output, input)
    return target.deliver(element.dilated(input, target.dtype), input)


@on_any_array
def grey_opening(
    input: Array,
    size: Any = None,
    footprint: Array = None,
    structure: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """Erosion, then dilation."""
    element = _Element.of(input, size, footprint, structure, mode, cval, origin, axes)
    target = Output.of(output, input)
    return target.deliver(element.dilated(element.eroded(input), target.dtype), input)


@on_any_array
def grey_closing(
    input: Array,
    size: Any = None,
    footprint: Array = None,
    structure: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """Dilation, then erosion."""
    element = _Element.of(input, size, footprint, structure, mode, cval, origin, axes)
    target = Output.of(output, input)
    return target.deliver(element.eroded(element.dilated(input), target.dtype), input)


@on_any_array
def morphological_gradient(
    input: Array,
    size: Any = None,
    footprint: Array = None,
    structure: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The dilation minus the erosion."""
    element = _Element.of(input, size, footprint, structure, mode, cval, origin, axes)
    target = Output.of(output if is_array(output) else None, input)
    return target.deliver(_minus(element.dilated(input), element.eroded(input, target.dtype)))


@on_any_array
def morphological_laplace(
    input: Array,
    size: Any = None,
    footprint: Array = None,
    structure: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The dilation plus the erosion, minus twice the input."""
    element = _Element.of(input, size, footprint, structure, mode, cval, origin, axes)
    target = Output.of(output if is_array(output) else None, input)
    both = element.dilated(input) + element.eroded(input, target.dtype)
    return target.deliver(both - input - input)


@on_any_array
def white_tophat(
    input: Array,
    size: Any = None,
    footprint: Array = None,
    structure: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The input minus its opening."""
    element = _Element.of(input, size, footprint, structure, mode, cval, origin, axes)
    target = Output.of(output, input)
    opened = element.dilated(element.eroded(input), target.dtype)
    return target.deliver(_minus(input, opened))


@on_any_array
def black_tophat(
    input: Array,
    size: Any = None,
    footprint: Array = None,
    structure: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The closing minus the input."""
    element = _Element.of(input, size, footprint, structure, mode, cval, origin, axes)
    target = Output.of(output, input)
    closed = element.eroded(element.dilated(input), target.dtype)
    return target.deliver(_minus(closed, input))

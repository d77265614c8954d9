"""Binary morphology. An erosion is a minimum of 0 and 1, and a dilation their maximum."""

import itertools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import is_dask_array

from gpufilt.core.arrays import Array, library
from gpufilt.ndimage.arguments import array_spans, chosen_axes, each
from gpufilt.ndimage.arrays import (
    Output,
    beside,
    is_array,
    on_any_array,
    on_host,
    require_real,
    taken,
)
from gpufilt.ndimage.selection import Neighbourhood, extreme

_PASSES_BEFORE_FRONT = 16
_LARGEST_STRUCTURE = 2**24
_MOST_FRONT_SHARE = 1 / 256  # of the pixels; following a longer front costs more than a pass


def generate_binary_structure(rank: int, connectivity: int) -> np.ndarray[Any, Any]:
    """The centre of a cube of side 3, and what is off it on up to ``connectivity`` axes."""
    _check_structure("rank", 3 ** min(rank, 99))
    moved = sum(np.ix_(*[[1, 0, 1]] * rank), np.zeros((), int))
    return np.asarray(moved <= max(connectivity, 1))


def iterate_structure(structure: Array, iterations: int, origin: Any = None) -> Any:
    """The structure that does in one step what ``iterations`` steps of this one do.

    With an ``origin``, that of the new structure is returned too.
    """
    marks = taken(structure, "structure")
    if iterations < 2:
        return marks.copy()
    own, more = on_host(marks, bool), iterations - 1
    _check_structure("iterations", math.prod(x + more * (x - 1) for x in own.shape))
    seed = np.pad(own, [(more * (side // 2), more * ((side - 1) // 2)) for side in own.shape])
    grown = beside(marks, binary_dilation(seed, own, more), "structure")
    if origin is None:
        return grown
    return grown, [iterations * shift for shift in each(origin, own.ndim, "origin")]


def _check_structure(name: str, pixels: int) -> None:
    if pixels > _LARGEST_STRUCTURE:
        raise ValueError(f"{name} is too large: a structure may have {_LARGEST_STRUCTURE:,} pixels")


class _Morphology(NamedTuple):
    around: Neighbourhood
    iterations: int
    """Less than 1 for as many as change something."""
    mask: Array
    outside: bool

    @classmethod
    def of(
        cls,
        input: Array,
        structure: Any,
        iterations: Any,
        mask: Any,
        border_value: Any,
        origin: Any,
        axes: Any,
    ) -> "_Morphology":
        if not hasattr(iterations, "__index__"):
            raise TypeError(f"iterations parameter should be an integer, not {iterations!r}")
        require_real(input)
        chosen = chosen_axes(axes, input.ndim)
        marks = generate_binary_structure(len(chosen), 1) if structure is None else structure
        marks = on_host(marks, bool)
        spans = array_spans(marks.shape, "structure", chosen, origin, "constant")
        if mask is not None:
            mask = taken(mask, "mask")
            if mask.shape != input.shape:
                raise RuntimeError(f"mask and input must have equal sizes, not {mask.shape}")
            mask = beside(input, mask, "mask") != 0
        around = Neighbourhood(spans, None if marks.all() else marks)
        return cls(around, operator.index(iterations), mask, bool(border_value))

    def repeated(self, grows: bool, array: Array) -> Array:
        """Dilated if it ``grows``, or else eroded."""
        around = self.around.mirrored() if grows else self.around
        current, earlier = array if array.dtype == bool else array != 0, None
        for done in itertools.count(1):
            following = self._once(around, grows, current)
            if done == self.iterations:
                return following
            left = self.iterations - done
            if left < 0 or (left > _PASSES_BEFORE_FRONT and not is_dask_array(array)):
                following = following.persist() if is_dask_array(following) else following
                changed = following != current
                count = (
                    int(changed.sum())
                    if is_dask_array(changed)
                    else int(library(changed).count_nonzero(changed))
                )
                if count == 0:
                    return following
                if _holds_centre(around):
                    if type(array) is np.ndarray and count < array.size * _MOST_FRONT_SHARE:
                        return self._by_front(around, grows, following, changed, left)
                elif left < 0:
                    earlier = _refuse_cycles(earlier, following, done)
            current = following
        raise AssertionError

    def _once(self, around: Neighbourhood, grows: bool, array: Array) -> Array:
        found = (
            extreme(around, grows, array, self.outside)
            if around.area
            else (array & False) ^ (not grows)
        )
        found = found.copy() if found is array else found
        return found if self.mask is None else array ^ ((array ^ found) & self.mask)

    def _by_front(
        self, around: Neighbourhood, grows: bool, current: Array, changed: Array, left: int
    ) -> Array:
        """Go on from the pixels that have just changed. Only their neighbours can be next."""
        margins, spans = [(0, 0)] * current.ndim, sorted(around.spans)
        for span in spans:
            margins[span.axis] = span.after, span.centre
        is_open = current != grows
        is_open = np.ascontiguousarray(
            np.pad(is_open if self.mask is None else is_open & self.mask, margins)
        )
        before, flat = is_open.copy(), is_open.reshape(-1)
        offsets = np.argwhere(around.footprint) - [span.centre for span in spans]
        steps = (offsets @ [is_open.strides[span.axis] for span in spans]).tolist()
        front = np.flatnonzero(np.pad(changed, margins))
        while left and front.size:
            reached = []
            for step in steps:
                places = front - step
                reached.append(places[flat[places]])
                flat[reached[-1]] = False
            front, left = np.concatenate(reached), left - 1
        inside = (
            slice(low, low + side) for (low, _), side in zip(margins, current.shape, strict=True)
        )
        return current ^ (before ^ is_open)[*inside]


def _holds_centre(around: Neighbourhood) -> bool:
    return bool(around.footprint[tuple(span.centre for span in sorted(around.spans))])


def _refuse_cycles(earlier: Array, current: Array, done: int) -> Array:
    """The state to compare with from now on: that after each power of two (Brent, 1980)."""
    if earlier is not None and bool((earlier == current).all()):
        raise RuntimeError(
            "the result never stops changing, as structure lacks its centre; give iterations"
        )
    return current if done & (done - 1) == 0 else earlier


def _target(output: Any, input: Array) -> Output:
    if not is_array(output):
        return Output(np.dtype(bool))
    if output.dtype.kind == "c" if isinstance(output.dtype, np.dtype) else False:
        raise TypeError("Complex output type not supported")
    return Output.of(output, input)


@on_any_array
def binary_erosion(
    input: Array,
    structure: Array = None,
    iterations: int = 1,
    mask: Array = None,
    output: Array = None,
    border_value: int = 0,
    origin: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """True where all of the structure lies on true pixels. Only those of ``mask`` may change."""
    steps = _Morphology.of(input, structure, iterations, mask, border_value, origin, axes)
    return _target(output, input).deliver(steps.repeated(False, input))


@on_any_array
def binary_dilation(
    input: Array,
    structure: Array = None,
    iterations: int = 1,
    mask: Array = None,
    output: Array = None,
    border_value: int = 0,
    origin: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """True where the structure around a true pixel reaches. Only those of ``mask`` may change."""
    steps = _Morphology.of(input, structure, iterations, mask, border_value, origin, axes)
    return _target(output, input).deliver(steps.repeated(True, input))


@on_any_array
def binary_opening(
    input: Array,
    structure: Array = None,
    iterations: int = 1,
    output: Array = None,
    origin: Any = 0,
    mask: Array = None,
    border_value: int = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """`binary_erosion`, then `binary_dilation`."""
    steps = _Morphology.of(input, structure, iterations, mask, border_value, origin, axes)
    return _target(output, input).deliver(steps.repeated(True, steps.repeated(False, input)))


@on_any_array
def binary_closing(
    input: Array,
    structure: Array = None,
    iterations: int = 1,
    output: Array = None,
    origin: Any = 0,
    mask: Array = None,
    border_value: int = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """`binary_dilation`, then `binary_erosion`."""
    steps = _Morphology.of(input, structure, iterations, mask, border_value, origin, axes)
    return _target(output, input).deliver(steps.repeated(False, steps.repeated(True, input)))

"""SciPy's arguments, with its kinds of error: axes, modes, origins and footprints."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt.core.borders import AxisMode, Border
from gpufilt.core.windows import MOST_VISITED, Reach, check_area

_MODES: dict[str, AxisMode] = {
    "reflect": "reflect",
    "grid-mirror": "reflect",
    "mirror": "mirror",
    "nearest": "nearest",
    "wrap": "wrap",
    "grid-wrap": "wrap",
    "constant": "constant",
    "grid-constant": "constant",
}


class Span(NamedTuple):
    """How a window lies along one axis of the array."""

    axis: int
    length: int
    centre: int
    mode: AxisMode

    @classmethod
    def of(cls, axis: int, length: int, origin: Any, mode: Any) -> "Span":
        check_area(f"size or sigma, along axis {axis},", length, MOST_VISITED)
        low, high = -(length // 2), (length - 1) // 2
        if not low <= operator.index(origin) <= high:
            raise ValueError(
                f"invalid origin {origin}; for a length of {length} it is from {low} to {high}"
            )
        return cls(axis, length, length // 2 + operator.index(origin), mode_of(mode))

    @property
    def after(self) -> int:
        return self.length - 1 - self.centre

    @property
    def is_centred(self) -> bool:
        return self.centre == self.length // 2

    def mirrored(self) -> "Span":
        return self._replace(centre=self.after)


def reach_of(spans: Sequence[Span]) -> Reach:
    return Reach(tuple(span.centre for span in spans), tuple(span.after for span in spans))


def border_of(spans: Sequence[Span], cval: float) -> Border:
    """An axis without a reach takes the mode of another, as mixed modes may cost more."""
    usual = next((span.mode for span in spans if span.length > 1), spans[-1].mode)
    modes = tuple(span.mode if span.length > 1 else usual for span in spans)
    return Border(modes, cval if "constant" in modes else 0)


def mode_of(mode: Any) -> AxisMode:
    if not isinstance(mode, str) or mode not in _MODES:
        raise RuntimeError(f"boundary mode not supported: {mode!r}; there are {', '.join(_MODES)}")
    return _MODES[mode]


def is_sequence(value: Any) -> bool:
    return not isinstance(value, str) and np.iterable(value)


def each(value: Any, count: int, name: str) -> list[Any]:
    """A sequence's entries, or one value ``count`` times."""
    if not is_sequence(value):
        return [value] * count
    entries = list(value.tolist() if hasattr(value, "tolist") else value)
    if len(entries) != count:
        raise RuntimeError(
            f"sequence argument must have length equal to input rank: {name} has {len(entries)} "
            f"entries for {count} axes"
        )
    return entries


def one_axis(axis: Any, ndim: int) -> int:
    if not -ndim <= operator.index(axis) < ndim:
        raise np.exceptions.AxisError(axis, ndim)
    return operator.index(axis) % ndim


def chosen_axes(axes: Any, ndim: int) -> tuple[int, ...]:
    if axes is None:
        return tuple(range(ndim))
    if not (np.isscalar(axes) or isinstance(axes, Iterable)):
        raise ValueError("axes must be an integer, iterable of integers, or None")
    given: Any = axes if is_sequence(axes) else [axes]
    listed = [operator.index(axis) for axis in given]
    for axis in listed:
        if not -ndim <= axis < ndim:
            raise ValueError(f"specified axis: {axis} is out of range")
    found = tuple(axis % ndim for axis in listed)
    if len(set(found)) < len(found):
        raise ValueError("axes must be unique")
    return found


def box_spans(axes: Sequence[int], size: Any, origin: Any, mode: Any) -> list[Span]:
    """In the order of ``axes``, without those that the box does not extend along."""
    named = {"size": size, "origin": origin, "mode": mode}
    entries = zip(axes, *(each(x, len(axes), name) for name, x in named.items()), strict=True)
    return [Span.of(axis, int(side), *rest) for axis, side, *rest in entries if side > 1]


def array_spans(
    shape: tuple[int, ...], name: str, axes: Sequence[int], origin: Any, mode: Any
) -> list[Span]:
    """Of weights or a footprint. Their axes go with ``axes`` in rising order, origins as given."""
    if len(shape) != len(axes) or 0 in shape:
        count = sum(side > 0 for side in shape)
        raise RuntimeError(f"{name}.ndim ({count}) must match len(axes) ({len(axes)})")
    if is_sequence(mode):
        raise RuntimeError(f"A sequence of modes is not supported with {name} that is not a box")
    origins = each(origin, len(axes), "origin")
    by_axis = dict(zip(axes, origins, strict=True))
    pairs = zip(sorted(axes), shape, strict=True)
    return [Span.of(axis, side, by_axis[axis], mode) for axis, side in pairs]

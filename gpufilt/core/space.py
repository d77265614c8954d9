"""How many axes are spatial, and arguments that have an entry for each.

A signal is an image of one row to everything below the operations.
"""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

from gpufilt.core import checks

_Item = TypeVar("_Item")

Spacing: TypeAlias = float | tuple[float, ...] | None

AXIS_NAMES = {1: "(length,)", 2: "(rows, columns)", 3: "(slices, rows, columns)"}

# The parameters that imply a volume: by three entries, and by three axes.
_PER_AXIS = (
    "size",
    "sigma",
    "low_sigma",
    "high_sigma",
    "sigma_spatial",
    "order",
    "tiles",
    "spacing",
    "mode",
)
_ARRAYS = ("footprint", "weights", "psf", "transfer")
# In the text of a blur, a width or a spacing for three axes.
_TRIPLE = re.compile(
    r"(?i)(?:gaussian.blur|widefield)\([^*]*?[\[(](?:[^][();,]+[;,]){2}[^][();,]+[])]"
)
IMPLYING = frozenset(_PER_AXIS + _ARRAYS)


def spatial_dims_of(arguments: Mapping[str, Any]) -> int:
    """What an operation's arguments say or imply. Each one's own check finds a disagreement."""
    if (given := arguments.get("spatial_dims")) is not None:
        return checks.integer("spatial_dims", given, 1, 3)
    for name in IMPLYING.intersection(arguments):
        value = arguments[name]
        if name in ("psf", "transfer") and isinstance(value, str) and _TRIPLE.search(value):
            return 3
        if _depth(value) == 3 if name in _ARRAYS else _depth(value) == 1 and len(value) == 3:
            return 3
    return 2


def _depth(value: Any) -> int:
    if isinstance(value, tuple | list):
        return 1 + (_depth(value[0]) if value else 0)
    return int(getattr(value, "ndim", 0))


def is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) or bool(getattr(value, "ndim", 0))


def per_axis(name: str, value: Any, axes: int) -> tuple[Any, ...]:
    """A sequence's entries, or one value for every axis."""
    if not is_sequence(value):
        return (value,) * axes
    entries = value if isinstance(value, tuple | list) else value.tolist()
    if len(entries) != axes:
        form = "a pair (rows, columns)" if axes == 2 else AXIS_NAMES[axes]
        raise ValueError(
            f"{name} must be {form} or one value for all, as spatial_dims is {axes}; "
            f"not {entries!r}"
        )
    return tuple(entries)


def with_rows(entries: tuple[_Item, ...], row: _Item) -> tuple[_Item, ...]:
    """Entries as primitives take them: a signal's gets ``row`` in front."""
    return (row, *entries) if len(entries) == 1 else entries


def parse_spacing(spacing: Spacing, axes: int) -> tuple[float, ...]:
    """The distance between pixels on each axis that primitives see."""
    if spacing is None:
        return (1.0,) * max(axes, 2)
    if isinstance(spacing, str) and spacing == "file":
        raise ValueError("spacing='file' needs a file; for an array, pass its (z, y, x) spacing")
    steps = tuple(checks.positive("spacing", x) for x in per_axis("spacing", spacing, axes))
    if not 1e-100 <= min(steps) <= max(steps) <= 1e100:
        raise ValueError(f"spacing must be from 1e-100 to 1e100, not {spacing!r}")
    return with_rows(steps, 1.0)


def refuse_volumes(what: str, axes: int, why: str) -> None:
    """For a definition that only holds in a plane."""
    if axes != 2:
        raise ValueError(f"{what} needs spatial_dims=2, not {axes}: {why}")

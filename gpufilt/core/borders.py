"""What a window finds outside the image, and what it does with NaN."""

import math
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gpufilt.core import checks
from gpufilt.core.dtypes import DType, limits
from gpufilt.core.space import per_axis, with_rows

AxisMode: TypeAlias = Literal["nearest", "reflect", "mirror", "wrap", "constant", "shrink", "keep"]
Mode: TypeAlias = AxisMode | tuple[AxisMode, ...]
NanPolicy: TypeAlias = Literal["propagate", "omit"]

# The codes that kernels get; kernels/planes.cuh has the same.
NEAREST, REFLECT, MIRROR, WRAP, CONSTANT, SHRINK = range(6)
_CODES = {
    "nearest": NEAREST,
    "reflect": REFLECT,
    "mirror": MIRROR,
    "wrap": WRAP,
    "constant": CONSTANT,
    "shrink": SHRINK,
    "keep": NEAREST,  # the frame is computed like any other, then copied over
}


class Border(NamedTuple):
    modes: tuple[AxisMode, ...] = ("nearest", "nearest")
    """One for each spatial axis."""
    cval: float = 0
    omit_nan: bool = False

    @classmethod
    def everywhere(cls, mode: AxisMode, cval: float = 0, axes: int = 2) -> "Border":
        return cls((mode,) * axes, cval)

    def on_axes(self, *axes: int) -> "Border":
        """That of a view whose spatial axes are these."""
        return self._replace(modes=tuple(self.modes[axis] for axis in axes))

    @property
    def codes(self) -> tuple[int, ...]:
        return tuple([_CODES[mode] for mode in self.modes])

    @property
    def shrinks(self) -> bool:
        return "shrink" in self.modes

    @property
    def is_mixed(self) -> bool:
        return self.modes.count(self.modes[0]) < len(self.modes)

    @property
    def shrinks_partly(self) -> bool:
        return "shrink" in self.modes and self.is_mixed

    @property
    def keeps(self) -> bool:
        return "keep" in self.modes

    def unkept(self) -> "Border":
        """The border under which the frame of "keep" is computed."""
        return self._replace(modes=tuple("nearest" if x == "keep" else x for x in self.modes))


# Literals are interned, so identity finds the default arguments. Anything else is checked in full.
_DEFAULT, _NEAREST, _PROPAGATE = Border(), "nearest", "propagate"


def parse_border(
    mode: Mode,
    cval: float,
    nan_policy: NanPolicy = "propagate",
    *,
    exact: DType | None = None,
    partial: bool = False,
    axes: int = 2,
) -> Border:
    """Check an operation's border arguments.

    ``exact`` is the dtype that must hold ``cval``, for operations that pick input values.
    ``partial`` says that the operation can work on part of a window, as "shrink" and "omit" need.
    """
    if mode is _NEAREST and cval is _DEFAULT.cval and nan_policy is _PROPAGATE and axes == 2:
        return _DEFAULT
    modes = tuple(checks.choice("mode", x, _CODES) for x in per_axis("mode", mode, axes))
    checks.choice("nan_policy", nan_policy, ("propagate", "omit"))
    if not partial and "shrink" in modes:
        others = ", ".join(repr(name) for name in _CODES if name != "shrink")
        raise ValueError(f"this operation does not offer mode='shrink'; use one of {others}")
    if not partial and nan_policy == "omit":
        raise ValueError("this operation does not offer nan_policy='omit'; use 'propagate'")
    if not isinstance(cval, checks.NUMBER) and not isinstance(cval, np.bool_):
        raise TypeError(f"cval must be a number, not {cval!r}")
    cval = _constant(cval, exact) if "constant" in modes else 0
    return Border(with_rows(modes, modes[0]), cval, nan_policy == "omit")


def source_indices(start: int, stop: int, length: int, mode: AxisMode) -> np.ndarray[Any, Any]:
    """Where positions ``start`` to ``stop`` of an extended axis come from; -1 for nowhere."""
    index = np.arange(start, stop)
    if mode == "wrap":
        return index % length
    if mode == "reflect":
        index %= 2 * length
        return np.minimum(index, 2 * length - 1 - index)
    if mode == "mirror":
        period = max(2 * length - 2, 1)
        index %= period
        return np.minimum(index, period - index)
    if mode in ("constant", "shrink"):
        return np.where((index >= 0) & (index < length), index, -1)
    return np.clip(index, 0, length - 1)


def _constant(cval: Any, exact: DType | None) -> float:
    cval = cval.item() if isinstance(cval, np.generic) else cval
    if exact is not None and exact.kind != "f":
        low, high = limits(exact)
        if not low <= cval <= high or cval != int(cval):
            raise ValueError(
                f"cval must be an integer from {low} to {high} for {exact} images, not {cval}"
            )
        return int(cval)
    if isinstance(cval, float) and not math.isfinite(cval):
        return cval
    if exact is None:
        return checks.number("cval", +cval)
    largest = float(np.finfo(exact).max)
    return float(exact.type(checks.number("cval", +cval, -largest, largest)))

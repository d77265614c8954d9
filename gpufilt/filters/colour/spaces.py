"""The colour spaces, as formulas over one pixel's three channels.

Each is defined from one other, and all lead to sRGB. The units are scikit-image's.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gpufilt.lang.arithmetic import total
from gpufilt.lang.elementary import power, sin_cos_of_turns
from gpufilt.lang.values import Value, clamp, maximum, minimum, where

SpaceName: TypeAlias = Literal["rgb", "linear", "ycbcr", "hsv", "hsi", "lab"]
Colour: TypeAlias = Sequence[Value]

_UNIT = ((0, 1),) * 3
# From linear sRGB to CIE XYZ, each as a share of the white of D65.
_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
) / np.array([[0.95047], [1], [1.08883]])
_KNEE = 6 / 29
# ITU-R BT.601
_LUMA = np.array([0.299, 0.587, 0.114])
_YCBCR = np.array(
    [219 * _LUMA, ([0, 0, 1] - _LUMA) * 224 / 1.772, ([1, 0, 0] - _LUMA) * 224 / 1.402]
)
_YCBCR_BLACK = 16, 128, 128


def _mixed(matrix: np.ndarray[Any, Any], colour: Colour) -> Colour:
    return [total([x * w for x, w in zip(colour, row, strict=True)]) for row in matrix.tolist()]


def _to_linear(rgb: Colour) -> Colour:
    return [where(x > 0.04045, power((x + 0.055) / 1.055, 2.4), x / 12.92) for x in rgb]


def _from_linear(linear: Colour) -> Colour:
    return [
        where(x > 0.04045 / 12.92, power(x, 1 / 2.4) * 1.055 - 0.055, x * 12.92) for x in linear
    ]


def _to_lab(linear: Colour) -> Colour:
    x, y, z = (
        where(t > _KNEE**3, power(t, 1 / 3) - 4 / 29, t / (3 * _KNEE**2))
        for t in _mixed(_XYZ, linear)
    )
    return 116 * y, 500 * (x - y), 200 * (y - z)


def _from_lab(lab: Colour) -> Colour:
    y = (lab[0] + 16) / 116
    roots = y + lab[1] / 500, y, y - lab[2] / 200
    xyz = [where(t > _KNEE, t * t * t, (t - 4 / 29) * (3 * _KNEE**2)) for t in roots]
    return _mixed(np.linalg.inv(_XYZ), xyz)


def _to_ycbcr(rgb: Colour) -> Colour:
    return [x + black for x, black in zip(_mixed(_YCBCR, rgb), _YCBCR_BLACK, strict=True)]


def _from_ycbcr(ycbcr: Colour) -> Colour:
    centred = [x - black for x, black in zip(ycbcr, _YCBCR_BLACK, strict=True)]
    return _mixed(np.linalg.inv(_YCBCR), centred)


def _fraction(turns: Value) -> Value:
    return turns - turns.apply("floor")


def _to_hsv(rgb: Colour) -> Colour:
    (r, g, b), most = rgb, maximum(*rgb)
    span = most - minimum(*rgb)
    lead = where(r == most, g - b, where(g == most, b - r + 2 * span, r - g + 4 * span))
    hue = where(span > 0, _fraction(lead / (6 * span)), 0)
    return hue, where(most != 0, span / most, 0), most


def _from_hsv(hsv: Colour) -> Colour:
    hue, saturation, value = hsv
    sixths = [6 * _fraction(hue + start / 6) for start in (5, 3, 1)]
    return [value - value * saturation * clamp(minimum(x, 4 - x), 0, 1) for x in sixths]


def _to_hsi(rgb: Colour) -> Colour:
    """As in Gonzalez and Woods, whose arc cosine is this angle."""
    (r, g, b), least = rgb, minimum(*rgb)
    angle = ((g - b) * math.sqrt(3)).apply("atan2", (r - g) + (r - b))
    colourful = total([x - least for x in rgb]) / 3
    intensity = least + colourful
    return _fraction(angle / math.tau), where(intensity != 0, colourful / intensity, 0), intensity


def _from_hsi(hsi: Colour) -> Colour:
    hue, saturation, intensity = hsi
    shares = [sin_cos_of_turns(hue - third / 3)[1] for third in range(3)]
    return [intensity - intensity * saturation * (x / minimum(*shares)) for x in shares]


class Space(NamedTuple):
    parent: str | None
    enter: Callable[[Colour], Colour]
    leave: Callable[[Colour], Colour]
    ranges: tuple[tuple[float, float], ...] = _UNIT
    """What each channel spans, over the colours of sRGB."""

    @property
    def is_unit(self) -> bool:
        return self.ranges == _UNIT


SPACES = {
    "rgb": Space(None, list, list),
    "linear": Space("rgb", _to_linear, _from_linear),
    "ycbcr": Space("rgb", _to_ycbcr, _from_ycbcr, ((16, 235), (16, 240), (16, 240))),
    "hsv": Space("rgb", _to_hsv, _from_hsv),
    "hsi": Space("rgb", _to_hsi, _from_hsi),
    "lab": Space("linear", _to_lab, _from_lab, ((0, 100), (-128, 127), (-128, 127))),
}


def converted(colour: Colour, source: str, target: str) -> Colour:
    """By the shortest way. If one channel is not finite, all are NaN."""
    up, down = _ancestry(source), _ancestry(target)
    nan = total([x - x for x in colour])
    for name in up:
        colour = colour if name in down else SPACES[name].leave(colour)
    for name in reversed(down):
        colour = colour if name in up else SPACES[name].enter(colour)
    return [x + nan for x in colour]


def _ancestry(name: str | None) -> list[str]:
    return [] if name is None else [name, *_ancestry(SPACES[name].parent)]

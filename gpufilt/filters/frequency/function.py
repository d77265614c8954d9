"""The class of transfer functions."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.extras import import_extra
from gpufilt.core.space import per_axis, spatial_dims_of
from gpufilt.core.windows import Size, parse_window
from gpufilt.filters.frequency.grid import Grid, Points, centred

Response: TypeAlias = Callable[[Points], Array]
"""Gives the gains at some points, in float64 or complex128, in a shape that broadcasts to them."""


class Traits(NamedTuple):
    """What is known of a transfer function without evaluating it."""

    even: bool = True
    """Real and even along each axis, so that the cosine transform can apply it."""
    largest_gain: float = 1
    """A bound, which decides whether float32 is precise enough."""
    hermitian: bool = True
    """Whether it takes real images to real images."""
    digest: str | None = ""
    """Of the arrays that it holds; None if they are the caller's and may change."""
    psf_shapes: tuple[tuple[int, ...], ...] = ()
    """The grid must be able to hold these."""
    grid_shapes: tuple[tuple[int, ...], ...] = ()
    """The grid must have these."""

    def __and__(self, other: Traits) -> Traits:
        """Those of a product."""
        return Traits(
            self.even and other.even,
            self.largest_gain * other.largest_gain
            if self.largest_gain and other.largest_gain
            else 0,
            self.hermitian and other.hermitian,
            None if self.digest is None or other.digest is None else self.digest + other.digest,
            self.psf_shapes + other.psf_shapes,
            self.grid_shapes + other.grid_shapes,
        )


class Transfer:
    """A transfer function H: a gain for every frequency. `gpufilt.transfer` builds them.

    ``first * second`` applies both, and a number scales one. ``str()`` gives the text that
    `gpufilt.transfer.parse` reads back, unless the function holds an array.
    """

    __array_ufunc__ = None  # so that a NumPy number times a Transfer comes to __rmul__

    def __init__(self, text: str, on_grid: Callable[[Grid], Response], traits: Traits) -> None:
        self._text, self._on_grid, self._traits = text, on_grid, traits

    @property
    def ndim(self) -> int:
        """The axes of the arrays that it holds; 2 if there are none."""
        return max(map(len, self._traits.psf_shapes + self._traits.grid_shapes), default=2)

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        digest = self._traits.digest
        return f"<Transfer {self._text}{f' #{digest}' if digest else ''}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Transfer) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __mul__(self, other: Transfer | float) -> Transfer:
        if not isinstance(other, Transfer):
            other = constant(other)
        return derived(f"{self}*{other}", _product, [self, other])

    def __rmul__(self, other: float) -> Transfer:
        return constant(other) * self

    def evaluate(self, shape: Size, image_shape: Size | None = None) -> np.ndarray[Any, Any]:
        """The gains on a grid, with zero frequency at ``[rows // 2, columns // 2]``.

        Parameters
        ----------
        shape : int or (rows, columns)
            The grid: twice the image's sides, or the image's own under mode='wrap'.
        image_shape : int or (rows, columns), optional
            The image on that grid, by default as large. Only `turbulence` depends on it.
        """
        sides = _sides("shape", shape)
        image = sides if image_shape is None else _sides("image_shape", image_shape)
        for own in self._traits.grid_shapes:
            if own != sides:
                raise ValueError(f"shape must be that of this function's array, {own}, not {sides}")
        if self.ndim > len(sides) or len(image) != len(sides):
            raise ValueError(f"shape and image_shape must have {max(self.ndim, len(sides))} sides")
        grid = Grid(sides, image, np.empty(0))
        with np.errstate(all="ignore"):
            gains = self._on_grid(grid)(Points(grid, tuple(map(centred, sides))))
        return np.broadcast_to(gains, sides).copy()

    def mask(
        self, size: Size, shape: Size | None = None, *, keep_mean: bool = True
    ) -> np.ndarray[Any, Any]:
        """The weights for `gpufilt.convolve` that come closest to it, by least squares.

        Parameters
        ----------
        size : int or (rows, columns)
            The mask's sides.
        shape : int or (rows, columns), optional
            The grid, and image, on which to fit it; by default at least 512 a side.
        keep_mean : bool
            Make the weights sum to H(0), so that flat areas come out right. Off, the mask is
            just the middle of the impulse response.
        """
        rows, columns = parse_window(size).shape
        checks.flag("keep_mean", keep_mean)
        if shape is None:
            shape = self._own_shape((max(2 * rows, 512), max(2 * columns, 512)))
        gains = np.fft.ifftshift(self.evaluate(shape))
        if rows > gains.shape[0] or columns > gains.shape[1]:
            raise ValueError(f"size must fit in the grid, {gains.shape}, not {size}")
        weights = np.fft.ifft2(gains).real[np.ix_(centred(rows), centred(columns))]
        return weights + keep_mean * (gains[0, 0].real - weights.sum()) / weights.size

    def plot(self, shape: Size | None = None, ax: Any = None) -> Any:
        """Draw abs(H) over the plane of frequencies, and return the Matplotlib axes.

        Parameters
        ----------
        shape : int or (rows, columns), optional
            The grid, and image; by default 512 a side.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        """
        gains = np.abs(self.evaluate(self._own_shape((512, 512)) if shape is None else shape))
        if ax is None:
            ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        top, left = (-(side // 2 + 0.5) / side for side in gains.shape)
        picture = ax.imshow(gains, extent=(left, left + 1, top + 1, top), vmin=0)
        ax.figure.colorbar(picture, ax=ax, label="gain")
        ax.set(xlabel="f_col (cycles per pixel)", ylabel="f_row (cycles per pixel)")
        ax.set_title(textwrap.fill(str(self).replace("*", " * "), 60), fontsize="medium")
        return ax

    def _own_shape(self, default: tuple[int, int]) -> Any:
        return (*self._traits.grid_shapes, default)[0]


def derived(
    text: str, formula: Callable[..., Array], parts: Sequence[Transfer] = (), **traits: Any
) -> Transfer:
    """``formula(points, *gains of parts)``, with the traits of their product unless overridden.

    ``text`` must tell it from every other function, and ``formula`` must pickle.
    """
    combined = Traits()
    for part in parts:
        combined &= part._traits
    return Transfer(text, partial(_bind, formula, tuple(parts)), combined._replace(**traits))


def constant(gain: float) -> Transfer:
    gain = checks.number("the factor of a transfer function", gain)
    return derived(number_text(gain), partial(_constant, gain), largest_gain=abs(gain))


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _bind(formula: Callable[..., Array], parts: Sequence[Transfer], grid: Grid) -> Response:
    responses = [part._on_grid(grid) for part in parts]
    return lambda points: formula(points, *(response(points) for response in responses))


def _product(points: Points, first: Array, second: Array) -> Array:
    return first * second


def _constant(gain: float, points: Points) -> Array:
    return points.xp.full((1, 1), gain)


def _sides(name: str, shape: Size) -> tuple[int, ...]:
    axes = spatial_dims_of({"size": shape})
    return tuple(checks.integer(name, side, 1) for side in per_axis(name, shape, axes))

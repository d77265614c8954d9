"""How much each pixel looks like the middle of a tube."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import reduce_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, empty, library
from gpufilt.core.borders import Border, Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import FLOAT64, float_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.registry import Arguments
from gpufilt.core.space import Spacing, is_sequence
from gpufilt.core.tiling import cached_bands
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Call
from gpufilt.engine.extension import as_images
from gpufilt.engine.operation import operation
from gpufilt.engine.stage import Stage
from gpufilt.engine.statistics import Known, Reduction, Statistics, run_statistics
from gpufilt.filters.linear.scaled_masks import ScaledMask
from gpufilt.filters.ridges.derivative_masks import TOPIC, responses, scratch_for
from gpufilt.filters.ridges.hessian import eigenvalues, hessian_masks, run_on_entries
from gpufilt.lang.arithmetic import total
from gpufilt.lang.elementary import exp, expm1
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.values import Value, maximum, where
from gpufilt.lang.window import WindowProgram

_ROUNDING = 1e-4  # a contrast below this share of the brightness would magnify rounding errors
_MOST_SCALES = 64


def _sato(along: Value, *across: Value) -> Value:
    """The geometric mean of the curvatures across the tube."""
    first, *others = (maximum(-x, 0) for x in across)
    return first.apply("sqrt") * others[0].apply("sqrt") if others else first


def _frangi(along: Value, *across: Value) -> Value:
    """The curvatures are in units of the contrast. Both of the paper's other constants are 0.5."""
    blob = along / _sato(along, *across)
    measure = exp(-2 * blob * blob) * -expm1(-0.5 * total([x * x for x in (along, *across)]))
    if len(across) == 2:
        plate = across[0] / across[1]
        measure *= -expm1(-2 * plate * plate)
    return where(along < -across[0], maximum(measure, 0) * (across[0] < 0).astype(along.type), 0)


def _best_so_far(*given: Any) -> Value:
    """The inputs are the entries, the best of the other scales, and for Frangi the contrast."""
    *inputs, is_frangi = given
    values = [taps[0, 0] for taps in inputs]
    factor = values[0].tracer.parameter(0, values[0].type)
    factor = factor / values.pop() if is_frangi else factor
    best, curvatures = values.pop(), eigenvalues([x * factor for x in values])
    measure = (_frangi if is_frangi else _sato)(*curvatures)
    nan = curvatures[0] + best
    return where(nan.is_nan(), nan, where(measure > best, measure, best))


def _largest_norm(inputs: Sequence[Value], axes: int, count: int) -> list[Total]:
    """The inputs are ``count`` entries, the pixel and perhaps a mask."""
    values = [x.astype(FLOAT64) for x in inputs]
    squares = total([x * x * (1 + (at >= axes)) for at, x in enumerate(values[:count])])
    norm = squares.apply("sqrt") * squares.tracer.parameter(0, FLOAT64)
    counts = (norm < math.inf) & (values[-1] != 0) if values[count + 1 :] else norm < math.inf
    return [Total("max", where(counts, maximum(norm / 2, abs(values[count]) * _ROUNDING), 0))]


class _Scales(NamedTuple):
    masks: dict[float, list[ScaledMask]]
    axes: int
    border: Border = Border()
    scratch: int = 0

    @classmethod
    def parse(cls, sigmas: Any, axes: int, spacing: Spacing) -> "_Scales":
        if axes == 1:
            raise ValueError("ridges needs spatial_dims=2 or 3, not 1: a signal has no tubes")
        listed = sigmas if is_sequence(sigmas) or isinstance(sigmas, range) else [sigmas]
        widths = sorted(checks.positive("sigmas", x) for x in listed)
        if len(widths) > _MOST_SCALES:
            raise ValueError(f"sigmas may hold {_MOST_SCALES} scales at most, not {len(widths)}")
        if not widths:
            raise ValueError("sigmas must hold at least one scale, but it is empty")
        return cls({x: hessian_masks(x, axes, spacing, 4.0, "sigmas", True) for x in widths}, axes)

    @property
    def reach(self) -> Reach:
        return self.masks[max(self.masks)][0].weights.reach

    def pieces(self, planes: Array) -> list[tuple[slice, slice]]:
        return list(cached_bands(planes, self.scratch, self.reach.sides[0] - 1))

    def measure(
        self, source: Array, result: Array, region: Region, sign: int, contrasts: Array
    ) -> None:
        """Frangi's measure with ``contrasts`` for each plane, or Sato's with None."""
        program, best, others = WindowProgram(_best_so_far, (contrasts is not None,)), None, []
        for sigma, masks in self.masks.items():
            entries = responses(source, result, masks, self.border, region)
            xp, held = library(source), entries[0].dtype
            if best is None:
                best = xp.zeros(result.shape, held)
                if contrasts is not None:
                    each = contrasts.reshape(len(source), *[1] * self.axes, -1).astype(held)
                    others = [clean(xp.broadcast_to(each, result.shape))]
            target = result if sigma == max(self.masks) else empty(source, result.shape, held)
            run_on_entries([*entries, best, *others], [target], program, [sign * sigma**2])
            best = target

    def contrasts(self, planes: Array, mask: Array, known: Known) -> Array:
        """Half the greatest norm of each plane's Hessians."""
        xp = library(planes)
        found = xp.zeros((len(planes), planes.shape[-1]))
        for batch, rows in self.pieces(planes):
            own, region = [planes[batch, rows]], WHOLE.part(batch, rows)
            own += [] if mask is None else [mask[batch if len(mask) > 1 else slice(1), rows]]
            for sigma, masks in self.masks.items():
                inputs = [*responses(planes[batch], own[0], masks, self.border, region), *own]
                program = PixelProgram(_largest_norm, (self.axes, len(masks)))
                norms = reduce_pixels([*map(as_images, inputs)], program, [sigma**2])
                found[batch] = xp.maximum(found[batch], norms[..., 0])
        return found


def _reach(arguments: Arguments) -> Reach | None:
    if arguments["method"] == "frangi" and arguments["contrast"] is None:
        return None
    return _Scales.parse(arguments["sigmas"], arguments["spatial_dims"], arguments["spacing"]).reach


@operation(TOPIC, "float", _reach, {"sigmas": (1, 1.5)})
def ridges(
    images: Array,
    sigmas: float | Sequence[float] = (1, 2, 4),
    method: Literal["sato", "frangi"] = "sato",
    dark: bool = False,
    *,
    contrast: float | None = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Bring out tubes, such as vessels, neurites and cracks: the greatest measure over the scales.

    Second derivatives are multiplied by sigma squared, so tubes of any width answer alike.

    Parameters
    ----------
    sigmas : float or sequence of floats
        The scales, about the tubes' radii, in pixels or the unit of `spacing`.
    method : {'sato', 'frangi'}
        The curvature across the tube, in grey levels (Sato and others, 1998); or a measure from 0
        to 1 that also rejects spots and sheets (Frangi and others, 1998).
    dark : bool
        Whether the tubes are darker than their surroundings.
    contrast : float, optional
        Frangi's c: the curvature, in grey levels, from which structure counts. By default half the
        greatest in each image. Give it to compare images.

    Examples
    --------
    >>> gf.ridges(np.array([[0, 0, 0, 100, 0, 0, 0]], np.uint8), 1).round()
    array([[ 0.,  0.,  0., 40.,  0.,  0.,  0.]], dtype=float32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    is_frangi = checks.choice("method", method, ("sato", "frangi")) == "frangi"
    if contrast is not None and checks.positive("contrast", contrast) and not is_frangi:
        raise ValueError(f"contrast={contrast} is for method='frangi'; Sato's measure has none")
    sign, result_type = -1 if checks.flag("dark", dark) else 1, float_result(call.dtype, dtype)
    border = parse_border(mode, cval, nan_policy, axes=call.axes)
    scratch = scratch_for(3 * call.axes, call, result_type)
    scales = _Scales.parse(sigmas, call.axes, spacing)._replace(border=border, scratch=scratch)

    def compute(source: Array, result: Array, region: Region) -> None:
        given = contrast and library(source).full((len(source), source.shape[-1]), float(contrast))
        scales.measure(source, result, region, sign, given)

    def apply(source: Array, result: Array, mask: Array, known: Known) -> None:
        for batch, rows in scales.pieces(source):
            region, own = WHOLE.part(batch, rows), known["contrasts"][batch]
            scales.measure(source[batch], result[batch, rows], region, sign, own)

    if not is_frangi or contrast is not None:
        return call.run(Stage(compute, result_type, scales.reach, border, scratch))
    greatest = Reduction(scales.contrasts, _as_contrasts, lambda x, y: library(x).maximum(x, y))
    return run_statistics(
        Statistics((greatest,), 0, result_type, apply=apply, reach=scales.reach, border=border),
        call,
    )


def _as_contrasts(found: Array, known: Known) -> Known:
    return {"contrasts": library(found).where(found > 0, found, 1.0)}

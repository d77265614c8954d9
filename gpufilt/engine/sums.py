"""``box_sums`` and ``weighted_sums`` for any border and for volumes, made of the 2-D primitives.

A volume is summed through its slices first, so that no slice's work is done twice, and then within
each slice. Only a few slices of sums exist at a time.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.primitives import sums
from gpufilt.backends.primitives.programs import run_pixels, run_window
from gpufilt.core.arrays import Array, clean, empty, library
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT64, DType, limits
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.tiling import cached_bands
from gpufilt.core.weights import Weights
from gpufilt.core.windows import Reach, Window
from gpufilt.engine.extension import as_rows, as_slices, in_extended_bands, on_a_view, unmixed
from gpufilt.lang.loops import loop
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.sums import Summed, SumProgram, trace_sums
from gpufilt.lang.values import Value, where
from gpufilt.lang.window import WindowProgram


def box_sums(
    images: Array,
    out: Array,
    program: SumProgram,
    window: Window,
    border: Border,
    parameters: Sequence[float] = (),
    region: Region = WHOLE,
    statistics: Array = None,
) -> None:
    if images.ndim == 4 and not border.shrinks_partly:
        sums.box_sums(images, out, program, window, border, parameters, region, statistics)
    else:
        _Sums(program, window, parameters, statistics, region).run(images, out, border, region)


def weighted_sums(
    images: Array,
    out: Array,
    program: SumProgram,
    weights: Weights,
    border: Border,
    parameters: Sequence[float] = (),
    region: Region = WHOLE,
) -> None:
    if images.ndim == 4 and not border.shrinks_partly:
        sums.weighted_sums(images, out, program, weights, border, parameters, region)
    else:
        _Sums(program, weights, parameters, None, region).run(images, out, border, region)


class _Sums(NamedTuple):
    program: SumProgram
    kernel: Window | Weights
    parameters: Sequence[float]
    statistics: Array
    whole: Region
    """The caller's; ``statistics`` start with its first image."""

    def run(self, source: Array, result: Array, border: Border, region: Region) -> None:
        kernel, reach, held = self.kernel, self.kernel.reach, self._holding(source.dtype, border)
        if border.shrinks_partly:
            unmixed(self.run, source, result, reach, border, region, held)
        elif source.ndim == 4:
            self._flat(
                source, result, self.program, kernel, border, region, self._of(region, source)
            )
        elif self.statistics is None and (
            view := on_a_view(source, result, Window(kernel.shape), border, region)
        ):
            self._replace(kernel=_squeezed(kernel, view[2])).run(*view[:2], *view[3:])
        elif isinstance(kernel, Weights) and not kernel.separable:
            scratch = self.program.dtype.itemsize * (1 + self._traits(source, result).terms)
            method = self._slice_by_slice
            in_extended_bands(method, source, result, reach, border, region, [0], held, scratch)
        elif "constant" in border.modes[1:] and not (
            border.cval == 0 and self._traits(source, result).keeps_zero
        ):
            # What the second pass finds outside would be a sum, not a pixel.
            unmixed(self.run, source, result, reach, border, region, held)
        else:
            self._axis_by_axis(source, result, border, region)

    def _holding(self, dtype: DType, border: Border) -> DType:
        """A type for pixels and ``cval`` alike."""
        if "constant" not in border.modes:
            return dtype
        if dtype.kind == "f":
            return max(dtype, self.program.dtype, key=lambda kind: kind.itemsize)
        low, high = limits(dtype)
        return dtype if low <= border.cval <= high and border.cval % 1 == 0 else self.program.dtype

    def _traits(self, source: Array, result: Array) -> "_Traits":
        kinds = 0 if self.statistics is None else self.statistics.shape[2]
        return _traits(self.program, source.dtype, result.dtype, kinds)

    def _of(self, region: Region, images: Array) -> Array:
        """The statistics of a part's images."""
        first = (region.images.start or 0) - (self.whole.images.start or 0)
        return None if self.statistics is None else self.statistics[first : first + len(images)]

    def _flat(
        self,
        source: Array,
        result: Array,
        program: SumProgram,
        kernel: Window | Weights,
        border: Border,
        region: Region = WHOLE,
        statistics: Array = None,
    ) -> None:
        given = self.parameters
        if isinstance(kernel, Window):
            sums.box_sums(source, result, program, kernel, border, given, region, statistics)
        else:
            sums.weighted_sums(source, result, program, kernel, border, given, region)

    def _axis_by_axis(self, source: Array, result: Array, border: Border, region: Region) -> None:
        program, traits = self.program, self._traits(source, result)
        through, within = _split(self.kernel)
        deep, flat = border.on_axes(0, 0), border.on_axes(1, 2)
        held = program.dtype.itemsize * (1 if traits.is_direct else 2 * traits.terms)
        spare = None
        for images, rows in cached_bands(result, held, through.shape[0] - 1):
            part, target, place = source[images], result[images, rows], region.part(images, rows)
            if program.merge is not None:
                terms = self._merged(part, target.shape, traits.terms, border, place)
                self._finish(terms, part, target, place)
                continue
            spare = empty(source, (target.size,), program.dtype) if spare is None else spare
            between, terms = spare[: target.size].reshape(target.shape), []
            for term in range(traits.terms):
                self._flat(
                    as_rows(part), as_rows(between), _term(program, term), through, deep, place
                )
                if traits.is_direct:
                    last = SumProgram(program.dtype, _unlifted, _ending, (program, source.dtype))
                    self._flat(as_slices(between), as_slices(target), last, within, flat)
                    break
                terms.append(empty(source, target.shape, program.dtype))
                plain = SumProgram(program.dtype, _unlifted, _first_sum)
                self._flat(as_slices(between), as_slices(terms[-1]), plain, within, flat)
            else:
                self._finish(terms, part, target, place)

    def _merged(
        self, source: Array, shape: tuple[int, ...], count: int, border: Border, region: Region
    ) -> list[Array]:
        """Terms that merge by a rule go together, so each axis takes a window program."""
        inputs, dtype, sides = [source], self.program.dtype, self.kernel.reach.sides
        if border.shrinks:  # outside the volume, this reads 0
            first = max(region.top - sides[0], 0)
            inputs = [clean(source[:, first : region.top + shape[1] + sides[0]])]
            inputs.append(library(source).ones(inputs[0].shape, np.uint8))
            region = Region((region.top - first,))
        for axis, side in enumerate(sides):
            outs = [empty(source, shape, dtype) for _ in range(count)]
            reach = Reach.around(*(side if at == axis else 1 for at in range(3)))
            arguments = self.program, axis, len(self.parameters)
            given = *self.parameters, -reach.before[axis], side
            program = WindowProgram(_merged_along, arguments, dtype)
            run_window(inputs, outs, program, border, given, region if axis == 0 else WHOLE, reach)
            inputs = outs
        return inputs

    def _slice_by_slice(self, block: Array, result: Array, border: Border, region: Region) -> None:
        """Each slice of a mask that is not separable is a 2-D mask. ``block`` has its halo."""
        assert isinstance(self.kernel, Weights)
        xp, dtype, flat = library(block), self.program.dtype, border.on_axes(1, 2)
        terms = [xp.zeros(result.shape, dtype) for _ in range(self._traits(block, result).terms)]
        found = empty(block, (result.size,), dtype)
        for offset, mask in enumerate(self.kernel.passes[0], -self.kernel.reach.before[0]):
            shift = region.top + offset
            first, stop = max(-shift, 0), min(block.shape[1] - shift, result.shape[1])
            if first >= stop or not mask.any():
                continue
            slices = as_slices(block[:, first + shift : stop + shift])
            own = found[: slices.size].reshape(slices.shape)
            for term, total in enumerate(terms):
                self._flat(slices, own, _term(self.program, term), Weights.of(mask), flat)
                with np.errstate(all="ignore"):
                    total[:, first:stop] += own.reshape(len(block), -1, *own.shape[1:])
        self._finish(terms, block, result, region)

    def _finish(self, terms: list[Array], source: Array, result: Array, region: Region) -> None:
        inputs, known = [*terms, region.crop(source, result)], self._of(region, source)
        if known is not None:
            inputs += [known[:, None, None, None, :, at] for at in range(known.shape[2])]
        program = PixelProgram(_finished, (self.program, len(terms), result.dtype))
        run_pixels(inputs, result, program, self.parameters)


class _Traits(NamedTuple):
    terms: int
    is_direct: bool
    """Whether the last pass can finish: there is one plain sum, and nothing else is needed."""
    keeps_zero: bool
    """Whether the terms of a 0 are 0."""


@functools.lru_cache(maxsize=256)
def _traits(program: SumProgram, source: DType, result: DType, statistics: int) -> _Traits:
    traced = trace_sums(program, source, result, statistics)
    reads = {node.detail for node in traced.finish.nodes if node.op == "input"}
    is_single = traced.terms == 1 and program.merge is None
    scales = traced.lift.count("input") == 1 and all(
        node.op in ("input", "mul", "constant", "parameter") for node in traced.lift.nodes
    )
    return _Traits(traced.terms, is_single and reads <= {0}, is_single and scales)


@functools.lru_cache(maxsize=64)
def _split(kernel: Window | Weights) -> tuple[Window | Weights, Window | Weights]:
    """Its part through the slices, as a column, and its part within one."""
    if isinstance(kernel, Window):
        return Window((kernel.shape[0], 1)), Window(kernel.shape[1:])
    deep, down, across = (line.reshape(-1) for line in kernel.passes)
    return Weights.of(deep[:, None]), Weights.outer(down, across)


def _squeezed(kernel: Window | Weights, window: Window) -> Window | Weights:
    """The kernel as one of images, which ``window`` is the shape of."""
    if isinstance(kernel, Window):
        return window
    if kernel.separable and kernel.shape[0] == 1:
        deep, down, across = (line.reshape(-1) for line in kernel.passes)
        return Weights.outer(deep * down, across)
    return Weights.of(functools.reduce(np.multiply, kernel.passes).reshape(window.shape))


def _term(program: SumProgram, number: int) -> SumProgram:
    return SumProgram(program.dtype, _lifted, _first_sum, (program, number))


def _lifted(pixel: Value, program: SumProgram, number: int) -> list[Value]:
    return [program.lift(pixel, *program.arguments)[number]]


def _unlifted(pixel: Value, *_: object) -> list[Value]:
    return [pixel]


def _first_sum(summed: Summed, *_: object) -> Value:
    return summed.sums[0]


def _ending(summed: Summed, program: SumProgram, source: DType) -> Value:
    """The finish only looks at the pixel's type."""
    pixel = summed.pixel.tracer.constant(0, source)
    return program.finish(summed._replace(pixel=pixel), *program.arguments)


def _finished(inputs: Sequence[Value], program: SumProgram, terms: int, result: DType) -> Value:
    known = [value.astype(FLOAT64) for value in inputs[terms + 1 :]]
    return program.finish(Summed(inputs[:terms], inputs[terms], known, result), *program.arguments)


def _merged_along(*given: Any) -> tuple[Value, ...]:
    """The first pass reads the pixels, and perhaps where they exist; the others read each term."""
    *inputs, program, axis, number = given
    first, side = (inputs[0].tracer.parameter(number + at, "int32") for at in range(2))

    def terms_at(offset: Value) -> Sequence[Value]:
        values = [taps[[offset if at == axis else 0 for at in range(3)]] for taps in inputs]
        if axis:
            return values
        terms = program.lift(values[0], *program.arguments)
        return [where(values[1] > 0, term, 0) for term in terms] if values[1:] else terms

    def step(turn: Value, *state: Value) -> Sequence[Value]:
        return program.merge(state, terms_at(first + turn + 1), *program.arguments)

    return tuple(loop(side - 1, step, terms_at(first)))

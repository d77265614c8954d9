"""The host's side of kernels/taps.cu, which runs any window program."""

import functools
from collections.abc import Sequence
from typing import Any

from gpufilt.backends.cuda.launching import Kernel, volumes
from gpufilt.backends.cuda.programs import emitter
from gpufilt.backends.cuda.programs.epilogues import epilogue_of
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, staged_value
from gpufilt.core.regions import Region
from gpufilt.lang.graph import Node
from gpufilt.lang.window import TracedWindow, WindowProgram, alone, trace_window

# As in taps.cu.
_TILE_ROWS, _TILE_WIDTH = 8, 32


def run_taps(
    inputs: Sequence[Array],
    outs: Sequence[Array],
    program: WindowProgram,
    border: Border,
    parameters: Sequence[Any],
    region: Region,
) -> None:
    images, epilogue = inputs[0], epilogue_of(outs[0])
    kinds = tuple((x.dtype, x.shape[-1], x.shape[1] != images.shape[1]) for x in inputs)
    source, traced = _plan(program, kinds, tuple((x.dtype, x.shape[-1]) for x in outs))
    arrays, lead = [*inputs, epilogue.out, *outs[1:]], 5 - images.ndim
    types = [f"{'const ' * (at < len(inputs))}{c_type(x.dtype)}" for at, x in enumerate(arrays)]
    out_sides = (1,) * lead + outs[0].shape[1:-1]
    fills = [
        staged_value(border.cval, x.dtype, y) for x, y in zip(inputs, traced.staged, strict=True)
    ]
    own = parameters[: len(traced.graph.parameters)]
    width = out_sides[2] * (1 if program.joint else outs[0].shape[-1])
    name = f"run_taps<Program, {epilogue.name}, {', '.join(types)}>"
    Kernel("taps.cu", name, source + epilogue.source).launch(
        -(-out_sides[1] // _TILE_ROWS) * -(-width // _TILE_WIDTH),
        len(images) * out_sides[0],
        _TILE_ROWS * _TILE_WIDTH,
        volumes(images, border, outs[0], region),
        epilogue.argument,
        emitter.pack(_parameters(traced), [*own, *fills]),
        *arrays,
    )


def _parameters(traced: TracedWindow) -> tuple[str, ...]:
    """The program's own, then what lies outside each input."""
    return traced.graph.parameters + tuple(dtype.name for dtype in traced.staged)


@functools.lru_cache(maxsize=512)
def _plan(
    program: WindowProgram,
    inputs: tuple[tuple[DType, int, bool], ...],
    outs: tuple[tuple[DType, int], ...],
) -> tuple[str, TracedWindow]:
    """An input has a dtype, channels, and whether it has the outputs' shape and not the first's."""
    own = [(n, "place.channel") for n in range(len(outs))]
    every = [(n, str(channel)) for n, (_, count) in enumerate(outs) for channel in range(count)]
    stores = every if program.joint else own
    sources, results = [x[0] for x in inputs], [outs[n][0] for n, _ in stores]
    traced = trace_window(alone(program), sources, results, 1, 0)
    indices: dict[str, str] = {}

    def tap(node: Node, found: Sequence[str]) -> str:
        source, offsets, channel = node.detail
        _, channels, is_aligned = inputs[source]
        channel = "place.channel" if channel is None else channel
        if is_aligned:
            return (
                f"to_staged<{c_type(node.type)}>(input{source}[place.own<{channels}>({channel})])"
            )
        places = ["0"] * (3 - len(offsets))
        for axis, offset in enumerate(found or offsets, len(places)):
            index = f"place.along({axis}, {offset})"
            # Each fixed offset goes through the border once, for all the taps that share it.
            places.append(index if found else indices.setdefault(index, f"index{len(indices)}"))
        fill = f"p.p{len(traced.graph.parameters) + source}"
        return f"place.tap<{channels}>(input{source}, {fill}, {', '.join(places)}, {channel})"

    def put(number: int, value: str) -> str:
        out, channel = stores[number]
        value = f"{'epilogue' * (out == 0)}({c_type(outs[out][0])}({value}))"
        return f"out{out}[place.own<{outs[out][1]}>({channel})] = {value};"

    body = emitter.statements(traced.graph, tap, put)
    body[:0] = [f"const i32 {name} = {index};" for index, name in indices.items()]
    arrays = [f"const {c_type(x[0])}* input{n}" for n, x in enumerate(inputs)]
    arrays += [
        f"{c_type(x[0]) if n else 'typename Epilogue::Out'}* out{n}" for n, x in enumerate(outs)
    ]
    signature = (
        f"run(const Place& place, {', '.join(arrays)}, const Parameters& p, Epilogue epilogue)"
    )
    constants = {"threads_per_pixel": 1 if program.joint else outs[0][1]}
    run = emitter.member("class Epilogue", signature, body)
    return emitter.program_struct(_parameters(traced), constants, run), traced

"""The host's side of kernels/epilogues.cuh."""

import functools
from typing import Any, NamedTuple

from gpufilt.backends.cuda.programs import emitter
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.folding import Folded
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType
from gpufilt.lang.pixel import PointStep, trace_steps

_NOTHING = emitter.pack((), ())


class Epilogue(NamedTuple):
    out: Array
    """The array that is written."""
    name: str
    source: str
    argument: Any


def epilogue_of(out: Array) -> Epilogue:
    if not isinstance(out, Folded):
        return Epilogue(out, f"Unchanged<{c_type(out.dtype)}>", "", _NOTHING)
    name, source, kinds = _compiled(out.steps, out.dtype)
    return Epilogue(out.array, name, source, emitter.pack(kinds, out.parameters))


@functools.lru_cache(maxsize=256)
def _compiled(steps: tuple[PointStep, ...], dtype: DType) -> tuple[str, str, tuple[str, ...]]:
    graph = trace_steps(steps, dtype)
    run = emitter.function("run", graph, f"{c_type(dtype)} input0")
    source = emitter.program_struct(graph.parameters, {}, run, name="Steps")
    return (
        f"PointSteps<Steps, {c_type(dtype)}, {c_type(steps[-1].result)}>",
        source,
        graph.parameters,
    )

"""The DCT-II of eight vectors, and its inverse. kernels/dct.cuh rounds in the same order."""

from collections.abc import Sequence
from typing import Any

from gpufilt.backends.cpu.jit import Value, fma, lanes_of, load, store
from gpufilt.backends.primitives.frequency import COSINES

_, _C1, _C2, _C3, _C4, _C5, _C6, _C7 = COSINES
_ODD_HALF = (
    (_C1, _C3, _C5, _C7),
    (_C3, -_C7, -_C1, -_C5),
    (_C5, -_C1, _C7, _C3),
    (_C7, -_C5, _C3, -_C1),
)


def _dot(values: Sequence[Value], weights: Sequence[float]) -> Value:
    if len(values) == 1:
        return values[0] * weights[0]
    return fma(values[0], weights[0], _dot(values[1:], weights[1:]))


def forward(x: Sequence[Value]) -> list[Value]:
    sums, differences = [x[i] + x[7 - i] for i in range(4)], [x[i] - x[7 - i] for i in range(4)]
    outer, inner = sums[0] + sums[3], sums[1] + sums[2]
    rest = sums[0] - sums[3], sums[1] - sums[2]
    even = (
        (outer + inner) * _C4,
        _dot(rest, (_C2, _C6)),
        (outer - inner) * _C4,
        _dot(rest, (_C6, -_C2)),
    )
    odd = [_dot(differences, weights) for weights in _ODD_HALF]
    return [value for pair in zip(even, odd, strict=True) for value in pair]


def inverse(y: Sequence[Value]) -> list[Value]:
    outer, inner = (y[0] + y[4]) * _C4, (y[0] - y[4]) * _C4
    wide, narrow = _dot(y[2::4], (_C2, _C6)), _dot(y[2::4], (_C6, -_C2))
    even = outer + wide, inner + narrow, inner - narrow, outer - wide
    odd = [_dot(y[1::2], weights) for weights in _ODD_HALF]
    return [even[i] + odd[i] for i in range(4)] + [even[i] - odd[i] for i in (3, 2, 1, 0)]


def load_eight(memory: Any, stride: Any) -> list[Value]:
    return [load(memory, index * stride, lanes_of(memory)) for index in range(8)]


def store_all(memory: Any, values: Sequence[Value], stride: int | None = None) -> None:
    for index, value in enumerate(values):
        store(memory, index * (stride or value.lanes), value)

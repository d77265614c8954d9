"""Making a warm call on a GPU one cached lookup and its launches.

The first call with some arguments is rehearsed on sketches. If it does nothing but allocate and
launch, those steps are kept, and every such call only repeats them. Other calls run as they are.
"""

import sys
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.caches import DeviceCache
from gpufilt.core.arrays import Array, misalignment, on_gpu
from gpufilt.core.forcing import forced
from gpufilt.core.notices import listening
from gpufilt.core.regions import placed
from gpufilt.core.sketches import NotReplayableError, Recorded, Rehearsal, Sketch

_PLAIN = frozenset((int, float, str, bool, type(None), type))
_LARGEST_KEY_BYTES = 4096
_MOST_LAUNCHES = 16  # with more, the work outweighs the host's part
_MOST_SCRATCH_BYTES = 64 << 20  # it is all held at once


class _Slot(NamedTuple):
    buffer: int
    dtype: Any
    """What the buffer is viewed as, if that is not its own type."""


class _Script(NamedTuple):
    constants: list[Array]
    """An entry for each buffer, after those that the caller gives."""
    allocations: list[tuple[int, Callable[..., Array], tuple[int, ...], Any]]
    launches: list[tuple[Recorded, list[tuple[int, _Slot]]]]
    result: int
    nbytes: int

    def run(self, given: list[Array]) -> Array:
        buffers = given + self.constants
        for number, make, shape, dtype in self.allocations:
            buffers[number] = make(shape, dtype)
        for (function, grid, block, fixed, shared), slots in self.launches:
            arguments = list(fixed)
            for at, (number, dtype) in slots:
                array = buffers[number]
                arguments[at] = array if dtype is None else array.reshape(-1).view(dtype)
            function(grid, block, tuple(arguments), shared_mem=shared)
        return buffers[self.result]


_scripts: DeviceCache[_Script | None] = DeviceCache(256, 64 << 20)


def replayed(function: Callable[..., Any], subject: str, named: dict[str, Any]) -> Any:
    """``function(**named)``, whose argument ``subject`` is on the current GPU."""
    images, out = named[subject], named.get("out")
    arrays = {subject: images} if out is None else {subject: images, "out": out}
    try:
        kinds = [_kind(array, images) for array in arrays.values()]
        others = [(name, _spelling(x)) for name, x in named.items() if name not in arrays]
    except NotReplayableError:
        return function(**named)
    if out is not None and sys.modules["cupy"].may_share_memory(images, out):
        return function(**named)
    key = function, forced(), *kinds, *others
    script = _scripts.get(images, key, lambda: _rehearsed(function, named, arrays))
    return function(**named) if script is None else script.run([*arrays.values()])


def _kind(array: Array, images: Array) -> Hashable:
    if type(array) is Sketch or not on_gpu(array) or not array.flags.c_contiguous:
        raise NotReplayableError
    if array is not images and array.device.id != images.device.id:
        raise NotReplayableError
    return array.shape, array.dtype, misalignment(array)


def _spelling(value: Any) -> tuple[Any, ...]:
    """It tells 1 from 1.0 and True, and 0.0 from -0.0."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype):
        return kind, value.hex() if kind is float else value
    if kind in (tuple, list) and len(value) <= _LARGEST_KEY_BYTES // 64:
        return kind, *map(_spelling, value)
    is_numbers = (
        kind is np.ndarray or isinstance(value, np.generic)
    ) and value.dtype.kind in "biuf"
    if is_numbers and value.nbytes <= _LARGEST_KEY_BYTES:
        return kind, value.shape, value.dtype, value.tobytes()
    raise NotReplayableError


def _rehearsed(
    function: Callable[..., Any], named: dict[str, Any], arrays: dict[str, Array]
) -> _Script | None:
    rehearsal, warnings = Rehearsal(next(iter(arrays.values())).device), list[str]()
    sketches = {name: rehearsal.given(array) for name, array in arrays.items()}
    try:
        # The key does not hold where a tile lies, so a call that asks for that fails here.
        with listening(warnings.append), placed("a replay may lie anywhere"):
            result = function(**named | sketches)
        return None if warnings else _script(rehearsal, result, len(sketches), sketches.get("out"))
    except Exception:  # whatever is wrong with the call itself, running it says so best
        return None


def _script(rehearsal: Rehearsal, result: Any, given: int, out: Sketch | None) -> _Script:
    cupy, buffers = sys.modules["cupy"], list(rehearsal.buffers)
    if type(result) is not Sketch or not (result is out or isinstance(result.origin, str)):
        raise NotReplayableError
    buffers[result.whole()] = result
    made = [(number, x) for number, x in enumerate(buffers) if isinstance(x.origin, str)]
    scratch = sum(x.nbytes for _, x in made if x is not result)
    if scratch > _MOST_SCRATCH_BYTES or len(rehearsal.launches) > _MOST_LAUNCHES:
        raise NotReplayableError

    def slot(sketch: Sketch) -> _Slot:
        own = buffers[sketch.whole()].dtype
        return _Slot(sketch.whole(), None if sketch.dtype == own else sketch.dtype)

    launches = [
        (launch, [(at, slot(x)) for at, x in enumerate(launch.arguments) if type(x) is Sketch])
        for launch in rehearsal.launches
    ]
    return _Script(
        [x.origin for x in buffers[given:]],
        [(number, getattr(cupy, x.origin), x.shape, x.dtype) for number, x in made],
        launches,
        result.whole(),
        sum(x.nbytes for x in buffers[given:] if not isinstance(x.origin, str)),
    )

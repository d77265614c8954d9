"""Making a warm call one cached lookup and its launches.

A call with some arguments is rehearsed on sketches: on a GPU the first time, and on the CPU when it
comes again. If it does nothing but allocate and launch, those steps are kept, and every such call
only repeats them. Other calls run as they are.
"""

import sys
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.caches import DeviceCache, cleared_with_caches
from gpufilt.core.arrays import Array, is_clean, misalignment, on_gpu
from gpufilt.core.forcing import forced
from gpufilt.core.notices import listening
from gpufilt.core.progress import watched
from gpufilt.core.regions import placed
from gpufilt.core.sketches import NotReplayableError, Recorded, Rehearsal, Sketch, on_host
from gpufilt.core.threads import get_num_threads

_PLAIN = frozenset((int, float, str, bool, type(None), type))
_LARGEST_KEY_BYTES = 4096
_MOST_LAUNCHES = 16  # with more, the work outweighs the host's part
_MOST_SCRATCH_BYTES = 64 << 20  # it is all held at once
_MOST_HOST_SCRATCH_BYTES = 2 << 20  # so that a replay takes hardly more memory than the call
_MOST_HOST_SCRIPTS = 256
_MOST_HOST_CONSTANT_BYTES = 256 << 10


class _Script(NamedTuple):
    constants: list[Array]
    """An entry for each buffer, after those that the caller gives."""
    allocations: list[tuple[int, Callable[..., Array], tuple[int, ...], Any]]
    launches: list[Callable[[list[Array]], None]]
    result: int
    nbytes: int

    def run(self, given: list[Array]) -> Array:
        buffers = given + self.constants
        for number, make, shape, dtype in self.allocations:
            buffers[number] = make(shape, dtype)
        for launch in self.launches:
            launch(buffers)
        return buffers[self.result]


_scripts: DeviceCache[_Script | None] = DeviceCache(256, 64 << 20)
_host_scripts: dict[Hashable, _Script | bool] = {}
"""True for a call that has been seen once, and False for one that cannot be replayed."""
cleared_with_caches(_host_scripts)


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


def replayed_on_host(
    run: Callable[..., Any], arrays: list[Array], function: Hashable, others: Sequence[Any]
) -> Any:
    """``run(*arrays)`` for NumPy arrays. ``function`` and ``others`` tell calls apart."""
    try:
        key = *map(_host_kind, arrays), function, forced(), get_num_threads(), _spelling(others)
    except NotReplayableError:
        return run(*arrays)
    script = _host_scripts.get(key)
    if script is None:
        if len(_host_scripts) >= _MOST_HOST_SCRIPTS:
            _host_scripts.clear()
        _host_scripts[key] = True
    elif script is True:
        script = _host_scripts[key] = _rehearsed_on_host(run, arrays) or False
    return script.run(arrays) if type(script) is _Script else run(*arrays)


def repeatable_on_host(
    fill: Callable[[Array, Array], Any], source: Array, result: Array
) -> Callable[[list[Array]], object] | None:
    """What does ``fill`` for any clean source and result like these, if it only launches."""
    script = _rehearsed_on_host(lambda one, other: fill(one, other) or other, [source, result], 1)
    return script and script.run


def _host_kind(array: Array) -> Hashable:
    if not is_clean(array):
        raise NotReplayableError
    return array.shape, array.dtype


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
    rehearsal = Rehearsal(next(iter(arrays.values())).device)
    sketches = {name: rehearsal.given(array) for name, array in arrays.items()}
    return _watching(rehearsal, partial(function, **named | sketches), sketches.get("out"))


def _rehearsed_on_host(
    run: Callable[..., Any], arrays: list[Array], out: int | None = None
) -> _Script | None:
    """``out`` is the number of the array that is the result."""
    reports, token = list[float](), on_host.set(rehearsal := Rehearsal(None))
    try:
        with watched(reports.append):
            given = [rehearsal.given(array) for array in arrays]
            script = _watching(rehearsal, partial(run, *given), None if out is None else given[out])
    finally:
        on_host.reset(token)
    return None if reports or not script or script.nbytes > _MOST_HOST_CONSTANT_BYTES else script


def _watching(rehearsal: Rehearsal, call: Callable[[], Any], out: Sketch | None) -> _Script | None:
    warnings, given = list[str](), len(rehearsal.buffers)
    try:
        # The key does not hold where a tile lies, so a call that asks for that fails here.
        with listening(warnings.append), placed("a replay may lie anywhere"):
            result = call()
        return None if warnings else _script(rehearsal, result, given, out)
    except Exception:  # whatever is wrong with the call itself, running it says so best
        return None


def _script(rehearsal: Rehearsal, result: Any, given: int, out: Sketch | None) -> _Script:
    buffers, xp = list(rehearsal.buffers), np if rehearsal.device is None else sys.modules["cupy"]
    if type(result) is not Sketch or not (result is out or isinstance(result.origin, str)):
        raise NotReplayableError
    buffers[result.whole()] = result
    made = [(number, x) for number, x in enumerate(buffers) if isinstance(x.origin, str)]
    scratch = sum(x.nbytes for _, x in made if x is not result)
    most = _MOST_HOST_SCRATCH_BYTES if rehearsal.device is None else _MOST_SCRATCH_BYTES
    if scratch > most or len(rehearsal.launches) > _MOST_LAUNCHES:
        raise NotReplayableError
    return _Script(
        [x.origin for x in buffers[given:]],
        [(number, getattr(xp, x.origin), x.shape, x.dtype) for number, x in made],
        [_on_buffers(x, buffers) if type(x) is Recorded else x for x in rehearsal.launches],
        result.whole(),
        sum(x.nbytes for x in buffers[given:] if not isinstance(x.origin, str)),
    )


def _on_buffers(launch: Recorded, planned: list[Sketch]) -> Callable[[list[Array]], None]:
    """A launch on a GPU as a function of the buffers."""
    function, grid, block, fixed, shared = launch
    slots = [
        (at, x.whole(), None if x.dtype == planned[x.whole()].dtype else x.dtype)
        for at, x in enumerate(fixed)
        if type(x) is Sketch
    ]

    def repeat(buffers: list[Array]) -> None:
        arguments = list(fixed)
        for at, number, dtype in slots:
            array = buffers[number]
            arguments[at] = array if dtype is None else array.reshape(-1).view(dtype)
        function(grid, block, tuple(arguments), shared_mem=shared)

    return repeat

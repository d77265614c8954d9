"""A launch on sketches, kept to be repeated on other arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpufilt.backends.cpu.jit.kernels import Kernel, Launch
from gpufilt.backends.cpu.jit.trees import map_leaves
from gpufilt.core.arrays import Array
from gpufilt.core.sketches import NotReplayableError, Sketch

_MOST_TABLE_BYTES = 64 << 10


def recorded(
    body: Kernel, arguments: Any, constants: dict[str, Any], start: Callable[[Launch], None]
) -> Callable[[Sequence[Array]], None]:
    """A function that has ``start`` run the kernel, with buffers in the place of the sketches."""
    held: list[tuple[Array, int | None]] = []

    def stand_in(leaf: Any) -> Any:
        if type(leaf) is Sketch:
            held.append((np.empty(0, leaf.dtype), leaf.whole()))
        elif isinstance(leaf, np.ndarray):
            # The kernel may write to any other, for the caller to read.
            if leaf.flags.writeable or leaf.base is not None or leaf.nbytes > _MOST_TABLE_BYTES:
                raise NotReplayableError
            held.append((leaf.copy("K"), None))
        else:
            return leaf
        return held[-1][0]

    address, function, template = body.prepare(map_leaves(stand_in, arguments), constants)
    words, copy_of = list(template), type(template).from_buffer_copy
    if any(words.count(id(array)) != 1 for array, _ in held):
        raise NotReplayableError
    slots = [(words.index(id(array)), number) for array, number in held if number is not None]

    def repeat(buffers: Sequence[Array], _alive: object = held) -> None:
        frame = copy_of(template)
        for word, number in slots:
            frame[word] = id(buffers[number])
        start(Launch(address, function, frame))

    return repeat

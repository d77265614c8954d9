"""A bounded cache for what lives on a device."""

import os
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, TypeVar

from gpufilt.core.arrays import Array, on_gpu
from gpufilt.core.sketches import Sketch

_Item = TypeVar("_Item")
_caches: list["DeviceCache[Any] | dict[Any, Any]"] = []


class DeviceCache(Generic[_Item]):
    """Keeps the most recently used items, within a count and a number of bytes.

    An item belongs to the device and stream that it was made on: another stream could read it
    before it is complete, or after its memory has been reused.
    """

    def __init__(self, most_items: int, most_bytes: int) -> None:
        self._most_items, self._most_bytes = most_items, most_bytes
        self.clear()
        _caches.append(self)

    def get(self, like: Array, key: Hashable, make: Callable[[], _Item]) -> _Item:
        """The item for ``key`` beside the array ``like``, made now if it is not held."""
        if type(like) is Sketch:  # a replay keeps its own
            return make()
        place = (key, _place(like))
        lock, items = self._held  # another thread may clear the cache meanwhile
        with lock:
            if place in items:
                items.move_to_end(place)
                return items[place]
        item = make()
        with lock:
            items[place] = item
            while len(items) > self._most_items or _bytes(items.values()) > self._most_bytes:
                items.popitem(last=False)
        return item

    @property
    def nbytes(self) -> int:
        lock, items = self._held
        with lock:
            return _bytes(items.values())

    def clear(self) -> None:
        # A new lock too, as a forked child may inherit one that is held.
        self._held = threading.Lock(), OrderedDict[Hashable, _Item]()


def _bytes(items: Iterable[object]) -> int:
    return sum(getattr(item, "nbytes", 0) for item in items)


def cleared_with_caches(items: dict[Any, Any]) -> None:
    _caches.append(items)


def cached_bytes() -> int:
    return sum(cache.nbytes for cache in _caches if isinstance(cache, DeviceCache))


def clear_caches() -> None:
    for cache in _caches:
        cache.clear()


def _place(like: Array) -> object:
    if not on_gpu(like):
        return None
    return type(like), like.device.id, sys.modules["cupy"].cuda.get_current_stream()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=clear_caches)

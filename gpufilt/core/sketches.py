"""Stand-ins for arrays, on which an operation is rehearsed to find out what it launches.

A sketch has a shape and a type but no values. It can be reshaped and handed to a kernel, and all
else raises ``NotReplayableError``. So a rehearsal that ends has seen everything that the call does.
"""

import sys
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any, NamedTuple, NoReturn

import numpy as np


class NotReplayableError(Exception):
    pass


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise NotReplayableError


class _Unknown:
    __getattr__ = __getitem__ = __bool__ = __len__ = __eq__ = __ne__ = __iter__ = _refuse


UNKNOWN: Any = _Unknown()
"""Stands for a tuple or a slice that a replay must not depend on."""


class Recorded(NamedTuple):
    function: Any
    grid: tuple[int, ...]
    block: tuple[int, ...]
    arguments: tuple[Any, ...]
    shared: int


class Rehearsal:
    """It also stands for CuPy or NumPy, in as far as they make arrays.

    On the CPU the device is None, and a launch is a function that takes the list of buffers.
    """

    def __init__(self, device: Any) -> None:
        self.device, self.launches = device, list[Any]()
        self.buffers: list[Sketch] = []

    def _new(self, origin: Any, shape: Any, dtype: Any, skew: int = 0) -> "Sketch":
        """``origin`` is a constant array, the name of the function that makes it, or None."""
        form = np.broadcast_to(np.empty((), dtype), shape)
        self.buffers.append(Sketch(self, len(self.buffers), form, origin, skew))
        return self.buffers[-1]

    def given(self, array: Any) -> "Sketch":
        skew = 0 if self.device is None else array.data.ptr % 16
        return self._new(None, array.shape, array.dtype, skew)

    def empty(self, shape: Any, dtype: Any) -> "Sketch":
        return self._new("empty", shape, dtype)

    def zeros(self, shape: Any, dtype: Any) -> "Sketch":
        return self._new("zeros", shape, dtype)

    def asarray(self, values: np.ndarray[Any, Any]) -> "Sketch":
        if type(values) is not np.ndarray:
            _refuse()
        held = values.copy() if self.device is None else sys.modules["cupy"].asarray(values)
        return self._new(held, values.shape, values.dtype)

    def broadcast_to(self, sketch: "Sketch", shape: tuple[int, ...]) -> "Sketch":
        return sketch if self.device is None and sketch.shape == shape else _refuse()

    def may_share_memory(self, one: "Sketch", other: "Sketch") -> bool:
        return one.whole() == other.whole()


on_host: ContextVar[Rehearsal | None] = ContextVar("on_host", default=None)
"""The rehearsal that the CPU's launches go to."""


class Sketch:
    """All of buffer ``number`` in C order; without one, a view of which only the shape is known."""

    flags = SimpleNamespace(c_contiguous=True, aligned=True)

    def __init__(self, rehearsal: Rehearsal, number: int | None, form: Any, origin: Any, skew: int):
        self.rehearsal, self._number, self._form = rehearsal, number, form
        self.origin, self.skew, self.device = origin, skew, rehearsal.device
        self.shape, self.dtype, self.ndim, self.size = form.shape, form.dtype, form.ndim, form.size
        self.itemsize, self.nbytes = form.itemsize, form.nbytes

    def whole(self) -> int:
        return _refuse() if self._number is None else self._number

    @property
    def data(self) -> Any:
        """Only a constant has an address yet."""
        self.whole()
        return _refuse() if isinstance(self.origin, str | None) else self.origin.data

    def _as(self, form: Any, is_whole: bool = True) -> "Sketch":
        number = self._number if is_whole else None
        return Sketch(self.rehearsal, number, form, self.origin, self.skew)

    def reshape(self, *shape: Any) -> "Sketch":
        return self._as(self._form.reshape(*shape, copy=False))

    def view(self, dtype: Any) -> "Sketch":
        is_alike = np.dtype(dtype).itemsize == self.itemsize
        return self._as(self._form.view(dtype)) if is_alike else _refuse()

    def __getitem__(self, index: Any) -> "Sketch":
        parts = index if isinstance(index, tuple) else (index,)
        if not all(type(part) is int or (type(part) is slice and not part.step) for part in parts):
            _refuse()
        form = self._form[(*parts, ...)]
        return self._as(form, form.size == self.size)

    def __len__(self) -> int:
        return len(self._form)

    __getattr__ = __bool__ = __eq__ = __ne__ = __iter__ = __array__ = __array_ufunc__ = _refuse

"""The emulated computer: two GPUs with limited memory, and streams that put off their work."""

import collections
import threading
import weakref

import numpy as np

CAPABILITIES = (86, 90)  # unlike, so that both kinds of packed min and max run
GARBAGE = 0xA5


class KernelFault(AssertionError):
    """A kernel did what would be an error, or undefined, on a GPU."""


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class _Current(threading.local):
    """A new thread starts on device 0's default stream."""

    def __init__(self):
        self.device, self.entered, self.streams = 0, [], {}
        self.has_context = False


class Machine:
    """What tests may inspect and set. ``reset`` runs before each of them."""

    def __init__(self):
        self.lock = threading.RLock()
        self.used = [0] * len(CAPABILITIES)
        self.streams = weakref.WeakSet()
        self.pinned = weakref.WeakValueDictionary()
        self.addressed = weakref.WeakValueDictionary()
        self.reset()

    def reset(self):
        self.current = _Current()
        self.memory_limit = 1 << 34
        self.peak = list(self.used)
        self.launches = []
        self.contexts = set()  # since CUDA 12, making a device current gives it one
        self.synchronizations = 0
        self.calls = 0  # to CuPy's own functions of arrays
        self.executor = "source"  # or "sass"; None executes nothing
        self.allows_spills = False
        self.profiles = []  # what the SASS interpreter counted in each launch
        self.default_streams = {}
        for stream in list(self.streams):
            stream.pending.clear()

    def is_pinned(self, array):
        return any(np.may_share_memory(array, block) for block in list(self.pinned.values()))


machine = Machine()


class Device:
    def __init__(self, device=None):
        self.id = machine.current.device if device is None else int(getattr(device, "id", device))

    def __enter__(self):
        machine.current.entered.append(machine.current.device)
        return self.use()

    def __exit__(self, *exception):
        Device(machine.current.entered.pop()).use()

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def use(self):
        if not 0 <= self.id < len(CAPABILITIES):
            raise CUDARuntimeError(101)
        machine.current.device, machine.current.has_context = self.id, True
        machine.contexts.add(self.id)
        return self

    def synchronize(self):
        for stream in list(machine.streams):
            if stream.device_id == self.id:
                stream.synchronize()

    @property
    def compute_capability(self):
        return str(CAPABILITIES[self.id])

    @property
    def mem_info(self):
        return machine.memory_limit - machine.used[self.id], machine.memory_limit


class Stream:
    """Work waits here until something needs it, so a missing wait reads stale data."""

    def __init__(self, null=False, non_blocking=False, ptds=False):
        self.device_id, self.ptr = machine.current.device, id(self)
        self.pending = collections.deque()
        self.finished = 0
        with machine.lock:
            machine.streams.add(self)

    def __enter__(self):
        if self.device_id != machine.current.device:
            raise RuntimeError("the stream belongs to another device")
        machine.current.streams.setdefault(self.device_id, []).append(self)
        return self

    def __exit__(self, *exception):
        machine.current.streams[self.device_id].pop()

    def synchronize(self):
        machine.synchronizations += 1
        self._run()

    def record(self, event=None):
        event = event or Event()
        event.record(self)
        return event

    def wait_event(self, event):
        stream, count = event._place
        self._defer(lambda: stream is self or stream._run(count))

    def _defer(self, work):
        with machine.lock:
            self.pending.append(work)

    def _run(self, count=float("inf")):
        with machine.lock:
            while self.pending and self.finished < count:
                self.finished += 1
                self.pending.popleft()()


class Event:
    def __init__(self, block=False, disable_timing=False, interprocess=False):
        self._place = (get_current_stream(), 0)

    def record(self, stream=None):
        stream = stream or get_current_stream()
        with machine.lock:
            self._place = (stream, stream.finished + len(stream.pending))

    def synchronize(self):
        machine.synchronizations += 1
        self._place[0]._run(self._place[1])

    @property
    def done(self):
        return self._place[0].finished >= self._place[1]


def get_current_stream():
    device = machine.current.device
    with machine.lock:
        if device not in machine.default_streams:
            machine.default_streams[device] = Stream()
    return (machine.current.streams.get(device) or [machine.default_streams[device]])[-1]


class Allocation:
    """Device memory. As in CuPy's pool, it returns to the stream it came from the moment it is
    dropped, and is then overwritten whatever other streams still have to do with it."""

    def __init__(self, data):
        self.data = None
        self.device, self.stream = machine.current.device, get_current_stream()
        with machine.lock:
            if machine.used[self.device] + data.nbytes > machine.memory_limit:
                raise OutOfMemoryError(f"Out of memory allocating {data.nbytes:,} bytes")
            machine.used[self.device] += data.nbytes
            machine.peak[self.device] = max(machine.peak[self.device], machine.used[self.device])
        self.data = data

    def __del__(self):
        if (data := self.data) is None:
            return
        with machine.lock:
            machine.used[self.device] -= data.nbytes
            if self.stream.pending:
                self.stream._defer(lambda: spoil(data))
            else:
                spoil(data)


def spoil(data):
    if data.flags.writeable:
        data[...] = np.full(data.itemsize, GARBAGE, np.uint8).view(data.dtype)[0]
    return data

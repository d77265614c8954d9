"""What Python's own library does not ask of Microsoft Windows. Call these there alone."""

import ctypes
import functools
import os
from typing import Any

_FOLDERS_TOO = 0x02000000  # FILE_FLAG_BACKUP_SEMANTICS
_READ_ATTRIBUTES, _SHARE_ALL, _OPEN_EXISTING = 0x80, 7, 3
_ACCESS_DENIED, _ALREADY_EXISTS = 5, 183
_TICKS_BEFORE_1970 = 116_444_736_000_000_000  # of 100 ns, from 1601
_JOB_LIMITS, _LIMITS_PROCESS, _LIMITS_JOB = 9, 0x100, 0x200

_ctypes: Any = ctypes  # Other systems lack some of its names.


@functools.cache
def _kernel32() -> Any:
    library = _ctypes.WinDLL("kernel32", use_last_error=True)
    library.CreateFileW.restype = library.CreateEventW.restype = ctypes.c_ssize_t
    return library


def memory_limits() -> list[int]:
    """In bytes: what is installed, and what a container or another job object allows."""
    status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which starts with its size
    limits = [status[1]] if _kernel32().GlobalMemoryStatusEx(status) else []
    job = (ctypes.c_uint64 * 18)()  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION
    if _kernel32().QueryInformationJobObject(None, _JOB_LIMITS, job, ctypes.sizeof(job), None):
        limits += [
            job[at] for at, flag in ((14, _LIMITS_PROCESS), (15, _LIMITS_JOB)) if job[2] & flag
        ]
    return limits


def change_time(path: str | os.PathLike[str]) -> int | None:
    """In ns, what ``st_ctime_ns`` is elsewhere; here that is the time of creation."""
    handle = _kernel32().CreateFileW(
        os.fspath(path), _READ_ATTRIBUTES, _SHARE_ALL, None, _OPEN_EXISTING, _FOLDERS_TOO, None
    )
    if handle == -1:
        return None
    times = (ctypes.c_int64 * 5)()  # FILE_BASIC_INFO; FAT leaves the change time at 0
    _kernel32().GetFileInformationByHandleEx(
        ctypes.c_void_p(handle), 0, times, ctypes.sizeof(times)
    )
    close(handle)
    return (times[3] - _TICKS_BEFORE_1970) * 100 if times[3] else None


def hold_name(name: str) -> tuple[int, bool]:
    """A handle that keeps a name known on this machine, and whether nobody else has one.

    The system closes the handles of a process that is killed.
    """
    _ctypes.set_last_error(0)
    handle = _kernel32().CreateEventW(None, False, False, f"Global\\{name}")
    return handle, _ctypes.get_last_error() not in (_ALREADY_EXISTS, _ACCESS_DENIED)


def close(handle: int) -> None:
    if handle:
        _kernel32().CloseHandle(ctypes.c_void_p(handle))

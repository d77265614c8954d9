"""How many CPU threads a call may use."""

import os

from gpufilt.core import checks
from gpufilt.core.machine import usable_cpus
from gpufilt.core.tensors import in_loader_worker

MOST_THREADS = 4096
_count: int | None = None
_usual: int | None = None


def set_num_threads(n: int | None) -> None:
    """Set how many CPU threads a call may use. Results do not depend on it.

    Parameters
    ----------
    n : int or None
        The count. None restores the default: ``GPUFILT_NUM_THREADS`` if it is set, else the
        number of CPUs that this process may use, or 1 in a worker of PyTorch's ``DataLoader``.
    """
    global _count, _usual
    _usual = None
    _count = None if n is None else checks.integer("n", n, 1, MOST_THREADS)


def get_num_threads() -> int:
    """How many CPU threads a call may use."""
    global _usual
    if _count is not None:
        return _count
    if in_loader_worker() and not os.environ.get("GPUFILT_NUM_THREADS", "").strip():
        return 1  # the loader's workers already fill the cores
    if _usual is None:
        _usual = _default()
    return _usual


def _default() -> int:
    text = os.environ.get("GPUFILT_NUM_THREADS", "").strip()
    if not text:
        return min(usable_cpus(), MOST_THREADS)
    if not (text.isdecimal() and 1 <= int(text) <= MOST_THREADS):
        raise ValueError(
            f"GPUFILT_NUM_THREADS must be an integer from 1 to {MOST_THREADS}, not {text!r}"
        )
    return int(text)

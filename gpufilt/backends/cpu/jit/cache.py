"""The cache on disk.

An entry is one file, which appears whole or not at all and starts with its checksum. So processes
may race, and a missing, read-only or damaged cache only costs making the entry again.
"""

import contextlib
import hashlib
import os
from pathlib import Path

_CHECKSUM_BYTES = 32


def cache_directory() -> Path:
    if configured := os.environ.get("GPUFILT_CACHE_DIR"):
        return Path(configured)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return (Path(base) if base else Path.home() / ".cache") / "gpufilt"


def key_of(description: bytes) -> str:
    return hashlib.sha256(description).hexdigest()[:40]


def read(name: str) -> bytes | None:
    try:
        stored = (cache_directory() / name).read_bytes()
    except (OSError, RuntimeError):  # RuntimeError: there is no home directory
        return None
    entry = stored[_CHECKSUM_BYTES:]
    return entry if hashlib.sha256(entry).digest() == stored[:_CHECKSUM_BYTES] else None


def write(name: str, entry: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        path = cache_directory() / name
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.urandom(8).hex()}")
        try:
            partial.write_bytes(hashlib.sha256(entry).digest() + entry)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

"""Loading a kernel's object file on x86-64 Linux.

Importing LLVM to link it would take a fifth of a short process's time. In the large code model a
kernel has only constants and code, and refers to both by whole addresses, so little is left to do.
"""

import ctypes
import mmap
import struct
import sys
from typing import NamedTuple

_X86_64_OBJECT = b"\x7fELF\x02\x01", struct.pack("<HH", 1, 62)
_PROGRAM_BITS, _SYMBOLS, _RELOCATIONS = 1, 2, 4
_WRITABLE, _ALLOCATED = 1, 2
_WHOLE_ADDRESS = 1  # R_X86_64_64


class _Section(NamedTuple):
    kind: int
    flags: int
    start: int
    size: int
    link: int
    """The section of its symbols, or of their names."""
    info: int
    """The section that its relocations are for."""
    alignment: int


def load(code: bytes, function: str) -> int | None:
    """The function's address; None where the file or the system takes a real linker."""
    if sys.platform != "linux" or (code[:6], code[16:20]) != _X86_64_OBJECT:
        return None
    table, step, count = struct.unpack_from("<Q10xHH", code, 40)
    sections = [
        _Section(*struct.unpack_from("<4xIQ8xQQIIQ", code, table + index * step))
        for index in range(count)
    ]
    image, places = bytearray(), dict[int, int]()
    for index, section in enumerate(sections):
        if section.flags & _ALLOCATED:
            if section.kind != _PROGRAM_BITS or section.flags & _WRITABLE:
                return None
            image += bytes(-len(image) % max(section.alignment, 1))
            places[index] = len(image)
            image += _bytes_of(code, section)
    try:
        memory = mmap.mmap(-1, len(image), mmap.MAP_PRIVATE)
    except OSError:
        return None
    base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    symbols = _symbols(code, sections, {index: base + at for index, at in places.items()})
    for section in sections:
        if section.kind == _RELOCATIONS and section.info in places:
            for at, kind, symbol, addend in struct.iter_unpack("<QIIq", _bytes_of(code, section)):
                if kind != _WHOLE_ADDRESS or (address := symbols[symbol][1]) is None:
                    return None
                struct.pack_into("<Q", image, places[section.info] + at, address + addend)
    memory.write(image)
    protect = ctypes.pythonapi["mprotect"]
    if protect(ctypes.c_void_p(base), ctypes.c_size_t(len(image)), mmap.PROT_READ | mmap.PROT_EXEC):
        return None
    # Worker threads still run the code while the interpreter shuts down, so it is never freed.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(memory))
    return dict(symbols)[function]


def _bytes_of(code: bytes, section: _Section) -> bytes:
    return code[section.start : section.start + section.size]


def _symbols(
    code: bytes, sections: list[_Section], starts: dict[int, int]
) -> list[tuple[str, int | None]]:
    """Each one's name and address. Those that the file lacks come from the process."""
    (table,) = (section for section in sections if section.kind == _SYMBOLS)
    names, found = _bytes_of(code, sections[table.link]), list[tuple[str, int | None]]()
    for at, section, offset in struct.iter_unpack("<I2xHQ8x", _bytes_of(code, table)):
        name = names[at : names.index(0, at)].decode()
        if section in starts:
            found.append((name, starts[section] + offset))
        else:
            outside = getattr(ctypes.pythonapi, name, None) if name and not section else None
            found.append((name, outside and ctypes.cast(outside, ctypes.c_void_p).value))
    return found

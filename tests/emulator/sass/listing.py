"""A cubin's kernel as the interpreter takes it: instructions, constants and parameters."""

import functools
import re
import shutil
import struct
import subprocess
import sysconfig
from pathlib import Path
from typing import NamedTuple

from tests.emulator.building import cached

# As in warps.h. Uniform registers and predicates follow the ordinary ones.
_REGISTER, _PREDICATE, _NUMBER, _CONSTANT, _MEMORY = range(5)
_ZERO, _TRUE = 255, 7
_PARTS = ["", "H0_H0", "H1_H1", "B0", "B1", "B2", "B3", "H0", "H1"]
_SPECIAL = [f"SR_{name}.{axis}" for name in ("TID", "CTAID") for axis in "XYZ"]
_SPECIAL += ["SR_LANEID", "SR_LTMASK", "SR_LEMASK", "SR_GTMASK", "SR_GEMASK", "SR_EQMASK", "SRZ"]
_LINE = re.compile(r"\s+/\*[0-9a-f]{4,}\*/\s+(?:@(\S+)\s+)?(\S+?)(\s[^;]*)?;")
_PARAMETER = 0x17  # an attribute in a cubin's .nv.info
PARAMETERS_AT = 0x160


class Listing(NamedTuple):
    lines: list[str]
    opcodes: list[str]
    encoded: bytes
    parameters: list[tuple[int, int]]
    """The offset and size of each."""
    banks: dict[int, bytes]
    shared_bytes: int


@functools.lru_cache(maxsize=256)
def read(cubin: Path, name: str | None = None) -> Listing:
    """``name`` is the kernel's mangled one, which may be left out if there is no other."""
    sections = _sections(cubin.read_bytes())
    if name is None:
        (name,) = [key.removeprefix(".text.") for key in sections if key.startswith(".text.")]
    text = cached(cubin.read_bytes(), ".sass", lambda path: path.write_text(_disassembled(cubin)))
    body = text.read_text().partition(f"\n.text.{name}:")[2].partition("\n//-----")[0]
    labels, found = {name: 0}, []
    for line in body.splitlines():
        if match := _LINE.match(line):
            found.append(match)
        elif line.endswith(":"):
            labels[line.strip(" \t:")] = 16 * len(found)
    banks = {
        int(match[1]): data
        for key, data in sections.items()
        if (match := re.fullmatch(rf"\.nv\.constant([1-9])(\.{re.escape(name)})?", key))
    }
    return Listing(
        [" ".join(match[0].split()[1:]) for match in found],
        [match[2] for match in found],
        "\n".join(_encoded(*match.groups(""), labels) for match in found).encode(),
        _parameters(sections[f".nv.info.{name}"]),
        banks,
        len(sections.get(f".nv.shared.{name}", b"")),
    )


def _disassembled(cubin):
    packaged = Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/nvdisasm")
    program = next(packaged, None) or shutil.which("nvdisasm")
    assert program, 'nvdisasm is missing: run  pip install ".[dev]"'
    command = [program, "--print-code", "--no-dataflow", cubin]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def _sections(elf):
    (start,), (size, count, names) = (
        struct.unpack_from("<Q", elf, 40),
        struct.unpack_from("<3H", elf, 58),
    )
    heads = [struct.unpack_from("<IIQQQQ", elf, start + size * index) for index in range(count)]
    return {
        elf[heads[names][4] + name :].partition(b"\0")[0].decode(): (
            bytes(length)
            if kind == 8 or not offset
            else elf[offset : offset + length].ljust(length)
        )
        for name, kind, _, _, offset, length in heads
    }


def _parameters(info):
    found, at = {}, 0
    while at < len(info):
        form, attribute, size = struct.unpack_from("<BBH", info, at)
        if form == 4 and attribute == _PARAMETER:
            _, number, offset, flags = struct.unpack_from("<IHHI", info, at + 4)
            found[number] = offset, flags >> 18
        at += 4 + size * (form == 4)
    return [found[number] for number in range(len(found))]


def _encoded(guard, opcode, operands, labels):
    """Words: the opcode, its modifiers and its operands, each after their count."""
    name, *modifiers = opcode.split(".")
    operands = re.sub(r"`\((.*?)\)", lambda label: hex(labels.get(label[1], -1)), operands)
    operands = re.sub(r"\.reuse|\(\*.*\*\)", "", operands).replace("] [", "][")
    parts = [guard or "PT", *re.findall(r"(?:\[.*?\]|[^\s,\[])+", operands)]
    words = [word for part in parts for word in _operand(part, name, modifiers)]
    return " ".join(map(str, [name, len(modifiers), *modifiers, len(parts), *words]))


def _register(name):
    return _ZERO if name.endswith("Z") else int(name.lstrip("UR")) + 256 * (name[0] == "U")


def _operand(text, opcode, modifiers):
    """Its kind, register, second register, value, scale, part, and whether - | ~ stand on it."""
    sign = text[0] in "-!" and not re.match(r"-(\d|INF|QNAN)", text)
    marks = [int(sign), int("|" in text), int("~" in text)]
    text = re.sub(r"[|~]", "", text[sign:])
    text, _, part = text.rpartition(".") if re.search(r"\.[HB]\d(_H\d)?$", text) else (text, "", "")
    kind, first, second, value, scale = _NUMBER, _ZERO, _ZERO, 0, 1
    if re.fullmatch(r"U?R(\d+|Z)", text):
        kind, first = _REGISTER, _register(text)
    elif match := re.fullmatch(r"(U?)P(\d|T)", text):
        kind, first = _PREDICATE, _TRUE if match[2] == "T" else int(match[2]) + 8 * len(match[1])
    elif match := re.fullmatch(r"(?:c\[(\w+)\])?\[(.*)\]", text):
        kind = _CONSTANT if match[1] else _MEMORY
        for term in match[2].split("+"):
            register, _, suffix = term.partition(".")
            if "R" not in register:
                value = int(term, 16)
            elif register[0] == "U":
                second = _register(register)
            else:  # a scale of 0 stands for a pair of registers
                first = _register(register)
                scale = 0 if suffix == "64" else int(suffix[1:]) if suffix[:1] == "X" else 1
        scale = int(match[1], 16) if match[1] else scale
    elif text in _SPECIAL:
        value = _SPECIAL.index(text)
    elif re.fullmatch(r"-?0x\w+", text):
        value = int(text, 16)
    elif re.fullmatch(r"B\d+|PR", text):
        value = int(text.strip("BPR") or 0)
    elif re.fullmatch(r"[-+]?(\d[\d.e+-]*|INF|QNAN)", text):
        is_double = opcode[0] == "D" or (opcode != "I2F" and modifiers[-1:] == ["F64"])
        is_upper_half = any(modifier.endswith("64H") for modifier in modifiers)
        form = "<d" if is_double or is_upper_half else "<e" if opcode[0] == "H" else "<f"
        value = int.from_bytes(struct.pack(form, float(text.replace("Q", ""))), "little")
        value >>= 32 * is_upper_half
    else:
        kind = -1  # an error if it is ever executed
    return [kind, first, second, value % 2**64, scale, _PARTS.index(part), *marks]

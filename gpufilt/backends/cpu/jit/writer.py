"""The text of the LLVM module that is being written. ``kernels`` writes one at a time."""

import itertools
from collections.abc import Hashable
from typing import Any


class Block:
    def __init__(self, label: str) -> None:
        self.label = label
        self.lines: list[str] = []
        self.end = "unreachable"


class Function:
    def __init__(self) -> None:
        self._numbers = itertools.count()
        self.blocks: list[Block] = []
        self.block = self.new_block()
        """Where instructions go."""

    def new_name(self) -> str:
        return f"%v{next(self._numbers)}"

    def new_block(self) -> Block:
        self.blocks.append(Block(f"b{next(self._numbers)}"))
        return self.blocks[-1]

    def text(self, header: str) -> str:
        lines = [f"define {header} nounwind {{"]
        for block in self.blocks:
            lines += [f"{block.label}:", *block.lines, block.end]
        return "\n".join([*lines, "}"])


class Module:
    def __init__(self) -> None:
        self.begin()

    def begin(self) -> None:
        self.function = self.entry = Function()
        self.definitions: dict[str, str] = {}
        """Declarations and finished functions, by name."""
        self.outlined: dict[Hashable, Any] = {}
        self.out_of_memory = self.entry.new_block()


MODULE = Module()


def emit(instruction: str) -> str:
    """Append an instruction that has a result, and return the result's name."""
    name = MODULE.function.new_name()
    MODULE.function.block.lines.append(f"{name} = {instruction}")
    return name


def perform(instruction: str) -> None:
    MODULE.function.block.lines.append(instruction)

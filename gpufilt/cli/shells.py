"""Writing a command so that the user's shell reads back the same words."""

import os
import re
import shlex
import sys
import unicodedata
from collections.abc import Iterable
from itertools import groupby
from typing import Literal, TypeAlias

Shell: TypeAlias = Literal["posix", "cmd", "powershell"]

_PLAIN_ON_WINDOWS = re.compile(r"[\w./\\:=+-]+", re.ASCII)
_READ_IN_DOUBLE_QUOTES = '$`"\u201c\u201d\u201e'  # by PowerShell
_SINGLE_QUOTES = "(['\u2018-\u201b])"


def users_shell() -> Shell:
    if sys.platform != "win32" or "MSYSTEM" in os.environ:  # Git Bash sets that
        return "posix"
    return "cmd" if "PROMPT" in os.environ else "powershell"


def command_line(words: Iterable[str], shell: Shell | None = None) -> str:
    quoted = {"posix": _for_posix, "cmd": _for_cmd, "powershell": _for_powershell}
    return " ".join(map(quoted[shell or users_shell()], words))


def _can_show(character: str) -> bool:
    try:
        character.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeError:
        return False
    return character.isprintable() or unicodedata.category(character) == "Zs"


def _for_posix(word: str) -> str:
    """What cannot be shown, or could steer a terminal, is spelt as its bytes."""
    parts = []
    for can_show, characters in groupby(word, _can_show):
        text = "".join(characters)
        spelt = "".join(f"\\{byte:03o}" for byte in os.fsencode(text))
        parts.append(shlex.quote(text) if can_show else f"$'{spelt}'")
    return "".join(parts) or "''"


def _for_cmd(word: str) -> str:
    """Most words get double quotes, which PowerShell reads alike: the guess may be wrong."""
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    # Only outside quotes can a caret stop %NAME% from being replaced.
    parts = word.split("%") if word.count("%") > 1 else [word]
    doubled = (re.sub(r'(\\*)("|\Z)', r"\1\1\2\2", part) for part in parts)
    return "^%".join(f'"{part}"' if part else "" for part in doubled) or '""'


def _for_powershell(word: str) -> str:
    if word.count("%") < 2 and not any(mark in word for mark in _READ_IN_DOUBLE_QUOTES):
        return _for_cmd(word)
    return "'" + re.sub(_SINGLE_QUOTES, r"\1\1", word) + "'"

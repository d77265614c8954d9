"""What the tests of folder runs share."""

import contextlib
import io
import os
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from PIL import Image

from gpufilt.cli import main

STEP = "max-median:size=5"
COMPILING = "Compiling kernels for this machine; later runs reuse them.\n"


class Ran(NamedTuple):
    status: int
    out: str
    err: str


def gpufilt(*arguments):
    """The command line, in this process."""
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        main(list(map(str, arguments)))
    # Whether a kernel is compiled depends on the tests before.
    return Ran(stop.value.code, out.getvalue(), err.getvalue().replace(COMPILING, ""))


def run(*arguments):
    return gpufilt("run", "--device", "cpu", *arguments)


def documented_runs(index):
    """The arguments of each line in one of the four blocks at the top of docs/batches.md."""
    page = (Path(__file__).parents[1] / "docs" / "batches.md").read_text(encoding="utf-8")
    block = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)[index]
    lines = [shlex.split(line, comments=True) for line in block.splitlines()]
    assert {line[0] for line in lines} == {"gpufilt"}
    return [line[1:] for line in lines]


def make_images(folder, names, shape=(18, 21, 3)):
    """Files of noise, written by Pillow; a number stands for that many PNG files."""
    names = [f"{index:03}.png" for index in range(names)] if isinstance(names, int) else names
    rng = np.random.default_rng(1)
    for name in names:
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(0, 256, shape, np.uint8)).save(path)
    return names


def pixels(path):
    with Image.open(path) as image:
        return np.array(image)


def contents(folder, hidden=False):
    """The bytes of every file, by its path from ``folder``."""
    paths = [Path(parent, name) for parent, _, names in os.walk(folder) for name in names]
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in sorted(paths)
        if path.is_file() and (hidden or not path.name.startswith("."))
    }

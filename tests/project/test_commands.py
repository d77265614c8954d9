"""Every ``gpufilt`` command in the manual runs, on small files of the names that it uses."""

import itertools
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from skimage import data

import gpufilt as gf
from tests.running import gpufilt
from tests.support import ROOT

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# These need a GPU, a cluster or minutes, and have their tests in tests/cli/ and tests/batch/.
ELSEWHERE = re.compile(r"--device cuda|--scheduler|doctor")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = [(page.name, *found) for page in PAGES for found in BLOCK.findall(page.read_text("utf-8"))]
COMMANDS = [
    pytest.param(shlex.split(line, comments=True)[1:], id=f"{name}: {line[8:60]}")
    for name, _, text in BLOCKS
    for line in text.replace("\\\n", "").splitlines()
    if line.startswith("gpufilt ") and not ELSEWHERE.search(line)
]


def write_input(name):
    grey, colour = data.coins()[100:164, :72], data.astronaut()[100:164, 200:272]
    stack = np.stack([np.roll(grey, shift, 1) for shift in range(5)])
    Path(name).parent.mkdir(exist_ok=True)
    if name in ("cells.tif", "stack.tif", "stacks/a.tif", "stacks/b.tif"):
        metadata = {"axes": "ZYX", "spacing": 0.2, "unit": "um"}
        tifffile.imwrite(name, stack, imagej=True, resolution=(10, 10), metadata=metadata)
    elif name == "movie.ome.tif":
        tifffile.imwrite(name, stack, ome=True, metadata={"axes": "TYX"})
    elif name == "my_filters.py":
        stencil = next(text for page, kind, text in BLOCKS if page == "stencils.md")
        Path(name).write_text(stencil.partition("\n\n\nnoisy")[0], encoding="utf-8")
    elif name in ("mask.npy", "bead.png"):
        gf.write_image(name, np.outer(*[np.array([1, 9, 1], np.uint8)] * 2))
    elif Path(name).suffix:
        gf.write_image(name, colour if re.match("photo|model", name) else grey)
    else:
        for number in "ab":
            write_input(f"{name}/{number}.{'tif' if name == 'stacks' else 'png'}")


@pytest.mark.parametrize("arguments", COMMANDS)
def test_a_command_runs(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outputs = [name for flag, name in itertools.pairwise(arguments) if flag in ("-o", "--plot")]
    names = re.findall(r"[\w.]+\.(?:png|tif|npy|py)\b", " ".join(arguments))
    for name in {*names, *arguments[1 : 2 if arguments[0] != "filters" else 1]} - {*outputs}:
        write_input(name.rstrip("/"))
    ran = gpufilt(*arguments)
    assert ran.status == 0, ran.err
    assert all(Path(name).exists() for name in outputs)


def test_a_pipeline_file_loads(tmp_path):
    (text,) = [text for _, kind, text in BLOCKS if kind == "toml"]
    (tmp_path / "masks").mkdir()
    np.save(tmp_path / "masks" / "blur.npy", np.ones((3, 3)) / 9)
    (tmp_path / "recipe.toml").write_text(text, encoding="utf-8")
    assert len(gf.Pipeline.load(tmp_path / "recipe.toml")) == 2

"""The commands of docs/recipes.md, run on scikit-image's bundled pictures."""

import contextlib
import csv
import re
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from skimage import data

import gpufilt as gf
from gpufilt import cli

PAGE = Path(__file__).parents[1] / "docs" / "recipes.md"


def _stained_page() -> np.ndarray:
    """The page is unevenly lit as it comes. This adds a blot and the ring of a cup."""
    page = data.page()
    rows, columns = np.indices(page.shape)
    ring = np.exp(-(((np.hypot(rows - 110, columns - 290) - 55) / 9) ** 2))
    blot = np.exp(-((np.hypot(rows - 60, (columns - 150) / 1.5) / 30) ** 4))
    return np.rint(page * (1 - 0.35 * ring) * (1 - 0.4 * blot)).astype(np.uint8)


def _written_image(before: np.ndarray, output: Path) -> np.ndarray:
    return gf.read_image(next(output.iterdir())).pixels


def _nuclei() -> np.ndarray:
    """Stained nuclei in the connective tissue between two glands."""
    return data.immunohistochemistry()[335:512, 165:250, 0].T.repeat(2, 0).repeat(2, 1)


def _boxed_objects(before: np.ndarray, table: Path) -> np.ndarray:
    after = before.copy()
    with table.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            top, left, bottom, right = (int(row[name]) for name in row if name.startswith("bbox"))
            after[top:bottom, [left, right - 1]] = after[[top, bottom - 1], left:right] = 0
    return after


def _unevenly_lit_cell() -> np.ndarray:
    cell = data.cell()[200:560, 150:550]
    rows, columns = np.indices(cell.shape)
    glow = 150 * np.exp(-((np.hypot(rows - 20, columns - 30) / 260) ** 2))
    return np.rint(0.7 * cell + glow).clip(0, 255).astype(np.uint8)


class Recipe(NamedTuple):
    source: str
    """The input file, in the folder that the command names."""
    make: Callable[[], np.ndarray]
    show: Callable[[np.ndarray, Path], np.ndarray] = _written_image
    """The picture of the result, from the input and what the command's ``-o`` names."""


# By the name of the picture that follows the command: pictures/recipe-NAME.png.
RECIPES = {
    "page": Recipe("scans/page.png", _stained_page),
    "cells": Recipe("cells/nuclei.png", _nuclei, _boxed_objects),
    "light": Recipe("micrographs/cell.png", _unevenly_lit_cell),
}


def commands() -> dict[str, list[str]]:
    pattern = r"```sh\ngpufilt (.*?)```.*?\(pictures/recipe-([\w-]+)\.png\)"
    found = re.findall(pattern, PAGE.read_text(encoding="utf-8"), re.DOTALL)
    return {name: shlex.split(text.replace("\\\n", "")) for text, name in found}


def cook(name: str, folder: Path) -> tuple[np.ndarray, Path]:
    """Run a recipe's command in ``folder``. Returns its input and the path of its output."""
    recipe, arguments = RECIPES[name], commands()[name]
    source, before = folder / recipe.source, recipe.make()
    source.parent.mkdir(exist_ok=True)
    gf.write_image(source, before)
    with contextlib.chdir(folder):
        try:
            cli.main(arguments)
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"the recipe {name!r} ended with status {stop.code}") from None
    return before, folder / arguments[arguments.index("-o") + 1]


def sheets() -> Iterator[tuple[str, list[tuple[str, np.ndarray]]]]:
    for name, recipe in RECIPES.items():
        with TemporaryDirectory() as folder:
            before, output = cook(name, Path(folder))
            yield f"recipe-{name}", [("before", before), ("after", recipe.show(before, output))]

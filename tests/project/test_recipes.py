"""Each command of docs/recipes.md runs, and gives what its picture shows."""

import numpy as np
import pytest
from PIL import Image

from tools import draw_pictures, recipes


def test_every_command_has_its_input():
    assert recipes.commands().keys() == recipes.RECIPES.keys()


@pytest.mark.parametrize("name", recipes.RECIPES)
def test_a_recipe_gives_its_picture(name, tmp_path):
    before, output = recipes.cook(name, tmp_path)
    after = recipes.RECIPES[name].show(before, output)
    drawn = np.array(draw_pictures.draw([("before", before), ("after", after)]), int)
    with Image.open(draw_pictures.FOLDER / f"recipe-{name}.png") as picture:
        shown = np.array(picture, int)
    assert np.mean(abs(drawn - shown)[-len(before) :] > 2) < 0.002  # below the captions

"""Reading and writing one photograph, against OpenCV."""

import itertools
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import gpufilt as gf
from benchmarks import timing
from benchmarks.cases import Limit
from benchmarks.inputs import photograph

_SIDE = 768


def rows() -> Iterator[Limit]:
    yield Limit("read PNG, speed against OpenCV", partial(_reading, "png", _SIDE), "x", at_least=1)
    yield Limit(
        "read LZW TIFF, speed against OpenCV", partial(_reading, "tif", 2048), "x", at_least=1
    )
    yield Limit("write PNG, speed against OpenCV", _writing, "x", at_least=1)


def _reading(extension: str, side: int) -> float:
    """OpenCV writes a TIFF with LZW and the horizontal predictor."""
    import cv2

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, f"photograph.{extension}"))
        cv2.imwrite(path, photograph("uint8", side, colour=True))
        np.testing.assert_array_equal(gf.read_image(path).pixels[..., ::-1], cv2.imread(path))
        ours, theirs = timing.best_times([lambda: gf.read_image(path), lambda: cv2.imread(path)])
    return theirs / ours


def _writing() -> float:
    import cv2

    pixels = photograph("uint8", _SIDE, colour=True)
    with tempfile.TemporaryDirectory() as folder:
        paths = (str(Path(folder, f"{number}.png")) for number in itertools.count())
        gf.write_image(path := next(paths), pixels)
        np.testing.assert_array_equal(cv2.imread(path)[..., ::-1], pixels)
        ours, theirs = timing.best_times(
            [lambda: gf.write_image(next(paths), pixels), lambda: cv2.imwrite(next(paths), pixels)]
        )
    return theirs / ours

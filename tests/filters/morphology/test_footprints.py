"""Footprints by name, in Python and in steps."""

import pickle

import numpy as np
import pytest
from skimage import morphology

import gpufilt as gf
from tests.support import assert_same, random_image


@pytest.mark.parametrize("name", ["disk", "ball", "diamond"])
def test_round_ones_are_scikit_images(name):
    for radius in (0, 1, 2, 5, 13, 25):
        assert_same(getattr(gf.footprints, name)(radius), getattr(morphology, name)(radius, bool))


def test_a_ball_follows_the_spacing():
    assert_same(gf.footprints.ball(0.6, (0.3, 0.1, 0.1)), morphology.ball(6, bool)[::3])


def test_crosses_and_lines():
    assert_same(gf.footprints.cross(3), morphology.diamond(1, bool))
    assert gf.footprints.cross(7).sum() == 13
    assert_same(gf.footprints.line(6, 0), np.ones((1, 6), bool))
    assert_same(gf.footprints.line(5, -90), np.ones((5, 1), bool))
    assert_same(gf.footprints.line(7, 45), np.eye(5, dtype=bool)[::-1])
    for angle in range(0, 360, 7):
        for length in (1, 2, 20, 21):
            line = gf.footprints.line(length, angle)
            assert line[line.shape[0] // 2, line.shape[1] // 2]
            assert line.sum() == np.ptp(np.argwhere(line), axis=0).max() + 1
            assert abs(np.hypot(*np.ptp(np.argwhere(line), axis=0)) + 1 - length) < 2


@pytest.mark.parametrize(
    ("text", "printed", "footprint"),
    [
        ("Disk(3)", "disk(3)", gf.footprints.disk(3)),
        ("line(angle=45, length=7)", "line(7;45)", gf.footprints.line(7, 45)),
        ("ball(2;spacing:2x1x1)", "ball(2;[2,1,1])", gf.footprints.ball(2, (2, 1, 1))),
    ],
)
def test_a_step_names_one(rng, tmp_path, text, printed, footprint):
    pipeline, images = gf.Pipeline(f"minimum:footprint={text}"), random_image(rng, (4, 9, 9), "u1")
    assert str(pipeline) == f"minimum:footprint={printed}"
    assert_same(pipeline(images), gf.minimum(images, footprint=footprint))
    pipeline.save(tmp_path / "saved.toml")
    assert printed in (tmp_path / "saved.toml").read_text()
    assert gf.Pipeline.load(tmp_path / "saved.toml") == pipeline == gf.Pipeline(str(pipeline))
    assert pickle.loads(pickle.dumps(pipeline)) == pipeline


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("disc(3)", "did you mean 'disk'"),
        ("disk", r"is no disk\(radius\)"),
        ("disk(-1)", "radius must be"),
        ("ball(2000)", "radius=2000 is too large"),
        ("line(length:3;length:4)", "length twice"),
        ("disk.png", "there is no file 'disk.png'"),
    ],
)
def test_a_bad_one_is_named(text, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.Pipeline(f"minimum:footprint={text}")

"""Names of masks in a saved pipeline."""

import os
import sys

import numpy as np
import pytest

import gpufilt as gf

NAMES = [" mask.npy", "5", "1e3", "none", "3x3", "disk(2)", "~", "'a'", "-"]


@pytest.mark.parametrize("name", NAMES + ["mask ", "a\nb", '"a" '] * (sys.platform != "win32"))
def test_a_saved_pipeline_finds_a_mask_of_any_name(tmp_path, name):
    gf.write_image(tmp_path / name, np.eye(3, dtype=np.uint8), format="npy")
    pipeline = gf.Pipeline().then(gf.median, footprint=tmp_path / name)
    pipeline.save(tmp_path / "steps.toml")
    (step,) = gf.Pipeline.load(tmp_path / "steps.toml")
    assert step.keywords["footprint"].tolist() == np.eye(3).tolist()


@pytest.mark.skipif(sys.platform != "linux", reason="names of any bytes")
def test_a_name_that_is_not_utf8_is_not_saved(tmp_path):
    np.save(path := tmp_path / os.fsdecode(b"caf\xe9.npy"), np.eye(3))
    with pytest.raises(ValueError, match=r"is UTF-8, and the name 'caf\\udce9.npy' is not"):
        gf.Pipeline().then(gf.median, footprint=path).save(tmp_path / "steps.toml")
    assert not (tmp_path / "steps.toml").exists()

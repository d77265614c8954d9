"""Programs and scripts that were written for a release keep working."""

import ast
import json
from pathlib import Path

import pytest

import gpufilt as gf
from tests.interface import interface
from tests.support import ROOT

RELEASES = sorted((ROOT / "tests" / "samples").glob("interface-*.json"))


def breaks(released, now):
    """The names that are gone, or that some released call would not suit."""

    def by_keyword(parameters):
        return {item for item in parameters if "keyword_only" in item}

    def by_position(parameters):
        return [item for item in parameters if "keyword_only" not in item]

    return [
        name
        for name, old in released.items()
        if name not in now
        or by_position(old) != by_position(now[name])
        or by_keyword(old) - by_keyword(now[name])
        or any(" = " not in new for new in by_keyword(now[name]) - by_keyword(old))
    ]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_and_flag_remains(release):
    released = json.loads(release.read_text(encoding="utf-8"))
    assert {"gf.median", "gf.Pipeline.then", "$ gpufilt run --memory"} <= released.keys()
    assert breaks(released, interface()) == []


def test_what_counts_as_a_break():
    old = ["x positional_or_keyword", "mode keyword_only = 'nearest'"]
    assert breaks({"f": old}, {"f": [*old, "mask keyword_only = None"]}) == []
    for new in (
        {},
        {"f": old[:1]},
        {"f": [old[0], "mode keyword_only = 'wrap'"]},
        {"f": [*old, "mask keyword_only"]},
        {"f": [old[0], "size positional_or_keyword = 3", old[1]]},
    ):
        assert breaks({"f": old}, new) == ["f"]


def test_type_checkers_see_the_same_names():
    stub = ast.parse(Path(gf.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    assert sorted(alias.name for node in imports for alias in node.names) == gf.__all__

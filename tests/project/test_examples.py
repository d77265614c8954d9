"""Every example in a docstring or in the manual runs."""

import doctest
import re

import numpy as np
import pytest

import gpufilt as gf
from tests.support import ROOT
from tools import write_reference

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([\w./-]*)(?:#([\w-]+))?\)")
MANUAL = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
PAGES = [x for x in MANUAL if BLOCK.search(x.read_text("utf-8")) and x.stem != "CONTRIBUTING"]
DOCUMENTED = [name for name in gf.__all__ if ">>>" in (getattr(gf, name).__doc__ or "")]


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        getattr(gf, name).__doc__, {"gf": gf, "np": np}, name, None, 0
    )
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(compile(block, page.name, "exec"), names)
    assert names["gf"] is gf


def test_the_filter_that_contributors_start_from(backend, monkeypatch):
    monkeypatch.setattr("gpufilt.engine.operation.REGISTERED", {})
    names = {"__name__": "gpufilt.example"}
    exec(BLOCK.search((ROOT / "CONTRIBUTING.md").read_text("utf-8"))[1], names)
    speck = np.array([[1, 2, 1], [3, 99, 4], [1, 5, 1]], np.uint8)
    assert backend(names["despeckle"], speck)[1].tolist() == [3, 5, 4]


def test_the_reference_is_up_to_date():
    assert write_reference.PAGE.read_text(encoding="utf-8") == write_reference.reference()


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in LINK.findall(page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]

import tomllib

from tests.support import ROOT


def test_a_wheel_has_every_package():
    """An editable install finds them anyway, so no other test would miss one."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = {path.parent.relative_to(ROOT) for path in ROOT.glob("gpufilt/**/*.py")}
    names = {".".join(folder.parts) for folder in folders} | {"gpufilt.kernels"}
    assert set(project["tool"]["setuptools"]["packages"]) == names

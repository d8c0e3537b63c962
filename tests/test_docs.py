"""Runs the code in the README and the docs, a page at a time."""

import re
import runpy
from pathlib import Path

import pytest
from typer.testing import CliRunner

import jaxboson as jb
from jaxboson.cli import app

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


PAGES = [
    pytest.param(page, marks=pytest.mark.slow) for page in sorted(ROOT.glob("docs/*.md")) if blocks(page, "python")
]


@pytest.mark.filterwarnings("error::jaxboson.ToleranceWarning")
@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_python_blocks_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    assert "jb" in runpy.run_path("page.py")


def test_experiment_file_in_the_docs_loads(tmp_path):
    (tmp_path / "page.toml").write_text(blocks(ROOT / "docs" / "files.md", "toml")[0], encoding="utf-8")
    assert list(jb.load(tmp_path / "page.toml").model.levels) == ["q0", "q1"]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", ROOT / "notebooks" / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_command_and_the_package_give_one_version():
    assert CliRunner().invoke(app, ["--version"]).stdout == f"jaxboson {jb.__version__}\n"

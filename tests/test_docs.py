"""The manual is true: its examples run and print what it shows, and its reference is whole."""

import dataclasses
import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

import jaxboson as jb
from docs import examples, keys
from jaxboson.cli import app
from jaxboson.results import result
from tests.folders import ROOT

PAGES = {page: page.read_text(encoding="utf-8") for page in sorted(ROOT.glob("docs/*.md"))}
GUIDE = [pytest.param(page, marks=pytest.mark.slow) for page, text in PAGES.items() if "```python" in text]
NAMES = re.findall("`(.*?)`", "".join(re.findall(r"(?m)^Names: .*", PAGES[ROOT / "docs" / "api.md"])))


@pytest.mark.filterwarnings("error::jaxboson.ToleranceWarning")
@pytest.mark.parametrize("page", [ROOT / "README.md", *GUIDE], ids=lambda page: page.name)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = page.read_text(encoding="utf-8")
    assert examples.differences(shown, examples.run(page)) == []
    assert all(Path(name).exists() for name in examples.figures(shown))


@pytest.mark.parametrize(
    "found", ["fidelity 0.9897\n", "leakage 0.99\n", "fidelity 0.99\nmore\n", "fidelity 0.99 0\n", ""]
)
def test_a_changed_output_is_noticed(found):
    assert examples.differences("fidelity 0.9900\n", found)
    assert not examples.differences("fidelity 0.9900\n", "fidelity  0.99001\n")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxboson.ToleranceWarning")
@pytest.mark.parametrize("name", NAMES)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(pkgutil.resolve_name(f"jaxboson.{name}"))
    assert not doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {"jb": jb}, name, None, 0)).failed


def test_the_reference_lists_every_public_name():
    assert sorted(name for name in NAMES if "." not in name) == sorted(jb.__all__)


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_has_an_example_and_explains_each_argument(name):
    public = pkgutil.resolve_name(f"jaxboson.{name}")
    text = inspect.getdoc(public)
    assert ">>> " in text
    if not (inspect.isclass(public) and issubclass(public, Exception)):
        names = public.__dataclass_fields__ if public is jb.Result else inspect.signature(public).parameters
        assert {name for name in names if not name.startswith("_")} == explained(text)


@pytest.mark.parametrize("task", result.classes())
def test_a_result_class_explains_each_field(task):
    cls = result.classes()[task]
    texts = (inspect.getdoc(base) for base in cls.__mro__)
    assert {field.name for field in dataclasses.fields(cls)} == set().union(*map(explained, texts))


def explained(text):
    return set(re.findall(r"(?m)^    \**(\w+): ", text.partition("Examples:")[0]))


def test_the_page_of_keys_follows_the_schema():
    assert PAGES[keys.PAGE] == keys.page(), "run python -m docs.keys"


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", ROOT / "notebooks" / "README.md", *PAGES]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_command_and_the_package_give_one_version():
    assert CliRunner().invoke(app, ["--version"]).stdout == f"jaxboson {jb.__version__}\n"

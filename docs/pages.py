"""A hook for MkDocs. It adds the README and the notebooks, and puts each public name's docstring in the reference."""

import inspect
import pkgutil
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

from jaxboson.results import result

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in (ROOT / "LICENSE", *ROOT.glob("notebooks/[!.]*.*"), *ROOT.glob("configs/*.toml")):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    for path in ROOT.glob("notebooks/*.ipynb"):
        for name, content in _notebook(path).items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """What lies beside `docs/` in the repository lies within the site."""
    markdown = markdown.replace("](../README.md", "](index.md").replace("](../", "](")
    markdown = markdown.replace(".ipynb)", ".md)")
    return re.sub(r"(?m)^Names: .*", lambda line: "\n\n".join(map(_entry, re.findall("`(.*?)`", line[0]))), markdown)


def on_page_content(html: str, **_: Any) -> str:
    """The type `Any` tells a reader nothing. An argument's own text says what it takes."""
    return html.replace("(<code>Any</code>, ", "(").replace("(<code>Any</code>)", "")


def _notebook(path: Path) -> dict[str, str | bytes]:
    """A page of the notebook as it is stored, and its figures, by file name."""
    formats = {"display_data_priority": ["image/png", "image/svg+xml", "text/plain"]}
    exporter = MarkdownExporter(config={"NbConvertBase": formats})
    text, found = exporter.from_filename(str(path), {"unique_key": path.stem})
    return {f"{path.stem}.md": f'{text}\n<a href="{path.name}" download>Download this notebook</a>', **found["outputs"]}


def _entry(name: str) -> str:
    """That of `Result` is followed by those of its subclasses."""
    public = pkgutil.resolve_name(f"jaxboson.{name}")
    subclasses = (
        [cls for task, cls in result.classes().items() if f'"{task}"' in public.__doc__]
        if public is result.Result
        else []
    )
    return "\n\n".join(map(_directive, [public, *subclasses]))


def _directive(public: Any) -> str:
    """With a class's documented methods and properties alone, since a field's default would bring its type's text."""
    own = {key: member for key, member in vars(public).items() if not key.startswith("_")}
    callables = {key: m for key, m in own.items() if inspect.isroutine(m) or isinstance(m, property)}
    members = [key for key, member in callables.items() if member.__doc__]
    return f"::: {public.__module__}.{public.__name__}\n    options:\n      members: {members}"

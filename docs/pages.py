"""A hook for MkDocs. It adds the README and the notebooks, and writes the reference from the code."""

import inspect
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import jaxboson
from jaxboson.io import schema

ROOT = Path(__file__).parent.parent
KINDS = {
    schema.Frequency: 'a frequency, such as `"5 GHz"`',
    schema.Time: 'a time, such as `"20 ns"`',
    schema.Temperature: 'a temperature, such as `"50 mK"`',
    schema.Angle: "an angle",
    schema.Memory: 'a size, such as `"2 GB"`',
    schema.Flux: "a number of flux quanta",
    schema.Size: "a frequency, or for a flux a number of flux quanta",
    schema.Carrier: "a frequency, or a mode's name",
    schema.Real: "a number",
    schema.Whole: "a whole number",
    schema.Complex: "a number, or `[re, im]`",
    schema.Names: "a name, or a list of names",
    str: "text",
    bool: "`true` or `false`",
    Any: "one of [several forms](files.md)",
}


def on_files(files: Files, config: Any) -> Files:
    pages = {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "]("),
        "reference.md": "\n\n".join(["# API reference", *map(_entry, jaxboson.__all__)]),
        "keys.md": "\n".join(["# Every key of an experiment file", *_tables(schema.Document, "")]),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for path in (ROOT / "LICENSE", *ROOT.glob("notebooks/[!.]*.*"), *ROOT.glob("configs/*.toml")):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """What lies beside `docs/` in the repository lies within the site."""
    return markdown.replace("](../", "](")


def _entry(name: str) -> str:
    """With a class's methods and properties alone, since a field's default would bring its type's docstring."""
    public = getattr(jaxboson, name)
    own = {key: member for key, member in vars(public).items() if not key.startswith("_")}
    members = [key for key, member in own.items() if inspect.isroutine(member) or isinstance(member, property)]
    return f"::: {public.__module__}.{name}\n    options:\n      members: {members}"


def _tables(table: Any, title: str) -> Iterator[str]:
    yield f"\n## `{title}`" if title else "\n## Above the first table"
    yield "\n| Key | Value | Required |\n| --- | --- | --- |"
    inner: dict[str, Any] = {}
    for key, hint in typing.get_type_hints(table, include_extras=True).items():
        if field := table.model_fields.get(key):
            yield f"| `{key}` | {_kind(hint, f'{title}.{key}'.lstrip('.'), inner)} | {'yes' * field.is_required()} |"
    for name, own in inner.items():
        yield from _tables(own, name)


def _kind(hint: Any, name: str, inner: dict[str, Any]) -> str:
    """In words. A table that it holds is added to `inner`."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if hint in KINDS:
        return KINDS[hint]
    if origin is None:
        inner[name] = hint
        return f"a table [`{name}`](#{name.replace('.', '')})"
    if origin is typing.Annotated:
        return _kind(parts[0], name, inner)
    if origin in (list, dict):
        return f"a {'list' if origin is list else 'table'}, each entry {_kind(parts[-1], name, inner)}"
    return ", or ".join(_kind(part, name, inner) for part in parts if part is not type(None))

"""Prints pip constraints for the oldest versions that pyproject.toml allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [entry for entries in project["optional-dependencies"].values() for entry in entries]
print(*(entry.replace(">=", "==") for entry in project["dependencies"] + extras if ">=" in entry), sep="\n")

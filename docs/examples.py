"""Runs the examples of a page. `python -m docs.examples PAGE...` also renews the outputs and figures that it shows.

Blocks of `python` share one namespace, and blocks of `sh` run in a shell. A block of `toml` whose first line is
`# NAME.toml` is saved under that name. A block of `text` is what the block before it printed.
"""

import contextlib
import decimal
import io
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)")


def run(page: Path) -> str:
    """Runs in the working folder, and gives the page's text with the outputs of this run."""
    # The README's commands install the package, and are left to .ci/run.
    languages = ("python",) if page.name == "README.md" else ("python", "sh")
    names, printed = {"__name__": "example"}, ""

    def renewed(block: re.Match[str]) -> str:
        nonlocal printed
        language, code = block.groups()
        if language == "text":
            return f"```text\n{printed}```"
        if language == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
            Path(name[1]).write_text(code, encoding="utf-8")
        elif language in languages:
            printed = _python(code, names) if language == "python" else _shell(code)
            printed = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
        return block[0]

    return _BLOCK.sub(renewed, page.read_text(encoding="utf-8"))


def differences(shown: str, found: str) -> list[tuple[str, str]]:
    """The lines that differ in a word, or in a number by more than the default tolerance and its last digit."""

    def close(one: str, other: str) -> bool:
        last_digit = 10.0 ** int(decimal.Decimal(one).as_tuple().exponent) if "." in one else 0
        return math.isclose(float(one), float(other), rel_tol=1e-4, abs_tol=max(1e-4, 1.01 * last_digit))

    def agree(one: str, other: str) -> bool:
        parts = [_NUMBER.split(line) for line in (one, other)]
        words = [[re.sub(r"[\s─]", "", word) for word in split[::2]] for split in parts]
        numbers = zip(parts[0][1::2], parts[1][1::2], strict=False)
        return words[0] == words[1] and all(close(*pair) for pair in numbers)

    # Another release of JAX may round otherwise, and so take other steps to the same answer.
    lines = [[line for line in text.splitlines() if "estimated errors" not in line] + [""] for text in (shown, found)]
    return [pair for pair in zip(*lines, strict=False) if not agree(*pair)]


def figures(text: str) -> list[str]:
    """Those that the page's examples draw, and that it shows."""
    return [name for name in re.findall(r"figures/(\S+\.png)\)", text) if f'.plot("{name}")' in text]


def _python(code: str, names: dict[str, str]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    return output.getvalue()


def _shell(code: str) -> str:
    settings = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-ec", code], env=settings, capture_output=True, encoding="utf-8", timeout=600)
    if done.returncode or "warning:" in done.stderr:
        raise RuntimeError(f"{code}{done.stderr}")
    return done.stdout


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = run(page)
            for name in figures(text):
                shutil.copy(name, Path(__file__).parent / "figures")
        page.write_text(text, encoding="utf-8")

"""Progress bars. They appear only once a run has taken a while, and `TQDM_DISABLE=1` hides them."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

_DELAY = 2.0
_open: list[Any] = []


@contextlib.contextmanager
def bar(description: str, total: int, unit: str) -> Iterator[Any]:
    from tqdm import tqdm

    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    interval = 0.2 if watched else 10.0  # a log wants few lines
    with tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        delay=_DELAY,
        mininterval=interval,
        miniters=0,
        leave=False,
    ) as shown:
        _open.append(shown)
        try:
            yield shown
        finally:
            _open.pop()


def report(nodes: Any) -> None:
    """Called from inside a march, with the nodes that it has just passed."""
    if _open:
        _open[-1].update(int(nodes))

"""Progress bars. They appear only once a run has taken a while, and `TQDM_DISABLE=1` hides them."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

_DELAY = 2.0
_listener: ContextVar[Callable[[int], Any] | None] = ContextVar("listener", default=None)


def bar(description: str, total: int | None, unit: str) -> Any:
    from tqdm import tqdm

    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    interval = 0.2 if watched else 10.0  # a log wants few lines
    return tqdm(
        desc=description, total=total, unit=f" {unit}", delay=_DELAY, mininterval=interval, miniters=0, leave=False
    )


@contextlib.contextmanager
def listening(listener: Callable[[int], Any]) -> Iterator[None]:
    """This thread's marches tell `listener` of the steps that they take. It may raise, to stop them."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def is_heard() -> bool:
    return _listener.get() is not None


def report(steps: int) -> None:
    if listener := _listener.get():
        listener(steps)

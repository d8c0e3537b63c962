"""Counts the work of a call, which a result reports as its `stats`."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from contextvars import ContextVar

import jax


@dataclasses.dataclass
class Work:
    runs: int = 0
    """How often the equation was solved, over time or for its steady state."""
    steps: int = 0
    """The time steps of all runs. The points of a batch and the vectors of a state take theirs together."""
    states: int = 0
    """The size of the largest basis."""
    compilations: int = 0


_current: ContextVar[Work | None] = ContextVar("work", default=None)


def add(runs: int = 0, steps: int = 0, states: int = 0, compilations: int = 0) -> None:
    """Adds to the count of the call in progress, if there is one."""
    if work := _current.get():
        work.runs += runs
        work.steps += steps
        work.states = max(work.states, states)
        work.compilations += compilations


@contextlib.contextmanager
def counted() -> Iterator[Work]:
    """Counts what this thread does within the block. A count around it hears of it at the end."""
    _listen_to_the_compiler()
    work = Work()
    token = _current.set(work)
    try:
        yield work
    finally:
        _current.reset(token)
        add(**vars(work))


@contextlib.contextmanager
def run(states: int, chunks: int = 1) -> Iterator[None]:
    """Counts one run. How many chunks its vectors need depends on the memory, so their steps count once."""
    with counted() as work:
        yield
        work.steps //= chunks
    add(runs=1, states=states)


@functools.cache
def _listen_to_the_compiler() -> None:
    def listen(event: str, duration_secs: float, **_: str | int) -> None:
        if event.endswith("backend_compile_duration"):
            add(compilations=1)

    jax.monitoring.register_event_duration_secs_listener(listen)

"""Progress bars, and the notice that a job will be long. `TQDM_DISABLE=1` hides the bars."""

import contextlib
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_DELAY = 2.0
"""Seconds after which a bar appears, and over which a job's speed is measured."""
_LONG = 600.0
_current: ContextVar["Job | None"] = ContextVar("job", default=None)


class Job:
    """Work of a known size. Where jobs lie within each other, only the outermost has a bar."""

    def __init__(self, description: str, total: float | None, unit: str, remedy: str, done: int) -> None:
        self.description = description
        self.total = total
        self.unit = unit
        self.remedy = remedy
        self.done = done
        self.outer = _current.get()
        self.began = time.monotonic()
        self.again = 1.0
        """How many times its total is likely to be done, where more such work will follow."""
        self.repeats = 1.0
        """How many more times the work within it will be done."""
        self.bar: Any = None
        self.last: float | None = None
        self.intervals: list[tuple[float, int]] = []
        """The seconds and the count between the latest updates. The longest may have waited for the compiler."""
        self.announced = False

    def update(self, count: int, note: str = "") -> None:
        self.done = self.done + count
        now = time.monotonic()
        if count and self.total:
            self._time(self.total, count, now)
        if self.outer:
            self.outer.update(0)
        elif now - self.began > _DELAY:
            self.bar = self._new_bar() if self.bar is None else self.bar
            if note:
                self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(self.done - self.bar.n)

    def _time(self, total: float, count: int, now: float) -> None:
        last = self.last
        self.last = now
        if last is not None:
            self.intervals = [*self.intervals[-99:], (now - last, count)]
        if len(self.intervals) > 1 and now - self.began > _DELAY:
            seconds, counts = zip(*sorted(self.intervals)[:-1], strict=True)
            if sum(seconds) > _DELAY / 2:
                self._forecast(self.again * total * sum(seconds) / sum(counts))

    def _forecast(self, seconds: float, inner: str = "") -> None:
        remedy = "; or ".join(filter(None, (self.remedy, inner)))
        if self.outer:
            self.outer._forecast(seconds * self.outer.repeats, remedy)
        elif seconds > _LONG and not self.announced:
            self.announced = True
            minutes = seconds / 60
            length = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:,.0f} hours"
            print(f"\rThis job may take {length}. To shorten it, {remedy}.", file=sys.stderr, flush=True)

    def _new_bar(self) -> Any:
        from tqdm import tqdm

        interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10.0  # a log wants few lines
        counts: dict[str, Any] = {"total": self.total, "initial": self.done, "unit": f" {self.unit}"}
        return tqdm(desc=self.description, mininterval=interval, miniters=0, leave=False, **counts)


@contextlib.contextmanager
def job(description: str, total: float | None, unit: str, remedy: str, done: int = 0) -> Iterator[Job]:
    """The `remedy` names the setting that would shorten it."""
    started = Job(description, total, unit, remedy, done)
    token = _current.set(started)
    try:
        yield started
    finally:
        _current.reset(token)
        if started.bar is not None:
            started.bar.close()


def lengthen(steps: int) -> None:
    """The solver tells the innermost job of steps that it could not foresee."""
    current = _current.get()
    if current and current.unit == "steps":
        current.total = (current.total or 0) + steps


def report(steps: int) -> None:
    """The solver tells the innermost job of the steps that it has taken."""
    if current := _current.get():
        current.update(steps if current.unit == "steps" else 0)

"""A peer at its best: a search over its methods for the loosest tolerance that is accurate enough."""

import math
import sys
from typing import Any, NamedTuple

from benchmarks.timing import best, seconds, timed


class Entry(NamedTuple):
    seconds: float = math.inf
    method: Any = None
    rtol: float = 0.0
    error: float = 0.0

    def __str__(self):
        if self.method is None:
            return "none met the tolerance"
        settings = [str(self.method), *[f"{self.rtol:.0e}"] * bool(self.rtol)]
        return f"{seconds(self.seconds)} ({', '.join(settings)}; {self.error:.0e})"


def fastest(*entries):
    return min(entries, key=lambda entry: entry.seconds)


def once(call, error, method, rtol=0.0):
    time, value = timed(call)
    entry = Entry(time, method, rtol, float(error(value)))
    print(f"  {entry}", file=sys.stderr, flush=True)
    return entry


def search(prepare, methods, error, tolerance, first=None):
    """The fastest `prepare(method, rtol)()` whose result has `error(result) <= tolerance`."""
    found = Entry()
    for method in methods:
        rtol, passed, misses, kept = first or tolerance, Entry(), [], None
        while 1e-13 < rtol < 0.2:
            call = prepare(method, rtol)
            entry = once(call, error, method, rtol)
            no_gain = entry.seconds > 0.97 * passed.seconds
            if not entry.error <= tolerance:
                misses.append(entry.error)
            elif entry.seconds < passed.seconds:
                passed, kept = entry, call
            stuck = len(misses) > 2 and not misses[-1] < misses[-3] / 1.2  # it is not the steps that err
            if (kept and misses) or no_gain or stuck or entry.seconds > (1 if misses else 1.6) * found.seconds:
                break
            rtol *= math.sqrt(10) ** (-1 - 2 * (misses[-1] > 100 * tolerance) if misses else 1)
        if passed.seconds < min(1.3 * found.seconds, 3):
            passed = passed._replace(seconds=min(passed.seconds, best(kept)))
        found = fastest(found, passed)
    return found

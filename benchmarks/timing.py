"""Timing, peak memory and tables."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
FIGURES = ROOT / "docs" / "figures"


def timed(function):
    began = time.perf_counter()
    value = function()
    return time.perf_counter() - began, value


def best(function, patience=3.0, most=9):
    """The least time of repeated calls, which have compiled already."""
    times = [timed(function)[0]]
    while sum(times) < patience and len(times) < most:
        times.append(timed(function)[0])
    return min(times)


def isolated(module, function, *arguments):
    """Calls a benchmark's function in a fresh process, with an empty store. Gives its value and the peak GB."""
    command = [sys.executable, "-m", "benchmarks.timing", module, function, json.dumps(arguments)]
    with tempfile.TemporaryDirectory() as empty:
        settings = os.environ | {"JAXBOSON_CACHE": empty}
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, cwd=ROOT, env=settings, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def peak_gigabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*titles):
    row(*titles)
    row(*["---"] * len(titles))


def table(titles, rows):
    header(*titles)
    for cells in rows:
        row(*cells)
    print()


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


if __name__ == "__main__":
    import importlib
    import warnings

    warnings.simplefilter("ignore")
    called = getattr(importlib.import_module(f"benchmarks.{sys.argv[1]}"), sys.argv[2])
    print(json.dumps([called(*json.loads(sys.argv[3])), peak_gigabytes()]))

"""Whole processes, with imports counted, from an empty store of programs and from a filled one."""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks import with_qutip
from benchmarks.posed import case, pose
from benchmarks.race import search
from benchmarks.timing import CASES, ROOT, best, header, row, seconds


def process(*words, given=None, cache=None):
    def run():
        with tempfile.TemporaryDirectory() as empty:
            settings = os.environ | {"JAXBOSON_CACHE": cache or empty}
            command = [sys.executable, *map(str, words)]
            subprocess.run(command, input=given, text=True, capture_output=True, check=True, cwd=ROOT, env=settings)

    return best(run, patience=20, most=4)


def cold_and_warm(*words):
    with tempfile.TemporaryDirectory() as kept:
        return process(*words), process(*words, cache=kept)


def edits():
    """QuTiP is given our levels, and for each edit its fastest method and loosest tolerance."""
    paths, jobs = sorted(CASES.glob("9-edit-*.toml")), []
    for path in paths:
        experiment, truth = case(path.stem)
        posed = pose(experiment, experiment.run())

        def error(states, posed=posed, truth=truth):
            return np.abs(posed.read(states) - truth).max()

        entry = search(with_qutip.evolution(*posed), with_qutip.methods(posed.network), error, experiment.tolerance)
        jobs.append(with_qutip.describe(posed, entry))
    times = cold_and_warm("-c", "import sys, jaxboson\nfor path in sys.argv[1:]: jaxboson.load(path).run()", *paths)
    theirs = process("-m", "benchmarks.with_qutip", given=json.dumps(jobs))
    row(
        "The twelve edits", *(f"{seconds(time)} ({time / theirs:.1f} times QuTiP's)" for time in times), seconds(theirs)
    )


def main(*jobs):
    header("process", "empty store", "filled store", "QuTiP")
    row("`import jax`", seconds(process("-c", "import jax")), "", "")
    row("`jaxboson --help`", seconds(process("-m", "jaxboson", "--help")), "", "")
    for name in jobs or ("edits", "1-manila", "1-paper-2", "4-tune-x"):
        if name == "edits":
            edits()
        else:
            times = cold_and_warm("-m", "jaxboson", "run", CASES / f"{name}.toml")
            row(f"`jaxboson run` on `{name}`", *map(seconds, times), "")
    print()

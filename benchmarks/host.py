"""How much of a second run is spent on the host, where no accelerator can help, and how many calls it makes."""

import dataclasses
import os
import time

import jax
import numpy as np

import jaxboson as jb
from benchmarks import models
from benchmarks.timing import CASES, ROOT, header, isolated, row, seconds
from jaxboson import programs


def swept(name, axes):
    return dataclasses.replace(jb.load(CASES / f"{name}.toml"), sweep={k: np.linspace(*v) for k, v in axes.items()})


def gate_among_seven():
    pulses = [jb.Pulse(name, "cosine", 70, 1 / 70, drag=0.23) for name in ("q1", "q2")]
    return jb.Experiment(models.chain(7, pulses=pulses), jb.Gate(["q1", "q2"], ["X", "X"]), tolerance=1e-5)


JOBS = {
    "6-full-five": lambda: jb.load(CASES / "6-full-five.toml"),
    "2-nine-transmons": lambda: jb.load(CASES / "2-nine-transmons.toml"),
    "11-readout": lambda: jb.load(CASES / "11-readout.toml"),
    "chevron": lambda: swept("11-chevron", {"flux.amplitude": (-0.49, -0.41, 128), "flux.duration": (10, 80, 128)}),
    "gate": gate_among_seven,
    "spectroscopy": lambda: swept(
        "11-steady-spectroscopy", {"tone.carrier": (4.85, 5.05, 201), "tone.amplitude": (0.001, 0.03, 100)}
    ),
    "sherbrooke": lambda: dataclasses.replace(jb.load(ROOT / "configs" / "sherbrooke.toml"), sweep=None),
}


def measure(name):
    """Processor seconds on one core, those of them in compiled programs, and the calls."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    calls = []

    untimed = programs.Program.__call__

    def timed(program, *arguments):
        began = time.process_time()
        found = jax.block_until_ready(untimed(program, *arguments))
        calls.append(time.process_time() - began)
        return found

    programs.Program.__call__ = timed
    experiment = JOBS[name]()
    experiment.run()
    calls.clear()
    began = time.process_time()
    experiment.run()
    return time.process_time() - began, sum(calls), len(calls)


def main(*jobs):
    header("job", "time on one core", "on the host", "calls")
    for name in jobs or JOBS:
        total, compiled, calls = isolated("host", "measure", name)[0]
        row(name, seconds(total), f"{1 - compiled / total:.0%}", calls)
    print()

"""Whole chips by linked clusters, each from cold in a process of its own."""

import dataclasses

import numpy as np

import jaxboson as jb
from benchmarks import models
from benchmarks.timing import FIGURES, ROOT, header, isolated, row, seconds, timed

LAYER = 0.94551015
LOCAL = {
    "n(q62)": [0, 0.14974045, 0.48730245],
    "proj(q14, 2)": [0, 0.00014343, 2.136e-05],
    "n(q100)*n(q101)": [0, 0.02018541, 0.23653293],
}
"""Sherbrooke's references: sums of QuTiP solves over all clusters of up to five, good to about 1e-5."""


def _sherbrooke():
    return dataclasses.replace(jb.load(ROOT / "configs" / "sherbrooke.toml"), sweep=None)


def _estimate(result):
    return sum(result.error.values()) - result.error["truncation"]


def layer():
    time, result = timed(_sherbrooke().run)
    result.plot(FIGURES / "chip.png")
    error = abs(result.process_fidelity - LAYER)
    return time, f"F = {result.process_fidelity:.5f}; estimate {_estimate(result):.0e}, error {error:.0e}"


def local():
    time, result = timed(jb.Experiment(_sherbrooke().model, jb.Expect(list(LOCAL), times=3)).run)
    error = max(np.abs(result.values[label] - wanted).max() for label, wanted in LOCAL.items())
    return time, f"estimate {_estimate(result):.0e}, error {error:.0e}"


def thousand(spread=0.0005):
    """To Sherbrooke's tolerance, which is absolute in F."""
    network = models.heavy_hexagons(21, 43, spread)
    time, result = timed(dataclasses.replace(_sherbrooke(), model=network).run)
    found = f"{len(network.modes):,} transmons; F = {result.process_fidelity:.5f}; estimate {_estimate(result):.0e}"
    return time, found + "; it warned" * bool(result.warnings)


def scattered():
    return thousand(0.005)


def tuning():
    network = models.with_sx(jb.load(ROOT / "configs" / "kolkata.toml").model, levels=3)
    experiment = jb.Experiment(network, jb.Layer("SX", virtual_z=True))
    paths = [f"{pulse.name}.{key}" for pulse in network.pulses for key in ("amplitude", "drag", "carrier")]
    time, tuned = timed(dataclasses.replace(experiment, optimize=jb.Optimize(paths)).run)
    before, after = (1 - e.run().process_fidelity for e in (experiment, experiment.replace(tuned.parameters)))
    return time, f"{len(tuned.history)} steps; 1 − F by fresh runs: {before:.3e} before, {after:.3e} after"


JOBS = {
    "layer": "SX on Sherbrooke's 127 qubits, to 3e-4",
    "local": "Three local observables there, to 1e-4",
    "thousand": "SX on a made-up heavy-hexagon chip, within 0.5 MHz of its plan, to 3e-4",
    "scattered": "The same within 5 MHz",
    "tuning": "Tuning amplitude, DRAG and carrier of SX on Kolkata's 27",
}


def main(*jobs):
    header("job", "time", "peak memory", "result")
    for job in jobs or JOBS:
        (time, found), peak = isolated("chips", job)
        row(JOBS[job], seconds(time), f"{peak:.2f} GB", found)
    print()

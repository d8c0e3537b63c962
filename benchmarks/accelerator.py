"""The same jobs on JAX's default device and on the same machine's processor."""

import os
from unittest import mock

import numpy as np

from benchmarks import work
from benchmarks.timing import header, isolated, row, seconds, timed

JOBS = (
    "one-transmon",
    "6-open-gate",
    "6-closed-seven",
    "6-full-five",
    "11-readout",
    "2-nine-transmons",
    "paper-5",
    "large-chevron",
    "large-spectroscopy",
    "sherbrooke-layer",
)
RACED = {
    "6-closed-seven": ["Tsit5", "Dopri8"],
    "6-full-five": ["Tsit5", "Dopri8", "LowRank 3"],
    "6-open-gate": ["Tsit5", "Dopri8", "LowRank 3"],
}
_COMPARED = 1000
"""How many of a result's numbers go from one process to the other."""


def _numbers(result):
    """An even sample of the real and imaginary parts of the answer."""
    answer = next(field for field in (result.values, result.fidelity, result.process_fidelity) if field is not None)
    flat = np.ravel(list(answer.values()) if isinstance(answer, dict) else answer)
    sample = flat[:: -(-len(flat) // _COMPARED)]
    return [*sample.real.tolist(), *sample.imag.tolist()]


def measure(job):
    """The seconds of a first and of a second call, and the answer."""
    experiment = work.experiment(job)
    first, _ = timed(experiment.run)
    second, result = timed(experiment.run)
    return first, second, _numbers(result)


def beside_dynamiqs(*names):
    """Both on the default device."""
    from benchmarks import posed, race, speed, with_dynamiqs

    header("case", "jaxboson (error)", "dynamiqs", "our lead")
    for name in names or RACED:
        experiment, truth = posed.case(name)
        time, result = speed.ours(experiment)
        asked = posed.pose(experiment, result)

        def error(states, asked=asked, truth=truth):
            return np.abs(asked.read(states) - truth).max()

        prepare = with_dynamiqs.jitted(with_dynamiqs.solver(*asked))
        peer = race.search(prepare, RACED[name], error, experiment.tolerance)
        miss = np.abs(posed.answer(result) - truth).max()
        row(name, f"{seconds(time)} ({miss:.0e})", peer, f"{peer.seconds / time:.3g}")
    print()


def main(*jobs):
    header("job", "first call", "second", "first on the CPU", "second on the CPU", "gain", "largest difference")
    for job in jobs or JOBS:
        (first, second, answer), _ = isolated("accelerator", "measure", job)
        with mock.patch.dict(os.environ, JAX_PLATFORMS="cpu"):
            (cpu_first, cpu_second, cpu_answer), _ = isolated("accelerator", "measure", job)
        times = map(seconds, (first, second, cpu_first, cpu_second))
        difference = np.abs(np.subtract(answer, cpu_answer)).max()
        row(job, *times, f"{cpu_second / second:.2g}", f"{difference:.0e}")
    print()

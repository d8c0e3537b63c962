"""Holds every treatment's error report to QuTiP, on random problems with κt from 1e-6 to 3."""

import collections

import jax
import numpy as np

from benchmarks.timing import table
from tests import problems

FLOOR = 2e-9
"""QuTiP's own error, below which nothing can be judged."""


def main(families=4, each=51):
    found, picked, cuts = collections.defaultdict(list), collections.Counter(), []
    for family in range(families):
        for seed in range(each):
            experiment, state = problems.draw(family, seed)
            truth = problems.exact(experiment, state)
            for treatment in problems.TREATMENTS:
                result, values = problems.run(experiment, treatment)
                error = problems.distance(experiment, values, truth)
                estimate = result.error["step"] + result.error["residual"]
                tolerance = problems.tolerance_for(experiment, treatment)
                silent = error > tolerance and not any("truncation" not in w for w in result.warnings)
                found[treatment].append((error, estimate, tolerance, silent))
                if silent or error > max(2 * estimate, FLOOR):
                    print(
                        f"family {family}, seed {seed}, {treatment}: error {error:.1e}, report {result.error}",
                        flush=True,
                    )
                if treatment == "auto":
                    picked[result.residual] += 1
                    cut = result.error["truncation"]
            if seed % 6 == 0:
                cuts.append(
                    (
                        problems.distance(experiment, truth, problems.exact(experiment, state, levels=6)),
                        cut,
                        1,
                        False,
                    )
                )
        jax.clear_caches()
    rows = []
    for name, entries in {**found, "truncation": cuts}.items():
        error, estimate, tolerance, silent = np.array(entries).T
        ratios = (estimate / error)[error > FLOOR]
        met = "" if name == "truncation" else int((error <= tolerance).sum())
        rows.append([name, len(error), met, int(silent.sum()), f"{ratios.min():.2f}", f"{np.median(ratios):.1f}"])
    table(["", "problems", "within tolerance", "missed with no warning", "least estimate/error", "median"], rows)
    print("auto chose", dict(picked))

"""The paper's Figure 2: stored elements and operations per step at 100 ppm, for both approaches."""

import itertools

import numpy as np

from benchmarks import models
from benchmarks.timing import FIGURES, isolated, seconds, table, timed
from jaxboson.solver.equations.sizes import Sizes
from jaxboson.solver.states.basis import Basis

CYCLES = (0.2, 1, 5)


def counts(experiment, levels):
    """Elements in the stepped arrays, and multiply-adds in a step's four stages, from the solver's own tables.

    Returns them for one vector, for all of the block's vectors, and for the conventional matrices.
    """
    basis = Basis(tuple(levels), tuple(levels.values()))
    lowered = experiment._problem.lower(basis)
    size, vectors, matrices = (
        Sizes.of(lowered.terms.structure, basis),
        lowered.probe.for_vectors(),
        lowered.probe.for_matrices().matrices,
    )
    slots, stepped = basis.size * (size.slots + 1), vectors.kets(np.arange(vectors.count))
    per_matrix = basis.size * (slots + (size.pairs + 1) * basis.size)
    return {
        "one vector": (basis.size, 4 * slots),
        "all vectors": (stepped.size, 4 * slots * vectors.count),
        "conventional": (matrices * basis.size**2, 4 * matrices * per_matrix),
    }


def measured(count, residual):
    experiment = models.paper(count, residual=residual)
    time, result = timed(experiment.run)
    return timed(experiment.run)[0] if count < 5 else time, result.error


def main(most=5, most_conventional=3):
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(2, 2, figsize=(8.5, 6), layout="constrained")

    def draw(column, x, found, suffix="", style="o-"):
        for row, (k, name) in itertools.product(range(2), enumerate(found[0])):
            grid[row, column].semilogy(
                x, [entry[name][row] for entry in found], style, color=f"C{k}", label=name + suffix
            )

    for count, style in ((1, "o:"), (2, "o-")):
        experiments = [models.paper(count, cycles, levels=None) for cycles in CYCLES]
        draw(
            0,
            np.array(CYCLES) / 3.5,
            [counts(e, e.run().levels) for e in experiments],
            f", N = {count}",
            style,
        )
    sizes = np.arange(1, most + 1)
    found = [counts(models.paper(count), models.paper(count).model.levels) for count in sizes]
    draw(1, sizes, found)
    for (row, column), axes in np.ndenumerate(grid):
        axes.set(
            xlabel=("time (ns)", "oscillators N")[column],
            ylabel=("stored elements", "operations per step")[row],
        )
    grid[0, 0].legend(fontsize="x-small", ncols=2)
    grid[0, 1].legend(fontsize="small")
    figure.savefig(FIGURES / "paper.png", dpi=110)
    logs = {name: np.log([entry[name][0] for entry in found]) for name in found[0]}
    for name in ("one vector", "all vectors"):
        power = np.polyfit(logs[name], logs["conventional"], 1)[0]
        print(f"Conventional storage grows as that of {name} to the power {power:.2f}.")

    rows = []
    for count in sizes.tolist():
        (time, error), peak = isolated("paper", "measured", count, "none")
        row = [count, seconds(time), f"{peak:.2f} GB", ", ".join(f"{e:.0e}" for e in error.values())]
        if count <= most_conventional:
            (time, _), peak = isolated("paper", "measured", count, "full")
        rows.append(row + ([seconds(time), f"{peak:.2f} GB"] if count <= most_conventional else ["", ""]))
    table(["N", "`none`", "peak memory", "step, residual, truncation", "`full`", "peak memory"], rows)

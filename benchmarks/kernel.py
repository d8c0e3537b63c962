"""The kernel inside the stepper, beside what the machine's arithmetic and memory allow."""

import numpy as np

import jaxboson as jb
from benchmarks import models
from benchmarks.timing import best, table
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.steps.evolution import Evolution
from jaxboson.solver.steps.grid import Grid


def measure(count, vectors, steps):
    """Nanoseconds per non-zero of H (its diagonal included) per vector per stage, RK4's own sums included."""
    network = models.chain(count)
    lowered = jb.Experiment(network, jb.Expect("n(q0)"))._problem.lower(Basis(tuple(network.levels), (3,) * count))
    grid, y = Grid.stepped(steps * lowered.timeline.lasts[0]), np.ones((1, 3**count, vectors), complex)
    entries = 3**count + sum(np.count_nonzero(part.weight) for part in lowered.damped.generator[2:4])

    def call():
        return Evolution(lowered.damped, grid, Backend(), y.shape)(y)

    call()
    return 3**count, vectors, f"{best(call) / (4 * steps * entries * vectors) * 1e9:.2f}"


def main():
    sizes = ((5, 32, 400), (7, 1, 400), (7, 32, 100), (9, 1, 60), (10, 16, 16))
    table(["D", "vectors", "ns"], [measure(*size) for size in sizes])
    matrix, source, copy = np.ones((2000, 2000)), np.ones(2**25), np.ones(2**25)
    flops, bandwidth = 16e9 / best(lambda: matrix @ matrix), 2 * source.nbytes / best(lambda: np.copyto(copy, source))
    print(f"A matrix product reaches {flops / 1e9:.0f} GFLOP/s: {4e9 / flops:.2f} ns for a non-zero's 4 operations.")
    print(f"One core copies {bandwidth / 1e9:.1f} GB/s: {16e9 / bandwidth:.2f} ns for the 16 bytes that it reads.\n")

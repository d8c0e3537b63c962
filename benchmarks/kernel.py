"""The kernel inside the stepper, beside what the machine's arithmetic and memory allow."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import models
from benchmarks.timing import best, table
from jaxboson.solver import devices, equation, grid, stepper
from jaxboson.solver.basis import Basis
from jaxboson.solver.tables import tables


def march(terms, table, counts, vectors):
    pieces = grid.cut(terms.signals, jnp.zeros(0), jnp.asarray(35.0))
    bound = equation.bind(terms, table, grid.Grid(pieces, counts, grid.width_for(1000)))
    return stepper.march(
        bound.grid,
        functools.partial(bound.stages, damped=True),
        functools.partial(bound.step, damped=True),
        vectors,
    )


def measure(count, vectors, steps):
    """Nanoseconds per non-zero of H (its diagonal included) per vector per stage, RK4's own sums included."""
    network = models.chain(count)
    basis = Basis(tuple(network.levels), (3,) * count)
    terms = network._terms(basis.levels_by_mode, 35.0)
    table = tables(terms.layout, basis)
    entries = basis.size + np.count_nonzero(table.constant.unit) + np.count_nonzero(table.driven.unit)
    arguments = (
        terms,
        jax.device_put(table),
        jnp.array([0, steps, 0]),
        jnp.ones((basis.size, vectors), complex),
    )
    call = devices.compiled(march, (), basis.size * vectors >= 2**15)
    call(*arguments).block_until_ready()
    return (
        basis.size,
        vectors,
        f"{best(lambda: call(*arguments).block_until_ready()) / (4 * steps * entries * vectors) * 1e9:.2f}",
    )


def main():
    with jax.enable_x64():
        table(
            ["D", "vectors", "ns"],
            [measure(*size) for size in ((5, 32, 400), (7, 32, 100), (10, 16, 16))],
        )
    matrix, source, copy = np.ones((2000, 2000)), np.ones(2**25), np.ones(2**25)
    flops, bandwidth = (
        16e9 / best(lambda: matrix @ matrix),
        2 * source.nbytes / best(lambda: np.copyto(copy, source)),
    )
    print(f"A matrix product reaches {flops / 1e9:.0f} GFLOP/s: {4e9 / flops:.2f} ns for a non-zero's 4 operations.")
    print(f"One core copies {bandwidth / 1e9:.1f} GB/s: {16e9 / bandwidth:.2f} ns for the 16 bytes that it reads.\n")

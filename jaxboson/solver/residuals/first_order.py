"""Vectors that follow H alone, and R to first order in the dissipator."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxboson.solver import reversible
from jaxboson.solver.channels import Channels, jump
from jaxboson.solver.equation import Equation
from jaxboson.solver.kernel import einsum, squared
from jaxboson.solver.probe import Outcome, Probe, add, witness
from jaxboson.solver.residuals import full
from jaxboson.solver.route import Route


def evolve(equation: Equation, probe: Probe, route: Route) -> Outcome:
    """The notes hold the reading without loss, whose distance from the answer measures the next order."""
    if not route.low_rank:
        return _from_matrices(equation, probe, route)
    if not probe.series:
        return _from_vectors(equation, probe, jnp.zeros((), int))

    def until(mark: Array) -> Outcome:
        pieces = equation.grid.pieces
        grid = dataclasses.replace(equation.grid, pieces=pieces.until(pieces.marks[mark]))
        return _from_vectors(dataclasses.replace(equation, grid=grid), probe, mark)

    series = lax.map(until, jnp.arange(len(probe.marks)))
    return series._replace(witness=series.witness[jnp.argmax(probe.marks)])


def _from_vectors(equation: Equation, probe: Probe, mark: Array) -> Outcome:
    """Sweeps the bras φ back to 0, then carries φ and ψ forward together: no history is stored."""
    columns = jnp.arange(probe.count)
    kets = probe.kets(columns)
    bras = reversible.sweep(reversible.nothing, True, equation, probe.bras(), None)[0]
    args = equation.channels, equation.channels.rows(backward=True), probe, mark
    both, (gained, lost) = reversible.sweep(_dissipation, False, equation, jnp.concatenate([bras, kets], 1), args)
    overlaps = _overlaps(probe.bras(), both[:, probe.rank :])
    # A reading is quadratic in the overlaps, so −½{L†L, ρ} is its derivative along −½⟨φ|L†L|ψ⟩.
    lossless, damping = jax.jvp(functools.partial(probe.read_overlaps, mark=mark), (overlaps,), (-lost / 2,))
    projections = witness(both[:, probe.rank :], columns) / jnp.sqrt(squared(kets).sum())
    return Outcome(add(lossless, damping, gained), projections, {"lossless": lossless})


def _dissipation(args: tuple[Channels, tuple[Array, Array], Probe, Array], both: Array) -> tuple[Any, Array]:
    """Σ rate·(the reading of ⟨φ|L|ψ⟩), and ⟨φ|Σ rate·L†L|ψ⟩."""
    channels, adjoints, probe, mark = args
    phi, psi = both[:, : probe.rank], both[:, probe.rank :]
    jumped = _overlaps(jax.vmap(jump, (0, 0, None))(*adjoints, phi), psi)
    each = jax.vmap(probe.read_overlaps, (0, None))(jumped, mark)
    gained = jax.tree.map(lambda reading: (reading.T * channels.rates).T.sum(0), each)
    return gained, _overlaps(phi, channels.whole_loss(psi))


def _overlaps(bras: Array, kets: Array) -> Array:
    return einsum("...dr,db->...rb", bras.conj(), kets)


def _from_matrices(equation: Equation, probe: Probe, route: Route) -> Outcome:
    """The master equation with its rates times ε, expanded about ε = 0."""

    def scaled(epsilon: Array) -> Outcome:
        channels = equation.channels
        weak = dataclasses.replace(channels, rates=epsilon * channels.rates, loss=epsilon * channels.loss)
        return full.evolve(dataclasses.replace(equation, channels=weak), probe, route)

    lossless, correction = jax.jvp(scaled, (jnp.zeros(()),), (jnp.ones(()),))
    return Outcome(add(lossless.reading, correction.reading), lossless.witness, {"lossless": lossless.reading})

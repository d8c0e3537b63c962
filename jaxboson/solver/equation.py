"""A model's numbers joined to its tables: the generator that the residuals step."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from jaxboson.model.phases import cis
from jaxboson.model.terms import Signals, Terms
from jaxboson.solver.channels import Channels, bind_channels
from jaxboson.solver.grid import Grid, Node, Pieces, signal_values
from jaxboson.solver.kernel import Sparse, apply, einsum, scale
from jaxboson.solver.stepper import Stages, rk4, turn_vectors
from jaxboson.solver.tables import Constant, Driven, Tables
from jaxboson.trees import pytree

_GOLDEN = (math.sqrt(5) - 1) / 2


@pytree
class Equation:
    """H/2π = diag(energies) + couplings + Σ drives(t)·monomial, in GHz, and the jumps."""

    grid: Grid
    energies: Float[Array, " D"]
    couplings: Sparse
    driven: Driven
    signals: tuple[Signals, ...]
    mixing: Array
    channels: Channels

    def drives(self, t: Array, piece: Array) -> Array:
        """The coefficient of each driven monomial."""
        return drive_coefficients(self.driven, self.mixing, self.signals, self.grid.pieces, t, piece)

    def stages(self, node: Node, damped: bool) -> Stages:
        """The step that leads to this node. With `damped`, its factors hold the diagonal of −½ΣL†L."""
        slots, detuned = len(self.driven.source), len(self.driven.diagonal_unit) > 0
        times = node.t - node.h * jnp.linspace(1, 0, 5 if detuned else 3)
        drives = jax.vmap(self.drives, (0, None))(times, node.piece)
        turns = node.h / 2 * jnp.stack([self.energies] * 2)
        if detuned:  # a flux pulse is diagonal, so its integral belongs in the factor too
            flux = drives[:, slots:].real
            simpson = node.h / 12 * (flux[0:3:2] + 4 * flux[1::2] + flux[2::2])
            turns, drives = turns + combine(simpson, self.driven.diagonal_unit), drives[::2]
        # Equal steps would round their factors alike, and the errors would add up. A small phase and
        # gain, which the second half takes back, make them differ.
        dither = (node.number % 1021 * _GOLDEN % 1) * jnp.array([[1], [-1]])
        factors = cis(2e-3 * dither - turns)
        if damped and self.channels.count:
            factors += scale(jnp.expm1(1e-5 * dither - jnp.abs(node.h) / 4 * self.channels.loss), factors)
        return Stages(drives[:, :slots], factors)

    def slope(self, drives: Array, vectors: Complex[Array, "D B"]) -> Complex[Array, "D B"]:
        """−iH·vectors, without the diagonal."""
        driven = Sparse(self.driven.source, self.driven.unit)
        return -2j * math.pi * (apply(self.couplings, vectors) + apply(driven, vectors, drives))

    def damped_slope(self, drives: Array, vectors: Array, backward: bool) -> Array:
        """(−iH − ½ΣL†L)·vectors, without the diagonal. On the way back time falls and loss must not."""
        slope = self.slope(drives, vectors)
        if self.channels.simple:
            return slope
        return slope + (0.5 if backward else -0.5) * self.channels.cross_loss(vectors)

    def step(self, vectors: Array, node: Node, stages: Stages, damped: bool, backward: bool = False) -> Array:
        slope = (lambda drives, y: self.damped_slope(drives, y, backward)) if damped else self.slope
        return rk4(slope, turn_vectors, vectors, node, stages)


def bind(terms: Terms, tables: Tables, grid: Grid) -> Equation:
    energies, couplings = idle_hamiltonian(terms, tables.constant)
    channels = bind_channels(terms, tables.jumps)
    return Equation(grid, energies, couplings, tables.driven, terms.signals, terms.driven, channels)


def idle_hamiltonian(terms: Terms, table: Constant) -> tuple[Array, Sparse]:
    """The diagonal of the constant H/2π, and the rest."""
    energies = combine(terms.constant[table.diagonal_term].real, table.diagonal_unit)
    weights = terms.constant[table.term] * table.unit if len(table.term) else jnp.asarray(table.unit)
    return energies, Sparse(table.source, weights)


def drive_coefficients(
    table: Driven, mixing: Array, signals: tuple[Signals, ...], pieces: Pieces, t: Array, piece: Array
) -> Array:
    if not len(table.adjoint):
        return jnp.zeros(0, complex)
    values = mixing * signal_values(signals, pieces, t, piece)[table.signal]
    half = jnp.where(table.monomial == jnp.arange(len(table.adjoint))[:, None], values, 0).sum(1)
    return half + half[table.adjoint].conj()


def combine(weights: Array, rows: Array) -> Array:
    """weights @ rows. A few rows are summed in the loop that uses them."""
    if 0 < len(rows) <= 4:
        return sum(weights[..., k, None] * rows[k] for k in range(len(rows)))  # type: ignore[return-value]
    return einsum("...k,kd->...d", weights, rows)

"""R without bias, from quantum-jump trajectories.

The trajectory with no jump is exact. The others are stratified over the first jump's channel and time, two to a
stratum, so the error scales with the probability of a jump and each pair measures its variance.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxboson.numerics import Array, add, dot, join, namespace, pad, pick, repeat, spread, squared, take
from jaxboson.solver.channels import Channels
from jaxboson.solver.evolution import entry_operations
from jaxboson.solver.grid import Grid
from jaxboson.solver.kernel import gather, scale
from jaxboson.solver.layout import Backend, Layout
from jaxboson.solver.occupancy import Occupancy
from jaxboson.solver.probe import Probe
from jaxboson.solver.program import Node, Reader
from jaxboson.solver.rk4 import State
from jaxboson.solver.sizes import Sizes
from jaxboson.solver.treatments import base
from jaxboson.solver.treatments.base import COPIES, Losses, Lowered, Solution, Treatment
from jaxboson.trees import changed, pytree, static

DEVIATIONS = 3
"""The error of an estimate counts as so many standard errors."""


class Clocks(NamedTuple):
    """Where each of N trajectories stands."""

    remaining: Float[Array, "N P"]
    """The probability that must still flow into its first channel before it jumps there."""
    piece: Float[Array, "N P"]
    """In which it did so, or infinity."""
    draws: Float[Array, " P"]


class Operators(NamedTuple):
    """The jumps L_c, each a sum of S monomials."""

    source: Int[Array, "S D C"]
    element: Float[Array, "S D C"]
    coefficient: Complex[Array, "P S C"]
    rates: Float[Array, "P C"]
    squares: Float[Array, "P C D"] | None
    """rate·L†L, if that is diagonal."""

    @classmethod
    def of(cls, channels: Channels) -> "Operators":
        terms = channels.table.terms.T
        source, element = (table[terms].swapaxes(1, 2) for table in channels.table.rows)
        coefficient = take(channels.coefficients, terms.clip(0)) * (terms >= 0)
        return cls(source.clip(0), element, coefficient, channels.rates, channels.bounds() if len(terms) == 1 else None)

    def on_device(self, layout: Layout) -> "Operators":
        fit, squares = layout.fit, None if self.squares is None else layout.fit(self.squares, "P C D")
        source, element = (fit(table, "0 D C") for table in self[:2])
        return Operators(source, element, fit(self.coefficient, "P 0 C", True), fit(self.rates, "P C"), squares)

    def jump_rates(self, y: Complex[jax.Array, "D N B P"]) -> Float[jax.Array, "C N P"]:
        """rate·‖Lψ‖², summed over each trajectory's kets."""
        if self.squares is not None:
            return dot(self.squares.transpose(2, 0, 1), squared(y).sum(2).transpose(2, 0, 1)).transpose(1, 2, 0)
        weight = scale(self.element[..., None], self.coefficient[:, None])[:, :, :, None, None]
        return self.rates[:, None] * squared((weight * gather(y, self.source)).sum(0)).sum((0, 3))

    def apply(self, channel: Int[jax.Array, "N P"], y: Complex[jax.Array, "D N B P"]) -> jax.Array:
        """Each trajectory under its own L."""
        source, element = (gather(table, (..., channel))[:, :, :, None] for table in self[:2])
        coefficient = jnp.take_along_axis(self.coefficient, channel[None], 1, mode="promise_in_bounds")
        moved = jnp.take_along_axis(y[None], source, 1, mode="promise_in_bounds")
        return (coefficient[:, None, :, None] * scale(element, moved)).sum(0)


@pytree
class Jumps:
    """The integrand that makes trajectories jump. The state's columns are the kets of one after another."""

    operators: Operators
    channel: Int[Array, "P N"]
    threshold: Float[Array, "P N"]
    key: Int[Array, " 2"]
    kets: int = static()

    def on_device(self, layout: Layout) -> "Jumps":
        channel, threshold = (
            layout.fit(spread(table, layout.points), "P 0") for table in (self.channel, self.threshold)
        )
        return Jumps(self.operators.on_device(layout), channel, threshold, layout.fit(self.key, "0"), self.kets)

    def totals(self, y: Array) -> Clocks:
        shape, real = self.threshold.shape, self.threshold.dtype
        return Clocks(self.threshold, np.full(shape, np.inf, real), np.zeros(shape[1], real))

    def __call__(self, y: State, totals: Clocks, node: Node) -> tuple[State, Clocks]:
        count, waiting = len(self.channel), jnp.isinf(totals.piece)
        key = jax.random.wrap_key_data(self.key.astype(np.uint32), impl="threefry2x32")
        luck = jax.random.uniform(
            jax.random.fold_in(key, totals.draws[0].astype(np.uint32)), (2, count, 1), y.real.dtype
        )

        def branch(carry: tuple[Any, ...], draw: tuple[jax.Array, ...]) -> tuple[tuple[Any, ...], Any]:
            """Draws one term of ρ + weight·ΣLρL†, and gives it the trace of the whole."""
            (y, may, waiting, remaining), (weight, luck) = carry, draw
            chances, before = weight[None, None] * self.operators.jump_rates(y).clip(0), squared(y).sum((0, 2))
            own = jnp.where(waiting, jnp.take_along_axis(chances, self.channel[None], 0)[0], 0)
            first, ladder = (own > 0) & (own >= remaining), jnp.where(may[None], chances.cumsum(0), 0)
            trace = before + ladder[-1]
            drawn = (ladder <= (luck * trace)[None]).sum(0, dtype=self.channel.dtype)
            jumps = first | (drawn < len(ladder))
            moved = self.operators.apply(jnp.where(first, self.channel, drawn.clip(max=len(ladder) - 1)), y)
            after = jnp.where(jumps, squared(moved).sum((0, 2)), before).clip(1e-37)
            y = scale(
                jnp.sqrt(jnp.where(first, 1, trace) / after)[None, :, None], jnp.where(jumps[None, :, None], moved, y)
            )
            return (y, jumps, jnp.zeros_like(waiting), remaining - own), first

        # exp(wJ) = 1 + wJ(1 + wJ/2 + …), so one that has jumped may do so again at the same node.
        start = by_trajectory(y, count, self.kets), ~waiting, waiting, totals.remaining
        weights = jnp.broadcast_to(jnp.stack([node.weight, node.weight / 2]), (2, y.shape[-1]))
        (found, _, _, remaining), first = jax.lax.scan(branch, start, (weights, luck))
        piece = jnp.where(first[0], node.piece.astype(remaining.dtype), totals.piece)
        draws = jnp.where(node.weight.any(), totals.draws + 1, totals.draws)
        return pad(found.reshape(len(y), -1, y.shape[-1]), y.shape), Clocks(remaining, piece, draws)


@pytree
class EachTrajectory:
    reader: Reader
    trajectories: int = static()
    kets: int = static()

    def on_device(self, layout: Layout) -> "EachTrajectory":
        return changed(self, reader=self.reader.on_device(layout))

    @property
    def size(self) -> int:
        return self.trajectories * self.reader.size

    def __call__(self, y: State) -> Complex[jax.Array, "N R P"]:
        return jax.vmap(self.reader.__call__, 1)(by_trajectory(y, self.trajectories, self.kets))


def by_trajectory(y: State, trajectories: int, kets: int) -> Complex[jax.Array, "D N B P"]:
    return y[:, : trajectories * kets].reshape(len(y), trajectories, kets, -1)


@dataclasses.dataclass(frozen=True)
class Trajectories(Treatment):
    name = "sampled"
    integrates = True
    remedy = "loosen tolerance, since the trajectories grow as its inverse square, or lower levels or max_excitations"
    samples: int = 16
    seed: int = 0

    @classmethod
    def of(cls, samples: float, seed: int) -> "Trajectories":
        """With at least so many, in whole chunks."""
        return cls(samples=math.ceil(samples / _chunk(samples)) * _chunk(samples), seed=seed)

    def facing(self, probe: Probe) -> Probe:
        return probe

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> Solution:
        probe, channels, columns = lowered.probe, lowered.channels, np.arange(lowered.probe.count)
        equation, kets = lowered.damped, probe.kets(columns)
        reader, rounds = probe.ket_reader(columns[:: probe.members] // probe.members), -(-self.samples // self.chunk)

        def evolve(y: Array, **along: Any) -> Any:
            return base.evolve_probe(equation, probe, grid, backend, y, probe.kick, nodes="quadrature", **along)

        exact = evolve(kets, readers=(reader,), integrand=Occupancy(False))
        # These may be too large. A trajectory then never meets its threshold, and adds nothing.
        probabilities = dot(channels.bounds(), exact.totals[:, : kets.shape[1], None])[..., 0]
        first_jumps, weight = (
            _strata(probabilities, rounds * self.chunk, self.seed),
            probabilities.sum(1) / (rounds * self.chunk),
        )
        no_jump, operators = probe.collect(exact.readings[0]), Operators.of(channels)
        values, marks = (
            probe.finish(no_jump).values,
            lowered.timeline.marks if probe.series else np.full((1, 1), np.inf),
        )

        def add_round(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            channel, threshold = (take(table, index * self.chunk + np.arange(self.chunk)) for table in first_jumps)
            jumps = Jumps(operators, channel, threshold, namespace(index).stack([self.seed, index]), probe.count)
            start = namespace(kets).tile(spread(kets, len(weight)), (1, 1, self.chunk))
            found = evolve(start, readers=(EachTrajectory(reader, self.chunk, probe.count),), integrand=jumps)
            begun = found.totals.piece.T[..., None] < marks[None]
            each = probe.collect(found.readings[0].transpose(2, 0, 1, 3) * (begun * weight[:, None])[..., None])
            varied = probe.finish((no_jump + each[::2] - each[1::2]).reshape(-1, *no_jump.shape[1:])).values
            return add(sums, (each.sum(0), squared(varied.reshape(-1, *values.shape) - values).sum(0)))

        reading, variance = repeat(add_round, rounds, (no_jump, 0 * values.real), backend.traced)
        projections = base.projections(exact.final, columns) / base.norm(kets)
        return Solution(probe.finish(reading), projections, correction=variance**0.5)

    def error(self, losses: Losses, correction: Any) -> Array:
        """The noise, and what an event could add that should have come twice and was missed."""
        return np.hypot(DEVIATIONS * correction, 2 * losses.effect / self.samples)

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        return sizes.states * probe.count * (self.samples + 1) * entry_operations(sizes.slots + 8)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        readings = 4 * max(probe.marks.shape[1], 1) * probe.readings
        return self.chunk * (sizes.states * probe.count * (COPIES + 2) + readings) + 2 * sizes.states * sizes.channels

    def evolutions(self, probe: Probe) -> float:
        return 1 + -(-self.samples // self.chunk)

    def chunks(self, sizes: Sizes, probe: Probe, vectors: int) -> list[Self]:
        most = min(max(vectors // probe.count, 2), _chunk(self.samples))
        return [dataclasses.replace(self, chunk=2**power) for power in range(most.bit_length() - 1, 0, -1)]


def _chunk(samples: float) -> int:
    """The sizes are few, so that more samples seldom need another program."""
    return max(size for size in (16, 32, 256, 2048) if size <= max(samples, 16))


def _strata(probabilities: Float[Array, "P C"], count: int, seed: int) -> tuple[Int[Array, "P N"], Float[Array, "P N"]]:
    """Each trajectory's first channel, and the probability that flows into that channel before it jumps."""
    ends = probabilities.cumsum(1)
    where = ends[:, -1:] * (np.arange(count) // 2 + np.random.default_rng(seed).random(count)) / (count // 2)
    channel = (ends[:, None, :-1] <= where[..., None]).sum(2)
    return channel, where - pick(join([np.zeros((1, 1)), ends]), channel)

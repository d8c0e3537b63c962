"""The device's side of quantum-jump trajectories: when each jumps, and how each is read."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxboson.numerics import Array, dot, pad, spread, squared, take
from jaxboson.solver.device.kernel import gather, scale
from jaxboson.solver.device.layout import Layout, State
from jaxboson.solver.equations.channels import Channels
from jaxboson.solver.readings.interfaces import Node, Reader
from jaxboson.trees import pytree, static


class JumpOperators(NamedTuple):
    """The jumps L_c, each a sum of S monomials."""

    source: Int[Array, "S D C"]
    element: Float[Array, "S D C"]
    coefficient: Complex[Array, "P S C"]
    rates: Float[Array, "P C"]
    squares: Float[Array, "P C D"] | None
    """rate·L†L, if that is diagonal."""

    @classmethod
    def of(cls, channels: Channels) -> "JumpOperators":
        terms = channels.table.terms.T
        source, element = (table[terms].swapaxes(1, 2) for table in channels.table.rows)
        coefficient = take(channels.coefficients, terms.clip(0)) * (terms >= 0)
        squares = channels.bounds() if len(terms) == 1 else None
        return cls(source.clip(0), element, coefficient, channels.rates, squares)

    def on_device(self, layout: Layout) -> "JumpOperators":
        return JumpOperators(
            layout.fit(self.source, "0 D C"),
            layout.fit(self.element, "0 D C"),
            layout.fit(self.coefficient, "P 0 C", complex_=True),
            layout.fit(self.rates, "P C"),
            None if self.squares is None else layout.fit(self.squares, "P C D"),
        )

    def jump_rates(self, y: Complex[jax.Array, "D N B P"]) -> Float[jax.Array, "C N P"]:
        """rate·‖Lψ‖², summed over each trajectory's kets."""
        if self.squares is not None:
            populations = squared(y).sum(2)
            return dot(self.squares.transpose(2, 0, 1), populations.transpose(2, 0, 1)).transpose(1, 2, 0)
        weight = scale(self.element[..., None], self.coefficient[:, None])[:, :, :, None, None]
        jumped = (weight * gather(y, self.source)).sum(0)
        return self.rates[:, None] * squared(jumped).sum((0, 3))

    def apply(self, channel: Int[jax.Array, "N P"], y: Complex[jax.Array, "D N B P"]) -> jax.Array:
        """Each trajectory under its own L."""
        source = gather(self.source, (..., channel))[:, :, :, None]
        element = gather(self.element, (..., channel))[:, :, :, None]
        coefficient = jnp.take_along_axis(self.coefficient, channel[None], 1, mode="promise_in_bounds")
        moved = jnp.take_along_axis(y[None], source, 1, mode="promise_in_bounds")
        return (coefficient[:, None, :, None] * scale(element, moved)).sum(0)


class Clocks(NamedTuple):
    """Where each of N trajectories stands."""

    remaining: Float[Array, "N P"]
    """The probability that must still flow into its first channel before it jumps there."""
    piece: Float[Array, "N P"]
    """In which it did so, or infinity."""
    draws: Float[Array, " P"]


class _AtANode(NamedTuple):
    y: Complex[jax.Array, "D N B P"]
    may_jump: Bool[jax.Array, "N P"]
    """At random, as one does after its first jump."""
    waiting: Bool[jax.Array, "N P"]
    """For its first jump."""
    remaining: Float[jax.Array, "N P"]


@pytree
class Jumping:
    """The integrand that makes trajectories jump. The state's columns are the kets of one after another."""

    operators: JumpOperators
    channel: Int[Array, "P N"]
    """Of each one's first jump."""
    threshold: Float[Array, "P N"]
    key: Int[Array, " 2"]
    kets: int = static()

    def on_device(self, layout: Layout) -> "Jumping":
        return Jumping(
            self.operators.on_device(layout),
            layout.fit(spread(self.channel, layout.points), "P 0"),
            layout.fit(spread(self.threshold, layout.points), "P 0"),
            layout.fit(self.key, "0"),
            self.kets,
        )

    def totals(self, y: Array) -> Clocks:
        never = np.full(self.threshold.shape, np.inf, self.threshold.dtype)
        return Clocks(self.threshold, never, np.zeros_like(never[0]))

    def __call__(self, y: State, totals: Clocks, node: Node) -> tuple[State, Clocks]:
        count = len(self.channel)
        key = jax.random.wrap_key_data(self.key.astype(np.uint32), impl="threefry2x32")
        key = jax.random.fold_in(key, totals.draws[0].astype(np.uint32))
        luck = jax.random.uniform(key, (2, count, 1), y.real.dtype)

        # exp(wJ) = 1 + wJ(1 + wJ/2 + …), so one that has jumped may do so again at the same node.
        weights = jnp.broadcast_to(jnp.stack([node.weight, node.weight / 2]), (2, y.shape[-1]))
        waiting = jnp.isinf(totals.piece)
        before = _AtANode(_by_trajectory(y, count, self.kets), ~waiting, waiting, totals.remaining)
        after, first = jax.lax.scan(self._draw, before, (weights, luck))

        piece = jnp.where(first[0], node.piece.astype(totals.piece.dtype), totals.piece)
        draws = jnp.where(node.weight.any(), totals.draws + 1, totals.draws)
        return pad(after.y.reshape(len(y), -1, y.shape[-1]), y.shape), Clocks(after.remaining, piece, draws)

    def _draw(self, now: _AtANode, draw: tuple[jax.Array, jax.Array]) -> tuple[_AtANode, Bool[jax.Array, "N P"]]:
        """One term of ρ + weight·ΣLρL†, with the trace of the whole. Also which trajectories made their first jump."""
        weight, luck = draw
        chances = weight[None, None] * self.operators.jump_rates(now.y).clip(0)
        into_own_channel = jnp.where(now.waiting, jnp.take_along_axis(chances, self.channel[None], 0)[0], 0)
        first = (into_own_channel > 0) & (into_own_channel >= now.remaining)

        cumulative = jnp.where(now.may_jump[None], chances.cumsum(0), 0)
        norm = squared(now.y).sum((0, 2))
        trace = norm + cumulative[-1]
        drawn = (cumulative <= (luck * trace)[None]).sum(0, dtype=self.channel.dtype)
        jumps = first | (drawn < len(cumulative))

        jumped = self.operators.apply(jnp.where(first, self.channel, drawn.clip(max=len(cumulative) - 1)), now.y)
        new_norm = jnp.where(jumps, squared(jumped).sum((0, 2)), norm).clip(1e-37)
        factor = jnp.sqrt(jnp.where(first, 1, trace) / new_norm)
        y = scale(factor[None, :, None], jnp.where(jumps[None, :, None], jumped, now.y))
        return _AtANode(y, jumps, jnp.zeros_like(now.waiting), now.remaining - into_own_channel), first


@pytree
class EachTrajectory:
    """A reader of one trajectory, applied to all."""

    reader: Reader
    trajectories: int = static()
    kets: int = static()

    def on_device(self, layout: Layout) -> "EachTrajectory":
        return dataclasses.replace(self, reader=self.reader.on_device(layout))

    @property
    def size(self) -> int:
        return self.trajectories * self.reader.size

    def __call__(self, y: State) -> Complex[jax.Array, "N R P"]:
        return jax.vmap(self.reader.__call__, 1)(_by_trajectory(y, self.trajectories, self.kets))


def _by_trajectory(y: State, trajectories: int, kets: int) -> Complex[jax.Array, "D N B P"]:
    return y[:, : trajectories * kets].reshape(len(y), trajectories, kets, -1)

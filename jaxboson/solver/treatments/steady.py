"""The state that a constant generator 𝓛 leaves alone: (𝓛 + rate·w·Tr) ρ = rate·w, for any w of trace 1.

The same equation is solved for the difference of two w. That solution has no bound where there are more such states,
and otherwise its size is the condition number, which turns a residual into an error.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Bool, Complex, Float, Int

from jaxboson import compiler
from jaxboson.algebra import monomial as mono
from jaxboson.numerics import Array, dagger, dot, frozen, pad, spread
from jaxboson.solver import continued_fraction, liouvillian
from jaxboson.solver.basis import Basis
from jaxboson.solver.channels import Channels
from jaxboson.solver.continued_fraction import Blocks
from jaxboson.solver.equation import Equation, on_device
from jaxboson.solver.grid import Grid
from jaxboson.solver.kernel import Sandwich, apply_sandwich, gather, scale
from jaxboson.solver.layout import Backend, Layout, usual_size
from jaxboson.solver.probe import Probe
from jaxboson.solver.program import Reader
from jaxboson.solver.readers import Rows
from jaxboson.solver.rk4 import Generator
from jaxboson.solver.sizes import Sizes
from jaxboson.solver.treatments.base import Lowered, Solution
from jaxboson.solver.treatments.full import Full

DIRECT_SECTOR = 8
"""With up to so many states of each number of excitations, 𝓛 is factorised. Beyond, GMRES needs only its products."""
_RESTART = 100


class Constant(NamedTuple):
    """A generator with its pulses on."""

    generator: Generator
    drives: Complex[Array, "slots P"]
    rate: Float[Array, " P"]

    @classmethod
    def of(cls, equation: Equation, rate: Array, layout: Layout) -> "Constant":
        # Every pulse starts before this piece and ends after it.
        piece, size = sum(signal.start.shape[1] for signal in equation.timeline.distinct), len(equation.charge)
        tones = equation.timeline.tones.weights[:, piece, None, :, 0]
        drives = (equation.drives[:, :, 0] * tones.real + equation.drives[:, :, 1] * tones.imag).sum(2)
        generator = on_device(equation.generator, layout)
        # The rows that pad a matrix decay to nothing.
        padding = (np.arange(layout.rows) >= size) & (generator.jumps is not None)
        diagonal = generator.diagonal - layout.fit(1j * padding, "D")[:, None]
        rate = layout.fit(spread(rate, layout.points), "P")
        return cls(generator._replace(diagonal=diagonal), layout.fit(drives, "P slots", True), rate)

    def sparse(self, point: Array) -> tuple[Int[jax.Array, "slots D"], Complex[jax.Array, "slots D"]]:
        (diagonal, _, fixed, driven, _), drives = self.generator, _at(self.drives, point)[:, None]
        weights = (
            2 * math.pi * _at(diagonal, point)[None],
            _at(fixed.weight, point),
            scale(_at(driven.weight, point), drives),
        )
        source = jnp.concatenate([jnp.arange(len(diagonal), dtype=np.int32)[None], fixed.source, driven.source])
        return source, -1j * jnp.concatenate([weight.astype(drives.dtype) for weight in weights])


def _at(table: Array, point: Array) -> Array:
    return table[..., point % table.shape[-1]]


class SteadyState(Full):
    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> Solution:
        channels, size, probe = lowered.channels, lowered.basis.size, lowered.probe
        excitations, rate = lowered.basis.states.sum(1), frozen(channels.loss()[0].mean(1))
        direct = _block(lowered.basis) <= DIRECT_SECTOR * size
        equation = (liouvillian.on_entries if direct else liouvillian.on_matrices)(lowered.lossless, channels, False)
        # A lone point shares its program with its neighbours in size.
        points, rows = max(equation.points, len(rate)), len(equation.charge)
        shared = points == 1 and not backend.traced
        rows = usual_size(max(rows + 2, 256 if direct else 32)) if shared else rows + direct
        layout = Layout(backend._replace(devices=1), points, 1, shared, rows)
        sources = np.concatenate([part.source for part in equation.generator[2:4]])
        blocks = Blocks.of(excitations, sources, rows) if direct else None
        weights = np.random.default_rng(0).random((2, size)) ** 4
        weights[1, 0] += weights[1].sum()  # so that the two differ in their share of a dim branch
        starts = np.append(weights / weights.sum(1, keepdims=True), np.ones((1, size)), 0)[..., None] * np.eye(size)
        starts = layout.fit(starts.reshape(3, -1), "0 D", True) if direct else layout.fit(starts, "0 D D", True)
        place, rate = np.arange(size)[:, None] * (size if direct else layout.rows) + np.arange(size), rate + (rate == 0)
        readers = probe.matrix_reader(place), Rows(pad(place.diagonal(), (rows,)), np.arange(1))
        tables = (
            Constant.of(equation, rate, layout),
            starts,
            blocks,
            tuple(r.on_device(layout) for r in readers),
        )
        with jax.enable_x64(backend.double):
            found = (_settle if backend.traced else compiled())(*tables)
        reading, populations, uncertainty = map(layout.fetch, found)
        outputs = probe.finish(probe.collect(reading[:, None]))
        return Solution(outputs, np.zeros((1, 4)), abs(populations[:, :size, 0]), uncertainty=uncertainty)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        square, block = sizes.states**2, _block(sizes.basis)
        if block > DIRECT_SECTOR * sizes.states:
            return square * (_RESTART + 2 * sizes.pairs + 40)
        slots = 2 * sizes.slots + sizes.pairs
        return 10 * slots * square + block**2 * (2 * int(sizes.basis.states.sum(1).max()) + slots + 8)


def _block(basis: Basis) -> int:
    """How many entries of ρ have as many excitations in the ket as in the bra."""
    return int((np.bincount(basis.states.sum(1)) ** 2).sum())


def relaxes(channels: Channels) -> Bool[np.ndarray, " P"]:
    """Whether jumps alone lead from every state to the vacuum, which proves that there is one steady state."""
    table, lowering = channels.table, np.zeros(channels.rates.shape[1], bool)
    for channel in range(len(lowering)):
        terms = list(itertools.compress(table.monomials, table.channel == channel))
        lowering[channel] = len(set(map(mono.shift, terms))) == 1 and mono.gain(terms[0]) < 0
    return (channels._replace(rates=channels.rates * lowering).loss()[0][:, 1:] > 0).all(1)


@functools.cache
def compiled() -> Any:
    return jax.jit(_settle, compiler_options=compiler.options(hasty=True))


def _settle(constant: Constant, starts: Array, blocks: Blocks | None, readers: tuple[Reader, ...]) -> tuple[Array, ...]:
    """The readings of the steady state, and its uncertainty. `starts` holds two w and the identity."""
    constant, starts, blocks = jax.tree.map(jnp.asarray, (constant, starts, blocks))
    points = np.arange(len(constant.rate))
    solve = _iterated if blocks is None else functools.partial(_factorised, blocks)
    together = blocks is not None and jax.default_backend() != "cpu"  # a CPU solves one point at a time from its cache
    rho, uncertainty = lax.map(
        functools.partial(solve, constant, starts), points, batch_size=len(points) if together else None
    )
    state = jnp.moveaxis(rho, 0, -1)[..., None, :]
    return *(reader(state) for reader in readers), jnp.nan_to_num(frozen(uncertainty), nan=np.inf)


def _factorised(blocks: Blocks, constant: Constant, starts: Complex[Array, "3 D"], point: Array) -> tuple[Array, Array]:
    (source, weight), rate = constant.sparse(point), constant.rate[point]
    w, other = scale(rate, starts[:2])
    found = continued_fraction.solve(blocks, source, weight, w, starts[2], jnp.stack([w, other - w], 1))
    rounding = float(np.finfo(rate.dtype).eps) * abs(weight[0]).max() / rate
    return found[:, 0], rounding * jnp.maximum(abs(found[:, 1]).max(), abs(found[:, 1] * starts[2]).sum())


def _iterated(constant: Constant, starts: Complex[Array, "3 D D"], point: Array) -> tuple[Array, Array]:
    """By GMRES, which only has to correct the secular approximation."""
    assert constant.generator.jumps
    (source, elements), rate = constant.sparse(point), constant.rate[point]
    jumps = constant.generator.jumps._replace(weight=_at(constant.generator.jumps.weight, point)[..., None])
    k = jnp.zeros(starts.shape[1:], elements.dtype).at[source[:1], source].add(elements)
    accuracy, (w, other) = float(np.finfo(rate.dtype).eps) * (1e5 if rate.dtype == np.float64 else 30), starts[:2]
    undo = _secular(*jax.tree.map(frozen, (k, jumps, w, rate)))

    def apply(z: Array) -> Array:
        rho = undo(z)
        jumped = apply_sandwich(jumps, rho[..., None])[..., 0]
        return dot(k, rho) + dot(rho, dagger(k)) + jumped + scale(rate, w * rho.trace())

    def solve(task: tuple[Array, Array]) -> tuple[Array, Array]:
        right, accuracy = task
        z = gmres(apply, right, tol=accuracy, restart=_RESTART, maxiter=20, solve_method="incremental")[0]
        return undo(z), jnp.linalg.norm(frozen(apply(z) - right)) / jnp.linalg.norm(right)

    tasks = scale(rate, jnp.stack([w, other - w])), np.array([accuracy, 1e-3], rate.dtype)
    (rho, change), (residual, missed) = lax.map(solve, tasks)
    return rho, jnp.where(missed < 2e-3, residual * (1 + abs(change).sum(1).max()), np.inf)


def _secular(k: Array, jumps: Sandwich, w: Array, rate: Array) -> Callable[[Array], Array]:
    """Nearly undoes 𝓛: between H's eigenstates each coherence decays alone, and populations obey rate equations."""
    vectors, own = jnp.linalg.eigh(1j * k)[1], jnp.eye(len(k), dtype=bool)

    def between(jump: Sandwich) -> Array:
        """The elements of one term of a jump. Its interference with other terms is left to GMRES."""
        size = jnp.sqrt(abs(jump.weight[..., 0].diagonal())) * (jump.rows == jump.columns).all().astype(rate.dtype)
        return dot(dagger(vectors), scale(size[:, None], gather(vectors, jump.rows)))

    jumped = lax.map(between, jumps)
    decay = (vectors.conj() * dot(k, vectors)).sum(0) - 1e-9 * rate.astype(k.dtype)  # a state may not decay at all
    stay, fed = jumped.diagonal(0, 1, 2), (jumped * jumped.conj()).sum(0)
    turning = decay[:, None] + decay.conj()[None] + dot(stay.T, stay.conj())
    source = scale(rate, (vectors.conj() * dot(w, vectors)).sum(0))
    rates = jnp.linalg.inv(fed + jnp.diag(decay + decay.conj()) + source[:, None])

    def undo(rho: Array) -> Array:
        rho = dot(dot(dagger(vectors), rho), vectors)
        rho = jnp.where(own, dot(rates, rho.diagonal()[:, None]), rho / turning)
        return dot(dot(vectors, rho), dagger(vectors))

    return undo

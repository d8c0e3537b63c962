"""The state that a constant generator 𝓛 leaves alone: (𝓛 + rate·w·Tr) ρ = rate·w, for any w of trace 1.

The same equation is solved for the difference of two w. That solution has no bound where there are more such states,
and otherwise its size is the condition number, which turns a residual into an error.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Complex, Float

from jaxboson import compiler
from jaxboson.numerics import Array, dagger, dot, frozen, pad, spread
from jaxboson.solver import liouvillian
from jaxboson.solver.equation import Equation, on_device
from jaxboson.solver.grid import Grid
from jaxboson.solver.kernel import Sandwich, apply_sandwich, scale
from jaxboson.solver.layout import Backend, Layout
from jaxboson.solver.probe import Probe
from jaxboson.solver.program import Reader
from jaxboson.solver.readers import Rows
from jaxboson.solver.rk4 import Generator
from jaxboson.solver.sizes import Sizes
from jaxboson.solver.treatments.base import Lowered, Solution
from jaxboson.solver.treatments.full import Full

DENSE_STATES = 20
"""Up to here 𝓛 is factorised. Beyond it, GMRES needs only its products."""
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
        # The rows that pad it decay to nothing.
        diagonal = generator.diagonal - layout.fit(1j * (np.arange(layout.rows) >= size), "D")[:, None]
        rate = layout.fit(spread(rate, layout.points), "P")
        return cls(generator._replace(diagonal=diagonal), layout.fit(drives, "P slots", True), rate)

    def dense(self, point: Array) -> Complex[jax.Array, "D D"]:
        (diagonal, _, fixed, driven, _), drives = self.generator, _at(self.drives, point)[:, None]
        matrix, rows = jnp.diag(2 * math.pi * _at(diagonal, point)), jnp.arange(len(diagonal), dtype=np.int32)[None]
        matrix = matrix.at[rows, fixed.source].add(_at(fixed.weight, point).astype(matrix.dtype))
        return -1j * matrix.at[rows, driven.source].add(scale(_at(driven.weight, point), drives))


def _at(table: Array, point: Array) -> Array:
    return table[..., point % table.shape[-1]]


class SteadyState(Full):
    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> Solution:
        channels, size, probe = lowered.channels, lowered.basis.size, lowered.probe
        dense, rate = size <= DENSE_STATES, frozen(channels.loss()[0].mean(1))
        equation = (liouvillian.on_entries if dense else liouvillian.on_matrices)(lowered.lossless, channels, False)
        # A lone point shares its program with its neighbours in size.
        points, rows = max(equation.points, len(rate)), len(equation.charge)
        sizes = (64, 256, DENSE_STATES**2) if dense else (32, rows + -rows % 16)
        rows = next(padded for padded in sizes if padded >= rows) if points == 1 and not backend.traced else rows
        layout = Layout(backend._replace(devices=1), points, 1, points == 1 and not backend.traced, rows)
        weights = np.random.default_rng(0).random((2, size)) ** 4
        starts = np.append(weights / weights.sum(1, keepdims=True), np.ones((1, size)), 0)[..., None] * np.eye(size)
        starts = layout.fit(starts.reshape(3, -1), "0 D", True) if dense else layout.fit(starts, "0 D D", True)
        place, rate = np.arange(size)[:, None] * (size if dense else layout.rows) + np.arange(size), rate + (rate == 0)
        readers = probe.matrix_reader(place), Rows(pad(place.diagonal(), (rows,)), np.arange(1))
        tables = (
            Constant.of(equation, rate, layout),
            starts,
            tuple(r.on_device(layout) for r in readers),
        )
        with jax.enable_x64(backend.double):
            found = (_settle if backend.traced else compiled())(
                0 if dense else _doublings(equation, rate, backend), *tables
            )
        reading, populations, uncertainty = map(layout.fetch, found)
        outputs = probe.finish(probe.collect(reading[:, None]))
        return Solution(outputs, np.zeros((1, 4)), abs(populations[:, :size, 0]), uncertainty=uncertainty)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        square = sizes.states**2
        return square * (4 * square if sizes.states <= DENSE_STATES else _RESTART + 2 * sizes.pairs + 40)


@functools.cache
def compiled() -> Any:
    return jax.jit(_settle, static_argnums=0, compiler_options=compiler.options(hasty=True))


def _settle(doublings: int, constant: Constant, starts: Array, readers: tuple[Reader, ...]) -> tuple[Array, ...]:
    """The readings of the steady state, and its uncertainty. `starts` holds two w and the identity."""
    (constant, starts), points = jax.tree.map(jnp.asarray, (constant, starts)), np.arange(len(constant.rate))
    solve = functools.partial(_iterated, doublings) if doublings else _factorised
    together = not doublings and jax.default_backend() != "cpu"  # a CPU solves one point at a time from its cache
    rho, uncertainty = lax.map(
        functools.partial(solve, constant, starts), points, batch_size=len(points) if together else None
    )
    state = jnp.moveaxis(rho, 0, -1)[..., None, :]
    return *(reader(state) for reader in readers), jnp.nan_to_num(frozen(uncertainty), nan=np.inf)


def _factorised(constant: Constant, starts: Complex[Array, "3 D"], point: Array) -> tuple[Array, Array]:
    (w, other, trace), generator, rate = starts, constant.dense(point), constant.rate[point]
    found = jnp.linalg.solve(generator + scale(rate, jnp.outer(w, trace)), scale(rate, jnp.stack([w, other - w], 1)))
    rounding = float(np.finfo(rate.dtype).eps) * abs(generator.diagonal()).max() / rate
    return found[:, 0], rounding * abs(found[:, 1]).max()


def _iterated(doublings: int, constant: Constant, starts: Complex[Array, "3 D D"], point: Array) -> tuple[Array, Array]:
    """By GMRES. Between jumps ρ follows Kρ + ρK†, which can be inverted, so only the jumps are iterated."""
    assert constant.generator.jumps
    k, rate, (rows, columns, weight) = constant.dense(point), constant.rate[point], constant.generator.jumps
    undo, jumps = _inverse(frozen(k), rate, doublings), Sandwich(rows, columns, _at(weight, point)[..., None])
    accuracy = float(np.finfo(rate.dtype).eps) * (1e5 if rate.dtype == np.float64 else 30)

    w, other = scale(rate, starts[:2])

    def apply(z: Array) -> Array:
        rho = undo(z)
        return dot(k, rho) + dot(rho, dagger(k)) + apply_sandwich(jumps, rho[..., None])[..., 0] + w * rho.trace()

    def solve(task: tuple[Array, Array]) -> tuple[Array, Array]:
        right, accuracy = task
        z = gmres(apply, right, tol=accuracy, restart=_RESTART, maxiter=10, solve_method="incremental")[0]
        return undo(z), jnp.linalg.norm(frozen(apply(z) - right)) / jnp.linalg.norm(right)

    (rho, change), (residual, missed) = lax.map(
        solve, (jnp.stack([w, other - w]), np.array([accuracy, 1e-3], rate.dtype))
    )
    return rho, jnp.where(missed < 2e-3, residual * (1 + abs(change).sum(1).max()), np.inf)


def _doublings(equation: Equation, rate: Array, backend: Backend) -> int:
    """Fewer do where the slowest decay is not far below the fastest turning."""
    if backend.traced:
        return 26
    diagonal, _, fixed, driven, _ = equation.generator
    drive = abs(equation.drives).max(initial=0) * equation.timeline.tones.peak.sum(2).max()
    fastest = (
        2 * math.pi * abs(diagonal).max() + abs(fixed.weight).sum(1).max() + drive * abs(driven.weight).sum(1).max()
    )
    return 16 if 100 * fastest < 2**16 * rate.min() else 26


def _inverse(k: Array, rate: Array, doublings: int) -> Any:
    """Nearly undoes ρ → Kρ + ρK†, by Smith's doubling. Under a drive K's eigenvectors are nearly parallel."""
    shift, one = abs(k).sum(1).max() + rate, jnp.eye(len(k), dtype=k.dtype)
    leak = jnp.maximum(rate / 100, shift / 2**doublings)  # the ground state may not decay at all
    resolvent = jnp.linalg.inv(scale(shift + leak, one) - k)
    powers = lax.scan(lambda c, _: (dot(c, c), c), scale(2 * shift, resolvent) - one, length=doublings)[1]

    def undo(rho: Array) -> Array:
        first = scale(-2 * shift, dot(dot(resolvent, rho), dagger(resolvent)))
        return lax.scan(lambda x, c: (x + dot(dot(c, x), dagger(c)), None), first, powers)[0]

    return undo

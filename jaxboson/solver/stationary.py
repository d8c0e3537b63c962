"""Linear solves with a constant generator 𝓛: its steady state, and its resolvent.

The steady state solves (𝓛 + rate·w·Tr) ρ = rate·w, for any w of trace 1. The same equation is solved for the difference
of two w. That solution has no bound where there are more such states, and otherwise its size is the condition number,
which turns a residual into an error.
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
from jaxboson.numerics import Array, dagger, dot, frozen, spread
from jaxboson.solver import continued_fraction, liouvillian
from jaxboson.solver.basis import Basis
from jaxboson.solver.channels import Channels
from jaxboson.solver.continued_fraction import Blocks
from jaxboson.solver.equation import Equation, on_device
from jaxboson.solver.kernel import Sandwich, apply_sandwich, gather, scale
from jaxboson.solver.layout import Backend, Layout, usual_size
from jaxboson.solver.program import Reader
from jaxboson.solver.rk4 import Generator
from jaxboson.solver.sizes import Sizes

DIRECT_SECTOR = 8
"""With up to so many states of each number of excitations, 𝓛 is factorised. Beyond, GMRES needs only its products."""
_RESTART, _ROUGH = 100, 1e-3
UNDECIDED = 1e-4
"""A steady state that is less certain than this may be one of several."""

SEVERAL = (
    "the model has no single steady state, or takes so long to reach it that none can be found; "
    "give every mode a t1, or a coupling to one that has"
)
SLOW = "the model settles too slowly to tell where; follow it in time from a state of your choice"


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


class Tables(NamedTuple):
    constant: Constant
    starts: Complex[Array, "3 ..."]
    """Two w, and the identity."""
    blocks: Blocks | None
    """Given where 𝓛 is factorised, and ρ is then the vector of its entries."""


class Solver:
    """The host's side: it lays the tables out. A reader reads ρ by the rows in `place`."""

    def __init__(self, lossless: Equation, channels: Channels, basis: Basis, backend: Backend) -> None:
        size, rate, direct = basis.size, frozen(channels.loss()[0].mean(1)), _is_direct(basis)
        equation = (liouvillian.on_entries if direct else liouvillian.on_matrices)(lossless, channels, False)
        # A lone point shares its program with its neighbours in size.
        points, rows = max(equation.points, len(rate)), len(equation.charge)
        shared = points == 1 and not backend.traced
        rows = usual_size(max(rows + 2, 256 if direct else 32)) if shared else rows + direct
        self.layout = layout = Layout(backend._replace(devices=1), points, 1, shared, rows)
        self.place, self.direct = np.arange(size)[:, None] * (size if direct else rows) + np.arange(size), direct
        sources = np.concatenate([part.source for part in equation.generator[2:4]])
        weights = np.random.default_rng(0).random((2, size)) ** 4
        weights[1, 0] += weights[1].sum()  # so that the two differ in their share of a dim branch
        starts = np.append(weights / weights.sum(1, keepdims=True), np.ones((1, size)), 0)[..., None] * np.eye(size)
        self.tables = Tables(
            Constant.of(equation, rate + (rate == 0), layout),
            self._fitted(starts),
            Blocks.of(basis.states.sum(1), sources, rows) if direct else None,
        )

    def steady(self, *readers: Reader) -> tuple[Array, ...]:
        """The readings of the steady state at each point, and how far from the true one it may be, in norm."""
        return tuple(map(self.layout.fetch, self._call(_steady, tuple(r.on_device(self.layout) for r in readers))))

    def resolvent(self, source: Complex[np.ndarray, "D D"], shifts: Complex[np.ndarray, " S"], reader: Reader) -> Any:
        """The [S, R] readings of (𝓛 + shift)⁻¹·source, for a traceless source. Also each one's relative residual."""
        sources, shifts = self._fitted(np.stack([source, dagger(source)])), self.layout.fit(shifts, "0", True)
        return tuple(map(np.asarray, self._call(_resolvent, sources, shifts, reader.on_device(self.layout))))

    def _fitted(self, matrices: np.ndarray) -> Array:
        fit = self.layout.fit
        return fit(matrices.reshape(len(matrices), -1), "0 D", True) if self.direct else fit(matrices, "0 D D", True)

    def _call(self, program: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(self.layout.backend.double):
            return (program if self.layout.backend.traced else compiled(program))(self.tables, *arguments)


def memory(sizes: Sizes) -> float:
    """The complex numbers that one solve holds."""
    square, slots = sizes.states**2, 2 * sizes.slots + sizes.pairs
    if square > 2**40 or not _is_direct(sizes.basis):
        return square * (_RESTART + 3 * sizes.pairs + 40)
    return 10 * slots * square + _block(sizes.basis) ** 2 * (2 * int(sizes.basis.states.sum(1).max()) + slots + 8)


def _is_direct(basis: Basis) -> bool:
    return _block(basis) <= DIRECT_SECTOR * basis.size


def _block(basis: Basis) -> int:
    """How many entries of ρ have as many excitations in the ket as in the bra."""
    return int((np.bincount(basis.states.sum(1)) ** 2).sum())


def several(channels: Channels, uncertainty: Array) -> Bool[np.ndarray, " P"]:
    """Whether each point has more than one steady state, as far as can be told."""
    undecided = np.asarray(uncertainty) > UNDECIDED
    return undecided & ~_relaxes(channels) if undecided.any() else undecided


def _relaxes(channels: Channels) -> Bool[np.ndarray, " P"]:
    """Whether jumps alone lead from every state to the vacuum, which proves that there is one steady state."""
    table, lowering = channels.table, np.zeros(channels.rates.shape[1], bool)
    for channel in range(len(lowering)):
        terms = list(itertools.compress(table.monomials, table.channel == channel))
        lowering[channel] = len(set(map(mono.shift, terms))) == 1 and mono.gain(terms[0]) < 0
    return (channels._replace(rates=channels.rates * lowering).loss()[0][:, 1:] > 0).all(1)


@functools.cache
def compiled(program: Callable[..., Any]) -> Any:
    return jax.jit(program, compiler_options=compiler.options(hasty=True))


def _steady(tables: Tables, readers: tuple[Reader, ...]) -> tuple[Array, ...]:
    tables = jax.tree.map(jnp.asarray, tables)
    constant, (w, other, identity), blocks = tables

    def at(point: Array) -> tuple[Array, Array]:
        rate = constant.rate[point]
        right = scale(rate, jnp.stack([w, other - w]))
        (rho, change), missed = _solve(tables, point, [(jnp.zeros((), w.dtype), right)])
        if blocks is None:
            return rho, jnp.where(missed[1] < 2 * _ROUGH, missed[0] * (1 + abs(change).sum(1).max()), np.inf)
        return rho, missed[0] * jnp.maximum(abs(change).max(), abs(change * identity).sum())

    points = np.arange(len(constant.rate))
    together = blocks is not None and jax.default_backend() != "cpu"  # a CPU solves one point at a time from its cache
    rho, uncertainty = lax.map(at, points, batch_size=len(points) if together else None)
    state = jnp.moveaxis(rho, 0, -1)[..., None, :]
    return *(reader(state) for reader in readers), jnp.nan_to_num(frozen(uncertainty), nan=np.inf)


def _resolvent(tables: Tables, sources: Complex[Array, "2 ..."], shifts: Array, reader: Reader) -> Any:
    def at(shift: Array) -> tuple[Array, Array]:
        (found,), (missed,) = _solve(tables, jnp.int32(0), [(shift, sources[:1]), (shift.conj(), sources[1:])])
        return reader(found[..., None, None])[:, 0], missed

    return lax.map(at, shifts)


def _solve(tables: Tables, point: Array, sides: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """(𝓛 + shift + rate·w·Tr)⁻¹ of some matrices, with the residuals. See `continued_fraction.solve` for the sides."""
    constant, (w, _, identity), blocks = tables
    (source, weight), rate = constant.sparse(point), constant.rate[point]
    if blocks is None:
        return _iterated(constant, w, point, *sides[0])
    columns = [(shift, right.T) for shift, right in sides]
    found = continued_fraction.solve(blocks, source, weight, scale(rate, w), identity, columns)
    return found.T, jnp.full(found.shape[1], float(np.finfo(rate.dtype).eps) * abs(weight[0]).max() / rate)


def _iterated(constant: Constant, w: Array, point: Array, shift: Array, rights: Array) -> tuple[Array, Array]:
    """By GMRES, which only has to correct the secular approximation. All but the first are solved roughly."""
    assert constant.generator.jumps
    (source, elements), rate = constant.sparse(point), constant.rate[point]
    jumps = constant.generator.jumps._replace(weight=_at(constant.generator.jumps.weight, point)[..., None])
    k = jnp.zeros_like(w).at[source[:1], source].add(elements)
    undo = _secular(*jax.tree.map(frozen, (k, jumps, w, rate, shift)))

    def apply(z: Array) -> Array:
        rho = undo(z)
        jumped = apply_sandwich(jumps, rho[..., None])[..., 0]
        return dot(k, rho) + dot(rho, dagger(k)) + jumped + shift * rho + scale(rate, w * rho.trace())

    def solve(task: tuple[Array, Array]) -> tuple[Array, Array]:
        right, accuracy = task
        size = frozen(jnp.linalg.norm(right))  # GMRES takes a norm below the machine's epsilon for 0
        right = scale(1 / size, right)
        z = gmres(apply, right, tol=accuracy, restart=_RESTART, maxiter=20, solve_method="incremental")[0]
        return scale(size, undo(z)), jnp.linalg.norm(frozen(apply(z) - right))

    accuracy = float(np.finfo(rate.dtype).eps) * (1e5 if rate.dtype == np.float64 else 30)
    return lax.map(solve, (rights, np.array([accuracy, _ROUGH][: len(rights)], rate.dtype)))


def _secular(k: Array, jumps: Sandwich, w: Array, rate: Array, shift: Array) -> Callable[[Array], Array]:
    """Nearly undoes 𝓛: between H's eigenstates each coherence decays alone, and populations obey rate equations."""
    vectors, own = jnp.linalg.eigh(1j * k)[1], jnp.eye(len(k), dtype=bool)

    def between(jump: Sandwich) -> Array:
        """The elements of one term of a jump. Its interference with other terms is left to GMRES."""
        size = jnp.sqrt(abs(jump.weight[..., 0].diagonal())) * (jump.rows == jump.columns).all().astype(rate.dtype)
        return dot(dagger(vectors), scale(size[:, None], gather(vectors, jump.rows)))

    jumped = lax.map(between, jumps)
    decay = (vectors.conj() * dot(k, vectors)).sum(0) - 1e-9 * rate.astype(k.dtype)  # a state may not decay at all
    stay, fed = jumped.diagonal(0, 1, 2), (jumped * jumped.conj()).sum(0)
    turning = decay[:, None] + decay.conj()[None] + dot(stay.T, stay.conj()) + shift
    source = scale(rate, (vectors.conj() * dot(w, vectors)).sum(0))
    rates = jnp.linalg.inv(fed + jnp.diag(decay + decay.conj() + shift) + source[:, None])

    def undo(rho: Array) -> Array:
        rho = dot(dot(dagger(vectors), rho), vectors)
        rho = jnp.where(own, dot(rates, rho.diagonal()[:, None]), rho / turning)
        return dot(dot(vectors, rho), dagger(vectors))

    return undo

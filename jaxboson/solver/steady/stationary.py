"""Linear solves with a constant generator 𝓛: its steady state, and its resolvent.

The steady state solves (𝓛 + rate·w·Tr) ρ = rate·w, for any w of trace 1. The same equation is solved for the difference
of two w. That solution has no bound where there are more such states, and otherwise its size is the condition number,
which turns a residual into an error.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Bool, Complex, Float, PyTree

from jaxboson import programs
from jaxboson.algebra import monomial as mono
from jaxboson.numerics import Array, frozen, namespace, spread
from jaxboson.solver.device.kernel import scale
from jaxboson.solver.device.layout import Backend, Layout, usual_size
from jaxboson.solver.equations import liouvillian
from jaxboson.solver.equations.channels import Channels
from jaxboson.solver.equations.equation import Equation, damped
from jaxboson.solver.equations.sizes import Sizes
from jaxboson.solver.host.factors import sparse_matrix
from jaxboson.solver.readings.interfaces import Reader
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.steady import branches, continued_fraction, iterative
from jaxboson.solver.steady.constant import Constant, lasting_drives
from jaxboson.solver.steady.continued_fraction import Blocks

DIRECT_SECTOR = 8
"""With up to so many states of each number of excitations, 𝓛 is factorised. Beyond, GMRES needs only its products."""
UNDECIDED = 1e-4
"""A steady state that is less certain than this may be one of several."""
_WORTH_BRANCHES = 4e8
"""The operations of a direct solve that takes as long as some twenty turns of GMRES on the host."""
_LONG_BRANCH = 12
"""Among shorter ones the populations' rate equations matter most, which only the device's GMRES has."""
_SPARSE_OPERATION = 10
"""One of a sparse factorisation takes as long as so many of a dense one."""
_MOST_OPERATIONS = 1e11

SEVERAL = (
    "the model has no single steady state, or takes so long to reach it that none can be found; "
    "give every mode a t1, or a coupling to one that has"
)
SLOW = "the model settles too slowly to tell where; follow it in time from a state of your choice"


class Tables(NamedTuple):
    constant: Constant
    starts: Complex[Array, "3 ..."]
    """Two w, and the identity."""
    blocks: Blocks | None
    """Given where 𝓛 is factorised, and ρ is then the vector of its entries."""


class Solver:
    """The host's side: it lays the tables out. A reader reads ρ by the rows in `place`."""

    def __init__(self, lossless: Equation, channels: Channels, basis: Basis, backend: Backend) -> None:
        self.lossless = lossless
        self.channels = channels
        self.basis = basis
        self.direct = _is_direct(basis) and channels.table.flattens
        rate = frozen(channels.loss()[0].mean(1))
        self.rate = rate + (rate == 0)
        points = max(lossless.points, len(rate))

        # A lone point shares its program with its neighbours in size. A direct solve needs a last row of zeros.
        shared = points == 1 and not backend.traced
        size = basis.size
        entries = size**2 if self.direct else size
        rows = usual_size(max(entries + 2, 256 if self.direct else 32)) if shared else entries + self.direct
        self.layout = Layout(backend._replace(devices=1), points, 1, shared, rows)
        self.place = np.arange(size)[:, None] * (size if self.direct else rows) + np.arange(size)

    @functools.cached_property
    def equation(self) -> Equation:
        master_equation = liouvillian.on_entries if self.direct else liouvillian.on_matrices
        return master_equation(self.lossless, self.channels, backward=False)

    @functools.cached_property
    def tables(self) -> Tables:
        blocks = None
        if self.direct:
            generator = self.equation.generator
            sources = np.concatenate([generator.fixed.source, generator.driven.source])
            blocks = Blocks.of(self.basis.states.sum(1), sources, self.layout.rows)
        constant = Constant.of(self.equation, self.rate, self.layout)
        return Tables(constant, self._fitted(_starts(self.basis.size)), blocks)

    def steady(self, *readers: Reader) -> tuple[Array, ...]:
        """The readings of the steady state at each point, and how far from the true one it may be, in norm."""
        readers = tuple(reader.on_device(self.layout) for reader in readers)
        if by_branches := self._by_branches():
            rho, uncertainty = map(np.array, zip(*by_branches, strict=True))
            state = np.moveaxis(self._fitted(rho), 0, -1)[..., None, :]
            found = *(reader(state) for reader in readers), uncertainty
        else:
            found = self._call(_steady, readers)
        return tuple(map(self.layout.fetch, found))

    def _by_branches(self) -> list[tuple[np.ndarray, float]] | None:
        """On the host, where the model has long branches and those cost far less than the whole."""
        excitations = self.basis.states.sum(1)
        whole = branches.factorising(excitations)
        if self.layout.backend.traced or whole < _WORTH_BRANCHES or not self.channels.table.flattens:
            return None
        vectors = damped(self.lossless, self.channels, backward=False)
        w, other, _ = _starts(self.basis.size)
        found = []
        for point, rate in enumerate(spread(self.rate, self.layout.points)):
            split = branches.Branches(branches.MasterEquation.of(vectors, self.channels, point), excitations)
            pays = split.longest >= _LONG_BRANCH and _SPARSE_OPERATION * split.operations < min(whole, _MOST_OPERATIONS)
            if not (solved := pays and split.steady(w, other, rate)):
                return None
            found.append(solved)
        return found

    def matrix(self, point: int) -> scipy.sparse.csc_array:
        """𝓛, where it is solved directly."""
        generator = self.equation.generator
        return sparse_matrix(generator, point, generator.diagonal, lasting_drives(self.equation))

    def resolvent(
        self, source: Complex[np.ndarray, "D D"], shifts: Complex[np.ndarray, " S"], reader: Reader
    ) -> tuple[np.ndarray, ...]:
        """By GMRES, the [S, R] readings of (𝓛 + shift)⁻¹·source for a traceless source, and each relative residual."""
        shifts = self.layout.fit(shifts, "0", complex_=True)
        found = self._call(_resolvent, self._fitted(source[None]), shifts, reader.on_device(self.layout))
        return tuple(map(np.asarray, found))

    def _fitted(self, matrices: np.ndarray) -> Array:
        fit = self.layout.fit
        return (
            fit(matrices.reshape(len(matrices), -1), "0 D", complex_=True)
            if self.direct
            else fit(matrices, "0 D D", complex_=True)
        )

    def _call(self, program: Callable[..., tuple[Array, ...]], *arguments: PyTree) -> tuple[Array, ...]:
        if not self.layout.backend.traced:
            program = programs.program(program, hasty=True)
        with jax.enable_x64(self.layout.backend.double):
            return program(self.tables, *arguments)


def _starts(size: int) -> Float[np.ndarray, "3 D D"]:
    """Two uneven mixtures w, and the identity."""
    weights = np.random.default_rng(0).random((2, size)) ** 4
    weights[1, 0] += weights[1].sum()  # so that the two differ in their share of a dim branch
    diagonals = np.append(weights / weights.sum(1, keepdims=True), np.ones((1, size)), 0)
    return diagonals[..., None] * np.eye(size)


def memory(sizes: Sizes) -> float:
    """The complex numbers that one solve holds."""
    square = sizes.states**2
    slots = 2 * sizes.slots + sizes.pairs
    if square > 2**40 or not (_is_direct(sizes.basis) and sizes.flattens):
        return square * (iterative.RESTART + 3 * sizes.pairs + 40)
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
    table = channels.table
    lowering = np.zeros(channels.rates.shape[1], bool)
    for channel in range(len(lowering)):
        terms = list(itertools.compress(table.monomials, table.channel == channel))
        lowering[channel] = len(set(map(mono.shift, terms))) == 1 and mono.gain(terms[0]) < 0
    downward, _ = channels._replace(rates=channels.rates * lowering).loss()
    return (downward[:, 1:] > 0).all(1)


def _steady(tables: Tables, readers: tuple[Reader, ...]) -> tuple[Array, ...]:
    tables = jax.tree.map(jnp.asarray, tables)
    constant, (w, other, identity), blocks = tables

    def at(point: Array) -> tuple[Array, Array]:
        rate = constant.rate[point]
        right = scale(rate, jnp.stack([w, other - w]))
        if blocks is None:
            no_shift = jnp.zeros((), w.dtype)
            (rho, change), (residual, rough_residual) = iterative.solve(constant, w, point, no_shift, right)
            condition = 1 + abs(change).sum(1).max()
            return rho, jnp.where(rough_residual < 2 * iterative.ROUGH, residual * condition, np.inf)
        source, weight = constant.sparse(point)
        rho, change = continued_fraction.solve(blocks, source, weight, scale(rate, w), identity, right.T).T
        return rho, _uncertainty(change, identity, abs(weight[0]).max() / rate)

    points = np.arange(len(constant.rate))
    together = blocks is not None and jax.default_backend() != "cpu"  # a CPU solves one point at a time from its cache
    rho, uncertainty = lax.map(at, points, batch_size=len(points) if together else None)
    state = jnp.moveaxis(rho, 0, -1)[..., None, :]
    return *(reader(state) for reader in readers), jnp.nan_to_num(frozen(uncertainty), nan=np.inf)


def _uncertainty(change: Array, identity: Array, stiffness: Array) -> Array:
    """Of a direct solve, from the solution for the difference of two w, and the largest frequency over the rate."""
    condition = namespace(change).maximum(abs(change).max(), abs(change * identity).sum())
    return float(np.finfo(stiffness.dtype).eps) * stiffness * condition


def _resolvent(tables: Tables, source: Complex[Array, "1 D D"], shifts: Array, reader: Reader) -> tuple[Array, Array]:
    def at(shift: Array) -> tuple[Array, Array]:
        (found,), (missed,) = iterative.solve(tables.constant, tables.starts[0], jnp.int32(0), shift, source)
        return reader(found[..., None, None])[:, 0], missed

    return lax.map(at, shifts)

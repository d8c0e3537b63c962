"""Solves the equation for F: an operator's ordered coefficients, with no levels at all."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson.algebra import heisenberg, ordering
from jaxboson.algebra.heisenberg import Generator
from jaxboson.algebra.polynomial import Polynomial, collect
from jaxboson.model.phases import cis
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.solver import steps
from jaxboson.solver.equation import drive_coefficients
from jaxboson.solver.grid import Grid, Node, Pieces, cut, width_for
from jaxboson.solver.job import NotFinite, require_steps
from jaxboson.solver.kernel import Sparse, apply, pack, take
from jaxboson.solver.pace import Pace, first_fineness, step_counts
from jaxboson.solver.stepper import Stages, march, rk4, turn_vectors
from jaxboson.solver.tables import driven_indices, driven_monomials

_SLOTS = 8


class _Table(NamedTuple):
    diagonal: Any
    source: Any
    part: Any
    unit: Any
    row: Any
    """The constant term is fed by every drive, so long rows are dealt into several; this joins them."""


def evolve(
    model: Model, observable: Polynomial, duration: float, degree: int, r: complex, tolerance: float
) -> tuple[Polynomial, float, float]:
    """A(duration) in the order r, and its step and truncation errors, in the relative L2 norm."""
    terms, pieces = _lower(model, duration)
    start = ordering.from_normal(observable, r)
    found, step, closed = _solve(terms, pieces, start, degree, r, tolerance)
    if closed:
        return found, step, 0.0
    wider = _solve(terms, pieces, start, degree + 2, r, tolerance)[0]
    kept, better = (np.array([p.terms.get(m, 0) for m in found.terms]) for p in (found, wider))
    return found, step, 2 * _relative(kept, better)


@jax.jit
def _lower(model: Model, duration: float) -> tuple[Terms, Pieces]:
    terms = model._terms(dict.fromkeys(model.levels, 2), duration, rotate=False)
    return terms, cut(terms.signals, jnp.zeros(0), jnp.asarray(duration, float))


def _solve(
    terms: Terms, pieces: Pieces, start: Polynomial, degree: int, r: complex, tolerance: float
) -> tuple[Polynomial, float, bool]:
    layout, coefficients = terms.layout, terms.jumps.tolist()
    parts = [Polynomial(dict(zip(layout.constant, terms.constant.tolist(), strict=True)))]
    parts += [Polynomial({monomial: 1.0}) for monomial in driven_monomials(layout)]
    jumps = [
        (rate, collect((m, c) for (k, m), c in zip(layout.jumps, coefficients, strict=True) if k == channel))
        for channel, rate in enumerate(terms.rates.tolist())
    ]
    generator = heisenberg.generator(list(start.terms), parts, jumps, degree, r)
    table = _table(generator)
    initial = np.array([start.terms.get(m, 0) for m in generator.monomials], complex)

    def run(counts: np.ndarray) -> np.ndarray:
        require_steps(counts)
        grid = Grid(pieces, jnp.asarray(counts), width_for(int(counts.sum()) + len(counts)))
        final = np.asarray(_march(terms, grid, table, initial))
        if not np.isfinite(final).all():
            raise NotFinite("the coefficients overflow; change degree, shorten duration, or use Operator")
        return final

    pace = _pace(terms, pieces, generator, table.diagonal)
    order = 4 if all(signals.smooth for signals in terms.signals) else 2
    fine = steps.refine(run, _relative, step_counts(pace, first_fineness(pace, tolerance)), tolerance / 2, order)[1]
    return (
        Polynomial(dict(zip(generator.monomials, fine.answer.tolist(), strict=True))),
        fine.error,
        generator.closed,
    )


def _relative(rough: np.ndarray, better: np.ndarray) -> float:
    return float(np.linalg.norm(rough - better) / (np.linalg.norm(better) + 1e-300))


def _table(generator: Generator) -> _Table:
    monomials, row, column, part, value, _ = generator
    exact = (row == column) & (part == 0)
    diagonal = np.zeros(len(monomials), complex)
    diagonal[row[exact]] = value[exact]
    rest = np.flatnonzero(~exact)[np.argsort(row[~exact], kind="stable")]
    within = np.arange(len(rest)) - np.searchsorted(row[rest], row[rest])
    opens = within % _SLOTS == 0
    packed = pack(np.cumsum(opens) - 1, opens.sum(), column[rest], part[rest], value[rest])
    return _Table(diagonal, *packed, row[rest][opens])  # type: ignore[call-arg]


def _pace(terms: Terms, pieces: Pieces, generator: Generator, diagonal: np.ndarray) -> Pace:
    """One pace for all pieces, from the generator's own entries."""
    drives = driven_indices(terms.layout)
    carrier, peak, bandwidth = (
        np.concatenate([np.zeros(0), *(np.asarray(getattr(s, key)).ravel() for s in terms.signals)])
        for key in ("carrier", "peak", "bandwidth")
    )
    _, row, column, part, value, _ = generator
    gaps, sizes = diagonal[row] - diagonal[column], np.zeros(1 + len(drives.adjoint))
    sizes[0], widest = 1, np.abs(gaps[part == 0]).max(initial=0)
    for signal, monomial, mixing in zip(drives.signal, drives.monomial, np.abs(terms.driven), strict=True):
        for index, sign in ((monomial, -1), (drives.adjoint[monomial], 1)):
            sizes[1 + index] += mixing * peak[signal]
            turning = gaps[part == 1 + index] + sign * 2j * math.pi * carrier[signal]
            widest = max(widest, np.abs(turning).max(initial=0))
    strengths = np.abs(value) * sizes[part] * ((row != column) | (part != 0))
    strength = np.bincount(column, strengths).max(initial=0)
    fastest = widest + strength + 4 * math.pi * bandwidth.max(initial=0)
    length = np.diff(pieces.edges)[None]
    return Pace(length, fastest + 0 * length, (strength * fastest**4) ** 0.2 + 0 * length, strength + 0 * length)


@jax.jit
def _march(terms: Terms, grid: Grid, table: _Table, initial: Array) -> Array:
    """Backward in time: the operator meets the last pulse first."""
    drives = functools.partial(
        drive_coefficients, driven_indices(terms.layout), terms.driven, terms.signals, grid.pieces
    )

    def prepare(node: Node) -> Stages:
        values = jax.vmap(drives, (0, None))(node.t - node.h * jnp.linspace(1, 0, 3), node.piece)
        exponent = -node.h / 2 * table.diagonal
        factor = jnp.exp(exponent.real) * cis(exponent.imag / (2 * math.pi))
        return Stages(jnp.pad(values, [(0, 0), (1, 0)], constant_values=1), jnp.stack([factor] * 2))

    def slope(parts: Array, f: Array) -> Array:
        if not len(table.row):
            return jnp.zeros_like(f)
        return (
            jnp.zeros_like(f).at[table.row].add(-apply(Sparse(table.source, take(parts, table.part) * table.unit), f))
        )

    return march(grid, prepare, functools.partial(rk4, slope, turn_vectors), initial[:, None], backward=True)[:, 0]

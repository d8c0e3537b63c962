"""Dressed states: the idle network's eigenstates that overlap most with given bare ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxboson.algebra import monomial as mono
from jaxboson.errors import InputError, warn
from jaxboson.model import checks
from jaxboson.model.system import Model
from jaxboson.model.terms import Layout, Terms
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import einsum, squared
from jaxboson.solver.solve import layout_of
from jaxboson.trees import in_double, is_traced

MAX_SECTOR = 6000
CLEAR_LABEL = 0.55
"""A dressed state with less of its bare state's weight than this has an ambiguous label."""
_MIXED_SECTORS = 1500
_MIXED_CAP = 10


class Sector(NamedTuple):
    """States that the idle Hamiltonian does not leave, and its entries among them."""

    states: Any
    row: Any
    column: Any
    term: Any
    unit: Any
    bare: Any
    """The place within the sector of each wanted state that lies in it."""
    wanted: Any
    """Which of the wanted states those are."""


class Dressed(NamedTuple):
    states: Array
    """[D, wanted], each with a positive overlap with its bare state."""
    energies: Array
    weights: Array
    """Each one's |overlap|² with its bare state."""


def sectors(basis: Basis, layout: Layout, bare: np.ndarray) -> list[Sector]:
    """The sectors that hold these bare states."""
    excitations = basis.states.sum(1)
    if any(mono.gain(m) for m in layout.constant):
        # Counter-rotating terms mix the sectors, ever more weakly: keep as many as are cheap.
        fitting = np.sort(excitations)[_MIXED_SECTORS] - 1 if basis.size > _MIXED_SECTORS else excitations.max()
        groups = [np.flatnonzero(excitations <= max(fitting, excitations[bare].max() + 2))]
    else:
        groups = [np.flatnonzero(excitations == total) for total in np.unique(excitations[bare])]
    if max(map(len, groups)) > MAX_SECTOR:
        raise InputError(
            f"the dressed states need a sector of {max(map(len, groups)):,} states, past the limit of "
            f'{MAX_SECTOR:,}; set basis = "bare", or keep fewer modes'
        )
    actions = [basis.act(monomial) for monomial in layout.constant]

    def sector(states: np.ndarray) -> Sector:
        place = np.full(basis.size + 1, -1)
        place[states] = np.arange(len(states))
        row = np.array([place[target[states]] for target, _ in actions], int).reshape(-1, len(states))
        unit = np.array([weight[states] for _, weight in actions]).reshape(row.shape)
        term, column = np.nonzero(unit * (row >= 0))
        (wanted,) = np.nonzero(place[bare] >= 0)
        return Sector(states, row[term, column], column, term, unit[term, column], place[bare[wanted]], wanted)

    return [sector(states) for states in groups]


def dress(terms: Terms, sectors: list[Sector], size: int) -> Dressed:
    count = sum(len(sector.wanted) for sector in sectors)
    states, energies, weights = jnp.zeros((size, count), complex), jnp.zeros(count), jnp.zeros(count)
    for sector in sectors:
        entries = jnp.append(terms.constant, 0)[sector.term] * sector.unit
        empty = jnp.zeros((len(sector.states),) * 2, entries.dtype)
        found = _eigenstates(empty.at[sector.row, sector.column].add(entries), sector.bare)
        states = states.at[sector.states[:, None], sector.wanted].set(found.states)
        energies, weights = (
            energies.at[sector.wanted].set(found.energies),
            weights.at[sector.wanted].set(found.weights),
        )
    return Dressed(states, energies, weights)


def _eigenstates(hamiltonian: Array, bare: Array) -> Dressed:
    fixed = lax.stop_gradient(hamiltonian)
    levels, vectors = jnp.linalg.eigh(fixed)
    blur = 30 * jnp.finfo(levels.dtype).eps * (1 + jnp.abs(levels).max())
    same = jnp.abs(levels[:, None] - levels) <= blur

    def pick(taken: Array, k: Array) -> tuple[Array, Array]:
        # Degenerate eigenstates count as one, and none is given to two bare states.
        overlaps = vectors[bare[k]].conj()
        overlaps -= einsum("ew,fw,f->e", taken, taken.conj(), overlaps)
        best = jnp.argmax((same * squared(overlaps)).sum(1))
        chosen = overlaps * same[best]
        return taken.at[:, k].set(chosen / jnp.sqrt(squared(chosen).sum())), best

    chosen, best = lax.scan(pick, jnp.zeros((len(levels), len(bare)), vectors.dtype), jnp.arange(len(bare)))
    states = einsum("de,ew->dw", vectors, chosen)
    # First-order perturbation theory in a change that is 0: the derivative, finite at degeneracies.
    change = einsum("de,dw->ew", vectors.conj(), einsum("de,ew->dw", hamiltonian - fixed, states))
    gaps = jnp.where(same[best].T, jnp.inf, levels[best] - levels[:, None])
    states += einsum("de,ew->dw", vectors, change / gaps)
    overlap = states[bare, jnp.arange(len(bare))]
    energies = levels[best] + (chosen.conj() * change).sum(0).real
    return Dressed(states * (overlap.conj() / jnp.abs(overlap)), energies, squared(overlap))


def ambiguity(weights: np.ndarray) -> list[str]:
    if np.min(weights) >= CLEAR_LABEL:
        return []
    return [
        f"a dressed state's label is ambiguous: it has only {np.min(weights):.0%} of its bare state's weight. "
        'Detune the modes, or for a gate set basis = "bare"'
    ]


@in_double
def dressed_frequencies(model: Model) -> dict[str, Any]:
    """Each mode's frequency in the idle network, with the others in 0, in GHz."""
    modes = list(model.levels)
    energies = _energies(model, [(), *((mode,) for mode in modes)])
    return dict(zip(modes, energies[1:] - energies[0], strict=True))


@in_double
def static_zz(model: Model, one: str, other: str) -> Any:
    """E₁₁ − E₁₀ − E₀₁ + E₀₀ of two modes in the idle network, in GHz."""
    checks.among((one, other), model.levels, "static_zz")
    checks.distinct((one, other), "in static_zz, the mode")
    ground, first, second, both = _energies(model, [(), (one,), (other,), (one, other)])
    return both - first - second + ground


def _energies(model: Model, excited: list[tuple[str, ...]]) -> Array:
    modes = tuple(model.levels)
    mixes = any(mono.gain(m) for m in layout_of(model, Basis(modes, (2,) * len(modes))).constant)

    def capped(cap: int) -> Basis:
        tops = zip(model.levels.values(), model._ladder_tops(), strict=True)
        return Basis(modes, tuple(min(levels or top, cap + 1) for levels, top in tops), cap)

    cap = max(map(len, excited)) + 2 * mixes
    while mixes and cap < _MIXED_CAP and capped(cap + 2).size <= _MIXED_SECTORS:
        cap += 2
    basis = capped(cap)
    terms = model._terms(basis.levels_by_mode, 1.0)
    occupations = np.array([[mode in names for mode in modes] for names in excited], int)
    dressed = jax.jit(dress, static_argnums=2)(terms, sectors(basis, terms.layout, basis.find(occupations)), basis.size)
    if not is_traced(dressed):
        warn(ambiguity(np.asarray(dressed.weights)))
    return dressed.energies + terms.frame * occupations.sum(1)

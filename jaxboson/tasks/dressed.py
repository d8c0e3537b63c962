"""Dressed states: the idle network's eigenstates that overlap most with given bare ones."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Monomial
from jaxboson.errors import InputError, warn
from jaxboson.model import checks
from jaxboson.model.equation import common_frame, ladder_tops, model_terms
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import (
    Array,
    combine,
    dagger,
    dot,
    frozen,
    join,
    namespace,
    numpy_rules,
    pick,
    put,
    scan,
    squared,
    stack,
    take,
)
from jaxboson.solver.equations.tables import constant_table
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.states.monomials import on_modes
from jaxboson.trees import changed, is_traced, on_host, remembered

CLEAR_LABEL = 0.55
"""A dressed state with less of its bare state's weight than this has an ambiguous label."""
_CHEAP = 1500
"""So many states are diagonalised in about a second."""
_MIXED_CAP = 10


class _Sector(NamedTuple):
    """States that the idle Hamiltonian does not leave, and its entries among them."""

    states: np.ndarray
    places: np.ndarray
    entries: scipy.sparse.csr_array
    """[places, terms]"""
    bare: np.ndarray
    """The place within the sector of each wanted state that lies in it."""
    wanted: np.ndarray
    """Which of the wanted states those are."""


class Dressed(NamedTuple):
    states: Array
    """[P, D, wanted], each with a positive overlap with its bare state."""
    weights: Array
    """Each one's |overlap|² with its bare state."""
    shifts: Array
    """Each one's energy less its bare state's. Kept apart, a shift of 100 Hz survives single precision."""
    coefficients: Array
    elements: np.ndarray
    """The bare energies are coefficients @ elements."""

    def energies(self, signs: np.ndarray) -> Array:
        """[P, sums]: the sums of energies with these [wanted, sums] signs, in the solver's frame."""
        return dot(self.coefficients, self.elements @ signs) + dot(self.shifts, signs)

    def above_first(self, which: np.ndarray) -> Array:
        every = np.arange(self.shifts.shape[1])[:, None]
        return self.energies(1.0 * (every == which) - (every == 0))


def dress(terms: Terms, basis: Basis, bare: np.ndarray, states_of: Callable[..., Any] | None = None) -> Dressed:
    """`states_of` may stand in for `_eigenstates`."""
    points = len(terms.constant)
    parts = []
    batches = _sectors(basis, terms.structure.constant, tuple(bare.tolist()))
    table = constant_table(terms.structure.constant, basis)
    for batch in batches:
        count, size = batch.states.shape
        entries = combine(batch.entries, terms.constant)
        hamiltonian = put(np.zeros((points, count * size**2), entries.dtype), (slice(None), batch.places), entries)
        vectors, *rest = (states_of or _eigenstates)(hamiltonian.reshape(-1, size, size), batch.bare)
        columns = np.arange(len(batch.wanted)).reshape(count, 1, -1)
        whole = np.zeros((points, basis.size, columns.size), complex)
        where = slice(None), batch.states[:, :, None], columns
        whole = put(whole, where, vectors.reshape(points, count, size, -1) + 0j)
        parts.append((whole, *(part.reshape(points, -1) for part in rest)))
    order = np.argsort(np.concatenate([batch.wanted for batch in batches]))
    states, weights, shifts = (take(join(part, -1), order, -1) for part in zip(*parts, strict=True))
    return Dressed(
        states, weights, shifts, take(terms.constant, table.diagonal_term).real, table.diagonal_unit[:, bare]
    )


@remembered
def _sectors(basis: Basis, monomials: tuple[Monomial, ...], wanted: tuple[int, ...]) -> list[_Sector]:
    """The sectors that hold these bare states. Those of one shape are diagonalised as one batch."""
    import psutil  # only dressed states need it, so start-up does not wait for it

    excitations = basis.states.sum(1)
    bare = np.array(wanted)
    if any(map(mono.gain, monomials)):
        # Counter-rotating terms mix the sectors, ever more weakly: keep as many as are cheap.
        fitting = np.sort(excitations)[_CHEAP] - 1 if basis.size > _CHEAP else excitations.max()
        groups = [np.flatnonzero(excitations <= max(fitting, excitations[bare].max() + 2))]
    else:
        groups = [np.flatnonzero(excitations == total) for total in np.unique(excitations[bare])]
    if 8 * 16 * (largest := max(map(len, groups))) ** 2 > psutil.virtual_memory().total:
        raise InputError(
            f"the dressed states mix {largest:,} bare ones, and there is no memory to diagonalise so many; "
            'set basis = "bare", or keep fewer modes'
        )
    target, weight = basis.act(monomials)

    def sector(states: np.ndarray) -> _Sector:
        place = np.full(basis.size + 1, -1)
        place[states] = np.arange(len(states))
        row = place[target[:, states]]
        unit = weight[:, states]
        term, column = np.nonzero(unit * (row >= 0))
        places, entry = np.unique(row[term, column] * len(states) + column, return_inverse=True)
        entries = scipy.sparse.csr_array((unit[term, column], (entry, term)), shape=(len(places), len(monomials)))
        (inside,) = np.nonzero(place[bare] >= 0)
        return _Sector(states, places, entries, place[bare[inside]], inside)

    alike = defaultdict(list)
    for found in map(sector, groups):
        alike[len(found.states), found.bare.tobytes()].append(found)
    return list(map(_batch, alike.values()))


def _batch(alike: list[_Sector]) -> _Sector:
    """Sectors of one shape as one, whose `states` have a row for each."""
    size = len(alike[0].states)
    return _Sector(
        states=np.array([sector.states for sector in alike]),
        places=np.concatenate([k * size**2 + sector.places for k, sector in enumerate(alike)]),
        entries=scipy.sparse.vstack([sector.entries for sector in alike], format="csr"),
        bare=alike[0].bare,
        wanted=np.concatenate([sector.wanted for sector in alike]),
    )


def sectors(terms: Terms, basis: Basis) -> np.ndarray:
    """A number for each state. The idle Hamiltonian mixes only those that share it."""
    return basis.states.sum(1) * (not any(map(mono.gain, terms.structure.constant)))


def _eigenstates(hamiltonian: Array, bare: np.ndarray) -> tuple[Array, Array, Array]:
    """The states, weights and shifts, for [P, S, S] matrices."""
    xp = namespace(hamiltonian)
    fixed = frozen(hamiltonian)
    each = np.arange(len(bare))
    levels, vectors = xp.linalg.eigh(fixed)
    widest = abs(levels).max(1)  # a frame of some GHz may have been taken off them
    blur = 30 * np.finfo(levels.dtype).eps * (widest + xp.minimum(1e6 * widest, 1))
    same = abs(levels[..., None] - levels[:, None]) <= blur[:, None, None]

    def choose(taken: Array, k: Array) -> tuple[Array, Array]:
        # Degenerate eigenstates count as one, and none is given to two bare states.
        overlaps = take(vectors, take(bare, k, 0)).conj()[..., None]
        overlaps = (overlaps - dot(taken, dot(dagger(taken), overlaps)))[..., 0]
        best = (same * squared(overlaps)[:, None]).sum(2).argmax(1)
        chosen = overlaps * pick(same, best)
        return taken + (chosen / squared(chosen).sum(1, keepdims=True) ** 0.5)[..., None] * (each == k), best

    chosen, best = scan(choose, xp.zeros((*levels.shape, len(bare)), vectors.dtype), each, xp is not np)
    mixed = chosen
    if xp is not np:
        # Perturbation theory in a change that is 0 gives two derivatives, which are finite at degeneracies.
        gaps = xp.where(pick(same, best.T), np.inf, pick(levels, best.T)[..., None] - levels[:, None]).swapaxes(1, 2)
        for _ in range(2):
            change = dot(dagger(vectors), dot(hamiltonian - fixed, dot(vectors, mixed)))
            mixed = chosen + (change - (chosen.conj() * change).sum(1, keepdims=True) * mixed) / gaps
    states = dot(vectors, mixed)
    states = states / states[:, None, bare, each]
    others = np.arange(states.shape[1])[:, None] != bare
    shifts = (take(hamiltonian, bare).swapaxes(1, 2) * states * others).sum(1).real
    norms = squared(states).sum(1)
    return states / norms[:, None] ** 0.5, 1 / norms, shifts


def ambiguity(weights: np.ndarray, remedy: str = 'for a gate set basis = "bare"') -> list[str]:
    if np.min(weights) >= CLEAR_LABEL:
        return []
    return [
        f"a dressed state's label is ambiguous: the couplings mix the modes so much that no eigenstate has more than "
        f"{np.min(weights):.0%} of one bare state. Detune the modes, or {remedy}"
    ]


@numpy_rules()
def dressed_frequencies(model: Model) -> dict[str, Any]:
    """Each mode's frequency as its couplings shift it, with no pulses and the other modes in 0.

    Args:
        model: A `Network` or a `System`.

    Returns:
        The frequencies in GHz, by the modes' names. Where some of the model's numbers are arrays, as in
            `model.replace({"c.flux": fluxes})`, each is an array too.

    Examples:
        >>> modes = [jb.Mode("q0", 5.0, -0.3), jb.Mode("q1", 5.1, -0.3)]
        >>> pair = jb.Network(modes, [jb.Coupling(("q0", "q1"), 0.01)])
        >>> print(f"{jb.dressed_frequencies(pair)['q0']:.3f} GHz")  # lowered by about J²/Δ
        4.999 GHz
    """
    return dict(zip(model.levels, _points(frequencies(model, list(model.levels))).T, strict=True))


def _points(found: Array) -> Array:
    return found[0] if len(found) == 1 else found


def frequencies(model: Model, modes: list[str]) -> Array:
    """[P, modes]"""
    found = _idle(model, [(), *((mode,) for mode in modes)]).above_first(1 + np.arange(len(modes)))
    return found + stack([common_frame(on_host(model))])


def with_dressed_carriers(model: Model) -> Model:
    """The model with a frequency for each carrier that names a mode."""
    named = sorted({pulse.carrier for pulse in getattr(model, "pulses", ()) if isinstance(pulse.carrier, str)})
    if not named or not isinstance(model, Network):
        return model
    columns = zip(named, frequencies(changed(model, pulses=()), named).T, strict=True)
    found = {mode: f[0] if len(f) == 1 else f for mode, f in columns}
    return changed(
        model,
        pulses=tuple(changed(p, carrier=found[p.carrier]) if isinstance(p.carrier, str) else p for p in model.pulses),
    )


def with_fixed_carriers(model: Model) -> Model:
    """The model with a frequency for every drive's carrier, which then stays when the modes' frequencies move."""
    model = with_dressed_carriers(model)
    if not isinstance(model, Network):
        return model
    modes = {mode.name: mode for mode in model.modes}
    fixed = (
        changed(p, carrier=modes[p.mode].frequency) if p.kind == "drive" and p.carrier is None else p
        for p in model.pulses
    )
    return changed(model, pulses=tuple(fixed))


@numpy_rules()
def static_zz(model: Model, one: str, other: str) -> Any:
    """How far one mode's excitation shifts another's frequency, E₁₁ − E₁₀ − E₀₁ + E₀₀, with no pulses.

    Args:
        model: A `Network` or a `System`.
        one: A mode's name.
        other: Another mode's name.

    Returns:
        The shift in GHz. It is an array where some of the model's numbers are.

    Examples:
        >>> modes = [jb.Mode("q0", 5.0, -0.3), jb.Mode("q1", 5.1, -0.3)]
        >>> pair = jb.Network(modes, [jb.Coupling(("q0", "q1"), 0.01)])
        >>> print(f"{1e3 * jb.static_zz(pair, 'q0', 'q1'):.1f} MHz")  # about 2J²/(Δ − α) − 2J²/(Δ + α)
        1.5 MHz
    """
    checks.among((one, other), model.levels, "static_zz")
    checks.distinct((one, other), "in static_zz, the mode")
    found = _idle(model, [(), (one,), (other,), (one, other)])
    return _points(found.energies(np.array([[1.0], [-1], [-1], [1]]))[:, 0])


def _idle(model: Model, excited: list[tuple[str, ...]]) -> Dressed:
    modes = tuple(model.levels)
    model = on_host(model)
    frame = common_frame(model)
    monomials = model_terms(model, None, frame).structure.constant
    mixes = any(map(mono.gain, monomials))

    def capped(cap: int) -> Basis:
        tops = zip(model.levels.values(), ladder_tops(model), strict=True)
        return Basis(modes, tuple(min(levels or top, cap + 1) for levels, top in tops), cap)

    cap = max(map(len, excited)) + 2 * mixes
    while mixes and cap < _MIXED_CAP and capped(cap + 2).size <= _CHEAP:
        cap += 2
    occupations = np.array([[mode in names for mode in modes] for names in excited], int)
    basis, edge = _around(occupations, capped(cap), monomials)
    dressed = dress(model_terms(model, basis.levels_by_mode, frame), basis, basis.find(occupations))
    if np.isin(basis.find(occupations), edge).any():
        raise InputError("the modes mix in too many ways to find all their dressed states; keep fewer modes")
    if not is_traced(dressed):
        spread = squared(take(dressed.states, edge)).sum(1).max() > 1e-10
        warn(
            ambiguity(dressed.weights)
            + ["a dressed state spreads over too many modes to be found exactly"] * bool(spread)
        )
    return dressed


def _around(states: np.ndarray, box: Basis, monomials: tuple[Monomial, ...]) -> tuple[Basis, np.ndarray]:
    """Of a large box, the states that the fewest terms lead to from these. Also the outermost of them, if any."""
    if box.size <= 4 * max(_CHEAP, len(states)):
        return box, np.arange(0)
    table = on_modes(monomials, box.modes)
    basis = box.of(states)
    shell = states
    while len(shell):
        row, i = np.nonzero(table.elements(shell))
        moved = table.moved(row, shell[i])
        wider = box.of(np.concatenate([basis.states, moved[box.holds(moved)]]))
        if wider.size > _CHEAP:
            break
        shell = wider.states[basis.find(wider.states) < 0]
        basis = wider
    return basis, basis.find(shell)

"""The idle network's dressed frequencies and ZZ, and the carriers that follow them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Monomial
from jaxboson.callbacks import call_on_host
from jaxboson.errors import warn
from jaxboson.model.equation import common_frame, ladder_tops, model_terms
from jaxboson.model.inputs import checks
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, dot, frozen, namespace, numpy_rules, squared, stack, take, unbatched
from jaxboson.solver.equations.tables import constant_table
from jaxboson.solver.host.eigenstates import Eigenstate, eigenstate
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.states.monomials import on_modes
from jaxboson.tasks.idle.dressed import Dressed, ambiguity, dress
from jaxboson.trees import changed, is_traced, on_host

ACCURACY = 1e-8
"""Of a frequency or a ZZ, in GHz. A larger error is warned of."""
_ROUGHEST_TRACED = 1e-6
"""Under a transformation nothing can warn, so a larger error gives NaN."""
_DENSE_STATES = 1500
"""So many are diagonalised in about a second."""
_EXTRA_EXCITATIONS = (8, 6)
"""Counter-rotating terms mix in states with more excitations. A dense matrix has so many more, if it stays small."""


@numpy_rules()
def dressed_frequencies(model: Model) -> dict[str, Any]:
    """Each mode's frequency as its couplings shift it, with no pulses and the other modes in 0.

    It is right to 10 Hz, or there is a warning.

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
    return dict(zip(model.levels, unbatched(frequencies(model, list(model.levels))).T, strict=True))


@numpy_rules()
def static_zz(model: Model, one: str, other: str) -> Any:
    """How far one mode's excitation shifts another's frequency, E₁₁ − E₁₀ − E₀₁ + E₀₀, with no pulses.

    It is right to 10 Hz, or there is a warning.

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
    signs = np.array([[1.0], [-1], [-1], [1]])
    return unbatched(_energies(model, [(), (one,), (other,), (one, other)], signs)[:, 0])


def frequencies(model: Model, modes: list[str]) -> Float[Array, "P modes"]:
    signs = np.concatenate([-np.ones((1, len(modes))), np.eye(len(modes))])
    return _energies(model, [(), *((mode,) for mode in modes)], signs) + stack([common_frame(on_host(model))])


def with_dressed_carriers(model: Model) -> Model:
    """The model with a frequency for each carrier that names a mode."""
    named = sorted({pulse.carrier for pulse in getattr(model, "pulses", ()) if isinstance(pulse.carrier, str)})
    if not named or not isinstance(model, Network):
        return model
    columns = zip(named, frequencies(changed(model, pulses=()), named).T, strict=True)
    found = {mode: unbatched(column) for mode, column in columns}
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


def _energies(model: Model, excited: list[tuple[str, ...]], signs: Float[np.ndarray, "states sums"]) -> Array:
    """[P, sums]: sums of the energies of the dressed states in which these modes are excited, in the common frame."""
    model = on_host(model)
    modes = tuple(model.levels)
    frame = common_frame(model)
    occupations = np.array([[mode in names for mode in modes] for names in excited], int)
    mixes = any(map(mono.gain, model_terms(model, None, frame).structure.constant))
    most = max(map(len, excited))
    tops = [levels or top for levels, top in zip(model.levels.values(), ladder_tops(model), strict=True)]
    whole = Basis(modes, tuple(tops)) if mixes else _capped(modes, tops, most)

    boxes = [_capped(modes, tops, most + extra) for extra in _EXTRA_EXCITATIONS] if mixes else [whole]
    if basis := next((box for box in boxes if box.size <= max(_DENSE_STATES, 4 * len(excited) * (not mixes))), None):
        terms = model_terms(model, basis.levels_by_mode, frame)
        dressed = dress(terms, basis, basis.find(occupations))
        error = _above_the_cap(dressed, terms, basis, most) if basis.size < whole.size else 0.0
        if is_traced(dressed):
            return dressed.energies(signs) * namespace(error).where(error > _ROUGHEST_TRACED, np.nan, 1)
        if error <= ACCURACY:
            warn(ambiguity(dressed.weights))
            return dressed.energies(signs)

    terms = model_terms(model, whole.levels_by_mode, frame)
    idle = _Idle(terms.structure.constant, whole, tuple(map(tuple, occupations)), tuple(map(tuple, signs.T)))
    if is_traced(terms.constant):
        return _traced_sums(idle, terms.constant + 0j)
    found = _sums(idle, terms.constant)
    missed = f"a dressed energy may be off by {found.errors.max():.1e} GHz, since so many modes mix; keep fewer of them"
    warn(ambiguity(found.weights) + [missed] * bool(found.errors.max() > ACCURACY))
    return found.energies


def _capped(modes: tuple[str, ...], tops: list[int], cap: int) -> Basis:
    return Basis(modes, tuple(min(top, cap + 1) for top in tops), cap)


def _above_the_cap(dressed: Dressed, terms: Terms, basis: Basis, own: int) -> Array:
    """What states with more excitations would add to an energy. Each further pair has a like share of the weight."""
    excitations = basis.states.sum(1)
    top = excitations.max()
    at_the_top = squared(frozen(take(dressed.states, np.flatnonzero(excitations >= top - 1)))).sum(1).max()
    pairs = (top - own) / 2
    bare_energies = dot(frozen(dressed.coefficients), constant_table(terms.structure.constant, basis).diagonal_unit)
    return at_the_top ** (1 + 1 / pairs) * abs(bare_energies).max()


class _Idle(NamedTuple):
    """All but the numbers of a network that is too large for a dense matrix, and the sums that are asked of it."""

    monomials: tuple[Monomial, ...]
    box: Basis
    occupations: tuple[tuple[int, ...], ...]
    signs: tuple[tuple[float, ...], ...]


class _Sums(NamedTuple):
    energies: Float[np.ndarray, "P sums"]
    errors: Float[np.ndarray, "P sums"]
    weights: Float[np.ndarray, "P sums"]
    """The least share of its bare state that any dressed state in each has."""
    slopes: Complex[np.ndarray, "P sums terms"]


def _sums(idle: _Idle, coefficients: Complex[np.ndarray, "P terms"]) -> _Sums:
    rows = np.asarray(coefficients, complex)
    found = [_sum(idle._replace(signs=(signs,)), row.tobytes()) for row in rows for signs in idle.signs]
    columns = map(np.array, zip(*found, strict=True))
    return _Sums(*(column.reshape(len(rows), len(idle.signs), *column.shape[1:]) for column in columns))


@functools.lru_cache(maxsize=1024)  # a run asks for its carriers many times
def _sum(idle: _Idle, numbers: bytes) -> tuple[float, float, float, np.ndarray]:
    """Counter-rotating terms fill the vacuum all over a chip. Only those near the excitations fail to cancel."""
    coefficients = np.frombuffer(numbers, complex)
    (used,) = np.nonzero(idle.signs[0])
    signs = np.array(idle.signs[0])[used]
    occupations = np.array(idle.occupations)[used]
    table = on_modes(idle.monomials, idle.box.modes)
    shifts = _shifts(idle, coefficients)
    kept = shifts == 0

    def solved(bare: np.ndarray) -> Eigenstate:
        monomials = tuple(idle.monomials[k] for k in np.flatnonzero(kept))
        return eigenstate(monomials, coefficients[kept], idle.box, bare, ACCURACY / 2 / len(signs))

    while True:
        found = list(map(solved, occupations))
        populations = np.array([state.populations for state in found])
        nearby = (np.ptp(populations, axis=0)[table.mode] * (table.step != 0)).sum(1)
        left_out = nearby * shifts * ~kept
        if left_out.sum() <= ACCURACY / 2:
            break
        # A term and its adjoint leave out as much, so they come in together.
        kept |= left_out >= np.sort(left_out)[np.cumsum(np.sort(left_out)) > ACCURACY / 4].min() * (1 - 1e-9)

    slopes = np.zeros(len(kept), complex)
    slopes[kept] = signs @ [state.means for state in found]
    error = left_out.sum() + sum(state.error for state in found)
    return signs @ [state.energy for state in found], error, min(state.weight for state in found), slopes


def _shifts(idle: _Idle, coefficients: np.ndarray) -> Float[np.ndarray, " terms"]:
    """How far each counter-rotating term moves its modes' frequencies, to second order. It is 0 for other terms."""
    table = on_modes(idle.monomials, idle.box.modes)
    single = np.eye(len(idle.box.modes) + 1, len(idle.box.modes), -1, dtype=int)
    energies = (coefficients.real * ~table.step.any(1)) @ table.elements(single)
    gap = abs(((energies[1:] - energies[0])[table.mode] * table.step).sum(1))
    size = abs(coefficients)
    return size**2 / np.maximum(gap, size).clip(1e-300) * (table.step.sum(1) != 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced_sums(idle: _Idle, coefficients: Array) -> Array:
    return _from_the_host(idle, coefficients)[0]


@_traced_sums.defjvp
def _with_slopes(idle: _Idle, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    energies, slopes = _from_the_host(idle, *primals)
    return energies, (slopes * tangents[0][:, None]).sum(2).real


def _from_the_host(idle: _Idle, coefficients: Array) -> tuple[Array, Array]:
    """Which states matter depends on the numbers, so no compiled program can find them."""
    real = jnp.finfo(coefficients.dtype).dtype

    def solve(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = _sums(idle, rows)
        energies = np.where(found.errors > _ROUGHEST_TRACED, np.nan, found.energies)
        return energies, found.slopes

    points, terms = coefficients.shape
    energies = jax.ShapeDtypeStruct((points, len(idle.signs)), real)
    slopes = jax.ShapeDtypeStruct((points, len(idle.signs), terms), coefficients.dtype)
    return call_on_host(solve, (energies, slopes), coefficients)

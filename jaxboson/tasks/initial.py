"""An initial state on a basis: the kets whose outer products add up to it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxboson.errors import InputError
from jaxboson.model import states
from jaxboson.model.equation import ladder_tops
from jaxboson.model.inputs import checks
from jaxboson.model.inputs.arrays import fock_levels
from jaxboson.model.states import State, Stationary, Thermal, Whole
from jaxboson.model.system import Model
from jaxboson.numerics import Array, combine, frozen, join, squared, take
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks import settling
from jaxboson.tasks.question import Factors, Needs
from jaxboson.trees import remembered

_TINY = 1e-20


def check(state: State, model: Model) -> None:
    if isinstance(state, Stationary):
        return settling.check(model)
    if isinstance(state, Whole):
        state.columns.check(model.levels, "state")
        return
    checks.among([*dict(state.fixed), *state.free], model.levels, "state")
    for (mode, given), top in zip(model.levels.items(), ladder_tops(model), strict=True):
        level = states.highest_levels(state).get(mode, 0)
        if level >= (given or top):
            raise InputError(
                f"state.{mode} is level {level}, but the mode's {given or top} levels end at "
                f"{(given or top) - 1}; raise its levels or lower the state"
            )


def needs(state: State, model: Model, tolerance: float) -> Needs:
    if isinstance(state, Stationary):
        return Needs({}, None)
    if isinstance(state, Whole):
        return Needs({}, int(_occupied(state, model).sum(1).max()))
    highest = states.highest_levels(state)
    levels = {mode: level + 1 for mode, level in highest.items()} | states.tail_levels(state, model, tolerance)
    return Needs(levels, None if state.free else sum(highest.values()))


def factors(state: State, model: Model, least: float) -> Factors:
    if isinstance(state, Stationary):
        return settling.start(model, least)
    if isinstance(state, Whole):
        return {tuple(model.levels): (_occupied(state, model), abs(state.columns.matrix.data) ** 2)}
    found: Factors = {}
    given = dict(state.fixed) | state.free
    needed = needs(state, model, least).levels
    for mode, top in zip(model.levels, ladder_tops(model), strict=True):
        if (factor := given.get(mode)) is not None:
            count = min(needed[mode], top)
            if isinstance(factor, Thermal):
                weights = states.populations(factor, model, mode, count)
            else:
                weights = squared(states.amplitudes(factor, count))
            found[mode,] = np.arange(count)[:, None], weights.max(0)
    return found


class Initial(NamedTuple):
    """ρ = Σ_b weights[b]·|ket_b⟩⟨ket_b|. The weights are about 1, and have the derivative that √p lacks at 0."""

    kets: Callable[[Array], Array]
    """[P, D, columns] of these columns."""
    weights: Array
    lost: Array
    """[P]: the probability that the basis cut off."""
    settled: settling.Settled | None = None


def prepare(state: State, model: Model, basis: Basis) -> Initial:
    if isinstance(state, Stationary):
        # ρ = ((ρ + 1)² − (ρ − 1)²)/4, which needs no eigenvectors and so has every derivative.
        found = settling.settled(model, basis)
        identity = np.eye(basis.size)
        columns = join([found.rho + identity, found.rho - identity], 2) / 2
        signs = np.repeat([[1.0, -1]], basis.size, 1)
        return Initial(lambda b: take(columns, b, 2), signs, np.zeros(1), found)
    if isinstance(state, Whole):
        entries = state.columns.matrix
        row = basis.find(_occupied(state, model))
        whole = np.zeros((1, basis.size, entries.shape[1]), complex)
        whole[0, row[row >= 0], entries.col[row >= 0]] = entries.data[row >= 0]
        kept = squared(whole).sum((1, 2))
        return Initial(lambda b: take(whole, b, 2) / (kept + _TINY) ** 0.5, np.ones((1, whole.shape[2])), 1 - kept)
    factors = dict(state.fixed) | state.free
    warm = tuple(k for k, mode in enumerate(basis.modes) if isinstance(factors.get(mode), Thermal))
    column, distinct, within = _columns(basis, warm)
    levels = basis.states
    amplitude = 1.0 * (levels[None, :, [k for k, mode in enumerate(basis.modes) if mode not in factors]].sum(2) == 0)
    chance = np.ones((1, len(distinct)))
    for k, mode in enumerate(basis.modes):
        factor = factors.get(mode)
        if isinstance(factor, Thermal):
            chance = chance * take(states.populations(factor, model, mode, basis.levels[k]), distinct[:, warm.index(k)])
        elif factor is not None:
            amplitude = amplitude * take(states.amplitudes(factor, basis.levels[k]), levels[:, k])
    kept = (chance * combine(within, squared(amplitude))).sum(1)
    chance = chance / (kept[:, None] + _TINY)
    size = frozen(chance) + _TINY

    def kets(columns: Array) -> Array:
        return amplitude[..., None] * (columns == column[:, None]) * take(size**0.5, columns)[:, None] + 0j

    return Initial(kets, chance / size, 1 - kept)


@remembered
def _columns(basis: Basis, warm: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, scipy.sparse.csr_array]:
    """Each set of the thermal modes' levels has its own ket: each state's ket, each ket's levels, and its states."""
    distinct = np.zeros((1, 0), int)
    column = np.zeros(basis.size, int)
    if warm:
        distinct, column = np.unique(basis.states[:, warm], axis=0, return_inverse=True)
    return (
        column.ravel(),
        distinct,
        scipy.sparse.csr_array((np.ones(basis.size), (column.ravel(), np.arange(basis.size)))),
    )


def is_whole(lost: Array, tolerance: float) -> Array:
    return lost.max() <= max(tolerance, 100 * np.finfo(lost.dtype).eps)


def review(lost: np.ndarray, tolerance: float) -> None:
    if not is_whole(lost, tolerance):
        raise InputError(
            f"state: the levels or max_excitations cut off {np.max(lost):.2g} of it, which is more than the "
            "tolerance; raise them"
        )


def _occupied(state: Whole, model: Model) -> np.ndarray:
    return fock_levels(state.columns.matrix.row, state.columns.check(model.levels, "state"))

"""An initial state on a basis: the kets whose outer products add up to it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson.errors import InputError
from jaxboson.model import checks, states
from jaxboson.model.arrays import fock_levels
from jaxboson.model.states import State, Thermal, Whole
from jaxboson.model.system import Model
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import squared
from jaxboson.solver.task import Needs


class StateTable(NamedTuple):
    occupations: Any
    """[D, modes]"""
    column: Any
    """[D]: the ket that each state belongs to. Each set of the thermal modes' levels has its own."""
    columns: Any
    """[B]: 0, 1, …"""


def check(state: State, model: Model) -> None:
    if isinstance(state, Whole):
        state.columns.check(model.levels, "state")
        return
    checks.among([*dict(state.fixed), *state.free], model.levels, "state")
    for (mode, given), top in zip(model.levels.items(), model._ladder_tops(), strict=True):
        level = states.highest_levels(state).get(mode, 0)
        if level >= (given or top):
            raise InputError(
                f"state.{mode} is level {level}, but the mode's {given or top} levels end at "
                f"{(given or top) - 1}; raise its levels or lower the state"
            )


def needs(state: State, model: Model, tolerance: float) -> Needs:
    if isinstance(state, Whole):
        return Needs({}, int(_occupied(state, model).sum(1).max()))
    highest = states.highest_levels(state)
    levels = {mode: level + 1 for mode, level in highest.items()} | states.tail_levels(state, model, tolerance)
    return Needs(levels, None if state.free else sum(highest.values()))


def table(state: State, basis: Basis) -> StateTable:
    thermal = [] if isinstance(state, Whole) else [m for m, v in state.free.items() if isinstance(v, Thermal)]
    if not thermal:
        return StateTable(basis.states, np.zeros(basis.size, np.int32), np.arange(1))
    mixed = basis.states[:, [basis.modes.index(mode) for mode in thermal]]
    distinct, column = np.unique(mixed, axis=0, return_inverse=True)
    return StateTable(basis.states, column.ravel().astype(np.int32), np.arange(len(distinct)))


def kets(state: State, table: StateTable, model: Model, basis: Basis) -> tuple[Array, Array]:
    """[D, B] kets of total norm 1, and the probability that the basis cut off."""
    if isinstance(state, Whole):
        entries, row = state.columns.matrix, basis.find(_occupied(state, model))
        columns = np.zeros((basis.size, entries.shape[1]), complex)
        columns[row[row >= 0], entries.col[row >= 0]] = entries.data[row >= 0]
        found = jnp.asarray(columns)
    else:
        amplitude = jnp.ones(basis.size, complex)
        named = {*dict(state.fixed), *state.free}
        empty = [k for k, mode in enumerate(basis.modes) if mode not in named]
        for k, (mode, levels) in enumerate(basis.levels_by_mode.items()):
            if mode in named:
                amplitude *= states.amplitudes(state, model, mode, levels)[table.occupations[:, k]]
        amplitude *= (table.occupations[:, np.array(empty, int)] == 0).all(1)
        found = jnp.where(table.column[:, None] == table.columns, amplitude[:, None], 0)
    kept = squared(found).sum()
    return found / jnp.sqrt(kept.clip(1e-30)), 1 - kept


def review(lost: np.ndarray, tolerance: float) -> None:
    if np.max(lost) > max(tolerance, 1e-12):
        raise InputError(
            f"state: the levels or max_excitations cut off {np.max(lost):.2g} of it, which is more than the "
            "tolerance; raise them"
        )


def _occupied(state: Whole, model: Model) -> np.ndarray:
    return fock_levels(state.columns.matrix.row, state.columns.check(model.levels, "state"))

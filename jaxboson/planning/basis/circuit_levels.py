"""How many levels of each circuit the basis may choose from. There are more for as long as it reaches the last."""

import dataclasses

import numpy as np

from jaxboson.model import circuit
from jaxboson.model.ladder import MAX_LEVELS
from jaxboson.model.mode import Extended, Mode, Tuned
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.planning.basis import weights
from jaxboson.planning.basis.limits import Limits
from jaxboson.planning.basis.selection import Selection, error_at_the_top, select_basis
from jaxboson.planning.basis.weights import SHARE, Sensitivity
from jaxboson.planning.pilot import Pilot
from jaxboson.planning.request import Request
from jaxboson.trees import changed, recast

Tops = tuple[tuple[str, int], ...]
_FEWEST_ABOVE_THE_WELL = 24


def select_with_circuits(request: Request, limits: Limits) -> tuple[Selection, Limits]:
    """The selection, and the limits within which it was made."""
    while True:
        selection = select_basis(request, limits)
        if not (tops := _higher_tops(selection, limits)):
            return _with_tops_watched(selection, limits), limits
        problem = request.problem._replace(model=with_tops(request.problem.model, tops))
        request = dataclasses.replace(request, problem=problem, start=None)
        limits = Limits(request.problem, request.tolerance, request.settings.max_excitations)


def _higher_tops(selection: Selection, limits: Limits) -> Tops:
    trial = selection.pilot.trial
    model = trial.problem.model
    if not isinstance(model, Network):
        return ()

    def is_reached(mode: Mode, top: int) -> bool:
        tolerance = trial.request.tolerance
        if circuit.is_tabulated(mode):  # leaving the tables costs much, so only a sure miss does it
            return error_at_the_top(selection.pilot, limits, np.array(limits.modes) == mode.name) > tolerance
        return _leak(selection.pilot, limits, mode.name, top) > SHARE * tolerance

    tops = []
    for mode, top in zip(model.modes, limits.tops, strict=True):
        is_free = mode.ej is not None and not mode.levels and not isinstance(mode, Tuned)
        if is_free and top < MAX_LEVELS and is_reached(mode, top):
            tops.append((mode.name, min(max(4 * top // 3, _FEWEST_ABOVE_THE_WELL), MAX_LEVELS)))
    return tuple(tops)


def _leak(pilot: Pilot, limits: Limits, mode: str, top: int) -> float:
    """Duhamel's bound on what leaves the last two levels. By parity, one of them may be empty."""
    basis = pilot.trial.basis
    weight = weights.measured(pilot).weight @ (basis.states[:, basis.modes.index(mode)] >= top - 2)
    scales = pilot.trial.sketch.time_scales
    radians = 1.0 if pilot.trial.request.question.timeless else (scales.length * scales.strength).sum(1).max()
    sensitivity = Sensitivity.of(pilot, limits.needs.norm)
    return float(sensitivity.bound * weight * radians**2 + sensitivity.typical * weight**0.5)


def _with_tops_watched(selection: Selection, limits: Limits) -> Selection:
    """Weight can leave a plan's basis through a circuit's last levels too."""
    trial = selection.pilot.trial
    model = trial.problem.model
    if selection.edge is None or not isinstance(model, Network):
        return selection
    is_open = np.array([circuit.is_diagonalised(mode) and not mode.levels for mode in model.modes])
    at_a_top = (trial.basis.states >= np.array(limits.tops) - 2) & is_open
    return selection._replace(edge=selection.edge | at_a_top.any(1))


def with_tops(model: Model, tops: Tops) -> Model:
    known = dict(tops)
    if not isinstance(model, Network) or not known:
        return model

    def extended(mode: Mode) -> Mode:
        return recast(Extended, mode, top=known[mode.name], ng=0.0 if circuit.is_tabulated(mode) else mode.ng)

    return changed(model, modes=tuple(extended(mode) if mode.name in known else mode for mode in model.modes))


def tops_of(model: Model) -> Tops:
    return tuple((mode.name, mode.top) for mode in getattr(model, "modes", ()) if getattr(mode, "top", None))

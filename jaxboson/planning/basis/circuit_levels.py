"""How many levels of each circuit the basis may choose from. There are more for as long as it reaches the last."""

import dataclasses

import numpy as np

from jaxboson.model.modes import circuit
from jaxboson.model.modes.ladder import MAX_LEVELS
from jaxboson.model.modes.mode import Extended, Mode, Tuned
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.planning.basis import weights
from jaxboson.planning.basis.limits import Limits
from jaxboson.planning.basis.selection import Selection, error_at_the_top, select_basis
from jaxboson.planning.basis.weights import SHARE, Sensitivity
from jaxboson.planning.loop import ErrorSource
from jaxboson.planning.pilot import Pilot
from jaxboson.planning.request import Request
from jaxboson.trees import changed, recast

Tops = tuple[tuple[str, int], ...]
_FEWEST_ABOVE_THE_WELL = 24


class CircuitLevels(ErrorSource):
    """It holds the basis that was selected from the circuits' present levels, and the limits that those set."""

    def __init__(self, request: Request, limits: Limits) -> None:
        self.request = request
        self.limits = limits
        self._select()

    def error(self) -> float:
        return max(self._errors.values(), default=0.0)

    def allowed(self) -> float:
        return SHARE * self.request.tolerance

    def tighten(self) -> bool:
        request = self.request
        tops = dict(zip(self.limits.modes, self.limits.tops, strict=True))
        reached = [mode for mode, error in self._errors.items() if error > self.allowed()]
        if not reached:
            return False
        raised = tuple((mode, _next_top(tops[mode])) for mode in reached)
        problem = request.problem._replace(model=with_tops(request.problem.model, raised))
        self.request = dataclasses.replace(request, problem=problem, start=None)
        self.limits = Limits(self.request.problem, request.tolerance, request.settings.max_excitations)
        self._select()
        return True

    def _select(self) -> None:
        limits = self.limits
        selection = select_basis(self.request, limits)
        self.selection = _with_tops_watched(selection, limits)
        model = self.request.problem.model
        modes = zip(model.modes, limits.tops, strict=True) if isinstance(model, Network) else ()
        self._errors = {
            mode.name: _error(selection.pilot, limits, mode, top) for mode, top in modes if _may_rise(mode, top)
        }


def _may_rise(mode: Mode, top: int) -> bool:
    return mode.ej is not None and not mode.levels and not isinstance(mode, Tuned) and top < MAX_LEVELS


def _next_top(top: int) -> int:
    return min(max(4 * top // 3, _FEWEST_ABOVE_THE_WELL), MAX_LEVELS)


def _error(pilot: Pilot, limits: Limits, mode: Mode, top: int) -> float:
    """Leaving the tables costs much, so a tabulated circuit's error counts only once it passes the whole tolerance."""
    if circuit.is_tabulated(mode):
        return SHARE * error_at_the_top(pilot, limits, np.array(limits.modes) == mode.name)
    return _leak(pilot, limits, mode.name, top)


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

"""From what is sent to what is solved: pulses through their lines, and circuits with the range of their flux."""

import math
from typing import Any

import numpy as np

from jaxboson.errors import InputError
from jaxboson.model import circuit, flux, mathieu
from jaxboson.model.delivery import through_lines
from jaxboson.model.drives import Drive, drives_of
from jaxboson.model.equation import model_signals
from jaxboson.model.mode import Mode, Swing, Tuned
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.solver.timeline import Sources, cut
from jaxboson.tasks.dressed import with_dressed_carriers
from jaxboson.tasks.question import Problem
from jaxboson.trees import changed, recast

Swings = tuple[tuple[str, Swing], ...]


def delivered(problem: Problem, tolerance: float, headroom: float) -> Problem:
    """For concrete numbers, whose swing may grow by the headroom."""
    model = through_lines(problem.model)
    if not isinstance(model, Network) or not any(pulse.kind == "flux" for pulse in model.pulses):
        return problem._replace(model=model)
    duration, plain = problem.final_time(), [_plain(mode) for mode in model.modes]
    sent: Any = changed(model, modes=tuple(plain), pulses=tuple(p for p in model.pulses if p.kind == "flux"))
    timeline = cut(model_signals(with_dressed_carriers(sent), duration, 0.0), duration[:, :0], duration, False)
    turns = (timeline.lengths[..., None] * (timeline.tones.bandwidth + abs(timeline.tones.carrier))).max()
    pieces, drives, swings = np.arange(timeline.lengths.shape[1]), drives_of(sent), []
    # Uneven times, so that a carrier is met in all its phases.
    fractions = np.append(1, np.arange(int(np.clip(64 * turns, 16, 2048))) * (5**0.5 - 1) / 2 % 1)
    sources = Sources(timeline, pieces, np.tile(fractions, (len(pieces), 1)))
    for mode in plain:
        if own := [k for k, drive in enumerate(drives) if drive.target == mode.name]:
            added, pulsed = sources.total(*own), Drive("flux", mode.name) in drives
            if not np.isfinite(added).all():
                raise InputError(f"the flux on {mode.name} is NaN or infinite; check the shape over the whole pulse")
            ends = np.append(added.reshape(len(added), -1), 0 * added[:, 0, :1], 1)
            between = ends.min(1, keepdims=True) + np.ptp(ends, axis=1, keepdims=True) * np.linspace(0, 1, 65)
            depths = circuit.depth(mode, between)
            circuit.require_room(mode, depths, "under its flux pulses" if pulsed else "under its flux noise")
            needed = problem.question.needs(model, tolerance).levels.get(mode.name, 1) + 1
            swings.append((mode.name, _swing(mode, model, depths, duration.max(), tolerance, headroom, needed)))
    return problem._replace(model=with_swings(model, tuple(swings)))


def with_swings(model: Model, swings: Swings) -> Model:
    model, known = through_lines(model), dict(swings)
    if not isinstance(model, Network) or not known:
        return model
    return changed(
        model, modes=tuple(recast(Tuned, m, swing=known[m.name]) if m.name in known else m for m in model.modes)
    )


def swings_of(model: Model) -> Swings:
    return tuple((mode.name, mode.swing) for mode in getattr(model, "modes", ()) if isinstance(mode, Tuned))


def _plain(mode: Mode) -> Mode:
    return recast(Mode, mode) if isinstance(mode, Tuned) else mode


def _swing(
    mode: Mode, network: Network, depths: np.ndarray, duration: float, tolerance: float, headroom: float, needed: int
) -> Swing:
    """With as many terms as keep the phase of what they leave out well below the tolerance, in the lowest levels."""
    margin = 0.002 * depths.min() + (0.02 + (headroom - 1) / 2) * np.ptp(depths)
    low, high = (
        max(depths.min() - margin, 0.9 * depths.min(), mathieu.LOWEST),
        min(depths.max() + margin, mathieu.HIGHEST),
    )
    levels, found = min(max(mode.levels or 0, needed, 3), mathieu.in_the_well(depths.min())), flux.series(low, high)
    strengths = [c.strength for c in network.couplings if mode.name in c.modes]
    strengths += [
        p.amplitude for p in network.pulses if p.kind == "coupling" or (p.kind, p.mode) == ("drive", mode.name)
    ]
    phase, allowed = 2 * math.pi * duration, max(tolerance / 10, 1e-9)
    strength = phase * max((np.max(np.abs(s)) for s in strengths), default=0) / circuit.idle(mode).charge[:, 0].min()

    def terms(table: np.ndarray, scale: float) -> int:
        left = np.cumsum(abs(table).max(1)[::-1])[::-1] * scale
        return int(np.clip(np.count_nonzero(left > max(allowed, 1e-12 * left[0])) - 1, 1, flux.MOST_TERMS))

    energies = terms(found.energies[:, :levels], phase * np.max(mode.ec))
    charges = max(
        terms(found.charge[:, : levels - 1], strength), terms(found.motion[:, :1], 0.1 * np.ptp(depths) / low) + 1
    )
    return Swing(float(low), float(high), energies, charges)

"""How much loss a run meets, from the time that its vectors spend in each state."""

import math
from typing import NamedTuple

import numpy as np

from jaxboson.numerics import squared
from jaxboson.planning.former.trial import Answer, Trial
from jaxboson.solver.former.channels import bind_channels
from jaxboson.solver.tables import constant_table


class Exposure(NamedTuple):
    """Each has an entry for every point."""

    chance: np.ndarray
    """Of a jump."""
    rate: np.ndarray
    """At which a second jump would follow it."""
    effect: np.ndarray
    """What the jumps typically do to a value."""
    phase: np.ndarray
    """The radians that the state turns by."""
    duration: np.ndarray

    @property
    def second_chance(self) -> np.ndarray:
        return self.rate * self.duration


def exposure(trial: Trial, survey: Answer) -> Exposure:
    terms, occupancy, duration = trial.lowered.terms, survey.occupancy, trial.pace.length.sum(1)
    table = constant_table(terms.structure.constant, trial.basis)
    energies = terms.constant[:, table.diagonal_term].real @ table.diagonal_unit
    chance = rate = 0 * duration
    if terms.structure.jumps:
        channels = bind_channels(terms, trial.basis)
        jumps, widest = channels.table, channels.table.terms.shape[1]
        # L†L is at most its diagonal times the number of terms in L.
        strengths = widest * terms.rates[:, jumps.channel] * squared(terms.jumps)
        loss = strengths @ jumps.element**2
        landing = sum(
            s * ((loss[:, to] * occupancy) @ e**2)
            for s, to, e in zip(strengths.T, jumps.target, jumps.element, strict=True)
        )
        chance = (loss * occupancy).sum(1)
        rate = np.maximum((loss**2 * occupancy).sum(1), landing) / chance.clip(1e-30)
    phase = 2 * math.pi * np.sqrt(duration * (energies**2 * occupancy).sum(1))
    return Exposure(chance, rate, survey.scales.typical * chance, phase, duration)

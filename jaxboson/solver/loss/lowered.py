"""What every treatment starts from, and the steps that all of them share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal

import numpy as np
from jaxtyping import Complex, Float

from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, namespace, squared
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.equations.channels import Channels, bind_channels
from jaxboson.solver.equations.equation import Equation, damped, schrodinger
from jaxboson.solver.equations.timeline import Timeline
from jaxboson.solver.readings.interfaces import Integrand, Reader
from jaxboson.solver.readings.probe import Probe
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.steps.evolution import Evolution, Evolved
from jaxboson.solver.steps.grid import Grid
from jaxboson.trees import Remembering

DIRECTIONS = 4
"""A final state is projected on so many random directions."""


@dataclasses.dataclass(frozen=True, eq=False)
class Lowered(Remembering):
    """A problem as arrays, on one basis."""

    basis: Basis
    terms: Terms
    timeline: Timeline
    probe: Probe

    @property
    def lossless(self) -> Equation:
        return self.once("lossless", lambda: schrodinger(self.terms, self.timeline, self.basis))

    @property
    def damped(self) -> Equation:
        return self.once("damped", lambda: damped(self.lossless, self.channels, self.probe.backward))

    @property
    def channels(self) -> Channels:
        return self.once("channels", lambda: bind_channels(self.terms, self.basis))

    def asking(self, probe: Probe) -> "Lowered":
        return self if probe is self.probe else self.replace(probe=probe)


def evolve_probe(
    equation: Equation,
    probe: Probe,
    grid: Grid,
    backend: Backend,
    y: Array,
    kick: Callable[[Array], Array],
    *,
    readers: tuple[Reader, ...],
    integrand: Integrand | None = None,
    nodes: Literal["ends", "steps", "quadrature"] = "ends",
    slices: np.ndarray | None = None,
) -> list[Evolved]:
    """Evolves y through the probe's marks, and through its kick if it has one. See `Evolution` for the rest."""
    timeline = equation.timeline
    evolution = functools.partial(
        Evolution,
        grid=grid,
        backend=backend,
        readers=readers,
        integrand=integrand,
        nodes=nodes,
        slices=slices,
        marks=timeline.marks if probe.series else None,
        backward=probe.backward,
    )
    if not probe.kicks:
        return evolution(equation, shape=y.shape)(y)

    kick_edge = timeline.marks[:, :1]
    before = evolution(equation.replace(timeline=timeline.between(0, kick_edge)), shape=y.shape)
    at_the_kick = before(y)
    kicked = [kick(copy.final) for copy in at_the_kick]
    rest = equation.replace(timeline=timeline.between(kick_edge, len(grid.counts)))
    after = evolution(rest, shape=kicked[0].shape, layout=before.layout)
    return after.resume(kicked, [copy.totals for copy in at_the_kick])


def chunked(count: int, chunk: int) -> np.ndarray:
    """[rounds, chunk]: the numbers below `count`, and beyond it where the last chunk is not full."""
    return np.arange(count + -count % chunk).reshape(-1, chunk)


def norm(state: Array) -> Float[Array, "P 1"]:
    return squared(state).reshape(len(state), -1).sum(1, keepdims=True) ** 0.5


def projections(state: Complex[Array, "P D B"], columns: Array) -> Complex[Array, "P directions"]:
    """Each is about as large as the state's norm. Only planning needs them, so a traced state has none."""
    if namespace(state) is not np:
        return np.zeros((1, DIRECTIONS))
    by_column = random_phases(state.shape[1]) @ state
    return (by_column * random_phases(int(columns.max()) + 2)[:, columns + 1]).sum(2)


@functools.lru_cache(maxsize=16)
def random_phases(size: int) -> Complex[np.ndarray, "directions size"]:
    """Squares modulo a prime pass for random numbers, and the first ones do not depend on the size."""
    index = np.arange(size)
    squares = (index % 4093) ** 2 % 4093
    return cis(squares * np.array([[0.137], [0.291], [0.419], [0.743]]) + index * 0.31)

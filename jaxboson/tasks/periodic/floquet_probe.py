"""What the solver evolves for `Floquet`: every state, through one period at each of some fractions of the drive.

The fractions are Chebyshev's points, and are played one after another. The propagator is a smooth function of the
fraction, so they give it along the whole ramp, however narrow a crossing is.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import chebyshev

from jaxboson.callbacks import call_on_host
from jaxboson.numerics import Array, dagger, dot, frozen, join, namespace, spread
from jaxboson.solver.readings.probe import Outputs, Scales
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks import observables
from jaxboson.tasks.dynamics.propagator import PropagatorProbe
from jaxboson.tasks.idle.dressed import Dressed
from jaxboson.tasks.observables import Observable
from jaxboson.tasks.periodic.branches import Branch, Ramp
from jaxboson.trees import is_traced

MOST_CROSSINGS = 32
"""So many are listed for each state."""
_SENSITIVITY = 0.01
"""In GHz: what the weight in a state typically does to a quasienergy."""


class Staircase(NamedTuple):
    """The steps of amplitude by which the ramp is played."""

    period: Float[Array, "P 1"]
    nodes: int
    periods: int
    """In each step. With more than one, that in the middle is read."""
    samples: int
    """How often the period is read, for the means of observables."""

    @property
    def fractions(self) -> Float[np.ndarray, " nodes"]:
        return (1 + chebyshev.chebpts2(self.nodes)) / 2

    @property
    def duration(self) -> Float[Array, "P 1"]:
        return self.period * (self.nodes * self.periods)

    @property
    def readings(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times in periods, and which of them is each node's start, samples and end."""
        starts = self.periods * np.arange(self.nodes) + (self.periods - 1) / 2
        times, which = np.unique(starts[:, None] + np.arange(self.samples + 1) / self.samples, return_inverse=True)
        return times, which.reshape(self.nodes, -1)


class _Followed(NamedTuple):
    """At one point, or with a leading axis of them."""

    vectors: Complex[Array, "states fractions D"]
    turns: Float[Array, "states fractions"]
    crossings: Float[Array, "states crossings columns"]
    """The fraction, the gap in turns, and the partner's level in each mode. Rows to spare are NaN."""
    lost_at: Float[Array, " states"]
    populations: Float[Array, " D"]
    resolvents: Complex[Array, "states fractions D D"]
    """Only derivatives need them, and they are empty otherwise."""


class FloquetProbe(PropagatorProbe):
    listed = False

    def __init__(
        self,
        stairs: Staircase,
        basis: Basis,
        dressed: Dressed,
        operators: Sequence[Observable],
        fractions: np.ndarray,
        resolution: float,
    ) -> None:
        super().__init__(np.eye(basis.size, dtype=complex), stairs.period * stairs.readings[0], pure=True)
        self.stairs = stairs
        self.basis = basis
        self.dressed = dressed
        self.labels = dressed.weights
        self.fractions = fractions
        self.resolution = resolution
        matrices = [observables.matrix(operator, basis) for operator in operators]
        self.operators = [matrix.toarray() for matrix in matrices]
        self.norm = max(map(observables.norm_of, matrices), default=0.0)

    def scales(self, values: Array) -> Scales:
        return Scales(1.0, max(self.norm, 1.0), max(self.norm**0.5, _SENSITIVITY))

    def finish(self, reading: Complex[Array, "P marks D D"]) -> Outputs:
        """The values are [P, 1 + observables, states, fractions], with the shifts first."""
        period = self.stairs.period
        propagator, *means = self._series(reading)
        idle = self.dressed.energies(np.eye(self.dressed.shifts.shape[1]))
        inputs = propagator, self.dressed.states, idle * period, self.resolution * period[:, 0]
        followed = self._followed(*(frozen(spread(part, len(reading))) for part in inputs))

        polynomials = chebyshev.chebvander(2 * self.fractions - 1, self.stairs.nodes - 1)
        at_stops = [dot(polynomials, series.swapaxes(1, 2)).swapaxes(1, 2)[:, None] for series in (propagator, *means)]
        vectors = _with_derivatives(followed, at_stops[0])
        eigenvalues, *values = (_mean(matrices, vectors) for matrices in at_stops)
        xp = namespace(eigenvalues)
        turns = followed.turns - xp.angle(eigenvalues * frozen(eigenvalues).conj()) / (2 * math.pi)
        shifts = turns / period[..., None] - idle[..., None]

        # The last terms of a series show what it leaves out.
        last = [_mean(series[:, None, -2:, None], followed.vectors[:, :, None]) for series in (propagator, *means)]
        last[0] = last[0] / (2 * math.pi * period[..., None, None])
        left_out = abs(frozen(xp.stack(last, 1))).reshape(len(reading), -1).max(1, keepdims=True)
        is_gap = np.arange(followed.crossings.shape[-1]) == 1
        return Outputs(
            values=xp.stack([shifts + 0j, *values], 1),
            crossings=followed.crossings / frozen(period)[..., None, None] ** is_gap,
            doubts=join([left_out, followed.lost_at]),
            occupancy=followed.populations * self.stairs.duration,
        )

    def _series(self, reading: Array) -> list[Complex[Array, "P terms D D"]]:
        """Of one period's propagator, and of each observable's mean over it in the Heisenberg picture."""
        xp = namespace(reading)
        within = reading[:, self.stairs.readings[1]]
        since_start = dot(within[:, :, 1:], xp.linalg.inv(within[:, :, :1]))
        # RK4 loses a little of the norm, which a step of Newton's iteration restores.
        unitary = dot(since_start, 1.5 * np.eye(self.size) - dot(dagger(since_start), since_start) / 2)
        at_nodes = [unitary[:, :, -1], *(dot(dagger(unitary), dot(o, unitary)).mean(2) for o in self.operators)]
        fit = np.linalg.inv(chebyshev.chebvander(2 * self.stairs.fractions - 1, self.stairs.nodes - 1))
        return [dot(fit, table.swapaxes(1, 2)).swapaxes(1, 2) for table in at_nodes]

    def _followed(self, *inputs: Array) -> _Followed:
        """Where the steps must be short depends on the numbers, so no compiled program can take them."""
        if not is_traced(inputs):
            return self._on_host(False, *inputs)
        series, states = inputs[:2]
        points, size, count = states.shape
        real = np.finfo(series.dtype).dtype
        stops = points, count, len(self.fractions)
        shapes = _Followed(
            vectors=jax.ShapeDtypeStruct((*stops, size), series.dtype),
            turns=jax.ShapeDtypeStruct(stops, real),
            crossings=jax.ShapeDtypeStruct((points, count, MOST_CROSSINGS, 2 + len(self.basis.modes)), real),
            lost_at=jax.ShapeDtypeStruct((points, count), real),
            populations=jax.ShapeDtypeStruct((points, size), real),
            resolvents=jax.ShapeDtypeStruct((*stops, size, size), series.dtype),
        )
        return call_on_host(functools.partial(self._on_host, True), shapes, *inputs)

    def _on_host(self, resolvents: bool, *inputs: Array) -> _Followed:
        doubles = (np.nan_to_num(np.asarray(part, np.result_type(part.dtype, float))) for part in inputs)
        points = [self._at_one_point(resolvents, *row) for row in zip(*doubles, strict=True)]
        return _Followed(*map(np.stack, zip(*points, strict=True)))

    def _at_one_point(
        self, resolvents: bool, series: np.ndarray, states: np.ndarray, turns: np.ndarray, resolution: float
    ) -> _Followed:
        ramp = Ramp(series)
        branches = [Branch(ramp, *start, resolution, self.fractions) for start in zip(states.T, turns, strict=True)]
        crossings = np.full((len(branches), MOST_CROSSINGS, 2 + len(self.basis.modes)), np.nan)
        for rows, branch in zip(crossings, branches, strict=True):
            for row, crossing in zip(rows, sorted(branch.crossings), strict=False):
                row[:] = crossing.fraction, crossing.gap, *self.basis.states[crossing.partner]
        stops = [branch.stops for branch in branches]
        return _Followed(
            vectors=np.array([[place.eigenstate for place in row] for row in stops]),
            turns=np.array([[place.turns for place in row] for row in stops]),
            crossings=crossings,
            lost_at=np.array([branch.lost_at for branch in branches]),
            populations=np.max([branch.populations for branch in branches], 0),
            resolvents=np.array([[place.resolvent for place in row] for row in stops] if resolvents else []),
        )


def _with_derivatives(followed: _Followed, propagators: Array) -> Complex[Array, "P states fractions D"]:
    """Perturbation theory in a change that is 0 gives the states two derivatives."""
    vectors = followed.vectors
    if not followed.resolvents.size:
        return vectors
    change = propagators - frozen(propagators)
    for _ in range(2):
        moved = dot(change, vectors[..., None])
        of_eigenvalue = dot(followed.vectors[..., None, :].conj(), moved)
        vectors = followed.vectors + dot(followed.resolvents, moved - of_eigenvalue * vectors[..., None])[..., 0]
    return vectors / (vectors * vectors.conj()).sum(-1, keepdims=True) ** 0.5


def _mean(matrices: Array, vectors: Array) -> Array:
    return (vectors.conj() * dot(matrices, vectors[..., None])[..., 0]).sum(-1)

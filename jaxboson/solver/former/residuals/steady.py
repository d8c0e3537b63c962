"""The state that a constant generator 𝓛 leaves alone: (𝓛 + rate·w·Tr) ρ = rate·w, for any w of trace 1.

Two different w agree only if there is one such state, and their distance measures the solve's error.
"""

import contextlib
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxboson.numerics import Array, dagger, dot, frozen, namespace, scan, spread, take
from jaxboson.solver.former import matrices
from jaxboson.solver.former.equation import Equation
from jaxboson.solver.former.grid import Nodes
from jaxboson.solver.former.leaps import dense_step
from jaxboson.solver.former.outcome import Outcome, Route
from jaxboson.solver.former.probe import Probe

DENSE_STATES = 20
RESTART = 100
_ROUNDS = 10
_LEAK, _DOUBLINGS = 0.01, 26
_ACCURACY = 1e5
"""Of the iteration, in units of round-off."""


def evolve(equation: Equation, probe: Probe, route: Route) -> Outcome:
    timeline, size = equation.timeline, equation.lossless.generator.diagonal.shape[1]
    # Every pulse starts before this piece and ends after it.
    piece, one = np.array([sum(cue.signal.start.shape[1] for cue in timeline.cues)]), np.ones((1, 1))
    node, rate = Nodes(piece, piece, one, one, one), frozen(equation.channels.loss()[0].mean(1))[:, None, None]
    rate = rate + (rate == 0)
    weights = np.random.default_rng(0).random((2, size)) ** 4
    trials = (weights / weights.sum(1, keepdims=True))[..., None] * np.eye(size)
    first, second = (_dense if size <= DENSE_STATES else _iterated)(equation, node, rate, trials)
    rho = (first + dagger(first))[:, None, ..., None] / 2
    doubt = namespace(first).nan_to_num(frozen(abs(first - second)).sum(2).max(1), nan=np.inf)
    occupancy = abs(first.diagonal(0, 1, 2))
    return Outcome(probe.read_matrices(rho, one), np.zeros((1, 4)), occupancy, doubt=doubt)


def _dense(equation: Equation, node: Nodes, rate: Array, trials: np.ndarray) -> list[Array]:
    size = len(trials[0])
    generator = dense_step(matrices.flat(equation, False), node, np.arange(size**2)[None])[:, 0]
    xp, found = namespace(generator), []
    for w in trials.reshape(2, -1, 1):
        matrix, right = generator + rate * w * np.eye(size).ravel(), spread(rate * w + 0j, len(generator))
        solution = np.nan * right
        with contextlib.suppress(np.linalg.LinAlgError):
            solution = xp.linalg.solve(matrix, right)
        found.append(solution.reshape(-1, size, size))
    return found


def _iterated(equation: Equation, node: Nodes, rate: Array, trials: np.ndarray) -> list[Array]:
    """By GMRES. Between jumps ρ follows Kρ + ρK†, which can be inverted, so only the jumps are iterated."""
    between = dense_step(equation.damped(False), node, np.arange(len(trials[0]))[None])[:, 0]
    jumps, xp = matrices.jump_matrix(equation.channels, False), namespace(between)
    weights, rate = spread(jumps.weight, len(between)), spread(rate, len(between))

    def of_point(k: Array, weight: Array, rate: Array) -> Array:
        undo = _inverse(frozen(k), rate[0, 0])

        def apply(w: np.ndarray, z: Array) -> Array:
            rho = undo(z)
            jumped = (weight * take(rho.ravel(), jumps.source.clip(0), 0)).sum(0).reshape(rho.shape)
            return dot(k, rho) + dot(rho, dagger(k)) + jumped + rate * w * rho.trace()

        return xp.stack([undo(_gmres(functools.partial(apply, w), xp.asarray(rate * w + 0j))) for w in trials])

    return list(xp.stack([of_point(*point) for point in zip(between, weights, rate, strict=True)], 1))


def _inverse(k: Array, rate: Array) -> Callable[[Array], Array]:
    """Nearly undoes ρ → Kρ + ρK†, by Smith's doubling. Under a drive K's eigenvectors are nearly parallel."""
    xp, shift, one = namespace(k), abs(k).sum(1).max() + rate, np.eye(len(k))
    leak = xp.maximum(_LEAK * rate, shift / 2 ** (_DOUBLINGS - 2))  # the ground state may not decay at all
    resolvent = xp.linalg.inv((shift + leak) * one - k)
    doublings = math.ceil(math.log2(shift / leak)) if xp is np else _DOUBLINGS
    powers = scan(lambda c, _: (dot(c, c), c), 2 * shift * resolvent - one, np.arange(doublings), xp is not np)[1]

    def undo(rho: Array) -> Array:
        first = -2 * shift * dot(dot(resolvent, rho), dagger(resolvent))
        return scan(lambda x, c: (x + dot(dot(c, x), dagger(c)), None), first, powers, xp is not np)[0]

    return undo


def _gmres(apply: Callable[[Array], Array], right: Array) -> Array:
    accuracy = float(np.finfo(right.dtype).eps * (_ACCURACY if right.dtype == np.complex128 else _ACCURACY / 3e3))
    if namespace(right) is not np:
        return jax.scipy.sparse.linalg.gmres(
            apply, right, tol=accuracy, restart=RESTART, maxiter=_ROUNDS, solve_method="incremental"
        )[0]
    from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

    operator = LinearOperator((right.size,) * 2, lambda z: apply(z.reshape(right.shape)).ravel(), dtype=complex)
    return gmres(operator, right.ravel(), rtol=accuracy, restart=RESTART, maxiter=_ROUNDS)[0].reshape(right.shape)

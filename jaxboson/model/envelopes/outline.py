"""A user's function as an envelope: its jumps, and how fast it changes where, are found by sampling it."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxboson.model.envelopes.functions import reads_tracers, sampler
from jaxboson.model.envelopes.signals import Envelope, Outline
from jaxboson.model.envelopes.sinusoids import Sinusoid, sinusoids
from jaxboson.model.envelopes.survey import holds_edge, inset, sample_times, survey, table_edges
from jaxboson.numerics import Array, frozen, join, namespace, pick, repeat, search, spread

MAX_JUMPS = 4096
_HALVINGS = 44
_NUDGE = 4e-7
_SMALL = 1e-3
"""A number is nudged by this fraction, which moves a jump by less than one sample."""
_SHARP = 5
_FINELY_SAMPLED = 3e-3
"""In radians from sample to sample. Above it, a jump in the third derivative could hide."""
_BLOCKS = 1024
_GRADES = (3e-2, 1e-4, 1e-8, 1e-14)
"""Steepness, relative to the largest, at which a zone ends. Below the last the function counts as constant."""


def function_envelope(function: Partial, duration: Array, outline: Outline | None) -> Envelope:
    """The envelope on 0 ≤ τ ≤ duration, which is [P, 1]. A plan gives the outline; otherwise it is found."""
    sample = sampler(function)
    length = frozen(duration)
    if outline:
        values = frozen(sample(sample_times(length, outline.samples)))
        resolved = outline.resolved
    else:
        values, resolved = survey(function, length)
    count = values.shape[1] - 1
    knots = table_edges(function)
    taus = sample_times(length, count)
    xp = namespace(values)
    gaps = values[:, 1:] - values[:, :-1]
    smooth = outline.smooth if outline else not len(knots) and _is_smooth(values, gaps)
    rounding = abs(gaps) <= inset(length) * abs(values).max(1, keepdims=True)
    gaps = xp.where(rounding | holds_edge(function, taus), 0, gaps)  # a table's own edges need not be found
    known_jumps = outline.jumps if outline else 0 if smooth else None
    jumps, crossed = _jumps(sample, spread(taus, len(values)), gaps, known_jumps)
    if jumps.size and reads_tracers(function):
        jumps = _following(sample, jumps, length / count)
    steepness = abs(gaps) * ~crossed
    # A smooth function is sampled too finely to have many periods. A plan's numbers might not keep it periodic.
    waves = [] if outline or smooth or len(knots) else sinusoids(sample, spread(taus, len(values)), values)
    cuts = outline.cuts if outline else _zone_ends(steepness, [] if smooth else _kinks(gaps, crossed), waves)
    zones = list(itertools.pairwise((0, *cuts, count)))

    def by_zone(statistic: Callable[[slice], Array]) -> Array:
        return xp.stack([statistic(slice(low, high + 1)).max(1) for low, high in zones], 1)

    peak = by_zone(lambda z: abs(values[:, z]))
    steepest = by_zone(lambda z: steepness[:, z.start : z.stop - 1])
    swing = by_zone(lambda z: abs(values[:, z] - values[:, z.start, None])) * length
    moving = (steepest > _GRADES[-1] * steepest.max(1, keepdims=True)) & (swing > 0) | xp.isnan(steepest)
    bandwidth = xp.where(moving, steepest * count / (math.pi * xp.where(moving, swing, 1)), 0)

    starts = np.array([[low / count for low, _ in zones]])
    inner = join([jumps, knots[None, (knots > 0) & (knots < length.max())]]) if len(knots) else jumps
    edges = join([duration * starts, xp.where(inner < length, inner, duration), duration])
    edges = xp.sort(edges, axis=1)
    middles = frozen(edges[:, 1:] + edges[:, :-1]) / 2
    zone = (middles[..., None] >= (length * starts)[:, None]).sum(2) - 1
    beside = 1e-12 if len(knots) else inset(length)  # a table's edges have been rounded as they were shifted

    def value(tau: Array, segment: Array) -> Array:
        # At a jump the function has two values; read the one inside the segment.
        low = pick(edges, segment)
        high = pick(edges, segment + 1)
        margin = beside * length[..., None]
        xp = namespace(tau, low)
        return sample(tau + frozen(xp.minimum(xp.maximum(tau, low + margin), high - margin).clip(margin) - tau))

    peak = pick(peak, zone)
    bandwidth = pick(bandwidth, zone)
    if len(knots):
        peak, bandwidth = map(np.maximum, (peak, bandwidth), _within_segments(sample, edges))
    found = outline or Outline(count, cuts, jumps.shape[1], resolved, smooth)
    envelope = Envelope(edges[:, None], peak[:, None], bandwidth[:, None], function=value, outline=found)
    if not waves:
        return envelope
    first_samples = np.array([0, *cuts])
    frequency = sum(wave.frequency * ((wave.first <= first_samples) & (first_samples < wave.last)) for wave in waves)
    return envelope._replace(frequency=pick(frequency, zone)[:, None])


def _is_smooth(values: np.ndarray, gaps: np.ndarray) -> bool:
    """A wave that turns by g in each gap has fourth differences of g⁴ times its size. A kink's are far larger."""
    steepest = abs(gaps).max(1)
    swing = abs(values - values[:, :1]).max(1)
    turn = steepest / np.where(swing > 0, swing, 1)
    # The times are rounded as well as the values.
    rounding = 32 * np.finfo(steepest.dtype).eps * (abs(values).max(1) + steepest * gaps.shape[1])
    fourth = abs(np.diff(gaps, 3)).max(1)
    return bool(np.all((turn < _FINELY_SAMPLED) & (fourth <= 100 * swing * turn**4 + rounding)))


def _zone_ends(steepness: np.ndarray, kinks: list[int], waves: list[Sinusoid]) -> tuple[int, ...]:
    of_waves = {end for wave in waves for end in (wave.first, wave.last)} - {0, steepness.shape[1]}
    return tuple(sorted({*_cuts(steepness.max(0)), *kinks, *of_waves}))


def _within_segments(sample: Callable[[Array], Array], edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The peak and the bandwidth of each, since a table's entry may be shorter than a sample."""
    lengths = np.diff(edges)
    fractions = np.linspace(0.05, 0.95, 4)
    values = sample(edges[:, :-1, None] + lengths[..., None] * fractions)
    slopes = abs(np.diff(values)).max(2) / np.where(lengths > 1e-11 * edges[:, -1:], 0.3 * lengths, np.inf)
    return abs(values).max(2), slopes / (math.pi * (abs(values - values[:, :1, :1]).max() or 1))


def _jumps(sample: Callable[[Array], Array], taus: Array, gaps: Array, most: int | None) -> tuple[Array, Array]:
    """[P, J]: the time of each jump, or infinity. Also whether each gap between samples holds one."""
    none = np.zeros((1, 0)), np.zeros((1, 1), bool)
    if most == 0:
        return none
    xp = namespace(gaps)
    sizes = abs(gaps)
    around = join([gaps[:, 1:2], gaps, gaps[:, -2:-1]])
    abruptness = xp.minimum(sizes, abs(gaps - around[:, :-2]) + abs(gaps - around[:, 2:]))
    tried = most
    if tried is None:
        isolated = (abruptness >= sizes) & (sizes > 1e-9 * sizes.max(1, keepdims=True))
        tried = min(int(isolated.sum(1).max()), MAX_JUMPS)
        abruptness = abruptness * isolated
    if not tried:
        return none
    suspects = xp.argsort(-abruptness, axis=1)[:, :tried]

    high, step = _bisect(sample, pick(taus, suspects), pick(taus, suspects + 1))
    real = step > pick(sizes, suspects) / 2
    places = xp.sort(xp.where(real, suspects, -1), axis=1) + 1
    seen = search(places, np.arange(gaps.shape[1] + 1)[None], gaps.shape[1] + 1)
    crossed = seen[:, 1:] > seen[:, :-1]
    jumps = xp.sort(xp.where(real, high, np.inf), axis=1)
    return jumps if most else jumps[:, : real.sum(1).max()], crossed


def _bisect(sample: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """The time just after the largest step between these times, and that step's size."""

    def halve(_: int, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at_low, at_high = ends
        middle = (low + high) / 2
        at_middle = frozen(sample(middle))
        left = abs(at_middle - at_low) > abs(at_high - at_middle)
        pairs = ((low, middle), (middle, high), (at_low, at_middle), (at_middle, at_high))
        return tuple(namespace(left).where(left, *pair) for pair in pairs)

    ends = low, high, frozen(sample(low)), frozen(sample(high))
    _, high, at_low, at_high = repeat(halve, _HALVINGS, ends, namespace(*ends) is not np)
    return high, abs(at_high - at_low)


def _following(sample: Callable[[Array], Array], jumps: Array, spacing: Array) -> Array:
    """The same times, with their derivatives by the function's numbers. JAX sees none in a comparison."""
    near = jnp.where(jnp.isfinite(jumps), jumps, spacing)
    pure, numbers = jax.closure_convert(sample, near)
    real = [k for k, number in enumerate(numbers) if jnp.issubdtype(number.dtype, jnp.floating)]
    flat, unravel = ravel_pytree([numbers[k] for k in real])

    @jax.custom_jvp
    def locate(flat: Array, numbers: list[Array], low: Array, high: Array) -> Array:
        moved = dict(zip(real, unravel(flat), strict=True))
        return _bisect(lambda t: pure(t, *(moved.get(k, n) for k, n in enumerate(numbers))), low, high)[0]

    @locate.defjvp
    def by_differences(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        flat = primals[0]
        rest = primals[1:]
        nudges = frozen(_NUDGE * (abs(flat) + _SMALL))
        above, below = (
            jax.vmap(lambda nudge: locate(flat + nudge, *rest))(jnp.diag(sign * nudges)) for sign in (1, -1)
        )
        slopes = (above - below) / (2 * nudges[:, None, None])
        if flat.dtype != np.float64:  # too few digits for more than to see that it moves
            slopes = jnp.where(slopes == 0, 0, np.nan)
        return locate(flat, *rest), (slopes * tangents[0][:, None, None]).sum(0)

    found = locate(flat, jax.lax.stop_gradient(numbers), near - spacing, near + spacing) if flat.size else near
    return jumps + (found - frozen(found))


def _kinks(gaps: np.ndarray, crossed: np.ndarray) -> list[int]:
    """The samples nearest to where the slope jumps, across which RK4 would be of second order."""
    bends = abs(np.diff(np.where(crossed, np.nan, gaps)))
    here = bends[:, 2:-2]
    around = bends[:, :-4] + bends[:, 4:]
    sharp = (
        (here > _SHARP * around) & (here > 1e-4 * abs(gaps).max()) & (here >= bends[:, 1:-3]) & (here > bends[:, 3:-1])
    )
    return (np.flatnonzero(sharp.any(0))[:MAX_JUMPS] + 3).tolist()


def _cuts(steepness: np.ndarray) -> tuple[int, ...]:
    """Where to cut a window that is mostly quiet, so that only its busy zones get short steps."""
    blocks = np.pad(steepness.reshape(_BLOCKS, -1).max(1), 1)
    blocks = np.maximum.reduce([blocks[:-2], blocks[1:-1], blocks[2:]])
    grade = (blocks[:, None] < blocks.max() * np.array(_GRADES)).sum(1)
    if np.mean(grade == 0) > 1 / 8:
        return ()
    return tuple(((np.flatnonzero(np.diff(grade)) + 1) * (len(steepness) // _BLOCKS)).tolist())

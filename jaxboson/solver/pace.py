"""How fast the equation changes in each piece, and the step counts that follow from it."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson.algebra import monomial as mono
from jaxboson.model.terms import Layout, Terms
from jaxboson.solver.basis import Basis
from jaxboson.solver.equation import drive_coefficients
from jaxboson.solver.grid import Pieces, segments
from jaxboson.solver.kernel import einsum
from jaxboson.solver.tables import Driven, driven_indices, driven_monomials, weights


class Lines(NamedTuple):
    """The distinct transitions that some monomials make: a few stand for all D."""

    term: Any
    """[lines]: the monomial that makes each."""
    gap: Any
    """[lines, diagonal monomials]: what each diagonal monomial changes by."""
    peak: Any
    """[monomials]: the largest matrix element."""


class Spectrum(NamedTuple):
    constant: Lines
    driven: Lines
    jumps: Lines
    drives: Driven


class Pace(NamedTuple):
    """One entry per piece; rates are in radians per ns."""

    length: Any
    fastest: Any
    """What a step must resolve at all: the widest detuning, plus the strength."""
    density: Any
    """Steps in proportion to this spread RK4's error evenly: (strength·fastest⁴)^⅕."""
    strength: Any


@functools.lru_cache(maxsize=32)
def spectrum(layout: Layout, basis: Basis) -> Spectrum:
    diagonal = [m for m in (*layout.constant, *driven_monomials(layout)) if not mono.shift(m)]
    units = weights(diagonal, basis)
    signature = np.random.default_rng(0).random(len(units)) @ units

    @functools.cache
    def of(monomial: mono.Monomial) -> tuple[np.ndarray, float]:
        target, weight = basis.act(monomial)
        (source,) = np.nonzero(weight)
        change = np.round(signature[target[source]] - signature[source], 6)
        source = source[np.unique(change, return_index=True)[1]]
        return (units[:, target[source]] - units[:, source]).T, weight.max()

    def lines(monomials: list[mono.Monomial]) -> Lines:
        gaps = [of(m)[0] for m in monomials]
        term = np.repeat(np.arange(len(gaps)), [len(gap) for gap in gaps]).astype(int)
        return Lines(term, np.concatenate([units.T[:0], *gaps]), np.array([of(m)[1] for m in monomials]))

    groups = (list(layout.constant), [m for _, m in layout.driven], [m for _, m in layout.jumps])
    constant, driven, jumps = map(lines, groups)
    return Spectrum(constant, driven, jumps, driven_indices(layout))


def pace(terms: Terms, lines: Spectrum, pieces: Pieces) -> Pace:
    layout = terms.layout
    shifts = np.array([bool(mono.shift(m)) for m in layout.constant], bool)
    driven_shifts = np.array([bool(mono.shift(m)) for _, m in layout.driven], bool)
    slots = sum(bool(mono.shift(m)) for m in driven_monomials(layout))
    signal = lines.drives.signal

    def joined(arrays: Any) -> Array:
        return jnp.concatenate([jnp.zeros(0), *arrays])[signal]

    carrier, peak = joined(s.carrier for s in terms.signals), joined(s.peak for s in terms.signals)
    coupling = 2 * math.pi * (jnp.abs(terms.constant) * lines.constant.peak * shifts).sum()
    drive = 4 * math.pi * jnp.abs(terms.driven) * peak * lines.driven.peak
    loss, channel = _loss(terms, lines.jumps), np.array([c for c, _ in layout.jumps], int)[lines.jumps.term]

    def of_piece(piece: Array, start: Array, length: Array) -> Pace:
        where = [segments(ranks, piece) for ranks in pieces.ranks]
        on = joined(on for _, on in where)
        bandwidth = on * joined(
            jnp.take_along_axis(s.bandwidth, segment[:, None], 1)[:, 0]
            for s, (segment, _) in zip(terms.signals, where, strict=True)
        )

        def detuning(t: Array) -> Array:
            drives = drive_coefficients(lines.drives, terms.driven, terms.signals, pieces, t, piece)
            diagonal = jnp.concatenate([terms.constant[np.flatnonzero(~shifts)], drives[slots:]]).real
            constant, driven, jumps = (einsum("lk,k->l", group.gap, diagonal) for group in lines[:3])
            # LρL† turns only at the differences between one channel's lines.
            beats = jax.ops.segment_max(jumps, channel, len(layout.labels))[channel] - jumps
            driven = (driven - carrier[lines.driven.term]) * on[lines.driven.term]
            return jnp.abs(jnp.concatenate([constant, driven, beats])).max(initial=0)

        widest = jax.vmap(detuning)(start + length * jnp.linspace(0, 1, 5)).max()
        strength = coupling + (drive * on * driven_shifts).sum() + loss
        envelope = 4 * math.pi * bandwidth.max(initial=0)
        fastest = 2 * math.pi * widest + envelope + strength
        flux = (drive * on * ~driven_shifts).sum()
        return Pace(length, fastest, (strength * fastest**4 + flux * (envelope / 4) ** 4) ** 0.2, strength)

    edges = pieces.edges
    return jax.vmap(of_piece)(jnp.arange(len(edges) - 1), edges[:-1], jnp.diff(edges))


def _loss(terms: Terms, lines: Lines) -> Array:
    """About the largest rate out of any state. A mode's resolved jumps act on different states."""
    jumps = terms.layout.jumps
    channel = np.array([c for c, _ in jumps], int)
    size = jax.ops.segment_sum(jnp.abs(terms.jumps) * lines.peak, channel, len(terms.rates))
    keys = {c: (terms.layout.labels[c], mono.shift(m)) for c, m in jumps}
    group = {key: i for i, key in enumerate(dict.fromkeys(keys.values()))}
    groups = np.array([group[keys[c]] if c in keys else 0 for c in range(len(size))], int)
    return jax.ops.segment_max(jnp.abs(terms.rates) * size**2, groups, len(group)).sum()


def needed(pace: Pace, fineness: Any) -> Any:
    """Steps for each piece. Even the coarsest are stable, and turn by at most π so that nothing aliases."""
    return pace.length * np.maximum(np.maximum(pace.fastest / math.pi, pace.strength), pace.density * fineness)


def step_counts(pace: Pace, fineness: float) -> np.ndarray:
    """Even counts that serve every point of a batch. A piece of no length gets none."""
    real = pace.length > 1e-13 * pace.length.sum(-1, keepdims=True)
    counts = np.where(real, 2 * np.maximum(np.ceil(needed(pace, fineness) / 2), 1), 0)
    return counts.max(0).clip(max=2.0**50).astype(int)


def first_fineness(pace: Pace, tolerance: float) -> float:
    """For a first grid, whose error may be far above the tolerance but not so far that it says nothing.

    RK4's error is typically 10⁵ to 10⁷ times below (Σ length·density)/fineness⁴.
    """
    return float((pace.length * pace.density).sum(-1).max() / min(3e3, 3e8 * tolerance)) ** 0.25

"""How fast the equation changes in each piece."""

import math
from typing import NamedTuple

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.model.terms import Structure, Terms
from jaxboson.numerics import Array, dot, join, namespace, pick, segment_max, take
from jaxboson.solver import tables
from jaxboson.solver.basis import Basis
from jaxboson.solver.former.equation import drive_coefficients
from jaxboson.solver.former.timeline import Cue, Timeline, numbers
from jaxboson.trees import remembered

_LOOKS = 5
"""How often in a piece a flux is looked at."""


class Pace(NamedTuple):
    """[P, pieces] each. Rates are in radians per ns."""

    length: Array
    fastest: Array
    """What a step must resolve at all: the widest detuning, plus the strength."""
    density: Array
    """Steps in proportion to this spread RK4's error evenly: (strength·fastest⁴)^⅕."""
    strength: Array


class _Lines(NamedTuple):
    """The distinct transitions of each operator: the constant H, each drive, and each jump. A few stand for all D."""

    diagonal: np.ndarray
    """Which of the constant terms are diagonal."""
    gaps: np.ndarray
    """[diagonal monomials, lines]: what each line changes those and the fluxes by."""
    starts: np.ndarray
    """Each operator's first line."""
    peaks: np.ndarray
    """[terms, 2·operators]: each term's largest matrix element, off the diagonal and on it."""
    rungs: np.ndarray
    """The first of each run of jumps that act on different states, as a mode's resolved jumps do."""
    order: np.ndarray


@remembered
def _lines(layout: Structure, basis: Basis) -> _Lines:
    constant = tables.constant_table(layout.constant, basis)
    units = np.concatenate([constant.diagonal_unit, tables.driven_table(layout.drives, basis).flux])
    signature = np.random.default_rng(0).random(len(units)) @ units
    operators, gaps, peaks = (layout.constant, *layout.drives, *layout.jumps), [], []
    for k, operator in enumerate(operators):
        lines = []
        for monomial in operator:
            target, weight = basis.act(monomial)
            (source,) = np.nonzero(weight)
            source = source[np.unique(np.round(signature[target[source]] - signature[source], 6), return_index=True)[1]]
            lines.append(units[:, target[source]] - units[:, source])
            peaks.append(
                abs(weight).max() * (np.arange(2 * len(operators)) == k + len(operators) * (not mono.shift(monomial)))
            )
        found = np.concatenate([units[:, :0], *lines], 1)
        gaps.append(found if found.shape[1] else 0 * units[:, :1])
    kinds = [(label, *map(mono.shift, jump)) for label, jump in zip(layout.labels, layout.jumps, strict=True)]
    kind = np.array([kinds.index(k) for k in kinds], int)
    starts = np.cumsum([0, *(gap.shape[1] for gap in gaps[:-1])])
    rungs, peak = np.unique(np.sort(kind), return_index=True)[1], np.array(peaks).reshape(-1, 2 * len(operators))
    return _Lines(constant.diagonal_term, np.concatenate(gaps, 1), starts, peak, rungs, np.argsort(kind, kind="stable"))


def pace(terms: Terms, timeline: Timeline, basis: Basis) -> Pace:
    lines, length, drives = _lines(terms.structure, basis), timeline.lengths, len(terms.structure.drives)
    low, high = _extremes(terms, timeline, lines)
    sizes = dot(abs(join([terms.constant, terms.drives, terms.jumps])), lines.peaks).reshape(-1, 2, len(lines.starts))
    xp = namespace(length, low, sizes, terms.rates, *(part for cue in timeline.cues for part in numbers(cue.signal)))
    widest, strength = xp.maximum(high[..., 0], -low[..., 0]), 2 * math.pi * sizes[:, 0, :1]
    if terms.structure.jumps:
        # LρL† turns only at the differences between one channel's lines.
        widest = xp.maximum(widest, (high - low)[..., 1 + drives :].max(2))
        exits = abs(terms.rates) * sizes[:, :, 1 + drives :].sum(1) ** 2
        for channel, drive in terms.structure.varying:
            cue = next(cue for cue in timeline.cues if cue.signal.drive == drive)
            strength = strength + exits[:, channel, None] * cue.entry(cue.signal.envelope.peak).sum(2)
            exits = exits * (np.arange(exits.shape[1]) != channel)
        exits = take(exits, lines.order)
        strength = strength + segment_max(exits, lines.rungs).sum(1, keepdims=True)
    envelope, flux, swing = 0.0, 0.0, 0.0
    for cue in timeline.cues:
        k, signal = 1 + cue.signal.drive, cue.signal
        carrier = 0.0 if signal.carrier is None else pick(signal.carrier, cue.pulse)
        detuning = xp.maximum(high[..., k, None] - carrier, carrier - low[..., k, None])
        widest = xp.maximum(widest, (cue.on * detuning).max(2))
        envelope = xp.maximum(envelope, 4 * math.pi * cue.entry(signal.envelope.bandwidth).max(2))
        peak = 4 * math.pi * (abs(pick(signal.amplitude, cue.pulse)) * cue.entry(signal.envelope.peak)).sum(2)
        strength, flux = strength + peak * sizes[:, 0, k, None], flux + peak * sizes[:, 1, k, None]
        if _is_modulated_flux(terms, cue):  # it swings the lines both ways, and its integral must follow the carrier
            swing = swing + peak * abs(lines.gaps[len(lines.diagonal) :]).max()
            envelope = xp.maximum(envelope, 4 * math.pi * (cue.on * abs(carrier)).max(2))
    fastest = 2 * math.pi * widest + swing + envelope + strength
    density = (strength * fastest**4 + flux * (envelope / 4) ** 4) ** 0.2
    return Pace(*xp.broadcast_arrays(length, fastest, density, strength))


def _extremes(terms: Terms, timeline: Timeline, lines: _Lines) -> tuple[Array, Array]:
    """[P, pieces or 1, operators]: each operator's lowest and highest line, in GHz."""
    fixed = len(lines.diagonal)
    gaps = dot(take(terms.constant, lines.diagonal).real, lines.gaps[:fixed])[:, None, None]
    if len(lines.gaps) > fixed:
        t = timeline.edges[:, :-1, None] + timeline.lengths[..., None] * np.linspace(0, 1, _LOOKS)
        slow = timeline._replace(cues=tuple(cue for cue in timeline.cues if not _is_modulated_flux(terms, cue)))
        flux = drive_coefficients(terms, slow, t, np.arange(t.shape[1]))[..., fixed - len(lines.gaps) :]
        gaps = gaps + dot(flux.real, lines.gaps[fixed:])
    return -segment_max(-gaps.min(2), lines.starts), segment_max(gaps.max(2), lines.starts)


def _is_modulated_flux(terms: Terms, cue: Cue) -> bool:
    return cue.signal.carrier is not None and not any(map(mono.shift, terms.structure.drives[cue.signal.drive]))

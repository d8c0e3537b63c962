"""How fast the equation changes in each piece."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxboson.algebra import monomial as mono
from jaxboson.model.terms import Structure, Terms
from jaxboson.numerics import Array, dot, join, namespace, segment_max, take
from jaxboson.solver import tables
from jaxboson.solver.basis import Basis
from jaxboson.solver.equation import tone_coefficients
from jaxboson.solver.monomials import on_modes
from jaxboson.solver.timeline import Timeline
from jaxboson.trees import remembered


class TimeScales(NamedTuple):
    """Rates are in radians per ns."""

    length: Float[Array, "P pieces"]
    fastest: Float[Array, "P pieces"]
    """What a step must resolve at all: the widest detuning, plus the strength."""
    strength: Float[Array, "P pieces"]
    """Of all that RK4 steps, which is all but the diagonal."""
    density: Float[Array, "P pieces"]
    """Steps in proportion to this spread RK4's error evenly: (strength·fastest⁴)^⅕."""

    def steps(self, fineness: float = 0.0) -> Float[np.ndarray, "P pieces"]:
        """Even the fewest are stable, and turn by at most π so that nothing aliases."""
        return self.length * np.maximum(np.maximum(self.fastest / math.pi, self.strength), self.density * fineness)


class _Lines(NamedTuple):
    """The distinct transitions of each operator: the constant H, each drive, and each jump. A few stand for all D."""

    diagonal: np.ndarray
    """Which of the constant terms are diagonal."""
    gaps: np.ndarray
    """[diagonal monomials, lines]: what each line changes those and the fluxes by."""
    starts: np.ndarray
    """Each operator's first line."""
    peaks: np.ndarray
    """Each term's largest matrix element."""
    owners: np.ndarray
    """[runs, 2·operators]: whose each run is, off the diagonal or on it."""
    alike: np.ndarray
    """The first of each run of one operator's terms that act on different states, as transitions do."""
    sorting: np.ndarray
    """The terms in the order of those runs."""
    rungs: np.ndarray
    """The first of each run of jumps that act on different states, as a mode's resolved jumps do."""
    order: np.ndarray


@remembered
def _lines(structure: Structure, basis: Basis) -> _Lines:
    constant = tables.constant_table(structure.constant, basis)
    units = np.concatenate([constant.diagonal_unit, tables.driven_table(structure.drives, basis).flux])
    signature = np.random.default_rng(0).random(len(units)) @ units
    operators = structure.constant, *structure.drives, *structure.jumps
    monomials, count = tuple(itertools.chain(*operators)), len(operators)
    owner, (target, weight) = np.repeat(np.arange(count), list(map(len, operators))), basis.act(monomials)
    term, source = np.nonzero(weight)
    # Each operator also has a line of 0, if it has no other.
    idle = np.setdiff1d(np.arange(count), owner[term])
    lines = (owner[term], idle), (target[term, source], 0 * idle), (source, 0 * idle)
    operator, upper, lower = map(np.concatenate, lines)
    gap = signature[upper] - signature[lower]
    distinct = np.unique(np.round(gap + operator * (2 * abs(gap).max() + 1), 6), return_index=True)[1]
    gaps, starts = (
        units[:, upper[distinct]] - units[:, lower[distinct]],
        np.searchsorted(operator[distinct], range(count)),
    )
    column = owner + count * ~on_modes(monomials, basis.modes).step.any(1)
    shapes: dict[tuple, int] = {}
    keys = (
        (k, *((f.mode, f.k - f.l) if f.transition else f for f in m)) for k, m in zip(owner, monomials, strict=True)
    )
    run = np.array([shapes.setdefault(key, len(shapes)) for key in keys], int)
    sorting, alike = np.argsort(run, kind="stable"), np.unique(np.sort(run), return_index=True)[1]
    peaks, owners = abs(weight).max(1), 1.0 * (column[sorting[alike], None] == np.arange(2 * count))
    kinds = [(label, *map(mono.shift, jump)) for label, jump in zip(structure.labels, structure.jumps, strict=True)]
    kind = np.array([kinds.index(k) for k in kinds], int)
    rungs = np.unique(np.sort(kind), return_index=True)[1]
    return _Lines(
        constant.diagonal_term, gaps, starts, peaks, owners, alike, sorting, rungs, np.argsort(kind, kind="stable")
    )


def time_scales(terms: Terms, timeline: Timeline, basis: Basis) -> TimeScales:
    structure, lines, tones, own = terms.structure, _lines(terms.structure, basis), timeline.tones, 1 + timeline.drives
    is_flux = np.array([not any(map(mono.shift, drive)) for drive in structure.drives], bool)[timeline.drives]
    # A flux with a carrier swings the lines both ways, and its integral must follow the carrier.
    modulated = is_flux & np.array([signal.carrier is not None for signal in timeline.signals], bool)
    low, high = _extremes(terms, timeline, lines, ~modulated)
    sizes = take(abs(join([terms.constant, terms.drives, terms.jumps])) * lines.peaks, lines.sorting)
    sizes = dot(segment_max(sizes, lines.alike) if sizes.size else sizes, lines.owners)
    sizes = sizes.reshape(-1, 2, len(lines.starts))
    xp, jumps = namespace(timeline.edges, low, sizes, terms.rates, *tones), 1 + len(structure.drives)

    detuning = xp.maximum(take(high, own, 2) - tones.carrier, tones.carrier - take(low, own, 2)) * tones.on
    widest = xp.maximum(xp.maximum(high[..., 0], -low[..., 0]), detuning.max(2, initial=0))
    envelope = 4 * math.pi * xp.maximum(tones.bandwidth, modulated * abs(tones.carrier)).max(2, initial=0)
    drive, flux = ((4 * math.pi * tones.peak * take(sizes[:, k], own)[:, None]).sum(2) for k in range(2))
    swing = 4 * math.pi * (tones.peak * modulated).sum(2) * abs(lines.gaps[len(lines.diagonal) :]).max(initial=0)
    strength = 2 * math.pi * sizes[:, 0, :1] + drive
    if structure.jumps:
        # LρL† turns only at the differences between one channel's lines.
        widest = xp.maximum(widest, (high - low)[..., jumps:].max(2))
        exits = abs(terms.rates) * sizes[:, :, jumps:].sum(1) ** 2
        for channel, index in structure.varying:
            strength = strength + exits[:, channel, None] * 2 * (tones.peak * (timeline.drives == index)).sum(2)
            exits = exits * (np.arange(exits.shape[1]) != channel)
        strength = strength + segment_max(take(exits, lines.order), lines.rungs).sum(1, keepdims=True)
    fastest = 2 * math.pi * widest + swing + envelope + strength
    density = (strength * fastest**4 + flux * (envelope / 4) ** 4) ** 0.2
    return TimeScales(*xp.broadcast_arrays(timeline.lengths, fastest, strength, density))


def _extremes(terms: Terms, timeline: Timeline, lines: _Lines, moving: np.ndarray) -> tuple[Array, Array]:
    """[P, pieces or 1, operators]: each operator's lowest and highest line in GHz, as these tones move them."""
    fixed = len(lines.diagonal)
    gaps = dot(take(terms.constant, lines.diagonal).real, lines.gaps[:fixed])[None, :, None]
    if len(lines.gaps) > fixed:  # a flux is looked at five times in each piece
        tones = (timeline.values(np.linspace(0, 1, 5)) * moving).transpose(2, 0, 1, 3)
        mixing = tables.mixing(terms.structure.drives)
        wiring = tone_coefficients(terms, timeline, np.arange(mixing.slots, len(mixing.monomials))).real
        shifts = dot(wiring.reshape(*wiring.shape[:2], -1).swapaxes(1, 2), lines.gaps[fixed:])
        gaps = gaps + dot(join([tones.real, tones.imag], 3), shifts[0] if len(shifts) == 1 else shifts[None])
    return -segment_max(-gaps.min(0), lines.starts), segment_max(gaps.max(0), lines.starts)

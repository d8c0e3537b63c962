"""How fast the equation changes in each piece."""

import itertools
import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxboson.algebra import monomial as mono
from jaxboson.model.terms import Structure, Terms
from jaxboson.numerics import Array, dot, join, namespace, segment_max, take
from jaxboson.solver.equations import tables
from jaxboson.solver.equations.channels import bind_channels
from jaxboson.solver.equations.equation import tone_coefficients
from jaxboson.solver.equations.timeline import Timeline
from jaxboson.solver.equations.wide_jumps import widths
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.states.monomials import on_modes
from jaxboson.trees import remembered

WORST_RK4 = 1e-5
"""The error of a step is at most about this times (h·density)⁵."""
_FLUX_SAMPLES = 5
"""In each piece."""


class TimeScales(NamedTuple):
    """Rates are in radians per ns."""

    length: Float[Array, "P pieces"]
    fastest: Float[Array, "P pieces"]
    """What a step must resolve at all: the widest detuning, plus the strength."""
    strength: Float[Array, "P pieces"]
    """Of all that RK4 steps, which is all but the diagonal."""
    density: Float[Array, "P pieces"]
    """Steps in proportion to this spread RK4's error evenly: (strength·fastest⁴)^⅕."""

    @property
    def duration(self) -> Float[np.ndarray, " P"]:
        return self.length.sum(1).clip(1e-30)

    def worst_error(self, counts: np.ndarray) -> Float[np.ndarray, " P"]:
        """Of RK4 on so many steps in each piece. It is usually from a hundredth of this up."""
        h = self.length / counts.clip(1)
        return WORST_RK4 * (counts * (h * self.density) ** 5).sum(1)

    def steps(self, fineness: float = 0.0) -> Float[np.ndarray, "P pieces"]:
        """Even the fewest are stable, and turn by at most π so that nothing aliases."""
        return self.length * np.maximum(np.maximum(self.fastest / math.pi, self.strength), self.density * fineness)


class _Runs(NamedTuple):
    """Columns in runs that act on different states, as a mode's transitions do. Only a run's largest counts."""

    order: Int[np.ndarray, " columns"]
    starts: Int[np.ndarray, " runs"]

    @classmethod
    def of(cls, kinds: Iterable[Hashable]) -> "_Runs":
        numbers: dict[Hashable, int] = {}
        run = np.array([numbers.setdefault(kind, len(numbers)) for kind in kinds], int)
        return cls(np.argsort(run, kind="stable"), np.unique(np.sort(run), return_index=True)[1])

    def largest(self, sizes: Float[Array, "P columns"]) -> Float[Array, "P runs"]:
        return segment_max(take(sizes, self.order), self.starts) if sizes.size else sizes


class _Lines(NamedTuple):
    """The distinct transitions of each operator: the constant H, each drive, and each jump. A few stand for all D."""

    diagonal: np.ndarray
    """Which of the constant terms are diagonal."""
    gaps: Float[np.ndarray, "diagonals lines"]
    """What each line changes those terms by, and then the fluxes."""
    starts: Int[np.ndarray, " operators"]
    """Each operator's first line."""
    peaks: Float[np.ndarray, " terms"]
    """Each term's largest matrix element."""
    term_runs: _Runs
    owners: Float[np.ndarray, "runs 2*operators"]
    """Whose each run of terms is: first off the diagonal, and then on it."""
    jump_runs: _Runs


@remembered
def _lines(structure: Structure, basis: Basis) -> _Lines:
    operators = structure.constant, *structure.drives, *structure.jumps
    count = len(operators)
    monomials = tuple(itertools.chain(*operators))
    owner = np.repeat(np.arange(count), list(map(len, operators)))
    target, element = basis.act(monomials)
    term, source = np.nonzero(element)

    # An operator that has no line gets one of 0.
    idle = np.setdiff1d(np.arange(count), owner[term])
    operator = np.concatenate([owner[term], idle])
    upper = np.concatenate([target[term, source], 0 * idle])
    lower = np.concatenate([source, 0 * idle])

    # Lines that are equal for random coefficients are equal for all.
    constant = tables.constant_table(structure.constant, basis)
    units = np.concatenate([constant.diagonal_unit, tables.driven_table(structure.drives, basis).flux])
    energies = np.random.default_rng(0).random(len(units)) @ units
    gap = energies[upper] - energies[lower]
    by_operator = gap + operator * (2 * abs(gap).max() + 1)
    distinct = np.unique(np.round(by_operator, 6), return_index=True)[1]

    term_runs = _Runs.of(zip(owner.tolist(), map(tables.without_levels, monomials), strict=True))
    on_diagonal = ~on_modes(monomials, basis.modes).step.any(1)
    column = (owner + count * on_diagonal)[term_runs.order[term_runs.starts]]
    jumps = zip(structure.labels, structure.jumps, strict=True)
    return _Lines(
        diagonal=constant.diagonal_term,
        gaps=units[:, upper[distinct]] - units[:, lower[distinct]],
        starts=np.searchsorted(operator[distinct], range(count)),
        peaks=abs(element).max(1),
        term_runs=term_runs,
        owners=1.0 * (column[:, None] == np.arange(2 * count)),
        jump_runs=_Runs.of((label, *map(mono.shift, jump)) for label, jump in jumps),
    )


def time_scales(terms: Terms, timeline: Timeline, basis: Basis) -> TimeScales:
    structure = terms.structure
    lines = _lines(structure, basis)
    tones = timeline.tones
    # The operators are the constant H, then the drives, and then the jumps.
    of_tone = 1 + timeline.drives
    first_jump = 1 + len(structure.drives)

    # A flux with a carrier swings the lines both ways, and its integral must follow the carrier.
    is_flux = np.array([not any(map(mono.shift, drive)) for drive in structure.drives], bool)[timeline.drives]
    modulated = is_flux & np.array([signal.carrier is not None for signal in timeline.signals], bool)
    low, high = _extremes(terms, timeline, lines, moving=~modulated)
    off_diagonal, on_diagonal = _norms(terms, lines)
    xp = namespace(timeline.edges, low, off_diagonal, terms.rates, *tones)

    detuning = xp.maximum(take(high, of_tone, 2) - tones.carrier, tones.carrier - take(low, of_tone, 2)) * tones.on
    widest = xp.maximum(xp.maximum(high[..., 0], -low[..., 0]), detuning.max(2, initial=0))
    envelope = 4 * math.pi * xp.maximum(tones.bandwidth, modulated * abs(tones.carrier)).max(2, initial=0)
    largest_flux_gap = abs(lines.gaps[len(lines.diagonal) :]).max(initial=0)
    swing = 4 * math.pi * (tones.peak * modulated).sum(2) * largest_flux_gap

    # A tone and its conjugate together are at most twice its peak.
    drive = 4 * math.pi * (tones.peak * take(off_diagonal, of_tone)[:, None]).sum(2)
    flux = 4 * math.pi * (tones.peak * take(on_diagonal, of_tone)[:, None]).sum(2)
    strength = 2 * math.pi * off_diagonal[:, :1] + drive
    if structure.jumps:
        # LρL† turns only at the differences between one channel's lines.
        widest = xp.maximum(widest, (high - low)[..., first_jump:].max(2))
        norms = _with_wide_norms(terms, basis, (off_diagonal + on_diagonal)[:, first_jump:])
        strength = strength + _fastest_loss(terms, timeline, lines, norms)

    fastest = 2 * math.pi * widest + swing + envelope + strength
    density = (strength * fastest**4 + flux * (envelope / 4) ** 4) ** 0.2
    return TimeScales(*xp.broadcast_arrays(timeline.lengths, fastest, strength, density))


def _norms(terms: Terms, lines: _Lines) -> tuple[Float[Array, "P operators"], Float[Array, "P operators"]]:
    """Bounds on each operator's part off the diagonal, and on it."""
    sizes = abs(join([terms.constant, terms.drives, terms.jumps])) * lines.peaks
    both = dot(lines.term_runs.largest(sizes), lines.owners)
    count = len(lines.starts)
    return both[:, :count], both[:, count:]


def _with_wide_norms(terms: Terms, basis: Basis, norms: Float[Array, "P C"]) -> Float[Array, "P C"]:
    if not widths(terms.structure.jumps):
        return norms
    better = bind_channels(terms, basis).wide_norms()
    return join([better.get(channel, norm)[:, None] for channel, norm in enumerate(norms.T)])


def _fastest_loss(terms: Terms, timeline: Timeline, lines: _Lines, norms: Float[Array, "P C"]) -> Array:
    """[P, pieces or 1]: a bound on the rate at which any state jumps."""
    rates = abs(terms.rates) * norms**2
    total = 0
    for channel, drive in terms.structure.varying:
        peak = (timeline.tones.peak * (timeline.drives == drive)).sum(2)
        total = total + rates[:, channel, None] * 2 * peak
        rates = rates * (np.arange(rates.shape[1]) != channel)
    return total + lines.jump_runs.largest(rates).sum(1, keepdims=True)


def _extremes(terms: Terms, timeline: Timeline, lines: _Lines, moving: np.ndarray) -> tuple[Array, Array]:
    """[P, pieces or 1, operators]: each operator's lowest and highest line in GHz, as these tones move them."""
    fixed = len(lines.diagonal)
    gaps = dot(take(terms.constant, lines.diagonal).real, lines.gaps[:fixed])[None, :, None]
    if len(lines.gaps) > fixed:
        tones = (timeline.values(np.linspace(0, 1, _FLUX_SAMPLES)) * moving).transpose(2, 0, 1, 3)
        mixing = tables.mixing(terms.structure.drives)
        wiring = tone_coefficients(terms, timeline, np.arange(mixing.slots, len(mixing.monomials))).real
        shifts = dot(wiring.reshape(*wiring.shape[:2], -1).swapaxes(1, 2), lines.gaps[fixed:])
        gaps = gaps + dot(join([tones.real, tones.imag], 3), shifts[0] if len(shifts) == 1 else shifts[None])
    lowest = -segment_max(-gaps.min(0), lines.starts)
    return lowest, segment_max(gaps.max(0), lines.starts)

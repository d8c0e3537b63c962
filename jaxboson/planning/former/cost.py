"""What each route costs in time and memory, known before anything large exists."""

import math
from typing import NamedTuple

import jax

from jaxboson.algebra import monomial as mono
from jaxboson.model.terms import Structure
from jaxboson.solver import tables
from jaxboson.solver.basis import Basis
from jaxboson.solver.former import channels
from jaxboson.solver.former.engine import ROW_SLOTS, SECONDS_PER_ENTRY, SECONDS_PER_STEP
from jaxboson.solver.former.march import STAGED_ENTRIES
from jaxboson.solver.former.matrices import FLAT_STATES
from jaxboson.solver.former.outcome import Route
from jaxboson.solver.former.probe import Probe
from jaxboson.solver.former.residuals.steady import DENSE_STATES, RESTART

_ENTRY = 16
"""Bytes of a complex number."""
_COPIES = 8
"""Of the state, within a step."""
_CACHED = 2**15
"""Entries in a chunk that still steps from a CPU's cache. An accelerator wants many times more."""
_ACCELERATED = 2**22
_WIDE = 16
"""A chunk of fewer vectors gathers too little at a time."""
_LONG_ROWS = 0.5
"""An entry of a matrix costs this share of a vector's, since its rows are read whole."""
_MARCH_SECONDS = 5e-4
"""What the host spends on a march, and on a visit to a node."""
_VISIT_SECONDS = 2e-4
_TABLE_COLUMNS = 80
"""Numbers for each state that listing a basis and lowering on it need, whatever the model."""


class Sizes(NamedTuple):
    states: int
    slots: int
    """Off-diagonal entries in a row of H."""
    channels: int
    pairs: int
    """Distinct ways in which the jumps move a matrix."""
    tables: int
    """Bytes."""


def sizes(layout: Structure, basis: Basis) -> Sizes:
    couplings = sum(bool(mono.shift(m)) for m in layout.constant)
    couplings = couplings if basis.cap is None else min(couplings, 6 * basis.cap)  # an excitation has few ways to hop
    slots, pairs = couplings + len(tables.mixing(layout.drives).monomials), len(channels.pairs(layout.jumps))
    columns = len(basis.modes) + len(layout.constant) + 5 * slots + 3 * sum(map(len, layout.jumps)) + _TABLE_COLUMNS
    return Sizes(basis.size, slots, len(layout.labels), pairs, 8 * columns * basis.size)


def seconds(size: Sizes, probe: Probe, route: Route, points: int, steps: float, samples: float = 0) -> float:
    """A rough time for one run, on one CPU core."""
    row, visits = size.states * (size.slots + ROW_SLOTS), 0.0
    if route.treatment == "none":
        work: float = row * probe.count
    elif route.treatment == "diagonal":
        work, visits = 2 * (row + size.states * size.pairs * probe.matrices) * probe.count, 1
    elif route.treatment == "sampled":
        work, visits = (row + ROW_SLOTS * size.states) * probe.count * (samples + 1), 1 + samples / route.chunk
    elif route.low_rank:
        work = row * (2 * probe.rank + probe.count) + size.channels * size.states * (probe.rank + probe.count)
    else:
        jumps = size.states * size.pairs
        column = 2 * row + jumps if size.states <= FLAT_STATES else _LONG_ROWS * (row + jumps)
        work = probe.matrices * size.states * column * (1 + (route.treatment != "full"))
    marches = 2 * max(probe.marks.shape[1], 1) if route.low_rank else 1
    step = SECONDS_PER_ENTRY * work * points * (marches / 2 if route.low_rank else 1) + visits * _VISIT_SECONDS
    return marches * (_MARCH_SECONDS + steps * SECONDS_PER_STEP) + steps * step


def least_memory(size: Sizes, route: Route) -> int:
    """Bytes that any task needs."""
    return size.tables + _COPIES * _ENTRY * size.states * (size.states if route.treatment == "full" else 1)


def memory(size: Sizes, probe: Probe, route: Route, steps: int = 0, staged: bool = False) -> int:
    """Bytes for one point, beside the tables and some 10 MB of scratch. A staged march holds a block of states."""
    marks, vectors = max(probe.marks.shape[1], 1), 0
    numbers = 4 * marks * probe.readings
    if probe.steady:
        return (
            _ENTRY
            * size.states**2
            * (4 * size.states**2 if size.states <= DENSE_STATES else RESTART + 2 * size.pairs + 20)
        )
    if route.treatment == "none":
        stepped: float = route.chunk
        vectors = (1 if probe.bundle else 4) * probe.count
    elif route.treatment == "diagonal":
        stepped, vectors = 2 * max(probe.count, probe.matrices), 2 * size.pairs * (probe.count + probe.matrices)
    elif route.treatment == "sampled":
        stepped, vectors = probe.count * (route.chunk + 1), 2 * size.channels
        numbers = numbers * route.chunk + 2 * (steps + marks) * size.channels  # the chance of each first jump
    elif route.low_rank:
        stepped = (probe.rank + probe.count) * (1 + size.channels / _COPIES)
    else:
        orders = 1 if route.treatment == "full" else 2
        stepped = size.states * orders * (probe.matrices if probe.series or orders > 1 else route.chunk)
        vectors = size.states * orders * (3 * probe.matrices + 2 * size.pairs)
    watched = staged and (probe.series or route.low_rank or route.treatment in ("diagonal", "sampled"))
    block = min(math.isqrt(steps + marks), STAGED_ENTRIES / (stepped * size.states)) * watched
    copies = _COPIES + block * (3 + size.channels / 2 * route.low_rank)
    return int(_ENTRY * (size.states * (copies * stepped + vectors) + numbers))


def chunked(size: Sizes, probe: Probe, route: Route, points: int, devices: int) -> list[Route]:
    """The route with the chunk that suits the cache, and then with ever smaller ones."""
    roomy = devices * (_CACHED if jax.default_backend() == "cpu" else _ACCELERATED)
    most = max(roomy // (size.states * points), -(-_WIDE * devices // points))
    if route.treatment == "none":
        group, groups = probe.bundle or 1, probe.count // (probe.bundle or 1)
        most //= group
    elif route.treatment == "sampled":
        group, groups, most = 2, route.chunk // 2, 2 ** max(int(math.log2(most / probe.count / 2)), 0)
    elif route.treatment == "full":
        group, groups, most = 1, probe.matrices, max(most // size.states, devices // points)
    else:
        return [route]
    rounds = (-(-groups // max(most >> halvings, 1)) for halvings in range(max(most, 1).bit_length()))
    return [route._replace(chunk=group * -(-groups // count)) for count in dict.fromkeys(rounds)]

"""What each route costs in time and memory, known before anything large exists."""

from typing import NamedTuple

import jax

from jaxboson.algebra import monomial as mono
from jaxboson.errors import InputError
from jaxboson.model.terms import Layout
from jaxboson.solver.basis import Basis
from jaxboson.solver.devices import Share, share
from jaxboson.solver.probe import Probe
from jaxboson.solver.route import Route
from jaxboson.solver.tables import driven_monomials, jump_pairs

_ENTRY = 16
"""Bytes of a complex number."""
_COPIES = 8
"""Of the state, within a step."""
_CACHED = 2**16
"""Entries in a chunk that still steps from a CPU's cache."""
_WIDE = 16
MOST_SLICES = 64
"""Slices are unrolled, so more would be slow to compile."""
_OVERHEAD = 1500
"""What a step costs before any arithmetic, in the unit of `Sizes.work`."""
SECONDS_PER_WORK = 8e-9
"""Roughly, on one CPU core. It decides only what counts as slow."""


class Sizes(NamedTuple):
    states: int
    slots: int
    """Off-diagonal entries in a row of H."""
    channels: int
    pairs: int
    """Distinct ways in which the jumps move a matrix."""
    tables: int
    """Bytes."""


def sizes(layout: Layout, basis: Basis) -> Sizes:
    couplings = sum(bool(mono.shift(m)) for m in layout.constant)
    couplings = couplings if basis.cap is None else min(couplings, 6 * basis.cap)
    slots, pairs = couplings + len(driven_monomials(layout)), len(jump_pairs(layout))
    columns = len(basis.modes) + len(layout.constant) + 5 * slots + 2 * len(layout.jumps) + 2 * pairs + 80
    return Sizes(basis.size, slots, len(layout.labels), pairs, 8 * columns * basis.size)


def work(size: Sizes, probe: Probe, route: Route, points: int, samples: int = 0) -> float:
    """Multiply-adds in one stage of one step, for one point."""
    probe, row = probe.facing(route.treatment, route.low_rank), size.states * (size.slots + 3)
    overhead = _OVERHEAD / points
    if route.treatment == "none":
        return overhead + row * probe.count
    if route.treatment == "diagonal":
        return 2 * overhead + (row + size.states * size.pairs * probe.matrices) * probe.count
    if route.treatment == "sampled":
        return 6 * overhead + (row + 2 * size.states) * probe.count * (samples + 1)
    if route.low_rank:
        overlaps = size.channels * size.states * probe.rank * (2 + probe.count / 4) / 4
        return max(probe.marks.shape[-1], 1) * (3 * overhead + row * (2 * probe.rank + probe.count) + overlaps)
    matrices = 1.5 * overhead + probe.matrices * size.states * (row + size.states * (1.5 * size.pairs + 3))
    return matrices if route.treatment == "full" else 3 * matrices


def memory(size: Sizes, probe: Probe | None, route: Route) -> int:
    """Bytes on one device, for one point. Without a probe: the least that any task needs."""
    vector = size.states * _ENTRY
    if probe is None:
        return size.tables + _COPIES * vector * (size.states if route.treatment == "full" else 1)
    probe = probe.facing(route.treatment, route.low_rank)
    if route.treatment == "none":
        vectors = _COPIES * route.inner.chunk + (1 if probe.bundle else 4) * probe.count
    elif route.treatment == "diagonal":
        vectors = _COPIES * (probe.count + probe.matrices)
    elif route.treatment == "sampled":
        vectors = _COPIES * probe.count * (route.inner.chunk + 1) + 2 * size.channels
    elif route.low_rank:
        vectors = _COPIES * (probe.rank + probe.count) + size.channels * (probe.rank + 1)
    else:
        stepped = probe.matrices if probe.series else route.inner.chunk
        matrices = _COPIES * stepped + 3 * probe.matrices + size.pairs // 2
        vectors = size.states * matrices * (1 if route.treatment == "full" else 2)
    return size.tables + vector * vectors


def split(size: Sizes, probe: Probe, route: Route, devices: int, points: int | None, budget: float) -> Route:
    """The route with chunks that suit the cache and fit the budget. A batch spreads its points."""
    facing, lanes = probe.facing(route.treatment, route.low_rank), 1 if points else devices
    roomy = _CACHED if jax.default_backend() == "cpu" else 64 * _CACHED

    def inner(most: int) -> Share:
        if route.treatment == "none":
            bundle = facing.bundle or 1
            devices, chunk = share(facing.count // bundle, lanes, most // bundle)
            return Share(devices, chunk * bundle)
        if route.treatment == "sampled":
            return Share(
                lanes,
                2 * min(max(most // facing.count // 8 * 4 or most // facing.count // 2, 1), route.inner.chunk // 2),
            )
        by_matrix = route.treatment != "diagonal" and not route.low_rank and not facing.series
        return share(facing.matrices, lanes, most // size.states) if by_matrix else Share()

    most = max(roomy // size.states, _WIDE)
    while most > 1 and memory(size, probe, route._replace(inner=inner(most))) > budget:
        most //= 2
    route = route._replace(inner=inner(most))
    if not points:
        return route
    each = memory(size, probe, route)
    most = min(int(budget // each), _COPIES * _ENTRY * roomy // (each - size.tables))
    return route._replace(outer=share(points, devices, most))


def threaded(size: Sizes, probe: Probe, route: Route) -> bool:
    """Whether to share a step's loops among a CPU's cores. XLA vectorises a shared loop only if it is wide."""
    probe = probe.facing(route.treatment, route.low_rank)
    if route.treatment in ("none", "sampled"):
        width = route.inner.chunk * (probe.count if route.treatment == "sampled" else 1)
    else:
        width = probe.count if route.low_rank or route.treatment == "diagonal" else size.states
    return width >= _WIDE and size.states * width * route.outer.chunk >= _CACHED // 2


def refusal(basis: Basis, needed: float, budget: float, treatment: str) -> InputError:
    remedy = "" if treatment in ("none", "auto") else f", choose another residual than {treatment!r}"
    return InputError(
        f"{_count(basis.size)} states need {_gigabytes(needed)} of memory with residual = {treatment!r}, and the "
        f"budget is {_gigabytes(budget)}. Set or lower max_excitations, lower levels{remedy}, or raise memory"
    )


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"about 1e{number.bit_length() * 30103 // 100000}"


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size < 10**15 else f"{_count(int(size) // 10**9)} GB"

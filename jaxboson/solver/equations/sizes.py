"""The size of a problem, known before anything large exists."""

from typing import NamedTuple

from jaxboson.algebra import monomial as mono
from jaxboson.model.terms import Structure
from jaxboson.solver.equations import channels, tables, wide_jumps
from jaxboson.solver.states.basis import Basis


class Sizes(NamedTuple):
    basis: Basis
    states: int
    slots: int
    """Off-diagonal entries in a row of H."""
    channels: int
    pairs: int
    """Distinct ways in which the jumps move a matrix. A wide one counts as its entries in a row of L, L† and L†L."""
    flattens: bool
    tables: int
    """Bytes."""

    @classmethod
    def of(cls, structure: Structure, basis: Basis) -> "Sizes":
        couplings = sum(bool(mono.shift(m)) for m in structure.constant)
        if basis.chosen:
            couplings = len(tables.constant_table(structure.constant, basis).source)
        elif basis.cap is not None:  # an excitation has few ways to hop
            couplings = min(couplings, 6 * basis.cap)
        slots = couplings + len(tables.mixing(structure.drives).monomials)
        terms = sum(map(len, structure.jumps))
        # Listing a basis and lowering on it take some 80 numbers for each state, whatever the model.
        columns = len(basis.modes) + len(structure.constant) + 5 * slots + 3 * terms + 80
        widths = [min(width, basis.size) for width in wide_jumps.widths(structure.jumps).values()]
        columns += 12 * sum(width**2 for width in widths)  # for the products that make up L†L
        pairs = len(channels.pairs(structure.jumps)) + 3 * sum(widths)
        flattens = channels.flattens(structure.jumps, basis.size)
        return cls(basis, basis.size, slots, len(structure.labels), pairs, flattens, 8 * columns * basis.size)

"""The equation for F as the stepper takes it: an operator's ordered coefficients, with no levels at all."""

import math

import numpy as np

from jaxboson.algebra import heisenberg
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.model.equation import model_signals, model_terms
from jaxboson.model.system import Model
from jaxboson.model.terms import numbered
from jaxboson.solver import tables
from jaxboson.solver.equation import Equation, tone_coefficients
from jaxboson.solver.evolution import Evolution
from jaxboson.solver.grid import Grid
from jaxboson.solver.kernel import Sparse, dealt, pack
from jaxboson.solver.layout import Backend
from jaxboson.solver.rk4 import Generator
from jaxboson.solver.timeline import cut
from jaxboson.solver.timescales import TimeScales


class Coefficients:
    """The coefficients of the monomials that `start`, in the order r, grows into up to this degree."""

    def __init__(self, model: Model, start: Polynomial, duration: float, degree: int, r: complex) -> None:
        final = np.full((1, 1), duration)
        self.terms = terms = model_terms(model, dict.fromkeys(model.levels, 2), 0.0)
        self.timeline = cut(model_signals(model, final, 0.0), final[:, :0], final, early=False)
        self.mixing = tables.mixing(terms.structure.drives)
        parts = [Polynomial(dict(zip(terms.structure.constant, terms.constant[0].tolist(), strict=True)))]
        parts += [Polynomial({monomial: 1.0}) for monomial in self.mixing.monomials]
        operators = [
            Polynomial({m: terms.jumps[0, k].item() for k, m in jump}) for jump in numbered(terms.structure.jumps)
        ]
        jumps = list(zip(terms.rates[0].tolist(), operators, strict=True))
        self.equation = heisenberg.generator(list(start.terms), parts, jumps, degree, r)
        monomials, row, column, part, value, _ = self.equation
        self.start = np.array([start.terms.get(m, 0) for m in monomials], complex)
        self.exact = (row == column) & (part == 0)
        self.diagonal = np.zeros(len(monomials), complex)
        self.diagonal[row[self.exact]] = value[self.exact]

    def evolve(self, grid: Grid, backend: Backend) -> np.ndarray:
        """Backward in time: the operator meets the last pulse first."""
        _, row, column, part, value, _ = self.equation
        # Drives feed only the few monomials of lower degree, so those rows go first and the rest hold no slot.
        fed = np.isin(np.arange(len(self.start)), row[part > 0])
        order = np.argsort(~fed, kind="stable")
        place = np.argsort(order)
        row, column, rows = (
            place[row],
            place[column],
            [len(fed), *[max(int(fed.sum()), 1)] * len(self.mixing.monomials)],
        )
        chosen = [np.flatnonzero((part == k) & ~self.exact) for k in range(len(rows))]
        fixed, *driven = (dealt(some, pack(row[some], size), -1) for some, size in zip(chosen, rows, strict=True))
        monomial = np.repeat(np.arange(len(driven)), np.array(list(map(len, driven)), int))

        def matrix(entry: np.ndarray) -> Sparse:
            return Sparse(dealt(column, entry, -1), -1j * dealt(value, entry)[None])

        diagonal = self.diagonal[None, order] / (2j * math.pi)
        generator = Generator(diagonal, diagonal[:0].real, matrix(fixed), matrix(np.concatenate(driven or [fixed[:0]])))
        wiring, unknown = (
            tone_coefficients(self.terms, self.timeline, np.arange(len(driven))),
            np.full(len(self.timeline.signals), np.nan),
        )
        equation = Equation(generator, wiring[:, monomial], wiring[:, :0].real, self.timeline, 0 * order, unknown)
        start = self.start[None, order, None]
        return Evolution(equation, grid, backend, start.shape, backward=True)(start).final[0, place, 0]

    def time_scales(self) -> TimeScales:
        """The same for all pieces, from the generator's own entries."""
        _, row, column, part, value, _ = self.equation
        gaps, sizes, bandwidth = self.diagonal[row] - self.diagonal[column], np.zeros(1 + len(self.mixing.adjoint)), 0.0
        sizes[0], widest = 1, abs(gaps[part == 0]).max(initial=0)
        for signal in self.timeline.distinct:
            carrier = np.zeros(1) if signal.carrier is None else signal.carrier[0]
            bandwidth = max(bandwidth, signal.envelope.bandwidth.max())
            peak = (abs(signal.amplitude) * signal.envelope.peak.max(2)).sum()
            for term in np.flatnonzero(self.mixing.drive == signal.drive):
                monomial = self.mixing.into[term].argmax()
                for index, sign in ((monomial, -1), (self.mixing.adjoint[monomial], 1)):
                    sizes[1 + index] += abs(self.terms.drives[0, term]) * peak
                    turning = gaps[part == 1 + index, None] + sign * 2j * math.pi * carrier
                    widest = max(widest, abs(turning).max(initial=0))
        strength = np.bincount(column, abs(value) * sizes[part] * ~self.exact).max(initial=0)
        fastest = widest + strength + 4 * math.pi * bandwidth
        return TimeScales(
            *np.broadcast_arrays(self.timeline.lengths, fastest, strength, (strength * fastest**4) ** 0.2)
        )

"""The equation for F as the stepper takes it: an operator's ordered coefficients, with no levels at all."""

import functools
import math
from typing import Any

import numpy as np

from jaxboson.algebra import heisenberg
from jaxboson.algebra.monomial import Factor
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.model.equation import model_signals, model_terms
from jaxboson.model.system import Model
from jaxboson.model.terms import numbered
from jaxboson.results import panels, tables
from jaxboson.results.panels import Panel
from jaxboson.results.result import Curves, Result
from jaxboson.solver.device.kernel import Sparse, dealt, pack
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.equations.cutting import cut
from jaxboson.solver.equations.equation import Equation, Generator, tone_coefficients
from jaxboson.solver.equations.tables import mixing
from jaxboson.solver.equations.timescales import TimeScales
from jaxboson.solver.steps.evolution import Evolution
from jaxboson.solver.steps.grid import Grid
from jaxboson.trees import record


@record
class PolynomialResult(Result, task="polynomial"):
    """The result of `evolve_polynomial`.

    Attributes:
        values: The coefficient of each term in the order that was asked for, by its label.
        operator: The same operator as a `Polynomial`.
    """

    values: dict[str, Any]
    operator: Polynomial

    _in_json = ("values",)

    def _curves(self) -> Curves:
        return self.values

    def _table(self) -> list[str]:
        largest = sorted(self.values.items(), key=lambda term: -abs(term[1]))[: tables.ROWS]
        return [tables.table(["term", "coefficient"], largest)]

    def _panels(self) -> list[Panel]:
        sizes = {term: abs(value) for term, value in self.values.items()}
        return [functools.partial(panels.bars, sizes=sizes, label="|coefficient|"), *panels.of_pulses(self.model)]

    def _stored(self) -> dict[str, Any]:
        terms = self.operator.terms
        plain = {"monomials": list(terms), "coefficients": np.array(list(terms.values()), complex)}
        return super()._stored() | {"operator": plain}

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> dict[str, Any]:
        plain = stored["operator"]
        monomials = (tuple(Factor(*factor) for factor in monomial) for monomial in plain["monomials"])
        operator = Polynomial(dict(zip(monomials, plain["coefficients"].tolist(), strict=True)))
        return super()._restored(stored) | {"operator": operator}


class Coefficients:
    """The coefficients of the monomials that `start`, in the order r, grows into up to this degree."""

    def __init__(self, model: Model, start: Polynomial, duration: float, degree: int, r: complex) -> None:
        final = np.full((1, 1), duration)
        self.terms = terms = model_terms(model, dict.fromkeys(model.levels, 2), 0.0)
        self.timeline = cut(model_signals(model, final, 0.0), final[:, :0], final, early=False)
        self.mixing = mixing(terms.structure.drives)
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
        row = place[row]
        column = place[column]
        rows = [len(fed), *[max(int(fed.sum()), 1)] * len(self.mixing.monomials)]
        chosen = [np.flatnonzero((part == k) & ~self.exact) for k in range(len(rows))]
        fixed, *driven = (dealt(some, pack(row[some], size), -1) for some, size in zip(chosen, rows, strict=True))
        monomial = np.repeat(np.arange(len(driven)), np.array(list(map(len, driven)), int))

        def matrix(entry: np.ndarray) -> Sparse:
            return Sparse(dealt(column, entry, -1), -1j * dealt(value, entry)[None])

        diagonal = self.diagonal[None, order] / (2j * math.pi)
        generator = Generator(diagonal, diagonal[:0].real, matrix(fixed), matrix(np.concatenate(driven or [fixed[:0]])))
        wiring = tone_coefficients(self.terms, self.timeline, np.arange(len(driven)))
        unknown = np.full(len(self.timeline.signals), np.nan)
        equation = Equation(generator, wiring[:, monomial], wiring[:, :0].real, self.timeline, 0 * order, unknown)
        start = self.start[None, order, None]
        return Evolution(equation, grid, backend, start.shape, backward=True)(start)[0].final[0, place, 0]

    def time_scales(self) -> TimeScales:
        """The same for all pieces, from the generator's own entries."""
        _, row, column, part, value, _ = self.equation
        gaps = self.diagonal[row] - self.diagonal[column]
        sizes = np.zeros(1 + len(self.mixing.adjoint))
        bandwidth = 0.0
        sizes[0] = 1
        widest = abs(gaps[part == 0]).max(initial=0)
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

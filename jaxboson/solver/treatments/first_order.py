"""Evolution under H alone, and R to first order in the dissipator 𝒟."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxboson.numerics import Array, each, join, take
from jaxboson.solver import liouvillian
from jaxboson.solver.equation import Equation, stacked
from jaxboson.solver.evolution import Evolution, entry_operations
from jaxboson.solver.forms import overlaps
from jaxboson.solver.grid import Grid
from jaxboson.solver.kernel import Sparse, apply, gather, scale
from jaxboson.solver.layout import Backend, Layout
from jaxboson.solver.probe import Probe
from jaxboson.solver.program import Node
from jaxboson.solver.readers import FormReader, read_once
from jaxboson.solver.rk4 import State
from jaxboson.solver.sizes import Sizes
from jaxboson.solver.treatments import base, full
from jaxboson.solver.treatments.base import COPIES, Losses, Lowered, Solution, Treatment
from jaxboson.trees import changed, pytree, static


@pytree
class Dissipation:
    """The integrand Σ rate·(the form of ⟨φ|L|ψ⟩), and ⟨φ|Σ rate·L†L|ψ⟩, of a state whose columns are φ and then ψ.

    It is summed apart for each cause, which is a set of channels.
    """

    rows: Int[Array, "C E"]
    """Those in which each L is not 0."""
    jumps: Sparse
    """All L in those rows, one below the other."""
    rates: Float[Array, "P causes C"]
    loss: Sparse
    """Σ rate·L†L of each cause, one below the other."""
    reader: FormReader
    rank: int = static()
    count: int = static()

    def on_device(self, layout: Layout) -> "Dissipation":
        fit = layout.fit
        jumps, loss = (Sparse(fit(m.source.clip(0), "0 0"), fit(m.weight, "P 0 0")) for m in (self.jumps, self.loss))
        tables = {"rows": fit(self.rows, "0 0"), "rates": fit(self.rates, "P 0 0")}
        form = self.reader.form.on_device(layout._replace(shared=False))  # it is read too often to be padded
        reader = changed(self.reader.on_device(layout), form=form)
        return changed(self, jumps=jumps, loss=loss, reader=reader, **tables)

    def totals(self, y: Array) -> tuple[Complex[Array, "causes R P"], Complex[Array, "causes rank count P"]]:
        shapes = (self.reader.size,), (self.rank, self.count)
        return tuple(np.zeros((len(self.rates), *shape, y.shape[-1]), y.dtype) for shape in shapes)  # type: ignore[return-value]

    def __call__(self, y: State, totals: Any, node: Node) -> tuple[State, Any]:
        phi, psi = y[:, : self.rank], y[:, self.rank : self.rank + self.count]
        jumped = apply(self.jumps, psi).reshape(*self.rows.shape, *psi.shape[1:])
        readings = jax.vmap(lambda bras, kets: self.reader(overlaps(bras, kets)))(gather(phi, self.rows), jumped)
        gained = scale((self.rates * node.weight[None, None])[:, :, None], readings[None]).sum(1)
        decayed = apply(self.loss, psi).reshape(len(self.rates), -1, *psi.shape[1:])
        lost = jax.vmap(overlaps, (None, 0))(phi[: decayed.shape[1]], decayed)
        return y, (totals[0] + gained, totals[1] + scale(jnp.expand_dims(node.weight, (0, 1, 2)), lost))


class FirstOrder(Treatment):
    """From vectors. It sweeps the bras φ back to 0, and then carries φ and ψ forward together."""

    name = "first-order"
    integrates = True

    def facing(self, probe: Probe) -> Probe:
        return probe

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> Solution:
        probe, everything = lowered.probe, np.ones((1, lowered.terms.rates.shape[1]))
        lossless, changes, projections = by_cause(lowered, grid, backend, everything)
        outputs, unitary = (probe.finish(probe.collect(rows)) for rows in (lossless + changes[0], lossless))
        return Solution(outputs, projections, correction=outputs.values - unitary.values)

    def error(self, losses: Losses, correction: Any) -> Array:
        """The next order. For an exponential its factor is ½, and the rest is a margin.

        The first order may cancel by chance, so it counts as at least a quarter of the jumps' typical effect.
        """
        return 0.75 * losses.second * np.maximum(correction, losses.effect / 4)

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        stepping = (2 * probe.rank + probe.count) * entry_operations(sizes.slots)
        return self.evolutions(probe) / 2 * sizes.states * (stepping + sizes.channels * probe.rank * probe.count)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return sizes.states * (probe.rank + probe.count) * (COPIES + 2 * sizes.channels)

    def evolutions(self, probe: Probe) -> float:
        return probe.marks.shape[1] + 1 + (not probe.series)  # a mark lies half way on average


def by_cause(
    lowered: Lowered, grid: Grid, backend: Backend, causes: Float[np.ndarray, "causes C"]
) -> tuple[Array, ...]:
    """The [P, marks, R] reading without loss, what each row's channels add to it, and the state's projections."""
    probe, channels, equation, columns = (
        lowered.probe,
        lowered.channels,
        lowered.lossless,
        np.arange(lowered.probe.count),
    )
    kets, reader = probe.kets(columns), FormReader(probe.form, probe.weights, None, probe.members)
    bras = (probe.support == np.arange(lowered.basis.size)[:, None])[None] + 0j if probe.bras is None else probe.bras
    losses = [channels._replace(rates=channels.rates * cause).loss_matrix() for cause in causes]
    loss = Sparse(np.concatenate([part.source for part in losses], 1), join([part.weight for part in losses], 2))
    rates = channels.rates[:, None] * causes
    integrand = Dissipation(*channels.compressed(), rates, loss, reader, probe.rank, probe.count)

    def read(z: Array) -> Array:
        return read_once(reader, z, Layout.exact(backend, z.shape))[:, 0, : probe.readings]

    def until(equation: Equation) -> tuple[Array, ...]:
        start = join([Evolution(equation, grid, backend, bras.shape, backward=True)(bras).final, kets], 2)
        final, _, (gained, lost) = Evolution(
            equation, grid, backend, start.shape, integrand=integrand, nodes="quadrature"
        )(start)
        psi = final[..., probe.rank :]
        z = overlaps(bras.transpose(1, 2, 0), psi.transpose(1, 2, 0)).transpose(2, 0, 1)
        # A reading is quadratic in z, so this difference is exactly its change along −½⟨φ|L†L|ψ⟩.
        damping = [(read(z - lost[:, k] / 2) - read(z + lost[:, k] / 2))[:, None] / 2 for k in range(len(causes))]
        return read(z), join(damping) + gained[..., : probe.readings], base.projections(psi, columns) / base.norm(kets)

    def at_mark(mark: Array) -> tuple[Array, ...]:
        timeline = equation.timeline
        return until(equation.replace(timeline=timeline.between(0, take(timeline.marks, mark[None]))))

    marks = np.arange(max(probe.marks.shape[1], 1))
    lossless, changes, projections = each(at_mark if probe.series else lambda _: until(equation), marks, backend.traced)
    return lossless.swapaxes(0, 1), changes.transpose(2, 1, 0, 3), projections.sum(0) / len(marks) ** 0.5


class FirstOrderMatrices(FirstOrder):
    """For a reading of high rank: ρ₀ under H alone, above ρ₁ under H and fed by 𝒟[ρ₀]."""

    integrates = False

    def facing(self, probe: Probe) -> Probe:
        return probe.for_matrices()

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> Solution:
        probe, size, channels = lowered.probe, lowered.basis.size, lowered.channels
        unitary = liouvillian.on_entries(lowered.lossless, channels.none(), probe.backward)
        source, weight = liouvillian.dissipator(channels, probe.backward)
        start = full.initial_matrices(probe).reshape(-1, size**2, probe.matrices)
        place = np.arange(2 * size**2).reshape(2, size, size)

        def kick(rho: Array) -> Array:
            return join([probe.kick_matrices(take(rho, rows)).reshape(-1, *start.shape[1:]) for rows in place])

        equation, y = stacked(unitary, unitary.generator, Sparse(source, 1j * weight)), join([start, 0 * start])
        found = base.evolve_probe(
            equation, probe, grid, backend, y, kick, readers=tuple(map(probe.matrix_reader, place))
        )
        zeroth, first = found.readings
        outputs, lossless = (probe.finish(probe.collect(of_matrices=rows)) for rows in (zeroth + first, zeroth))
        return Solution(
            outputs, full.matrix_projections(start, found.final), correction=outputs.values - lossless.values
        )

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        return 2 * probe.matrices * sizes.states**2 * entry_operations(2 * sizes.slots + sizes.pairs)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return 2 * sizes.states**2 * ((COPIES + 3) * probe.matrices + 2 * sizes.slots + sizes.pairs)

    def evolutions(self, probe: Probe) -> float:
        return 1

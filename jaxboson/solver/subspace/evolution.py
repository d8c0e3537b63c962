"""An evolution in a subspace, which takes and gives states in the bare basis."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np
from jaxtyping import Complex, Float, PyTree

from jaxboson.numerics import Array
from jaxboson.solver.device.kernel import product, scale
from jaxboson.solver.device.layout import Backend, Layout, State
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.readings.interfaces import Integrand, Node
from jaxboson.solver.steps.evolution import Evolution, Evolved
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.waits.dense import Dense
from jaxboson.solver.subspace.galerkin import Projection
from jaxboson.trees import pytree


@pytree
class MeanDensity:
    """The integrand of Σ |z⟩⟨z|. It gives the time spent in each bare state, for less than it costs to lift z."""

    def on_device(self, layout: Layout) -> "MeanDensity":
        return self

    def totals(self, y: Array) -> Complex[Array, "rank rank P"]:
        return np.zeros((len(y), len(y), y.shape[-1]), y.dtype)

    def __call__(self, y: State, totals: jax.Array, node: Node) -> tuple[State, jax.Array]:
        return y, totals + product(scale(node.weight[None, None], y), y.swapaxes(0, 1).conj())

    @staticmethod
    def occupancy(projection: Projection, totals: Complex[Array, "P rank rank"]) -> Float[Array, "P D"]:
        return abs((projection.out_of(totals) * projection.span.vectors.conj()[None]).real.sum(2))


@pytree
class Lifted:
    """An integrand that looks at the state in the bare basis, and leaves it as it is."""

    vectors: Complex[Array, "1 D rank"]
    integrand: Integrand

    def on_device(self, layout: Layout) -> "Lifted":
        return Lifted(layout.fit(self.vectors, "P 0 0", complex_=True), self.integrand.on_device(layout))

    def totals(self, y: Array) -> PyTree:
        return self.integrand.totals(np.zeros((len(self.vectors), *y.shape[1:]), y.dtype))

    def __call__(self, y: State, totals: PyTree, node: Node) -> tuple[State, PyTree]:
        return y, self.integrand(product(self.vectors, y), totals, node)[1]


class ProjectedEvolution:
    """As `Evolution`, with no readers. The integrand is given the state in the subspace."""

    def __init__(
        self,
        projection: Projection,
        equation: Equation,
        grid: Grid,
        backend: Backend,
        shape: tuple[int, ...],
        *,
        integrand: Integrand | None = None,
        nodes: Literal["ends", "quadrature"] = "ends",
        backward: bool = False,
    ) -> None:
        self.projection = projection
        projected = projection.equation(equation)
        shape = (max(shape[0], projected.points), len(projected.charge), shape[2])
        self.evolution = Evolution(
            projected,
            _thinned(grid),
            backend,
            shape,
            integrand=integrand,
            nodes=nodes,
            backward=backward,
            layout=Layout.of(backend, shape, math.inf),
        )

    def __call__(self, y: Array) -> list[Evolved]:
        return self.resume([y] * self.evolution.grid.copies)

    def resume(self, states: Sequence[Array]) -> list[Evolved]:
        copies = self.evolution.resume(list(map(self.projection.into, states)))
        return [evolved._replace(final=self.projection.out_of(evolved.final)) for evolved in copies]


def _thinned(grid: Grid) -> Grid:
    """The grid of the projected equation. That is small, so its waits are dense."""
    assert grid.subspace
    own = dataclasses.replace(grid, exponential=grid.exponential and Dense(driven=True), subspace=None)
    coarse = own.with_counts(grid.counts / grid.copies / grid.subspace.thinning).even()
    return coarse.with_half_steps() if grid.doubling else coarse

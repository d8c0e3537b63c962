"""An evolved operator in the paper's factored form."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson.algebra.generating import GeneratingFunction
from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.network import Network
from jaxboson.model.states import as_state
from jaxboson.model.system import System
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import Sparse, apply, einsum, squared
from jaxboson.tasks import initial
from jaxboson.trees import in_double, is_traced, pytree, static


@pytree
class EvolvedOperator:
    """A(T) = Σ g_pq(0)·Gx^(p)·Gy^(q) + R in the laboratory frame, as a pytree.

    Coefficients are stored times √(k! l!), so that they are matrix elements. It comes from
    `Operator(..., factored=True)`. Its methods never form the D × D matrix.

    Attributes:
        weights: g_pq(0), as a pair of [slots, P] arrays: row p holds `weight[s, p]` at `source[s, p]`.
        gx: [D, P], the vector Gx^(p) of each distinct index.
        residual: R: None, its [D] diagonal, or [D, D]. A [D, D] one holds the whole operator, and P is 0.
    """

    _basis: Basis = static()
    weights: Sparse
    gx: Array
    residual: Array | None

    @property
    def gy(self) -> Array:
        """[D, P]: the vectors Gy^(q), which in normal order are the conjugates of Gx."""
        return self.gx.conj()

    @property
    def modes(self) -> tuple[str, ...]:
        return self._basis.modes

    @property
    def states(self) -> np.ndarray:
        """[D, modes]: the levels of each basis state."""
        return self._basis.states

    @in_double
    def block(self, levels: int | None = None) -> Array:
        """The matrix between the states with every mode below `levels`; by default between all `states`."""
        if levels is None:
            return self._between(np.arange(self._basis.size))
        return self._between(block_states(self._basis, checks.whole(levels, "levels", 1, 10**6)))

    @in_double
    def expect(self, state: Any = None, network: Network | None = None) -> Array:
        """⟨A(T)⟩ in an initial state, given as in `Expect`. A state at a temperature needs the `network`."""
        model = network or System(dict(zip(self.modes, self._basis.given, strict=True)), [])
        state = as_state(state)
        initial.check(state, model)
        kets, lost = initial.kets(state, initial.table(state, self._basis), model, self._basis)
        if not is_traced(lost):
            initial.review(np.asarray(lost), 1e-6)
        overlaps = einsum("dp,db->pb", self.gy, kets)
        value = (overlaps.conj() * apply(self.weights, overlaps)).sum()
        if self.residual is None:
            return value
        if self.residual.ndim == 1:
            return value + (self.residual * squared(kets).sum(1)).sum()
        return value + einsum("db,de,eb->", kets.conj(), self.residual, kets)

    def generating_function(self, levels: int) -> GeneratingFunction:
        """The normal-ordered coefficients with every k and l below `levels`, which the block fixes exactly."""
        occupations = self.states[block_states(self._basis, levels)]
        roots = np.cumprod(np.sqrt(np.arange(levels).clip(1)))[occupations].prod(1)
        g = self.block(levels) / (roots[:, None] * roots)
        return GeneratingFunction.from_g(self.modes, g.reshape((levels,) * (2 * len(self.modes))))

    def _between(self, index: Any) -> Array:
        rows = jnp.asarray(self.gx)[index]
        block = einsum("mp,pn->mn", rows, apply(self.weights, rows.conj().T))
        if self.residual is None:
            return block
        residual = jnp.asarray(self.residual)[index]
        return block + (jnp.diag(residual) if residual.ndim == 1 else residual[:, index])

    def __repr__(self) -> str:
        kind = "no" if self.residual is None else "a diagonal" if self.residual.ndim == 1 else "a full"
        return f"EvolvedOperator({self.gx.shape[-1]:,} vectors of {self._basis.size:,} states, {kind} residual)"


def block_states(basis: Basis, levels: int) -> np.ndarray:
    """The index of each state with every mode below `levels`."""
    (index,) = np.nonzero((basis.states < levels).all(1))
    if len(index) < levels ** len(basis.modes):
        raise InputError(
            f"levels = {levels}: the block has states that the modes' levels or max_excitations cut off; "
            "raise those, or ask for a smaller block"
        )
    return index

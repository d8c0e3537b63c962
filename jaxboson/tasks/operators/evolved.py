"""An evolved operator in the paper's factored form."""

from typing import Any

import numpy as np

from jaxboson.algebra.generating import GeneratingFunction
from jaxboson.errors import InputError
from jaxboson.model.inputs import checks
from jaxboson.model.network import Network
from jaxboson.model.states import Stationary, as_state
from jaxboson.model.system import System
from jaxboson.numerics import Array, dagger, dot, numpy_rules, squared, take
from jaxboson.solver.device.kernel import Sparse
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks import initial
from jaxboson.trees import is_traced, on_host, pytree, static

_BOX = ("modes", "levels", "cap", "given")


@pytree
class EvolvedOperator:
    """A whole evolved operator, kept as vectors: A(T) = Σ g_pq(0)·Gx^(p)·Gy^(q) + R, in the laboratory frame.

    It is the `operator` in the result of `Operator(..., factored=True)`. Each of the P indices p that A starts with has
    one vector over the D states of the basis, and the residual R is what quantum jumps add. Coefficients are stored
    times √(k! l!), so that they are matrix elements. The methods never form the D × D matrix. To JAX it is a pytree.

    Attributes:
        weights: g_pq(0), as a pair of [slots, P] arrays: row p holds `weight[s, p]` at `source[s, p]`.
        gx: The vectors Gx^(p), of shape [D, P].
        residual: R. It is None, a diagonal of shape [D], or a [D, D] matrix. A matrix holds all of A(T), and P is 0.

    Examples:
        >>> qubit = jb.Network([jb.Mode("q", 5.0, levels=2)], pulses=[jb.Pulse("q", "cosine", 20, 0.05)])
        >>> evolved = jb.Experiment(qubit, jb.Operator("n(q)", factored=True)).run().operator
        >>> print(f"{evolved.expect({'q': 0}).real:.3f}, {evolved.expect({'q': '+'}).real:.3f}")
        1.000, 0.500
    """

    _basis: Basis = static()
    weights: Sparse
    gx: Array
    residual: Array | None

    @property
    def gy(self) -> Array:
        """The vectors Gy^(q), of shape [D, P]. In normal order they are the conjugates of Gx."""
        return self.gx.conj()

    @property
    def modes(self) -> tuple[str, ...]:
        """The modes' names, in order."""
        return self._basis.modes

    @property
    def states(self) -> np.ndarray:
        """The level of each mode in each state of the basis, of shape [D, modes]."""
        return self._basis.states

    @numpy_rules()
    def block(self, levels: int | None = None) -> Array:
        """The matrix between the states with every mode below `levels`; by default between all `states`."""
        if levels is None:
            return self._between(np.arange(self._basis.size))
        return self._between(block_states(self._basis, checks.whole(levels, "levels", 1, 10**6)))

    @numpy_rules()
    def expect(self, state: Any = None, network: Network | None = None) -> Array:
        """⟨A(T)⟩ in an initial state, given as in `Expect`. A state at a temperature needs the `network`."""
        model = network or System(dict(zip(self.modes, self._basis.given, strict=True)), [])
        state = as_state(state)
        if isinstance(state, Stationary):
            raise InputError("an evolved operator knows no steady state; use Expect for that")
        initial.check(state, model)
        columns, weights, lost, _ = initial.prepare(*on_host((state, model)), self._basis)
        gx, residual = self._arrays()
        if not is_traced(lost):
            initial.review(lost, 1e-6)
        kets = columns(np.arange(weights.shape[1]))
        values = between(self.weights, dot(dagger(kets), gx), None, np.arange(kets.shape[2])).diagonal(0, 1, 2)
        if residual is not None and residual.ndim == 2:
            values = values + (residual[..., None] * squared(kets)).sum(1)
        elif residual is not None:
            values = values + (kets.conj() * dot(residual, kets)).sum(1)
        return (values * weights).sum()

    @numpy_rules()
    def generating_function(self, levels: int) -> GeneratingFunction:
        """The normal-ordered coefficients with every k and l below `levels`, which the block fixes exactly."""
        occupations = self.states[block_states(self._basis, levels)]
        roots = np.cumprod(np.sqrt(np.arange(levels).clip(1)))[occupations].prod(1)
        g = self.block(levels) / (roots[:, None] * roots)
        return GeneratingFunction.from_g(self.modes, g.reshape((levels,) * (2 * len(self.modes))))

    def _between(self, index: np.ndarray) -> Array:
        return between(self.weights, *self._arrays(), index)[0]

    def _arrays(self) -> tuple[Array, Array | None]:
        return on_host((self.gx[None], None if self.residual is None else self.residual[None]))

    def __repr__(self) -> str:
        kind = "no" if self.residual is None else "a diagonal" if self.residual.ndim == 1 else "a full"
        return f"EvolvedOperator({self.gx.shape[-1]:,} vectors of {self._basis.size:,} states, {kind} residual)"


def between(weights: Sparse, gx: Array, residual: Array | None, index: np.ndarray) -> Array:
    """[P, M, M]: the operator between these states, where `gx` and `residual` lead with an axis of points."""
    rows = take(gx, index)
    source, weight = on_host(weights)
    block = dot(rows, (weight[..., None] * take(dagger(rows), source)).sum(1))
    if residual is None:
        return block
    residual = take(residual, index)
    return block + (residual[..., None] * np.eye(len(index)) if residual.ndim == 2 else take(residual, index, 2))


def block_states(basis: Basis, levels: int) -> np.ndarray:
    """The index of each state with every mode below `levels`."""
    (index,) = np.nonzero((basis.states < levels).all(1))
    if len(index) < levels ** len(basis.modes):
        raise InputError(
            f"levels = {levels}: the block has states that the modes' levels or max_excitations cut off; "
            "raise those, or ask for a smaller block"
        )
    return index


def flattened(operator: EvolvedOperator) -> dict[str, Any]:
    """As plain data. Its basis is a box."""
    basis = {key: getattr(operator._basis, key) for key in _BOX}
    return operator.weights._asdict() | {"gx": operator.gx, "residual": operator.residual, "basis": basis}


def restored(stored: dict[str, Any]) -> EvolvedOperator:
    box: Any = (tuple(part) if isinstance(part, list) else part for part in map(stored["basis"].get, _BOX))
    return EvolvedOperator(Basis(*box), Sparse(stored["source"], stored["weight"]), stored["gx"], stored["residual"])

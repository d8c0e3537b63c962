"""Models and evolved operators as QuTiP objects."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxboson.algebra.parser import parse
from jaxboson.algebra.polynomial import Polynomial, collect
from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.terms import Signals
from jaxboson.solver.basis import Basis
from jaxboson.tasks.evolved import EvolvedOperator

_MAX_STATES = 10**7


def to_qutip(source: Any, levels: Mapping[str, int] | None = None, *, duration: float | None = None) -> Any:
    """A model as `(H, c_ops)` for `qutip.mesolve`, or an operator as a `Qobj`.

    H is in radians per ns and in the laboratory frame, so times are in ns. Give `mesolve` a `max_step`
    below the shortest pulse, or it may step over one.

    Args:
        source: A `Network`, a `System`, an `EvolvedOperator`, or a `Polynomial` or its text.
        levels: Each mode's levels, in order, such as a result's `levels`. A polynomial needs them, and
            so does a model that leaves any out.
        duration: In ns. A `System` with time-dependent terms needs it.
    """
    try:
        import qutip
    except ImportError:
        raise InputError('QuTiP is not installed; run pip install "jaxboson[qutip]"') from None
    if isinstance(source, EvolvedOperator):
        return _evolved(qutip, source)
    wanted = {**getattr(source, "levels", {}), **(levels or {})}
    if not wanted or None in wanted.values():
        raise InputError("to_qutip needs every mode's levels; pass levels, such as a result's")
    basis = Basis(tuple(wanted), tuple(wanted.values()))
    if basis.size > _MAX_STATES:
        raise InputError(f"QuTiP's product basis would have more than {_MAX_STATES:,} states; keep fewer modes")

    def qobj(operator: Polynomial) -> Any:
        checks.among(operator.modes, wanted, "to_qutip")
        return qutip.Qobj(scipy.sparse.csr_matrix(basis.matrix(operator)), dims=[list(basis.levels)] * 2)

    if isinstance(source, Polynomial | str):
        return qobj(parse(source) if isinstance(source, str) else source)
    with jax.enable_x64():
        terms = source._terms(wanted, duration or 0.0, rotate=False)
    if terms.signals and duration is None and not hasattr(source, "pulses"):
        raise InputError("to_qutip needs the duration of a System with time-dependent terms")

    def numbered(monomials: Any, coefficients: Any, wanted: int) -> Any:
        return qobj(collect((m, c) for (k, m), c in zip(monomials, coefficients.tolist(), strict=True) if k == wanted))

    layout = terms.layout
    hamiltonian = [2 * math.pi * numbered([(0, m) for m in layout.constant], terms.constant, 0)]
    signals = [_coefficient(group, k) for group in terms.signals for k in range(len(group.carrier))]
    for k, signal in enumerate(signals):
        half = qutip.QobjEvo([2 * math.pi * numbered(layout.driven, terms.driven, k), signal])
        hamiltonian += [half, half.dag()]
    rates = np.asarray(terms.rates).clip(0)
    jumps = [math.sqrt(rate) * numbered(layout.jumps, terms.jumps, c) for c, rate in enumerate(rates)]
    return sum(hamiltonian[1:], hamiltonian[0]), jumps


def _coefficient(signals: Signals, index: int) -> Any:
    @functools.lru_cache(maxsize=1)  # a term and its adjoint ask in turn
    def cached(t: float) -> complex:
        with jax.enable_x64():
            return complex(np.asarray(_values(signals, t))[index])

    return lambda t: cached(t)


@jax.jit
def _values(signals: Signals, t: float) -> Any:
    edges = signals.edges
    segment = ((edges <= t).sum(1) - 1).clip(0, edges.shape[1] - 2)
    return jnp.where((edges[:, 0] <= t) & (t <= edges[:, -1]), signals(jnp.asarray(t, float), segment), 0)


def _evolved(qutip: Any, operator: EvolvedOperator) -> Any:
    """States that a cap on excitations left out have zeros."""
    shape = tuple(map(max, operator._basis.levels, operator._basis.given))
    if math.prod(shape) > _MAX_STATES:
        raise InputError(f"QuTiP's product basis would have more than {_MAX_STATES:,} states; use block() instead")
    index, entries = (
        np.ravel_multi_index(tuple(operator.states.T), shape),
        scipy.sparse.coo_array(operator.block()),
    )
    placed = (entries.data, (index[entries.row], index[entries.col]))
    return qutip.Qobj(scipy.sparse.csr_matrix(placed, shape=(math.prod(shape),) * 2), dims=[list(shape)] * 2)

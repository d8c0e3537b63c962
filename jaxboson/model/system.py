"""General systems: any polynomial Hamiltonian, and any jumps."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.parser import parse
from jaxboson.algebra.polynomial import MAX_LEVEL, Polynomial, total
from jaxboson.errors import InputError, brief
from jaxboson.model import checks
from jaxboson.model.functions import as_function, sampler
from jaxboson.model.network import Network
from jaxboson.trees import Number, assign, is_traced, pytree, static


@pytree
class System:
    """Any bosonic master equation, ρ̇ = −2πi[H(t), ρ] + Σ rate·(LρL† − ½{L†L, ρ}).

    Args:
        modes: The modes' names in order, or a mapping from each name to its levels. The solver
            picks the levels that are left out or None.
        hamiltonian: H in GHz (ordinary frequency): an operator, or as in QuTiP a list of operators
            and of `(operator, f)` pairs, with f a JAX function of the time in ns. The sum must be
            Hermitian. Arguments bound to f by `jax.tree_util.Partial` are differentiable.
        jumps: Each is `(rate, L)` with the rate in 1/ns, or an operator that holds √rate itself.

    Operators are `Polynomial`s or text.
    """

    modes: Any = static()
    hamiltonian: Any
    jumps: Sequence[Any] = ()

    def __post_init__(self) -> None:
        modes = [self.modes] if isinstance(self.modes, str) else self.modes
        pairs = modes.items() if isinstance(modes, Mapping) else modes
        assign(self, modes=tuple(_mode(*(m if isinstance(m, tuple) else (m, None))) for m in pairs))
        if not self.modes:
            raise InputError("a system needs at least one mode")
        checks.distinct((name for name, _ in self.modes), "the mode")
        parts = self.hamiltonian if isinstance(self.hamiltonian, list | tuple) else [self.hamiltonian]
        if len(parts) == 2 and callable(parts[1]):
            parts = [parts]
        constant = total(self._operator(p, "hamiltonian") for p in parts if not isinstance(p, list | tuple))
        driven = [self._driven(part) for part in parts if isinstance(part, list | tuple)]
        jumps = self.jumps if isinstance(self.jumps, list | tuple) else [self.jumps]
        assign(self, hamiltonian=(constant, *driven), jumps=tuple(map(self._jump, jumps)))
        if not is_traced(self.hamiltonian):
            checks.frequency([abs(c) for c in constant.terms.values()], "a coefficient of the hamiltonian")
            check_hermitian(self, 1.0)

    @property
    def levels(self) -> dict[str, int | None]:
        """Each mode's levels by its name, in order; None where the solver picks them."""
        return dict(self.modes)

    def __repr__(self) -> str:
        constant, *driven = self.hamiltonian
        lines = [
            "System of " + ", ".join(f"{name} ({levels or 'auto'} levels)" for name, levels in self.modes),
            f"  H/2π = {constant}" + "".join(f" + f{k}(t)*({op})" for k, (op, _) in enumerate(driven)),
            *(f"  jump {operator} at the rate {rate} /ns" for rate, operator in self.jumps),
        ]
        return "\n".join(lines)

    def _operator(self, operator: Any, key: str) -> Polynomial:
        operator = parse(operator) if isinstance(operator, str) else operator
        if not isinstance(operator, Polynomial):
            raise InputError(f"{key} must be built from jaxboson's a, adag, n, x, p, proj, not {brief(operator)}")
        checks.among(operator.modes, self.levels, key)
        checks.amplitudes(list(operator.terms.values()), key)
        return operator

    def _driven(self, pair: Sequence[Any]) -> tuple[Polynomial, Any]:
        if len(pair) != 2 or not callable(pair[1]):
            raise InputError("a time-dependent term of the hamiltonian must be (operator, function)")
        return self._operator(pair[0], "hamiltonian"), as_function(pair[1], "a term's coefficient")

    def _jump(self, jump: Any) -> tuple[Number, Polynomial]:
        if isinstance(jump, list | tuple) and len(jump) != 2:
            raise InputError("a jump must be (rate, operator), or an operator")
        rate, operator = jump if isinstance(jump, list | tuple) else (1.0, jump)
        rate = checks.real(rate, "a jump's rate", least=0)
        checks.likely(rate, "a jump's rate", "/ns", (1e3, np.inf))
        return rate, self._operator(operator, "jumps")


Model: TypeAlias = Network | System


def check_hermitian(system: System, duration: Number) -> None:
    """Refuses a Hamiltonian that is not Hermitian at some time up to `duration`."""
    constant, *driven = system.hamiltonian
    times = float(np.max(duration or 0)) * np.random.default_rng(0).random((1, 4096))
    sums: dict[mono.Monomial, Any] = {}
    for operator, values in [(constant, np.ones(1)), *((operator, sampler(f)(times)) for operator, f in driven)]:
        if is_traced(values):
            return
        for monomial, coefficient in operator.terms.items():
            sums[monomial] = sums.get(monomial, 0) + complex(coefficient) * np.nan_to_num(values)
    for monomial, values in sums.items():
        mirrored = np.conj(sums.get(mono.adjoint(monomial), 0))
        if np.abs(values - mirrored).max() > 1e-6 * np.abs(values).max() + 1e-12:
            raise InputError(
                f"the hamiltonian is not Hermitian: the term {Polynomial({monomial: 1})} does not match "
                "its adjoint; add the adjoint, and put loss in jumps"
            )


def _mode(name: Any, levels: Any) -> tuple[str, int | None]:
    checks.name(name, "a mode's name")
    return name, None if levels is None else checks.whole(levels, f"{name}.levels", 2, MAX_LEVEL)

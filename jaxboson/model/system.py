"""General systems: any polynomial Hamiltonian, and any jumps."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax.tree_util import Partial

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.bands import is_band
from jaxboson.algebra.parser import parse
from jaxboson.algebra.polynomial import MAX_LEVEL, Polynomial, total
from jaxboson.errors import InputError, NotLindblad, brief, unknown
from jaxboson.model.envelopes.functions import arguments, as_function, sampler, with_arguments
from jaxboson.model.inputs import checks
from jaxboson.model.network import Network
from jaxboson.trees import Name, Number, assign, is_traced, pytree, static

_ANY_BAND = mono.Factor("", 0, 0)


@pytree
class System:
    """Any bosonic master equation, ρ̇ = −2πi[H(t), ρ] + Σ rate·(LρL† − ½{L†L, ρ}).

    Use it where a `Network` cannot express your model. Its operators are `Polynomial`s or text.

    Args:
        modes: The modes' names in order, or a mapping from each name to its levels. The solver
            picks the levels that are left out or None.
        hamiltonian: H in GHz (ordinary frequency): an operator, or as in QuTiP a list of operators and of
            `(operator, f)` pairs, where f is a function of the time in ns or a name in `numbers`. The sum must be
            Hermitian. Arguments bound to f by `jax.tree_util.Partial` are differentiable.
        jumps: Each is `(rate, L)`, or an operator that holds √rate itself. A rate is in 1/ns, or is a name in
            `numbers`, or a function of time.
        numbers: A mapping from names to real numbers. A name is that number's path in a sweep, in tuning and in
            `replace`. A function of time is passed those that it has keyword arguments for.

    Examples:
        >>> cavity = jb.System(["c"], [(jb.a("c") + jb.adag("c"), "drive")], [(0.1, jb.a("c"))], {"drive": 0.01})
        >>> print(f"{jb.Experiment(cavity, jb.Steady('n(c)')).run().values['n(c)'].real:.2f}")  # (4π·drive/rate)²
        1.58
    """

    modes: Any = static()
    hamiltonian: Any
    jumps: Sequence[Any] = ()
    numbers: Any = None

    def __post_init__(self) -> None:
        modes = self.modes if isinstance(self.modes, Iterable) and not isinstance(self.modes, str) else [self.modes]
        pairs = modes.items() if isinstance(modes, Mapping) else modes
        assign(self, modes=tuple(_mode(*(m if isinstance(m, tuple) else (m, None))) for m in pairs))
        if not self.modes:
            raise InputError("a system needs at least one mode")
        checks.distinct((name for name, _ in self.modes), "the mode")
        if self.numbers is not None:
            given = checks.table(self.numbers, "numbers")
            assign(self, numbers={checks.name(k, "a number's name"): checks.real(v, k) for k, v in given.items()})
        parts = self.hamiltonian if isinstance(self.hamiltonian, list | tuple) else [self.hamiltonian]
        if len(parts) == 2 and (callable(parts[1]) or (isinstance(parts[1], str) and parts[1] in (self.numbers or ()))):
            parts = [parts]
        constant = total(self._operator(p, "hamiltonian") for p in parts if not isinstance(p, list | tuple))
        driven = [self._driven(part) for part in parts if isinstance(part, list | tuple)]
        jumps = self.jumps if isinstance(self.jumps, list | tuple) else [self.jumps]
        assign(self, hamiltonian=(constant, *driven), jumps=tuple(map(self._jump, jumps)))
        used = [f for _, f in driven] + [rate for rate, _ in self.jumps]
        used = [name for f in used for name in (arguments(f) if callable(f) else [f] * isinstance(f, str))]
        for name in (name for name in self.numbers or () if name not in used):
            raise InputError(f"numbers: nothing uses {name!r}; name it in a term, a jump or a function's arguments")
        if not is_traced((self.hamiltonian, self.numbers)):
            if has_units(self):
                checks.frequency([abs(c) for c in constant.terms.values()], "a coefficient of the hamiltonian")
            check_hermitian(self, has_units(self) * np.random.default_rng(0).random((1, 16)))

    def __getitem__(self, name: str) -> Number:
        """The number with this name."""
        if name not in (self.numbers or ()):
            raise InputError(
                f"{unknown('number', name, self.numbers or ())}. A System's paths are the names in numbers"
            )
        return self.numbers[name]

    def paths(self) -> list[str]:
        """The names in `numbers`, which `replace`, a sweep, an optimisation and a fit can change."""
        return list(self.numbers or ())

    def replace(self, values: Mapping[str, Number]) -> "System":
        """A copy with some numbers changed. It works under `grad`.

        Args:
            values: New values for some of the names in `numbers`.
        """
        given = {name: self[name] for name in values} | dict(values)
        return dataclasses.replace(self, numbers=(self.numbers or {}) | given)

    @property
    def levels(self) -> dict[str, int | None]:
        """Each mode's levels by its name, in order; None where the solver picks them."""
        return dict(self.modes)

    def __repr__(self) -> str:
        constant, *driven = self.hamiltonian
        lines = [
            "System of " + ", ".join(f"{name} ({levels or 'auto'} levels)" for name, levels in self.modes),
            f"  H/2π = {constant}" + "".join(f" + {_shown(f)}*({operator})" for operator, f in driven),
            *(f"  jump {operator} at the rate {_shown(rate)} /ns" for rate, operator in self.jumps),
            *(f"  {name} = {value}" for name, value in (self.numbers or {}).items()),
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
        if len(pair) != 2 or not (callable(pair[1]) or isinstance(pair[1], str)):
            raise InputError("a pair in the hamiltonian must be (operator, function) or (operator, a number's name)")
        return self._operator(pair[0], "hamiltonian"), self._variable(pair[1], "a term's coefficient")

    def _jump(self, jump: Any) -> tuple[Number, Polynomial]:
        if isinstance(jump, list | tuple) and len(jump) != 2:
            raise InputError("a jump must be (rate, operator), or an operator")
        rate, operator = jump if isinstance(jump, list | tuple) else (1.0, jump)
        if not callable(rate):
            value = checks.real(self[rate] if isinstance(rate, str) else rate, "a jump's rate", least=0)
            checks.likely(value, "a jump's rate", "/ns", (1e3, np.inf))
        return self._variable(rate, "a jump's rate") if callable(rate) or isinstance(
            rate, str
        ) else value, self._operator(operator, "jumps")

    def _variable(self, given: Any, key: str) -> Any:
        if isinstance(given, str):
            self[given]
            return Name(given)
        function = given if isinstance(given, Partial) else Partial(given)
        as_function(value_of(self, function), key)
        return function


@pytree
class Matrices(System):
    """A system that another library has given entry by entry, in whatever units its user chose."""

    check: Callable[[np.ndarray], None] | None = static(default=None)
    """It refuses the times at which they were not of Lindblad form."""


Model: TypeAlias = Network | System


def value_of(system: System, variable: Any) -> Any:
    """A name's number, a function with its named numbers bound, or a number as it is."""
    if isinstance(variable, str):
        return system[variable]
    if not (callable(variable) and system.numbers):
        return variable
    named = {name: system[name] for name in arguments(variable) if name in system.numbers}
    return with_arguments(variable, named) if named else variable


def operators(system: System) -> list[Polynomial]:
    return [system.hamiltonian[0], *(pair[0] for pair in system.hamiltonian[1:]), *(jump for _, jump in system.jumps)]


def has_units(model: Model) -> bool:
    """Whether its times are in ns, and its operators are polynomials."""
    if isinstance(model, Network | Matrices):
        return isinstance(model, Network)
    return not any(is_band(m) for operator in operators(model) for m in operator.terms)


def check_hermitian(system: System, times: np.ndarray) -> None:
    """Refuses a Hamiltonian that is not Hermitian at one of these [P, n] times."""
    if isinstance(system, Matrices) and system.check:
        system.check(np.unique(times))
    constant, *driven = system.hamiltonian
    sums: dict[mono.Monomial, Any] = {}
    for operator, variable in [(constant, 1.0), *driven]:
        values = (
            sampler(value_of(system, variable))(times)
            if callable(variable)
            else np.reshape(value_of(system, variable), (-1, 1))
        )
        if is_traced(values):
            return
        for monomial, coefficient in operator.terms.items():
            term = complex(coefficient) * np.nan_to_num(values)
            if is_band(monomial):  # two bands may differ and still add up alike, so compare a random projection
                elements = np.frombuffer(monomial[0].elements)
                term = term * (elements @ np.random.default_rng(0).random(len(elements)))
                monomial = (_ANY_BAND, *monomial[1:])
            sums[monomial] = sums.get(monomial, 0) + term
    floor = 1e-12 * (1 if has_units(system) else max((np.abs(values).max() for values in sums.values()), default=0))
    for monomial, values in sums.items():
        mirrored = np.conj(sums.get(mono.adjoint(monomial), 0))
        if np.abs(values - mirrored).max() > 1e-6 * np.abs(values).max() + floor:
            which = f"the term {Polynomial({monomial: 1})}" if has_units(system) else "one of its entries"
            raise NotLindblad(
                f"the hamiltonian is not Hermitian: {which} does not match its adjoint; "
                "add the adjoint, and put loss in jumps"
            )


def _shown(variable: Any) -> Any:
    return "f(t)" if callable(variable) else variable


def _mode(name: Any, levels: Any) -> tuple[str, int | None]:
    checks.name(name, "a mode's name")
    return name, None if levels is None else checks.whole(levels, f"{name}.levels", 2, MAX_LEVEL)

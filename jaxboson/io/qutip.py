"""Models and evolved operators as QuTiP objects."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxboson.algebra.parser import parse
from jaxboson.algebra.polynomial import MAX_LEVEL, Polynomial, collect
from jaxboson.errors import InputError, brief, warn
from jaxboson.model.delivery import through_lines
from jaxboson.model.envelopes.signals import signal_at
from jaxboson.model.equation import functions_of, model_signals, model_terms, own_ladders, pulse_ends
from jaxboson.model.inputs import checks
from jaxboson.model.modes.ladder import on_ladder
from jaxboson.model.network import Network
from jaxboson.model.system import Model, System
from jaxboson.model.terms import numbered
from jaxboson.results.result import Result
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks.idle.idle_spectrum import with_dressed_carriers
from jaxboson.tasks.operators.evolved import EvolvedOperator
from jaxboson.trees import on_host

_MAX_STATES = 10**7


def to_qutip(source: Any, levels: Any = None, *, duration: float | None = None) -> Any:
    """A model as `(H, c_ops)` for `qutip.mesolve`, or an operator as a `Qobj`.

    H is in radians per ns and in the laboratory frame, so times are in ns. Give `mesolve` a `max_step`
    below the shortest pulse, or it may step over one. Pulses go through their lines. Flux pulses are
    refused, and slow noise is left out with a warning.

    Args:
        source: A `Network`, a `System`, an `EvolvedOperator`, a `Polynomial` or its text, or a `Result`. A `Density`
            result gives a list of `Qobj`, and a gate's channel its superoperator on the qubits.
        levels: Each mode's levels, in order, such as a result's `levels`. A polynomial needs them, and
            so does a model that leaves any out. Where they name every mode, theirs is the tensor's order.
            The model itself will do, and is needed where a mode has its own `charge`.
        duration: In ns. A `System` with time-dependent terms needs it.

    Examples:
        >>> qubit = jb.Network([jb.Mode("q", 5.0, -0.3, levels=3, t1=1000, dissipator="linear")])
        >>> H, c_ops = jb.to_qutip(qubit)
        >>> print(len(c_ops), jb.to_qutip("n(q)", qubit).diag())
        1 [0. 1. 2.]
    """
    qutip = imported()
    model = source if isinstance(source, Network | System) else levels
    ladders = own_ladders(model) if isinstance(model, Network | System) else ()
    levels = levels.levels if isinstance(levels, Network | System) else levels
    if isinstance(source, Result):
        return source._to_qutip(qutip)
    if isinstance(source, EvolvedOperator):
        return _evolved(qutip, source)
    own = source.levels if isinstance(source, Network | System) else None
    wanted = _levels(own, levels or {})
    basis = Basis(tuple(wanted), tuple(wanted.values()))
    if basis.size > _MAX_STATES:
        raise InputError(f"QuTiP's product basis would have more than {_MAX_STATES:,} states; keep fewer modes")

    def qobj(operator: Polynomial) -> Any:
        checks.among(operator.modes, wanted, "to_qutip")
        return qutip.Qobj(scipy.sparse.csr_matrix(basis.matrix(operator)), dims=[list(basis.levels)] * 2)

    if own is None:
        return qobj(on_ladder(_polynomial(source), ladders) if ladders else _polynomial(source))
    if isinstance(source, System) and duration is None and functions_of(source):
        raise InputError("to_qutip needs the duration of a System with time-dependent terms")
    model = with_dressed_carriers(on_host(source))
    pulse_ends(model)  # refuses a tone with no duration
    model = through_lines(model)
    for pulse in (pulse for pulse in getattr(model, "pulses", ()) if pulse.kind == "flux"):
        raise InputError(f"{pulse.label}: to_qutip cannot follow a circuit's levels under flux; use a detuning pulse")
    if getattr(model, "noise", ()):
        warn(["QuTiP's master equation has no slow noise, so to_qutip leaves it out; average over detunings there"])
    terms = model_terms(model, wanted, 0.0)

    def operators(monomials: Any, coefficients: np.ndarray) -> list[Any]:
        return [qobj(collect((m, coefficients[0, k].item()) for k, m in operator)) for operator in numbered(monomials)]

    (hamiltonian,) = operators([terms.structure.constant], 2 * math.pi * terms.constant)
    drives = operators(terms.structure.drives, 2 * math.pi * terms.drives)
    values = _Drives(model, float(duration or 0), len(drives))
    for k, drive in enumerate(drives):
        half = qutip.QobjEvo([drive, _Drive(values, k).at])
        hamiltonian = hamiltonian + half + half.dag()
    if terms.structure.varying:
        raise InputError("to_qutip needs constant rates; write a jump whose rate varies in QuTiP itself")
    jumps = operators(terms.structure.jumps, terms.jumps)
    return hamiltonian, [math.sqrt(max(rate, 0)) * jump for rate, jump in zip(terms.rates[0], jumps, strict=True)]


def imported() -> Any:
    try:
        import qutip
    except ImportError:
        raise InputError('QuTiP is not installed; run pip install "jaxboson[qutip]"') from None
    return qutip


def _polynomial(source: Any) -> Polynomial:
    if not isinstance(source, Polynomial | str):
        raise InputError(f"to_qutip takes a model, an operator or its text, not {brief(source)}")
    return parse(source) if isinstance(source, str) else source


def _levels(own: Mapping[str, int | None] | None, given: Mapping[str, int]) -> dict[str, int]:
    """The order of `given` holds wherever it names every mode, so that a model and its observables agree."""
    checks.among(given, given if own is None else own, "levels")
    wanted = given if own is None or len(given) == len(own) else {**own, **given}
    if not wanted or None in wanted.values():
        raise InputError("to_qutip needs every mode's levels; pass levels, such as a result's")
    return {mode: checks.whole(count, f"levels: {mode}", 1, MAX_LEVEL) for mode, count in wanted.items()}


class _Drives:
    """What multiplies each of a model's drives. It travels to QuTiP's parallel workers as the model alone."""

    def __init__(self, model: Model, duration: float, count: int) -> None:
        self.arguments = (model, duration, count)
        self.last = (math.nan, np.zeros(0))
        self.signals = model_signals(model, np.full((1, 1), duration), 0.0)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Drives, self.arguments

    def one(self, drive: int, t: float) -> complex:
        when, values = self.last
        if t != when:  # every term and its adjoint ask in turn
            values = np.zeros(self.arguments[2], complex)
            for signal in self.signals:
                values[signal.drive] += signal_at(signal, np.array([t], float))[0]
            self.last = t, values
        return complex(values[drive])


class _Drive(NamedTuple):
    drives: _Drives
    number: int

    def at(self, t: float) -> complex:
        return self.drives.one(self.number, t)


def _evolved(qutip: Any, operator: EvolvedOperator) -> Any:
    """States that a cap on excitations left out have zeros."""
    shape = tuple(map(max, operator._basis.levels, operator._basis.given))
    if math.prod(shape) > _MAX_STATES:
        raise InputError(f"QuTiP's product basis would have more than {_MAX_STATES:,} states; use block() instead")
    index = np.ravel_multi_index(tuple(operator.states.T), shape)
    entries = scipy.sparse.coo_array(operator.block())
    placed = (entries.data, (index[entries.row], index[entries.col]))
    return qutip.Qobj(scipy.sparse.csr_matrix(placed, shape=(math.prod(shape),) * 2), dims=[list(shape)] * 2)

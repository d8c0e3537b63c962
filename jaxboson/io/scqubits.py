"""Modes from scqubits, which solves the circuit."""

from typing import Any

import numpy as np

from jaxboson.errors import InputError, brief
from jaxboson.model.inputs import checks
from jaxboson.model.modes.ladder import MAX_LEVELS
from jaxboson.model.modes.mode import Mode
from jaxboson.trees import Number


def from_scqubits(qubit: Any, name: str, levels: int, *, circuit: bool = False, **bath: Any) -> Mode:
    """A `Mode` with the energies and the charge matrix of an scqubits transmon, tunable transmon or fluxonium.

    An oscillator, with or without a Kerr term, becomes a plain `Mode` with the linear dissipator.

    Each eigenstate's phase is chosen to make its charge element with the one below positive, so that a drive of
    phase 0 turns the qubit about x, as it does a plain `Mode`.

    Args:
        qubit: The scqubits object. It is read in whichever units scqubits is set to.
        name: The mode's name.
        levels: How many of its levels make the model.
        circuit: Gives a transmon or a fluxonium as a circuit, by its own numbers, so that flux can tune it.
        **bath: `t1`, `t2` and `temperature`, as in `Mode`.

    Examples:
        >>> import scqubits
        >>> circuit = scqubits.Fluxonium(EJ=4.0, EC=1.0, EL=1.0, flux=0.5, cutoff=110)
        >>> print(f"{jb.from_scqubits(circuit, 'f', levels=5, t1=300e3).frequency:.2f} GHz")
        0.58 GHz
    """
    if circuit:
        return _circuit(qubit, name, levels, bath)
    if hasattr(qubit, "E_osc"):
        return _oscillator(qubit, name, levels, bath)
    if not all(hasattr(qubit, method) for method in ("eigensys", "n_operator", "matrixelement_table")):
        raise InputError(
            f"from_scqubits takes a qubit with one charge operator, such as a Fluxonium, not {brief(type(qubit))}"
        )

    levels = checks.whole(levels, "levels", 2, min(MAX_LEVELS, qubit.hilbertdim()))
    energies, states = qubit.eigensys(evals_count=levels)
    charge = np.asarray(qubit.matrixelement_table("n_operator", evecs=states, evals_count=levels), complex)
    charge -= getattr(qubit, "ng", 0) * np.eye(levels)  # the voltage follows n − ng
    phases = np.exp(-1j * np.cumsum(np.append(0, np.angle(np.diagonal(charge, 1)))))
    charge = phases.conj()[:, None] * charge * phases
    charge.imag[abs(charge.imag) < 1e-12 * abs(charge).max()] = 0
    return Mode(name, energies=_in_ghz(energies - energies[0]), charge=charge, **bath)


def _in_ghz(energy: Number) -> Number:
    """From whichever units scqubits is set to."""
    import scqubits

    return scqubits.to_standard_units(energy) / 1e9


def _oscillator(oscillator: Any, name: str, levels: int, bath: dict[str, Any]) -> Mode:
    frequency = _in_ghz(oscillator.E_osc)
    kerr = _in_ghz(getattr(oscillator, "K", 0))
    return Mode(name, frequency, -2 * kerr or None, levels=levels, **{"dissipator": "linear"} | bath)


def _circuit(qubit: Any, name: str, levels: int, bath: dict[str, Any]) -> Mode:
    import scqubits

    own: dict[str, Any]
    if isinstance(qubit, scqubits.Fluxonium):
        own = {"ej": _in_ghz(qubit.EJ), "el": _in_ghz(qubit.EL)}
    elif isinstance(qubit, scqubits.Transmon):
        own = {"ej": _in_ghz(getattr(qubit, "EJmax", qubit.EJ)), "asymmetry": getattr(qubit, "d", 1.0)}
        own |= {"ng": qubit.ng} if qubit.ng % 1 else {}
    else:
        raise InputError(
            f"circuit is for a Transmon, a TunableTransmon or a Fluxonium, not {brief(type(qubit))}; leave it out"
        )
    return Mode(name, ec=_in_ghz(qubit.EC), flux=getattr(qubit, "flux", 0.0), levels=levels, **own | bath)

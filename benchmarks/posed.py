"""An experiment as a peer is asked it: kets to evolve, and how the answer is read from their images."""

import dataclasses
import functools
import itertools
import json
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.optimize

import jaxboson as jb
from benchmarks.timing import CASES
from tests import reference

_PURE = np.array([[1, 0], [0, 1], [1, 1], [1, 1j]]) / np.sqrt([[1], [1], [2], [2]])
_PAULIS = [operator.full() for operator in (qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())]


class Posed(NamedTuple):
    network: Any
    starts: list
    times: np.ndarray
    frame: float
    read: Any
    """Of the [starts, times, D, D or 1] states in that frame."""


def case(name):
    """The experiment and its true values."""
    wanted = json.loads((CASES / f"{name}.json").read_text())
    values = wanted.get("values")
    values = np.array(list(values.values()) if isinstance(values, dict) else values or [wanted["fidelity"], 0])
    return jb.load(CASES / f"{name}.toml"), values @ [1, 1j]


def answer(result):
    if result.task == "gate":
        return result.fidelity if result.transfer is None else result.transfer
    return result.values if result.task == "operator" else np.array(list(result.values.values()))


def pose(experiment, result, levels=None):
    """On the levels that our result used, in the frame of the first drive."""
    model, task, levels = experiment.model, experiment.task, levels or result.levels
    network = dataclasses.replace(model, modes=[dataclasses.replace(m, levels=levels[m.name]) for m in model.modes])
    drives = [p.carrier or model[p.mode].frequency for p in model.pulses if p.kind == "drive"]
    frame = drives[0] if len(set(drives)) == 1 and len(model.modes) < 3 else reference.frame_of(network)
    end = experiment.duration or max(pulse.start + pulse.duration for pulse in model.pulses)
    times = np.union1d([0, end], result.times if result.times is not None else [])
    to_lab = np.exp(-1j * reference.TAU * frame * times[:, None] * reference.number(network).diag())[..., None]
    if isinstance(task, jb.Gate):
        return Posed(network, *_gate(network, task, end, to_lab[-1], times, frame))
    operators = [jb.to_qutip(label, network).data_as() for label in result.values]

    def read(states):
        states, pure = (to_lab * states[0])[-len(result.times) :], states.shape[-1] == 1
        if pure:
            return np.array([[np.vdot(ket, operator @ ket) for ket in states] for operator in operators])
        states = states * to_lab[-len(result.times) :].conj().swapaxes(1, 2)
        return np.array([[np.trace(operator @ rho) for rho in states] for operator in operators])

    return Posed(network, [reference.ket(network, dict(task.state.fixed))], times, frame, read)


def _gate(network, task, end, to_lab, times, frame):
    """The channel is rebuilt from d² pure product states, which a low-rank solver needs."""
    states, turned = reference.computational(network, task.qubits)
    inputs, outputs = (np.hstack([state.full() for state in group]) for group in (states, turned(end)))
    outputs, d = to_lab.conj() * outputs, len(states)
    kets, paulis = (
        np.array([functools.reduce(np.kron, factors) for factors in itertools.product(one, repeat=len(task.qubits))])
        for one in (_PURE, _PAULIS)
    )
    unmix = np.linalg.inv(np.einsum("km,kn->kmn", kets, kets.conj()).reshape(d * d, -1))

    def read(found):
        blocks = outputs.conj().T @ found[:, -1] @ outputs
        channel = (unmix @ blocks.reshape(d * d, -1)).reshape(d, d, d, d)
        if task.channel:
            return np.einsum("iba,jmn,mnab->ij", paulis, paulis, channel).real / d

        def fidelity(angles):
            target = np.exp(1j * np.array(list(np.ndindex((2,) * len(angles)))) @ angles)[:, None] * task.target
            process = (target.conj().T[:, None, :, None] * channel * target.T[None, :, None]).sum()
            return (process + channel.trace().trace()).real / (d * (d + 1))

        if not task.virtual_z:
            return fidelity(np.zeros(len(task.qubits)))
        return -scipy.optimize.brute(lambda u: -fidelity(u), [(0, 6.28)] * len(task.qubits), Ns=8, full_output=True)[1]

    return [qutip.Qobj(inputs @ ket, dims=states[0].dims) for ket in kets], times, frame, read

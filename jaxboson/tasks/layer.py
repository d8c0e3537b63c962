"""A gate on every mode at once."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.errors import InputError, brief, unknown
from jaxboson.model import checks
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.solver.probe import Outputs
from jaxboson.tasks.gate import Gate
from jaxboson.tasks.question import Question, Task, question
from jaxboson.trees import Name, Number, assign, pytree, static


@pytree
class Layer(Task):
    """The task of the `process_fidelity` of simultaneous gates on a whole chip, with a `budget` by cluster.

    It is read in a dressed basis and its frame, as a `Gate` is, and found by linked clusters.

    Args:
        gates: A list of `Gate`s or of tables with `qubits` and `target`; a mode in none of them is to stay idle.
            Or one single-qubit gate's name, such as "SX", for every mode.
        virtual_z: Takes the best fidelity over a Z rotation of each qubit afterwards.
        resolution: In GHz; 0.01 suits most chips. The basis does not mix states whose gap is well below it, so that
            distant qubits of one frequency stay apart. Left out, the basis is the exact eigenstates.
        channel: Also gives the result's `rates`, those of a sparse Pauli-Lindblad model of the layer's errors.
    """

    gates: Any
    _: KW_ONLY
    virtual_z: bool = static(default=False)
    resolution: Number = None
    channel: bool = static(default=False)

    def __post_init__(self) -> None:
        checks.flags(self, "virtual_z", "channel")
        assign(self, channel=bool(self.channel))
        if self.resolution is not None:
            resolution = checks.single(checks.frequency(self.resolution, "resolution", positive=True), "resolution")
            checks.likely(resolution, "resolution", "GHz", (1, np.inf))
            assign(self, resolution=resolution)
        if isinstance(self.gates, str):
            Gate("q", [self.gates])
            assign(self, gates=Name(self.gates))
            return
        if not isinstance(self.gates, list | tuple):
            raise InputError(
                f"gates must be a list of gates, or one gate's name for all modes, not {brief(self.gates)}"
            )
        assign(self, gates=tuple(_as_gate(gate, f"gates[{k}]") for k, gate in enumerate(self.gates, 1)))
        checks.distinct((qubit for gate in self.gates for qubit in gate.qubits), "in gates, the qubit")


def _as_gate(given: Any, key: str) -> Gate:
    if isinstance(given, Gate):
        if given.virtual_z or given.basis != "dressed" or given.frame is not None or given.channel:
            raise InputError(f"{key}: a layer's gate has only qubits and a target; give the rest to the layer")
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must be a Gate, or a table of qubits and target, not {brief(given)}")
    for other in given.keys() - {"qubits", "target"}:
        raise InputError(f"{key}: {unknown('key', other, ('qubits', 'target'))}")
    try:
        return Gate(given.get("qubits"), given.get("target", "missing"))  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def gates_of(layer: Layer, network: Network) -> list[Gate]:
    """A gate for every mode, idle ones included."""
    given = [] if isinstance(layer.gates, str) else list(layer.gates)
    busy, other = (
        {qubit for gate in given for qubit in gate.qubits},
        layer.gates if isinstance(layer.gates, str) else "I",
    )
    return given + [Gate(mode.name, other) for mode in network.modes if mode.name not in busy]


@question.register(Layer)
class _Question(Question):
    """Its clusters are asked as gates, so it has no probe."""

    table = "layer"
    treatments = ("first-order", "full")

    def check(self, model: Model, duration: Number) -> None:
        if not isinstance(model, Network):
            raise InputError("a layer needs a Network, whose couplings say which modes are linked")
        gates = () if isinstance(self.task.gates, str) else self.task.gates
        checks.among((qubit for gate in gates for qubit in gate.qubits), model.levels, "gates")

    def fields(self, outputs: Outputs) -> dict[str, Any]:
        return {"process_fidelity": outputs.values[..., 0], "rates": outputs.rates}

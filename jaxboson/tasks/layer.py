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
    """The task of how well the pulses make a gate on every qubit of a chip at once.

    The result has the `process_fidelity` of all gates together, which is the F_process of a `Gate`. Its logarithm is
    summed over small clusters of coupled modes, and the `budget` gives each cluster's share of −ln F_process.

    Args:
        gates: A list of `Gate`s, or of tables with `qubits` and `target`. A mode in none of them is to stay idle. The
            name of one single-qubit gate, such as "SX", stands for that gate on every mode.
        virtual_z: Allows a Z rotation of each qubit afterwards, as software can do, and takes the best.
        resolution: The smallest gap, in GHz, across which couplings may mix the states that count as 0 and 1. It keeps
            distant qubits of one frequency apart, and 10 MHz suits most chips. By default there is no such limit.
        channel: Also gives the result's `rates`, which describe the layer's errors as independent Pauli errors.

    Examples:
        >>> modes = [jb.Mode(f"q{k}", 5.0 + 0.1 * k, levels=2, t1=10e3) for k in range(3)]
        >>> chip = jb.Network(modes, pulses=[jb.Pulse(q.name, "cosine", 40, 0.0125) for q in modes])
        >>> print(f"{jb.Experiment(chip, jb.Layer('SX', resolution=0.01)).run().process_fidelity:.3f}")
        0.994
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

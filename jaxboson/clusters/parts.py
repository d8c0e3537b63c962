"""A cluster as a problem of its own. Clusters of one shape differ only in numbers, and become one batch."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxboson.algebra.monomial import Monomial
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.clusters.graph import Cluster
from jaxboson.model.equation import timed
from jaxboson.model.network import Network
from jaxboson.model.states import Product
from jaxboson.numerics import namespace
from jaxboson.tasks.dressed import with_dressed_carriers
from jaxboson.tasks.gate import Gate
from jaxboson.tasks.layer import Layer, gates_of
from jaxboson.tasks.question import Problem
from jaxboson.trees import Name, changed, is_traced


class Part(NamedTuple):
    """What is solved: a cluster, and for an observable which of the local terms."""

    cluster: Cluster
    term: int = 0


def local_terms(problem: Problem) -> list[tuple[int, Polynomial]]:
    """Each observable's number with each sum of its terms that act on the same modes."""
    found = []
    for k, (_, observable) in enumerate(problem.question.task.observables):
        groups: dict[tuple[str, ...], dict[Monomial, Any]] = defaultdict(dict)
        for monomial, coefficient in observable.terms.items():
            groups[tuple(f.mode for f in monomial)][monomial] = coefficient
        found += [(k, Polynomial(terms)) for terms in groups.values()]
    return found


class Chip:
    """A whole problem, ready to be cut up. Its numbers may be traced."""

    def __init__(self, problem: Problem, linked: Sequence[set[int]]) -> None:
        self.problem, self.task, self.linked = problem, problem.question.task, linked
        network: Any = problem.model
        self.network: Network = network
        self.duration, self.place = problem.final_time()[0, 0], {mode.name: k for k, mode in enumerate(network.modes)}
        gates = gates_of(self.task, network) if isinstance(self.task, Layer) else []
        self.gates = {self.place[qubit]: gate for gate in gates for qubit in gate.qubits}
        self.terms = [] if gates else local_terms(problem)
        self.couplings, self.pulses = defaultdict(list), defaultdict(list)
        for coupling in network.couplings:
            self.couplings[self.place[coupling.modes[0]]].append(coupling)
        pulses = timed(network)
        # A carrier is dressed within each cluster, unless it names a mode that a cluster might lack.
        afar = [isinstance(p.carrier, str) and p.carrier not in self._site(p.mode) for p in pulses]
        fixed: Any = with_dressed_carriers(
            changed(network, pulses=[p for p, far in zip(pulses, afar, strict=True) if far])
        )
        others = iter(fixed.pulses)
        for pulse, far in zip(pulses, afar, strict=True):
            self.pulses[pulse.mode].append(next(others) if far else pulse)

    def _site(self, name: str) -> Sequence[str]:
        return (
            self.gates[self.place[name]].qubits if self.place.get(name) in self.gates else [name] * (name in self.place)
        )

    def batches(
        self, parts: Sequence[Part], lossy: bool, levels: Mapping[int, int]
    ) -> list[tuple[list[Part], list[Problem]]]:
        """The parts by their shapes, each with its own problem. `stacked` makes any of one shape a batch."""
        groups: dict[Any, tuple[list[Part], list[Problem]]] = defaultdict(lambda: ([], []))
        for part in parts:
            problem = self.alone(part, lossy, levels)
            functions = tuple(id(pulse.shape) for pulse in problem.model.pulses if callable(pulse.shape))  # type: ignore[union-attr]
            leaves, structure = jax.tree.flatten(problem)
            for column, entry in zip(
                groups[structure, functions, tuple(map(np.shape, leaves))], (part, problem), strict=True
            ):
                column.append(entry)  # type: ignore[attr-defined]
        return list(groups.values())

    def alone(self, part: Part, lossy: bool, levels: Mapping[int, int]) -> Problem:
        order = self._order(part)
        names = {self.network.modes[mode].name: f"m{k}" for k, mode in enumerate(order)}
        bath = {} if lossy else dict.fromkeys(("t1", "t2", "temperature", "dissipator"))
        modes = tuple(
            changed(self.network.modes[mode], name=f"m{k}", levels=levels[mode], **bath) for k, mode in enumerate(order)
        )
        inner = [coupling for mode in order for coupling in self.couplings[mode] if coupling.modes[1] in names]
        inner.sort(key=lambda coupling: sorted(names[name] for name in coupling.modes))
        names |= {coupling.name: f"c{k}" for k, coupling in enumerate(inner) if coupling.name}
        couplings = tuple(
            changed(c, name=f"c{k}", modes=tuple(sorted(names[m] for m in c.modes))) for k, c in enumerate(inner)
        )
        pulses = tuple(
            changed(p, name=None, mode=new, carrier=Name(names[p.carrier]) if isinstance(p.carrier, str) else p.carrier)
            for old, new in names.items()
            for p in self.pulses[old]
        )
        network = changed(self.network, modes=modes, couplings=couplings, pulses=pulses)
        return Problem(network, self._gate(order) if self.gates else self._observable(part.term, names), self.duration)

    def _order(self, part: Part) -> list[int]:
        """An order that depends on the cluster's shape and little else, with each gate's qubits together."""
        root = [self.place[name] for name in self.terms[part.term][1].modes] if self.terms else []
        colour: dict[int, Any] = {
            m: (m not in root, len(self.pulses[self.network.modes[m].name])) for m in part.cluster
        }
        for _ in range(2):
            colour = {m: (own, sorted(colour[o] for o in self.linked[m] & part.cluster)) for m, own in colour.items()}
        order: list[int] = []
        while rest := part.cluster.difference(order):
            near = {m: min((order.index(o) for o in self.linked[m] if o in order), default=len(colour)) for m in rest}
            first = min(rest, key=lambda m: (near[m], colour[m], m))
            order += [self.place[qubit] for qubit in self.gates[first].qubits] if self.gates else [first]
        return order

    def _gate(self, order: list[int]) -> Gate:
        gates = list({id(self.gates[mode]): self.gates[mode] for mode in order}.values())
        target = functools.reduce(namespace(*(gate.target for gate in gates)).kron, (gate.target for gate in gates))
        return changed(
            gates[0],
            qubits=tuple(f"m{k}" for k in range(len(order))),
            target=target,
            virtual_z=self.task.virtual_z,
            budget=False,
        )

    def _observable(self, term: int, names: Mapping[str, str]) -> Any:
        terms = self.terms[term][1].terms
        renamed = Polynomial({tuple(sorted(f._replace(mode=names[f.mode]) for f in m)): c for m, c in terms.items()})
        fixed, free = self.task.state.fixed, self.task.state.free
        state = Product(
            tuple(sorted((names[m], v) for m, v in fixed if m in names)),
            {names[m]: v for m, v in free.items() if m in names},
        )
        return changed(self.task, observables=(("", renamed),), state=state)


def stacked(problems: Sequence[Problem]) -> Problem:
    """One point for each. A number that all share stays single."""

    def column(first: Any, *others: Any) -> Any:
        if all(other is first or (not is_traced((first, other)) and np.array_equal(first, other)) for other in others):
            return first
        return namespace(first, *others).stack([first, *others])

    return jax.tree.map(column, *problems)

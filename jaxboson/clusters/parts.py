"""A cluster as a problem of its own. Clusters of one shape differ only in numbers, and become one batch."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxboson.algebra.monomial import Monomial
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.clusters.graph import Cluster, neighbours
from jaxboson.clusters.pieces import Catalogue, Piece, stacked
from jaxboson.model.delivery import through_lines
from jaxboson.model.equation import timed
from jaxboson.model.network import Network
from jaxboson.model.pulse import Pulse
from jaxboson.model.states import Product
from jaxboson.numerics import Array
from jaxboson.tasks.cluster_gate import ClusterGate
from jaxboson.tasks.dressed import with_dressed_carriers
from jaxboson.tasks.layer import Layer, gates_of
from jaxboson.tasks.question import Problem
from jaxboson.trees import Name, changed


class Part(NamedTuple):
    """What is solved: a cluster, and for an observable which of the local terms."""

    cluster: Cluster
    term: int = 0


class Cutout(NamedTuple):
    """A part's pieces, with its modes in a fixed order."""

    modes: tuple[Piece, ...]
    couplings: tuple[Piece, ...]
    tasks: tuple[Piece, ...]
    """A target for each gate, or the one observable."""
    duration: Piece
    wiring: tuple[Any, ...]
    """Each mode's levels, and the two places that each coupling joins."""

    @property
    def shape(self) -> tuple[Any, ...]:
        return (self.wiring, *(piece.shape for piece in (*self.modes, *self.couplings, *self.tasks)))

    @property
    def content(self) -> tuple[Any, ...]:
        return (self.wiring, *(piece.content for piece in (*self.modes, *self.couplings, *self.tasks, self.duration)))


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

    def __init__(self, problem: Problem, catalogue: Catalogue) -> None:
        network: Any = through_lines(problem.model)
        self.network: Network = network
        self._noise = defaultdict(list)
        for noise in network.noise:
            self._noise[noise.mode].append(changed(noise, name=None, mode=""))
        self.problem, self.task, self.linked = problem, problem.question.task, neighbours(network)
        self.duration, self.place = problem.final_time()[0, 0], {mode.name: k for k, mode in enumerate(network.modes)}
        gates = gates_of(self.task, network) if isinstance(self.task, Layer) else []
        sites = [tuple(map(self.place.__getitem__, gate.qubits)) for gate in gates]
        self.sites = {mode: site for site in sites for mode in site}
        """For a layer, the qubits of each mode's gate."""
        self.terms = [] if gates else local_terms(problem)
        self.catalogue, self._pulses, self._duration = catalogue, self._by_target(), catalogue.piece(self.duration)
        self._targets = {site[0]: catalogue.piece(gate.target) for site, gate in zip(sites, gates, strict=True)}
        self._couplings: dict[int, list[tuple[int, Piece]]] = defaultdict(list)
        for coupling in network.couplings:
            one, other = map(self.place.__getitem__, coupling.modes)
            nameless = changed(coupling, name=None, modes=()), self._pulses.get(coupling.name, [])
            self._couplings[one].append((other, catalogue.piece(nameless)))
        self._mode, self.arranged = functools.cache(self._mode_piece), functools.cache(self._arranged)

    def _by_target(self) -> dict[str | None, list[Pulse]]:
        """A carrier is dressed within each cluster, unless it names a mode that a cluster might lack.

        Where it stays a name, that is how far along the site its mode lies.
        """

        def distance(pulse: Pulse) -> int | None:
            own, other = self.place.get(pulse.mode, -1), self.place[pulse.carrier]
            site = self.sites.get(own, (own,))
            return site.index(other) - site.index(own) if other in site else None

        pulses, found = timed(self.network), defaultdict[str | None, list[Pulse]](list)
        afar = [p for p in pulses if isinstance(p.carrier, str) and distance(p) is None]
        fixed = iter(with_dressed_carriers(changed(self.network, pulses=afar)).pulses)  # type: ignore[union-attr]
        for pulse in pulses:
            if isinstance(pulse.carrier, str):
                pulse = next(fixed) if (far := distance(pulse)) is None else changed(pulse, carrier=Name(far))
            found[pulse.mode].append(changed(pulse, name=None, mode=""))
        return found

    def _mode_piece(self, k: int, order: str) -> Piece:
        """With its bath or its noise, if that order of the sum has them."""
        mode, bath = self.network.modes[k], dict.fromkeys(("t1", "t2", "temperature", "dissipator"))
        noise = self._noise.get(mode.name, []) if order in ("noise", "all") else []
        nameless = changed(mode, name="", **bath if order in ("lossless", "noise") else {})
        return self.catalogue.piece((nameless, self._pulses.get(mode.name, []), noise))

    def _arranged(self, part: Part) -> tuple[int, ...]:
        """An order that depends on the cluster's shape and then on its numbers, with each gate's qubits together."""
        root = [self.place[name] for name in self.terms[part.term][1].modes] if self.terms else []
        colour: dict[int, Any] = {m: (m not in root, self._mode(m, "lossless").shape) for m in part.cluster}
        for _ in range(2):
            colour = {m: (own, sorted(colour[o] for o in self.linked[m] & part.cluster)) for m, own in colour.items()}
        order: list[int] = []
        while rest := part.cluster.difference(order):
            near = {m: min((order.index(o) for o in self.linked[m] if o in order), default=len(colour)) for m in rest}
            first = min(rest, key=lambda m: (near[m], colour[m], self._mode(m, "lossless").content, m))
            order += self.sites.get(first, [first])
        return tuple(order)

    def cut(self, modes: tuple[int, ...], term: int, order: str, levels: Mapping[int, int]) -> Cutout:
        """Of these modes, as `arranged` gives them."""
        place = {mode: k for k, mode in enumerate(modes)}
        inner = [(sorted([place[m], place[o]]), c) for m in modes for o, c in self._couplings[m] if o in place]
        inner.sort(key=lambda link: link[0])
        tasks = [self._targets[m] for m in modes if m in self._targets] or [self._observable(term, place)]
        wiring = tuple(map(levels.__getitem__, modes)), tuple(tuple(pair) for pair, _ in inner)
        own = tuple(self._mode(mode, order) for mode in modes)
        return Cutout(own, tuple(piece for _, piece in inner), tuple(tasks), self._duration, wiring)

    def _observable(self, term: int, place: Mapping[int, int]) -> Piece:
        names = {self.network.modes[mode].name: f"m{k}" for mode, k in place.items()}
        terms = self.terms[term][1].terms
        renamed = Polynomial({tuple(sorted(f._replace(mode=names[f.mode]) for f in m)): c for m, c in terms.items()})
        fixed, free = self.task.state.fixed, self.task.state.free
        state = Product(
            tuple(sorted((names[m], v) for m, v in fixed if m in names)),
            {names[m]: v for m, v in free.items() if m in names},
        )
        return self.catalogue.piece(changed(self.task, observables=(("", renamed),), state=state))

    def batch(self, cutouts: Sequence[Cutout], substeps: int) -> Problem:
        """A point for each of these, which have one shape."""
        modes, couplings, pulses, noise, (levels, pairs) = [], [], [], [], cutouts[0].wiring
        for k, (mode, own, processes) in enumerate(
            map(stacked, zip(*(cutout.modes for cutout in cutouts), strict=True))
        ):
            modes.append(changed(mode, name=f"m{k}", levels=levels[k]))
            noise += [changed(process, mode=f"m{k}") for process in processes]
            carriers = [Name(f"m{k + int(p.carrier)}") if isinstance(p.carrier, str) else p.carrier for p in own]
            pulses += [changed(p, mode=f"m{k}", carrier=carrier) for p, carrier in zip(own, carriers, strict=True)]
        for k, (coupling, own) in enumerate(map(stacked, zip(*(cutout.couplings for cutout in cutouts), strict=True))):
            couplings.append(changed(coupling, name=f"c{k}", modes=tuple(f"m{m}" for m in pairs[k])))
            pulses += [changed(pulse, mode=f"c{k}") for pulse in own]
        parts = {"modes": modes, "couplings": couplings, "pulses": pulses, "noise": noise}
        network = changed(self.network, **{key: tuple(some) for key, some in parts.items()})
        tasks = list(map(stacked, zip(*(cutout.tasks for cutout in cutouts), strict=True)))
        task = self._gate(tasks, tuple(mode.name for mode in modes), substeps) if self.sites else tasks[0]
        return Problem(network, task, stacked([cutout.duration for cutout in cutouts]))

    def _gate(self, targets: list[Array], qubits: tuple[str, ...], substeps: int) -> ClusterGate:
        def kron(left: Array, right: Array) -> Array:
            both = left[..., :, None, :, None] * right[..., None, :, None, :]
            return both.reshape(*both.shape[:-4], *itertools.repeat(left.shape[-1] * right.shape[-1], 2))

        layer = self.task
        settings = {"virtual_z": layer.virtual_z, "resolution": layer.resolution, "substeps": substeps}
        return changed(_IDLE, qubits=qubits, target=functools.reduce(kron, targets), rates=layer.channel, **settings)


_IDLE = ClusterGate("m0", "I")

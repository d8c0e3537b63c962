"""A transmon or resonator, and its bath."""

import math
from dataclasses import KW_ONLY, replace
from typing import Any, NamedTuple

import numpy as np

from jaxboson.algebra.monomial import Factor, adjoint
from jaxboson.algebra.polynomial import MAX_LEVEL
from jaxboson.errors import InputError
from jaxboson.model.inputs import checks
from jaxboson.model.modes import circuit, ladder, mathieu
from jaxboson.model.terms import Channel, Sum
from jaxboson.numerics import Array, join, namespace, stack, take, unbatched
from jaxboson.trees import Number, assign, is_traced, pytree, static

GHZ_PER_KELVIN = 1.380649e-23 / 6.62607015e-34 / 1e9
_MOST_QUANTA = 1e4
"""Between two degenerate levels the Bose factor has no bound. At this one they share their population at once."""
_RESOLVED = 30
"""Line widths between neighbouring transitions, below which the coherence between them matters."""


@pytree
class Mode:
    """A qubit or a resonator, with its own loss.

    It adds 2π(frequency·n + anharmonicity/2·a†²a²) to H. In place of those two numbers you may give a circuit, by `ej`
    and `ec`, or any ladder of levels, by `energies` and `charge`.

    Args:
        name: The name by which operators, states and paths refer to it, such as "q0".
        frequency: The frequency E₀₁ of its lowest transition, in GHz.
        anharmonicity: E₁₂ − E₀₁, in GHz. It is negative in a transmon, and 0 by default.
        levels: How many levels the model has. By default the solver picks them to meet the tolerance.
        t1: The lifetime 1/κ, in ns. No decay by default.
        t2: The coherence time in ns, at most 2·t1. No pure dephasing by default.
        temperature: The temperature of its bath, in K. Zero by default.
        dissipator: "resolved" gives each transition its own jump operator, and is the default where an anharmonicity
            other than 0 is given. "linear" is the single jump operator √κ·a that QuTiP models usually have.
        energies: The energy of each level in GHz, lowest first, of shape [levels]. `frequency` is then E₁ − E₀, and `n`
            is the level's index.
        charge: The Hermitian matrix of the charge between those levels, of shape [levels, levels]. `a` is its strict
            upper triangle over |charge₀₁|. With `counter_rotating`, drives and couplings act through its diagonal too.
        ej: The Josephson energy of a transmon circuit at zero flux, in GHz. The levels and the charge then follow from
            H/h = 4·ec·n² − ej·√(cos²πΦ + d²·sin²πΦ)·cos φ.
        ec: The circuit's charging energy, in GHz.
        asymmetry: d = (EJ₁ − EJ₂)/(EJ₁ + EJ₂), for the two junctions of the circuit's SQUID. Zero by default.
        flux: The flux Φ at which the circuit idles, in flux quanta. Zero by default. Flux pulses add to it.
        ng: The transmon's offset charge in Cooper pairs, which turns n into n − ng. Zero by default.
        el: An inductive energy in GHz, which makes the circuit a fluxonium:
            H/h = 4·ec·n² − ej·cos φ + el·(φ + 2πΦ)²/2.

    Examples:
        >>> transmon = jb.Mode("q", frequency=5.0, anharmonicity=-0.3, t1=80e3, t2=60e3)
        >>> circuit = jb.Mode("q", ej=19.0, ec=0.22)
        >>> print(f"{circuit.frequency:.2f} GHz, {circuit.anharmonicity:.2f} GHz")
        5.55 GHz, -0.24 GHz
    """

    name: str = static()
    frequency: Number = None
    anharmonicity: Number = None
    _: KW_ONLY
    levels: int | None = static(default=None)
    t1: Number = None
    t2: Number = None
    temperature: Number = None
    dissipator: str | None = static(default=None)
    energies: Number = None
    charge: Any = static(default=None)
    ej: Number = None
    ec: Number = None
    asymmetry: Number = None
    flux: Number = None
    ng: Number = None
    el: Number = None

    def __post_init__(self) -> None:
        at = checks.name(self.name, "a mode's name")
        given = vars(self)["frequency"]
        if any(getattr(self, key) is not None for key in circuit.KEYS):
            others = (vars(self)[key] for key in ("frequency", "anharmonicity", "energies", "charge"))
            if not all(value is None or isinstance(value, _Derived) for value in others):
                raise InputError(f"{at}: a circuit's ej and ec replace frequency and anharmonicity; give one set")
            assign(self, frequency=None, anharmonicity=None, **circuit.checked(self, at))
        elif self.energies is not None or self.charge is not None:
            if (given is not None and not isinstance(given, _Derived)) or self.anharmonicity is not None:
                raise InputError(f"{at}: energies replace frequency and anharmonicity; remove those")
            energies, charge = ladder.checked(self.energies, self.charge, at)
            assign(self, frequency=None, energies=energies, charge=charge)
        elif given is None:
            raise InputError(f"{at}.frequency is missing; give it, or ej and ec, or energies and charge")
        else:
            assign(self, frequency=checks.frequency(given, f"{at}.frequency", least=0))
        if vars(self)["anharmonicity"] is not None:
            assign(self, anharmonicity=checks.frequency(self.anharmonicity, f"{at}.anharmonicity"))
        for key in ("t1", "t2"):
            if getattr(self, key) is not None:
                assign(self, **{key: checks.time(getattr(self, key), f"{at}.{key}", positive=True)})
        if self.temperature is not None:
            assign(self, temperature=checks.real(self.temperature, f"{at}.temperature", least=0))
        if self.dissipator is not None:
            assign(self, dissipator=checks.choice(self.dissipator, "dissipator", ("resolved", "linear")))
        if self.levels is not None:
            assign(self, levels=checks.whole(self.levels, f"{at}.levels", 2, MAX_LEVEL))
        if self.charge and (self.levels or 2) > len(self.charge):
            raise InputError(f"{at}.levels is more than its {len(self.charge)} energies; lower it, or list more")
        if has_own_ladder(self) and self.dissipator == "linear":
            raise InputError(f"{at}.dissipator is always resolved for a circuit, or with energies; remove it")
        if not is_traced(self):
            if circuit.is_tabulated(self) and circuit.leaves_its_well(self):
                assign(self, ng=0.0)
            self._check_physics()
            self._check_units()

    def _check_units(self) -> None:
        checks.likely(self.frequency, f"{self.name}.frequency", "GHz", (200, np.inf))
        checks.likely(self.frequency, f"{self.name}.frequency", "GHz", (1e-12, 1e-7))
        checks.likely(self.anharmonicity, f"{self.name}.anharmonicity", "GHz", (30, np.inf))
        checks.likely(self.temperature, f"{self.name}.temperature", "K", (5, np.inf))
        checks.likely(self.temperature, f"{self.name}.temperature", "K", (1e-12, 2e-4))
        for key in ("t1", "t2"):
            checks.likely(getattr(self, key), f"{self.name}.{key}", "ns", (0, 0.7))

    def _check_physics(self) -> None:
        if self.ej is not None:
            circuit.check_levels(self)
        if self.t1 is not None and self.t2 is not None and np.any(self.t2 > 2 * self.t1 * (1 + 1e-12)):
            raise InputError(f"{self.name}.t2 is above 2·t1, which no bath can give; lower t2 or raise t1")
        if self.temperature is not None and np.any((self.temperature > 0) & (self.frequency == 0)):
            raise InputError(f"{self.name}.temperature needs the mode's true frequency, which is not 0")
        if (self.levels or 2) > ladder_top(self):
            raise InputError(
                f"{self.name}.levels: the ladder turns over after {ladder_top(self)} levels, where a "
                "transition's frequency reaches 0; use fewer levels, or check the anharmonicity's unit"
            )

    @property
    def resolved(self) -> bool:
        """Whether the dissipator in use is the resolved one."""
        if has_own_ladder(self) or self.dissipator or self.anharmonicity is None:
            return self.dissipator == "resolved" or has_own_ladder(self)
        return is_traced(self.anharmonicity) or bool(np.any(self.anharmonicity != 0))

    def as_circuit(self, *, asymmetry: float = 0.0, flux: float = 0.0) -> "Mode":
        """The circuit that has this mode's frequency and anharmonicity, with its levels and its loss.

        Args:
            asymmetry: That of the circuit's SQUID.
            flux: The idle flux at which the two figures were measured, in flux quanta.
        """
        if self.el is not None:
            raise InputError(f"as_circuit makes a transmon, and {self.name} is a fluxonium")
        if self.anharmonicity is None or is_traced(self) or np.ndim(self.frequency) or np.ndim(self.anharmonicity):
            raise InputError(f"as_circuit needs one measured frequency and anharmonicity of {self.name}")
        ej, ec = circuit.from_spectrum(self.frequency, self.anharmonicity)
        angle = math.pi * checks.real(flux, "flux")
        d = checks.real(asymmetry, "asymmetry")
        ej /= max(math.hypot(math.cos(angle), d * math.sin(angle)), 1e-9)
        numbers: dict[str, Any] = {"ej": ej, "ec": ec, "asymmetry": asymmetry, "flux": flux}
        return replace(self, frequency=None, anharmonicity=None, dissipator=None, **numbers)


class Swing(NamedTuple):
    """The range of (EJ/EC)^¼ that flux takes a circuit through, and the terms that its series need there."""

    low: float
    high: float
    energies: int
    charges: int
    converged: bool = True
    """Whether so many terms meet the tolerance."""


@pytree
class Tuned(Mode):
    """A circuit under flux, as it is solved."""

    swing: Any = static(default=None)


@pytree
class Extended(Mode):
    """A circuit as it is solved, where it reaches more levels than are diagonalised at first."""

    top: int | None = static(default=None)


@pytree
class Detuned(Extended):
    """A mode under one shot of static noise, which adds detuning·n to H/2π."""

    detuning: Number = 0.0


class _Derived(float):
    """A frequency that was read from the energies, and so may be handed back beside them."""


def _derived(key: str, signs: list[int]) -> property:
    def read(mode: Mode) -> Number:
        if mode.ej is None and (mode.energies is None or key != "frequency"):
            return vars(mode)[key]
        own = energies(mode)
        found: Array = sum(sign * own[:, k] for k, sign in enumerate(signs))
        found = unbatched(found)
        return _Derived(found) if isinstance(found, float) else found

    return property(read, lambda mode, value: assign(mode, **{key: value}))


Mode.frequency = _derived("frequency", [-1, 1])  # type: ignore[misc]
Mode.anharmonicity = _derived("anharmonicity", [1, -2, 1])  # type: ignore[misc]


def has_own_ladder(mode: Mode) -> bool:
    return mode.charge is not None or mode.ej is not None


def energies(mode: Mode) -> Array:
    """[P, levels]: those of a mode with its own ladder, above the lowest."""
    return ladder.above_ground(mode.energies) if mode.charge else circuit.energies(mode)


def lowering(mode: Mode, levels: int | None) -> Sum:
    """The mode's `a`. Only a circuit's depends on the levels."""
    if mode.ej is not None:
        return circuit.charge_operator(mode, levels)
    if mode.charge:
        return ladder.lowering(mode.name, mode.charge, len(mode.charge))
    return {(Factor(mode.name, 0, 1),): 1.0}


def ladder_top(mode: Mode) -> int:
    """The most levels for which every transition has a positive frequency, or that a circuit has so far."""
    if mode.charge:
        return len(mode.charge)
    if circuit.is_diagonalised(mode):
        return circuit.top(mode)
    if mode.ej is not None:
        lowest = mode.swing.low if isinstance(mode, Tuned) else circuit.depth(mode).min()
        return max(mathieu.in_the_well(lowest), mode.levels or 2) if namespace(lowest) is np else mathieu.LEVELS
    if mode.anharmonicity is None or namespace(mode.frequency, mode.anharmonicity) is not np:
        return MAX_LEVEL
    rungs = np.where(mode.anharmonicity < 0, mode.frequency / np.maximum(-mode.anharmonicity, 1e-300), MAX_LEVEL)
    return min(math.ceil(rungs.min(initial=MAX_LEVEL) - 1e-9) + 1, MAX_LEVEL)


def circuit_swing(mode: Mode, reach: float) -> float:
    """About how far a circuit's frequency can move when up to so much flux is added, in GHz."""
    if mode.el is not None:
        return float(np.max(circuit.steepest(mode)) * reach)
    depths = circuit.depth(mode, reach * np.linspace(-1, 1, 33)[None])
    # The frequency is nearly in proportion to the depth's square.
    return float(1.1 * np.max(mode.frequency) * abs((depths / circuit.depth(mode)[:, None]) ** 2 - 1).max())


def unresolved(mode: Mode, levels: int) -> list[str]:
    """A warning where the default dissipator treats transitions as apart that the line width joins."""
    if mode.dissipator or vars(mode)["anharmonicity"] is None or mode.t1 is None or levels == 2:
        return []
    if np.all((2 * math.pi * np.abs(mode.anharmonicity) * mode.t1 >= _RESOLVED) | (mode.anharmonicity == 0)):
        return []
    return [
        f"{mode.name}'s line is too wide to resolve its anharmonicity, as its default dissipator assumes; "
        'set dissipator = "linear", or "resolved" if that is meant'
    ]


def hamiltonian(mode: Mode, frame: Number, levels: int | None) -> Sum:
    """H/2π, less frame·n."""
    frame = frame - mode.detuning if isinstance(mode, Detuned) else frame
    terms: Sum = {(Factor(mode.name, 1, 1),): mode.frequency - frame}
    if has_own_ladder(mode):
        own = energies(mode)
        count = len(mode.charge) if mode.charge else levels or ladder_top(mode)
        return terms | {(Factor(mode.name, k, k, True),): own[:, k] - k * own[:, 1] for k in range(2, count)}
    return terms if mode.anharmonicity is None else terms | {(Factor(mode.name, 2, 2),): mode.anharmonicity / 2}


def transitions(mode: Mode, levels: int) -> Array:
    """[P, levels − 1]: the frequency of k ↔ k+1 for each k, or −1 beyond a ladder that is listed."""
    if has_own_ladder(mode):
        own = energies(mode)
        return join([own[:, 1:] - own[:, :-1], -np.ones((1, levels))])[:, : levels - 1]
    anharmonicity = 0.0 if mode.anharmonicity is None else mode.anharmonicity
    return stack([mode.frequency]) + stack([anharmonicity]) * np.arange(levels - 1.0)


def boltzmann(frequencies: Array, temperature: Number) -> Array:
    """exp(−hf/kT) for [P, n] frequencies, with a finite derivative at T = 0."""
    xp = namespace(frequencies, temperature)
    temperature = stack([temperature])
    warm = temperature > 0
    return xp.where(warm, xp.exp(-frequencies / (GHZ_PER_KELVIN * xp.where(warm, temperature, 1.0))), 0.0)


def channels(mode: Mode, levels: Any) -> list[Channel]:
    """The mode's jumps, for a ladder of so many levels. With None they are linear, which has the same rates."""
    name = mode.name
    found = []
    kappa = 0.0 if mode.t1 is None else 1 / mode.t1
    linear = {(Factor(name, 0, 1),): 1.0}
    if mode.t1 is not None and (has_own_ladder(mode) or levels is None):
        found = _bath(mode, lowering(mode, levels), kappa)
    elif mode.t1 is not None:
        rungs = {(Factor(name, k, k + 1, True),): math.sqrt(k + 1) for k in range(levels - 1)}
        even = mode.anharmonicity == 0 if namespace(mode.anharmonicity) is np else False
        if mode.resolved and not mode.dissipator and np.any(even):  # a sweep through 0: each point has its own default
            found = _bath(mode, rungs, kappa * ~even) + _bath(mode, linear, kappa * even)
        else:
            found = _bath(mode, rungs if mode.resolved else linear, kappa)
    if mode.t2 is not None:
        found.append(Channel(f"{name}.dephasing", 2 / mode.t2 - kappa, {(Factor(name, 1, 1),): 1.0}))
    return found


def _bath(mode: Mode, jumps: Any, kappa: Number) -> list[Channel]:
    """A channel for each of these lowering jumps, and in a warm bath one for its adjoint."""
    label = f"{mode.name}.t1"
    found = []
    if mode.temperature is None:
        return [Channel(label, kappa, {jump: abs(size)}) for jump, size in jumps.items()]
    lower, upper = np.array([(f.k, f.l) for (f,) in jumps]).T
    above = join([np.zeros((1, 1)), transitions(mode, upper.max() + 1)]).cumsum(1)
    ratio = boltzmann(take(above, upper) - take(above, lower), mode.temperature)
    for k, (jump, size) in enumerate(jumps.items()):
        least = 1 / _MOST_QUANTA if lower[k] and (mode.charge or circuit.is_diagonalised(mode)) else 0
        down = kappa / namespace(ratio).maximum(1 - ratio[:, k], least)
        found += [
            Channel(label, down, {jump: abs(size)}),
            Channel(label, down * ratio[:, k], {adjoint(jump): abs(size)}),
        ]
    return found

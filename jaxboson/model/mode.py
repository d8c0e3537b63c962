"""A transmon or resonator, and its bath."""

import math
from dataclasses import KW_ONLY

import numpy as np

from jaxboson.algebra.monomial import Factor, adjoint
from jaxboson.algebra.polynomial import MAX_LEVEL
from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.terms import Channel, Sum
from jaxboson.numerics import Array, namespace, stack
from jaxboson.trees import Number, assign, is_traced, pytree, static

GHZ_PER_KELVIN = 1.380649e-23 / 6.62607015e-34 / 1e9
_EVEN_GHZ = 0.05
_RESOLVED = 30
"""Line widths between neighbouring transitions, below which the coherence between them matters."""


@pytree
class Mode:
    """An oscillator with H = 2π(frequency·n + anharmonicity/2·a†²a²), and its own bath.

    Args:
        name: What operators, states and paths call it.
        frequency: E₀₁, in GHz.
        anharmonicity: E₁₂ − E₀₁, in GHz; negative in a transmon.
        levels: How many levels the model has. By default the solver picks them to meet the tolerance.
        t1: The lifetime 1/κ, in ns. No decay by default.
        t2: The coherence time in ns, at most 2·t1. No pure dephasing by default.
        temperature: The bath's, in K. Zero by default.
        dissipator: "resolved" gives each transition its own jump, and is the default where an
            anharmonicity other than 0 is given.
            "linear" is the jump √κ·a that QuTiP users expect.
    """

    name: str = static()
    frequency: Number
    anharmonicity: Number = None
    _: KW_ONLY
    levels: int | None = static(default=None)
    t1: Number = None
    t2: Number = None
    temperature: Number = None
    dissipator: str | None = static(default=None)

    def __post_init__(self) -> None:
        at = checks.name(self.name, "a mode's name")
        assign(self, frequency=checks.frequency(self.frequency, f"{at}.frequency", least=0))
        if self.anharmonicity is not None:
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
        if not is_traced(self):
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
        if self.dissipator or self.anharmonicity is None:
            return self.dissipator == "resolved"
        return is_traced(self.anharmonicity) or bool(np.any(self.anharmonicity != 0))


def ladder_top(mode: Mode) -> int:
    """The most levels for which every transition has a positive frequency."""
    if mode.anharmonicity is None or namespace(mode.frequency, mode.anharmonicity) is not np:
        return MAX_LEVEL
    rungs = np.where(mode.anharmonicity < 0, mode.frequency / np.maximum(-mode.anharmonicity, 1e-300), MAX_LEVEL)
    return min(math.ceil(min(rungs.min(), MAX_LEVEL) - 1e-9) + 1, MAX_LEVEL)


def is_even(mode: Mode) -> bool:
    """Whether its transitions are so nearly equal that one drive reaches many of them."""
    return mode.anharmonicity is None or bool(np.any(np.abs(mode.anharmonicity) < _EVEN_GHZ))


def unresolved(mode: Mode, levels: int) -> list[str]:
    """A warning where the default dissipator treats transitions as apart that the line width joins."""
    if mode.dissipator or not mode.resolved or mode.t1 is None or levels == 2:
        return []
    if np.all((2 * math.pi * np.abs(mode.anharmonicity) * mode.t1 >= _RESOLVED) | (mode.anharmonicity == 0)):
        return []
    return [
        f"{mode.name}'s line is too wide to resolve its anharmonicity, as its default dissipator assumes; "
        'set dissipator = "linear", or "resolved" if that is meant'
    ]


def hamiltonian(mode: Mode, frame: Number) -> Sum:
    """H/2π, less frame·n."""
    terms: Sum = {(Factor(mode.name, 1, 1),): mode.frequency - frame}
    return terms if mode.anharmonicity is None else terms | {(Factor(mode.name, 2, 2),): mode.anharmonicity / 2}


def transitions(mode: Mode, levels: int) -> Array:
    """[P, levels − 1]: the frequency of k ↔ k+1 for each k."""
    anharmonicity = 0.0 if mode.anharmonicity is None else mode.anharmonicity
    return stack([mode.frequency]) + stack([anharmonicity]) * np.arange(levels - 1.0)


def boltzmann(frequencies: Array, temperature: Number) -> Array:
    """exp(−hf/kT) for [P, n] frequencies, with a finite derivative at T = 0."""
    xp, temperature = namespace(frequencies, temperature), stack([temperature])
    warm = temperature > 0
    return xp.where(warm, xp.exp(-frequencies / (GHZ_PER_KELVIN * xp.where(warm, temperature, 1.0))), 0.0)


def channels(mode: Mode, levels: int) -> list[Channel]:
    """The mode's jumps, for a ladder of so many levels."""
    name, found = mode.name, []
    kappa = 0.0 if mode.t1 is None else 1 / mode.t1
    if mode.t1 is not None:
        linear = [(Factor(name, 0, 1), 1.0)]
        rungs = [(Factor(name, k, k + 1, True), math.sqrt(k + 1)) for k in range(levels - 1)]
        if (
            mode.resolved
            and not mode.dissipator
            and namespace(mode.anharmonicity) is np
            and np.any(mode.anharmonicity == 0)
        ):
            # A sweep passes through 0, and each point has its own default.
            even = mode.anharmonicity == 0
            found = _bath(mode, rungs, kappa * ~even) + _bath(mode, linear, kappa * even)
        else:
            found = _bath(mode, rungs if mode.resolved else linear, kappa)
    if mode.t2 is not None:
        found.append(Channel(f"{name}.dephasing", 2 / mode.t2 - kappa, {(Factor(name, 1, 1),): 1.0}))
    return found


def _bath(mode: Mode, lowering: list[tuple[Factor, float]], kappa: Number) -> list[Channel]:
    label, found = f"{mode.name}.t1", []
    if mode.temperature is None:
        return [Channel(label, kappa, {(jump,): size}) for jump, size in lowering]
    ratio = boltzmann(transitions(mode, len(lowering) + 1), mode.temperature)
    for k, (jump, size) in enumerate(lowering):
        down = kappa / (1 - ratio[:, k])
        found += [Channel(label, down, {(jump,): size}), Channel(label, down * ratio[:, k], {adjoint((jump,)): size})]
    return found

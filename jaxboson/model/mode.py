"""A transmon or resonator, and its bath."""

import math
from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson.algebra.polynomial import MAX_LEVEL, Polynomial, a, adag, n, proj
from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.terms import Channel
from jaxboson.trees import Number, assign, is_traced, pytree, static

GHZ_PER_KELVIN = 1.380649e-23 / 6.62607015e-34 / 1e9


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
            anharmonicity is given. "linear" is the jump √κ·a that QuTiP users expect.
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

    def _check_physics(self) -> None:
        if self.t1 is not None and self.t2 is not None and np.any(self.t2 > 2 * self.t1 * (1 + 1e-12)):
            raise InputError(f"{self.name}.t2 is above 2·t1, which no bath can give; lower t2 or raise t1")
        if self.temperature is not None and np.any((self.temperature > 0) & (self.frequency == 0)):
            raise InputError(f"{self.name}.temperature needs the mode's true frequency, which is not 0")
        if (self.levels or 2) > self._ladder_top():
            raise InputError(
                f"{self.name}.levels: the ladder turns over after {self._ladder_top()} levels, where a "
                "transition's frequency reaches 0; use fewer levels, or check the anharmonicity's unit"
            )

    @property
    def resolved(self) -> bool:
        """Whether the dissipator in use is the resolved one."""
        return self.dissipator == "resolved" if self.dissipator else self.anharmonicity is not None

    def _ladder_top(self) -> int:
        """The most levels for which every transition has a positive frequency."""
        if self.anharmonicity is None or is_traced((self.frequency, self.anharmonicity)):
            return MAX_LEVEL
        falling = np.maximum(-np.asarray(self.anharmonicity), 1e-300)
        rungs = np.where(np.asarray(self.anharmonicity) < 0, self.frequency / falling, MAX_LEVEL)
        return min(math.ceil(min(np.min(rungs), MAX_LEVEL) - 1e-9) + 1, MAX_LEVEL)


def hamiltonian(mode: Mode, frame: Number) -> Polynomial:
    """H/2π, less frame·n."""
    linear = (mode.frequency - frame) * n(mode.name)
    if mode.anharmonicity is None:
        return linear
    return linear + mode.anharmonicity / 2 * (adag(mode.name) ** 2 * a(mode.name) ** 2)


def transitions(mode: Mode, levels: int) -> Array:
    """The frequency of k ↔ k+1 for each k."""
    anharmonicity = 0.0 if mode.anharmonicity is None else mode.anharmonicity
    return mode.frequency + anharmonicity * jnp.arange(levels - 1.0)


def boltzmann(frequency: Number, temperature: Number) -> Array:
    """exp(−hf/kT), with a finite derivative at T = 0."""
    warm = temperature > 0
    return jnp.where(warm, jnp.exp(-frequency / (GHZ_PER_KELVIN * jnp.where(warm, temperature, 1.0))), 0.0)


def channels(mode: Mode, levels: int) -> list[Channel]:
    """The mode's jumps, for a ladder of so many levels."""
    name, found = mode.name, []
    kappa = 0.0 if mode.t1 is None else 1 / mode.t1
    if mode.t1 is not None:
        rungs = (proj(name, k, k + 1) * math.sqrt(k + 1) for k in range(levels - 1))
        lowering = list(rungs) if mode.resolved else [a(name)]
        if mode.temperature is None:
            found += [Channel(f"{name}.t1", kappa, jump) for jump in lowering]
        else:
            ratio = boltzmann(transitions(mode, len(lowering) + 1), mode.temperature)
            down, up = kappa / (1 - ratio), kappa * ratio / (1 - ratio)
            found += [Channel(f"{name}.t1", down[k], jump) for k, jump in enumerate(lowering)]
            found += [Channel(f"{name}.t1", up[k], jump.dag()) for k, jump in enumerate(lowering)]
    if mode.t2 is not None:
        found.append(Channel(f"{name}.dephasing", 2 / mode.t2 - kappa, n(name)))
    return found

"""The form in which every model reaches the solver."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxboson.algebra.monomial import Monomial
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.trees import Number, pytree, static


class Signals(Protocol):
    """A pytree of G complex functions of time, in GHz. Each is smooth between its E edges, and 0 outside."""

    @property
    def edges(self) -> Array:
        """[G, E], in ns, ascending."""

    @property
    def carrier(self) -> Array:
        """[G]: each turns as exp(−2πi·carrier·t)."""

    @property
    def peak(self) -> Array:
        """[G]: a bound on each magnitude."""

    @property
    def bandwidth(self) -> Array:
        """[G, E − 1]: how fast each envelope changes within each segment, in GHz."""

    @property
    def smooth(self) -> bool:
        """Whether the edges are known to hold every jump and kink."""

    def __call__(self, t: Array, segment: Array) -> Array:
        """[G]: the values at t, each by the formula of its segment."""


class Channel(NamedTuple):
    """The jump √rate · operator."""

    label: str
    rate: Number
    operator: Polynomial


class Layout(NamedTuple):
    """The monomials of a model, without its numbers: all that the solver's tables depend on."""

    constant: tuple[Monomial, ...]
    driven: tuple[tuple[int, Monomial], ...]
    """Each with the index of its signal."""
    jumps: tuple[tuple[int, Monomial], ...]
    """Each with the index of its channel."""
    labels: tuple[str, ...]
    real: bool
    """Whether the constant coefficients are real."""


@pytree
class Terms:
    """H/2π = Σ constant·monomial + (Σ signal(t)·driven·monomial + h.c.), and the jumps.

    All are seen from a frame that turns every mode at `frame` GHz.
    """

    layout: Layout = static()
    frame: Array
    constant: Array
    signals: tuple[Signals, ...]
    driven: Array
    rates: Array
    jumps: Array


def gather_terms(
    hamiltonian: Polynomial,
    drives: Sequence[tuple[Signals, Sequence[Polynomial]]],
    channels: Sequence[Channel],
    frame: Number,
) -> Terms:
    """Stacks a model's coefficients into arrays. Each drive lists one operator per signal."""
    driven = _numbered([operator for _, operators in drives for operator in operators])
    jumps = _numbered([channel.operator for channel in channels])
    constant = stack(list(hamiltonian.terms.values()))
    labels = tuple(channel.label for channel in channels)
    layout = Layout(tuple(hamiltonian.terms), tuple(driven), tuple(jumps), labels, jnp.isrealobj(constant))
    return Terms(
        layout,
        jnp.asarray(frame, float),
        constant,
        tuple(signals for signals, _ in drives),
        stack(list(driven.values())),
        stack([channel.rate for channel in channels]),
        stack(list(jumps.values())),
    )


def stack(numbers: Sequence[Any]) -> Array:
    """A real or complex array, never an integer one."""
    return jnp.asarray(numbers, jnp.result_type(float, *map(jnp.result_type, numbers)))


def _numbered(operators: Sequence[Polynomial]) -> Mapping[tuple[int, Monomial], Number]:
    return {(i, monomial): c for i, operator in enumerate(operators) for monomial, c in operator.terms.items()}

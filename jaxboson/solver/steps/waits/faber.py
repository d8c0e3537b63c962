"""The exponential as a series of Faber's polynomials, which needs only products with the generator.

They are Chebyshev's polynomials, carried over to an ellipse around the generator's numerical range. Where the state
oscillates, a series takes little more than one product for each radian. The ellipse is the image of the unit circle
under z → centre + capacity·(z + ratio/z), and with S = (X − centre)/capacity,

    F₀ = 1,  F₁ = S,  F₂ = S² − 2·ratio,  F_(k+1) = S·F_k − ratio·F_(k−1).

The coefficients of exp(X) are the Fourier coefficients of the exponential on that ellipse. No F_k has a norm above 2
(Beckermann, 2005), so the error is at most twice the sum of the coefficients that are left out.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Complex, Float, Int

from jaxboson.numerics import Array, frozen, namespace, squared
from jaxboson.solver.device.kernel import gather, scale
from jaxboson.solver.device.layout import Layout, State
from jaxboson.solver.equations.equation import Equation, Generator
from jaxboson.solver.steps import rk4
from jaxboson.solver.steps.crossing import Effort, Span
from jaxboson.solver.steps.waits.constant import Constants
from jaxboson.solver.steps.waits.exponential import Exponential, Waits, fewest_parts
from jaxboson.solver.steps.waits.numerical_range import Bounds, Rectangle
from jaxboson.trees import pytree, static

_MOST_TERMS = 256
_LARGEST_AXIS = 140.0
"""Of an ellipse whose series has no more terms than that."""
_FURTHEST_RIGHT = 4.0
"""An ellipse reaches this far past the imaginary axis at most. Rounding errors grow by the exponential of that."""
_SMALLEST_SIDE = 0.05
_SIZES_PER_DECADE = 100
"""The sides of a rectangle are rounded up to so few sizes, so that many pieces share one series."""
_LARGEST_GAIN = 8.0
"""If the last polynomial lengthens the state by more, the generator has left its ellipse."""
_PRODUCTS_IN_A_STEP = 4


class Expansion(NamedTuple):
    """The series for one part of each kind of piece. Kind 0 has no terms, and is for the pieces that are not waits."""

    kind: Int[np.ndarray, " pieces"]
    parts: Int[np.ndarray, " kinds"]
    """How many equal ones a piece is cut into."""
    centre: Float[np.ndarray, " kinds"]
    capacity: Float[np.ndarray, " kinds"]
    ratio: Float[np.ndarray, " kinds"]
    coefficients: Float[np.ndarray, "kinds most"]
    degree: Int[np.ndarray, " kinds"]

    @property
    def effort(self) -> Effort:
        return Effort(self.parts[self.kind], self.degree[self.kind] / _PRODUCTS_IN_A_STEP)


@dataclasses.dataclass(frozen=True)
class Faber(Exponential):
    flat = False
    needs_bounds = True

    accuracy: float
    """Of the state after all waits, in norm."""
    bounds: bytes = dataclasses.field(default=b"", repr=False)
    """The columns of `Bounds`."""

    def fitted(self, bounds: Bounds) -> Self:
        return dataclasses.replace(self, bounds=np.array(bounds).tobytes())

    def operations(self, waits: Waits) -> Float[np.ndarray, " pieces"]:
        never = np.full(len(waits.constant), np.inf)
        if waits.varying:
            return never
        fitted = self.fitted(waits.bounds())
        parts, steps = _expansion(fitted, waits.mixed).effort
        if parts @ steps > waits.most_steps or fitted.error(waits.epsilon) > waits.most_error:
            return never
        return parts * (steps + 1) * waits.step_operations

    def effort(self, equation: Equation) -> Effort:
        return _expansion(self, equation.mixed).effort

    def error(self, epsilon: float) -> float:
        """The terms are rounded as they cancel, and every part alike."""
        expansion = _expansion(self, mixed=True)
        cancelling = abs(expansion.coefficients).sum(1) + expansion.degree
        return self.accuracy + epsilon * float((expansion.parts * cancelling)[expansion.kind].sum())

    def crossing(
        self, equation: Equation, waits: Bool[np.ndarray, " pieces"], layout: Layout, backward: bool
    ) -> "Series":
        expansion = _expansion(self, equation.mixed)
        constants = Constants.of(equation)
        timeline = equation.timeline
        start = timeline.edges[:, 1:] if backward else timeline.edges[:, :-1]
        turns = constants.frame * start
        ellipses = np.stack([expansion.centre, 1 / expansion.capacity, expansion.ratio], 1)
        fit = layout.fit
        return Series(
            charge=fit(1.0 * equation.charge, "D"),
            kind=fit(expansion.kind * waits, "pieces"),
            lengths=fit(-timeline.lengths if backward else timeline.lengths, "P pieces"),
            drives=fit(constants.drives, "P pieces slots", complex_=True),
            flux=fit(constants.flux, "P pieces fluxes"),
            frame=fit(constants.frame, "P pieces"),
            turns=fit(turns - namespace(turns).rint(turns), "P pieces"),
            mean_energy=fit(_bounds(self).mean_energy(equation.mixed) / (2 * math.pi), "pieces"),
            ellipses=fit(ellipses, "pieces 0"),
            coefficients=fit(expansion.coefficients, "pieces 0"),
            degree=fit(expansion.degree, "pieces"),
            fixed_degree=int(expansion.degree.max()) if layout.backend.traced and layout.backend.reversible else None,
        )


def _bounds(method: Faber) -> Bounds:
    return Bounds(*np.frombuffer(method.bounds).reshape(len(Bounds._fields), -1))


@functools.lru_cache(maxsize=16)
def _expansion(method: Faber, mixed: bool) -> Expansion:
    bounds = _bounds(method)
    return expand(bounds.rectangle(mixed), fewest_parts(bounds.length), method.accuracy)


def expand(rectangle: Rectangle, fewest: Int[np.ndarray, " pieces"], accuracy: float) -> Expansion:
    """For the pieces that have at least one part, whose errors together are within the accuracy."""
    sides = np.maximum(np.abs(rectangle), _SMALLEST_SIDE)
    rounded_up = 10 ** (np.ceil(_SIZES_PER_DECADE * np.log10(sides)) / _SIZES_PER_DECADE)
    rows = np.vstack([fewest, rounded_up * (fewest > 0)]).T
    distinct, kind = np.unique(np.vstack([0 * rows[0], rows]), axis=0, return_inverse=True)
    kind = kind.ravel()[1:]
    least, depth, right, half_height = distinct.T

    # Of all ellipses through the rectangle's corners, this one has the least capacity.
    half_width = (depth + right) / 2
    diagonal = np.sqrt(half_width ** (2 / 3) + half_height ** (2 / 3))
    real_axis = half_width ** (2 / 3) * diagonal
    imaginary_axis = half_height ** (2 / 3) * diagonal
    centre = right - half_width

    by_rounding = (centre + real_axis) / _FURTHEST_RIGHT
    by_terms = np.maximum(real_axis, imaginary_axis) / _LARGEST_AXIS
    parts = np.ceil(np.max([least, by_rounding, by_terms], 0)).astype(int)
    shrinking = 1 / parts.clip(1)
    capacity = np.where(parts > 0, (real_axis + imaginary_axis) / 2 * shrinking, 1)
    ratio = (real_axis - imaginary_axis) / 2 * shrinking / capacity
    centre = centre * shrinking

    coefficients = _coefficients(centre, capacity, ratio)
    coefficients[0] = np.arange(_MOST_TERMS) == 0
    left_out = 2 * np.cumsum(abs(coefficients[:, ::-1]), 1)[:, ::-1]
    needed = left_out > accuracy / max(parts[kind].sum(), 1)
    return Expansion(kind, parts, centre, capacity, ratio, coefficients * needed, needed[:, 1:].sum(1))


def _coefficients(centre: np.ndarray, capacity: np.ndarray, ratio: np.ndarray) -> Float[np.ndarray, "kinds most"]:
    """By the trapezoid rule. Those that are only its round-off are 0."""
    z = np.exp(1j * math.pi * np.arange(2 * _MOST_TERMS) / _MOST_TERMS)
    on_the_ellipse = np.exp(centre[:, None] + capacity[:, None] * (z + ratio[:, None] / z))
    found = np.fft.fft(on_the_ellipse, norm="forward")[:, :_MOST_TERMS].real
    round_off = np.finfo(float).eps * (1 + capacity) * abs(on_the_ellipse).mean(1)
    return found * (abs(found) > round_off[:, None])


@pytree
class Series:
    """The `Crossing` that sums them. Energies are in GHz."""

    charge: Float[Array, " D"]
    kind: Int[Array, " pieces"]
    lengths: Float[Array, "pieces P"]
    """They are negative on the way back."""
    drives: Complex[Array, "pieces slots P"]
    flux: Float[Array, "pieces fluxes P"]
    frame: Float[Array, "pieces P"]
    turns: Float[Array, "pieces P"]
    """Those of the frame, where the piece is entered."""
    mean_energy: Float[Array, " pieces"]
    ellipses: Float[Array, "kinds 3"]
    """The centre, the inverse of the capacity, and the ratio."""
    coefficients: Float[Array, "kinds most"]
    degree: Int[Array, " kinds"]
    fixed_degree: int | None = static()
    """Reverse mode needs a loop of a fixed length."""

    def cross(self, generator: Generator, span: Span, y: State) -> State:
        piece = jnp.maximum(span.piece, 0)
        kind = jnp.where(span.piece >= 0, gather(self.kind, piece), 0)
        length = jnp.where(kind > 0, gather(self.lengths, piece), 0)
        h = span.share * length
        frame = gather(self.frame, piece)
        mean_energy = gather(self.mean_energy, piece)
        centre, inverse_capacity, ratio = gather(self.ellipses, kind)
        stride = h * inverse_capacity

        energies = (generator.flux[..., None] * gather(self.flux, piece)[:, None]).sum(0)
        energies = energies - self.charge[:, None] * frame[None] - mean_energy
        energies = generator.diagonal + energies.astype(generator.diagonal.dtype)
        diagonal = scale(2 * math.pi * stride[None], scale(energies, -1j))
        drives = gather(self.drives, piece)

        def shifted(u: State) -> State:
            """S·u"""
            on_the_diagonal = _with_axis_of_vectors(generator, diagonal, jnp.add)
            off_the_diagonal = scale(lax.expand_dims(stride, range(u.ndim - 1)), rk4.slope(generator, None, drives, u))
            return off_the_diagonal + on_the_diagonal * u - scale(centre * inverse_capacity, u)

        def phases(time: jax.Array, more: jax.Array) -> jax.Array:
            """From the wait's frame to the solver's, at this fraction of the piece and with some more turns."""
            turns = gather(self.turns, piece) + frame * length * time
            factors = rk4.cis(-self.charge[:, None] * turns[None] - more[None])
            return _with_axis_of_vectors(generator, factors, jnp.multiply)

        start = phases(span.end - span.share, 0 * h).conj() * y
        return phases(span.end, mean_energy * h) * self._sum(kind, shifted, ratio, start)

    def _sum(self, kind: jax.Array, shifted: Callable[[State], State], ratio: jax.Array, y: State) -> State:
        coefficients = gather(self.coefficients, kind)

        def add_term(k: jax.Array, carry: tuple[State, State, State]) -> tuple[State, State, State]:
            older, old, total = carry
            new = shifted(old) - scale(jnp.where(k == 2, 2 * ratio, ratio), older)
            return old, new, total + scale(gather(coefficients, k), new)

        degree = gather(self.degree, kind) if self.fixed_degree is None else self.fixed_degree
        first = jnp.zeros_like(y), y, scale(coefficients[0], y)
        _, last, total = lax.fori_loop(1, degree + 1, jax.checkpoint(add_term, prevent_cse=False), first)

        before, after = (squared(frozen(state)).sum(range(y.ndim - 1), keepdims=True) for state in (y, last))
        return jnp.where(after <= _LARGEST_GAIN**2 * before, total, np.nan)


def _with_axis_of_vectors(
    generator: Generator, by_row: Complex[jax.Array, "D P"], combine: Callable[[jax.Array, jax.Array], jax.Array]
) -> jax.Array:
    """What multiplies each entry. A matrix's combines that of its row with the conjugate of its column's."""
    if generator.jumps is None:
        return by_row[:, None]
    return combine(by_row[:, None], by_row[None].conj())[:, :, None]

"""The one time stepper: RK4 with an integrating factor (Lawson's scheme).

It knows arrays alone, and solves ẏ = −2πi·(diagonal + flux(t))·y − i·(fixed + drives(t)·driven)·y. A state is
[D, B, P]: B independent vectors at each of P points. Hermitian matrices are [D, D, B, P]. A table that all
points share has 1 in place of P.
"""

import functools
import math
import operator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Float, Inexact, Int

from jaxboson import compiler
from jaxboson.numerics import Array, pad
from jaxboson.solver.kernel import Sandwich, Sparse, apply, apply_sandwich, gather, scale

State: TypeAlias = Complex[jax.Array, "*rows B P"]

# Stage s takes the slope k at u, and makes the next u = factor[origin]·y + factor[turn]·stride·h·k. The factors
# are 1, those of the step's two halves, and their product. The step ends at the last u plus a third of
# Σ share·factor[carry]·u. That sum is small, so the bias of a rounded 1/3 does not add up over the steps.
_TABLEAU: dict[str, list[float]] = {
    "time": [0, 1, 1, 2],
    "origin": [1, 1, 3, 3],
    "turn": [1, 0, 2, 0],
    "stride": [1 / 2, 1 / 2, 1, 1 / 6],
    "carry": [3, 2, 2, 0],
    "share": [-4.0, 1, 2, 1],
}

_at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


class Generator(NamedTuple):
    """The constant tables of the equation. The axis of points comes first on the host, and last on the device."""

    diagonal: Inexact[Array, "P D"]
    """In GHz. Its imaginary part is the decay."""
    flux: Float[Array, "fluxes D"]
    """The diagonal operators that pulses multiply."""
    fixed: Sparse
    driven: Sparse
    """It may leave out the last rows."""
    jumps: Sandwich | None = None
    """Given for matrices, on which the rest acts from both sides."""


class Controls(NamedTuple):
    """What changes from step to step. A step of size 0 leaves the state as it is."""

    h: Float[jax.Array, " P"]
    drives: Complex[jax.Array, "3 slots P"]
    """At the step's start, middle and end."""
    flux: Float[jax.Array, "2 fluxes P"]
    """The turns of each flux over each half of the step."""
    active: Int[jax.Array, " slots"] | None
    """The driven slots that `drives` belong to, unless it has them all."""
    dither: Float[jax.Array, ""] | None
    """From 0 to 1. Equal steps round their factors alike, and in single precision those errors would add up."""


class Stages(NamedTuple):
    """The four values u at which a step took its slopes k, and the four h·k."""

    values: Complex[jax.Array, "4 ... B P"]
    kicks: Complex[jax.Array, "4 ... B P"]


@functools.partial(jax.jit, static_argnums=3)
def step(generator: Generator, y: State, control: Controls, unrolled: bool = False) -> tuple[State, Stages | None]:
    """With its stages `unrolled`, a step makes fewer passes over memory, and takes longer to compile."""
    stored = compiler.apart if unrolled else operator.call
    first, second = compiler.apart(_factors, generator, control)
    factors = stored(lambda one, other: jnp.stack([jnp.ones_like(one), one, other, one * other]), first, second)

    def turn(which: Array, z: jax.Array) -> jax.Array:
        if unrolled and which == 0:
            return z
        factor = _at(factors, which)
        if generator.jumps is None:
            return factor[:, None] * z
        return (factor[:, None] * factor[None].conj())[:, :, None] * z

    def stage(carry: tuple[jax.Array, jax.Array], row: dict[str, Array]) -> tuple[tuple[jax.Array, jax.Array], Stages]:
        def advance(u: jax.Array) -> tuple[jax.Array, jax.Array]:
            change = slope(generator, control.active, _at(control.drives, row["time"]), u)
            kick = scale(lax.expand_dims(control.h, range(u.ndim - 1)), change)
            return turn(row["origin"], y) + turn(row["turn"], scale(row["stride"], kick)), kick

        u, total = carry
        following, kick = stored(advance, u)
        return (following, total + turn(row["carry"], scale(row["share"], u))), Stages(u, kick)

    carry, stages = (y, jnp.zeros_like(y)), None
    tableau = {key: np.array(v, np.int32 if isinstance(v[0], int) else control.h.dtype) for key, v in _TABLEAU.items()}
    # Unless a stage is stored, or is a turn of a scan, XLA fuses it into the next one's gather and recomputes it.
    if unrolled:
        for k in range(4):
            carry = stage(carry, {key: column[k] for key, column in tableau.items()})[0]
    else:
        carry, stages = lax.scan(stage, carry, tableau)
    return carry[0] + scale(1 / 3, carry[1]), stages


def slope(generator: Generator, active: Array | None, drives: Complex[jax.Array, "slots _"], y: State) -> State:
    """ẏ without the diagonal."""
    fixed, driven, jumps = generator[2:]
    if active is not None:
        driven = Sparse(*(gather(table, active) for table in driven))

    def of_one(vector: jax.Array) -> jax.Array:
        product = apply(fixed, vector) + pad(apply(driven, vector, drives), vector.shape)
        half = lax.complex(product.imag, -product.real)
        return half if jumps is None else half + scale(0.5, apply_sandwich(jumps, vector))

    of_all = jax.vmap(of_one, in_axes=-2, out_axes=-2)
    if jumps is None:
        return of_all(y)
    # ρ is Hermitian, so ρH is the adjoint of Hρ and costs no second product. A CPU would fuse it in twice.
    half = compiler.apart(of_all, y)
    return half + half.swapaxes(0, 1).conj()


def turns(generator: Generator, control: Controls) -> Inexact[jax.Array, "2 D _"]:
    """The diagonal's integral over each half of the step."""
    steady = (control.h / 2).astype(generator.diagonal.dtype)[None, None] * generator.diagonal[None]
    return steady + (control.flux[:, :, None] * generator.flux[None, :, :, None]).sum(1).astype(steady.dtype)


def _factors(generator: Generator, control: Controls) -> Complex[jax.Array, "2 D _"]:
    """exp(−2πi·turns) for each half.

    A dither adds a small phase and gain, which the second half takes back.
    """
    angle = turns(generator, control)
    dither = 0.0 if control.dither is None else control.dither * jnp.array([[[1]], [[-1]]], control.h.dtype)
    factors = cis(2e-3 * dither - angle.real)
    if jnp.iscomplexobj(angle):
        factors = factors + scale(jnp.expm1(1e-5 * dither + 2 * math.pi * angle.imag), factors)
    return factors


@jax.jit
def cis(turns: Float[jax.Array, "*shape"]) -> Complex[jax.Array, "*shape"]:
    """exp(2πi·turns) by a polynomial, which vectorises: XLA's own sine is ten times slower on a CPU."""
    halves = lax.round(2 * turns, lax.RoundingMethod.TO_NEAREST_EVEN)
    angle = math.pi * (2 * turns - halves)
    sign, square = 1 - 2 * (halves - 2 * lax.floor(halves / 2)), angle * angle

    def taylor(odd: int) -> jax.Array:
        """On |angle| ≤ π/2, the first term left out is below 2e-17."""
        terms = np.array([(-1) ** k / math.factorial(2 * k + odd) for k in reversed(range(11))], square.dtype)
        return functools.reduce(lambda total, term: lax.add(lax.mul(total, square), term), terms)

    return lax.complex(sign * taylor(0), sign * angle * taylor(1))

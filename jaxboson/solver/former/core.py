"""The one time stepper: RK4 with an integrating factor (Lawson's scheme), in `lax.scan`.

It knows arrays alone, and solves ẏ = −2πi·(diagonal + flux(t))·y − i·(fixed + drives(t)·driven)·y. A state is
[D, B, P]: B independent vectors at each of P points. Hermitian matrices are [D, D, orders, B, P].
"""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxboson import compiler
from jaxboson.numerics import Array, pad
from jaxboson.solver.former.kernel import Sparse, apply, apply_to_entries, scale

# Stage s takes the slope k at u, and makes the next u = factor[ORIGIN]·y + factor[TURN]·STRIDE·h·k.
# The factors are 1, those of the step's two halves, and their product.
_TIME = np.array([0, 1, 1, 2], np.int32)
_ORIGIN = np.array([1, 1, 3, 3], np.int32)
_TURN = np.array([1, 0, 2, 0], np.int32)
_STRIDE = np.array([1 / 2, 1 / 2, 1, 1 / 6])
# The step ends at the last u plus a third of Σ SHARE·factor[CARRY]·u. That sum is small, so the bias
# of a rounded 1/3 does not add up over the steps.
_CARRY = np.array([3, 2, 2, 0], np.int32)
_SHARE = np.array([-4.0, 1, 2, 1])
# Taylor series on |angle| ≤ π/2, where the first term left out is below 2e-17.
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in reversed(range(11))]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11))]
FEW_FLUXES = 8
"""So many are summed in the loop that uses them."""

_at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


class Generator(NamedTuple):
    """The axis of points comes first while lowering, and last in the core."""

    diagonal: Array
    """[D, P], in GHz. Its imaginary part is the decay."""
    flux: Array
    """[F, D]"""
    fixed: Sparse
    driven: Sparse
    """It may leave out the last rows."""
    jumps: Sparse | None = None
    """For matrices, Σ rate·LρL† on the row of all their entries."""


class Controls(NamedTuple):
    """What changes from step to step, for n steps. A step of size 0 is padding."""

    h: Array
    """[n, P]"""
    drives: Array
    """[n, 3, slots, P]: at the step's start, middle and end."""
    flux: Array
    """[n, 2, F, P]: the turns of each flux over each half of the step."""
    active: Array | None
    """[n, slots]: the driven slots that `drives` belong to, unless it has them all."""
    dither: Array
    """[n], from 0 to 1. Equal steps round their factors alike, and in single precision those errors add up."""


class Stages(NamedTuple):
    """The four values u at which a step took its slopes k, and the four h·k."""

    values: Array
    kicks: Array


def steps(generator: Generator, y: Array, controls: Controls, unrolled: bool = False) -> tuple[Array, Array]:
    """The final state, and the state after each step."""
    return lax.scan(lambda y, control: (step(generator, y, control, unrolled)[0],) * 2, y, controls)


@functools.partial(jax.jit, static_argnums=3)
def step(generator: Generator, y: Array, control: Controls, unrolled: bool = False) -> tuple[Array, Stages | None]:
    """With its stages `unrolled`, a step makes fewer passes over memory, and takes longer to compile."""
    stored = compiler.apart if unrolled else operator.call
    factors = stored(_factors, generator, control)

    def turn(which: Array, z: Array) -> Array:
        if unrolled and which == 0:
            return z
        factor = _at(factors, which)
        if generator.jumps is None:
            return factor[:, None] * z
        return (factor[:, None] * factor.conj())[:, :, None, None] * z

    def stage(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], Stages]:
        (u, total), (time, origin, turned, stride, carried, share) = carry, row

        def advance(u: Array) -> tuple[Array, Array]:
            kick = scale(control.h, slope(generator, control.active, _at(control.drives, time), u))
            return turn(origin, y) + turn(turned, scale(stride, kick)), kick

        following, kick = stored(advance, u)
        return (following, total + turn(carried, scale(share, u))), Stages(u, kick)

    real, carry, stages = control.h.dtype, (y, jnp.zeros_like(y)), None
    tableau = _TIME, _ORIGIN, _TURN, _STRIDE.astype(real), _CARRY, _SHARE.astype(real)
    # Unless a stage is stored, or is a turn of a scan, XLA fuses it into the next one's gather and recomputes it.
    if unrolled:
        for row in zip(*tableau, strict=True):
            carry = stage(carry, row)[0]
    else:
        carry, stages = lax.scan(stage, carry, tableau)
    return carry[0] + scale(1 / 3, carry[1]), stages


def slope(generator: Generator, active: Array | None, drives: Array, y: Array) -> Array:
    """ẏ without the diagonal."""
    fixed, driven, jumps = generator[2:]
    if active is not None:
        driven = Sparse(*(table.at[active].get(mode="promise_in_bounds") for table in driven))

    def of_one(vector: Array) -> Array:
        product = apply(fixed, vector) + pad(apply(driven, vector, drives), vector.shape)
        half = lax.complex(product.imag, -product.real)
        return half if jumps is None else half + scale(0.5, apply_to_entries(jumps, vector))

    of_all = jax.vmap(of_one, in_axes=-2, out_axes=-2)
    if jumps is None:
        return of_all(y)
    # ρ is Hermitian, so ρH is the adjoint of Hρ and costs no second product. A CPU would fuse it in twice.
    half = compiler.apart(of_all, y)
    return half + half.swapaxes(0, 1).conj()


def turns(generator: Generator, control: Controls) -> Array:
    """[2, D, P]: the diagonal's integral over each half of the step."""
    steady = jnp.stack([control.h / 2 * generator.diagonal] * 2)
    if len(generator.flux) > FEW_FLUXES:
        return steady + (control.flux[:, :, None] * generator.flux[:, :, None]).sum(1)
    return sum((control.flux[:, k, None] * unit[:, None] for k, unit in enumerate(generator.flux)), steady)


def _factors(generator: Generator, control: Controls) -> Array:
    """[4, D, P]: 1, exp(−2πi·turns) for each half, and their product.

    A dither adds a small phase and gain, which the second half takes back.
    """
    angle = turns(generator, control)
    dither = 0.0 if control.dither is None else control.dither * jnp.array([[[1]], [[-1]]], control.h.dtype)
    factors = _cis(2e-3 * dither - angle.real)
    if jnp.iscomplexobj(angle):
        factors = factors + scale(jnp.expm1(1e-5 * dither + 2 * math.pi * angle.imag), factors)
    first, second = factors
    return jnp.stack([jnp.ones_like(first), first, second, first * second])


def _cis(turns: Array) -> Array:
    """exp(2πi·turns) by a polynomial, which vectorises: XLA's own sine is ten times slower on a CPU."""
    halves = lax.round(2 * turns, lax.RoundingMethod.TO_NEAREST_EVEN)
    angle = math.pi * (2 * turns - halves)
    sign, square = 1 - 2 * (halves - 2 * lax.floor(halves / 2)), angle * angle
    cosine, sine = (
        functools.reduce(lambda total, c: lax.add(lax.mul(total, square), c), np.array(series, square.dtype))
        for series in (_COSINE, _SINE)
    )
    return lax.complex(sign * cosine, sign * angle * sine)

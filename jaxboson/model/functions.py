"""A user's own function of time as a signal: its jumps and its bandwidth are found by sampling it."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxboson.errors import InputError
from jaxboson.model.phases import cis
from jaxboson.trees import Number, pytree

SAMPLES = 2**15
"""A feature narrower than the function's window over this number can go unseen."""
MAX_JUMPS = 16
"""Jumps past this number are crossed by fine steps instead of being cut at."""


def as_function(function: Callable[..., Number], key: str) -> Partial:
    """The function as a pytree. Arguments bound with `jax.tree_util.Partial` become leaves."""
    function = function if isinstance(function, Partial) else Partial(function)
    try:
        shape = jax.eval_shape(lambda t: jnp.asarray(function(t)), 0.0).shape
    except (TypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{key} must be a JAX function of one time, written with jax.numpy and with jnp.where "
            f"in place of if: {str(error).splitlines()[0]}"
        ) from None
    if shape:
        raise InputError(f"{key} must return one number for one time, not an array of shape {shape}")
    return function


@pytree
class Function:
    """amplitude · function(t − start) · exp(−2πi·carrier·t), as `Signals` with G = 1."""

    function: Partial
    amplitude: Array
    carrier: Array
    edges: Array
    peak: Array
    bandwidth: Array

    smooth = False

    def __call__(self, t: Array, segment: Array) -> Array:
        start, (low, high) = self.edges[0, 0], self.edges[0, segment[0] + jnp.arange(2)]
        # At a jump the function has two values; read the one inside the segment.
        margin = 8 * jnp.finfo(t.dtype).eps * self.edges[0, -1]
        inside = t + lax.stop_gradient(jnp.clip(t, low + margin, high - margin) - t)
        return self.amplitude * self.function(inside - start) * cis(-self.carrier * t)


def survey(function: Partial, start: Number, duration: Number, amplitude: Number, carrier: Number) -> Function:
    """The signal of a function on 0 ≤ τ ≤ duration."""
    frozen, length = lax.stop_gradient((function, jnp.asarray(duration, float)))
    sample = jax.vmap(lambda tau: jnp.asarray(frozen(tau), complex))
    taus = length * (jnp.arange(SAMPLES + 1) / SAMPLES)
    values = sample(taus)
    peak, gaps = jnp.abs(values).max(), jnp.diff(values)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        left = jnp.abs(sample(middle) - sample(low)) > jnp.abs(sample(high) - sample(middle))
        return jnp.where(left, low, middle), jnp.where(left, middle, high)

    padded = jnp.pad(gaps, 1, mode="edge")
    abruptness = jnp.minimum(jnp.abs(gaps), jnp.abs(gaps - padded[:-2]) + jnp.abs(gaps - padded[2:]))
    suspects = lax.top_k(abruptness, MAX_JUMPS)[1]
    low, high = lax.fori_loop(0, 44, halve, (taus[suspects], taus[suspects + 1]))
    is_jump = jnp.abs(sample(high) - sample(low)) > jnp.abs(gaps[suspects]) / 2
    jumps = jnp.sort(jnp.where(is_jump, high, length))
    steepest = jnp.abs(gaps).at[suspects].multiply(~is_jump * 1.0).max()
    bandwidth = jnp.where(peak * length > 0, steepest * SAMPLES / (peak * length * math.pi), 0.0)

    inner = jnp.where(jumps < length, jumps, duration)
    edges = start + jnp.concatenate([jnp.zeros(1), inner, jnp.asarray(duration, float)[None]])
    scale, turning = jnp.asarray(amplitude, complex)[None], jnp.asarray(carrier, float)[None]
    bandwidths = jnp.full((1, MAX_JUMPS + 1), bandwidth)
    return Function(function, scale, turning, edges[None], peak * jnp.abs(scale), bandwidths)

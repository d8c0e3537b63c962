"""A user's own function of time: how it is called, on the host and under a transformation."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxboson.errors import InputError
from jaxboson.numerics import Array, namespace
from jaxboson.trees import Number, is_traced

_BLOCK = 4096
"""A JAX function gets this many times at once: each new length would compile its operations anew."""
_UNTRACEABLE = (TypeError, jax.errors.JAXIndexError)


def as_function(function: Callable[..., Number], key: str) -> Partial:
    """The function as a pytree. Arguments bound with `jax.tree_util.Partial` become leaves."""
    function = function if isinstance(function, Partial) else Partial(function)
    try:
        with np.errstate(all="ignore"):
            value = function(np.float64(0))
    except ArithmeticError:  # it may be undefined at the very edge, where it is never read
        return function
    except TypeError as error:
        raise InputError(f"{key} must be a function of one time in ns: {str(error).splitlines()[0]}") from None
    if np.shape(value) or not (is_traced(value) or np.asarray(value).dtype.kind in "biufc"):
        raise InputError(f"{key} must return one number for one time, not {type(value).__name__} {np.shape(value)}")
    return function


def reads_tracers(function: Partial) -> bool:
    """Whether its value is being transformed, through an argument or through a variable that it closes over."""
    if is_traced(function):
        return True
    with contextlib.suppress(ArithmeticError), np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        return is_traced(function(np.float64(0)))
    return False


def sampler(function: Partial) -> Callable[[Array], Array]:
    """The function of an array of times. Nothing is remembered, so each call sees what it returns now."""

    def sample(times: Array) -> Array:
        if namespace(times) is jnp or reads_tracers(function):
            return _traced(function, times)
        with jax.ensure_compile_time_eval(), jax.enable_x64(jax.default_backend() != "tpu"), np.errstate(all="ignore"):
            values = _called(function, times.ravel()) if times.size else times
        return values.astype(np.result_type(values, float)).reshape(times.shape)

    return sample


def _traced(function: Callable[..., Number], times: Array) -> Array:
    try:
        return jax.vmap(lambda t: 1.0 * jnp.asarray(function(t)))(jnp.ravel(times)).reshape(times.shape)
    except _UNTRACEABLE as error:
        raise InputError(
            "a function of time cannot be traced, which solve() and tuning need; write it with jax.numpy in place of "
            f"numpy or math, and with jnp.where in place of if. JAX says: {str(error).splitlines()[0]}"
        ) from None


def _called(function: Callable[..., Any], times: np.ndarray) -> np.ndarray:
    """All times at once where the function allows it, and otherwise one after another."""
    witnesses = [0, len(times) // 3, len(times) - 1]
    first = function(times[0])
    if isinstance(first, jax.Array):
        with contextlib.suppress(InputError):
            blocks = np.resize(times, (-(-len(times) // _BLOCK), _BLOCK))
            return np.concatenate([np.asarray(_traced(function, block)) for block in blocks])[: len(times)]
    else:
        with contextlib.suppress(TypeError, ValueError, IndexError):
            values = np.asarray(function(times))
            singly = [first, *(function(times[k]) for k in witnesses[1:])]
            if values.shape == times.shape and np.allclose(values[witnesses], singly, rtol=1e-12, atol=0):
                return values
    return np.array([function(t) for t in times])

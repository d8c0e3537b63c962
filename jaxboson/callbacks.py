"""Calls NumPy from a traced program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxboson.numerics import Array


def call_on_host(function: Callable[..., Any], shapes: Any, *arrays: Array) -> Any:
    """The same as `jax.pure_callback`, for real and complex arrays.

    The call may come on another thread, where `enable_x64` does not hold and JAX would round every double. So the
    numbers travel as 32-bit words.
    """
    inputs = [jnp.asarray(array) for array in arrays]
    given = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in inputs]
    wanted, structure = jax.tree.flatten(shapes)

    def on_words(*words: Array) -> list[np.ndarray]:
        arguments = (np.array(w).view(like.dtype).reshape(like.shape) for w, like in zip(words, given, strict=True))
        results = zip(jax.tree.leaves(function(*arguments)), wanted, strict=True)
        return [np.asarray(result, like.dtype).ravel().view(np.uint32) for result, like in results]

    sizes = [jax.ShapeDtypeStruct((like.size * like.dtype.itemsize // 4,), np.uint32) for like in wanted]
    words = jax.pure_callback(on_words, sizes, *map(_to_words, inputs), vmap_method="sequential")
    return jax.tree.unflatten(structure, map(_from_words, words, wanted))


def _to_words(array: Array) -> Array:
    parts = jnp.stack([array.real, array.imag], -1) if jnp.iscomplexobj(array) else array
    return lax.bitcast_convert_type(parts, np.uint32).ravel()


def _from_words(words: Array, like: jax.ShapeDtypeStruct) -> Array:
    real = np.finfo(like.dtype).dtype
    parts = lax.bitcast_convert_type(words.reshape(-1, 2) if real == np.float64 else words, real)
    numbers = lax.complex(parts[::2], parts[1::2]) if like.dtype.kind == "c" else parts
    return numbers.reshape(like.shape)

"""A linear map with a transpose of our own. JAX's `custom_vjp` would do that too, but forbid forward mode."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jaxboson.numerics import Array

Map: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], list[Array]]
"""Of some known arrays, and of others in which it is linear."""

_linear = Primitive("rk4_tangent")
_linear.multiple_results = True


def linear_map(known: Sequence[Array], changes: Sequence[Array], forward: Map, backward: Map) -> Array:
    """forward(known, changes), whose transpose is `backward`. The first known array has the shape of the result."""
    (result,) = _linear.bind(*known, *changes, count=len(known), forward=forward, backward=backward)
    return result


def of_some_leaves(
    function: Callable[..., PyTree], arguments: PyTree, chosen: Sequence[int]
) -> tuple[Callable[..., PyTree], list[Array]]:
    """The function of these leaves of its arguments alone, and their values."""
    leaves, structure = jax.tree.flatten(arguments)

    def partial(*values: Array) -> PyTree:
        given = dict(zip(chosen, values, strict=True))
        return function(*jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return partial, [leaves[k] for k in chosen]


def _evaluate(*operands: Array, count: int, forward: Map, backward: Map) -> list[Array]:
    return forward(operands[:count], operands[count:])


def _differentiate(operands: Sequence[Array], tangents: Sequence[Array], **parameters: Any) -> PyTree:
    moving = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    function, point = of_some_leaves(lambda *operands: _evaluate(*operands, **parameters), operands, moving)
    return jax.jvp(function, point, [tangents[k] for k in moving])


def _transpose(cotangents: Sequence[Array], *operands: Array, count: int, forward: Map, backward: Map) -> list[Array]:
    if type(cotangents[0]) is ad.Zero:
        return [None] * len(operands)
    pulled_back = zip(backward(operands[:count], cotangents), operands[count:], strict=True)
    wanted = [cotangent if ad.is_undefined_primal(change) else None for cotangent, change in pulled_back]
    return [None] * count + wanted


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], count: int, forward: Map, backward: Map
) -> tuple[list[Array], list[int]]:
    """A known array that has no batch axis stays as it is, but for the first, which gives the result's shape."""
    size = next(np.shape(operand)[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    stays = [axis is None and 1 <= k < count for k, axis in enumerate(axes)]
    batched = [
        operand if stay else jax.vmap(lambda x: x, (axis,), axis_size=size)(operand)
        for operand, axis, stay in zip(operands, axes, stays, strict=True)
    ]
    known_axes = [None if stay else 0 for stay in stays[:count]]

    def mapped(function: Map) -> Map:
        return lambda known, others: jax.vmap(function, (known_axes, 0))(list(known), others)

    return _linear.bind(*batched, count=count, forward=mapped(forward), backward=mapped(backward)), [0]


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *operands, **_: operands[:1])
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear] = _differentiate
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch

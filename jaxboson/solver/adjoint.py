"""The reverse-mode derivative of an RK4 step, which is an RK4 step of the transposed generator.

JAX's own would turn each gather into a scatter, and take ten times the value's time. Forward mode is JAX's own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxboson.numerics import Array
from jaxboson.solver import kernel, rk4
from jaxboson.solver.rk4 import Controls, Generator, Stages, State


def transposed(generator: Generator) -> Generator:
    """Of a generator on the host."""
    return generator._replace(
        fixed=kernel.transposed(generator.fixed),
        driven=kernel.transposed(generator.driven, keep_slots=True),
        jumps=generator.jumps and kernel.transposed_sandwich(generator.jumps),
    )


@jax.custom_jvp
def step(generator: Generator, y: State, control: Controls, transposed: Generator) -> State:
    """`rk4.step`. Only a gradient reads the transposed generator."""
    return rk4.step(generator, y, control)[0]


def _step_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    after, stages = rk4.step(*primals[:3])
    changes = jax.tree.leaves(tangents[:3])
    moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    moving = [k for k in moving if changes[k].dtype != jax.dtypes.float0]
    known, structure = jax.tree.flatten((after, stages, *primals))

    def forward(known: Sequence[Array], changes: Sequence[Array]) -> list[Array]:
        function, point = _of_some(
            lambda *given: rk4.step(*given)[0], jax.tree.unflatten(structure, known)[2:5], moving
        )
        return [jax.jvp(function, point, list(changes))[1]]

    def backward(known: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        return _pull_back(cotangents[0], moving, *jax.tree.unflatten(structure, known))

    moved = _linear.bind(*known, *(changes[k] for k in moving), count=len(known), forward=forward, backward=backward)
    return after, moved[0]


step.defjvp(_step_jvp, symbolic_zeros=True)


def _of_some(function: Callable[..., Any], arguments: Any, chosen: Sequence[int]) -> tuple[Any, list[Array]]:
    """The function of these leaves of its arguments alone, and their values."""
    leaves, structure = jax.tree.flatten(arguments)

    def partial(*values: Array) -> Any:
        given = dict(zip(chosen, values, strict=True))
        return function(*jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return partial, [leaves[k] for k in chosen]


def _pull_back(
    later: State,
    moving: Sequence[int],
    after: State,
    ahead: Stages,
    generator: Generator,
    y: State,
    control: Controls,
    transposed: Generator,
) -> list[Array]:
    """From the cotangent of the step's result, those of these leaves of (generator, y, control)."""
    if generator.jumps is not None:
        later = (later + later.swapaxes(0, 1).conj()) / 2
    dither = None if control.dither is None else -control.dither
    mirrored = control._replace(drives=control.drives[::-1], flux=control.flux[::-1], dither=dither)
    earlier, behind = rk4.step(transposed, later, mirrored)

    # The diagonal, the step and the flux are the leaves that the factors depend on.
    place = len(jax.tree.leaves(generator))
    turning = any(k in moving for k in (0, place + 1, *[place + 3] * len(generator.flux)))

    def action(generator: Generator, _: State, control: Controls) -> Array:
        total = _through_slopes(generator, control, ahead, behind)
        return total + _through_factors(generator, control, ahead, after, behind, earlier) if turning else total

    function, point = _of_some(action, (generator, y, control), [k for k in moving if k != place])
    found = iter(jax.grad(function, range(len(point)))(*point) if point else ())
    return [earlier if k == place else next(found) for k in moving]


def _through_slopes(generator: Generator, control: Controls, ahead: Stages, behind: Stages) -> Array:
    """A number that changes with the generator and the control as the loss does, through the step's slopes.

    Stage s's slope meets the transposed step's stage 3 − s.
    """
    start, middle, end = control.drives
    slopes = jax.vmap(rk4.slope, (None, None, 0, 0))(
        generator, control.active, jnp.stack([start, middle, middle, end]), ahead.values
    )
    met = (behind.values[::-1] * slopes).real.reshape(4, -1, slopes.shape[-1]).sum(1)
    return (met * control.h[None] * (np.array([[1], [2], [2], [1]]) / 6).astype(met.dtype)).sum()


def _through_factors(
    generator: Generator, control: Controls, ahead: Stages, after: State, behind: Stages, before: State
) -> Array:
    """The same through its factors, each of which scales all that crosses its half of the step."""
    u, v = ahead.values, behind.values
    first = before * u[0] + (v[3] * ahead.kicks[0] - behind.kicks[3] * u[0]) / 6
    second = after * v[0] + (u[3] * behind.kicks[0] - ahead.kicks[3] * v[0]) / 6
    crossing = jnp.stack([first, second]).sum(-2)
    if generator.jumps is not None:  # a Hermitian matrix's columns add as much as its rows
        crossing = 2 * crossing.sum(2)
    return 2 * math.pi * kernel.scale(rk4.turns(generator, control), crossing).imag.sum()


# forward(known, changes), which is linear in the changes and has `backward` as its transpose. `custom_vjp`
# would forbid forward mode. The first known array has the shape of the result.
_linear = Primitive("rk4_tangent")
_linear.multiple_results = True


def _evaluate(*operands: Array, count: int, forward: Any, backward: Any) -> list[Array]:
    return forward(operands[:count], operands[count:])


def _differentiate(operands: Sequence[Array], tangents: Sequence[Any], **parameters: Any) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    function, point = _of_some(lambda *operands: _evaluate(*operands, **parameters), operands, moving)
    return jax.jvp(function, point, [tangents[k] for k in moving])


def _transpose(cotangents: Sequence[Any], *operands: Any, count: int, forward: Any, backward: Any) -> list[Any]:
    if type(cotangents[0]) is ad.Zero:
        return [None] * len(operands)
    found = backward(operands[:count], cotangents)
    return [None] * count + [
        c if ad.is_undefined_primal(x) else None for c, x in zip(found, operands[count:], strict=True)
    ]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], count: int, forward: Any, backward: Any) -> Any:
    size = next(np.shape(x)[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [
        x if axis is None and 1 <= k < count else jax.vmap(lambda x: x, (axis,), axis_size=size)(x)
        for k, (x, axis) in enumerate(zip(operands, axes, strict=True))
    ]
    known = [None if axis is None and k >= 1 else 0 for k, axis in enumerate(axes[:count])]

    def mapped(function: Any) -> Any:
        return lambda arrays, others: jax.vmap(function, (known, 0))(list(arrays), others)

    return _linear.bind(*moved, count=count, forward=mapped(forward), backward=mapped(backward)), [0]


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *operands, **_: operands[:1])
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear] = _differentiate
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch

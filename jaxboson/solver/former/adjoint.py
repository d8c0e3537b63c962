"""The core's reverse-mode derivative, which is the core again: an RK4 step's transpose is an RK4 step.

JAX's own would turn each gather into a scatter, and take ten times the value's time. Forward mode is JAX's own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxboson.numerics import Array
from jaxboson.solver.former import core
from jaxboson.solver.former.core import Controls, Generator, Stages

_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


@jax.custom_jvp
def steps(generator: Generator, y: Array, controls: Controls, transposed: Generator) -> tuple[Array, Array]:
    """`core.steps`. Only a gradient reads the transposed generator."""
    return core.steps(generator, y, controls)


def _steps_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    def recorded(y: Array, control: Controls) -> Any:
        y, stages = core.step(primals[0], y, control)
        return y, (y, stages)

    final, (states, stages) = lax.scan(recorded, primals[1], primals[2])
    changes = jax.tree.leaves(tangents[:3])
    moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    moving = [k for k in moving if changes[k].dtype != jax.dtypes.float0]
    known, structure = jax.tree.flatten((final, states, stages, *primals))

    def forward(known: Sequence[Array], changes: Sequence[Array]) -> list[Array]:
        function, point = _of_some(core.steps, jax.tree.unflatten(structure, known)[3:6], moving)
        return list(jax.jvp(function, point, list(changes))[1])

    def backward(known: Sequence[Array], cotangents: Sequence[Array | None]) -> list[Array]:
        return _pull_back(cotangents, moving, *jax.tree.unflatten(structure, known)[1:])

    moved = _linear.bind(*known, *(changes[k] for k in moving), count=len(known), forward=forward, backward=backward)
    return (final, states), tuple(moved)


steps.defjvp(_steps_jvp, symbolic_zeros=True)


def _of_some(function: Callable[..., Any], arguments: Any, chosen: Sequence[int]) -> tuple[Any, list[Array]]:
    """The function of these leaves of its arguments alone, and their values."""
    leaves, structure = jax.tree.flatten(arguments)

    def partial(*values: Array) -> Any:
        given = dict(zip(chosen, values, strict=True))
        return function(*jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return partial, [leaves[k] for k in chosen]


def _pull_back(
    cotangents: Sequence[Array | None],
    moving: Sequence[int],
    states: Array,
    stages: Stages,
    generator: Generator,
    y: Array,
    controls: Controls,
    transposed: Generator,
) -> list[Array]:
    """The cotangents of these leaves of (generator, y, controls)."""
    place = len(jax.tree.leaves(generator))
    wanted = [k for k in moving if k != place]

    # The diagonal, the step and the flux are the leaves that the factors depend on.
    turning = any(k in moving for k in (0, place + 1, *[place + 3] * len(generator.flux)))

    def hermitian(z: Array) -> Array:
        return z if generator.jumps is None else (z + z.swapaxes(0, 1).conj()) / 2

    def back(carry: tuple[Array, list[Array]], row: tuple[Any, ...]) -> tuple[Any, list[Array]]:
        (later, totals), (control, after, ahead, source) = carry, row
        later = later if source is None else later + hermitian(source)
        dither = None if control.dither is None else -control.dither
        mirrored = control._replace(drives=control.drives[::-1], flux=control.flux[::-1], dither=dither)
        earlier, behind = core.step(transposed, later, mirrored)

        def action(generator: Generator, _: Array, control: Controls) -> Array:
            total = _through_slopes(generator, control, ahead, behind)
            return total + _through_factors(generator, control, ahead, after, behind, earlier) if turning else total

        function, point = _of_some(action, (generator, y, control), wanted)
        found = jax.grad(function, range(len(point)))(*point) if point else ()
        return (earlier, [a + b for a, b in zip(totals, found, strict=False)]), list(found[len(totals) :])

    of_final, of_states = cotangents
    zeros = [jnp.zeros_like(leaf) for k, leaf in enumerate(jax.tree.leaves(generator)) if k in wanted]
    start = jnp.zeros_like(y) if of_final is None else hermitian(of_final)
    (of_y, of_generator), of_controls = lax.scan(
        back, (start, zeros), (controls, states, stages, of_states), reverse=True
    )
    return [*of_generator, *[of_y] * (place in moving), *of_controls]


def _through_slopes(generator: Generator, control: Controls, ahead: Stages, behind: Stages) -> Array:
    """A number that changes with the generator and the control as the loss does, through one step's slopes.

    Stage s's slope meets the transposed step's stage 3 − s.
    """
    start, middle, end = control.drives
    slopes = jax.vmap(core.slope, (None, None, 0, 0))(
        generator, control.active, jnp.stack([start, middle, middle, end]), ahead.values
    )
    met = (behind.values[::-1] * slopes).real.reshape(4, -1, len(control.h)).sum(1)
    return (met * control.h * np.array(_WEIGHTS, control.h.dtype)[:, None]).sum()


def _through_factors(
    generator: Generator, control: Controls, ahead: Stages, after: Array, behind: Stages, before: Array
) -> Array:
    """The same through its factors, each of which scales all that crosses its half of the step."""
    u, v = ahead.values, behind.values
    first = before * u[0] + (v[3] * ahead.kicks[0] - behind.kicks[3] * u[0]) / 6
    second = after * v[0] + (u[3] * behind.kicks[0] - ahead.kicks[3] * v[0]) / 6
    crossing = jnp.stack([first, second]).sum(-2)
    if generator.jumps is not None:  # a Hermitian matrix's columns add as much as its rows
        crossing = 2 * crossing.sum((2, 3))
    return (-2j * math.pi * crossing * core.turns(generator, control)).real.sum()


# forward(known, changes), which is linear in the changes and has `backward` as its transpose. `custom_vjp`
# would forbid forward mode. The first two known arrays have the shapes of the results.
_linear = Primitive("core_tangent")
_linear.multiple_results = True


def _evaluate(*operands: Array, count: int, forward: Any, backward: Any) -> list[Array]:
    return forward(operands[:count], operands[count:])


def _differentiate(operands: Sequence[Array], tangents: Sequence[Any], **parameters: Any) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    function, point = _of_some(lambda *operands: _evaluate(*operands, **parameters), operands, moving)
    return jax.jvp(function, point, [tangents[k] for k in moving])


def _transpose(cotangents: Sequence[Any], *operands: Any, count: int, forward: Any, backward: Any) -> list[Any]:
    found = backward(operands[:count], [None if type(c) is ad.Zero else c for c in cotangents])
    return [None] * count + [
        c if ad.is_undefined_primal(x) else None for c, x in zip(found, operands[count:], strict=True)
    ]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], count: int, forward: Any, backward: Any) -> Any:
    size = next(np.shape(x)[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [
        x if axis is None and 2 <= k < count else jax.vmap(lambda x: x, (axis,), axis_size=size)(x)
        for k, (x, axis) in enumerate(zip(operands, axes, strict=True))
    ]
    known = [None if axis is None and k >= 2 else 0 for k, axis in enumerate(axes[:count])]

    def mapped(function: Any) -> Any:
        return lambda arrays, others: jax.vmap(function, (known, 0))(list(arrays), others)

    return _linear.bind(*moved, count=count, forward=mapped(forward), backward=mapped(backward)), [0, 0]


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *operands, **_: operands[:2])
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear] = _differentiate
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch

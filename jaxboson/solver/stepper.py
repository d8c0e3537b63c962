"""The one time stepper: RK4 with an integrating factor (Lawson's scheme), in `lax.scan`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxboson import progress
from jaxboson.solver.grid import BLOCK, Grid, Node
from jaxboson.solver.kernel import apart, scale

State = TypeVar("State")


class Stages(NamedTuple):
    """What one step needs of the equation."""

    drives: Array
    """[3, slots]: the driven coefficients at the step's start, middle and end."""
    factors: Array
    """[2, D]: the exponential of the generator's diagonal, over each half of the step."""


def rk4(
    slope: Callable[[Array, State], State],
    turn: Callable[[Array, State], State],
    y: State,
    node: Node,
    stages: Stages,
) -> State:
    """The step that leads to `node`, for ẏ = (diagonal)·y + slope(drives, y).

    `turn(factor, y)` applies an integrating factor. The scheme is written in its stage values, not
    its slopes, so that each stage is a single pass over memory.
    """
    start, middle, end = stages.drives
    first, second = (functools.partial(turn, factor) for factor in stages.factors)
    h = node.h

    def add(u: Any, c: Any, v: Any) -> Any:
        return jax.tree.map(lambda a, b: a + (scale(c, b) if jnp.iscomplexobj(b) else c * b), u, v)

    def step() -> State:
        stage = functools.partial(apart, node.moves, like=y)
        y2 = stage(lambda: first(add(y, h / 2, slope(start, y))))
        y3 = stage(lambda: add(first(y), h / 2, slope(middle, y2)))
        y4 = stage(lambda: second(add(first(y), h, slope(middle, y3))))
        # Only this small difference meets the rounded 1/3, whose bias would add up over the steps.
        spread = add(second(add(add(y2, 2.0, y3), -1.0, first(y))), -2.0, y4)
        return add(add(y4, 1 / 3, spread), h / 6, slope(end, y4))

    return lax.cond(node.moves, step, lambda: y)


def turn_vectors(factor: Array, vectors: Array) -> Array:
    return factor[:, None] * vectors


def march(
    grid: Grid,
    prepare: Callable[[Node], Any],
    visit: Callable[[State, Node, Any], State],
    state: State,
    backward: bool = False,
    settle: Callable[[State, Node], State] | None = None,
) -> State:
    """Calls `state = visit(state, node, prepare(node))` at every node, in order.

    `prepare` is evaluated for a block of nodes at once, and `settle(state, nodes)` ends each block.
    The scans nest three deep and each level is recomputed for a gradient, whose memory therefore
    grows only as the root of the steps.
    """

    def one(state: State, inputs: tuple[Node, Any]) -> tuple[State, None]:
        return lax.cond(inputs[0].live, lambda: visit(state, *inputs), lambda: state), None

    def block(state: State, first: Array) -> State:
        nodes = grid.nodes(first + jnp.arange(BLOCK), backward)
        state = lax.scan(one, state, (nodes, jax.vmap(prepare)(nodes)))[0]
        if grid.report:
            jax.debug.callback(progress.report, nodes.live.sum())
        return state if settle is None else settle(state, nodes)

    def repeat(inner: Callable[[State, Array], State], stride: int) -> Callable[[State, Array], State]:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def unless_done(state: State, first: Array) -> tuple[State, None]:
            return lax.cond(first < grid.size, lambda: inner(state, first), lambda: state), None

        return lambda state, first: lax.scan(unless_done, state, first + stride * jnp.arange(grid.width))[0]

    return repeat(repeat(block, BLOCK), BLOCK * grid.width)(state, jnp.zeros((), int))

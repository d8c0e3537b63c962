"""The lossless sweep, whose gradient runs the sweep in reverse instead of storing it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxboson.solver.equation import Equation
from jaxboson.solver.grid import BLOCK, Node
from jaxboson.solver.kernel import take
from jaxboson.solver.probe import add
from jaxboson.solver.stepper import Stages, march

Integrand = Callable[[Any, Array], Any]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def sweep(integrand: Integrand, backward: bool, equation: Equation, vectors: Array, args: Any) -> tuple[Array, Any]:
    """The vectors evolved by H alone, and ∫ integrand(args, vectors(t)) dt."""

    def visit(state: tuple[Array, Any], node: Node, stages: Stages) -> tuple[Array, Any]:
        y = equation.step(state[0], node, stages, damped=False)
        return y, add(state[1], jax.tree.map(lambda value: node.weight * value, integrand(args, y)))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(integrand, args, vectors))
    prepare = functools.partial(equation.stages, damped=False)
    return march(equation.grid, prepare, visit, (vectors, zero), backward)


def nothing(args: Any, vectors: Array) -> None:
    """The integrand of a plain sweep."""


class _Gradient(NamedTuple):
    """Sums over the nodes so far."""

    args: Any
    energies: Array
    couplings: Array
    timing: Any
    """By the edges, the signals and their mixing."""


class _Block(NamedTuple):
    """For each node of a block, the change of the objective by its weight and by its drives."""

    weight: Array
    drives: Array


def _forward(integrand: Integrand, backward: bool, equation: Equation, vectors: Array, args: Any) -> Any:
    final, integral = sweep(integrand, backward, equation, vectors, args)
    return (final, integral), (equation, final, args)


def _reverse(integrand: Integrand, backward: bool, saved: Any, cotangents: Any) -> Any:
    """The costate λ obeys the same equation, and d(objective) = ∫ Re⟨λ|−i·dH|ψ⟩ dt."""
    (equation, final, args), (seed, by_integral) = saved, cotangents
    count, driven = final.shape[1], equation.driven
    floats, with_floats = _floats(args)
    timing, with_timing = _floats((equation.grid, equation.signals, equation.mixing))

    def visit(state: tuple[Array, _Gradient, _Block], node: Node, stages: Stages) -> Any:
        both, gradient, block = state
        both = equation.step(both, node, stages, damped=False)
        psi, costate = both[:, :count], both[:, count:]
        value, pull = jax.vjp(lambda free, y: integrand(with_floats(free), y), floats, psi)
        by_args, source = pull(jax.tree.map(lambda c: node.weight * c, by_integral))
        # The costate takes up the integrand's source across the node; a piece's ends see one side.
        taken = jnp.where(node.moves, jnp.where(node.ends, 1.0, 0.5), 0.0)
        bra = (2j if backward else -2j) * math.pi * (costate.conj() + taken * source)

        def elements(sources: Array) -> Array:
            return (bra * take(psi, sources)).sum(-1)

        diagonal, coupled = (bra * psi).sum(1).real, elements(equation.couplings.source)
        coupled = coupled if jnp.iscomplexobj(equation.couplings.weight) else coupled.real
        drives = jnp.concatenate(
            [(driven.unit * elements(driven.source)).sum(1), (driven.diagonal_unit * diagonal).sum(1)]
        )
        idle = (equation.energies * diagonal).sum() + (equation.couplings.weight * coupled).real.sum()
        gathered = sum((c * v).real.sum() for c, v in zip(*map(jax.tree.leaves, (by_integral, value)), strict=True))
        here = _Gradient(by_args, node.weight * diagonal, node.weight * coupled, None)
        gradient = add(gradient._replace(timing=None), here)._replace(timing=gradient.timing)
        block = jax.tree.map(
            lambda rows, row: rows.at[node.number % BLOCK].set(row), block, _Block(idle + gathered, drives)
        )
        return jnp.concatenate([psi, costate + source.conj()], 1), gradient, block

    def settle(state: tuple[Array, _Gradient, _Block], nodes: Node) -> Any:
        both, gradient, block = state

        def action(free: Any) -> Array:
            grid, signals, mixing = with_timing(free)
            moved = grid.nodes(nodes.number, not backward)
            drives = jax.vmap(dataclasses.replace(equation, grid=grid, signals=signals, mixing=mixing).drives)
            rate = block.weight + (drives(moved.t, moved.piece) * block.drives).real.sum(1)
            return (nodes.live * moved.weight * rate).sum()

        return both, gradient._replace(timing=add(gradient.timing, jax.grad(action)(timing))), block

    zero = jax.tree.map(jnp.zeros_like, _Gradient(floats, equation.energies, equation.couplings.weight, timing))
    block = _Block(jnp.zeros(BLOCK), jnp.zeros((BLOCK, len(driven.adjoint)), complex))
    prepare = functools.partial(equation.stages, damped=False)
    start = jnp.concatenate([final, seed.conj()], 1), zero, block
    both, gradient, _ = march(equation.grid, prepare, visit, start, not backward, settle)

    def numbers(energies: Array, weight: Array, free: Any) -> Equation:
        grid, signals, mixing = with_timing(free, rest=False)
        return dataclasses.replace(
            jax.tree.map(lambda _: None, equation),
            grid=grid,
            signals=signals,
            mixing=mixing,
            energies=energies,
            couplings=equation.couplings._replace(source=None, weight=weight),
        )

    by_equation = numbers(gradient.energies, gradient.couplings, gradient.timing)
    return by_equation, both[:, count:].conj(), with_floats(gradient.args, rest=False)


def _floats(tree: Any) -> tuple[list[Array], Callable[..., Any]]:
    """A tree's differentiable leaves, and a function that puts others in their place."""
    leaves, structure = jax.tree.flatten(tree)
    free = [jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) for leaf in leaves]

    def rebuild(values: list[Array], rest: bool = True) -> Any:
        given = iter(values)
        kept = [next(given) if f else leaf if rest else None for leaf, f in zip(leaves, free, strict=True)]
        return jax.tree.unflatten(structure, kept)

    return [leaf for leaf, f in zip(leaves, free, strict=True) if f], rebuild


sweep.defvjp(_forward, _reverse)

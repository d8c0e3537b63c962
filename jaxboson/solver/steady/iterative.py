"""Linear solves on a whole matrix by GMRES, which only has to correct the secular approximation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import gmres

from jaxboson.numerics import Array, dagger, dot, frozen
from jaxboson.solver.device import kernel
from jaxboson.solver.device.kernel import Factored, Sandwich, Sparse, gather, scale
from jaxboson.solver.steady.constant import Constant, at_point
from jaxboson.solver.steps import rk4

RESTART = 100
ROUGH = 1e-3
"""The accuracy of a solve that only gives a condition number."""
_MOST_RESTARTS = 20


def solve(constant: Constant, w: Array, point: Array, shift: Array, rights: Array) -> tuple[Array, Array]:
    """(𝓛 + shift + rate·w·Tr)⁻¹ of these matrices, with relative residuals. All but the first are solved roughly."""
    source, elements = constant.sparse(point)
    k = jnp.zeros_like(w).at[source[:1], source].add(elements)
    rate = constant.rate[point]
    generator = constant.generator
    assert generator.jumps
    jumps = generator.jumps._replace(weight=at_point(generator.jumps.weight, point)[..., None])
    wide = generator.wide_jumps
    wide = wide and Factored(wide.source, *(at_point(table, point)[..., None] for table in wide[1:]))
    generator = generator._replace(jumps=jumps, wide_jumps=wide)
    precondition = _secular(*jax.tree.map(frozen, (k, jumps, wide, w, rate, shift)))

    def apply(z: Array) -> Array:
        rho = precondition(z)
        jumped = rk4.jumped(generator, rho[..., None])[..., 0]
        return dot(k, rho) + dot(rho, dagger(k)) + jumped + shift * rho + scale(rate, w * rho.trace())

    def one(task: tuple[Array, Array]) -> tuple[Array, Array]:
        right, accuracy = task
        size = frozen(jnp.linalg.norm(right))  # GMRES takes a norm below the machine's epsilon for 0
        right = scale(1 / size, right)
        z, _ = gmres(apply, right, tol=accuracy, restart=RESTART, maxiter=_MOST_RESTARTS, solve_method="incremental")
        residual = jnp.linalg.norm(frozen(apply(z) - right))
        return scale(size, precondition(z)), residual

    accuracy = float(np.finfo(rate.dtype).eps) * (1e5 if rate.dtype == np.float64 else 30)
    return lax.map(one, (rights, np.array([accuracy, ROUGH][: len(rights)], rate.dtype)))


def _secular(
    k: Array, jumps: Sandwich, wide: Factored | None, w: Array, rate: Array, shift: Array
) -> Callable[[Array], Array]:
    """Nearly undoes 𝓛: between H's eigenstates each coherence decays alone, and populations obey rate equations."""
    _, vectors = jnp.linalg.eigh(1j * k)

    def diagonal_of(matrix: Array) -> Array:
        return (vectors.conj() * dot(matrix, vectors)).sum(0)

    def elements_of(jump: Sandwich) -> Array:
        """Of one term of a jump. Its interference with other terms is left to GMRES."""
        is_one_term = (jump.rows == jump.columns).all().astype(rate.dtype)
        size = jnp.sqrt(abs(jump.weight[..., 0].diagonal())) * is_one_term
        return dot(dagger(vectors), scale(size[:, None], gather(vectors, jump.rows)))

    def elements_of_wide(jump: Factored) -> Array:
        moved = kernel.apply(Sparse(jump.source, jump.weight), vectors[..., None])[..., 0]
        return scale(jnp.sqrt(abs(jump.rates[0])), dot(dagger(vectors), moved))

    elements = lax.map(elements_of, jumps)
    if wide:
        elements = jnp.concatenate([elements, lax.map(elements_of_wide, wide)])
    decay = diagonal_of(k) - 1e-9 * rate.astype(k.dtype)  # a state may not decay at all
    staying = elements.diagonal(0, 1, 2)
    of_coherences = decay[:, None] + decay.conj()[None] + dot(staying.T, staying.conj()) + shift

    feeding = (elements * elements.conj()).sum(0)
    trace_condition = scale(rate, diagonal_of(w))[:, None]
    of_populations = jnp.linalg.inv(feeding + jnp.diag(decay + decay.conj() + shift) + trace_condition)
    on_diagonal = jnp.eye(len(k), dtype=bool)

    def undo(rho: Array) -> Array:
        rho = dot(dot(dagger(vectors), rho), vectors)
        rho = jnp.where(on_diagonal, dot(of_populations, rho.diagonal()[:, None]), rho / of_coherences)
        return dot(dot(vectors, rho), dagger(vectors))

    return undo

"""A density matrix as a weighted sum over columns, and its cut to a lower rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Complex, Float

from jaxboson.numerics import dagger, dot, frozen, squared
from jaxboson.solver.device.kernel import scale


class Mixture(NamedTuple):
    """ρ = Σ weight·column·column†, for each point and each of G groups of kets."""

    columns: Complex[jax.Array, "P G rows K"]
    weights: Float[jax.Array, "P 1 1 K"]
    members: int

    @classmethod
    def of(cls, blocks: Complex[jax.Array, "C D r G m P"], weights: Float[jax.Array, "C 1 1 1 1 P"]) -> "Mixture":
        _, size, rank, groups, members, points = blocks.shape
        columns = blocks.transpose(5, 3, 1, 4, 0, 2).reshape(points, groups, size * members, -1)
        by_column = jnp.repeat(weights.reshape(len(weights), -1), rank, 0)
        return cls(columns, by_column.T[:, None, None], members)

    def trace(self) -> Float[jax.Array, " P"]:
        return (self.weights * squared(self.columns)).sum((1, 2, 3))

    def first(self, rank: int) -> tuple[Complex[jax.Array, "P G rows r"], Float[jax.Array, "P G r"]]:
        """The first columns, which are V's and so nearly orthogonal: their directions and their weights."""
        v = frozen(self.columns[..., :rank])
        sizes = squared(v).sum(2)
        return scale(lax.rsqrt(sizes + 1e-30)[:, :, None], v), sizes

    def leading(self, rank: int) -> tuple[Complex[jax.Array, "P G rows r"], Float[jax.Array, "P G r"]]:
        """The eigenvectors and eigenvalues, in the span of the first columns and of random sums of the others."""
        factor = frozen(scale(jnp.sqrt(self.weights.clip(0)), self.columns))
        phases = np.random.default_rng(0).random((1, 1, factor.shape[3] - rank, rank))
        sums = dot(factor[..., rank:], np.exp(2j * np.pi * phases).astype(factor.dtype))
        span = jnp.linalg.qr(jnp.concatenate([factor[..., :rank], sums], 3))[0]
        in_span = dot(dagger(span), factor)
        sizes, vectors = jnp.linalg.eigh(dot(in_span, dagger(in_span)))
        largest = slice(None, -rank - 1, -1)
        return dot(span, vectors[..., largest]), sizes[..., largest]

    def within(self, u: Complex[jax.Array, "P G rows r"], sizes: jax.Array) -> Complex[jax.Array, "D r G m P"]:
        """V, where V·V† = ρU·(U†ρU)⁻¹·U†ρ is Nyström's approximation.

        That is exact for any U at this rank, so U needs no derivative, and equal eigenvalues do no harm.
        """
        points, groups, _, rank = u.shape
        filled = sizes > 10 * float(np.finfo(sizes.dtype).eps) * sizes.max(2, keepdims=True)
        normalised = scale(jnp.where(filled, lax.rsqrt(sizes), 0)[:, :, None], u)
        overlaps = dot(dagger(normalised), self.columns)
        weighted = scale(self.weights, overlaps)
        empty_diagonal = ~filled[:, :, None] & np.eye(rank, dtype=bool)[None, None]
        root = jnp.linalg.cholesky(jnp.where(empty_diagonal, 1, dot(weighted, dagger(overlaps))))
        v = dot(self.columns, dagger(solve_triangular(root, weighted, lower=True)))
        return v.reshape(points, groups, -1, self.members, rank).transpose(2, 4, 1, 3, 0)

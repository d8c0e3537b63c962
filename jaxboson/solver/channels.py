"""The jumps L_c on a basis, each a sum of a few weighted shifts."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float, Inexact, Int

from jaxboson.model.terms import Terms
from jaxboson.solver.kernel import einsum, scale, squared, take
from jaxboson.solver.tables import Jumps
from jaxboson.trees import pytree


@pytree
class Channels:
    """L_c|j⟩ = Σ_s weight[c, s, j]·|target[c, s, j]⟩. Rates stay apart: √rate has no derivative at 0."""

    rates: Float[Array, " C"]
    weight: Inexact[Array, "C S D"]
    loss: Float[Array, " D"]
    """The diagonal of Σ rate·L†L."""
    shift: Int[Array, "C S"]
    targets: Int[Array, "shifts D"]
    sources: Int[Array, "shifts D"]
    pairs: Int[Array, "pairs members 3"]

    @property
    def count(self) -> int:
        return len(self.rates)

    @property
    def simple(self) -> bool:
        """Whether each jump is one shift, so that L†L is diagonal."""
        return self.weight.shape[1] == 1

    def rows(self, backward: bool) -> tuple[Int[Array, "C S D"], Inexact[Array, "C S D"]]:
        """The sources and weights of each row of L_c, or on the way back of L_c†."""
        if backward:
            return self.targets.clip(0)[self.shift], self.weight.conj()
        source = self.sources[self.shift]
        return source.clip(0), jnp.take_along_axis(self.weight, source.clip(0), 2) * (source >= 0)

    def cross_loss(self, vectors: Complex[Array, "D B"]) -> Complex[Array, "D B"]:
        """Σ rate·L†L·vectors, without the diagonal."""

        def add(total: Array, channel: tuple[Array, ...]) -> tuple[Array, None]:
            rate, source, weight, back, adjoint = channel
            return total + rate * jump(back, adjoint, jump(source, weight, vectors)), None

        channels = (self.rates, *self.rows(False), *self.rows(True))
        return lax.scan(add, -scale(self.loss[:, None], vectors), channels)[0]

    def whole_loss(self, vectors: Complex[Array, "D B"]) -> Complex[Array, "D B"]:
        """Σ rate·L†L·vectors."""
        diagonal = scale(self.loss[:, None], vectors)
        return diagonal if self.simple else diagonal + self.cross_loss(vectors)

    def flows(self, vectors: Complex[Array, "D N B"]) -> Float[Array, "C N"]:
        """rate·‖L_c ψ‖² for each channel, and each of N bundles of vectors."""
        if self.simple:
            norms = einsum("cd,dn->cn", squared(self.weight[:, 0]), squared(vectors).sum(2))
        else:
            norms = lax.map(lambda rows: squared(jump(rows[0], rows[1], vectors)).sum((0, 2)), self.rows(False))
        return self.rates[:, None] * norms

    def sandwich(self, backward: bool) -> tuple[Array, Array, Array, Array]:
        """Σ rate·LρL† as Σ_p (Σ_m left[p, m, i]·right[p, m, j])·ρ[rows[p, i], columns[p, j]].

        Returns rows, columns, left and right. A mode's resolved jumps all share one p.
        """
        source, weight = self.rows(backward)
        c, s, t = jnp.moveaxis(self.pairs, 2, 0)
        rates = jnp.where(c < 0, 0, self.rates[c])[..., None]
        return source[c, s][:, 0], source[c, t][:, 0], rates * weight[c, s], weight[c, t].conj()


def jump(source: Int[Array, "S D"], weight: Inexact[Array, "S D"], vectors: Array) -> Array:
    """One channel, as `Channels.rows` gives it, times vectors of shape [D, ...]."""
    spread = weight.reshape(weight.shape + (1,) * (vectors.ndim - 1))
    return sum(scale(w, take(vectors, s)) for s, w in zip(source, spread, strict=True))  # type: ignore[return-value]


def bind_channels(terms: Terms, table: Jumps) -> Channels:
    coefficients = jnp.append(terms.jumps, 0)[table.term]
    weight = (coefficients[..., None] * table.unit).sum(2)
    loss = jax.vmap(lambda rate, w: rate * squared(w).sum(0))(terms.rates, weight).sum(0)
    shift, targets, sources, pairs = map(jnp.asarray, (table.shift, table.target, table.source, table.pairs))
    return Channels(terms.rates, weight, loss, shift, targets, sources, pairs)

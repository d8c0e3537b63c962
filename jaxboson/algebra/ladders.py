"""Operators on modes whose `a` is not the oscillator's, so that its commutation rule does not hold."""

from collections.abc import Mapping

from jaxboson.algebra.monomial import Factor
from jaxboson.algebra.polynomial import Polynomial, product, total


def respelt(operator: Polynomial, lowering: Mapping[str, Polynomial], levels: Mapping[str, int]) -> Polynomial:
    """The operator as it was written, with these modes' own `a`. Their `n` is the level's index."""
    done: dict[int, Polynomial] = {}

    def factor(f: Factor) -> Polynomial:
        if f.transition or f.mode not in levels:
            return Polynomial({(f,): 1.0})
        if f.k == f.l == 1:
            return Polynomial({(Factor(f.mode, k, k, True),): float(k) for k in range(1, levels[f.mode])})
        return lowering[f.mode].dag() ** f.k * lowering[f.mode] ** f.l

    def read(part: Polynomial) -> Polynomial:
        if id(part) in done:
            return done[id(part)]
        how, *parts = part.spelling or (None,)
        if how is None:
            terms = []
            for monomial, coefficient in part.terms.items():
                terms.append(Polynomial({(): coefficient}))
                for f in monomial:
                    terms[-1] = terms[-1] * factor(f)
            found = total(terms)
        else:
            parts = [read(p) for p in parts]
            found = total(parts) if how == "+" else product(*parts) if how == "*" else parts[0].dag()
        done[id(part)] = found
        return found

    return Polynomial(read(operator).terms)

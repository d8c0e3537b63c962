"""The Heisenberg equation on ordered monomials, which is the paper's equation for F."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Monomial
from jaxboson.algebra.ordering import from_normal
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.errors import InputError

MAX_MONOMIALS = 200_000


class Generator(NamedTuple):
    """ḟ[row] = Σ value·(the coefficient of its part)·f[column]."""

    monomials: list[Monomial]
    row: np.ndarray
    column: np.ndarray
    part: np.ndarray
    value: np.ndarray
    closed: bool
    """Whether the cut by degree dropped nothing."""


def generator(
    seeds: Sequence[Monomial],
    parts: Sequence[Polynomial],
    jumps: Sequence[tuple[float, Polynomial]],
    degree: int,
    r: complex,
) -> Generator:
    """2πi[H, ·] + 𝒟† on the monomials, of this degree at most, that the seeds grow into.

    H is a sum of `parts`, each with its own coefficient; the jumps go with part 0.
    """
    # [H, m] and 𝒟†[m] = ½ Σ rate·(L†[m, L] + [L†, m]L) are both sums of left·[term, m]·right.
    by_mode: dict[str, list[tuple]] = defaultdict(list)

    def enter(part: int, inner: Polynomial, scale: complex, left: Polynomial | None, right: Polynomial | None) -> None:
        for term, c in inner.terms.items():
            entry = (part, term, c * scale, left, right)
            for factor in term:
                by_mode[factor.mode].append(entry)

    for part, hamiltonian in enumerate(parts):
        enter(part, from_normal(hamiltonian, r), 2j * np.pi, None, None)
    for rate, jump in jumps:
        down = from_normal(jump, r)
        up = from_normal(jump.dag(), r)
        enter(0, down, -rate / 2, up, None)
        enter(0, up, rate / 2, None, down)

    monomials = list(seeds)
    place = {m: i for i, m in enumerate(seeds)}
    entries = []
    closed = True
    for column, monomial in enumerate(monomials):  # the list grows as it is read
        image: dict[tuple[int, Monomial], complex] = defaultdict(complex)
        for part, term, c, left, right in {id(e): e for f in monomial for e in by_mode[f.mode]}.values():
            for result, weight in _dressed(_commutator(term, monomial, r), left, right, r):
                image[part, result] += c * weight
        noise = 1e-14 * max(map(abs, image.values()), default=0)
        for (part, result), value in image.items():
            if abs(value) <= noise:
                continue
            if result not in place:
                if mono.degree(result) > degree:
                    closed = False
                    continue
                place[result] = len(monomials)
                monomials.append(result)
            entries.append((place[result], column, part, value))
        if len(monomials) > MAX_MONOMIALS:
            raise InputError(f"the operator grows past the limit of {MAX_MONOMIALS:,} monomials; lower degree")
    table = np.array(entries, complex).reshape(-1, 4).T
    return Generator(monomials, *table[:3].real.astype(np.int32), table[3], closed)  # type: ignore[call-arg]


def _commutator(u: Monomial, v: Monomial, r: complex) -> list[tuple[Monomial, complex]]:
    """The first term of either product has no contraction, and those two cancel."""
    return mono.multiply(u, v, r)[1:] + [(m, -weight) for m, weight in mono.multiply(v, u, r)[1:]]


def _dressed(
    terms: list[tuple[Monomial, complex]], left: Polynomial | None, right: Polynomial | None, r: complex
) -> Iterator[tuple[Monomial, complex]]:
    side = left or right
    if side is None:
        yield from terms
        return
    for monomial, weight in terms:
        for other, c in side.terms.items():
            pair = (other, monomial) if left else (monomial, other)
            yield from ((result, weight * c * w) for result, w in mono.multiply(*pair, r))

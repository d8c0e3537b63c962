"""What many monomials do to many Fock states, all at once."""

import functools
import math

import numpy as np
from jaxtyping import Float, Int

from jaxboson.algebra.bands import band_elements, is_band
from jaxboson.algebra.monomial import Monomial


class Monomials:
    """A row for each monomial, and a column for each of its factors. The identity pads the short ones."""

    def __init__(self, monomials: tuple[Monomial, ...], modes: tuple[str, ...]) -> None:
        self.modes = modes
        place = {mode: k for k, mode in enumerate(modes)}
        self.bands = {row: monomial for row, monomial in enumerate(monomials) if is_band(monomial)}
        kinds = {(0, 0, False): 0}
        width = max(map(len, monomials), default=1) or 1
        entries = [[(0, 0, 0)] * width for _ in monomials]
        for row, monomial in enumerate(monomials):
            factors = monomial[1:] if row in self.bands else monomial  # a band's first factor holds its elements
            for column, factor in enumerate(factors):
                kind = kinds.setdefault((factor.k, factor.l, factor.transition), len(kinds))
                entries[row][column] = place[factor.mode], factor.k - factor.l, kind
        self.mode, self.step, self.kind = np.array(entries, int).reshape(-1, width, 3).transpose(2, 0, 1)
        """Each factor's mode, what it adds to that mode's level, and its place in `kinds`."""
        self.kinds = tuple(kinds)
        """The distinct factors a†ᵏaˡ or |k⟩⟨l|, whatever their mode."""
        self.code = (self.step.astype(np.uint64) * _salt(len(modes))[self.mode]).sum(1)
        """What each adds to a state's code."""
        distinct, pairs = np.unique(self.kind * len(modes) + self.mode, return_inverse=True)
        self._pair_kind, self._pair_mode = np.divmod(distinct, len(modes))
        self._pairs = pairs.reshape(self.kind.shape).T

    def elements(self, states: Int[np.ndarray, "D modes"]) -> Float[np.ndarray, "monomials D"]:
        """Each one's matrix element, by the state that it acts on, with no limit on the levels."""
        ladder = _ladder(self.kinds, 1 << int(states.max(initial=0)).bit_length())
        # Few kinds of factor act on each mode, so each pair's elements are looked up once.
        by_pair = ladder.take(states.T[self._pair_mode] + ladder.shape[1] * self._pair_kind[:, None])
        found = functools.reduce(np.multiply, [by_pair[pair] for pair in self._pairs])
        for row, band in self.bands.items():
            found[row] = band_elements(band, self.modes, states)
        return found

    def moved(self, which: Int[np.ndarray, " D"], states: Int[np.ndarray, "D modes"]) -> Int[np.ndarray, "D modes"]:
        """Each state after its own monomial."""
        found = states.copy()
        rows = np.arange(len(states))
        for mode, step in zip(self.mode[which].T, self.step[which].T, strict=True):
            found[rows, mode] += step
        return found


on_modes = functools.lru_cache(maxsize=128)(Monomials)


def code(states: Int[np.ndarray, "... modes"]) -> np.ndarray:
    """A number that tells each state, or change of levels, from all others."""
    return np.asarray(states).astype(np.uint64) @ _salt(np.shape(states)[-1])


@functools.cache
def _salt(modes: int) -> np.ndarray:
    """A state's code is levels·salt mod 2⁶⁴. Positional codes would overflow at 41 transmons."""
    return np.random.default_rng(0).integers(2**64, size=modes, dtype=np.uint64) | np.uint64(1)


@functools.lru_cache(maxsize=256)
def _ladder(kinds: tuple[tuple[int, int, bool], ...], levels: int) -> Float[np.ndarray, "kinds levels"]:
    def element(k: int, l: int, transition: bool, m: int) -> float:
        if transition:
            return m == l
        return m >= l and math.sqrt(math.perm(m, l)) * math.sqrt(math.perm(m - l + k, k))

    return np.array([[element(*kind, m) for m in range(levels)] for kind in kinds], float)

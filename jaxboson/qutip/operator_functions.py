"""A function that returns an operator, as a sum of a few fixed operators times coefficients."""

from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxboson.errors import InputError
from jaxboson.io.qutip import imported

MAX_STATES = 256
MAX_OPERATORS = 256
_AT_ONCE = 64
_NEGLIGIBLE = 1e-11
"""Of the operator's norm. So much may lie outside the span of the fixed ones."""


def as_a_list(function: Any, key: str, times: np.ndarray) -> Any:
    """From one `QobjEvo` to another. The fixed operators span all that it returns at these times."""
    qutip = imported()
    if function.shape[0] > MAX_STATES:
        raise InputError(
            f"{key} is a function that returns an operator of more than {MAX_STATES} rows, which is too slow to take "
            "apart; give it as a list of [operator, coefficient]"
        )
    span = _Span(function, key, times)

    def operator(entries: np.ndarray) -> Any:
        return qutip.Qobj(entries.reshape(function.shape), dims=function._dims).to("csr")

    terms = [[operator(entries), span.coefficient(k)] for k, entries in enumerate(span.basis)]
    return qutip.QobjEvo([operator(span.first), *terms], compress=False)


class _Span:
    """Gram and Schmidt's basis of its changes since the first time. It is Hermitian where they are."""

    def __init__(self, function: Any, key: str, times: np.ndarray) -> None:
        self.function = function
        self.key = key
        self.first = self._entries(times[0])
        self.size = float(np.linalg.norm(self.first))
        self.basis: Complex[np.ndarray, "operators entries"] = np.zeros((0, self.first.size), complex)
        self.known: dict[float, np.ndarray] = {}
        # In order of time a pulse would first show by its faint tail, where rounding spoils its operator.
        shuffled = np.random.default_rng(0).permutation(times)
        for some in np.array_split(shuffled, -(-len(times) // _AT_ONCE)):
            changes = np.array([self._entries(t) for t in some.tolist()]) - self.first
            self._extend(changes)
            self.known.update(zip(some.tolist(), changes @ self.basis.conj().T, strict=True))

    def _entries(self, t: float) -> np.ndarray:
        entries = self.function(t).full().ravel()
        if not np.isfinite(entries).all():
            raise InputError(f"{self.key} holds NaN or infinity at the time {t:g}")
        return entries

    def _outside(self, changes: np.ndarray) -> np.ndarray:
        return changes - changes @ self.basis.conj().T @ self.basis

    def _extend(self, changes: np.ndarray) -> None:
        self.size = max(self.size, np.linalg.norm(changes, axis=1).max())
        while (norms := np.linalg.norm(rest := self._outside(changes), axis=1)).max() > _NEGLIGIBLE * self.size:
            if len(self.basis) == MAX_OPERATORS:
                raise InputError(f"{self.key} changes in more than {MAX_OPERATORS} independent ways; use QuTiP for it")
            direction = self._outside(rest[norms.argmax()])
            self.basis = np.append(self.basis, direction[None] / np.linalg.norm(direction), 0)

    def coefficient(self, k: int) -> Any:
        def of_time(t: float) -> complex:
            found = self._coefficients(float(t))
            return found[k] if k < len(found) else 0j

        return of_time

    def _coefficients(self, t: float) -> np.ndarray:
        if t not in self.known:
            change = self._entries(t) - self.first
            if np.linalg.norm(self._outside(change)) > 1e3 * _NEGLIGIBLE * self.size:
                raise InputError(f"{self.key} changes too briefly near the time {t:g}; give the option max_step")
            self.known[t] = self.basis.conj() @ change
        return self.known[t]

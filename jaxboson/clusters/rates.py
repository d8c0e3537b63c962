"""A layer's Pauli-Lindblad rates, gathered from its clusters under names such as "X:q0 Z:q1"."""

import functools
from collections import OrderedDict, defaultdict
from collections.abc import Sequence

import numpy as np

from jaxboson.clusters.sums import Sum
from jaxboson.clusters.values import LEAST
from jaxboson.tasks import paulis

_KEPT = 1e-3
"""Of the tolerance. A smaller rate is left out."""


def gathered(found: Sum) -> dict[str, float]:
    """The largest first."""
    rates, names, least = defaultdict[str, float](float), list(found.chip.place), _KEPT * found.settings.tolerance
    for cluster, weight in (pair for weights in found.weights.values() for pair in weights.items()):
        modes = sorted(cluster)
        for string in np.flatnonzero(abs(weight[2:]) > _KEPT * least).tolist():
            rates[label(string + 1, modes, names)] += float(weight[string + 2])
    return OrderedDict(sorted(((k, rate) for k, rate in rates.items() if abs(rate) > least), key=lambda item: -item[1]))


def label(string: int, modes: Sequence[int], names: Sequence[str]) -> str:
    """Of the string with this number, on these modes."""
    pairs = sorted(zip(modes, _strings(len(modes))[string], strict=True))
    return " ".join(f"{letter}:{names[mode]}" for mode, letter in pairs if letter != "I")


_strings = functools.cache(paulis.strings)


def undefined(found: Sum) -> list[int]:
    """The modes of the smallest cluster that has a Pauli fidelity of 0 or less, which no rates can give."""
    lossless = ((part.cluster, value) for (order, part, _), value in found.values.known.items() if order == "lossless")
    broken = (sorted(c) for c, value in lossless if paulis.walsh_hadamard(value[None, 1:]).min() < np.log(2 * LEAST))
    return min(broken, key=lambda modes: (len(modes), modes), default=[])

"""What a grown sum answers: its values, its budget, its errors and its warnings."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxboson.clusters import rates
from jaxboson.clusters.graph import Cluster
from jaxboson.clusters.small_gaps import SMALL_GAP
from jaxboson.clusters.sums import Sum
from jaxboson.errors import MORE_LEVELS, STEPS_DID_NOT_HELP, missed
from jaxboson.model.equation import doubts
from jaxboson.solver.probe import Outputs

_NAMED = 16
_LOCAL = f'resolution = "{1e3 * SMALL_GAP:g} MHz" ({SMALL_GAP} in Python)'


class Summed(NamedTuple):
    found: Sum
    outputs: Outputs
    treatment: str
    error: dict[str, float]
    warnings: list[str]
    levels: dict[str, int]
    budget: dict[str, float] | None
    converged: bool


def report(found: Sum, mixed: dict[Cluster, float]) -> Summed:
    """`mixed` has what the mixing across small gaps is likely to weigh in each cluster."""
    chip, tolerance, scale = found.chip, found.settings.tolerance, found.scale()
    names, total = list(chip.place), found.total()
    error = {"step": found.step_error(), "residual": found.beyond(lossless=False), "truncation": found.truncation}
    error |= {"cluster": found.beyond(lossless=True)} | ({"noise": found.noise_error()} if chip.network.noise else {})
    error = {key: scale * value for key, value in error.items()}
    levels = dict(zip(names, found.values.levels(found.grid).values(), strict=True))
    converged = error["cluster"] + error["residual"] + error["step"] <= tolerance
    warnings = doubts(chip.network, levels, ()) + _misses(found, error, converged) + _of_the_basis(found, mixed)
    treatment = "full" if "full" in found.orders else "none"
    if not chip.sites:
        return Summed(found, Outputs(total[None], found.times()), treatment, error, warnings, levels, None, converged)
    budget = defaultdict[str, float](float)
    for cluster, weight in (pair for weights in found.weights.values() for pair in weights.items()):
        budget[" ".join(names[mode] for mode in sorted(cluster))] -= float(weight[0])
    outputs, ranked = Outputs(np.exp(total.clip(max=0))), dict(sorted(budget.items(), key=lambda item: -item[1]))
    if found.has_rates:
        outputs = outputs._replace(rates=OrderedDict((key, np.array([r])) for key, r in rates.gathered(found).items()))
        if broken := rates.undefined(found):
            warnings.append(
                f"the rates around {_named(found, broken)} mean nothing: the gates there fail half the time or more, "
                "which no Pauli-Lindblad model describes. Tune them first"
            )
    return Summed(found, outputs, treatment, error, warnings, levels, ranked, converged)


def _named(found: Sum, modes: Iterable[int]) -> str:
    return ", ".join(found.chip.network.modes[mode].name for mode in list(dict.fromkeys(modes))[:_NAMED])


def _heaviest(found: Sum, sizes: Iterable[tuple[Cluster, float]]) -> str:
    ranked = sorted(sizes, key=lambda entry: -entry[1])
    return _named(found, (mode for cluster, size in ranked if size > ranked[0][1] / 10 for mode in sorted(cluster)))


def _misses(found: Sum, error: dict[str, float], converged: bool) -> list[str]:
    tolerance, unsummed, warnings = found.settings.tolerance, error["cluster"] + error["residual"], []
    if not converged and unsummed > error["step"]:
        remedy = "raise cluster" if found.settings.cluster else "detune them, shorten duration or loosen tolerance"
        modes = _heaviest(found, ((cluster, size) for size, _, cluster in found.left))
        where = f"the sum over clusters does not converge around {modes}; {remedy}"
        warnings.append(missed("cluster", unsummed, tolerance, where))
    elif not converged:
        warnings.append(missed("step", unsummed + error["step"], tolerance, STEPS_DID_NOT_HELP))
    if error.get("noise", 0) > tolerance:
        warnings.append(missed("noise", error["noise"], tolerance, "loosen tolerance, or narrow the noise's band"))
    if error["truncation"] > tolerance:
        warnings.append(missed("truncation", error["truncation"], tolerance, MORE_LEVELS))
    return warnings


def _of_the_basis(found: Sum, mixed: dict[Cluster, float]) -> list[str]:
    """Where it is the exact eigenstates. Mixing counts as far as it shows in a cluster's weight, if that is known."""
    weights, warnings = next(iter(found.weights.values()), {}), []
    shown = {c: min(size, abs(weights[c][0])) if c in weights else size for c, size in mixed.items()}
    if (share := sum(shown.values())) > found.allowed():
        warnings.append(
            f"about {share:.1e} of the layer's error hangs on qubits that are less than {1e3 * SMALL_GAP:g} MHz apart, "
            f"around {_heaviest(found, shown.items())}. Their exact eigenstates are mixed even where nothing passes "
            f"between them, and that counts as error; give the layer {_LOCAL}"
        )
    if found.values.unclear:
        smallest = min((sorted(part.cluster) for part in found.values.unclear), key=lambda modes: (len(modes), modes))
        remedy = f"detune them, or give the layer {_LOCAL}" if found.chip.sites else "detune them"
        warnings.append(
            f"the couplings mix {_named(found, smallest)} so much that their 0 and 1 are ambiguous; {remedy}"
        )
    return warnings

"""A gate's error budget: the first-order integral, taken channel by channel."""

import numpy as np

from jaxboson.errors import InputError
from jaxboson.solver.engine import Engine
from jaxboson.solver.outcome import Route
from jaxboson.solver.residuals import first_order
from jaxboson.solver.solve import Lowered


def error_budget(
    lowered: Lowered, counts: np.ndarray, engine: Engine, fidelity: float, leakage: float
) -> dict[str, float]:
    """Parts that add up to the infidelity, none of them negative."""
    labels = list(dict.fromkeys(lowered.terms.layout.labels))
    if lowered.terms.layout.varying:
        raise InputError("a budget needs constant rates; leave budget out")
    if not labels:
        leakage = min(leakage, 1 - fidelity)
        return {"coherent": 1 - fidelity - leakage, "leakage": leakage}
    # The vectors do not depend on the rates, so each cause is one more point of the same march.
    masks = np.array([[label == only for label in lowered.terms.layout.labels] for only in (None, *labels)])
    equation = lowered.equation(counts + counts % 2, engine)
    equation = equation._replace(channels=equation.channels._replace(rates=equation.channels.rates * masks))
    reading = first_order.evolve(equation, lowered.probe, Route("first-order", low_rank=True)).reading
    (lossless, leaked), *each = lowered.probe.finish(reading).values[:, :2]
    unitary, lossy = np.array([1 - lossless - leaked, leaked]).clip(0), (lossless - np.array(each)[:, 0]).clip(0)
    # First order overstates the loss by about its square. Any further excess is the steps' error, or loss that helps.
    excess = unitary.sum() + lossy.sum() - (1 - fidelity)
    for parts, most in ((lossy, 2 * lossy.sum() ** 2), (unitary, np.inf), (lossy, np.inf)):
        taken = max(min(excess, most, parts.sum()), 0)
        parts *= 1 - taken / (parts.sum() or 1)
        excess -= taken
    parts = [*unitary.tolist(), *lossy.tolist(), max(-float(excess), 0.0)]
    return dict(zip(("coherent", "leakage", *labels, "higher order"), parts, strict=True))

"""Rules for the mean over standard normal numbers. Each gives [S, K] points, and rows of [sums, S] weights."""

import math

import numpy as np
import scipy  # which loads scipy.special only when it is used

MOST_NODES = 401
REPLICATES = 8


def hermite_nodes(variance: float, error: float) -> int:
    """So many nodes give the mean of a phase factor with this variance to within this error."""

    def log_error(n: int) -> float:
        return n * math.log(variance + 1e-300) + math.lgamma(n + 1) - math.lgamma(2 * n + 1)

    return next((n for n in range(3, MOST_NODES, 2) if log_error(n) < math.log(error)), MOST_NODES)


def axes(count: int, leading: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Hermite's rule along each axis alone, which is exact to second order: three nodes, or so many on the
    leading axis. There is a sum for each axis, and a last one for the leading axis on a finer rule.
    """
    rules = [*((k, nodes if k == leading else 3) for k in range(count)), (leading, nodes + 2 * (1 + nodes // 8))]
    points = []
    rows = []
    for row, (axis, n) in enumerate(rules):
        z, weights = scipy.special.roots_hermitenorm(n)
        kept = (weights > 1e-14) & (np.arange(n) != n // 2)  # the middle node is the run without noise
        points.append(np.outer(z[kept], np.arange(count) == axis))
        rows.append(np.outer(np.arange(len(rules)) == row, weights[kept] / weights.sum()))
    return np.concatenate(points), np.concatenate(rows, 1)


def sobol(order: np.ndarray, first: int, last: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """These points of several scrambled Sobol sequences, with a plain sum for each. The best axes go to this order."""
    from scipy.stats import qmc  # slow to import

    seeds = np.random.SeedSequence(seed).generate_state(REPLICATES)
    uniform = np.concatenate([qmc.Sobol(len(order), seed=int(s)).random(last)[first:] for s in seeds])
    z = scipy.special.ndtri(uniform + 2.0**-31)[:, np.argsort(order)]
    return z, np.eye(REPLICATES).repeat(last - first, 1)

"""What stepping costs, in operations. Each is a complex multiply-add, which takes about a nanosecond.

Costs are never measured in seconds, so a problem gets the same method on every machine.
"""

import math

from jaxboson.solver.equations.equation import Equation

STEP_OPERATIONS = 5e3
"""What a step costs before any arithmetic."""
EVOLUTION_OPERATIONS = 1e6
"""What the host spends on an evolution."""


def entry_operations(slots: float) -> float:
    """Of one step, for each entry of the state: four stages, whose factors and sums cost as much as four slots."""
    return 4 * (slots + 4)


def product_operations(entries: float, size: int) -> float:
    """Of a dense product with so many entries, each a sum of this size. Long sums do several in the time of one."""
    return STEP_OPERATIONS + entries * size / min(max(size / 12, 3), 10)


def dense_operations(matrices: int, rows: int, vectors: float) -> float:
    """Of one step with so many dense matrices, which each stage adds up and applies."""
    return 4 * rows**2 * (matrices / 2 + vectors)


def step_operations(equation: Equation, entries: int) -> float:
    generator = equation.generator
    if generator.dense is not None:
        signals, rows = generator.dense.shape[1:3]
        return STEP_OPERATIONS + dense_operations(signals, rows, entries / rows)
    slots = len(generator.fixed.source) + len(generator.driven.source)
    if generator.jumps:
        slots += len(generator.jumps.rows)
    if generator.wide_jumps:
        slots += 2 * math.prod(generator.wide_jumps.source.shape[:2])
    return STEP_OPERATIONS + entries * entry_operations(slots)

"""The points of a batch. A number varies between them if it has one more axis than it can be typed with."""

from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from jaxboson.model.envelopes.functions import PerPoint, at_point
from jaxboson.model.network import PARTS, Network
from jaxboson.model.system import Model, System
from jaxboson.numerics import Array, take
from jaxboson.trees import Number, changed

LISTS = ("samples", "energies", "band")


def each_varying(model: Model, change: Callable[[Array], Array], of_function: Callable[[Partial], Partial]) -> Model:
    """The model with each number that varies changed."""

    def mapped(key: str, value: Any) -> Any:
        if isinstance(value, Partial):
            return of_function(value)
        if key in ("settling", "crosstalk", "numbers"):
            return jax.tree.map(lambda number: mapped("", number), value)
        return change(value) if getattr(value, "ndim", 0) > (key in LISTS) else value

    if isinstance(model, System):
        return changed(model, numbers=mapped("numbers", model.numbers))
    parts = {
        group: tuple(
            changed(part, **{k: mapped(k, v) for k, v in vars(part).items()}) for part in getattr(model, group)
        )
        for group in PARTS
    }
    return changed(model, **parts)


def one_point(model: Model, k: Number) -> Model:
    return each_varying(model, lambda value: take(value, k % len(value), 0), lambda function: at_point(function, k))


def repeated(network: Network, times: int) -> tuple[Any, int]:
    """With each point so many times in a row. Also how many points it had."""
    lengths = [1]

    def change(value: Array) -> Array:
        lengths.append(len(value))
        return value.repeat(times, 0) if len(value) > 1 else value

    def of_function(function: Partial) -> Partial:
        def varies(node: Any) -> bool:
            return isinstance(node, PerPoint)

        return jax.tree.map(lambda n: PerPoint(change(n.values)) if varies(n) else n, function, is_leaf=varies)

    return each_varying(network, change, of_function), max(lengths)

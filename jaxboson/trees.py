"""Frozen dataclasses as JAX pytrees."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")
Number: TypeAlias = Any
"""A physical number: a float, a tracer, or in a sweep an array with one entry per point."""


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Marks a field as structure: changing it compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass whose fields are children, except those marked `static`."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = tuple(f.name for f in fields if f.metadata.get("static"))
    free = tuple(f.name for f in fields if f.name not in fixed)

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in free], tuple(getattr(node, name) for name in fixed)

    def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> T:
        # JAX rebuilds trees around placeholders, which __post_init__ must not see.
        node = object.__new__(cls)
        assign(node, **dict(zip(fixed + free, (*structure, *children), strict=True)))
        return node

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def assign(node: object, **values: Any) -> None:
    """Sets fields of a frozen dataclass while it is being built."""
    vars(node).update(values)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def fresh(tree: T) -> T:
    """New views of cached NumPy arrays. JAX remembers an array that it has traced, in the precision of that time."""
    return jax.tree.map(lambda leaf: np.asarray(leaf).view(), tree)


def in_double(method: Callable[..., T]) -> Callable[..., T]:
    """Runs a method in double precision and returns NumPy, unless it is being traced.

    A result computed in double precision must not be rounded just because the caller has left it off.
    """

    @functools.wraps(method)
    def wrapped(self: Any, *args: Any, **kwargs: Any) -> Any:
        if is_traced((self, args, kwargs)):
            return method(self, *args, **kwargs)
        with jax.enable_x64(jax.default_backend() != "tpu"):
            return jax.device_get(method(self, *args, **kwargs))

    return wrapped

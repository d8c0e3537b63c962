"""Frozen dataclasses as JAX pytrees."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ParamSpec, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
P = ParamSpec("P")
_TABLES = 16
Number: TypeAlias = Any
"""A physical number: a float, a tracer, or in a sweep an array with one entry per point."""
with jax.ensure_compile_time_eval():
    _UNTRACED = get_opaque_trace_state()


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Marks a field as structure: it is no leaf, and a plan holds for one value of it."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass whose fields are children, except those marked `static`."""
    return _registered(dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls))


@dataclass_transform(frozen_default=True, eq_default=False, kw_only_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """The same for a class that has, or inherits, its own `__init__` and `__repr__`."""
    return _registered(dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False, kw_only=True)(cls))


def _registered(cls: type[T]) -> type[T]:
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = tuple(f.name for f in fields if f.metadata.get("static"))
    free = tuple(f.name for f in fields if f.name not in fixed)

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(node)
        # A static field that is not there yet is made when it is read.
        return [values[name] for name in free], tuple(values[n] if n in values else getattr(node, n) for n in fixed)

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


def changed(node: T, **values: Any) -> T:
    """A copy with these fields set, and nothing checked."""
    node = copy.copy(node)
    assign(node, **values)
    return node


def recast(cls: type[T], node: Any, **values: Any) -> T:
    """The same, as an instance of a subclass."""
    found = object.__new__(cls)
    assign(found, **vars(node) | values)
    return found


@jax.tree_util.register_static
class Name(str):
    """Text in a field that may also hold a number or a function. It is structure, where those are leaves."""


def is_traced(tree: Any) -> bool:
    """Whether any leaf is inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def has_jax_arrays(tree: Any) -> bool:
    """Traced or not. Plain numbers are ruled out by their type, which is far quicker."""
    others = (leaf for leaf in jax.tree.leaves(tree) if type(leaf) not in (float, int))
    return any(isinstance(leaf, jax.Array) for leaf in others)


def is_staging() -> bool:
    """Whether the caller is inside `jit`, where even constants are traced."""
    return get_opaque_trace_state() != _UNTRACED and is_traced(jax.device_put(np.int32(0)))


def remembered(function: Callable[P, T]) -> Callable[P, T]:
    """Caches a table. JAX remembers an array that it has traced in the precision of that time, so each has its own."""
    cached = functools.lru_cache(maxsize=_TABLES)(lambda _, *arguments: function(*arguments))  # type: ignore[call-arg]

    @functools.wraps(function)
    def lookup(*arguments: Any) -> T:
        traced = get_opaque_trace_state() != _UNTRACED
        return cached(jax.config.read("jax_enable_x64") if traced else None, *arguments)

    return lookup  # type: ignore[return-value]


def once(owner: object, key: Hashable, derive: Callable[[], T]) -> T:
    """Keeps what is derived with its owner. Under a transformation it does not: a tracer may not outlive its loop."""
    if get_opaque_trace_state() != _UNTRACED:
        return derive()
    known = vars(owner).setdefault("_derived", {})
    if key not in known:
        known[key] = derive()
    return known[key]


class Remembering:
    """A base for frozen dataclasses. What is derived from one is made once, and lives as long as it does."""

    def once(self, key: Hashable, derive: Callable[[], T]) -> T:
        return once(self, key, derive)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def on_host(tree: T) -> T:
    """The tree with NumPy doubles in place of JAX's arrays, as an optimiser leaves them in a model."""
    if not has_jax_arrays(tree):
        return tree

    def fetched(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf):
            return leaf
        array = np.asarray(leaf)
        return array.astype(np.result_type(array, float))[()] if array.dtype.kind in "fc" else array

    return jax.tree.map(fetched, tree)

"""A user's own function of time: how it is called, on the host and under a transformation."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxboson.errors import InputError
from jaxboson.numerics import Array, namespace, spread, take
from jaxboson.trees import Number, is_traced, pytree

_BLOCK = 4096
"""A JAX function gets this many times at once: each new length would compile its operations anew."""
_WITNESSES = 16
_UNTRACEABLE = (TypeError, jax.errors.JAXIndexError)


@pytree
class PerPoint:
    """A function's argument that has a value for each point of a batch, along its first axis."""

    values: Number


@dataclass(frozen=True, eq=False)
class Coefficient:
    """Another library's function of one time, in that library's units."""

    function: Callable[[float], complex]
    start: float
    """Its time at our time 0."""
    edges: np.ndarray
    """Those of the tables that it is made of, in our time and in order."""
    spacing: float
    """The most that may lie between its samples."""
    wrapped: Callable[[np.ndarray], Any] | None = None
    """The user's own function inside it, which may be able to take all times at once."""

    def __call__(self, t: Any) -> Any:
        times = np.ravel(t) + self.start
        values = None
        if self.wrapped and len(times) > _WITNESSES:
            values = _at_once(self.wrapped, self.function, times)
        if values is None:
            values = np.array(list(map(self.function, times.tolist())))
        return values.reshape(np.shape(t))[()]


def arguments(function: Partial) -> dict[str, Number]:
    """The numbers that a function takes by name, beside the time, with their values; None where it has none."""
    try:
        parameters = list(_signature(function).parameters.values())
    except (TypeError, ValueError):
        return {}
    bound = parameters[: len(function.args)]
    rest = parameters[len(function.args) + 1 :]
    found = {
        p.name: None if p.default is p.empty else p.default
        for p in rest
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    found = dict(zip((p.name for p in bound), function.args, strict=False)) | found | function.keywords
    return {name: value for name, value in found.items() if not isinstance(value, str | bool) and not callable(value)}


def _signature(function: Partial) -> inspect.Signature:
    return inspect.signature(getattr(function.func, "fun", function.func))  # JAX wraps a `functools.partial`


def with_arguments(function: Partial, values: Mapping[str, Number]) -> Partial:
    """A value with one more axis than the one that it replaces is a batch's."""
    old = arguments(function)

    def marked(name: str, value: Number) -> Any:
        rank = np.ndim(old[name].values) - 1 if isinstance(old[name], PerPoint) else np.ndim(old[name])
        return PerPoint(value) if np.ndim(value) > rank else value

    values = {name: marked(name, value) for name, value in values.items()}
    positional = [
        values.pop(name, value) for name, value in zip(_signature(function).parameters, function.args, strict=False)
    ]
    return Partial(function.func, *positional, **(function.keywords | values))


def _batch(function: Partial) -> int:
    return max(
        (len(a.values) for a in (*function.args, *function.keywords.values()) if isinstance(a, PerPoint)), default=0
    )


def at_point(function: Partial, k: Any) -> Partial:
    if not _batch(function):
        return function

    def chosen(value: Any) -> Any:
        return take(value.values, k, 0) if isinstance(value, PerPoint) else value

    return Partial(
        function.func, *map(chosen, function.args), **{name: chosen(v) for name, v in function.keywords.items()}
    )


def as_function(function: Callable[..., Number], key: str) -> Partial:
    """The function as a pytree. Arguments bound with `jax.tree_util.Partial` become leaves."""
    function = function if isinstance(function, Partial) else Partial(function)
    try:
        with np.errstate(all="ignore"):
            value = at_point(function, 0)(np.float64(0))
    except ArithmeticError:  # it may be undefined at the very edge, where it is never read
        return function
    except TypeError as error:
        raise InputError(f"{key} must be a function of one time in ns: {str(error).splitlines()[0]}") from None
    if np.shape(value) or not (is_traced(value) or np.asarray(value).dtype.kind in "biufc"):
        raise InputError(f"{key} must return one number for one time, not {type(value).__name__} {np.shape(value)}")
    return function


def reads_tracers(function: Partial) -> bool:
    """Whether its value is being transformed, through an argument or through a variable that it closes over."""
    if is_traced(function):
        return True
    with contextlib.suppress(ArithmeticError), np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        return is_traced(at_point(function, 0)(np.float64(0)))
    return False


def sampler(function: Partial) -> Callable[[Array], Array]:
    """The function of an array of times. Nothing is remembered, so each call sees what it returns now."""

    def sample(times: Array) -> Array:
        traced = namespace(times) is jnp or reads_tracers(function)
        if points := _batch(function):
            rows = spread(times, points)
            if traced:
                return jax.vmap(lambda k, row: _traced(at_point(function, k), row))(jnp.arange(points), rows)
            return np.stack([sampler(at_point(function, k))(row) for k, row in enumerate(rows)])
        if traced:
            return _traced(function, times)
        with jax.ensure_compile_time_eval(), jax.enable_x64(jax.default_backend() != "tpu"), np.errstate(all="ignore"):
            values = _called(function, times.ravel()) if times.size else times
        return values.astype(np.result_type(values, float)).reshape(times.shape)

    return sample


def _traced(function: Callable[..., Number], times: Array) -> Array:
    try:
        return jax.vmap(lambda t: 1.0 * jnp.asarray(function(t)))(jnp.ravel(times)).reshape(times.shape)
    except _UNTRACEABLE as error:
        raise InputError(
            "a function of time cannot be traced, which solve() and tuning need; write it with jax.numpy in place of "
            f"numpy or math, and with jnp.where in place of if. JAX says: {str(error).splitlines()[0]}"
        ) from None


def _called(function: Partial, times: np.ndarray) -> np.ndarray:
    """All times at once where the function allows it, and otherwise one after another."""
    if isinstance(function.func, Coefficient):
        return function(times)
    first = function(times[0])
    if len(times) == 1:  # as another library's solver asks, for which a whole block would be wasted
        return np.array([first])
    if isinstance(first, jax.Array):
        with contextlib.suppress(InputError):
            blocks = np.resize(times, (-(-len(times) // _BLOCK), _BLOCK))
            return np.concatenate([np.asarray(_traced(function, block)) for block in blocks])[: len(times)]
    elif (values := _at_once(function, function, times)) is not None:
        return values
    return np.array([function(t) for t in times])


def _at_once(of_array: Callable[..., Any], of_one: Callable[..., Any], times: np.ndarray) -> np.ndarray | None:
    """The values, unless the function fails on an array or gives other values there than for single times."""
    try:
        values = np.asarray(of_array(times.copy()))  # it may change its argument in place
    except Exception:  # a function that was written for one number may fail in any way
        return None
    if values.shape != times.shape or values.dtype.kind not in "biufc":
        return None
    witnesses = [*range(0, len(times), -(-len(times) // _WITNESSES)), len(times) - 1, int(abs(values + 0.0).argmax())]
    singly = np.array([of_one(times[k]) for k in witnesses])
    return values if (abs(values[witnesses] + 0.0 - singly) <= 1e-12 * abs(singly)).all() else None

"""Hints to XLA. They come and go between releases of JAX, so each is given only where it is taken."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_ALWAYS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
"""XLA would hand each real sum to a library, and each small product to other threads, at many times their work."""


def options(threaded: bool = False, hasty: bool = False) -> dict[str, Any]:
    """For `jax.jit` on a CPU.

    A sum over more than 32 slots would be cut into windows, which are not fused with the gather that feeds them.
    A narrow loop that is shared among threads loses its vectorisation. A small loop that becomes one function saves
    a few microseconds a turn, but doubles the time to compile, which a `hasty` program spares.
    """
    if jax.default_backend() != "cpu":
        return {}
    skipped = (
        ["tree_reduction_rewriter"]
        + ["cpu-parallel-task-assigner"] * (not threaded)
        + ["small-while-loop-hoisting"] * hasty
    )
    wanted = _ALWAYS | {"xla_disable_hlo_passes": ",".join(skipped)}
    if _accepts(*wanted.items()):
        return wanted
    return dict(option for option in wanted.items() if _accepts(option))


@functools.cache
def _accepts(*given: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(dict(given))
    except Exception:  # the kind of error has changed between releases too
        return False
    return True


def apart(function: Callable[..., Any], *arguments: Any, **attributes: str) -> Any:
    """function(*arguments), which a CPU computes once and does not fuse into what reads it."""
    hint: Any = contextlib.nullcontext()
    if jax.default_backend() == "cpu":
        with contextlib.suppress(ImportError):
            from jax.experimental.xla_metadata import set_xla_metadata

            hint = set_xla_metadata(inlineable="false", **attributes)
    with hint:
        return jax.jit(function)(*arguments)

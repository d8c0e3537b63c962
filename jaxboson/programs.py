"""Functions that are compiled once for each shape of their arguments, and kept in the store between processes."""

import contextlib
import functools
import hashlib
import os
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxboson import compiler, store

T = TypeVar("T")

MOST_LOADED = 96
"""A program takes some hundred mappings of memory, and XLA aborts at Linux's limit of 65,530."""
_QUIET_LOADER = (0, 12)
"""An older JAX takes LLVM's tuning hints for instructions that the processor lacks, and prints errors as it loads."""
_stderr_lock = threading.Lock()


class Program(Generic[T]):
    """function(*static, *arguments), compiled. The `static` arguments have a `repr` that tells them apart.

    The function belongs to the package, and depends on its arguments alone. So their shapes are all the key that the
    store needs, and a stored program is not even traced. For `threaded` and `hasty`, see `compiler.options`.
    """

    def __init__(
        self, function: Callable[..., T], *static: Hashable, threaded: bool = False, hasty: bool = False
    ) -> None:
        self.function = function
        self.static = static
        self.hints = (threaded, hasty)

    def __call__(self, *arguments: Any) -> T:
        # An executable holds for one placement of its arguments, which `jit` follows across devices.
        if not store.is_on() or jax.device_count() > 1 or jax.config.jax_disable_jit:
            return self._jitted(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf) for leaf in leaves)
        signature: Any = (structure, shapes, jax.config.read("jax_enable_x64"))
        slot = self._slot(signature)
        if not slot:
            slot.append(self._executable(signature, arguments))
        return slot[0](*arguments)

    def _slot(self, signature: Hashable) -> list[Compiled]:
        """It holds the executable while that is loaded."""
        return _recent_slot(self, signature)

    @functools.cached_property
    def _jitted(self) -> Any:
        function = functools.partial(self.function, *self.static)
        return jax.jit(function, compiler_options=compiler.options(*self.hints))

    def _lowered(self, arguments: tuple[Any, ...]) -> Lowered:
        """JAX would never free a program whose function lives on, so each gets a new one."""
        return jax.jit(functools.partial(self.function, *self.static)).lower(*arguments)

    def _compiled(self, lowered: Lowered) -> Compiled:
        return lowered.compile(compiler.options(*self.hints))

    def _executable(self, signature: Hashable, arguments: tuple[Any, ...]) -> Compiled:
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        key = repr([name, self.static, self.hints, signature])
        return _stored(key, lambda: self._compiled(self._lowered(arguments)), arguments)


class Closure(Program[T]):
    """The same for a function that holds numbers of its own, such as an objective. It is known by what it traces to."""

    @functools.cached_property
    def _slots(self) -> dict[Hashable, list[Compiled]]:
        """They go when the function does, and take its numbers with them."""
        return {}

    def _slot(self, signature: Hashable) -> list[Compiled]:
        return self._slots.setdefault(signature, [])

    def _executable(self, signature: Hashable, arguments: tuple[Any, ...]) -> Compiled:
        lowered = self._lowered(arguments)
        text = lowered.as_text()
        # JAX makes large constants into further inputs, whose values the text lacks and the executable holds.
        # It also drops the arguments that are not used, so two functions that use different ones could read alike.
        details = getattr(lowered, "_lowering", None)
        constants = getattr(details, "const_args", None)
        kept = getattr(details, "compile_args", {}).get("kept_var_idx")
        inputs = text.partition("@main(")[2].partition("\n")[0].count("%arg")
        all_known = (constants is not None and kept is not None) or inputs == len(jax.tree.leaves(arguments))
        if not all_known or "callback" in text:  # a callback would lead into this process
            return self._compiled(lowered)
        values = [hashlib.sha256(np.asarray(constant).tobytes()).hexdigest() for constant in constants or ()]
        key = repr([text, values, sorted(kept or ()), self.hints, signature, lowered.out_tree])
        return _stored(key, lambda: self._compiled(lowered), arguments)


program = functools.cache(Program)
"""The one `Program` of a function with these settings, which keeps what it has compiled."""


@functools.lru_cache(maxsize=MOST_LOADED)
def _recent_slot(program: Program, signature: Hashable) -> list[Compiled]:
    return []


def _stored(key: str, compile_: Callable[[], Compiled], arguments: tuple[Any, ...]) -> Compiled:
    """The executable from the store, or else one that is compiled and put there."""
    key += repr(sorted(jax.config.values.items()))
    if content := store.read(key):
        if b"lapack" in content:
            _load_lapack()
        # Only this user's own processes have written there, so its pickles are as safe as their code.
        with contextlib.suppress(Exception):  # JAX does not say how it may refuse one
            return _loaded(pickle.loads(content))
    executable = compile_()
    with contextlib.suppress(Exception):  # some back ends cannot give their executables out
        serialized = serialize_executable.serialize(executable)
        if jax.config.values["jax_compilation_cache_dir"]:
            # What came from JAX's own cache may be given out without its code, which only a call shows.
            jax.block_until_ready(_loaded(serialized)(*arguments))
        store.write(key, pickle.dumps(serialized))
    return executable


def _loaded(serialized: tuple[Any, ...]) -> Compiled:
    with _without_stderr() if jax.__version_info__ < _QUIET_LOADER else contextlib.nullcontext():
        return serialize_executable.deserialize_and_load(*serialized)


@contextlib.contextmanager
def _without_stderr() -> Iterator[None]:
    """XLA writes to the descriptor itself, past Python's `sys.stderr`."""
    with _stderr_lock, open(os.devnull, "wb") as nowhere:
        saved = os.dup(2)
        try:
            os.dup2(nowhere.fileno(), 2)
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)


@functools.cache
def _load_lapack() -> None:
    """JAX does so when it first lowers a factorisation. A stored program that calls LAPACK before then crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))

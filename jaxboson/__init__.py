"""Simulates open networks of transmons and resonators, and tunes their pulses.

Quantities are plain numbers in GHz (ordinary frequency), ns, K and radians.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxboson._api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """The names load on first use, so that the command's help does not wait for JAX."""
    private = name.startswith("_") and name not in ("__all__", "__version__")
    if private or importlib.util.find_spec(f"jaxboson.{name}"):  # a submodule imports itself
        raise AttributeError(name)
    api = importlib.import_module("jaxboson._api")
    if name not in (*api.__all__, "__all__", "__version__"):
        raise AttributeError(f"module 'jaxboson' has no attribute {name!r}")
    return getattr(api, name)


def __dir__() -> list[str]:
    return __getattr__("__all__")

"""Initial states: products of each mode's state, or a vector or density matrix of the whole."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxboson.algebra.parser import plain
from jaxboson.algebra.polynomial import MAX_LEVEL
from jaxboson.errors import InputError, brief
from jaxboson.model.inputs import checks
from jaxboson.model.inputs.arrays import Entries, is_array
from jaxboson.model.modes.mode import GHZ_PER_KELVIN, Mode, boltzmann, transitions
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.numerics import Array, frozen, join, namespace, squared, stack
from jaxboson.trees import Number, assign, is_traced, pytree, static

_SIGNS = {"+": 1.0, "-": -1.0, "+i": 1j, "-i": -1j}


@pytree
class Coherent:
    """One mode's coherent state |α⟩ = exp(−|α|²/2) Σ αᵏ/√k! |k⟩, for the `state` of a task.

    Args:
        alpha: The complex amplitude α. The mode holds |α|² photons on average.

    Examples:
        >>> task = jb.Expect("n(r)", state={"r": jb.Coherent(1.5j)})
        >>> result = jb.Experiment(jb.Network([jb.Mode("r", 6.0)]), task, duration=10).run()
        >>> print(result.values["n(r)"].real.round(3))
        [2.25]
    """

    alpha: Number

    def __post_init__(self) -> None:
        alpha = checks.single(checks.amplitudes(self.alpha, "a coherent state's alpha"), "a coherent state's alpha")
        assign(self, alpha=alpha if is_traced(alpha) else complex(alpha))


@pytree
class Thermal:
    """One mode's thermal state, for the `state` of a task. Give one of the two arguments.

    Args:
        temperature: In K. Each level k of the mode then has a population in proportion to exp(−h·E_k/k_B·T).
        occupation: The mean number of excitations. The populations then fall geometrically.

    Examples:
        >>> task = jb.Expect("n(r)", state={"r": jb.Thermal(temperature=0.1)})
        >>> result = jb.Experiment(jb.Network([jb.Mode("r", 5.0)]), task, duration=10).run()
        >>> print(result.values["n(r)"].real.round(3))
        [0.1]
    """

    temperature: Number = None
    occupation: Number = None

    def __post_init__(self) -> None:
        if (self.temperature is None) == (self.occupation is None):
            raise InputError("a thermal state takes either a temperature or an occupation; give exactly one")
        key = "occupation" if self.temperature is None else "temperature"
        assign(self, **{key: checks.real(getattr(self, key), f"a thermal state's {key}", least=0)})
        checks.single(getattr(self, key), f"a thermal state's {key}")
        checks.likely(self.temperature, "a thermal state's temperature", "K", (5, np.inf))


@pytree
class Product:
    """Each named mode in its own state, and the others in 0."""

    fixed: tuple[tuple[str, int | str], ...] = static()
    """Levels, and the signs of even superpositions of 0 and 1."""
    free: dict[str, Coherent | Thermal]

    def __repr__(self) -> str:
        return repr({**dict(self.fixed), **self.free})


@pytree
class Whole:
    """A vector, or a density matrix as columns whose outer products add up to it."""

    columns: Entries = static()


@pytree
class Stationary:
    """The state that the model settles in."""

    def __repr__(self) -> str:
        return "'steady'"


State: TypeAlias = Product | Whole | Stationary


def as_state(given: Any) -> State:
    if isinstance(given, Product | Whole | Stationary):
        return given
    if isinstance(given, str) and given.strip().lower() == "steady":
        return Stationary()
    if given is None or isinstance(given, Mapping):
        fixed = {m: _level(m, v) for m, v in (given or {}).items() if not isinstance(v, Coherent | Thermal)}
        return Product(tuple(fixed.items()), {m: v for m, v in (given or {}).items() if m not in fixed})
    if is_traced(given) or not (is_array(given) or isinstance(given, list)):
        raise InputError(
            f"state must be a table such as {{'q0': 1}}, 'steady', or a concrete vector or matrix: {brief(given)}"
        )
    entries = Entries(given, "state")
    columns = _columns(entries.matrix.toarray())
    if abs(np.linalg.norm(columns) ** 2 - 1) > 1e-6:
        raise InputError(f"state has a norm or trace of {np.linalg.norm(columns) ** 2:.7g}; normalise it to 1")
    whole = Entries(columns, "state")
    whole.dims = entries.dims
    return Whole(whole)


def _columns(array: np.ndarray) -> np.ndarray:
    if array.shape[1] == 1:
        return array
    if array.shape[0] != array.shape[1] or not np.allclose(array, array.conj().T, atol=1e-8):
        raise InputError("state must be a column vector, or a Hermitian density matrix")
    weights, vectors = np.linalg.eigh(array)
    if weights[0] < -1e-6:
        raise InputError(f"state has the eigenvalue {weights[0]:.2g}; a density matrix has no negative one")
    return vectors[:, weights > 1e-14] * np.sqrt(weights[weights > 1e-14])


def _level(mode: str, value: Any) -> int | str:
    if not isinstance(value, str):
        return checks.whole(value, f"state.{mode}", 0, MAX_LEVEL - 1)
    if (sign := plain(value).lower().replace(" ", "")) in _SIGNS:
        return sign
    if value.strip().isdecimal() and len(value) < 5:
        return int(value)
    raise InputError(f'state.{mode} must be a level, "+", "-", "+i", "-i", or coherent or thermal, not {brief(value)}')


def highest_levels(state: Product) -> dict[str, int]:
    return {mode: 1 if isinstance(value, str) else value for mode, value in state.fixed}


def tail_levels(state: Product, model: Model, tolerance: float) -> dict[str, int]:
    """For each coherent or thermal mode, the levels that leave out well under the tolerance."""

    def enough(mode: str, factor: Coherent | Thermal) -> int:
        if isinstance(factor, Coherent):
            from scipy.special import pdtrc  # slow to import

            tails = pdtrc(np.arange(MAX_LEVEL), abs(factor.alpha) ** 2)
            return 1 + int((tails > tolerance / 10).sum())
        if factor.temperature is None:
            ratio = factor.occupation / (1 + factor.occupation)
        else:
            lowest = float(np.min(_mode(model, mode).frequency))
            ratio = math.exp(-lowest / (GHZ_PER_KELVIN * factor.temperature + 1e-300))
        return math.ceil(math.log(tolerance / 10) / math.log(min(max(ratio, 1e-300), 1 - 1e-9)))

    return {mode: enough(mode, factor) for mode, factor in state.free.items()}


def amplitudes(factor: int | str | Coherent, levels: int) -> Array:
    """[P, levels]: a pure state's amplitude on each of a mode's first levels."""
    k = np.arange(levels)[None]
    if isinstance(factor, int):
        return 1.0 * (k == factor)
    if isinstance(factor, str):
        return ((k == 0) + (k == 1) * _SIGNS[factor]) * math.sqrt(0.5)
    alpha = stack([factor.alpha])
    xp = namespace(alpha)
    mean = squared(alpha)
    # The size goes through logarithms, since α^k and k! both overflow, and the rest keeps a derivative at 0.
    size = frozen(xp.maximum(xp.sqrt(mean), 1.0))
    logs = k * xp.log(size) - np.cumsum(np.log(k.clip(1)), 1) / 2 - mean / 2
    return xp.exp(logs) * xp.cumprod(xp.where(k > 0, alpha / size, 1.0), axis=1)


def populations(factor: Thermal, model: Model, mode: str, levels: int) -> Array:
    """[P, levels]: a thermal state's population of each of a mode's first levels."""
    if factor.temperature is None:
        ratio = stack([factor.occupation / (1 + factor.occupation)])
        xp = namespace(ratio)
        return (1 - ratio) * xp.cumprod(xp.where(np.arange(levels) > 0, ratio, 1.0), axis=1)
    # The partition function runs on past the cut, so that the cut shows as a lost norm.
    gaps = transitions(_mode(model, mode), 4 * levels)
    xp = namespace(gaps, factor.temperature)
    ratios = xp.where(gaps > 0, boltzmann(xp.abs(gaps), factor.temperature), 0)
    weights = xp.cumprod(join([np.ones((1, 1)), ratios]), axis=1)
    return weights[:, :levels] / weights.sum(1, keepdims=True)


def _mode(model: Model, name: str) -> Mode:
    if not isinstance(model, Network):
        raise InputError(f"state.{name}: a System has no frequencies to set a temperature by; give an occupation")
    return model[name]

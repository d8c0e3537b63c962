"""Checks on the numbers and names that a model is built from. Traced numbers pass unseen."""

import contextlib
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxboson.errors import InputError, brief, unknown, warn
from jaxboson.trees import Number, is_traced

_SLIP_GHZ = 1e3
_SLIP_NS = 1e-4
_REMEDIES = {
    "GHz": "frequencies are in GHz, so 5e9 Hz is 5.0 and 20 MHz is 0.02",
    "ns": "times are in ns, so 50 µs is 50e3",
    "K": "temperatures are in K, so 40 mK is 0.04",
    "Φ₀": "flux is in flux quanta, so 200 mΦ₀ is 0.2",
    "/ns": "rates are per ns, so 1/(50 µs) is 2e-5",
}


def real(value: Any, key: str, *, least: float | None = None, positive: bool = False) -> Number:
    """`value` as a finite float, or as an array of them."""
    if type(value) is float and 0 < value < np.inf and value >= (least or 0):  # the usual case, and quick
        return value
    if is_traced(value):
        return value
    _refuse_what_would_be_dropped(value, key)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{key} must be a real number, in GHz, ns, K or radians, not {brief(value)}")
    if not np.isfinite(array).all():
        raise InputError(f"{key} is NaN or infinite; give a finite number")
    if positive and (array <= 0).any():
        raise InputError(f"{key} must be positive, not {array.min():g}")
    if least is not None and (array < least).any():
        raise InputError(f"{key} must not be {'negative' if least == 0 else f'below {least:g}'}: {array.min():g}")
    return array.astype(float) if array.ndim else float(array)


def unit_of(value: Any) -> str | None:
    """That of a quantity of pint or astropy."""
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        return format(value.units, "~")
    return str(value.unit) if hasattr(value, "to_value") else None


def _refuse_what_would_be_dropped(value: Any, key: str) -> None:
    """NumPy would take the numbers alone."""
    if np.ma.is_masked(value):
        raise InputError(f"{key} has masked entries; leave them out, or fill them in")
    if unit := unit_of(value):
        raise InputError(f"{key} has the unit {unit}; give a plain number in GHz, ns, K or radians")


def frequency(value: Any, key: str, **limits: Any) -> Number:
    value = real(value, key, **limits)
    if not is_traced(value) and np.max(np.abs(value), initial=0) >= _SLIP_GHZ:
        raise InputError(f"{key} is {np.max(np.abs(value)):g} GHz, a likely unit slip: {_REMEDIES['GHz']}")
    return value


def time(value: Any, key: str, **limits: Any) -> Number:
    value = real(value, key, **limits)
    if not is_traced(value) and 0 < np.max(np.abs(value), initial=0) < _SLIP_NS:
        raise InputError(f"{key} is {np.max(np.abs(value)):g} ns, a likely unit slip: {_REMEDIES['ns']}")
    return value


def likely(value: Any, key: str, unit: str, slips: tuple[float, float]) -> None:
    """Warns where every value's size lies between these, as a slip of units leaves it. Such a model still runs."""
    if value is None or is_traced(value):
        return
    sizes = np.abs(value)
    if sizes.size and np.all((slips[0] <= sizes) & (sizes < slips[1])):
        warn([f"{key} is {np.max(sizes):g} {unit}, a likely unit slip: {_REMEDIES[unit]}"])


def amplitudes(value: Any, key: str) -> Number:
    """`value` as a finite complex array."""
    if is_traced(value):
        return value
    _refuse_what_would_be_dropped(value, key)
    try:
        array = np.asarray(value, complex)
    except (TypeError, ValueError):
        raise InputError(f"{key} must be numbers in rows of equal length, not {brief(value)}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{key} holds NaN or infinity; give finite numbers")
    return array


def single(value: Any, key: str) -> Any:
    if np.ndim(value):
        raise InputError(f"{key} must be one number, not {brief(value)}")
    return value


def flags(owner: Any, *keys: str) -> None:
    for key in keys:
        if not isinstance(value := getattr(owner, key), numbers.Integral | np.bool_ | None):
            raise InputError(f"{key} must be true or false, not {brief(value)}")


def table(value: Any, key: str) -> Mapping[str, Any]:
    if isinstance(value, list | tuple | Iterator):
        with contextlib.suppress(TypeError, ValueError):
            value = dict(value)
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise InputError(f"{key} must be a dictionary with names as its keys, not {brief(value)}")
    return value


def whole(value: Any, key: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{key} must be a whole number from {least} to {most:,}, not {brief(value)}")
    return int(value)


def choice(value: Any, key: str, known: Iterable[str]) -> str:
    """The one of `known` that `value` spells, whatever its case."""
    for option in (known := list(known)):
        if isinstance(value, str) and value.strip().lower().replace("_", "-") == option.lower():
            return option
    raise unknown(key, value, known)


def name(value: Any, key: str) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"\w[\w-]*", value):
        raise InputError(f"{key} must be letters, digits, '_' and '-', such as 'q0', not {brief(value)}")
    return value


def distinct(names: Iterable[str], what: str) -> None:
    seen = set()
    for entry in names:
        if entry in seen:
            raise InputError(f"{what} {entry!r} is repeated; give each once")
        seen.add(entry)


def among(names: Iterable[str], modes: Iterable[str], key: str) -> None:
    for entry in names:
        if entry not in modes:
            raise InputError(f"{key}: {unknown('mode', entry, modes)}")

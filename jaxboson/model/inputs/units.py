"""Quantities as people type them, converted to GHz, ns, K, radians and GB."""

import math
import re
from decimal import Decimal
from typing import Any

from jaxboson.algebra.parser import plain
from jaxboson.errors import InputError, brief

_POWERS = {
    "GHz": {"Hz": -9, "kHz": -6, "MHz": -3, "GHz": 0},
    "ns": {"ps": -3, "ns": 0, "us": 3, "ms": 6, "s": 9},
    "K": {"uK": -6, "mK": -3, "K": 0},
    "rad": {"rad": 0, "deg": 0},
    "": {"": 0},
    "GB": {"MB": -3, "GB": 0, "TB": 3},
}
_KINDS = {
    "GHz": "a frequency",
    "ns": "a time",
    "K": "a temperature",
    "rad": "an angle",
    "": "a bare number",
    "GB": "a memory size",
}
_SPELLINGS = {"°": "deg", "º": "deg", "degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad"}
_MILLI_OR_MEGA = ("mHz", "Ms", "MK", "Mk")
_QUANTITY = re.compile(r"([+-]?) ?((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?) *([^0-9 .].*)?")


def quantity(given: Any, unit: str) -> float:
    """`given` in this unit. A bare number passes only if it is 0, or an angle in radians."""
    example = f'such as "5 {unit}"' if unit else "such as 0.2"
    if isinstance(given, bool) or not isinstance(given, int | float | str) or len(str(given)) > 100:
        raise InputError(f"expected {_KINDS[unit]}, {example}, not {brief(given)}")
    text = re.sub(r"(?<=[0-9])_(?=[0-9])", "", plain(str(given)))
    if "," in text:
        raise InputError(
            f"the comma in {brief(given)} may be a decimal point or mark thousands; use a point, or nothing"
        )
    if re.match(r"[+-]?(nan|inf)", text, re.IGNORECASE):
        raise InputError(f"{brief(given)} is NaN or infinite; give a finite number, or leave the key out")
    found = _QUANTITY.fullmatch(text)
    if not found:
        raise InputError(f"{brief(given)} is not a number with a unit, {example}")
    number = Decimal(found[1] + found[2])
    if found[3] and not unit:
        raise InputError(f"{brief(given)} has a unit, but a bare number is due; a flux is in flux quanta, such as 0.2")
    if found[3] is None and number != 0 and unit not in ("rad", ""):
        raise InputError(f'the bare number {text} has no unit; write it with one, as in "{text} {unit}"')
    name = _unit(found[3] or unit, unit)
    # Scaling in decimal makes "5e9 Hz" and "5 GHz" the same float.
    value = float(number.scaleb(_POWERS[unit][name]))
    if not math.isfinite(value):
        raise InputError(f"{brief(given)} is infinite; give a finite number")
    return math.radians(value) if name == "deg" else value


def _unit(typed: str, unit: str) -> str:
    if typed in _MILLI_OR_MEGA:
        raise InputError(f"the unit {typed} is ambiguous between milli and mega; use {', '.join(_POWERS[unit])}")
    spelt = re.sub("[µμ]", "u", typed.lower())
    spelt = _SPELLINGS.get(spelt, re.sub("secs?$", "s", spelt))
    for base, names in _POWERS.items():
        for name in (name for name in names if name.lower() == spelt):
            if base == unit:
                return name
            raise InputError(
                f"the unit {typed} is {_KINDS[base]}, but {_KINDS[unit]} is due: {', '.join(_POWERS[unit])}"
            )
    raise InputError(f"unknown unit {brief(typed)}; use {', '.join(_POWERS[unit])}")

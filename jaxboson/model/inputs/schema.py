"""What every table of an experiment file is made of: quantities with units, and errors that name the wrong key."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ValidationError,
    ValidationInfo,
    create_model,
    model_validator,
)

from jaxboson.algebra.parser import plain
from jaxboson.errors import InputError, brief, unknown
from jaxboson.model.inputs import checks
from jaxboson.model.inputs.units import quantity

MAX_POINTS = 10_000_000
"""Of a range, or of a sweep."""


def listed(value: Any) -> Any:
    """One entry may stand for a list of it, as `[mode]` for `[[mode]]`."""
    return value if isinstance(value, list) else [value]


def _plain_number(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError(f"expected a number, not {brief(value)}")
    return plain(value) if isinstance(value, str) else value


def complex_number(value: Any) -> complex:
    parts = value if isinstance(value, list) and len(value) == 2 else [value]
    try:
        return complex(*(float(_plain_number(part)) for part in parts))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"expected a number or [re, im], not {brief(value)}") from None


def _carrier(value: Any) -> Any:
    """Text that starts as a number is a frequency, and any other a mode's name."""
    named = isinstance(value, str) and re.fullmatch(r"[^\W\d][\w-]*", plain(value))
    return plain(value) if named else quantity(value, "GHz")


def _size(value: Any, info: ValidationInfo) -> float:
    """A frequency, or a bare number in a table whose kind is flux."""
    return quantity(value, "" if plain(str(info.data.get("kind"))).lower() == "flux" else "GHz")


Frequency = Annotated[float, BeforeValidator(functools.partial(quantity, unit="GHz"))]
Time = Annotated[float, BeforeValidator(functools.partial(quantity, unit="ns"))]
Temperature = Annotated[float, BeforeValidator(functools.partial(quantity, unit="K"))]
Angle = Annotated[float, BeforeValidator(functools.partial(quantity, unit="rad"))]
Memory = Annotated[float, BeforeValidator(functools.partial(quantity, unit="GB"))]
Flux = Annotated[float, BeforeValidator(functools.partial(quantity, unit=""))]
Size = Annotated[Any, AfterValidator(_size)]
Carrier = Annotated[Any, BeforeValidator(_carrier)]
Real = Annotated[float, BeforeValidator(_plain_number)]
Whole = Annotated[int, BeforeValidator(_plain_number)]
Complex = Annotated[Any, BeforeValidator(complex_number)]
Names = Annotated[list[str], BeforeValidator(listed)]


class Table(BaseModel):
    """Keys are read whatever their case; a key that is left out keeps the Python default."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, dict):
            raise InputError(f"expected one table with the keys {', '.join(cls.model_fields)}, not {brief(given)}")
        table = {}
        for key, value in given.items():
            name = key.strip().lower().replace("-", "_")
            if name in table:
                raise InputError(f"the key {name} is repeated in different spellings; give it once")
            if name not in cls.model_fields:
                if name in (info.context or ()):
                    raise InputError(f"{key} is a top-level key; move it above the first table")
                raise unknown("key", key, cls.model_fields)
            table[name] = value
        return table

    def given(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in type(self).model_fields if key in self.model_fields_set}


T = TypeVar("T", bound=Table)
_RANGE: dict[str, Any] = {"from": (Any, ...), "to": (Any, ...), "count": (Whole, ...)}
Range = create_model("Range", __base__=Table, **_RANGE)


def validated(table: type[T], given: Any) -> T:
    """The table, or an error that names each wrong key. Entries of a list are counted from 1."""
    try:
        return table.model_validate(given, context=table.model_fields)  # so that a misplaced key is recognised
    except ValidationError as failure:
        problems = []
        for error in failure.errors()[:5]:
            where = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"])
            if error["type"] == "value_error":
                cause = str(error["ctx"]["error"])
            elif error["type"] == "missing":
                cause = "this key is missing; add it"
            else:
                cause = f"{error['msg'].replace('Input', 'it')}, not {brief(error['input'])}"
            problems.append(f"{where[1:]}: {cause}" if where else cause)
        raise InputError("\n  ".join(problems)) from None


@contextlib.contextmanager
def within(where: str) -> Iterator[None]:
    """An error inside it says where in the file it is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def quantities(given: Any, unit: str, key: str) -> list[float] | np.ndarray:
    """From a list of them, from one, or from { from, to, count }."""
    with within(key):
        if not isinstance(given, dict):
            return [quantity(entry, unit) for entry in listed(given)]
        span = validated(Range, given).given()
        count = checks.whole(span["count"], "count", 1, MAX_POINTS)
        first, last = quantities([span["from"], span["to"]], unit, "from, to")
        return np.linspace(first, last, count)

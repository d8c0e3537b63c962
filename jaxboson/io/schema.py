"""The experiment file's tables and keys."""

import functools
import re
from typing import Annotated, Any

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
from jaxboson.model.units import quantity


def _listed(value: Any) -> Any:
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
Names = Annotated[list[str], BeforeValidator(_listed)]


class Table(BaseModel):
    """Keys are read whatever their case; a key that is left out keeps the Python default."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise InputError(f"expected one table with the keys {', '.join(cls.model_fields)}, not {brief(given)}")
        table = {}
        for key, value in given.items():
            name = key.strip().lower().replace("-", "_")
            if name in table:
                raise InputError(f"the key {name} is repeated in different spellings; give it once")
            if name not in cls.model_fields:
                if cls is not Document and name in Document.model_fields:
                    raise InputError(f"{key} is a top-level key; move it above the first table")
                raise unknown("key", key, cls.model_fields)
            table[name] = value
        return table

    def given(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in type(self).model_fields if key in self.model_fields_set}


class Mode(Table):
    name: str
    frequency: Frequency | None = None
    anharmonicity: Frequency | None = None
    levels: Whole | None = None
    t1: Time | None = None
    t2: Time | None = None
    temperature: Temperature | None = None
    dissipator: str | None = None
    energies: list[Frequency] | None = None
    charge: list[list[Complex]] | None = None
    ej: Frequency | None = None
    ec: Frequency | None = None
    asymmetry: Real | None = None
    flux: Flux | None = None


class Coupling(Table):
    modes: list[str]
    strength: Frequency
    name: str | None = None
    counter_rotating: bool | None = None


class Device(Table):
    configuration: str
    properties: str | None = None
    levels: Whole | None = None
    qubits: list[Any] | None = None


class Pulse(Table):
    name: str | None = None
    mode: str
    shape: str
    duration: Time | None = None
    kind: str | None = None
    amplitude: Size
    start: Time | None = None
    carrier: Carrier | None = None
    phase: Angle | None = None
    drag: Time | None = None
    rise: Time | None = None
    sigma: Time | None = None
    samples: list[Complex] | None = None
    after: Names | None = None
    delay: Time | None = None
    counter_rotating: bool | None = None


class Settling(Table):
    height: Real
    time: Time


class Line(Table):
    name: str | None = None
    mode: str
    kind: str | None = None
    settling: Annotated[list[Settling], BeforeValidator(_listed)] = []
    crosstalk: dict[str, Complex] | None = None


class Noise(Table):
    name: str | None = None
    mode: str
    kind: str | None = None
    static: Size = None
    pink: Size = None
    band: list[Frequency] | None = None


class Factor(Table):
    """One mode's coherent or thermal state."""

    coherent: Complex = None
    thermal: Temperature | None = None
    occupation: Real | None = None


class Series(Table):
    state: Any = None
    times: Any = None


class Operator(Table):
    observable: str
    levels: Whole
    factored: bool | None = None


class Expect(Series):
    observables: Any
    frame: str | None = None
    basis: str | None = None


class Density(Series):
    modes: Names
    levels: Whole | list[Whole] | None = None
    frame: str | None = None
    basis: str | None = None


class Steady(Table):
    observables: Any


class Correlate(Series):
    later: str
    earlier: str
    start: Time | None = None
    response: bool | None = None


class Gate(Table):
    qubits: Names
    target: Any
    virtual_z: bool | None = None
    basis: str | None = None
    frame: Any = None
    budget: bool | None = None
    channel: bool | None = None


class Readout(Table):
    qubit: str
    resonator: str
    efficiency: Real | None = None
    max_photons: Real | None = None


class LayerGate(Table):
    qubits: Names
    target: Any


class Layer(Table):
    gates: Any
    virtual_z: bool | None = None
    resolution: Frequency | None = None
    channel: bool | None = None


_RANGE: dict[str, Any] = {"from": (Any, ...), "to": (Any, ...), "count": (Whole, ...)}
Range = create_model("Range", __base__=Table, **_RANGE)


class Optimize(Table):
    parameters: Names
    objective: str | None = None
    offsets: dict[str, Any] | None = None
    bounds: dict[str, Any] | None = None
    penalties: dict[str, Real] | None = None
    method: str | None = None
    steps: Whole | None = None
    starts: Whole | None = None


class Fit(Table):
    data: str
    parameters: Names
    scale: bool | None = None
    bounds: dict[str, Any] | None = None
    starts: Whole | None = None
    steps: Whole | None = None


class Document(Table):
    duration: Time | None = None
    tolerance: Real | None = None
    residual: str | None = None
    max_excitations: Whole | None = None
    precision: str | None = None
    seed: Whole | None = None
    memory: Memory | None = None
    devices: Whole | None = None
    cluster: Whole | None = None
    device: Device | None = None
    mode: Annotated[list[Mode], BeforeValidator(_listed)] = []
    coupling: Annotated[list[Coupling], BeforeValidator(_listed)] = []
    pulse: Annotated[list[Pulse], BeforeValidator(_listed)] = []
    line: Annotated[list[Line], BeforeValidator(_listed)] = []
    noise: Annotated[list[Noise], BeforeValidator(_listed)] = []
    operator: Operator | None = None
    expect: Expect | None = None
    correlate: Correlate | None = None
    gate: Gate | None = None
    entropy: Series | None = None
    density: Density | None = None
    layer: Layer | None = None
    steady: Steady | None = None
    readout: Readout | None = None
    optimize: Optimize | None = None
    fit: Fit | None = None
    sweep: dict[str, Any] | None = None


def validated(table: Any, given: Any) -> Any:
    """The table, or an error that names each wrong key. Entries of a list are counted from 1."""
    try:
        return table.model_validate(given)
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

"""The experiment file's tables and keys. Each task brings its own table."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, create_model

from jaxboson.model.inputs.schema import (
    Angle,
    Carrier,
    Complex,
    Flux,
    Frequency,
    Memory,
    Names,
    Real,
    Size,
    Table,
    Temperature,
    Time,
    Whole,
    listed,
)
from jaxboson.tasks.catalogue import TASKS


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
    ng: Real | None = None
    el: Frequency | None = None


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
    frequency: Any = None
    anharmonicity: Any = None
    strength: Any = None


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
    settling: Annotated[list[Settling], BeforeValidator(listed)] = Field(default=[])
    crosstalk: dict[str, Complex] | None = None


class Noise(Table):
    name: str | None = None
    mode: str
    kind: str | None = None
    static: Size = None
    pink: Size = None
    band: list[Frequency] | None = None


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
    cable_delay: bool | None = None
    bounds: dict[str, Any] | None = None
    starts: Whole | None = None
    steps: Whole | None = None


class _SettingsAndModel(Table):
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
    mode: Annotated[list[Mode], BeforeValidator(listed)] = Field(default=[])
    coupling: Annotated[list[Coupling], BeforeValidator(listed)] = Field(default=[])
    pulse: Annotated[list[Pulse], BeforeValidator(listed)] = Field(default=[])
    line: Annotated[list[Line], BeforeValidator(listed)] = Field(default=[])
    noise: Annotated[list[Noise], BeforeValidator(listed)] = Field(default=[])


_TASKS: dict[str, Any] = {name: (table | None, None) for name, table in TASKS.items()}
Document = create_model(
    "Document",
    __base__=_SettingsAndModel,
    **_TASKS,
    optimize=(Optimize | None, None),
    fit=(Fit | None, None),
    sweep=(dict[str, Any] | None, None),
)

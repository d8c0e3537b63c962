"""What the user asks of the solver."""

from dataclasses import dataclass

from jaxboson.errors import InputError
from jaxboson.model.inputs import checks
from jaxboson.solver.loss.catalogue import NAMES
from jaxboson.trees import assign


@dataclass(frozen=True)
class Settings:
    tolerance: float = 1e-4
    residual: str = "auto"
    max_excitations: int | None = None
    precision: str | None = None
    seed: int = 0
    memory: float | None = None
    devices: int | None = None
    cluster: int | None = None

    def __post_init__(self) -> None:
        assign(
            self,
            tolerance=checks.single(checks.real(self.tolerance, "tolerance", positive=True), "tolerance"),
            residual=checks.choice(self.residual, "residual", ("auto", *NAMES)),
            seed=checks.whole(self.seed, "seed", 0, 2**31 - 1),
        )
        if self.tolerance >= 1:
            raise InputError("tolerance must be below 1; it is an error such as 1e-4")
        if self.max_excitations is not None:
            assign(self, max_excitations=checks.whole(self.max_excitations, "max_excitations", 0, 10**6))
        if self.precision is not None:
            assign(self, precision=checks.choice(self.precision, "precision", ("double", "single")))
        if self.memory is not None:
            assign(self, memory=checks.single(checks.real(self.memory, "memory", positive=True), "memory"))
        if self.devices is not None:
            assign(self, devices=checks.whole(self.devices, "devices", 1, 10**6))
        if self.cluster is not None:
            assign(self, cluster=checks.whole(self.cluster, "cluster", 1, 10**6))

"""The unit of each path. "NAME.KEY" is a network's number, a name is a `System`'s, and "duration" is the final time."""

from jaxboson.model.network import Network
from jaxboson.model.system import Model

UNITS = (
    dict.fromkeys(("frequency", "anharmonicity", "strength", "amplitude", "carrier", "energies", "ej", "ec"), "GHz")
    | dict.fromkeys(("el", "static", "pink", "band"), "GHz")
    | dict.fromkeys(("t1", "t2", "duration", "start", "delay", "drag", "rise", "sigma", "time"), "ns")
    | dict.fromkeys(("samples", "asymmetry", "flux", "ng", "height", "crosstalk"), "")
    | {"temperature": "K", "phase": "rad"}
)


def key_of(path: str) -> str:
    """One of `UNITS`, or "" for a number that the user has named."""
    key = "crosstalk" if ".crosstalk." in path else path.rpartition(".")[2].strip().lower()
    return key if key in UNITS and ("." in path or path == "duration") else ""


def unit_in(part: object, key: str) -> str:
    """The size of a pulse or of noise is a bare number where it is a flux."""
    in_flux = key in ("amplitude", "static", "pink") and getattr(part, "kind", None) == "flux"
    return "" if in_flux else UNITS.get(key, "")


def unit_of(path: str, model: Model | None) -> str:
    name = path.partition(".")[0]
    parts = (*model.pulses, *model.noise) if isinstance(model, Network) else ()
    part = next((part for part in parts if vars(part)["name"] == name), None)
    return unit_in(part, key_of(path))


def labelled(path: str, model: Model | None) -> str:
    """With its unit, for a table or an axis."""
    unit = unit_of(path, model)
    return f"{path} ({unit})" if unit else path

"""Results in .npz files."""

import dataclasses
from typing import Any

import numpy as np

from jaxboson import files
from jaxboson.algebra.monomial import Factor
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.results.fields import Fields
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import Sparse
from jaxboson.tasks.evolved import EvolvedOperator

FORMAT = 3
"""A field that an older format lacks keeps its default."""
_BASIS = ("modes", "levels", "cap", "given")
"""That of a whole operator is a box."""


def save(result: Fields, path: files.PathLike) -> None:
    """The model is left out: the experiment's text holds it."""
    content = {f.name: getattr(result, f.name) for f in dataclasses.fields(result) if f.name != "model"}
    content["operator"] = _flatten(result.operator)
    files.write_archive(path, "result", FORMAT, _on_host(content))


def load(path: files.PathLike) -> dict[str, Any]:
    content = files.read_archive(path, "result", FORMAT)
    content["modes"] = content.get("modes") and tuple(map(tuple, content["modes"]))
    return content | {"warnings": tuple(content["warnings"]), "operator": _restore(content["operator"])}


def _on_host(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _on_host(entry) for key, entry in value.items()}
    return np.asarray(value) if hasattr(value, "__array__") else value


def _flatten(operator: Any) -> dict[str, Any] | None:
    if operator is None:
        return None
    if isinstance(operator, Polynomial):
        return {
            "monomials": list(operator.terms),
            "coefficients": np.array(list(operator.terms.values()), complex),
        }
    arrays = {"source": operator.weights.source, "weight": operator.weights.weight, "gx": operator.gx}
    basis = {key: getattr(operator._basis, key) for key in _BASIS}
    return arrays | {"residual": operator.residual, "basis": basis}


def _restore(content: dict[str, Any] | None) -> Any:
    if content is None:
        return None
    if "monomials" in content:
        monomials = (tuple(Factor(*factor) for factor in monomial) for monomial in content["monomials"])
        return Polynomial(dict(zip(monomials, content["coefficients"].tolist(), strict=True)))
    basis: Any = (tuple(v) if isinstance(v, list) else v for v in map(content["basis"].get, _BASIS))
    return EvolvedOperator(
        Basis(*basis), Sparse(content["source"], content["weight"]), content["gx"], content["residual"]
    )

"""Experiment files against results from QuTiP's whole master equation (vern9, rtol 1e-10 or less)."""

import json
import re

import numpy as np
import pytest

import jaxboson as jb
from benchmarks import work
from tests.folders import CASES
from tests.marks import few_levels

SCALARS = ("fidelity", "leakage", "transfer", "process_fidelity", "flip", "assignment_error")
QUICK = ("1-", "3-vacuum", "3-warm", "4-idle", "9-", "11-l", "11-p", "11-s", "12-", "13-")


def cases():
    names = sorted(path.stem for path in CASES.glob("*.toml") if ".reference" not in path.name)
    return [pytest.param(name, marks=() if name.startswith(QUICK) else pytest.mark.slow) for name in names]


def complex_values(found):
    values = found["values"]
    return np.array(list(values.values()) if isinstance(values, dict) else values) @ [1, 1j]


@pytest.mark.parametrize("name", cases())
@few_levels
def test_case(name):
    experiment = jb.load(CASES / f"{name}.toml")
    result = experiment.run()
    found = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    check_answer(name, experiment, found)
    if name in work.CASE_JOBS:
        assert work.departures(name, result) == {}


def check_answer(name, experiment, found):
    if experiment.optimize:
        goal = re.search(r"infidelity (\S+) or less", (CASES / f"{name}.toml").read_text())[1]
        assert 1 - found["fidelity"] <= float(goal)
        return
    wanted = json.loads((CASES / f"{name}.json").read_text())
    if "crossings" in wanted:
        for crossing, own in zip(wanted["crossings"], found["crossings"], strict=True):
            assert {key: own[key] for key in crossing} == pytest.approx(crossing, rel=1e-3)
        return
    if "shifts" in wanted:
        error = np.abs(np.subtract(found["shifts"], wanted["shifts"])).max()
        error = (
            max(error, np.abs(complex_values(found) - complex_values(wanted)).max()) if "values" in wanted else error
        )
    elif "values" not in wanted:
        error = max(np.abs(np.subtract(found[key], wanted[key])).max() for key in SCALARS if key in wanted)
        error = max([error, *(abs(found["pauli"][string] - rate) for string, rate in wanted.get("pauli", {}).items())])
        rates = [found.get("rates", {}), wanted.get("rates", {})]
        error = max([error, *(abs(rates[0].get(key, 0) - rates[1].get(key, 0)) for key in rates[0] | rates[1])])
        error = max(error, abs(found["snr"] / wanted["snr"] - 1)) if "snr" in wanted else error
    else:
        ours, theirs = complex_values(found), complex_values(wanted)
        assert ours.shape == theirs.shape
        error = np.abs(ours - theirs).max()
        error = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) if found["task"] == "operator" else error
    assert error <= experiment.tolerance
    assert error <= 2 * sum(found["error"].values()) + 1e-9
    if "times" in wanted:
        np.testing.assert_allclose(found["times"], wanted["times"], atol=1e-9)

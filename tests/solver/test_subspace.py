"""Kets in the span of the low eigenstates, against QuTiP's values and against the bare basis."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxboson as jb
from jaxboson.planning.steps import subspace
from jaxboson.solver.subspace.galerkin import Projection
from tests import wider
from tests.marks import few_levels

CASE = Path(__file__).parents[1] / "cases" / "18-tunable-coupler.toml"


@pytest.fixture
def projected(monkeypatch):
    """Makes the planner take a subspace however small the job. Gives the errors of the evolutions there."""
    errors = []
    error = Projection.error

    def recorded(self, probe, kets, final=None):
        found = error(self, probe, kets, final)
        errors.extend([] if final is None else [found])
        return found

    monkeypatch.setattr(Projection, "error", recorded)
    monkeypatch.setattr(subspace, "_LEAST_SAVING", -np.inf)
    return errors


def in_the_bare_basis(experiment, monkeypatch):
    monkeypatch.setattr(subspace, "with_subspace", lambda trial, grid: grid)
    return experiment.run()


def gate(shape="flattop", t1=None, tolerance=1e-4, **pulse):
    frequencies = {"a": 5.0, "c": 6.6, "b": 4.85}
    modes = [jb.Mode(name, f, -0.2, levels=5, t1=t1) for name, f in frequencies.items()]
    couplings = [jb.Coupling((name, "c"), 0.09, counter_rotating=True) for name in "ab"]
    flux = jb.Pulse("c", shape, 24, -1.3, kind="detuning", name="z", **pulse)
    task = jb.Gate(["a", "b"], "CZ", virtual_z=True, budget=bool(t1))
    return jb.Experiment(jb.Network(modes, couplings, [flux]), task, tolerance=tolerance)


def test_a_cz_through_a_tunable_coupler_takes_one_run(projected):
    result = jb.load(CASE).run()
    wanted = json.loads(CASE.with_suffix(".json").read_text())
    assert (result.fidelity, result.leakage) == pytest.approx((wanted["fidelity"], wanted["leakage"]), abs=2e-5)
    assert projected and result.stats["runs"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "sweep", [{"z.amplitude": [-1.4, -1.2, 0.0], "z.duration": [20, 24]}, {"b.frequency": [4.84, 4.85, 4.87]}]
)
@few_levels
def test_the_points_of_a_sweep_share_one_span(sweep, projected, monkeypatch):
    experiment = dataclasses.replace(gate(rise=8), sweep=sweep)
    found = experiment.run()
    wanted = in_the_bare_basis(dataclasses.replace(experiment, tolerance=1e-6), monkeypatch)
    np.testing.assert_allclose([found.fidelity, found.leakage], [wanted.fidelity, wanted.leakage], atol=1e-4)
    assert np.max(projected[-1]) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("t1", [1e8, 3e4])
@few_levels
def test_weak_loss_is_the_same_in_a_span(t1, projected, monkeypatch):
    experiment = gate(rise=8, t1=t1)
    found = experiment.run()
    wanted = in_the_bare_basis(experiment, monkeypatch)
    assert found.fidelity == pytest.approx(wanted.fidelity, abs=5e-5)
    assert found.budget == pytest.approx(wanted.budget, abs=5e-5, rel=1e-3)
    assert found.error["residual"] == pytest.approx(wanted.error["residual"], rel=0.01)
    assert projected


@pytest.mark.slow
@few_levels
def test_a_span_that_is_left_gives_way_to_the_bare_basis(projected, monkeypatch):
    """The edges are so steep that they make pairs of quanta, whose energies the span has wrong."""
    experiment = gate(rise=1.2, tolerance=2e-8)
    found = experiment.run()
    assert np.max(projected) > 2e-9
    assert found.fidelity == in_the_bare_basis(experiment, monkeypatch).fidelity


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "more"), [("square", {}), ("cosine", {"carrier": 11.6})])
@few_levels
def test_a_pulse_that_jumps_or_pumps_pairs_is_not_tried(shape, more, projected):
    gate(shape, tolerance=1e-2, **more).run()
    assert not projected


@pytest.mark.slow
def test_derivatives_in_a_span_and_its_limit(double, monkeypatch):
    experiment = dataclasses.replace(jb.load(CASE), tolerance=3e-4)
    plan = experiment.plan()
    point = {path: experiment.model[path] for path in ("z.amplitude", "z.duration", "z.rise", "q0.ej")}
    value_and_slopes = jax.jit(jax.value_and_grad(lambda point: experiment.replace(point).solve(plan).leakage))
    slopes = value_and_slopes(point)[1]
    assert plan._recipe.grid.subspace
    assert np.isnan(value_and_slopes(point | {"z.rise": 0.3})[0])

    exact = dataclasses.replace(experiment, tolerance=2e-5)
    for path, number in point.items():
        above, below = (exact.replace({path: number * (1 + sign * 1e-4)}).run().leakage for sign in (1, -1))
        assert slopes[path] == pytest.approx((above - below) / (2e-4 * number), rel=5e-3), path


@pytest.mark.slow
@few_levels
def test_a_span_is_traced_in_single_precision_and_lowers_for_a_tpu(projected):
    experiment = gate(rise=8, tolerance=2e-3)
    plan = experiment.plan()

    def leakage(amplitude):
        return experiment.replace({"z.amplitude": amplitude}).solve(plan).leakage

    assert plan._recipe.grid.subspace
    assert jax.jit(leakage)(-1.4) == pytest.approx(experiment.replace({"z.amplitude": -1.4}).run().leakage, abs=2e-3)
    text = jax.export.export(jax.jit(jax.grad(leakage)), platforms=["tpu"])(-1.4).mlir_module()
    assert "f64" not in text


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 5])
def test_the_accuracy_study_reaches_a_span(seed, monkeypatch):
    grids = []
    with_subspace = subspace.with_subspace
    monkeypatch.setattr(subspace, "with_subspace", lambda *given: grids.append(with_subspace(*given)) or grids[-1])
    wider.draw("coupler", seed)[0].run()
    assert grids[-1].subspace

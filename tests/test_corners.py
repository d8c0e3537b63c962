"""Degenerate and unusual experiments, each with a closed form."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxboson as jb
from jaxboson.planning import trial

pytestmark = pytest.mark.slow
DECAYING = jb.Network([jb.Mode("q", 5.0, levels=2, t1=100.0)])
RABI = jb.Network([jb.Mode("q", 5.0, levels=2)], [], [jb.Pulse("q", "square", 10, 0.02, name="x")])


@pytest.mark.parametrize("residual", ["diagonal", "first-order", "sampled", "low-rank", "full"])
@pytest.mark.parametrize("t1", [None, 1e12])
def test_every_residual_is_exact_as_the_loss_vanishes(residual, t1, monkeypatch):
    used, solve = set(), trial.solve

    def noted(lowered, treatment, *rest):
        used.add(treatment.name)
        return solve(lowered, treatment, *rest)

    monkeypatch.setattr(trial, "solve", noted)
    model = dataclasses.replace(RABI, modes=[jb.Mode("q", 5.0, levels=2, t1=t1)])
    times = np.array([7.0, 0.0, 7.0, 12.0])
    result = jb.Experiment(model, jb.Expect(["n(q)", "2", "n(q) - n(q)"], times=times), residual=residual).run()
    assert (residual if t1 else "none") in used
    wanted = [np.sin(0.02 * np.pi * times.clip(max=10)) ** 2, np.full(4, 2), np.zeros(4)]
    np.testing.assert_allclose(list(result.values.values()), wanted, atol=1e-4)
    assert result.residual == residual


def test_saved_times_change_no_result():
    few, many = (jb.Experiment(RABI, jb.Expect("a(q)", times=count), tolerance=1e-7).run() for count in (1, 1001))
    assert many.values["a(q)"][-1] == pytest.approx(few.values["a(q)"][0], abs=1e-7)


def test_no_time_and_no_excitations():
    result = jb.Experiment(DECAYING, jb.Expect("a(q)*adag(q)"), duration=0, max_excitations=0).run()
    assert result.values["a(q)*adag(q)"][0] == pytest.approx(1)


def test_sweep_of_an_operator_over_the_final_time():
    times = np.array([30.0, 10.0, 0.0])
    result = jb.Experiment(DECAYING, jb.Operator("n(q)"), sweep=jb.Sweep({"duration": times})).run()
    np.testing.assert_allclose(result.values[:, 1, 1], np.exp(-times / 100), atol=1e-4)
    assert "‖A(T)‖" in repr(result)


@pytest.mark.parametrize("residual", ["sampled", "first-order"])
def test_sweep_of_a_correlation(residual):
    t1, task = np.array([[1e3], [2e3]]), jb.Correlate("n(q)", "n(q)", state={"q": 1}, start=2.0, times=3)
    points = jb.Sweep({"q.t1": t1[:, 0]})
    result = jb.Experiment(DECAYING, task, duration=6, residual=residual, sweep=points).run()
    np.testing.assert_allclose(result.values, np.exp(-result.times / t1), atol=1e-4)


def test_sweep_of_samples_in_single_precision():
    model = dataclasses.replace(RABI, pulses=[jb.Pulse("q", "samples", 10, 0.02, name="x", samples=[1, 1])])
    points = jb.Sweep({"x.samples": [[1, 0], [0.5j, 1j]]})
    result = jb.Experiment(model, jb.Gate("q", "I"), sweep=points, precision="single").run()
    np.testing.assert_allclose(result.fidelity, (1 + 2 * np.cos(0.1 * np.pi * np.array([1, 1.5])) ** 2) / 3, atol=1e-4)


@pytest.mark.filterwarnings("ignore:the residual error")
def test_diagonal_residual_is_exact_for_an_idle_qubits_gate():
    result = jb.Experiment(DECAYING, jb.Gate("q", "I"), duration=50, residual="diagonal").run()
    assert result.fidelity == pytest.approx((3 + np.exp(-0.5) + 2 * np.exp(-0.25)) / 6, abs=1e-4)


def test_counter_rotating_resonators_have_the_normal_mode_frequencies():
    model = jb.Network([jb.Mode("u", 4.0), jb.Mode("v", 5.0)], [jb.Coupling(("u", "v"), 0.2, counter_rotating=True)])
    wanted = np.sqrt(20.5 + np.array([-1, 1]) * np.sqrt(4.5**2 + 4 * 0.04 * 20))
    np.testing.assert_allclose(list(jb.dressed_frequencies(model).values()), wanted, atol=1e-9)


def test_levels_that_reach_the_top_of_the_ladder_warn():
    model = jb.Network([jb.Mode("q", 1.0, -0.4)], [], [jb.Pulse("q", "square", 3, 0.8)])
    with pytest.warns(jb.ToleranceWarning, match="tolerance.*turns over"):
        assert jb.Experiment(model, jb.Expect("n(q)")).run().levels == {"q": 4}


def test_gradient_by_frequency_and_anharmonicity_of_an_expectation_value(double):
    model = jb.Network([jb.Mode("q", 5.0, -0.3, levels=3)])
    experiment = jb.Experiment(model, jb.Expect("a(q)", state={"q": "+"}), duration=1.05)
    plan = experiment.plan()

    def real_part(point):
        return experiment.replace(point).solve(plan).values["a(q)"][0].real

    slopes = jax.grad(real_part)({"q.frequency": 5.0, "q.anharmonicity": -0.3})
    np.testing.assert_allclose([slopes["q.frequency"], slopes["q.anharmonicity"]], [-1.05 * np.pi, 0], atol=1e-9)

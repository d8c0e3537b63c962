"""Periodic pieces, which powers of one period's propagator cross."""

import jax
import numpy as np
import pytest
import qutip

import jaxboson as jb
from jaxboson.planning.steps import crossings, prediction
from jaxboson.solver.steps import periods
from jaxboson.solver.steps.grid import Grid
from tests import reference, wider
from tests.marks import few_levels
from tests.reference import TAU


@pytest.fixture
def crossed(monkeypatch):
    """Makes the planner cross every periodic piece, however short. Gives the most periods of each crossing."""
    seen = []
    propagators = periods.Periods.propagators

    def recorded(self, pieces, charge, of_period, of_rest, most, backward):
        seen.append(most // periods.MOST_GROWTH)
        return propagators(self, pieces, charge, of_period, of_rest, most, backward)

    monkeypatch.setattr(periods.Periods, "propagators", recorded)
    monkeypatch.setattr(crossings, "_LEAST_SAVING", 0)
    monkeypatch.setattr(crossings, "_ROUGHER_TREATMENT", np.inf)
    monkeypatch.setattr(periods, "operations", lambda equation, points, counts, steps: 0 * steps)
    return seen


def under_two_tones():
    qubit = jb.Mode("q", 5.0, -0.2, levels=3, t1=300, t2=250)
    near = jb.Pulse("q", "flattop", 60, 0.02, rise=3, carrier=5.01, phase=0.4, name="near")
    far = jb.Pulse("q", "square", 50, 0.03, start=4, carrier=4.77, phase=-1.0, name="far")
    return jb.Network([qubit], [], [near, far])


@few_levels
def test_a_long_flat_top_with_counter_rotating_terms():
    tone = jb.Pulse("q", "flattop", 100, 0.08, rise=2, carrier=4.99, counter_rotating=True)
    model = jb.Network([jb.Mode("q", 5.0, -0.25, levels=3)], [], [tone])
    result = jb.Experiment(model, jb.Expect("a(q)", times=[41.3, 100]), tolerance=1e-6).run()

    a = qutip.destroy(3)
    envelope = reference.shape(tone)
    drive = [TAU * 0.08 * (a + a.dag()), lambda t: envelope(t).real * np.cos(TAU * 4.99 * t)]
    hamiltonian = [reference.idle(model, 0), drive]
    wanted = qutip.sesolve(hamiltonian, qutip.fock(3), [0, 2, 41.3, 98, 100], e_ops=[a], options=wider.EXACT).expect
    np.testing.assert_allclose(result.values["a(q)"], wanted[0][[2, 4]], atol=1e-6)
    assert result.stats["steps"] < 10_000  # there are a thousand periods of the counter-rotating term


@few_levels
def test_a_sweep_of_the_beat_and_of_the_length_under_two_tones(crossed):
    model = under_two_tones()
    times = [0, 20, 70]
    sweep = {"far.carrier": [4.76, 4.77], "far.duration": [1.0, 41.0, 50.0]}
    result = jb.Experiment(model, jb.Expect("a(q)", times=times), sweep=sweep, tolerance=1e-7).run()
    for (i, j), _ in np.ndenumerate(result.values["a(q)"][..., 0]):
        point = model.replace({"far.carrier": sweep["far.carrier"][i], "far.duration": sweep["far.duration"][j]})
        wanted = reference.expect(point, {}, [reference.lowering(model, "q")], times)
        np.testing.assert_allclose(result.values["a(q)"][i, j], wanted[0], atol=1e-7)
    assert crossed


@pytest.mark.slow
@pytest.mark.parametrize(
    "task", [jb.Gate("q", "X"), jb.Operator("a(q)"), jb.Correlate("a(q)", "adag(q)", start=25, times=3, response=True)]
)
@few_levels
def test_no_task_changes_when_periods_are_crossed(task, crossed, monkeypatch):
    experiment = jb.Experiment(under_two_tones(), task, duration=65, tolerance=1e-7, residual="full")
    by_powers = experiment.run()
    monkeypatch.setattr(prediction, "with_crossings", lambda trial, counts: Grid.stepped(counts))
    stepped = experiment.run()
    found = [np.array(jax.tree.leaves((r.values, r.fidelity, r.leakage))) for r in (by_powers, stepped)]
    np.testing.assert_allclose(*found, atol=3e-7)
    assert crossed


@pytest.mark.slow
@few_levels
def test_derivatives_through_periods_by_every_number(crossed, double):
    experiment = jb.Experiment(under_two_tones(), jb.Expect("a(q)"), duration=65, tolerance=1e-7, residual="full")
    plan = experiment.plan()
    assert plan._recipe.grid.periods.any()
    assert max(wider.slope_errors(experiment)) < 2e-3
    with pytest.raises(jb.InputError, match="outgrown the plan"):  # a slow beat would get too few steps
        experiment.replace({"far.carrier": 5.0}).solve(plan)


@pytest.mark.slow
def test_a_modulated_flux_on_a_circuit_is_periodic(crossed, monkeypatch):
    qubit = jb.Mode("q", ej=22.0, ec=0.22, asymmetry=0.2, flux=0.1)
    model = jb.Network([qubit], [], [jb.Pulse("q", "flattop", 30, 0.05, rise=2, kind="flux", carrier=0.31)])
    experiment = jb.Experiment(model, jb.Expect("sx(q)", state={"q": "+"}), tolerance=1e-6)
    by_powers = experiment.run()
    monkeypatch.setattr(prediction, "with_crossings", lambda trial, counts: Grid.stepped(counts))
    assert by_powers.values["sx(q)"] == pytest.approx(experiment.run().values["sx(q)"], abs=2e-6)
    assert crossed

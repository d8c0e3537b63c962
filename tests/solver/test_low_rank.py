"""The low-rank residual, against QuTiP and against finite differences of the whole matrix."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxboson as jb
from tests import reference
from tests.marks import few_levels


def cavity(levels=10):
    modes = [jb.Mode("q", 5.0, levels=2, t1=2e3, t2=2e3), jb.Mode("r", 5.3, levels=levels, t1=20.0)]
    tone = jb.Pulse("r", "cosine", 40, 0.02, carrier=5.302, name="tone")
    return jb.Network(modes, [jb.Coupling(("q", "r"), 0.03, name="g")], [tone])


def test_a_driven_cavity_meets_the_tolerance_with_a_fair_estimate():
    model, state = cavity(), {"q": "+"}
    result = jb.Experiment(model, jb.Expect(["a(r)", "a(q)"], state=state, times=3), residual="low-rank").run()
    truth = reference.expect(model, state, [reference.lowering(model, name) for name in "rq"], [0, 20, 40])
    error, estimate = (
        np.abs(list(result.values.values()) - truth).max(),
        result.error["step"] + result.error["residual"],
    )
    assert result.residual == "low-rank" and error <= estimate <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "task",
    [
        jb.Gate("q", "I", channel=True),
        jb.Density(["r"], 3, state={"q": jb.Thermal(occupation=0.001), "r": jb.Coherent(0.3)}, times=2),
        jb.Expect("n(r)", state={"q": 1}, basis="dressed"),
    ],
)
@pytest.mark.parametrize("precision", ["double", "single"])
def test_every_task_agrees_with_the_whole_matrix(task, precision):
    low, whole = (
        jb.Experiment(cavity(), task, **settings).run()
        for settings in ({"residual": "low-rank", "precision": precision, "tolerance": 1e-3}, {"residual": "full"})
    )
    for ours, theirs in zip(*(jax.tree.leaves((r.values, r.transfer)) for r in (low, whole)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.slow
@few_levels
def test_derivatives_by_rates_and_by_the_hamiltonian(double):
    experiment = jb.Experiment(cavity(), jb.Expect("n(r) + x(q)", state={"q": "+"}, frame="rotating"), tolerance=1e-5)
    point = {"q.t1": 2e3, "q.t2": 2e3, "r.t1": 20.0, "tone.amplitude": 0.02, "g.strength": 0.03, "tone.duration": 40.0}
    plan, exact = (
        dataclasses.replace(experiment, residual="low-rank").plan(),
        dataclasses.replace(experiment, residual="full", tolerance=1e-10),
    )

    def value(result):
        return result.values["n(r) + x(q)"][0].real

    slopes = jax.jit(jax.grad(lambda numbers: value(experiment.replace(numbers).solve(plan))))(point)
    for path, number in point.items():
        above, below = (value(exact.replace({path: number * (1 + 1e-4 * sign)}).run()) for sign in (1, -1))
        assert slopes[path] * number == pytest.approx((above - below) / 2e-4, rel=3e-3), path


@pytest.mark.slow
def test_a_plan_notices_when_its_rank_no_longer_holds_the_state(double):
    model = jb.Network([jb.Mode("r", 5.3, levels=16, t1=20.0, temperature=0.02)], [], cavity().pulses)
    experiment = jb.Experiment(model, jb.Expect("a(r)"), residual="low-rank", tolerance=1e-3)
    plan = experiment.plan()
    assert np.isfinite(experiment.solve(plan).values["a(r)"]).all()
    with pytest.raises(jb.InputError, match="outgrown"):
        experiment.replace({"r.temperature": 0.4}).solve(plan)

"""Gates, dressed states and gradients."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxboson as jb
from tests import reference
from tests.marks import few_levels

slow = pytest.mark.slow
POINT = {
    "x.samples": np.array([0.4 + 0.1j, 0.7, -0.2j]),
    "x.amplitude": 0.06,
    "x.carrier": 5.09,
    "x.duration": 9.0,
    "x.phase": 0.3,
    "flux.duration": 11.0,
    "flux.start": 0.7,
    "flux.rise": 2.0,
    "flux.amplitude": 0.05,
    "q0.frequency": 5.1,
    "q0.anharmonicity": -0.3,
    "q0.t1": 3e3,
    "q0.t2": 2e3,
    "bus.strength": 0.012,
}


def network():
    modes = [jb.Mode("q0", 5.1, -0.3, levels=3, t1=3e3, t2=2e3), jb.Mode("q1", 4.9, -0.28, levels=2, t1=5e3)]
    pulses = [
        jb.Pulse("q0", "spline", 9, 0.06, name="x", samples=[1, 1, 1]),
        jb.Pulse("q1", "flattop", 11, 0.05, name="flux", kind="detuning", rise=2),
    ]
    return jb.Network(modes, [jb.Coupling(("q0", "q1"), 0.012, name="bus")], pulses).replace(POINT)


@pytest.mark.filterwarnings("ignore:the residual error")
@pytest.mark.parametrize("residual", [pytest.param(r, marks=slow) for r in ("first-order", "none", "diagonal", "full")])
@few_levels
def test_gradients_agree_with_finite_differences(residual, double):
    experiment = jb.Experiment(network(), jb.Gate(["q0"], "X", virtual_z=True), residual=residual, tolerance=1e-9)
    plan = experiment.plan(headroom=1.1)

    @jax.jit
    @jax.value_and_grad
    def fidelity(point):
        return experiment.replace(point).solve(plan).fidelity

    gradient = fidelity(POINT)[1]
    for path, value in POINT.items():
        step = 1e-6 * np.array([1, 2j, -1]) if path == "x.samples" else 1e-4 * value if ".t" in path else 1e-6
        above, below = (float(fidelity(POINT | {path: value + sign * step})[0]) for sign in (1, -1))
        assert float(np.sum(gradient[path] * step).real) == pytest.approx((above - below) / 2, rel=2e-5), path
    still = POINT | {
        "x.samples": np.zeros(3, complex),
        "bus.strength": 0.0,
        "q0.frequency": 4.9,
        "x.carrier": 4.9,
    }
    value, slopes = fidelity(still | {"q0.t1": np.inf, "q0.t2": np.inf})
    assert float(value) == pytest.approx(1 / 3, abs=1e-3)
    assert all(np.isfinite(slope).all() for slope in slopes.values())


@slow
def test_gradient_of_a_time_series_by_a_functions_argument(double):
    def experiment(width):
        shape = jax.tree_util.Partial(lambda w, tau: jnp.exp(-((tau - 5) ** 2) / w), width)
        model = jb.Network([jb.Mode("q", 5.0, levels=2)], [], [jb.Pulse("q", shape, 10, 0.1)])
        return jb.Experiment(model, jb.Expect("n(q)", times=3), tolerance=1e-7)

    plan = experiment(2.0).plan()
    slope = jax.grad(lambda w: experiment(w).solve(plan).values["n(q)"][1].real)(2.0)
    angle = 0.1 * np.pi * np.sqrt(2 * np.pi) / 2  # half of the Gaussian's area
    assert slope == pytest.approx(np.sin(2 * angle) * angle / 4, rel=1e-4)


@few_levels
def test_fidelity_and_budget_against_qutip():
    model, task = network(), jb.Gate(["q0"], "X", budget=True)
    result = jb.Experiment(model, task, tolerance=1e-7).run()
    np.testing.assert_allclose(
        [result.fidelity, result.leakage], reference.gate(model, ["q0"], task.target, 11.7), atol=1e-7
    )
    assert sum(result.budget.values()) == pytest.approx(1 - result.fidelity)
    without = reference.gate(model.replace({"q0.t2": 6e3}), ["q0"], task.target, 11.7)[0]
    assert result.budget["q0.dephasing"] == pytest.approx(without - result.fidelity, rel=0.02)
    assert "q0.dephasing" in repr(result) and "dissipator: resolved" in repr(result)


def test_a_budget_counts_the_loss_inside_a_wait():
    """In the flat top, which is crossed by one propagator, the excitation is in q0's second level."""
    modes = [jb.Mode("q0", 5.6, -0.25, levels=3, t1=4e4, t2=2e4), jb.Mode("q1", 4.9, -0.24, levels=3, t1=6e4)]
    flux = jb.Pulse("q0", "flattop", 34.4, -0.45, rise=4, kind="detuning")
    model, task = jb.Network(modes, [jb.Coupling(("q0", "q1"), 0.012)], [flux]), jb.Gate(["q0", "q1"], "CZ")
    experiment = jb.Experiment(model, dataclasses.replace(task, virtual_z=True, budget=True), tolerance=1e-6)
    result, without = experiment.run(), experiment.replace({"q0.t2": 8e4}).run()
    assert result.budget["q0.dephasing"] == pytest.approx(without.fidelity - result.fidelity, rel=0.01)
    assert result.budget["higher order"] < 0.01 * (1 - result.fidelity)


def test_the_budget_of_a_long_idle_has_the_closed_form():
    modes = [jb.Mode("q0", 5.0, levels=2, t1=1e7), jb.Mode("q1", 5.2, levels=2)]
    model = jb.Network(modes, [jb.Coupling(("q0", "q1"), 1e-4)])
    result = jb.Experiment(model, jb.Gate("q0", "I", budget=True), duration=1e6, tolerance=1e-6).run()
    assert result.budget["q0.t1"] == pytest.approx((3 - np.exp(-0.1) - 2 * np.exp(-0.05)) / 6, abs=2e-6)


def test_dressed_frequencies_and_zz():
    model = dataclasses.replace(network(), modes=[dataclasses.replace(m, levels=3) for m in network().modes])
    states, idle = reference.computational(model, ["q0", "q1"])[0], reference.idle(model, 0) / reference.TAU
    e00, e01, e10, e11 = (idle.matrix_element(s, s).real for s in states)
    assert jb.static_zz(model, "q0", "q1") == pytest.approx(e11 - e10 - e01 + e00, rel=1e-8)
    assert jb.dressed_frequencies(model) == pytest.approx(
        {"q0": 5 + np.hypot(0.1, 0.012), "q1": 5 - np.hypot(0.1, 0.012)}, abs=1e-12
    )
    with pytest.warns(jb.ToleranceWarning, match='ambiguous.*basis = "bare"'):
        jb.dressed_frequencies(model.replace({"q1.frequency": 5.1}))


@slow
def test_idle_gate_among_27_transmons_has_the_closed_form():
    modes = [jb.Mode(f"q{k}", 5 + 0.1 * (k % 3) + k / 500, -0.3, t1=1e5, t2=1e5) for k in range(27)]
    model = jb.Network(modes, [jb.Coupling((f"q{k}", f"q{k + 1}"), 1e-4) for k in range(26)])
    result = jb.Experiment(model, jb.Gate(["q3", "q12"], "I"), duration=40, tolerance=1e-6).run()
    process = ((1 + 3 * np.exp(-40 / 1e5)) / 4) ** 2
    assert result.fidelity == pytest.approx((4 * process + 1) / 5, abs=1e-6)


def test_a_target_typed_with_few_digits_is_made_unitary():
    np.testing.assert_allclose(
        jb.Gate("q", [[0.7071, 0.7071], [0.7071, -0.7071]]).target, jb.Gate("q", "h").target, atol=1e-15
    )


@pytest.mark.parametrize(("levels", "tolerance"), [(None, 1e-2), (None, 1e-4), (3, 1e-4)])
@pytest.mark.filterwarnings("ignore:the truncation error")
def test_the_two_angles_lie_within_their_uncertainties(levels, tolerance):
    def gate(levels, tolerance):
        modes = [jb.Mode("a", 5.4, -0.25, levels=levels), jb.Mode("b", 5.0, -0.3, levels=levels)]
        pulse = jb.Pulse("a", "flattop", 22, -0.15, rise=3.0, kind="detuning")
        network = jb.Network(modes, [jb.Coupling(("a", "b"), 0.02, counter_rotating=True)], [pulse])
        return jb.Experiment(network, jb.Gate(["a", "b"], "CZ", virtual_z=True), tolerance=tolerance).run()

    result = gate(levels, tolerance)
    exact = gate(6, 1e-7)
    for name, uncertainty in result.uncertainties.items():
        assert abs(getattr(result, name) - getattr(exact, name)) <= uncertainty < 0.1

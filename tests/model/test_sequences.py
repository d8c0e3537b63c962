"""Sequences, parametric pulses, dressed views and named numbers."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxboson as jb
from jaxboson import a, adag, n
from tests import reference
from tests.marks import few_levels
from tests.reference import EXACT, TAU

QUBIT = [jb.Mode("q", 5.0, levels=2)]
HALF = jb.Pulse("q", "square", 1, 0.25, carrier=5.0)
PAIR = jb.Network(
    [jb.Mode("q", 1.0, -0.2, levels=3, t1=500.0), jb.Mode("r", 1.15, -0.25, levels=3, t2=300.0)],
    [jb.Coupling(("q", "r"), 0.02, name="j")],
)


def last(result):
    return next(iter(result.values.values()))[..., -1]


@settings(max_examples=30)
@given(st.lists(st.tuples(st.floats(0, 50), st.floats(1, 30)), min_size=1, max_size=6), st.randoms())
def test_a_sequence_starts_each_pulse_after_its_wait_in_any_order(steps, random):
    pulses = jb.sequence([[round(wait, 1), jb.Pulse("q", "cosine", length, 0.01)] for wait, length in steps])
    random.shuffle(pulses)
    network, times = jb.Network(QUBIT, [], pulses), np.cumsum([(round(wait, 1), length) for wait, length in steps])
    assert [network[f"step{k + 1}.start"] for k in range(len(steps))] == pytest.approx(times[::2])


@pytest.mark.slow
def test_a_delay_is_swept_differentiated_tuned_and_written(double, tmp_path):
    detuned = [jb.Mode("q", 5.004, levels=2)]
    experiment = jb.Experiment(jb.Network(detuned, [], jb.sequence(HALF, 30, HALF)), jb.Expect("n(q)"), tolerance=1e-7)

    def fringe(delay):
        turn, pulse = TAU * 0.004, qutip.Qobj([[0, TAU / 8], [TAU / 8, TAU * 0.004]])
        pulse = (-1j * pulse).expm().full()
        return abs((pulse @ np.diag([1, np.exp(-1j * turn * delay)]) @ pulse)[1, 0]) ** 2

    delays = [0.0, 70.0, 3e3]
    swept = dataclasses.replace(experiment, sweep={"step2.delay": delays}).run()
    np.testing.assert_allclose(last(swept), list(map(fringe, delays)), atol=1e-7)
    plan = experiment.plan()
    slope = jax.grad(lambda delay: last(experiment.replace({"step2.delay": delay}).solve(plan)).real)(30.0)
    assert slope == pytest.approx((fringe(30.001) - fringe(29.999)) / 0.002, rel=1e-5)
    tuning = jb.Optimize("step2.delay", objective="minimize", bounds={"step2.delay": (0, 200)})
    tuned = dataclasses.replace(experiment, optimize=tuning).run()
    assert fringe(tuned.parameters["step2.delay"]) < 1e-6
    (tmp_path / "tuned.toml").write_text(tuned.experiment)
    assert jb.load(tmp_path / "tuned.toml").model["step2.start"] == 1 + tuned.parameters["step2.delay"]
    assert tuned.plot(tmp_path / "figure.png").axes[1].lines[1].get_xdata()[0] == tuned.model["step2.start"]


def test_an_echo_undoes_a_detuning_and_repeats_are_named():
    flip = dataclasses.replace(HALF, amplitude=0.5, name="flip")
    pulses = jb.sequence(HALF, [250, flip, 250] * 4, HALF)
    assert [pulse.name for pulse in pulses[:3]] == ["step1", "flip", "flip-2"]
    result = jb.Experiment(jb.Network([jb.Mode("q", 5.0003, levels=2)], [], pulses), jb.Expect("n(q)")).run()
    assert last(result) == pytest.approx(1, abs=1e-4)


def test_a_pulse_waits_for_the_last_of_several():
    pulses = [jb.Pulse("q", "square", 5, 0.01, name="c", after=["a", "b"], delay=2)]
    pulses += [jb.Pulse("q", "square", 9, 0.01, name="a"), jb.Pulse("q", "square", 3, 0.01, name="b", start=4)]
    network = jb.Network(QUBIT, [], pulses)
    assert (network["c.start"], network.replace({"b.duration": 30})["c.start"]) == (11, 36)


def pulse(**fields):
    return jb.Pulse(**{"mode": "q", "shape": "square", "duration": 5, "amplitude": 0.01} | fields)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: PAIR.with_pulses(pulse(name="x", after="y"), pulse(name="y", after="x")), "cycle, . → . → ."),
        (lambda: PAIR.with_pulses(pulse(name="x", after="x")), "cycle"),
        (lambda: PAIR.with_pulses(pulse(name="flip"), pulse(after="flop")), "Did you mean 'flip'"),
        (lambda: pulse(after="x", start=3), "remove start"),
        (lambda: pulse(delay=3), "add after"),
        (lambda: PAIR.with_pulses(pulse(carrier="s")), "pulse.carrier: unknown mode 's'"),
        (lambda: PAIR.with_pulses(pulse(kind="coupling")), "unknown coupling 'q'"),
        (lambda: jb.sequence(pulse(), 5), "end with a pulse"),
        (lambda: jb.Gate(["q", "r"], ["X"]), "one for each"),
        (lambda: jb.Gate(["q", "r"], ["X", "CZ"]), "single-qubit"),
        (lambda: jb.System(["q"], [(n("q"), "delta")]), "unknown number 'delta'"),
        (lambda: jb.System(["q"], n("q"), numbers={"delta": 1}), "nothing uses 'delta'"),
    ],
)
def test_bad_input_is_refused_by_name(build, cause):
    with pytest.raises(jb.InputError, match=cause):
        build()


@pytest.mark.parametrize("kind", ["drive", "detuning", "coupling"])
@few_levels
def test_pulses_without_a_rotating_wave_against_qutip(kind):
    carrier, target = (1.02, "q") if kind == "drive" else (0.14, "j" if kind == "coupling" else "q")
    added = jb.Pulse(
        target, "cosine", 20, 0.07, start=1.5, kind=kind, carrier=carrier, phase=0.7, counter_rotating=kind == "drive"
    )
    q, r = (reference.lowering(PAIR, name) for name in "qr")
    operator = {"drive": q + q.dag(), "detuning": q.dag() * q, "coupling": q.dag() * r + r.dag() * q}[kind]

    def coefficient(t):
        return TAU * 0.07 * (t > 1.5) * np.sin(np.pi * (t - 1.5) / 20) ** 2 * np.cos(0.7 - TAU * carrier * t)

    start, model = (qutip.basis(3, 0) - 1j * qutip.basis(3, 1)).unit() & qutip.basis(3, 0), PAIR.with_pulses(added)
    sy = reference.embed(PAIR, "r", qutip.Qobj([[0, -1j, 0], [1j, 0, 0], [0, 0, 0]]))
    found = jb.Experiment(model, jb.Expect(["a(q)", "sy(r)"], state={"q": "-i"}), tolerance=1e-6).run()
    for hamiltonian, jumps in (
        ([reference.idle(PAIR, 0), [operator, coefficient]], reference.jumps(PAIR)),
        jb.to_qutip(model),
    ):
        wanted = qutip.mesolve(hamiltonian, start, [0, 1.5, 21.5], jumps, e_ops=[q, sy], options=EXACT).expect
        np.testing.assert_allclose(np.ravel(list(found.values.values())), np.array(wanted)[:, -1], atol=1e-6)


@pytest.mark.parametrize("residual", ["full", "first-order", "sampled", "diagonal"])
@pytest.mark.filterwarnings("ignore:the residual error")
@few_levels
def test_dressed_states_observables_and_carrier_against_qutip(residual):
    model = PAIR.replace({"q.t1": 1e5, "r.t2": 1e5})
    states, energies = reference.computational(model, ["q", "r"])[0], reference.idle(model, 0)
    frequency = qutip.expect(energies, states[2]) / TAU
    drive = jb.Pulse("q", "cosine", 20, 0.02, carrier="q")
    task = jb.Expect(
        ["proj(q, 0, 1)*proj(r, 1)", "proj(q, 1)*proj(r, 1)"],
        state={"q": "+", "r": 1},
        basis="dressed",
        frame="rotating",
    )
    found = jb.Experiment(model.with_pulses(drive), task, residual=residual, tolerance=1e-5).run()
    explicit, operators = (
        model.with_pulses(dataclasses.replace(drive, carrier=frequency)),
        [states[1] * states[3].dag(), states[3].proj()],
    )
    wanted = reference.expect(explicit, (states[1] + states[3]).unit(), operators, [20.0])[:, 0] * [
        np.exp(20j * TAU * frequency),
        1,
    ]
    np.testing.assert_allclose(
        np.ravel(list(found.values.values())), wanted, atol=1e-3 if residual == "diagonal" else 1e-5
    )


@pytest.mark.slow
@few_levels
def test_a_named_carrier_follows_the_network_through_a_sweep_and_a_gradient(double):
    model = PAIR.with_pulses(jb.Pulse("q", "square", 50, 0.005, carrier="q", name="x"))
    experiment = jb.Experiment(model, jb.Expect("n(q)", basis="dressed"), tolerance=1e-8)
    strengths = 0.03 + np.array([-1e-4, 1e-4])
    swept = last(dataclasses.replace(experiment, sweep={"j.strength": strengths}).run()).real
    typed = experiment.replace({"j.strength": strengths[0]})
    typed = typed.replace({"x.carrier": jb.dressed_frequencies(typed.model)["q"]})
    assert swept[0] == pytest.approx(last(typed.run()).real, abs=2e-8)
    plan = typed.replace({"x.carrier": "q"}).plan()
    slope = jax.jacfwd(lambda j: last(experiment.replace({"j.strength": j}).solve(plan)).real)(0.03)
    assert slope == pytest.approx(np.diff(swept)[0] / 2e-4, rel=2e-3)


def test_targets_by_name():
    x, y, one = qutip.sigmax(), qutip.sigmay(), qutip.qeye(2)
    np.testing.assert_allclose(
        jb.Gate(["q", "r"], "ECR").target, (((x & one) - (y & x)) / np.sqrt(2)).full(), atol=1e-15
    )
    np.testing.assert_allclose(jb.Gate(["q", "r"], ["y", "I"]).target, (y & one).full())


def bump(t, width, height=1.0):
    return height * jnp.exp(-(((t - 10) / width) ** 2))


@pytest.mark.parametrize("bind", [jax.tree_util.Partial, functools.partial])
@pytest.mark.slow
def test_a_shapes_arguments_are_swept_and_tuned_by_path(bind):
    model = jb.Network(QUBIT, [], [jb.Pulse("q", bind(bump, width=1.5), 20, 0.1, name="x")])
    experiment, widths = jb.Experiment(model, jb.Expect("n(q)"), tolerance=1e-6), np.array([1.0, 2.0])
    swept = dataclasses.replace(experiment, sweep={"x.width": widths, "x.height": [1.0, 0.5]}).run()
    np.testing.assert_allclose(last(swept), np.sin(0.1 * np.pi**1.5 * np.outer(widths, [1, 0.5])) ** 2, atol=1e-6)
    if bind is functools.partial:
        tuned = dataclasses.replace(
            experiment, optimize=jb.Optimize("x.width", offsets={"x.height": [-1e-4, 1e-4]})
        ).run()
        assert tuned.model["x.width"] == pytest.approx(5 / np.sqrt(np.pi), rel=1e-3)


@pytest.mark.slow
def test_a_systems_numbers_are_swept_and_tuned_by_name(tmp_path):
    hamiltonian = [(n("c"), "detuning"), (a("c") + adag("c"), "drive")]
    system = jb.System(
        {"c": 9}, hamiltonian, [("kappa", a("c"))], numbers={"detuning": 0.01, "drive": 0.004, "kappa": 0.1}
    )
    experiment, axes = jb.Experiment(system, jb.Steady("n(c)")), {"detuning": [0.0, 0.02], "kappa": [0.1, 0.3]}
    swept = dataclasses.replace(experiment, sweep=axes).run()
    wanted = 0.004**2 / (np.array([[0.0], [0.02]]) ** 2 + (np.array([0.1, 0.3]) / (2 * TAU)) ** 2)
    np.testing.assert_allclose(swept.values["n(c)"], wanted, atol=1e-4)
    assert swept.to_xarray()["n(c)"].dims == ("detuning", "kappa") and swept.plot(tmp_path / "figure.png")
    assert dataclasses.replace(experiment, optimize=jb.Optimize("detuning")).run().parameters[
        "detuning"
    ] == pytest.approx(0, abs=1e-4)
    pulsed = jb.System({"q": 2}, [(0.05 * jb.sx("q"), bump)], numbers={"width": 1.0})
    found = jb.Experiment(pulsed, jb.Expect("n(q)"), duration=20, sweep={"width": [1.0, 2.0]}).run(
        tmp_path / "checkpoint"
    )
    np.testing.assert_allclose(last(found), np.sin(0.1 * np.pi**1.5 * np.array([1, 2])) ** 2, atol=1e-4)


def test_a_numpy_function_runs_and_under_a_transformation_is_told_what_to_change(double):
    model = jb.Network(QUBIT, [], [jb.Pulse("q", lambda t: np.sin(t) if t < np.pi else 0, 5, 0.1, name="x")])
    experiment = jb.Experiment(model, jb.Expect("n(q)"))
    assert last(experiment.run()) == pytest.approx(np.sin(0.2 * np.pi) ** 2, abs=1e-4)
    slope, plan = jax.grad(lambda x, path: last(experiment.replace({path: x}).solve(plan)).real), experiment.plan()
    assert slope(0.1, "x.amplitude") == pytest.approx(2 * np.pi * np.sin(0.4 * np.pi), rel=1e-3)  # its times are known
    with pytest.raises(jb.InputError, match=r"jax\.numpy in place of numpy"):
        slope(5.0, "x.duration")


def test_a_sequence_says_that_it_leaves_out_an_after_from_outside():
    with pytest.warns(jb.ToleranceWarning, match="leaves 'other' out"):
        jb.sequence(jb.Pulse("q", "cosine", 20, 0.05, after="other"))

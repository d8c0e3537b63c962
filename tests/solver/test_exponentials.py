"""The action of an exponential, by Faber's series and by a Krylov space, against SciPy and QuTiP."""

import dataclasses

import jax
import numpy as np
import pytest
import qutip
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxboson as jb
from jaxboson.planning.basis.limits import Limits
from jaxboson.planning.request import Request
from jaxboson.planning.steps import crossings, prediction
from jaxboson.planning.trial import Trial
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.waits import catalogue, faber, krylov
from jaxboson.solver.steps.waits.faber import Faber
from jaxboson.solver.steps.waits.krylov import Krylov
from jaxboson.solver.steps.waits.numerical_range import Rectangle
from tests import reference, wider
from tests.marks import few_levels
from tests.studies.test_sweeps import torrey

SEEDS = st.integers(0, 10**6)
METHODS = {"faber": Faber, "krylov": lambda accuracy: Krylov(accuracy, otherwise=Faber(accuracy))}
SQUARES = (
    jb.Pulse("r", "square", 30, 0.008, carrier=5.03, phase=0.7, name="tone"),
    jb.Pulse("q", "square", 12, 0.02, start=35, carrier=4.99, phase=-1.1),
    jb.Pulse("q", "square", 25, 0.015, start=20, kind="detuning"),
)


@pytest.fixture
def cross_by(monkeypatch):
    """Makes the planner take one method for every wait, however short. Gives the paths that Krylov spaces found."""

    def force(method):
        paths = []
        find_path = Krylov.path

        def recorded(*arguments):
            paths.append(find_path(*arguments))
            return paths[-1]

        monkeypatch.setattr(Krylov, "path", recorded)
        monkeypatch.setattr(crossings, "_LEAST_SAVING", 0)
        monkeypatch.setattr(catalogue, "costs", lambda known, accuracy: {METHODS[method](accuracy): 0 * known.radians})
        return paths

    return force


def damped_pair(*pulses):
    qubit = jb.Mode("q", 5.0, -0.05, levels=3, t1=60, t2=50, dissipator="resolved")
    resonator = jb.Mode("r", 5.02, levels=4, t1=8, temperature=0.1)
    return jb.Network([qubit, resonator], [jb.Coupling(("q", "r"), 0.01)], pulses)


@settings(max_examples=60)
@given(SEEDS, st.floats(-3, 3.5), st.floats(-3, 3.5), st.floats(-11, -4))
def test_a_series_is_the_exponential_within_its_rectangle(seed, width, height, digits):
    random = np.random.default_rng(seed)
    left = -(10**width)
    half_height = 10**height
    accuracy = 10**digits
    series = faber.expand(Rectangle(*np.array([[left], [0], [half_height]])), np.ones(1, int), accuracy)
    (kind,) = series.kind
    z = left * np.append([0, 1], random.random(40) ** 4) + 1j * half_height * np.append(
        [1, 1], random.uniform(-1, 1, 40)
    )

    shifted = (z / series.parts[kind] - series.centre[kind]) / series.capacity[kind]
    polynomials = [2 + 0 * z, shifted]
    for _ in range(series.degree[kind] - 1):
        polynomials.append(shifted * polynomials[-1] - series.ratio[kind] * polynomials[-2])
    polynomials[0] = 1 + 0 * z
    one_part = series.coefficients[kind, : len(polynomials)] @ polynomials
    rounding = 1e-13 * series.parts[kind]
    assert abs(one_part ** series.parts[kind] - np.exp(z)).max() <= accuracy + rounding


@settings(max_examples=20)
@given(SEEDS)
def test_the_bounds_hold_the_numerical_range_of_a_liouvillian(seed):
    random = np.random.default_rng(seed)
    a = qutip.destroy(5)
    hamiltonian = qutip.rand_herm(5, seed=seed) * random.uniform(0, 2)
    choices = [a, a.dag(), a * a - 2j, a + 0.5j * a.dag(), qutip.num(5)]
    jumps = [random.random() * choices[k] for k in random.permutation(5)[:2]]
    experiment = jb.Experiment(jb.from_qutip(hamiltonian, jumps), jb.Expect([a]), duration=1)
    problem = experiment._problem
    trial = Trial(Request(problem, experiment._settings), Limits(problem, 1e-4, None).first)
    left, right, half_height = trial.bounds(trial.lowered.timeline.lasts[0]).rectangle(mixed=True)

    generator = qutip.liouvillian(hamiltonian, jumps).full()
    real = np.linalg.eigvalsh(generator + generator.conj().T) / 2
    imaginary = np.linalg.eigvalsh(1j * (generator - generator.conj().T)) / 2
    assert left.min() <= real.min() + 1e-12
    assert real.max() <= right.max() + 1e-12
    assert abs(imaginary).max() <= half_height.max() + 1e-12


@pytest.mark.parametrize("method", METHODS)
@few_levels
def test_a_sweep_of_square_pulses_in_three_frames(method, cross_by):
    paths = cross_by(method)
    model = damped_pair(*SQUARES)
    state = {"q": "+"}
    times = [0, 3, 20, 31.5, 60]
    sweep = {"tone.duration": [14.0, 30.0]}
    result = jb.Experiment(
        model, jb.Expect(["a(q)", "a(r)"], state=state, times=times), sweep=sweep, tolerance=1e-7
    ).run()

    operators = [reference.lowering(model, name) for name in "qr"]
    for point, duration in enumerate(sweep["tone.duration"]):
        wanted = reference.expect(model.replace({"tone.duration": duration}), state, operators, times)
        np.testing.assert_allclose([values[point] for values in result.values.values()], wanted, atol=1e-7)
    assert (method == "krylov") == any(paths)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "task",
    [
        jb.Gate("q", "X"),
        jb.Operator("a(q) + n(r)"),
        jb.Operator("a(q)", factored=True),
        jb.Correlate("a(q)", "adag(q)", start=25, times=3, response=True),
    ],
)
@few_levels
def test_no_task_changes_with_the_method(task, method, cross_by, monkeypatch):
    experiment = jb.Experiment(damped_pair(*SQUARES), task, duration=60, tolerance=1e-7, residual="full")
    paths = cross_by(method)
    crossed = experiment.run()
    monkeypatch.setattr(prediction, "with_crossings", lambda trial, counts: Grid.stepped(counts))
    stepped = experiment.run()
    found = [np.array(jax.tree.leaves((r.values, r.fidelity, r.leakage))) for r in (crossed, stepped)]
    np.testing.assert_allclose(*found, atol=3e-7)
    assert (method == "krylov") == any(paths)


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-7), ("single", 1e-3)])
@pytest.mark.parametrize(("t1", "levels"), [(None, 6), (40.0, 13)])
@few_levels
def test_a_series_between_stepped_pulses(t1, levels, precision, tolerance, cross_by):
    """For kets, and for matrices too large to be taken as vectors."""
    cross_by("faber")
    modes = [jb.Mode("q", 5.0, levels=2), jb.Mode("r", 5.1, levels=levels, t1=t1)]
    tone = jb.Pulse("r", "flattop", 50, 0.01, rise=4, carrier=5.09)
    model = jb.Network(modes, [jb.Coupling(("q", "r"), 0.02)], [tone])
    task = jb.Expect("a(r)", state={"q": "+"}, times=[30, 70])
    result = jb.Experiment(model, task, tolerance=tolerance, precision=precision).run()
    wanted = reference.expect(model, {"q": "+"}, [reference.lowering(model, "r")], result.times)
    np.testing.assert_allclose(result.values["a(r)"], wanted[0], atol=tolerance)


def test_a_space_that_does_not_converge_gives_way_to_the_series(cross_by, monkeypatch):
    """The coherence turns thousands of times between two saved times, and a space could take it for damped."""
    paths = cross_by("krylov")
    monkeypatch.setattr(krylov, "_MOST_VECTORS", 24)
    a = qutip.destroy(6)
    hamiltonian = 40 * qutip.rand_herm(6, seed=0)
    start = qutip.fock_dm(6, 2)
    model = jb.from_qutip(hamiltonian, [0.05 * a])
    result = jb.Experiment(model, jb.Expect([a], state=start), duration=400, tolerance=1e-6).run()

    propagator = scipy.linalg.expm(400 * qutip.liouvillian(hamiltonian, [0.05 * a]).full())
    wanted = a.full().ravel() @ propagator @ start.full().ravel("F")
    assert result.values["0"][0] == pytest.approx(wanted, abs=1e-6)
    assert paths == [None]


@pytest.mark.slow
def test_derivatives_through_a_series_and_its_limit(cross_by, double):
    cross_by("faber")
    model = jb.Network([jb.Mode("q", 5.0, levels=2, t1=2e3)], [], [jb.Pulse("q", "square", 1e3, 0.02, name="x")])
    experiment = jb.Experiment(model, jb.Expect("n(q)"), duration=1.5e3, tolerance=1e-6)
    plan = experiment.plan()
    point = {"x.duration": 1e3 + 7, "q.t1": 2e3, "x.amplitude": 0.02}

    def exact(point):
        decay = np.exp(-(1.5e3 - point["x.duration"]) / point["q.t1"])
        return torrey(point["x.duration"], point["q.t1"], reference.TAU * point["x.amplitude"]) * decay

    def population(point):
        return experiment.replace(point).solve(plan).values["n(q)"][0].real

    value_and_slopes = jax.jit(jax.value_and_grad(population))
    value, slopes = value_and_slopes(point)
    assert isinstance(plan._recipe.grid.exponential, Faber)
    assert value == pytest.approx(exact(point), abs=1e-6)
    for path, number in point.items():
        above, below = (exact(point | {path: number * (1 + sign * 1e-7)}) for sign in (1, -1))
        assert slopes[path] == pytest.approx((above - below) / (2e-7 * number), rel=1e-5), path

    for amplitude in np.linspace(0.02, 0.2, 19):
        stronger = point | {"x.amplitude": float(amplitude)}
        found = value_and_slopes(stronger)[0]
        assert np.isnan(found) or found == pytest.approx(exact(stronger), abs=1e-6)
    assert np.isnan(found)


@pytest.mark.slow
@few_levels
def test_derivatives_through_a_series_of_matrices_by_every_number(cross_by, double):
    cross_by("faber")
    modes = [jb.Mode("q", 5.0, -0.05, levels=3, t1=300, dissipator="resolved"), jb.Mode("r", 5.02, levels=9, t1=20)]
    tone = jb.Pulse("r", "flattop", 30, 0.008, rise=3, start=2, carrier=5.03, phase=0.7)
    model = jb.Network(modes, [jb.Coupling(("q", "r"), 0.01)], [tone])
    experiment = jb.Experiment(model, jb.Expect(["n(q)", "n(r)"], state={"q": "+"}), duration=40, tolerance=1e-6)
    assert max(wider.slope_errors(dataclasses.replace(experiment, residual="full"))) < 2e-3


@pytest.mark.slow
def test_a_series_and_its_gradient_lower_for_a_tpu(cross_by):
    cross_by("faber")
    model = jb.Network([jb.Mode("q", 5.0, levels=2, t1=2e3)], [], [jb.Pulse("q", "square", 100, 0.02, name="x")])
    experiment = jb.Experiment(model, jb.Expect("n(q)"), tolerance=1e-3)
    plan = experiment.plan()

    def population(amplitude):
        return experiment.replace({"x.amplitude": amplitude}).solve(plan).values["n(q)"][0].real

    text = jax.export.export(jax.jit(jax.value_and_grad(population)), platforms=["tpu"])(0.02).mlir_module()
    assert plan.steps < 5
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("stablehlo.case", "stablehlo.if", "f64"))


def test_a_wait_that_is_too_long_for_a_series_is_refused():
    experiment = dataclasses.replace(wider.draw("chain", 2)[0], task=jb.Expect("n(m0)"), duration=3e7, tolerance=1e-2)
    with pytest.raises(jb.InputError, match="steps, past the limit"):
        dataclasses.replace(experiment, memory=0.01).run()


@pytest.mark.parametrize(("family", "method"), [("stiff", Krylov), ("chain", Faber)])
def test_the_accuracy_study_reaches_each_method(family, method):
    experiment, _ = wider.draw(family, 0)
    problem = experiment._problem
    trial = Trial(Request(problem, experiment._settings), Limits(problem, experiment.tolerance, None).first)
    assert isinstance(prediction.coarsest_grid(trial).exponential, method)

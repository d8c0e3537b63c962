"""Exact waits, shared pulses and steady states, against closed forms and QuTiP."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxboson as jb
from jaxboson import a, adag, n, progress
from jaxboson.planning.steps import prediction
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.waits import dense
from tests import reference
from tests.marks import few_levels
from tests.studies.test_sweeps import torrey

TAU = 2 * np.pi


def counted(experiment):
    """The result, and how many nodes its runs passed."""
    seen = []
    with mock.patch.object(progress, "report", seen.append):
        return experiment.run(), sum(seen)


def pair(*pulses, t1=3e3, levels=3):
    modes = [jb.Mode("q", 5.0, -0.3, levels=levels, t1=t1, t2=t1), jb.Mode("r", 5.4, levels=levels, t1=t1 and 400.0)]
    return jb.Network(modes, [jb.Coupling(("q", "r"), 0.03, name="j")], pulses)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.floats(-6, 4))
def test_the_exponential_equals_scipys(seed, decades):
    random = np.random.default_rng(seed)
    hermitian, loss = qutip.rand_herm(5, seed=seed).full(), np.triu(random.random((5, 5)))
    matrix = -1j * 10**decades * hermitian - loss @ loss.T
    with jax.enable_x64():
        found = jax.jit(dense.exponential)(matrix[..., None])[..., 0]
    np.testing.assert_allclose(found, scipy.linalg.expm(matrix), atol=1e-10)


ECHO = (
    jb.Pulse("q", "cosine", 20, 0.025),
    jb.Pulse("q", "flattop", 150, 0.004, start=170, rise=5, carrier=5.002, phase=0.4),
    jb.Pulse("q", "square", 120, 0.05, start=330, kind="detuning"),
)


@pytest.mark.parametrize("t1", [3e3, None])
@pytest.mark.parametrize(
    "task",
    [
        jb.Expect(["a(q)", "n(r)"], times=[100, 250, 600]),
        jb.Gate("q", "X"),
        jb.Operator("a(q) + n(r)"),
        jb.Operator("a(q)", factored=True),
        jb.Correlate("a(q)", "adag(q)", start=200, times=3, response=True),
    ],
)
@pytest.mark.slow
@few_levels
def test_waits_idle_and_driven_change_no_task(task, t1, monkeypatch):
    experiment = jb.Experiment(pair(*ECHO, t1=t1, levels=2), task, duration=600, tolerance=1e-7)
    leapt, few = counted(experiment)
    monkeypatch.setattr(prediction, "with_crossings", lambda trial, counts: Grid.stepped(counts))
    stepped, many = counted(experiment)
    assert few < many / 3
    found = [np.array(jax.tree.leaves((r.values, r.fidelity, r.leakage))) for r in (leapt, stepped)]
    np.testing.assert_allclose(*found, atol=3e-7)


@pytest.mark.slow
@few_levels
@pytest.mark.parametrize("closing", [(), (jb.Pulse("q", "cosine", 20, 0.02, start=2500),)])
def test_waits_after_the_last_drive_cross_only_the_coherences_that_are_read(closing, monkeypatch):
    """A second pulse mixes all coherences into those that are read, so the waits before it need them all."""
    crossed = []
    blocks_of = dense.Dense._blocks

    def spy(*arguments):
        blocks = blocks_of(*arguments)
        crossed.append(set(blocks.charge[blocks.rows >= 0].tolist()))
        return blocks

    monkeypatch.setattr(dense.Dense, "_blocks", spy)
    network = pair(jb.Pulse("q", "cosine", 6, 0.15), *closing)
    observables = [a("q") ** 2, n("q") + n("r")]
    times = np.linspace(0, 3000, 7)
    result = jb.Experiment(network, jb.Expect(observables, times=times), tolerance=1e-6).run()
    operators = [reference.lowering(network, "q") ** 2, reference.number(network)]
    expected = reference.expect(network, {}, operators, times)
    np.testing.assert_allclose(list(result.values.values()), expected, atol=1e-6)
    assert abs(expected[0][1]) > 1e-2
    assert crossed[-1] > {-2, -1, 0, 1, 2} if closing else crossed[-1] == {0, 2}


@pytest.mark.slow
def test_a_millisecond_costs_what_its_pulses_cost():
    def echo(wait):
        pulses = [jb.Pulse("q", "cosine", 20, 0.025 * (1 + (k == 1)), start=k * wait) for k in range(3)]
        return jb.Experiment(pair(*pulses, t1=1e6, levels=4), jb.Expect("n(q)"), tolerance=1e-6)

    (_, short), (result, long) = counted(echo(200)), counted(echo(5e5))
    model = echo(5e5).model
    idle, rho = qutip.liouvillian(reference.idle(model, 0), reference.jumps(model)), reference.ket(model, {})
    wait = qutip.Qobj(scipy.linalg.expm((5e5 - 20) * idle.full()), dims=idle.dims, superrep="super")
    for start in (0, 5e5, 1e6):
        rho = reference.propagate(model, wait(rho) if start else rho, [start + 20], begin=start)[0]
    assert result.values["n(q)"][0] == pytest.approx(qutip.expect(jb.to_qutip("n(q)", model.levels), rho), abs=1e-6)
    assert long < 1.5 * short


@pytest.mark.slow
def test_derivatives_through_idle_and_driven_waits(double):
    model = jb.Network([jb.Mode("q", 5.0, levels=2, t1=2e4)], [], [jb.Pulse("q", "square", 1e4, 0.02, name="x")])
    experiment = jb.Experiment(model, jb.Expect("n(q)"), duration=1.5e4, tolerance=1e-6)
    plan, point = experiment.plan(), {"x.duration": 1e4 + 7, "q.t1": 2e4, "x.amplitude": 0.02}

    def exact(point):
        decay = np.exp(-(1.5e4 - point["x.duration"]) / point["q.t1"])
        return torrey(point["x.duration"], point["q.t1"], TAU * point["x.amplitude"]) * decay

    slopes = jax.jit(jax.grad(lambda point: experiment.replace(point).solve(plan).values["n(q)"][0].real))(point)
    assert plan.steps < 20
    for path, value in point.items():
        above, below = (exact(point | {path: value * (1 + sign * 1e-7)}) for sign in (1, -1))
        assert slopes[path] == pytest.approx((above - below) / (2e-7 * value), rel=1e-5), path


@pytest.mark.slow
@few_levels
def test_a_pulse_that_moves_into_a_planned_wait_gives_nan(double):
    experiment = jb.Experiment(
        pair(jb.Pulse("q", "cosine", 20, 0.025, name="x"), levels=2), jb.Expect("n(q)", times=[900, 2e3])
    )
    plan = experiment.plan()
    found = jax.vmap(lambda start: experiment.replace({"x.start": start}).solve(plan).values["n(q)"])(
        jnp.array([0.0, 890])
    )
    np.testing.assert_allclose(found[0], experiment.run().values["n(q)"], atol=1e-4)
    assert np.isnan(found[1]).all()


def test_a_narrow_function_in_a_long_window_is_stepped_only_where_it_is():
    def tone(t):
        return 0.02 * np.exp(-(((t - 61234) / 8) ** 2)) * np.cos(TAU * 5 * t)

    system = jb.System({"q": 2}, [5 * n("q"), (a("q") + adag("q"), tone)])
    result, nodes = counted(jb.Experiment(system, jb.Expect("n(q)"), duration=1e5))
    assert result.values["n(q)"][0] == pytest.approx(np.sin(np.pi * 0.02 * 8 * np.sqrt(np.pi)) ** 2, abs=1e-4)
    assert nodes < 2e5  # on all three grids; the whole window has 1e6 cycles


@pytest.mark.parametrize("t1", [3e3, None])
@few_levels
def test_a_trains_pulses_are_stepped_once(t1):
    random = np.random.default_rng(0)
    pulses = [
        jb.Pulse("q", "cosine", 10, random.choice([0.05, 0.1]), start=11 * k, phase=random.uniform(0, 6), carrier=5.003)
        for k in range(150)
    ]
    model = jb.Network([jb.Mode("q", 5.0, -0.3, levels=3, t1=t1)], [], pulses)
    result, nodes = counted(jb.Experiment(model, jb.Expect("a(q)", times=[804.5, 1649]), tolerance=1e-6))
    wanted = reference.expect(model, {}, [reference.lowering(model, "q")], result.times)
    np.testing.assert_allclose(result.values["a(q)"], wanted[0], atol=1e-6)
    assert nodes < 150 * 100

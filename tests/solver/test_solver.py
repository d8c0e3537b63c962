"""The stepper and the residuals, on one structure so that they share compiled solvers."""

import dataclasses
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import threadpoolctl

import jaxboson as jb
from jaxboson import programs
from jaxboson.planning import blas
from jaxboson.planning.basis.limits import Limits
from jaxboson.planning.request import Request
from jaxboson.planning.trial import Trial
from jaxboson.solver.device import kernel, layout
from jaxboson.solver.loss import full
from jaxboson.solver.loss.diagonal import Diagonal
from jaxboson.solver.loss.first_order import FirstOrder, FirstOrderMatrices
from jaxboson.solver.loss.full import Full
from jaxboson.solver.loss.no_jump import NoJump
from jaxboson.solver.loss.trajectories import Trajectories
from jaxboson.solver.loss.treatment import solve
from jaxboson.solver.steps import rk4, stretches
from jaxboson.solver.steps.controls import Pulses
from jaxboson.solver.steps.grid import Grid
from tests import reference
from tests.marks import few_levels

STATE = {"q0": "+", "q1": 1}
TASK = jb.Expect(["proj(q0, 1)*proj(q1, 1)", "proj(q0, 0, 1)*proj(q1, 1)"], state=STATE)


def network(t1=400.0, amplitude=0.04):
    modes = [
        jb.Mode("q0", 5.1, -0.3, levels=3, t1=t1, t2=0.8 * t1),
        jb.Mode("q1", 5.0, -0.28, levels=3, t1=2 * t1),
    ]
    pulses = [
        jb.Pulse("q0", "cosine", 12, amplitude, name="first"),
        jb.Pulse("q0", "cosine", 9, 0.03, start=8, phase=1.3, carrier=5.08),
        jb.Pulse("q1", "cosine", 10, 0.15, start=3, kind="detuning"),
    ]
    return jb.Network(modes, [jb.Coupling(("q0", "q1"), 0.008)], pulses)


def exact(model):
    one = reference.projector(model, "q1", 1)
    lower = reference.embed(model, "q0", qutip.projection(3, 0, 1))
    return reference.expect(model, STATE, [reference.projector(model, "q0", 1) * one, lower * one], [17.0])


def values(result):
    return np.array(list(result.values.values()))


def on_grid(model, treatment, scale):
    experiment = jb.Experiment(model, TASK)
    request = Request(experiment._problem, experiment._settings)
    trial = Trial(request, Limits(request.problem, 1e-4, None).first)
    return trial.run(treatment, Grid.stepped(2 * scale * np.ceil(trial.time_scales.length[0]).astype(int)))


def flux_pulsed():
    model = network()
    return model.with_pulses(jb.Pulse("q1", "cosine", 11, 0.2, kind="detuning", start=3))


def pulse_train():
    pulses = [jb.Pulse("q0", "cosine", 8, 0.03, start=10 * k, phase=k) for k in range(60)]
    return dataclasses.replace(network(), pulses=pulses)


DOUBLED = [
    (flux_pulsed, TASK, NoJump()),
    (flux_pulsed, jb.Correlate("a(q0)", "adag(q1)", state=STATE, start=4.0, times=3), Full()),
    (pulse_train, jb.Expect("a(q0)", times=4), Full()),
    (flux_pulsed, jb.Operator("a(q0)"), Diagonal()),
    (flux_pulsed, jb.Gate("q0", "X"), FirstOrder()),
]


@pytest.mark.parametrize(("model", "task", "treatment"), DOUBLED)
def test_step_doubling_gives_what_two_separate_runs_do(model, task, treatment):
    experiment = jb.Experiment(model(), task)
    request = Request(experiment._problem, experiment._settings)
    trial = Trial(request, Limits(request.problem, 1e-4, None).first)
    coarse = Grid.stepped(2 * np.ceil(2 * trial.time_scales.length[0]).astype(int))

    def solved(grid):
        return solve(trial.lowered, trial.chunked(treatment)[0], grid, request.backend)

    together = solved(coarse.with_half_steps())
    apart = solved(coarse.refined(2)) + solved(coarse)
    assert np.abs(apart[0].outputs.values - apart[1].outputs.values).max() > 1e-9
    for one, other in zip(together, apart, strict=True):
        np.testing.assert_allclose(one.outputs.values, other.outputs.values, atol=1e-12)
        np.testing.assert_allclose(one.projections, other.projections, atol=1e-12)


def test_convergence_is_of_fourth_order():
    truth = exact(network())
    errors = [np.abs(on_grid(network(), Full(), scale).values[0] - truth).max() for scale in (2, 4, 8)]
    np.testing.assert_allclose(np.log2(errors[:-1]) - np.log2(errors[1:]), 4, atol=0.25)


def test_first_order_error_falls_as_the_square_of_the_loss():
    errors = [np.abs(on_grid(network(t1), FirstOrder(), 16).values[0] - exact(network(t1))).max() for t1 in (1e3, 1e4)]
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.1)


def test_first_order_from_vectors_equals_that_from_a_matrix():
    vectors, matrix = (on_grid(network(), kind(), 16) for kind in (FirstOrder, FirstOrderMatrices))
    np.testing.assert_allclose(vectors.values, matrix.values, atol=1e-8)


def test_sampled_has_no_bias_and_knows_its_variance():
    model = network(t1=10.0)
    runs = [on_grid(model, Trajectories.of(64, seed), 2) for seed in range(100)]
    drawn = np.array([run.values[0] for run in runs])
    assert np.all(np.abs(drawn.mean(0) - exact(model)) < 3.5 * drawn.std(0) / 10)
    np.testing.assert_allclose(np.mean([run.solution.correction[0] ** 2 for run in runs], 0), drawn.var(0), rtol=0.4)
    np.testing.assert_array_equal(on_grid(model, Trajectories.of(64, 7), 2).values[0], drawn[7])


def test_a_matrix_and_the_vector_of_its_entries_agree(monkeypatch):
    flat = on_grid(network(), Full(), 2).values
    monkeypatch.setattr(full, "FLAT_STATES", 0)
    np.testing.assert_allclose(on_grid(network(), Full(), 2).values, flat, atol=1e-14)


@pytest.mark.parametrize("treatment", [NoJump(), Full()])
def test_unrolled_stages_and_bands_change_nothing(treatment, monkeypatch):
    """The programs of large states, tried on a small one."""
    expected = on_grid(network(), treatment, 2).values
    seen = []

    def unrolled(function, options, **_):
        def advance(tables, *rest):
            seen.append(tables.generator.fixed.source.ndim)
            return programs.Program(function, options._replace(unrolled=True), hasty=True)(tables, *rest)

        return advance

    monkeypatch.setattr(full, "FLAT_STATES", 0)
    monkeypatch.setattr(layout, "_SHARED", {4: {0: 0}})
    monkeypatch.setattr(kernel, "BANDED", range(1, 9))
    monkeypatch.setattr(programs, "program", unrolled)
    np.testing.assert_allclose(on_grid(network(), treatment, 2).values, expected, atol=1e-14)
    assert set(seen) == {1 if treatment == NoJump() else 2}


@pytest.mark.parametrize("seed", range(5))
def test_bands_multiply_as_the_dense_matrix_does(seed):
    random, size = np.random.default_rng(seed), 11
    source = np.arange(size) + np.array([-10, 10, 0, *random.integers(-10, 11, 3)])[:, None]
    source = np.where((source < 0) | (source >= size) | (random.random(source.shape) < 0.3), -1, source)
    source[2] = -1
    weight, y, factors = random.normal(size=source.shape) * (source >= 0), random.normal(size=size), random.random(6)
    dense = np.zeros((size, size))
    np.add.at(dense, (np.arange(size), source), factors[:, None] * weight)
    found = kernel.apply(
        kernel.Sparse(kernel.banded(source), weight[..., None]), y[:, None] + 0j, factors[:, None] + 0j
    )
    np.testing.assert_allclose(found[:, 0], dense @ y, atol=1e-5)
    source[2, :2] = 0
    assert kernel.banded(source) is None


def test_all_gates_of_one_qubit_share_a_program(nothing_compiled, compilations):
    for t1, levels in (None, 3), (2e4, 3), (2e4, 4):
        model = jb.Network([jb.Mode("q", 5.0, -0.3, levels=levels, t1=t1)], [], [jb.Pulse("q", "cosine", 30, 1 / 30)])
        jb.Experiment(model, jb.Gate("q", "X", budget=True), tolerance=1e-3).run()
    assert len(compilations) == 1


def test_a_gates_bras_go_back_by_the_program_of_its_kets(nothing_compiled, compilations):
    """The sweep is too wide for a shared program. The other one carries bras and kets forward together."""
    modes = [jb.Mode("q", 5.0, levels=2, t1=2e4), jb.Mode("r", 5.2, levels=2, t1=2e4)]
    pulses = [jb.Pulse(name, "cosine", 30, 1 / 30, name=f"x{name}") for name in "qr"]
    gate = jb.Gate(["q", "r"], ["X", "X"])
    sweep = {"xq.phase": np.linspace(0, 1, 40)}
    jb.Experiment(jb.Network(modes, [], pulses), gate, residual="first-order", sweep=sweep).run()
    assert len(compilations) == 2


@few_levels
def test_new_numbers_times_observables_shapes_and_pulses_compile_nothing(nothing_compiled, compilations):
    def run(pulses, task, t1=2e4, **settings):
        return jb.Experiment(jb.Network([jb.Mode("q", 5.0, -0.3, levels=4, t1=t1)], [], pulses), task, **settings).run()

    first = jb.Pulse("q", "cosine", 30, 0.03)
    run([first], jb.Expect("n(q)"))
    assert len(compilations) == 1
    train = [jb.Pulse("q", "gaussian", 10, 0.02, start=12 * k, drag=0.2) for k in range(7)]
    others = [
        jb.Pulse("q", "spline", 20, 0.02, samples=[1, 1j]),
        jb.Pulse("q", "flattop", 9, 0.1, rise=2, kind="detuning"),
    ]
    run([first], jb.Expect(["a(q)", "proj(q, 2)"], times=101, frame="rotating"), tolerance=1e-7)
    run([first], jb.Expect("x(q)^2", state={"q": "+"}, times=[3, 17.5]), t1=None)
    run([first, *train, *others], jb.Expect("n(q)", times=11), t1=300)
    run([jb.Pulse("q", lambda tau: np.sin(tau / 3) ** 2, 20, 0.02)], jb.Expect("n(q)"))
    assert len(compilations) == 1


def test_a_shapes_program_depends_on_its_steps_and_not_on_earlier_runs():
    assert all(layout.Layout.of(layout.Backend(), (1, 290, 1), 50).shared for _ in range(1000))
    assert not layout.Layout.of(layout.Backend(), (1, 290, 1), 50_000).shared


def test_drives_that_are_off_are_left_out_of_a_step():
    modes = [jb.Mode(f"q{k}", 5 + k / 10, levels=2, t1=500.0) for k in range(4)]
    pulses = [jb.Pulse(f"q{k}", "cosine", 10, 0.02 * (k + 1), start=10 * k) for k in range(4)]
    experiment = jb.Experiment(jb.Network(modes, [], pulses), jb.Expect([f"n(q{k})" for k in range(4)]), tolerance=1e-7)
    request = Request(experiment._problem, experiment._settings)
    lowered = Trial(request, Limits(request.problem, 1e-4, None).first).lowered
    tables = Pulses.of(lowered.lossless, layout.Layout.exact(request.backend, (1, 16, 1)))
    assert (len(tables.drives), tables.active.shape[1]) == (8, 2)
    for count in (3, 4):  # as a vector of entries, and as a matrix
        model = jb.Network(modes[:count], [], pulses[:count])
        found = jb.Experiment(model, jb.Expect([f"n(q{k})" for k in range(count)]), tolerance=1e-7).run()
        wanted = reference.expect(
            model, {}, [reference.projector(model, f"q{k}", 1) for k in range(count)], [10.0 * count]
        )
        np.testing.assert_allclose(values(found), wanted, atol=1e-7)


def test_a_users_function_is_called_on_the_callers_thread():
    threads = set()

    def shape(tau):
        threads.add(threading.get_ident())
        return np.sin(np.pi * tau / 20) ** 2

    model = jb.Network([jb.Mode("q", 5.0, levels=2)], [], [jb.Pulse("q", shape, 20, 0.025)])
    assert jb.Experiment(model, jb.Expect("n(q)")).run().values["n(q)"][0] == pytest.approx(0.5, abs=1e-4)
    assert threads == {threading.get_ident()}


def test_the_method_does_not_depend_on_the_clock(monkeypatch):
    """A slow machine makes more calls, and must still take the same steps to the same numbers."""
    experiment = jb.Experiment(network(t1=1e4), TASK, residual="sampled", tolerance=1e-3)
    usual = experiment.run()
    monkeypatch.setattr(stretches, "_CALL_SECONDS", 0)
    monkeypatch.setattr(stretches, "_CALL_OPERATIONS", 1)
    slow = experiment.run()
    np.testing.assert_allclose(values(slow), values(usual), atol=1e-14)
    assert slow.error == pytest.approx(usual.error)


@few_levels
def test_a_rough_residual_warns_and_names_the_setting():
    with pytest.warns(jb.ToleranceWarning, match='tolerance.*residual = "auto"'):
        result = jb.Experiment(network(), TASK, residual="none").run()
    assert result.error["residual"] == pytest.approx(np.abs(values(result) - exact(network())).max(), rel=0.05)


def test_too_few_levels_warn_and_the_estimate_is_fair():
    model = network(t1=1e5, amplitude=0.15)
    with pytest.warns(jb.ToleranceWarning, match="tolerance.*levels of q0"):
        result = jb.Experiment(model, TASK, residual="full").run()
    deep = dataclasses.replace(model, modes=[dataclasses.replace(mode, levels=6) for mode in model.modes])
    ladder = reference.embed(deep, "q0", qutip.projection(6, 0, 1)), reference.projector(deep, "q0", 1)
    truth = reference.expect(deep, STATE, [op * reference.projector(deep, "q1", 1) for op in ladder[::-1]], [17.0])
    assert 0.5 < result.error["truncation"] / np.abs(values(result) - truth).max() < 5


def test_the_order_of_pulses_and_couplings_does_not_matter(double):
    model = dataclasses.replace(
        network(), couplings=[jb.Coupling(("q0", "q1"), 0.005), jb.Coupling(("q1", "q0"), 0.003)]
    )
    turned = dataclasses.replace(model, couplings=model.couplings[::-1], pulses=model.pulses[::-1])
    found = [on_grid(m, Full(), 2).values for m in (network(), model, turned)]
    np.testing.assert_allclose(found[1:], found[:1] * 2, atol=1e-13)


@few_levels
def test_a_batch_equals_a_loop_and_an_outgrown_plan_gives_no_number(double):
    experiment = jb.Experiment(network(), TASK, residual="full")
    plan = experiment.plan()

    def solve(amplitude):
        return jnp.stack(list(experiment.replace({"first.amplitude": amplitude}).solve(plan).values.values()))

    batch = jax.vmap(solve)(jnp.array([0.0, 0.05, 3.0]))
    for found, amplitude in zip(batch, (0.0, 0.05), strict=False):
        np.testing.assert_allclose(found, solve(amplitude), atol=1e-13)
        np.testing.assert_allclose(found, exact(network(amplitude=amplitude)), atol=1e-4)
    assert np.isnan(batch[2]).all()
    with pytest.raises(jb.InputError, match="outgrown"), pytest.warns(jb.ToleranceWarning, match="unit slip"):
        solve(3.0)


def test_run_under_a_transformation_asks_for_a_plan():
    with pytest.raises(jb.InputError, match=r"experiment\.plan\(\)"):
        jax.grad(lambda amplitude: jb.Experiment(network(amplitude=amplitude), TASK).run())(0.04)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"residual": "full", "memory": 8}, r"531,441 states need .* GB.*max_excitations.*levels.*residual"),
        ({"memory": 0.01, "residual": "none"}, "budget is 0.01 GB"),
        ({"max_excitations": 6, "duration": 1e8}, "steps, past the limit"),
    ],
)
def test_a_job_that_is_too_large_is_refused(changes, cause):
    modes = [jb.Mode(f"q{k}", 5 + k / 50, -0.3, levels=3) for k in range(12)]
    pulses = [jb.Pulse(mode.name, "square", changes.get("duration", 20), 0.02) for mode in modes]
    model = jb.Network(modes, [jb.Coupling(("q0", "q1"), 0.003)], pulses)
    with pytest.raises(jb.InputError, match=cause):
        jb.Experiment(model, jb.Expect("n(q0)"), **changes).run()


@pytest.mark.parametrize(("anharmonicity", "levels"), [(None, 5), (-0.2, None)])
def test_a_state_that_spreads_over_a_whole_chain_is_refused_before_any_run(anharmonicity, levels, monkeypatch):
    modes = [jb.Mode(f"q{k}", 5.0, anharmonicity, levels=levels) for k in range(30)]
    model = jb.Network(modes, [jb.Coupling((f"q{k}", f"q{k + 1}"), 0.01) for k in range(29)])
    task = jb.Correlate("adag(q0)", "a(q0)", state=dict.fromkeys(model.levels, 1))
    monkeypatch.setattr("jaxboson.planning.trial.solve", None)
    with pytest.raises(jb.InputError, match="states need"):
        jb.Experiment(model, task, duration=100).run()


def test_runs_that_overlap_put_the_threads_of_numpy_back():
    def threads():
        return {info["filepath"]: info["num_threads"] for info in threadpoolctl.threadpool_info()}

    with threadpoolctl.threadpool_limits(2):
        before, first, second = threads(), blas.one_thread(), blas.one_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert 1 in threads().values()
        assert threads() == before


def test_the_polynomial_for_cis_has_the_exponentials_first_two_derivatives(double):
    turns = np.linspace(-3, 3, 49)
    first = jax.jacfwd(rk4.cis)
    exact = np.exp(2j * np.pi * turns)
    np.testing.assert_allclose(jax.vmap(first)(turns), 2j * np.pi * exact, atol=1e-13)
    second = jax.vmap(jax.grad(lambda turn: first(turn).real))(turns)
    np.testing.assert_allclose(second, -4 * np.pi**2 * exact.real, atol=1e-12)

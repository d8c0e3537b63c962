"""Ways to get a wrong number with no warning. Each must give the right one, or be loud."""

import math
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import qutip

import jaxboson as jb
from jaxboson import a, adag, n
from tests.studies.test_sweeps import torrey

pytestmark = pytest.mark.filterwarnings("error::jaxboson.ToleranceWarning")
PI = np.pi


def last(result):
    return next(iter(result.values.values()))[-1]


def resonator(alpha, **mode):
    return jb.Network([jb.Mode("r", 6.0, **mode)], [], [jb.Pulse("r", "square", 10, alpha / (10 * PI), name="x")])


def qubit(amplitude=0.025, **mode):
    return jb.Network([jb.Mode("q", 5.0, levels=2, **mode)], [], [jb.Pulse("q", "square", 20, amplitude, name="x")])


@pytest.mark.parametrize(("alpha", "power"), [(1, 6), (0.5, 9), (5, 1)])
def test_automatic_levels_reach_a_high_moment(alpha, power):
    moment, right = adag("r") ** power * a("r") ** power, alpha ** (2 * power)
    assert last(jb.Experiment(resonator(alpha), jb.Expect(moment)).run()) == pytest.approx(right, abs=1e-4)
    if power > 1:
        block = jb.Experiment(resonator(alpha), jb.Operator(moment, 1)).run().values
        assert block[0, 0] == pytest.approx(right, rel=1e-4)


def test_given_levels_below_a_moment_warn():
    with pytest.warns(jb.ToleranceWarning, match="truncation"):
        jb.Experiment(resonator(0.9, levels=4), jb.Expect("adag(r)^8*a(r)^8")).run()


@pytest.mark.parametrize("levels", [22, None])
def test_a_jump_with_no_raising_operator_grows_a_cat(levels):
    system = jb.System({"c": levels}, [0.0 * n("c")], [(0.1, a("c") ** 2 - 4)])
    assert last(jb.Experiment(system, jb.Expect("n(c)"), duration=100).run()) == pytest.approx(4 * np.tanh(4), abs=1e-4)


def test_levels_follow_what_only_a_rare_jump_sets_off():
    # The tone is resonant once the qubit has decayed, and far off until then.
    hamiltonian = 0.3 * n("q") * n("r") + 0.006 * (a("r") + adag("r"))
    system = jb.System({"q": 2, "r": None}, hamiltonian, [(2e-4, a("q"))])
    found = jb.Experiment(system, jb.Expect("n(r)", state={"q": 1}), duration=60, tolerance=1e-3).run()
    assert last(found).real == pytest.approx(2e-4 * (2 * PI * 0.006) ** 2 * 60**3 / 3, abs=1e-3)


def test_a_function_is_read_afresh_in_every_form(double):
    class Shape:
        height = 0.0

        def __call__(self, tau):
            return self.height + 0 * tau

    shape = Shape()
    for function in (
        shape,
        shape.__call__,
        lambda tau: shape.height * math.cos(0 * tau),
        lambda tau: jnp.real(shape(tau)),
    ):
        experiment = jb.Experiment(
            jb.Network([jb.Mode("q", 5.0, levels=2)], [], [jb.Pulse("q", function, 10, 0.02)]), jb.Expect("n(q)")
        )
        for shape.height in (1.0, 0.5):
            assert last(experiment.run()) == pytest.approx(math.sin(0.2 * PI * shape.height) ** 2, abs=1e-4)
    plan = experiment.plan()
    for shape.height in (0.5, 0.4):
        found = jax.vmap(lambda d: last(experiment.replace({"duration": d}).solve(plan)))(jnp.array([10.0]))
        assert found[0] == pytest.approx(math.sin(0.2 * PI * shape.height) ** 2, abs=1e-4)


def test_two_derivatives_by_a_weak_loss_rate(double):
    experiment = jb.Experiment(qubit(t1=1e6), jb.Expect("n(q)"))
    plan, rate, step = experiment.plan(), 1e-6, 1e-4

    def excited(rate):
        return last(experiment.replace({"q.t1": 1 / rate}).solve(plan)).real

    exact = [torrey(20, 1 / (rate + k * step), 2 * PI * 0.025) for k in (-1, 0, 1)]
    slope, curve = jax.jit(lambda rate: jax.jvp(jax.grad(excited), (rate,), (1.0,)))(rate)
    assert slope == pytest.approx(-7.5, rel=1e-3)
    assert curve == pytest.approx(np.diff(exact, 2)[0] / step**2, rel=1e-2)


def test_derivatives_by_the_first_and_last_time_under_a_pulse(double):
    times = jnp.array([0.0, 7.0, 20.0])
    model = qubit(0.01).replace({"x.phase": PI / 2})

    def experiment(times):
        return jb.Experiment(model, jb.Expect("n(q)", state={"q": "+"}, times=times), duration=20.0)

    plan = experiment(times).plan()
    values = jax.jit(
        lambda times: jax.jvp(lambda t: experiment(t).solve(plan).values["n(q)"].real, (times,), (jnp.ones(3),))
    )
    np.testing.assert_allclose(values(times)[1], 0.01 * PI * np.cos(0.02 * PI * times), atol=1e-5)
    assert np.isnan(values(times + 0.5)[0]).all()


def test_two_derivatives_by_an_occupation_of_zero(double):
    def experiment(mean):
        task = jb.Expect("n(r)^2", state={"r": jb.Thermal(occupation=mean)})
        return jb.Experiment(jb.Network([jb.Mode("r", 5.0, levels=7)]), task, duration=1.0)

    plan = experiment(0.01).plan()
    slope = jax.grad(lambda mean: last(experiment(mean).solve(plan)).real)
    np.testing.assert_allclose(jax.jit(lambda mean: jax.jvp(slope, (mean,), (1.0,)))(0.0), [1, 4], atol=1e-9)


@pytest.mark.parametrize("outer", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_second_derivative_in_every_pair_of_modes(outer, inner, double):
    experiment = jb.Experiment(qubit(0.01), jb.Expect("n(q)"), tolerance=1e-7)
    plan = experiment.plan()
    curve = outer(inner(lambda x: last(experiment.replace({"x.amplitude": x}).solve(plan)).real))(0.01)
    assert curve == pytest.approx(2 * (20 * PI) ** 2 * np.cos(0.4 * PI), rel=1e-5)


def test_derivative_by_a_drive_that_is_off(double):
    experiment = jb.Experiment(
        resonator(0.0, levels=3).replace({"x.carrier": 6.26}), jb.Expect("a(r)", frame="rotating")
    )
    plan = experiment.plan()
    slope = jax.jacfwd(lambda x: last(experiment.replace({"x.amplitude": x}).solve(plan)))(0.0)
    assert slope == pytest.approx((np.exp(-2j * PI * 2.6) - 1) / 0.52, rel=1e-3)


@pytest.mark.slow
def test_derivatives_by_the_time_of_a_functions_jump(double):
    def experiment(root):
        gate = jax.tree_util.Partial(lambda root, t: jnp.where(t < root**2, 0.01, 0.0), root)
        return jb.Experiment(
            jb.System({"q": 2}, [(a("q") + adag("q"), gate)]), jb.Expect("n(q)"), duration=20, tolerance=1e-7
        )

    plan = experiment(3.0).plan()
    slope, right = (
        jax.grad(lambda root: last(experiment(root).solve(plan)).real),
        jax.grad(lambda r: jnp.sin(0.02 * PI * r**2) ** 2),
    )
    found = jax.jit(lambda root: jax.jvp(slope, (root,), (1.0,)))(3.0)
    np.testing.assert_allclose(found, jax.jvp(right, (3.0,), (1.0,)), rtol=2e-3)


def test_traced_numbers_that_the_plan_cannot_serve_give_nan(double):
    experiment = jb.Experiment(resonator(3).replace({"x.carrier": 6.17}), jb.Expect("n(r)"))
    plan, detunings = experiment.plan(), np.array([0.17, 0.15, 0.001])
    found = jax.vmap(lambda f: last(experiment.replace({"x.carrier": f}).solve(plan)))(6 + detunings)
    np.testing.assert_allclose(found[:2], (3 * np.sinc(10 * detunings[:2])) ** 2, atol=1e-4)
    assert np.isnan(found[2])  # the steps would do, but the levels would not

    def coherent(alpha):
        return jb.Experiment(resonator(0, levels=8), jb.Expect("n(r)", state={"r": jb.Coherent(alpha)}))

    plan = coherent(0.5).plan()
    assert np.isnan(jax.vmap(lambda alpha: last(coherent(alpha).solve(plan)))(jnp.array([0.5, 2.0]))).tolist() == [
        False,
        True,
    ]


@pytest.mark.slow
def test_a_small_kerr_term_warns_and_none_is_linear(double):
    def readout(kerr, **mode):
        model = jb.Network(
            [jb.Mode("r", 6.0, kerr, levels=12, t1=50.0, **mode)], [], [jb.Pulse("r", "square", 1500, 0.01 / PI)]
        )
        return jb.Experiment(model, jb.Expect("n(r)"))

    with pytest.warns(jb.ToleranceWarning, match='dissipator = "linear"'):
        readout(-1e-6).run()
    for experiment in (readout(-1e-6, dissipator="linear"), readout(0.0)):
        assert last(experiment.run()) == pytest.approx(1, abs=1e-3)
    plan = experiment.plan()
    traced = jax.vmap(lambda kerr: last(experiment.replace({"r.anharmonicity": kerr}).solve(plan)))(
        jnp.array([0, -1e-6])
    )
    assert traced[0] == pytest.approx(1, abs=1e-3) and np.isnan(traced[1])
    swept = jb.Experiment(experiment.model, experiment.task, sweep={"r.anharmonicity": [0, -0.1]}).run().values["n(r)"]
    np.testing.assert_allclose(swept[:, 0], [1, last(readout(-0.1).run())], atol=2e-4)


def test_a_plan_keeps_its_precision():
    experiment = jb.Experiment(
        jb.Network([jb.Mode("r", 5.123456789, levels=2)]), jb.Expect("a(r)", state={"r": "+"}), duration=2e4
    )
    with jax.enable_x64():
        plan = experiment.plan()
    assert complex(last(experiment.solve(plan))) == pytest.approx(np.exp(-2j * PI * 5.123456789 * 2e4) / 2, abs=1e-6)
    with pytest.raises(jb.InputError, match="enable_x64"):
        jax.jit(lambda traced: traced.solve(plan).values)(experiment)
    with pytest.warns(jb.ToleranceWarning, match="round-off"):
        assert experiment.plan().error["step"] > 1e-3


@pytest.mark.slow
def test_a_small_zz_in_single_precision():
    pair = jb.Network([jb.Mode("a", 5.0, -0.3), jb.Mode("b", 5.1, -0.3)], [jb.Coupling(("a", "b"), 1e-4, name="j")])
    strengths = np.array([1e-4, 2e-4])
    found = jax.vmap(lambda j: jb.static_zz(pair.replace({"j.strength": j}), "a", "b"))(jnp.asarray(strengths))
    np.testing.assert_allclose(found, 15 * strengths**2, rtol=2e-3)
    for function in (lambda model: jb.static_zz(model, "a", "b"), lambda _: jb.static_zz(pair, "a", "b")):
        assert float(jax.jit(function)(pair)) == pytest.approx(1.5e-7, rel=2e-3)


def test_times_may_pass_the_duration_by_rounding_alone():
    model, times = jb.Network([jb.Mode("r", 5.0, levels=2, t1=100.0)]), jnp.linspace(0, 30.1, 7, dtype=jnp.float32)
    found = jb.Experiment(model, jb.Expect("n(r)", state={"r": 1}, times=times), duration=30.1).run()
    assert last(found) == pytest.approx(np.exp(-0.301), abs=1e-6)
    with pytest.raises(jb.InputError, match="past the duration"):
        jb.Experiment(model, jb.Expect("n(r)", times=[30.101]), duration=30.1)


@pytest.mark.parametrize(("period", "window"), [(50, 1e4), (2e4, 1e5)])
def test_a_function_with_many_or_narrow_jumps(period, window):
    pulse = jb.Pulse("r", lambda t: 1.0 * (t % period < 0.5), window, 1.6 * period / (window * PI))
    found = jb.Experiment(jb.Network([jb.Mode("r", 6.0, levels=12)], [], [pulse]), jb.Expect("n(r)")).run()
    assert last(found) == pytest.approx(0.64, abs=1e-4)


def test_a_line_from_outside_the_band_warns():
    def spectrum(other):
        model = jb.Network([jb.Mode("a", 5.0, levels=2, t1=30.0), jb.Mode("b", other, levels=2, t1=30.0)])
        field, band = a("a") + a("b"), np.array([4.95, 5.0, 5.03, 5.06])
        found = jb.Experiment(model, jb.Correlate(field, field.dag(), times=601), duration=600).run().spectrum(band)
        return found, sum((1 / 30) / ((1 / 60) ** 2 + (2 * PI * (band - f)) ** 2) for f in (5.0, other))

    with pytest.warns(jb.ToleranceWarning, match="1 GHz away"):
        spectrum(6.03)
    for other in (5.03, 6.5):
        np.testing.assert_allclose(*spectrum(other), atol=0.05)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jb.Mode("q", 5.0, t1=200e-6),
        lambda: jb.Mode("q", 5.0, t2=0.08),
        lambda: jb.Mode("q", 5.0, -300),
        lambda: jb.Mode("q", 500),
        lambda: jb.Mode("q", 5.0, t1=1e4, temperature=40),
        lambda: jb.Coupling(("q", "r"), 3),
        lambda: jb.Pulse("q", "square", 0.03, 0.02),
        lambda: jb.Pulse("q", "square", 30, 20),
        lambda: jb.Pulse("q", "square", 30, 0.02, start=60e-9),
        lambda: jb.Pulse("q", "cosine", 30, 0.02, drag=0.3e-9),
        lambda: jb.Thermal(50),
        lambda: jb.System(["q"], n("q"), [(2e4, a("q"))]),
        lambda: jb.Experiment(qubit(), jb.Expect("n(q)"), duration=1e-3),
    ],
)
def test_a_slip_of_units_is_named(build):
    with pytest.warns(jb.ToleranceWarning, match="unit slip"):
        build()


def test_to_qutip_has_one_order_knows_its_modes_and_travels():
    model = jb.Network(
        [jb.Mode("a", 5.0, levels=2), jb.Mode("b", 6.0, levels=3)], [], [jb.Pulse("a", "cosine", 9, 0.1)]
    )
    levels = {"b": 3, "a": 2}
    hamiltonian = pickle.loads(pickle.dumps(jb.to_qutip(model, levels)[0]))
    idle = 2 * PI * (5 * jb.to_qutip("n(a)", levels) + 6 * jb.to_qutip("n(b)", levels))
    assert hamiltonian(0) == idle and hamiltonian(4.5) == jb.to_qutip(model, levels)[0](4.5) != idle
    assert jb.to_qutip("n(a)", levels) == qutip.qeye(3) & qutip.num(2)
    with pytest.raises(jb.InputError, match="Did you mean 'a'"):
        jb.to_qutip(model, {"aa": 2})


@pytest.mark.parametrize(
    "method",
    [
        optax.noisy_sgd(0.1, eta=1e-12, key=0),
        optax.chain(optax.lbfgs(), optax.scale(0.3)),
        pytest.param(optax.polyak_sgd(), marks=pytest.mark.slow),
        pytest.param(optax.lamb(0.1), marks=pytest.mark.slow),
        pytest.param(optax.MultiSteps(optax.adam(0.05), 2), marks=pytest.mark.slow),
        pytest.param(optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10)), marks=pytest.mark.slow),
    ],
)
def test_any_optax_method_runs_and_its_history_is_the_iterates(method, tmp_path):
    def tuned(method):
        tuning = jb.Optimize("x.amplitude", method=method, steps=60)
        return jb.Experiment(qubit(0.022), jb.Gate("q", "X"), optimize=tuning).run(tmp_path / "tuning")

    result = tuned(method)
    assert result.fidelity > 0.999 and result.history[-1] == pytest.approx(1 - result.fidelity, abs=1e-4)
    with pytest.raises(jb.InputError, match="optimiser"):
        tuned(optax.adamax(0.1))


@pytest.mark.parametrize(("amplitude", "t1"), [(0.05, 1e9), (0.05, 40.0), (0.0, 1e3), (0.1, 300.0)])
def test_a_budget_has_no_negative_part(amplitude, t1):
    model = jb.Network([jb.Mode("q", 5.0, -0.3, t1=t1, t2=2 * t1)], [], [jb.Pulse("q", "cosine", 20, amplitude)])
    with warnings.catch_warnings(action="ignore"):
        result = jb.Experiment(model, jb.Gate("q", "X", budget=True)).run()
    assert min(result.budget.values()) >= 0 and sum(result.budget.values()) == pytest.approx(1 - result.fidelity)
    assert "pulse's own" in repr(result)

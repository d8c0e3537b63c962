"""General systems, baths and states, against QuTiP and closed forms."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import scipy.constants
import scipy.special

import jaxboson as jb
from jaxboson import a, adag, n, x
from tests.marks import few_levels
from tests.reference import EXACT, TAU

slow = pytest.mark.slow
GHZ_PER_K = scipy.constants.k / scipy.constants.h / 1e9


def modes(*levels):
    return [
        qutip.tensor([qutip.destroy(c) if j == k else qutip.qeye(c) for j, c in enumerate(levels)])
        for k in range(len(levels))
    ]


def kerr_cat():
    (b,) = modes(14)
    hamiltonian = [
        -0.01 * adag("c") ** 2 * a("c") ** 2,
        (adag("c") ** 2 + a("c") ** 2, lambda t: 0.015 * jnp.tanh(t / 5)),
    ]
    system = jb.System({"c": 14}, hamiltonian, [(0.004, a("c") ** 2 - 1.5), 0.03 * a("c")])
    theirs = [
        -0.01 * TAU * b.dag() ** 2 * b**2,
        [TAU * (b.dag() ** 2 + b**2), lambda t: 0.015 * math.tanh(t / 5)],
    ]
    return system, theirs, [0.004**0.5 * (b**2 - 1.5), 0.03 * b], {"n(c)": b.dag() * b, "a(c)^2": b**2}


def squeezer():
    u, v = modes(5, 5)
    pump = 0.003j * a("u") * a("v")
    system = jb.System({"u": 5, "v": 5}, pump + pump.dag() + 0.002 * n("u") * n("v"), [(0.01, "a(u) + 1j*a(v)")])
    theirs = TAU * (0.003j * (u * v - u.dag() * v.dag()) + 0.002 * u.dag() * u * v.dag() * v)
    return system, theirs, [0.1 * (u + 1j * v)], {"n(u)": u.dag() * u, "a(u)*a(v)": u * v}


def counter_rotating():
    u, v = modes(4, 4)
    system = jb.System({"u": 4, "v": 4}, 1.0 * n("u") + 1.2 * n("v") + 0.2 * x("u") * x("v"), [(0.02, a("v"))])
    theirs = TAU * (u.dag() * u + 1.2 * v.dag() * v + 0.1 * (u + u.dag()) * (v + v.dag()))
    return system, theirs, [0.02**0.5 * v], {"n(u)": u.dag() * u, "a(u)*a(v)": u * v}


@pytest.mark.parametrize(
    ("example", "residual", "tolerance"),
    [
        (kerr_cat, "auto", 1e-5),
        pytest.param(kerr_cat, "sampled", 1e-2, marks=slow),
        pytest.param(squeezer, "auto", 1e-5, marks=slow),
        pytest.param(squeezer, "sampled", 2e-3, marks=slow),
        pytest.param(counter_rotating, "auto", 1e-5, marks=slow),
    ],
)
@few_levels
def test_general_system_agrees_with_qutip(example, residual, tolerance):
    system, hamiltonian, jumps, observables = example()
    task, times = jb.Expect(list(observables), times=4), np.linspace(0, 24, 4)
    result = jb.Experiment(system, task, duration=24, residual=residual, tolerance=tolerance).run()
    vacuum = qutip.basis(jumps[0].dims[0])
    wanted = qutip.mesolve(hamiltonian, vacuum, times, jumps, e_ops=list(observables.values()), options=EXACT).expect
    np.testing.assert_allclose(list(result.values.values()), wanted, atol=tolerance)


@slow
@pytest.mark.filterwarnings("ignore:the residual error")
@pytest.mark.parametrize("residual", ["none", "diagonal", "first-order"])
@few_levels
def test_rough_residuals_know_their_error_with_a_collective_jump(residual):
    system, hamiltonian, jumps, observables = squeezer()
    result = jb.Experiment(system, jb.Expect("n(u)"), duration=24, residual=residual).run()
    wanted = qutip.mesolve(hamiltonian, qutip.basis([5, 5]), [0, 24], jumps, e_ops=[observables["n(u)"]], options=EXACT)
    error = abs(result.values["n(u)"][0] - wanted.expect[0][1])
    assert error < 0.05 and error / 2 < result.error["residual"] < 2 * error + 1e-4


@pytest.mark.parametrize("hamiltonian", [a("u"), [n("u"), (a("u"), jnp.cos)], [(x("u"), lambda t: np.exp(1j * t))]])
def test_a_hamiltonian_that_is_not_hermitian_is_refused(hamiltonian):
    with pytest.raises(jb.InputError, match="not Hermitian"):
        jb.System(["u"], hamiltonian)


def test_a_function_with_narrow_jumps_is_not_stepped_over():
    def blip(t):
        return jnp.where((t > 613.1) & (t < 614.35), 0.1, 0.0)

    system = jb.System({"q": 2}, [(a("q") + adag("q"), blip)])
    result = jb.Experiment(system, jb.Expect("n(q)"), duration=1000, tolerance=1e-7).run()
    assert result.values["n(q)"][0] == pytest.approx(math.sin(TAU * 0.125) ** 2, abs=1e-7)


@slow
def test_driven_kerr_oscillator_reaches_the_drummond_walls_steady_state():
    detuning, kerr, drive, kappa = 0.02, -0.015, 0.02, 0.3
    hamiltonian = detuning * n("c") + kerr * adag("c") ** 2 * a("c") ** 2 + drive * (a("c") + adag("c"))
    result = jb.Experiment(jb.System(["c"], hamiltonian, [(kappa, a("c"))]), jb.Expect("n(c)"), duration=150).run()
    c, k = (TAU * detuning - 0.5j * kappa) / (TAU * kerr), np.arange(60)

    def hypergeometric(c):
        return np.sum(
            (2 * (drive / kerr) ** 2) ** k
            / scipy.special.factorial(k)
            * np.abs(scipy.special.gamma(c) / scipy.special.gamma(c + k)) ** 2
        )

    wanted = abs(drive / kerr / c) ** 2 * hypergeometric(c + 1) / hypergeometric(c)
    assert result.values["n(c)"][0] == pytest.approx(wanted, abs=1e-4)
    assert not result.warnings


def test_automatic_levels_follow_a_coherent_state_and_a_thermal_one():
    model = jb.Network([jb.Mode("r", 6.0, t1=50.0), jb.Mode("s", 4.0)])
    state = {"r": jb.Coherent(0.9j), "s": jb.Thermal(occupation=0.05)}
    result = jb.Experiment(
        model, jb.Expect(["a(r)", "n(s)"], state=state, times=[0, 20.3], frame="rotating"), tolerance=1e-3
    ).run()
    np.testing.assert_allclose(result.values["a(r)"], 0.9j * np.exp(-result.times / 100), atol=1e-3)
    np.testing.assert_allclose(result.values["n(s)"], 0.05, atol=1e-3)


def warm(dissipator, levels=12):
    return jb.Network([jb.Mode("q", 5.0, -0.3, levels=levels, t1=100.0, temperature=0.1, dissipator=dissipator)])


@slow
def test_only_the_resolved_dissipator_relaxes_to_the_gibbs_state():
    k = np.arange(12)
    gibbs = np.exp(-(5 * k - 0.15 * k * (k - 1)) / (GHZ_PER_K * 0.1))
    task = jb.Expect([f"proj(q, {level})" for level in range(4)])
    errors = {}
    for dissipator in ("resolved", "linear"):
        found = jb.Experiment(warm(dissipator), task, duration=2500, tolerance=1e-7).run().values
        errors[dissipator] = np.abs(np.ravel(list(found.values())) - gibbs[:4] / gibbs.sum()).max()
    assert errors["resolved"] < 1e-7 and errors["linear"] > 1e-3


def entropy_rates(dissipator, temperatures):
    means = 1 / np.expm1(5 / (GHZ_PER_K * temperatures))
    tasks = [jb.EntropyProduction(state={"q": jb.Thermal(occupation=mean)}, times=[0]) for mean in means]
    return means, np.array([jb.Experiment(warm(dissipator), task).run().values[0] for task in tasks])


def test_linear_dissipators_entropy_production_equals_the_formula_and_goes_negative():
    temperatures = np.array([0.09, 0.1005, 0.11, 0.13])
    means, rates = entropy_rates("linear", temperatures)
    bose = 1 / np.expm1(5 / (GHZ_PER_K * 0.1))
    wanted = (means - bose) * (5 * (1 - 0.1 / temperatures) - 4 * 0.15 * means) / (GHZ_PER_K * 0.1) / 100
    np.testing.assert_allclose(rates, wanted, rtol=1e-4)
    assert rates[1] < 0


@slow
def test_resolved_dissipator_never_destroys_entropy():
    assert np.all(entropy_rates("resolved", np.linspace(0.09, 0.13, 41))[1] > 0)
    along = jb.Experiment(warm("resolved", 6), jb.EntropyProduction(state={"q": "+"}, times=9), duration=400).run()
    assert along.values[0] == np.inf and np.all(np.diff(along.values) < 0) and along.values[-1] > 0


@pytest.mark.parametrize("residual", ["auto", pytest.param("sampled", marks=slow)])
def test_response_of_a_damped_oscillator_is_a_lorentzian(residual):
    model, tolerance = (
        jb.Network([jb.Mode("r", 5.0, levels=3, t1=20.0)]),
        1e-6 if residual == "auto" else 0.1,
    )
    task = jb.Correlate("a(r)", "adag(r)", state={"r": 1}, start=3.3, times=401, response=True)
    result = jb.Experiment(model, task, duration=403.3, residual=residual, tolerance=tolerance).run()
    delays, frequencies = result.times - 3.3, np.linspace(4.98, 5.02, 5)
    np.testing.assert_allclose(result.values, -1j * np.exp(-(5j * TAU + 1 / 40) * delays), atol=tolerance)
    np.testing.assert_allclose(
        result.spectrum(frequencies), 1 / (TAU * (frequencies - 5) + 1j / 40), atol=0.02 + 40 * tolerance
    )


@pytest.mark.parametrize("response", [False, True])
@pytest.mark.parametrize("populations", [[0, 1, 0], [0.3, 0.7, 0]])
@pytest.mark.slow
def test_each_sampled_history_is_kicked_on_its_own(populations, response):
    model = jb.Network([jb.Mode("r", 5.0, levels=3, t1=20.0)])
    state = qutip.Qobj(np.diag(populations))
    task = jb.Correlate("a(r)", "adag(r)", state=state, start=8.3, times=5, response=response)
    result = jb.Experiment(model, task, duration=20.0, residual="sampled", tolerance=0.05).run()
    first = -1j if response else 1 + populations[1] * np.exp(-8.3 / 20)
    np.testing.assert_allclose(result.values, first * np.exp(-(5j * TAU + 1 / 40) * (result.times - 8.3)), atol=0.05)


@slow
@few_levels
def test_states_and_observables_from_qutip_and_a_model_to_it():
    model = jb.Network(
        [jb.Mode("q", 1.0, -0.2, levels=3, t1=60.0, t2=50.0), jb.Mode("r", 1.1, levels=2, t1=30.0)],
        [jb.Coupling(("q", "r"), 0.02)],
        [jb.Pulse("q", lambda tau: jnp.sin(tau) ** 2, 6.0, 0.05, start=1.0, phase=0.4)],
    )
    rho, observable = qutip.rand_dm([3, 2], seed=1), qutip.rand_herm([3, 2], seed=2)
    result = jb.Experiment(model, jb.Expect({"O": observable}, state=rho, times=3), tolerance=1e-6).run()
    hamiltonian, jumps = jb.to_qutip(model)
    wanted = qutip.mesolve(hamiltonian, rho, result.times, jumps, e_ops=[observable], options=EXACT).expect[0]
    np.testing.assert_allclose(result.values["O"], wanted, atol=1e-6)


def area_under(shape, tolerance=1e-7):
    """A resonant drive turns a qubit by its area."""
    model = jb.Network([jb.Mode("q", 5.0, levels=2)], [], [jb.Pulse("q", shape, 20, 0.01)])
    result = jb.Experiment(model, jb.Expect("sy(q)"), tolerance=tolerance).run()
    return np.arcsin(abs(result.values["sy(q)"][-1])) / (2 * np.pi * 0.01), result.stats["runs"]


def test_a_function_that_changes_its_argument_in_place_is_read_at_the_right_times():
    def centred(t):
        t -= 10
        return t**2 / 100

    assert area_under(centred)[0] == pytest.approx(20 / 3, abs=1e-5)


def test_a_smooth_function_needs_no_third_grid_and_a_faint_kink_does():
    area, runs = area_under(lambda t: np.sin(t / 10), 1e-5)
    assert area == pytest.approx(10 * (1 - np.cos(2)), abs=1e-3) and runs == 1
    area, runs = area_under(lambda t: np.sin(t / 10) + 1e-6 * abs(t - 7), 1e-5)
    assert area == pytest.approx(10 * (1 - np.cos(2)), abs=1e-3) and runs > 1

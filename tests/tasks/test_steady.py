"""Steady states, against QuTiP and the exact series of a Kerr resonator."""

import dataclasses

import jax
import numpy as np
import pytest
import qutip
import scipy.special
import scqubits

import jaxboson as jb
from jaxboson import a, adag, n
from jaxboson.solver.steady import stationary
from tests import reference
from tests.marks import few_levels
from tests.model.test_systems import GHZ_PER_K
from tests.reference import TAU, kerr_photons, kerr_resonator
from tests.solver.test_waits import pair


def tone(carrier=5.01, levels=4, **changes):
    return pair(jb.Pulse("q", "square", amplitude=0.01, carrier=carrier, phase=0.3, name="x", **changes), levels=levels)


def steady_in_qutip(model, carrier):
    (raising, _), _ = reference.drives(model, dataclasses.replace(model.pulses[0], duration=1.0), carrier)
    drive = np.pi * model["x.amplitude"] * np.exp(0.3j) * raising
    rho = qutip.steadystate(reference.idle(model, carrier) + drive + drive.dag(), reference.jumps(model))
    return qutip.expect([jb.to_qutip(text, model.levels) for text in ("a(q)", "n(r)")], rho)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [3, 5])
@few_levels
def test_steady_state_its_sweep_and_its_slope_direct_and_iterated(levels, double, monkeypatch):
    monkeypatch.setattr(stationary, "DIRECT_SECTOR", 8 if levels == 3 else 0)
    experiment = jb.Experiment(tone(levels=levels), jb.Steady(["a(q)", "n(r)"]), tolerance=1e-8)
    carriers = [5.01 - 1e-6, 5.01 + 1e-6, 4.85]
    swept = dataclasses.replace(experiment, sweep={"x.carrier": carriers}).run()
    wanted = np.array([steady_in_qutip(tone(f, levels), f) for f in carriers])
    np.testing.assert_allclose(np.array(list(swept.values.values())).T, wanted, atol=1e-9)
    plan = experiment.plan()
    slope = jax.grad(lambda f: experiment.replace({"x.carrier": f}).solve(plan).values["a(q)"].real)(5.01)
    assert slope == pytest.approx((wanted[1, 0] - wanted[0, 0]).real / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_steady_state_of_a_system_with_automatic_levels(tmp_path):
    system = jb.System(["c"], 0.003 * n("c") + 0.02 * (a("c") + adag("c")), [(0.05, a("c"))])
    result = jb.Experiment(system, jb.Steady(["a(c)", "n(c)"])).run()
    alpha = -TAU * 0.02 / (TAU * 0.003 - 0.025j)
    assert result.values == pytest.approx({"a(c)": alpha, "n(c)": abs(alpha) ** 2}, abs=1e-4)
    assert result.levels["c"] > 30 and "steady value" in repr(result) and result.to_xarray()["n(c)"].shape == ()
    result.plot(tmp_path / "steady.png")
    result.save(tmp_path / "steady.npz")
    assert jb.load_result(tmp_path / "steady.npz").to_dict() == result.to_dict()


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (pair(t1=None), "no single steady state"),
        (jb.System({"c": 8}, 0.0 * n("c"), [(0.1, a("c") ** 2 - 1)]), "no single steady state"),
        (jb.System({"c": 24}, 0.0 * n("c"), [(0.1, a("c") ** 2 - 2)]), "no single steady state"),
        (jb.Network([jb.Mode("c", 5.0, levels=2, t2=50.0)]), "no single steady state"),
        (tone().with_pulses(jb.Pulse("r", "square", amplitude=0.01)), "one carrier"),
        (pair(jb.Pulse("q", "cosine", 20, 0.01)), "square drive"),
        (jb.System({"c": 3}, [(n("c"), np.cos)]), "constant"),
    ],
)
def test_a_model_with_no_single_steady_state_is_refused(model, cause):
    with pytest.raises(jb.InputError, match=cause):
        jb.Experiment(model, jb.Steady(f"n({next(iter(model.levels))})")).run()


def test_only_a_steady_state_does_without_a_pulses_duration():
    with pytest.raises(jb.InputError, match="x: duration is missing"):
        jb.Experiment(tone(), jb.Expect("n(q)"), duration=10)


@pytest.mark.parametrize(
    "numbers",
    [(5, 0.2, 7), *(pytest.param(p, marks=pytest.mark.slow) for p in [(5, 0.2, 5), (3, 0.1, 6), (0, 1e-4, 5)])],
)
def test_a_kerr_resonator_settles_on_the_right_branch(numbers):
    found = jb.Experiment(kerr_resonator(*numbers), jb.Steady("n(r)")).run().values["n(r)"]
    assert found == pytest.approx(kerr_photons(*numbers), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "remedy"),
    [(kerr_resonator(5, 0.2, 7, levels=15), "levels of r"), (kerr_resonator(10, 0.1, 14), "slowly")],
)
def test_a_branch_that_is_cut_off_or_never_left_gets_a_warning(model, remedy):
    with pytest.warns(jb.ToleranceWarning, match=remedy):
        jb.Experiment(model, jb.Steady("n(r)")).run()


@pytest.mark.slow
def test_a_bright_resonator_given_as_matrices():
    b = qutip.destroy(70)
    model = jb.from_qutip(-3 * b.dag() * b + 0.05 * b.dag() ** 2 * b**2 + 6 * (b + b.dag()), [b])
    (found,) = jb.Experiment(model, jb.Steady([b.dag() * b])).run().values.values()
    assert found == pytest.approx(kerr_photons(3, 0.1, 6), abs=1e-4)


@pytest.mark.slow
def test_a_readout_with_sixteen_photons():
    """qutip.steadystate gives 16.163."""
    modes = [jb.Mode("q", 5.0, -0.3, t1=4e4), jb.Mode("r", 6.5, t1=40.0)]
    model = jb.Network(
        modes, [jb.Coupling(("q", "r"), 0.08)], [jb.Pulse("r", "square", amplitude=0.016, carrier=6.5042)]
    )
    assert jb.Experiment(model, jb.Steady("n(r)"), tolerance=1e-2).run().values["n(r)"] == pytest.approx(
        16.163, abs=1e-2
    )


@pytest.mark.slow
def test_the_steady_density_matrix_and_a_correlation_from_it(tmp_path):
    model, times = tone(levels=3), np.array([0, 20.0, 50.0])
    (raising, _), _ = reference.drives(model, dataclasses.replace(model.pulses[0], duration=1.0), 5.01)
    drive, b = np.pi * 0.01 * np.exp(0.3j) * raising, reference.lowering(model, "q")
    hamiltonian, jumps = reference.idle(model, 5.01) + drive + drive.dag(), reference.jumps(model)
    found = jb.Experiment(model, jb.Density(["q", "r"], 3, state="steady")).run()
    assert (jb.to_qutip(found)[0] - qutip.steadystate(hamiltonian, jumps)).norm("max") < 1e-9
    (tmp_path / "file.toml").write_text(
        jb.Experiment(model, jb.Correlate("adag(q)", "a(q)", state="steady", times=times)).to_toml()
    )
    wanted = qutip.correlation_2op_1t(hamiltonian, None, times, jumps, b.dag(), b, options=reference.EXACT)
    found = jb.load(tmp_path / "file.toml").run().values
    np.testing.assert_allclose(found, wanted * np.exp(1j * TAU * 5.01 * times), atol=1e-4)


@pytest.mark.slow
def test_a_start_from_the_steady_state_picks_its_levels_and_has_sweeps_and_slopes(double):
    """⟨a†(t)a(0)⟩ of a warm resonator is n̄·exp(2πift − t/2T1)."""

    def exact(temperature):
        return np.exp(1j * TAU * 5.0 * 30 - 30 / 200) / np.expm1(5.0 / (GHZ_PER_K * temperature))

    model = jb.Network([jb.Mode("r", 5.0, t1=100.0, temperature=0.2)])
    experiment = jb.Experiment(model, jb.Correlate("adag(r)", "a(r)", state="steady", times=[30.0]))
    swept = dataclasses.replace(experiment, sweep={"r.temperature": [0.1, 0.2]}).run().values[:, 0]
    np.testing.assert_allclose(swept, exact(np.array([0.1, 0.2])), atol=1e-4)
    plan = experiment.plan()
    slope = jax.jit(jax.grad(lambda t: experiment.replace({"r.temperature": t}).solve(plan).values[0].real))(0.2)
    assert slope == pytest.approx((exact(0.2 + 1e-6) - exact(0.2 - 1e-6)).real / 2e-6, rel=1e-3)


def test_a_charge_that_skips_levels_is_left_out_with_an_estimate():
    mode = jb.from_scqubits(scqubits.Transmon(EJ=15, EC=0.25, ng=0, ncut=30), "q", 5, t1=2e3)

    def run(amplitude):
        return jb.Experiment(
            jb.Network([mode], [], [jb.Pulse("q", "square", amplitude=amplitude)]), jb.Steady("n(q)")
        ).run()

    result, rabi = run(1e-4), TAU * 1e-4
    assert result.values["n(q)"] == pytest.approx(rabi**2 / (2 * rabi**2 + 2e3**-2), abs=1e-4)
    assert 0 < result.error["residual"] < 1e-6 and not result.warnings
    with pytest.warns(jb.ToleranceWarning, match="rotating-wave"):
        run(0.1)


@pytest.mark.parametrize("spread", [2e-4, pytest.param(1e-2, marks=pytest.mark.slow)])
def test_static_noise_turns_a_line_into_voigts(spread):
    tone = jb.Pulse("q", "square", amplitude=1e-3, carrier=5.001)
    model = jb.Network([jb.Mode("q", 5.0, levels=2, t1=100)], pulses=[tone], noise=[jb.Noise("q", static=spread)])
    result = jb.Experiment(model, jb.Steady("n(q)"), tolerance=1e-5).run()
    half_width = ((0.005 / (2 * np.pi)) ** 2 + 1e-3**2 / 2) ** 0.5  # broadened by the tone's power
    wanted = 1e-3**2 / 4 * np.pi / half_width * scipy.special.voigt_profile(0.001, spread, half_width)
    assert result.values["n(q)"].real == pytest.approx(wanted, abs=1e-5) and not result.warnings


@pytest.mark.slow
@few_levels
def test_static_flux_noise_is_the_mean_over_the_idle_flux(double):
    mode = jb.Mode("q", ej=19.0, ec=0.22, flux=0.1, levels=3, t1=300)
    tone = jb.Pulse("q", "square", amplitude=5e-4, carrier=float(mode.frequency) + 3e-4)
    quiet = jb.Experiment(jb.Network([mode], pulses=[tone]), jb.Steady("n(q)"), tolerance=1e-5)
    noisy = quiet.replace(model=jb.Network([mode], pulses=[tone], noise=[jb.Noise("q", kind="flux", static=1e-4)]))
    nodes, weights = scipy.special.roots_hermitenorm(41)
    shots = quiet.replace(sweep={"q.flux": 0.1 + 1e-4 * nodes}).run().values["n(q)"]
    for result in (noisy.run(), noisy.solve(noisy.plan())):
        assert result.values["n(q)"] == pytest.approx(np.average(shots, weights=weights), abs=2e-5)


def test_only_static_noise_has_a_steady_state():
    model = jb.Network([jb.Mode("q", 5.0, levels=2, t1=100)], noise=[jb.Noise("q", pink=1e-4)])
    with pytest.raises(jb.InputError, match="only static noise"):
        jb.Experiment(model, jb.Steady("n(q)"))

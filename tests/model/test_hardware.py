"""Circuits, lines and slow noise, against scqubits, QuTiP, closed forms and finite differences."""

import dataclasses
import math

import jax
import numpy as np
import pytest
import qutip
import scqubits
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxboson as jb
from jaxboson.model.modes import circuit, mathieu
from tests import hardware, reference
from tests.marks import few_levels

slow = pytest.mark.slow
TUNABLE = jb.Mode("q", ej=19.0, ec=0.22, asymmetry=0.3, flux=0.1)
QUBIT = jb.Mode("q", 5.0, levels=2)
RAMSEY = jb.Expect("sx(q)", state={"q": "+"}, frame="rotating", times=5)


@settings(max_examples=25)
@given(st.floats(12, 60), st.floats(0.15, 0.3), st.floats(0, 1), st.floats(-0.3, 0.3))
def test_a_circuit_has_the_levels_of_scqubits_and_is_found_again_from_them(ej, ec, d, flux):
    qubit = scqubits.TunableTransmon(EJmax=ej, EC=ec, d=d, flux=flux, ng=0, ncut=45)
    mode, ladder = (jb.from_scqubits(qubit, "q", 4, circuit=as_circuit) for as_circuit in (True, False))
    np.testing.assert_allclose(circuit.energies(mode)[0, :4], ladder.energies, atol=1e-7)
    np.testing.assert_allclose(
        np.array(circuit.charge_matrix(mode))[:4, :4], np.triu(np.real(ladder.charge)), atol=1e-7
    )
    assert mathieu.in_the_well((qubit.EJ / ec) ** 0.25) == (qubit.eigenvals(mathieu.LEVELS) < qubit.EJ).sum()
    back = jb.Mode("q", float(mode.frequency), float(mode.anharmonicity)).as_circuit(asymmetry=d, flux=flux)
    assert (back.ej, back.ec) == pytest.approx((ej, ec), rel=1e-8)


@few_levels
def test_an_idle_circuit_is_the_mode_with_its_ladder():
    energies, charge, _ = hardware.idle_circuit(TUNABLE, 4)
    bath, pulse = {"t1": 300.0, "t2": 200.0, "temperature": 0.1}, jb.Pulse("q", "cosine", 4, 0.2)
    modes = dataclasses.replace(TUNABLE, levels=4, **bath), jb.Mode("q", energies=energies, charge=charge, **bath)
    task = jb.Expect(["x(q)", "n(q)"])
    one, other = (jb.Experiment(jb.Network([mode], pulses=[pulse]), task, tolerance=1e-7).run() for mode in modes)
    np.testing.assert_allclose(list(one.values.values()), list(other.values.values()), atol=2e-7)


def test_frequencies_and_zz_are_mapped_over_flux():
    modes = [TUNABLE, jb.Mode("r", ej=14.5, ec=0.22)]
    network, fluxes = jb.Network(modes, [jb.Coupling(("q", "r"), 0.012, counter_rotating=True)]), np.array([0.0, 0.15])
    mapped = network.replace({"q.flux": fluxes})
    for k, flux in enumerate(fluxes):
        idle = hardware.circuits(network.replace({"q.flux": flux}), [7, 7])[0]
        energies = hardware.dressed_basis(idle, [7, 7], list(np.ndindex(2, 2)))[1] / reference.TAU
        assert jb.static_zz(mapped, "q", "r")[k] == pytest.approx(energies @ [1, -1, -1, 1], abs=1e-8)
        assert jb.dressed_frequencies(mapped)["q"][k] == pytest.approx(energies[2], abs=1e-8)


def test_a_two_qubit_gate_reports_its_conditional_phase_and_swap_angle():
    modes = [jb.Mode("a", 5.0, -0.25, levels=3), jb.Mode("b", 5.02, -0.3, levels=3)]
    network = jb.Network(modes, [jb.Coupling(("a", "b"), 0.02)])
    u = (-7j * reference.idle(network, 0)).expm().full()[np.ix_([0, 1, 3, 4], [0, 1, 3, 4])]
    wanted = np.angle(u[0, 0] * u[3, 3] / np.linalg.det(u[1:3, 1:3])), np.arcsin(abs(u[1, 2]))
    for target, channel in (("CZ", False), ("iSWAP", True), ("ECR", False)):
        gate = jb.Gate(["a", "b"], target, basis="bare", virtual_z=True, channel=channel)
        result = jb.Experiment(network, gate, duration=7, tolerance=1e-7).run()
        assert (result.conditional_phase, result.to_dict()["swap_angle"]) == pytest.approx(wanted, abs=1e-6)


def test_a_carrier_that_may_span_five_levels_of_a_circuit_gets_a_warning():
    pulse = jb.Pulse("q", "cosine", 1, 0.01, carrier=23.0, counter_rotating=True)
    with pytest.warns(jb.ToleranceWarning, match="span five"):
        jb.Experiment(jb.Network([TUNABLE], pulses=[pulse]), jb.Expect("n(q)")).run()


def test_to_qutip_sends_pulses_through_their_lines_and_says_what_it_cannot_take():
    modes = [jb.Mode(name, 0.2, levels=2) for name in "ab"]
    line = jb.Line("a", settling=[(-1, 5.0)], crosstalk={"b": 0.5})
    network = jb.Network(modes, pulses=[jb.Pulse("a", "square", 10, 0.04)], lines=[line])
    numbers = [jb.to_qutip(f"n({name})", network) for name in "ab"]
    found = qutip.sesolve(jb.to_qutip(network)[0], qutip.basis([2, 2]), [0, 12], e_ops=numbers).expect
    area = 10 + 5 * math.expm1(-2) * math.exp(-2 / 5)
    np.testing.assert_allclose(np.array(found)[:, -1], np.sin(np.pi * 0.04 * area * np.array([1, 0.5])) ** 2, atol=1e-4)
    with pytest.warns(jb.ToleranceWarning, match="slow noise"):
        jb.to_qutip(dataclasses.replace(network, noise=[jb.Noise("a", static=1e-4)]))
    with pytest.raises(jb.InputError, match="under flux"):
        jb.to_qutip(jb.Network([TUNABLE], pulses=[jb.Pulse("q", "cosine", 5, 0.1, kind="flux")]), {"q": 3})


def test_static_noise_gives_a_gaussian_fringe_while_the_carrier_stays():
    half = jb.Pulse("q", "square", 1, 0.25)
    network = jb.Network([QUBIT], pulses=jb.sequence(half, 998, half), noise=[jb.Noise("q", name="n", static=3e-4)])
    result = jb.Experiment(network, jb.Expect("n(q)"), tolerance=1e-6, sweep={"n.static": [0, 3e-4, 1e-3]}).run()
    times = 998 + 4 / math.pi  # a square π/2 pulse counts for 2/π of its length
    wanted = (1 + np.exp(-((reference.TAU * np.array([0, 3e-4, 1e-3]) * times) ** 2) / 2)) / 2
    np.testing.assert_allclose(result.values["n(q)"][:, 0], wanted, atol=3e-6)
    assert result.error["noise"] < 1e-6


@pytest.mark.parametrize(("centre", "width"), [(5e-8, 1e-9), (6.1234e-8, 1e-4), (1.025e-2, 1e-7)])
def test_a_narrow_line_in_a_spectrum_dephases(centre, width):
    rms = 5e-5 * max(1, 3e3 * centre)
    sigma = centre * width

    def line(f):
        return rms**2 * np.exp(-(((f - centre) / sigma) ** 2) / 2) / (sigma * reference.TAU**0.5)

    band = None if width != 1e-7 else (centre - 10 * sigma, centre + 10 * sigma)
    network = jb.Network([QUBIT], noise=[jb.Noise("q", spectrum=line, band=band)])
    result = jb.Experiment(network, dataclasses.replace(RAMSEY, times=None), duration=1500, tolerance=1e-3).run()
    wanted = math.exp(-((reference.TAU * rms * 1500 * np.sinc(centre * 1500)) ** 2) / 2)
    assert result.values["sx(q)"][0].real == pytest.approx(wanted, abs=1e-3) and wanted < 0.98 and not result.warnings


@slow
def test_a_driven_qubit_feels_the_noise_at_its_rabi_frequency():
    """Spin locking, where the slow components that hold nearly all the variance do nothing."""
    noise, rabi = jb.Noise("q", spectrum=lambda f: 2e-7 + 0 * f, band=(1e-6, 0.08)), 0.05
    network = jb.Network([QUBIT], pulses=[jb.Pulse("q", "square", 600, rabi)], noise=[noise])
    result = jb.Experiment(network, dataclasses.replace(RAMSEY, times=None), tolerance=1e-4).run()
    assert result.values["sx(q)"][0].real == pytest.approx(math.exp(-(math.pi**2) * 2e-7 * 600), abs=1e-4)
    assert result.values["sx(q)"][0].real < 0.999 and not result.warnings


@slow
def test_a_gate_under_noise_keeps_its_virtual_z_and_has_a_budget_entry_for_each_process():
    modes = [jb.Mode(name, f, levels=2, t1=1e5) for name, f in (("a", 5.0), ("b", 5.3))]
    noise = [jb.Noise("a", name="drift", static=1e-4), jb.Noise("b", pink=2e-5)]
    network, coherence = jb.Network(modes, noise=noise), math.exp(-50 / 2e5)
    kept = [coherence * math.exp(-hardware.phase_variance(process, [50.0]) / 2) for process in noise]
    process = np.prod([(1 + coherence**2 + 2 * each) / 4 for each in kept])
    gate = jb.Gate(["a", "b"], "I", virtual_z=True, budget=True, channel=True)
    result = jb.Experiment(network, gate, duration=50, tolerance=2e-6).run()
    assert result.fidelity == pytest.approx((4 * process + 1) / 5, abs=2e-6)
    assert sum(result.budget.values()) == pytest.approx(1 - result.fidelity, abs=1e-12)
    for process_noise, each in zip(noise, kept, strict=True):
        assert result.budget[process_noise.label] == pytest.approx(0.4 * (coherence - each), rel=0.01)
    layer = jb.Layer([], virtual_z=True, resolution=0.01, channel=True)
    summed = jb.Experiment(network, layer, duration=50, tolerance=1e-5).run()
    assert summed.process_fidelity == pytest.approx(process, abs=1e-5) and "noise" in summed.error
    assert summed.rates["Z:a"] == pytest.approx(-math.log(kept[0] / coherence) / 2, abs=2e-6)


@slow
@few_levels
def test_a_layer_with_flux_crosstalk_and_noise_equals_the_whole_gate(double):
    modes = [dataclasses.replace(TUNABLE, levels=3), jb.Mode("r", 4.6, -0.3, levels=3)]
    pulses = [jb.Pulse("q", "cosine", 8, 0.02, kind="flux"), jb.Pulse("r", "cosine", 8, 1 / 16, name="x")]
    parts = [jb.Line("r", crosstalk={"q": 0.3}, settling=[(-0.2, 1.0)])], [jb.Noise("q", kind="flux", static=1e-3)]
    network = jb.Network(modes, [jb.Coupling(("q", "r"), 0.005)], pulses, *parts)
    whole = jb.Experiment(network, jb.Gate(["q", "r"], ["I", "SX"], virtual_z=True), tolerance=1e-5).run()
    layer = jb.Experiment(network, jb.Layer([jb.Gate("r", "SX")], virtual_z=True))
    wanted = (5 * whole.fidelity - 1 + whole.leakage) / 4
    assert layer.run().process_fidelity == pytest.approx(wanted, abs=1e-4)
    assert layer.solve(layer.plan()).process_fidelity == pytest.approx(wanted, abs=1e-4)


def hardware_experiment():
    modes = [dataclasses.replace(TUNABLE, levels=3), jb.Mode("r", ej=17.0, ec=0.22, flux=0.05, levels=2)]
    line = jb.Line("q", kind="flux", name="z", settling=[(-0.3, 1.5)], crosstalk={"r": 0.1})
    pulse = jb.Pulse("q", "square", 2.0, 0.05, kind="flux", name="p", start=0.3)
    noise = jb.Noise("q", kind="flux", name="n", static=5e-4, pink=1e-4, band=(1e-6, 0.02))
    network = jb.Network(modes, [jb.Coupling(("q", "r"), 0.02)], [pulse], [line], [noise])
    task = jb.Expect("sx(q) + sy(r)", state={"q": "+", "r": "+"})
    return jb.Experiment(network, task, duration=3.0, tolerance=1e-6)


@slow
@few_levels
def test_derivatives_by_each_new_number_match_finite_differences(double):
    experiment = hardware_experiment()
    names = "q.ej q.ec q.asymmetry q.flux p.amplitude p.duration z.settling.0.height z.settling.0.time z.crosstalk.r"
    point, plan = (
        {path: experiment.model[path] for path in [*names.split(), "n.static", "n.pink", "n.band"]},
        experiment.plan(),
    )

    def value(numbers):
        return experiment.replace(numbers).solve(plan).values["sx(q) + sy(r)"][0].real

    found, slopes = jax.jit(jax.value_and_grad(value))(point)
    assert found == pytest.approx(experiment.run().values["sx(q) + sy(r)"][0].real, abs=2e-6)
    for path, number in point.items():
        # The steep ramps of a square pulse round the value at about 1e-8, which a shorter step would magnify.
        step = number * (1e-2 if path.startswith("n.") else 1e-4)
        difference = (value(point | {path: number + step}) - value(point | {path: number - step})) / 2
        assert np.sum(slopes[path] * step) == pytest.approx(float(difference), rel=2e-3), path
    with pytest.raises(jb.InputError, match="outgrown"):
        value(point | {"p.amplitude": 0.2})


@slow
@few_levels
def test_they_are_swept_drawn_saved_and_read_again(tmp_path):
    axes = {"p.amplitude": [0.05, 0.03], "z.crosstalk.r": [0.1, -0.1], "q.flux": [0.1, 0.0], "n.pink": [1e-4, 2e-4]}
    axes |= {"z.settling.0.time": [1.5, 3.0]}
    experiment = dataclasses.replace(hardware_experiment(), tolerance=1e-4)
    (tmp_path / "swept.toml").write_text(dataclasses.replace(experiment, sweep=jb.Sweep(axes, grid=False)).to_toml())
    swept, last = jb.load(tmp_path / "swept.toml").run(), experiment.replace({p: v[1] for p, v in axes.items()}).run()
    assert swept.values["sx(q) + sy(r)"][1] == pytest.approx(last.values["sx(q) + sy(r)"], abs=2e-4)
    last.save(tmp_path / "last.npz")
    loaded = jb.load_result(tmp_path / "last.npz")
    assert repr(loaded.model) == repr(last.model) and "settling.0.time 3" in repr(loaded.model)
    labels = [line.get_label() for axes in loaded.plot(tmp_path / "last.png").axes for line in axes.lines]
    assert {"p", "p as it arrives", "crosstalk on r"} <= set(labels)


@slow
def test_tuning_predistorts_a_pulse_for_its_line_and_makes_it_robust_to_noise():
    pulse = jb.Pulse("q", "spline", 30, 0.2, samples=[0.15] * 8, name="x")
    parts = [jb.Line("q", settling=[(-0.4, 8.0)])], [jb.Noise("q", static=2e-3)]
    experiment = jb.Experiment(jb.Network([QUBIT], [], [pulse], *parts), jb.Gate("q", "X"), tolerance=1e-5)
    tuning = jb.Optimize("x.samples", steps=80, starts=3)
    robust = dataclasses.replace(experiment, optimize=tuning).run()
    quiet = dataclasses.replace(
        experiment, model=dataclasses.replace(experiment.model, noise=()), optimize=tuning
    ).run()
    assert (
        1 - quiet.fidelity < 1e-5
        and 1 - robust.fidelity < (1 - experiment.replace(quiet.parameters).run().fidelity) / 10
    )
    model, drive = quiet.model, hardware.signals(quiet.model, "drive")["q"]
    terms = [[qutip.sigmax(), lambda t: math.pi * (drive(t) * np.exp(5j * reference.TAU * t)).real]]
    terms += [[qutip.sigmay(), lambda t: math.pi * (drive(t) * np.exp(5j * reference.TAU * t)).imag]]
    assert abs(hardware.evolved(model, qutip.qzero(2), terms, qutip.basis(2, 0), 30).full()[1, 0]) > 1 - 2e-5


@slow
def test_a_flux_function_that_jumps_is_warned_of():
    pulse = jb.Pulse("q", lambda t: 1.0 + 0 * t, 2.0, 0.1, kind="flux")
    with pytest.warns(jb.ToleranceWarning, match="function jumps"):
        jb.Experiment(jb.Network([TUNABLE], pulses=[pulse]), RAMSEY).run()


def flux_pulse(amplitude):
    return jb.Pulse("q", "cosine", 5, amplitude, kind="flux")


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jb.Network([QUBIT], pulses=[flux_pulse(0.1)]), "flux needs a circuit, and q has a fixed"),
        (lambda: jb.Network([QUBIT], noise=[jb.Noise("q", kind="flux", pink=1e-6)]), "flux needs a circuit"),
        (lambda: jb.Network([QUBIT], lines=[jb.Line("q", crosstalk={"q9": 0.1})]), "crosstalk: unknown mode 'q9'"),
        (lambda: jb.Network([QUBIT], lines=[jb.Line("q"), jb.Line("q")]), "drive line to q' is repeated"),
        (lambda: jb.Line("q", settling=[{"height": -1}]), "a height and a time"),
        (lambda: jb.Line("q", settling=[(-1, 0.0)]), "time must be positive"),
        (lambda: jb.Noise("q", pink=1e-5, band=(0.1, 0.1)), "band is empty"),
        (lambda: jb.Noise("q"), "has no size"),
        (lambda: jb.Mode("q", ej=0.3, ec=0.3), "EJ/EC is 1 at its idle flux, too small for 2 levels"),
        (lambda: jb.Mode("q", 5.0, ej=20.0, ec=0.2), "replace frequency"),
        (lambda: jb.Mode("q", ej=20.0), "q.ec is missing"),
        (lambda: jb.Mode("q", ej=20.0, ec=0.2, asymmetry=30), "at most 1"),
        (lambda: jb.Mode("q", 5.0, 0.3).as_circuit(), "must be negative"),
        (
            lambda: jb.Experiment(jb.Network([jb.Mode("q", ej=19.0, ec=0.22)], pulses=[flux_pulse(0.5)]), RAMSEY).run(),
            "under its flux pulses, too small",
        ),
        (
            lambda: jb.Experiment(
                jb.Network([QUBIT], noise=[jb.Noise("q", static=1e-4)]), jb.Expect("n(q)", state="steady")
            ),
            "noise cannot be averaged",
        ),
        (
            lambda: jb.Experiment(
                jb.Network([TUNABLE]), jb.Expect("x(q)"), duration=1, sweep={"q.flux": [0, 0.1]}
            ).run(),
            "charge of the circuit 'q'",
        ),
    ],
)
def test_bad_hardware_is_refused_by_name(build, cause):
    with pytest.raises(jb.InputError, match=cause):
        build()

"""The equation for F."""

import numpy as np
import pytest
import scipy.linalg

import jaxboson as jb
from jaxboson import a, adag, n
from tests.reference import TAU


def test_quadratures_of_a_squeezed_and_damped_oscillator():
    system = jb.System(["u"], 0.005j * (a("u") ** 2 - adag("u") ** 2), [(0.04, a("u"))])
    rate = 0.02 + TAU * 0.01
    x = jb.evolve_polynomial(system, "x(u)^2", 10.0, r=1j, tolerance=1e-8)
    assert x.values["x(u)**2"] == pytest.approx(np.exp(-20 * rate), abs=1e-8)
    assert x.values["1"] == pytest.approx(0.01 / rate * (1 - np.exp(-20 * rate)), abs=1e-8)
    p = jb.evolve_polynomial(system, "p(u)", 10.0, r=1j, tolerance=1e-8)
    assert p.values["p(u)"] == pytest.approx(np.exp(-10 * (0.04 - rate)), rel=1e-8)
    assert x.error["truncation"] == p.error["truncation"] == 0


@pytest.mark.parametrize("count", [12, pytest.param(100, marks=pytest.mark.slow)])
def test_chain_of_driven_damped_resonators_is_exact(count):
    frequencies, middle = 6 + 0.01 * np.sin(np.arange(count)), count // 2
    modes = [jb.Mode(f"r{k}", f, t1=300.0) for k, f in enumerate(frequencies)]
    couplings = [jb.Coupling((f"r{k}", f"r{k + 1}"), 0.01) for k in range(count - 1)]
    model = jb.Network(modes, couplings, [jb.Pulse(f"r{k}", "square", 30, 0.01, carrier=6.0) for k in range(count)])
    detuned = np.diag(frequencies - 6) + 0.01 * (np.eye(count, k=1) + np.eye(count, k=-1))
    generator = np.zeros((count + 1, count + 1), complex)
    generator[:-1, :-1], generator[:-1, -1] = -1j * TAU * detuned - np.eye(count) / 600, -0.005j * TAU
    row = scipy.linalg.expm(30 * generator)[middle] * np.exp(-1j * TAU * 6 * 30)
    found = jb.evolve_polynomial(model, a(f"r{middle}"), tolerance=1e-7).values
    np.testing.assert_allclose([*(found[f"a(r{k})"] for k in range(count)), found["1"]], row, atol=2e-7)
    number = jb.evolve_polynomial(model, n(f"r{middle}"), tolerance=1e-7).values
    assert number["1"] == pytest.approx(abs(row[-1]) ** 2, abs=2e-7)
    assert number[f"adag(r{middle})*a(r{middle + 1})"] == pytest.approx(row[middle].conj() * row[middle + 1], abs=2e-7)


@pytest.mark.parametrize("r", [1, pytest.param(0.6 + 0.5j, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:the truncation error .* raise degree")
def test_f_equation_agrees_with_the_separated_solver_on_a_driven_kerr_oscillator(r):
    mode = jb.Mode("c", 1.0, -0.004, levels=10, t1=100.0, dissipator="linear")
    pulses = [jb.Pulse("c", "cosine", 8, 0.02), jb.Pulse("c", "cosine", 6, 0.02, start=4, phase=1.0)]
    model = jb.Network([mode], [], pulses)
    block = jb.Experiment(model, jb.Operator("a(c)", 3), tolerance=1e-7).run().values
    direct = jb.evolve_polynomial(model, "a(c)", degree=11, r=r, tolerance=1e-6)
    np.testing.assert_allclose(jb.to_qutip(direct.operator, {"c": 3}).full(), block, atol=2e-6)
    with pytest.warns(jb.ToleranceWarning, match="tolerance.*raise degree"):
        jb.evolve_polynomial(model, "a(c)", r=r)


def test_the_resolved_dissipator_is_refused():
    with pytest.raises(jb.InputError, match='dissipator = "linear"'):
        jb.evolve_polynomial(jb.Network([jb.Mode("q", 5.0, -0.3, t1=1e3)]), "a(q)", 1.0)

"""The states that are kept where the model or the reading is a matrix, which may pair any two of them."""

import numpy as np
import pytest
import qutip

import jaxboson as jb
import jaxboson.qutip

TOLERANCE = 1e-8


def test_a_density_matrix_keeps_the_coherences_of_a_light_tail():
    task = jb.Density("r", 25, state={"r": jb.Coherent(1.0)}, frame="rotating")
    result = jb.Experiment(jb.Network([jb.Mode("r", 5.0)]), task, duration=1, tolerance=TOLERANCE).run()
    wanted = qutip.coherent_dm(25, 1.0, method="analytic").full()
    np.testing.assert_allclose(result.values[-1], wanted, atol=TOLERANCE, rtol=0)


def test_a_matrix_may_read_a_far_coherence_with_a_large_element():
    start = qutip.coherent(40, 1.0, method="analytic")
    far = 500 * qutip.projection(40, 0, 18)
    task = jb.Expect([far], state=start, frame="rotating")
    result = jb.Experiment(jb.Network([jb.Mode("r", 5.0, levels=40)]), task, duration=1, tolerance=1e-6).run()
    assert result.values["0"][0] == pytest.approx(qutip.expect(far, start), abs=1e-6)


def test_a_qutip_script_with_levels_to_spare_gets_whole_states_from_few():
    """A driven, lossy cavity stays in a coherent state."""
    a = qutip.destroy(120)
    hamiltonian = 0.7 * a.dag() * a + 0.4 * (a + a.dag())
    times = np.linspace(0, 3, 4)
    rate = 0.5 + 0.7j
    alphas = -0.4j / rate * (1 - np.exp(-rate * times))

    found = jaxboson.qutip.mesolve(hamiltonian, qutip.fock(120), times, [a], tolerance=1e-7).states
    for rho, alpha in zip(found, alphas, strict=True):
        np.testing.assert_allclose(rho.full(), qutip.coherent_dm(120, alpha, method="analytic").full(), atol=1e-7)
    result = jb.Experiment(jb.from_qutip(hamiltonian, [a]), jb.Expect([a], times=times)).run()
    np.testing.assert_allclose(result.values["0"], alphas, atol=1e-4)
    assert result.stats["states"] < 30

"""The steady state of a bright resonator, by its branches."""

import dataclasses

import numpy as np
import pytest
import qutip

import jaxboson as jb
import jaxboson.qutip
from jaxboson.solver.steady import branches, stationary
from tests import reference
from tests.marks import few_levels


@pytest.fixture
def solved(monkeypatch):
    """Makes the solver try the branches of any model. Gives what they found."""
    found = []
    steady = branches.Branches.steady
    monkeypatch.setattr(branches.Branches, "steady", lambda *given: found.append(steady(*given)) or found[-1])
    monkeypatch.setattr(stationary, "_WORTH_BRANCHES", 0)
    monkeypatch.setattr(stationary, "_SPARSE_OPERATION", 1)
    return found


def readout(t1=4e3, amplitude=0.012):
    modes = [jb.Mode("q", 5.0, -0.3, levels=3, t1=t1, t2=t1, temperature=0.08), jb.Mode("r", 6.5, levels=14, t1=25)]
    tone = jb.Pulse("r", "square", amplitude=amplitude, carrier=6.5035, name="tone")
    return jb.Network(modes, [jb.Coupling(("q", "r"), 0.08)], [tone])


def in_qutip(model):
    r = reference.lowering(model, "r")
    hamiltonian = reference.idle(model, 6.5035) + np.pi * model["tone.amplitude"] * (r + r.dag())
    return hamiltonian, reference.jumps(model)


@few_levels
def test_a_sweep_of_a_readout_beside_a_warm_qubit(solved):
    amplitudes = [0.008, 0.012]
    result = jb.Experiment(readout(), jb.Steady(["a(r)", "n(q)"]), sweep={"tone.amplitude": amplitudes}).run()
    for point, amplitude in enumerate(amplitudes):
        model = readout(amplitude=amplitude)
        rho = qutip.steadystate(*in_qutip(model))
        q, r = (reference.lowering(model, name) for name in "qr")
        found = [values[point] for values in result.values.values()]
        np.testing.assert_allclose(found, qutip.expect([r, q.dag() * q], rho), atol=1e-8)
    assert solved and all(solved)


@pytest.mark.slow
@pytest.mark.parametrize("iterations", [2, 80])
def test_qutips_steady_state_whether_or_not_they_converge(iterations, solved, monkeypatch):
    monkeypatch.setattr(branches, "_MOST_ITERATIONS", iterations)
    given = in_qutip(readout())
    np.testing.assert_allclose(jaxboson.qutip.steadystate(*given).full(), qutip.steadystate(*given).full(), atol=1e-8)
    assert [one is not None for one in solved] == [iterations == 80]


@pytest.mark.slow
def test_a_qubit_that_never_decays_leaves_no_single_steady_state(solved):
    model = dataclasses.replace(readout(t1=None), couplings=[])
    with pytest.raises(jb.InputError, match="no single steady state"):
        jb.Experiment(model, jb.Steady("n(r)")).run()
    assert solved

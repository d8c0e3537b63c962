"""Dressed frequencies and ZZ at every size, against closed forms and SciPy's sparse eigenvectors."""

import jax
import numpy as np
import pytest
import qutip

import jaxboson as jb
from tests import eigenstates
from tests.reference import TAU

pytestmark = pytest.mark.filterwarnings("error::jaxboson.ToleranceWarning")


def pairs(count):
    modes = []
    couplings = []
    for k in range(count):
        modes += [jb.Mode(f"{name}{k}", f + 0.013 * k, -0.22) for name, f in (("a", 5.0), ("c", 6.3), ("b", 4.88))]
        links = (("a", "c", 0.09), ("c", "b", 0.09), ("a", "b", 0.007))
        couplings += [jb.Coupling((f"{x}{k}", f"{y}{k}"), j, counter_rotating=True) for x, y, j in links]
    return jb.Network(modes, couplings)


@pytest.mark.parametrize("count", [2, 3, 20])
def test_modes_that_are_not_coupled_to_a_pair_change_nothing(count):
    assert jb.static_zz(pairs(count), "a0", "b0") == pytest.approx(jb.static_zz(pairs(1), "a0", "b0"), abs=1e-10)


@pytest.mark.parametrize("seed", range(2))
def test_zz_and_frequencies_of_a_chain_with_couplers(seed):
    assert eigenstates.error(seed) < 1e-8


@pytest.mark.parametrize(("count", "strength"), [(2, 0.3), (12, 0.05)])
def test_linear_modes_have_bogoliubovs_frequencies(count, strength):
    """A strong coupling needs more excitations than a dense matrix is given, and so do many modes."""
    own = 1 + 0.8 * np.arange(count)
    modes = [jb.Mode(f"m{k}", f) for k, f in enumerate(own)]
    couplings = [jb.Coupling((f"m{k}", f"m{k + 1}"), strength, counter_rotating=True) for k in range(count - 1)]
    beside = 2 * strength * np.sqrt(own[1:] * own[:-1])
    wanted = np.sqrt(np.linalg.eigvalsh(np.diag(own**2) + np.diag(beside, -1)))
    np.testing.assert_allclose(list(jb.dressed_frequencies(jb.Network(modes, couplings)).values()), wanted, atol=1e-8)


def test_a_large_network_has_the_value_and_the_slope_of_a_small_one_under_jit(double):
    def of(network):
        return jax.jit(jax.value_and_grad(lambda f: jb.static_zz(network.replace({"c0.frequency": f}), "a0", "b0")))

    np.testing.assert_allclose(of(pairs(3))(6.2), of(pairs(1))(6.2), rtol=1e-4)


def test_too_many_states_get_a_warning(monkeypatch):
    monkeypatch.setattr("jaxboson.solver.host.eigenstates._MOST_ELEMENTS", 0)
    monkeypatch.setattr("jaxboson.solver.host.eigenstates._FEWEST_STATES", 10)
    with pytest.warns(jb.ToleranceWarning, match="may be off by"):
        jb.static_zz(pairs(4), "a3", "b3")


def test_counter_rotating_drives_and_couplings_act_through_the_diagonal_of_a_charge():
    charges = {"f": [[0.3, 2, 0], [2, 1.6, 2.6], [0, 2.6, -1]], "g": [[0.5, 1j], [-1j, -0.2]]}
    energies = {"f": [0, 0.5, 3.0], "g": [0, 0.9]}
    modes = [jb.Mode(name, energies=energies[name], charge=charges[name]) for name in "fg"]
    coupling = jb.Coupling(("f", "g"), 0.05, counter_rotating=True)
    pulse = jb.Pulse("f", "square", 10, 0.2, carrier=0.5, counter_rotating=True)
    result = jb.Experiment(jb.Network(modes, [coupling], [pulse]), jb.Expect(["n(f)", "n(g)"]), tolerance=1e-6).run()

    def on(name, matrix):
        return qutip.tensor([qutip.Qobj(matrix if own == name else np.eye(len(energies[own]))) for own in "fg"])

    f, g = (on(name, np.array(charges[name]) / abs(charges[name][0][1])) for name in "fg")
    idle = on("f", np.diag(energies["f"])) + on("g", np.diag(energies["g"])) + 0.05 * f * g
    hamiltonian = [TAU * idle, [TAU * 0.2 * f, lambda t: np.cos(TAU * 0.5 * t)]]
    numbers = [on("f", np.diag([0, 1, 2])), on("g", np.diag([0, 1]))]
    options = {"rtol": 1e-10, "atol": 1e-12, "nsteps": 10**6}
    wanted = qutip.sesolve(hamiltonian, qutip.basis([3, 2]), [0, 10], e_ops=numbers, options=options).expect
    np.testing.assert_allclose(np.ravel(list(result.values.values())), np.array(wanted)[:, -1], atol=1e-6)

"""Density matrices, Wigner functions and channels, against QuTiP and Stim."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
import qutip
import stim

import jaxboson as jb
from tests import reference
from tests.marks import few_levels

pytestmark = pytest.mark.filterwarnings("ignore:the residual error")
PAULIS = dict(zip("IXYZ", (qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()), strict=True))


def chain(t1=2e4):
    modes = [jb.Mode(f"q{k}", 5 + 0.04 * k, -0.3, levels=3 - (k == 2), t1=t1, t2=t1) for k in range(3)]
    couplings = [jb.Coupling((f"q{k}", f"q{k + 1}"), 0.005) for k in range(2)]
    return jb.Network(modes, couplings, [jb.Pulse("q0", "cosine", 12, 0.08, phase=0.2, name="x")])


def pair(t1=2e4):
    return jb.Network(chain(t1).modes[:2], chain().couplings[:1], chain().pulses)


@pytest.mark.parametrize(
    ("residual", "error"),
    [("full", 1e-5), ("first-order", 1e-5), ("sampled", 1e-5), ("diagonal", 2e-3), ("none", 2e-3)],
)
@few_levels
def test_a_reduced_density_matrix_under_every_residual(residual, error):
    state = {"q1": "+", "q2": 1}
    task = jb.Density(["q2", "q0"], state=state, times=3)
    found = jb.Experiment(chain(), task, residual=residual, tolerance=1e-5).run()
    whole = reference.propagate(chain(), reference.ket(chain(), state), found.times)
    wanted = [rho.ptrace([0, 2]).permute([1, 0]).full()[np.ix_(*[[0, 1, 3, 4]] * 2)] for rho in whole]
    np.testing.assert_allclose(found.values, wanted, atol=error)
    assert jb.to_qutip(found)[-1] == qutip.Qobj(found.values[-1], dims=[[2, 2]] * 2)


@pytest.mark.slow
def test_a_few_modes_of_a_network_whose_matrix_would_not_fit():
    modes = [jb.Mode(f"q{k}", 5 + 0.1 * (k % 3), levels=2, t1=1e4) for k in range(14)]
    task = jb.Density("q3", state={f"q{k}": "+" for k in range(14)}, frame="rotating")
    found = jb.Experiment(jb.Network(modes), task, duration=10, memory=0.3, tolerance=3e-4).run()
    decay = np.exp(-10 / 1e4)
    np.testing.assert_allclose(found.values[0], np.array([[2 - decay, decay**0.5], [decay**0.5, decay]]) / 2, atol=3e-4)


@pytest.mark.slow
def test_the_wigner_function_is_qutips_and_has_a_slope(double, tmp_path):
    def experiment(alpha, levels=14):
        system = jb.System({"c": 14}, 0.01 * jb.n("c") ** 2, [(0.002, jb.a("c"))])
        return jb.Experiment(
            system, jb.Density("c", levels, state={"c": jb.Coherent(alpha + 0.5j)}, times=2), duration=25
        )

    result, x, p = experiment(1.0).run(), np.linspace(-4, 4, 9), np.linspace(-3, 2, 7)
    np.testing.assert_allclose(
        result.wigner(x, p), [qutip.wigner(rho, x, p) for rho in jb.to_qutip(result)], atol=1e-12
    )
    plan = experiment(1.0).plan()
    slope = jax.jacfwd(lambda alpha: experiment(alpha).solve(plan).wigner(0.5, 0.3)[0, 0, 0])(1.0)
    assert slope == pytest.approx(2 * 2**0.5 * (0.5 - 2**0.5) * result.wigner(0.5, 0.3)[0, 0, 0], rel=1e-3)
    assert "W(x, p)" in [axes.get_ylabel() for axes in result.plot(tmp_path / "wigner.png").axes]
    with pytest.warns(jb.ToleranceWarning, match="above the levels"):
        experiment(1.0, 3).run().wigner(x, p)


def channel_in_qutip(model, qubits, angles):
    states, turned = reference.computational(model, qubits)
    outputs = np.hstack([state.full() for state in turned(12.0)]) * np.exp(
        -1j * np.array(list(np.ndindex((2,) * len(qubits)))) @ angles
    )
    images = [
        outputs.conj().T @ reference.propagate(model, m * n.dag(), [12.0])[0].full() @ outputs
        for n in states
        for m in states
    ]
    return qutip.Qobj(
        np.array([image.ravel("F") for image in images]).T, dims=[[[2] * len(qubits)] * 2] * 2, superrep="super"
    )


@pytest.mark.parametrize("residual", ["first-order", "full"])
@few_levels
def test_a_channel_against_qutip(residual):
    task = jb.Gate(["q1", "q0"], ["I", "X"], virtual_z=True, channel=True)
    result = jb.Experiment(pair(), task, residual=residual, tolerance=1e-5).run()
    wanted, target = channel_in_qutip(pair(), ["q1", "q0"], result.angles), PAULIS["I"] & PAULIS["X"]
    np.testing.assert_allclose(jb.to_qutip(result).full(), wanted.full(), atol=1e-5)
    strings = {u + v: PAULIS[u] & PAULIS[v] for u, v in itertools.product(PAULIS, repeat=2)}
    np.testing.assert_allclose(
        result.transfer,
        [[(p * wanted(q)).tr().real / 4 for q in strings.values()] for p in strings.values()],
        atol=1e-5,
    )
    rates = {name: (qutip.to_super(p * target).dag() * wanted).tr().real / 16 for name, p in strings.items()}
    assert result.pauli == pytest.approx(rates, abs=1e-5) and list(result.pauli) == list(rates)
    assert sum(result.pauli.values()) == pytest.approx(1 - result.leakage, abs=1e-9)


@pytest.mark.parametrize("count", [1, 2, 3])
@few_levels
def test_stim_draws_each_pauli_error_at_its_rate(count):
    task = jb.Gate([f"q{k}" for k in range(count)], "I", channel=True, basis="bare")
    result = jb.Experiment(chain(60.0).replace({"x.amplitude": 0.03}), task, residual="full", tolerance=1e-3).run()
    # Each qubit is half of a Bell pair, whose two stabilisers tell its error.
    targets, pairs = [5, 0, 2][:count], " ".join(f"{t} {t + 10}" for t in [5, 0, 2][:count])
    text, both = result.to_stim(targets), " ".join(map(str, targets))
    circuit = stim.Circuit(f"H {both}\nCX {pairs}\n{text}CX {pairs}\nH {both}\nM {pairs}")
    shots = circuit.compile_sampler(seed=1).sample(400_000).reshape(-1, count, 2)
    drawn = np.array([[0, 1], [3, 2]])[shots[..., 0] * 1, shots[..., 1] * 1] @ 4 ** np.arange(count)[::-1]
    rates = np.array(list(result.pauli.values()))[1:]
    assert np.all(abs(np.bincount(drawn, minlength=4**count)[1:] / 4e5 - rates) < 5 * np.sqrt(rates / 4e5) + 1e-5)
    assert "leakage" in text


@pytest.mark.slow
@few_levels
def test_states_and_channels_are_swept_saved_shown_and_labelled(tmp_path):
    tasks = [jb.Gate("q0", "X", channel=True), jb.Density("q0", times=9), jb.Density(["q0", "q1"], basis="dressed")]
    for task, (name, dims) in zip(
        tasks, [("transfer", ("output", "input"))] + [("values", ("time", "row", "column"))] * 2, strict=True
    ):
        single = jb.Experiment(pair(), task).run()
        swept = jb.Experiment(pair(), task, sweep={"x.amplitude": [0.05, 0.08]}).run()
        np.testing.assert_allclose(getattr(swept, name)[1], getattr(single, name), atol=2e-4)
        assert swept.to_xarray()[name].dims == ("x.amplitude", *dims) and len(jb.to_qutip(swept)) == 2
        for result in (single, swept):
            result.save(tmp_path / "result.npz")
            loaded = jb.load_result(tmp_path / "result.npz")
            assert (
                loaded.to_dict() == result.to_dict() and repr(loaded) == repr(result) and loaded.modes == result.modes
            )
            assert loaded.plot(tmp_path / "figure.png").axes
    assert "largest Pauli errors" in repr(jb.Experiment(pair(), tasks[0]).run())


@pytest.mark.slow
@few_levels
def test_a_pauli_rate_and_the_angles_have_their_slopes(double):
    experiment = jb.Experiment(
        pair(), jb.Gate("q0", "X", virtual_z=True, channel=True), residual="full", tolerance=1e-8
    )
    plan = experiment.plan()

    def outputs(result):
        return result.pauli["Y"] + result.transfer[..., 1, 2] + result.angles[..., 0]

    slope = jax.grad(lambda f: outputs(experiment.replace({"x.carrier": f}).solve(plan)))(5.001)
    swept = outputs(dataclasses.replace(experiment, sweep={"x.carrier": [5.00099, 5.00101]}).run())
    assert slope == pytest.approx(np.diff(swept)[0] / 2e-5, rel=1e-4)


def test_limits_are_refused_quickly():
    with pytest.raises(jb.InputError, match="limited to 4 qubits"):
        jb.Gate(list("abcde"), "I", channel=True)
    with pytest.raises(jb.InputError, match="limit of"):
        jb.Experiment(jb.System(list("abcdefghij"), []), jb.Density(list("abcdefghij"), 3), duration=1)

"""Jumps with entries on many diagonals, which are applied as L and then L†."""

import jax
import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxboson as jb
import jaxboson.qutip
from jaxboson.solver.equations.wide_jumps import Assembly
from tests import reference, wider
from tests.marks import few_levels


def dense_model(dims, seed=0):
    size = int(np.prod(dims))
    random = np.random.default_rng(seed)
    entries = random.normal(size=(size, size)) + 1j * random.normal(size=(size, size))
    jumps = [
        qutip.Qobj(0.3 * entries / size**0.5, dims=[dims, dims]),
        0.2 * qutip.expand_operator(qutip.destroy(dims[0]), dims, 0),
    ]
    return qutip.rand_herm(dims, density=0.3, seed=seed), jumps, qutip.rand_herm(dims, seed=seed + 1)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 40))
def test_an_assembly_adds_up_its_entries(seed, size, count):
    random = np.random.default_rng(seed)
    row, column = random.integers(size, size=(2, count))
    number = random.integers(3, size=count)
    weight = random.normal(size=count)
    numbers = random.normal(size=(2, 3))
    source, found = Assembly.of(row, column, number, weight, (size, 3))(numbers)

    wanted = np.zeros((2, size, size))
    np.add.at(wanted, (slice(None), row, column), weight * numbers[:, number])
    np.testing.assert_allclose(
        np.einsum("psi,sij->pij", found, source[..., None] == np.arange(size)), wanted, atol=1e-14
    )


@pytest.mark.parametrize(
    "dims", [[20], pytest.param([7], marks=pytest.mark.slow), pytest.param([3, 2, 4], marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("driven", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_dense_collapse_operator(dims, driven):
    idle, jumps, observable = dense_model(dims)
    hamiltonian = [idle, [observable, lambda t: np.sin(t)]] if driven else idle
    arguments = hamiltonian, qutip.basis(dims), np.linspace(0, 6, 4), jumps
    found = jaxboson.qutip.mesolve(*arguments, e_ops=[observable], tolerance=1e-7)
    wanted = qutip.mesolve(*arguments, e_ops=[observable], options=wider.EXACT)
    np.testing.assert_allclose(found.expect, wanted.expect, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dims", [[6], [20]])
def test_the_steady_state_under_a_dense_collapse_operator(dims):
    hamiltonian, jumps, _ = dense_model(dims)
    found = jaxboson.qutip.steadystate(hamiltonian, jumps)
    np.testing.assert_allclose(found.full(), qutip.steadystate(hamiltonian, jumps).full(), atol=1e-8)


def collective(rate):
    """Three oscillators that decay into one line."""
    hamiltonian = sum(
        0.01 * k * jb.n(name) + 0.004 * (jb.a(name) + jb.adag(name)) - 0.03 * jb.adag(name) ** 2 * jb.a(name) ** 2
        for k, name in enumerate("abc")
    )
    jump = jb.a("a") + 0.7j * jb.a("b") - 0.5 * jb.a("c") + 0.2 * jb.n("a")
    return jb.System(dict.fromkeys("abc", 3), hamiltonian, [("rate", jump)], {"rate": rate})


def collective_truth(rate):
    a, b, c = modes = [qutip.expand_operator(qutip.destroy(3), [3] * 3, k) for k in range(3)]
    hamiltonian = sum(
        0.01 * k * m.dag() * m + 0.004 * (m + m.dag()) - 0.03 * m.dag() ** 2 * m**2 for k, m in enumerate(modes)
    )
    jump = rate**0.5 * (a + 0.7j * b - 0.5 * c + 0.2 * a.dag() * a)
    start = qutip.basis([3] * 3, [1, 0, 1])
    final = qutip.mesolve(reference.TAU * hamiltonian, start, [0, 20], [jump], options=wider.EXACT).final_state
    return qutip.expect(b.dag() * b, final)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxboson.ToleranceWarning")
@pytest.mark.parametrize("residual", ["none", "diagonal", "first-order", "sampled", "low-rank", "full"])
def test_collective_decay_under_every_method(residual):
    task = jb.Expect("n(b)", state={"a": 1, "c": 1})
    result = jb.Experiment(collective(1e-3), task, duration=20, tolerance=1e-4, residual=residual).run()
    error = abs(result.values["n(b)"][0] - collective_truth(1e-3))
    assert error <= result.error["step"] + result.error["residual"]
    assert error < 1e-4 or residual in ("none", "diagonal")


@pytest.mark.slow
@few_levels
def test_the_derivative_by_the_rate_of_a_wide_jump(double):
    task = jb.Expect("n(b)", state={"a": 1, "c": 1})
    experiment = jb.Experiment(collective(0.05), task, duration=20, tolerance=1e-7, residual="full")
    plan = experiment.plan()
    slope = jax.grad(lambda rate: experiment.replace({"rate": rate}).solve(plan).values["n(b)"][0].real)(0.05)
    assert slope == pytest.approx((collective_truth(0.0501) - collective_truth(0.0499)) / 2e-4, rel=1e-4)

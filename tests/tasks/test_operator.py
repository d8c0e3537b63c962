import dataclasses

import jax
import numpy as np
import pytest
import qutip

import jaxboson as jb
from tests import reference
from tests.folders import CASES
from tests.marks import few_levels
from tests.solver.test_solver import network

OBSERVABLE = "adag(q0)*a(q1) + n(q0)"


@pytest.fixture(scope="module")
def factored():
    task = jb.Operator(OBSERVABLE, 2, factored=True)
    return jb.Experiment(network(t1=1e12), task, tolerance=1e-7).run()


def heisenberg(model):
    a0, a1 = (reference.lowering(model, name) for name in ("q0", "q1"))
    return a0.dag() * a1 + a0.dag() * a0


@few_levels
def test_backward_side_equals_forward_side_for_pulses_that_do_not_commute(factored):
    model = network(t1=1e12)
    forward = jb.Experiment(model, jb.Operator(OBSERVABLE, 2), tolerance=1e-7).run()
    assert (factored.residual, forward.residual, factored.operator.residual) == ("none", "none", None)
    np.testing.assert_allclose(factored.values, forward.values, atol=3e-7)
    np.testing.assert_allclose(forward.values, reference.block(model, heisenberg(model), 2, 17.0), atol=3e-7)


def test_factored_operator_gives_blocks_means_and_coefficients(factored, tmp_path):
    model, operator, state = network(t1=1e12), factored.operator, {"q0": "-", "q1": 1}
    wanted = reference.expect(model, state, [heisenberg(model)], [17.0])[0, 0]
    assert operator.expect(state) == pytest.approx(wanted, abs=3e-7)
    assert operator.expect(reference.ket(model, state).proj()) == pytest.approx(wanted, abs=3e-7)
    assert qutip.expect(jb.to_qutip(operator), reference.ket(model, state)) == pytest.approx(wanted, abs=3e-7)
    np.testing.assert_allclose(operator.generating_function(2).g.reshape(4, 4), factored.values, atol=1e-12)
    np.testing.assert_allclose(jax.jit(lambda tree: tree.block(2))(operator), factored.values, atol=1e-6)
    factored.save(tmp_path / "operator.npz")
    np.testing.assert_array_equal(jb.load_result(tmp_path / "operator.npz").operator.block(), operator.block())


def test_diagonal_residual_is_exact_for_an_undriven_number_operator():
    model = jb.Network([jb.Mode("q", 5.0, -0.3, levels=4, t1=100.0)])
    task = jb.Operator("n(q)", 4, factored=True)
    result = jb.Experiment(model, task, duration=100, residual="diagonal", tolerance=1e-6).run()
    assert result.operator.residual.shape == (4,)
    np.testing.assert_allclose(result.values, np.diag(np.arange(4)) / np.e, atol=1e-6)


@pytest.mark.slow
def test_auto_keeps_to_vectors_on_the_papers_test_in_any_chunks():
    experiment = dataclasses.replace(jb.load(CASES / "1-paper-3.toml"), residual="auto")
    whole, chunked = experiment.run(), dataclasses.replace(experiment, residual="none", memory=0.0012).run()
    assert whole.residual == "none" and not whole.warnings
    assert np.linalg.norm(whole.values - chunked.values) < 1e-4 * np.linalg.norm(whole.values)

"""Waits that lossy vectors cross in short parts, against QuTiP and against their steps."""

import jax
import numpy as np
import pytest

import jaxboson as jb
from jaxboson.planning.steps import crossings
from jaxboson.solver.steps.waits import short_parts
from tests import reference
from tests.marks import few_levels


@pytest.fixture
def parts(monkeypatch):
    """Makes vectors cross every wait, however small the job. Gives the most parts of each evolution."""
    seen = []
    crossing = short_parts.crossing
    monkeypatch.setattr(short_parts, "crossing", lambda *given: seen.append(given[1].max()) or crossing(*given))
    monkeypatch.setattr(short_parts, "_PRODUCTS", 0)
    monkeypatch.setattr(crossings, "_LEAST_SAVING", 0)
    monkeypatch.setattr(short_parts, "_LEAST_SAVING", 0)
    return seen


def cavity(t1):
    modes = [jb.Mode("q", 5.0, levels=2, t1=50 * t1), jb.Mode("r", 5.6, levels=8, t1=t1)]
    tone = jb.Pulse("r", "flattop", 40, 0.012, rise=3, start=2, carrier=5.605, phase=0.5, name="tone")
    return jb.Network(modes, [jb.Coupling(("q", "r"), 0.04)], [tone])


@few_levels
def test_a_low_rank_state_under_a_sweep_of_the_carrier(parts):
    model = cavity(20.0)
    state = {"q": "+"}
    times = [11, 23, 35, 60]
    carriers = [5.59, 5.605]
    task = jb.Expect(["a(r)", "a(q)"], state=state, times=times)
    result = jb.Experiment(model, task, residual="low-rank", sweep={"tone.carrier": carriers}).run()
    operators = [reference.lowering(model, name) for name in "rq"]
    for point, carrier in enumerate(carriers):
        wanted = reference.expect(model.replace({"tone.carrier": carrier}), state, operators, times)
        np.testing.assert_allclose([values[point] for values in result.values.values()], wanted, atol=1e-4)
    assert max(parts) > 10


@pytest.mark.slow
@pytest.mark.parametrize("task", [jb.Gate("q", "I"), jb.Operator("proj(q, 1)*proj(r, 0)"), jb.Expect("n(r)")])
@pytest.mark.parametrize("residual", ["none", "first-order"])
@pytest.mark.filterwarnings("ignore::jaxboson.ToleranceWarning")
def test_kets_and_their_chance_of_a_jump_are_as_by_steps(task, residual, parts, monkeypatch):
    """The operator is evolved backward."""
    experiment = jb.Experiment(cavity(2e4), task, duration=50, tolerance=1e-6, residual=residual)
    crossed = experiment.run()
    monkeypatch.setattr(short_parts, "_LEAST_SAVING", np.inf)
    stepped = experiment.run()
    found = [np.array(jax.tree.leaves((result.values, result.fidelity))) for result in (crossed, stepped)]
    np.testing.assert_allclose(*found, atol=2e-6)
    if residual == "none":  # whose estimate is that chance
        assert crossed.error["residual"] == pytest.approx(stepped.error["residual"], rel=0.03)
    assert max(parts) > 10

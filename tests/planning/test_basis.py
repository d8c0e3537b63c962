"""The basis that the solver grows by weight."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxboson as jb
from jaxboson.planning.basis.search import merged
from jaxboson.planning.basis.transitions import Weighted
from tests.marks import few_levels


def chain(count, amplitude=1 / 30, **mode):
    frequencies = 5 + 0.11 * (np.arange(count) % 3) + 0.03 * np.sin(np.arange(count))
    modes = [jb.Mode(f"q{k}", frequency, -0.3, levels=3, **mode) for k, frequency in enumerate(frequencies)]
    couplings = [jb.Coupling((f"q{k}", f"q{k + 1}"), 0.003) for k in range(count - 1)]
    return jb.Network(modes, couplings, [jb.Pulse("q0", "cosine", 30, amplitude, name="x")])


@few_levels
def test_a_gate_among_150_transmons_is_that_among_its_neighbours():
    """The sector of two excitations has 11,325 states."""
    task = jb.Gate(["q0", "q1"], ["X", "I"], virtual_z=True)
    large = jb.Experiment(chain(150, t1=1e5), task, tolerance=1e-5).run()
    small = jb.Experiment(chain(5, t1=1e5), task, tolerance=1e-8).run()
    assert large.fidelity == pytest.approx(small.fidelity, abs=1e-5)
    assert large.leakage == pytest.approx(small.leakage, abs=1e-5)


def test_static_zz_on_a_large_chip_is_that_among_the_neighbours():
    assert jb.static_zz(chain(150), "q1", "q2") == pytest.approx(jb.static_zz(chain(12), "q1", "q2"), rel=1e-8)


def test_an_excitation_is_followed_down_a_resonant_chain():
    count, strength, duration = 60, 0.01, 200
    modes = [jb.Mode(f"q{k}", 5.0, levels=2) for k in range(count)]
    model = jb.Network(modes, [jb.Coupling((f"q{k}", f"q{k + 1}"), strength) for k in range(count - 1)])
    result = jb.Experiment(model, jb.Expect("n(q23)", state={"q0": 1}), duration=duration).run()
    energies, vectors = np.linalg.eigh(strength * (np.eye(count, k=1) + np.eye(count, k=-1)))
    wanted = abs(vectors[23] * vectors[0] @ np.exp(-2j * np.pi * energies * duration)) ** 2
    assert wanted > 0.1 and result.values["n(q23)"][0] == pytest.approx(wanted, abs=1e-4)


@pytest.mark.slow
def test_a_plan_notices_when_weight_leaves_its_basis(double):
    experiment = jb.Experiment(chain(12), jb.Gate("q0", "X", basis="bare"))
    plan, nearby = experiment.plan(), experiment.replace({"x.amplitude": 0.034})
    assert nearby.solve(plan).fidelity == pytest.approx(nearby.run().fidelity, abs=2e-4)
    resonant = [dataclasses.replace(mode, frequency=5.0) for mode in experiment.model.modes]
    couplings = [dataclasses.replace(coupling, strength=0.03) for coupling in experiment.model.couplings]
    moved = dataclasses.replace(experiment, model=jb.Network(resonant, couplings, experiment.model.pulses))
    with pytest.raises(jb.InputError, match="outgrown"):
        moved.solve(plan)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3), st.integers(0, 9)), max_size=40))
def test_merging_keeps_each_states_first_heaviest_way_and_its_largest_leak(entries):
    levels, weight, leak = np.array(entries, int).reshape(-1, 3).T
    ways = Weighted.of(levels[:, None], 1.0 * weight)._replace(leak=1.0 * leak, detuning=np.arange(len(levels)))
    found = merged([ways])
    assert sorted(found.states[:, 0]) == sorted(set(levels)) and (found.code[1:] > found.code[:-1]).all()
    for level, way, largest in zip(found.states[:, 0], found.detuning, found.leak, strict=True):
        (own,) = np.nonzero(levels == level)
        assert way == own[weight[own].argmax()] and largest == leak[own].max()

"""The error report against QuTiP, on seeded random problems. `benchmarks/accuracy.py` draws many more."""

import dataclasses
import itertools

import numpy as np
import pytest

import jaxboson as jb
from tests import problems, wider
from tests.marks import few_levels

QUICK = ("system", "resonator", "function", "sequence", "spectators", "spectrum", "sharp")


@pytest.mark.parametrize("family", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
@pytest.mark.parametrize("seed", range(8))
@few_levels
def test_auto_meets_the_tolerance_and_no_estimate_is_below_half_the_error(family, seed):
    experiment, state = problems.draw(family, seed)
    truth = problems.exact(experiment, state)
    for treatment in problems.TREATMENTS:
        result, values = problems.run(experiment, treatment)
        error = problems.distance(experiment, values, truth)
        assert result.error["step"] + result.error["residual"] + 1e-9 >= error / 2, treatment
        if treatment in ("auto", "full"):
            assert error <= experiment.tolerance, treatment


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        *itertools.product(QUICK, (0, 1)),
        *[("system", 31), ("resonator", 182)],  # their coarsest stable grids hide what the levels cut
        *(pytest.param(*pair, marks=pytest.mark.slow) for pair in itertools.product(wider.FAMILIES, range(2, 5))),
    ],
)
@few_levels
def test_a_new_users_problem_meets_the_tolerance(family, seed):
    experiment, truth = wider.draw(family, seed)
    error, estimate, warned = wider.judged(experiment, truth)
    assert not warned and error <= min(experiment.tolerance, 2 * estimate + 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", range(4))
@few_levels
def test_every_leafs_derivative_against_finite_differences(family, double):
    experiment = dataclasses.replace(problems.draw(family, 0)[0], tolerance=1e-6)
    assert max(wider.slope_errors(experiment)) < 2e-3


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
@few_levels
def test_order_extra_times_and_a_batch_change_nothing(seed):
    experiment = dataclasses.replace(wider.draw("sequence", 100 + seed)[0], tolerance=1e-7)
    model, task, first = experiment.model, experiment.task, experiment.model.pulses[0]
    turned = jb.Network(
        model.modes[::-1], [jb.Coupling(c.modes[::-1], c.strength) for c in model.couplings], model.pulses[::-1]
    )
    found = [
        experiment.run().values["a(q)"],
        dataclasses.replace(experiment, model=turned).run().values["a(q)"],
        dataclasses.replace(experiment, task=dataclasses.replace(task, times=31)).run().values["a(q)"][::10],
        dataclasses.replace(experiment, sweep={"step1.duration": [7.0, first.duration, 90.0]}).run().values["a(q)"][1],
    ]
    np.testing.assert_allclose(found[1:], found[:1] * 3, atol=2e-7)

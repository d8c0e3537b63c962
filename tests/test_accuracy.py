"""The error report against QuTiP, on seeded random problems. `benchmarks/accuracy.py` draws many more."""

import pytest

from tests import problems


@pytest.mark.parametrize("family", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
@pytest.mark.parametrize("seed", range(8))
def test_auto_meets_the_tolerance_and_no_estimate_is_below_half_the_error(family, seed):
    experiment, state = problems.draw(family, seed)
    truth = problems.exact(experiment, state)
    for treatment in problems.TREATMENTS:
        result, values = problems.run(experiment, treatment)
        error = problems.distance(experiment, values, truth)
        assert result.error["step"] + result.error["residual"] + 1e-9 >= error / 2, treatment
        if treatment in ("auto", "full"):
            assert error <= experiment.tolerance, treatment

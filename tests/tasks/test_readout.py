"""The readout task, against QuTiP and finite differences."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.special

import jaxboson as jb
from tests import reference
from tests.marks import few_levels


def experiment(levels=(2, 6), amplitude=0.012, **settings):
    modes = [jb.Mode("q", 5.0, levels=levels[0], t1=3e3), jb.Mode("r", 5.3, levels=levels[1], t1=15.0)]
    tone = jb.Pulse("r", "cosine", 30, amplitude, carrier=5.3, name="tone")
    model = jb.Network(modes, [jb.Coupling(("q", "r"), 0.04, name="g")], [tone])
    return jb.Experiment(model, jb.Readout("q", "r", 0.6), duration=40, **settings)


@pytest.mark.parametrize("residual", ["full", pytest.param("low-rank", marks=pytest.mark.slow)])
def test_snr_and_flips_against_qutip(residual):
    given = experiment(residual=residual)
    result, (snr, *flip) = given.run(), reference.readout(given.model, 40, 0.6)
    assert result.snr == pytest.approx(snr, rel=1e-4) and result.flip == pytest.approx(flip, abs=1e-4)
    assert result.assignment_error == pytest.approx(scipy.special.erfc(snr / 2) / 2 + sum(flip) / 4, abs=1e-4)
    assert 2 * 0.6 / 15 * np.trapezoid(abs(np.subtract(*result.iq)) ** 2, result.times) == pytest.approx(snr**2, 1e-3)


@pytest.mark.slow
def test_a_sweep_gives_each_points_result_and_is_drawn_and_stored(tmp_path):
    swept = experiment(sweep={"tone.amplitude": [0.0, 0.006, 0.012]}).run()
    alone = experiment().run()
    assert swept.snr[2] == pytest.approx(alone.snr, rel=2e-4) and swept.snr[0] < 0.05 * alone.snr
    np.testing.assert_allclose(swept.flip[2], alone.flip, atol=2e-4)
    swept.plot(tmp_path / "figure.png")
    swept.save(tmp_path / "result.npz")
    assert jb.load_result(tmp_path / "result.npz").to_dict() == swept.to_dict()
    assert swept.to_xarray()["snr"].shape == (3,)


@pytest.mark.slow
@pytest.mark.parametrize("residual", ["full", "low-rank"])
@few_levels
def test_derivatives_against_finite_differences(residual, double):
    given, exact = experiment(residual=residual, tolerance=1e-5), experiment(residual="full", tolerance=1e-10)
    point, plan = {"q.t1": 3e3, "r.t1": 15.0, "tone.amplitude": 0.012, "g.strength": 0.04}, given.plan()
    slopes = jax.jit(jax.grad(lambda numbers: given.replace(numbers).solve(plan).assignment_error))(point)
    for path, number in point.items():
        above, below = (exact.replace({path: number * (1 + 1e-4 * sign)}).run().assignment_error for sign in (1, -1))
        assert slopes[path] * number == pytest.approx((above - below) / 2e-4, rel=3e-3), path


@pytest.mark.slow
def test_tuning_raises_the_amplitude_to_the_limit_on_the_photons():
    start = experiment((2, None), tolerance=1e-3)
    task = dataclasses.replace(start.task, max_photons=0.5)
    tuned = dataclasses.replace(start, task=task, optimize=jb.Optimize("tone.amplitude", steps=20)).run()
    assert tuned.assignment_error < start.run().assignment_error and 0.45 < tuned.photons.max() <= 0.5


def test_too_many_photons_get_a_warning():
    with pytest.warns(jb.ToleranceWarning, match="max_photons"):
        dataclasses.replace(experiment(residual="full"), task=jb.Readout("q", "r", max_photons=0.01)).run()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jb.Readout("q", "q"), "two modes"),
        (lambda: jb.Readout("q", "r", 40), "0.4"),
        (lambda: dataclasses.replace(experiment(), task=jb.Readout("q", "s")), "resonator"),
        (lambda: experiment().replace({"r.t1": None}), "give it a t1"),
        (lambda: experiment(residual="first-order").run(), "low-rank"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(jb.InputError, match=cause):
        make()

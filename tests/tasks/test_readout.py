"""The readout task, against QuTiP and finite differences."""

import dataclasses
import shutil

import jax
import numpy as np
import pytest
import qutip
import scipy.integrate
import scipy.special

import jaxboson as jb
from tests import reference
from tests.folders import DATA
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
    assert tuned.assignment_error < start.run().assignment_error and 0.45 < tuned.peak_photons.max() <= 0.5


def test_too_many_photons_get_a_warning():
    with pytest.warns(jb.ToleranceWarning, match="max_photons"):
        dataclasses.replace(experiment(residual="full"), task=jb.Readout("q", "r", max_photons=0.01)).run()


@pytest.mark.slow
@pytest.mark.parametrize(("detuning", "length"), [(0.2, 500), (0.037, 500), (0.0, 31.7)])
def test_the_peak_of_the_photons_is_found_between_the_saved_times(detuning, length):
    """It rings as fast as they come, or slower, or turns at the tone's end."""
    amplitude = detuning or 0.01
    tone = jb.Pulse("r", "square", length, amplitude, carrier=7 + detuning)
    model = jb.Network([jb.Mode("q", 5.0, levels=2), jb.Mode("r", 7.0, t1=30.0)], pulses=[tone])
    result = jb.Experiment(model, jb.Readout("q", "r"), duration=500, tolerance=1e-3).run()
    rate = 1 / 60 - 1j * reference.TAU * detuning
    wanted = (abs(np.pi * amplitude * np.expm1(-rate * np.linspace(0, length, 10**6)) / rate) ** 2).max()
    error = abs(result.peak_photons - wanted).max()
    assert error <= min(1e-3 * wanted, result.uncertainties["peak_photons"]) < wanted - result.photons.max()


@pytest.mark.slow
@few_levels
def test_a_purcell_filter_leaks_to_the_detector_and_the_resonator_holds_the_photons():
    modes = [jb.Mode("q", 5.0, levels=2), jb.Mode("r", 5.5, levels=4), jb.Mode("f", 5.5, levels=3, t1=4.0)]
    couplings = [jb.Coupling(("q", "r"), 0.04), jb.Coupling(("r", "f"), 0.012)]
    model = jb.Network(modes, couplings, [jb.Pulse("f", "cosine", 30, 0.01, carrier=5.502)])
    task = jb.Readout("q", "r", 0.6, output="f")
    result = jb.Experiment(model, task, duration=40, residual="full", tolerance=1e-5).run()

    vectors = np.hstack([vector.full() for vector in reference.idle(model, 0).eigenstates()[1]])
    excited = (abs(vectors[12:]) ** 2).sum(0) > 0.5
    field, resonator = (reference.lowering(model, name) for name in "fr")
    fields = []
    for k in range(2):
        start = qutip.Qobj(vectors[:, abs(vectors[12 * k]).argmax()], dims=[field.dims[0], [1]])
        matrices = reference.propagate(model, start, result.times)
        fields.append(qutip.expect(field, matrices))
        populations = np.einsum("in,ij,jn->n", vectors.conj(), matrices[-1].full(), vectors).real
        assert result.flip[k] == pytest.approx(populations[excited != k].sum(), abs=1e-5)
        photons = qutip.expect(resonator.dag() * resonator, matrices)
        assert abs(result.photons[k] - photons).max() <= min(result.uncertainties["photons"], 1e-4)
    assert abs(abs(result.iq) - np.abs(fields)).max() <= min(result.uncertainties["iq"], 1e-4)
    energy = scipy.integrate.simpson(abs(np.subtract(*fields)) ** 2, x=result.times)
    assert result.snr == pytest.approx((2 * 0.6 / 4 * energy) ** 0.5, rel=1e-3)


@pytest.mark.slow
@few_levels
def test_static_noise_gives_the_mean_of_each_result():
    quiet = experiment(residual="full", tolerance=1e-4)
    noisy = dataclasses.replace(quiet.model, noise=[jb.Noise("r", static=0.004)])
    result = quiet.replace(model=noisy).run()
    nodes, weights = scipy.special.roots_hermitenorm(15)
    shifted = quiet.model.with_pulses(jb.Pulse("r", "square", 40, 0.0, kind="detuning", name="shift"))
    shots = quiet.replace(model=shifted, sweep={"shift.amplitude": 0.004 * nodes}).run()
    for name in ("snr", "flip", "assignment_error", "iq", "photons"):
        wanted = np.average(getattr(shots, name), 0, weights)
        np.testing.assert_allclose(getattr(result, name), wanted, atol=1e-4 * min(abs(wanted).max(), 1) + 1e-6)
    assert result.snr < (1 - 20 * quiet.tolerance) * quiet.run().snr


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jb.Readout("q", "q"), "two modes"),
        (lambda: jb.Readout("q", "r", output="q"), "leaks to the detector"),
        (lambda: jb.Readout("q", "r", 40), "0.4"),
        (lambda: dataclasses.replace(experiment(), task=jb.Readout("q", "s")), "resonator"),
        (lambda: experiment().replace({"r.t1": None}), "give it a t1"),
        (lambda: experiment(residual="first-order").run(), "low-rank"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(jb.InputError, match=cause):
        make()


def test_a_sweeps_checkpoint_of_format_2_gives_what_its_release_did(tmp_path):
    shutil.copy(DATA / "format-2-readout.checkpoint", tmp_path / "saved")
    result = experiment(sweep={"tone.amplitude": [0.006, 0.012]}).run(tmp_path / "saved")
    assert result.stats["runs"] == 0 and result.snr == pytest.approx([0.17969292473, 0.35858528165], rel=1e-9)
    np.testing.assert_equal(result.peak_photons, result.photons.max(2))

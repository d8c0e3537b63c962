import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from typer.testing import CliRunner

import jaxboson as jb
from jaxboson import files
from jaxboson.cli import app
from jaxboson.studies import optimize
from tests import reference
from tests.folders import CASES, DATA

slow = pytest.mark.slow


def qubit(amplitude=0.03):
    return jb.Network([jb.Mode("q", 5.0, levels=2)], [], [jb.Pulse("q", "cosine", 20, amplitude, name="x")])


def test_tuned_pulse_replays_in_qutip(tmp_path):
    paths = [str(tmp_path / name) for name in ("tuned.toml", "result.npz", "figure.png")]
    flags = [word for pair in zip(("--tuned", "--out", "--plot"), paths, strict=True) for word in pair]
    done = CliRunner().invoke(app, ["run", str(CASES / "4-tune-x.toml"), "--json", *flags])
    assert done.exit_code == 0, done.output
    printed, tuned = json.loads(done.stdout), jb.load(paths[0])
    assert 1 - printed["fidelity"] <= 5e-5 and printed["stop"] == "converged" and tuned.optimize is None
    assert np.abs(tuned.model["x.samples"]).max() <= 1
    np.testing.assert_array_equal(tuned.model["x.samples"], np.array(printed["parameters"]["x.samples"]) @ [1, 1j])
    replayed = reference.gate(tuned.model, ["q0"], tuned.task.target, 10.0)
    np.testing.assert_allclose([printed["fidelity"], printed["leakage"]], replayed, atol=tuned.tolerance)
    assert jb.load_result(paths[1]).to_dict() == printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["figure.png", "result.npz", "tuned.toml"]


def test_waveform_at_an_instruments_rate():
    pulse = jb.Pulse("q", "gaussian", 10, 0.05, start=3, drag=0.4, phase=0.7)
    times, envelope = pulse.waveform(2.4)
    np.testing.assert_allclose(times, 3 + (np.arange(24) + 0.5) / 2.4)
    np.testing.assert_allclose(
        envelope, [0.05 * np.exp(0.7j) * reference.shape(pulse)(t - 3) for t in times], atol=1e-15
    )


@slow
def test_state_transfer_from_no_drive_outgrows_its_plan_and_is_planned_again():
    tuning = jb.Optimize("x.amplitude", bounds={"x.amplitude": (-0.08, 0.08)})
    result = jb.Experiment(qubit(0.0), jb.Expect("proj(q, 1)"), optimize=tuning, tolerance=1e-8).run()
    assert abs(result.parameters["x.amplitude"]) == pytest.approx(0.05, abs=1e-5)
    assert result.history[-1] == pytest.approx(-result.values["proj(q, 1)"][0].real, abs=2e-8)


@slow
def test_own_objective_and_optimiser_with_several_starts():
    def half(outputs, model):
        return (outputs["values"]["n(q)"][-1].real - 0.5) ** 2 + (model["x.duration"] - 20) ** 2 / 1e3

    tuning = jb.Optimize(["x.amplitude", "x.duration"], objective=half, method=optax.sgd(2.0, 0.5), starts=3, steps=300)
    result = jb.Experiment(qubit(), jb.Expect("n(q)"), optimize=tuning, tolerance=1e-7).run()
    assert result.parameters == pytest.approx({"x.amplitude": 0.025, "x.duration": 20}, rel=2e-3)


@slow
def test_offsets_leave_the_carrier_and_the_frame_behind_and_penalties_add():
    model = qubit().replace({"x.amplitude": 0.05})
    model = dataclasses.replace(model, pulses=[jb.Pulse("q", "samples", 10, 0.1, name="x", samples=[0.4, 0.6])])
    penalties = {"power": 0.1, "roughness": 0.2, "leakage": 1.0}
    tuning = jb.Optimize(
        "x.samples",
        offsets={"q.frequency": [-0.01, 0.02]},
        penalties=penalties,
        method=optax.sgd(0.0),
        steps=1,
    )
    result = jb.Experiment(model, jb.Gate("q", "X"), optimize=tuning, tolerance=1e-7).run()
    blind = jb.Experiment(model.replace({"x.carrier": 5.0}), jb.Gate("q", "X", frame=5.0), tolerance=1e-7)
    mean = np.mean([1 - blind.replace({"q.frequency": f}).run().fidelity for f in (4.99, 5.02)])
    assert result.history[0] == pytest.approx(mean + 0.1 * 0.26 + 0.2 * 0.02, abs=1e-6)


@slow
def test_interrupt_keeps_the_best_and_a_checkpoint_goes_on(tmp_path, monkeypatch):
    experiment = jb.Experiment(qubit(), jb.Gate("q", "X"), optimize=jb.Optimize("x.amplitude", method="adam", steps=30))
    whole, verdict = experiment.run(), optimize.Tuner._verdict

    def interrupt(self, *arguments, **keywords):
        if len(self.history) == 10:
            raise KeyboardInterrupt
        return verdict(self, *arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(optimize.Tuner, "_verdict", interrupt)
        partial = experiment.run(tmp_path / "tuning")
    assert (partial.stop, len(partial.history)) == ("interrupted", 10)
    assert 1 - partial.fidelity == pytest.approx(whole.history[9], abs=1e-4)
    resumed = experiment.run(tmp_path / "tuning")
    np.testing.assert_allclose(resumed.history, whole.history, atol=2e-4)
    with pytest.raises(jb.InputError, match="another experiment"):
        experiment.replace({"x.duration": 21}).run(tmp_path / "tuning")


@slow
def test_an_objective_that_is_not_finite_is_refused():
    tuning = jb.Optimize("x.amplitude", objective=lambda outputs, model: jnp.log(-outputs["fidelity"]), method="adam")
    with pytest.raises(jb.InputError, match="objective is NaN"):
        jb.Experiment(qubit(), jb.Gate("q", "X"), optimize=tuning).run()


@pytest.mark.parametrize(("method", "steps"), [("adam", 10), ("lbfgs", 1)])
def test_a_checkpoint_of_format_1_goes_on(method, steps, tmp_path, compilations, monkeypatch):
    monkeypatch.setenv("JAXBOSON_CACHE", "off")
    (tmp_path / "tuning").write_bytes((DATA / f"format-1-{method}.checkpoint").read_bytes())
    stored = files.read_archive(tmp_path / "tuning", "checkpoint", 1)["state"]["history"]
    experiment = jb.Experiment(qubit(), jb.Gate("q", "X"), optimize=jb.Optimize("x.amplitude", method=method, steps=20))
    whole = experiment.run()
    compilations.clear()
    resumed = experiment.run(tmp_path / "tuning")
    assert len(stored) == steps and resumed.history[:steps].tolist() == stored.tolist()
    assert resumed.fidelity == pytest.approx(whole.fidelity, abs=2e-4)
    assert method == "lbfgs" or len(compilations) == 1


@slow
def test_a_leakage_penalty_sees_inside_a_wait():
    """Level 1 is with the neighbour half of the time, and never at the ends."""
    modes, pulse = [jb.Mode(name, 5.0, levels=2) for name in "qr"], jb.Pulse("q", "cosine", 0.1, 1e-6, name="x")
    model, task = jb.Network(modes, [jb.Coupling(("q", "r"), 0.01)], [pulse]), jb.Gate("q", "I", basis="bare")
    tuning = jb.Optimize("x.amplitude", penalties={"leakage": 1.0}, method=optax.sgd(0.0), steps=1)
    result = jb.Experiment(model, task, duration=5000, optimize=tuning).run()
    assert result.history[0] == pytest.approx(0.25, abs=1e-3)

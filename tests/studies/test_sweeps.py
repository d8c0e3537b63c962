import dataclasses
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxboson as jb
from jaxboson.studies import sweep
from tests.compare import answer

MODEL = jb.Network([jb.Mode("q", 5.0, levels=2, t1=200.0)], [], [jb.Pulse("q", "square", 20, 0.02, name="x")])
EXPERIMENT = jb.Experiment(MODEL, jb.Expect("n(q)", times=3), residual="full", tolerance=1e-6)
AXES = {"x.duration": [5, 400], "q.t1": [50, 1e3, 1e6], "q.frequency": [4.0]}


def swept(axes, grid=True, **run):
    return dataclasses.replace(EXPERIMENT, sweep=jb.Sweep(axes, grid=grid)).run(**run)


def torrey(t, t1, rabi=2 * np.pi * 0.02):
    """The excited population under a resonant drive with decay."""
    rate, beat = 0.75 / t1, np.sqrt(rabi**2 - 1 / (4 * t1) ** 2)
    return (
        rabi**2 / (2 * rabi**2 + t1**-2) * (1 - np.exp(-rate * t) * (np.cos(beat * t) + rate / beat * np.sin(beat * t)))
    )


def test_a_sweep_equals_a_loop_and_meets_the_tolerance_at_every_point(tmp_path):
    result = swept(AXES)
    assert result.values["n(q)"].shape == result.times.shape == (2, 3, 1, 3)
    for i, j in np.ndindex(2, 3):
        single = EXPERIMENT.replace(
            {"x.duration": AXES["x.duration"][i], "q.t1": AXES["q.t1"][j], "q.frequency": 4.0}
        ).run()
        np.testing.assert_allclose(result.values["n(q)"][i, j, 0], single.values["n(q)"], atol=1e-6)
        np.testing.assert_allclose(result.values["n(q)"][i, j, 0], torrey(single.times, AXES["q.t1"][j]), atol=1e-6)
    dataset = result.to_xarray()
    assert dataset["n(q)"].dims == (*AXES, "time") and dataset["q.t1"].units == "ns"
    assert "x.duration (ns)" in repr(result)
    assert result.plot(tmp_path / "sweep.png").axes[0].get_xlabel() == "q.t1 (ns)"


def test_a_point_with_no_answer_is_marked_and_the_rest_are_kept():
    points = {"x.duration": [5, 6, 1e13, 8, 9, 10], "q.t1": np.full(6, 300.0), "q.frequency": np.full(6, 5.0)}
    with pytest.warns(jb.ToleranceWarning, match="1 of 6 points"):
        result = swept(points, grid=False)
    assert result.failed.tolist() == [False, False, True, False, False, False]
    assert result.to_dict()["values"]["n(q)"][2] == [[None, None]] * 3
    np.testing.assert_allclose(
        result.values["n(q)"][~result.failed], torrey(result.times[~result.failed], 300), atol=1e-6
    )


def test_a_stopped_sweep_goes_on_and_refuses_another_experiments_checkpoint(tmp_path, monkeypatch):
    axes, settle, calls = AXES | {"q.frequency": [4.0, 5.0, 6.0]}, sweep.settle, []

    def failing(job):
        calls.append(job)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return settle(job)

    monkeypatch.setattr(sweep, "_MAX_CHUNK", 6)
    whole = swept(axes)
    monkeypatch.setattr(sweep, "settle", failing)
    with pytest.raises(KeyboardInterrupt):
        swept(axes, checkpoint=tmp_path / "sweep")
    assert answer(swept(axes, checkpoint=tmp_path / "sweep")) == answer(whole)
    assert len(calls) == 4
    with pytest.raises(jb.InputError, match="another experiment"):
        swept(axes | {"q.t1": [51, 1e3, 1e6]}, checkpoint=tmp_path / "sweep")


def test_a_point_that_could_not_be_typed_in_is_refused_first():
    with pytest.raises(jb.InputError, match=r"q\.t1 must be positive"):
        swept({"q.t1": [100, -5]})


@pytest.mark.slow
def test_a_killed_command_gives_the_uninterrupted_result(tmp_path):
    experiment = dataclasses.replace(EXPERIMENT, sweep=jb.Sweep({"x.duration": np.linspace(30, 40, 8000)}))
    (tmp_path / "sweep.toml").write_text(experiment.to_toml())
    command, checkpoint = (
        [sys.executable, "-m", "jaxboson", "run", "sweep.toml", "--out"],
        tmp_path / "again.npz.checkpoint",
    )
    subprocess.run([*command, "whole.npz"], cwd=tmp_path, check=True)
    with subprocess.Popen([*command, "again.npz"], cwd=tmp_path) as process:
        while process.poll() is None and not checkpoint.exists():
            time.sleep(0.01)
        process.kill()
    assert checkpoint.exists() and not (tmp_path / "again.npz").exists()
    subprocess.run([*command, "again.npz"], cwd=tmp_path, check=True)
    assert answer(jb.load_result(tmp_path / "again.npz")) == answer(jb.load_result(tmp_path / "whole.npz"))


def test_solve_gives_every_point_of_a_sweep_and_their_slopes(double):
    network = jb.Network([jb.Mode("q", 5.0, levels=2)], pulses=[jb.Pulse("q", "square", 20, 0.02, name="x")])
    axes = {"x.amplitude": np.array([0.005, 0.0125, 0.02]), "x.duration": np.array([10.0, 30.0])}
    experiment = jb.Experiment(network, jb.Expect("sy(q)"), sweep=axes, tolerance=1e-6)
    plan = experiment.plan()
    wanted = -np.sin(2 * np.pi * np.outer(*axes.values()))
    assert experiment.solve(plan).axes.keys() == axes.keys()

    def solved(phase):
        return experiment.replace({"x.phase": phase}).solve(plan).values["sy(q)"][..., 0].real

    values, slopes = jax.jvp(solved, (0.3,), (1.0,))
    np.testing.assert_allclose([values, slopes], [wanted * np.cos(0.3), -wanted * np.sin(0.3)], atol=1e-6)
    with pytest.warns(jb.ToleranceWarning, match="leaves optimize out"):
        tuned = experiment.replace(sweep=None, optimize=jb.Optimize("x.amplitude"))
        tuned.solve(tuned.plan())

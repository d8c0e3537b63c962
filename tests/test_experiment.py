"""An experiment's own methods: a run that starts from a plan, copies with other settings, and a model's paths."""

import numpy as np
import pytest

import jaxboson as jb
from tests.clusters.test_chips import chip
from tests.folders import CASES


def displaced(amplitude):
    """A resonant square drive leaves a resonator with (π·amplitude·duration)² photons."""
    drive = jb.Pulse("r", "square", 20, amplitude, name="x")
    return jb.Experiment(jb.Network([jb.Mode("r", 7.0)], pulses=[drive]), jb.Expect("n(r)"), tolerance=1e-5)


@pytest.mark.parametrize("amplitude", [0.01, 0.011, 0.05])
def test_a_run_from_a_plan_meets_the_tolerance_even_for_numbers_that_have_outgrown_it(amplitude, double):
    plan = displaced(0.01).plan()
    result = displaced(amplitude).run(plan=plan)
    assert result.values["n(r)"][-1].real == pytest.approx((np.pi * amplitude * 20) ** 2, abs=1e-5)
    assert 0 < sum(result.error.values()) < 1e-5


def test_a_plan_saves_a_run_its_search(double):
    experiment = jb.load(CASES / "1-manila.toml")
    afresh, planned = experiment.run(), experiment.run(plan=experiment.plan())
    assert planned.stats["runs"] < afresh.stats["runs"]
    for label, values in afresh.values.items():
        np.testing.assert_allclose(planned.values[label], values, atol=experiment.tolerance)


def test_a_sweep_can_start_from_a_plan(double):
    swept = displaced(0.01).replace(sweep={"x.amplitude": [0.005, 0.02]}).run(plan=displaced(0.01).plan())
    np.testing.assert_allclose(swept.values["n(r)"][:, -1], (np.pi * np.array([0.1, 0.4])) ** 2, atol=1e-5)


@pytest.mark.slow
def test_a_sum_over_clusters_starts_with_those_of_its_plan(double):
    tight = jb.Experiment(chip([5.0, 5.03, 4.98, 5.02], levels=2, t1=None), jb.Layer("SX"), tolerance=1e-7)
    loose = tight.replace(tolerance=1e-2)
    assert "q0 q1 q2 q3" in loose.run(plan=tight.plan()).budget.keys() - loose.run().budget.keys()


def test_a_plan_that_cannot_serve_is_refused(double):
    experiment = displaced(0.01)
    plan = experiment.plan()
    other = jb.Experiment(jb.Network([jb.Mode("q", 5.0)]), jb.Expect("n(q)"), duration=1)
    with pytest.raises(jb.InputError, match="made for other modes"):
        other.run(plan=plan)
    with pytest.raises(jb.InputError, match="makes its own plans"):
        experiment.replace(optimize=jb.Optimize("x.amplitude")).run(plan=plan)
    with pytest.raises(jb.InputError, match="plan must be"):
        experiment.run(plan="fast")


def test_replace_changes_settings_and_numbers_together_and_checks_them():
    experiment = displaced(0.01)
    copy = experiment.replace({"x.amplitude": 0.02}, tolerance=1e-3, duration=30)
    assert (copy.model["x.amplitude"], copy.tolerance, copy.duration) == (0.02, 1e-3, 30)
    assert (experiment.model["x.amplitude"], experiment.tolerance) == (0.01, 1e-5)
    with pytest.raises(jb.InputError, match="tolerance must be below 1"):
        experiment.replace(tolerance=2)
    with pytest.raises(jb.InputError, match=r"tolerence.*tolerance"):
        experiment.replace(tolerence=1e-3)
    with pytest.raises(jb.InputError, match="give it once"):
        experiment.replace({"duration": 30}, duration=40)


def test_paths_are_the_numbers_that_can_be_changed():
    modes = [jb.Mode("q", 5.0, -0.3, t1=1e4), jb.Mode("c", ej=20, ec=0.2)]
    first = jb.Pulse("q", "gaussian", 20, 0.02, name="x")
    pulses = [first, jb.Pulse("q", "square", 5, 0.01, name="y", after="x"), jb.Pulse("q", "square", 5, 0.01)]
    paths = set(jb.Network(modes, [jb.Coupling(("q", "c"), 0.01, name="g")], pulses).paths())
    assert {"q.frequency", "q.t1", "c.ej", "g.strength", "x.sigma", "x.start", "y.delay"} <= paths
    assert not {"q.t2", "q.ej", "c.frequency", "x.delay", "y.sigma", "y.start"} & paths


@pytest.mark.parametrize("path", sorted(CASES.glob("1[128]-*.toml")), ids=lambda path: path.stem)
def test_every_path_of_a_model_can_be_read_and_set(path):
    model = jb.load(path).model
    for name in model.paths():
        np.testing.assert_array_equal(model.replace({name: model[name]})[name], model[name])


def test_a_systems_paths_are_its_named_numbers():
    system = jb.System({"q": 2}, [(jb.sx("q"), "drive")], numbers={"drive": 0.01})
    assert system.paths() == ["drive"]

"""Linked clusters, against the same chips solved whole and against closed forms."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxboson as jb
from jaxboson.clusters.expansion import Expansion
from jaxboson.clusters.graph import Graph
from jaxboson.clusters.parts import values
from jaxboson.clusters.parts.cutout import Part
from jaxboson.clusters.sums import Sum
from jaxboson.planning.purpose import RUN
from tests import reference
from tests.compare import answer
from tests.marks import few_levels

pytestmark = pytest.mark.filterwarnings("ignore:a dressed state", "ignore:about .* hangs")
slow = pytest.mark.slow


def chip(frequencies, links=None, strength=0.003, levels=3, t1=5e4, driven=True):
    modes = [
        jb.Mode(f"q{k}", f, -0.31 if levels != 2 else None, levels=levels, t1=t1, t2=t1)
        for k, f in enumerate(frequencies)
    ]
    links = links or list(itertools.pairwise(range(len(modes))))
    pulses = [
        jb.Pulse(m.name, "cosine", 20, 0.025, carrier=m.name, name=f"x{k}") for k, m in enumerate(modes) if driven
    ]
    return jb.Network(modes, [jb.Coupling((f"q{i}", f"q{j}"), strength) for i, j in links], pulses)


def whole_layer(model, virtual_z=True, **settings):
    names = list(model.levels)
    result = jb.Experiment(model, jb.Gate(names, ["SX"] * len(names), virtual_z=virtual_z), **settings).run()
    return ((2 ** len(names) + 1) * result.fidelity - 1 + result.leakage) / 2 ** len(names)


@settings(max_examples=40)
@given(st.sets(st.tuples(st.integers(0, 5), st.integers(0, 5))), st.booleans(), st.randoms())
def test_weights_vanish_beyond_what_interacts_and_add_up_to_the_whole(links, rooted, random):
    links = {frozenset(link) for link in [*links, *itertools.pairwise(range(6))] if len(set(link)) == 2}
    energies = {part: random.random() for part in [*links, *(frozenset([k]) for k in range(6))]}
    linked, root = [{other for link in links if k in link for other in link - {k}} for k in range(6)], frozenset([0, 3])
    graph = Graph(linked, [root], root) if rooted else Graph(linked, [frozenset([k]) for k in range(6)])
    expansion = Expansion(graph, "lossless", 0)
    expansion.seed(6, 6, 6)

    def energy(cluster):
        return sum(value for part, value in energies.items() if part <= cluster and (part & root or not rooted))

    weights = graph.weights(energy, expansion.clusters)
    assert sum(weights.values()) == pytest.approx(energy(frozenset(range(6))))
    assert all(abs(weight) < 1e-9 for cluster, weight in weights.items() if graph.size(cluster) > 2)
    small = [cluster for cluster in weights if graph.size(cluster) <= 3]
    assert sum(m * energy(c) for c, m in expansion.multiples(small).items()) == pytest.approx(
        sum(map(weights.get, small))
    )


@pytest.mark.filterwarnings("ignore:the cluster error")
@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
@few_levels
def test_the_estimate_holds_in_a_local_basis_too(seed):
    model, tolerance = random_chip(seed)
    task = jb.Layer("SX", virtual_z=True, resolution=0.01)
    truth = jb.Experiment(
        model,
        jb.Layer([jb.Gate(list(model.levels), ["SX"] * len(model.modes))], virtual_z=True, resolution=0.01),
        tolerance=1e-7,
    ).run()
    for most in (2, 3, 4, 6):
        result = jb.Experiment(model, task, cluster=most, tolerance=tolerance).run()
        error = abs(result.process_fidelity - truth.process_fidelity)
        assert result.error["cluster"] + result.error["step"] + 1e-7 >= error / 2
        assert error <= tolerance or any("converge" in warning for warning in result.warnings)


def test_a_layer_against_qutip_with_its_budget_map_and_file(tmp_path):
    model = chip([5.0, 5.08, 4.9], levels=2, t1=2e3).replace(
        {"x2.amplitude": 0.0, "x0.carrier": 5.0, "x1.carrier": 5.08, "x2.carrier": 4.9}
    )
    task = jb.Layer([{"qubits": ["q1", "q0"], "target": ["SX", "SX"]}])
    result = jb.Experiment(model, task, tolerance=1e-6).run()
    fidelity, leakage = reference.gate(model, ["q0", "q1", "q2"], jb.Gate(list("abc"), ["SX", "SX", "I"]).target, 20.0)
    assert result.process_fidelity == pytest.approx((9 * fidelity - 1 + leakage) / 8, abs=1e-6)
    assert set(result.budget) == {"q0 q1", "q2", "q0 q1 q2"} and "worst clusters" in repr(result)
    assert sum(result.budget.values()) == pytest.approx(-np.log(result.process_fidelity))
    result.save(tmp_path / "layer.npz")
    loaded = jb.load_result(tmp_path / "layer.npz")
    assert loaded.to_dict() == result.to_dict() and loaded.plot(tmp_path / "map.png").axes[0].get_title()
    (tmp_path / "layer.toml").write_text(loaded.experiment)
    assert jb.load(tmp_path / "layer.toml").run().process_fidelity == result.process_fidelity


def test_a_swept_layer_names_the_worst_collision_at_each_point(tmp_path):
    model = chip([5.0, 5.1, 5.2], levels=2, t1=None)
    model = dataclasses.replace(model, pulses=()).with_pulses(list(model.pulses))
    result = jb.Experiment(model, jb.Layer("SX", virtual_z=True), sweep={"q1.frequency": [5.02, 5.18]}).run()
    assert result.budget["q0 q1"][0] > 10 * result.budget["q1 q2"][0] > 0
    first, second = (line for line in repr(result).splitlines() if line.strip().startswith(("5.02", "5.18")))
    assert "q0 q1" in first and "q1 q2" in second
    assert sum(bool(axes.get_title()) for axes in result.plot(tmp_path / "maps.png").axes) == 2


def random_chip(seed):
    """Five or six modes in a tree or with a loop. Odd seeds put two neighbours, or next neighbours, near resonance."""
    rng = np.random.default_rng(seed)
    count, levels = (5, 3) if seed % 4 < 2 else (6, 2)
    links = [(int(rng.integers(max(k - 2, 0), k)), k) for k in range(1, count)] + [(0, count - 1)] * (seed % 3 == 0)
    frequencies = 5 + rng.permutation(count) * 0.06 + rng.normal(0, 0.01, count)
    if seed % 2:
        frequencies[2] = frequencies[rng.integers(2)] + rng.normal(0, 0.006)
    return chip(frequencies, links, rng.uniform(0.001, 0.005), levels, None), 10 ** rng.uniform(-4.5, -2.5)


@pytest.mark.filterwarnings("ignore:the cluster error")
@pytest.mark.parametrize("seed", [2, 21, *(pytest.param(k, marks=slow) for k in range(24) if k not in (2, 21))])
@pytest.mark.slow
@few_levels
def test_the_cluster_estimate_is_never_below_half_the_error(seed):
    model, tolerance = random_chip(seed)
    local = jb.Expect(["n(q0)", "a(q2)", "n(q1)*n(q4)"], state={"q3": 1}, times=3)
    truths = whole_layer(model, tolerance=1e-7), jb.Experiment(model, local, tolerance=1e-7).run().values
    for most in (2, 3, 4, 6):
        layer, means = (
            jb.Experiment(model, task, cluster=most, tolerance=tolerance).run()
            for task in (jb.Layer("SX", virtual_z=True), local)
        )
        errors = (
            abs(layer.process_fidelity - truths[0]),
            max(abs(means.values[key] - truths[1][key]).max() for key in truths[1]),
        )
        for result, error in zip((layer, means), errors, strict=True):
            assert result.error["cluster"] + result.error["step"] + 1e-7 >= error / 2
            assert error <= tolerance or any("converge" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_sum_that_hangs_on_a_small_gap_says_so_and_its_remedy_works():
    """q1 and q4 are degenerate to 4 kHz in their own cluster, and their neighbours part them."""
    model = chip([5.3, 5.0, 5.1, 4.87, 4.9998409, 5.21], levels=2, t1=None)
    exact = jb.Experiment(model, jb.Layer("SX", virtual_z=True), cluster=4).run()
    assert abs(exact.process_fidelity - whole_layer(model)) < exact.error["cluster"]
    assert any("does not converge around" in text for text in exact.warnings)
    assert any("less than 10 MHz apart" in text and 'resolution = "10 MHz"' in text for text in exact.warnings)
    local = jb.Experiment(model, jb.Layer("SX", virtual_z=True, resolution=0.01), cluster=4).run()
    assert not local.warnings and local.process_fidelity > 0.99


def test_a_cluster_too_large_for_a_gate_is_priced_without_building_its_target():
    experiment = jb.Experiment(chip([5.0, 5.1] * 12), jb.Layer("SX"))
    found = Sum(experiment._problem, experiment._settings, print, RUN)
    assert found.values.operations("lossless", Part(frozenset(range(24))), found.grid) == np.inf


@pytest.mark.slow
@few_levels
def test_local_observables_with_loss_equal_the_whole_network():
    model, task = (
        chip([5.0, 5.1, 4.93, 5.15], t1=1e3),
        jb.Expect(["2 + n(q0) - sx(q3)", "n(q0)*n(q2)"], state={"q1": "+"}, frame="rotating"),
    )
    found, wanted = (jb.Experiment(model, task, **settings).run() for settings in ({"cluster": 4}, {"tolerance": 1e-6}))
    np.testing.assert_allclose(list(found.values.values()), list(wanted.values.values()), atol=1e-4)
    assert "cluster" in found.error and "cluster" not in wanted.error


def test_an_excitation_from_afar_is_waited_for_or_warned_of():
    model = chip([5.0] * 12, strength=0.01, levels=2, t1=None, driven=False)
    experiment = jb.Experiment(model, jb.Expect("n(q0)", state={"q8": 1}), duration=80, tolerance=1e-3)
    wanted = experiment.run().values["n(q0)"]
    assert wanted[0].real > 0.1
    with pytest.warns(jb.ToleranceWarning, match="does not converge around q0, q1"):
        dataclasses.replace(experiment, cluster=6).run()
    assert dataclasses.replace(experiment, cluster=12).run().values["n(q0)"] == pytest.approx(wanted, abs=1e-3)


def test_a_network_too_large_for_a_vector_takes_clusters_unasked():
    model = chip(5 + 0.07 * (np.arange(60) % 5), strength=1e-5, t1=None, levels=2)
    result = jb.Experiment(model, jb.Expect("n(q30)", times=3)).run()
    np.testing.assert_allclose(result.values["n(q30)"], np.sin([0, np.pi / 8, np.pi / 4]) ** 2, atol=1e-4)


def test_automatic_levels_in_clusters():
    model = chip([5.0, 5.1], levels=None, t1=None).replace({"x0.duration": 6, "x0.amplitude": 0.083})
    result = jb.Experiment(model, jb.Layer("SX"), tolerance=1e-6).run()
    assert result.process_fidelity == pytest.approx(whole_layer(model, False, tolerance=1e-8), abs=1e-6)
    assert result.levels["q0"] > 3


def test_a_stopped_sum_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    experiment, additive, calls = jb.Experiment(chip([5.0, 5.1, 4.93], levels=2), jb.Layer("SX")), values.additive, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return additive(*arguments)

    monkeypatch.setattr(values, "additive", counted)
    stop = 0
    whole = experiment.run()
    needed, stop = len(calls), len(calls) + 6
    with pytest.raises(KeyboardInterrupt):
        experiment.run(tmp_path / "sum")
    assert answer(experiment.run(tmp_path / "sum")) == answer(whole) and len(calls) == 2 * needed + 1


@slow
def test_a_layer_is_swept_differentiated_and_tuned(double):
    model = chip([5.0, 5.1, 4.93], levels=2).replace({"x0.amplitude": 0.027, "x2.amplitude": 0.022})
    experiment = jb.Experiment(model, jb.Layer("SX", virtual_z=True), tolerance=1e-5)
    swept, plan = dataclasses.replace(experiment, sweep={"x0.amplitude": [0.0269, 0.0271]}).run(), experiment.plan()

    def fidelity(amplitude):
        return experiment.replace({"x0.amplitude": amplitude}).solve(plan).process_fidelity

    value, slope = jax.jit(jax.value_and_grad(fidelity))(0.027)
    assert value == pytest.approx(whole_layer(model, tolerance=1e-7), abs=1e-5) and swept.budget["q0"].shape == (2,)
    assert slope == pytest.approx(np.diff(swept.process_fidelity)[0] / 2e-4, rel=1e-3)
    tuned = dataclasses.replace(experiment, optimize=jb.Optimize([f"x{k}.amplitude" for k in range(3)])).run()
    assert list(tuned.parameters.values()) == pytest.approx([0.025] * 3, abs=2e-4)
    assert tuned.process_fidelity == pytest.approx(whole_layer(tuned.model, tolerance=1e-7), abs=1e-5)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (
            lambda: jb.Experiment(
                chip(5 + np.arange(40) / 99, list(itertools.combinations(range(40), 2))), jb.Layer("SX")
            ).run(),
            "too dense",
        ),
        (lambda: jb.Layer([jb.Gate("q0", "X"), jb.Gate(["q0", "q1"], "CZ")]), "'q0' is repeated"),
        (lambda: jb.Layer("SX", resolution=0.0), "resolution must be positive"),
        (lambda: jb.Layer("SX", resolution=1e7), "unit slip"),
        (lambda: jb.Layer([{"qubits": "q0", "targte": "X"}]), "Did you mean 'target'"),
        (lambda: jb.Experiment(chip([5.0, 5.1]), jb.Layer([jb.Gate("q7", "X")])), "unknown mode 'q7'"),
        (lambda: jb.Experiment(chip([5.0, 5.1]), jb.Layer([jb.Gate(["q0", "q1"], "CZ")]), cluster=1).run(), "raise it"),
        (lambda: jb.Experiment(chip([5.0, 5.1]), jb.Gate("q0", "X"), cluster=2), "cluster is for"),
        (lambda: jb.Experiment(chip([5.0, 5.1]), jb.Layer("X"), max_excitations=2), "max_excitations"),
    ],
)
def test_what_clusters_cannot_do_is_refused(build, cause):
    with pytest.raises(jb.InputError, match=cause):
        build()


@slow
@pytest.mark.parametrize("t1", [None, 5e4])
@few_levels
def test_a_long_idle_time_is_crossed_and_not_stepped(t1):
    model = chip([5.0, 5.11, 4.93], t1=t1)
    experiment = jb.Experiment(model, jb.Expect("a(q1)", times=[700, 3000]), tolerance=1e-5)
    summed = dataclasses.replace(experiment, cluster=3).run()
    np.testing.assert_allclose(summed.values["a(q1)"], experiment.run().values["a(q1)"], atol=2e-5)
    assert summed.stats["steps"] < 20_000  # one cluster alone would take more

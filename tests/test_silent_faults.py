"""Situations that once gave a wrong number with no warning, or another library's exception."""

import os
import threading
import warnings
from unittest import mock

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import qutip
import scqubits

import jaxboson as jb
from tests.compare import answer
from tests.model.test_systems import GHZ_PER_K

pytestmark = pytest.mark.filterwarnings("error::jaxboson.ToleranceWarning")
TRANSMON = scqubits.Transmon(EJ=15, EC=0.25, ng=0, ncut=30)


def qubit(*pulses):
    return jb.Network([jb.Mode("q", 5.0, levels=2)], pulses=pulses)


@pytest.mark.parametrize(("per_task", "used"), [("2", [0, 1]), ("a100:2", [0, 1]), ("1", [1])])
def test_slurm_leaves_none_of_a_tasks_gpus_idle(per_task, used):
    slurm = {"SLURM_STEP_NUM_NODES": "1", "SLURM_NTASKS": "2", "SLURM_LOCALID": "1", "SLURM_GPUS_PER_TASK": per_task}
    with (
        mock.patch.dict(os.environ, slurm, CUDA_VISIBLE_DEVICES="2,3"),
        mock.patch("jax.distributed.initialize") as join,
    ):
        jb.join_hosts()
    assert join.call_args.kwargs["local_device_ids"] == used


@pytest.mark.slow
def test_a_schedule_goes_on_when_the_tuner_plans_again():
    tuning = jb.Optimize("x.amplitude", method=optax.adam(lambda count: jnp.where(count < 10, 0.1, 0.0)), steps=16)
    history = jb.Experiment(qubit(jb.Pulse("q", "square", 20, 0.002, name="x")), jb.Gate("q", "X"), optimize=tuning)
    history = history.run().history
    assert history[0] - history[11] > 0.1 and history[11] - history[-1] < 1e-4


@pytest.mark.parametrize("objective", [lambda out, _: np.abs(out["fidelity"]), lambda out, _: float(out["fidelity"])])
def test_a_numpy_objective_is_told_to_use_jax(objective):
    tuning = jb.Optimize("x.amplitude", objective=objective)
    with pytest.raises(jb.InputError, match=r"objective.*jax\.numpy"):
        jb.Experiment(qubit(jb.Pulse("q", "square", 20, 0.02, name="x")), jb.Gate("q", "X"), optimize=tuning).run()


def test_runs_on_two_threads_leave_the_warning_filters_alone(tmp_path):
    experiment = jb.Experiment(qubit(jb.Pulse("q", "square", 20, 0.02)), jb.Expect("n(q)"))
    experiment.run().save(tmp_path / "result.npz")
    before = list(warnings.filters)
    with mock.patch("warnings.catch_warnings") as catch:
        threads = [
            threading.Thread(target=f) for f in (experiment.run, lambda: jb.load_result(tmp_path / "result.npz"))
        ]
        [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert warnings.filters == before and not catch.called


@pytest.mark.parametrize(
    ("shape", "area"),
    [({"shape": "square"}, 1), ({"shape": "cosine"}, 0.5), ({"shape": lambda t: 0.7 + 0 * t}, 0.7)],
)
def test_a_swept_duration_may_start_at_zero(shape, area):
    pulse, lengths = jb.Pulse("q", duration=20, amplitude=0.0125, name="x", **shape), np.linspace(0, 40, 5)
    found = jb.Experiment(qubit(pulse), jb.Expect("n(q)"), sweep={"x.duration": lengths}).run().values["n(q)"]
    np.testing.assert_allclose(found[:, 0], np.sin(np.pi * 0.0125 * area * lengths) ** 2, atol=1e-4)


def test_a_flattop_of_no_length_is_no_pulse():
    pulse = jb.Pulse("q", "flattop", 20, 0.0125, rise=4, name="x")
    found = jb.Experiment(qubit(pulse), jb.Expect("n(q)"), sweep={"x.duration": [0, 24]}).run().values["n(q)"]
    np.testing.assert_allclose(found[:, 0], [0, 0.5], atol=1e-4)


def test_a_wigner_function_warns_where_its_levels_spoil_it():
    def wigner(levels):
        task = jb.Density("r", levels, state={"r": jb.Coherent(2.0)}, frame="rotating")
        return jb.Experiment(jb.Network([jb.Mode("r", 6.0)]), task, duration=1.0).run().wigner(x, x)[0]

    x = np.linspace(-5, 5, 41)
    np.testing.assert_allclose(wigner(22), np.exp(-((x - 8**0.5) ** 2) - x[:, None] ** 2) / np.pi, atol=1e-3)
    with pytest.warns(jb.ToleranceWarning, match="raise the task's levels"):
        wigner(12)


def test_a_correlation_has_one_start():
    with pytest.raises(jb.InputError, match="start must be one"):
        jb.Correlate("a(q)", "adag(q)", start=[0.0, 1.0])


@pytest.mark.parametrize("circuit", [scqubits.Oscillator(6.0), scqubits.KerrOscillator(6.0, 0.01)])
def test_an_oscillator_from_scqubits_has_its_spectrum(circuit):
    idle = jb.to_qutip(jb.Network([jb.from_scqubits(circuit, "r", 4)]))[0]
    np.testing.assert_allclose(idle.eigenenergies() / (2 * np.pi), circuit.eigenvals(4), atol=1e-12)


def test_a_warm_transmon_with_degenerate_levels_settles_in_its_gibbs_state():
    weights = np.exp(-TRANSMON.eigenvals(20) / (GHZ_PER_K * 0.1))
    network = jb.Network([jb.from_scqubits(TRANSMON, "q", 20, t1=5e4, temperature=0.1)])
    found = jb.Experiment(network, jb.Steady("n(q)")).run().values["n(q)"]
    assert found == pytest.approx(np.average(np.arange(20), weights=weights), abs=1e-6)


@pytest.mark.parametrize("levels", [5, [5, 2]])
def test_the_density_matrix_of_modes_with_unequal_levels(levels):
    a, b = qutip.destroy(5) & qutip.qeye(2), qutip.qeye(5) & qutip.destroy(2)
    hamiltonian, start = a.dag() * b + a * b.dag(), qutip.basis([5, 2], [1, 1])
    task = jb.Density(["m0", "m1"], levels, state=start, times=[0.7])
    (rho,) = jb.to_qutip(jb.Experiment(jb.from_qutip(hamiltonian), task).run())
    assert rho.dims == [[5, 2]] * 2 and (rho - ((-0.7j * hamiltonian).expm() * start).proj()).norm("max") < 1e-4


@pytest.mark.parametrize(
    "drives",
    [
        [lambda t, k, a=a: k * a * (t >= 10_000) * (t < 10_020) for a in (0.005, 0.0125)],
        [lambda t, k, power=power: k**power * 1e-5 + 0 * t for power in (1, 2)],
    ],
)
def test_a_checkpoint_never_answers_for_another_function(drives, tmp_path):
    models = [jb.System({"q": 2}, [(jb.sx("q"), drive)], numbers={"k": 1.0}) for drive in drives]
    one, other = (jb.Experiment(m, jb.Expect("n(q)"), duration=10_030, sweep={"k": [1, 2]}) for m in models)
    assert answer(one.run(tmp_path / "saved")) == answer(one.run(tmp_path / "saved"))
    with pytest.raises(jb.InputError, match="another experiment"):
        other.run(tmp_path / "saved")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jb.Gate("q", "X", virtual_z="false"), "virtual_z must be true or false"),
        (lambda: jb.Optimize("x.amplitude", bounds=[0, 1]), "bounds must be a dictionary"),
        (lambda: jb.Optimize(None), "parameters"),
        (lambda: jb.Coherent([1, 2]), "one number"),
        (lambda: jb.Expect("n(q)", state=[]), "state"),
        (lambda: jb.Experiment(qubit(), jb.Expect("n(q)"), duration=1, tolerance=[0.1, 0.2]), "tolerance"),
        (lambda: jb.Experiment(qubit(), jb.Expect("n(q)"), duration=[1, 2]).run(), "Sweep"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(make, cause):
    with pytest.raises(jb.InputError, match=cause):
        make()

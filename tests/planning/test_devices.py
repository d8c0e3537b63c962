import dataclasses
import json
import os
import signal
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh

import jaxboson as jb
from jaxboson.planning import machine
from jaxboson.planning.request import Request
from jaxboson.planning.trial import Trial
from jaxboson.solver.device import layout
from tests import reference
from tests.folders import CASES
from tests.marks import few_levels
from tests.studies.test_sweeps import EXPERIMENT

slow = pytest.mark.slow


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def with_devices(count):
    return os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(count)}


def run_together(arguments, folder, settings):
    """Runs the command with each rank's arguments, checks that all succeed, and gives what each printed."""
    shared = ["--coordinator", free_address(), "--processes", str(len(arguments))]
    command = [sys.executable, "-m", "jaxboson", "run", *shared]
    processes = [
        subprocess.Popen([*command, "--rank", str(rank), *own], cwd=folder, env=settings, stdout=subprocess.PIPE)
        for rank, own in enumerate(arguments)
    ]
    try:
        printed = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(arguments)
    return printed


@slow
def test_one_three_and_four_devices_agree_and_each_holds_only_its_share():
    command = [sys.executable, "-m", "tests.on_devices"]
    found = json.loads(subprocess.run(command, env=with_devices(4), stdout=subprocess.PIPE, check=True).stdout)
    assert [found[count]["vectors"] for count in "134"] == [5, 2, 2]
    for count in "34":
        np.testing.assert_allclose(found[count]["gradient"], found["1"]["gradient"], rtol=1e-11)
        np.testing.assert_allclose(found[count]["swept"], found["1"]["swept"], atol=1e-12)
        assert found[count]["sampled"] == pytest.approx(found["1"]["sampled"], abs=1e-3)


def test_two_processes_give_the_result_of_one(tmp_path):
    experiment = dataclasses.replace(EXPERIMENT, sweep=jb.Sweep({"x.duration": [10, 20, 30]}))
    (tmp_path / "sweep.toml").write_text(experiment.to_toml())
    arguments = [["sweep.toml", "--json", "--out", f"{rank}.npz"] for rank in range(2)]
    printed = run_together(arguments, tmp_path, with_devices(1))
    assert printed[1] == b"" and not (tmp_path / "1.npz").exists()
    together = jb.load_result(tmp_path / "0.npz")
    assert json.loads(printed[0]) == together.to_dict()
    np.testing.assert_allclose(together.values["n(q)"], experiment.run().values["n(q)"], atol=1e-12)


@slow
@few_levels
def test_single_precision_meets_1e_4_on_a_300_ns_gate_and_knows_its_limit():
    experiment = dataclasses.replace(
        jb.load(CASES / "4-tune-manila-cnot.toml"), optimize=None, precision="single", tolerance=1e-4
    )
    result = dataclasses.replace(experiment, task=jb.Gate(["q0", "q1"], "CNOT")).run()
    wanted = reference.gate(experiment.model, ["q0", "q1"], experiment.task.target, 300.0)
    np.testing.assert_allclose([result.fidelity, result.leakage], wanted, atol=1e-4)
    series = dataclasses.replace(experiment, task=jb.Expect("a(q1)", state={"q0": 1, "q1": "+"}), duration=299.987)
    found = series.run()
    truth = reference.expect(series.model, {"q0": 1, "q1": "+"}, [reference.lowering(series.model, "q1")], [299.987])
    assert abs(found.values["a(q1)"][0] - truth[0, 0]) <= min(1e-4, 2 * (found.error["step"] + found.error["residual"]))
    with pytest.warns(jb.ToleranceWarning, match='round-off.*tolerance.*precision = "double"'):
        dataclasses.replace(series, tolerance=1e-8).run()


@pytest.mark.parametrize("platform", ["tpu", pytest.param("cuda", marks=slow)])
def test_solver_gradient_and_sharded_sweep_lower_for_accelerators(platform, monkeypatch):
    model = jb.Network([jb.Mode("q", 5.0, -0.3, levels=3, t1=1e5)], [], [jb.Pulse("q", "cosine", 20, 0.05, name="x")])
    with jax.enable_x64(platform == "cuda"):
        experiment = jb.Experiment(model, jb.Gate("q", "X"), residual="first-order")
        plan = experiment.plan()
        real = layout.mesh(1)
        monkeypatch.setattr(layout, "mesh", lambda count: AbstractMesh((count,), real.axis_names, real.axis_types))
        shared = dataclasses.replace(
            plan, _recipe=dataclasses.replace(plan._recipe, backend=plan._recipe.backend._replace(devices=4))
        )

        def fidelity(amplitude, plan=plan):
            return experiment.replace({"x.amplitude": amplitude}).solve(plan).fidelity

        def sweep(amplitudes):
            return jax.vmap(lambda amplitude: fidelity(amplitude, shared))(amplitudes)

        for function, argument in ((jax.value_and_grad(fidelity), 0.05), (sweep, jnp.full(7, 0.05))):
            exported = jax.export.export(jax.jit(function), platforms=[platform])(argument)
            text = exported.mlir_module()
            assert "stablehlo.while" in text and "callback" not in text.split("#loc")[0]
            assert "stablehlo.case" not in text and "stablehlo.if" not in text
            assert ("f64" in text) == (platform == "cuda")
        assert '"batch"=4' in text and "sharding_constraint" in text


@pytest.mark.parametrize("residual", ["none", "diagonal", "first-order", "sampled", "low-rank", "full"])
@pytest.mark.filterwarnings("ignore:the residual error")
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a GPU's own 50 kB are more than this small job needs")
@pytest.mark.slow
def test_each_residuals_memory_estimate_covers_what_xla_needs(residual, double):
    modes = [jb.Mode(f"q{k}", 5 + k / 10, -0.3, levels=3, t1=1e6, t2=1e6) for k in range(3)]
    model = jb.Network(modes, [jb.Coupling(("q0", "q1"), 0.003)], [jb.Pulse("q0", "cosine", 20, 0.05)])
    task = jb.Expect("proj(q0, 1)*proj(q1, 0)*proj(q2, 0)", times=3)
    experiment = jb.Experiment(model, task, residual=residual, tolerance=1e-3)
    plan = experiment.plan(headroom=3000)
    used = jax.jit(lambda traced: traced.solve(plan).values).lower(experiment).compile().memory_analysis()
    estimate = Trial(Request(experiment._problem, experiment._settings), plan._recipe.basis).memory(
        plan._recipe.treatment
    )
    assert plan.steps > 100_000 and 0.5 < estimate / used.temp_size_in_bytes < 5


@pytest.mark.slow
def test_a_gradients_memory_grows_as_the_root_of_the_steps(double):
    experiment = jb.Experiment(EXPERIMENT.model, jb.Gate("q", "X"), residual="full")

    def memory(plan):
        slope = jax.jit(jax.grad(lambda x: experiment.replace({"x.amplitude": x}).solve(plan).fidelity))
        return slope.lower(0.02).compile().memory_analysis().temp_size_in_bytes / plan.steps**0.5

    assert memory(experiment.plan(headroom=2000)) < 1.1 * memory(experiment.plan(headroom=20))


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("7:cpu,memory:/slurm/job/step", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_the_budget_heeds_a_nested_cgroup_and_the_hosts_other_processes(own, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.joinpath("step").mkdir(parents=True)
    (tmp_path / file).write_text("4000000\n")
    (tmp_path / file).parent.joinpath("step", "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"3:pids:/other\n{own}\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setitem(machine._hosts, "neighbours", 4)
    assert machine.free_memory(jax.devices("cpu")[0]) == 10**6 // jax.local_device_count()


def test_join_hosts_names_what_is_wrong(monkeypatch):
    with pytest.raises(jb.InputError, match="HOST:PORT"):
        jb.join_hosts("127.0.0.1", 2, 0)
    jnp.zeros(1)
    with pytest.raises(jb.InputError, match="too late"):
        jb.join_hosts("127.0.0.1:4567", 2, 0)
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: calls.append(options))
    slurm = {"SLURM_STEP_NUM_NODES": "2", "SLURM_NTASKS": "4", "SLURM_LOCALID": "1", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}
    for name, value in slurm.items():
        monkeypatch.setenv(name, value)
    jb.join_hosts("node0:4567", 2, 0)
    jb.join_hosts("127.0.0.1:4567", 2, 0)
    jb.join_hosts()
    assert [call.get("coordinator_bind_address") for call in calls] == ["[::]:4567", "127.0.0.1:4567", None]
    assert calls[0]["cluster_detection_method"] == "deactivate" and calls[2] == {"local_device_ids": [1, 3]}


def test_sigterm_within_a_write_ends_a_joined_job_with_its_file_whole(tmp_path):
    code = f"""
import os, signal, time, jaxboson
from jaxboson import files
jaxboson.join_hosts("{free_address()}", 1, 0)
files.write("checkpoint", lambda file: (os.kill(os.getpid(), signal.SIGTERM), time.sleep(0.1), file.write(b"whole")))
time.sleep(60)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=with_devices(1), timeout=50)
    assert done.returncode == -signal.SIGTERM
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"checkpoint": b"whole"}


@slow
def test_two_processes_can_run_the_same_job_again(tmp_path):
    """Rank 0 alone would find its programs stored, and wait for ever for gathers that rank 1 makes in another order."""
    qubit = jb.Network([jb.Mode("q", 5.0, -0.3, t1=20e3)], pulses=[jb.Pulse("q", "cosine", 30, 0.03, name="x")])
    sweep = {"x.amplitude": np.linspace(0, 0.1, 2000)}
    experiment = jb.Experiment(qubit, jb.Expect("n(q)"), sweep=sweep, precision="single", tolerance=1e-3)
    (tmp_path / "rabi.toml").write_text(experiment.to_toml())
    settings = with_devices(1) | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "programs")}
    for out in ("first.npz", "second.npz"):
        run_together([["rabi.toml", "--out", out]] * 2, tmp_path, settings)
    first, second = (jb.load_result(tmp_path / out).values["n(q)"] for out in ("first.npz", "second.npz"))
    np.testing.assert_array_equal(first, second)

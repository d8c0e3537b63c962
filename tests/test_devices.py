import dataclasses
import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxboson as jb
from jaxboson.solver import engine
from tests import reference
from tests.test_cases import CASES
from tests.test_sweeps import EXPERIMENT

slow = pytest.mark.slow


def with_devices(count):
    return os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(count)}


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
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def launch(rank):
        flags = [
            "--json",
            "--out",
            f"{rank}.npz",
            "--coordinator",
            address,
            "--processes",
            "2",
            "--rank",
            str(rank),
        ]
        command = [sys.executable, "-m", "jaxboson", "run", "sweep.toml", *flags]
        return subprocess.Popen(command, cwd=tmp_path, env=with_devices(1), stdout=subprocess.PIPE)

    processes = [launch(0), launch(1)]
    try:
        printed = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    assert printed[1] == b"" and not (tmp_path / "1.npz").exists()
    together = jb.load_result(tmp_path / "0.npz")
    assert json.loads(printed[0]) == together.to_dict()
    np.testing.assert_allclose(together.values["n(q)"], experiment.run().values["n(q)"], atol=1e-12)


@slow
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
        monkeypatch.setattr(engine, "mesh", lambda count: jax.sharding.AbstractMesh((count,), ("batch",)))
        shared = dataclasses.replace(plan, _recipe=plan._recipe._replace(devices=4))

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
        assert '"batch"=4' in text and "manual_computation" in text

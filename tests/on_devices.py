"""Run by test_devices.py in a process that has four CPU devices."""

import dataclasses
import json
import re

import jax
import numpy as np

import jaxboson as jb

jax.config.update("jax_enable_x64", True)
model = jb.Network([jb.Mode("q", 5.0, -0.3, levels=7, t1=1e5)], [], [jb.Pulse("q", "cosine", 10, 0.05, name="x")])
base = jb.Experiment(model, jb.Operator("a(q)", 5), residual="none", tolerance=1e-3)
found = {}
for devices in (1, 3, 4):
    experiment = dataclasses.replace(base, devices=devices)
    plan = experiment.plan()

    def size(amplitude, experiment=experiment, plan=plan):
        return abs(experiment.replace({"x.amplitude": amplitude}).solve(plan).values[0, 1]) ** 2

    compiled = jax.jit(jax.value_and_grad(size)).lower(0.05).compile()
    loops = " ".join(line for line in compiled.as_text().splitlines() if " while(" in line)
    points = jb.Sweep({"x.amplitude": np.linspace(0.01, 0.05, 7)})
    swept = dataclasses.replace(experiment, sweep=points, residual="full").run().values
    sampled = jb.Experiment(
        model.replace({"q.t1": 100.0}), jb.Expect("n(q)"), residual="sampled", tolerance=1e-3, devices=devices
    )
    found[devices] = {
        "gradient": [float(part) for part in compiled(0.05)],
        "vectors": max(map(int, re.findall(r"c128\[7,(\d+),1\]", loops))),
        "swept": np.abs(swept).ravel().tolist(),
        "sampled": sampled.run().values["n(q)"][0].real,
    }
print(json.dumps(found))
